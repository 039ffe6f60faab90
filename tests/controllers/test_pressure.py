"""Backpressure and its relatives, against their definitions, closed forms and figures computed apart."""

import math

import numpy as np
import pytest
from hypothesis import given, settings

from mdpnet_agents import compare, evaluate, make_agent
from mdpnet_env import NetworkEnv
from mdpnet_env.errors import UnsupportedError
from support.link_oracle import Linked, hidden_linked_networks, linked_networks
from support.oracle import PAPER


def definition(linked, name, observation):
    A, S, _, held = linked.read(observation)
    costs = [queue.get("holding_cost", 0) for queue in linked.queues]
    costs, hops = costs if any(costs) else [1] * linked.n, linked.hops()
    power, bias = (2, 1.5) if "hops" in name else (1, 0)

    def weight(link, left):
        queue, onward = linked.queue(link), linked.onward(link)
        own = left[queue] + A[queue] * (queue < linked.K)
        speed = linked.links[link].get("rate", linked.links[link].get("success", 1) * S[link])
        ahead = sum(chance * costs[to] * (held[to] + A[to]) ** power for to, chance in onward.items())
        saved = hops[queue] - sum(chance * hops[to] for to, chance in onward.items())
        return {
            "backpressure": speed * (costs[queue] * own**power - ahead + bias * saved),
            "max-weight": speed * costs[queue] * own,
            "c-mu": speed * costs[queue],
            "longest-queue": own,
            "priority": 1,
        }[name.partition(":")[0]]

    return linked.in_turn(observation, weight, 0 if name in ("backpressure", "max-weight") else -math.inf)


@pytest.mark.parametrize(
    "name",
    ["backpressure", "backpressure:hops=1.5,exponent=2,idle=false", "max-weight", "c-mu", "longest-queue", "priority"],
)
@given(linked_networks)
@settings(max_examples=30)
def test_each_rule_follows_its_definition(name, network):
    linked, env = Linked(network), NetworkEnv(network, actions="multi", strict=True)
    agent, (observation, _) = make_agent(name, env), env.reset(seed=0)
    for _ in range(30):
        action = agent.predict(observation)[0]
        assert action[: len(linked.servers)].tolist() == definition(linked, name, observation)
        observation = env.step(action)[0]


@pytest.mark.parametrize("name", ["backpressure", "random"])
@given(linked_networks | hidden_linked_networks)
@settings(max_examples=20)
def test_no_action_needs_repair_and_the_compiled_run_is_the_environments(name, network):
    agent = make_agent(name, network)
    compiled = evaluate(agent, network, slots=60, seeds=[3])
    stepped = evaluate(lambda observation: agent.predict(observation)[0], network, slots=60, seeds=[3])
    assert compiled.repaired == 0 and compiled.to_dict() | {"agent": ""} == stepped.to_dict() | {"agent": ""}


def test_a_number_of_servers_never_share_a_queue_or_break_a_conflict():
    queues = [{"arrivals": 0.0, "holding_cost": cost} for cost in (1, 5, 4, 2)]
    env = NetworkEnv({"stability_queues": queues, "servers": 2, "conflicts": [[1, 2]]}, actions="multi")
    observation, _ = env.reset(options={"theta": [9, 3, 3, 3]})
    picks = [make_agent(name, env).predict(observation)[0].tolist() for name in ("backpressure", "c-mu")]
    assert picks == [[1, 2], [2, 4]]


# Each figure's 95% interval, from four long runs of a separate simulation.
FIGURES = [
    ("uneven", "backpressure", 3.37, 0.02),
    ("lossy", "max-weight", 21.4, 0.6),
    ("downlink", "backpressure", 44.9, 0.9),
    ("criss-cross", "backpressure", 20.1, 0.3),
    ("criss-cross", "max-weight", 17.9, 0.3),
    ("criss-cross", "c-mu", 18.0, 0.2),
    ("n-model", "backpressure", 48.8, 1.4),
    ("diamond", "backpressure", 11.14, 0.03),
    ("mesh", "backpressure", 49.9, 0.1),
    ("mesh", "backpressure:hops=1", 23.3, 0.1),
    ("reentrant-6", "backpressure", 23.6, 0.5),
    ("reentrant-6", "backpressure:exponent=0.3,idle=false", 14.6, 0.2),
]


@pytest.mark.parametrize(("network", "name", "cost", "error"), FIGURES)
def test_the_costs_match_the_separate_simulation(network, name, cost, error):
    row = evaluate(name, network, slots=100_000 if network == "mesh" else 1_000_000, seeds=range(6))
    low, high = row.ci95["penalty"]  # Twice its reach is a 99.6% interval, so all twelve hold together at 95%.
    assert row.verdict == "ok" and abs(row.penalty - cost) <= high - low + error < 0.25 * cost


@pytest.mark.parametrize(("network", "name"), [("uneven", "c-mu"), ("diamond", "max-weight"), ("n-model", "c-mu")])
def test_an_unstable_rule_is_called_growing(network, name):
    assert evaluate(name, network, slots=500_000, seeds=range(3)).verdict == "growing"


def test_one_fallible_queue_is_a_birth_death_chain():
    network = {"stability_queues": [{"arrivals": 0.3, "success": 0.5, "holding_cost": 1}]}
    row = evaluate("backpressure", network, slots=500_000, seeds=range(4))
    backlog = 0.3 * (1 - 0.5) / (0.5 - 0.3)
    assert [row.penalty, *row.queue_throughput, row.mean_delay] == pytest.approx(
        [backlog, 0.3, backlog / 0.3], rel=0.02
    )


def test_a_server_for_each_queue_is_a_jackson_network():
    routes, rates, arrivals = np.array([[0, 0.6, 0.3], [0.2, 0, 0.5], [0, 0.1, 0.2]]), [2.5, 2, 3], [1.2, 0.2, 0]
    queues = [{"name": name, "arrivals": rate, "holding_cost": 1} for name, rate in zip("abc", arrivals, strict=True)]
    links = [
        {"queue": name, "rate": rate, "next": dict(zip("abc", row, strict=True))}
        for name, rate, row in zip("abc", rates, routes, strict=True)
    ]
    network = {"time": "continuous", "stability_queues": queues, "servers": [{"links": [link]} for link in links]}
    row = evaluate("priority", network, slots=1_500_000, seeds=range(4))
    flows = np.linalg.solve(np.eye(3) - routes.T, arrivals)
    backlogs = flows / (rates - flows)
    assert row.queue_backlog == pytest.approx(backlogs, rel=0.02)
    assert row.queue_throughput == pytest.approx(flows, rel=0.01)
    assert row.queue_delay == pytest.approx(backlogs / flows, rel=0.02)
    assert (row.penalty, row.mean_delay) == pytest.approx((backlogs.sum(), backlogs.sum() / 1.4), rel=0.02)


def test_backpressure_is_the_baseline_only_beyond_the_papers_kind():
    table = compare(None, "diamond", slots=100, seeds=2)
    assert (table.baseline, table.penalty_name) == ("backpressure", "cost")
    assert all(row.adjusted_penalty == row.penalty for row in table)
    with pytest.raises(
        UnsupportedError, match=r"ssp does not support holding_cost.*Use backpressure, max-weight, c-mu"
    ):
        make_agent("ssp", "mesh")
    with pytest.raises(UnsupportedError, match=r"index does not support holding_cost \(stability_queues\[0\]\)"):
        make_agent("index", "uneven")
    with pytest.raises(UnsupportedError) as caught:
        make_agent("ssp", PAPER | {"renewal_probability": 0})
    assert "backpressure" not in str(caught.value)


def test_with_conflicts_the_greedy_order_is_one_servers_max_weight():
    queues = [{"name": "a", "arrivals": 0.55, "holding_cost": 1}, {"name": "b", "arrivals": 0.3, "holding_cost": 1}]
    servers = [{"name": "x", "links": [{"queue": "a"}]}, {"name": "y", "channel": 0.5, "links": [{"queue": "b"}]}]
    table = compare(None, {"stability_queues": queues, "servers": servers, "conflicts": [["x", "y"]]}, slots=100_000)
    alone = evaluate("max-weight", {"stability_queues": [queues[0], queues[1] | {"channel": 0.5}]}, slots=100_000)
    assert (table["backpressure"].verdict, table["backpressure:greedy=true"].penalty) == ("growing", alone.penalty)
