"""A product of matrices that each act on one axis of an array, applied without being formed."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from mdpnet_agents.solvers.queues.product_kernels import multiply_along
from mdpnet_env.utils.arrays import Floats


class Kronecker:
    """Takes a flat array of the shape `shape` through the (axis, matrix) pairs in `factors`, in order."""

    def __init__(self, shape: Sequence[int], factors: Sequence[tuple[int, sparse.csr_matrix]]) -> None:
        self.shape = list(shape)  # Of the result.
        self._size = math.prod(shape)
        self._stages: list[tuple[int, sparse.csr_matrix, int]] = []
        self._factors = factors
        for axis, matrix in factors:
            matrix.eliminate_zeros()
            if not _is_identity(matrix):
                self._stages.append((math.prod(self.shape[:axis]), matrix, math.prod(self.shape[axis + 1 :])))
                self.shape[axis] = matrix.shape[0]

    @property
    def work(self) -> int:
        """The cost of one use, in multiplications. Those along a short last axis count for more."""
        return sum(outer * (matrix.nnz + matrix.shape[0]) * (inner + 4) // 3 for outer, matrix, inner in self._stages)

    @functools.cached_property
    def transposed(self) -> "Kronecker":
        return Kronecker(self.shape, [(axis, matrix.T.tocsr()) for axis, matrix in reversed(self._factors)])

    def __call__(self, values: Floats) -> Floats:
        for (outer, matrix, inner), multiply in zip(self._stages, self._kernels, strict=True):
            source, values = np.ascontiguousarray(values), np.empty((outer, matrix.shape[0], inner))
            multiply(source.reshape(outer, -1, inner), values)
        return values.ravel()

    def matrix(self) -> sparse.csr_matrix:
        """The product itself, for a small array."""
        product = sparse.identity(self._size, format="csr")
        for outer, matrix, inner in self._stages:
            product = (
                sparse.kron(sparse.kron(sparse.identity(outer), matrix, "coo"), sparse.identity(inner), "csr") @ product
            )
        return product

    @functools.cached_property
    def _kernels(self) -> list[Callable[..., None]]:
        example = np.zeros((1, 1, 1))
        return [
            multiply_along.bind(
                matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, example, example, free=2
            )
            for _, matrix, _ in self._stages
        ]


def _is_identity(matrix: sparse.csr_matrix) -> bool:
    return bool(matrix.shape[0] == matrix.shape[1] == matrix.nnz and (matrix.diagonal() == 1).all())
