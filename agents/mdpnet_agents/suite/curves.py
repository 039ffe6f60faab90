"""Draws the learners' scores against their steps."""

import itertools
import textwrap
from collections import defaultdict
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mdpnet_agents.reports import plotting
from mdpnet_agents.suite.results import SuiteResult, label_of, score_columns


def draw(result: SuiteResult, tasks: bool = True) -> Figure:
    """A panel for each score, or without `tasks` for the means. A learner is a curve and any other a line."""
    panels = score_columns(result.agents, tasks=tasks) or {"suite": [(None, None)] * len(result.agents)}
    if tasks and len(result.tasks) == 1:  # Its track's panel would be the same.
        panels = dict([*panels.items()][-1:])
    figure, columns = plotting.new_panels(len(panels), 3, (2.1, 1.8), (1.8, 0.3))
    series, handles = defaultdict(list), []
    for place, agent in sorted(enumerate(result), key=lambda pair: (pair[1].steps or 0, pair[1].name)):
        series[label_of(agent, agent.learner), agent.steps is not None].append(place)
    styles = zip(itertools.cycle(plotting.COLOURS), itertools.cycle(plotting.MARKERS))
    for ((name, learns), places), (colour, marker) in zip(series.items(), styles, strict=False):
        style: dict[str, Any] = {"color": colour, "linewidth": 1.1} | (
            {"marker": marker, "markersize": 4} if learns else {"ls": "--"}
        )
        for axes, scores in zip(figure.axes, panels.values(), strict=True):
            known: list[Any] = [(result.agents[at].steps, *scores[at]) for at in places if scores[at][0] is not None]
            if known and learns:
                steps, values, bounds = zip(*known, strict=True)
                errors = [
                    [abs(ends[side] - value) for value, ends in zip(values, bounds, strict=True)] for side in (0, 1)
                ]
                axes.errorbar(steps, values, errors, elinewidth=0.6, capsize=1.5, **style)
            elif known:
                axes.axhline(known[0][1], **style)
        label = "\n".join(map(plotting.literal, textwrap.wrap(name, 24, max_lines=2, placeholder="…")))
        handles.append(Line2D([], [], label=label, **style))
    budgets = [agent.steps for agent in result if agent.steps]
    for axes, name in zip(figure.axes, panels, strict=True):
        axes.set(xscale="log", xlim=(min(budgets) / 2, max(budgets) * 2), xlabel="training steps")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        if max(budgets) < 25 * min(budgets):  # There may be only one power of ten to label.
            axes.set_xticks(ends := [min(budgets), max(budgets)], [f"{one:,}" for one in ends])
        axes.set_title(plotting.literal(name))
    for axes in figure.axes[::columns]:
        axes.set(ylabel="score", ylim=(-2, None))
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return figure
