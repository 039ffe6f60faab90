"""What runs on networks with memory, hidden channels or no renewals, and what refuses them."""

import re

import numpy as np
import pytest

from mdpnet_agents import lower_bound, make_agent, optimum
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.registry import builtin
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.ssp import solvers
from mdpnet_agents.ssp.bounds import bounds
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.errors import InputError
from support.oracle import PAPER
from support.runs import with_bursts

ENDLESS = PAPER | {"renewal_probability": 0}
FRAMED = ["ssp", "ssp-exact", "ssp-empirical", "anchored"]
SIMPLE = ["max-weight", "longest-queue", "priority", "round-robin", "random"]


def play(name, network, slots=300):
    """The observations and actions of a run in which an infeasible action is an error."""
    env = NetworkEnv(network, actions="multi", strict=True)
    agent, observations, actions = make_agent(name, env), [env.reset(seed=0)[0]], []
    for _ in range(slots):
        actions.append(agent.predict(observations[-1])[0])
        observations.append(env.step(actions[-1])[0])
    return env.split(np.array(observations[:-1])), np.array(actions)


def test_a_chain_without_memory_has_the_papers_figures():
    assert optimum(with_bursts(2)).value == pytest.approx(0.06679261, abs=1e-8)
    assert bounds(with_bursts(2)).penalty_bound == pytest.approx(bounds().penalty_bound)
    assert solvers.policy_iteration(with_bursts(2), [1] * 4).error_bound < 1e-6


@pytest.mark.parametrize(("network", "cause"), [("bursty", "memory"), ("hidden", "hidden"), (ENDLESS, "= 0")])
def test_the_papers_guarantees_are_refused_where_they_do_not_hold(network, cause):
    with pytest.raises(InputError, match=f"{cause}.* Use lower_bound"):
        bounds(network)


def test_lower_bound_answers_where_the_guarantees_are_refused():
    assert 0.0625 - 1e-6 <= lower_bound(ENDLESS).value < optimum().value < lower_bound(with_bursts(5)).value


def test_the_solvers_prove_nothing_under_memory():
    for solve in (solvers.policy_iteration, solvers.value_iteration):
        assert solve(with_bursts(8), [1] * 4, V=1).error_bound is None
    with pytest.raises(InputError, match="hidden"):
        solvers.robbins_monro("hidden", [1] * 3)


@pytest.mark.parametrize("name", FRAMED[:3])
def test_the_papers_controllers_take_slots_as_independent(name):
    env = NetworkEnv(with_bursts(8))
    told, untold = make_agent(name, env), make_agent(name, "paper")
    observation, _ = env.reset(seed=0)
    for _ in range(1000):
        action = told.predict(observation)[0]
        assert action == untold.predict(observation)[0]
        observation = env.step(action)[0]


@pytest.mark.parametrize(("network", "cause"), [("hidden", "hidden"), (ENDLESS, "renewal_probability = 0")])
def test_the_papers_controllers_refuse_and_name_what_runs(network, cause):
    for name in FRAMED:
        with pytest.raises(InputError, match=f"^{name} needs .*{cause}") as caught:
            make_agent(name, network)
    advised = set(re.findall(r"[\w-]+", str(caught.value).partition("Use ")[2])) & set(builtin.AGENTS)
    listed = builtin.default_names(problem_of(network), 100)
    assert advised and {*advised, *SIMPLE} <= set(listed) and not set(FRAMED) & set(listed)
    for name in {*advised, *SIMPLE}:
        assert play(name, network)[1][:, 0].any()


@pytest.mark.parametrize("name", ["longest-queue", "priority"])
def test_the_usual_schedulers_pick_blindly_where_channels_are_hidden(name):
    parts, actions = play(name, "hidden")
    held = np.c_[parts["delay_backlog"], parts["stability_backlog"] + parts["arrivals"][:, 1:]]
    best = (held if name == "longest-queue" else held > 0).argmax(axis=1)
    assert np.array_equal(actions[:, 0], np.where(held.any(axis=1), best + 1, 0))


def test_max_weight_leaves_a_hidden_channel_that_it_has_just_found_off():
    queues = [{"arrivals": 0.2, "channel": {"mean": 0.5, "burst": 50}, "count": 2}]
    network = Network(renewal_probability=0, channel_state="hidden", stability_queues=queues)
    for news, pick in (([-1, -1], 1), ([1, -1], 1), ([0, -1], 2)):
        agent = make_agent("max-weight", network)
        agent.predict([0, 0, -1, -1, 0, 9, 5])
        assert agent.predict([0, 0, *news, 0, 9, 5])[0] == pick


def test_an_unseen_channel_is_accepted_only_where_channels_are_hidden():
    observation = Rollout(problem_of("hidden").dynamics, make_agent("priority", "hidden"), 0).log(1).observations[0]
    assert make_agent("priority", "hidden").predict(observation)[0] in range(8)
    with pytest.raises(InputError, match=r"-1\.0 at position 3"):
        make_agent("priority", Network.load("hidden").replace(channel_state="seen")).predict(observation)
