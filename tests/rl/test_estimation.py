"""`estimate-then-plan`'s fit, against the networks that made the data."""

import dataclasses

import numpy as np
import pytest

from mdpnet_agents.rl.estimate_then_plan import estimate
from mdpnet_agents.suite import get_task
from mdpnet_agents.tasks.learner_task import LearnerTask
from mdpnet_env import Network
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.envs.metering import Meter
from mdpnet_env.network.structure import Structure

ROUTED = {
    "stability_queues": [{"name": name, "holding_cost": 1, "arrivals": 0.3 * (name == "a")} for name in "abc"],
    "servers": [
        {"channel": [0.2, 0.5, 0.3], "links": [{"queue": "a", "next": {"b": 0.5, "c": 0.3}, "success": 0.8}]},
        {"channel": 0.9, "links": [{"queue": "b", "success": 0.6}, {"queue": "c", "success": 0.9}]},
    ],
}


def fitted(network, steps=30_000):
    truth = dynamics_of(network)
    task = dataclasses.replace(get_task("uneven" if truth.holding else "paper"), network=Network.load(network))
    found = dynamics_of(estimate(LearnerTask(task, meter := Meter(steps)), steps, 0))
    assert meter.steps == steps and found.spaces == truth.spaces and Structure.of(found) == Structure.of(truth)
    return found, truth


@pytest.mark.parametrize("network", ["fading", "bursty", "hidden", "lossy", "diamond", ROUTED])
def test_it_finds_the_laws_the_chains_and_the_failures(network):
    found, truth = fitted(network)
    for ours, theirs in zip(found.processes, truth.processes, strict=True):
        assert ours.iid == theirs.iid and ours.distribution == pytest.approx(theirs.distribution, abs=0.04)
        assert ours.transitions == pytest.approx(theirs.transitions, abs=0.025)
    assert found.renewal_probability == pytest.approx(truth.renewal_probability, abs=0.002)
    assert found.yields == pytest.approx(truth.yields, abs=0.025) and ((found.yields == 1) == (truth.yields == 1)).all()
    assert found.routes["chance"] == pytest.approx(truth.routes["chance"], abs=0.025)


def test_a_packet_that_comes_back_counts_as_a_failure():
    links = [{"queue": "a", "next": {"a": 0.3}}]
    network = Network(stability_queues=[{"name": "a", "arrivals": 0.5, "holding_cost": 1}], servers=[{"links": links}])
    task = LearnerTask(dataclasses.replace(get_task("uneven"), network=network), Meter(20_000))
    (link,) = estimate(task, 20_000, 0).servers[0].links
    assert link.next is None and link.success == pytest.approx(0.7, abs=0.015)


def test_no_hidden_channel_is_given_up_on():
    found = dynamics_of(estimate(LearnerTask(get_task("city"), Meter(30_000)), 30_000, 0))
    assert np.abs(found.means - dynamics_of("city").means).max() < 0.1


def test_in_continuous_time_it_finds_the_rates_of_a_step():
    found, truth = fitted("criss-cross")
    assert found.yields == pytest.approx(truth.yields / truth.clock_rate, rel=0.06)
    assert found.means[0] == pytest.approx(truth.means[0], abs=0.01)


@pytest.mark.parametrize("network", ["hidden", "reentrant-6", ROUTED])
def test_one_step_gives_a_network(network):
    assert np.isfinite(fitted(network, 1)[0].means).all()
