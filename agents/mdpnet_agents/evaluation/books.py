"""The evaluator's own books: running totals of the true network, whose size does not grow with the run."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.arrays import Floats
from mdpnet_env.dynamics import Dynamics, Outcome
from mdpnet_env.jit import inline, kernel

PENALTY, REPAIRED = range(2)


class Books(NamedTuple):
    observation: Floats  # The current one. The other fields are sums over the slots before it.
    seen: Floats
    costs: Floats
    drops: Floats
    totals: Floats  # PENALTY and REPAIRED.


def new_books(dynamics: Dynamics) -> Books:
    size = dynamics.layout.size
    return Books(np.zeros(size), np.zeros(size), *dynamics.new_outcome(), np.zeros(2))


def copy_of(books: Books) -> Books:
    return Books(*(array.copy() for array in books))


@inline
def _add(totals: Floats, values: Floats) -> None:
    for at in range(len(totals)):
        totals[at] += values[at]


@inline
def enter_observation(books: Books) -> None:
    _add(books.seen, books.observation)


@inline
def enter_outcome(books: Books, outcome: Outcome, penalty: float, repaired: bool) -> None:
    _add(books.costs, outcome.costs)
    _add(books.drops, outcome.drops)
    books.totals[PENALTY] += penalty
    books.totals[REPAIRED] += repaired


@kernel
def enter_step(books: Books, outcome: Outcome, observation: Floats, penalty: float, repaired: bool) -> None:
    """Enter a slot that an environment has played, and that led to `observation`."""
    enter_observation(books)
    enter_outcome(books, outcome, penalty, repaired)
    for at in range(len(books.observation)):
        books.observation[at] = observation[at]
