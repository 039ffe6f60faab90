"""`mdpnet report`: a sweep as one HTML page that needs no other file, and its tables as Markdown and LaTeX."""

import functools
import itertools
import json
from pathlib import Path
from typing import Any

from mdpnet_agents.evaluation.comparison import Comparison, caption, cells, legend
from mdpnet_agents.evaluation.result import Result, paired_difference
from mdpnet_agents.reports import markup, pages
from mdpnet_agents.reports.sweep import plots
from mdpnet_agents.sweeps.summary import Summary, read_summary
from mdpnet_agents.utils.files import write_output

MAX_PLOTS = 40  # Of each kind. One takes about a third of a second.
MAX_PAIRED = 10  # With more rows than this, differences are taken from the baseline only.
_json = functools.partial(json.dumps, ensure_ascii=False)


def _difference(row: Result, other: Result) -> dict[str, str] | None:
    if row is other:
        return None
    mean, bounds = paired_difference(row, other)
    clear = bounds and not bounds[0] <= 0 <= bounds[1] and round(mean, 4)
    sign = "" if not clear else "fewer" if mean < 0 else "more"
    return {"mean": f"{mean:+.4f}", "spread": f"±{(bounds[1] - bounds[0]) / 2:.4f}" if bounds else "", "sign": sign}


def _table(comparison: Comparison) -> dict[str, Any]:
    rows = comparison.rows
    against = rows if len(rows) <= MAX_PAIRED else [comparison[comparison.baseline]]
    return {
        "caption": caption(comparison),
        "cells": cells(comparison),
        "verdicts": [row.verdict for row in rows],
        "legend": legend(comparison),
        "against": [row.agent for row in against],
        "differences": [(row.agent, [_difference(row, other) for other in against]) for row in rows],
    }


def _agents(summary: Summary) -> dict[str, list[str]]:
    """Each agent's distinct policies. One that the study trains has some for each network and V."""
    found: dict[str, dict[str, None]] = {}
    for table in summary.tables:
        for row in table.rows:
            found.setdefault(row.agent, {}).update({_json(policy.settings): None for policy in row.policies})
    return {agent: list(settings) for agent, settings in found.items()}


def _page(summary: Summary, ranked: plots.Ranked) -> str:
    sections = []
    for number, (label, group) in enumerate(itertools.groupby(ranked, lambda one: one[0].label)):
        own = list(group)
        plot = plots.trade_off(own) if number < MAX_PLOTS else None
        sections.append({"label": label, "plot": plot, "tables": [_table(comparison) for _, comparison in own]})
    along = plots.parameter_groups(ranked)
    return pages.render(
        __name__,
        title=summary.title,
        summary=summary,
        sections=sections,
        along=list(itertools.starmap(plots.along, along[:MAX_PLOTS])),
        undrawn=sum(max(len(plots) - MAX_PLOTS, 0) for plots in (sections, along)),
        failures=summary.failures(),
        weights=list(dict.fromkeys(repr(table.V).removesuffix(".0") for table in summary.tables)),
        networks={label: _json(keys) for label, keys in summary.networks.items()},
        agents=_agents(summary),
    )


def write_report(sweep: Path, out: Path) -> list[Path]:
    """Write the report on the folder `sweep` into the folder `out`. Returns its files, the page first."""
    summary = read_summary(sweep)
    ranked = [(table, comparison) for table in summary.tables if (comparison := summary.comparison(table))]
    markdown, latex = [], [markup.LATEX_HEAD]
    for number, (table, one) in enumerate(ranked, 1):
        markdown.append(markup.markdown_section(table.label, [caption(one)], cells(one), 2, legend(one)))
        floating = markup.latex_table(f"{table.label}: {caption(one)}", cells(one), 2, legend(one))
        latex.append(floating if number % 12 else f"{floating}\\clearpage\n")  # LaTeX holds only so many floats.
    texts = {
        out / "report.html": _page(summary, ranked),
        out / "table.md": "\n".join(markdown),
        out / "table.tex": "\n".join(latex),
    }
    for path, text in texts.items():
        write_output(path, text.encode())
    return list(texts)
