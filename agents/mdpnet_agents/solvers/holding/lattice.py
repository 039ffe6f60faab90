"""Solves the linear equations of a Markov chain on a box of backlogs.

Under heavy load the chain mixes over tens of thousands of slots, and plain iteration takes as many sweeps. So BiCGSTAB
is preconditioned by multigrid: Gauss-Seidel sweeps settle what is near, and the chain on blocks of states what is far.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from mdpnet_env.compile.jit import kernel, unsigned
from mdpnet_env.utils.arrays import Array, Floats

FACTORED = (2000, 4000, 1500, 700)  # The most states that are solved directly, in 1, 2, 3 or more dimensions.


@kernel
def _sweep(starts: Array, columns: Array, entries: Floats, scales: Floats, given: Floats, x: Floats, step: int) -> None:
    for row in range(0 if step > 0 else len(x) - 1, len(x) if step > 0 else -1, step):
        total = given[row]
        for at in range(starts[row], starts[row + 1]):
            total -= entries[unsigned(at)] * x[unsigned(columns[unsigned(at)])]
        x[row] += total * scales[row]


class Equations:
    """(M + left·rightᵀ)·x = b, where M is a diagonally dominant matrix over the states of a box of this shape.

    M is nearly singular, as I − P is, and the last term makes the system regular.
    """

    def __init__(self, matrix: sparse.csr_matrix, left: Floats, right: Floats, shape: tuple[int, ...]) -> None:
        self._matrix, self._left, self._right, self._coarse = matrix, left, right, None
        if len(left) <= FACTORED[min(len(shape), len(FACTORED)) - 1]:
            self._factors = splu((matrix + sparse.csr_matrix(left[:, None]) @ sparse.csr_matrix(right)).tocsc())
            return
        halved = tuple((size + 1) // 2 for size in shape)
        self._blocks = np.ravel_multi_index(np.ix_(*(np.arange(size) // 2 for size in shape)), halved).ravel()
        join = sparse.csr_matrix((np.ones(len(left)), self._blocks, np.arange(len(left) + 1)))
        self._coarse = Equations(join.T.tocsr() @ (matrix @ join), left @ join, right @ join, halved)
        rows = matrix.indptr, matrix.indices, matrix.data, 1 / np.maximum(matrix.diagonal(), 1e-3)
        self._sweep = _sweep.bind(*rows, left, left, 1, free=3)

    def _times(self, x: Floats) -> Floats:
        return np.asarray(self._matrix @ x + self._left * (self._right @ x))

    def _guess(self, given: Floats) -> Floats:
        """One W-cycle."""
        if (coarse := self._coarse) is None:
            return np.asarray(self._factors.solve(given))
        summed: Any = np.bincount(self._blocks, given)
        x = coarse._guess(summed)
        if coarse._coarse is not None:
            x += coarse._guess(summed - coarse._times(x))
        x = x[self._blocks]
        given = given - self._left * (self._right @ x)
        self._sweep(given, x, 1)
        self._sweep(given, x, -1)
        return x

    def solve(self, given: Floats, tolerance: float, iterations: int = 60) -> Floats | None:
        """Reduce the residual to about this share of `given`. None if it could not be reduced at all."""
        size = np.linalg.norm(given) or 1.0
        system, inverse = (LinearOperator((len(given),) * 2, one, dtype=float) for one in (self._times, self._guess))
        with np.errstate(all="ignore"):
            start = self._guess(given / size)  # From 0, a sparse right side would make BiCGSTAB break down.
            found, _ = bicgstab(system, given / size, start, rtol=tolerance, maxiter=iterations, M=inverse)
            return np.asarray(size * found) if np.linalg.norm(self._times(found) - given / size) < 1 else None
