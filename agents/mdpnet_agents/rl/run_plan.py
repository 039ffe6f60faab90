"""Checks the arguments of a training run and turns them into its metadata. Nothing here needs torch."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from mdpnet_agents.controllers.warm_up import BACKLOG_PER_QUEUE, roomy_budget
from mdpnet_agents.policies.index_rule import FEATURES
from mdpnet_agents.policies.learners import LEARNERS, Learner, checked_settings
from mdpnet_agents.policies.link_rule import FEATURES as LINK_FEATURES
from mdpnet_agents.policies.saved import Design, Metadata
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.tasks import get_task
from mdpnet_env.core.dynamics import flat_action_count
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import NetworkLike
from mdpnet_env.utils import checks
from mdpnet_env.wrappers.features import default_scale

MAX_BUFFER_NUMBERS = 2**29  # In a rollout or replay buffer: 2 GiB.
MANY_QUEUES = 8  # With more stability queues than this, they share weights.
# With more links than this under holding costs, link-ppo's critics need more independent samples, and it needs more and
# smaller steps: large ones shut routes that it never tries again.
MANY_LINKS = 32
_MANY_RUNS, _SMALL_STEPS = {"envs": 256, "n_steps": 16}, {"learning_rate": 1.2e-3, "n_epochs": 2, "batch_size": 512}
MANY_ACTIONS = 100  # With more flat actions than this, the policy has a head for each component.
# The settings that decide how a policy acts, with their values for a learner that lacks them.
_SHAPE: dict[str, Any] = {"mask": "none", "actions": "discrete", "width": None, "depth": None, "embedding": 0}
_SHAPE |= {"memory": 0, "stability_backlog": None}
MOST_DRAWN_QUEUES = 24  # In a network that learned-index trains on.


def _sized_defaults(dynamics: NetworkDynamics, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return an actor-critic's defaults that depend on the network's size."""
    many = dynamics.layout.stability_count > MANY_QUEUES and given.get("actions") != "discrete"
    multi = many or given.get("embedding") or flat_action_count(dynamics) > MANY_ACTIONS
    sized: dict[str, Any] = {"embedding": 8 if many else 0, "actions": "multi" if multi else "discrete"}
    sized |= {"stability_backlog": roomy_budget(problem_of(dynamics), None)}
    # Among many queues, the full drift of X keeps the delay queues well under their limits, which costs drops.
    return {**sized, "virtual_weight": 0.2} if many else sized


def _view(learner: Learner, dynamics: NetworkDynamics, V: float, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the metadata that say what the policy is shown."""
    if learner.portable:
        return {"features": "queue", "feature_scale": 1.0, "actions": "multi"}
    if learner.linked:
        shown = {"features": "links", "feature_scale": 1.0, "actions": "multi"}
        shown |= {"stability_backlog": None} if dynamics.holding else {}
        return shown | (
            {"features": "any-links", "stability_backlog": None, "embedding": 0} if settings["any_network"] else {}
        )
    if not learner.priced:
        return {"features": "bounded", "feature_scale": default_scale(V)}
    share = settings["stability_backlog"] / max(dynamics.layout.stability_count, 1)
    features = "beliefs" if dynamics.hidden and settings["beliefs"] else "budgeted"
    return {"features": features, "feature_scale": 2 * share + 6}


def rollout_steps(settings: Mapping[str, Any]) -> int:
    """Count the steps between two updates. Training stops only at multiples of this."""
    return int(settings["envs"] * settings.get("n_steps", 1))


def round_up(steps: int, settings: Mapping[str, Any]) -> int:
    """Round a number of steps up to whole rollouts."""
    return math.ceil(steps / rollout_steps(settings)) * rollout_steps(settings)


def on_task(
    algorithm: str, name: str, network: NetworkLike, overrides: Mapping[str, Any] | None
) -> tuple[NetworkLike, Mapping[str, Any] | None]:
    """Return the network and the settings with which an algorithm trains for a task of the suite."""
    task, budgeted = get_task(name), "stability_backlog" in checked_settings(algorithm, overrides)
    if not (isinstance(network, str) and network == "paper"):
        raise InputError("A task has its own network. Give a task or a network, not both.")
    if LEARNERS[algorithm].portable:
        return network, overrides
    if task.track == "unseen":
        if LEARNERS[algorithm].linked:
            return network, {**(overrides or {}), "any_network": True}
        raise InputError(
            f"{name} must not be trained on. Its track is for learned-index and link-ppo, which play any network."
        )
    return task.network, {
        "stability_backlog": task.budget,
        **(overrides or {}),
    } if budgeted and task.budget else overrides


def plan(
    algorithm: str, network: NetworkLike, V: float, steps: int | None, seed: int, overrides: Mapping[str, Any] | None
) -> Metadata:
    """Check the arguments of `rl.train`, and return the metadata of a run that has not begun."""
    settings, learner = checked_settings(algorithm, overrides), LEARNERS[algorithm]
    V, given, dynamics = checks.real("V", V), {**learner.preset, **(overrides or {})}, dynamics_of(network)
    if not isinstance(dynamics, NetworkDynamics):
        raise InputError(
            "train takes networks only. For a general MDP, train on its environment as in docs/libraries.md."
        )
    learner.check_network(algorithm, dynamics)
    if learner.linked:  # Nothing here may come from the rates.
        settings["stability_backlog"] = given.get(
            "stability_backlog", BACKLOG_PER_QUEUE * max(dynamics.layout.stability_count, 1)
        )
        if dynamics.holding and len(dynamics.rules.links) > MANY_LINKS:
            settings |= {} if given.keys() & _MANY_RUNS else _MANY_RUNS
            settings |= {key: value for key, value in _SMALL_STEPS.items() if key not in given}
    elif not learner.value_based:
        sized = _sized_defaults(dynamics, given)
        settings |= {key: sized[key] for key in sized if key in settings and key not in given}
    metadata = Metadata(
        algorithm=learner.like or algorithm,
        registered=algorithm if learner.like else None,
        network=dynamics.source.to_dict(embed_traces=True),
        V=V,
        **{key: settings.get(key, absent) for key, absent in _SHAPE.items()} | _view(learner, dynamics, V, settings),
        seed=checks.whole("seed", seed, 0, 2**63 - 1),
        steps=round_up(learner.steps if steps is None else checks.whole("steps", steps, 1, 10**12), settings),
        steps_done=0,
        settings=settings,
        versions={},
    )
    design = Design(metadata)
    if learner.portable:
        numbers, cure = 4 * FEATURES * MOST_DRAWN_QUEUES * settings["checkpoint_steps"], "checkpoint_steps"
    elif learner.linked:
        per_step = 4 * LINK_FEATURES * len(dynamics.rules.links) + design.config.mask_size
        numbers, cure = per_step * rollout_steps(settings), "envs or n_steps"
    elif "buffer_size" in settings:
        numbers, cure = 2 * len(design.table.columns) * settings["buffer_size"], "buffer_size"
    else:
        per_step = len(design.table.columns) + metadata.memory + design.config.mask_size
        numbers, cure = per_step * rollout_steps(settings), "envs or n_steps"
    if numbers > MAX_BUFFER_NUMBERS:
        raise TooLargeError(
            f"The buffer would hold {numbers:,} numbers; the limit is {MAX_BUFFER_NUMBERS:,}. Lower {cure}."
        )
    if metadata.steps <= (idle := settings.get("learning_starts", 0)):
        warnings.warn(
            f"{algorithm} makes no update in its first {idle:,} steps, so this run learns nothing. Raise steps, or "
            "lower learning_starts.",
            stacklevel=3,
        )
    return metadata
