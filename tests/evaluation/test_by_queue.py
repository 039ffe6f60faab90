"""The commands and results on networks with links and holding costs."""

import dataclasses
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mdpnet_agents import Contender, evaluate, make_agent, record
from mdpnet_env import Network, NetworkEnv
from support.link_oracle import linked_network


@pytest.mark.parametrize("network", ["two-flows", "mesh", "criss-cross", linked_network(5, continuous=False)])
def test_each_queues_figures_are_those_of_the_recorded_run(network):
    row, run = (
        evaluate("backpressure", network, slots=2000, seeds=[4]),
        record("backpressure", network, slots=2000, seed=4),
    )
    parts = NetworkEnv(network, actions="multi").split(run.next_observations)
    backlogs, time = np.hstack([parts["delay_backlog"], parts["stability_backlog"]]), 2000
    time /= 0.9 + 0.9 + 2 + 1 if network == "criss-cross" else 1
    assert row.queue_backlog == pytest.approx(backlogs.mean(axis=0))
    assert row.queue_drops[: run.drops.shape[1]] == pytest.approx(run.drops.sum(axis=0) / time)
    assert row.queue_throughput == pytest.approx([delays.packets / time for delays in run.delays.values()])
    for delay, delays, backlog in zip(row.queue_delay, run.delays.values(), backlogs.T, strict=True):
        if delays.packets > 40 * backlog[-1] and not run.drops.any():
            assert delay == pytest.approx(delays.mean, rel=0.05)


def test_a_batched_agent_gets_the_same_figures():
    agent = make_agent("backpressure", "diamond")
    batched = Contender(lambda observations: agent.predict(observations)[0], batched=True)
    rows = [evaluate(one, "diamond", slots=300, seeds=3) for one in (agent, batched)]
    assert rows[0].queue_throughput == rows[1].queue_throughput and rows[0].mean_delay == rows[1].mean_delay


def test_an_agent_with_flat_actions_is_scored_on_them():
    flat = make_agent("backpressure", NetworkEnv("diamond"))
    assert evaluate(flat, "diamond", slots=300).penalty == evaluate("backpressure", "diamond", slots=300).penalty
    assert record(flat, "diamond", slots=5).actions.shape == (5,)


def test_compare_by_queue(mdpnet):
    line = "compare backpressure c-mu --network criss-cross --slots 2000 --seeds 2 --by-queue"
    data, table = json.loads(mdpnet(f"{line} --json")), pd.read_csv(io.StringIO(mdpnet(f"{line} --csv")))
    assert list(table) == ["agent", "queue", "backlog", "drops", "throughput", "delay"]
    assert table["queue"].tolist() == data["queues"] * 2 == list("abcabc")
    assert table["delay"].tolist() == pytest.approx([delay for row in data["rows"] for delay in row["queue_delay"]])
    printed = mdpnet(line)
    assert "cost" in printed and all(f"{backlog:.4f}" in printed for backlog in table["backlog"])


def test_commands_say_when_no_policy_is_stable(mdpnet):
    Path("full.json").write_text(json.dumps(Network.load("criss-cross").scaled(1 / 0.9).to_dict()))
    assert "No policy is stable" in mdpnet("compare backpressure --network full.json --slots 100")
    assert "No policy is stable" in mdpnet("list --network full.json")
    listed = mdpnet("list")
    assert "No policy" not in listed and next(one for one in listed.splitlines() if "n-model" in one).endswith("0.950")


def test_a_sweep_over_loads_and_its_report(mdpnet):
    study = {"networks": [{"network": "diamond", "load": [0.5, 1]}], "agents": ["c-mu", "backpressure"], "slots": 500}
    Path("study.json").write_text(json.dumps(study | {"seeds": 2}))
    mdpnet("sweep study.json --out out --workers 1")
    mdpnet("report out")
    rows = pd.read_csv("out/results.csv").query("agent == 'backpressure' and load == 0.5")
    expected = evaluate("backpressure", Network.load("diamond").scaled(0.5), slots=500, seeds=2)
    assert rows["penalty"].mean() == pytest.approx(expected.penalty)
    assert "| cost |" in next(Path("out").rglob("table.md")).read_text()
    Path("study.json").write_text(json.dumps(study | {"networks": [{"network": "diamond", "servers": [2]}]}))
    assert "servers cannot vary" in mdpnet("sweep study.json --out other", code=2)


def test_watch(mdpnet):
    mdpnet("watch backpressure --network mesh --skip 50 --slots 3 --out run.gif")
    assert Image.open("run.gif").n_frames == 3


def test_the_delays_of_one_exponential_server_are_exponential():
    queues, servers = [{"name": "a", "arrivals": 0.4}], [{"links": [{"queue": "a", "rate": 1}]}]
    run = record("c-mu", {"time": "continuous", "stability_queues": queues, "servers": servers}, slots=40_000)
    expected = np.array([1, np.log(2), np.log(100), np.log(20)]) / (1 - 0.4)
    assert dataclasses.astuple(run.delays["a"])[1:5] == pytest.approx(expected, rel=0.08)
