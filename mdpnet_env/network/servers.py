"""Listed servers and their links: how they are described, and which queues they join."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import PlainSerializer, PlainValidator

from mdpnet_env.errors import InputError
from mdpnet_env.network.parsing import SourceField
from mdpnet_env.network.sources import SUM_TOLERANCE
from mdpnet_env.utils import checks, fields

MAX_LISTED_SERVERS = 4096
MAX_LINKS = 16_384
MAX_ROUTES = 65_536
MIN_RATE, MAX_RATE = 1e-9, 1e9
MAX_ENERGY = 1e6


def _next(value: object) -> str | tuple[tuple[str, float], ...] | None:
    """A table becomes pairs, which can be hashed."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, dict):
        raise InputError(f"must be a queue's name, or chances such as {{ b = 0.7 }}, not {checks.shown(value)}.")
    pairs = tuple((str(name), checks.real(f"the chance of {checks.shown(name)}", value[name], 0, 1)) for name in value)
    if (total := math.fsum(chance for _, chance in pairs)) > 1 + SUM_TOLERANCE:
        raise InputError(f"the chances sum to {total:.8g}. Make them sum to 1 at most; the rest leaves the network.")
    return pairs


_Next = Annotated[Any, PlainValidator(_next), PlainSerializer(lambda to: dict(to) if isinstance(to, tuple) else to)]


class Link(fields.Table):
    """One thing that a server can do: send packets of `queue` on to `next`, or out of the network."""

    queue: str
    next: _Next = None
    channel: SourceField = None
    success: Annotated[float, fields.real(0, 1)] = 1.0
    rate: Annotated[float, fields.real(MIN_RATE, MAX_RATE)] | None = None
    energy: Annotated[float, fields.real(0, MAX_ENERGY)] = 0.0


class Server(fields.Table):
    """Takes one of its links in each slot, or idles. Links without a channel of their own share its channel."""

    name: str | None = None
    channel: SourceField = None
    links: tuple[Link, ...]


class Wire(NamedTuple):
    """A link, with numbers in place of names."""

    link: Link
    server: int
    queue: int
    routes: tuple[tuple[int, float], ...]  # The queues that may come next, each with its chance.
    leader: int  # The first link that has the same draw of the same channel.
    channel: Any

    @property
    def leaving(self) -> float:
        """The chance that the packets leave the network."""
        rest = 1 - math.fsum(chance for _, chance in self.routes)
        return rest if rest > SUM_TOLERANCE else 0.0


def _entries(tables: Iterable[Any], key: str) -> list[Any]:
    """The entries of this key's list or table, in each of the tables."""
    values = (table.get(key) if isinstance(table, dict) else getattr(table, key, None) for table in tables)
    return [entry for value in values if isinstance(value, list | tuple | dict) for entry in value]


def check_size(servers: Sequence[Any]) -> None:
    """Refuse too many servers, links or routes, before each is checked."""
    links = _entries(servers, "links")
    sizes = (servers, MAX_LISTED_SERVERS, "servers"), (links, MAX_LINKS, "links")
    for entries, most, what in (*sizes, (_entries(links, "next"), MAX_ROUTES, "entries in its next tables")):
        if len(entries) > most:
            raise InputError(f"the network has {len(entries):,} {what}; the limit is {most:,}.")
    if not servers:
        raise InputError("the list is empty. Add [[servers]], or give their number.")


def server_names(servers: Sequence[Server]) -> list[str]:
    return [server.name or f"server {number}" for number, server in enumerate(servers)]


def _place(servers: Sequence[Server], number: int, index: int | None = None) -> str:
    """Where a server, or one of its links, stands in the description."""
    name = f" ({checks.shown(servers[number].name)})" if servers[number].name else ""
    return f"servers[{number}]{'' if index is None else f'.links[{index}]'}{name}"


def _number(name: str, numbers: dict[str, int], what: str) -> int:
    if name not in numbers:
        if alike := [label for label in numbers if label.rpartition(" ")[0] == name]:
            raise InputError(f"{checks.shown(name)} is not the name of one {what}. Choose from {checks.shown(alike)}.")
        hint = checks.suggestion(name, numbers)
        hint = hint if len(numbers) <= 30 else hint.partition("Choose from")[0]
        raise InputError(f"no {what} is called {checks.shown(name)}. {hint}".strip())
    return numbers[name]


def _routes(link: Link, numbers: dict[str, int], delay_count: int) -> Iterator[tuple[int, float]]:
    pairs = ((link.next, 1.0),) if isinstance(link.next, str) else link.next or ()
    for name, chance in pairs:
        if (queue := _number(name, numbers, "queue")) < delay_count:
            raise InputError(f"next must be a stability queue, and {checks.shown(name)} is a delay queue.")
        if chance:
            yield queue, chance


def _check_time(server: Server, link: Link, continuous: bool) -> None:
    if not continuous and link.rate is not None:
        raise InputError('rate needs time = "continuous". In slots, give a channel or success.')
    if continuous and (link.channel is not None or server.channel is not None or link.success < 1):
        raise InputError("continuous time has no channel and no success. Give the link only its rate.")
    if continuous and link.energy:
        raise InputError("energy is spent for each slot's transmission, and continuous time has none. Remove it.")
    if continuous and link.rate is None:
        raise InputError("rate is missing. Add the packets that the link serves in a unit of time, as in rate = 2.")


def wire(servers: Sequence[Server], queues: Sequence[str], delay_count: int, continuous: bool) -> list[Wire]:
    """Resolve the links against the queues' names. An `InputError` names the server, link or queue at fault."""
    numbers, wires = {name: number for number, name in enumerate(queues)}, list[Wire]()
    for number, server in enumerate(servers):
        if not server.links:
            raise InputError(f"{_place(servers, number)}: the server has no link. Add one, or remove the server.")
        shared = len(wires) + next((at for at, link in enumerate(server.links) if link.channel is None), 0)
        for index, link in enumerate(server.links):
            try:
                _check_time(server, link, continuous)
                ends = _number(link.queue, numbers, "queue"), tuple(sorted(_routes(link, numbers, delay_count)))
            except InputError as error:
                raise InputError(f"{_place(servers, number, index)}: {error}") from None
            if link.channel is None:
                wires.append(Wire(link, number, *ends, shared, 1.0 if server.channel is None else server.channel))
            else:
                wires.append(Wire(link, number, *ends, len(wires), link.channel))
    if stuck := [name for name, count in zip(queues, hops(wires, len(queues)), strict=True) if not count]:
        raise InputError(
            f"the queue {checks.shown(stuck[0])} has no way out. Give it a link, and end each chain of next with a "
            "link that has none."
        )
    return wires


def hops(wires: Sequence[Wire], queues: int) -> list[int]:
    """The fewest transmissions that can take a packet from each queue out of the network, or 0 if none can."""
    feeders = defaultdict(set)
    for one in wires:
        for queue, _ in one.routes:
            feeders[queue].add(one.queue)
    counts, reached, count = [0] * queues, {one.queue for one in wires if one.leaving}, 1
    while reached:
        for queue in reached:
            counts[queue] = count
        reached, count = {other for queue in reached for other in feeders[queue] if not counts[other]}, count + 1
    return counts


def conflicting(servers: Sequence[Server], pairs: Sequence[Sequence[Any]]) -> list[tuple[int, int]]:
    """The numbers of the servers that each pair names."""
    names = server_names(servers)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"servers: two are called {checks.shown(repeated[0])}. Give each a name of its own.")
    numbers, found = {name: number for number, name in enumerate(names)}, []
    for index, pair in enumerate(pairs):
        try:
            if len(pair) != 2 or pair[0] == pair[1] or not all(isinstance(name, str) for name in pair):
                raise InputError(f"must be the names of two different servers, not {checks.shown(list(pair))}.")
            found.append((_number(pair[0], numbers, "server"), _number(pair[1], numbers, "server")))
        except InputError as error:
            raise InputError(f"conflicts[{index}]: {error}") from None
    return found
