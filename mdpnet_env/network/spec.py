"""The description of a network: immutable, validated, and the same after a trip through JSON."""

import hashlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

from pydantic import BeforeValidator, PlainValidator, ValidationError, WrapSerializer, WrapValidator, model_validator

from mdpnet_env.errors import InputError, MissingFileError
from mdpnet_env.network import servers as listing
from mdpnet_env.network import sources
from mdpnet_env.network.parsing import FOLDER, ArrivalsField, SourceField, parse
from mdpnet_env.network.servers import Link, Server, Wire
from mdpnet_env.network.sources import Source, source_of
from mdpnet_env.utils import checks, config_files, fields

CLASSIC_PRESETS = ("paper", "delay", "two-flows", "fading", "crowded")  # Their slots are i.i.d.
DROPS_PRESETS = (*CLASSIC_PRESETS, "bursty", "hidden", "cell", "city")
LINKED_PRESETS = ("criss-cross", "n-model", "diamond", "mesh", "reentrant-6", "reentrant-12", "reentrant-21")
HOLDING_PRESETS = ("uneven", "lossy", "downlink", *LINKED_PRESETS)
PRESETS = (*DROPS_PRESETS, *HOLDING_PRESETS, "deadlines", "battery")
MAX_QUEUES = 4096
MAX_PROBABILITIES = 10**6  # In the distributions of all the queues together.
MAX_BUFFER = 10**6
MAX_DEADLINE = 1000
MAX_AGES = 65_536  # The sum of all the queues' deadlines.
MAX_SERVERS = 256
MAX_LIMIT = 1e6
MIN_RENEWAL_PROBABILITY = 1e-6  # Frame costs grow like 1/φ, and below this float64 cannot solve for them.

NetworkLike: TypeAlias = "Network | str | os.PathLike[str] | Mapping[str, Any]"

_Limit = Annotated[float, fields.real(0, MAX_LIMIT)]
_Buffer = Annotated[int, fields.whole(1, MAX_BUFFER)]
_Packets = Annotated[int, fields.whole(0, sources.MAX_PACKETS)]


def _renewal_probability(name: str, value: object) -> float:
    if 0 < (probability := checks.real(name, value, 0, 1)) < MIN_RENEWAL_PROBABILITY:
        raise InputError(f"{name} must be 0, for no renewals, or from {MIN_RENEWAL_PROBABILITY:g} to 1, not {value}.")
    return abs(probability)


def _one_of(*words: str) -> BeforeValidator:
    return BeforeValidator(lambda value: checks.choice("value", value, words))


def _servers(value: Any, each: Any) -> Any:
    if not isinstance(value, list | tuple | dict):
        return checks.whole("it", value, 1, MAX_SERVERS)
    listing.check_size(value)  # type: ignore[arg-type]
    return each(value)


def _party(value: object) -> int | str:
    """One side of a conflict."""
    return value if isinstance(value, str) else checks.whole("it", value, 0, MAX_QUEUES)


if TYPE_CHECKING:
    _Servers: TypeAlias = int | tuple[Server, ...]
else:  # A union would report each fault once for each of its members.
    _Servers = Annotated[
        tuple[Server, ...],
        WrapValidator(_servers),
        WrapSerializer(lambda value, each: value if isinstance(value, int) else each(value)),
    ]


class Queue(fields.Table):
    """`count` identical queues that need only stay stable."""

    name: str | None = None
    arrivals: ArrivalsField = None
    channel: SourceField = None
    count: Annotated[int, fields.whole(1, MAX_QUEUES)] = 1
    holding_cost: _Limit = 0.0
    success: Annotated[float, fields.real(0, 1)] = 1.0
    energy: Annotated[float, fields.real(0, listing.MAX_ENERGY)] = 0.0


class DelayQueue(Queue):
    """`count` identical queues with a finite buffer, and limits on their mean backlog, delay or loss."""

    max_backlog: _Limit | None = None
    max_delay: _Limit | None = None
    buffer: _Buffer | None = None
    drop_cost: _Limit = 1.0
    deadline: Annotated[int, fields.whole(1, MAX_DEADLINE)] | None = None
    max_loss: Annotated[float, fields.real(0, 1)] | None = None


class Event(fields.Table):
    """One outcome of a joint distribution, with a count for each queue."""

    probability: Annotated[float, fields.real(0, 1)]
    arrivals: tuple[_Packets, ...]
    channels: tuple[_Packets, ...]


class Network(fields.Table):
    """An immutable description of a queueing network: K delay queues, numbered first, then N stability queues.

    The arguments are the keys of a network file, which docs/networks.md describes. `Network.load` reads a file.

    Args:
        renewal_probability: The chance φ that a slot ends by dropping all that the delay queues hold.
        buffer: The packets that a delay queue can hold, unless it has a `buffer` of its own.
        servers: How many queues may transmit in one slot, or a dict for each server with its links.
        delay_queues: A dict for each kind of queue with a finite buffer and limits on its backlog, delay or loss.
        stability_queues: A dict for each kind of queue that need only stay stable.
        conflicts: Pairs of queue numbers, or of listed servers' names, that cannot transmit together.
        events: A joint distribution of all arrivals and channels, in place of each queue's own.
        channel_state: `"seen"`, or `"hidden"` if the scheduler learns a channel only by using it.
        time: `"slotted"`, or `"continuous"` for Poisson arrivals and exponential service.
        max_power: A limit on the mean energy that transmissions spend in a slot.
        energy_cost: The weight of that energy in the penalty.

    Raises:
        InputError: A key is unknown, missing or out of range. The message names it.
    """

    renewal_probability: Annotated[float, fields.checked_by(_renewal_probability)] = 0.0
    buffer: _Buffer | None = None
    servers: _Servers = 1
    delay_queues: tuple[DelayQueue, ...] = ()
    stability_queues: tuple[Queue, ...] = ()
    conflicts: tuple[tuple[Annotated[Any, PlainValidator(_party)], ...], ...] = ()
    events: tuple[Event, ...] = ()
    channel_state: Annotated[str, _one_of("seen", "hidden")] = "seen"
    time: Annotated[str, _one_of("slotted", "continuous")] = "slotted"
    max_power: _Limit | None = None
    energy_cost: _Limit = 0.0

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**config_files.plain(keys))
        except ValidationError as error:
            raise InputError(config_files.explain(error, Network)) from None

    @classmethod
    def load(cls, source: NetworkLike) -> "Network":
        """Load a network.

        Args:
            source: A preset's name, the path of a TOML or JSON file, a dict of its keys, or a `Network`.

        Returns:
            The checked network.
        """
        if isinstance(source, Network):
            return source
        if isinstance(source, Mapping):
            return cls(**{str(key): value for key, value in source.items()})
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"network must be a preset's name, a path or a dict, not {checks.shown(source)}.")
        path = Path(__file__).parent / "presets" / f"{source}.toml" if source in PRESETS else Path(source)
        if not path.suffix and not os.path.exists(path):
            hint = checks.suggestion(source, PRESETS)
            raise MissingFileError(f"network {checks.shown(str(source))} is no file and no preset. {hint}")
        table = config_files.read_document(path, "network file")
        token = FOLDER.set(path.parent)
        try:
            return cls(**table)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        finally:
            FOLDER.reset(token)

    def to_dict(self, *, embed_traces: bool = False) -> dict[str, Any]:
        """Convert the network to plain JSON data.

        Args:
            embed_traces: Write out the counts of recorded traces, in place of their files' paths.

        Returns:
            `renewal_probability` and the keys that differ from their defaults, which `load` reads back.
        """
        keys = self.model_dump(mode="json", exclude_defaults=True, context=embed_traces)
        return {"renewal_probability": self.renewal_probability, **keys}  # Stored jobs are keyed by this dict.

    def replace(self, **changes: Any) -> "Network":
        """Copy the network with some keys changed.

        Args:
            **changes: New values for keys of `Network`.

        Returns:
            The copy, checked like a new network.
        """
        return type(self)(**{**dict(self), **changes})

    def scaled(self, load: float) -> "Network":
        """Copy the network at another load.

        Args:
            load: The factor by which every queue's mean arrivals are multiplied.

        Returns:
            The copy, which has the same spaces and the same mean burst lengths.

        Raises:
            InputError: The load needs a probability above 1, or some arrivals are a recorded trace.
        """
        load = checks.real("load", load)
        if load == 1:
            return self
        if self.events:
            return self.replace(events=_scaled_events(self.events, load))

        def scaled(queue: Queue) -> Any:
            if queue.arrivals is None:
                return queue
            rates = self.time == "continuous"
            return {
                **dict(queue),
                "arrivals": queue.arrivals * load if rates else source_of(queue.arrivals).scaled(load),
            }

        return self.replace(**{kind: list(map(scaled, queues)) for kind, queues in _kinds(self)})

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = sum(queue.count for queue in self.delay_queues + self.stability_queues)
        if count == 0:
            raise InputError("the network has no queue. Add [[delay_queues]] or [[stability_queues]].")
        if count > MAX_QUEUES:
            raise InputError(f"the network has {count:,} queues; the limit is {MAX_QUEUES:,}.")
        if self.buffer is None and any(queue.buffer is None for queue in self.delay_queues):
            raise InputError("buffer: this key is missing. Add the packets that a delay queue can hold.")
        if (ages := sum(queue.count * (queue.deadline or 0) for queue in self.delay_queues)) > MAX_AGES:
            raise InputError(f"the deadlines sum to {ages:,} slots; the limit is {MAX_AGES:,}. Count longer slots.")
        if self.events and self.channel_state == "hidden":
            raise InputError("channel_state: events cannot hide its channels. Give each queue its own, or remove this.")
        _check_kind(self)
        # The default channel is filled in, so that `to_dict` writes it, and taken out again if servers become a list.
        old, new = (None, 1.0) if isinstance(self.servers, int) else (1.0, None)
        for kind, queues in () if self.events else _kinds(self):
            vars(self)[kind] = tuple(
                one.model_copy(update={"channel": new}) if one.channel == old else one for one in queues
            )
        conflict_pairs(self)
        _check_sources(self)
        _check_events(self.events, count)
        _check_energy(self)
        return self


# The keys that `fingerprint` and `support.features` know by name. Both take in any other by themselves, so add none.
_FIRST_KEYS = {
    Network: "renewal_probability buffer servers delay_queues stability_queues conflicts events channel_state",
    Queue: "name arrivals channel count max_backlog max_delay",
    Event: "probability arrivals channels",
    Server: "name channel links",
    Link: "queue next channel",
}


def _kinds(network: Network) -> list[tuple[str, tuple[Queue, ...]]]:
    return [("delay_queues", network.delay_queues), ("stability_queues", network.stability_queues)]


def _check_kind(network: Network) -> None:
    """Refuse the keys that do not go with listed servers, or with continuous time."""
    if network.time == "continuous":
        if isinstance(network.servers, int):
            raise InputError("servers: continuous time needs a list of them, with a rate for each link.")
        for key in ("delay_queues", "renewal_probability", "channel_state"):
            if getattr(network, key) != Network.model_fields[key].default:
                raise InputError(f"{key}: continuous time has no delay queues, renewals or channels. Remove it.")
    if network.events and not isinstance(network.servers, int):
        raise InputError("events: this table needs a number of servers. Give each queue and link its own source.")


def _check_queue(network: Network, queue: Queue, fed: bool) -> None:
    """`fed` says that links feed it. A message starts with the key at fault."""
    for key in ("arrivals", "channel"):
        if network.events and getattr(queue, key) is not None:
            raise InputError(f"{key}: events gives this already. Remove one of them.")
    if queue.arrivals is None and not (network.events or fed):
        raise InputError("arrivals: this key is missing. Add it, as in arrivals = 0.5.")
    for key in () if isinstance(network.servers, int) else ("channel", "success", "energy"):
        if getattr(queue, key) != Queue.model_fields[key].default:
            raise InputError(f"{key}: with a list of servers, give this to the links that serve the queue.")
    if network.time == "continuous" and not isinstance(queue.arrivals, float | None):
        raise InputError("arrivals: in continuous time this is one number, the rate of a Poisson process.")
    if network.time != "continuous" and isinstance(queue.arrivals, float):
        try:
            parse(queue.arrivals)
        except InputError as error:
            raise InputError(f"arrivals: {error}") from None


def _check_sources(network: Network) -> None:
    fed, first = {queue for one in wires(network) for queue, _ in one.routes}, 0
    for kind, queues in _kinds(network):
        for index, queue in enumerate(queues):
            try:
                _check_queue(network, queue, fed.issuperset(range(first, first + queue.count)))
            except InputError as error:
                name = f" The queue is {checks.shown(queue.name)}." if queue.name else ""
                raise InputError(f"{kind}[{index}].{error}{name}") from None
            first += queue.count
    listed = sum(count * source.process.laws.size for source, count in Counter(column_sources(network)).items())
    if listed > MAX_PROBABILITIES:
        raise InputError(
            f"the queues' distributions have {listed:,} entries in all; the limit is {MAX_PROBABILITIES:,}. "
            "Use fewer queues, or count packets in larger units."
        )


def _check_energy(network: Network) -> None:
    if (network.max_power is not None or network.energy_cost) and not any(energies(network)):
        key = "energy_cost" if network.max_power is None else "max_power"
        raise InputError(f"{key}: nothing spends energy. Give a queue or a link its energy, or remove this.")


def _check_events(events: tuple[Event, ...], count: int) -> None:
    for index, event in enumerate(events):
        for key, counts in (("arrivals", event.arrivals), ("channels", event.channels)):
            if len(counts) != count:
                raise InputError(f"events[{index}].{key}: give one count per queue, {count}, not {len(counts)}.")
    if events:
        sources.check_total([event.probability for event in events], "events")


def _scaled_events(events: tuple[Event, ...], load: float) -> list[dict[str, Any]]:
    """Scale the rows that have arrivals. A row without any makes up the difference, so the channels keep their law."""
    by_channels = defaultdict(list)
    for event in events:
        by_channels[event.channels].append(event)
    rows = []
    for channels, group in by_channels.items():
        busy = [event for event in group if any(event.arrivals)]
        available = sum(event.probability for event in group)
        idle = sources.remainder(sum(event.probability for event in busy), load, available)
        rows += [{**dict(event), "probability": min(event.probability * load, 1.0)} for event in busy]
        rows.append({"probability": min(idle, 1.0), "arrivals": [0] * len(channels), "channels": channels})
    return rows


def delay_queues(network: Network) -> list[DelayQueue]:
    """One entry for each of the K delay queues."""
    return [queue for queue in network.delay_queues for _ in range(queue.count)]


def all_queues(network: Network) -> list[Queue]:
    """One entry for each of the K + N queues, in order."""
    return [queue for _, queues in _kinds(network) for queue in queues for _ in range(queue.count)]


def energies(network: Network) -> list[float]:
    """What a transmission spends on each link."""
    return [one.link.energy for one in wires(network)] or [queue.energy for queue in all_queues(network)]


def in_cost_units(network: Network, least: float = 0.0) -> tuple[Network, float]:
    """The network with its costs in units of the dearest drop or transmission, and that unit.

    No drop costs less than `least`.
    """
    costs = [queue.drop_cost for queue in network.delay_queues]
    unit = max([*costs, network.energy_cost * max(energies(network))]) or 1.0
    if unit == 1 and min(costs, default=1) >= least:
        return network, unit
    queues = [
        dict(one, drop_cost=max(one.drop_cost / unit, least), holding_cost=min(one.holding_cost / unit, MAX_LIMIT))
        for one in network.delay_queues
    ]
    return network.replace(delay_queues=queues, energy_cost=min(network.energy_cost / unit, MAX_LIMIT)), unit


def queue_names(network: Network) -> list[str]:
    """A distinct label for each queue: its name, with its number where that is needed."""
    names = [queue.name or "queue" for queue in all_queues(network)]
    numbered = [f"{name} {number}" for number, name in enumerate(names)]
    taken, counts = {"queue", *numbered}, Counter(names)
    return [
        name if name not in taken and counts[name] == 1 else with_number
        for name, with_number in zip(names, numbered, strict=True)
    ]


def wires(network: Network) -> list[Wire]:
    """The links of listed servers, in order. Empty where `servers` is a number."""
    if isinstance(network.servers, int):
        return []
    return listing.wire(network.servers, queue_names(network), len(delay_queues(network)), network.time == "continuous")


def conflict_pairs(network: Network) -> list[tuple[int, int]]:
    """The conflicts by number: of queues, or of servers if those are listed."""
    if not isinstance(network.servers, int):
        return listing.conflicting(network.servers, network.conflicts)
    count = len(all_queues(network))
    for index, pair in enumerate(network.conflicts):
        if len(pair) != 2 or pair[0] == pair[1] or not all(isinstance(one, int) and one < count for one in pair):
            raise InputError(
                f"conflicts[{index}]: must be two different queue numbers from 0 to {count - 1}, "
                f"not {checks.shown(list(pair))}."
            )
    return [(one, other) for one, other in network.conflicts]


def fastest_rates(network: Network) -> list[float]:
    """In continuous time, each server's largest rate."""
    listed = () if isinstance(network.servers, int) else network.servers
    return [max(link.rate or 0.0 for link in server.links) for server in listed]


def clock_rate(network: Network) -> float:
    """The steps in a unit of time: Λ in continuous time, and otherwise 1."""
    if network.time != "continuous":
        return 1.0
    return float(sum(queue.arrivals or 0.0 for queue in all_queues(network)) + sum(fastest_rates(network)))


def column_sources(network: Network) -> list[Source]:
    """The source of each queue's arrivals in a step, then of each link's channel. Empty under an `events` table."""
    queues, clock = [] if network.events else all_queues(network), clock_rate(network)
    arrivals = [one.arrivals / clock if isinstance(one.arrivals, float) else one.arrivals or 0.0 for one in queues]
    channels = [one.channel for one in wires(network)] or [queue.channel for queue in queues]
    return list(map(source_of, arrivals + channels))


def places(network: Network) -> dict[str, fields.Table]:
    """Every table of the description, by where it stands."""
    found: dict[str, fields.Table] = {"the network": network}
    for kind in ("delay_queues", "stability_queues", "events"):
        found |= {f"{kind}[{index}]": table for index, table in enumerate(getattr(network, kind))}
    for number, server in enumerate(() if isinstance(network.servers, int) else network.servers):
        found[f"servers[{number}]"] = server
        found |= {f"servers[{number}].links[{index}]": link for index, link in enumerate(server.links)}
    return found


def added_keys(network: Network) -> dict[str, dict[str, Any]]:
    """The keys beyond `_FIRST_KEYS` that are not at their defaults, as JSON data, by the table that has them."""
    found = {place: _added(table) for place, table in places(network).items()}
    return {place: keys for place, keys in found.items() if keys}


def _added(table: fields.Table) -> dict[str, Any]:
    first = next(keys for kind, keys in _FIRST_KEYS.items() if isinstance(table, kind))
    return table.model_dump(mode="json", exclude=set(first.split()), exclude_defaults=True, context=True)


def fingerprint(network: Network) -> str:
    """A digest of how the network behaves. Names, notation and the place of a trace's file do not count."""
    count, links = len(all_queues(network)), wires(network)
    laws = [source.fingerprint for source in column_sources(network)] or [None] * 2 * count
    facts: list[Any] = [
        network.renewal_probability,
        network.buffer if network.delay_queues else None,
        [_added(server) for server in network.servers] if links else network.servers,  # type: ignore[union-attr]
        [[queue.max_backlog, queue.max_delay] for queue in delay_queues(network)],
        laws if links else list(zip(laws[:count], laws[count:], strict=True)),
        sorted({tuple(sorted(pair)) for pair in conflict_pairs(network)}),
        [[event.probability, event.arrivals, event.channels] for event in network.events],
    ]
    if network.channel_state == "hidden":
        facts.append("hidden")
    if added_keys(network):
        facts.append([_added(table) for table in (network, *all_queues(network), *network.events)])
    if links:
        facts.append([[one.server, one.queue, one.routes, one.leader, _added(one.link)] for one in links])
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()
