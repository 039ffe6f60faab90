"""The distribution of the time that delivered packets wait in each queue, which is first in, first out.

It is worked out from a run's totals after each slot, so a run that is not asked for it does none of this.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc

from mdpnet_agents.evaluation.totals import Totals
from mdpnet_env.compile.jit import inline, kernel, routine
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.network import slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Ints

MOST_CELLS = 2**20
HORIZONS = (1024, 2**16)  # Waits are told apart up to a horizon of MOST_CELLS / queues, in this range.
_LINE = np.dtype([(name, np.int64) for name in ("entered", "dropped", "held", "oldest", "beyond")])


class Lines(NamedTuple):
    """The packets in every queue of one run."""

    rules: Rules
    # By queue: the packets that have entered and been dropped so far, and those held. No packet in the ring came before
    # the slot `oldest`, and `beyond` have waited too long to be in it.
    totals: Array
    ring: Ints  # (queues, horizon): the waiting packets that came in each slot, by that slot modulo the horizon.
    counts: Ints  # (queues, horizon + 1): the packets delivered after each wait. The last has all longer waits too.


def new_lines(model: Dynamics, horizon: int | None = None) -> Lines | None:
    """Empty queues, or None for a general MDP."""
    if not isinstance(model, NetworkDynamics):
        return None
    count = len(model.names)
    horizon = int(np.clip(MOST_CELLS // count, *HORIZONS)) if horizon is None else horizon
    tables = (np.zeros((count, horizon + more), dtype=np.int64) for more in (0, 1))
    return Lines(model.rules, np.zeros(count, dtype=_LINE), *tables)


@inline
def _take(lines: Lines, queue: int, now: int, packets: int, delivered: bool) -> None:
    """Take the oldest packets out."""
    line, ring, horizon = lines.totals[queue], lines.ring[queue], lines.ring.shape[1]
    taken = min(packets, line["beyond"])
    line["beyond"] -= taken
    lines.counts[queue, horizon] += taken * delivered
    packets -= taken
    while packets:
        taken = min(packets, ring[line["oldest"] % horizon])
        ring[line["oldest"] % horizon] -= taken
        lines.counts[queue, now - line["oldest"]] += taken * delivered
        packets -= taken
        line["oldest"] += packets > 0


@routine
def follow(lines: Lines, totals: Totals, now: int) -> None:
    """Take in the slot `now`, which `totals` has just entered."""
    rules, horizon = lines.rules, lines.ring.shape[1]
    for queue in range(rules.queue_count):
        line, ring, record = lines.totals[queue], lines.ring[queue], rules.queues[queue]
        entered = int(slot.arrivals(rules, totals.seen, queue) + (totals.joined[queue] if len(totals.joined) else 0.0))
        if record["delayed"]:
            held, dropped = int(slot.backlog(rules, totals.observation, queue)), int(totals.drops[queue])
        else:
            held, dropped = int(totals.observation[rules.layout.theta + record["first"]]), 0
        new, lost = entered - line["entered"], dropped - line["dropped"]
        line["beyond"] += ring[now % horizon]
        ring[now % horizon], line["oldest"] = new, max(line["oldest"], now - horizon + 1)
        _take(lines, queue, now, line["held"] + new - lost - held, True)
        # What is dropped has expired, or was turned away, or met a renewal.
        deadline = record["aged"] - record["newest"]
        expired = ring[(now - deadline) % horizon] if 0 < deadline <= now else 0
        refused = min(lost - expired, ring[now % horizon])
        ring[now % horizon] -= refused
        _take(lines, queue, now, lost - refused, False)
        line["entered"], line["dropped"], line["held"] = entered, dropped, held


@kernel
def _follow(lines: Lines, totals: Totals, now: int) -> None:
    follow(lines, totals, now)


class Followed:
    """A player whose slots are played one at a time, so that its packets can be followed."""

    def __init__(self, player: Any, model: Dynamics, horizon: int | None = None) -> None:
        self._player, self.totals, self._slot = player, player.totals, 0
        self.lines = list(filter(None, (new_lines(model, horizon) for _ in self.totals)))
        self._calls = [_follow.bind(*pair, 0, free=1) for pair in zip(self.lines, self.totals, strict=False)]

    def advance(self, slots: int) -> None:
        for now in range(self._slot, self._slot + slots):
            self._player.advance(1)
            for call in self._calls:
                call(now)
        self._slot += slots


@dataclass(frozen=True)
class Delays:
    """Slots, or units of continuous time, that one queue's delivered packets waited in it.

    A figure is None if no packet was delivered, or if it depends on waits that were too long to be told apart.
    """

    packets: int
    mean: float | None
    median: float | None
    p99: float | None
    p95: float | None = None
    counts: tuple[int, ...] = field(default=(), repr=False, compare=False)
    """The packets that waited 0, 1, 2, … steps. Those with waits too long to be told apart are left out."""
    clock_rate: float | None = field(default=None, repr=False, compare=False)
    """In continuous time, the steps in a unit of time."""

    def share_beyond(self, time: float) -> float:
        """Return the share of the delivered packets that waited longer than `time`."""
        counts = np.array(self.counts)
        if self.clock_rate is None:
            return float(1 - counts[: int(time) + 1].sum() / self.packets)
        steps = np.flatnonzero(counts)  # k steps take a Gamma(k) time.
        return float(1 - counts[steps] @ (1 - gammaincc(steps, self.clock_rate * time)) / self.packets)


def _summary(counts: Ints, clock: float | None) -> Delays:
    packets, told = int(counts.sum()), np.trim_zeros(counts[:-1], "b")
    bare = Delays(packets, None, None, None, None, tuple(told.tolist()), clock)

    def percentile(percent: int) -> float | None:
        if 100 * told.sum() <= percent * packets:
            return None
        if clock is None:
            return int(np.searchsorted(100 * np.cumsum(told), percent * packets))
        return float(
            brentq(lambda time: bare.share_beyond(time) - 1 + percent / 100, 1e-12, (2 * len(told) + 40) / clock)
        )

    mean = float(told @ np.arange(len(told))) / packets / (clock or 1) if packets and not counts[-1] else None
    return replace(bare, mean=mean, median=percentile(50), p95=percentile(95), p99=percentile(99))


def by_queue(model: NetworkDynamics, counts: Ints) -> dict[str, Delays]:
    """Each queue's delays by its name, from the sum of some runs' `Lines.counts`."""
    clock = model.clock_rate if model.source.time == "continuous" else None
    return {name: _summary(own, clock) for name, own in zip(model.names, counts, strict=True)}
