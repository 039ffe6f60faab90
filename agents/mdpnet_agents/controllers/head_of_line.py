"""Follows each queue's packets first in, first out, to tell its head-of-line delay from observations alone.

Packets are numbered as they join a queue, and a ring keeps the batches that still wait. Once a ring is full, new
packets count as part of its newest batch, so memory is bounded and only a very long queue's delay is overstated.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.utils.arrays import Array

MAX_BATCHES = 256
_BATCH = np.dtype([("slot", np.int64), ("end", np.float64)])  # When it could first be sent; packets up to its last.
_LINE = np.dtype([("joined", np.float64), ("gone", np.float64), ("first", np.int64), ("stop", np.int64)])


class Lines(NamedTuple):
    batches: Array  # (queues, MAX_BATCHES) records. A queue's batch number b is in column b mod MAX_BATCHES.
    totals: Array  # (queues,) records: the packets that have joined and gone, and the batches that wait.


def new_lines(queues: int) -> Lines:
    """Return empty queues."""
    return Lines(np.zeros((queues, MAX_BATCHES), dtype=_BATCH), np.zeros(queues, dtype=_LINE))


@inline
def update(lines: Lines, queue: int, slot: int, new: float, waiting: float) -> float:
    """Take in a queue's `new` packets and its length with them. Returns how many packets left since the last call.

    Packets that `new` does not explain, as after a start that is not empty, count as new too.
    """
    line, batches = lines.totals[queue], lines.batches[queue]
    joined = max(line["joined"] + min(new, waiting), line["gone"] + waiting)
    if joined > line["joined"]:
        if line["stop"] - line["first"] < MAX_BATCHES:
            batches[line["stop"] % MAX_BATCHES]["slot"] = slot
            line["stop"] += 1
        batches[(line["stop"] - 1) % MAX_BATCHES]["end"] = joined
    left = joined - waiting - line["gone"]
    line["joined"], line["gone"] = joined, joined - waiting
    while line["first"] < line["stop"] and batches[line["first"] % MAX_BATCHES]["end"] <= line["gone"]:
        line["first"] += 1
    return float(left)


@inline
def delay(lines: Lines, queue: int, slot: int) -> float:
    """Return the slots, this one included, in which the oldest packet of a queue that is not empty could be sent."""
    return float(slot + 1 - lines.batches[queue, lines.totals[queue]["first"] % MAX_BATCHES]["slot"])
