"""From an agent's name, as a command line or a study gives it, to the agent."""

import importlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from mdpnet_agents import registry
from mdpnet_agents.agent import Setting
from mdpnet_agents.policies import folder, trained
from mdpnet_agents.problem import Problem
from mdpnet_env import checks
from mdpnet_env.errors import InputError, MissingFileError

IMPORT = re.compile(r"([^\W\d][\w.]*):([^\W\d][\w.]*)")
ZIP = re.compile(r"(.+?\.zip)(?::(.*))?", re.IGNORECASE)


def _imported(module: str, attribute: str) -> Any:
    """The working folder is searched last, so that it cannot shadow an installed package."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {module}: {error}. Run from the folder that holds it. If you meant a built-in agent: "
            f"{checks.suggestion(module, registry.AGENTS)}"
        ) from None
    for name in attribute.split("."):
        if not hasattr(found, name):
            known = [one for one in dir(found) if not one.startswith("_")]
            raise InputError(f"{module} has no attribute {attribute!r}. {checks.suggestion(name, known[:50])}")
        found = getattr(found, name)
    return found


def _from_zip(path: Path, options: str) -> Any:
    # By name, because the rl package imports this one, and needs an extra that may be missing.
    reader = importlib.import_module("mdpnet_agents.rl").with_extra("zips", f"Reading {path}")
    return reader.contender(path, registry.parse_options(options))


def _from_path(path: Path, setting: Setting) -> Any:
    if not os.path.exists(path):
        raise MissingFileError(f"The agent {checks.shown(str(path))} does not exist. Check the path.")
    if path.name in (folder.CARD, folder.WEIGHTS):
        path = path.parent
    if not path.is_dir():
        raise InputError(f"{path} is no agent. Name a training folder, a stable-baselines3 .zip or module:attribute.")
    return trained.agent_from(path, str(path), setting)


def resolve(name: str | os.PathLike[str], problem: Problem, V: float, multi: bool) -> Any:
    """A built-in agent with its options, a training folder's or a .zip's policy, or what `module:attribute` holds."""
    text = os.fspath(name)
    if isinstance(name, str) and registry.is_built_in(name):
        if os.path.isfile(os.path.join(name, folder.CARD)):
            warnings.warn(f"{name} means the built-in agent. For the folder of that name, write ./{name}", stacklevel=2)
        return registry.build(name, problem, V, multi)
    path = os.path.expanduser(text)
    if not os.path.isdir(path) and (match := ZIP.fullmatch(path)):
        return _from_zip(Path(match[1]), match[2] or "")
    if isinstance(name, str) and not os.path.exists(path):
        if match := IMPORT.fullmatch(name):
            return _imported(*match.groups())
        if os.path.basename(head := name.partition(":")[0]) == head:
            return registry.build(name, problem, V, multi)  # It fails, and suggests a name.
    return _from_path(Path(path), Setting(problem, checks.real("V", V), multi))
