"""Column generation: the best mix of policies under a few average constraints.

A column is one policy's averages: its penalty, then a cost for each constraint. A small linear program finds
the best mix of the columns so far, which bounds the optimum from above. An oracle finds the best policy at
given prices, which bounds it from below and supplies the next column.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import linprog

from mdpnet_agents.solvers.duals.least_squares import nonnegative_fit
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import UnsolvedError
from mdpnet_env.utils.arrays import Floats

_MAX_ROUNDS = 500
_PATIENCE = 20  # Rounds that leave the gap as it was, after which rounding is taken to have stalled the search.
_MOST_SCALE = 10  # In sizes of the penalty. Past it, one huge row would excuse a gap as wide as the answer.
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}

# From V and the prices: the best column, and a proven lower bound on V·penalty + prices·costs.
Oracle: TypeAlias = Callable[[float, Floats], tuple[Floats, float]]


class Bracket(NamedTuple):
    """An upper and a lower bound on the least objective."""

    upper: float
    lower: float
    prices: Floats  # Those that prove the lower bound.
    scale: float  # The size of the terms in the lower bound, against which the gap is measured.


class Search:
    """A search for the best mix of policies, which keeps its columns from one objective to the next.

    Args:
        oracle: Finds the best policy at given prices.
        gap: The search ends when its bounds are this close, relative to the size of the columns.
    """

    def __init__(self, oracle: Oracle, gap: float) -> None:
        self._oracle, self._gap = oracle, gap
        self._largest: Floats = np.zeros(1)
        self._columns: list[Floats] = []
        self._recent: list[Floats] = []  # Those in the last mix, and those found since.
        self._fitted = self._slacks = np.zeros(0)  # The last fit's weights, of the first of those and of each row.

    @property
    def sizes(self) -> Floats:
        """The size of each row so far. Rows are solved in these units, so that a huge one cannot drown the rest."""
        return np.where(self._largest > 1e-12, self._largest, 1.0)

    def least_worst_cost(self, start: Floats, progress: Progress) -> Bracket:
        """Minimise the largest cost. Prices sum to 1, as `start` must."""
        return self._minimise(0.0, start, 0.0, progress)

    def least_penalty(self, start: Floats, allowed: float, progress: Progress) -> Bracket:
        """Minimise the penalty with no cost above `allowed`, which some mix of the columns must meet already."""
        return self._minimise(1.0, start, allowed, progress)

    def _minimise(self, V: float, start: Floats, allowed: float, progress: Progress) -> Bracket:
        """`progress` is told the share of the gap's digits that are settled."""
        lower, best = self._price(V, start) - allowed * start.sum(), start
        self._fitted = self._slacks = np.zeros(0)
        settled, narrowest, stalled = 0.0, math.inf, 0
        for _ in range(_MAX_ROUNDS):
            upper, prices = self._mix(V, allowed)
            scale = min(float(np.r_[V, best] @ self.sizes), _MOST_SCALE * self.sizes[0] if V else math.inf)
            stalled = stalled + 1 if upper - lower >= narrowest else 0
            narrowest = min(narrowest, upper - lower)
            if upper - lower <= self._gap * scale or stalled > _PATIENCE:
                break
            for _ in range(1 + len(prices) // 2):
                for point in [best + share * (prices - best) for share in (1.0, 0.3, 0.05)]:
                    if (bound := self._price(V, point) - allowed * point.sum()) > lower:
                        lower, best = bound, point
                aimed = self._aim(V, lower, allowed)
                settled = max(settled, math.log(max((upper - lower) / scale, self._gap), self._gap))
                progress(settled)
                if aimed is None:
                    break
                prices = aimed
        return Bracket(upper, float(lower), best, scale)

    def _price(self, V: float, prices: Floats) -> float:
        column, bound = self._oracle(V, prices)
        self._largest = np.maximum(self._largest, np.abs(column))
        self._columns.append(column)
        self._recent.append(column)
        return bound

    def _mix(self, V: float, allowed: float) -> tuple[float, Floats]:
        """The best mix's objective and prices. The last variable is the largest cost, used when V = 0."""
        table = np.array(self._columns).T
        rows, count = len(table) - 1, len(self._columns)
        sizes = self.sizes[1:]
        unit = self.sizes[0] if V else sizes.min()  # Of the objective.
        result = linprog(
            c=np.r_[V * table[0] / unit, 1 - V],
            A_ub=np.c_[table[1:], np.full(rows, (V - 1) * unit)] / sizes[:, None] if rows else None,
            b_ub=allowed / sizes if rows else None,
            A_eq=np.r_[np.ones(count), 0][None],
            b_eq=[1],
            bounds=[(0, None)] * count + [(0, 0) if V else (None, None)],
            method="highs-ds",
            options=_HIGHS,
        )
        if not result.success:
            raise UnsolvedError(f"The linear program over policies failed: {result.message}.")
        prices = np.maximum(-result.ineqlin.marginals, 0.0) * unit / sizes + 0.0
        used = result.x[:count] > 0
        self._recent += [self._columns[index] for index in np.flatnonzero(used)]
        # The mix is priced anew, since the program rounds small entries away and may miss a constraint by a hair.
        mixed = table[:, used] @ result.x[:count][used] / result.x[:count][used].sum()
        upper = mixed[0] + prices @ np.maximum(mixed[1:] - allowed, 0.0) if V else mixed[1:].max()
        if count > 4 * rows + 50:
            reduced = np.where(used, -np.inf, V * table[0] + prices @ table[1:])
            self._columns = [self._columns[index] for index in np.sort(np.argsort(reduced)[: 3 * rows + 25])]
        return float(upper), prices if V else prices / prices.sum()

    def _aim(self, V: float, level: float, allowed: float) -> Floats | None:
        """Return stabilised duals: the residual of a non-negative least-squares fit of the columns to `level`.

        With many constraints the linear program's own duals swing wildly, and these converge far sooner.
        """
        table = np.array(self._recent).T
        excess = np.vstack([table[0] - level, table[1:] - allowed]) if V else table[1:] - level
        sizes = self.sizes if V else self.sizes[1:]
        excess = excess / sizes[:, None]
        rows, count = excess.shape
        system = np.block([[excess, np.eye(rows)], [np.ones(count), np.zeros(rows)]])
        start = np.r_[self._fitted, np.zeros(count + rows - len(self._fitted) - len(self._slacks)), self._slacks]
        try:
            weights, self._slacks = np.split(nonnegative_fit(system, np.r_[np.zeros(rows), 1.0], start), [count])
        except (RuntimeError, np.linalg.LinAlgError):
            self._fitted = self._slacks = np.zeros(0)
            return None
        self._fitted = weights[weights > 0]
        self._recent = [self._recent[index] for index in np.flatnonzero(weights)]
        miss: Floats = np.maximum(excess @ weights, 0.0)
        if miss.max() < 1e-13 or (V and miss[0] <= 1e-4 * miss.max()):
            return None
        prices: Floats = miss / sizes
        return prices[1:] / float(prices[0]) if V else prices / float(prices.sum())
