"""backlog-weight, proportional-fair and m-lwdf, against plain Python and against their limits."""

import collections
import itertools

import numpy as np
import pytest
from hypothesis import given, settings

from mdpnet_agents import make_agent
from mdpnet_agents.controllers import head_of_line
from mdpnet_env import NetworkEnv
from support.oracle import PAPER, Plain, networks
from support.runs import long_run, with_bursts

NAMES = ["backlog-weight", "proportional-fair", "m-lwdf"]
WINDOW = 7


def is_greedy(plain, scores, picks):
    """Whether every queue left out loses to picks of no lower score, by a conflict or for want of a server."""
    for queue, score in enumerate(scores):
        better = [pick for pick in picks if scores[pick] >= score * (1 - 1e-9)]
        blocked = len(better) == plain.servers or any({queue, pick} in plain.conflicts for pick in better)
        if (score == 0) if queue in picks else (score > 0 and not blocked):
            return False
    return True


def assert_follows_its_formula(name, network, plain, rates, expected_channels):
    """Without limits all delay queues share one weight, and all stability queues another."""
    env = NetworkEnv(network, actions="multi", strict=True, start="random", V=4)
    agent = make_agent(name, env, **({} if name == "backlog-weight" else {"window": WINDOW}))
    observation, _ = env.reset(seed=0)
    _, _, _, z, Q = plain.read(observation)
    lines, throughputs = [collections.deque([0] * int(held)) for held in (*z, *Q)], np.array(rates)
    for slot in range(120):
        A, S, renewal, z, _ = plain.read(observation)
        for queue in range(plain.K, plain.n):
            lines[queue] += [slot] * A[queue]
        delays = np.array([slot + 1 - line[0] if line else 0 for line in lines])
        urgency = {
            "backlog-weight": np.array([len(line) for line in lines]),
            "proportional-fair": (delays > 0) / throughputs,
            "m-lwdf": delays * np.array(rates) / throughputs,
        }[name]
        scores = urgency * expected_channels(S)
        action = agent.predict(observation)[0]
        picks = [pick - 1 for pick in action[: plain.servers] if pick]
        ratios = [one / other for one, other in itertools.product(scores[: plain.K], scores[plain.K :]) if one * other]
        weighted = (np.r_[scores[: plain.K], ratio * scores[plain.K :]] for ratio in [1, *ratios])
        assert any(is_greedy(plain, one, picks) for one in weighted)

        observation = env.step(action)[0]
        channels = plain.read(observation)[1] if network.get("channel_state") else S
        for queue, line in enumerate(lines):
            sent = min(channels[queue], len(line)) * (queue in picks)
            for _ in range(sent):
                line.popleft()
            if queue < plain.K and renewal:
                line.clear()
                continue
            throughputs[queue] += (sent - throughputs[queue]) / WINDOW
            if queue < plain.K:
                assert action[plain.servers + queue] == max(A[queue] + z[queue] - plain.buffers[queue], 0)
                line += [slot + 1] * (A[queue] - action[plain.servers + queue])


@pytest.mark.parametrize("name", NAMES)
@given(networks)
@settings(max_examples=12)
def test_picks_follow_the_formulas(name, network):
    unlimited = [{key: value for key, value in queue.items() if "max" not in key} for queue in network["delay_queues"]]
    network |= {"delay_queues": unlimited}
    plain = Plain(network)
    rates = np.maximum(sum(chance * np.array(A) for chance, A, _ in plain.events), 1e-9)
    assert_follows_its_formula(name, network, plain, rates, np.array)


@pytest.mark.parametrize("name", NAMES)
def test_hidden_channels_count_at_their_expected_value(name):
    means, bursts = np.array([0.6, 0.3, 0.5, 0.4, 0.7]), np.array([9, 4, 6, 12, 5])
    queues = [{"arrivals": 0.3, "channel": {"mean": m, "burst": b}} for m, b in zip(means, bursts, strict=True)]
    shape = {"renewal_probability": 0, "buffer": 4, "servers": 2, "conflicts": [[0, 3], [2, 4]]}
    network = shape | {"channel_state": "hidden", "delay_queues": queues[:2], "stability_queues": queues[2:]}
    plain = Plain(shape | {"delay_queues": [{}] * 2, "stability_queues": [{}] * 3, "events": []})
    on = means.copy()

    def expected(news):
        known = np.where(np.array(news) >= 0, news, on)
        on[:] = known * (1 - 1 / bursts) + (1 - known) * means / (1 - means) / bursts
        return on

    assert_follows_its_formula(name, network, plain, [0.3] * 5, expected)


def test_a_full_ring_overstates_a_delay_only_until_the_queue_is_short_again():
    lines, line, errors = head_of_line.new_lines(1), collections.deque(), []
    for slot in range(2000):
        new = int(slot < 600 or slot % 2)
        line += [slot] * new
        head_of_line.update.py_func(lines, 0, slot, new, len(line))
        errors.append(head_of_line.delay.py_func(lines, 0, slot) - (slot + 1 - line[0]) if line else 0)
        if slot >= 600 and line:
            line.popleft()
    assert min(errors) == 0 < max(errors) and not any(errors[:850] + errors[1850:])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("network", "budget"), [("fading", 20), ("hidden", 50), ("cell", 120), (with_bursts(8, max_delay=2.5), 50)]
)
def test_limits_and_the_budget_are_met(name, network, budget):
    run = long_run(f"{name}:stability_backlog={budget}", network, 100_000)
    assert -0.1 < run.excess <= 0.01 and run.backlog <= 1.01 * budget


@pytest.mark.parametrize("name", NAMES)
def test_a_larger_budget_buys_fewer_drops(name):
    short, long = (long_run(f"{name}:stability_backlog={budget}", "paper", 100_000) for budget in (8, 40))
    assert (short.backlog, long.backlog) == pytest.approx((8, 40), rel=0.05) and long.drops < short.drops - 0.01


@pytest.mark.parametrize(("network", "budget", "drops"), [("cell", 97, 0.374), ("city", 480, 3.03)])
def test_backlog_weight_matches_the_same_rule_with_tuned_weights(network, budget, drops):
    assert long_run(f"backlog-weight:stability_backlog={budget}", network, 100_000).drops <= drops


def test_a_limit_of_zero_and_a_huge_buffer():
    queues = [{"arrivals": 0.2, "channel": 0.5, "max_backlog": 0}, {"arrivals": 0.1, "channel": 0.5}]
    run = long_run("backlog-weight", PAPER | {"buffer": 10**6, "delay_queues": queues}, 100_000)
    assert 0.195 < run.drops < 0.21 and run.excess <= 0.01
