"""Wrappers that change the form of the observation."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array
from mdpnet_env.wrappers.base import (
    BaseVectorWrapper,
    BaseWrapper,
    belief_parts,
    check_space,
    models_of,
    with_final_observations,
)
from mdpnet_env.wrappers.beliefs import ChannelBelief, VectorChannelBelief
from mdpnet_env.wrappers.features import Features, default_scale, feature_table
from mdpnet_env.wrappers.graph import GraphFeatures, described
from mdpnet_env.wrappers.shaped import ShapedFeatures

_Form: TypeAlias = tuple[gym.Space[Any], Callable[[Array], Any]]  # The function takes one observation or a batch.


def _bounded(config: EnvConfig, space: Any, scale: float | None) -> _Form:
    scale = default_scale(config.options.V) if scale is None else checks.real("scale", scale, 1e-6)
    table = feature_table(config.dynamics.layout, space.high - space.low, scale)
    return spaces.Box(-1, 1, table.columns.shape, np.float32), Features(table, space.low)


def _shaped(config: EnvConfig, space: Any) -> _Form:
    features = ShapedFeatures(config)
    return features.space, features


def _graph(config: EnvConfig, space: Any) -> _Form:
    features = GraphFeatures(config, believing=space != config.observation_space)
    return features.space, features


def _split(parts: dict[str, slice], observation: Array) -> dict[str, Array]:
    return {name: observation[..., part].copy() for name, part in parts.items()}


def _named(config: EnvConfig, space: Any) -> _Form:
    parts = {name: part for name, part in belief_parts(config).items() if len(space.high[part])}
    boxes = [(name, spaces.Box(space.low[part], space.high[part], dtype=np.float64)) for name, part in parts.items()]
    return spaces.Dict(boxes), functools.partial(_split, parts)


class _Converter(BaseWrapper, gym.ObservationWrapper[Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], form: Callable[..., _Form], **arguments: Any) -> None:
        super().__init__(env, **arguments)
        check_space(self, env.observation_space, self._config)
        self.observation_space, self._convert = form(self._config, env.observation_space, **arguments)

    def observation(self, observation: Array) -> Any:
        """Convert one raw observation, or a batch."""
        return self._convert(observation)


class _VectorConverter(BaseVectorWrapper):
    """Gymnasium's own `VectorObservationWrapper` refuses same-step autoreset."""

    def __init__(self, env: VectorEnv[Any, Any, Any], form: Callable[..., _Form], **arguments: Any) -> None:
        super().__init__(env)
        check_space(self, env.single_observation_space, self._config)
        self.single_observation_space, self._convert = form(self._config, env.single_observation_space, **arguments)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._convert(observations), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        infos = with_final_observations(infos, lambda _, last: self._convert(last))
        return self._convert(observations), rewards, terminated, truncated, infos


class BoundedFeatures(_Converter):
    """The observation as float32 features from −1 to 1, which never stop growing with a queue.

    First comes each entry x: as x / its bound for the event and z, and as x / (x + `scale`) for Θ. Then z and Θ
    come again as x / (x + 3). All are stretched from [0, 1] to [−1, 1]. A channel that can be −1 has that as its
    least value, and the ages of `ChannelBelief` are treated like Θ.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
        scale: The backlog whose first feature is 0. By default the environment's V (1 at least) when it is wrapped.
    """

    def __init__(self, env: gym.Env[Any, Any], scale: float | None = None) -> None:
        super().__init__(env, _bounded, scale=scale)


class VectorBoundedFeatures(_VectorConverter):
    """`BoundedFeatures` for a vector environment.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
        scale: As for `BoundedFeatures`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], scale: float | None = None) -> None:
        super().__init__(env, _bounded, scale=scale)


class ShapedObservation(_Converter):
    """The observation of the Shaped ids. `evaluate` and the suite know a model that was trained on it by its space.

    First come the `BoundedFeatures` at `scale=100`, whatever V is, with those of `ChannelBelief` where channels are
    hidden. Then each queue has a feature from 0 to 1: the packets that it could send now, over the most that its
    channel ever carries. For a hidden channel, that takes the expected value as the true one.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, _shaped)
        if self._config.dynamics.hidden and env.observation_space == self._config.observation_space:
            self.env = ChannelBelief(env)


class VectorShapedObservation(_VectorConverter):
    """`ShapedObservation` for a vector environment.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env, _shaped)
        if self._config.dynamics.hidden and env.single_observation_space == self._config.observation_space:
            self.env = VectorChannelBelief(env)


class QueueFeatures(_Converter):
    """The observation as a Dict of rows, as set and graph networks take them. docs/environment.md lists the columns.

    `queues` and `links` have a float32 row for each. `link_queue`, `link_server` and `link_next` are their indices.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
    """

    _convert: GraphFeatures

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, _graph)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._convert.described = described(self._config.dynamics)  # The network may be another now.
        return self._convert(observation), info


class VectorQueueFeatures(_VectorConverter):
    """`QueueFeatures` for a vector environment.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
    """

    _convert: GraphFeatures

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env, _graph)
        self._ended = False

    def _rows(self, observations: Array, begun: bool) -> dict[str, Array]:
        if begun:
            self._described = np.array(list(map(functools.cache(described), models_of(self.env))))
        self._convert.described = self._described
        return self._convert(observations)

    def _last(self, index: int, observation: Array) -> dict[str, Array]:
        self._convert.described = self._described[index]
        return self._convert(observation)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._rows(observations, begun=True), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        infos, rested = with_final_observations(infos, self._last), self._ended
        self._ended = bool((terminated | truncated).any())
        return self._rows(observations, rested or self._ended), rewards, terminated, truncated, infos


class DictObservation(_Converter):
    """The observation as a Dict of its named parts. Parts of length 0 are left out.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, _named)


class VectorDictObservation(_VectorConverter):
    """`DictObservation` for a vector environment.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env, _named)
