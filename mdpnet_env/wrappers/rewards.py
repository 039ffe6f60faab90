"""Wrappers that scale the reward by the size of the queues."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from mdpnet_env.envs import stepping
from mdpnet_env.envs.config import ConfigView, EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers.base import BaseVectorWrapper, BaseWrapper, check_space

DEFAULT_CLIP = 3.0
HOLDING_PACKETS = 100.0  # Under holding costs, a slot with this many packets in each queue has a reward of about −1.


def holding_scale(queues: Any, delayed: Array, V: Any, arrays: Any = np) -> Any:
    """The constant that divides a reward under holding costs. `arrays` is NumPy or its like."""
    dropping = V * (queues["drop_cost"] @ delayed) + stepping.HOLDING_REACH * len(delayed)
    return arrays.maximum(V * (HOLDING_PACKETS * queues["holding_cost"].sum()), dropping)


class _Scaler:
    """Remembers ‖Θ‖ of the observation that the agent acts on, in one environment or in each sub-environment."""

    def __init__(self, config: EnvConfig, clip: float | None) -> None:
        if config.options.reward == stepping.PENALTY:
            raise InputError(
                'reward="penalty" does not grow with the queues, so it needs no scaling. Drop the wrapper.'
            )
        self._clip = np.inf if clip is None else checks.real("clip", clip, 1e-6)
        self._theta = config.parts.get("frozen_theta", config.dynamics.layout.queues)  # The weights of the reward.
        self._norm: Floats = np.zeros(())
        self._queues = config.dynamics.rules.queues if config.dynamics.holding else None

    def see(self, observation: Array) -> None:
        theta = observation[..., self._theta]
        self._norm = np.sqrt((theta * theta).sum(axis=-1))

    def scale(self, reward: Any, V: Any, next_observation: Array) -> Any:
        if self._queues is not None:  # Dividing by the backlogs would cancel their cost.
            scaled = reward / holding_scale(self._queues, self._queues["delayed"], V)
        else:
            scaled = reward / np.maximum(V + self._norm, 1.0)
            self.see(next_observation)
        return np.minimum(np.maximum(scaled, -self._clip), self._clip)


class ScaledReward(BaseWrapper):
    """The reward divided by V + ‖Θ‖ (by 1 at least) and clipped to ±`clip`.

    The drift grows with the queues, so unscaled, a few bad episodes drown all the others. Θ is that of the
    observation acted on; with `reward="frame"`, the frozen one. Where a stability queue has a holding cost, the divisor
    is instead a constant: 100·V·Σ `holding_cost`, or V·Σ `drop_cost` + 10 for each queue if that is more.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
        clip: The largest size of a scaled reward, or None for no clipping.
    """

    def __init__(self, env: gym.Env[Any, Any], clip: float | None = DEFAULT_CLIP) -> None:
        super().__init__(env, clip=clip)
        check_space(self, env.observation_space, self._config)
        self._scaler = _Scaler(self._config, clip)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._scaler.see(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        scaled = float(self._scaler.scale(reward, self._config.options.V, observation))
        return observation, scaled, terminated, truncated, info


class VectorScaledReward(BaseVectorWrapper):
    """`ScaledReward` for a vector environment.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
        clip: As for `ScaledReward`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], clip: float | None = DEFAULT_CLIP) -> None:
        super().__init__(env)
        check_space(self, env.single_observation_space, self._config)
        self._scaler = _Scaler(self._config, clip)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._scaler.see(observations)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        # Gymnasium's own vector environments keep a V for each sub-environment, perhaps in another process.
        base: Any = self.env.unwrapped
        V = base.V if isinstance(base, ConfigView) else np.array(base.get_attr("V"))
        return observations, self._scaler.scale(rewards, V, observations), terminated, truncated, infos
