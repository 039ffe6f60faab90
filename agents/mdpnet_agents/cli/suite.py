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
        "suite backpressure tuned-backpressure --suite holding",
        'suite index "runs/{task}/seed-*" my_agents:for_task --tracks classic,memory --out results',
        "suite index m-lwdf --network my-network.toml --budget 60 --out results",
        "suite backpressure mine:learn --tracks solved --steps 1e4,1e5 --baseline backpressure --out results",
        "suite results their-results --out table",
    )
)
def suite(
    agents: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AGENT]...",
            help="As for compare; a quoted path with {task} and a glob over training seeds; module:function, for a "
            "function of the task or a learner; or the --out of a finished run.  [default: index, or backpressure]",
        ),
    ] = None,
    suite: Annotated[str | None, typer.Option(metavar="NAME", help="drops or holding.  [default: drops]")] = None,
    tracks: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="Only these tracks: classic, tight, memory, scale and unseen, or solved, wireless and lines.",
        ),
    ] = None,
    tasks: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Only these tasks, beside any --tracks.")
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Score on this network, in place of the suite's tasks.")
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", help="With a --network that has delay queues: the most that the mean ΣQ may be."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the results, tables, plot and page. It resumes.")
    ] = None,
    steps: Annotated[
        str | None,
        typer.Option(metavar="COUNT,...", help="Train the learners, such as estimate-then-plan, within each budget."),
    ] = None,
    training_seeds: Annotated[int, typer.Option(metavar="COUNT", help="Trainings for each task and budget.")] = 3,
    validate: Annotated[
        bool, typer.Option("--validate", help="Score on unreserved seeds, to choose a policy.")
    ] = False,
    slots: Annotated[str | None, typer.Option(metavar="COUNT", help="With --validate: slots in each run.")] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="COUNT|LIST", help="With --validate: how many runs, or their seeds.")
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add each row's paired difference from this row.")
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
    """Score agents on a suite's tasks, or on a network of your own. Exits with 1 if an agent failed."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The jobs fill the cores already.
    with options.loading():
        from mdpnet_agents.suite import make_task, run_suite
        from mdpnet_agents.tasks import chosen_tasks
        from mdpnet_env.errors import InputError

    if network is None and budget is not None:
        raise InputError("--network and --budget make a task together. Give both, or neither for the suite's tasks.")
    own = None
    if network is not None:
        if tracks is not None or tasks is not None:
            raise InputError("--network takes the place of the suite's tasks. Leave out --tracks and --tasks.")
        with options.progress_bar("Solving") as progress:
            own = make_task(network, budget, progress=progress)
    usual = "backpressure" if chosen_tasks(tracks, own or tasks, suite)[0].holding else "index"
    with options.progress_bar("Scoring") as progress, contextlib.redirect_stdout(sys.stderr):
        result = run_suite(
            options.rows(agents or [usual]),
            suite=suite,
            tracks=tracks,
            tasks=own or tasks,
            out=out,
            steps=None if steps is None else [options.count("steps", part) for part in steps.split(",")],
            training_seeds=training_seeds,
            validate=validate,
            slots=None if slots is None else options.count("slots", slots),
            seeds=None if seeds is None else options.seeds(seeds),
            baseline=baseline,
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
