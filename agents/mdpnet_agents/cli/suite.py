"""`mdpnet suite`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(
    epilog=options.examples(
        "suite index",
        'suite index "runs/{task}/seed-*" my_agents:for_task --tracks classic,memory --out results',
        "suite index m-lwdf --network my-network.toml --budget 60 --out results",
        "suite results their-results --out table",
    )
)
def suite(
    agents: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AGENT]...",
            help="As for compare; a quoted path with {task} and a glob over training seeds; module:function, for a "
            "function of the task; or the --out of a finished run.  [default: index]",
        ),
    ] = None,
    tracks: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Only these tracks: classic, tight, memory, scale, unseen.")
    ] = None,
    tasks: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Only these tasks, beside any --tracks.")
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Score on this network, in place of the suite's tasks.")
    ] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="With --network: the most that the mean ΣQ may be.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the results, tables, plot and page. It resumes.")
    ] = None,
    sample: options.Sample = False,
    files: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A file or folder that a module reads outside its own folder."),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Score agents on the benchmark's tasks, or on a network of your own. Exits with 1 if an agent failed."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The jobs fill the cores already.
    with options.loading():
        from mdpnet_agents.suite import make_task, run_suite
        from mdpnet_env.errors import InputError

    if (network is None) != (budget is None):
        raise InputError("--network and --budget make a task together. Give both, or neither for the suite's tasks.")
    own = None
    if network is not None and budget is not None:
        if tracks is not None or tasks is not None:
            raise InputError("--network takes the place of the suite's tasks. Leave out --tracks and --tasks.")
        with options.progress_bar("Solving") as progress:
            own = make_task(network, budget, progress=progress)
    with options.progress_bar("Scoring") as progress, contextlib.redirect_stdout(sys.stderr):
        result = run_suite(
            options.rows(agents or ["index"]),
            tracks=tracks,
            tasks=own or tasks,
            out=out,
            deterministic=not sample,
            files=files or (),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            say=options.say,
        )
    if as_json:
        options.print_json(result.to_dict())
        for note in result.notes():
            options.say(note)
    else:
        print(result)
    if out is not None:
        options.say(f"Played {result.ran:,} and reused {result.reused:,}. See {out / 'report.html'}")
    if result.errors:
        raise typer.Exit(1)
