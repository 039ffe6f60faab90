"""A built-in agent's run, as one compiled loop."""

from typing import Any

import numpy as np
from gymnasium.utils import seeding

from mdpnet_agents import agent
from mdpnet_agents.evaluation.books import Books, enter_observation, enter_outcome, new_books
from mdpnet_env import dynamics, streams
from mdpnet_env.arrays import Ints
from mdpnet_env.dynamics import Dynamics, Outcome
from mdpnet_env.jit import kernel


@kernel
def _play(
    rules: Any, policy: Any, books: Books, action: Ints, outcome: Outcome, key: int, first: int, stop: int
) -> None:
    observation = books.observation
    for slot in range(first, stop):
        dynamics.draw_event(rules, key, slot, observation)
        agent.act(policy, observation, action)
        repaired = dynamics.repair(rules, observation, action)
        enter_observation(books)
        penalty = dynamics.carry_out(rules, key, slot, observation, action, outcome)
        dynamics.update_queues(rules.layout, observation, outcome.costs, 1.0)
        enter_outcome(books, outcome, penalty, repaired)


class Rollout:
    """One seed, from empty. It meets the events that the environment has for that seed."""

    def __init__(self, truth: Dynamics, player: agent.BuiltInAgent, seed: int) -> None:
        self.books = [new_books(truth)]
        self.policy = player.new_policy()
        self.action = np.zeros_like(truth.layout.action_sizes)  # The last one carried out.
        key = streams.new_key(seeding.np_random(seed)[0])
        self._play = _play.bind(
            truth.rules, self.policy, self.books[0], self.action, truth.new_outcome(), key, 0, 0, free=2
        )
        self._slot = 0

    def advance(self, slots: int) -> None:
        self._play(self._slot, self._slot + slots)
        self._slot += slots
