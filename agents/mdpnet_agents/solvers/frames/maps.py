"""The compiled operations of a Bellman map, which networks and general MDPs each implement.

A map is a NamedTuple with the fields `events`, a row for each outcome ω as an observation shows it, and
`probabilities`. The exact map Ψ lists the whole distribution. The sampled map is the same type with
samples for rows, so its owner may overwrite both fields before calling `prepare`.
"""

from typing import Any, NamedTuple

from mdpnet_env.compile.jit import inline
from mdpnet_env.utils.arrays import Floats, Ints


class Sinks(NamedTuple):
    """Arrays in which a backup reports its minimising policy. An array with no rows is not filled."""

    band: Floats  # (states, lower + 1 + upper): (1 − φ)·P, with the diagonal in column `lower`.
    lower: int
    averages: Floats  # (states, 1 + L + N): the expected y₀ and costs of one slot.


def prepare(bellman: Any, V: float, theta: Floats) -> None:
    """Fix the weights of c_Θ, and the events, for the backups that follow."""
    raise NotImplementedError


def backup(bellman: Any, values: Floats, result: Floats, sinks: Sinks) -> None:
    """result = ΨJ, for J = `values`. Adds to the sinks, which start at zero."""
    raise NotImplementedError


def greedy(
    bellman: Any, observation: Floats, V: float, theta: Floats, values: Floats, real_only: bool, action: Ints
) -> None:
    """The action that minimises c_Θ + PJ. With `real_only`, service earns nothing beyond the packets there."""
    raise NotImplementedError


@inline
def tie(V: float, value: float) -> float:
    """Return the difference within which two costs tie, given J of the current state. It exceeds J's rounding."""
    return 1e-11 * (1 + V + abs(value))


@inline
def remember(bellman: Any, slot: int, observation: Floats) -> None:
    """Store the slot's event in a sampled map, in place of the oldest sample."""
    row = slot % len(bellman.events)
    for column in range(bellman.events.shape[1]):
        bellman.events[row, column] = observation[column]


@inline
def weigh_samples(bellman: Any, seen: int) -> None:
    """Give equal probability to the samples that `remember` has kept out of `seen`."""
    kept = min(seen, len(bellman.probabilities))
    for row in range(kept):
        bellman.probabilities[row] = 1.0 / kept
