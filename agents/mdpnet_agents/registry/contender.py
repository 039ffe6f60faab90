"""Pairs an agent with the environment arguments and wrappers that it expects."""

import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import gymnasium as gym

from mdpnet_agents.registry.names import unguarded
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env import MDP, NetworkEnv
from mdpnet_env.core.dynamics import MAX_FLAT_ACTIONS, Dynamics, flat_action_count, needs_multi
from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import NetworkLike
from mdpnet_env.utils import checks

# The protocol fixes these, whatever an agent was trained with.
_OVERRULED = ("network", "start", "max_episode_steps", "render_mode")


class Model(Protocol):
    """An object with stable-baselines3's `predict`, which returns `(actions, state)`."""

    def predict(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]: ...


Agent: TypeAlias = "str | os.PathLike[str] | Model | Callable[..., Any] | Contender | Sequence[Agent]"
ProblemLike: TypeAlias = "NetworkLike | MDP | Problem"


@dataclass(frozen=True)
class Contender:
    """An agent with the environment that it expects.

    The arguments and wrappers change what the agent sees, never what is scored.

    Args:
        agent: Any agent that `evaluate` takes.
        env_kwargs: Arguments of `gym.make`, such as `reward`, `actions` or `mask`. The evaluation protocol overrules
            `network`, `start`, `max_episode_steps` and `render_mode`, with a warning where that changes them.
        wrappers: Callables that each take an environment and return it wrapped, innermost first.
        batched: Call a function, or the one agent that a factory then makes, on all the seeds as one batch. That is
            much faster, and an object with `predict` is always called so.
        model_free: Give a factory an environment that refuses `network`, `branch` and `make_agent`.
        keep_limits: Override its actions where they would break a limit, or a task's budget.
    """

    agent: Any
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: Sequence[Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]] = ()
    batched: bool = False
    model_free: bool = False
    keep_limits: bool = False

    def __post_init__(self) -> None:
        checks.flag("batched", self.batched)
        checks.flag("model_free", self.model_free)
        checks.flag("keep_limits", self.keep_limits)
        if not isinstance(self.env_kwargs, Mapping):
            raise InputError(f"env_kwargs must be a dict of arguments, not {checks.shown(self.env_kwargs)}.")
        for key in self.env_kwargs:
            checks.choice("environment argument", key, [*inspect.signature(NetworkEnv).parameters, "max_episode_steps"])
        if not isinstance(self.wrappers, Sequence) or not all(map(callable, self.wrappers)):
            raise InputError("wrappers must be a list of functions or classes that each take an environment.")


def is_model(agent: Any) -> bool:
    """Whether the agent is an object with stable-baselines3's `predict`, which takes a batch."""
    return not inspect.isclass(agent) and callable(getattr(agent, "predict", None))


def parameters_of(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def is_learner(agent: Any) -> bool:
    """Whether this is a function that requires `task`, `steps` and `seed`."""
    found = parameters_of(agent).values() if callable(agent) and not is_model(agent) else ()
    return {"task", "steps", "seed"} <= {one.name for one in found if one.default is one.empty}


def from_factory(agent: Any, available: Mapping[str, Any]) -> Any:
    """Call the agent if it is a factory: a callable that needs nothing but `available` arguments."""
    if is_model(agent) or not callable(agent):
        return agent
    found = parameters_of(agent)
    variadic = [one for one in found.values() if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    required = {name for name, one in found.items() if one.default is one.empty and one not in variadic}
    if required <= available.keys() and (required or not variadic or inspect.isclass(agent)):
        return agent(**{name: value for name, value in available.items() if name in found})
    return agent


def integer_form(space: Any, dynamics: Dynamics) -> str:
    """Return the form of action that an agent's space shows, or else the problem's usual one."""
    if isinstance(space, gym.spaces.Discrete) and flat_action_count(dynamics) <= MAX_FLAT_ACTIONS:
        return "discrete"
    return "multi" if isinstance(space, gym.spaces.MultiDiscrete) or needs_multi(dynamics) else "discrete"


def env_arguments(contender: Contender, dynamics: Dynamics, V: float) -> dict[str, Any]:
    """Return the arguments of the `NetworkEnv` that the contender expects."""
    space = getattr(contender.agent, "action_space", None)
    form = "scores" if isinstance(space, gym.spaces.Box) else integer_form(space, dynamics)
    own = {key: value for key, value in contender.env_kwargs.items() if key not in _OVERRULED}
    return {"V": V, "actions": form, **own}


def _is_network(network: Any, problem: Problem) -> bool:
    try:
        return problem_of(network).fingerprint == problem.fingerprint
    except InputError:
        return False


def check_arguments(contender: Contender, problem: Problem, V: float, slots: float) -> None:
    """Refuse invalid `env_kwargs`, and warn of those that a run of this length overrules."""
    if not (given := contender.env_kwargs):
        return
    EnvConfig(problem.dynamics, **env_arguments(contender, problem.dynamics, V))
    if "network" in given and not _is_network(network := given["network"], problem):
        warn_ignored("network", network, "the network that is scored is the argument `network` of evaluate or compare")
    if (start := given.get("start", "empty")) != "empty":
        warn_ignored("start", start, "a scored run starts from empty queues")
    if isinstance(steps := given.get("max_episode_steps"), numbers.Real) and 0 <= float(steps) < slots:
        warn_ignored("max_episode_steps", steps, "a scored run is unbroken")
    if (mode := given.get("render_mode")) is not None:
        warn_ignored("render_mode", mode, "scored runs are not drawn, though mdpnet watch draws one")


def warn_ignored(key: str, value: Any, reason: str) -> None:
    warnings.warn(f"The Contender's {key}={checks.shown(value)} is ignored: {reason}. Remove it.", stacklevel=2)


def wrapped(base: gym.Env[Any, Any], contender: Contender) -> gym.Env[Any, Any]:
    """Apply the contender's wrappers to an environment."""
    env = base
    for wrapper in contender.wrappers:
        env = wrapper(env)
    if env.unwrapped is not base:
        raise InputError("A wrapper must wrap the environment that it is given, not make its own.")
    return env


def flatten(agent: Any) -> list[Contender]:
    """List the policies of one row. Settings of an outer `Contender` apply to all, and its wrappers go inside."""
    if isinstance(agent, list | tuple):
        if not agent:
            raise InputError("A list of policies is empty. Give one at least.")
        return [policy for one in agent for policy in flatten(one)]
    if isinstance(agent, str):
        name, guarded = unguarded(agent)
        return [Contender(name, keep_limits=guarded)]
    if not isinstance(agent, Contender):
        return [Contender(agent)]
    return [
        Contender(
            inner.agent,
            {**inner.env_kwargs, **agent.env_kwargs},
            [*agent.wrappers, *inner.wrappers],
            inner.batched or agent.batched,
            inner.model_free or agent.model_free,
            inner.keep_limits or agent.keep_limits,
        )
        for inner in flatten(agent.agent)
    ]
