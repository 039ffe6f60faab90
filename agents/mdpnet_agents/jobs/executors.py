"""Runs jobs in this process, in local processes or on a Dask cluster."""

import contextlib
import logging
import math
import multiprocessing
import multiprocessing.context
import multiprocessing.resource_tracker
import pickle
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mdpnet_agents.jobs import isolated_worker
from mdpnet_agents.jobs.worker import DIED, Reply, perform
from mdpnet_agents.utils.progress import Progress, core_count
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks
from mdpnet_env.utils.extras import needing

CONNECT_SECONDS = 10
ANSWER_SECONDS = 120  # A scheduler that is silent for longer counts as lost.
POLL_SECONDS = 1  # Between looks at a cluster's workers.
MISPLACED = Reply()  # From a worker that cannot run jobs. The job is sent again, and that counts as no attempt.


class Workers:
    """Runs jobs one at a time in this process. Subclasses run them elsewhere."""

    def __init__(self, scratch: Path | None = None, capacity: int = 1) -> None:
        self._scratch, self._capacity = scratch, capacity

    def capacity(self) -> int:
        """Tell how many jobs may be out at once."""
        return self._capacity

    def submit(self, packed: bytes, progress: Progress) -> Future[Any]:
        """Start a packed job. On this machine it may call `progress`, from any thread, with its share that is done."""
        future: Future[Any] = Future()
        future.set_result(perform(packed, self._scratch, progress))
        return future

    def collect(self, future: Future[Reply | None]) -> Reply | None:
        """Return a finished job's reply, or None if its worker was lost and it may be tried again."""
        return future.result()

    def close(self) -> None:
        """Stop at once, without waiting for jobs."""


def _serve(pipe: Connection, scratch: Path | None) -> None:
    """Perform jobs in a local worker. It leaves Ctrl-C to its parent, and ends when that does, even by SIGKILL."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    isolated_worker.exit_after(multiprocessing.parent_process().join)  # type: ignore[union-attr]
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            pipe.send(perform(pipe.recv_bytes(), scratch, pipe.send))


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Block SIGINT. A new worker inherits that, so Ctrl-C cannot make it print a traceback while it starts."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            multiprocessing.resource_tracker.ensure_running()  # Its first start would unblock the signal.
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


class LocalPool(Workers):
    """Local processes with a pipe each. A library's pool shares one queue, which a worker's death can break."""

    def __init__(self, scratch: Path, capacity: int) -> None:
        super().__init__(scratch, capacity)
        self._listeners = ThreadPoolExecutor(capacity)
        self._processes: list[multiprocessing.context.SpawnProcess] = []
        self._idle: list[Connection] = []

    def submit(self, packed: bytes, progress: Progress) -> Future[Any]:
        return self._listeners.submit(self._ask, self._idle.pop() if self._idle else self._start(), packed, progress)

    def _start(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.context.SpawnProcess(target=_serve, args=(theirs, self._scratch))
        with theirs, _interrupts_held():
            process.start()
            self._processes.append(process)
        return ours

    def _ask(self, pipe: Connection, packed: bytes, progress: Progress) -> Reply | None:
        try:
            pipe.send_bytes(packed)
            while not isinstance(reply := pipe.recv(), Reply):
                progress(reply)
        except (EOFError, OSError):
            return None
        self._idle.append(pipe)
        return reply

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()
        self._listeners.shutdown()


def _portable_task() -> Callable[[bytes], bytes | tuple[str, str]]:
    """Return the function that Dask runs. Being local, it is pickled by value, so it unpickles without mdpnet."""

    def mdpnet_job(packed: bytes) -> bytes | tuple[str, str]:
        """Return the pickled reply to the job, or else this worker's address and why it cannot run the job."""
        from distributed import get_worker

        try:
            from mdpnet_agents.jobs import isolated_worker, versions

            versions.check_versions(pickle.loads(packed)[0])
        except ValueError as error:
            return get_worker().address, str(error)
        except Exception as error:
            cure = "Install the sweep's mdpnet there, and restart the worker."
            return get_worker().address, f"It cannot import mdpnet ({error!r}). {cure}"
        return pickle.dumps(isolated_worker.perform(packed))

    return mdpnet_job


class Cluster(Workers):
    """The workers of a Dask scheduler. One that lacks a job's software gets no more jobs.

    Dask itself moves a lost worker's jobs to the others.
    """

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        with needing("cluster", "--scheduler"):
            import distributed
        self._dask: Any = distributed
        # The client logs a traceback for each fault that `_connected` puts in words.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            self._client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {checks.shown(address)}: {error}. Start one with `dask scheduler`, "
                "and give the address that it prints."
            ) from None
        self._address, self._say = address, say
        self._threads: dict[str, int] = {}  # Of every worker, by address.
        self._faults: dict[str, str] = {}  # Of the workers that are excluded.
        self._confined: dict[Future[Any], list[str]] = {}  # The jobs that may run only on some workers.
        self._polled = -math.inf

    def _poll(self) -> None:
        """Find which workers have joined and left."""
        with self._connected():
            before, self._threads = self._threads, self._client.nthreads(callback_timeout=ANSWER_SECONDS)
        if not self._threads and (before or self._polled == -math.inf):
            news = "The last worker is gone" if before else "The scheduler has no worker yet"
            self._say(f"{news}. Waiting for one: dask worker {self._address}")
        self._faults = {address: fault for address, fault in self._faults.items() if address in self._threads}
        if self._faults and len(self._faults) == len(self._threads):
            address, fault = min(self._faults.items())
            raise InputError(f"No worker of the cluster can run this sweep. {address}: {fault} Finished jobs are kept.")
        for future, allowed in self._confined.items():
            if self._threads.keys().isdisjoint(allowed):
                future.cancel()
        self._polled = time.monotonic()

    def capacity(self) -> int:
        """Allow more jobs than the workers can start, so that none idles and an adaptive cluster grows."""
        if time.monotonic() - self._polled > POLL_SECONDS:
            self._poll()
        return max(2 * sum(self._threads.values()), 8)

    def submit(self, packed: bytes, progress: Progress) -> Future[Any]:
        only = sorted(self._threads.keys() - self._faults.keys()) if self._faults else None
        with self._connected():
            future: Future[Any] = self._client.get_executor(pure=False, workers=only).submit(_portable_task(), packed)
        if only:
            self._confined[future] = only
        return future

    def collect(self, future: Future[Any]) -> Reply | None:
        if self._confined.pop(future, None) and future.cancelled():
            return None
        with self._connected():
            try:
                answer = future.result()
            except self._dask.KilledWorker:
                return Reply(error=DIED)
        if isinstance(answer, bytes):
            reply: Reply = pickle.loads(answer)
            return reply
        address, fault = answer
        if address not in self._faults:
            self._faults[address] = fault
            self._poll()
            self._say(f"The worker {address} gets no more jobs. {fault}")
        return MISPLACED

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._client.close(timeout=1)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Jobs catch their own errors, so any other is the cluster's. Dask has many types for those."""
        try:
            if self._client.status != "running":
                raise ConnectionError("the scheduler is gone")
            yield
        except Exception as error:
            raise InputError(
                f"The cluster failed: {error!r}. Check that the scheduler and the workers run, "
                "then run the command again. Finished jobs are kept."
            ) from None


@dataclass(frozen=True)
class Placement:
    """Where jobs run.

    Args:
        workers: Local processes, by default one for each core. With 1 the jobs run in this process.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """

    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            if self.scheduler is not None:
                raise InputError("--workers sizes the local pool, and --scheduler uses a cluster instead. Choose one.")
            checks.whole("workers", self.workers, 1, 4096)

    def start(self, scratch: Path, say: Callable[[str], None]) -> Workers:
        """Start the workers, or connect to them."""
        if self.scheduler is not None:
            return Cluster(self.scheduler, say)
        return (Workers if self.workers == 1 else LocalPool)(scratch, self.workers or core_count())
