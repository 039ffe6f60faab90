"""The greedy step of a network: the action that minimises c_Θ + PJ, in the notation of `network_map`."""

import math

from mdpnet_agents.solvers.frames import maps, schedules
from mdpnet_agents.solvers.frames.network_map import NetworkMap, expected, flush_failures
from mdpnet_env.compile.jit import implements, inline
from mdpnet_env.network import slot
from mdpnet_env.network.slot import KEYED
from mdpnet_env.utils.arrays import Floats, Ints

PRICES, MOST, TRIAL, ADMITTED = range(4)  # The rows of `NetworkMap.choice`.


@inline
def _admit(
    bellman: NetworkMap, observation: Floats, V: float, values: Floats, case: tuple[int, int, int], tie: float
) -> tuple[float, float]:
    """The least J(u + a) − p·a over a ≤ MOST, and −Σa there. Leaves that a in ADMITTED."""
    state, pattern, left = case
    count, choice, strides = bellman.rules.delay_count, bellman.choice, bellman.states.strides
    for queue in range(count):
        choice[TRIAL, queue] = choice[MOST, queue]
    best, most = math.inf, -1.0
    while True:
        landing, saved, admitted = left, 0.0, 0.0
        for queue in range(count):
            landing += int(choice[TRIAL, queue]) * strides[queue]
            saved += choice[TRIAL, queue] * choice[PRICES, queue]
            admitted += choice[TRIAL, queue]
        cost = values[landing] - saved
        if bellman.rules.kind == KEYED:
            cost = expected(bellman, values, V, state, observation, pattern, landing - left) - saved
        if cost < best - tie or (cost <= best + tie and admitted > most):
            best, most = cost, admitted
            for queue in range(count):
                choice[ADMITTED, queue] = choice[TRIAL, queue]
        queue = count - 1
        while queue >= 0 and choice[TRIAL, queue] == 0:
            choice[TRIAL, queue] = choice[MOST, queue]
            queue -= 1
        if queue < 0:
            return best, -most
        choice[TRIAL, queue] -= 1


@implements(maps.greedy, NetworkMap)
def _greedy(
    bellman: NetworkMap, observation: Floats, V: float, theta: Floats, values: Floats, real_only: bool, action: Ints
) -> None:
    rules, chooser, choice, states = bellman.rules, bellman.chooser, bellman.choice, bellman.states
    renewal = slot.renews(rules, observation)
    schedules.price_drops(rules, V, theta, choice[PRICES])
    schedules.rate_stability_queues(rules, chooser.merits, observation, theta, real_only)
    state = 0
    for queue in range(rules.delay_count):
        state += int(slot.backlog(rules, observation, queue)) * states.strides[queue]
        choice[MOST, queue] = slot.arrivals(rules, observation, queue) - slot.forced_drops(rules, observation, queue)
    tie = maps.tie(V, values[state])
    best, best_rank = math.inf, (0.0, 0.0, 0.0)
    for pattern in range(len(bellman.patterns)):
        size, left, sent, length, usable = bellman.patterns[pattern, 0], state, 0.0, 0.0, True
        for server in range(size):
            queue = bellman.patterns[pattern, 1 + server]
            packets = slot.sendable(rules, observation, queue)
            usable &= packets > 0
            left -= int(packets) * states.strides[queue]
            sent += packets
            length += slot.backlog(rules, observation, queue)
            chooser.picks[server] = queue + 1
        if not usable:
            continue
        merit = schedules.choose(rules, chooser, rules.delay_count, size)
        cost, drops = 0.0, -sent  # Drops are counted up to a constant.
        if renewal:
            for queue in range(rules.delay_count):
                cost += choice[PRICES, queue] * states.counts[left, queue]
            cost += flush_failures(bellman, choice[PRICES], state, observation, pattern)
        else:
            cost, drops = _admit(bellman, observation, V, values, (state, pattern, left), tie)
        cost -= merit[0]
        rank = (-drops, sent + merit[2], length + merit[3])
        if cost < best - tie or (cost <= best + tie and rank > best_rank):
            best, best_rank = cost, rank
            schedules.sort_picks(chooser.picks, action)
            for queue in range(rules.delay_count):
                dropped = slot.arrivals(rules, observation, queue) - choice[ADMITTED, queue]
                action[rules.servers + queue] = 0 if renewal else int(dropped)
