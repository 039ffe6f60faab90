"""What a learner is told of a network: all but its rates and chances."""

from dataclasses import dataclass
from typing import NamedTuple

from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import all_queues, conflict_pairs, energies


class QueueStructure(NamedTuple):
    name: str
    most_arrivals: int  # In one step.
    holding_cost: float
    # The rest is None for a stability queue, and where there is no such limit.
    buffer: int | None
    drop_cost: float | None
    max_backlog: float | None
    max_delay: float | None
    max_loss: float | None
    deadline: int | None


class LinkStructure(NamedTuple):
    queue: int
    server: int | None  # None where the servers are a number, and any may take it.
    next: tuple[int, ...]  # The queues that its packets may join.
    leaves: bool  # Whether they may leave the network.
    channel: int  # The first link that shares its channel.
    most_packets: int  # That the channel carries in one step.
    energy: float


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
    max_power: float | None
    energy_cost: float

    @classmethod
    def of(cls, model: NetworkDynamics) -> "Structure":
        network, most, queues = model.source, model.split(model.high), []
        buffers = model.buffers + [None] * model.layout.stability_count
        for name, arrivals, one, buffer in zip(
            model.names, most["arrivals"], all_queues(network), buffers, strict=True
        ):
            keys = (getattr(one, key, None) for key in QueueStructure._fields[4:])
            queues.append(QueueStructure._make([name, int(arrivals), one.holding_cost, buffer, *keys]))
        wiring = [
            (one.queue, one.server, tuple(queue for queue, _ in one.routes), bool(one.leaving), one.leader)
            for one in model.wires
        ]
        alone = ((queue, None, (), True, queue) for queue in range(len(queues)))
        rows = zip(wiring or alone, most["channels"], energies(network), strict=True)
        links = tuple(LinkStructure(*one, int(top), energy) for one, top, energy in rows)
        kinds = tuple(conflict_pairs(network)), model.hidden, network.time == "continuous"
        return cls(tuple(queues), links, model.rules.servers, *kinds, network.max_power, network.energy_cost)
