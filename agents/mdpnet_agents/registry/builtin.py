"""The built-in agents by name, and the `name:option=value,...` notation."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mdpnet_agents.controllers import deadlines, frame_based, heuristics, opportunistic, pressure, tuned
from mdpnet_agents.controllers.anchored import UPDATE_EVERY, Anchored
from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.controllers.guard import Guarded, Terms
from mdpnet_agents.controllers.index import Index
from mdpnet_agents.controllers.optimal_holding import dynamic_programming
from mdpnet_agents.policies import shipped
from mdpnet_agents.policies.learners import LEARNERS, Registration
from mdpnet_agents.policies.reference import reference
from mdpnet_agents.registry.contender import env_arguments, from_factory
from mdpnet_agents.registry.names import parse_options, unguarded
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import DEFAULT_WINDOW, FACTORED, FRAMES, Problem
from mdpnet_agents.solvers.queues.model import QUEUE_MODELS
from mdpnet_env import NetworkEnv
from mdpnet_env.core.dynamics import DEFAULT_V, needs_multi
from mdpnet_env.envs.config import config_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.support import ANY_KEYS, ANY_LINKS, ANY_SOURCES, COSTS, Support, features
from mdpnet_env.utils import checks
from mdpnet_env.wrappers.base import budget_of


@dataclass(frozen=True)
class AgentEntry:
    """How to build one built-in agent, and where it runs."""

    build: Callable[..., Any]  # Takes a `Setting`, then the agent's options by keyword.
    support: Support
    tradeoff: str | None = None  # The option that trades drops against backlog.
    by_default: bool = True  # False if it takes too long to build for the default table.
    suits: tuple[str, ...] = ()  # If any, it joins the default table only where a network has one of these features.
    trained: bool = False  # It runs only on networks with the spaces of one that it was trained on.
    planning: Callable[[Problem, int], float] = lambda problem, slots: 0.0  # About its CPU seconds over these slots.
    registration: Registration | None = None  # Of a user's agent, which takes only options and ignores `support`.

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

    return AgentEntry(build, FRAMES, "V", planning=planning)


def _anchored_planning(problem: Problem, slots: int) -> float:
    return (100 + slots / UPDATE_EVERY) * problem.step_seconds(None, True)  # It solves for the optimum first.


STEERED = ANY_SOURCES.handling(*COSTS)  # Of the schedulers that hold ΣQ at a budget.
_QUEUEING = ("links", "stability_holding")

UNTRAINED: dict[str, AgentEntry] = {
    "ssp": _framed(frame_based.RobbinsMonroController, DEFAULT_WINDOW, solving=False),
    "ssp-exact": _framed(frame_based.ExactController, None, solving=True),
    "ssp-empirical": _framed(frame_based.EmpiricalController, DEFAULT_WINDOW, solving=True),
    "anchored": AgentEntry(
        Anchored, FACTORED.without("mdp", "max_loss"), "stability_backlog", planning=_anchored_planning
    ),
    "index": AgentEntry(Index, QUEUE_MODELS, "stability_backlog"),
    "dynamic-programming": AgentEntry(
        dynamic_programming, ANY_LINKS.handling("energy", "energy_cost"), "stability_backlog", by_default=False
    ),
    "backlog-weight": AgentEntry(opportunistic.BacklogWeight, STEERED, "stability_backlog"),
    "m-lwdf": AgentEntry(opportunistic.LargestWeightedDelay, STEERED, "stability_backlog"),
    "proportional-fair": AgentEntry(opportunistic.ProportionalFair, STEERED, "stability_backlog"),
    "backpressure": AgentEntry(pressure.Backpressure, ANY_KEYS, suits=(*_QUEUEING, "energy")),
    "tuned-backpressure": AgentEntry(tuned.TunedBackpressure, ANY_KEYS, by_default=False),
    "reference": AgentEntry(reference, ANY_KEYS, by_default=False),
    "max-weight": AgentEntry(heuristics.MaxWeight, ANY_KEYS),
    "c-mu": AgentEntry(pressure.CMu, ANY_KEYS, suits=_QUEUEING),
    "edf": AgentEntry(deadlines.EarliestDeadline, ANY_KEYS, suits=("deadline",)),
    "ldf": AgentEntry(deadlines.LargestDebt, ANY_KEYS, suits=("max_loss",)),
    "longest-queue": AgentEntry(heuristics.LongestQueue, ANY_KEYS, "threshold"),
    "priority": AgentEntry(heuristics.Priority, ANY_KEYS, "threshold"),
    "round-robin": AgentEntry(heuristics.RoundRobin, ANY_KEYS.without("links"), "threshold"),
    "random": AgentEntry(heuristics.RandomAgent, ANY_KEYS),
}


class _Agents(Mapping[str, AgentEntry]):
    """Every agent by name. A learner's entry is worked out from its record, and plays its shipped policy."""

    def __getitem__(self, name: str) -> AgentEntry:
        if name not in LEARNERS:
            return UNTRAINED[name]
        if (learner := LEARNERS[name]).portable:
            return AgentEntry(shipped.builder(name), learner.support, "stability_backlog", by_default=False)
        return AgentEntry(shipped.builder(name), learner.support, trained=True, by_default=not learner.linked)

    def __iter__(self) -> Iterator[str]:
        return iter([*UNTRAINED, *LEARNERS])

    def __len__(self) -> int:
        return len(UNTRAINED) + len(LEARNERS)


AGENTS = _Agents()
ESTIMATING = "estimate-then-plan"  # A learner with no shipped policy, so only the suite runs it.
LEARNER_HINT = "is a learner. Give it a row of its own in mdpnet suite, with --steps, or steps= in Python."
COMMON_OPTIONS = ("V", "model")
OPTION_HELP = {
    "V": "the penalty's weight; by default the environment's or the comparison's",
    "model": "a network that the agent believes in place of the true one",
    "keep_limits": "override its actions where they would break a limit or a task's budget",
    "window": "past slots that are sampled, and by which delayed weights lag; or over which throughput is averaged",
    "updates": "Robbins-Monro updates a frame",
    "delayed": "freeze the Θ of the window's oldest slot, as in the paper's delayed-queue analysis",
    "live": "use the current Θ in the greedy step",
    "stability_backlog": "the mean ΣQ to aim for; by default 40 + 2N, and for index and learned-index 15N at least",
    "training_seed": "which of the shipped policies; for the PPO learners, stability_backlog picks the task",
    "learn": "estimate the distributions from observations instead of being told",
    "threshold": "admit up to this backlog; by default the backlog limit rounded up",
    "hops": "a bias towards the way out, for each hop that a link saves",
    "exponent": "the power of the backlogs",
    "idle": "let a server idle unless some link's weight is above 0",
    "greedy": "with conflicts between servers, let the heaviest choose first, and not the first listed",
    "effort": "multiplies the work of the search, which by default is about three CPU minutes",
    "file": "a rule that mdpnet tune has saved",
    "seed": "the seed of the agent's own random stream, or of its search",
}


def default_names(problem: Problem, V: float) -> list[str]:
    """List the agents that `compare` runs by default. A trained policy is listed only for its own network and V."""
    return [
        name
        for name, entry in AGENTS.items()
        if entry.by_default
        and (not entry.suits or features(problem.dynamics).keys() & entry.suits)
        and not entry.support.refusal(problem.dynamics)
        and (not entry.trained or shipped.is_trained_for(name, problem, V))
    ]


def is_built_in(name: str) -> bool:
    return name.partition(":")[0].strip() in AGENTS


def registration_of(name: str) -> Registration | None:
    """Return the registration of a user's agent, whose name may have options."""
    entry = UNTRAINED.get(name.partition(":")[0].strip())
    return entry.registration if entry else None


def parse_name(name: str, **extra: Any) -> tuple[str, dict[str, Any]]:
    """Split `name:option=value,...` into a built-in agent's name and its options, which `extra` overrides."""
    if not isinstance(name, str):
        raise InputError(f"An agent's name must be text, such as 'ssp', not {checks.shown(name)}.")
    head, _, tail = name.partition(":")
    if head.strip() == ESTIMATING:
        raise InputError(f"{ESTIMATING} {LEARNER_HINT}")
    head = checks.choice("agent", head.strip(), AGENTS)
    options = {**parse_options(tail), **extra}
    common = () if registration_of(head) else COMMON_OPTIONS
    for key in options:
        checks.choice(f"{head} option", key, [*AGENTS[head].options, *common])
    return head, options


def _require(name: str, problem: Problem) -> None:
    """Refuse a problem that the agent does not support, and name the untrained agents that do."""
    if AGENTS[name].support.refusal(problem.dynamics):
        able = [other for other in default_names(problem, DEFAULT_V) if not AGENTS[other].trained]
        advice = f"Use {', '.join(able)}." if able else "No built-in agent does."
        AGENTS[name].support.require(name, problem.dynamics, advice)


def build(name: str, problem: Problem, V: float, multi: bool, /, **extra: Any) -> Any:
    """Build the agent `name:option=value,...` for a problem, a default V and a form of action."""
    head, options = parse_name(name, **extra)
    if registration_of(head):
        return AGENTS[head].build(**options)
    _require(head, problem)
    if (model := options.pop("model", None)) is not None:
        truth, problem = problem, problem_of(model)
        _require(head, problem)
        if problem.dynamics.spaces != truth.dynamics.spaces:
            raise InputError(
                "model must have the true network's spaces: the same queues, limits, servers, buffer, channel_state, "
                "and largest arrivals and channels. Derive it with network.scaled or network.replace."
            )
    setting = Setting(problem, checks.real("V", options.pop("V", V)), multi)
    return AGENTS[head].build(setting, **options)


def make_agent(name: str, env: Any, **options: Any) -> Any:
    """Build a built-in or registered agent for an environment's network, V and form of action.

    Args:
        name: An agent's name, perhaps with options, as in `"ssp:window=20"`. `mdpnet list` shows them all.
        env: A single, vector or stable-baselines3 environment, wrapped or not. A network stands for its default
            environment, which has `actions="multi"` where servers are listed or flat actions too many.
        **options: More options, which override those in the name.

    Returns:
        An agent with stable-baselines3's `predict`, or the registered one. A factory is called with `env` and seed 0.

    Raises:
        InputError: The name or an option is unknown, or the agent cannot run on this network.
    """
    name, guarded = unguarded(name) if isinstance(name, str) else (name, False)
    if checks.flag("keep_limits", options.pop("keep_limits", guarded)):
        if not isinstance(agent := make_agent(name, env, **options), BuiltInAgent):
            raise InputError(f"{name} is registered, so it takes keep_limits only where it is scored. Leave it out.")
        if hasattr(env, "action_space"):
            return Guarded(agent, Terms(budget_of(env)), config_of(env).dynamics)
        return Guarded(agent, Terms(), problem_of(env).dynamics)
    head, chosen = parse_name(name, **options)
    if registration_of(head):
        policy = AGENTS[head].build(**chosen)
        if not hasattr(env, "action_space"):
            dynamics = problem_of(env).dynamics
            env = NetworkEnv(dynamics, **env_arguments(policy, dynamics, DEFAULT_V))
        return from_factory(policy.agent, {"env": env, "seed": 0})
    if hasattr(env, "action_space"):
        config = config_of(env)
        for told in ("network", "networks"):  # A learner's or a model-free agent's environment refuses these.
            getattr(getattr(env, "unwrapped", env), told, None)
        if config.scores:
            raise InputError(
                'Built-in agents return picks, which actions="scores" cannot always say. Make the environment '
                'with actions="multi".'
            )
        return build(name, problem_of(config.dynamics), config.options.V, config.options.multi, **options)
    problem = problem_of(env)
    return build(name, problem, DEFAULT_V, needs_multi(problem.dynamics), **options)
