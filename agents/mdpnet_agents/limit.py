"""A lower bound on the drop rate at a given mean ΣQ, for one-server networks, by pooling their stability queues."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.bounds.pooled import POOLED, pooled_problem
from mdpnet_agents.solvers.duals import InfeasibleError, Optimum, optimum
from mdpnet_agents.solvers.duals.pricing import has_independent_frames
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.errors import TooLargeError, UnsupportedError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats

__all__ = ["Limit", "drop_limit"]

_MOST_CAP = 300
_MOST_DECISIONS = 10_000  # In one backup of the frame problem. Past it, each backlog would take seconds.
_SETTLED = 2e-5  # A bound this near the optimum leaves larger backlogs nothing to add.


@dataclass(frozen=True)
class Limit:
    """Lower bounds on the drop rate, one for each mean total backlog ΣQ of the stability queues."""

    stability_backlog: Floats
    penalty: Floats
    """No policy that meets the limits with that mean ΣQ drops less. Infinite where no policy has so small a ΣQ."""
    pooled: bool
    """False where the optimum stands in."""
    note: str


def _why_not(problem: Problem) -> str | None:
    if not isinstance(problem, NetworkProblem) or problem.rules.servers > 1:
        return "pooling needs a network with one server"
    if problem.rules.delay_count == problem.rules.queue_count:
        return "there is no stability queue"
    if problem.dynamics.has_traces:
        return "a trace is not i.i.d., so neither it nor pooling is a bound"
    if not has_independent_frames(problem):
        return "only lower_bound counts the backlog on such a network"
    return (reason := POOLED.refusal(problem.dynamics)) and f"pooling {reason}"


def _pooled_limits(problem: Problem, backlogs: Floats, best: Optimum) -> Floats:
    """Each backlog's prices prove a line that bounds all the others too. Raises `TooLargeError`."""
    assert isinstance(problem, NetworkProblem)
    if problem.backup_size(None) > _MOST_DECISIONS or (pooled := pooled_problem(problem.dynamics)) is None:
        raise TooLargeError
    limits = np.full(len(backlogs), best.value)
    for backlog in np.unique(backlogs).tolist():
        models = [model.resized(cap=min(int(6 * backlog) + 20, _MOST_CAP)) for model in pooled[1]]
        try:
            found = solve_joint(pooled[0], backlog, models=models, resize=False, start=best.duals)
        except InfeasibleError:
            limits[backlogs <= backlog] = math.inf
            continue
        except TooLargeError:
            if backlog == backlogs.min():
                raise
            break
        limits = np.maximum(limits, found.value - found.budget_price * (backlogs - backlog))
        if found.value < best.value + _SETTLED:
            break
    return limits


def drop_limit(network: Any, stability_backlog: float | Iterable[float]) -> Limit:
    """Bound from below the drop rate of any policy that meets the limits and holds a given mean ΣQ.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        stability_backlog: One mean ΣQ, or several.

    Returns:
        A bound for each backlog. Where pooling does not apply the optimum stands in, and `note` says why.

    Raises:
        InfeasibleError: No policy meets the constraints, at any backlog.
        UnsupportedError: The network has no exact optimum. `lower_bound` answers for any network.
    """
    given = list(stability_backlog) if isinstance(stability_backlog, Iterable) else [stability_backlog]
    backlogs = checks.reals("stability_backlog", given, len(given))
    problem = problem_of(network)
    if problem.dynamics.holding:
        raise UnsupportedError("drop_limit does not support holding_cost on stability queues. Use lower_bound.")
    best = optimum(problem)
    if (reason := _why_not(problem)) is None:
        try:
            limits = _pooled_limits(problem, backlogs, best)
            return Limit(backlogs, limits, True, "The limit is the lower bound from pooling the stability queues.")
        except TooLargeError:
            reason = "the network is too large for pooling"
    return Limit(backlogs, np.full(len(backlogs), best.value), False, f"The optimum stands in for the limit: {reason}.")
