"""Base classes for wrappers, which know the environment's configuration and forward its action masks."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from mdpnet_env.core.dynamics import THETA_BOUND
from mdpnet_env.envs.config import EnvConfig, config_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.slot import UNSEEN
from mdpnet_env.utils.arrays import Flags

_BELIEFS = ("last_channel", "channel_age", "expected_channel")


def vector_masks(envs: Any) -> Flags:
    """The action masks under any vector environment: ours or Gymnasium's, wrapped or not."""
    while not hasattr(envs, "action_masks") and isinstance(envs, VectorWrapper):
        envs = envs.env
    return np.asarray(envs.action_masks() if hasattr(envs, "action_masks") else envs.call("action_masks"))


def belief_parts(config: EnvConfig) -> dict[str, slice]:
    """The named parts of the observation under `ChannelBelief`."""
    count = len(range(config.size)[config.parts.get("channels", slice(0))])
    added = {name: slice(config.size + at * count, config.size + (at + 1) * count) for at, name in enumerate(_BELIEFS)}
    return config.parts | added


def belief_space(config: EnvConfig) -> gym.spaces.Box:
    """The observation space under `ChannelBelief`."""
    raw = config.observation_space
    most = raw.high[config.parts["channels"]]
    low = np.concatenate([raw.low, np.repeat([UNSEEN, 0, 0], len(most))])
    return gym.spaces.Box(
        low, np.concatenate([raw.high, most, np.full(len(most), THETA_BOUND), most]), dtype=np.float64
    )


def models_of(envs: VectorEnv[Any, Any, Any]) -> list[Any]:
    """Each sub-environment's dynamics. A new episode may be on another network."""
    base: Any = envs.unwrapped
    return list(base._dynamics if hasattr(base, "_dynamics") else (one.dynamics for one in base.get_attr("_config")))


def budget_of(env: Any) -> float | None:
    """The budget on ΣQ of a task's environment, under any wrappers."""
    while env is not None and "budget" not in vars(env):
        env = getattr(env, "env", None)
    return None if env is None else vars(env)["budget"]


def check_space(wrapper: object, space: gym.Space[Any], config: EnvConfig) -> None:
    """Refuse the observation beneath a wrapper if anything but `ChannelBelief` has changed it."""
    if space != config.observation_space and not ("channels" in config.parts and space == belief_space(config)):
        raise InputError(
            f"{type(wrapper).__name__} reads the environment's own observation, but a wrapper beneath it has "
            "changed that. Apply it before any observation wrapper, other than ChannelBelief."
        )


def with_final_observations(infos: dict[str, Any], convert: Callable[[int, Any], Any]) -> dict[str, Any]:
    """The infos with each ended episode's last observation replaced by `convert(index, observation)`."""
    if "final_obs" not in infos:
        return infos
    last = infos["final_obs"].copy()
    for index in np.flatnonzero(infos["_final_obs"]).tolist():
        last[index] = convert(index, last[index])
    return {**infos, "final_obs": last}


class BaseWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper of one environment. `arguments` go into the `spec`, from which Gymnasium can make it again."""

    def __init__(self, env: gym.Env[Any, Any], **arguments: Any) -> None:
        if isinstance(env, VectorEnv):
            raise InputError(f"{type(self).__name__} wraps one environment. Use Vector{type(self).__name__}.")
        self._config = config_of(env)
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)

    def action_masks(self) -> Flags:
        """Return a boolean array that is true for the actions allowed in this slot."""
        masks: Flags = self.env.get_wrapper_attr("action_masks")()
        return masks


class BaseVectorWrapper(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env, VectorEnv):
            name = type(self).__name__
            raise InputError(
                f"{name} wraps what gym.make_vec returns. For one environment use {name.removeprefix('Vector')}."
            )
        self._config = config_of(env)
        super().__init__(env)

    @property
    def autoreset_mode(self) -> Any:
        """The mode in `metadata`. TorchRL reads it as an attribute, which Gymnasium's wrappers do not forward."""
        return self.metadata["autoreset_mode"]

    def action_masks(self) -> Flags:
        """Return a boolean row for each sub-environment, true for the actions that it allows now."""
        return vector_masks(self.env)
