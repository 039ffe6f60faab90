"""Finds the policies with which an agent, as a user gives it, plays one task."""

import dataclasses
import inspect
import os
from typing import Any

from mdpnet_agents.policies.saved import METADATA, read_metadata
from mdpnet_agents.policies.shipped import training_seeds
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.contender import Contender, is_learner, parameters_of
from mdpnet_agents.registry.locate import expand, locate
from mdpnet_agents.registry.names import spelled, unguarded
from mdpnet_agents.registry.resolve import imported
from mdpnet_agents.tasks import Task, set_of
from mdpnet_env.errors import InputError, MissingFileError


class NoPolicyError(InputError):
    """The agent has nothing for this task, which is then skipped."""


def takes_task(agent: Any) -> bool:
    """Whether this is a function of the task: its one required parameter is named `task`, or annotated as a Task."""
    if hasattr(agent, "predict") and not inspect.isclass(agent):
        return False
    parameters = list(parameters_of(agent).values())
    return bool(parameters) and (parameters[0].name == "task" or parameters[0].annotation in (Task, "Task"))


def _tuned(name: str, task: Task) -> list[str]:
    """Name a built-in agent's policies for the task: one for each shipped training seed, with its trade-off set.

    What the name sets already is kept.
    """
    head, options = builtin.parse_name(name)
    entry = builtin.AGENTS[head]
    option = "stability_backlog" if "stability_backlog" in entry.options else entry.tradeoff
    usual = task.budget if option == "stability_backlog" else None
    value = set_of([task]).settings.get(head, {}).get(task.name, usual)
    setting = {} if option is None or value is None else {option: value}
    every_seed = "training_seed" in entry.options and "training_seed" not in options
    seeds = [{"training_seed": seed} for seed in training_seeds(task.name, head)] if every_seed else [{}]
    return [f"{head}:{spelled(setting | seed | options, ',')}".removesuffix(":") for seed in seeds]


def _budgeted(name: str | os.PathLike[str], task: Task) -> str | os.PathLike[str]:
    """Give the task's budget to a training folder whose policy can aim for any."""
    kind, path, options = locate(name)
    if kind == "folder" and not options and (path / METADATA).is_file() and read_metadata(path).portable:
        return f"{os.path.join(os.curdir, path)}:stability_backlog={task.budget:g}"
    return name


def _paths(name: str | os.PathLike[str], task: Task) -> list[Any]:
    text = os.fspath(name)
    own = text.replace("{task}", task.policy_name).replace("{track}", task.track)
    try:
        found = expand(own if isinstance(name, str) else type(name)(own))  # type: ignore[call-arg]
        if not all(os.path.exists(locate(one).path) for one in found):
            raise MissingFileError(f"The agent {own} does not exist. Check the path.")
    except MissingFileError as error:
        if own == text:
            raise
        hint = ' One policy plays all the unseen tasks, so there {task} stands for "unseen".'
        raise NoPolicyError(f"Nothing matches {text}.{hint if task.track == 'unseen' else ''}") from error
    # A Contender is played here and never stored, so its wrappers find their files and no edit of them is missed.
    return [Contender(one) if "wrappers" in locate(one).options else _budgeted(one, task) for one in found]


def _returned(agent: Any, task: Task) -> list[Any]:
    try:
        return policies_for(agent, task)
    except MissingFileError as error:
        raise NoPolicyError(str(error)) from error


def policies_for(agent: Any, task: Task) -> list[Any]:
    """List the agent's policies for the task. Each is a built-in agent's name, a path or an object.

    Raises:
        NoPolicyError: There is none.
    """
    if agent is None:
        raise NoPolicyError("The function of the task returned None.")
    if isinstance(agent, list | tuple):
        if not agent:
            raise NoPolicyError("The list of policies is empty.")
        return [policy for one in agent for policy in policies_for(one, task)]
    if isinstance(agent, Contender):
        return [dataclasses.replace(agent, agent=policy) for policy in policies_for(agent.agent, task)]
    if is_learner(agent):
        raise InputError(f"{getattr(agent, '__name__', 'This')} {builtin.LEARNER_HINT}")
    if isinstance(agent, str) and (bare := unguarded(agent))[0] != agent:
        return policies_for(Contender(bare[0], keep_limits=bare[1]), task)
    if not isinstance(agent, str | os.PathLike):
        return _returned(agent(task), task) if takes_task(agent) else [agent]
    kind = kind_of(agent)
    if kind == "import":
        return policies_for(imported(*os.fspath(agent).split(":")), task)
    return _tuned(os.fspath(agent), task) if kind == "built-in" else _paths(agent, task)


def kind_of(name: str | os.PathLike[str]) -> str:
    """What `locate` makes of a name, except that a bare `{task}` or glob is a path."""
    kind, head = locate(name).kind, os.fspath(name).partition(":")[0]
    return "folder" if kind == "built-in" and any(mark in head for mark in "{*?[") else kind
