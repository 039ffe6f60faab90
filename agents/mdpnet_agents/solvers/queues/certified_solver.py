"""The joint solver for exact optima: it factors its linear systems, and proves the averages that it reports.

Take a set of states that the policy P never leaves. For any h, the policy's average of a cost c there is at most the
largest entry of c + Ph − h. That entry is what is reported, so a poor solve can only overstate a cost.
"""

import contextlib

import numpy as np
from scipy.sparse.csgraph import connected_components

from mdpnet_agents.solvers.queues.joint_solver import JointSolver
from mdpnet_env.utils.arrays import Floats


class CertifiedSolver(JointSolver):
    """A `JointSolver` whose averages are upper bounds, which meet the true ones up to rounding."""

    direct = True

    def _evaluate(self, gains: Floats, tolerance: float) -> Floats:
        moves = self._moves()
        _, labels = connected_components(moves, connection="strong")
        origins, targets = (labels[ends] for ends in moves.nonzero())
        closed = np.flatnonzero(~np.isin(labels, origins[origins != targets]))
        kept = np.flatnonzero(labels == labels[closed[gains[closed].argmin()]])
        moves = moves[kept][:, kept]
        costs = np.c_[self._factors[0] @ self._policy.costs, self.product.held][kept]
        proved = costs.max(axis=0)  # With h = 0.
        with contextlib.suppress(RuntimeError):
            factors = self._factored(moves, 0.0)
            values, shares = factors.solve(costs), np.maximum(factors.solve(np.eye(1, len(kept))[0], "T"), 0.0)
            rounding = np.finfo(float).eps * np.abs(values).max(axis=0)
            proved = np.fmin(proved, (costs + moves @ values - values).max(axis=0) + rounding)
            self._shares = np.bincount(kept, shares / shares.sum(), len(gains)).astype(np.float64)
        return np.asarray(proved)
