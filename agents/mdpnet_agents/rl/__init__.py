"""Trains policies and loads them into stable-baselines3. The package imports without the `rl` extra."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdpnet_agents.policies import shipped
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.policies.saved import read_policy
from mdpnet_agents.rl.run_folder import CHECKPOINT, claim
from mdpnet_agents.rl.run_plan import on_task, plan
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.utils.progress import Progress, reporting
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import NetworkLike
from mdpnet_env.utils import checks
from mdpnet_env.utils.extras import needing

if TYPE_CHECKING:
    from mdpnet_agents.rl.vec_env import SB3VecEnv

__all__ = ["SB3VecEnv", "load", "train"]


def train(
    algorithm: str,
    network: NetworkLike = "paper",
    *,
    out: str | os.PathLike[str],
    task: str | None = None,
    V: float = DEFAULT_V,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | bool | None = None,
) -> Path:
    """Train a policy into a folder.

    The same call resumes a run that was stopped, to the weights that it would have reached unbroken, and returns
    at once from a finished one. The global random generators are left as they were.

    Args:
        algorithm: `"ppo"`, `"maskable-ppo"`, `"dqn"` or `"neural-ssp"`, which learn drift-plus-penalty, or
            `"ppo-lagrangian"`, `"recurrent-ppo"` or `"learned-index"`, which learn to keep a budget,
            `"link-ppo"`, which learns that or holding costs, or a name from `register_learner`.
        network: A preset's name, a network file's path, a dict of its keys or a `Network`.
        out: A new or empty folder, or the folder of the run to resume.
        task: The name of a task of the suite, in place of `network`. It gives the network and the budget.
        V: The weight of drops against queue growth in the reward of drift-plus-penalty.
        steps: Slots to train on, rounded up to whole rollouts. By default the algorithm's own number.
        seed: The training seed.
        settings: Overrides of the tuned defaults, which docs/training.md lists.
        progress: True for a progress bar, or a function to call with the share of the run that is done.

    Returns:
        The folder, which `evaluate` and `compare` take as an agent.

    Raises:
        InputError: An argument is bad, the folder holds something else or cannot be written, or the `rl` extra is
            missing.
    """
    if task is not None:
        network, settings = on_task(algorithm, task, network, settings)
    metadata = plan(algorithm, network, V, steps, seed, settings)
    folder = Path(out)
    with needing("rl", "Training"):
        from mdpnet_agents.rl import training
    with reporting(progress, "Training") as report, claim(folder, metadata) as finished:
        if not finished:
            training.train(metadata, folder, report)
        (folder / CHECKPOINT).unlink(missing_ok=True)
        report(1.0)
    return folder


def _check_loadable(algorithm: str) -> None:
    if LEARNERS[algorithm].priced:
        raise InputError(
            f"{algorithm} is written in plain torch, so it has no stable-baselines3 model. To play it, give its name "
            "or folder to compare or run_suite. To train for longer, train into a new folder with more steps."
        )


def load(policy: str | os.PathLike[str], network: "NetworkLike | None" = None, *, seed: int = 0) -> Any:
    """Load a trained policy as a stable-baselines3 model, to train it further.

    Args:
        policy: A training folder, or an algorithm's name for the policy that is shipped for `network`.
        network: The network to train on. By default the folder's own, or `paper` for a shipped policy.
        seed: The seed of further training. The model has random states of its own, and leaves the global ones alone.

    Returns:
        A `PPO`, `MaskablePPO` or `DQN` in its training environment, ready for `learn`. The optimiser and the
        replay buffer start afresh.

    Raises:
        InputError: The policy is missing, damaged or does not fit the network, or the `rl` extra is missing.
    """
    with needing("rl", "Loading a policy into stable-baselines3"):
        from mdpnet_agents.rl import sb3_trainers, training
    if isinstance(policy, str) and policy in LEARNERS:
        _check_loadable(policy)
        place = shipped.place_for(policy, problem_of("paper" if network is None else network), DEFAULT_V)
        policy = shipped.folder_of(place, policy)
    saved = read_policy(Path(policy))
    _check_loadable(saved.design.metadata.algorithm)
    kind = training.trainer_of(saved.design.metadata.learner)
    assert issubclass(kind, sb3_trainers.SB3Trainer)
    dynamics = None if network is None else saved.design.config.stand_in(network)
    return kind(saved.design, dynamics, checks.whole("seed", seed, 0, 2**63 - 1)).for_fine_tuning(saved.weights)


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needing("rl", name):
        from mdpnet_agents.rl.vec_env import SB3VecEnv
    return SB3VecEnv
