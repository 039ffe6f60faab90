"""Defines the bounded features of an observation, for the wrappers and the trained policies alike.

Saved policies depend on this table, so it never changes. Other features would need another name.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpnet_env.compile.jit import kernel
from mdpnet_env.core.dynamics import THETA_BOUND, Layout
from mdpnet_env.errors import InputError
from mdpnet_env.utils.arrays import Array, Floats, Ints

KNEE = 3.0  # The fine features tell an empty queue from a short one.


class FeatureTable(NamedTuple):
    """Feature j is 2x / (bends[j]·x + scales[j]) − 1, where x is entry `columns[j]` above its lower bound."""

    columns: Ints
    bends: Floats  # 0 for an entry with a bound, and 1 for a feature that saturates.
    scales: Floats


def default_scale(V: float) -> float:
    return max(V, 1.0)


def feature_table(layout: Layout, high: Floats, scale: float) -> FeatureTable:
    """Every entry coarsely, and then z and the unbounded entries again, finely. `high` is the size of each range."""
    coarse, unbounded = np.arange(len(high), dtype=np.int64), high >= THETA_BOUND
    fine = np.concatenate([coarse[layout.state], coarse[unbounded]])
    return FeatureTable(
        columns=np.concatenate([coarse, fine]),
        bends=np.concatenate([unbounded, np.ones(len(fine))]),
        scales=np.concatenate([np.where(unbounded, scale, np.maximum(high, 1.0)), np.full(len(fine), KNEE)]),
    )


@kernel
def _fill(table: FeatureTable, low: Floats, observations: Floats, out: Array) -> None:
    for feature in range(len(table.columns)):
        column, bend, scale = table.columns[feature], table.bends[feature], table.scales[feature]
        for row in range(len(observations)):
            entry = observations[row, column] - low[column]
            out[row, feature] = 2 * entry / (bend * entry + scale) - 1


class Features:
    """Computes the features of one observation or of a batch. `low` has each entry's lower bound."""

    def __init__(self, table: FeatureTable, low: Floats) -> None:
        self._table, self._low = table, low
        self._fill: Callable[[Floats, Array], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fill": None}

    def __call__(self, observation: Array) -> Array:
        given, size = np.ascontiguousarray(observation, dtype=np.float64), len(self._low)
        if given.shape[-1] != size:
            raise InputError(f"An observation has {size} numbers; this has the shape {given.shape}.")
        rows = given if given.ndim == 2 else given.reshape(-1, size)
        out = np.empty((len(rows), len(self._table.columns)), dtype=np.float32)
        self._fill = self._fill or _fill.bind(self._table, self._low, np.zeros((0, 0)), out, free=2)
        self._fill(rows, out)
        return out if given.ndim == 2 else out.reshape(*given.shape[:-1], out.shape[1])
