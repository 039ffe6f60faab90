"""The distribution of packet delay."""

import collections
import json
import math

import numpy as np
import pytest

from mdpnet_agents import Contender, compare, evaluate, plot_delays, record
from mdpnet_agents.evaluation import delays
from mdpnet_env.errors import InputError
from support.radio_oracle import Radio, radio_network


def test_one_bernoulli_queue_has_its_geometric_law():
    rate, success = 0.4, 0.5
    network = {"stability_queues": [{"name": "a", "arrivals": rate, "success": success}]}
    row = evaluate("priority", network, slots=10**6, seeds=[1, 2], delays=True)
    found, ratio = row.delays["a"], (1 - success) / (1 - rate)  # P(delay > t) is ratio^(t + 1).
    assert [found.median, found.p95, found.p99] == [math.ceil(math.log(tail, ratio)) - 1 for tail in (0.5, 0.05, 0.01)]
    assert [found.share_beyond(t) for t in (0, 5, 20)] == pytest.approx([ratio, ratio**6, ratio**21], rel=0.05)
    assert found.mean == pytest.approx(row.queue_delay[0], rel=1e-3)


def test_in_continuous_time_one_queue_has_its_exponential_law():
    network = {"time": "continuous", "stability_queues": [{"name": "a", "arrivals": 1}]}
    network["servers"] = [{"links": [{"queue": "a", "rate": 3}]}]
    found = evaluate("priority", network, slots=10**6, seeds=[1], delays=True).delays["a"]
    assert [found.median, found.p95, found.p99] == pytest.approx(-np.log([0.5, 0.05, 0.01]) / 2, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_only_delivered_packets_count_under_deadlines_refusals_and_renewals(seed):
    network = radio_network(seed)
    radio, played, waits = Radio(network), record("random", network, slots=3000, seed=seed), collections.Counter()
    for before, after, dropped in zip(played.observations, played.next_observations, played.drops, strict=True):
        A, _, _, (held, *_), _ = radio.read(before)
        waits.update(held[: len(held) + A[0] - dropped[0] - len(radio.read(after)[3][0])])
    assert waits and collections.Counter(dict(enumerate(played.delays["q0"].counts))) == waits


def test_every_kind_of_run_gives_the_same_delays_and_the_same_figures():
    def serve(observations):
        return np.full(len(observations), 8)

    agents = {"single": lambda _: 8, "batched": Contender(serve, batched=True), "compiled": "edf"}
    asked, plain = (compare(agents, "deadlines", slots=500, seeds=[1, 2], delays=one) for one in (True, False))
    assert asked["single"].delays == asked["batched"].delays and asked["single"].delays["control"].p99 == 1
    assert asked["compiled"].delays["video"].packets == round(1000 * asked["compiled"].queue_throughput[2])
    assert [row.penalty for row in asked] == [row.penalty for row in plain]
    assert not plain["single"].delays and "delays" not in plain["single"].to_dict()
    with pytest.raises(InputError, match="delays=True"):
        plot_delays(plain)


def test_waits_beyond_the_horizon_are_not_guessed(monkeypatch):
    network = {"stability_queues": [{"name": "a", "arrivals": 0.4, "success": 0.5}]}
    whole = evaluate("priority", network, slots=50_000, seeds=[1], delays=True).delays["a"]
    monkeypatch.setattr(delays, "HORIZONS", (20, 20))
    cut = evaluate("priority", network, slots=50_000, seeds=[1], delays=True).delays["a"]
    assert (cut.packets, cut.median, cut.p95, cut.counts) == (whole.packets, whole.median, whole.p95, whole.counts[:20])
    assert cut.p99 is None and cut.mean is None


def test_the_command_prints_the_percentiles_and_plots(mdpnet, tmp_path):
    command = "compare edf ldf --network deadlines --slots 2000 --seeds 2"
    assert "p95" in mdpnet(f"{command} --delay-plot d.png")
    assert (tmp_path / "d.png").stat().st_size > 10_000 and '"ldf","video",2' in (tmp_path / "d.csv").read_text()
    assert json.loads(mdpnet(f"{command} --delays --json"))["rows"][0]["delays"]["video"]["p99"] == 3
    assert "--delay-plot must name" in mdpnet(f"{command} --delay-plot d.txt", 2)
