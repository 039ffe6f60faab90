"""Linear layers in compiled code. Sums run in float32 and in a fixed order, so they agree on every machine."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.utils.arrays import Array, Ints


class Layers(NamedTuple):
    """Linear layers with a ReLU between each two."""

    widths: Ints  # (layers + 1,), or empty for no layers.
    weights: Array  # float32, a layer after another, in the order that `run` or `run_batch` reads.
    units: Array  # (layers + 1, the greatest width × the batch) float32: the input and each layer's output.

    def copy(self) -> "Layers":
        """The same weights, with scratch space of its own."""
        return self._replace(units=self.units.copy())


def pack(weights: Mapping[str, Array], shapes: Mapping[str, tuple[int, int]], batch: int = 0) -> Layers:
    """Lay the named layers out for `run`, or with a `batch` for `run_batch`."""
    chunks = [np.zeros(0, dtype=np.float32)]
    widths = [inputs for _, inputs in shapes.values()][:1] + [outputs for outputs, _ in shapes.values()]
    for name in shapes:
        by_unit = np.column_stack([weights[f"{name}.bias"], weights[f"{name}.weight"]])
        chunks.append((by_unit if batch else by_unit.T).ravel())
    units = np.zeros((len(widths), max(widths, default=0) * max(batch, 1)), dtype=np.float32)
    return Layers(np.array(widths, dtype=np.int64), np.concatenate(chunks), units)


@inline
def _combine(outputs: Array, count: int, factors: Array, sources: int, rows: Array) -> None:
    """Add `factors[i]` times row i, for each source in turn. The rows have `count` numbers and lie end to end."""
    # Four at a time, in the same order, save most of the loads and stores of the outputs.
    for source in range(0, sources - 3, 4):
        a, b, c, d = factors[source], factors[source + 1], factors[source + 2], factors[source + 3]
        first, second = rows[source * count :], rows[(source + 1) * count :]
        third, fourth = rows[(source + 2) * count :], rows[(source + 3) * count :]
        for at in range(count):
            outputs[at] = outputs[at] + a * first[at] + b * second[at] + c * third[at] + d * fourth[at]
    for source in range(sources - sources % 4, sources):
        factor, row = factors[source], rows[source * count :]
        for at in range(count):
            outputs[at] += factor * row[at]


@inline
def _rectify(units: Array, count: int) -> None:
    for at in range(count):
        units[at] = max(units[at], np.float32(0))


@routine
def run(layers: Layers) -> None:
    """One input, with the loops over units. A layer's weights are its bias, and then a row for each input."""
    at, last = 0, len(layers.widths) - 2
    for layer in range(last + 1):
        sources, count, outputs = layers.widths[layer], layers.widths[layer + 1], layers.units[layer + 1]
        bias = layers.weights[at:]
        for unit in range(count):
            outputs[unit] = bias[unit]
        _combine(outputs, count, layers.units[layer], sources, layers.weights[at + count :])
        if layer < last:
            _rectify(outputs, count)
        at += count * (1 + sources)


@routine
def run_batch(layers: Layers, batch: int) -> None:
    """Many inputs to narrow layers, with the loops over the batch. Each unit has its bias and then its weights."""
    at, last = 0, len(layers.widths) - 2
    for layer in range(last + 1):
        sources, count = layers.widths[layer], layers.widths[layer + 1]
        for unit in range(count):
            outputs, bias = layers.units[layer + 1, unit * batch :], layers.weights[at]
            for row in range(batch):
                outputs[row] = bias
            _combine(outputs, batch, layers.weights[at + 1 :], sources, layers.units[layer])
            at += 1 + sources
        if layer < last:
            _rectify(layers.units[layer + 1], count * batch)
