"""Writes a suite's results as JSON, as an agents × tasks table in three formats, as a plot and as one HTML page."""

import itertools
import json
import textwrap
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from mdpnet_agents.reports import markup, pages, plotting
from mdpnet_agents.suite import curves, losses, results
from mdpnet_agents.suite.results import SuiteResult, best_score, label_of, score_cells, score_columns
from mdpnet_agents.tasks import Task, set_of
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.files import write_output
from mdpnet_env import __version__

_LATEX_COLUMNS = 6  # More scores with intervals are too small to read on a page.


def task_cells(result: SuiteResult, tracks: bool = False) -> list[list[str]]:
    """The agents × tasks table as text: headings, a row for each agent, and the best scores known."""
    task_set, columns = set_of(result.tasks), score_columns(result.agents, tracks=tracks)
    best = [best_score(task_set, name) if name in task_set.tasks else "" for name in columns]
    return [*score_cells(result.agents, columns), *([["best known", *best]] if task_set.best else [])]


def _runs(task: Task) -> str:
    return f"{task.seeds} × {task.slots:,}"


def bound_cells(result: SuiteResult) -> list[list[str]]:
    """A row for each task, with its reference, or its budget, its bound and the best score known."""
    if result.tasks[0].holding:
        rows = ((one.name, one.track, one.method, f"{one.reference_cost:.4f}", _runs(one)) for one in result.tasks)
        return [["task", "track", "reference", "its cost", "runs"], *map(list, rows)]
    cells = [["task", "track", "bound's method", "best known by", "best known", "budget", "bound", "exact", "runs"]]
    task_set = set_of(result.tasks)
    for task in result.tasks:
        best = task_set.best.get(task.name, {}).get("agent", "-"), best_score(task_set, task.name)
        bound = f"{task.budget:g}", f"{task.bound:.4f}", "yes" if task.exact else "no"
        cells.append([task.name, task.track, task.method, *best, *bound, _runs(task)])
    return results.without_dashes(cells)


def _csv(result: SuiteResult) -> str:
    columns = score_columns(result.agents) or {"suite": [(None, None)] * len(result.agents)}
    records = []
    for place, agent in enumerate(result):
        record: dict[str, Any] = {"agent": agent.name, **{name: column[place][0] for name, column in columns.items()}}
        for name, column in columns.items():
            record[f"{name}_low"], record[f"{name}_high"] = column[place][1] or (None, None)
        for name, difference in agent.differences.items():
            keys = (f"{name}_difference{end}" for end in ("", "_low", "_high"))
            record |= dict(zip(keys, [difference, *agent.differences_ci95[name]], strict=True))
        if result.learning_cells():
            shares = [task.overridden for task in agent.tasks.values() if task.overridden is not None]
            record |= {"told": agent.told, "steps": agent.steps, "overridden": fmean(shares) if shares else None}
        records.append(record | ({"seeds": "validation"} if result.tasks[0].validation_seeds else {}))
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
    count = len(result.agents)
    figure, _ = plotting.new_panels(len(panels), 6, (2.3 if len(panels) == 1 else 1.15, 0.8 + 0.2 * count), (1.9, 0))
    top = 4 + max(100, *(score or 0 for bars in panels.values() for score, _ in bars))
    colours = list(itertools.islice(itertools.cycle(plotting.COLOURS[:-1]), count))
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
        axes.set(xlim=(0, top), xticks=(0, 50, 100), xlabel="score", ylim=(count - 0.5, -0.5))
        axes.set_title(plotting.literal(name))
        axes.grid(False, axis="y")
    names = ("".join(textwrap.wrap(label_of(agent), 30, max_lines=1, placeholder="…")) for agent in result)
    figure.axes[0].set_yticks(range(count), list(map(plotting.literal, names)))
    return figure


def write(result: SuiteResult, folder: Path) -> None:
    task_set = set_of(result.tasks)
    title, legend = f"Scores on {task_set.title}", results.legend(task_set)
    cells, words = (result.detail_cells(), 2) if task_set.flat else (task_cells(result, tracks=True), 1)
    figure, full = draw(result), "reference policy" if task_set.holding else "lower bound on drops"
    figures, further = {"scores": figure}, result.further_tables()
    if any(agent.steps for agent in result):
        figures["curves"] = curves.draw(result)
    for one in figures.values() if task_set.validation else ():
        one.suptitle("On validation seeds", fontsize=plotting.FONT_SIZE)
    captions = f"Scores, with 95% intervals. 100 is the {full}.", "Scores against training steps, with 95% intervals."
    page = pages.render(
        __name__,
        title=title,
        version=__version__,
        result=result,
        legend=legend,
        cells=None if task_set.flat else task_cells(result),
        bounds=bound_cells(result),
        plots=list(map(pages.image, figures.values(), captions)),
        losses=list(losses.loss_tables(result)),
        holding=task_set.holding,
    )
    texts = {
        results.FILE: json.dumps(result.to_dict(), allow_nan=False) + "\n",
        "table.csv": _csv(result),
        "table.md": "\n".join(
            [
                markup.markdown_section(title, [], cells, words, [legend, *result.notes()]),
                *(markup.markdown_section(name, [], rows, count, []) for name, rows, count in further),
            ]
        ),
        "table.tex": _latex(title, cells, words, legend)
        + "".join(markup.latex_table(f"{name}, on {task_set.title}", rows, count, []) for name, rows, count in further),
        "report.html": page,
    }
    for name, text in texts.items():
        write_output(folder / name, text.encode())
    for kind in () if "curves" in figures else ("png", "pdf"):  # They would show an earlier run's agents.
        (folder / f"curves.{kind}").unlink(missing_ok=True)
    for (name, one), kind in itertools.product(figures.items(), ("png", "pdf")):
        write_output(folder / f"{name}.{kind}", plotting.encode(one, kind))
