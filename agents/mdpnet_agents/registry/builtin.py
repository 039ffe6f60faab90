"""The built-in agents by name, and the `name:option=value,...` notation."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mdpnet_agents.controllers import heuristics, opportunistic, ssp
from mdpnet_agents.controllers.anchored import UPDATE_EVERY, Anchored
from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.controllers.dynamic_programming import DynamicProgramming
from mdpnet_agents.controllers.index import Index
from mdpnet_agents.planning import problem_of
from mdpnet_agents.planning.network_problem import NetworkProblem
from mdpnet_agents.planning.problem import DEFAULT_WINDOW, Problem
from mdpnet_agents.policies import shipped
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.registry.names import parse_options
from mdpnet_env.core.dynamics import DEFAULT_V, needs_multi
from mdpnet_env.envs.config import config_of
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks


@dataclass(frozen=True)
class AgentEntry:
    """How to build one built-in agent, and where it runs."""

    build: Callable[..., BuiltInAgent]  # Takes a `Setting`, then the agent's options by keyword.
    tradeoff: str | None = None  # The option that trades drops against backlog.
    any_problem: bool = False  # It runs on general MDPs as well as networks.
    needs_frames: bool = False  # It needs renewals, and has to see the channels.
    by_default: bool = True  # False if it takes too long to build for the default table.
    trained: bool = False  # It runs only on networks with the spaces of one that it was trained on.
    planning: Callable[[Problem, int], float] = lambda problem, slots: 0.0  # About its CPU seconds over these slots.

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.build) or "").partition("\n")[0]

    @property
    def options(self) -> dict[str, Any]:
        """The agent's own options with their defaults."""
        parameters = inspect.signature(self.build).parameters.values()
        return {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}


def _framed(build: Callable[..., BuiltInAgent], samples: int | None, solving: bool) -> AgentEntry:
    """One of the paper's agents. In each frame it takes one backup or, `solving`, some steps of policy iteration."""

    def planning(problem: Problem, slots: int) -> float:
        frames = slots * problem.dynamics.renewal_probability
        return frames * (3 if solving else 1) * problem.step_seconds(samples, solving)

    return AgentEntry(build, "V", any_problem=True, needs_frames=True, planning=planning)


def _anchored_planning(problem: Problem, slots: int) -> float:
    return (100 + slots / UPDATE_EVERY) * problem.step_seconds(None, True)  # It solves for the optimum first.


AGENTS: dict[str, AgentEntry] = {
    "ssp": _framed(ssp.RobbinsMonroController, DEFAULT_WINDOW, solving=False),
    "ssp-exact": _framed(ssp.ExactController, None, solving=True),
    "ssp-empirical": _framed(ssp.EmpiricalController, DEFAULT_WINDOW, solving=True),
    "anchored": AgentEntry(Anchored, "stability_backlog", needs_frames=True, planning=_anchored_planning),
    "index": AgentEntry(Index, "stability_backlog"),
    "dynamic-programming": AgentEntry(DynamicProgramming, "stability_backlog", by_default=False),
    "backlog-weight": AgentEntry(opportunistic.BacklogWeight, "stability_backlog"),
    "m-lwdf": AgentEntry(opportunistic.LargestWeightedDelay, "stability_backlog"),
    "proportional-fair": AgentEntry(opportunistic.ProportionalFair, "stability_backlog"),
    "max-weight": AgentEntry(heuristics.MaxWeight),
    "longest-queue": AgentEntry(heuristics.LongestQueue, "threshold"),
    "priority": AgentEntry(heuristics.Priority, "threshold"),
    "round-robin": AgentEntry(heuristics.RoundRobin, "threshold"),
    "random": AgentEntry(heuristics.RandomAgent),
    **{name: AgentEntry(shipped.builder(name), trained=True) for name, one in LEARNERS.items() if not one.portable},
    "learned-index": AgentEntry(shipped.builder("learned-index"), "stability_backlog", by_default=False),
}

COMMON_OPTIONS = ("V", "model")
OPTION_HELP = {
    "V": "the penalty's weight; by default the environment's or the comparison's",
    "model": "a network that the agent believes in place of the true one",
    "window": "past slots that are sampled, and by which delayed weights lag; or over which throughput is averaged",
    "updates": "Robbins-Monro updates a frame",
    "delayed": "freeze the Θ of the window's oldest slot, as in the paper's delayed-queue analysis",
    "live": "use the current Θ in the greedy step",
    "stability_backlog": "the mean ΣQ to aim for; by default 40 + 2N, and for index and learned-index 15N at least",
    "training_seed": "which of the three shipped policies; for the PPO learners, stability_backlog picks the task",
    "learn": "estimate the distributions from observations instead of being told",
    "threshold": "admit up to this backlog; by default the backlog limit rounded up",
    "seed": "the seed of the agent's own random stream",
}


def default_names(problem: Problem, V: float) -> list[str]:
    """List the agents that `compare` runs by default. A trained policy is listed only for its own network and V."""
    return [
        name
        for name, entry in AGENTS.items()
        if entry.by_default
        and (entry.any_problem or isinstance(problem, NetworkProblem))
        and (problem.has_frames or not entry.needs_frames)
        and (not entry.trained or shipped.is_trained_for(name, problem, V))
    ]


def is_built_in(name: str) -> bool:
    return name.partition(":")[0].strip() in AGENTS


def parse_name(name: str, **extra: Any) -> tuple[str, dict[str, Any]]:
    """Split `name:option=value,...` into a built-in agent's name and its options, which `extra` overrides."""
    if not isinstance(name, str):
        raise InputError(f"An agent's name must be text, such as 'ssp', not {checks.shown(name)}.")
    head, _, tail = name.partition(":")
    head = checks.choice("agent", head.strip(), AGENTS)
    options = {**parse_options(tail), **extra}
    for key in options:
        checks.choice(f"{head} option", key, [*AGENTS[head].options, *COMMON_OPTIONS])
    return head, options


def build(name: str, problem: Problem, V: float, multi: bool, /, **extra: Any) -> BuiltInAgent:
    """Build the agent `name:option=value,...` for a problem, a default V and a form of action."""
    head, options = parse_name(name, **extra)
    if not (AGENTS[head].any_problem or isinstance(problem, NetworkProblem)):
        general = ", ".join(key for key, entry in AGENTS.items() if entry.any_problem)
        raise InputError(f"{head} runs on networks only. For a general MDP use one of {general}.")
    if AGENTS[head].needs_frames:
        problem.require_frames(head)
    if (model := options.pop("model", None)) is not None:
        truth, problem = problem, problem_of(model)
        if problem.dynamics.spaces != truth.dynamics.spaces:
            raise InputError(
                "model must have the true network's spaces: the same queues, limits, servers, buffer, channel_state, "
                "and largest arrivals and channels. Derive it with network.scaled or network.replace."
            )
    setting = Setting(problem, checks.real("V", options.pop("V", V)), multi)
    return AGENTS[head].build(setting, **options)


def make_agent(name: str, env: Any, **options: Any) -> BuiltInAgent:
    """Build a built-in agent for an environment's network, V and form of action.

    Args:
        name: An agent's name, perhaps with options, as in `"ssp:window=20"`. `mdpnet list` shows them all.
        env: A single, vector or stable-baselines3 environment, wrapped or not. A network stands for its default
            environment, which has `actions="multi"` where flat actions are too many.
        **options: More options, which override those in the name.

    Returns:
        An agent with stable-baselines3's `predict`.

    Raises:
        InputError: The name or an option is unknown, or the agent cannot run on this network.
    """
    if hasattr(env, "action_space"):
        config = config_of(env)
        if config.scores:
            raise InputError(
                'Built-in agents may leave a server idle, which actions="scores" cannot say. Make the environment '
                'with actions="multi".'
            )
        return build(name, problem_of(config.dynamics), config.options.V, config.options.multi, **options)
    problem = problem_of(env)
    return build(name, problem, DEFAULT_V, needs_multi(problem.dynamics), **options)
