"""The entry points of the Shaped ids: an environment with the wrappers that a stock learner needs."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from mdpnet_env.envs.config import ConfigView
from mdpnet_env.envs.single import NetworkEnv
from mdpnet_env.envs.vector import NetworkVectorEnv
from mdpnet_env.wrappers.observations import ShapedObservation, VectorShapedObservation
from mdpnet_env.wrappers.rewards import DEFAULT_CLIP, ScaledReward, VectorScaledReward


def _grows(arguments: dict[str, Any]) -> bool:
    """Whether the reward grows with the queues, and so needs scaling."""
    return arguments.get("reward") != "penalty"


def _clip(env: ConfigView) -> float | None:
    """Clipping a holding cost would make long queues free."""
    return None if env._config.dynamics.holding else DEFAULT_CLIP


def make(**arguments: Any) -> gym.Env[Any, Any]:
    env = NetworkEnv(**arguments)
    return ShapedObservation(ScaledReward(env, _clip(env)) if _grows(arguments) else env)


def make_vec(**arguments: Any) -> VectorEnv[Any, Any, Any]:
    envs = NetworkVectorEnv(**arguments)
    return VectorShapedObservation(VectorScaledReward(envs, _clip(envs)) if _grows(arguments) else envs)


# `gym.make` reads the entry point's render modes, to offer "rgb_array_list" and its like.
make.metadata = NetworkEnv.metadata  # type: ignore[attr-defined]
