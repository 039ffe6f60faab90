"""Finds a stable-baselines3 model's `VecNormalize` and `VecFrameStack`, and does to observations what they did."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np


def statistics_beside(model: Path) -> Path | None:
    """Find a .zip's statistics under a name that stable-baselines3, its docs or the RL Zoo would give them."""
    stem = model.stem if model.suffix.lower() == ".zip" else model.name
    own = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1)
    for name in (own, f"{stem}/vecnormalize", "vecnormalize", "vec_normalize"):
        if (found := model.parent / f"{name}.pkl").is_file():
            return found
    # The Zoo keeps one file for all of a run's models, in a folder named after the environment's id.
    zoo = [found for depth in ("", "mdpnet/") for found in model.parent.glob(f"{depth}*-v[0-9]*/vecnormalize.pkl")]
    return zoo[0] if len(zoo) == 1 else None


def boxes(space: gym.Space[Any]) -> dict[str | None, gym.spaces.Box]:
    """Return the boxes of a Dict by their keys, or a lone Box under None."""
    parts: Any = space if isinstance(space, gym.spaces.Dict) else {None: space}
    return {key: part for key, part in parts.items() if isinstance(part, gym.spaces.Box)}


def describe(space: gym.Space[Any], frames: int = 1) -> str:
    """Describe what must agree for a policy to run, once that many frames are stacked."""
    if isinstance(space, gym.spaces.Dict):
        return f"Dict of {', '.join(f'{key}: {describe(space[key], frames)}' for key in sorted(space))}"
    if isinstance(space, gym.spaces.Box):
        return f"Box of shape {(*space.shape[:-1], *(frames * size for size in space.shape[-1:]))}"
    return str(space)


def _flat(observations: Any, space: gym.Space[Any], frames: int) -> Any:
    """Return the numbers of a batch's newest frames, or None if any lies outside the space's bounds."""
    parts = []
    for key, box in boxes(space).items():
        low, high = (np.atleast_1d(bound)[..., ::frames] for bound in (box.low, box.high))
        parts.append(part := (observations if key is None else observations[key])[..., -low.shape[-1] :])
        if (part < low).any() or (part > high).any():
            return None
    return np.concatenate([np.ravel(part) for part in parts] or [np.zeros(1)])


def was_normalised(model: Mapping[str, Any], frames: int) -> bool | None:
    """Tell from a model's attributes whether it was trained on normalised observations. None if they do not say.

    Under `VecNormalize` a model keeps its last observation twice, as it saw it and as it came.
    """
    seen, original = model.get("_last_obs"), model.get("_last_original_obs")
    on_policy = "n_steps" in model and "buffer_size" not in model
    if original is None:
        return False if on_policy and model.get("num_timesteps") else None
    if "n_delta" in model:  # ARS keeps only its first observation, which shows too little.
        return True
    if seen is None:
        return on_policy or None
    numbers = _flat(seen, model["observation_space"], frames)
    if not on_policy:  # These keep both in any case.
        return (numbers is None and _flat(original, model["observation_space"], frames) is not None) or None
    # With only rewards normalised, the observation keeps to its bounds, and its flags are still whole numbers.
    return bool(numbers is None or np.mean(numbers == np.round(numbers)) < 0.25)


def normaliser(agent: Any) -> Any:
    """Return a model's `VecNormalize`, or None. It is read and never updated."""
    return getattr(agent, "get_vec_normalize_env", lambda: None)()


def stacker(agent: Any) -> Any:
    """Return the `StackedObservations` of a model's `VecFrameStack`, or None."""
    return getattr(getattr(agent, "env", None), "stacked_obs", None)


def frame_count(agent: Any, env: gym.Env[Any, Any]) -> int:
    """Count the frames to stack for a model. It is 1 if the environment's wrappers have stacked them already."""
    frames: int = getattr(stacker(agent), "n_stack", getattr(agent, "stacked_frames", 1))
    own = getattr(agent, "observation_space", env.observation_space)
    return frames if frames == 1 or describe(own) != describe(env.observation_space) else 1


def _pushed(older: Any, newest: Any, frames: int) -> Any:
    if isinstance(newest, Mapping):
        return {key: _pushed(older and older[key], part, frames) for key, part in newest.items()}
    kept = np.tile(np.zeros_like(newest), frames - 1) if older is None else older[..., newest.shape[-1] :]
    return np.concatenate([kept, newest], axis=-1)


class ModelView:
    """Normalises and stacks observations, in the order that the shape of the statistics shows."""

    def __init__(self, agent: Any, env: gym.Env[Any, Any]) -> None:
        self._statistics, self._frames, self._stack = normaliser(agent), frame_count(agent, env), None
        own = getattr(self._statistics, "observation_space", env.observation_space)
        self._normalise_first = self._frames == 1 or describe(own) == describe(env.observation_space)

    def _normalised(self, observations: Any) -> Any:
        return observations if self._statistics is None else self._statistics.normalize_obs(observations)

    def __call__(self, observations: Any, start: bool) -> Any:
        seen = self._normalised(observations) if self._normalise_first else observations
        if self._frames > 1:
            seen = self._stack = _pushed(None if start else self._stack, seen, self._frames)
        return seen if self._normalise_first else self._normalised(seen)
