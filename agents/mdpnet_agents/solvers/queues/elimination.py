"""The average costs and relative values of a sparse Markov chain, by eliminating its states in order.

This is Grassmann, Taksar and Heyman's elimination, which needs no pivoting. It is written out here because a
controller calls it from compiled code, thousands of times, on chains of a few hundred states.

Give the states from 0 up: `add` each move of a state, then `eliminate` it. After the last state, call `substitute`.
Every state must be able to reach the last one.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.utils.arrays import Array, Floats, Ints

COSTS = 3
_NEGLIGIBLE = 1e-40


class Elimination(NamedTuple):
    """Scratch space. An eliminated state keeps the law of the first later state that it reaches."""

    row: Floats  # (states,): the moves of the state in hand.
    later: Ints  # (states,): the later states in `row`.
    marks: Ints  # (2,): how far before the state in hand its earliest move lies, and the length of `later`.
    starts: Ints  # (states + 1,): where each state's law lies in `targets` and `chances`.
    targets: Array
    chances: Floats
    totals: Floats  # (states, COSTS + 1): the costs until a later state is reached, then the slots.


def new_elimination(states: int, entries: int) -> Elimination:
    """Space for chains of up to `states` states, whose eliminated states keep up to `entries` chances in all."""
    return Elimination(
        row=np.zeros(states),
        later=np.zeros(states, dtype=np.int64),
        marks=np.zeros(2, dtype=np.int64),
        starts=np.zeros(states + 1, dtype=np.int64),
        targets=np.zeros(entries, dtype=np.int32),
        chances=np.zeros(entries),
        totals=np.zeros((states, COSTS + 1)),
    )


@inline
def add(work: Elimination, state: int, target: int, chance: float) -> None:
    """Add a move of the state in hand."""
    if chance > _NEGLIGIBLE and target != state:
        if target < state:
            work.marks[0] = max(work.marks[0], state - target)
        elif work.row[target] == 0:
            work.later[work.marks[1]] = target
            work.marks[1] += 1
        work.row[target] += chance


@inline
def eliminate(work: Elimination, state: int, costs: tuple[float, float, float]) -> None:
    """Replace the state's moves to earlier states by where those lead. `costs` are its means for one slot."""
    row, totals = work.row, work.totals
    totals[state, 0], totals[state, 1], totals[state, 2] = costs
    totals[state, COSTS] = 1.0
    for earlier in range(state - work.marks[0], state):
        chance, row[earlier] = row[earlier], 0.0
        if chance > 0:
            for at in range(work.starts[earlier], work.starts[earlier + 1]):
                add(work, state, work.targets[at], chance * work.chances[at])
            for cost in range(COSTS + 1):
                totals[state, cost] += chance * totals[earlier, cost]
    count, start = work.marks[1], work.starts[state]
    leaving = 0.0 if count else 1.0
    for at in range(count):
        leaving += row[work.later[at]]
    for at in range(count):
        target = work.later[at]
        work.targets[start + at], work.chances[start + at] = target, row[target] / leaving
        row[target] = 0.0
    for cost in range(COSTS + 1):
        totals[state, cost] /= leaving
    work.starts[state + 1] = start + count
    work.marks[0] = work.marks[1] = 0


@routine
def substitute(work: Elimination, averages: Floats, values: Floats) -> None:
    """Write each cost's long-run average, and its relative values (states, COSTS), which are 0 at the last state."""
    last, totals = len(values) - 1, work.totals
    for cost in range(COSTS):
        averages[cost] = totals[last, cost] / totals[last, COSTS]
        values[last, cost] = 0.0
    for state in range(last - 1, -1, -1):
        for cost in range(COSTS):
            value = totals[state, cost] - averages[cost] * totals[state, COSTS]
            for at in range(work.starts[state], work.starts[state + 1]):
                value += work.chances[at] * values[work.targets[at], cost]
            values[state, cost] = value
