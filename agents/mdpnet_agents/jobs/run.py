"""Runs the jobs that a folder lacks, each after the training that it needs."""

import contextlib
import functools
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from mdpnet_agents.jobs import worker
from mdpnet_agents.jobs.executors import MISPLACED, Placement, Workers
from mdpnet_agents.jobs.store import JobFolder
from mdpnet_agents.jobs.worker import Job
from mdpnet_agents.utils.progress import Progress


class JobQueue:
    """Tracks the jobs that are done, ready to start, or waiting for their policy to be trained.

    Attributes:
        done: The results of finished jobs, by key. Each also has the keys `job` and `weights`.
        errors: Why each failed job failed.
        reused: The keys of the results that were stored already.
    """

    def __init__(self, jobs: Iterable[Job], folder: JobFolder) -> None:
        self.folder = folder
        self.done: dict[str, dict[str, Any]] = {}
        self.errors: dict[str, str] = {}
        self.reused: set[str] = set()
        self.ready: deque[Job] = deque()
        self._waiting: dict[str, list[Job]] = defaultdict(list)
        given = {job.key: job for job in jobs}
        everything = {job.training.key: job.training for job in given.values() if job.training} | given
        self.total = len(everything)
        for job in everything.values():
            self._offer(job)

    def weights(self, job: Job) -> dict[str, Any]:
        """Return the result of the training that a job depends on, if any."""
        return self.done[job.training.key] if job.training else {}

    def _offer(self, job: Job) -> None:
        if job.training and job.training.key not in self.done:
            self._waiting[job.training.key].append(job)
        # Training that is redone on another machine may give other weights, which voids the runs of the old.
        elif (found := self.folder.result(job.key)) and found.get("weights") == self.weights(job).get("files"):
            self.done[job.key] = found
            self.reused.add(job.key)
        else:
            self.ready.append(job)

    def settle(self, job: Job, reply: worker.Reply) -> None:
        waiting = self._waiting.pop(job.key, [])
        if reply.error is not None:
            self.errors[job.key] = reply.error
            self.errors.update({run.key: f"Training failed. {reply.error}" for run in waiting})
            return
        result = {**reply.result, "weights": self.weights(job).get("files")}
        self.done[job.key] = self.folder.save(job.key, result, reply.files)
        for run in waiting:
            self._offer(run)


def _work_through(queue: JobQueue, workers: Workers, progress: Progress) -> None:
    out: dict[Future[Any], Job] = {}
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
            packed = worker.pack(job, queue.folder.policy(queue.weights(job)))
            out[workers.submit(packed, functools.partial(advance, job.key))] = job
        for future in wait(out, timeout=0.2, return_when=FIRST_COMPLETED).done:
            job, reply = out.pop(future), workers.collect(future)
            losses[job.key] += reply is None
            if reply is MISPLACED or (reply is None and losses[job.key] < worker.ATTEMPTS):
                queue.ready.appendleft(job)
            else:
                queue.settle(job, reply or worker.Reply(error=worker.DIED))
        report()


def run_jobs(
    jobs: Iterable[Job], folder: JobFolder, placement: Placement, progress: Progress, say: Callable[[str], None]
) -> JobQueue:
    """Run the jobs whose results a held folder lacks, and store each as it comes. Equal keys count as one job."""
    queue = JobQueue(jobs, folder)
    say(f"Jobs: {queue.total:,}, with {len(queue.reused):,} done already.")
    if queue.ready:
        with contextlib.closing(placement.start(folder.scratch, say)) as workers:
            _work_through(queue, workers, progress)
    return queue
