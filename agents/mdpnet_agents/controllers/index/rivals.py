"""The law of the gain that each queue has had to beat to be served, which its model takes as the price of service.

One average price would hide that a server is free in some slots and dear in others, which is what makes it worth a
queue's while to wait.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints

BINS = 256
KEPT = 0.5  # The weight left to the slots so far, each time that a queue's law is read.


class Rivals(NamedTuple):
    scale: float  # A typical gain. Half of the bins lie below it.
    counts: Floats  # (BINS, queues, 2): the slots in each bin, and the sum of their rival gains.
    blocked: Floats  # (queues,): scratch, for the gain that conflicts make a queue beat.
    offers: Floats  # (BINS + 1, 3): the law that was last read.


def new_rivals(queues: int, scale: float) -> Rivals:
    return Rivals(scale, np.zeros((BINS, queues, 2)), np.zeros(queues), np.zeros((BINS + 1, 3)))


@inline
def _bin(rivals: Rivals, gain: float) -> int:
    return min(int(BINS * gain / (gain + rivals.scale)), BINS - 1)


@inline
def _best_left_out(rivals: Rivals, rules: Rules, gains: Floats, picked: Floats, action: Ints) -> float:
    """The highest gain among the queues that lacked only a server. It also fills `blocked`."""
    best = 0.0
    if not len(rules.conflicts):
        for queue in range(len(gains)):
            best = max(best, gains[queue] * (1 - picked[queue]))
        return best
    for queue in range(len(gains)):
        rivals.blocked[queue] = 0.0
    for queue in range(len(gains)):
        blockers = blocker = 0
        for server in range(0 if picked[queue] else rules.servers):
            if action[server] and rules.conflicts[queue, action[server] - 1]:
                blockers, blocker = blockers + 1, action[server] - 1
                rivals.blocked[queue] += gains[blocker]
        if blockers == 1:
            rivals.blocked[blocker] = max(rivals.blocked[blocker], gains[queue])
        elif blockers == 0 and not picked[queue]:
            best = max(best, gains[queue])
    return best


@inline
def note(rivals: Rivals, rules: Rules, gains: Floats, picked: Floats, action: Ints) -> None:
    """Count a slot. A served queue beat the best one left out, and any other had to beat the last one served."""
    last, left_out = np.inf, _best_left_out(rivals, rules, gains, picked, action)
    for server in range(rules.servers):
        last = min(last, gains[action[server] - 1] if action[server] else 0.0)
    last_bin, left_out_bin = _bin(rivals, last), _bin(rivals, left_out)
    for queue in range(len(gains)):
        rival = last + picked[queue] * (left_out - last)
        at = last_bin + int(picked[queue]) * (left_out_bin - last_bin)
        if len(rules.conflicts) and rivals.blocked[queue] > rival:
            rival, at = rivals.blocked[queue], _bin(rivals, rivals.blocked[queue])
        rivals.counts[at, queue, 0] += 1.0
        rivals.counts[at, queue, 1] += rival


@inline
def read(rivals: Rivals, queue: int) -> int:
    """Write a queue's law into `offers`, as `policy_iteration` takes it, and return its rows. At first it is free."""
    counts, offers, rows = rivals.counts[:, queue], rivals.offers, 0
    offers[1, 0], offers[1, 1], offers[1, 2] = 0.0, 1.0, 0.0
    for at in range(BINS):
        if counts[at, 0] > 0.01:
            rows += 1
            offers[rows, 0] = counts[at, 1] / counts[at, 0]
            for column in range(2):
                offers[rows, 1 + column] = offers[rows - 1, 1 + column] + counts[at, column]
                counts[at, column] *= KEPT
    total = offers[rows, 1]
    for row in range(1, rows + 1):
        offers[row, 1] /= total
        offers[row, 2] /= total
    return max(rows, 1) + 1
