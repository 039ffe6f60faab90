"""The steered controllers where prices are hard to find: very tight limits, delay limits and ties."""

import numpy as np
import pytest

from mdpnet_agents import evaluate
from mdpnet_agents.controllers.steering import least_delay
from mdpnet_env.envs.config import dynamics_of

STEERED = ["index", "dynamic-programming", "backlog-weight", "proportional-fair", "m-lwdf", "anchored", "learned-index"]


def two_queues(channel=0.6, renewal_probability=0.01, **limit):
    return {
        "renewal_probability": renewal_probability,
        "buffer": 10,
        "delay_queues": [{"arrivals": 0.5, "channel": channel, **limit}],
        "stability_queues": [{"arrivals": 0.3, "channel": 0.6}],
    }


def play(name, network, budget):
    row = evaluate(f"{name}:stability_backlog={budget}", network, slots=100_000, seeds=range(4), workers=1)
    assert row.stability_backlog <= 1.01 * budget and row.repaired == 0
    return row


@pytest.mark.parametrize("name", STEERED)
@pytest.mark.parametrize("limit", [0, 0.001, 0.01])
def test_a_very_tight_backlog_limit_is_met_and_used(name, limit):
    assert limit - 0.001 <= play(name, two_queues(max_backlog=limit), 10).delay_backlog[0] <= limit


@pytest.mark.parametrize("name", STEERED[:3])
def test_a_very_tight_limit_is_met_through_long_fades(name):
    network = two_queues({"mean": 0.6, "burst": 20}, 0, max_backlog=0.005)
    assert 0.004 <= play(name, network, 10).delay_backlog[0] <= 0.005


@pytest.mark.parametrize("name", STEERED)
def test_nothing_is_admitted_under_a_delay_limit_that_a_lone_packet_would_break(name):
    assert play(name, two_queues(max_delay=1.5), 10).delay_backlog[0] == 0


@pytest.mark.parametrize("name", STEERED[:3])
def test_a_delay_limit_just_above_the_least_delay_is_used(name):
    row = play(name, two_queues(max_delay=1.8), 10)
    assert row.limit_cost[0] <= 0.01 * row.delay_backlog[0]
    # A queue that is served first, and admits only when it has just emptied, drops 0.5·(1 − 0.6/0.8) = 0.125.
    assert row.penalty < 0.13


@pytest.mark.parametrize(
    ("channel", "renewal_probability", "expected"),
    [(0.6, 0, 1 / 0.6), (0.5, 0.2, 1 / (1 - 0.5 * 0.8)), ({"mean": 0.2, "burst": 10}, 0, 1 + 0.1 * 40)],
)
def test_the_least_delay(channel, renewal_probability, expected):
    assert least_delay(dynamics_of(two_queues(channel, renewal_probability)), 0) == pytest.approx(expected)


@pytest.mark.parametrize("name", STEERED[:2])
@pytest.mark.parametrize("max_delay", [2, 3])
def test_a_delay_limit_and_a_stability_queue_do_not_outbid_each_other(name, max_delay):
    rows = [(0.45, 1, 1), (0.35, 0, 1), (0.2, 0, 0)]
    network = {
        "renewal_probability": 0.02,
        "buffer": 4,
        "delay_queues": [{"max_delay": max_delay}],
        "stability_queues": [{}],
        "events": [{"probability": p, "arrivals": [new] * 2, "channels": [on] * 2} for p, new, on in rows],
    }
    row = play(name, network, 10)
    # 0.9 packets arrive a slot, and the server can send in 0.8 of the slots.
    assert row.adjusted_penalty == pytest.approx(0.9 - 0.8, abs=0.01)
    assert row.limit_cost[0] <= 0.01 * row.delay_backlog[0]


@pytest.mark.parametrize("name", STEERED[:2])
@pytest.mark.parametrize(
    ("delayed", "stable"),
    [
        ({"arrivals": 0.5, "max_backlog": 1, "count": 2}, {"arrivals": 0.38, "count": 3}),
        ({"arrivals": 0.7, "max_delay": 4}, {"arrivals": 0.36, "count": 4}),
    ],
)
def test_a_ring_is_kept_busy_where_every_packet_is_worth_one_drop(name, delayed, stable):
    network = {
        "renewal_probability": 0.01,
        "buffer": 3,
        "servers": 3,
        "conflicts": [[queue, (queue + 1) % 5] for queue in range(5)],
        "delay_queues": [delayed | {"channel": 1.0}],
        "stability_queues": [stable | {"channel": 1.0}],
    }
    row = play(name, network, 30)
    # 2.14 packets arrive a slot, and a ring of five can send 2.
    assert row.adjusted_penalty == pytest.approx(2.14 - 2, abs=0.005)
    assert (np.array(row.limit_cost) <= 0.01 * np.array(row.delay_backlog)).all()


def test_index_keeps_packets_for_the_slots_that_a_rival_cannot_use():
    network = {
        "renewal_probability": 0,
        "buffer": 4,
        "delay_queues": [{"arrivals": 0.8, "channel": 1.0}],
        "stability_queues": [{"arrivals": 0.25, "channel": 0.8}],
    }
    # 1.05 packets arrive a slot. Any more drops are slots in which the server had nothing to send.
    assert play("index", network, 30).adjusted_penalty == pytest.approx(1.05 - 1, abs=0.003)
