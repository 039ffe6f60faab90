"""The paper's four figures, from our own runs of its controller on its network."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED, Evaluation
from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.reports import plotting
from mdpnet_agents.reports.plotting import save_figure
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.files import prepare_folder, write_output
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.utils.arrays import Floats

WEIGHTS = (0, 10, 30, 100, 200, 300, 500, 1000)
LARGEST_WEIGHT = 10_000  # The paper's dashed lines.
TRACE_SLOTS = {0: 15_000, 100: 150_000}
PRINTED = (
    (100, "penalty", 0.096),
    (100, "delay_backlog", 0.956),
    (10_000, "penalty", 0.057),
    (10_000, "delay_backlog", 1.499),
)
_AGENTS = ("ssp", "ssp-exact")
_POINTS = 500
_NAMES = {"penalty": "drops a slot", "delay_backlog": "delay backlog"}


def _trace(problem: Problem, V: int) -> dict[str, Floats]:
    """Running averages, J and the stability queues of one run of `ssp`."""
    layout = problem.dynamics.layout
    run = Rollout(problem.dynamics, builtin.build("ssp", problem, V, False), FIRST_RESERVED_SEED)
    totals, step = run.totals[0], TRACE_SLOTS[V] // _POINTS
    rows = []
    for slot in range(step, TRACE_SLOTS[V] + 1, step):
        run.advance(step)
        averages = totals.drops[0] / slot, totals.seen[layout.state][0] / slot
        rows.append([slot, *averages, *run.state.iterate.values, *totals.observation[layout.stability_backlog]])
    queues = [f"Q_{queue}" for queue in range(1, 1 + layout.stability_count)]
    names = ["slot", "mean_drops", "mean_delay_backlog", *(f"J_{z}" for z in range(problem.states)), *queues]
    return dict(zip(names, np.array(rows).T, strict=True))


def _reference_line(axes: Any, value: float, label: str) -> None:
    axes.axhline(value, color="black", linestyle=":", linewidth=1, label=label)


def _draw_trace(trace: Mapping[str, Floats], V: int, optimum: float, limit: float) -> Any:
    figure, ((drops, backlog), (values, queues)) = plotting.new_figure(2, 2, height=3.3, sharex=True)
    figure.suptitle(f"ssp with V = {V}", fontsize=plotting.FONT_SIZE + 1)
    slots = trace["slot"] / 1000
    for axes, name, label, line in (
        (drops, "mean_drops", "mean drops a slot", (optimum, "optimum")),
        (backlog, "mean_delay_backlog", "mean delay backlog", (limit, "limit")),
    ):
        axes.plot(slots, trace[name], linewidth=1)
        _reference_line(axes, *line)
        axes.annotate(line[1], (slots[-1], line[0]), (0, -2), textcoords="offset points", ha="right", va="top", size=7)
        axes.set(ylabel=label, ylim=(0, None))
    states = [name for name in trace if name.startswith("J_")]
    for z, name in enumerate(states):
        ends = z in (0, len(states) - 1)
        style = {"label": f"z = {z}", "color": plotting.COLOURS[z > 0]} if ends else {"color": "#bbbbbb", "zorder": 1}
        values.plot(slots, trace[name], linewidth=1 if ends else 0.5, **style)
    for name in (name for name in trace if name.startswith("Q_")):
        queues.plot(slots, trace[name], linewidth=0.5, label=name.replace("_", ""))
    for axes, label, columns in ((values, "J(z)", 2), (queues, "stability backlog", 3)):
        axes.set(xlabel="thousands of slots", ylabel=label)
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.25 * (high - low))
        spacing = {"handlelength": 0.7, "handletextpad": 0.3, "columnspacing": 0.6, "borderaxespad": 0}
        axes.legend(ncols=columns, loc="upper center", frameon=False, fontsize=7, **spacing)
    return figure


def _metric(row: Result, name: str) -> tuple[float, float, float]:
    """Return a metric's mean and interval. For a metric of each delay queue, return the first queue's."""
    low, high = np.ravel(row.ci95[name])[:2]
    return float(np.ravel(getattr(row, name))[0]), float(low), float(high)


def _draw_sweep(rows: Mapping[tuple[str, int], Result], name: str, line: tuple[float, str]) -> Any:
    figure, axes = plotting.new_figure(height=2.9)
    for agent, marker in zip(_AGENTS, plotting.MARKERS, strict=False):
        mean, low, high = np.array([_metric(rows[agent, V], name) for V in WEIGHTS]).T
        axes.errorbar(
            WEIGHTS, mean, [mean - low, high - mean], marker=marker, markersize=3, linewidth=1, capsize=1.5, label=agent
        )
    _reference_line(axes, *line)
    largest = _metric(rows["ssp", LARGEST_WEIGHT], name)[0]
    axes.axhline(largest, color=plotting.COLOURS[0], linestyle="--", linewidth=0.8, label="ssp, V = 10,000")
    printed = [(V, value) for V, kind, value in PRINTED if kind == name and V in WEIGHTS]
    axes.plot(*zip(*printed, strict=True), "x", color="black", markersize=5, label="the paper", zorder=5)
    axes.set(xlabel="V", ylabel=_NAMES[name], ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1)
    return figure


def _records(rows: Mapping[tuple[str, int], Result], names: tuple[str, ...], **fixed: float) -> list[dict[str, Any]]:
    records = []
    for (agent, V), row in rows.items():
        record: dict[str, Any] = {"agent": agent, "V": V, "verdict": row.verdict, **fixed}
        for name in names:
            record.update(zip((name, f"{name}_low", f"{name}_high"), _metric(row, name), strict=True))
        runs = np.ravel(row.per_seed[names[0]]).tolist()
        records.append(tables.spread_lists({**record, "run": runs}))
    return records


def _summary(rows: Mapping[tuple[str, int], Result], optimum: float, slots: int) -> str:
    cells = [["V", "figure", "the paper", *_AGENTS]]
    for V, name, printed in PRINTED:
        ours = [_metric(rows[agent, V], name) for agent in _AGENTS]
        means = [f"{mean:.3f} ±{high - mean:.3f}" for mean, _, high in ours]
        cells.append([f"{V:,}", _NAMES[name], f"{printed:.3f}", *means])
    exact = rows["ssp-exact", LARGEST_WEIGHT]
    why = (
        f"The optimum is {optimum:.4f} drops a slot. One packet arrives per slot on average, and some channel is ON "
        "in only 15 slots of 16, so no policy that keeps the queues stable drops less than 0.0625. A run that shows "
        "0.057 has left the missing packets in the stability queues, which at V = 10,000 are still growing after a "
        f"million slots. Here ssp-exact shows {exact.penalty:.3f} drops at that V, with "
        f"{exact.stability_backlog:,.0f} packets waiting on average and the verdict {exact.verdict}. With the "
        f"packets left at the end charged, it has {exact.adjusted_penalty:.3f}."
    )
    paragraphs = [
        "# The paper's numbers beside ours",
        f"Means of five runs of {slots:,} slots, with 95% intervals.",
        tables.markdown(cells, words=2),
        "## Why 0.057 lies below the optimum",
        tables.paragraphs(why),
    ]
    return "\n\n".join(paragraphs) + "\n"


def reproduce(out: Path, slots: int, workers: int | None, progress: Progress) -> str:
    """Write the figures, their data and the table into `out`, and return the table."""
    problem = problem_of("paper")
    evaluation = Evaluation.checked(problem, 0, slots, 5)
    prepare_folder(out)
    optimum, limit = evaluation.reference.optimum, problem.dynamics.source.delay_queues[0].max_backlog
    assert optimum is not None

    settings = [(agent, V) for agent in _AGENTS for V in (*WEIGHTS, LARGEST_WEIGHT)]
    names = [f"{agent}:V={V}" for agent, V in settings]
    scored = evaluation.score({name: policies_of(name, problem, 0) for name in names}, workers, progress)
    rows = dict(zip(settings, scored, strict=True))
    for V in TRACE_SLOTS:
        trace = _trace(problem, V)
        records = [dict(zip(trace, values, strict=True)) for values in zip(*trace.values(), strict=True)]
        save_figure(_draw_trace(trace, V, optimum, limit), records, out / f"trace-V{V}.png", out / f"trace-V{V}.pdf")
    for stem, name, line, more in (
        ("drops", "penalty", (optimum, "optimum"), ("adjusted_penalty", "stability_backlog")),
        ("backlog", "delay_backlog", (limit, "limit"), ()),
    ):
        records = _records(rows, (name, *more), **{line[1]: line[0]})
        save_figure(_draw_sweep(rows, name, line), records, out / f"{stem}.png", out / f"{stem}.pdf")
    summary = _summary(rows, optimum, slots)
    write_output(out / "numbers.md", summary.encode())
    return summary
