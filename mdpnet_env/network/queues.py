"""A network's queues, links and constraints as tables, and the functions that move one queue's packets.

The environments, the solvers and the controllers all call these, so a key of a queue is given its meaning here, once.
Nothing here draws: what chance decides is an argument.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.core.streams import ONE
from mdpnet_env.network.spec import DelayQueue, Network, all_queues, energies, fastest_rates, queue_names, wires
from mdpnet_env.utils.arrays import Array, Floats, Ints

# A queue has a column for each numeric key, which is infinite where nothing limits it. Its constraints are the rows
# from `first` up to `stop`. With a deadline, its counts by age are the observation's ages from `newest` up to `aged`.
_KEYS = [key for key in DelayQueue.model_fields if key not in ("name", "arrivals", "channel", "count")]
_PLACES = ("delayed", "first", "stop", "newest", "aged")
QUEUE = np.dtype([(name, np.int64) for name in _PLACES] + [(key, np.float64) for key in _KEYS])

# A link is one thing that a server can do. It works if the transmission's draw is at least `low` and below `high`. Its
# packets then join the queue `next`, which is K + N for the way out. If chance decides that, the event table's
# `data[start:stop]` has the draw's thresholds, and the queues follow them. Links of one `leader` share a channel. A
# transmission that claims a packet spends `energy`, which adds `cost` to the penalty.
_WIRING = ("queue", "low", "high", "next", "start", "stop", "leader")
LINK = np.dtype([(name, np.int64) for name in _WIRING] + [("energy", np.float64), ("cost", np.float64)])

# The kinds of constraint, by the names that label their costs. Whatever its kind, a limit's cost is
#     y = per_held·z + per_dropped·D + per_energy·E − per_admitted·(A − D) − allowed.
# E is the energy spent. The limit on power is the last limit, and belongs to no queue.
KINDS = ("max_backlog", "max_delay", "max_loss", "max_power", "stability")
BACKLOG, DELAY, LOSS, POWER, STABILITY = range(len(KINDS))
_FACTORS = ("per_held", "per_dropped", "per_energy", "per_admitted", "allowed")
CONSTRAINT = np.dtype([("kind", np.int64), ("queue", np.int64)] + [(name, np.float64) for name in _FACTORS])


class Flow(NamedTuple):
    """One queue's packets in one slot."""

    held: float  # At its start.
    offered: float  # What the service that worked could have carried.
    sent: float
    admitted: float  # A − D, which a renewal can make negative.
    dropped: float
    left: float  # At its end.


def constraint(kind: int, queue: int = 0, size: float = 0.0) -> tuple[float, ...]:
    """A row of the constraint table. `size` is the value of the limit's key."""
    factors = {
        BACKLOG: {"per_held": 1.0, "allowed": size},
        DELAY: {"per_held": 1.0, "per_admitted": size},
        LOSS: {"per_dropped": 1 - size, "per_admitted": size},
        POWER: {"per_energy": 1.0, "allowed": size},
        STABILITY: {},
    }[kind]
    return kind, queue, *(factors.get(name, 0.0) for name in _FACTORS)


def tables(network: Network) -> tuple[Array, Array]:
    """The queues, and the constraints in the order of Θ."""
    described, ages = all_queues(network), 0
    queues, rows = np.zeros(len(described), dtype=QUEUE), list[tuple[float, ...]]()
    for number, (queue, keys) in enumerate(zip(queues, described, strict=True)):
        for key in _KEYS:
            value = getattr(keys, key, DelayQueue.model_fields[key].default)
            queue[key] = math.inf if value is None else value
        queue["delayed"], queue["first"], queue["newest"] = isinstance(keys, DelayQueue), len(rows), ages
        if isinstance(keys, DelayQueue):
            queue["buffer"], ages = keys.buffer or network.buffer or 0, ages + (keys.deadline or 0)
            sizes = {kind: queue[KINDS[kind]] for kind in (BACKLOG, DELAY, LOSS)}
            rows += [constraint(kind, number, size) for kind, size in sizes.items() if size < math.inf]
        else:
            rows.append(constraint(STABILITY, number))
        queue["stop"], queue["aged"] = len(rows), ages
    if network.max_power is not None:
        stable = queues["delayed"] == 0
        rows.insert(len(rows) - stable.sum(), constraint(POWER, size=network.max_power))
        queues["first"] += stable
        queues["stop"] += stable
    return queues, np.array(rows, dtype=CONSTRAINT)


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
    spending = [(*row, one, one * network.energy_cost) for row, one in zip(rows, energies(network), strict=True)]
    return np.array(spending, dtype=LINK), np.r_[data, np.array(routing, dtype=np.int64)]


def link_fates(link: Array, data: Ints) -> tuple[Ints, Ints]:
    """The draws that bound each way in which a link can work, and the queue to which each way leads."""
    edges = np.r_[link["low"], data[link["start"] : link["stop"]], link["high"]]
    return edges, data[link["stop"] :][: len(edges) - 1] if len(edges) > 2 else np.array([link["next"]])


def alone(queue: Array) -> Array:
    """The queue's record as if no other came before it, which is equal for queues that are described alike."""
    record = queue.copy()
    record["first"], record["stop"] = 0, queue["stop"] - queue["first"]
    record["newest"], record["aged"] = 0, queue["aged"] - queue["newest"]
    return record


def cost_names(network: Network, constraints: Array) -> tuple[str, ...]:
    names = queue_names(network)
    rows = constraints[["kind", "queue"]].tolist()
    return tuple(KINDS[kind] if kind == POWER else f"{KINDS[kind]}[{names[queue]}]" for kind, queue in rows)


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
def expired(due: float, offered: float) -> float:
    """The drops among the packets that are in their last slot. They are the oldest, and so are sent first."""
    return max(due - offered, 0.0)


@inline
def spends(sendable: float) -> float:
    """1 if a transmission that could carry this many packets spends its energy, and else 0."""
    return min(np.ceil(sendable), 1.0)


@inline
def penalty(queue: Array, flow: Flow) -> float:
    """The queue's part of y₀."""
    return float(queue["drop_cost"] * flow.dropped + queue["holding_cost"] * flow.left)


@inline
def growth(flow: Flow) -> float:
    """d, the cost of a stability constraint. What was offered counts in full, even if there were fewer packets."""
    return flow.admitted - flow.offered


@inline
def limit_cost(limit: Array, held: float, admitted: float, dropped: float) -> float:
    """y, the cost of a limit, apart from energy."""
    kept = limit["per_held"] * held - limit["allowed"] - admitted * limit["per_admitted"]
    return float(kept + dropped * limit["per_dropped"])


@inline
def cost(constraint: Array, flow: Flow) -> float:
    """What the slot adds to the constraint's entry of Θ."""
    if constraint["kind"] == STABILITY:
        return growth(flow)
    return limit_cost(constraint, flow.held, flow.admitted, flow.dropped)


@inline
def unit_prices(queue: Array, constraints: Array, V: float, theta: Floats) -> tuple[float, float]:
    """What V·`penalty` + Θ·`cost` charges a delay queue for each packet that it holds, and for each that it drops."""
    holding, dropping = V * queue["holding_cost"], V * queue["drop_cost"]
    for row in range(queue["first"], queue["stop"]):
        holding += theta[row] * constraints[row]["per_held"]
        dropping += theta[row] * (constraints[row]["per_admitted"] + constraints[row]["per_dropped"])
    return holding, dropping


def drop_factors(limits: Array) -> Floats:
    """By how much each limit's y rises if a packet that arrived is dropped."""
    return np.asarray(limits["per_admitted"] + limits["per_dropped"])


def limit_sizes(limits: Array, arrivals: Floats) -> Floats:
    """What each limit allows in a slot, given every queue's mean arrivals."""
    return np.asarray(limits["allowed"] + limits["per_admitted"] * arrivals[limits["queue"]])


@kernel
def _tabulate(queues: Array, constraints: Array, cases: Floats, renewal: bool, results: Floats) -> None:
    for at in range(len(cases)):
        held, arrived, offered = cases[at, 0], cases[at, 1], cases[at, 2]
        flow = move(queues[0], held, arrived, offered, cases[at, 3] + expired(cases[at, 4], offered), renewal)
        results[at, 0], results[at, 1] = flow.left, penalty(queues[0], flow)
        for row in range(len(constraints)):
            results[at, 2 + row] = cost(constraints[row], flow)


def tabulate(queue: Array, constraints: Array, renewal: bool, *counts: Array | float) -> Floats:
    """Apply `move` to arrays of the packets held, arrived, offered, refused and due, which are broadcast together.

    The result's last axis has the packets left, the penalty, and the cost of each of these constraints.
    """
    cases = np.stack(np.broadcast_arrays(*counts), axis=-1, dtype=np.float64)
    results = np.empty((cases.size // 5, 2 + len(constraints)))
    _tabulate(np.array([queue]), constraints, np.ascontiguousarray(cases.reshape(-1, 5)), renewal, results)
    return results.reshape(*cases.shape[:-1], -1)
