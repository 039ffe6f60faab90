"""Fits the environment to a model's spaces, and says where the two differ."""

import contextlib
import copy
import dataclasses
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from mdpnet_agents.registry.contender import Contender, env_arguments, integer_form, wrapped
from mdpnet_agents.registry.vec_wrappers import boxes, describe, frame_count, normaliser, stacker, was_normalised
from mdpnet_env import NetworkEnv
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.envs.config import ACTION_FORMS, EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ShapedObservation
from mdpnet_env.wrappers.shaped import ShapedFeatures, shaped_arguments

_SETTINGS = (
    "Contender(agent, env_kwargs=..., wrappers=...) in Python, and options such as model.zip:features=bounded or "
    "model.zip:wrappers=module:attribute after a file's name"
)
_STACKING = (
    "If VecFrameStack stacked its frames, add stack=N after a file's name or load the model with env=VecFrameStack"
    "(...), and pass no wrapper that stacks."
)


def _same_bounds(own: gym.spaces.Box, given: gym.spaces.Box, frames: int) -> bool:
    """Compare bounds, but not dtypes. `VecFrameStack` repeats each bound where its observations repeat each frame."""
    ours, theirs = np.array([own.low, own.high]), np.repeat([given.low, given.high], frames, axis=-1).reshape(2, -1)
    depths = [depth for depth in range(1, own.low.size + 1) if own.low.size % depth == 0]
    return any(np.allclose(ours.reshape(2, -1, depth).swapaxes(1, 2).reshape(2, -1), theirs) for depth in depths)


def _check_space(agent: Any, name: str, given: gym.Space[Any], frames: int) -> None:
    if not isinstance(own := getattr(agent, name, None), gym.Space):
        return
    if describe(own) != describe(given, frames):
        sizes = [sum(box.low.size for box in boxes(space).values()) for space in (own, given)]
        stacking = f"{_STACKING} " if frames > 1 or sizes[0] >= 2 * sizes[1] > 0 else ""
        raise InputError(
            f"The policy's {name} is {describe(own)}, but the environment's is {describe(given, frames)}. "
            f"{stacking}Name the network that it was trained on, or pass its settings: {_SETTINGS}. A model that is "
            "trained on a Shaped id, such as mdpnet/PaperShaped-v0, needs none, but ShapedObservation before a wrapper."
        )
    if own != given and not all(_same_bounds(box, boxes(given)[key], frames) for key, box in boxes(own).items()):
        warnings.warn(
            f"{getattr(agent, 'loaded_from', type(agent).__name__)}: its {name} has other bounds than the "
            "environment's, so it was trained under a wrapper or on another network. Without that wrapper its score "
            f"is wrong. Pass it: {_SETTINGS}.",
            stacklevel=2,
        )


def _check_statistics(agent: Any, env: Any) -> None:
    if (found := normaliser(agent)) is not None:
        fitting = [describe(env.observation_space, frames) for frames in (1, frame_count(agent, env))]
        if getattr(found, "norm_obs", False) and (own := describe(found.observation_space)) not in fitting:
            raise InputError(
                f"The VecNormalize is for {own}, but the environment's observation_space is "
                f"{describe(env.observation_space)}. Name the model's own file with normalize=FILE. {_STACKING}"
            )
    elif hasattr(agent, "_last_original_obs") and was_normalised(vars(agent), frame_count(agent, env)):
        fault = "The model was trained with VecNormalize, but no longer has it"
        cure = "Load it with its statistics: PPO.load(path, env=VecNormalize.load(file, envs)), or name its .zip."
        # A user's own wrapper or `predict` may be doing the normalising.
        only_ours = env is env.unwrapped or type(env) is ShapedObservation
        if only_ours and agent.predict.__module__.startswith(("stable_baselines3", "sb3_contrib")):
            raise InputError(f"{fault}. {cure}")
        warnings.warn(f"{fault}, so its score is wrong unless your own code normalises. {cure}", stacklevel=2)


def check_fit(agent: Any, env: Any) -> None:
    """Refuse an agent that cannot run in the environment, and warn if it would misread it."""
    _check_space(agent, "observation_space", env.observation_space, frame_count(agent, env))
    _check_space(agent, "action_space", env.action_space, 1)
    _check_statistics(agent, env)
    while isinstance(env, gym.Wrapper) and hasattr(agent, "observation_space"):
        if isinstance(env, gym.wrappers.NormalizeObservation) and env.obs_rms.count < 1:
            warnings.warn(
                "NormalizeObservation starts without the statistics of training, so the score is wrong. In the "
                "wrapper that you pass, set obs_rms to the trained one and update_running_mean to False.",
                stacklevel=2,
            )
        env = env.env


def _with_shaping(policy: Contender, dynamics: Dynamics, V: float) -> Contender:
    """Add the wrapper and the arguments that a Shaped id's `observation_space` records. The user's own come first."""
    space = getattr(stacker(policy.agent) or policy.agent, "observation_space", None)
    if space is None or (recorded := shaped_arguments(space)) is None:
        return policy
    policy = dataclasses.replace(policy, env_kwargs={**recorded, **policy.env_kwargs})
    if policy.wrappers:
        return policy
    here = ShapedFeatures(EnvConfig(dynamics, **env_arguments(policy, dynamics, V))).space
    if space != here:
        raise InputError(
            f"The policy was trained on a Shaped id with other spaces: it takes {space.shape[0]} features, and here "
            f"there are {here.shape[0]}. Name the network that it was trained on, and keep the reward that it had."
        )
    return dataclasses.replace(policy, wrappers=[ShapedObservation])


def _sample_env(policy: Contender, dynamics: Dynamics, V: float) -> gym.Env[Any, Any]:
    return wrapped(NetworkEnv(dynamics, **env_arguments(policy, dynamics, V)), policy)


def _with_action_form(policy: Contender, space: gym.Space[Any], dynamics: Dynamics, V: float) -> Contender:
    """Set the first form of action over which the wrappers, which may translate, take the agent's actions."""
    for form in dict.fromkeys((integer_form(space, dynamics), *ACTION_FORMS)):
        trial = dataclasses.replace(policy, env_kwargs={**policy.env_kwargs, "actions": form})
        with contextlib.suppress(Exception):  # A wrapper can refuse a form in any way.
            env = _sample_env(dataclasses.replace(trial, env_kwargs={**trial.env_kwargs, "strict": False}), dynamics, V)
            if describe(env.action_space) != describe(space):
                continue
            if env.action_space is not env.unwrapped.action_space:
                (actions := copy.deepcopy(space)).seed(0)
                env.reset(seed=0)
                env.step(actions.sample())
            return trial
    return policy


def fitted(policy: Contender, dynamics: Dynamics, V: float) -> Contender:
    """Settle the observation and form of action of an agent that has spaces, and check it against its environment."""
    policy = _with_shaping(policy, dynamics, V)
    if isinstance(space := getattr(policy.agent, "action_space", None), gym.Space):
        all_ours = all(getattr(one, "func", one).__module__.startswith("mdpnet_env.") for one in policy.wrappers)
        if not all_ours and "actions" not in policy.env_kwargs:
            policy = _with_action_form(policy, space, dynamics, V)
    elif not isinstance(getattr(policy.agent, "observation_space", None), gym.Space):
        return policy
    check_fit(policy.agent, _sample_env(policy, dynamics, V))
    return policy
