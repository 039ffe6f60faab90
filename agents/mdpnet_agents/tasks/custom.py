"""Tasks that users make from their own networks. They form a task set apart from the suite's."""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdpnet_agents.evaluation.protocol import MAX_SEEDS, MAX_SLOTS
from mdpnet_agents.solvers.bounds.best import lower_bound
from mdpnet_agents.tasks.frozen import default_set, list_tasks
from mdpnet_agents.tasks.task import Task
from mdpnet_agents.tasks.task_set import TaskSet
from mdpnet_agents.utils.progress import Progress
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import in_cost_units
from mdpnet_env.utils import checks

CUSTOM = "custom"  # The track of every such task.
LEAST_BOUND = 1e-9  # Anything smaller is the solvers' rounding.
LEAST_DROPS = 10  # That the bound must come to in one run.
_INSTEAD = "Use compare, which needs no bound."


def _name(name: str | None, network: Any, budget: float) -> str:
    if name is None:
        name = f"{Path(network).stem if isinstance(network, str | os.PathLike) else 'network'}-{budget:g}"
    if not (isinstance(name, str) and name and name.isprintable()):
        raise InputError(f"name must be one line of text, not {checks.shown(name)}.")
    # Results are stored by a task's name, and the rest are the other columns of table.csv.
    if name in {*default_set().tasks, *default_set().tracks, CUSTOM, "suite", "agent"}:
        raise InputError(f"The suite uses the name {name!r} already. Give the task, or its network's file, another.")
    return name


def _check_measurable(bound: float, slots: int) -> None:
    """`bound` is in drops of the highest cost."""
    if bound < LEAST_BOUND:
        raise InputError(f"The lower bound on this network's drops is 0, so every score would be 0. {_INSTEAD}")
    if slots < (least := math.ceil(LEAST_DROPS / bound)):
        raise InputError(
            f"The lower bound on this network's drops is {bound:.2g} a slot, which runs of {slots:,} slots are too "
            f"short to tell from 0. {_INSTEAD} Or raise the load, or give make_task slots={least:_} or more."
        )


def bound_and_prices(network: Network, budget: float, progress: Progress | bool | None = None) -> dict[str, Any]:
    """Solve for the fields of a `Task` that score its runs."""
    dynamics = NetworkDynamics(network)
    if dynamics.has_traces:
        raise InputError(f"A score needs a lower bound, and none is proved with a recorded trace. {_INSTEAD}")
    within, free = lower_bound(network, budget, progress=progress), lower_bound(network)  # The first solves both.
    limits, dropped = dynamics.limits, dynamics.delay_queues["drop_cost"]
    # A packet that is left counts as dropped, so it also returns the credit that it earned under a limit on delay.
    credits = limits["delay"] * np.maximum(within.duals, free.duals)[: len(limits)]
    return {
        "bound": within.value,
        "exact": within.exact,
        "method": within.method,
        "leftover_prices": tuple(free.duals.tolist()),
        "excess_prices": (*within.duals[: len(limits)].tolist(), within.budget_price),
        "held_prices": tuple((dropped + np.bincount(limits["queue"], credits, dynamics.delay_count)).tolist()),
    }


def make_task(
    network: Any,
    budget: float,
    *,
    name: str | None = None,
    slots: int = 100_000,
    seeds: int = 8,
    progress: Progress | bool | None = None,
) -> Task:
    """Make a task of your own network, to train on and to pass to `run_suite` among its `tasks`.

    This solves for the network's lower bounds, with and without the budget. They are cached on disk.

    Args:
        network: A preset's name, a network file's path, a dict of its keys or a `Network`.
        budget: The most that the mean total backlog ΣQ of the stability queues may be.
        name: What tables call it, and `{task}` in a path. By default the file's name and the budget, as in `video-60`.
        slots: The length of each scored run.
        seeds: The number of reserved seeds on which it is scored.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The task, whose track is `"custom"`.

    Raises:
        InputError: An argument is invalid, or there is no bound that runs of this length can tell from 0.
        InfeasibleError: No policy can meet the limits and the budget.
    """
    loaded, budget = Network.load(network), checks.real("budget", budget)
    if budget <= 0:
        raise InputError("budget must be above 0. It is the most packets that the stability queues hold on average.")
    name = _name(name, network, budget)
    slots, seeds = checks.whole("slots", slots, 1, MAX_SLOTS), checks.whole("seeds", seeds, 2, MAX_SEEDS)
    task = Task(name, CUSTOM, loaded, budget, slots=slots, seeds=seeds, **bound_and_prices(loaded, budget, progress))
    _check_measurable(task.bound / in_cost_units(task.network)[1], slots)
    return task


def set_of(tasks: Sequence[Task]) -> TaskSet:
    """The set that these tasks belong to. A user's tasks are a whole set, with no baselines."""
    if tasks[0].track == CUSTOM:
        return TaskSet(CUSTOM, 1, "custom tasks", {task.name: task for task in tasks})
    return default_set()


def chosen_tasks(tracks: str | Iterable[str] | None, tasks: str | Task | Iterable[str | Task] | None) -> list[Task]:
    """The tasks that `run_suite`'s arguments name: some of the suite's, or else custom ones."""
    tasks = [tasks] if isinstance(tasks, Task) else tasks
    if isinstance(tasks, str) or not isinstance(tasks, Iterable):
        return list_tasks(tracks, tasks)
    given = list(tasks)
    own = [task for task in given if isinstance(task, Task) and task.track == CUSTOM]
    if not own:
        found = list_tasks(tracks, [task.name if isinstance(task, Task) else task for task in given])
        if any(isinstance(task, Task) and task not in found for task in given):
            raise InputError("The suite's tasks are frozen. To change one, make your own with make_task.")
        return found
    if tracks is not None or len(own) < len(given):
        raise InputError("Custom tasks are scored apart from the suite's. Run each kind by itself.")
    if len({task.name for task in own}) < len(own):
        raise InputError("Two tasks have the same name. Give make_task a name for each.")
    return own
