"""`anchored`: how near the optimum it comes, and how its prices move."""

import copy
import dataclasses

import pytest

from mdpnet_agents import compare, evaluate, make_agent, optimum
from mdpnet_agents.controllers import anchored
from mdpnet_env import Network, NetworkEnv
from support.oracle import PAPER
from support.runs import long_run, with_bursts


def test_short_queues_with_near_optimal_drops():
    table = compare({"told": "anchored:stability_backlog=25", "learnt": "anchored:stability_backlog=25,learn=true"})
    assert [row.verdict for row in table] == ["ok", "ok"]
    assert table["told"].adjusted_penalty <= 0.073 and table["told"].stability_backlog <= 30
    assert table["learnt"].adjusted_penalty <= 0.075 and table["learnt"].stability_backlog <= 40


@pytest.mark.parametrize("preset", ["paper", "delay", "two-flows", "fading", "crowded"])
def test_near_the_optimum_with_the_true_model_or_a_wrong_one(preset):
    network = Network.load(preset)
    agents = {load: make_agent("anchored", network, model=network.scaled(load)) for load in (0.8, 1, 1.2)}
    for row in compare(agents, network, seeds=1 if preset == "crowded" else 2):
        assert row.verdict == "ok" and row.gap <= 0.005


def test_a_model_with_zero_duals_or_none_does_not_cost_stability():
    network = Network.load("paper")
    assert not optimum(network.scaled(0.1)).duals.any()
    for load in (0.1, 2):
        row = evaluate(make_agent("anchored", network, model=network.scaled(load)), seeds=1)
        assert row.verdict == "ok" and row.stability_backlog < 60


def test_the_duals_last_digits_do_not_decide_between_equal_queues(monkeypatch):
    best, runs = optimum("two-flows"), []
    for noise in ([0, 0, -1e-11, 0, 1e-11], [0, 0, 1e-11, 0, -1e-11]):  # As between two processors' BLAS kernels.
        noisy = dataclasses.replace(best, duals=best.duals + noise)
        monkeypatch.setattr(anchored, "optimum", lambda model, noisy=noisy: noisy)
        row = evaluate("anchored", "two-flows", slots=20_000, seeds=[7])
        runs.append([row.penalty, row.stability_backlog, *row.delay_backlog])
    assert runs[0] == runs[1]


def test_prices_do_not_swing_under_a_long_delay_limit():
    network = PAPER | {
        "buffer": 7,
        "delay_queues": [{"arrivals": [0.766, 0.122, 0.088, 0.024], "channel": 0.87, "max_delay": 5.8}],
        "stability_queues": [
            {"arrivals": 0.27, "channel": 0.62},
            {"arrivals": 0.255, "channel": 0.55},
            {"arrivals": [0.905, 0.031, 0.009, 0.055], "channel": 0.7},
        ],
    }
    row = evaluate("anchored", network, seeds=2)
    assert row.verdict == "ok" and row.gap <= 0.005


def test_the_backlog_goes_to_the_queue_that_needs_it():
    queues = [{"arrivals": 0.45, "channel": 0.5}, {"arrivals": 0.01, "channel": 0.9, "count": 4}]
    row = evaluate("anchored", PAPER | {"stability_queues": queues}, seeds=2)
    assert row.verdict == "ok" and row.gap <= 0.005 and 30 < row.stability_backlog < 55


def test_a_learner_is_told_nothing_but_the_spaces():
    other = PAPER | {
        "delay_queues": [{"arrivals": 0, "channel": 1, "max_backlog": 1.5}],
        "stability_queues": [{"arrivals": 0.9, "channel": 0, "count": 3}],
    }
    rewards = [
        evaluate(make_agent("anchored", "paper", learn=True, model=model), slots=5000, seeds=1).reward
        for model in ("paper", other)
    ]
    assert rewards[0] == rewards[1]


def test_a_limits_price_follows_the_true_cost_when_actions_are_overridden():
    env = NetworkEnv(PAPER | {"delay_queues": [{"arrivals": 0.4, "channel": 0.5, "max_delay": 3}], "stability_queues": []}, actions="multi")  # fmt: skip # noqa: E501

    def threshold_after(slots, action):
        """The backlog from which the agent drops, after slots in which `action` was carried out in place of its own."""
        agent = make_agent("anchored", env)
        observation, _ = env.reset(seed=0, options={"theta": [1000]})
        for _ in range(slots):
            agent.predict(observation)
            observation = env.step(action)[0]
        probes = ([1, 0, 0, z, observation[-1]] for z in range(11))
        return [copy.deepcopy(agent).predict(probe)[0][1] for probe in probes].index(1)

    # Dropping everything costs y = 0, though the agent's own action, to admit, would have cost less.
    assert threshold_after(10_000, [0, 1]) == threshold_after(0, None) > threshold_after(10_000, [0, 0])


@pytest.mark.parametrize(
    ("name", "network"),
    [
        ("anchored", with_bursts(8, max_delay=4)),
        ("anchored:learn=true", with_bursts(8, max_delay=4)),
        ("anchored", with_bursts(20, max_delay=4)),
        ("anchored", with_bursts(8, max_delay=2.5)),  # Met only by admitting while the channel is on.
        ("anchored", with_bursts(20)),
    ],
)
def test_limits_hold_under_memory_without_dropping_everything(name, network):
    run = long_run(name, network, 200_000)
    assert abs(run.excess) <= 0.005 and run.drops < 0.2 and run.backlog < 55


def test_a_tight_delay_limit_under_long_bursts_wins_service_from_the_stability_queues():
    run = long_run("anchored", with_bursts(50, max_delay=3), 500_000)
    assert abs(run.excess) <= 0.005 and run.drops < 0.27  # Turning every packet away drops 0.4.


def test_a_limit_holds_when_a_channel_that_is_never_off_has_long_slow_spells():
    channel = {"transitions": [[0.98, 0.02], [0.02, 0.98]], "states": [[0, 1], [0, 0, 0, 0, 0, 1]]}
    queue = {"arrivals": [0.5, 0, 0, 0.5], "channel": channel, "max_delay": 2.2}
    run = long_run("anchored", PAPER | {"delay_queues": [queue], "stability_queues": []}, 200_000)
    assert abs(run.excess) <= 0.005 and run.drops < 0.75
