"""Plays a task's runs, and keeps the figures that score them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import Evaluation, seed_list
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.tasks.task import UNCOUNTED, Task
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.core.dynamics import DEFAULT_V

NUMBERS = ("penalty", "adjusted_penalty", "stability_backlog", "repaired")
BY_LIMIT = ("limit_cost", "limit_size")
GROWTH = ("growth", "growth_variance")  # Only a holding task keeps these.


def evaluation_of(task: Task, deterministic: bool, slots: int | None = None, seeds: Sequence[int] = ()) -> Evaluation:
    """The task's scored runs, or others with its prices. Nothing is solved, since those are frozen."""
    problem, runs = (
        problem_of(task.network),
        (slots or task.slots, seed_list(seeds or task.validation_seeds or task.seeds)),
    )
    prices = np.zeros(len(problem.dynamics.cost_names)) if task.holding else np.array(task.leftover_prices)
    reference = Reference(None, prices, True, held_prices=task.held_prices, uncounted=UNCOUNTED * task.holding)
    return Evaluation(problem, DEFAULT_V, *runs, deterministic, given=reference, budget=task.budget)


def runs_of(
    policy: Contender, evaluation: Evaluation, workers: int | None, progress: Progress | None
) -> dict[str, list[Any]]:
    """Each figure by seed. In a holding task, the means leave out the first part of each run."""
    model = evaluation.problem.dynamics
    holding, played = model.holding and not model.delay_count, evaluation.play([[policy]], workers, progress)[0][0]
    for metrics, curves in played if holding else ():
        counted = np.diff(
            np.maximum(curves["slot"], UNCOUNTED * evaluation.slots), prepend=UNCOUNTED * evaluation.slots
        )
        metrics |= {name: float(np.average(curves[name], weights=counted)) for name in ("penalty", "stability_backlog")}
        metrics["adjusted_penalty"] = metrics["penalty"]
    names = (*NUMBERS, *BY_LIMIT, "queue_cost", *GROWTH * holding, *["overridden"] * policy.keep_limits)
    return {name: [metrics[name] for metrics, _ in played] for name in names}
