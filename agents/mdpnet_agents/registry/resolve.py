"""Loads the agent that a name stands for, as a command line or a study gives it."""

import dataclasses
import importlib
import math
import os
import sys
import warnings
from typing import Any

from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.controllers.guard import Guarded
from mdpnet_agents.policies.agent import agent_from
from mdpnet_agents.policies.saved import METADATA
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.contender import (
    Contender,
    check_arguments,
    env_arguments,
    flatten,
    is_learner,
    warn_ignored,
)
from mdpnet_agents.registry.locate import expand, locate, wrappers_name
from mdpnet_agents.registry.spaces import fitted
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.errors import InputError, MissingFileError
from mdpnet_env.utils import checks
from mdpnet_env.utils.extras import needing


def imported(module: str, attribute: str) -> Any:
    """Import `module:attribute`. The working folder is searched last, so that it cannot shadow an installed package."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise InputError(f"Cannot import {module}: {error}. Install that package, which it imports.") from None
        raise InputError(
            f"Cannot import {module}: {error}. Run from the folder that holds it. If you meant a built-in agent: "
            f"{checks.suggestion(module, builtin.AGENTS)}"
        ) from None
    for name in attribute.split("."):
        if not hasattr(found, name):
            known = [one for one in dir(found) if not one.startswith("_")]
            raise InputError(f"{module} has no attribute {attribute!r}. {checks.suggestion(name, known[:50])}")
        found = getattr(found, name)
    return found


def resolve(name: str | os.PathLike[str], problem: Problem, V: float, multi: bool) -> Any:
    """Load a built-in agent, a training folder's or a .zip's policy, or what `module:attribute` holds."""
    text, (kind, path, options) = os.fspath(name), locate(name)
    if kind == "built-in":
        if os.path.isfile(path / METADATA):
            warnings.warn(f"{name} means the built-in agent. For the folder of that name, write ./{name}", stacklevel=2)
        return builtin.build(text, problem, V, multi)
    if kind == "import":
        return imported(*text.split(":"))
    if not os.path.exists(path):
        raise MissingFileError(f"The agent {checks.shown(str(path))} does not exist. Check the path.")
    if kind == "zip":
        with needing("rl", f"Reading {path}"):
            from mdpnet_agents.registry import sb3_zip
        own = imported(*wrappers_name(options).split(":")) if "wrappers" in options else []
        return sb3_zip.contender(path, options, list(own) if isinstance(own, list | tuple) else [own])
    if not path.is_dir():
        raise InputError(f"{path} is no agent. Name a training folder, a stable-baselines3 .zip or module:attribute.")
    for key in options:
        checks.choice("training folder's option", key, ["stability_backlog"])
    setting = Setting(problem, checks.real("V", V), multi)
    return agent_from(path, str(path), setting, budget=options.get("stability_backlog"))


def policies_of(agent: Any, problem: Problem, V: float, slots: float = math.inf) -> list[Contender]:
    """List the policies of one row, with every name loaded and every argument checked."""
    policies = []
    for one in flatten(agent):
        if isinstance(one.agent, str | os.PathLike):
            arguments = env_arguments(one, problem.dynamics, V)
            V_own, multi = arguments["V"], arguments["actions"] != "discrete"
            found = [resolve(name, problem, V_own, multi) for name in expand(one.agent)]
            policies += policies_of(dataclasses.replace(one, agent=found), problem, V, slots)
            continue
        if isinstance(one.agent, Guarded):  # The evaluator's own guard knows the budget and the run's length.
            one = dataclasses.replace(one, agent=one.agent.inner, keep_limits=True)
        if is_learner(one.agent):
            raise InputError(f"{getattr(one.agent, '__name__', 'This')} {builtin.LEARNER_HINT}")
        check_arguments(one, problem, V, slots)
        if isinstance(one.agent, BuiltInAgent):
            own = one.agent.setting.problem.dynamics
            if own.spaces != problem.dynamics.spaces:
                raise InputError(
                    f"The agent was built for {own.describe_spaces()}, but the network has "
                    f"{problem.dynamics.describe_spaces()}. Build it for this network."
                )
            form = "multi" if one.agent.setting.multi else "discrete"
            if (asked := one.env_kwargs.get("actions", form)) != form:
                warn_ignored("actions", asked, f"this built-in agent returns {form} actions")
            one = dataclasses.replace(one, env_kwargs={**one.env_kwargs, "actions": form})
        is_ready = isinstance(one.agent, BuiltInAgent) and not one.wrappers
        policies.append(one if is_ready else fitted(one, problem.dynamics, V))
    return policies


def one_policy(agent: Any, problem: Problem, V: float, command: str) -> Contender:
    """Load an agent for a `command` that cannot take a list."""
    policy, *others = policies_of(agent, problem, V)
    if others:
        raise InputError(f"{command} takes one policy, not {len(others) + 1}. Call it once for each.")
    return policy
