"""The shape of a trained network, which torch and the compiled forward pass both follow.

A plain network is `depth` ReLU layers of `width` units, and a linear layer with one output for each entry of
the action mask.

With an `embedding`, the stability queues share weights. One ReLU layer turns each queue's own features into
that many numbers. Their mean and their maximum over the queues stand in for those features in the plain
network, which has one output for "a stability queue". Each queue adds its own score to that, a linear
function of its embedding.

With `memory`, a GRU of that many units reads the plain network's inputs each slot, and its state joins them.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Ints
from mdpnet_env.wrappers.features import FeatureTable

MAX_WIDTH = 4096
MAX_DEPTH = 16
MAX_WEIGHTS = 2**25


@dataclass(frozen=True, eq=False)
class Architecture:
    """Layer sizes and index arrays. Users' .zip files pickle this class, so its path and fields are fixed."""

    width: int
    depth: int
    embedding: int
    direct: Ints  # The features that go straight into the first layer.
    queues: Ints  # (N, 4): each stability queue's features. No rows without an embedding.
    heads: Ints  # (mask size,): the last layer's output behind each entry of the mask.
    scored: Ints  # (servers, N): the entries of the mask to which the queues' scores are added.
    memory: int = 0

    @classmethod
    def of(
        cls, config: EnvConfig, table: FeatureTable, width: int, depth: int, embedding: int, memory: int = 0
    ) -> "Architecture":
        """Lay out a policy for this environment. An embedding needs `actions="multi"` and a stability queue."""
        dynamics = config.dynamics
        assert isinstance(dynamics, NetworkDynamics)
        rules = dynamics.rules
        shared = np.arange(rules.delay_count, rules.queue_count if embedding else 0)
        backlogs = np.arange(rules.layout.size)[rules.layout.stability_backlog][: len(shared)]
        entries = np.stack([shared, rules.queue_count + shared, backlogs], axis=1)
        queues = np.array([np.flatnonzero(np.isin(table.columns, own)) for own in entries], dtype=np.int64)
        scored = np.arange(rules.servers)[:, None] * (rules.queue_count + 1) + 1 + shared
        own_output = np.ones(config.mask_size, dtype=np.int64)
        own_output[scored[:, 1:]] = 0
        direct = np.setdiff1d(np.arange(len(table.columns)), queues)
        made = cls(width, depth, embedding, direct, queues.reshape(-1, 4), np.cumsum(own_output) - 1, scored, memory)
        check_size(made.layers("actor", "input", "recall"))
        return made

    @property
    def inputs(self) -> int:
        return len(self.direct) + 2 * self.embedding

    @property
    def outputs(self) -> int:
        return int(self.heads[-1]) + 1

    def layers(self, *parts: str) -> dict[str, tuple[int, int]]:
        """The shapes of these parts' linear layers. `"input"` and `"recall"` feed the GRU's three gates."""
        body = [self.inputs + self.memory, *[self.width] * self.depth]
        widths = {
            "actor": [*body, self.outputs],
            "critic": [*body, 1],
            "queue": [self.queues.shape[1], self.embedding, 1] if self.embedding else [],
            "input": [self.inputs, 3 * self.memory] if self.memory else [],
            "recall": [self.memory, 3 * self.memory] if self.memory else [],
        }
        return {name: shape for part in parts for name, shape in layer_shapes(part, widths[part]).items()}


def check_size(layers: dict[str, tuple[int, int]]) -> None:
    if (count := sum(rows * columns for rows, columns in layers.values())) > MAX_WEIGHTS:
        raise TooLargeError(f"The policy would have {count:,} weights; the limit is {MAX_WEIGHTS:,}. Lower width.")


def layer_shapes(part: str, widths: list[int]) -> dict[str, tuple[int, int]]:
    """Name the linear layers between these widths, and give the (outputs, inputs) of each."""
    return {f"{part}.{at}": (after, before) for at, (before, after) in enumerate(itertools.pairwise(widths))}
