"""Plays many runs at once, reports progress, saves their totals for the curves, and stops promptly on Ctrl-C."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, Protocol

from scipy import sparse

from mdpnet_agents.evaluation.totals import Totals, copy_of
from mdpnet_agents.utils.progress import Progress, core_count

CURVE_POINTS = 100
_BLOCK_SECONDS = 0.05


class Player(Protocol):
    totals: list[Totals]  # One for each seed that it plays.

    def advance(self, slots: int) -> None: ...


@dataclass
class RunGroup:
    """Runs that one player advances together, one for each of its seeds."""

    start: Callable[[], Player]
    compiled: bool  # Compiled groups run in threads. Users' code runs in the caller's thread.
    slow: bool = False  # Such compiled groups go first, so that others' compiling hides their time.
    done: int = 0
    histories: list[list[Totals]] = field(default_factory=list)  # For each seed, its totals at `curve_slots`.
    waits: list[Any] = field(default_factory=list)  # And its `Lines.counts` as a sparse array, if it has any.


def curve_slots(slots: int) -> list[int]:
    """List the slots at which the curves have a point."""
    points = min(CURVE_POINTS, slots)
    return [slots * point // points for point in range(1, points + 1)]


def blocks(slots: int, most: int) -> Iterator[int]:
    """Yield block lengths that add up to `slots`, sized so that the caller spends little time on each.

    The sizes cannot change a run, since the totals just keep adding.
    """
    block = 1
    while slots:
        count, began = min(block, slots), time.perf_counter()
        yield count
        slots -= count
        block = max(count // 2, 1) if time.perf_counter() - began > _BLOCK_SECONDS else min(2 * count, most)


def _play(group: RunGroup, slots: int, go_on: Callable[[], bool]) -> None:
    player = group.start()
    group.histories = [[] for _ in player.totals]
    stops = curve_slots(slots)[::-1]
    for count in blocks(slots, slots):
        if not go_on():
            return
        end = group.done + count
        while group.done < end:
            stop = min(stops[-1], end)
            player.advance(stop - group.done)
            group.done = stop
            if stop == stops[-1]:
                stops.pop()
                for history, totals in zip(group.histories, player.totals, strict=True):
                    history.append(copy_of(totals))
    group.waits = [sparse.csr_array(lines.counts) for lines in getattr(player, "lines", ())]


def run_all(policies: Sequence[Sequence[RunGroup]], slots: int, workers: int | None, progress: Progress) -> None:
    """Play each policy's groups for `slots` slots, and fill in their `histories`."""
    groups = [group for policy in policies for group in policy]
    threaded = sorted((policy for policy in policies if policy[0].compiled), key=lambda policy: not policy[0].slow)
    stopped = threading.Event()

    def report() -> bool:
        progress(sum(group.done for group in groups) / (slots * len(groups)))
        return True

    starter, pool = ThreadPoolExecutor(1), ThreadPoolExecutor(workers or core_count())
    try:
        pending = set()
        for policy in threaded:
            policy[0].start = starter.submit(policy[0].start).result  # Compiles while earlier policies play.
            pending |= {pool.submit(_play, group, slots, lambda: not stopped.is_set()) for group in policy}
        for group in groups:
            if not group.compiled:
                _play(group, slots, report)
        while report() and pending:
            finished, pending = wait(pending, timeout=0.1)
            for future in finished:
                future.result()
    finally:
        stopped.set()
        for threads in (pool, starter):
            threads.shutdown(wait=False, cancel_futures=True)
