"""The report's plots: drops against backlog, and both against a network's parameter."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mdpnet_agents.evaluation.comparison import Comparison
from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.registry.names import spelled
from mdpnet_agents.reports import pages, plotting
from mdpnet_agents.reports.plotting import BACKLOG_LABEL, DROPS_LABEL
from mdpnet_agents.sweeps.summary import SavedTable

MAX_SERIES = 28
_HELD_LABEL = "mean delay-queue backlog"
_FLOOR_STYLE: dict[str, Any] = {"color": "#666666", "linestyle": "--", "linewidth": 0.9}

Ranked = Sequence[tuple[SavedTable, Comparison]]


class _Cell(NamedTuple):
    table: SavedTable
    row: Result


def _read(cell: _Cell, axis: str) -> tuple[float, float]:
    """Return the value and error to plot on an axis, which goes by its label or by a network's parameter."""
    if axis in (DROPS_LABEL, BACKLOG_LABEL):
        return plotting.with_error(cell.row, "adjusted_penalty" if axis == DROPS_LABEL else "stability_backlog")
    return sum(cell.row.delay_backlog) if axis == _HELD_LABEL else cell.table.parameters[axis], 0.0


def _draw(series: dict[str, list[_Cell]], panels: list[tuple[str, str]]) -> Figure:
    shown = dict(itertools.islice(series.items(), MAX_SERIES))
    cells = list(itertools.chain(*shown.values()))
    figure, _ = plotting.new_figure(1, len(panels), width=8.4, height=3.0 + 0.17 * math.ceil((len(shown) + 3) / 3))
    for axes, (x, y) in zip(figure.axes, panels, strict=True):
        points = {
            name: [plotting.Point(*_read(cell, x), *_read(cell, y), cell.row.verdict == "ok") for cell in own]
            for name, own in shown.items()
        }
        handles = plotting.draw_series(axes, points)
        axes.set(xlabel=x, ylabel=y.replace("drops", cells[0].table.penalty_name))
        for side, axis in (("xscale", x), ("yscale", y)):
            values = [_read(cell, axis)[0] for cell in cells]
            if axis != DROPS_LABEL and 0 < 30 * min(values) < max(values):  # As when one agent's queues grow.
                axes.set(**{side: "log"})
        floors = sorted({(_read(cell, x)[0], floor) for cell in cells if (floor := cell.table.floor) is not None})
        if floors and x in (BACKLOG_LABEL, _HELD_LABEL):
            axes.axhline(floors[0][1], **_FLOOR_STYLE)
        elif floors and y == DROPS_LABEL:
            axes.plot(*zip(*floors, strict=True), **_FLOOR_STYLE)
    if floors:
        exact = all(cell.table.optimum is not None for cell in cells if cell.table.floor is not None)
        handles.append(Line2D([], [], label="optimum" if exact else "lower bound", **_FLOOR_STYLE))
    if len(series) > len(shown):
        handles.append(Line2D([], [], color="white", label=f"{len(series) - len(shown):,} more agents are not drawn"))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def trade_off(ranked: Ranked) -> dict[str, str]:
    """Plot drops against backlog for one network. A line joins an agent's values of V or, with one V, its options."""
    series: dict[str, list[_Cell]] = defaultdict(list)
    for table, comparison in sorted(ranked, key=lambda one: one[0].V):
        found = {row.agent: row for row in comparison.rows}
        for row in table.rows:
            if row.agent in found:
                series[row.agent if len(ranked) > 1 else row.family].append(_Cell(table, found[row.agent]))
    rows, panels = [cell.row for cells in series.values() for cell in cells], []
    if not rows[0].delay_backlog or any(row.stability_backlog for row in rows):
        panels.append((BACKLOG_LABEL, DROPS_LABEL))
    if rows[0].delay_backlog:
        panels.append((_HELD_LABEL, DROPS_LABEL))
    joined = "values of V" if len(ranked) > 1 else "options"
    name = ranked[0][0].penalty_name.capitalize()
    caption = f"{name} against backlog: lower and further left is better. A line joins one agent's {joined}."
    return pages.image(_draw(series, panels), f"{caption} Bars are 95% intervals.")


def along(key: str, caption: str, ranked: Ranked) -> dict[str, str]:
    """Plot drops and backlog against the network's parameter `key`."""
    series: dict[str, list[_Cell]] = {row.agent: [] for row in ranked[0][0].rows}
    for table, comparison in sorted(ranked, key=lambda one: one[0].parameters[key]):
        for row in comparison.rows:
            series[row.agent].append(_Cell(table, row))
    panels = [(key, DROPS_LABEL), (key, BACKLOG_LABEL)]
    return pages.image(_draw({name: points for name, points in series.items() if points}, panels), caption)


def parameter_groups(ranked: Ranked) -> list[tuple[str, str, Ranked]]:
    """The arguments of `along` for each parameter that varies, at each choice of the others and of V."""
    groups = defaultdict(list)
    for table, comparison in ranked:
        for key in table.parameters:
            rest = {name: value for name, value in table.parameters.items() if name != key}
            fixed = spelled({**rest, "V": table.V}, ", ")
            groups[key, f"{table.network} against {key}, at {fixed}."].append((table, comparison))
    return [(key, caption, group) for (key, caption), group in groups.items() if len(group) > 1]
