"""The `dynamic-programming` controller."""

import copy

import numpy as np
import pytest

from mdpnet_agents import evaluate, lower_bound, make_agent
from mdpnet_agents.controllers import joint_plan
from mdpnet_agents.registry.builtin import default_names
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.errors import TooLargeError
from support.brute_force import tiny_network

BURSTS = {"mean": 0.65, "burst": 4}
SMALL = {
    "renewal_probability": 0.02,
    "buffer": 3,
    "delay_queues": [{"arrivals": 0.5, "channel": BURSTS, "max_backlog": 1.0}],
    "stability_queues": [{"arrivals": 0.35, "channel": BURSTS}],
}


def score(agent, network, slots=100_000):
    return evaluate(agent, network, slots=slots, seeds=range(4), workers=1)


@pytest.mark.parametrize("channel_state", ["seen", "hidden"])
@pytest.mark.parametrize(("budget", "cap_shares"), [(3, 3), (60, 1e6)], ids=["backlog in the state", "weights"])
def test_it_attains_the_bound_within_its_limits(channel_state, budget, cap_shares, monkeypatch):
    monkeypatch.setattr(joint_plan, "CAP_SHARES", cap_shares)
    network = SMALL | {"channel_state": channel_state}
    result = score(f"dynamic-programming:stability_backlog={budget}", network)
    assert result.delay_backlog[0] <= 1.005 and result.stability_backlog <= 1.005 * budget and result.repaired == 0
    assert result.adjusted_penalty == pytest.approx(lower_bound(network, budget).value, rel=0.03)


@pytest.mark.parametrize(("seed", "hidden"), [(1, False), (2, True), (3, True)])
def test_its_actions_are_feasible_with_servers_conflicts_and_blurred_chains(seed, hidden, monkeypatch):
    monkeypatch.setattr(joint_plan, "WORK", 4e8)
    network = tiny_network(seed, 2, 1, hidden, load=0.5)
    network["delay_queues"][0]["channel"] = {"transitions": [[0.8, 0.2], [0.3, 0.7]], "states": [0.9, [0.5, 0.3, 0.2]]}
    env = NetworkEnv(network, actions="multi", strict=True)
    agent, (observation, _) = make_agent("dynamic-programming", env, stability_backlog=200), env.reset(seed=0)
    picks = set()
    for _ in range(1000):
        action, state = agent.predict(observation)
        picks |= set(action[:-2].tolist())
        observation = env.step(action)[0]
    assert picks >= {1, 2, 3}
    assert np.array_equal(agent.predict(observation, copy.deepcopy(state))[0], agent.predict(observation, state)[0])


def test_it_goes_on_serving_a_queue_far_past_its_cap():
    env = NetworkEnv(SMALL, actions="multi")
    observation, _ = env.reset(seed=0)
    parts = env.split(observation)
    parts["channels"][:], parts["delay_backlog"][:], parts["arrivals"][:], parts["renewal"][:] = 1, 3, 1, 0
    picks = []
    for backlog in (0, 1000):
        parts["stability_backlog"][:] = backlog
        picks.append(make_agent("dynamic-programming", env, stability_backlog=3).predict(observation)[0][0])
    assert picks == [1, 2]


def test_a_wrong_model_costs_neither_limit_nor_budget():
    agent = make_agent("dynamic-programming", SMALL, stability_backlog=3, model=Network.load(SMALL).scaled(0.8))
    result = score(agent, SMALL, 300_000)
    assert result.delay_backlog[0] <= 1.01 and result.stability_backlog <= 3.03


def test_it_runs_where_nothing_is_feasible():
    assert score("dynamic-programming:stability_backlog=0.05", SMALL, 20_000).stability_backlog < 2.5
    overloaded = SMALL | {"stability_queues": [{"arrivals": 0.8, "channel": BURSTS}]}
    # The queue must grow by 0.15 a slot, so its mean over the run is at least 1,500.
    assert score("dynamic-programming", overloaded, 20_000).stability_backlog < 1700


def test_a_large_network_is_sent_to_index():
    with pytest.raises(TooLargeError, match="Use index"):
        make_agent("dynamic-programming", "cell")
    assert score("index", "cell", 1000).repaired == 0
    assert "dynamic-programming" not in default_names(problem_of("paper"), 100)
