"""The optimum, against reference figures and a brute-force linear program."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings

from mdpnet_agents import InfeasibleError, optimum
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.ssp.solvers import policy_iteration
from support.oracle import PAPER, Plain, keyed_networks, linear_program, networks, random_network


@pytest.mark.parametrize(
    ("network", "value", "duals"),
    [  # Computed apart from this project.
        ("paper", 0.06679261, [0.002904] + [0.990222] * 3),
        ("delay", 0.07986188, None),
        ("two-flows", 0.06876701, [0.034097, 0.026769] + [0.867953] * 3),
        ("fading", 0.09040191, [0.093244, 0.297802, 0.295308]),
        ("crowded", 0.06786683, [0.008395] * 3 + [0.977544] * 30),
        (PAPER | {"renewal_probability": 0.1}, 0.10939312, None),
        (PAPER | {"renewal_probability": 0.001}, 0.06554102, None),
    ],
)
def test_the_reference_values(network, value, duals):
    best = optimum(network)
    assert best.value == pytest.approx(value, abs=1e-8)
    assert best.value - 1e-8 <= best.lower_bound <= best.value
    assert duals is None or best.duals == pytest.approx(duals, abs=1e-6)


def test_the_slack_of_the_paper_network():
    assert optimum().slack == pytest.approx(0.091667, abs=1e-6)


def assert_matches_brute_force(network):
    plain = Plain(network)
    table = plain.table()
    slack = linear_program(table, slack=True) if plain.width else math.inf
    if slack < -1e-9:
        with pytest.raises(InfeasibleError) as caught:
            optimum(network)
        assert caught.value.slack == pytest.approx(slack, abs=1e-7)
        return None
    best = optimum(network)
    assert (best.value, best.slack) == pytest.approx((linear_program(table), slack), abs=1e-7)
    assert plain.phi * policy_iteration(network, best.duals, V=1).J[0] == pytest.approx(best.value, abs=1e-7)
    return best.value


@given(networks)
@settings(max_examples=30)
def test_random_networks(network):
    assert_matches_brute_force(network)


@given(keyed_networks)
@settings(max_examples=15)
def test_queues_with_buffers_and_costs_of_their_own(network):
    assert_matches_brute_force(network)


def test_two_servers_a_conflict_and_correlated_events():
    base = PAPER | {"buffer": 3, "stability_queues": [{"arrivals": 0.35, "channel": 0.5, "count": 2}]}
    values = [
        assert_matches_brute_force(base | extra)
        for extra in ({"servers": 2}, {"servers": 2, "conflicts": [[0, 1], [0, 2]]}, {})
    ]
    assert values[0] + 1e-3 < values[1] < values[2] - 1e-3
    assert assert_matches_brute_force(random_network(2, K=1, N=2, servers=1, joint=True)) > 0


def test_many_different_stability_queues_are_certified():
    draw = np.random.default_rng(0)
    queues = [
        {"arrivals": a, "channel": s}
        for a, s in zip(draw.uniform(0.005, 0.025, 40), draw.uniform(0.05, 0.5, 40), strict=True)
    ]
    network = PAPER | {"stability_queues": queues}
    best = optimum(network)
    assert 0.01 * policy_iteration(network, best.duals, V=1).J[0] == pytest.approx(best.value, abs=1e-8)


def test_an_infeasible_network_names_the_clash():
    network = PAPER | {"stability_queues": [{"arrivals": 0.3, "channel": 0.5, "count": 3}]}
    with pytest.raises(InfeasibleError, match="infeasible") as caught:
        optimum(network)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.constraints == tuple(f"stability[queue {i}]" for i in (1, 2, 3))
    assert error.slack == pytest.approx((7 / 8 - 0.9) / 3)  # Some of the three channels is ON in 7 slots of 8.


def test_a_limit_of_zero_is_met_by_dropping_everything():
    best = optimum(PAPER | {"delay_queues": [{"arrivals": 0.4, "channel": 0.5, "max_backlog": 0}]})
    assert (best.value, best.slack) == pytest.approx((0.4, 0))


@pytest.mark.parametrize("key", ["max_backlog", "max_delay"])
def test_a_huge_limit_that_never_binds_changes_nothing(key):
    free, loose = (PAPER | {"delay_queues": [{"arrivals": 0.4, "channel": 0.5} | limit]} for limit in ({}, {key: 1e6}))
    assert optimum(loose).value == pytest.approx(optimum(free).value, abs=1e-8)
    assert drop_limit(loose, 1).penalty == pytest.approx(drop_limit(free, 1).penalty, abs=1e-4)


def test_a_threshold_that_takes_thousands_of_policies():
    network = PAPER | {"renewal_probability": 1e-5, "buffer": 1000, "delay_queues": [{"arrivals": 0.4, "channel": 0.5}]}
    assert optimum(network).value == pytest.approx(1 / 16, abs=1e-4)  # No channel is ON in one slot of 16.


def test_a_table_that_is_too_large_is_refused():
    network = PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "count": 12}]}
    with pytest.raises(ValueError, match=r"11\^12 = 3,138,428,376,721 states; the limit is 200,000. lower_bound"):
        optimum(network)
