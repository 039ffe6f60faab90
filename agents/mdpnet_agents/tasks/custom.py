"""Tasks that users make from their own networks. They form a task set apart from the suite's."""

import dataclasses
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdpnet_agents.evaluation.protocol import MAX_SEEDS, MAX_SLOTS
from mdpnet_agents.evaluation.runner import CURVE_POINTS
from mdpnet_agents.policies.reference import method_of
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.solvers.bounds.best import lower_bound
from mdpnet_agents.solvers.duals.capacity import overload
from mdpnet_agents.tasks.frozen import SUITES, default_set, list_tasks, suite_of
from mdpnet_agents.tasks.runs import evaluation_of, runs_of
from mdpnet_agents.tasks.task import Task
from mdpnet_agents.tasks.task_set import TaskSet
from mdpnet_agents.utils.progress import Progress, reporting
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import drop_factors
from mdpnet_env.network.spec import in_cost_units
from mdpnet_env.utils import checks

CUSTOM = "custom"  # The track of every such task.
LEAST_BOUND = 1e-9  # Anything smaller is the solvers' rounding.
LEAST_DROPS = 10  # That the bound must come to in one run.
_INSTEAD = "Use compare, which needs no bound."


def _name(name: str | None, network: Any, budget: float | None) -> str:
    if name is None:
        name = Path(network).stem if isinstance(network, str | os.PathLike) else "network"
        name += "" if budget is None else f"-{budget:g}"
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
    limits, dropped = dynamics.queue_limits, dynamics.delay_queues["drop_cost"]
    # A packet that is left counts as dropped, so it also counts under a limit on delay or loss.
    credits = drop_factors(limits) * np.maximum(within.duals, free.duals)[: len(limits)]
    return {
        "bound": within.value,
        "exact": within.exact,
        "method": within.method,
        "leftover_prices": tuple(free.duals.tolist()),
        "excess_prices": (*within.duals[: len(dynamics.limits)].tolist(), within.budget_price),
        "held_prices": tuple((dropped + np.bincount(limits["queue"], credits, dynamics.delay_count)).tolist()),
    }


def holding_task(
    name: str, track: str, network: Network, slots: int, seeds: int, progress: Progress | bool | None = None
) -> Task:
    """Play the agent `reference` on the runs that will score others."""
    task = Task(name, track, network, None, None, False, "", slots, seeds, (), ())
    evaluation = evaluation_of(task, deterministic=True)
    if reason := overload(evaluation.problem.dynamics):  # type: ignore[arg-type]
        raise InputError(reason)
    policy = one_policy("reference", evaluation.problem, evaluation.V, "make_task")
    with reporting(progress, "Playing the reference") as report:
        costs = runs_of(policy, evaluation, None, report)["penalty"]
    if min(costs) <= 0:
        raise InputError(f"The reference holds no packet in some runs, so every score would be 0. {_INSTEAD}")
    return dataclasses.replace(task, method=method_of(policy.agent), reference_costs=tuple(costs))


def _checked_budget(network: Network, budget: float | None) -> float | None:
    if not network.delay_queues and any(queue.holding_cost for queue in network.stability_queues):
        if network.max_power is not None:
            raise InputError(f"max_power: a task with holding costs is scored on its cost alone. {_INSTEAD}")
        if budget is not None:
            raise InputError("A network with holding costs and no delay queue takes no budget. Leave it out.")
        return None
    if budget is None and not (network.delay_queues or network.energy_cost):
        raise InputError("This network has no delay queue and no holding_cost, so nothing costs. Add one.")
    if budget is None:
        raise InputError(
            "A network with delay queues or energy needs a budget, or --budget: the most that the mean ΣQ may be."
        )
    if (budget := checks.real("budget", budget)) <= 0:
        raise InputError("budget must be above 0. It is the most packets that the stability queues hold on average.")
    return budget


def make_task(
    network: Any,
    budget: float | None = None,
    *,
    name: str | None = None,
    slots: int = 100_000,
    seeds: int = 8,
    progress: Progress | bool | None = None,
) -> Task:
    """Make a task of your own network, to train on and to pass to `run_suite` among its `tasks`.

    This solves for the network's lower bounds, with and without the budget. They are cached on disk.

    A network with holding costs and no delay queue takes no budget. It is scored as in the holding suite, against the
    optimal policy if that fits, or else against `tuned-backpressure`.

    Args:
        network: A preset's name, a network file's path, a dict of its keys or a `Network`.
        budget: The most that the mean total backlog ΣQ of the stability queues may be.
        name: What tables call it, and `{task}` in a path. By default the file's name and any budget, as in `video-60`.
        slots: The length of each scored run.
        seeds: The number of reserved seeds on which it is scored.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The task, whose track is `"custom"`.

    Raises:
        InputError: An argument is invalid, or there is no bound that runs of this length can tell from 0.
        InfeasibleError: No policy can meet the limits and the budget.
    """
    budget = _checked_budget(loaded := Network.load(network), budget)
    name = _name(name, network, budget)
    slots, seeds = checks.whole("slots", slots, 1, MAX_SLOTS), checks.whole("seeds", seeds, 2, MAX_SEEDS)
    if budget is None:
        return holding_task(
            name, CUSTOM, loaded, checks.whole("slots", slots, CURVE_POINTS, MAX_SLOTS), seeds, progress
        )
    solved = bound_and_prices(loaded, budget, progress)
    _check_measurable(solved["bound"] / in_cost_units(loaded)[1], slots)
    return Task(name, CUSTOM, loaded, budget, slots=slots, seeds=seeds, **solved)


def set_of(tasks: Sequence[Task]) -> TaskSet:
    """The set that these tasks belong to. A user's tasks are a whole set, with no baselines."""
    own = {task.name: task for task in tasks}
    found = TaskSet(CUSTOM, 1, "custom tasks", own) if tasks[0].track == CUSTOM else suite_of(None, [tasks[0].track])
    if not tasks[0].validation_seeds:
        return found
    title = f"validation seeds of {found.title}"
    return dataclasses.replace(found, title=title, tasks={**found.tasks, **own}, frozen=False, best={}, validation=True)


def chosen_tasks(
    tracks: str | Iterable[str] | None, tasks: str | Task | Iterable[str | Task] | None, suite: str | None = None
) -> list[Task]:
    """The tasks that `run_suite`'s arguments name: some of the suite's, or else custom ones."""
    tasks = [tasks] if isinstance(tasks, Task) else tasks
    if isinstance(tasks, str) or not isinstance(tasks, Iterable):
        return list_tasks(tracks, tasks, suite=suite)
    given = list(tasks)
    own = [task for task in given if isinstance(task, Task) and task.track == CUSTOM]
    if not own:
        found = list_tasks(tracks, [task.name if isinstance(task, Task) else task for task in given], suite=suite)
        if any(isinstance(task, Task) and task not in found for task in given):
            raise InputError("The suite's tasks are frozen. To change one, make your own with make_task.")
        return found
    if tracks is not None or len(own) < len(given):
        raise InputError("Custom tasks are scored apart from the suite's. Run each kind by itself.")
    kinds = {"holding" if task.holding else "drops" for task in own}
    if len(kinds | {checks.choice("suite", suite, SUITES)} if suite is not None else kinds) > 1:
        raise InputError("Tasks with a budget are scored apart from those with holding costs. Run each kind by itself.")
    if len({task.name for task in own}) < len(own):
        raise InputError("Two tasks have the same name. Give make_task a name for each.")
    return own
