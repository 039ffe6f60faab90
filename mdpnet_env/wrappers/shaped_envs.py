"""The entry points of the Shaped ids: an environment with the wrappers that a stock learner needs."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from mdpnet_env.envs import stepping
from mdpnet_env.envs.config import config_of
from mdpnet_env.envs.single import NetworkEnv
from mdpnet_env.envs.vector import NetworkVectorEnv
from mdpnet_env.wrappers.observations import ShapedObservation, VectorShapedObservation
from mdpnet_env.wrappers.rewards import DEFAULT_CLIP, ScaledReward, VectorScaledReward

EPISODES = {"max_episode_steps": 256, "start": "random"}  # As the Shaped ids are registered.


def shape(env: Any) -> Any:
    """Wrap a single or a vector environment."""
    config, vector = config_of(env), isinstance(env, VectorEnv)
    if config.options.reward != stepping.PENALTY:  # Any other grows with the queues.
        clip = None if config.dynamics.holding else DEFAULT_CLIP  # Clipping a holding cost would make long queues free.
        env = VectorScaledReward(env, clip) if vector else ScaledReward(env, clip)
    return VectorShapedObservation(env) if vector else ShapedObservation(env)


def make(**arguments: Any) -> gym.Env[Any, Any]:
    env: gym.Env[Any, Any] = shape(NetworkEnv(**arguments))
    return env


def make_vec(**arguments: Any) -> VectorEnv[Any, Any, Any]:
    envs: VectorEnv[Any, Any, Any] = shape(NetworkVectorEnv(**arguments))
    return envs


# `gym.make` reads the entry point's render modes, to offer "rgb_array_list" and its like.
make.metadata = NetworkEnv.metadata  # type: ignore[attr-defined]
