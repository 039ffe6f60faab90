"""`index`: its drops against bounds and optima, and its limits and budget over short runs."""

import numpy as np
import pytest

from mdpnet_agents import make_agent
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from support.oracle import PAPER


def play(network, budget, seeds=4, slots=100_000, **options):
    """The drop rate and the mean ΣQ over runs from empty, once they are checked to meet every constraint."""
    model, agent = dynamics_of(network), make_agent("index", network, stability_backlog=budget, **options)
    runs = [Rollout(model, agent, seed) for seed in range(seeds)]
    for run in runs:
        run.advance(slots)
    _, seen, costs, drops, _, (_, repaired, *_) = (
        np.mean(field, axis=0) / slots for field in zip(*(run.totals[0] for run in runs), strict=True)
    )
    parts, limits = model.split(seen), model.limits
    allowed = parts["delay_backlog"][limits["queue"]] - costs[: len(limits)]
    assert (costs[: len(limits)] <= 0.01 * allowed + 1e-3).all()
    assert repaired == 0
    assert parts["stability_backlog"].sum() <= 1.01 * budget
    return drops.sum(), parts["stability_backlog"].sum()


@pytest.mark.parametrize(
    ("network", "budget", "seeds", "least", "most"),
    [
        ("paper", 6, 4, 0.1005, 0.108),
        ("delay", 30, 4, 0.0798, 0.086),
        ("fading", 20, 4, 0.0904, 0.103),
        ("bursty", 50, 4, 0.1395, 0.162),
        ("hidden", 50, 8, 0.0750, 0.084),
        ("cell", 120, 4, 0.3195, 0.360),
    ],
)
def test_it_spends_its_budget_and_comes_near_the_bound(network, budget, seeds, least, most):
    drops, backlog = play(network, budget, seeds)
    assert least < drops < most
    assert backlog > 0.9 * budget


def test_a_wrong_model_still_meets_the_constraints():
    for load in (0.1, 1.2, 2):
        assert play("paper", 30, 1, 1_000_000, model=Network.load("paper").scaled(load))[0] < 0.08


def test_a_delay_limit_holds_under_hidden_memory_without_renewals():
    channel = {"mean": 0.5, "burst": 8}
    network = {
        "renewal_probability": 0,
        "buffer": 10,
        "channel_state": "hidden",
        "delay_queues": [{"arrivals": 0.4, "channel": channel, "max_delay": 6}],
        "stability_queues": [{"arrivals": 0.15, "channel": channel, "count": 2}],
    }
    assert play(network, 40)[0] < 0.2


def test_it_follows_a_chain_that_its_counts_do_not_give_away():
    channel = {"transitions": [[0.97, 0.03], [0.03, 0.97]], "states": [0.1, 0.9]}
    queues = [{"arrivals": 0.3, "channel": channel, "count": 3}]
    network = {"renewal_probability": 0, "buffer": 20, "channel_state": "hidden", "delay_queues": queues}
    # A scheduler that learns nothing sends at most 0.5 of the 0.9 packets a slot.
    assert play(network, 1, seeds=1)[0] < 0.25


def test_large_batches_and_buffers_are_counted_in_units():
    def uniform(most):
        return [1 / (most + 1)] * (most + 1)

    network = PAPER | {
        "buffer": 5000,
        "delay_queues": [{"arrivals": uniform(100), "channel": uniform(200), "max_backlog": 150}],
        "stability_queues": [{"arrivals": uniform(50), "channel": uniform(200), "count": 3}],
    }
    assert play(network, 2000, seeds=2)[0] < 0.1 * 50


@pytest.mark.parametrize("stars", [1, 5])
def test_it_serves_two_queues_that_one_blocks(stars):
    """Each delay queue conflicts with two stability queues, which need half of the slots even if served together."""
    network = PAPER | {
        "renewal_probability": 0,
        "servers": 2 * stars,
        "conflicts": [[star, stars + 2 * star + side] for star in range(stars) for side in (0, 1)],
        "delay_queues": [{"arrivals": 0.6, "channel": 1.0, "count": stars}],
        "stability_queues": [{"arrivals": 0.5, "channel": 1.0, "count": 2 * stars}],
    }
    assert play(network, 40 * stars)[0] / stars == pytest.approx(0.6 - 0.5, abs=0.015)


@pytest.mark.parametrize("servers", [1, 5])
def test_the_largest_gains_are_served(servers):
    queues = [{"arrivals": 0.01, "channel": 0.5, "count": 20}]
    network = {"renewal_probability": 0.01, "servers": servers, "stability_queues": queues}
    env = NetworkEnv(network, actions="multi")
    agent, rng = make_agent("index", env), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    parts = dynamics_of(network).split(observation)
    parts["arrivals"][:] = 0
    for _ in range(100):
        parts["channels"][:], parts["stability_backlog"][:] = rng.integers(2, size=20), rng.integers(6, size=20)
        lengths = parts["channels"] * parts["stability_backlog"]
        best = sorted(queue + 1 for queue in np.argsort(-lengths, kind="stable")[:servers] if lengths[queue])
        assert agent.predict(observation)[0].tolist() == best + [0] * (servers - len(best))


def test_an_infeasible_network_keeps_its_limit():
    """The stability queues need more than the 7/8 of the slots in which one of them has a channel, and get them all."""
    network = Network.load("paper").scaled(2)
    run = Rollout(dynamics_of(network), make_agent("index", network), 0)
    run.advance(100_000)
    limit, *stability = run.totals[0].costs / 100_000
    assert limit < 0.015
    assert sum(stability) == pytest.approx(1.2 - 7 / 8, abs=0.01)


def test_hidden_channels_are_read_from_the_observation_when_actions_are_overridden():
    queues = [{"arrivals": 0.2, "channel": {"mean": 0.5, "burst": 50}, "count": 2}]
    network = {"renewal_probability": 0, "channel_state": "hidden", "stability_queues": queues}
    env = NetworkEnv(network, actions="multi")
    agent = make_agent("index", env)
    observation, _ = env.reset(seed=0)
    parts = dynamics_of(network).split(observation)
    parts["stability_backlog"][:] = 20
    for shown, pick in ([1, -1], 1), ([0, -1], 2), ([1, -1], 1), ([1, -1], 1), ([0, -1], 2), ([-1, 1], 2):
        parts["channels"][:] = shown
        assert agent.predict(observation)[0][0] == pick


def test_a_bad_budget_is_refused():
    for budget in (0, -1, "many", float("nan")):
        with pytest.raises(InputError, match="stability_backlog"):
            make_agent("index", "paper", stability_backlog=budget)
