"""The style and parts that all plots share. Without pyplot, they need no display and change no user's settings."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.files import write_output
from mdpnet_env.utils.checks import printable

COLUMN_WIDTH = 3.5  # Inches, as in a two-column paper.
FONT_SIZE = 8
SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers tell them apart in grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "h")

_STYLE: dict[Any, Any] = {
    "font.size": FONT_SIZE,
    "axes.titlesize": FONT_SIZE + 1,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.usetex": False,
}
# Journals refuse Type 3 fonts. Without a salt, the ids in an SVG would differ from run to run.
_OUTPUT: dict[Any, Any] = {**_STYLE, "pdf.fonttype": 42, "svg.hashsalt": "mdpnet"}
_UNDATED: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
DROPS_LABEL, BACKLOG_LABEL = "adjusted drops a slot", "mean packets in the stability queues, ΣQ"


class Point(NamedTuple):
    """One row of results in a plot. An error is half the width of a 95% interval."""

    x: float
    x_error: float
    y: float
    y_error: float
    ok: bool


def with_error(row: Result, metric: str) -> tuple[float, float]:
    """Return a row's metric and its error, which is 0 if the row has no interval."""
    value, bounds = getattr(row, metric), row.ci95[metric]
    return value, bounds[1] - value if bounds else 0.0


def draw_series(axes: Any, series: Mapping[str, Sequence[Point]]) -> list[Line2D]:
    """Draw a line for each agent, hollow where the verdict is not ok, and return the legend's entries."""
    handles = []
    for (label, points), colour, marker in zip(series.items(), itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
        x, x_error, y, y_error, ok = np.array(points, dtype=float).T
        sideways = [np.minimum(x_error, 0.9 * x), x_error]  # A log axis cannot reach 0.
        axes.errorbar(x, y, y_error, sideways, color=colour, linewidth=1.2, elinewidth=0.5)
        axes.scatter(x, y, 20, [colour if one else "white" for one in ok], marker=marker, edgecolors=colour, zorder=3)
        style: dict[str, Any] = {"marker": marker, "markersize": 4.5, "linewidth": 1.2 if len(points) > 1 else 0}
        lines = textwrap.wrap(label, 40, max_lines=2, placeholder="…")
        handles.append(Line2D([], [], color=colour, label="\n".join(map(literal, lines)), **style))
    if not all(point.ok for points in series.values() for point in points):
        handles.append(Line2D([], [], color="grey", marker="o", fillstyle="none", linestyle="", label="verdict not ok"))
    return handles


def new_figure(
    rows: int = 1, columns: int = 1, width: float = COLUMN_WIDTH, height: float = 2.6, **sharing: Any
) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its axes as `subplots` gives them, which also takes `sharing`."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), layout="constrained")
        axes = figure.subplots(rows, columns, **sharing)
    for one in figure.axes:
        one.tick_params(labelsize=FONT_SIZE)
        one.grid(color="#e5e5e5", linewidth=0.5)
        one.set_axisbelow(True)
    return figure, axes


def new_panels(count: int, columns: int, panel: tuple[float, float], margin: tuple[float, float]) -> tuple[Figure, int]:
    """A figure of panels that share their y axis, in `columns` at most, and how many columns it has.

    `panel` is the width and height of each in inches, and `margin` those of the rest.
    """
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, _ = new_figure(rows, columns, margin[0] + panel[0] * columns, margin[1] + panel[1] * rows, sharey=True)
    for axes in figure.axes[count:]:
        axes.remove()
    return figure, columns


def literal(text: str) -> str:
    """A user's name as a label: `$` starts no formula, and a leading `_` does not hide it from the legend."""
    text = printable(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def encode(figure: Figure, kind: str) -> bytes:
    """The figure as a png, pdf or svg file. The same figure gives the same bytes."""
    for legend in [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]:
        for text in legend.get_texts():
            text.set_fontsize(min(float(text.get_fontsize()), FONT_SIZE))
    for axes in figure.axes:
        axes.title.set_fontsize(min(float(axes.title.get_fontsize()), FONT_SIZE + 1))
    out = io.BytesIO()
    with matplotlib.rc_context(_OUTPUT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # A name in a script that the font lacks.
        figure.savefig(out, format=kind, dpi=300, metadata=_UNDATED.get(kind))
    return out.getvalue()


def save_figure(figure: Any, records: Sequence[Mapping[str, Any]], *paths: Path, named: bool = False) -> None:
    """Save the figure at each path, which the user may have `named`, and its data as CSV beside the first."""
    for path in paths:
        write_output(path, encode(figure, path.suffix.removeprefix(".").lower()), named)
    write_output(paths[0].with_suffix(".csv"), tables.csv_text(records).encode())
