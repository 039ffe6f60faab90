"""The compiled steps that the solvers and the controllers share, for any Bellman map.

Policy iteration is written as Newton's method, J ← J + (I − (1 − φ)P)⁻¹(ΨJ − J), so rounding in one step
is corrected by the next. A slot moves z only a little, so P is banded; and I − (1 − φ)P is diagonally
dominant, so elimination needs no pivoting and stays inside the band.
"""

from typing import Any, NamedTuple

from mdpnet_agents.solvers.frames import maps
from mdpnet_agents.solvers.frames.maps import Sinks
from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.errors import UnsolvedError
from mdpnet_env.utils.arrays import Floats

RESIDUAL = 2e-13  # ‖ΨJ − J‖ at which J counts as the fixed point, relative to the sizes of J and the weights.
ROW_ROUNDING = 5e-16  # What each event adds to that residual by rounding. With thousands, RESIDUAL is out of reach.
POLICIES_PER_STATE = 100  # A few in all usually do, but a threshold may move by only one state a step.


class Iterate(NamedTuple):
    """A value function J, with the scratch space that one step of iteration needs."""

    values: Floats  # (states,): J.
    update: Floats  # (states,): scratch.
    sinks: Sinks  # With a band only if policy iteration is to be used.


@routine
def factor(band: Floats, lower: int) -> None:
    """Replace the band of (1 − φ)P by the LU factors of I − (1 − φ)P."""
    states, width = band.shape
    for state in range(states):
        for column in range(width):
            band[state, column] = (column == lower) - band[state, column]
    for state in range(states):
        reach = min(width - lower - 1, states - state - 1)
        pivot = band[state, lower + 1 :]
        for below in range(1, min(lower, states - state - 1) + 1):
            if band[state + below, lower - below] != 0:
                band[state + below, lower - below] /= band[state, lower]
                ratio, row = band[state + below, lower - below], band[state + below, lower - below + 1 :]
                for column in range(reach):
                    row[column] -= ratio * pivot[column]


@routine
def substitute(band: Floats, lower: int, vector: Floats) -> None:
    """vector ← (I − (1 − φ)P)⁻¹ vector, given `factor`'s band."""
    states, width = band.shape
    for state in range(states):
        total = vector[state]
        for back in range(1, min(lower, state) + 1):
            total -= band[state, lower - back] * vector[state - back]
        vector[state] = total
    for state in range(states - 1, -1, -1):
        total = vector[state]
        for ahead in range(1, min(width - lower, states - state)):
            total -= band[state, lower + ahead] * vector[state + ahead]
        vector[state] = total / band[state, lower]


@inline
def sweep(bellman: Any, iterate: Iterate) -> None:
    """Write ΨJ to `iterate.update`, and its minimising policy to `iterate.sinks`."""
    band = iterate.sinks.band
    for state in range(len(band)):
        for column in range(band.shape[1]):
            band[state, column] = 0.0
    maps.backup(bellman, iterate.values, iterate.update, iterate.sinks)


@routine
def relax(bellman: Any, iterate: Iterate, step: float) -> None:
    """J ← J + step·(ΨJ − J): value iteration for step 1, and Robbins-Monro for step 1/(k + 1)."""
    sweep(bellman, iterate)
    for state in range(len(iterate.values)):
        iterate.values[state] += step * (iterate.update[state] - iterate.values[state])


@routine
def improve(bellman: Any, iterate: Iterate, V: float, theta: Floats) -> bool:
    """One step of policy iteration. True, with J untouched, if J is the fixed point already."""
    values, update = iterate.values, iterate.update
    sweep(bellman, iterate)
    residual, size = 0.0, 0.0
    for state in range(len(values)):
        update[state] -= values[state]
        residual, size = max(residual, abs(update[state])), max(size, abs(values[state]))
    for weight in theta:
        size += weight
    if residual <= max(RESIDUAL, ROW_ROUNDING * len(bellman.events)) * (1e-3 + V + size):
        return True
    factor(iterate.sinks.band, iterate.sinks.lower)
    substitute(iterate.sinks.band, iterate.sinks.lower, update)
    for state in range(len(values)):
        values[state] += update[state]
    return False


@inline
def solve(bellman: Any, iterate: Iterate, V: float, theta: Floats) -> None:
    """Policy iteration from the current J to the fixed point of the prepared map."""
    for _ in range(POLICIES_PER_STATE * len(iterate.values)):
        if improve(bellman, iterate, V, theta):
            return
    raise UnsolvedError("Policy iteration did not converge.")
