"""`lower_bound`: the best of the methods that apply to a network."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.bounds.pooled import pooled_problem
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.solvers.duals import InfeasibleError, optimum
from mdpnet_agents.solvers.duals.pricing import framed, has_independent_frames
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import FRAMES, Problem
from mdpnet_agents.solvers.queues.model import QUEUE_MODELS
from mdpnet_agents.utils import cache
from mdpnet_agents.utils.progress import Progress, part_of, reporting
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import TooLargeError, UnsolvedError, UnsupportedError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import in_cost_units
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats

WORK = 1e10  # For the joint solver in all its uses, in the units of `Product.move_work`: about twenty seconds.
FIRST_SHARE = 0.6  # The part of it that the bound without a budget may take.
MAX_BUDGET = 1e9
TRACE_NOTE = "A trace is modelled as i.i.d. counts with its frequencies, so this value is a reference and no bound."
DEADLINE_NOTE = (
    "With deadlines the relaxed bound can lie far below the optimum while edf is near it, so the distance from this "
    "bound is not room to improve."
)


def caveats(dynamics: Dynamics, method: str) -> list[str]:
    """What to say wherever a bound of this method is shown."""
    return [DEADLINE_NOTE] if method == "relaxed" and dynamics.layout.ages < dynamics.layout.size else []


@dataclass(frozen=True)
class LowerBound:
    """A value below which no policy that meets the limits, stability and the budget can bring its average penalty."""

    value: float
    """For a network, in drops a slot, each at its `drop_cost`."""
    exact: bool
    """Whether it is proved to be the optimum itself."""
    method: str
    """`"optimum"`, `"joint"`, `"pooled"`, `"relaxed"` or, with holding costs on stability queues, `"capped"`."""
    duals: Floats
    """The prices of the constraints that prove it, ordered as Θ."""
    cost_names: tuple[str, ...]
    stability_backlog: float | None
    """The budget on the mean ΣQ, if any."""
    budget_price: float
    """The price of a unit of mean ΣQ. At any other budget B′, value − budget_price·(B′ − budget) is a bound too."""
    certified: bool
    """False for a network with a trace, where the value is only a reference."""


class BudgetError(InfeasibleError):
    """No policy that meets the limits keeps the mean ΣQ within `budget`."""

    def __init__(self, constraints: tuple[str, ...], slack: float, budget: float) -> None:
        super().__init__(constraints, slack)
        self.args, self.budget = (constraints, slack, budget), budget

    def __str__(self) -> str:
        return (
            f"The budget is infeasible: no policy keeps the mean ΣQ at or below {self.budget:g}, even if it drops "
            "every packet of the delay queues. Raise stability_backlog, or lower the stability queues' arrivals."
        )


class _Found(NamedTuple):
    value: float
    method: str
    duals: list[float]
    budget_price: float = 0.0
    exact: bool = False
    work: float = 0.0  # What the joint solver took.


def _without_budget(problem: Problem, progress: Progress) -> _Found:
    dynamics = problem.dynamics
    declined = (TooLargeError, UnsolvedError, UnsupportedError) if isinstance(dynamics, NetworkDynamics) else ()
    with contextlib.suppress(*declined):
        at_once = has_independent_frames(problem)  # It is then refused at once, or is the answer.
        best = optimum(problem, progress=progress if at_once else part_of(progress, 0.0, 0.1))
        return _Found(best.value, "optimum" if at_once else "joint", best.duals.tolist(), exact=True)
    assert isinstance(dynamics, NetworkDynamics)
    relaxed = solve_relaxed(dynamics, None, part_of(progress, 0.1, 0.2))
    found = _Found(relaxed.value, "relaxed", relaxed.duals.tolist())
    with contextlib.suppress(TooLargeError):
        joint = solve_joint(dynamics, None, part_of(progress, 0.2, 1.0), work=FIRST_SHARE * WORK, start=relaxed.duals)
        better = _Found(joint.value, "joint", joint.duals.tolist()) if joint.value > found.value else found
        found = better._replace(work=joint.work)
    return found


def _with_budget(dynamics: NetworkDynamics, budget: float, free: _Found, progress: Progress) -> _Found:
    if QUEUE_MODELS.refusal(dynamics):  # The optimum is a bound under any budget too.
        return free
    found, duals, left = [free], np.array(free.duals), WORK - free.work
    with contextlib.suppress(TooLargeError):
        relaxed = solve_relaxed(dynamics, budget, part_of(progress, 0.0, 0.1))
        found.append(_Found(relaxed.value, "relaxed", relaxed.duals.tolist(), relaxed.budget_price))
    pooled = pooled_problem(dynamics) if dynamics.layout.stability_count > 1 else None
    with contextlib.suppress(TooLargeError):
        # With caps that are small beside the budget the joint bound would lose to the pooled one.
        shares = 2.5 if pooled else 1.5
        joint = solve_joint(
            dynamics, budget, part_of(progress, 0.1, 0.8), work=0.8 * left, start=duals, cap_shares=shares
        )
        found.append(_Found(joint.value, "joint", joint.duals.tolist(), joint.budget_price))
        left -= joint.work
    with contextlib.suppress(TooLargeError):
        if pooled:
            first = 0.8 if found[-1].method == "joint" else 0.1
            pool = solve_joint(pooled[0], budget, part_of(progress, first, 1.0), pooled[1], work=left, start=duals)
            duals[: len(pool.duals)], duals[len(pool.duals) :] = pool.duals, pool.duals[-1]
            found.append(_Found(pool.value, "pooled", duals.tolist(), pool.budget_price))
    return max(found, key=lambda one: one.value)


def lower_bound(
    network: Any = "paper", stability_backlog: float | None = None, *, progress: Progress | bool | None = None
) -> LowerBound:
    """Bound from below the average penalty (for a network, drops a slot) of any policy that meets the constraints.

    It takes the best of the optimum, the joint, the pooled and the relaxed bound, as far as each applies and fits.
    Results are kept on disk, under MDPNET_CACHE_DIR or else the user's cache folder.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        stability_backlog: A budget on the mean total backlog ΣQ of the stability queues. The bound with a budget is
            never below the one without. For a general MDP the two are the same.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The bound, its method, whether it is exact, and the prices that prove it.

    Raises:
        InfeasibleError: It is proved that no policy meets the constraints, or the budget.
    """
    problem, unit = problem_of(network), 1.0
    budget = None if stability_backlog is None else checks.real("stability_backlog", stability_backlog, 0, MAX_BUDGET)
    if problem.dynamics.holding:  # It holds under any budget too.
        best = optimum(problem, progress=progress)
        return LowerBound(best.value, False, "capped", best.duals, best.cost_names, budget, 0.0, True)
    if isinstance(problem.dynamics, NetworkDynamics):  # The searches' first prices and steps suit costs up to 1.
        scaled, unit = in_cost_units(problem.dynamics.source)
        problem = framed(problem if unit == 1 else problem_of(scaled))
    dynamics = problem.dynamics
    binding = budget is not None and dynamics.layout.stability_count > 0
    with reporting(progress, "Solving") as report:
        middle = 0.3 if binding else 1.0
        first, rest = part_of(report, 0.0, middle), part_of(report, middle, 1.0)
        found = free = _Found(*cache.cached(problem.fingerprint, lambda: _without_budget(problem, first)))
        if binding and budget is not None and isinstance(dynamics, NetworkDynamics):
            key = [problem.fingerprint, budget]
            try:
                found = _Found(*cache.cached(key, lambda: _with_budget(dynamics, budget, free, rest)))
            except InfeasibleError as error:
                raise BudgetError(error.constraints, error.slack, budget) from None
        report(1.0)
    duals = unit * np.array(found.duals, dtype=np.float64)
    duals.flags.writeable = False
    certified = (FRAMES if found.method == "optimum" else QUEUE_MODELS).is_exact_on(dynamics)
    return LowerBound(
        value=unit * found.value,
        exact=found.exact and certified and not binding,
        method=found.method,
        duals=duals,
        cost_names=dynamics.cost_names,
        stability_backlog=budget,
        budget_price=unit * found.budget_price,
        certified=certified,
    )
