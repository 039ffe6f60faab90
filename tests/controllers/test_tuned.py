"""`tuned-backpressure`: its search, its saved rules and the shipped ones."""

import json
from pathlib import Path

import pytest

from mdpnet_agents import compare, evaluate, make_agent, run_suite
from mdpnet_agents.controllers import tuned
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from support.link_oracle import linked_network

QUICK = "tuned-backpressure:effort=0.003"


def test_a_short_search_comes_near_the_optimum_and_is_kept(capsys, monkeypatch):
    network = Network.load("uneven").scaled(0.9)
    table = compare([QUICK, "backpressure"], network, slots=100_000)
    assert table[QUICK].penalty < 1.03 * table.bound < 0.75 * table["backpressure"].penalty
    assert "tuning backpressure, 5" in capsys.readouterr().err
    monkeypatch.setattr(tuned, "_tune", None)
    assert evaluate(QUICK, network, slots=100_000).penalty == table[QUICK].penalty


def test_it_serves_queues_that_have_no_holding_cost():
    queues = [{"arrivals": 0.4, "holding_cost": 1}, {"arrivals": 0.4}]
    table = compare([QUICK, "backpressure"], {"stability_queues": queues}, slots=100_000)
    assert (table[QUICK].verdict, table["backpressure"].verdict) == ("ok", "growing")


@pytest.mark.parametrize("network", ["paper", "hidden", linked_network(3), linked_network(1, hidden=True)])
def test_it_runs_on_any_network(network):
    assert evaluate("tuned-backpressure:effort=0.0001", network, slots=200, seeds=1).repaired == 0


# Tuned backpressure in a separate simulation, with its 95% interval.
@pytest.mark.parametrize(
    ("name", "cost", "error"), [("diamond", 7.58, 0.07), ("downlink", 31.3, 0.5), ("mesh", 17.7, 0.2)]
)
def test_the_shipped_rules_are_as_good_as_those_tuned_apart(name, cost, error):
    assert evaluate("tuned-backpressure", name, slots=100_000, seeds=range(8)).penalty < cost + error


def test_a_saved_rule_plays_alike_here_and_as_a_job(mdpnet):
    mdpnet("tune --network uneven --effort 0.001 --seed 2 --out rule.json")
    names = ["tuned-backpressure:file=rule.json", "tuned-backpressure:effort=0.001,seed=2"]
    saved, searched = (evaluate(name, "uneven", slots=1000).penalty for name in names)
    first = run_suite(names, tasks="uneven", out="out", workers=1)
    assert saved == searched and first[names[0]].tasks["uneven"].score == first[names[1]].tasks["uneven"].score > 80
    Path("rule.json").write_text(json.dumps({"exponent": 1, "own": [1, 1], "onward": [1, 1], "bias": [0, 0]}))
    again = run_suite([names[0], "backpressure"], tasks="uneven", out="out", workers=1)
    assert again[names[0]].tasks["uneven"].score == again["backpressure"].tasks["uneven"].score
    with pytest.raises(InputError, match=r"rule.json: own, onward and bias need a number for each of 6 links"):
        make_agent(names[0], "diamond")
