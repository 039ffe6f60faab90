"""Describing networks with links: their errors, the two builders and the utilisation."""

import copy
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpnet_env import Network, NetworkEnv, multihop, reentrant_line, utilisation
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network.spec import fingerprint
from support.link_oracle import Linked, linked_network
from support.oracle import Plain, linear_program, random_network, with_failures

RELAY = {
    "stability_queues": [{"name": "a", "arrivals": 0.3}, {"name": "b"}],
    "servers": [
        {"name": "first", "links": [{"queue": "a", "next": "b"}]},
        {"name": "second", "channel": 0.5, "links": [{"queue": "b"}]},
    ],
}
CONTINUOUS = Network.load("n-model").to_dict()
DELAYED = [{"name": "d", "arrivals": 0.1, "buffer": 2}]


def changed(network, path, value):
    """A copy with one key set, or removed if the value is None."""
    table = network = copy.deepcopy(network)
    *parents, key = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in parents:
        table = table[step]
    table[key] = value
    if value is None:
        del table[key]
    return network


LINK = "servers.0.links.0"


@pytest.mark.parametrize(
    ("network", "path", "value", "message"),
    [
        (RELAY, f"{LINK}.queue", "A", r"servers\[0\].links\[0\] \('first'\): no queue is called 'A'. Did you mean 'a'"),
        (RELAY, f"{LINK}.next", {"c": 0.5}, r"links\[0\] \('first'\): no queue is called 'c'"),
        (RELAY, f"{LINK}.next", {"a": 0.7, "b": 0.7}, r"links\[0\].next: the chances sum to 1.4"),
        (RELAY, f"{LINK}.next", {"b": -1}, "the chance of 'b' must be"),
        (RELAY, f"{LINK}.next", ["b"], r"links\[0\].next: must be a queue's name"),
        (RELAY, f"{LINK}.next", None, r"stability_queues\[1\].arrivals: this key is missing.*'b'"),
        (RELAY, f"{LINK}.sucess", 0.5, r"servers\[0\].links\[0\]: unknown key 'sucess'. Did you mean 'success'"),
        (RELAY, f"{LINK}.success", 1.5, r"servers\[0\].links\[0\].success"),
        (RELAY, f"{LINK}.rate", 2, r"links\[0\] \('first'\): rate needs time"),
        (RELAY, "servers.1.links.0.next", "a", "the queue 'a' has no way out"),
        (RELAY, "servers.1.links", [], r"servers\[1\] \('second'\): the server has no link"),
        (RELAY, "servers.1.name", "first", "two are called 'first'"),
        (RELAY, "servers", [], "servers: the list is empty"),
        (RELAY, "servers", {"links": []}, "servers: must be a list"),
        (RELAY, "conflicts", [["first", "third"]], r"conflicts\[0\]: no server is called 'third'"),
        (RELAY, "conflicts", [[0, 1]], r"conflicts\[0\]: must be the names"),
        (RELAY, "stability_queues.0.channel", 0.5, r"stability_queues\[0\].channel: with a list of servers"),
        (RELAY, "stability_queues.1.success", 0.5, r"stability_queues\[1\].success: with a list.*'b'"),
        (RELAY, "stability_queues.0.arrivals", 1.5, r"stability_queues\[0\].arrivals: a probability"),
        (RELAY, "stability_queues.0.holding_cost", -1, r"stability_queues\[0\].holding_cost"),
        (RELAY, "stability_queues.1.count", 2, r"'b' is not the name of one queue. Choose from \['b 1', 'b 2'\]"),
        (RELAY, "delay_queues", DELAYED, "the queue 'd' has no way out"),
        (RELAY | {"delay_queues": DELAYED}, f"{LINK}.next", "d", "next must be a stability queue, and 'd'"),
        (RELAY, "events", [{"probability": 1, "arrivals": [0, 0], "channels": [1, 1]}], "events: this table needs"),
        (CONTINUOUS, f"{LINK}.rate", None, r"servers\[0\].links\[0\]: rate is missing"),
        (CONTINUOUS, f"{LINK}.rate", 0, r"links\[0\].rate"),
        (CONTINUOUS, "servers.1.channel", 0.5, r"servers\[1\].links\[0\]: continuous time has no channel"),
        (CONTINUOUS, "stability_queues.0.arrivals", [0.5, 0.5], "the rate of a Poisson process.*'a'"),
        (CONTINUOUS, "delay_queues", DELAYED, "delay_queues: continuous time"),
        (CONTINUOUS, "renewal_probability", 0.1, "renewal_probability: continuous time"),
        (CONTINUOUS, "channel_state", "hidden", "channel_state: continuous time"),
        (CONTINUOUS, "servers", 2, "servers: continuous time needs a list"),
        (RELAY, "servers", [{"links": [{"queue": "a"}]}] * 5000, "5,000 servers; the limit is 4,096"),
        (RELAY, "servers.0.links", [{"queue": 0}] * 20_000, "20,001 links; the limit is 16,384"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_description_names_its_fault(network, path, value, message):
    with pytest.raises(InputError, match=message):
        Network.load(changed(network, path, value))


def test_the_new_defaults_are_still_written():
    network = Network(stability_queues=[{"arrivals": 0.5}])
    written = {"renewal_probability": 0.0, "stability_queues": [{"arrivals": 0.5, "channel": 1.0}]}
    assert network.to_dict() == written and Network.load(written) == network
    relay = Network(stability_queues=[{"name": "a", "arrivals": 0.3}]).replace(servers=[{"links": [{"queue": "a"}]}])
    assert relay.stability_queues[0].channel is None


def test_the_fingerprint_counts_the_wiring_but_no_name():
    def digest(*change):
        return fingerprint(Network.load(changed(RELAY, *change)))

    assert digest("servers.0.name", "other") == digest(f"{LINK}.next", {"b": 1}) == fingerprint(Network.load(RELAY))
    changes = [
        (f"{LINK}.next", {"b": 0.5}),
        (f"{LINK}.success", 0.5),
        (f"{LINK}.channel", 0.5),
        ("servers.0.name", "x"),
    ]
    changes += [("conflicts", [["first", "second"]]), ("stability_queues.1.holding_cost", 1)]
    assert len({digest(*change) for change in changes}) == len(changes)


def test_a_trace_is_a_links_channel(tmp_path):
    (tmp_path / "link.csv").write_text("2\n0\n1\n")
    server = '[[servers]]\nchannel = { trace = "link.csv" }\nlinks = [{ queue = "a" }, { queue = "a" }]'
    text = f'stability_queues = [{{ name = "a", arrivals = 0.1 }}]\n{server}'
    (tmp_path / "relay.toml").write_text(text)
    env = NetworkEnv(Network.load(Network.load(tmp_path / "relay.toml").to_dict(embed_traces=True)))
    env.reset(seed=0)
    assert sorted(env.step(0)[0][1:3].tolist() for _ in range(3)) == [[0, 0], [1, 1], [2, 2]]


def test_multihop_builds_the_mesh_preset():
    mesh = Network.load("mesh")
    edges = [(*map(int, server.name.split("-")), server.channel) for server in mesh.servers]
    flows = [(1, 9, [0.35, 0.4, 0.25]), {"source": 3, "sink": 7, "arrivals": [0.5, 0.3, 0.2]}, (8, 2, 0.6)]
    assert multihop(edges, flows) == mesh
    assert multihop({edge[:2]: edge[2] for edge in edges}, flows) == mesh
    graph = nx.DiGraph([(tail, head, {"channel": law, "weight": 3}) for tail, head, law in edges])
    assert set(multihop(graph, flows).servers) == set(multihop(graph.edges, flows).servers) == set(mesh.servers)


def test_an_undirected_graph_goes_both_ways_and_dead_ends_get_no_queue():
    network = multihop(nx.path_graph(4), [{"source": 0, "sink": 2, "arrivals": 0.5, "name": "video"}])
    assert [queue.name for queue in network.stability_queues] == ["video0", "video1"]
    assert [server.name for server in network.servers] == ["0-1", "1-0", "1-2"]


@pytest.mark.parametrize(
    ("edges", "flows", "message"),
    [
        ([(1, 2, 0.5)], [(2, 1, 0.1)], r"flows\[0\]: no path leads from 2 to 1"),
        ([(1, 2, 0.5)], [(1, 1, 0.1)], "no path leads from 1 to 1"),
        ([(1, 2, 0.5)], [(1, 2)], r"flows\[0\] must have a source"),
        ([(1, 2, 0.5)], [], "flows must be a list"),
        ([(1, 2, 0.5), 7], [(1, 2, 0.1)], r"edges\[1\]"),
        ([(9, 8, 0.5), (1, 2, 2)], [(1, 2, 0.1)], r"edges\[1\]: channel: a probability"),
        ([(1, 2, 0.5)], [(1, 2, 0.1), (1, 2, 3)], r"flows\[1\].arrivals"),
        ([(1, "1"), ("1", 2)], [(1, 2, 0.1)], "two queues would be called 'a1'"),
    ],
)
def test_multihop_names_a_bad_entry(edges, flows, message):
    with pytest.raises(InputError, match=message):
        multihop(edges, flows)


@pytest.mark.parametrize("stations", [2, 4, 7])
def test_the_lines_are_the_presets_and_have_a_load_of_nine_tenths(stations):
    line = reentrant_line(stations)
    assert line == Network.load(f"reentrant-{3 * stations}")
    assert (utilisation(line), utilisation(line.scaled(0.5))) == pytest.approx((0.9, 0.45))


@given(st.integers(0, 2**32))
@settings(max_examples=30)
def test_the_utilisation_is_that_of_the_full_linear_program(seed):
    network = linked_network(seed, memory=False)
    assert utilisation(network) == pytest.approx(Linked(network).utilisation(), rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_with_a_number_of_servers_it_is_where_the_slack_ends(seed):
    network = Network.load(with_failures(random_network(seed, K=0, N=3), seed))
    load = utilisation(network)
    if load == math.inf:
        assert linear_program(Plain(network.scaled(1e-3).to_dict()).table(), slack=True) < 0
        return
    table = Plain(network.to_dict()).table()
    for _, _, options in table:
        excess = np.array(options[0][1]) * (1 - 1 / load)  # The first option idles, so its costs are the arrivals.
        options[:] = [(after, costs - excess) for after, costs in options]
    assert linear_program(table, slack=True) == pytest.approx(0, abs=1e-7)


def test_known_utilisations():
    assert utilisation("paper") == pytest.approx(0.6 / (1 - 0.5**3))
    assert utilisation("lossy") == pytest.approx(0.2 / (0.3 * 0.7))
    hidden = {"stability_queues": [{"arrivals": 0.1, "channel": 0.5, "count": 2}], "channel_state": "hidden"}
    assert utilisation(hidden) == pytest.approx(0.4)
    assert utilisation(changed(RELAY, "servers.1.channel", 0)) == math.inf
    queues = [{"name": "a", "arrivals": 500}, {"name": "b", "arrivals": 1.5e-6}]
    servers = [{"links": [{"queue": "a", "rate": 1e3}]}, {"links": [{"queue": "b", "rate": 1e-6}]}]
    assert utilisation({"time": "continuous", "stability_queues": queues, "servers": servers}) == pytest.approx(1.5)


def test_too_many_schedules_are_refused():
    queues = [{"arrivals": 0.01, "channel": 0.5, "count": 40}]
    with pytest.raises(TooLargeError, match="too many schedules"):
        utilisation({"stability_queues": queues, "servers": 8, "conflicts": [[0, 1]]})
