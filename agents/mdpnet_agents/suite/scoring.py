"""Turns the runs of an agent's policies on a task into its score, with a bootstrap interval and any reasons for a 0."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri, stdtrit

from mdpnet_agents.evaluation.metrics import dropping_note
from mdpnet_agents.evaluation.statistics import growing
from mdpnet_agents.tasks import TOLERANCE, Task
from mdpnet_agents.tasks.runs import BY_LIMIT, NUMBERS
from mdpnet_agents.tasks.training_envs import BUDGET_COST
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.checks import MAX_REAL, printable

RESAMPLES = 4000
SUSPECT_SCORE = 105  # On runs that are long enough, noise does not lift a score so far.
GROWTH_LEVEL = 0.001  # Of the test for growing queues in a holding task: half for ΣQ, and half for the single queues.
SHORT_GUARD = 20_000
LONGER_RUNS = "On a task of your own, give make_task more slots or seeds."
_UNSTABLE = (
    "Unstable: its queues still grow in the second half of the runs. See which with mdpnet compare --by-queue; in "
    "training, start some episodes from long queues."
)

Runs: TypeAlias = Mapping[str, Any]  # One policy's metrics, each a list by seed.
Means: TypeAlias = Mapping[str, Floats]
_Scored: TypeAlias = tuple[Floats, Floats, Floats, list[list[str]]]  # By policy: cost, score, resampled score, notes.


class Score(NamedTuple):
    """A score, and how it varies with the evaluation seeds and with the training seeds."""

    value: float
    resampled: Floats  # The score on each bootstrap sample of the evaluation seeds.
    parts: Mapping[tuple[str, int], Floats]  # Each training seed's part in it, for each set of policies and its size.
    most: float = 100.0  # What no policy passes in the long run.
    least: float = 0.0

    @property
    def ci95(self) -> list[float]:
        """Each side adds a percentile's distance and each set of policies' t-interval in quadrature."""
        training = [stdtrit(n - 1, 0.975) * part.std(ddof=1) / n**0.5 for (_, n), part in self.parts.items() if n > 1]
        low, high = np.quantile(self.resampled - self.value, [0.025, 0.975])
        below, above = math.hypot(min(low, 0), *training), math.hypot(max(high, 0), *training)
        return [max(self.value - below, self.least), min(self.value + above, max(self.value, self.most))]

    def less(self, other: "Score") -> "Score":
        """The paired difference: both met the same events, and they were trained apart."""
        parts = {**self.parts, **{(f"\0{name}", size): part for (name, size), part in other.parts.items()}}
        return Score(self.value - other.value, self.resampled - other.resampled, parts, math.inf, -math.inf)


def mean_score(scores: Sequence[Score | None]) -> Score | None:
    """The mean, or None if any score is missing. Tasks vary together only by the seeds or policies that they share."""
    known = [score for score in scores if score is not None]
    if len(known) < len(scores):
        return None
    parts: dict[tuple[str, int], Floats] = {}
    for score in known:
        for policies, part in score.parts.items():
            parts[policies] = parts.get(policies, 0.0) + part / len(known)
    resampled = np.mean([one.resampled for one in known], axis=0)
    return Score(float(np.mean([one.value for one in known])), resampled, parts, known[0].most)


@dataclass(frozen=True, eq=False)
class TaskResult:
    """An agent on one task. The metrics are means over its policies, and None where the task was skipped."""

    bound: float | None
    budget: float | None
    score: float | None = None
    """100 × `bound`, or `reference_cost`, ÷ `adjusted_penalty` for each policy, or 0 if it failed; then the mean."""
    ci95: list[float] | None = None
    adjusted_penalty: float | None = None
    """Drops a slot, with what is left in the queues and any excess over a limit or the budget charged."""
    penalty: float | None = None
    stability_backlog: float | None = None
    policy_scores: list[float] = field(default_factory=list)
    """The score of each training seed."""
    skipped: str | None = None
    """Why the task was not played."""
    notes: tuple[str, ...] = ()
    """Why a policy scored 0 or badly, with what to try, and any warnings."""
    runs: Sequence[Runs] = field(default=(), repr=False)
    """For each policy, every run's metrics as `evaluate` defines them."""
    reference_cost: float | None = None
    """In a holding task, which has no bound or budget. Its costs leave out the first fifth of each run."""
    queue_costs: list[float] | None = None
    """Each queue's part of `penalty`. None in results from before it was kept."""
    limit_use: dict[str, float | None] = field(default_factory=dict)
    """The share of each limit, and of the budget, that was used. None where its size is 0."""
    overridden: float | None = None
    """Under `keep_limits`, the share of slots in which the guard changed the action."""
    steps_used: float | None = None
    """A learner's steps. This and `training_cost`, the mean penalty in those steps, are means over training seeds."""
    training_cost: float | None = None
    folders: Sequence[str] = ()
    """Where in `out` a built-in learner's policy is, for each training seed."""


def _excess(task: Task, means: Means) -> tuple[Floats, Floats]:
    """By how much each limit and then the budget is exceeded, and the size of each. Any leading axes are kept."""
    assert task.budget is not None
    over = means["stability_backlog"][..., None] - task.budget
    sizes = np.concatenate([np.maximum(means["limit_size"], 0.0), np.full_like(over, task.budget)], axis=-1)
    return np.maximum(np.concatenate([means["limit_cost"], over], axis=-1), 0.0), sizes


def charged(task: Task, means: Means) -> tuple[Floats, Floats]:
    """The adjusted drops with any excess charged, and the score."""
    assert task.bound is not None
    excess, sizes = _excess(task, means)
    adjusted = means["adjusted_penalty"] + excess @ task.excess_prices
    scores = 100 * task.bound / np.maximum(adjusted, 1 / MAX_REAL)  # A bootstrap sample's drops can be below 0.
    return adjusted, np.where((excess > TOLERANCE * sizes).any(axis=-1), 0.0, scores)


@functools.cache
def _weights(seeds: int) -> Floats:
    """Gaussian bootstrap weights, under which a mean's middle 95% is Student's interval, however few the seeds."""
    draws = np.random.default_rng(seeds).standard_normal((RESAMPLES // 2, seeds))
    draws = np.vstack([draws, -draws])
    scale = stdtrit(seeds - 1, 0.975) / ndtri(0.975) / math.sqrt(seeds * (seeds - 1))
    return np.asarray(1 / seeds + scale * (draws - draws.mean(axis=1, keepdims=True)))


def _explain(task: Task, means: Means) -> list[str]:
    """What is wrong with one policy, and what to try."""
    excess, sizes = _excess(task, means)
    over, notes = excess > TOLERANCE * sizes, []
    if over[-1]:
        notes.append(
            f"Over the budget: the mean ΣQ is {means['stability_backlog']:,.1f}, and the budget {task.budget:g}. Serve "
            'the stability queues more; in training, price the cost named "budget" of the task\'s environment.'
        )
    if over[:-1].any():
        # A delay limit has the size 0 where nothing is admitted.
        shares = np.divide(excess, sizes, out=np.where(over, np.inf, 0.0), where=sizes > 0)
        worst, others = int(np.argmax(shares[:-1])), int(over[:-1].sum()) - 1
        name = printable(dynamics_of(task.network).cost_names[worst])
        amount = f" by {shares[worst]:.1%}" if sizes[worst] else ""
        more = f", and over {others} more" if others else ""
        notes.append(
            f"Over the limit {name}{amount}{more}. Admit fewer packets to that queue or serve it more; in training, "
            'price its entry of info["costs"].'
        )
    if charged(task, means)[1] > SUSPECT_SCORE:
        notes.append(f"No policy scores above 100 in the long run, so these runs are too short. {LONGER_RUNS}")
    if dropping := dropping_note(dynamics_of(task.network), float(means["penalty"])):
        notes.append(dropping)
    return notes


def _against_bound(task: Task, means: Means, again: Means, arrays: Means) -> _Scored:
    notes = [_explain(task, dict(zip(means, own, strict=True))) for own in zip(*means.values(), strict=True)]
    return *charged(task, means), charged(task, again)[1], notes


def _against_reference(task: Task, means: Means, again: Means, arrays: Means) -> _Scored:
    """The reference's runs are resampled with the agent's, since both met the same events."""
    costs, stable = means["penalty"], ~growing(arrays, task.slots, GROWTH_LEVEL / 2, GROWTH_LEVEL / 2)
    scores, resampled = (
        100 * stable * reference / np.maximum(own, 1 / MAX_REAL)
        for reference, own in (
            (task.reference_cost or 0, costs),
            ((_weights(task.seeds) @ task.reference_costs)[:, None], again["penalty"]),
        )
    )
    notes = [[] if one else [_UNSTABLE] for one in stable]
    for own, score, samples in zip(notes, scores, resampled.T, strict=True):
        if score > 100.05 and not task.validation_seeds and np.quantile(samples, 0.025) > 100:
            own.append(f"It beats the reference, {task.method}, by more than its interval: a new record.")
    return costs, scores, resampled, notes


def _limit_use(task: Task, means: Means) -> dict[str, float | None]:
    if task.budget is None:
        return {}
    costs, sizes = (means[name].mean(axis=0) for name in BY_LIMIT)
    names = dynamics_of(task.network).cost_names
    uses = {
        name: float(1 + cost / size) if size > 1e-9 else None
        for name, cost, size in zip(names[: len(costs)], costs, sizes, strict=True)
    }
    return uses | {BUDGET_COST: float(means["stability_backlog"].mean() / task.budget)}


def score_task(task: Task, policies: Sequence[Runs], notes: Sequence[str] = ()) -> tuple[TaskResult, Score]:
    """Score each policy alone on its means over the seeds, and average."""
    names = [name for name in policies[0] if all(name in runs for runs in policies)]
    arrays = {name: np.array([runs[name] for runs in policies], dtype=np.float64) for name in names}
    shares = [np.mean(runs.get("overridden", 0)) for runs in policies]
    means = {name: arrays[name].mean(axis=1) for name in NUMBERS + BY_LIMIT}
    again = {name: np.einsum("rs,ps...->rp...", _weights(task.seeds), arrays[name]) for name in means}
    scorer = _against_reference if task.holding else _against_bound
    adjusted, scores, resampled, faults = scorer(task, means, again, arrays)
    parts = {(task.policy_name, len(policies)): scores}
    score = Score(float(scores.mean()), resampled.mean(axis=1), parts, math.inf if task.holding else 100.0)

    for own, repaired, value in zip(faults, means["repaired"], scores, strict=True):
        if repaired > 0.5 and (value < 90 or not task.holding):  # With links, a repaired pick may be as good as idling.
            own.append(
                f"Most actions were infeasible and were repaired ({repaired:.0%}). Use the action masks, and give "
                "the agent the mask and wrappers that it was trained with."
            )
    if "overridden" in arrays and task.slots < SHORT_GUARD and not (task.holding or scores.all()):
        notes = [*notes, f"keep_limits needs runs of about {SHORT_GUARD:,} slots to make up for a poor start."]
    found = [
        f"Policy {index + 1} of {len(policies)}: {note}" if len(policies) > 1 else note
        for index, own in enumerate(faults)
        for note in own
    ]
    return TaskResult(
        bound=task.bound,
        budget=task.budget,
        score=score.value,
        ci95=score.ci95,
        adjusted_penalty=float(adjusted.mean()),
        penalty=float(means["penalty"].mean()),
        stability_backlog=float(means["stability_backlog"].mean()),
        policy_scores=scores.tolist(),
        notes=tuple(dict.fromkeys([*found, *notes])),
        runs=policies,
        reference_cost=task.reference_cost,
        queue_costs=arrays["queue_cost"].mean(axis=(0, 1)).tolist() if "queue_cost" in arrays else None,
        limit_use=_limit_use(task, means),
        overridden=float(np.mean(shares)) if any("overridden" in runs for runs in policies) else None,
    ), score
