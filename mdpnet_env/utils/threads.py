"""Shares the rows of a large batch among threads. NUMBA_NUM_THREADS sets the most that are used."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numba

LEAST_SHARE = 40_000  # Entries of the batch for each thread. With fewer, waking a thread costs more than it saves.


def _outcome(function: Callable[..., Any], arguments: tuple[Any, ...], answers: SimpleQueue[Any]) -> None:
    try:
        answers.put(function(*arguments))
    except Exception as error:
        answers.put(error)


@functools.cache
def _worker(process: int, number: int) -> SimpleQueue[Any]:
    """A thread's jobs. A fork inherits no threads, and a `ThreadPoolExecutor` takes as long as a small job does."""
    jobs: SimpleQueue[Any] = SimpleQueue()

    def serve() -> None:
        while True:
            _outcome(*jobs.get())

    threading.Thread(target=serve, name=f"mdpnet-{number}", daemon=True).start()
    return jobs


def shared(bind: Callable[[int, int], Callable[..., Any]], first: int, stop: int, width: int) -> Callable[..., int]:
    """Return a function that does the rows from `first` up to `stop`, and gives the sum of the counts for its parts.

    Args:
        bind: Makes the function for the rows from one index up to another. It must release the GIL and touch no others.
        first, stop: The rows.
        width: The entries in a row.
    """
    count = max(min(numba.config.NUMBA_NUM_THREADS, (stop - first) * width // LEAST_SHARE, stop - first), 1)
    edges = (first + (stop - first) * part // count for part in range(count + 1))
    own, *others = itertools.starmap(bind, itertools.pairwise(edges))

    def call(*arguments: Any) -> int:
        answers: SimpleQueue[Any] = SimpleQueue()
        for number, other in enumerate(others):
            _worker(os.getpid(), number).put((other, arguments, answers))
        _outcome(own, arguments, answers)
        found = [answers.get() for _ in range(count)]
        for error in (one for one in found if isinstance(one, Exception)):
            raise error
        return sum(filter(None, found))

    return call if others else own
