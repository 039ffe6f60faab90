"""Dantzig-Wolfe decomposition over queues that share only a few average constraints.

A queue's *usage* under a policy is its mean level, loss and service. The problem is to choose a mix of policies for
each queue that minimises a linear cost of the usages under linear constraints on them. A linear program over the
policies found so far proposes prices for the constraints, and each queue answers with its best policy at those prices.

The linear program only steers. The value returned is the Lagrangian dual at the best prices, with each queue's term
bounded from below by its Bellman residual, so it holds wherever the search stops.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mdpnet_agents.solvers.queues import policy_iteration
from mdpnet_agents.solvers.queues.elimination import COSTS
from mdpnet_agents.solvers.queues.policy_iteration import Policies
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.utils.arrays import Floats

_MAX_ROUNDS = 200
_STEPS = 3  # Of policy iteration, for a queue in a round.
_SMOOTHING = 0.5  # Prices are tried this far back towards the best so far, since the linear program's own swing.
_PATIENCE = 6  # The rounds for which a policy is kept after it was last in the mix.
_CEILINGS = (4.0, 4e2, 4e4, 4e6)  # On prices, in turn, while a constraint is missed.
_HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Program(NamedTuple):
    """Minimise costs·u subject to matrix·u ≤ allowed, where u lists each class's usage times its count of queues."""

    counts: Floats  # (classes,)
    costs: Floats  # (classes·3,)
    matrix: Any  # (constraints, classes·3), sparse.
    allowed: Floats  # (constraints,)
    ceilings: Floats  # (constraints,): what a unit of excess costs. Infinite where none is allowed.


class Dual(NamedTuple):
    value: float
    prices: Floats  # (constraints,)


class _Columns:
    """The policies found so far, and the linear program that mixes them."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._usages = np.zeros((0, COSTS))
        self._classes = np.zeros(0, dtype=np.int64)
        self._idle = np.zeros(0, dtype=np.int64)  # Rounds since each was last in the mix.

    def add(self, usages: Floats) -> None:
        """Add a policy for each class, unless it is there already."""
        same = np.abs(self._usages - usages[self._classes]).max(axis=1) <= 1e-13
        self._idle[same] = 0
        new = np.setdiff1d(np.arange(len(usages)), self._classes[same])
        self._usages, self._classes = np.vstack([self._usages, usages[new]]), np.r_[self._classes, new]
        self._idle = np.r_[self._idle, np.zeros_like(new)]

    def mix(self, ceilings: Floats) -> tuple[float, Floats, Floats] | None:
        """The best mix's cost, the prices, and each constraint's excess. None if the linear program failed."""
        program, count, rows = self._program, len(self._classes), len(ceilings)
        places = (self._classes[:, None] * COSTS + np.arange(COSTS)).ravel(), np.arange(count).repeat(COSTS)
        totals = self._usages * program.counts[self._classes, None]
        usage = sparse.csr_array((totals.ravel(), places), shape=(len(program.costs), count))
        result = linprog(
            c=np.r_[program.costs @ usage, ceilings],
            A_ub=sparse.hstack([program.matrix @ usage, -sparse.identity(rows)]),
            b_ub=program.allowed,
            A_eq=sparse.csr_array(
                (np.ones(count), (self._classes, np.arange(count))), shape=(len(program.counts), count + rows)
            ),
            b_eq=np.ones(len(program.counts)),
            options=_HIGHS,
        )
        if not result.success:
            return None
        self._idle = np.where(result.x[:count] > 0, 0, self._idle + 1)
        # A small program keeps every policy. That costs little, and saves finding some of them twice.
        kept = (self._idle <= _PATIENCE) | (count < 1000)
        self._usages, self._classes, self._idle = self._usages[kept], self._classes[kept], self._idle[kept]
        return float(result.fun), np.clip(-result.ineqlin.marginals, 0.0, ceilings) + 0.0, result.x[count:]


def maximise_dual(
    program: Program, policies: Policies, start: Floats, gap: float, enough: float, progress: Progress
) -> Dual:
    """The best dual value found, and its prices.

    Args:
        program: The problem.
        policies: One queue of each class.
        start: The first prices to try.
        gap: The search ends when the dual value is this close to the cost of a mix.
        enough: It also ends when the dual value is above this.
        progress: Called with the share of the work that is done.
    """
    columns, offers, bounds = _Columns(program), np.zeros((2, 3)), np.zeros(len(program.counts))

    def dual_at(prices: Floats, tolerance: float) -> Dual:
        policies.prices[:] = (program.costs + prices @ program.matrix).reshape(-1, COSTS)
        policy_iteration.improve(policies, offers, _STEPS, tolerance / program.counts.sum(), bounds)
        columns.add(policies.averages)
        return Dual(float(program.counts @ bounds - prices @ program.allowed), prices)

    best, stage, done, first_gap = dual_at(start, -np.inf), 0, 0.0, None
    for turn in range(_MAX_ROUNDS):
        if best.value > enough or not (mixed := columns.mix(np.minimum(program.ceilings, _CEILINGS[stage]))):
            break
        upper, prices, excess = mixed
        if (left := upper - best.value) <= gap * max(1.0, best.prices.max() / 100):
            if stage + 1 == len(_CEILINGS) or excess[np.isinf(program.ceilings)].max() <= 1e-9:
                break
            stage += 1
            continue
        found = dual_at(prices + _SMOOTHING * (best.prices - prices), 0.02 * left)
        best = max(best, found, key=lambda dual: dual.value)
        first_gap = first_gap or left
        done = max(done, turn / _MAX_ROUNDS, math.log(first_gap / left) / math.log(2 * first_gap / gap))
        progress(done)
    return best
