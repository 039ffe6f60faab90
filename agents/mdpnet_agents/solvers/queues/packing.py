"""Many queues' models in a few flat arrays, for compiled code.

A *sight* is what the scheduler sees of a queue before it acts: A, the arrival chain's state and, unless it is hidden,
the channel. An *outcome* is what follows a decision: the packets offered, and the next knowledge of the channel.

A queue's states are numbered by falling age, then by falling level, then by the two chains' states. In that order
nearly every move that is not to a neighbouring age or level is to one of the last few states, so that eliminating the
states one by one stays cheap.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.levels import Aging, aging_of
from mdpnet_agents.solvers.queues.model import QueueModel
from mdpnet_env.compile.jit import inline
from mdpnet_env.network.queues import QUEUE
from mdpnet_env.utils.arrays import Array, Floats, Ints

_WHOLE = ("spills", "top", "levels", "ages", "arrival_states", "channel_states", "most", "size", "first", "rows")
_QUEUE = np.dtype([("rule", QUEUE), *((name, np.int64) for name in _WHOLE), ("renewal_probability", np.float64)])
_SIGHT = np.dtype(
    [("chance", np.float64), ("arrivals", np.float64)]
    + [(name, np.int32) for name in ("arrival_state", "idle", "served", "stop")]
)
_OUTCOME = np.dtype([("chance", np.float64), ("offered", np.int32), ("place", np.int32)])


class Packed(NamedTuple):
    """The models of several queues. Equal models share their sights and outcomes."""

    queues: Array  # `rule` is the network's record, `first` numbers its first state among all, `most` is its largest S.
    starts: Ints  # The sights of knowledge c and arrival state a start at starts[rows + c·arrival_states + a].
    sights: Array  # The outcomes of idling are outcomes[idle:served], and those of serving outcomes[served:stop].
    outcomes: Array  # `place` is that of the next knowledge.
    aging: Aging


@inline
def place(queue: Array, knowledge: int) -> int:
    """The state with this knowledge of the channel, level 0 and arrival state 0."""
    age, known = divmod(knowledge, queue["channel_states"])
    levels = (queue["ages"] - age) * queue["levels"] - 1
    return int((levels * queue["channel_states"] + known) * queue["arrival_states"])


def _width(model: QueueModel) -> int:
    """The most later states that an eliminated state can lead to."""
    levels, arrival_states, _ = model.shape
    near = levels if model.levels.deadline else min(model.channel.laws.shape[1] + 1, levels)
    reach = 2 * levels if model.known_channel.ages > 1 else near
    return reach * arrival_states * len(model.channel.laws)


def effort(model: QueueModel) -> float:
    """About how many multiplications one step of policy iteration takes."""
    levels, arrival_states, knowledge = model.shape
    arrivals = np.count_nonzero(model.arrivals.laws) if model.top else 1
    channels = np.count_nonzero(model.channel.laws) * (1 + (model.success < 1))
    choices = min((model.arrivals if model.delayed else model.channel).laws.shape[1], levels)
    earlier = (levels / 8 if model.levels.deadline else choices) * arrival_states * len(model.channel.laws)
    return float(levels * arrival_states * knowledge) * (4.0 * arrivals * channels * choices + earlier * _width(model))


def _records(dtype: np.dtype[np.void], *fields: Array | float) -> Array:
    """Flat records, with the fields broadcast against each other."""
    records = np.zeros(np.broadcast(*fields).shape, dtype=dtype)
    for name, field in zip(dtype.names or (), fields, strict=True):
        records[name] = field
    return records.ravel()


def _channel_views(model: QueueModel) -> tuple[Floats, Array, Array]:
    """The ways in which the channel can look: their chances (knowledge, views), their spans, and the outcomes."""
    known, count = model.known_channel, len(model.channel.laws)
    ages, states = np.divmod(np.arange(known.size), count)
    places = (((known.ages - ages) * model.shape[0] - 1) * count + states) * model.known_arrivals.size
    state, offered = np.nonzero(model.channel.laws)
    chances = known.forecast[:, state] * model.channel.laws[state, offered]
    tries = np.array([model.success, 1 - model.success][: 1 + (model.success < 1)])  # It works, or it fails.
    if not model.hidden:
        spans = (1 + len(tries)) * np.arange(len(state))[None, :, None] + [0, 1, 1 + len(tries)]
        offers = offered[:, None] * np.array([0, 1, 0][: 1 + len(tries)])
        return chances, spans, _records(_OUTCOME, np.r_[1.0, tries], offers, places[state, None])
    chances, state = np.kron(tries, chances), np.tile(state, len(tries))
    offered = np.pad(offered, (0, len(state) - len(offered)))
    table = np.hstack([known.aging, chances])
    rows, columns = np.nonzero(table)
    offered, places = np.r_[np.zeros_like(places), offered], np.r_[places, places[state]]
    bounds = np.arange(known.size)[:, None] * table.shape[1] + [0, known.size, table.shape[1]]
    spans = np.searchsorted(rows * table.shape[1] + columns, bounds)[:, None]
    return np.ones((known.size, 1)), spans, _records(_OUTCOME, table[rows, columns], offered[columns], places[columns])


def _tables(model: QueueModel, earlier_outcomes: int) -> tuple[Ints, Array, Array]:
    """The number of sights for each knowledge and arrival state, the sights, and the outcomes."""
    views, spans, outcomes = _channel_views(model)
    if model.top:
        state, counts = np.nonzero(model.arrivals.laws)
        arriving, arrivals = model.arrivals.transitions[:, state] * model.arrivals.laws[state, counts], counts * 1.0
    else:
        state, arriving, arrivals = np.zeros(1, dtype=np.int64), np.ones((1, 1)), np.array([model.mean_arrivals])
    chances = views[:, None, None, :] * arriving[:, :, None]  # (knowledge, arrival state, arrivals, views)
    if model.pairs is not None and model.top:
        chances = model.pairs[np.ix_(counts, np.flatnonzero(model.channel.distribution))][None, None]
    bounds = np.moveaxis(spans + earlier_outcomes, 2, 0)[:, :, None, None]
    sights = _records(_SIGHT, chances, arrivals[:, None], state[:, None], *bounds)
    return np.count_nonzero(chances, axis=(2, 3)).ravel(), sights[chances.ravel() > 0], outcomes


def pack(models: Sequence[QueueModel], spills: Sequence[bool] | None = None) -> Packed:
    """Lay out the models.

    Args:
        models: One for each queue.
        spills: For each, whether it is a delay queue whose top is below its buffer and whose packets vanish there.
    """
    rows: dict[Hashable, int] = {}
    counts, sights, outcomes = [np.zeros(1, dtype=np.int64)], list[Array](), list[Array]()
    queues = np.zeros(len(models), dtype=_QUEUE)
    row_count = outcome_count = first = 0
    for index, model in enumerate(models):
        if (key := model.key) not in rows:
            tables = _tables(model, outcome_count)
            for table, part in zip((counts, sights, outcomes), tables, strict=True):
                table.append(part)
            rows[key] = row_count
            row_count, outcome_count = row_count + len(tables[0]), outcome_count + len(tables[2])
        levels, arrival_states, knowledge = model.shape
        states, values = model.channel.laws.shape
        size = levels * arrival_states * knowledge
        sizes = model.top, levels, knowledge // states, arrival_states, states, values - 1, size, first, rows[key]
        queues[index] = model.queue, spills is not None and spills[index], *sizes, model.renewal_probability
        first += size
    aging = aging_of([model.levels for model in models])
    return Packed(queues, np.cumsum(np.concatenate(counts)), np.concatenate(sights), np.concatenate(outcomes), aging)


def scratch_sizes(models: Sequence[QueueModel]) -> tuple[int, int]:
    """The arguments of `new_elimination` that leave room for any one of the models."""
    sizes = [int(np.prod(model.shape)) for model in models]
    return max(sizes), max(size * min(size, _width(model)) for size, model in zip(sizes, models, strict=True))
