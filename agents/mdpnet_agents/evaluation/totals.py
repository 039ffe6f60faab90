"""Keeps running totals of the true network during a run. Their size does not grow with the run."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.core.dynamics import Dynamics, Outcome
from mdpnet_env.utils.arrays import Flags, Floats

PENALTY, REPAIRED = range(2)


class Totals(NamedTuple):
    observation: Floats  # The current one. The other fields are sums over the slots before it.
    seen: Floats
    costs: Floats
    drops: Floats
    scalars: Floats  # PENALTY and REPAIRED.


def new_totals(dynamics: Dynamics) -> Totals:
    size = dynamics.layout.size
    return Totals(np.zeros(size), np.zeros(size), *dynamics.new_outcome(), np.zeros(2))


def copy_of(totals: Totals) -> Totals:
    return Totals(*(array.copy() for array in totals))


@inline
def _add(totals: Floats, values: Floats) -> None:
    for at in range(len(totals)):
        totals[at] += values[at]


@inline
def enter_observation(totals: Totals) -> None:
    _add(totals.seen, totals.observation)


@inline
def enter_outcome(totals: Totals, outcome: Outcome, penalty: float, repaired: bool) -> None:
    _add(totals.costs, outcome.costs)
    _add(totals.drops, outcome.drops)
    totals.scalars[PENALTY] += penalty
    totals.scalars[REPAIRED] += repaired


@inline
def _enter_slot(totals: Totals, observation: Floats, outcome: Outcome, penalty: float, repaired: bool) -> None:
    enter_observation(totals)
    enter_outcome(totals, outcome, penalty, repaired)
    for at in range(len(totals.observation)):
        totals.observation[at] = observation[at]


@kernel
def enter_step(
    totals: Totals, observation: Floats, drops: Floats, costs: Floats, penalty: float, repaired: bool
) -> None:
    """Enter a slot that an environment has played, and that led to `observation`."""
    _enter_slot(totals, observation, Outcome(costs, drops), penalty, repaired)


@kernel
def enter_steps(
    totals: Totals, observations: Floats, drops: Floats, costs: Floats, penalties: Floats, repaired: Flags
) -> None:
    """`enter_step` for a vector environment. Every array, those of `totals` too, has a row for each run."""
    for run in range(len(observations)):
        own = Totals(
            totals.observation[run], totals.seen[run], totals.costs[run], totals.drops[run], totals.scalars[run]
        )
        _enter_slot(own, observations[run], Outcome(costs[run], drops[run]), penalties[run], repaired[run])
