"""Plays a general MDP's slot. The observation is `[event, renewal, state, X, Q]`, with event and state by number."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import implements, inline
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import THETA_BOUND, Dynamics, Layout, Outcome
from mdpnet_env.mdp.spec import MDP, Tables
from mdpnet_env.utils.arrays import Array, Floats, Ints, Mask

_EVENT, _RENEWAL, _STATE = range(3)  # Places in the observation, and a slot's three draws.


class MDPRules(NamedTuple):
    """The MDP's `Tables`, and the thresholds that turn draws into events."""

    layout: Layout
    event_edges: Ints
    renewal_edge: int
    allowed: Array
    costs: Floats
    first_move: Ints
    targets: Ints
    chances: Floats


@inline
def situation(observation: Floats) -> tuple[int, int, int]:
    """The state, the event and the renewal flag."""
    return int(observation[_STATE]), int(observation[_EVENT]), int(observation[_RENEWAL])


@inline
def moves(rules: MDPRules | Tables, state: int, event: int, action: int) -> tuple[int, int]:
    """The range of `targets` and `chances` that can follow a decision."""
    decision = (state * rules.allowed.shape[1] + event) * rules.allowed.shape[3] + action
    return rules.first_move[decision], rules.first_move[decision + 1]


@implements(dynamics.draw_event, MDPRules)
def _draw_event(rules: MDPRules, key: int, slot: int, latent: Ints, observation: Floats) -> None:
    edges = rules.event_edges
    observation[_EVENT] = streams.outcome(edges, 0, len(edges), streams.draw(key, 3 * slot + _EVENT))
    observation[_RENEWAL] = streams.draw(key, 3 * slot + _RENEWAL) >= rules.renewal_edge


@implements(dynamics.repair, MDPRules)
def _repair(rules: MDPRules, observation: Floats, action: Ints) -> bool:
    allowed = rules.allowed[situation(observation)]
    if allowed[action[0]]:
        return False
    action[0] = 0
    while not allowed[action[0]]:
        action[0] += 1
    return True


@implements(dynamics.reveal, MDPRules)
def _reveal(rules: MDPRules, action: Ints, latent: Ints, observation: Floats) -> None:
    """A general MDP hides nothing."""


@implements(dynamics.carry_out, MDPRules)
def _carry_out(rules: MDPRules, key: int, slot: int, observation: Floats, action: Ints, outcome: Outcome) -> float:
    state, event, renewal = situation(observation)
    costs = rules.costs[state, event, renewal, action[0]]
    for index in range(len(outcome.costs)):
        outcome.costs[index] = costs[1 + index]
    observation[_STATE] = 0
    if not renewal:
        move, stop = moves(rules, state, event, action[0])
        left = streams.uniform(key, 3 * slot + _STATE) - rules.chances[move]
        while left >= 0 and move + 1 < stop:
            move += 1
            left -= rules.chances[move]
        observation[_STATE] = rules.targets[move]
    return float(costs[0])


@implements(dynamics.fill_mask, MDPRules)
def _fill_mask(rules: MDPRules, observation: Floats, conserving: bool, multi: bool, scratch: Ints, mask: Mask) -> None:
    allowed = rules.allowed[situation(observation)]
    for action in range(len(mask)):
        mask[action] = allowed[action]


class MDPDynamics(Dynamics):
    source: MDP
    rules: MDPRules
    delay_count = 0
    counts_packets = False

    def __init__(self, mdp: MDP) -> None:
        self.source, self.tables = mdp, mdp._tables
        self.fingerprint = mdp._fingerprint
        self.renewal_probability, self.cost_names = mdp.renewal_probability, mdp.cost_names
        self.high = np.array(
            [max(len(mdp.events) - 1, 1), 1, max(len(mdp.states) - 1, 1), *[THETA_BOUND] * len(self.cost_names)],
            dtype=np.float64,
        )
        actions = np.array([len(mdp.actions)], dtype=np.int64)
        size = len(self.high)
        self.layout = Layout(_RENEWAL, _STATE + 1, _STATE + 1 + mdp._limit_count, size, size, actions)
        renewal_edge = streams.threshold(mdp.renewal_probability)
        self.rules = MDPRules(
            self.layout, streams.thresholds(self.tables.probabilities), renewal_edge, *self.tables[1:]
        )

    @property
    def reachable(self) -> Floats:
        return np.concatenate([[len(self.source.events) - 1, 1, len(self.source.states) - 1], self.high[_STATE + 1 :]])

    def parts(self) -> dict[str, slice]:
        return {
            "event": self.layout.event,
            "renewal": slice(_RENEWAL, _RENEWAL + 1),
            "state": self.layout.state,
            "virtual_backlog": self.layout.virtual_backlog,
            "stability_backlog": self.layout.stability_backlog,
        }
