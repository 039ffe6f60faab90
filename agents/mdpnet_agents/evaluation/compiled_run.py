"""Runs a built-in agent in one compiled loop."""

from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.controllers import base
from mdpnet_agents.evaluation.delays import Lines, follow, new_lines
from mdpnet_agents.evaluation.totals import Totals, enter_guard, enter_observation, enter_outcome, new_totals
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Dynamics, Outcome
from mdpnet_env.utils.arrays import Floats, Ints


class Log(NamedTuple):
    """A stretch of a run, a row for each slot."""

    observations: Floats
    actions: Ints  # As carried out.
    costs: Floats  # y₀, then the L + N costs.


@long_kernel
def _play(
    rules: Any,
    state: Any,
    totals: Totals,
    action: Ints,
    latent: Ints,
    outcome: Outcome,
    key: int,
    lines: Lines | None,
    log: Log,
    first: int,
    stop: int,
) -> None:
    observation, logged = totals.observation, len(log.costs) > 0
    for slot in range(first, stop):
        dynamics.draw_event(rules, key, slot, latent, observation)
        base.act(state, observation, action)
        repaired = dynamics.repair(rules, observation, action)
        enter_observation(totals)
        for at in range(len(observation) * logged):
            log.observations[slot - first, at] = observation[at]
        dynamics.reveal(rules, action, latent, observation)
        penalty = dynamics.carry_out(rules, key, slot, observation, action, outcome)
        dynamics.update_queues(rules.layout, observation, outcome.costs, 1.0)
        enter_outcome(totals, outcome, penalty, repaired)
        if lines is not None:  # This is settled while compiling.
            follow(lines, totals, slot)
        if logged:
            log.costs[slot - first, 0] = penalty
            for at in range(len(outcome.costs)):
                log.costs[slot - first, 1 + at] = outcome.costs[at]
            for at in range(len(action)):
                log.actions[slot - first, at] = action[at]


class Rollout:
    """One compiled run from empty queues, on the events that `reset(seed=seed)` gives the environment."""

    def __init__(self, model: Dynamics, player: base.BuiltInAgent, seed: int, delays: bool = False) -> None:
        self.totals, lines = [new_totals(model)], new_lines(model) if delays else None
        self.lines = [lines] if lines else []
        self.state = player.new_state()
        self._model, self._slot = model, 0
        self._no_log = self._new_log(0)
        action, key = np.zeros_like(model.layout.action_sizes), streams.key_of(seed)
        bound = (model.rules, self.state, self.totals[0], action, model.new_latent(), model.new_outcome(), key)
        self._play = _play.bind(*bound, lines, self._no_log, 0, 0, free=3)

    def advance(self, slots: int) -> None:
        self._play(self._no_log, self._slot, self._slot + slots)
        self._slot += slots
        enter_guard(self.totals, self.state)

    def log(self, slots: int) -> Log:
        """Play that many slots, and return each of them."""
        log = self._new_log(slots)
        self._play(log, self._slot, self._slot + slots)
        self._slot += slots
        return log

    def _new_log(self, slots: int) -> Log:
        layout = self._model.layout
        actions = np.zeros((slots, len(layout.action_sizes)), dtype=np.int64)
        return Log(np.zeros((slots, layout.size)), actions, np.zeros((slots, 1 + len(self._model.cost_names))))
