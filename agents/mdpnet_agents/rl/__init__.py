"""Training on stable-baselines3. The package imports without the `rl` extra, but its names need it."""

import importlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mdpnet_env.errors import MissingExtraError

if TYPE_CHECKING:
    from mdpnet_agents.rl.adapter import SB3VecEnv

__all__ = ["SB3VecEnv", "load", "train"]

_EXTRA = ("torch", "stable_baselines3", "sb3_contrib", "tensorboard")


def with_extra(module: str, purpose: str) -> ModuleType:
    """A module of this package that needs the extra."""
    try:
        return importlib.import_module(f"{__name__}.{module}")
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _EXTRA:
            raise
        raise MissingExtraError.of("rl", purpose) from None


def train(
    algorithm: str,
    network: Any = "paper",
    *,
    out: str | os.PathLike[str],
    V: float = 100,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Path:
    """Train `ppo`, `maskable-ppo`, `dqn` or `neural-ssp` into the folder `out`, whose path is then an agent's name.

    `steps` is rounded up to whole rollouts, and `settings` overrides the tuned defaults (docs/training.md).
    `progress` is called with the share that is done. The same call resumes a run that was stopped, to the weights
    that it would have reached unbroken, and returns at once from a finished one. A folder that holds anything
    else is refused.
    """
    from mdpnet_agents.rl.settings import plan

    card = plan(algorithm, network, V, steps, seed, settings)
    with_extra("training", "Training").run(card, Path(out), progress)
    return Path(out)


def load(policy: str | os.PathLike[str], network: Any = None, *, seed: int = 0) -> Any:
    """A shipped policy or a training folder as a stable-baselines3 model, ready for `learn`.

    Its environment is the one it was trained in, on `network` if that is given. A shipped name means the policy
    of that network, by default of `paper`. The optimiser and the replay buffer start afresh.
    """
    return with_extra("models", "Loading a policy into stable-baselines3").load(policy, network, seed)


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return with_extra("adapter", name).SB3VecEnv
