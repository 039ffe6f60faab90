"""The best policy of a joint MDP at given prices, with a lower bound on its average cost that is always valid.

For any relative values h, with T the Bellman map, no policy averages less than min(Th − h). That holds for periodic
and multichain policies alike, and however h was found. Relative value iteration, h ← h + (Th − h), closes the gap
slowly when queues are long, so each step here is worth about 1/ε of its steps under the greedy policy P:

    h ← h + (I − (1 − ε)P)⁻¹(Th − h).

The system is regular for every policy, and the fixed points are those of the undiscounted problem. It is solved by
BiCGSTAB, which needs P only as its factors. It is solved directly if the states are few, or once BiCGSTAB has failed on
a long, thin chain.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from mdpnet_agents.solvers.queues.product import Product
from mdpnet_agents.solvers.queues.product_kernels import Decisions, Scratch, decide
from mdpnet_env.utils.arrays import Floats

DIRECT_STATES = 400
MAX_ELIMINATION = 3e8  # States × bandwidth², up to which a sparse factoring may take over from BiCGSTAB.
MAX_STEPS = 60
MAX_ITERATIONS = 1500
LEAST_LEAK = 1e-11
MAX_VALUE = 1e8  # Relative values grow past this where a policy has several closed classes, and drown the next solve.
MAX_IMBALANCE = 0.02  # The most mass that a slot may move in a law that ends a solve. Here the law only steers.


class JointSolver:
    """Keeps its values from one call to the next. Weights and averages are ordered as (y₀, Θ, ΣQ)."""

    direct = False  # Whether systems of any size are factored.

    def __init__(self, product: Product) -> None:
        self.product = product
        self.values = np.zeros(product.states)  # h.
        self.work = 0  # So far, in the units of `Product.move_work`.
        self._shares = np.full(product.states, 1 / product.states)  # The last policy's stationary law.
        options, queues = product.menu.first_rows.shape
        self._scratch = Scratch(
            situation=np.zeros(queues, dtype=np.int64),
            trial=np.zeros(queues, dtype=np.int64),
            choices=np.zeros((options, queues), dtype=np.int64),
            plans=np.zeros(options, dtype=np.int64),
            totals=np.zeros(options),
            shares=np.zeros(options),
        )
        self._policy = Decisions(
            starts=np.zeros(product.situations + 1, dtype=np.int32),
            plans=np.zeros(product.entries, dtype=np.int32),
            chances=np.zeros(product.entries),
            costs=np.zeros((product.situations, 1 + len(product.dynamics.cost_names))),
            totals=np.zeros(product.situations),
        )
        self._ends = [0, *itertools.accumulate(math.prod(part.shape) for part in product.settle.values())]
        self._decide = decide.entry(product.menu, np.zeros((1, 1)), self.values, self._scratch, self._policy)
        self._matrix = sparse.csr_matrix((product.situations, self._ends[-1]))

    def solve(self, weights: Floats, tolerance: float, work: float = math.inf) -> tuple[Floats, float]:
        """Improve the policy until it is within `tolerance` of the best, or `self.work` reaches `work`.

        Returns:
            Estimates of the policy's averages, and a lower bound on the weighted average of any policy.
        """
        bound = proved = -math.inf
        if np.abs(self.values).max() > MAX_VALUE * weights.sum():
            self.values[:] = 0.0
        for step in range(MAX_STEPS):
            gains = self._improve(weights)
            bound = max(bound, float(gains.min()))
            proved = max(proved, float(gains.min() - np.finfo(float).eps * np.abs(self.values).max()))
            last = step == MAX_STEPS - 1 or self.work >= work
            if last or self._shares @ gains - bound <= tolerance:
                averages = self._evaluate(gains, tolerance)
                if last or (self._shares @ gains - bound <= tolerance and self._imbalance() <= MAX_IMBALANCE):
                    break
            gap, span = float(self._shares @ gains - gains.min()), float(np.ptp(self.values) + np.ptp(gains))
            leak = min(max(0.1 * gap / span, LEAST_LEAK), 0.1)
            excess = gains - self._shares @ gains
            self.values += self._resolve(excess, leak, max(0.1 * tolerance, 0.01 * gap))
            self.values -= self.values[0]
        return averages, proved

    def relative_values(self, weights: Floats, tolerance: float) -> Floats:
        """The relative values of any weighted cost under the present policy, over about a thousand slots."""
        costs = self.product.expect(self._policy.costs @ weights[:-1]) + weights[-1] * self.product.held
        values = self._resolve(costs - self._shares @ costs, 1e-3, tolerance)
        return values - float(self._shares @ values)

    def _improve(self, weights: Floats) -> Floats:
        """Make the policy greedy, and return Th − h."""
        product, policy, menu = self.product, self._policy, self.product.menu
        costs = menu.costs * weights[menu.columns[menu.owners]][:, None]
        self._decide(menu, costs.sum(axis=2), self._settled(self.values), self._scratch, policy)
        used = policy.starts[-1]
        self._matrix = sparse.csr_matrix(
            (policy.chances[:used], policy.plans[:used], policy.starts), self._matrix.shape
        )
        self.work += product.backup_work
        return product.expect(policy.totals) + float(weights[-1]) * product.held - self.values

    def _settled(self, values: Floats) -> Floats:
        return np.concatenate([part(values) for part in self.product.settle.values()])

    def _backward(self, values: Floats) -> Floats:
        """P·values."""
        self.work += self.product.move_work
        return self.product.expect(self._matrix @ self._settled(values))

    def _forward(self, shares: Floats) -> Floats:
        """shares·P."""
        self.work += self.product.move_work
        plans = self.product.expect.transposed(shares) @ self._matrix
        parts = zip(self.product.settle.values(), itertools.pairwise(self._ends), strict=True)
        return np.asarray(sum(part.transposed(plans[start:stop]) for part, (start, stop) in parts))

    @functools.cached_property
    def _factors(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        return self.product.expect.matrix(), sparse.vstack(
            [part.matrix() for part in self.product.settle.values()], "csr"
        )

    def _moves(self) -> sparse.csr_matrix:
        """P itself."""
        return self._factors[0] @ self._matrix @ self._factors[1]

    def _factored(self, moves: sparse.csr_matrix, leak: float) -> Any:
        """The LU factors of I − (1 − leak)·moves + 1e₀ᵀ. Raises `RuntimeError` if that is singular."""
        count = moves.shape[0]
        first = sparse.csr_matrix(np.ones((count, 1))) @ sparse.eye(1, count)
        factors = splu((sparse.identity(count) - (1 - leak) * moves + first).tocsc())
        self.work += 500_000 + 20 * factors.nnz + factors.nnz**2 // (20 * count)
        return factors

    def _resolve(self, given: Floats, leak: float, error: float, transposed: bool = False) -> Floats:
        """Solve (I − (1 − leak)P + 1e₀ᵀ)x = given, or its transpose, to a root mean square residual of `error`.

        The last term only adds a constant to x. It removes the eigenvalue `leak`, which would stall the iteration.
        """
        count = len(given)
        if count <= DIRECT_STATES:
            system = np.eye(count) - (1 - leak) * self._moves().toarray()
            system[:, 0] += 1
            self.work += 300_000 + count**2 * 20
            return np.linalg.solve(system.T if transposed else system, given)
        if self.direct:
            return np.asarray(self._factored(self._moves(), leak).solve(given, "T" if transposed else "N"))

        def multiply(vector: Floats) -> Floats:
            if not transposed:
                return np.asarray(vector - (1 - leak) * self._backward(vector) + vector[0])
            image = vector - (1 - leak) * self._forward(vector)
            image[0] += vector.sum()
            return image

        size = np.linalg.norm(given) or 1.0
        system = LinearOperator((count, count), multiply, dtype=np.float64)
        with np.errstate(all="ignore"):
            found, failed = bicgstab(system, given / size, atol=error * count**0.5 / size, maxiter=MAX_ITERATIONS)
            if failed and count * (count / max(self.product.shape)) ** 2 <= MAX_ELIMINATION:
                self.direct = True
                return self._resolve(given, leak, error, transposed)
            if np.linalg.norm(multiply(size * found) - given) < size:
                return np.asarray(size * found)
        return given / 2  # It broke down. This is a step of value iteration, halved in case P is periodic.

    def _imbalance(self) -> float:
        """How far the law is from meeting its own equations, shares·P = shares."""
        return float(np.abs(self._forward(self._shares) - self._shares).sum())

    def _evaluate(self, gains: Floats, tolerance: float) -> Floats:
        """Find the stationary law that the policy reaches from the state of least gain, and return its averages."""
        error = min(tolerance / (float(np.std(self.values)) + tolerance), MAX_IMBALANCE / 2) / len(self.values)
        residual = (1 - LEAST_LEAK) * self._forward(self._shares) - self._shares
        residual[gains.argmin()] += LEAST_LEAK
        shares = np.maximum(self._shares + self._resolve(residual, LEAST_LEAK, error, transposed=True), 0.0)
        self._shares = shares / shares.sum()
        situations = self.product.expect.transposed(self._shares)
        return np.append(situations @ self._policy.costs, self._shares @ self.product.held)
