"""Builds the field's two usual families of networks with links: multi-hop graphs and re-entrant lines."""

import string
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from mdpnet_env.errors import InputError
from mdpnet_env.network.servers import MAX_LINKS, Link
from mdpnet_env.network.spec import MAX_QUEUES, Network, Queue
from mdpnet_env.utils import checks, config_files, fields

_EDGE_KEYS = ("channel", "success")
_LINE_ARRIVALS = 9 / 140
_LINE_RATES = ((1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0))  # At the odd stations, and at the even ones.


def _checked(place: str, table: type[fields.Table], **keys: Any) -> dict[str, Any]:
    """Check keys now, so that a fault is laid on the entry that the user wrote."""
    try:
        return dict(fields.validated(table, config_files.plain(keys)))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _label(node: Hashable) -> str:
    return ",".join(map(_label, node)) if isinstance(node, tuple) else str(node)


def _edges(edges: Any) -> list[tuple[Hashable, Hashable, dict[str, Any]]]:
    """Each edge's ends, and its `channel` and `success`."""
    if callable(getattr(edges, "is_directed", None)):  # A networkx graph, whose other attributes are not ours.
        found = (edges if edges.is_directed() else edges.to_directed()).edges(data=True)
        edges = [(tail, head, data.get("channel"), data.get("success", 1)) for tail, head, data in found]
    elif isinstance(edges, Mapping):
        edges = [(*ends, channel) if isinstance(ends, tuple) else ends for ends, channel in edges.items()]
    listed = []
    for index, edge in enumerate(_listed("edges", edges)):
        if not (isinstance(edge, list | tuple) and len(edge) in (2, 3, 4) and all(map(_is_node, edge[:2]))):
            raise InputError(f"edges[{index}] must be (from, to, channel), not {checks.shown(edge)}.")
        keys = dict(zip(_EDGE_KEYS, edge[2:], strict=False))
        if isinstance(given := keys.get("channel"), Mapping) and (given.keys() & _EDGE_KEYS or not given):
            keys = {key: given[key] for key in _EDGE_KEYS if key in given}  # An edge's attributes.
        listed.append((edge[0], edge[1], _checked(f"edges[{index}]", Link, queue="", **keys)))
    return listed


def _is_node(node: object) -> bool:
    return all(map(_is_node, node)) if isinstance(node, tuple) else isinstance(node, Hashable)


def _listed(name: str, given: Any) -> list[Any]:
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping) or not (entries := list(given)):
        raise InputError(f"{name} must be a list with one entry at least, not {checks.shown(given)}.")
    return entries


def _flow(index: int, flow: Any) -> dict[str, Any]:
    needed = ("source", "sink", "arrivals")
    if isinstance(flow, list | tuple) and len(flow) == len(needed):
        flow = dict(zip(needed, flow, strict=True))
    if not (isinstance(flow, Mapping) and flow.keys() >= {*needed} and _is_node((flow["source"], flow["sink"]))):
        raise InputError(f"flows[{index}] must have a source, a sink and arrivals, not {checks.shown(flow)}.")
    for key in flow:
        checks.choice(f"key of flows[{index}]", key, (*needed, "name", "holding_cost"))
    keys = {"name": string.ascii_lowercase[index] if index < 26 else f"f{index}-", "holding_cost": 1, **flow}
    ends = {key: keys.pop(key) for key in needed[:2]}
    checked = _checked(f"flows[{index}]", Queue, **keys)
    _checked(f"flows[{index}].arrivals", Queue, channel=checked["arrivals"])  # It is no rate.
    return ends | checked


def _reached(start: Hashable, neighbours: Mapping[Hashable, list[Hashable]], end: Hashable) -> set[Hashable]:
    """The nodes that a walk from `start` can reach, if it stops at `end`."""
    found, waiting = {start}, [start]
    while waiting:
        new = set(neighbours.get(waiting.pop(), ())) - found
        found |= new
        waiting += new - {end}
    return found


def multihop(edges: Any, flows: Iterable[Any]) -> Network:
    """Build a multi-hop network, with a server for each edge and a queue for each flow at each node that it can use.

    A flow's queue at node 3 is called `a3`, `b3` and so on, and the edge from 3 to 4 is the server `3-4`.

    Args:
        edges: Directed edges as `(from, to, channel)`, with any `success` as a fourth entry, or a dict from
            `(from, to)` to the channel. Or a networkx graph, whose edges may have the attributes `channel` and
            `success`. An undirected edge goes both ways, with a channel drawn apart for each.
        flows: Each is `(source, sink, arrivals)`, or a dict of those keys that may add a `name` and a `holding_cost`,
            which is 1 by default.

    Returns:
        The network. Edges that no flow can use are left out.

    Raises:
        InputError: An entry is malformed, or no path leads from a flow's source to its sink.
    """
    arcs, onward, backward = _edges(edges), defaultdict(list), defaultdict(list)
    for tail, head, _ in arcs:
        onward[tail].append(head)
        backward[head].append(tail)
    nodes = list(dict.fromkeys(node for arc in arcs for node in arc[:2]))
    if all(isinstance(node, int) for node in nodes):
        nodes.sort()  # type: ignore[call-arg]
    labels = {node: _label(node) for node in nodes}
    queues, links, count = dict[str, dict[str, Any]](), [list[dict[str, Any]]() for _ in arcs], 0
    for index, given in enumerate(_listed("flows", flows)):
        flow = _flow(index, given)
        source, sink, name = flow["source"], flow["sink"], flow["name"]
        usable = (_reached(source, onward, sink) & _reached(sink, backward, sink)) - {sink}
        if source not in usable:
            raise InputError(f"flows[{index}]: no path leads from {checks.shown(source)} to {checks.shown(sink)}.")
        for node in filter(usable.__contains__, nodes):
            arrivals = flow["arrivals"] if node == source else None
            if (label := f"{name}{labels[node]}") in queues:
                raise InputError(
                    f"flows[{index}]: two queues would be called {checks.shown(label)}. Rename a flow or node."
                )
            queues[label] = {"name": label, "holding_cost": flow["holding_cost"], "arrivals": arrivals}
        for own, (tail, head, keys) in zip(links, arcs, strict=True):
            if tail in usable and (head in usable or head == sink):
                following = None if head == sink else f"{name}{labels[head]}"
                own.append({"queue": f"{name}{labels[tail]}", "next": following, "success": keys["success"]})
                count += 1
        if len(queues) > MAX_QUEUES or count > MAX_LINKS:
            raise InputError(f"flows[{index}] passes the limit of {MAX_QUEUES:,} queues or {MAX_LINKS:,} links.")
    servers: dict[str, dict[str, Any]] = {}
    for index, (own, (tail, head, keys)) in enumerate(zip(links, arcs, strict=True)):
        name = f"{labels[tail]}-{labels[head]}"
        name += f" ({index})" if name in servers else ""  # Edges may be parallel.
        if own:
            servers[name] = {"name": name, "channel": keys.get("channel"), "links": own}
    return Network(stability_queues=list(queues.values()), servers=list(servers.values()))


def reentrant_line(stations: int) -> Network:
    """Build the re-entrant line of Dai and Gluzman, in continuous time, with three queues at each station.

    Packets arrive at `q1` and `q3` and pass every station. Those of `q1` then come back to `q2`, and pass them again.
    Every server's load is 0.9, and every holding cost 1.

    Args:
        stations: The number of servers. The presets `reentrant-6`, `reentrant-12` and `reentrant-21` have 2, 4 and 7.

    Returns:
        The network.
    """
    count = 3 * checks.whole("stations", stations, 1, MAX_QUEUES // 3)
    queues, links = [], []
    for at in range(count):
        queues.append({"name": f"q{at + 1}", "holding_cost": 1, "arrivals": _LINE_ARRIVALS if at in (0, 2) else None})
        following = f"q{at + 4}" if at + 3 < count else "q2" if at % 3 == 0 else None
        links.append({"queue": f"q{at + 1}", "next": following, "rate": _LINE_RATES[at // 3 % 2][at % 3]})
    servers = [{"links": links[at : at + 3]} for at in range(0, count, 3)]
    return Network(time="continuous", stability_queues=queues, servers=servers)
