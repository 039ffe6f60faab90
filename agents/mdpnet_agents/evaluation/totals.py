"""Keeps running totals of the true network during a run. Their size does not grow with the run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.controllers import guard
from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.core.dynamics import JOINED, Dynamics, Outcome
from mdpnet_env.utils.arrays import Flags, Floats

PENALTY, REPAIRED, OVERRIDDEN = range(3)


class Totals(NamedTuple):
    observation: Floats  # The current one. The other fields are sums over the slots before it.
    seen: Floats
    costs: Floats
    drops: Floats
    joined: Floats  # What links brought to each queue. Empty unless servers are listed.
    scalars: Floats  # PENALTY, REPAIRED and, under a guard, OVERRIDDEN.


def new_totals(dynamics: Dynamics) -> Totals:
    size, (costs, drops, _) = dynamics.layout.size, dynamics.new_outcome()
    joined = np.zeros(len(drops) + dynamics.layout.stability_count if dynamics.listed else 0)
    return Totals(np.zeros(size), np.zeros(size), costs, drops, joined, np.zeros(3))


def enter_guard(runs: Sequence[Totals], holder: Any) -> None:
    """Note the slots overridden in each run, if this agent's state or environment has a guard."""
    if hasattr(holder, "guard"):
        for totals, counts in zip(runs, holder.guard.counts, strict=True):
            totals.scalars[OVERRIDDEN] = counts[guard.OVERRIDDEN]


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
def _enter(totals: Totals, drops: Floats, joined: Floats, costs: Floats, penalty: float, repaired: bool) -> None:
    _add(totals.costs, costs)
    _add(totals.drops, drops)
    _add(totals.joined, joined)
    totals.scalars[PENALTY] += penalty
    totals.scalars[REPAIRED] += repaired


@inline
def enter_outcome(totals: Totals, outcome: Outcome, penalty: float, repaired: bool) -> None:
    _enter(totals, outcome.drops, outcome.flows[JOINED], outcome.costs, penalty, repaired)


@inline
def _enter_next(totals: Totals, observation: Floats) -> None:
    enter_observation(totals)
    for at in range(len(totals.observation)):
        totals.observation[at] = observation[at]


@kernel
def enter_step(
    totals: Totals, observation: Floats, drops: Floats, joined: Floats, costs: Floats, penalty: float, repaired: bool
) -> None:
    """Enter a slot that an environment has played, and that led to `observation`."""
    _enter_next(totals, observation)
    _enter(totals, drops, joined, costs, penalty, repaired)


@kernel
def enter_steps(
    runs: Totals, observations: Floats, drops: Floats, joined: Floats, costs: Floats, penalties: Floats, repaired: Flags
) -> None:
    """`enter_step` for a vector environment. Every array, those of `runs` too, has a row for each run."""
    for at in range(len(observations)):
        sums = runs.seen[at], runs.costs[at], runs.drops[at], runs.joined[at], runs.scalars[at]
        own = Totals(runs.observation[at], *sums)
        _enter_next(own, observations[at])
        _enter(own, drops[at], joined[at], costs[at], penalties[at], repaired[at])
