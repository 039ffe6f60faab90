"""`mdpnet sweep`, `mdpnet report` and `mdpnet watch`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from mdpnet_agents.cli import common

app = typer.Typer()


def _say(text: str) -> None:
    from mdpnet_env.text import printable

    print(printable(text), file=sys.stderr, flush=True)


@app.command(
    epilog=common.examples(
        "sweep examples/study.toml --out runs/study",
        "sweep study.toml --out runs/study --scheduler tcp://head-node:8786",
    )
)
def sweep(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A TOML or JSON study file.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.", show_default=False)],
    workers: Annotated[
        int | None, typer.Option(help="Local processes; 1 runs the jobs in this one.  [default: one a core]")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
) -> None:
    """Run a grid of networks, agents, V and seeds. The same command resumes it. Exits with 1 if a job failed."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The jobs fill the cores already.
    from mdpnet_agents.study.folder import RESULTS
    from mdpnet_agents.study.sweep import run_sweep

    with common.progress_bar("Sweeping") as progress:
        tally = run_sweep(study, out, workers=workers, scheduler=scheduler, progress=progress, say=_say)
    for note in tally.summary.notes():
        _say(note)
    for (agent, error), places in tally.summary.failures().items():
        _say(f"Failed: {agent}, {len(places):,} run{'s' * (len(places) > 1)}, first on {places[0]}: {error}")
    _say(f"Jobs: {tally.ran:,} ran, {tally.reused:,} reused, {tally.failed:,} failed. Next: mdpnet report {out}")
    print(out / RESULTS)
    if tally.failed:
        raise typer.Exit(1)


@app.command(epilog=common.examples("report runs/study", "report runs/study --out paper/tables"))
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a sweep.", show_default=False)],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write to.  [default: the sweep's]")
    ] = None,
) -> None:
    """Write a sweep's report.html, table.md and table.tex."""
    from mdpnet_agents.study.report import write_report

    for path in write_report(folder, out or folder):
        print(path)


@app.command(
    epilog=common.examples(
        "watch ssp --out run.gif",
        "watch anchored --network crowded --skip 10000 --slots 200 --out run.gif",
        "watch max-weight",
    )
)
def watch(
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="As in mdpnet compare.", show_default=False)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .gif to write.  [default: a window]")] = None,
    network: common.Network = "paper",
    V: common.Weight = 100,
    slots: Annotated[str, typer.Option(metavar="COUNT", help="Slots to show.")] = "100",
    skip: Annotated[str, typer.Option(metavar="COUNT", help="Slots to play first, unseen.")] = "0",
    seed: Annotated[int, typer.Option(help="The run's seed.")] = 0,
    fps: Annotated[float, typer.Option(metavar="NUMBER", help="Slots a second.")] = 4,
) -> None:
    """Show an agent's run slot by slot, as a GIF or in a window."""
    from mdpnet_agents.study.clip import Clip

    clip = Clip(agent, network, V, seed, common.count("skip", skip, 0), common.count("slots", slots), fps)
    if out is None:
        clip.show()
        return
    with common.progress_bar("Drawing") as progress, contextlib.redirect_stdout(sys.stderr):
        clip.save(out, progress)
    print(out)
