"""Delay queues with a `buffer` and a `drop_cost` of their own, against the independent linear programs."""

import math

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, evaluate, lower_bound, make_agent, optimum
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.ssp.bounds import bounds
from mdpnet_agents.suite import make_task
from mdpnet_env import Network, NetworkEnv, network_as_mdp
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import fingerprint
from support import IDS
from support.brute_force import least_drops, tiny_network
from support.oracle import Plain, linear_program, with_own_keys
from support.vectors import MODES, both, play_both


def two_classes(first, second, **keys):
    """Two delay queues that differ only in these keys, on a server that cannot carry both."""
    queue = {"arrivals": 0.45, "channel": 0.6, "max_backlog": 1.6}
    network = {"renewal_probability": 0.01, "buffer": 4, "delay_queues": [queue | first, queue | second]}
    return network | {"stability_queues": [{"arrivals": 0.2, "channel": 0.6}], **keys}


UNEQUAL = two_classes({"buffer": 2}, {"buffer": 6, "drop_cost": 5})


def test_the_spaces_show_each_buffer_and_the_networks_is_only_a_default():
    env = NetworkEnv({key: value for key, value in UNEQUAL.items() if key != "buffer"}, render_mode="rgb_array")
    assert env.split(env.observation_space.high)["delay_backlog"].tolist() == [2, 6]
    env.reset(seed=0, options={"z": [2, 6]})
    assert env.render().ndim == 3 and Network.load(env.network.to_dict()) == env.network
    with pytest.raises(InputError, match=r"z\[0\]"):
        env.reset(options={"z": [3, 0]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (two_classes({"buffer": 0}, {}), r"delay_queues\[0\].buffer"),
        (two_classes({}, {"drop_cost": -1}), r"delay_queues\[1\].drop_cost"),
        (two_classes({"buffer": 2}, {}, buffer=None), "buffer: this key is missing"),
        (two_classes({}, {}, stability_queues=[{"arrivals": 0.1, "channel": 1, "buffer": 2}]), "stability_queues"),
    ],
)
def test_a_bad_key_is_refused_with_its_place(keys, message):
    with pytest.raises(InputError, match=message):
        Network.load(keys)


def test_a_vector_environment_matches_the_single_one():
    play_both(*both(IDS[0], 3, MODES[0], network=UNEQUAL))


@pytest.mark.parametrize("keys", [{"buffer": 1}, {"drop_cost": 3}])
@pytest.mark.parametrize("phi", [0.01, 0.0])
def test_queues_that_differ_in_one_key_are_neither_twins_nor_one_network(keys, phi):
    network, equal = (two_classes(own, {}, renewal_probability=phi, buffer=3) for own in (keys, {}))
    assert fingerprint(Network.load(network)) != fingerprint(Network.load(equal))
    bound = lower_bound(network)
    assert bound.exact and bound.value == pytest.approx(least_drops(network), abs=1e-7)
    assert bound.value > lower_bound(equal).value + 0.005


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_meet_the_linear_program_on_random_networks(seed, hidden):
    network = with_own_keys(tiny_network(seed, 2 - hidden, 1, hidden), seed)
    network["delay_queues"] = [queue | {"buffer": min(queue.get("buffer", 1), 2)} for queue in network["delay_queues"]]
    truth = least_drops(network, ages=1 + hidden)  # Told hidden states that much sooner, so it is a bound itself.
    try:
        bound = lower_bound(network)
    except InfeasibleError:
        assert truth == math.inf
        return
    unit = max(queue.get("drop_cost", 1) for queue in network["delay_queues"]) or 1
    assert bound.value >= truth - 3e-4 * unit and (hidden or bound.value <= truth + 1e-7 * unit)
    assert solve_relaxed(dynamics_of(network), ages=1 + hidden).value <= truth + 1e-6 * unit


def test_with_a_server_for_each_queue_the_relaxation_is_the_optimum():
    network = UNEQUAL | {"servers": 3}
    assert solve_relaxed(dynamics_of(network)).value == pytest.approx(linear_program(Plain(network).table()), abs=1e-5)


def test_a_budget_is_priced_in_the_drops_costs():
    network = {"renewal_probability": 0.0, "stability_queues": [{"arrivals": 0.3, "channel": 0.8}]}
    network["delay_queues"] = [{"arrivals": 0.6, "channel": 1.0, "buffer": 1, "drop_cost": 500}]
    truth = least_drops(network, 0.15, cap=8, fine=5000)
    assert truth > least_drops(network) + 10
    assert truth * 0.999 <= lower_bound(network, 0.15).value <= truth + 1e-4


def test_the_general_mdp_and_the_papers_constants_follow_the_keys():
    assert optimum(network_as_mdp(UNEQUAL)).value == pytest.approx(optimum(UNEQUAL).value, abs=1e-7)
    largest = max(np.abs(costs).max() for _, _, options in Plain(UNEQUAL).table() for _, costs in options)
    assert bounds(UNEQUAL).beta == largest == 3 + 5 * 7


@pytest.mark.parametrize("name", ["ssp-exact:V=300", "anchored", "index", "dynamic-programming:stability_backlog=200"])
def test_the_controllers_come_near_the_optimum_that_counts_the_costs(name):
    best, blind = optimum(UNEQUAL).value, two_classes({"buffer": 2}, {"buffer": 6})
    rows = [evaluate(make_agent(name, model), UNEQUAL, slots=200_000, seeds=[1, 2]) for model in (UNEQUAL, blind)]
    assert max(rows[0].delay_backlog) <= 1.6 * 1.02
    assert 0.97 * best <= rows[0].adjusted_penalty <= 1.1 * best < rows[1].adjusted_penalty


@pytest.mark.parametrize("name", ["anchored", "index"])
def test_the_unit_of_the_costs_changes_no_decision(name):
    scaled = two_classes({"buffer": 2, "drop_cost": 128}, {"buffer": 6, "drop_cost": 640})
    one, other = (evaluate(name, network, slots=5000, seeds=[1]) for network in (UNEQUAL, scaled))
    assert (128 * one.penalty, one.delay_backlog) == (pytest.approx(other.penalty), other.delay_backlog)


def test_a_task_charges_what_is_left_at_its_queues_cost():
    assert make_task(two_classes({"buffer": 1}, {"buffer": 2, "drop_cost": 5}), 1000).held_prices == (1, 5)
