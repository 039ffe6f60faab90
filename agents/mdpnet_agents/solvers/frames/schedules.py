"""Choosing the queues to serve: the conflict-free set with the most merit.

A queue's merit is (gain, drops saved, real packets sent, length). Merits add up over a set and compare in
that order, and among equals the lowest numbers win. This is the tie rule of every greedy agent.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mdpnet_agents.solvers.frames.problem import ANY_NETWORK, TableTooLargeError, excess
from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.network import queues, slot
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Flags, Floats, Ints

MAX_SCHEDULES = 10**7  # With conflicts the search is exponential in the number of servers.
NO_MERIT = (0.0, 0.0, 0.0, 0.0)

Merit: TypeAlias = tuple[float, float, float, float]


class Chooser(NamedTuple):
    """The queues' merits, the picks chosen from them, and the search's scratch space."""

    merits: Floats  # (queues, 4)
    picks: Ints  # (servers,): as in an action.
    search: Ints  # (3, max(queues, servers)): scratch.
    entangled: Flags  # (queues,): it has a conflict.


def search_excess(rules: Rules) -> str | None:
    """Say why the conflicts leave too many schedules to search, or return None."""
    entangled = int(rules.conflicts.any(axis=0).sum()) if rules.servers > 1 else 0
    count = sum(math.comb(entangled, size) for size in range(rules.servers + 1))
    need = f"{entangled} queues with conflicts and {rules.servers} servers give {{}} schedules to search"
    return excess(count, MAX_SCHEDULES, need)


def new_chooser(rules: Rules) -> Chooser:
    """Allocate a `Chooser`. Raises `TooLargeError` if the conflicts leave too many schedules to search."""
    if reason := search_excess(rules):
        raise TableTooLargeError(reason, f"Use {ANY_NETWORK}, which pick one queue at a time.")
    flags = np.zeros(rules.queue_count, dtype=np.bool_)
    flags[np.flatnonzero(rules.conflicts.any(axis=0))] = True
    return Chooser(
        merits=np.zeros((rules.queue_count, 4)),
        picks=np.zeros(rules.servers, dtype=np.int64),
        search=np.zeros((3, max(rules.queue_count, rules.servers)), dtype=np.int64),
        entangled=flags,
    )


@inline
def set_merit(merits: Floats, row: int, merit: Merit) -> None:
    merits[row, 0], merits[row, 1], merits[row, 2], merits[row, 3] = merit


@inline
def _plus(total: Merit, merits: Floats, row: int) -> Merit:
    return total[0] + merits[row, 0], total[1] + merits[row, 1], total[2] + merits[row, 2], total[3] + merits[row, 3]


@inline
def _beats(one: Merit, other: Merit) -> bool:
    later = (one[2] > other[2]) | ((one[2] == other[2]) & (one[3] > other[3]))
    later = (one[1] > other[1]) | ((one[1] == other[1]) & later)
    return (one[0] > other[0]) | ((one[0] == other[0]) & later)


@routine
def rank(merits: Floats, order: Ints, count: int) -> None:
    """Sort the rows named in `order[:count]` by falling merit, then by number (Shell's sort, in place)."""
    gap = count
    while gap > 1:
        gap = max(gap * 4 // 9, 1)
        for at in range(gap, count):
            row, place = order[at], at
            merit = _plus(NO_MERIT, merits, row)
            while place >= gap:
                ahead = _plus(NO_MERIT, merits, order[place - gap])
                if _beats(ahead, merit) or (order[place - gap] < row and not _beats(merit, ahead)):
                    break
                order[place] = order[place - gap]
                place -= gap
            order[place] = row


@routine
def _search(rules: Rules, chooser: Chooser, first: int, taken: int) -> Merit:
    """Branch and bound over the ranked queues. Without conflicts the first dive is the answer."""
    merits = chooser.merits
    order, trial, resume = chooser.search[0], chooser.search[1], chooser.search[2]
    count = 0
    for queue in range(first, rules.queue_count):
        if _beats(_plus(NO_MERIT, merits, queue), NO_MERIT):
            order[count] = queue
            count += 1
    rank(merits, order, count)
    for server in range(taken):
        trial[server] = chooser.picks[server]
    best, depth, at = NO_MERIT, taken, 0
    while True:
        bound = NO_MERIT
        for server in range(taken, depth):
            bound = _plus(bound, merits, trial[server] - 1)
        if _beats(bound, best):
            best = bound
            for server in range(taken, rules.servers):
                chooser.picks[server] = trial[server] if server < depth else 0
        for ahead in range(at, min(at + rules.servers - depth, count)):
            bound = _plus(bound, merits, order[ahead])
        if _beats(bound, best):
            if not slot.clashes(rules, order[at], trial, depth):
                trial[depth], resume[depth] = order[at] + 1, at + 1
                depth += 1
            at += 1
        elif depth == taken:
            return best
        else:
            depth -= 1
            # Leaving out a queue that has no conflict, for a later one, cannot help.
            at = resume[depth] if chooser.entangled[trial[depth] - 1] else count


@inline
def choose(rules: Rules, chooser: Chooser, first: int, taken: int) -> Merit:
    """Keep the first `taken` picks and fill the rest from queue `first` on. Returns the added merit."""
    for server in range(taken, rules.servers):
        chooser.picks[server] = 0
    if taken == rules.servers:
        return NO_MERIT
    if rules.servers > 1:
        return _search(rules, chooser, first, taken)
    best, pick = NO_MERIT, 0
    for queue in range(first, rules.queue_count):
        merit = _plus(NO_MERIT, chooser.merits, queue)
        if _beats(merit, best):
            best, pick = merit, queue + 1
    chooser.picks[0] = pick
    return best


@inline
def rate_stability_queues(rules: Rules, merits: Floats, observation: Floats, theta: Floats, real_only: bool) -> None:
    """A stability queue gains its weight for each packet offered or, with `real_only`, each one sent, if that works."""
    for queue in range(rules.delay_count, rules.queue_count):
        offered, sent = slot.channel(rules, observation, queue), slot.sendable(rules, observation, queue)
        gain = theta[rules.queues[queue]["first"]] * (sent if real_only else offered)
        gain *= rules.queues[queue]["success"]
        set_merit(merits, queue, (gain, 0.0, sent, slot.waiting(rules, observation, queue) * (offered > 0)))


@inline
def price_drops(rules: Rules, V: float, theta: Floats, prices: Floats) -> None:
    """Write each delay queue's cost of a drop in c_Θ to `prices`."""
    for queue in range(rules.delay_count):
        prices[queue] = queues.unit_prices(rules.queues[queue], rules.constraints, V, theta)[1]


@inline
def sort_picks(picks: Ints, action: Ints) -> None:
    """Copy picks that have their idles last into an action, in the mask's order. The two may overlap."""
    for server in range(len(picks)):
        place, pick = server, picks[server]
        while place > 0 and 0 < pick < action[place - 1]:
            action[place] = action[place - 1]
            place -= 1
        action[place] = pick
