"""The Bellman map of a network, polynomial in N.

Write u = z − μ for the delay backlog after service and a = A − D for the admitted packets. With p the
price of a drop, the part of c_Θ + PJ that an action can change is

    J(u + a) − p·a − Σ Q·μ    without a renewal,        p·u − Σ Q·μ    with one.

So the best admission is tabulated once per backup, for every u and every bound on a. For each *pattern*,
the set of delay queues served, the best offer Σ Q·μ of the stability queues does not depend on z, and
stability arrivals count only by their means.

With one server and independent queues the exact map does not list the stability channels. Their best
offer max S·Q has a distribution that comes from sorting, the *ladder*.

A delay queue's holding cost adds to J(u + a). A stability queue's `success` only scales its offer. Where a delay
queue's transmission can fail, a is chosen before u is known, so each a is tried against the outcomes: a *gamble*.
"""

import math
from typing import NamedTuple

from mdpnet_agents.solvers.frames import maps, schedules
from mdpnet_agents.solvers.frames.maps import Sinks
from mdpnet_agents.solvers.frames.schedules import Chooser
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.network import queues, slot
from mdpnet_env.network.slot import KEYED, Rules
from mdpnet_env.utils.arrays import Floats, Ints


class CountGrid(NamedTuple):
    """The row-major numbering of vectors that hold one count for each delay queue."""

    counts: Ints  # (points, K)
    strides: Ints  # (K,)


class Ladder(NamedTuple):
    """The distribution of max S·Q over the stability queues. Each pair (queue, S > 0) is a rung."""

    queues: Ints  # (rungs,)
    chances: Floats  # (rungs,): P(S).
    merits: Floats  # (rungs, 4): S·Q, 0, S, 0.
    order: Ints  # (rungs,)
    sums: Floats  # (rungs + 1, 4): row r describes the best r rungs, in the columns below.
    absent: Floats  # (K + N,): scratch, the chance that a queue has none of the rungs passed.


# The columns of `Ladder.sums`. In row r, with M = max S·Q the best offer of a slot:
#   OFFER  S·Q of the rung after the best r
#   MASS   P(M is one of the best r rungs)
#   GAIN   E[M · 1(M is one of the best r rungs)]
#   TAKEN  scratch: the probability that exactly the best r rungs beat the delay queues
OFFER, MASS, GAIN, TAKEN = range(4)


class Workspace(NamedTuple):
    """The tables that `prepare` and `backup` fill."""

    prices: Floats  # (K + 1,): p, and then V.
    fixed: Floats  # (states,): the part of the expected cost that no action changes.
    offers: Floats  # (events, patterns)
    offer_picks: Ints  # (events, patterns, servers)
    after: Floats  # (states, bounds + 1): the best J(u + a) − p·a, and p·u in the last column.
    landing: Ints  # (states, bounds): its u + a.


class NetworkMap(NamedTuple):
    """The Bellman map of a network. See the module's docstring for its terms."""

    rules: Rules
    renewal_probability: float
    gambles: bool
    events: Floats  # (events, 2·(K + N))
    probabilities: Floats
    states: CountGrid
    bounds: CountGrid  # The most that can be admitted, min(A, b − z).
    patterns: Ints  # (patterns, 1 + servers): a size, then that many queues. The empty pattern is last.
    ladder: Ladder
    work: Workspace
    chooser: Chooser
    choice: Floats  # (4, K): scratch for the greedy step.


@routine
def _build_ladder(ladder: Ladder, rules: Rules, theta: Floats) -> None:
    rungs = len(ladder.order)
    for rung in range(rungs):
        queue = ladder.queues[rung]
        ladder.merits[rung, 0] = ladder.merits[rung, 2] * theta[rules.queues[queue]["first"]]
        ladder.merits[rung, 0] *= rules.queues[queue]["success"]
        ladder.absent[queue] = 1.0
    schedules.rank(ladder.merits, ladder.order, rungs)
    none = 1.0  # The chance that no queue has any of the rungs passed.
    for place in range(rungs):
        rung = ladder.order[place]
        queue, offer = ladder.queues[rung], ladder.merits[rung, 0]
        best = none * min(ladder.chances[rung] / ladder.absent[queue], 1.0) if ladder.absent[queue] > 0 else none
        none -= best
        ladder.absent[queue] -= ladder.chances[rung]
        ladder.sums[place, OFFER] = offer
        ladder.sums[place + 1, MASS] = 1.0 - none
        ladder.sums[place + 1, GAIN] = ladder.sums[place, GAIN] + best * offer


@inline
def _rungs_from(ladder: Ladder, least: float) -> int:
    """How many rungs offer `least` or more."""
    low, high = 0, len(ladder.order)
    while low < high:
        middle = (low + high) >> 1
        if ladder.sums[middle, OFFER] >= least:
            low = middle + 1
        else:
            high = middle
    return low


@implements(maps.prepare, NetworkMap, inlined=False)
def _prepare(bellman: NetworkMap, V: float, theta: Floats) -> None:
    rules, work, chooser, counts = bellman.rules, bellman.work, bellman.chooser, bellman.states.counts
    schedules.price_drops(rules, V, theta, work.prices)
    work.prices[rules.delay_count] = V
    _build_ladder(bellman.ladder, rules, theta)
    arriving = 0.0
    for row in range(len(bellman.events)):
        event, cost = bellman.events[row], 0.0
        for queue in range(rules.delay_count):
            cost += V * rules.queues[queue]["drop_cost"] * slot.arrivals(rules, event, queue)
        for queue in range(rules.delay_count, rules.queue_count):
            weight, offered = theta[rules.queues[queue]["first"]], slot.channel(rules, event, queue)
            cost += weight * slot.arrivals(rules, event, queue)
            gain = weight * offered * rules.queues[queue]["success"]
            schedules.set_merit(chooser.merits, queue, (gain, 0.0, offered, 0.0))
        for index in range(slot.limit_count(rules)):
            limit = rules.constraints[index]
            cost += theta[index] * limit["per_dropped"] * slot.arrivals(rules, event, limit["queue"])
        arriving += bellman.probabilities[row] * cost
        for pattern in range(len(bellman.patterns)):
            size = bellman.patterns[pattern, 0]
            for server in range(size):
                chooser.picks[server] = bellman.patterns[pattern, 1 + server] + 1
            work.offers[row, pattern] = schedules.choose(rules, chooser, rules.delay_count, size)[0]
            for server in range(rules.servers):
                work.offer_picks[row, pattern, server] = chooser.picks[server]
    for state in range(len(work.fixed)):
        work.fixed[state] = arriving
        for index in range(slot.limit_count(rules)):
            limit = rules.constraints[index]
            work.fixed[state] += theta[index] * queues.limit_cost(limit, counts[state, limit["queue"]], 0.0, 0.0)


@inline
def _worth(bellman: NetworkMap, values: Floats, V: float, state: int) -> float:
    """J of the state in which a slot ends, with the cost of holding it."""
    worth = values[state]
    for queue in range(bellman.rules.delay_count if bellman.rules.kind == KEYED else 0):
        worth += V * bellman.rules.queues[queue]["holding_cost"] * bellman.states.counts[state, queue]
    return float(worth)


@inline
def _tabulate_admissions(bellman: NetworkMap, values: Floats) -> None:
    rules, work, states, bounds = bellman.rules, bellman.work, bellman.states, bellman.bounds
    for state in range(len(values)):
        flushed = 0.0
        for queue in range(rules.delay_count):
            flushed += work.prices[queue] * states.counts[state, queue]
        work.after[state, len(bounds.counts)] = flushed
        for bound in range(len(bounds.counts)):
            landing, saved, fits = state, 0.0, True
            for queue in range(rules.delay_count):
                count = bounds.counts[bound, queue]
                landing += count * states.strides[queue]
                saved += count * work.prices[queue]
                fits &= states.counts[state, queue] + count <= rules.queues[queue]["buffer"]
            if not fits:
                continue  # Never looked up, since u ≤ z.
            best = _worth(bellman, values, work.prices[rules.delay_count], landing) - saved
            for queue in range(rules.delay_count):
                fewer = bound - bounds.strides[queue]
                if bounds.counts[bound, queue] > 0 and work.after[state, fewer] < best:
                    best, landing = work.after[state, fewer], work.landing[state, fewer]
            work.after[state, bound], work.landing[state, bound] = best, landing


@inline
def _served(bellman: NetworkMap, state: int, event: Floats, pattern: int) -> int:
    """Return the number of the state u that is left when the pattern's queues are served."""
    left = state
    for server in range(bellman.patterns[pattern, 0]):
        queue = bellman.patterns[pattern, 1 + server]
        sent = min(int(slot.channel(bellman.rules, event, queue)), bellman.states.counts[state, queue])
        left -= sent * bellman.states.strides[queue]
    return left


@inline
def _outcome(bellman: NetworkMap, state: int, event: Floats, pattern: int, failed: int) -> tuple[int, float]:
    """The state u if the pattern's transmissions fail where `failed` has a bit, and the chance of that."""
    left, chance = state, 1.0
    for server in range(bellman.patterns[pattern, 0]):
        queue, works = bellman.patterns[pattern, 1 + server], 1 - (failed >> server & 1)
        sent = min(int(slot.channel(bellman.rules, event, queue)), bellman.states.counts[state, queue])
        left -= works * sent * bellman.states.strides[queue]
        chance *= abs(1 - works - bellman.rules.queues[queue]["success"])
    return left, chance


@routine
def expected(
    bellman: NetworkMap, values: Floats, V: float, state: int, event: Floats, pattern: int, shift: int
) -> float:
    """The mean `_worth` of u + a over the pattern's outcomes, where a adds `shift` to a state's number."""
    total = 0.0
    for failed in range(1 << bellman.patterns[pattern, 0] if bellman.gambles else 1):
        left, chance = _outcome(bellman, state, event, pattern, failed)
        total += chance * _worth(bellman, values, V, left + shift)
    return total


@inline
def flush_failures(bellman: NetworkMap, prices: Floats, state: int, event: Floats, pattern: int) -> float:
    """What the pattern's failures add to p·u, on average."""
    total = 0.0
    for server in range(bellman.patterns[pattern, 0]):
        queue = bellman.patterns[pattern, 1 + server]
        sent = min(slot.channel(bellman.rules, event, queue), bellman.states.counts[state, queue])
        total += prices[queue] * sent * (1 - bellman.rules.queues[queue]["success"])
    return total


@routine
def _gamble(bellman: NetworkMap, values: Floats, state: int, row: int, pattern: int, bound: int) -> tuple[float, int]:
    """The least mean J(u + a) − p·a within the bound on a, and what that a adds to a state's number."""
    counts, prices, best, chosen = bellman.bounds.counts, bellman.work.prices, math.inf, 0
    for admitted in range(bound, -1, -1):
        shift, saved, fits = 0, 0.0, True
        for queue in range(bellman.rules.delay_count):
            shift += counts[admitted, queue] * bellman.states.strides[queue]
            saved += counts[admitted, queue] * prices[queue]
            fits &= counts[admitted, queue] <= counts[bound, queue]
        if fits:
            cost = expected(bellman, values, prices[-1], state, bellman.events[row], pattern, shift) - saved
            best, chosen = (cost, shift) if cost < best else (best, chosen)
    return best, chosen


@routine
def _tally(
    bellman: NetworkMap, totals: Floats, state: int, row: int, pattern: int, ends: tuple[int, int], weight: float
) -> None:
    """Add the y₀ and costs of one decision, apart from service on the ladder. `ends` are u and the next state."""
    (left, landing), rules, counts, event = ends, bellman.rules, bellman.states.counts, bellman.events[row]
    for queue in range(rules.delay_count):
        record, held, arrived = rules.queues[queue], counts[state, queue], slot.arrivals(rules, event, queue)
        dropped = arrived - counts[landing, queue] + counts[left, queue]
        flow = queues.move(record, held, arrived, held - counts[left, queue], dropped, False)
        totals[0] += weight * queues.penalty(record, flow)
        for index in range(record["first"], record["stop"]):
            totals[1 + index] += weight * queues.cost(rules.constraints[index], flow)
    growths = totals[1 + slot.limit_count(rules) :]
    for index in range(len(growths)):
        growths[index] += weight * slot.arrivals(rules, event, rules.delay_count + index)
    for server in range(bellman.patterns[pattern, 0], rules.servers):
        queue = bellman.work.offer_picks[row, pattern, server] - 1
        if queue >= 0:
            growths[queue - rules.delay_count] -= (
                weight * slot.channel(rules, event, queue) * rules.queues[queue]["success"]
            )


@routine
def _report(bellman: NetworkMap, values: Floats, sinks: Sinks, case: tuple[int, int, int, int], weight: float) -> None:
    """Add a decision to the sinks, outcome by outcome. `case` is its state, event, pattern and column of `after`."""
    state, row, pattern, bound = case
    event, renewal = bellman.events[row], bound == len(bellman.bounds.counts)
    left, shift = _served(bellman, state, event, pattern), 0
    if not renewal and bellman.gambles:
        shift = _gamble(bellman, values, state, row, pattern, bound)[1]
    elif not renewal:
        shift = bellman.work.landing[left, bound] - left
    for failed in range(1 << bellman.patterns[pattern, 0] if bellman.gambles else 1):
        left, chance = _outcome(bellman, state, event, pattern, failed)
        if len(sinks.band) and not renewal:
            sinks.band[state, sinks.lower + left + shift - state] += weight * chance
        if len(sinks.averages):
            ends = left, 0 if renewal else left + shift
            _tally(bellman, sinks.averages[state], state, row, pattern, ends, weight * chance)


@routine
def _tally_ladder(ladder: Ladder, rules: Rules, totals: Floats) -> None:
    """Add the service on the ladder. TAKEN holds the chance of stopping at each height, and is cleared."""
    reached = 0.0
    for place in range(len(ladder.order), 0, -1):
        reached += ladder.sums[place, TAKEN]
        ladder.sums[place, TAKEN] = 0.0
        rung = ladder.order[place - 1]
        chance = ladder.sums[place, MASS] - ladder.sums[place - 1, MASS]
        queue = rules.queues[ladder.queues[rung]]
        totals[1 + queue["first"]] -= reached * chance * ladder.merits[rung, 2] * queue["success"]


@implements(maps.backup, NetworkMap, inlined=False)
def _backup(bellman: NetworkMap, values: Floats, result: Floats, sinks: Sinks) -> None:
    rules, work, ladder, phi = bellman.rules, bellman.work, bellman.ladder, bellman.renewal_probability
    empty, flush = len(bellman.patterns) - 1, len(bellman.bounds.counts)
    plain = len(ladder.order) + len(sinks.band) + len(sinks.averages) == 0  # Only the value is wanted.
    _tabulate_admissions(bellman, values)
    for state in range(len(values)):
        total = 0.0
        for row in range(len(bellman.events)):
            event, probability = bellman.events[row], bellman.probabilities[row]
            if probability == 0:
                continue
            bound = 0
            for queue in range(rules.delay_count):
                room = int(rules.queues[queue]["buffer"]) - bellman.states.counts[state, queue]
                bound += min(int(slot.arrivals(rules, event, queue)), room) * bellman.bounds.strides[queue]
            # The best pattern in an ordinary slot and in a renewal, before the ladder is consulted.
            best, best_pattern, best_left = work.after[state, bound] - work.offers[row, empty], empty, state
            last, last_pattern = work.after[state, flush] - work.offers[row, empty], empty
            for pattern in range(empty - 1, -1, -1):
                left = _served(bellman, state, event, pattern)
                offer = work.offers[row, pattern]
                kept, flushed = work.after[left, bound] - offer, work.after[left, flush] - offer
                if bellman.gambles:
                    kept = _gamble(bellman, values, state, row, pattern, bound)[0] - offer
                    flushed += flush_failures(bellman, work.prices, state, event, pattern)
                if not plain:
                    best_pattern, best_left = (pattern, left) if kept < best else (best_pattern, best_left)
                    last_pattern = pattern if flushed < last else last_pattern
                best, last = min(best, kept), min(last, flushed)
            if plain:
                total += probability * ((1 - phi) * best + phi * last)
                continue
            for renewal in range(2):
                column, cost, pattern = (flush, last, last_pattern) if renewal else (bound, best, best_pattern)
                weight = probability * (phi if renewal else 1 - phi)
                idle = work.after[state, column]
                height = _rungs_from(ladder, idle - cost)
                mass = ladder.sums[height, MASS]
                total += weight * (mass * idle - ladder.sums[height, GAIN] + (1 - mass) * cost)
                if len(sinks.averages) or bellman.gambles:
                    _report(bellman, values, sinks, (state, row, empty, column), weight * mass)
                    _report(bellman, values, sinks, (state, row, pattern, column), weight * (1 - mass))
                    ladder.sums[height, TAKEN] += weight * (len(sinks.averages) > 0)
                elif len(sinks.band) and not renewal:  # The same, for the step that controllers take in every frame.
                    sinks.band[state, sinks.lower + work.landing[state, bound] - state] += weight * mass
                    sinks.band[state, sinks.lower + work.landing[best_left, bound] - state] += weight * (1 - mass)
        result[state] = work.fixed[state] + total
        if len(sinks.averages):
            _tally_ladder(ladder, rules, sinks.averages[state])
