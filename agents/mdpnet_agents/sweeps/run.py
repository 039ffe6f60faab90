"""Runs the jobs that a sweep's folder lacks, and writes the results."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mdpnet_agents.jobs.executors import Placement
from mdpnet_agents.jobs.run import run_jobs
from mdpnet_agents.jobs.store import JobFolder, read_checked, with_checksum
from mdpnet_agents.sweeps.grid import read_grid
from mdpnet_agents.sweeps.summary import RESULTS, SUMMARY, Summary, summarise
from mdpnet_agents.utils.files import write_output
from mdpnet_agents.utils.progress import Progress, reporting


@dataclass(frozen=True)
class SweepOutcome:
    """A sweep's summary, and how many jobs it ran, found done, and could not do."""

    summary: Summary
    ran: int
    reused: int
    failed: int


def run_sweep(
    study: Path,
    out: Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | bool | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> SweepOutcome:
    """Run a study, reusing the results that its folder holds.

    Args:
        study: The study file.
        out: The folder for the results.
        workers: Local processes, by default one for each core. With 1 the jobs run in this process.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: True for a progress bar, or a function to call with the share of the jobs that is done.
        say: A function to call with each message for the user.

    Returns:
        The summary that was written, and the counts of jobs.
    """
    placement, grid, folder = Placement(workers, scheduler), read_grid(study), JobFolder(out)
    with reporting(progress, "Sweeping") as report, folder.held(say):
        read_checked(folder.root / SUMMARY)  # A later version's folder is refused.
        results = run_jobs(grid.runs(), folder, placement, report, say)
        summary = summarise(grid, results.done, results.errors)
        write_output(folder.root / SUMMARY, with_checksum(summary.model_dump()))
        write_output(folder.root / RESULTS, summary.csv().encode())
    return SweepOutcome(summary, len(results.done) - len(results.reused), len(results.reused), len(results.errors))
