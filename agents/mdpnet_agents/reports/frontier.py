"""Plots adjusted drops against mean ΣQ as each agent's trade-off parameter varies, with the lower bound."""

import bisect
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from mdpnet_agents.controllers.anchored import default_backlog
from mdpnet_agents.evaluation.comparison import verdict_legend
from mdpnet_agents.evaluation.protocol import Evaluation
from mdpnet_agents.evaluation.result import Result, jsonable
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.names import unguarded
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.reports import plotting
from mdpnet_agents.solvers.bounds.best import BudgetError, lower_bound
from mdpnet_agents.solvers.frames.problem import FRAMES, Problem
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.progress import Progress, part_of
from mdpnet_env.errors import InputError
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.checks import printable

_CURVES = ("ssp", "ssp-exact", "anchored", "index", "backlog-weight", "backpressure", "longest-queue")
_WEIGHTS = (10, 30, 100, 300, 1000, 3000)
_SHARES = (0.125, 0.25, 0.5, 1, 2, 4)  # Of anchored's default backlog.
_BUDGETS = [step * 10**power for power in range(9) for step in (1, 2, 5)]  # Fixed, so that cached bounds are reused.
_POOLED_BUDGETS = (1, 1.5, 2, 3, 5, 7, 10, 14, 20, 30, 50)
_BOUND_NOTE = (
    "bound: no policy that meets the limits with that mean ΣQ drops less. distance: the row's drops less that."
)
_LEAST_BACKLOG = 0.01  # Where ΣQ = 0 is drawn on the log axis.


class BudgetBound(NamedTuple):
    """A lower bound on drops at one mean ΣQ. The line through it with slope −`price` is a bound at every other."""

    budget: float
    value: float  # Infinite if no policy keeps ΣQ so low.
    price: float = 0.0
    method: str | None = None


@dataclass(frozen=True)
class Frontier:
    """Agents' results along their trade-off parameters, with what is known of the best possible."""

    series: dict[str, list[Result]]  # For each agent as it was named, a row for each value of its parameter.
    optimum: float | None  # With a trace, only a reference.
    bound: float | None  # On the drops at any ΣQ. None where nothing is proved.
    budgets: list[BudgetBound]
    pooled: list[BudgetBound]  # From `drop_limit`, where pooling applies.
    notes: tuple[str, ...]
    penalty_name: str = "drops"

    def bound_at(self, backlogs: Floats) -> Floats:
        """Return the greatest lower bound that is known at each mean ΣQ. It needs `bound`."""
        lines = [np.full(len(backlogs), self.bound)]
        for budget, value, price, _ in self.budgets:
            line = value - price * (backlogs - budget) if value < math.inf else np.where(backlogs <= budget, value, 0)
            lines.append(line)
        return np.asarray(np.max(lines, axis=0))

    def _against_bound(self, row: Result) -> tuple[float, float] | tuple[None, None]:
        """Return the bound at an ok row's own ΣQ, and how far the row lies above it."""
        if self.bound is None or row.verdict != "ok":
            return None, None
        bound = float(self.bound_at(np.array([row.stability_backlog]))[0])
        return (bound, row.adjusted_penalty - bound) if bound < math.inf else (None, None)

    def floor(self) -> tuple[str, float] | None:
        """Name and give the least drops at unlimited ΣQ: the optimum or, failing that, the bound."""
        if self.optimum is not None:
            return "optimum", self.optimum
        return None if self.bound is None else ("bound", self.bound)

    def records(self) -> list[dict[str, Any]]:
        """List every point as plain data. The series `limit` and `budget_bound` hold the bounds at each budget."""
        records = []
        for series, rows in self.series.items():
            for row in rows:
                record: dict[str, Any] = {"series": series, "agent": row.agent, "verdict": row.verdict}
                for name in ("stability_backlog", "adjusted_penalty"):
                    low, high = row.ci95[name] or (None, None)
                    record.update({name: getattr(row, name), f"{name}_low": low, f"{name}_high": high})
                bound, distance = self._against_bound(row)
                records.append({**record, "provisional": row.provisional, "budget_bound": bound, "distance": distance})
        for series, bounds in (("limit", self.pooled), ("budget_bound", self.budgets)):
            for budget, value, _, method in jsonable(bounds):
                records.append(
                    {"series": series, "stability_backlog": budget, "adjusted_penalty": value, "method": method}
                )
        if floor := self.floor():
            records.append({"series": floor[0], "adjusted_penalty": floor[1]})
        return records

    def __str__(self) -> str:
        rows = list(itertools.chain(*self.series.values()))
        cells = [["agent", "verdict", "ΣQ", f"adjusted {self.penalty_name}", "bound at ΣQ", "distance"]]
        for row in rows:
            adjusted = tables.with_interval(row.adjusted_penalty, row.ci95["adjusted_penalty"], ".4f")
            against = [tables.with_interval(value, None, ".4f") for value in self._against_bound(row)]
            backlog = f"{row.stability_backlog:,.1f}"
            cells.append([printable(row.agent), row.marked_verdict, backlog, adjusted, *against])
        for label, bounds in (("limit", self.pooled), ("bound", self.budgets)):
            for budget, value, _, method in bounds:
                shown = f"{value:.5f}" if value < math.inf else "unreachable"
                cells.append([label, method or "", f"{budget:,.1f}", shown, "", ""])
        if floor := self.floor():
            cells.append([floor[0], "", "unlimited", f"{floor[1]:.5f}", "", ""])
        if self.bound is None:
            cells = [line[:-2] for line in cells]
        return "\n".join([tables.align(cells, words=2), "", *verdict_legend(rows), *map(printable, self.notes)])


def _budget_bounds(problem: Problem, bound: float, count: int, progress: Progress) -> list[BudgetBound]:
    """Bound the drops at up to `count` reachable budgets, from half a packet a queue until one costs nothing."""
    first = max(bisect.bisect(_BUDGETS, problem.dynamics.layout.stability_count / 2) - 1, 0)
    unreachable: list[BudgetBound] = []
    found: list[BudgetBound] = []
    for budget in _BUDGETS[first : first + 2 * count]:
        try:
            one = lower_bound(problem, budget, progress=part_of(progress, len(found) / count, (len(found) + 1) / count))
        except BudgetError:
            unreachable.append(BudgetBound(budget, math.inf))
            continue
        found.append(BudgetBound(budget, one.value, one.budget_price, one.method))
        if len(found) == count or one.value < bound + 1e-5:
            break
    return sorted(unreachable + found)


def _curve(name: str, policies: list[str], evaluation: Evaluation) -> dict[str, list[str]]:
    """Return the policies at each value of a row's trade-off parameter, by the point's label.

    Several policies make one point, and so does an agent that has no such parameter or that sets it.
    """
    if len(policies) != 1 or not builtin.is_built_in(agent := policies[0]):
        return {name: policies}
    head, options = builtin.parse_name(unguarded(agent)[0])
    tradeoff, dynamics = builtin.AGENTS[head].tradeoff, evaluation.problem.dynamics
    values: Any = {
        "V": _WEIGHTS,
        "stability_backlog": [share * default_backlog(evaluation.problem) for share in _SHARES],
        "threshold": range(1, int(min(dynamics.high[dynamics.layout.state].max(initial=1), 4)) + 1),
    }.get(tradeoff or "", ())
    if len(values) < 2 or tradeoff in options:
        return {name: policies}
    stem = f"{agent}," if "=" in agent else f"{head}:"
    points = (f"{stem}{tradeoff}={value:g}" for value in values)
    return {one if name == agent else f"{name}={one}": [one] for one in points}


def trace(
    agents: Mapping[str, list[str]], evaluation: Evaluation, budgets: int, workers: int | None, progress: Progress
) -> Frontier:
    """Score rows of agents by name, or by default the main built-in ones, along their trade-off parameters.

    The lower bound is solved at `budgets` values of the mean ΣQ at most.
    """
    problem = evaluation.problem
    if not problem.dynamics.layout.stability_count:
        raise InputError("The network has no stability queue, so there is no ΣQ to trade. Use mdpnet compare.")
    reference, notes = evaluation.reference, list(evaluation.reference.notes)
    if not agents:
        suitable, left_out = evaluation.default_rows()
        main = [name for name in suitable if name in _CURVES or builtin.AGENTS[name].trained]
        agents, notes = {name: [name] for name in main}, notes + left_out
    series = {name: _curve(name, policies, evaluation) for name, policies in agents.items()}
    rows = {label: policies_of(one, problem, evaluation.V) for own in series.values() for label, one in own.items()}
    scored = dict(zip(rows, evaluation.score(rows, workers, part_of(progress, 0, 0.7)), strict=True))
    results = {name: [scored[label] for label in points] for name, points in series.items()}
    curve, pooled = [], []
    may_pool = budgets and reference.optimum is not None and FRAMES.is_exact_on(problem.dynamics)
    if may_pool and (limit := drop_limit(problem, _POOLED_BUDGETS)).pooled:
        pooled = list(map(BudgetBound, limit.stability_backlog.tolist(), limit.penalty.tolist()))
        notes.insert(0, limit.note)
    if reference.bound is not None:
        curve = _budget_bounds(problem, reference.bound, budgets, part_of(progress, 0.7, 1))
        notes.insert(0, _BOUND_NOTE)
    return Frontier(results, reference.optimum, reference.bound, curve, pooled, tuple(notes), problem.penalty_name)


def _point(row: Result) -> plotting.Point:
    backlog, error = plotting.with_error(row, "stability_backlog")
    drops = plotting.with_error(row, "adjusted_penalty")
    return plotting.Point(max(backlog, _LEAST_BACKLOG), error, *drops, row.verdict == "ok")


def draw(frontier: Frontier, title: str) -> Figure:
    """Plot the agents' curves above the lower bound and the optimum."""
    figure, axes = plotting.new_figure(width=6.4, height=3.6)
    handles = plotting.draw_series(axes, {name: list(map(_point, rows)) for name, rows in frontier.series.items()})
    axes.set_xscale("log")
    top = axes.get_ylim()[1]
    if frontier.bound is not None:
        solved = [one.budget for one in frontier.budgets if one.value < math.inf]
        ends = [*axes.get_xlim(), *solved]
        backlogs = np.geomspace(min(ends), max(ends), 400)
        drops = frontier.bound_at(backlogs)
        top = max(top, 1.1 * float(drops[-1]))
        handles += axes.plot(backlogs, drops, color="black", linewidth=1, label="lower bound")
        axes.fill_between(backlogs, np.minimum(drops, top), color="black", alpha=0.07, linewidth=0)
        axes.set_xlim(backlogs[0], backlogs[-1])
    if frontier.optimum is not None:
        top = max(top, 1.1 * frontier.optimum)
        label = "optimum" if frontier.bound is not None else "i.i.d. optimum (no bound)"
        handles.append(axes.axhline(frontier.optimum, color="black", linestyle=":", linewidth=1, label=label))
    axes.set(
        xlabel=plotting.BACKLOG_LABEL,
        ylabel=plotting.DROPS_LABEL.replace("drops", frontier.penalty_name),
        ylim=(0, top),
    )
    axes.set_title(plotting.literal(title))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
