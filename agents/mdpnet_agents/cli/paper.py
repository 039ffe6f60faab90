"""`mdpnet bounds` and `mdpnet reproduce`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "none"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


@app.command(epilog=options.examples("bounds", "bounds --network fading --V 1000 --C 10 --delta 0.1 --json"))
def bounds(
    network: options.Network = "paper",
    V: options.Weight = options.DEFAULT_V,
    C: Annotated[float, typer.Option("--C", metavar="NUMBER", help="An approximation's additive error.")] = 1,
    delta: Annotated[float, typer.Option(metavar="NUMBER", help="Its error for each unit of V + ΣΘ.")] = 0.01,
    window: Annotated[int, typer.Option(metavar="COUNT", help="The samples by which delayed queues lag.")] = 50,
    slots: options.Slots = "1e6",
    as_json: options.AsJson = False,
) -> None:
    """Upper bounds that the paper proves for its own controller.

    Each stands beside a run of ssp-exact. For what no policy can beat, use optimum or lower-bound.
    """
    from mdpnet_agents.evaluation.metrics import TRACE_NOTE
    from mdpnet_agents.evaluation.result import jsonable
    from mdpnet_agents.reports.paper import guarantees
    from mdpnet_agents.solvers.frames import problem_of
    from mdpnet_agents.utils import tables

    problem = problem_of(network)
    with options.progress_bar("Simulating") as progress:
        rows = guarantees.table(problem, V, C, delta, window, options.count("slots", slots), progress)
    notes = [*guarantees.NOTES, *([TRACE_NOTE] if problem.dynamics.has_traces else [])]
    if as_json:
        data = {row.name: {"bound": row.bound, "simulated": row.simulated} for row in rows}
        options.print_json(jsonable({**data, "V": V, "C": C, "delta": delta, "window": window, "notes": notes}))
        return
    cells = [[row.meaning, _number(row.bound), _number(row.simulated)] for row in rows]
    print(tables.align([[f"V = {V:g}", "bound", "ssp-exact"], *cells], words=1), end="\n\n")
    print(tables.paragraphs(*notes))


@app.command(epilog=options.examples("reproduce --out figures"))
def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the figures, their data and the table.")],
    slots: options.Slots = "1e6",
    workers: options.Workers = None,
) -> None:
    """The paper's four figures, and its numbers beside ours."""
    from mdpnet_agents.reports.paper import figures

    with options.progress_bar("Simulating") as progress:
        summary = figures.reproduce(out, options.count("slots", slots), workers, progress)
    print(summary, end="")
    options.say_written(out)
