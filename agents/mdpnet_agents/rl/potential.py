"""The long-run value of backlogs under holding costs, by least-squares temporal differences.

A neural critic's horizon grows by a few slots with each rollout, and a loaded network remembers for thousands. Solving
the equations outright gives the whole horizon at once, and leaves the neural critic only this one's local error.
"""

import numpy as np

from mdpnet_env.utils.arrays import Array, Floats

# Up to this many queues the features suffice, and a neural critic would add more noise than it mends. Their equations
# then span fewer slots, and are remembered longer.
FEW_QUEUES, FEW_STRIDE, FEW_RECALL = 4, 2, 4
STRIDE = 8  # Slots that one equation spans. Backlogs move slowly, so little is lost.
MOST_PAIRED = 32  # With more queues, the features have only the squares, and the products with the total.
SCALE, RIDGE = 10.0, 1e-6


class Potential:
    """A linear function of the products of backlogs, and of a few powers of each."""

    def __init__(self, queues: int, horizon: float, recall: float) -> None:
        self.gamma = 1 - 1 / horizon
        self._stride, self._recall = (FEW_STRIDE, FEW_RECALL * recall) if queues <= FEW_QUEUES else (STRIDE, recall)
        self._pairs = np.triu_indices(queues) if queues <= MOST_PAIRED else np.diag_indices(queues)
        size = self._features(np.zeros(queues)).size
        self._weights: Array = np.zeros(size)
        self.sums = np.zeros((size, size + 1))  # The equations' matrix, and their right side.

    def _own(self, backlogs: Floats) -> Floats:
        x = backlogs / SCALE
        total = [x * x.mean(axis=-1, keepdims=True)] * (x.shape[-1] > MOST_PAIRED)
        return np.concatenate([np.ones_like(x[..., :1]), x, x * np.sqrt(x), x / (x + 0.2), *total], axis=-1)

    def _features(self, backlogs: Floats) -> Floats:
        products = backlogs[..., self._pairs[0]] * backlogs[..., self._pairs[1]] / SCALE**2
        return np.concatenate([products, self._own(backlogs)], axis=-1)

    def learn(self, backlogs: Floats, costs: Floats, done: int) -> None:
        """Take in a rollout. Of the `done` earlier ones, it remembers about the share `recall`."""
        stride = int(np.gcd(self._stride, len(costs)))
        features = self._features(backlogs[::stride])
        paid = costs.reshape(-1, stride, costs.shape[1]).sum(axis=1)
        sides = np.concatenate([features[:-1] - self.gamma**stride * features[1:], paid[..., None]], axis=-1)
        self.sums *= 1 - 1 / (5 + self._recall * done)
        self.sums += features[:-1].reshape(paid.size, -1).T @ sides.reshape(paid.size, -1)
        matrix = self.sums[:, :-1]
        self._weights = np.linalg.solve(matrix + np.diag(RIDGE * np.abs(matrix.diagonal()) + 1e-3), self.sums[:, -1])

    def __call__(self, backlogs: Floats) -> Floats:
        form = np.zeros((backlogs.shape[-1],) * 2)
        form[self._pairs], rest = np.split(self._weights, [len(self._pairs[0])])
        return np.asarray(((backlogs @ form) * backlogs).sum(axis=-1) / SCALE**2 + self._own(backlogs) @ rest)
