"""Loads a saved stable-baselines3 model as an agent. Reading its .zip or its .pkl runs the code that they hold."""

import copy
import functools
import inspect
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.registry.vec_wrappers import statistics_beside, was_normalised
from mdpnet_agents.utils import generators
from mdpnet_env.errors import InputError, MissingFileError
from mdpnet_env.utils import checks
from mdpnet_env.utils.config_files import read_bytes
from mdpnet_env.wrappers import BoundedFeatures, ChannelBelief, DictObservation
from mdpnet_env.wrappers.shaped import shaped_arguments

MAX_STATISTICS_BYTES = 2**28
_ENVIRONMENT_OPTIONS = ("mask", "reward", "V")
_OPTIONS = ("features", "belief", "scale", "wrappers", "normalize", "stack", *_ENVIRONMENT_OPTIONS)
# Acting needs none of these. They take memory, reseed, or fail to load in another version of Python.
_UNUSED: dict[str, Any] = {
    **dict.fromkeys(("lr_schedule", "clip_range_vf", "exploration_schedule", "delta_std_schedule", "seed")),
    **dict.fromkeys(("learning_rate", "clip_range", "buffer_size", "n_envs"), 1),
    **dict.fromkeys(("replay_buffer_class", "rollout_buffer_class", "optimize_memory_usage")),
    "replay_buffer_kwargs": {},
    "rollout_buffer_kwargs": {},
}
_ALGORITHMS = [
    one
    for library in (stable_baselines3, sb3_contrib)
    for one in vars(library).values()
    if inspect.isclass(one) and issubclass(one, BaseAlgorithm)
]


def _explore(
    model: Any, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
) -> Any:
    """Act as `DQN.predict` does, but row by row, and from the generator that commands seed."""
    actions, state = model.policy.predict(observation, state, episode_start, deterministic)
    if not deterministic:
        drawn = np.random.randint(model.action_space.n, size=actions.shape)
        actions = np.where(np.random.random(actions.shape) < model.exploration_rate, drawn, actions)
    return actions, state


def _set_policy(model: Any, parameters: dict[str, Any], exact_match: bool, device: Any) -> None:
    """Stand in for `set_parameters`, which refuses the further networks and optimisers of a user's subclass."""
    model.policy.load_state_dict(parameters["policy"], strict=exact_match)


def _algorithm(data: dict[str, Any]) -> Any:
    """A .zip does not name its algorithm. Find the one that takes its policy, and has most nearly its settings."""

    def distance(algorithm: Any) -> tuple[bool, int]:
        takes = issubclass(data["policy_class"], tuple(algorithm.policy_aliases.values()))
        return not takes, len(inspect.signature(algorithm).parameters.keys() ^ data.keys())

    found = min(_ALGORITHMS, key=distance)
    return type(found.__name__, (found,), {"set_parameters": _set_policy})


def _read(path: Path) -> Any:
    if not zipfile.is_zipfile(path):
        raise InputError(f"The model {path} is damaged or is no .zip. Save it again with model.save.")
    try:
        data, _, tensors = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
        if data is None:
            raise ValueError("it holds no model")
        # `load` fills in each saved tensor, so those that a user's subclass adds must be there already.
        return _algorithm(data).load(path, custom_objects=copy.deepcopy(_UNUSED), device="cpu", **(tensors or {}))
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(
            f"Cannot load {path} as a stable-baselines3 model: {error}. Save it with model.save, and have any "
            "classes of your own that it uses importable."
        ) from None


def _find_statistics(path: Path, option: Any, normalised: bool | None) -> Path | None:
    """Return the file that the option `normalize` names or, where one may be needed, the one beside the model."""
    if option is False or (option is None and normalised is False):
        return None
    if option is not None and option is not True:
        return Path(str(option)).expanduser()
    if file := statistics_beside(path):
        warnings.warn(f"{path} sees its observations through {file}. Add normalize=false to stop that.", stacklevel=2)
        return file
    others = sorted(one.name for one in path.parent.glob("*.pkl") if one != path)
    if option or normalised:
        fault = "was trained with VecNormalize, but no" if normalised else "should be normalised, but no"
        guess = f" It may be one of {checks.shown(others)}." if others else ""
        raise MissingFileError(
            f"{path} {fault} file of its statistics was found. Name the file that VecNormalize.save wrote, as in "
            f"{path.name}:normalize=FILE, or add normalize=false to score it on raw observations.{guess}"
        )
    if others:
        warnings.warn(
            f"{path} runs without VecNormalize. If one of {checks.shown(others)} holds its statistics, add "
            "normalize=FILE; if not, normalize=false.",
            stacklevel=2,
        )
    return None


def _read_statistics(file: Path) -> VecNormalize:
    data = read_bytes(file, "VecNormalize file", MAX_STATISTICS_BYTES)
    try:
        statistics = pickle.loads(data)
    except Exception as error:
        raise InputError(f"Cannot load the VecNormalize file {file}: {error}. Save it again.") from None
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"{file} holds no VecNormalize. Name the file that VecNormalize.save wrote.")
    return statistics


def contender(path: Path, options: dict[str, Any], own_wrappers: list[Any]) -> Contender:
    """Load a .zip. The options say what the file does not: how the environment was made and wrapped."""
    for key in options:
        checks.choice(".zip option", key, _OPTIONS)
    features = checks.choice("features", options.get("features", "raw"), ("raw", "bounded", "dict"))
    if "scale" in options and features != "bounded":
        raise InputError("scale belongs to the bounded features. Add features=bounded.")
    wrappers: list[Any] = [ChannelBelief] if checks.flag("belief", options.get("belief", False)) else []
    if features == "bounded":
        wrappers.append(functools.partial(BoundedFeatures, scale=options.get("scale")))
    elif features == "dict":
        wrappers.append(DictObservation)
    frames = checks.whole("stack", options.get("stack", 1), 1, 10_000)
    with generators.borrowed():  # Building a policy draws its first weights.
        model = _read(path)
    if options.get("features") == "raw" and shaped_arguments(model.observation_space) is not None:
        raise InputError(f"{path} was trained on a Shaped id, and cannot read raw observations. Remove features=raw.")
    file = _find_statistics(path, options.get("normalize"), was_normalised(vars(model), frames))
    model._vec_normalize_env = _read_statistics(file) if file else None
    model._last_original_obs = None  # Or normalize=false would look like statistics that were lost.
    model.stacked_frames, model.loaded_from = frames, path
    exploring = getattr(model, "exploration_rate", 0.0)
    model.predict = functools.partial(_explore, model) if exploring else model.policy.predict
    arguments = {key: options[key] for key in _ENVIRONMENT_OPTIONS if key in options}
    return Contender(model, arguments, wrappers + own_wrappers)
