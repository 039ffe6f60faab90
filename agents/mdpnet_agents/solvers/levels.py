"""Numbers the states of one queue's backlog, for the solvers that keep a table.

Without a deadline a *level* is the count of packets. With one it stands for the counts by age. A queue is first in,
first out, so what a slot leaves is always the newest of the packets that it held and admitted.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Floats, Ints

HELD, DUE = range(2)
_MANY = 1e15  # No table has this many levels, so they are not counted further.


@dataclass(frozen=True)
class Levels:
    """The levels of a queue that holds up to `top` packets and admits up to `batch` in a slot. Level 0 is empty."""

    top: int
    deadline: int = 0
    batch: int = 0

    @classmethod
    def of(cls, queue: Array, most_arrivals: int) -> "Levels":
        """A delay queue's. Under a deadline, a buffer that can never fill is cut short."""
        buffer, deadline = int(queue["buffer"]), int(queue["aged"] - queue["newest"])
        if not deadline:
            return cls(buffer)
        return cls(min(buffer, (deadline + 1) * most_arrivals), deadline, min(buffer, most_arrivals))

    @functools.cached_property
    def count(self) -> int:
        """How many there are. Check it before any table is made."""
        ways = np.ones(1 if self.deadline else self.top + 1)  # To hold each number of packets.
        for _ in range(self.deadline):
            if ways.sum() < _MANY:
                ways = np.convolve(ways, np.ones(self.batch + 1))[: self.top + 1]
        return int(ways.sum())

    @functools.cached_property
    def ages(self) -> Ints:
        """(levels, deadline): the counts by age, newest first."""
        rows: list[tuple[int, ...]] = [()]
        for _ in range(self.deadline):
            rows = [(*row, new) for row in rows for new in range(min(self.batch, self.top - sum(row)) + 1)]
        return np.array(sorted(rows, key=sum) if self.deadline else rows * self.count, dtype=np.int64)

    @functools.cached_property
    def held(self) -> Ints:
        return self.ages.sum(axis=1) if self.deadline else np.arange(self.count)

    @functools.cached_property
    def due(self) -> Ints:
        return np.asarray(self.ages[:, -1:].sum(axis=1))

    def _newest(self, ages: Ints) -> Ints:
        """The level that has the newest 0, 1, … `top` packets of each row of ages, on a new last axis."""
        numbers = {row.tobytes(): level for level, row in enumerate(self.ages)}
        kept = np.diff(np.minimum(ages.cumsum(axis=-1)[..., None, :], np.arange(self.top + 1)[:, None]), prepend=0)
        levels = [numbers[row.tobytes()] for row in kept.reshape(-1, self.deadline)]
        return np.array(levels, dtype=np.int64).reshape(kept.shape[:-1])

    @functools.cached_property
    def follows(self) -> Ints:
        """(levels, batch + 1, top + 1): the level after a slot, by the packets admitted and those left."""
        older = self.ages[:, :-1]
        return self._newest(np.stack([np.insert(older, 0, new, axis=1) for new in range(self.batch + 1)], axis=1))

    def after(self, level: Ints, admitted: Ints, left: Array) -> Ints:
        left = np.minimum(left, self.top).astype(np.int64)
        return np.asarray(self.follows[level, admitted, left] if self.deadline else left)

    def without_oldest(self, level: Ints, count: Ints) -> Ints:
        left = np.maximum(self.held[level] - count, 0)
        return np.asarray(self._newest(self.ages)[level, left] if self.deadline else left)


class Aging(NamedTuple):
    """The levels of several queues, for compiled code. Only those with a deadline have rows."""

    firsts: Ints  # Each queue's first row, or −1.
    counts: Ints  # (rows, 2): HELD and DUE.
    follows: Array  # As `Levels.follows`.


def aging_of(queues: Sequence[Levels]) -> Aging:
    timed = list(dict.fromkeys(one for one in queues if one.deadline))
    starts = np.cumsum([0, *(one.count for one in timed)])
    widths = np.max([(0, 0), *(one.follows.shape[1:] for one in timed)], axis=0)
    counts, follows = np.zeros((starts[-1], 2), dtype=np.int64), np.zeros((starts[-1], *widths), dtype=np.int32)
    for one, rows in zip(timed, map(slice, starts, starts[1:]), strict=True):
        counts[rows] = np.c_[one.held, one.due]
        follows[rows] = np.pad(one.follows, [(0, 0), *((0, more) for more in widths - one.follows.shape[1:])], "edge")
    firsts = [starts[timed.index(one)] if one.deadline else -1 for one in queues]
    return Aging(np.array(firsts, dtype=np.int64), counts, follows)


@inline
def held_at(aging: Aging, queue: int, level: int) -> int:
    return level if aging.firsts[queue] < 0 else int(aging.counts[aging.firsts[queue] + level, HELD])


@inline
def level_of(aging: Aging, rules: Rules, observation: Floats, queue: int) -> int:
    """The level of a queue with a deadline, found by admitting its packets in the order in which they came."""
    level, (_, batches, sizes) = 0, aging.follows.shape
    for at in range(rules.queues[queue]["aged"] - 1, rules.queues[queue]["newest"] - 1, -1):
        admitted = min(int(observation[rules.layout.ages + at]), batches - 1)
        level = aging.follows[aging.firsts[queue] + level, admitted, sizes - 1]
    return level
