"""Non-negative least squares from a warm start, by the active-set method of Lawson and Hanson.

Column generation solves hundreds of systems that differ by a few columns. SciPy's `nnls` starts each from nothing.
"""

import numpy as np
from scipy import linalg, optimize

from mdpnet_env.utils.arrays import Floats

COLD_ROWS = 32  # Up to this size a cold start in compiled code is the quicker.
_ROUNDING = 1e-14


def nonnegative_fit(system: Floats, target: Floats, start: Floats) -> Floats:
    """Return the x ≥ 0 that minimises ‖system·x − target‖.

    Args:
        system, target: The matrix and the vector.
        start: A guess at x, not negative. The columns that it uses must be independent.

    Raises:
        RuntimeError, LinAlgError: Rounding kept it from an answer.
    """
    rows, columns = system.shape
    if rows <= COLD_ROWS:
        return np.asarray(optimize.nnls(system, target, maxiter=100 * columns)[0])
    fit, used = start.copy(), np.flatnonzero(start).tolist()
    q, r = linalg.qr(system[:, used]) if used else (np.eye(rows, order="F"), np.zeros((rows, 0), order="F"))
    barred = np.zeros(columns, dtype=np.bool_)  # Columns that only rounding favoured, since the fit last moved.
    for _ in range(20 * columns):
        count, turned = len(used), target @ q
        free = linalg.solve_triangular(r[:count], turned[:count], check_finite=False) if used else np.zeros(0)
        if not np.isfinite(free).all():
            break
        if len(blocked := np.flatnonzero(free <= 0)):
            held = fit[used]
            shares = held[blocked] / np.maximum(held[blocked] - free[blocked], np.finfo(float).tiny)
            leaving = int(blocked[shares.argmin()])
            fit[used] = np.maximum(held + shares.min() * (free - held), 0.0)
            barred[used[leaving]] = not held[leaving]
            fit[used.pop(leaving)] = 0.0
            q, r = linalg.qr_delete(q, r, leaving, which="col", overwrite_qr=True, check_finite=False)
            continue
        barred &= np.allclose(fit[used], free, rtol=1e-12, atol=0)
        fit[used] = free
        residual = q[:, count:] @ turned[count:]
        slopes = np.where(barred, 0.0, residual @ system)
        slopes[used] = 0.0
        entering = int(slopes.argmax())
        if slopes[entering] <= _ROUNDING * np.linalg.norm(residual):
            return fit
        column = system[:, entering].copy()
        q, r = linalg.qr_insert(q, r, column, count, which="col", overwrite_qru=True, check_finite=False)
        used.append(entering)
    raise RuntimeError("The fit did not settle.")
