"""Tasks on unreserved seeds, on which checkpoints and settings may be chosen."""

import dataclasses
from collections.abc import Iterable

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED, MAX_SLOTS, seed_list
from mdpnet_agents.evaluation.runner import CURVE_POINTS
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.tasks.runs import evaluation_of, runs_of
from mdpnet_agents.tasks.task import Task
from mdpnet_agents.utils import cache
from mdpnet_agents.utils.progress import preparing
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

FIRST_SEED = 900_000_000  # Far from the small seeds of training, whose events would be the same.


def for_validation(task: Task, slots: int | None, seeds: int | Iterable[int] | None) -> Task:
    """The task with other runs. A holding task's reference plays them too."""
    slots = task.slots if slots is None else checks.whole("slots", slots, CURVE_POINTS, MAX_SLOTS)
    chosen = seed_list(task.seeds if seeds is None else seeds)
    if not isinstance(seeds, Iterable):
        chosen = [FIRST_SEED + index for index in range(len(chosen))]
    if len(chosen) < 2 or max(chosen) >= FIRST_RESERVED_SEED:
        raise InputError(f"Validation needs two seeds or more, all below the reserved {FIRST_RESERVED_SEED:,}.")
    task = dataclasses.replace(task, slots=slots, seeds=len(chosen), validation_seeds=tuple(chosen))
    if not task.holding:
        return task
    evaluation = evaluation_of(task, deterministic=True)

    def play() -> list[float]:
        policy = one_policy("reference", evaluation.problem, evaluation.V, "validation")
        with preparing(f"Playing the reference of {checks.printable(task.name)}") as progress:
            return runs_of(policy, evaluation, None, progress)["penalty"]

    key = ["reference", evaluation.problem.fingerprint, task.reference_costs, slots, chosen]
    return dataclasses.replace(task, reference_costs=tuple(cache.cached(key, play)))
