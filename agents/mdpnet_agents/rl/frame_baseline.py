"""Reduces the variance of a frame's return without changing the best policy."""

from typing import Any

import numpy as np

from mdpnet_env.utils.arrays import Floats
from mdpnet_env.wrappers.base import BaseVectorWrapper


class FrameBaseline(BaseVectorWrapper):
    """Subtracts a baseline that no action changes, and bootstraps at a frame's end.

    Without these two steps, noise swamps the small cost of admitting a packet.

    - The reward is measured from a baseline that depends only on Ω and Θ: the cost of a slot in which the delay
      queues are empty, their arrivals are dropped and the servers earn the largest Q·S.
    - A frame's end counts as a truncation, so the learner adds the value of a new frame with the same Θ, and the
      value does not jump to 0 at a random slot. The renewal empties z whatever is done.
    """

    _baseline: Floats  # Of the slot that the agent is about to play.

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._update_baseline(observations)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        rewards = rewards + self._baseline
        self._update_baseline(observations)
        return observations, rewards, np.zeros_like(terminated), terminated | truncated, infos

    def _update_baseline(self, observations: Floats) -> None:
        rules, parts = self._config.dynamics.rules, self._config.split(observations)
        delayed, backlogs = rules.delay_count, parts["stability_backlog"]
        offers = np.sort(backlogs * parts["channels"][:, delayed:], axis=1)[:, -rules.servers :]
        self._baseline = (
            self._config.options.V * (parts["arrivals"] * rules.queues["drop_cost"])[:, :delayed].sum(axis=1)
            - (parts["virtual_backlog"] * rules.constraints["allowed"][: rules.layout.limit_count]).sum(axis=1)
            + (backlogs * parts["arrivals"][:, delayed:]).sum(axis=1)
            - offers.sum(axis=1)
        )
