"""Scores and compares agents. Each seed is one unbroken run from empty, and all agents meet the same events."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpnet_agents.controllers.base import BuiltInAgent
from mdpnet_agents.controllers.guard import Guarded, Terms
from mdpnet_agents.evaluation.comparison import Comparison, rank
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.evaluation.delays import Followed, by_queue
from mdpnet_agents.evaluation.env_run import Loop
from mdpnet_agents.evaluation.metrics import Metrics, Reference, dropping_note, measure, uncharged_drops
from mdpnet_agents.evaluation.result import Result, summarise
from mdpnet_agents.evaluation.runner import RunGroup, run_all
from mdpnet_agents.evaluation.statistics import LEAST_SLOTS
from mdpnet_agents.evaluation.vector_run import VectorLoop, vector_form
from mdpnet_agents.policies.agent import TrainedAgent
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.contender import Agent, Contender, ProblemLike, is_model, warn_ignored
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.solvers.bounds.best import MAX_BUDGET, lower_bound
from mdpnet_agents.solvers.duals import InfeasibleError
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_agents.utils.progress import Progress, part_of, reporting
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError, UnsupportedError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats

FIRST_RESERVED_SEED = 10**9  # Training keeps below this.
MAX_SEED = 2**63 - 1
MAX_SEEDS = 10_000
MAX_SLOTS = 10**12
PATIENCE = 120.0  # The estimated CPU seconds past which an agent is left out of the default table.
_GREEDY = "backpressure:greedy=true"
_SOLVING = 0.125  # The share of the progress bar for the lower bound, which can take a minute.


def seed_list(seeds: int | Iterable[int]) -> list[int]:
    """List the seeds. A number means that many reserved seeds. A list is taken literally."""
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        return [FIRST_RESERVED_SEED + index for index in range(checks.whole("seeds", seeds, 1, MAX_SEEDS))]
    listed = [checks.whole("a seed", seed, 0, MAX_SEED) for seed in seeds]
    if not 1 <= len(listed) <= MAX_SEEDS or len(set(listed)) < len(listed):
        raise InputError(f"seeds must list from 1 to {MAX_SEEDS:,} different seeds, not {checks.shown(listed)}.")
    return listed


def _unvectorised(policy: Contender) -> list[str]:
    """Name the wrappers that keep an agent that takes batches off the vector environment."""
    lacking = [one for one in policy.wrappers if vector_form(one) is None]
    return [name_of(getattr(one, "func", one)) for one in lacking if policy.batched or is_model(policy.agent)]


def fallback_notes(name: str, policies: Sequence[Contender]) -> tuple[str, ...]:
    """Return a note if wrappers keep any of a row's policies off the vector environment."""
    slow = ", ".join(dict.fromkeys(wrapper for policy in policies for wrapper in _unvectorised(policy)))
    note = f"{name} ran on single environments, which is slower, for lack of a vector form of {slow}."
    return (note,) if slow else ()


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The network, V, run length and seeds of one evaluation."""

    problem: Problem
    V: float
    slots: int
    seeds: list[int]
    deterministic: bool = True
    given: Reference | None = None  # A ready reference, so that nothing is solved.
    budget: float | None = None  # On the mean ΣQ, for `keep_limits`.
    delays: bool = False  # Follow the packets, for the distribution of their delay.

    @classmethod
    def checked(
        cls,
        network: Any,
        V: float,
        slots: int,
        seeds: int | Iterable[int],
        deterministic: bool = True,
        reference: Reference | None = None,
        delays: bool = False,
    ) -> "Evaluation":
        return cls(
            V=checks.real("V", V),
            slots=checks.whole("slots", slots, 1, MAX_SLOTS),
            seeds=seed_list(seeds),
            deterministic=checks.flag("deterministic", deterministic),
            problem=problem_of(network),
            given=reference,
            delays=checks.flag("delays", delays),
        )

    @functools.cached_property
    def reference(self) -> Reference:
        return self._solve()

    def _solve(self, progress: Progress | None = None) -> Reference:
        reference = self.given or Reference.of(self.problem, progress)
        if self.slots < LEAST_SLOTS or (uncharged := uncharged_drops(self.problem.dynamics) / self.slots) <= 2e-4:
            return reference
        note = f"What the delay queues hold at the end is not charged, and can hide {uncharged:.2g} drops a slot."
        return dataclasses.replace(reference, notes=(*reference.notes, note))

    def _groups(self, policy: Contender) -> list[RunGroup]:
        dynamics, agent, terms = self.problem.dynamics, policy.agent, Terms(self.budget, self.slots)
        untouched = getattr(getattr(agent, "predict", None), "__func__", None) is BuiltInAgent.predict
        own_mask = agent.metadata.mask if isinstance(agent, TrainedAgent) else "feasible"
        if untouched and (mask := policy.env_kwargs.get("mask", "feasible")) not in ("feasible", own_mask):
            warn_ignored("mask", mask, "a built-in agent works out its own mask")
        if untouched and not (policy.wrappers or policy.env_kwargs.get("strict") or hasattr(agent, "observe")):
            player = agent if self.deterministic else agent.stochastic()
            player = Guarded(player, terms, dynamics) if policy.keep_limits else player
            starts = [functools.partial(Rollout, dynamics, player, seed, self.delays) for seed in self.seeds]
            return [RunGroup(start, compiled=True, slow=isinstance(agent, TrainedAgent)) for start in starts]
        batched = policy.batched or is_model(agent)
        batches = [self.seeds] if batched else [[seed] for seed in self.seeds]
        loop: Any = VectorLoop if batched and not _unvectorised(policy) else Loop

        def start(batch: list[int]) -> Any:
            player = loop(dynamics, policy, self.V, batch, deterministic=self.deterministic, terms=terms)
            return Followed(player, dynamics) if self.delays else player

        return [RunGroup(functools.partial(start, batch), compiled=False) for batch in batches]

    def play(
        self, rows: Sequence[Sequence[Contender]], workers: int | None = None, progress: Progress | bool | None = None
    ) -> list[list[list[tuple[Metrics, dict[str, Floats]]]]]:
        """Return the metrics and curves of each row's policies on each seed."""
        return list(map(self._measured, self._run(rows, workers, progress)))

    def _run(
        self, rows: Sequence[Sequence[Contender]], workers: int | None, progress: Progress | bool | None
    ) -> list[list[list[RunGroup]]]:
        workers = None if workers is None else checks.whole("workers", workers, 1, 4096)
        plan = [[self._groups(policy) for policy in row] for row in rows]
        with reporting(progress, "Simulating") as report:
            solving = 0.0 if self.given or "reference" in vars(self) else _SOLVING
            if solving:
                vars(self)["reference"] = self._solve(part_of(report, 0.0, solving))
            run_all([groups for row in plan for groups in row], self.slots, workers, part_of(report, solving, 1.0))
        return plan

    def _measured(self, row: list[list[RunGroup]]) -> list[list[tuple[Metrics, dict[str, Floats]]]]:
        read = functools.partial(
            measure, self.problem.dynamics, self.problem.largest_cost(), self.reference, self.V, self.slots
        )
        return [[read(history) for group in groups for history in group.histories] for groups in row]

    def _advice(self, name: str, policies: Sequence[Contender], metrics: Sequence[Sequence[Metrics]]) -> list[str]:
        """Note any guard, and a library's model (it has an `observation_space`) that drops nearly everything."""
        drops = [
            float(np.mean([run["penalty"] for run in runs]))
            for policy, runs in zip(policies, metrics, strict=True)
            if hasattr(policy.agent, "observation_space")
        ]
        note = dropping_note(self.problem.dynamics, max(drops, default=0.0))
        notes = [f"{name}{', at its worst' if len(policies) > 1 else ''}: {note}"] if note else []
        if any(policy.keep_limits for policy in policies):
            share = np.mean([run["overridden"] for runs in metrics for run in runs])
            notes.append(f"{name} played under keep_limits, which overrode {share:.1%} of its slots.")
        return notes

    def score(
        self,
        rows: Mapping[str, Sequence[Contender]],
        workers: int | None = None,
        progress: Progress | bool | None = None,
    ) -> list[Result]:
        """Play the rows, and summarise each."""
        scored = []
        for name, row in zip(rows, self._run(list(rows.values()), workers, progress), strict=True):
            policies = self._measured(row)
            curves = [curve for runs in policies for _, curve in runs]
            means = {key: np.mean([curve[key] for curve in curves], axis=0) for key in curves[0]}
            metrics = [[metrics for metrics, _ in runs] for runs in policies]
            advice = self._advice(name, rows[name], metrics)
            notes = (*self.reference.notes, *advice, *fallback_notes(name, rows[name]))
            scored.append(summarise(name, metrics, self.slots, means, notes, self.reference.feasible))
            if waits := [one for groups in row for group in groups for one in group.waits]:
                scored[-1].delays.update(by_queue(self.problem.dynamics, sum(waits[1:], waits[0]).toarray()))  # type: ignore[arg-type]
        return scored

    def default_rows(self) -> tuple[dict[str, list[Contender]], list[str]]:
        """Load every built-in agent that suits the problem, and notes on those that refuse it."""
        rows = {}
        left_out: dict[str, list[str]] = {}
        names = builtin.default_names(self.problem, self.V)
        for name in names:
            try:
                seconds = builtin.AGENTS[name].planning(self.problem, self.slots * len(self.seeds))
                # A general MDP has only the paper's agents, and its table needs a row.
                if seconds > PATIENCE and (name != names[0] or isinstance(self.problem, NetworkProblem)):
                    raise InputError("Each would take minutes. Name one to compare it, or ask for fewer slots.")
                rows[name] = policies_of(name, self.problem, self.V)
            except InputError as error:
                left_out.setdefault(str(error), []).append(name)
        for name, entry in builtin.AGENTS.items() if isinstance(self.problem, NetworkProblem) else ():
            if entry.by_default and not entry.trained and (reason := entry.support.refusal(self.problem.dynamics)):
                left_out.setdefault(f"Each {reason}.", []).append(name)
        if "backpressure" in rows and self.problem.dynamics.listed and self.problem.dynamics.source.conflicts:
            rows[_GREEDY] = policies_of(_GREEDY, self.problem, self.V)  # In turn, the first listed would always win.
        if not rows:
            raise UnsupportedError(
                f"No built-in agent suits this network. {' '.join(left_out)} Name an agent of your own."
            )
        return rows, [f"Left out: {', '.join(names)}. {reason}" for reason, names in left_out.items()]


def name_of(agent: Any) -> str:
    if isinstance(agent, Contender):
        return name_of(agent.agent)
    if isinstance(agent, list | tuple) and agent:
        return name_of(agent[0])
    if isinstance(agent, str | os.PathLike):
        return str(os.fspath(agent))
    return str(getattr(agent, "__name__", type(agent).__name__))


def named(agents: Any) -> dict[str, Any]:
    """Name the rows of a dict of agents, or of a list, in which each agent names itself."""
    if not isinstance(agents, Mapping):
        listed = list(agents) if isinstance(agents, list | tuple) else [agents]
        agents = {name_of(agent): agent for agent in listed}
        if len(agents) < len(listed):
            raise InputError("Two agents have the same name. Give each once, or name them in a dict.")
    if not agents:
        raise InputError("There is no agent to compare. Give one at least, or None for the default table.")
    return {str(name): agent for name, agent in agents.items()}


def named_rows(agents: Any, evaluation: Evaluation) -> dict[str, list[Contender]]:
    """Name the rows, and load their policies."""
    problem, V, slots = evaluation.problem, evaluation.V, evaluation.slots
    return {name: policies_of(agent, problem, V, slots) for name, agent in named(agents).items()}


def default_baseline(names: Sequence[str]) -> str:
    """The Lyapunov controller among these rows, or else the first."""
    return next((name for name in ("ssp", "backpressure") if name in names), names[0])


def _budget_bound(problem: Problem, row: Result) -> float | None:
    """Bound the drops of any policy with an ok row's mean ΣQ, or return None if no long run can keep it so low."""
    if row.verdict != "ok":
        return None
    budget = min(float(f"{row.stability_backlog:.2g}"), MAX_BUDGET)  # Rounded, so that rows share cached solutions.
    try:
        found = lower_bound(problem, budget)
    except InfeasibleError:
        return None
    return max(found.value - found.budget_price * (row.stability_backlog - budget), lower_bound(problem).value)


def evaluate(
    agent: Agent,
    network: ProblemLike = "paper",
    *,
    V: float = DEFAULT_V,
    slots: int = 10**6,
    seeds: int | Iterable[int] = 5,
    deterministic: bool = True,
    delays: bool = False,
    workers: int | None = None,
    progress: Progress | bool | None = None,
) -> Result:
    """Score one agent on a network or a general MDP.

    Args:
        agent: A name as on the command line, an object with `predict`, a function of one observation, a factory (it
            takes nothing, or `env`, or `seed`) that makes a fresh agent for each seed, a `Contender`, or a list of
            these, which makes one row.
        network: A preset's name, a network file, a dict, a `Network` or a general `MDP`.
        V: The weight of the penalty.
        slots: The length of each run.
        seeds: A number of reserved seeds, or a list of seeds.
        deterministic: Passed on to the agent's `predict`. False samples a policy's actions.
        delays: Also find the distribution of packet delay in each queue, as the result's `delays`.
        workers: Threads for built-in agents. By default, one for each core.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The verdict, and the mean and 95% interval of each metric. docs/judging.md defines them.

    Raises:
        InputError: If an argument is invalid, or the agent does not fit the network.
    """
    evaluation = Evaluation.checked(network, V, slots, seeds, deterministic, delays=delays)
    return evaluation.score(named_rows([agent], evaluation), workers, progress)[0]


def compare(
    agents: Mapping[str, Agent] | Sequence[Agent] | None = None,
    network: ProblemLike = "paper",
    *,
    V: float = DEFAULT_V,
    slots: int = 10**6,
    seeds: int | Iterable[int] = 5,
    deterministic: bool = True,
    baseline: str | None = None,
    budget_bounds: bool = False,
    delays: bool = False,
    workers: int | None = None,
    progress: Progress | bool | None = None,
) -> Comparison:
    """Score several agents on the same seeds, and rank them.

    Args:
        agents: Agents as in `evaluate`, by name or in a list. By default, every built-in agent that suits the network.
        network: A preset's name, a network file, a dict, a `Network` or a general `MDP`.
        V: The weight of the penalty.
        slots: The length of each run.
        seeds: A number of reserved seeds, or a list of seeds.
        deterministic: Passed on to each agent's `predict`. False samples a policy's actions.
        baseline: The row from which differences are taken. By default `ssp` or `backpressure`, else the first.
        budget_bounds: Also bound the drops at each ok row's own mean ΣQ. That can take 20 seconds a row.
        delays: Also find the distribution of packet delay in each queue, as each row's `delays`.
        workers: Threads for built-in agents. By default, one for each core.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The ranked rows. Index them by name, or print them as a table.

    Raises:
        InputError: If an argument is invalid, or an agent does not fit the network.
    """
    evaluation = Evaluation.checked(network, V, slots, seeds, deterministic, delays=delays)
    rows, notes = evaluation.default_rows() if agents is None else (named_rows(agents, evaluation), [])
    if baseline is None:
        baseline = default_baseline(list(rows))
    checks.choice("baseline", baseline, rows)
    budget_bounds = checks.flag("budget_bounds", budget_bounds)
    scored, reference = evaluation.score(rows, workers, progress), evaluation.reference
    if budget_bounds and reference.bound is not None:
        scored = [dataclasses.replace(row, budget_bound=_budget_bound(evaluation.problem, row)) for row in scored]
    return Comparison(
        rows=rank(scored, baseline),
        optimum=reference.optimum,
        feasible=reference.feasible,
        baseline=baseline,
        V=evaluation.V,
        slots=evaluation.slots,
        seeds=evaluation.seeds,
        penalty_name=evaluation.problem.penalty_name,
        notes=(*dict.fromkeys(note for row in scored for note in row.notes), *notes),
        bound=reference.bound,
        bound_method=reference.bound_method,
        queues=tuple(getattr(evaluation.problem.dynamics, "names", ())),
        limits=evaluation.problem.dynamics.cost_names[: evaluation.problem.dynamics.layout.limit_count],
    )
