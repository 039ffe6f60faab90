"""The least average penalty of any policy that meets the constraints, by column generation.

Frames are independent, so mixing frame policies mixes their averages (ȳ₀, ȳ, d̄). The best policy at prices λ
solves the frame problem with V = 1 and Θ = λ, and φ·J*(0) then bounds the optimum from below, so the search
ends with a certificate. The same search with V = 0 and Σλ = 1 finds the slack ε. With chains, hidden
channels or φ = 0 there are no such frames. The joint MDP of the queues then supplies the policies and the bound, and a
mix is a schedule that follows each policy for ever longer stretches.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mdpnet_agents.solvers.duals.column_generation import Bracket, Search
from mdpnet_agents.solvers.duals.pricing import framed, pricing_of
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_agents.solvers.holding import solution
from mdpnet_agents.utils.progress import Progress, part_of, reporting
from mdpnet_env.errors import InputError, UnsolvedError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats

GAP = 1e-9  # The search ends when the bounds are this close, relative to the size of the columns.
ACCEPTED_GAP = 1e-7  # The most that is accepted if rounding stalls it first.
_USUAL_STEPS = 15  # Of the frame solver, for each constraint.
_KEPT = 64


@dataclass(frozen=True)
class Optimum:
    """The least average penalty of any policy that meets the constraints, with its certificate."""

    value: float
    """The least ȳ₀: for a network, the drop rate."""
    duals: Floats
    """The constraints' prices λ, ordered as Θ."""
    slack: float
    """The paper's ε: the most by which a policy can meet every constraint. Infinite if there are none."""
    lower_bound: float
    """The least priced cost at the duals, φ·J*(0) where there are frames, which certifies the value."""
    cost_names: tuple[str, ...]
    exact: bool = True
    """False under holding costs on stability queues. It is then a settled lower bound, with no duals or slack."""
    caps: tuple[int, ...] = ()
    """The cap on each queue at which that bound settled."""


class InfeasibleError(InputError):
    """No policy meets the constraints named in `constraints` together. `slack` is negative."""

    def __init__(self, constraints: tuple[str, ...], slack: float) -> None:
        super().__init__(constraints, slack)
        self.constraints, self.slack = constraints, slack

    @classmethod
    def proved(cls, names: tuple[str, ...], prices: Floats, excess: float) -> "InfeasibleError":
        """The error that a lower bound proves when it is `excess` above the most that any policy can drop.

        Every policy then has prices·costs ≥ excess. The last price is that of a budget on ΣQ.
        """
        priced = zip((*names, "the budget on ΣQ"), prices, strict=True)
        return cls(tuple(name for name, price in priced if price > 0.01 * prices.max()), -excess / float(prices.sum()))

    def __str__(self) -> str:
        names = ", ".join(self.constraints[:8])
        if len(self.constraints) > 8:
            names += f" and {len(self.constraints) - 8} more"
        return (
            f"The problem is infeasible: no policy meets {names}. At best one is missed by {-self.slack:.4g} "
            "a slot. Lower the arrivals or loosen the limits."
        )


class OverloadError(InfeasibleError):
    """The arrivals fill the capacity region, or more. `slack` is 1 less the utilisation."""

    def __str__(self) -> str:
        return f"No policy is stable: the utilisation is {1 - self.slack:.4g}, and must be below 1. Lower the arrivals."


def settled(model: NetworkDynamics, progress: Progress, seconds: float = solution.FULL) -> solution.Solution:
    """Solve a network with holding costs on its stability queues."""
    if (load := solution.load_of(model)) >= 1:
        raise OverloadError(model.cost_names, 1 - load)
    return solution.solve(model, progress, seconds)


def _certified(bracket: Bracket) -> Bracket:
    """The bounds must meet. An upper bound below the lower one shows that a policy's averages were wrong."""
    if not abs(bracket.upper - bracket.lower) <= ACCEPTED_GAP * bracket.scale:
        raise UnsolvedError(f"The optimum was not certified: its bounds are {bracket.lower} and {bracket.upper}.")
    return bracket


class _Gauge:
    """Reports the share of the gap's digits that are settled, or of the usual number of steps if that is more."""

    def __init__(self, progress: Progress, constraints: int) -> None:
        self._progress, self._usual, self._steps, self._shown = progress, _USUAL_STEPS * (1 + constraints), 0, 0.0

    def __call__(self, share: float) -> None:
        self._shown = max(self._shown, share)
        self._progress(self._shown)

    def step(self) -> None:
        self._steps += 1
        self(self._steps / (self._steps + self._usual))


def _solve(problem: Problem, report: Progress) -> Optimum:
    if isinstance(model := problem.dynamics, NetworkDynamics) and model.holding:
        found, free = settled(model, report), np.broadcast_to(0.0, len(model.cost_names))
        return Optimum(found.value, free, math.nan, found.value, model.cost_names, False, tuple(found.caps))
    progress = _Gauge(report, len(problem.dynamics.cost_names))
    best_policy, labels = pricing_of(framed(problem), progress.step)
    names, sizes = problem.dynamics.cost_names, np.bincount(labels)

    # Twin constraints share one row, their mean, and so one price.
    def oracle(V: float, prices: Floats) -> tuple[Floats, float]:
        averages, bound = best_policy(V, (prices / sizes)[labels])
        return np.r_[averages[0], np.bincount(labels, averages[1:]) / sizes], bound

    search = Search(oracle, GAP)
    slack = math.inf
    if names:
        worst = _certified(search.least_worst_cost(sizes / len(names), progress=part_of(progress, 0.0, 0.5)))
        slack = 0.0 - worst.upper
        if worst.lower > GAP * worst.scale:
            clash = (worst.prices * search.sizes[1:] > 1e-6 * worst.scale)[labels]
            raise InfeasibleError(tuple(name for name, bad in zip(names, clash, strict=True) if bad), slack)
    least = _certified(search.least_penalty(np.zeros(len(sizes)), max(-slack, 0.0), part_of(progress, 0.5, 1.0)))
    duals = (least.prices / sizes)[labels]
    duals.flags.writeable = False
    return Optimum(least.upper + 0.0, duals, max(slack, 0.0), min(least.lower, least.upper), names)


_known: dict[tuple[str, tuple[str, ...]], Optimum] = {}


def optimum(network: Any = "paper", *, progress: Progress | bool | None = None) -> Optimum:
    """Compute the least average penalty (for a network, drops a slot) of any policy that meets the constraints.

    With holding costs on the stability queues, it caps them and raises the caps until the value settles. That value is
    a lower bound, and is kept on disk.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        progress: True for a progress bar, or a function to call with the share of the work that is done.

    Returns:
        The value, the constraints' prices and slack, and a lower bound that certifies the value.

    Raises:
        InfeasibleError: No policy meets the constraints.
        TooLargeError: The problem has too many states or events for an exact solution.
        UnsupportedError: The scheduler cannot see some chain's state. `lower_bound` answers for such networks.
    """
    problem = problem_of(network)
    key = problem.fingerprint, problem.dynamics.cost_names
    with reporting(progress, "Solving") as tell:
        if (found := _known.get(key)) is None:
            if len(_known) >= _KEPT:
                _known.clear()
            with threadpool_limits(1, "blas"):  # Threads would change the rounding, and gain nothing at these sizes.
                found = _known[key] = _solve(problem, tell)
        tell(1.0)
    return found
