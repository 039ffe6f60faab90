"""`mdpnet sweep` and `mdpnet report`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(
    epilog=options.examples(
        "sweep examples/study.toml --out runs/study",
        "sweep study.toml --out runs/study --scheduler tcp://head-node:8786",
    )
)
def sweep(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A TOML or JSON study file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    workers: Annotated[
        int | None, typer.Option(help="Local processes; 1 runs the jobs in this one.  [default: one a core]")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a grid of networks, agents, V and seeds. The same command resumes it. Exits with 1 if a job failed."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The jobs fill the cores already.
    from mdpnet_agents.sweeps.run import run_sweep
    from mdpnet_agents.sweeps.summary import RESULTS

    with options.progress_bar("Sweeping") as progress:
        outcome = run_sweep(study, out, workers=workers, scheduler=scheduler, progress=progress, say=options.say)
    for note in outcome.summary.notes():
        options.say(note)
    for (agent, error), places in outcome.summary.failures().items():
        runs = "runs" if len(places) > 1 else "run"
        options.say(f"Failed: {agent}, {len(places):,} {runs}, first on {places[0]}: {error}")
    counts = f"{outcome.ran:,} ran, {outcome.reused:,} reused, {outcome.failed:,} failed"
    options.say(f"Jobs: {counts}. Next: mdpnet report {shlex.quote(str(out))}")
    print(out / RESULTS)
    if outcome.failed:
        raise typer.Exit(1)


@app.command(epilog=options.examples("report runs/study", "report runs/study --out paper/tables"))
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a sweep.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write to.  [default: the sweep's]")
    ] = None,
) -> None:
    """Write a sweep's report.html, table.md and table.tex."""
    from mdpnet_agents.reports.sweep.page import write_report

    for path in write_report(folder, out or folder):
        print(path)
