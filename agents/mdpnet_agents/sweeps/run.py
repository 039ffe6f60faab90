"""Runs the jobs that a sweep's folder lacks, and writes the results."""

import contextlib
import functools
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mdpnet_agents.sweeps import worker
from mdpnet_agents.sweeps.executors import MISPLACED, Placement, Workers
from mdpnet_agents.sweeps.grid import read_grid
from mdpnet_agents.sweeps.jobs import RunJob, TrainingJob
from mdpnet_agents.sweeps.store import RESULTS, SUMMARY, SweepFolder, with_checksum
from mdpnet_agents.sweeps.summary import Summary, summarise
from mdpnet_agents.sweeps.worker import SweepJob
from mdpnet_agents.utils.files import write_atomically
from mdpnet_agents.utils.progress import Progress, reporting


@dataclass(frozen=True)
class SweepOutcome:
    """A sweep's summary, and how many jobs it ran, found done, and could not do."""

    summary: Summary
    ran: int
    reused: int
    failed: int


@dataclass(frozen=True)
class JobResults:
    """The results of finished jobs and the errors of failed ones, by key, and how many results were stored already."""

    done: dict[str, dict[str, Any]]
    errors: dict[str, str]
    reused: int


def _training_of(job: SweepJob) -> TrainingJob | None:
    return job.policy if isinstance(job, RunJob) and isinstance(job.policy, TrainingJob) else None


class _JobQueue:
    """Tracks the jobs that are done, ready to start, or waiting for their policy to be trained."""

    def __init__(self, jobs: Iterable[SweepJob], folder: SweepFolder) -> None:
        self.folder = folder
        self.done: dict[str, dict[str, Any]] = {}
        self.errors: dict[str, str] = {}
        self.ready: deque[SweepJob] = deque()
        self.reused = 0
        self._waiting: dict[str, list[SweepJob]] = defaultdict(list)
        given = {job.key: job for job in jobs}
        trainings = {training.key: training for job in given.values() if (training := _training_of(job))}
        everything = {**trainings, **given}  # The longest first.
        self.total = len(everything)
        for job in everything.values():
            self._offer(job)

    def _weights(self, job: SweepJob) -> dict[str, Any]:
        """Return the result of the training that a job depends on, if any."""
        return self.done[training.key] if (training := _training_of(job)) else {}

    def _offer(self, job: SweepJob) -> None:
        if (training := _training_of(job)) and training.key not in self.done:
            self._waiting[training.key].append(job)
        # Training that is redone on another machine may give other weights, which voids the runs of the old.
        elif (found := self.folder.result(job.key)) and found.get("weights") == self._weights(job).get("files"):
            self.done[job.key] = found
            self.reused += 1
        else:
            self.ready.append(job)

    def pack(self, job: SweepJob) -> bytes:
        trained = self.folder.policy(self._weights(job))
        return worker.pack(job.with_trained(trained) if trained and isinstance(job, RunJob) else job)

    def settle(self, job: SweepJob, reply: worker.Reply) -> None:
        waiting = self._waiting.pop(job.key, [])
        if reply.error is not None:
            self.errors[job.key] = reply.error
            self.errors.update({run.key: f"Training failed. {reply.error}" for run in waiting})
            return
        result = {**reply.result, "weights": self._weights(job).get("files")}
        self.done[job.key] = self.folder.save(job.key, result, reply.files)
        for run in waiting:
            self._offer(run)


def _work_through(queue: _JobQueue, workers: Workers, progress: Progress) -> None:
    out: dict[Future[Any], SweepJob] = {}
    losses: Counter[str] = Counter()
    shares: dict[str, float] = defaultdict(float)  # Of each job that has begun.
    caller = threading.current_thread()

    def report() -> None:
        begun = sum(share for key, share in shares.copy().items() if key not in queue.done and key not in queue.errors)
        progress((len(queue.done) + len(queue.errors) + begun) / queue.total)

    def advance(key: str, share: float) -> None:
        shares[key] = max(shares[key], share)
        if threading.current_thread() is caller:  # The job runs here, and holds up the loop below.
            report()

    while queue.ready or out:
        room = workers.capacity() - len(out)
        for _ in range(min(room, len(queue.ready))):
            job = queue.ready.popleft()
            out[workers.submit(queue.pack(job), functools.partial(advance, job.key))] = job
        for future in wait(out, timeout=0.2, return_when=FIRST_COMPLETED).done:
            job, reply = out.pop(future), workers.collect(future)
            losses[job.key] += reply is None
            if reply is MISPLACED or (reply is None and losses[job.key] < worker.ATTEMPTS):
                queue.ready.appendleft(job)
            else:
                queue.settle(job, reply or worker.Reply(error=worker.DIED))
        report()


def run_jobs(
    jobs: Iterable[SweepJob], folder: SweepFolder, placement: Placement, progress: Progress, say: Callable[[str], None]
) -> JobResults:
    """Run the jobs whose results a folder lacks, and store each result as it comes.

    Args:
        jobs: The jobs. Those with equal keys count as one.
        folder: The folder, inside `folder.held(...)`.
        placement: Where the jobs run.
        progress: A function to call with the share of the jobs that is done.
        say: A function to call with each message for the user.

    Returns:
        Each job's result or error. A stored result also has the keys `job` and `weights`.
    """
    queue = _JobQueue(jobs, folder)
    say(f"Jobs: {queue.total:,}, with {queue.reused:,} done already.")
    if queue.ready:
        with contextlib.closing(placement.start(folder.scratch, say)) as workers:
            _work_through(queue, workers, progress)
    return JobResults(queue.done, queue.errors, queue.reused)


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
    placement, grid, folder = Placement(workers, scheduler), read_grid(study), SweepFolder(out)
    with reporting(progress, "Sweeping") as report, folder.held(say):
        folder.check_summary_files()
        results = run_jobs(grid.runs(), folder, placement, report, say)
        summary = summarise(grid, results.done, results.errors)
        write_atomically(folder.root / SUMMARY, with_checksum(summary.model_dump()))
        write_atomically(folder.root / RESULTS, summary.csv().encode())
    return SweepOutcome(summary, len(results.done) - results.reused, results.reused, len(results.errors))
