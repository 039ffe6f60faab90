"""The Bellman map of a network with deadlines, energy or links, tabulated by playing the environment's own slot.

It tries every state, event and action, so it suits only small networks, and it needs no code for any one key. As in
the paper, a stability queue is taken to have packets whenever it is served.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpnet_agents.solvers.fates import actions_of, fates_of, forced
from mdpnet_agents.solvers.frames import maps, mdp
from mdpnet_agents.solvers.frames.maps import Sinks
from mdpnet_agents.solvers.frames.mdp import MDPMap
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem, strides_of
from mdpnet_agents.solvers.frames.problem import FRAMES, MAX_CELLS, TableTooLargeError, excess
from mdpnet_agents.solvers.levels import Aging, Levels, aging_of, level_of
from mdpnet_env.compile.jit import implements, inline, kernel
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Outcome, flat_action_count
from mdpnet_env.mdp.spec import MAX_DECISIONS, Tables
from mdpnet_env.network import slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints, Mask

_PLENTY = 2.0**40  # The packets in each stability queue.


class Numbering(NamedTuple):
    """Of the states, which list each delay queue's level, row-major."""

    aging: Aging
    strides: Ints


class TabulatedMap(NamedTuple):
    """An `MDPMap` whose states and events are read from a network's observations."""

    rules: Rules
    events: Floats  # Rows of (A, S).
    probabilities: Floats
    listed: Floats  # The rows of (A, S) that are the inner map's events, in lexical order.
    numbering: Numbering
    inner: MDPMap
    mask: Mask  # Scratch.


@inline
def _state(numbering: Numbering, rules: Rules, observation: Floats) -> int:
    state = 0
    for queue in range(rules.delay_count):
        level = int(slot.backlog(rules, observation, queue))
        if numbering.aging.firsts[queue] >= 0:
            level = level_of(numbering.aging, rules, observation, queue)
        state += level * numbering.strides[queue]
    return state


@inline
def _event(listed: Floats, event: Floats) -> int:
    """The event's number. One that a wrong model rules out gets a neighbour's."""
    low, high = 0, len(listed) - 1
    while low < high:
        middle, column = (low + high) >> 1, 0
        while column < listed.shape[1] - 1 and listed[middle, column] == event[column]:
            column += 1
        low, high = (middle + 1, high) if listed[middle, column] < event[column] else (low, middle)
    return low


@implements(maps.prepare, TabulatedMap)
def _prepare(bellman: TabulatedMap, V: float, theta: Floats) -> None:
    for number in range(len(bellman.listed)):
        bellman.inner.probabilities[number] = 0.0
    for row in range(len(bellman.events)):
        bellman.inner.probabilities[_event(bellman.listed, bellman.events[row])] += bellman.probabilities[row]
    maps.prepare(bellman.inner, V, theta)


@implements(maps.backup, TabulatedMap)
def _backup(bellman: TabulatedMap, values: Floats, result: Floats, sinks: Sinks) -> None:
    maps.backup(bellman.inner, values, result, sinks)


@implements(maps.greedy, TabulatedMap)
def _greedy(
    bellman: TabulatedMap, observation: Floats, V: float, theta: Floats, values: Floats, real_only: bool, action: Ints
) -> None:
    rules, state = bellman.rules, _state(bellman.numbering, bellman.rules, observation)
    at = state, _event(bellman.listed, observation), int(slot.renews(rules, observation))
    tables, mask = bellman.inner.tables, bellman.mask
    dynamics.fill_mask(rules, observation, False, False, action, mask)  # A link cannot serve an empty stability queue.
    for index in range(len(mask)):
        mask[index] &= tables.allowed[at][index]
    chosen = mdp.best_action(tables, mask, at, V, theta, values, maps.tie(V, values[state]))[1]
    dynamics.unflatten(rules.layout.action_sizes, chosen, action)
    dynamics.repair(rules, observation, action)  # In case the model is wrong.


@kernel
def _play(
    rules: Rules, numbering: Numbering, before: Floats, asked: Ints, action: Ints, outcome: Outcome, out: Floats
) -> None:
    """Play each row of `before` in place. `out` gets the next state (−1 for a repaired action) and the costs."""
    for row in range(len(before)):
        for at in range(len(action)):
            action[at] = asked[at]
        repaired = dynamics.repair(rules, before[row], action)
        for at in range(len(action)):
            repaired |= action[at] != asked[at]
        out[row, 1] = dynamics.carry_out(rules, 0, 0, before[row], action, outcome)
        out[row, 0] = -1 if repaired else _state(numbering, rules, before[row])
        for at in range(len(outcome.costs)):
            out[row, 2 + at] = outcome.costs[at]


class TabulatedProblem(NetworkProblem):
    """A network as a `Problem`, whose states are the delay queues' backlogs with their ages."""

    def __init__(self, dynamics: NetworkDynamics) -> None:
        super().__init__(dynamics)
        self._queues = list(map(Levels.of, dynamics.delay_queues, dynamics.high.astype(np.int64).tolist()))
        self.states = math.prod(one.count for one in self._queues)

    def exact_map(self) -> TabulatedMap:
        self._check(None)
        return self._over(*self._events)

    def sampled_map(self, samples: int) -> TabulatedMap:
        self._check(samples)
        return self._over(np.zeros(samples), np.zeros((samples, self.dynamics.layout.event_size)))

    def reach(self) -> tuple[int, int]:
        return mdp.reach_of(self._tables)

    def backup_size(self, samples: int | None) -> int:
        self._check(samples)
        return 2 * self.states * min(samples or MAX_CELLS, len(self._events[0])) * flat_action_count(self.dynamics)

    def advice(self) -> str:
        return "Use max-weight or link-ppo, which need no joint table."

    def _check(self, samples: int | None) -> None:
        model = self.dynamics
        FRAMES.require("The paper's algorithm", model, self.advice())
        size = self.states * model.event_count() * flat_action_count(model)
        most = min(MAX_DECISIONS, MAX_CELLS // (2 * model.layout.size)) >> min(model.rules.servers - 1, 20)
        if reason := excess(size, most, "With deadlines, energy or links, J needs {} states × events × actions"):
            raise TableTooLargeError(reason, self.advice())

    def _over(self, probabilities: Floats, events: Floats) -> TabulatedMap:
        count = len(self._events[0])
        inner = mdp.new_map(self._tables, self.dynamics, np.arange(count, dtype=np.float64), np.zeros(count))
        mask = np.zeros(flat_action_count(self.dynamics), dtype=np.int8)
        return TabulatedMap(self.rules, events, probabilities.copy(), self._events[1], self._numbering, inner, mask)

    @functools.cached_property
    def _numbering(self) -> Numbering:
        return Numbering(aging_of(self._queues), strides_of([one.count for one in self._queues]))

    @functools.cached_property
    def _events(self) -> tuple[Floats, Floats]:
        chances, rows = self.dynamics.listed_events()
        rows, numbers = np.unique(rows, axis=0, return_inverse=True)
        return np.bincount(numbers.ravel(), chances).astype(np.float64), np.ascontiguousarray(rows, dtype=np.float64)

    def _observations(self) -> Floats:
        """By state, event and renewal flag."""
        model, layout = self.dynamics, self.dynamics.layout
        table = np.zeros((self.states, len(self._events[0]), 2, layout.size))
        table[..., layout.event], table[..., layout.stability_backlog] = self._events[1][:, None], _PLENTY
        table[:, :, 1, layout.renewal] = 1
        for queue, (own, stride) in enumerate(zip(self._queues, self._numbering.strides, strict=True)):
            levels = np.arange(self.states)[:, None, None] // stride % own.count
            table[..., layout.state][..., queue], model.by_age(table, queue)[...] = own.held[levels], own.ages[levels]
        return table

    @functools.cached_property
    def _tables(self) -> Tables:
        model, before, count = self.dynamics, self._observations(), flat_action_count(self.dynamics)
        shape, before = before.shape[:3], before.reshape(-1, model.layout.size)
        allowed = np.zeros((len(before), count), dtype=np.bool_)
        costs, out = (
            np.zeros((*allowed.shape, 1 + len(model.cost_names))),
            np.zeros((len(before), 2 + len(model.cost_names))),
        )
        moves, scratch = [], (np.zeros_like(model.layout.action_sizes), model.new_outcome())
        for number, (action, links) in enumerate(actions_of(model)):
            for chance, ends in fates_of(self.rules, links):
                _play(forced(self.rules, ends), self._numbering, before.copy(), action, *scratch, out)
                allowed[:, number] = out[:, 0] >= 0
                costs[:, number] += chance * out[:, 1:]
                going = np.flatnonzero(allowed[::2, number])  # A renewal leads nowhere.
                moves.append((np.full(len(going), chance), going * count + number, out[2 * going, 0].astype(np.int64)))
        chances, decisions, targets = map(np.concatenate, zip(*moves, strict=True))
        law = sparse.csr_array((chances, (decisions, targets)), shape=(allowed.size // 2, self.states))
        tables = allowed.reshape(*shape, count), costs.reshape(*shape, count, -1)
        return Tables(self._events[0], *tables, law.indptr.astype(np.int64), law.indices.astype(np.int64), law.data)
