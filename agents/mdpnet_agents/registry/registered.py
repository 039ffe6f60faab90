"""Gives names to a user's own agents and learners."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mdpnet_agents.policies import learners
from mdpnet_agents.policies.learners import LEARNERS, Registration
from mdpnet_agents.registry.builtin import AGENTS, UNTRAINED, AgentEntry
from mdpnet_agents.registry.contender import Contender, flatten, parameters_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.support import Support
from mdpnet_env.utils import checks

_BUILT_IN = frozenset(AGENTS)
_SUPPLIED = ("env", "seed", "action_masks", "deterministic", "episode_start")  # By the evaluator, so no options.
_TAKEN: dict[str, Registration] = {}


def _claim(name: str, replace: bool, code: Any, again: Callable[[], None]) -> Registration:
    """Check a name, and free it of an earlier registration."""
    if not (isinstance(name, str) and re.fullmatch(r"[a-zA-Z][\w-]{0,99}", name, re.ASCII)):
        raise InputError(f"A name is a letter and then letters, digits, - or _, not {checks.shown(name)}.")
    if name in _BUILT_IN:
        raise InputError(f"{name} is built in. Choose another name.")
    if not checks.flag("replace", replace) and name in _TAKEN:
        raise InputError(f"{name} is registered already. Choose another name, or pass replace=True.")
    UNTRAINED.pop(name, None)
    LEARNERS.pop(name, None)
    _TAKEN[name] = Registration(again, code and inspect.getmodule(getattr(code, "func", code)))
    return _TAKEN[name]


@contextlib.contextmanager
def provisionally() -> Iterator[None]:
    """Let modules that a `with` block imports afresh register their names again, and then restore the earlier ones."""
    before = dict(_TAKEN)
    _TAKEN.clear()
    try:
        yield
    finally:
        _TAKEN.clear()
        for registration in before.values():
            registration.again()


def register_agent(name: str, agent: Any, *, replace: bool = False) -> None:
    """Name an agent of your own, for `evaluate`, `compare`, `make_agent`, studies and the suite.

    Args:
        name: A letter, and then letters, digits, `-` or `_`.
        agent: A function, factory or model that `evaluate` takes, or a `Contender` of one. The parameters with
            defaults of a function or class are its options, as in `"name:option=value"`.
        replace: Allow a name that was registered before.

    Raises:
        InputError: The name is bad, built in or taken, or this is no agent.
    """
    policy, *others = flatten(agent)
    if others or not (callable(code := policy.agent) or hasattr(code, "predict")):
        raise InputError(f"{checks.shown(agent)} cannot be registered. Give one function, factory or model.")

    def build(**options: Any) -> Contender:
        return dataclasses.replace(policy, agent=functools.partial(code, **options)) if options else policy

    takes_options = inspect.isroutine(code) or isinstance(code, type | functools.partial)
    found = parameters_of(code).values() if takes_options else []
    own = [one for one in found if one.default is not one.empty and one.name not in _SUPPLIED]
    signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in own])
    vars(build)["__signature__"], build.__doc__ = signature, getattr(code, "func", code).__doc__
    registration = _claim(name, replace, code, functools.partial(register_agent, name, agent, replace=True))
    UNTRAINED[name] = AgentEntry(build, Support(), by_default=False, registration=registration)


def register_learner(
    name: str,
    like: str,
    *,
    algorithm: type | None = None,
    settings: Mapping[str, Any] | None = None,
    replace: bool = False,
) -> None:
    """Name a learner of your own, for `rl.train` and studies. Its training folders open without the registration.

    Args:
        name: A letter, and then letters, digits, `-` or `_`.
        like: The built-in learner whose environment, policy network, settings and default steps it has.
        algorithm: A stable-baselines3 class to train with in place of that learner's, with the same `MlpPolicy`.
        settings: New defaults. A number or flag that the constructor of `algorithm` takes becomes a setting too.
        replace: Allow a name that was registered before.

    Raises:
        InputError: The name is bad, built in or taken, or another argument does not suit `like`.
    """
    learner = learners.variant(like, algorithm, settings)
    again = functools.partial(register_learner, name, like, algorithm=algorithm, settings=learner.preset, replace=True)
    registration = _claim(name, replace, algorithm, again)
    LEARNERS[name] = dataclasses.replace(learner, registration=registration)
