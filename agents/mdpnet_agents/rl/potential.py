"""The long-run value of backlogs under holding costs, by least-squares temporal differences.

A neural critic's horizon grows by a few slots with each rollout, and a loaded network remembers for thousands. Solving
the equations outright gives the whole horizon at once, and leaves the neural critic only this one's local error.
"""

from collections.abc import Callable

import numpy as np

from mdpnet_env.utils.arrays import Array, Floats

STRIDE, FEW_STRIDE = 16, 4  # Slots that one equation spans. Backlogs move slowly, so little is lost.
FEW_QUEUES = 4
KNEES = (3.0, 12.0)  # Q/(Q + knee) tells a queue that is nearly empty, and so may leave a server with nothing to do.
MOST_PAIRED = 50  # Of the factors. Larger networks have fewer knees, and then only squares and products with the total.
SCALE, RIDGE = 10.0, 1e-6


def slope(function: Callable[[Floats], Floats], backlogs: Floats, step: Floats) -> Floats:
    """The first-order change in a function of backlogs."""
    start = np.maximum(backlogs, 0.5)
    return (function(start + 1e-4 * step) - function(start)) / 1e-4


class Potential:
    """A linear function of the products of two factors, each a backlog or a bent one, and of a few terms in each."""

    def __init__(self, queues: int, horizon: float, recall: float) -> None:
        self.gamma, self._recall = 1 - 1 / horizon, recall
        self._stride = FEW_STRIDE if queues <= FEW_QUEUES else STRIDE
        self._knees = KNEES[: max(MOST_PAIRED // queues - 1, 0)]
        factors = queues * (1 + len(self._knees))
        self._pairs = np.triu_indices(factors) if queues <= MOST_PAIRED else np.diag_indices(queues)
        size = self._features(np.zeros(queues)).size
        self._form: Array = np.zeros((factors, factors))
        self._rest: Array = np.zeros(size - len(self._pairs[0]))
        self.sums = np.zeros((size, size + 1))  # The equations' matrix, and their right side.

    def _parts(self, backlogs: Floats) -> tuple[Floats, Floats]:
        """The factors, and the terms that stand alone."""
        x = backlogs / SCALE
        bent = [backlogs / (backlogs + knee) for knee in self._knees or KNEES[:1]]
        total = [x * x.mean(axis=-1, keepdims=True)] * (x.shape[-1] > MOST_PAIRED)
        alone = np.concatenate([np.ones_like(x[..., :1]), x, x * np.sqrt(x), bent[0], *total], axis=-1)
        return np.concatenate([x, *bent[: len(self._knees)]], axis=-1), alone

    def _features(self, backlogs: Floats) -> Floats:
        factors, alone = self._parts(backlogs)
        return np.concatenate([factors[..., self._pairs[0]] * factors[..., self._pairs[1]], alone], axis=-1)

    def learn(self, backlogs: Floats, costs: Floats, luck: Floats, done: int) -> None:
        """Take in a rollout. Of the `done` earlier ones, it remembers about the share `recall`."""
        stride = int(np.gcd(self._stride, len(costs)))
        features = self._features(backlogs[::stride])
        paid, luck = (one.reshape(-1, stride, *one.shape[1:]).sum(axis=1) for one in (costs, luck))
        later = features[1:] - slope(self._features, backlogs[:-1:stride], luck)
        sides = np.concatenate([features[:-1] - self.gamma**stride * later, paid[..., None]], axis=-1)
        self.sums *= 1 - 1 / (5 + self._recall * done)
        self.sums += features[:-1].reshape(paid.size, -1).T @ sides.reshape(paid.size, -1)
        matrix = self.sums[:, :-1]
        weights = np.linalg.solve(matrix + np.diag(RIDGE * np.abs(matrix.diagonal()) + 1e-3), self.sums[:, -1])
        self._form[self._pairs], self._rest = np.split(weights, [len(self._pairs[0])])

    def __call__(self, backlogs: Floats) -> Floats:
        factors, alone = self._parts(backlogs)
        return np.asarray(((factors @ self._form) * factors).sum(axis=-1) + alone @ self._rest)
