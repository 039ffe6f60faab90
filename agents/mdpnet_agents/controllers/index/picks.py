"""Chooses the queues to serve, for as much total gain as a time linear in their number allows.

Without conflicts that is the m largest gains. With few queues in conflict the best set is searched for. With many, it
is the better of two greedy sets: by gain, and by gain shared among a queue and those that it would block.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.selection import serve_best
from mdpnet_agents.solvers.frames import schedules
from mdpnet_agents.solvers.frames.schedules import Chooser
from mdpnet_env.compile.jit import inline, routine, unsigned
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints

MAX_SEARCHED = 12  # Queues that have conflicts.


class Picker(NamedTuple):
    searched: bool
    chooser: Chooser
    shares: Floats  # (queues,): 1/(1 + its conflicts).
    scores: Floats  # (queues,): scratch.
    order: Ints  # (queues,): scratch.


def new_picker(rules: Rules) -> Picker:
    count = rules.queue_count
    degrees = rules.conflicts.sum(axis=0) if len(rules.conflicts) else np.zeros(count)
    searched = bool(np.count_nonzero(degrees) <= MAX_SEARCHED) and not schedules.search_excess(rules)
    chooser = schedules.new_chooser(rules if searched else rules._replace(conflicts=np.zeros((0, 0), dtype=np.bool_)))
    return Picker(searched, chooser, 1 / (1 + degrees), np.zeros(count), np.zeros(count, dtype=np.int64))


@inline
def _ahead(gains: Floats, one: int, other: int, others_gain: float) -> bool:
    gain = gains[unsigned(one)]
    return bool((gain > others_gain) | ((gain == others_gain) & (one <= other)))


@inline
def _largest(gains: Floats, order: Ints, servers: int, action: Ints) -> None:
    """Quickselect, written without branches on the gains, which no processor could predict."""
    size = 0
    for queue in range(len(gains)):
        order[unsigned(size)] = queue
        size += gains[queue] > 0
    wanted = rank = min(servers, size)  # The last queue to be served has this rank among the first `size` of `order`.
    pivot, bar = 0, 0.0
    while rank:
        pivot = order[size // 2]
        bar, ahead, kept = gains[pivot], 0, 0
        for at in range(size):
            ahead += _ahead(gains, order[at], pivot, bar)
        too_many = ahead > rank
        rank -= 0 if too_many else ahead
        for at in range(size if rank else 0):
            order[unsigned(kept)] = queue = order[at]
            kept += (_ahead(gains, queue, pivot, bar) == too_many) & (queue != pivot)
        size = kept
    taken = queue = 0
    while taken < wanted:
        action[unsigned(taken)] = queue + 1
        taken += _ahead(gains, queue, pivot, bar)
        queue += 1
    for server in range(taken, servers):
        action[server] = 0


@inline
def _total(gains: Floats, picks: Ints, servers: int) -> float:
    total = 0.0
    for server in range(servers):
        total += gains[picks[server] - 1] if picks[server] else 0.0
    return total


@routine
def _around_conflicts(picker: Picker, rules: Rules, gains: Floats, action: Ints) -> None:
    picks = picker.chooser.picks
    if picker.searched:
        for queue in range(len(gains)):
            picker.chooser.merits[queue, 0] = gains[queue]
        schedules.choose(rules, picker.chooser, 0, 0)
    else:
        for queue in range(len(gains)):
            picker.scores[queue] = gains[queue] * picker.shares[queue]
        serve_best(rules, picker.scores, picker.order, picks)
        serve_best(rules, gains, picker.order, action)
        if _total(gains, action, rules.servers) >= _total(gains, picks, rules.servers):
            return
    schedules.sort_picks(picks, action)


@inline
def pick(picker: Picker, rules: Rules, gains: Floats, action: Ints) -> None:
    """Write the action's picks, from the queues of positive gain. Ties go to the lowest number."""
    if len(rules.conflicts):
        _around_conflicts(picker, rules, gains, action)
    else:
        _largest(gains, picker.order, rules.servers, action)
