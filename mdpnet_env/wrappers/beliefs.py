"""Wrappers that add what is known about each channel to the observation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mdpnet_env.envs import metering
from mdpnet_env.envs.config import EnvConfig, dynamics_of, split
from mdpnet_env.errors import InputError
from mdpnet_env.network.beliefs import EXPECTED, BeliefBatch
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers.base import (
    BaseVectorWrapper,
    BaseWrapper,
    belief_parts,
    belief_space,
    models_of,
    with_final_observations,
)

_SKIP, _START, _CONTINUE = -1, 0, 1  # What `BeliefBatch.observe` does with a run.


def _channel_columns(dynamics: NetworkDynamics) -> range:
    return range(dynamics.rules.queue_count, dynamics.layout.event_size)


class _Filters:
    """The channels' beliefs in `count` runs."""

    def __init__(self, config: EnvConfig, space: gym.Space[Any], count: int) -> None:
        if not isinstance(config.dynamics, NetworkDynamics):
            raise InputError("ChannelBelief needs a network. A general MDP has no channels, so drop the wrapper.")
        if space != config.observation_space:
            raise InputError("ChannelBelief reads the environment's own observation. Apply it before other wrappers.")
        if (meter := metering.current()) and config.dynamics.hidden:
            meter.believed = True
        self._observations, self._steps = np.zeros((count, config.size)), np.zeros(count, dtype=np.int64)
        self._beliefs = BeliefBatch(self._observations, _channel_columns)
        self._networks: tuple[Any, ...] = ()
        self._most = config.observation_space.high[config.parts["channels"]]

    def use(self, networks: Sequence[Any]) -> None:
        if tuple(networks) != self._networks:
            self._networks, models = tuple(networks), {one: dynamics_of(one) for one in set(networks)}
            self._beliefs.use([models[one] for one in networks])

    def extend(self, observations: Array, steps: Any) -> Floats:
        """Take in a batch of observations, and return it with the beliefs appended."""
        self._observations[:], self._steps[:] = observations, steps
        self._beliefs.observe(self._steps)
        known = np.moveaxis(self._beliefs.channels(len(self._most)), -1, 0)
        # Rounding could put an expectation just outside the space.
        return np.hstack([self._observations, *known[:EXPECTED], np.minimum(known[EXPECTED], self._most)])


class ChannelBelief(BaseWrapper):
    """Appends what is known about each link's channel to the observation, as three parts that `split` names.

    - `last_channel`: the last value seen, or −1 if there is none yet.
    - `channel_age`: how many slots ago the channel had that value, so 1 after a pick. If there is none, the slots of
      the episode so far, this one included.
    - `expected_channel`: its mean in this slot under the network's model, given all the values seen.

    Where channels are seen, these are the present value, 0 and the present value. A trace is taken as i.i.d.

    Args:
        env: An mdpnet environment whose observation no wrapper has changed.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._filters = _Filters(self._config, env.observation_space, 1)
        self.observation_space = belief_space(self._config)

    def split(self, observation: Any) -> dict[str, Array]:
        """Name the parts of one observation of this wrapper, or of a batch."""
        return split(belief_parts(self._config), observation)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._filters.use([self._config.dynamics])
        return self._filters.extend(observation, _START)[0], info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._filters.extend(observation, _CONTINUE)[0], reward, terminated, truncated, info


class VectorChannelBelief(BaseVectorWrapper):
    """`ChannelBelief` for a vector environment. Each sub-environment's beliefs follow its own network.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._filters = _Filters(self._config, env.single_observation_space, self.num_envs)
        self.single_observation_space = belief_space(self._config)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._restarting = np.zeros(self.num_envs, dtype=np.bool_)  # The next step only resets these.

    def split(self, observation: Any) -> dict[str, Array]:
        """Name the parts of one observation of this wrapper, or of a batch."""
        return split(belief_parts(self._config), observation)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, dtype=np.bool_))
        observations, infos = self.env.reset(seed=seed, options=options)
        self._filters.use(models_of(self.env))
        self._restarting &= ~np.asarray(chosen)
        return self._filters.extend(observations, np.where(chosen, _START, _SKIP)), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        steps = np.where(self._restarting, _START, _CONTINUE)
        if self._restarting.any():
            self._filters.use(models_of(self.env))
        if "final_obs" in infos:
            ended, played = infos["_final_obs"], observations.copy()
            played[ended] = np.stack(infos["final_obs"][ended])
            final = self._filters.extend(played, steps)
            self._filters.use(models_of(self.env))
            infos, steps = with_final_observations(infos, lambda index, _: final[index]), np.where(ended, _START, _SKIP)
        elif self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._restarting = terminated | truncated
        return self._filters.extend(observations, steps), rewards, terminated, truncated, infos
