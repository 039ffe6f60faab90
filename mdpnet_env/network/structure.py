"""What a learner is told of a network: all but its rates and chances."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import conflict_pairs


class QueueStructure(NamedTuple):
    name: str
    most_arrivals: int  # In one step.
    holding_cost: float
    # The rest is None for a stability queue, and where there is no such limit.
    buffer: int | None
    drop_cost: float | None
    max_backlog: float | None
    max_delay: float | None


class LinkStructure(NamedTuple):
    queue: int
    server: int | None  # None where the servers are a number, and any may take it.
    next: tuple[int, ...]  # The queues that its packets may join.
    leaves: bool  # Whether they may leave the network.
    channel: int  # The first link that shares its channel.
    most_packets: int  # That the channel carries in one step.


@dataclass(frozen=True)
class Structure:
    """Queues and links, in the observation's order. With a number of servers, link i serves queue i."""

    queues: tuple[QueueStructure, ...]
    links: tuple[LinkStructure, ...]
    servers: int
    conflicts: tuple[tuple[int, int], ...]
    """Pairs of servers if those are listed, and otherwise of queues."""
    hidden: bool
    continuous: bool

    @classmethod
    def of(cls, model: NetworkDynamics) -> "Structure":
        most, queues = model.split(model.high), []
        for name, arrivals, one in zip(model.names, most["arrivals"], model.queues, strict=True):
            keys = (float(one[key]) for key in ("drop_cost", "max_backlog", "max_delay"))
            own = [int(one["buffer"]), *(None if math.isinf(key) else key for key in keys)] if one["delayed"] else []
            queues.append(QueueStructure._make([name, int(arrivals), float(one["holding_cost"]), *(own or [None] * 4)]))
        wiring = [
            (one.queue, one.server, tuple(queue for queue, _ in one.routes), bool(one.leaving), one.leader)
            for one in model.wires
        ]
        alone = ((queue, None, (), True, queue) for queue in range(len(queues)))
        links = (LinkStructure(*one, int(top)) for one, top in zip(wiring or alone, most["channels"], strict=True))
        conflicts, continuous = tuple(conflict_pairs(model.source)), model.source.time == "continuous"
        return cls(tuple(queues), tuple(links), model.rules.servers, conflicts, model.hidden, continuous)
