"""Plots the distribution of packet delay in each queue."""

import itertools
import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mdpnet_agents.evaluation.comparison import Comparison
from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.reports import plotting
from mdpnet_agents.utils.files import prepare_file
from mdpnet_env.errors import InputError

MOST_QUEUES, POINTS, LEAST_SHARE = 12, 200, 1e-4


def plot_delays(scored: Result | Comparison, path: str | os.PathLike[str] | None = None) -> Figure:
    """Plot the share of delivered packets that waited longer than each time, for the first 12 queues.

    Args:
        scored: What `evaluate` or `compare` returned with `delays=True`.
        path: A .png, .pdf or .svg file to write, with the plotted numbers as CSV beside it.

    Returns:
        The matplotlib figure, with a panel for each queue and a line for each agent.
    """
    rows, records = [scored] if isinstance(scored, Result) else scored.rows, []
    if not (names := list(rows[0].delays)[:MOST_QUEUES]):
        raise InputError("There are no delays to plot. Score a network with delays=True.")
    if path is not None:
        prepare_file(Path(path), plotting.SUFFIXES, "The plot's path")
    figure, _ = plotting.new_panels(len(names), 3, (2.3, 2.2), (1.6, 0))
    figure.set_figheight(max(figure.get_figheight(), 0.2 * len(rows)))  # The legend must fit.
    for axes, name in zip(figure.axes, names, strict=True):
        for row, (dashes, colour) in zip(rows, itertools.cycle(itertools.product(("-", "--", ":"), plotting.COLOURS))):
            own = row.delays[name]
            steps = np.unique(np.linspace(0, len(own.counts), POINTS, dtype=int)) if own.packets else np.zeros(0)
            times = steps / (own.clock_rate or 1)
            shares = list(map(own.share_beyond, times))
            style = "default" if own.clock_rate else "steps-post"
            axes.plot(times, shares, dashes, color=colour, drawstyle=style, label=plotting.literal(row.agent))
            records += [
                {"agent": row.agent, "queue": name, "delay": t, "share_beyond": s}
                for t, s in zip(times, shares, strict=True)
            ]
        axes.set(ylim=(LEAST_SHARE, 1.2), yscale="log", xlabel="time" if own.clock_rate else "slots")
        axes.set_title(plotting.literal(name))
    figure.supylabel("share of packets that waited longer", fontsize=plotting.FONT_SIZE)
    figure.legend(handles=figure.axes[0].lines, loc="outside right upper", frameon=False)
    if path is not None:
        plotting.save_figure(figure, records, Path(path), named=True)
    return figure
