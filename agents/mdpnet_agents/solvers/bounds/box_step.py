"""The prices that give the best bound, by cutting planes inside a box that follows the best prices so far.

This is column generation for policies that are costly to find. Prices move little from one call to the next, so that
the oracle can start from its last answer, and each call is only as accurate as the next step needs.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog

from mdpnet_env.utils.arrays import Floats

MAX_CALLS = 400
_NEAR = 0.03  # The search ends when little can be gained by changing each price by this share.


def ascend(
    oracle: Callable[[Floats, float], tuple[Floats, float]],
    start: Floats,
    floors: Floats,
    radius: float,
    tolerance: Callable[[float], float],
    finished: Callable[[float], bool],
) -> tuple[float, Floats]:
    """Maximise a Lagrangian bound over prices of at least 0. Return it, and the prices that prove it.

    Args:
        oracle: From prices and the error allowed, a policy's averages (the penalty, then each cost) and a bound.
        start: The first prices.
        floors: For each price, a size that counts as small. Steps are shares of price + floor.
        radius: The first step's share.
        tolerance: From a bound, the gain that is not worth another call.
        finished: Whether to stop at this bound, asked after each call.
    """
    column, bound = oracle(start, 30 * tolerance(0.0))
    best, proof, centre, table = bound, start, start, np.array([column])
    for _ in range(MAX_CALLS):
        if finished(best):
            break
        here, enough = _model(table, centre), tolerance(best)
        trial = _best_in_box(table, centre, radius * (centre + floors))
        promised = _model(table, trial) - here
        if promised <= enough * min(radius / _NEAR, 1.0):
            if here - best <= enough:
                break
            trial, promised = centre, 0.0  # The planes lead nowhere else, so prove what they say here.
        column, bound = oracle(trial, max(0.3 * promised, 0.5 * enough))
        if bound > best:
            best, proof = bound, trial
        table = np.vstack([table, column])
        gained = _model(table, trial) - _model(table, centre)
        if gained > 0.1 * promised:
            reached = (np.abs(trial - centre) >= 0.99 * radius * (centre + floors)).any()
            centre, radius = trial, min(radius * (1.6 if reached and gained > 0.5 * promised else 1.0), 1.0)
        elif gained < 0:
            radius = max(0.7 * radius, 1e-4)
    return best, proof


def _model(table: Floats, prices: Floats) -> float:
    """The least priced cost of the policies found, which is at least the true bound at these prices."""
    return float((table[:, 0] + table[:, 1:] @ prices).min())


def _best_in_box(table: Floats, centre: Floats, reach: Floats) -> Floats:
    """The variables are the step, as shares of the reach, and the gain, in units of the most that it could be."""
    heights, slopes = table[:, 0] + table[:, 1:] @ centre, table[:, 1:] * reach
    unit = np.abs(slopes).max(initial=0.0) or 1.0
    result = linprog(
        c=np.r_[np.zeros(len(centre)), -1.0],
        A_ub=np.c_[-slopes / unit, np.ones(len(table))],
        b_ub=(heights - heights.min()) / unit,
        bounds=[*((max(-price / step, -1.0), 1.0) for price, step in zip(centre, reach, strict=True)), (None, None)],
        method="highs-ds",
    )
    return np.maximum(centre + reach * result.x[:-1], 0.0) if result.success else centre
