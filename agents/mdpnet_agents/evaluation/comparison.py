"""Ranks several agents' results, and formats them as a table or as CSV."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mdpnet_agents.evaluation import statistics
from mdpnet_agents.evaluation.result import BY_QUEUE, Result, jsonable, paired_difference
from mdpnet_agents.utils.tables import align, csv_text, paragraphs, spread_lists, with_interval
from mdpnet_env.utils.checks import printable

_LISTED = 3  # A cell lists this many queues; more are shown as a range.
_BOUND_FIELDS = ("bound", "bound_exact", "bound_method")
_VERDICT_NOTES = {
    "ok?": "?: provisional. A full verdict needs 1,000,000 slots and 5 seeds.",
    "too-short": "too-short: a verdict needs 100,000 slots at least.",
    "infeasible": "infeasible: no policy can keep this network stable, though this run was too short to show it.",
    "below-bound": "below-bound: the row beats the lower bound by more than chance allows, which no policy can. The "
    "agent may have seen the events before they happened.",
}


def rank(rows: Sequence[Result], baseline: str) -> list[Result]:
    """Sort the rows with ok ones first, each set against the baseline and marked if it is unbeaten."""
    base = next(row for row in rows if row.agent == baseline)
    points = [(row.adjusted_penalty, row.stability_backlog) for row in rows if row.verdict == "ok"]
    ranked = []
    for row in sorted(rows, key=lambda row: (statistics.VERDICTS.index(row.verdict), row.adjusted_penalty)):
        own = (row.adjusted_penalty, row.stability_backlog)
        beaten = any(point != own and point[0] <= own[0] and point[1] <= own[1] for point in points)
        difference, bounds = paired_difference(row, base)
        unbeaten, ci95 = row.verdict == "ok" and not beaten, {**row.ci95, "difference": bounds}
        ranked.append(dataclasses.replace(row, difference=difference, unbeaten=unbeaten, ci95=ci95))
    return ranked


@dataclass(frozen=True, eq=False)
class Comparison:
    """Ranked rows on paired seeds. Index it by an agent's name, or print it for the table."""

    rows: list[Result]
    optimum: float | None
    feasible: bool | None
    baseline: str
    V: float
    slots: int
    seeds: list[int]
    penalty_name: str
    notes: tuple[str, ...]
    bound: float | None = None
    """No policy's average penalty is lower. None where nothing is proved, as with a trace."""
    bound_method: str | None = None
    """The `method` of `lower_bound`."""
    queues: tuple[str, ...] = ()
    """The names that go with each row's figures by queue."""
    limits: tuple[str, ...] = ()
    """The names that go with each row's `limit_cost`."""

    @property
    def bound_exact(self) -> bool:
        """Whether the bound is the optimum itself."""
        return self.bound is not None and self.optimum is not None

    def __getitem__(self, agent: str) -> Result:
        return {row.agent: row for row in self.rows}[agent]

    def __iter__(self) -> Iterator[Result]:
        return iter(self.rows)

    def __str__(self) -> str:
        return f"{caption(self)}\n\n{align(cells(self), words=2)}\n\n{paragraphs(*legend(self))}"

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data, as `mdpnet compare --json` prints it."""
        names = ("optimum", "feasible", "baseline", "V", "slots", "seeds", "notes", *_BOUND_FIELDS, "queues")
        return {
            **{name: jsonable(getattr(self, name)) for name in names},
            "rows": [row.to_dict() for row in self.rows],
        }


def _per_queue(values: Sequence[float | None], form: str) -> str:
    known = [value for value in values if value is not None]
    if len(values) > _LISTED and known:
        return f"{min(known):{form}} to {max(known):{form}}"
    return " ".join("-" if value is None else f"{value:{form}}" for value in values[:_LISTED])


def _row_cells(row: Result, comparison: Comparison) -> dict[str, str]:
    inexact = comparison.bound is not None and not comparison.bound_exact
    cells = {
        "agent": printable(row.agent),
        "verdict": f"{row.marked_verdict} *" if row.unbeaten else row.marked_verdict,
        comparison.penalty_name: f"{row.penalty:.4f}",
        "adjusted": with_interval(row.adjusted_penalty, row.ci95["adjusted_penalty"], ".4f"),
        "above bound" if inexact else "gap": with_interval(row.bound_gap if inexact else row.gap, None, ".4f"),
        "vs baseline": "baseline"
        if row.agent == comparison.baseline
        else with_interval(row.difference, row.ci95["difference"], "+.4f"),
        "ΣQ": f"{row.stability_backlog:,.{1 if row.stability_backlog < 1000 else 0}f}",
    }
    if comparison.optimum is None and not inexact:
        del cells["gap"]
    if any(other.budget_bound is not None for other in comparison.rows):
        cells["bound at ΣQ"] = with_interval(row.budget_bound, None, ".4f")
    if row.delay_backlog:
        cells.update(backlog=_per_queue(row.delay_backlog, ".2f"), delay=_per_queue(row.delay, ".1f"))
    elif row.limit_cost and not row.queue_backlog:
        cells["limit costs"] = _per_queue(row.limit_cost, "+.4f")
    elif row.queue_backlog:
        cells["delay"] = with_interval(row.mean_delay, None, ",.2f")
    for kind in ("loss", "power"):
        if own := [at for at, name in enumerate(comparison.limits) if name.startswith(f"max_{kind}")]:
            sizes, costs = (row._runs[name].mean(axis=(0, 1))[own] for name in ("limit_size", "limit_cost"))
            uses = [1 + cost / size if size else None for cost, size in zip(costs, sizes, strict=True)]
            cells[f"of max_{kind}"] = _per_queue(uses, ".0%")
    if any(other.repaired for other in comparison.rows):
        cells["repaired"] = f"{row.repaired:.1%}"
    return cells


def cells(comparison: Comparison) -> list[list[str]]:
    """Return the table as text cells, headings first. The first two columns are words, the rest numbers."""
    rows = [_row_cells(row, comparison) for row in comparison.rows]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def queue_records(comparison: Comparison) -> list[dict[str, Any]]:
    """Return the figures of each agent and queue."""
    return [
        {"agent": row.agent, "queue": queue, **{key.removeprefix("queue_"): getattr(row, key)[at] for key in BY_QUEUE}}
        | {key: getattr(row.delays[queue], key) for key in ("median", "p95", "p99") if row.delays}
        for row in comparison.rows
        for at, queue in enumerate(comparison.queues)
    ]


def queue_table(comparison: Comparison) -> str:
    records = queue_records(comparison)
    rows = [
        [
            printable(agent),
            printable(queue),
            *(with_interval(figure, None, ",d" if type(figure) is int else ",.4f") for figure in figures),
        ]
        for agent, queue, *figures in map(dict.values, records)
    ]
    note = "Drops and throughput are packets a slot, and delays slots. In continuous time, read units of time."
    note += "\nThe percentiles are of the delay of delivered packets." if "median" in records[0] else ""
    return f"{align([list(records[0]), *rows], words=2)}\n\n{note}"


def caption(comparison: Comparison) -> str:
    count = len(comparison.seeds)
    text = f"V = {comparison.V:g}, {comparison.slots:,} slots, {count} seed{'s' if count > 1 else ''}"
    if comparison.optimum is not None:
        text += f"; optimum {comparison.optimum:.6f} {comparison.penalty_name} a slot"
    elif comparison.bound is not None:
        text += f"; lower bound {comparison.bound:.6f} {comparison.penalty_name} a slot ({comparison.bound_method})"
    return text


def verdict_legend(rows: Iterable[Result]) -> list[str]:
    """Return a line for each of the rows' verdicts that needs explaining."""
    present = {row.marked_verdict for row in rows}
    return [line for verdict, line in _VERDICT_NOTES.items() if verdict in present]


def legend(comparison: Comparison) -> list[str]:
    """Return lines that explain the columns and marks, followed by the comparison's notes."""
    name = comparison.penalty_name
    lines = [
        f"adjusted: {name} a slot, with what is left in the queues charged. ±: 95% interval, paired against the "
        "baseline. ΣQ: mean packets in the stability queues."
    ]
    if comparison.bound is not None and not comparison.bound_exact:
        lines.append(
            "above bound: at the bound's prices. The optimum may lie above the bound, so 0 may be out of reach."
        )
    if any(row.budget_bound is not None for row in comparison.rows):
        lines.append(f"bound at ΣQ: no policy with queues as short as the row's has fewer {name}.")
    if any(row.unbeaten for row in comparison.rows):
        lines.append(f"*: no other ok row beats it on both adjusted {name} and ΣQ.")
    return lines + verdict_legend(comparison.rows) + [printable(note) for note in comparison.notes]


def as_csv(comparison: Comparison) -> str:
    records = []
    for row in comparison.rows:
        record = {key: value for key, value in row.to_dict().items() if not isinstance(value, dict)}
        record = {key: value for key, value in record.items() if key not in BY_QUEUE}
        for name in ("penalty", "adjusted_penalty", "difference", "stability_backlog"):
            record[f"{name}_low"], record[f"{name}_high"] = row.ci95[name] or (None, None)
        # Columns about bounds come last, so that the others keep their places.
        added = {name: record.pop(name) for name in ("bound_gap", "budget_bound")}
        added |= {name: getattr(comparison, name) for name in _BOUND_FIELDS} | {"mean_delay": record.pop("mean_delay")}
        settings = {"optimum": comparison.optimum, "V": comparison.V, "slots": comparison.slots}
        records.append({**spread_lists(record), **settings, "seeds": len(comparison.seeds), **added})
    return csv_text(records)
