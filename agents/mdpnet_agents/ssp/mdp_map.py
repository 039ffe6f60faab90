"""The Bellman map and the greedy step of a general MDP. Ties go to the least y₀, then the lowest number."""

import math
from typing import NamedTuple

from mdpnet_agents.ssp import maps
from mdpnet_agents.ssp.maps import Sinks
from mdpnet_env.arrays import Floats, Ints
from mdpnet_env.jit import implements, inline, routine
from mdpnet_env.mdp_dynamics import MDPRules, moves, situation


class MDPMap(NamedTuple):
    rules: MDPRules
    renewal_probability: float
    events: Floats  # (rows, 1): an event's number.
    probabilities: Floats
    weights: Floats  # (1 + L + N,): V and Θ.


@inline
def _best(
    rules: MDPRules, at: tuple[int, int, int], V: float, theta: Floats, values: Floats, tie: float
) -> tuple[float, int]:
    """The least c_Θ + PJ in a situation, and its action."""
    state, event, renewal = at
    allowed, costs = rules.allowed[at], rules.costs[at]
    best, chosen = math.inf, 0
    for action in range(len(allowed)):
        if not allowed[action]:
            continue
        cost = V * costs[action, 0]
        for index in range(costs.shape[1] - 1):
            cost += theta[index] * costs[action, 1 + index]
        if not renewal:
            first, stop = moves(rules, state, event, action)
            for move in range(first, stop):
                cost += rules.chances[move] * values[rules.targets[move]]
        if cost < best - tie or (cost <= best + tie and costs[action, 0] < costs[chosen, 0]):
            best, chosen = cost, action
    return best, chosen


@routine
def _report(rules: MDPRules, sinks: Sinks, at: tuple[int, int, int], action: int, weight: float) -> None:
    state, event, renewal = at
    if len(sinks.band) and not renewal:
        first, stop = moves(rules, state, event, action)
        for move in range(first, stop):
            sinks.band[state, sinks.lower + rules.targets[move] - state] += weight * rules.chances[move]
    for index in range(sinks.averages.shape[1]):
        sinks.averages[state, index] += weight * rules.costs[at][action, index]


@implements(maps.prepare, MDPMap)
def _prepare(bellman: MDPMap, V: float, theta: Floats) -> None:
    bellman.weights[0] = V
    for index in range(len(bellman.weights) - 1):
        bellman.weights[1 + index] = theta[index]


@implements(maps.backup, MDPMap, inlined=False)
def _backup(bellman: MDPMap, values: Floats, result: Floats, sinks: Sinks) -> None:
    phi = bellman.renewal_probability
    for state in range(len(values)):
        total = 0.0
        for row in range(len(bellman.events)):
            for renewal in range(2):
                weight = bellman.probabilities[row] * (phi if renewal else 1 - phi)
                if weight > 0:
                    at = state, int(bellman.events[row, 0]), renewal
                    cost, action = _best(bellman.rules, at, bellman.weights[0], bellman.weights[1:], values, 0.0)
                    total += weight * cost
                    _report(bellman.rules, sinks, at, action, weight)
        result[state] = total


@implements(maps.greedy, MDPMap)
def _greedy(
    bellman: MDPMap, observation: Floats, V: float, theta: Floats, values: Floats, real_only: bool, action: Ints
) -> None:
    at = situation(observation)
    action[0] = _best(bellman.rules, at, V, theta, values, maps.tie(V, values[at[0]]))[1]
