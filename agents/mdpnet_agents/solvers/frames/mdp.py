"""The Bellman map of a general MDP, and its `Problem`."""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.frames import maps
from mdpnet_agents.solvers.frames.maps import Sinks
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.mdp.rules import MDPDynamics, moves, situation
from mdpnet_env.mdp.spec import Tables
from mdpnet_env.utils.arrays import Array, Floats, Ints


class MDPMap(NamedTuple):
    """The Bellman map of a general MDP, which tries every action in every state and event."""

    tables: Tables
    renewal_probability: float
    events: Floats  # (rows, 1): an event's number.
    probabilities: Floats
    weights: Floats  # (1 + L + N,): V and Θ.


@inline
def best_action(
    tables: Tables, allowed: Array, at: tuple[int, int, int], V: float, theta: Floats, values: Floats, tie: float
) -> tuple[float, int]:
    """Return the least c_Θ + PJ at (state, event, renewal), and the allowed action that attains it."""
    state, event, renewal = at
    costs = tables.costs[at]
    best, chosen = math.inf, 0
    for action in range(len(allowed)):
        if not allowed[action]:
            continue
        cost = V * costs[action, 0]
        for index in range(costs.shape[1] - 1):
            cost += theta[index] * costs[action, 1 + index]
        if not renewal:
            first, stop = moves(tables, state, event, action)
            for move in range(first, stop):
                cost += tables.chances[move] * values[tables.targets[move]]
        if cost < best - tie or (cost <= best + tie and costs[action, 0] < costs[chosen, 0]):
            best, chosen = cost, action
    return best, chosen


@routine
def _report(tables: Tables, sinks: Sinks, at: tuple[int, int, int], action: int, weight: float) -> None:
    state, event, renewal = at
    if len(sinks.band) and not renewal:
        first, stop = moves(tables, state, event, action)
        for move in range(first, stop):
            sinks.band[state, sinks.lower + tables.targets[move] - state] += weight * tables.chances[move]
    for index in range(sinks.averages.shape[1]):
        sinks.averages[state, index] += weight * tables.costs[at][action, index]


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
                    tables, weights = bellman.tables, bellman.weights
                    cost, action = best_action(tables, tables.allowed[at], at, weights[0], weights[1:], values, 0.0)
                    total += weight * cost
                    _report(bellman.tables, sinks, at, action, weight)
        result[state] = total


@implements(maps.greedy, MDPMap)
def _greedy(
    bellman: MDPMap, observation: Floats, V: float, theta: Floats, values: Floats, real_only: bool, action: Ints
) -> None:
    at = situation(observation)
    action[0] = best_action(
        bellman.tables, bellman.tables.allowed[at], at, V, theta, values, maps.tie(V, values[at[0]])
    )[1]


def new_map(tables: Tables, dynamics: Dynamics, events: Floats, probabilities: Floats) -> MDPMap:
    weights = np.zeros(1 + len(dynamics.cost_names))
    return MDPMap(tables, dynamics.renewal_probability, events.reshape(-1, 1), probabilities, weights)


def reach_of(tables: Tables) -> tuple[int, int]:
    """`Problem.reach` for these tables."""
    first, states = tables.first_move, len(tables.allowed)
    steps = tables.targets - np.repeat(np.arange(states), np.diff(first[:: (len(first) - 1) // states]))
    return -int(steps.min(initial=0)), int(steps.max(initial=0))


class MDPProblem(Problem):
    """A general MDP as a `Problem`."""

    dynamics: MDPDynamics
    penalty_name = "penalty"

    def __init__(self, dynamics: MDPDynamics) -> None:
        self.dynamics, self._tables = dynamics, dynamics.tables
        self.states, self.fingerprint = len(dynamics.source.states), dynamics.fingerprint

    def exact_map(self) -> MDPMap:
        probabilities = self._tables.probabilities
        return new_map(
            self._tables, self.dynamics, np.arange(len(probabilities), dtype=np.float64), probabilities.copy()
        )

    def sampled_map(self, samples: int) -> MDPMap:
        return new_map(self._tables, self.dynamics, np.zeros(samples), np.zeros(samples))

    def reach(self) -> tuple[int, int]:
        return reach_of(self._tables)

    def backup_size(self, samples: int | None) -> int:
        return self.states * (samples or len(self._tables.probabilities)) * int(self.dynamics.layout.action_sizes[0])

    def largest_cost(self) -> float:
        return float(np.abs(self._tables.costs).max())
