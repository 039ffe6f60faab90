"""A network's random events Ω = (A, S, renewal), as a function of the episode's key and the slot.

Column c of Ω in slot t uses the draw at position t·columns + c. Draws are turned into counts by
inversion, so networks that differ only in their probabilities see coupled events under one seed. A Markov source
uses that draw to step its chain, and one from another part of the stream for its count.

A run's *latent* array holds what its observation does not: each link's true channel if they are hidden, and then the
chain's state for each column of (A, S).
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, routine, unsigned
from mdpnet_env.core import streams
from mdpnet_env.network.markov import Process
from mdpnet_env.network.sources import Source, Trace
from mdpnet_env.network.spec import Network, all_queues, column_sources, wires
from mdpnet_env.utils.arrays import Array, Floats, Ints

_LISTED, _RECORDED, _JOINT, _CHAIN, _SHARED, _TICK = range(6)
_SPECIAL = np.dtype([(name, np.int64) for name in ("kind", "column", "start", "stop", "extra")])


class EventTable(NamedTuple):
    first: Ints  # (columns,): the draw from which a Bernoulli column is 1, and an on/off column in slot 0.
    later: Ints  # (2, columns): the same after an off slot and after an on slot. No rows without on/off columns.
    special: Array  # The other columns. Each owns `data[start:stop]`.
    data: (
        Ints  # Thresholds, recorded counts, and columns that share a draw. A joint table's rows follow its thresholds.
    )


def joint_rows(network: Network) -> tuple[Floats, Ints]:
    """The probabilities and the (A, S) rows of a network's joint events."""
    probabilities = np.array([event.probability for event in network.events])
    rows = np.array([event.arrivals + event.channels for event in network.events], dtype=np.int64)
    return probabilities / probabilities.sum(), rows


def processes(network: Network) -> list[Process]:
    """The model of each column of (A, S). Under an `events` table, only its marginal law."""
    if network.events:
        probabilities, rows = joint_rows(network)
        laws = (np.bincount(column, probabilities, minlength=2).astype(np.float64) for column in rows.T)
        return [Process.independent(law) for law in laws]
    columns = column_sources(network)
    distinct = {source: source.process for source in set(columns)}
    return [distinct[source] for source in columns]


def product_outcomes(laws: list[Floats]) -> tuple[Floats, Ints]:
    """The probabilities and rows of every outcome of independent counts that has a chance."""
    supports = [np.flatnonzero(law) for law in laws]
    rows = np.array(list(itertools.product(*supports)), dtype=np.int64)
    probabilities = np.ones(len(rows))
    for column, law in enumerate(laws):
        probabilities *= law[rows[:, column]]
    return probabilities, rows


def outcome_count(laws: list[Floats]) -> int:
    return math.prod(int(np.count_nonzero(law)) for law in laws)


def _thresholds(process: Process) -> Ints:
    """For a chain: those of the first state, of each row of the transitions, and of each state's count."""
    laws = [process.stationary, *process.transitions, *process.laws]
    return np.concatenate([streams.thresholds(law) for law in laws])


def event_table(network: Network) -> EventTable:
    count, followers = len(all_queues(network)), defaultdict(list)
    for link, one in enumerate(links := wires(network)):
        if one.leader != link:
            followers[count + one.leader].append(count + link)
    first = np.full(count + (len(links) or count) + 1, streams.ONE, dtype=np.int64)
    first[-1] = streams.threshold(network.renewal_probability)
    special, on_off = [], {}
    if network.events:
        probabilities, rows = joint_rows(network)
        special.append((_JOINT, 0, 0, len(rows) - 1, rows.shape[1]))
        chunks = [streams.thresholds(probabilities), rows.ravel()]
    elif network.time == "continuous":  # One draw gives the queue at which a packet arrives, if any.
        chances = [process.distribution[1] for process in processes(network)[:count]]
        special.append((_TICK, 0, 0, count, 0))
        chunks, first[count:-1] = [streams.thresholds(np.array([*chances, 1 - sum(chances)]))], 0
    else:
        chunks = [np.zeros(0, dtype=np.int64)]
        spans: dict[Source, tuple[int, int]] = {}
        uses: Counter[Source] = Counter()
        filled, copied = 0, set(itertools.chain(*followers.values()))
        for column, (source, process) in enumerate(zip(column_sources(network), processes(network), strict=True)):
            if column in copied:
                continue
            if not process.iid and np.array_equal(process.laws, np.eye(2)):
                first[column], *on_off[column] = _thresholds(process)[:3]
                continue
            if process.laws.size == 2 and not isinstance(source, Trace):
                first[column] = streams.thresholds(process.distribution)[0]
                continue
            if source not in spans:
                chunks.append(source.counts if isinstance(source, Trace) else _thresholds(process))
                spans[source] = filled, filled + len(chunks[-1])
                filled += len(chunks[-1])
            if isinstance(source, Trace):
                # Each further use of one recording gets its own offset; columns of one file stay in step.
                kind, extra = _RECORDED, uses[source]
                uses[source] += 1
            else:
                kind, extra = _LISTED if process.iid else _CHAIN, len(process.laws)
            special.append((kind, column, *spans[source], extra))
        for leader, columns in followers.items():
            special.append((_SHARED, leader, filled, filled + len(columns), 0))
            chunks.append(np.array(columns, dtype=np.int64))
            filled += len(columns)
    later = np.tile(first, (2 if on_off else 0, 1))
    for column, edges in on_off.items():
        later[:, column] = edges
    return EventTable(first, later, np.array(special, dtype=_SPECIAL), np.concatenate(chunks))


@routine
def _draw_chain(entry: Array, data: Ints, key: int, position: int, row: int) -> tuple[int, int]:
    """A chain's next state, by row `row` of its thresholds, and the count in that state."""
    start, states = entry["start"] + row * (entry["extra"] - 1), entry["extra"]
    state = streams.outcome(data, start, start + states - 1, streams.draw(key, position))
    laws = entry["start"] + (states + 1) * (states - 1)
    width = (entry["stop"] - laws) // states
    start = laws + state * width
    return state, streams.outcome(data, start, start + width, streams.draw(key, streams.CHAIN_COUNTS + position))


@routine
def _draw_special(table: EventTable, key: int, slot: int, states: Ints, observation: Floats) -> None:
    data = table.data
    for index in range(len(table.special)):
        entry = table.special[index]
        column, start, stop = unsigned(entry["column"]), entry["start"], entry["stop"]
        position, row = slot * len(table.first) + entry["column"], (1 + states[column]) * (slot > 0)
        if entry["kind"] == _CHAIN:
            states[column], observation[column] = _draw_chain(entry, data, key, position, row)
        elif entry["kind"] == _RECORDED:
            offset = int(streams.uniform(key, streams.TRACE_OFFSETS - entry["extra"]) * (stop - start))
            observation[column] = data[start + (offset + slot) % (stop - start)]
        elif entry["kind"] == _LISTED:
            observation[column] = streams.outcome(data, start, stop, streams.draw(key, position))
        elif entry["kind"] == _SHARED:
            while start < stop:  # A `for` would be set up for vectors, and these columns are few.
                observation[unsigned(data[unsigned(start)])] = observation[column]
                start += 1
        elif entry["kind"] == _TICK:
            queue = streams.outcome(data, start, stop, streams.draw(key, position))
            observation[unsigned(min(queue, stop - 1))] = queue < stop
        else:
            outcome, width = streams.outcome(data, start, stop, streams.draw(key, position)), entry["extra"]
            for part in range(width):
                observation[part] = data[stop + outcome * width + part]


@inline
def draw_columns(table: EventTable, key: int, slot: int, states: Ints, observation: Floats) -> None:
    """Write the slot's event into the observation, and step the chains, whose `states` are by column."""
    position, renewal = slot * len(table.first), len(table.first) - 1
    if len(table.later):
        for column in range(renewal):
            initial, off, on, state = (
                table.first[column],
                table.later[0, column],
                table.later[1, column],
                states[column],
            )
            drawn = streams.reaches(key, position + column, (on if state else off) if slot else initial)
            observation[column], states[column] = drawn, drawn if on != off else state
    else:
        for column in range(0, renewal - streams.LANES + 1, streams.LANES):
            streams.reach_lanes(key, position, table.first, observation, column)
        for column in range(renewal - renewal % streams.LANES, renewal):
            observation[column] = streams.reaches(key, position + column, table.first[column])
    observation[unsigned(renewal)] = streams.reaches(key, position + renewal, table.first[unsigned(renewal)])
    if len(table.special):
        _draw_special(table, key, slot, states, observation)
