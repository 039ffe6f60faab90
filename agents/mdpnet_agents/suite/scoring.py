"""Turns the runs of an agent's policies on a task into its score, with a bootstrap interval and any reasons for a 0."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri, stdtrit

from mdpnet_agents.evaluation.metrics import dropping_note
from mdpnet_agents.tasks import TOLERANCE, Task
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.checks import MAX_REAL, printable

RESAMPLES = 4000
SUSPECT_SCORE = 105  # On runs that are long enough, noise does not lift a score so far.
NUMBERS = ("penalty", "adjusted_penalty", "stability_backlog", "repaired")
BY_LIMIT = ("limit_cost", "limit_size")
LONGER_RUNS = "On a task of your own, give make_task more slots or seeds."

Runs: TypeAlias = Mapping[str, Any]  # One policy's metrics, each a list by seed.


class Score(NamedTuple):
    """A score, and how it varies with the evaluation seeds and with the training seeds."""

    value: float
    resampled: Floats  # The score on each bootstrap sample of the evaluation seeds.
    parts: Mapping[tuple[str, int], Floats]  # Each training seed's part in it, for each set of policies and its size.

    @property
    def ci95(self) -> list[float]:
        """Each side adds a percentile's distance and each set of policies' t-interval in quadrature."""
        training = [stdtrit(n - 1, 0.975) * part.std(ddof=1) / n**0.5 for (_, n), part in self.parts.items() if n > 1]
        low, high = np.quantile(self.resampled - self.value, [0.025, 0.975])
        below, above = math.hypot(min(low, 0), *training), math.hypot(max(high, 0), *training)
        return [max(self.value - below, 0.0), min(self.value + above, max(self.value, 100.0))]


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
    return Score(float(np.mean([one.value for one in known])), resampled, parts)


@dataclass(frozen=True, eq=False)
class TaskResult:
    """An agent on one task. The metrics are means over its policies, and None where the task was skipped."""

    bound: float
    budget: float
    score: float | None = None
    """100 × `bound` ÷ `adjusted_penalty` for each policy, or 0 for one that failed, and then the mean."""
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


def _excess(task: Task, means: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """By how much each limit and then the budget is exceeded, and the size of each. Any leading axes are kept."""
    over = means["stability_backlog"][..., None] - task.budget
    sizes = np.concatenate([np.maximum(means["limit_size"], 0.0), np.full_like(over, task.budget)], axis=-1)
    return np.maximum(np.concatenate([means["limit_cost"], over], axis=-1), 0.0), sizes


def charged(task: Task, means: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The adjusted drops with any excess charged, and the score."""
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


def _explain(task: Task, means: Mapping[str, Floats]) -> list[str]:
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
    if means["repaired"] > 0.5:
        notes.append(
            f"Most actions were infeasible and were repaired ({means['repaired']:.0%}). Use the action masks, and give "
            "the agent the mask and wrappers that it was trained with."
        )
    return notes


def score_task(task: Task, policies: Sequence[Runs], notes: Sequence[str] = ()) -> tuple[TaskResult, Score]:
    """Score each policy alone on its means over the seeds, and average."""
    arrays = {name: np.array([runs[name] for runs in policies], dtype=np.float64) for name in NUMBERS + BY_LIMIT}
    means = {name: array.mean(axis=1) for name, array in arrays.items()}
    adjusted, scores = charged(task, means)

    again = {name: np.einsum("rs,ps...->rp...", _weights(task.seeds), array) for name, array in arrays.items()}
    parts = {(task.policy_name, len(policies)): scores}
    score = Score(float(scores.mean()), charged(task, again)[1].mean(axis=1), parts)

    found = [
        f"Policy {index + 1} of {len(policies)}: {note}" if len(policies) > 1 else note
        for index in range(len(policies))
        for note in _explain(task, {name: mean[index] for name, mean in means.items()})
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
    ), score
