"""A network's queues, links and constraints as tables, and the functions that move one queue's packets.

The environments, the solvers and the controllers all call these, so a key of a queue is given its meaning here, once.
Nothing here draws: what chance decides is an argument.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.core.streams import ONE
from mdpnet_env.network.spec import DelayQueue, Network, all_queues, fastest_rates, queue_names, wires
from mdpnet_env.utils.arrays import Array, Floats, Ints

# A queue has a column for each numeric key, which is infinite where nothing limits it. Its constraints are the rows
# from `first` up to `stop`.
_KEYS = [key for key in DelayQueue.model_fields if key not in ("name", "arrivals", "channel", "count")]
QUEUE = np.dtype([(name, np.int64) for name in ("delayed", "first", "stop")] + [(key, np.float64) for key in _KEYS])

# A link is one thing that a server can do. It works if the transmission's draw is at least `low` and below `high`. Its
# packets then join the queue `next`, which is K + N for the way out. If chance decides that, the event table's
# `data[start:stop]` has the draw's thresholds, and the queues follow them. Links of one `leader` share a channel.
LINK = np.dtype([(name, np.int64) for name in ("queue", "low", "high", "next", "start", "stop", "leader")])

# The kinds of constraint, by the names that label their costs. A limit's y is z − backlog − (A − D)·delay.
KINDS = ("max_backlog", "max_delay", "stability")
BACKLOG, DELAY, STABILITY = range(len(KINDS))
CONSTRAINT = np.dtype([("kind", np.int64), ("queue", np.int64), ("backlog", np.float64), ("delay", np.float64)])


class Flow(NamedTuple):
    """One queue's packets in one slot."""

    held: float  # At its start.
    offered: float  # What the service that worked could have carried.
    sent: float
    admitted: float  # A − D, which a renewal can make negative.
    dropped: float
    left: float  # At its end.


def tables(network: Network) -> tuple[Array, Array]:
    """The queues, and the constraints in the order of Θ."""
    described = all_queues(network)
    queues, constraints = np.zeros(len(described), dtype=QUEUE), list[tuple[int, int, float, float]]()
    for number, (queue, keys) in enumerate(zip(queues, described, strict=True)):
        for key in _KEYS:
            value = getattr(keys, key, DelayQueue.model_fields[key].default)
            queue[key] = math.inf if value is None else value
        queue["delayed"], queue["first"] = isinstance(keys, DelayQueue), len(constraints)
        if isinstance(keys, DelayQueue):
            queue["buffer"] = keys.buffer or network.buffer or 0
        if queue["max_backlog"] < math.inf:
            constraints.append((BACKLOG, number, queue["max_backlog"], 0.0))
        if queue["max_delay"] < math.inf:
            constraints.append((DELAY, number, 0.0, queue["max_delay"]))
        if not queue["delayed"]:
            constraints.append((STABILITY, number, 0.0, 0.0))
        queue["stop"] = len(constraints)
    return queues, np.array(constraints, dtype=CONSTRAINT)


def link_table(network: Network, data: Ints) -> tuple[Array, Ints]:
    """The links, and the event table's `data` with their routes added."""
    described, rates, routing = all_queues(network), fastest_rates(network), list[int]()
    count, starts = len(described), np.cumsum([0.0, *rates])
    rows = [(at, 0, round(one.success * ONE), count, 0, 0, at) for at, one in enumerate(described) if not rates]
    for one in wires(network):
        low, share = 0.0, one.link.success
        if one.link.rate is not None:
            low, share = starts[one.server] / starts[-1], one.link.rate / starts[-1]
        targets, chances = zip(*one.routes, *([(count, one.leaving)] if one.leaving else []), strict=True)
        edges = np.rint((low + share * np.cumsum([0.0, *chances]) / sum(chances)) * ONE).astype(np.int64).tolist()
        start = len(data) + len(routing)
        rows.append((one.queue, edges[0], edges[-1], targets[0], start, start + len(targets) - 1, one.leader))
        routing += [*edges[1:-1], *targets] if len(targets) > 1 else []
    return np.array(rows, dtype=LINK), np.r_[data, np.array(routing, dtype=np.int64)]


def alone(queue: Array) -> Array:
    """The queue's record as if no other came before it, which is equal for queues that are described alike."""
    record = queue.copy()
    record["first"], record["stop"] = 0, queue["stop"] - queue["first"]
    return record


def cost_names(network: Network, constraints: Array) -> tuple[str, ...]:
    names = queue_names(network)
    return tuple(f"{KINDS[one['kind']]}[{names[one['queue']]}]" for one in constraints)


@inline
def overflow(queue: Array, held: float, arrived: float) -> float:
    """The fewest drops outside a renewal. This slot's service frees no room."""
    return float(max(arrived + held - queue["buffer"], 0.0))


@inline
def move(queue: Array, held: float, arrived: float, offered: float, dropped: float, renewal: bool) -> Flow:
    """One slot of a queue. Only a stability queue can send this slot's arrivals, and only a delay queue is renewed."""
    sent = min(offered, held if queue["delayed"] else held + arrived)
    left = held - sent + arrived
    dropped = left if renewal & (queue["delayed"] != 0) else dropped
    return Flow(held, offered, sent, arrived - dropped, dropped, left - dropped)


@inline
def penalty(queue: Array, flow: Flow) -> float:
    """The queue's part of y₀."""
    return float(queue["drop_cost"] * flow.dropped + queue["holding_cost"] * flow.left)


@inline
def growth(flow: Flow) -> float:
    """d, the cost of a stability constraint. What was offered counts in full, even if there were fewer packets."""
    return flow.admitted - flow.offered


@inline
def limit_cost(limit: Array, held: float, admitted: float) -> float:
    """y, the cost of a limit."""
    return float(held - limit["backlog"] - admitted * limit["delay"])


@inline
def cost(constraint: Array, flow: Flow) -> float:
    """What the slot adds to the constraint's entry of Θ."""
    return growth(flow) if constraint["kind"] == STABILITY else limit_cost(constraint, flow.held, flow.admitted)


@inline
def unit_prices(queue: Array, constraints: Array, V: float, theta: Floats) -> tuple[float, float]:
    """What V·`penalty` + Θ·`cost` charges a delay queue for each packet that it holds, and for each that it drops."""
    holding, dropping = V * queue["holding_cost"], V * queue["drop_cost"]
    for row in range(queue["first"], queue["stop"]):
        holding += theta[row]
        dropping += theta[row] * constraints[row]["delay"]
    return holding, dropping


@kernel
def _tabulate(queues: Array, constraints: Array, cases: Floats, renewal: bool, results: Floats) -> None:
    for at in range(len(cases)):
        flow = move(queues[0], cases[at, 0], cases[at, 1], cases[at, 2], cases[at, 3], renewal)
        results[at, 0], results[at, 1] = flow.left, penalty(queues[0], flow)
        for row in range(len(constraints)):
            results[at, 2 + row] = cost(constraints[row], flow)


def tabulate(queue: Array, constraints: Array, renewal: bool, *counts: Array | float) -> Floats:
    """Apply `move` to arrays of the packets held, arrived, offered and dropped, which are broadcast together.

    The result's last axis has the packets left, the penalty, and the cost of each of these constraints.
    """
    cases = np.stack(np.broadcast_arrays(*counts), axis=-1, dtype=np.float64)
    results = np.empty((cases.size // 4, 2 + len(constraints)))
    _tabulate(np.array([queue]), constraints, np.ascontiguousarray(cases.reshape(-1, 4)), renewal, results)
    return results.reshape(*cases.shape[:-1], -1)
