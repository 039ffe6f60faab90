"""From an agent's name, as a command line or a study gives it, to the agent."""

import importlib
import os
import re
import sys
from typing import Any

from mdpnet_agents import registry
from mdpnet_agents.problem import Problem
from mdpnet_env import checks
from mdpnet_env.errors import InputError

_IMPORT = re.compile(r"([^\W\d][\w.]*):([^\W\d][\w.]*)")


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


def resolve(name: str, problem: Problem, V: float, multi: bool) -> Any:
    """A built-in agent with its options, or whatever `module:attribute` holds."""
    if not registry.is_built_in(name) and (match := _IMPORT.fullmatch(name)):
        return _imported(*match.groups())
    return registry.build(name, problem, V, multi)
