"""A comparison as a table for people, and as CSV."""

import csv
import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from mdpnet_env.text import printable

if TYPE_CHECKING:
    from mdpnet_agents.evaluation.results import Comparison, Result

_LISTED = 3  # A cell lists this many queues; more are shown as a range.


def with_interval(mean: float | None, bounds: Sequence[float] | None, form: str) -> str:
    if mean is None:
        return "-"
    return f"{mean:{form}}" + (f" ±{(bounds[1] - bounds[0]) / 2:.4f}" if bounds else "")


def _per_queue(values: Sequence[float | None], form: str) -> str:
    known = [value for value in values if value is not None]
    if len(values) > _LISTED and known:
        return f"{min(known):{form}} to {max(known):{form}}"
    return " ".join("-" if value is None else f"{value:{form}}" for value in values[:_LISTED])


def _row_cells(row: "Result", comparison: "Comparison") -> dict[str, str]:
    cells = {
        "agent": printable(row.agent),
        "verdict": row.verdict
        + ("?" if row.verdict == "ok" and row.provisional else "")
        + (" *" if row.unbeaten else ""),
        comparison.penalty_name: f"{row.penalty:.4f}",
        "adjusted": with_interval(row.adjusted_penalty, row.ci95["adjusted_penalty"], ".4f"),
        "gap": with_interval(row.gap, None, ".4f"),
        "vs baseline": "baseline"
        if row.agent == comparison.baseline
        else with_interval(row.difference, row.ci95["difference"], "+.4f"),
        "ΣQ": f"{row.stability_backlog:,.{1 if row.stability_backlog < 1000 else 0}f}",
    }
    if row.delay_backlog:
        cells.update(backlog=_per_queue(row.delay_backlog, ".2f"), delay=_per_queue(row.delay, ".1f"))
    elif row.limit_cost:
        cells["limit costs"] = _per_queue(row.limit_cost, "+.4f")
    if any(other.repaired for other in comparison.rows):
        cells["repaired"] = f"{row.repaired:.1%}"
    return cells


def cells(comparison: "Comparison") -> list[list[str]]:
    """The table as text cells, headings first. The first two columns are words, the rest numbers."""
    rows = [_row_cells(row, comparison) for row in comparison.rows]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def caption(comparison: "Comparison") -> str:
    count = len(comparison.seeds)
    text = f"V = {comparison.V:g}, {comparison.slots:,} slots, {count} seed{'s' * (count > 1)}"
    if comparison.optimum is not None:
        text += f"; optimum {comparison.optimum:.6f} {comparison.penalty_name} a slot"
    return text


def legend(comparison: "Comparison") -> list[str]:
    """What the columns and marks mean, then the comparison's notes."""
    name = comparison.penalty_name
    lines = [
        f"adjusted: {name} a slot, with what is left in the queues charged. ±: 95% interval, paired against the "
        "baseline. ΣQ: mean packets in the stability queues."
    ]
    if any(row.unbeaten for row in comparison.rows):
        lines.append(f"*: no other ok row beats it on both adjusted {name} and ΣQ.")
    if any(row.verdict == "ok" and row.provisional for row in comparison.rows):
        lines.append("?: provisional. A full verdict needs 1,000,000 slots and 5 seeds.")
    if any(row.verdict == "too-short" for row in comparison.rows):
        lines.append("too-short: a verdict needs 100,000 slots at least.")
    return lines + [printable(note) for note in comparison.notes]


def align(table: Sequence[Sequence[str]], words: int) -> str:
    """Columns padded to one width: the first `words` to the left, the rest to the right. Nothing is cut."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in [table[0], ["-" * width for width in widths], *table[1:]]:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [
            cell + gap if at < words else gap + cell for at, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        ]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def markdown(table: Sequence[Sequence[str]], words: int) -> str:
    """A Markdown table of cells that are Markdown already. The first `words` columns are set to the left."""
    rule = ["---" if column < words else "--:" for column in range(len(table[0]))]
    return "\n".join(f"| {' | '.join(row)} |" for row in [table[0], rule, *table[1:]])


def as_text(comparison: "Comparison") -> str:
    notes = "\n".join(textwrap.fill(line, 100, break_on_hyphens=False) for line in legend(comparison))
    return f"{caption(comparison)}\n\n{align(cells(comparison), words=2)}\n\n{notes}"


def spread_lists(record: Mapping[str, Any]) -> dict[str, Any]:
    """One column for each entry of a list: `delay` becomes `delay_0`, `delay_1` and so on."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, list):
            flat.update({f"{key}_{index}": item for index, item in enumerate(value)})
        else:
            flat[key] = value
    return flat


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from reading text as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return value


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    """CSV with a column for every key of any record. None is an empty cell."""
    columns = list(dict.fromkeys(key for record in records for key in record))
    out = io.StringIO()
    # Text is quoted, so that a spreadsheet that splits on semicolons or tabs cannot find a formula inside it.
    csv.writer(out, lineterminator="\n").writerow(map(_inert, columns))
    for record in records:
        values = [_inert(record.get(key)) for key in columns]
        out.write(",".join(_csv_cell(value) for value in values) + "\n")
    return out.getvalue()


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return "" if value is None else str(value)


def as_csv(comparison: "Comparison") -> str:
    records = []
    for row in comparison.rows:
        record = {key: value for key, value in row.to_dict().items() if not isinstance(value, dict)}
        for name in ("penalty", "adjusted_penalty", "difference", "stability_backlog"):
            record[f"{name}_low"], record[f"{name}_high"] = row.ci95[name] or (None, None)
        settings = {"optimum": comparison.optimum, "V": comparison.V, "slots": comparison.slots}
        records.append({**spread_lists(record), **settings, "seeds": len(comparison.seeds)})
    return csv_text(records)
