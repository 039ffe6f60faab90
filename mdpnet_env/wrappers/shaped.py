"""Defines the observation of the Shaped ids, and the mark on its space by which a model trained on it is known.

Saved models depend on both, so neither changes. Other features would need another wrapper and another mark.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from mdpnet_env.envs import stepping
from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers.base import belief_parts, belief_space
from mdpnet_env.wrappers.features import Features, feature_table

SCALE = 100.0  # Not V, which a saved model does not record.
HOLDING_SCALE = 20.0  # Under holding costs, good policies keep short queues.
# An attribute of a plain Box. It goes wherever the space is copied or pickled, as into a stable-baselines3 .zip.
_MARK = "mdpnet_shaped_v0"


def shaped_arguments(space: Any) -> dict[str, str] | None:
    """For a shaped space, the environment's arguments that change what an agent meets. For any other, None."""
    return getattr(space, _MARK, None)


class ShapedFeatures:
    """Computes the features of one observation or of a batch. Where channels are hidden, it must have the beliefs."""

    def __init__(self, config: EnvConfig) -> None:
        hidden, raw = config.dynamics.hidden, config.observation_space
        source, self._parts = (belief_space(config), belief_parts(config)) if hidden else (raw, config.parts)
        scale = HOLDING_SCALE if config.dynamics.holding else SCALE
        self.low = np.asarray(source.low, dtype=np.float64)
        self.table = table = feature_table(config.dynamics.layout, np.asarray(source.high - source.low), scale)
        self._bounded, self._size = Features(table, self.low), len(source.low)
        self._channels = self._parts.get("expected_channel", self._parts.get("channels", slice(0)))
        self.rates = source.high[self._channels]  # Empty for a general MDP.
        self._stability = config.dynamics.delay_count  # The first stability queue's number.
        self._served = config.dynamics.rules.links["queue"] if config.dynamics.listed else slice(None)

        low = np.repeat(np.array([-1, 0], dtype=np.float32), [len(table.columns), len(self.rates)])
        self.space = spaces.Box(low, np.ones_like(low), dtype=np.float32)
        arguments = {"mask": "work-conserving"} if config.options.conserving else {}
        setattr(self.space, _MARK, arguments | ({"reward": "frame"} if config.options.reward == stepping.FRAME else {}))

    def _sendable(self, observation: Array) -> Floats:
        parts = self._parts
        arrived = observation[..., parts["arrivals"]][..., self._stability :]
        waiting = [observation[..., parts["delay_backlog"]], observation[..., parts["stability_backlog"]] + arrived]
        by_link = np.concatenate(waiting, axis=-1)[..., self._served]
        return np.asarray(np.minimum(observation[..., self._channels], by_link) / self.rates)

    def __call__(self, observation: Array) -> Array:
        observation = np.asarray(observation)[..., : self._size]  # Beliefs about seen channels add nothing.
        bounded = self._bounded(observation)
        if not len(self.rates):
            return bounded
        return np.concatenate([bounded, self._sendable(observation)], axis=-1, dtype=np.float32)
