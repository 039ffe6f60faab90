"""Bayesian filters of the Markov chains behind a network's arrivals and channels, given only its observations."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, kernel, routine, unsigned
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.markov import Process
from mdpnet_env.network.slot import UNSEEN
from mdpnet_env.utils import threads
from mdpnet_env.utils.arrays import Array, Floats, Ints

# A row of `Beliefs.state`: the last count seen, the slots since the source had it, and the expected count in this
# slot. Then come the law of the chain's state in this slot, and as much scratch space.
LAST, AGE, EXPECTED, POSTERIOR = range(4)
_FILTER = np.dtype([(name, np.int64) for name in ("column", "hidden", "states", "start")])


class Beliefs(NamedTuple):
    """What is known about each column of (A, S) in one run. Link i's channel is column K + N + i."""

    filters: Array  # A record for each column that is followed.
    tables: Floats  # From each `start`, rows by state: the stationary law, means, transitions, then likelihoods.
    state: Floats  # (columns, POSTERIOR + 2·states)


def _table(process: Process) -> Floats:
    """The likelihoods are those of UNSEEN, 0, 1, … A second state is added to an i.i.d. source, and never entered."""
    rows = [process.stationary, process.means, *process.transitions, np.ones(len(process.laws)), *process.laws.T]
    return np.pad(rows[:3] + rows[2:], ((0, 0), (0, 1))) if process.iid else np.array(rows)


def new_beliefs(dynamics: NetworkDynamics, columns: Sequence[int] | None = None) -> Beliefs:
    """The beliefs before a run's first slot, about these columns or else all. `observe` updates them."""
    filters, starts, chunks, filled = [], {}, [np.zeros(0)], 0
    for column in range(len(dynamics.processes)) if columns is None else columns:
        process = dynamics.processes[column]
        if process not in starts:
            chunks.append(_table(process).ravel())
            starts[process], filled = filled, filled + len(chunks[-1])
        hidden = dynamics.hidden and column >= dynamics.rules.queue_count
        filters.append((column, hidden, max(len(process.laws), 2), starts[process]))
    records, tables = np.array(filters, dtype=_FILTER), np.concatenate(chunks)
    state = np.zeros((len(dynamics.processes), POSTERIOR + 2 * records["states"].max(initial=0)))
    state[:, LAST] = UNSEEN
    for column, _, states, start in filters:
        state[column, POSTERIOR : POSTERIOR + states] = tables[start : start + states]
    return Beliefs(records, tables, state)


@inline
def _predict(table: Floats, states: int, law: Floats) -> None:
    for state in range(states):
        law[states + state], law[state] = law[state], 0.0
    for state in range(states):
        for following in range(states):
            law[following] += law[states + state] * table[(2 + state) * states + following]


@routine
def _filter(table: Floats, states: int, hidden: bool, count: int, law: Floats) -> float:
    """Update the law of the state, and return the mean count under it. A hidden count is the last slot's."""
    if not hidden:
        _predict(table, states, law)
    likelihood = table[(3 + states + count) * states :]
    # Under a wrong model a count can be impossible. The filter then starts afresh, or failing that ignores it.
    for prior in (law, table):
        total = 0.0
        for state in range(states):
            total += prior[state] * likelihood[state]
        if total > 0:
            for state in range(states):
                law[state] = prior[state] * likelihood[state] / total
            break
    if hidden:
        _predict(table, states, law)
    mean = 0.0
    for state in range(states):
        mean += law[state] * table[states + state]
    return mean


@inline
def _pair(tables: Floats, at: int) -> tuple[float, float]:
    return tables[unsigned(at)], tables[unsigned(at + 1)]


@inline
def _filter_two(tables: Floats, start: int, hidden: bool, count: int, row: Floats) -> float:
    """`_filter` for two states, without its loops and slices, which cost several times the arithmetic."""
    first, second = row[POSTERIOR], row[POSTERIOR + 1]
    upper, lower = _pair(tables, start + 4), _pair(tables, start + 6)  # The rows of the transitions.
    if not hidden:
        first, second = first * upper[0] + second * lower[0], first * upper[1] + second * lower[1]
    likelihood, means = _pair(tables, start + 10 + 2 * count), _pair(tables, start + 2)
    first, second = first * likelihood[0], second * likelihood[1]
    if not first + second > 0:
        return _filter(tables[start:], 2, hidden, count, row[POSTERIOR:])
    first, second = first / (first + second), second / (first + second)
    if hidden:
        first, second = first * upper[0] + second * lower[0], first * upper[1] + second * lower[1]
    row[POSTERIOR], row[POSTERIOR + 1] = first, second
    return float(first * means[0] + second * means[1])


@inline
def observe(beliefs: Beliefs, observation: Floats) -> None:
    """Take in a slot's observation. Call it once for each slot."""
    for index in range(len(beliefs.filters)):
        entry = beliefs.filters[index]
        column, hidden = unsigned(entry["column"]), entry["hidden"] != 0
        row, start, count = beliefs.state[column], entry["start"], observation[column]
        if entry["states"] == 2:
            mean = _filter_two(beliefs.tables, start, hidden, int(count), row)
        else:
            mean = _filter(beliefs.tables[start:], entry["states"], hidden, int(count), row[POSTERIOR:])
        unseen = min(count, 0.0) / UNSEEN  # 1 or 0, by arithmetic: no processor can predict the picks.
        row[LAST] = unseen * row[LAST] + (1 - unseen) * count
        row[AGE] = unseen * row[AGE] + hidden
        row[EXPECTED] = mean if hidden else count


@kernel
def _observe_batch(initial: Beliefs, states: Floats, observations: Floats, first: int, stop: int, slots: Ints) -> None:
    for index in range(first, stop):
        if slots[index] == 0:
            for column in range(len(initial.state)):
                for at in range(initial.state.shape[1]):
                    states[index, column, at] = initial.state[column, at]
        if slots[index] >= 0:
            observe(Beliefs(initial.filters, initial.tables, states[index]), observations[index])


class BeliefBatch:
    """Beliefs for the runs whose present observations are the rows of one array, each on its own network.

    For one run the array may be its observation. `columns` gives the columns of (A, S) to follow in a network.
    """

    def __init__(self, observations: Floats, columns: Callable[[Any], Sequence[int]]) -> None:
        self._observations, self._columns = observations, columns
        self.states = np.zeros((len(np.atleast_2d(observations)), 0, 0))  # Each run's `Beliefs.state`.
        self.groups: list[tuple[Beliefs, int, int]] = []  # The runs from one index up to another share a network.
        self._calls: list[Callable[[Ints], object]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_calls": []}

    def use(self, models: Sequence[Any]) -> None:
        """Set each run's `Dynamics`. A run whose network changes must start again at the next `observe`."""
        self.groups, self._calls, stop = [], [], 0
        for model, runs in itertools.groupby(models):
            first, stop = stop, stop + len(list(runs))
            if columns := self._columns(model):
                self.groups.append((new_beliefs(model, columns), first, stop))
        for beliefs, _, _ in self.groups:
            missing = np.maximum(np.subtract(beliefs.state.shape, self.states.shape[1:]), 0)
            if missing.any():
                self.states = np.pad(self.states, [(0, 0), (0, missing[0]), (0, missing[1])])

    def observe(self, slots: Ints) -> None:
        """Take in the observations. `slots` is 0 for a run that starts, negative for one to skip, else positive."""
        self._calls = self._calls or [
            threads.shared(functools.partial(self._bind, beliefs, slots), first, stop, 3 * len(beliefs.filters))
            for beliefs, first, stop in self.groups
        ]
        for call in self._calls:
            call(slots)

    def _bind(self, beliefs: Beliefs, slots: Ints, first: int, stop: int) -> Callable[[Ints], None]:
        return _observe_batch.bind(beliefs, self.states, np.atleast_2d(self._observations), first, stop, slots, free=1)

    def channels(self, links: int) -> Floats:
        """(runs, links, 3): LAST, AGE and EXPECTED of every channel."""
        return self.states[:, -links:, :POSTERIOR]
