"""Writes a suite's results as JSON, as an agents × tasks table in three formats, as a plot and as one HTML page."""

import itertools
import json
import textwrap
from pathlib import Path

from matplotlib.figure import Figure

from mdpnet_agents.reports import markup, pages, plotting
from mdpnet_agents.suite import results
from mdpnet_agents.suite.results import SuiteResult, best_score, score_cells, score_columns
from mdpnet_agents.tasks import set_of
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.files import write_output
from mdpnet_env import __version__

_LATEX_COLUMNS = 6  # More scores with intervals are too small to read on a page.


def task_cells(result: SuiteResult, tracks: bool = False) -> list[list[str]]:
    """The agents × tasks table as text: headings, a row for each agent, and the best scores known."""
    task_set, columns = set_of(result.tasks), score_columns(result.agents, tracks=tracks)
    best = [best_score(task_set, name) if name in task_set.tasks else "" for name in columns]
    return [*score_cells(result.agents, columns), ["best known", *best]]


def bound_cells(result: SuiteResult) -> list[list[str]]:
    """A row for each task, with its budget, its bound and the best score known."""
    cells = [["task", "track", "bound's method", "best known by", "best known", "budget", "bound", "exact", "runs"]]
    task_set = set_of(result.tasks)
    for task in result.tasks:
        best = task_set.best.get(task.name, {}).get("agent", "-"), best_score(task_set, task.name)
        bound = f"{task.budget:g}", f"{task.bound:.4f}", "yes" if task.exact else "no"
        cells.append([task.name, task.track, task.method, *best, *bound, f"{task.seeds} × {task.slots:,}"])
    return results.without_dashes(cells)


def _csv(result: SuiteResult) -> str:
    columns = score_columns(result.agents) or {"suite": [(None, None)] * len(result.agents)}
    records = []
    for place, agent in enumerate(result):
        record = {"agent": agent.name, **{name: column[place][0] for name, column in columns.items()}}
        for name, column in columns.items():
            record[f"{name}_low"], record[f"{name}_high"] = column[place][1] or (None, None)
        records.append(record)
    return tables.csv_text(records)


def _latex(title: str, cells: list[list[str]], words: int, legend: str) -> str:
    """A wide table continues in further ones."""
    parts = [markup.LATEX_HEAD]
    for start in range(words, max(len(cells[0]), words + 1), _LATEX_COLUMNS):
        part = [row[:words] + row[start : start + _LATEX_COLUMNS] for row in cells]
        part = part[:1] + [row for row in part[1:] if any(row[words:])]  # No track has a best known score.
        caption, below = (title, [legend]) if start == words else (f"{title}, continued", [])
        parts.append(markup.latex_table(caption, part, words, below))
    return "".join(parts)


def draw(result: SuiteResult) -> Figure:
    """A panel for each track, with a bar for each agent. Without a whole track of the suite, one for each task."""
    panels = score_columns(result.agents, tracks=not set_of(result.tasks).flat, tasks=False)
    panels = panels or score_columns(result.agents, tracks=False) or {"suite": [(None, None)] * len(result.agents)}
    columns, count = min(len(panels), 6), len(result.agents)
    rows = -(-len(panels) // columns)
    figure, _ = plotting.new_figure(
        rows, columns, width=1.9 + 1.15 * max(columns, 2), height=rows * (0.8 + 0.2 * count), sharey=True
    )
    colours = list(itertools.islice(itertools.cycle(plotting.COLOURS[:-1]), count))
    for axes in figure.axes[len(panels) :]:
        axes.remove()
    for axes, (name, bars) in zip(figure.axes, panels.items(), strict=True):
        for place, (score, bounds) in enumerate(bars):
            if score is not None and bounds is not None:
                axes.barh(place, score, 0.7, color=colours[place])
                error = [[score - bounds[0]], [bounds[1] - score]]
                axes.errorbar(score, place, xerr=error, fmt="none", color="black", linewidth=0.8, capsize=1.5)
            label = "no score" if score is None else f"{score:.1f}"
            if score is not None and score > 35:  # The label fits inside the bar.
                left, ink, ground = 3.0, "white", colours[place]
            else:
                left, ink, ground = (score or 0) + 3, "#555555", "white"
            backing = {"facecolor": ground, "linewidth": 0, "pad": 0.3}  # A wide interval passes behind it.
            axes.text(left, place, label, va="center", size=6.5, color=ink, bbox=backing)
        axes.set(xlim=(0, 104), xticks=(0, 50, 100), xlabel="score", ylim=(count - 0.5, -0.5))
        axes.set_title(plotting.literal(name))
        axes.grid(False, axis="y")
    names = ("".join(textwrap.wrap(agent.name, 30, max_lines=1, placeholder="…")) for agent in result)
    figure.axes[0].set_yticks(range(count), list(map(plotting.literal, names)))
    return figure


def write(result: SuiteResult, folder: Path) -> None:
    task_set = set_of(result.tasks)
    title, legend = f"Scores on {task_set.title}", results.legend(task_set)
    cells, words = (result.detail_cells(), 2) if task_set.flat else (task_cells(result, tracks=True), 1)
    figure = draw(result)
    page = pages.render(
        __name__,
        title=title,
        version=__version__,
        result=result,
        legend=legend,
        cells=None if task_set.flat else task_cells(result),
        bounds=bound_cells(result),
        plot=pages.image(figure, "Scores, with 95% intervals. 100 is the lower bound on drops."),
    )
    texts = {
        results.FILE: json.dumps(result.to_dict(), allow_nan=False) + "\n",
        "table.csv": _csv(result),
        "table.md": markup.markdown_section(title, [], cells, words, [legend, *result.notes()]),
        "table.tex": _latex(title, cells, words, legend),
        "report.html": page,
    }
    for name, text in texts.items():
        write_output(folder / name, text.encode())
    for name in ("scores.png", "scores.pdf"):
        write_output(folder / name, plotting.encode(figure, name[-3:]))
