"""The Bellman maps and their solvers."""

import numpy as np
import pytest
from hypothesis import given, settings

from mdpnet_agents.ssp import solvers
from mdpnet_env import Network, NetworkEnv
from support import oracle
from support.oracle import PAPER, Plain, networks

THETA = [2, 50, 40, 30]
# J* on the paper's network for V = 100, computed apart from this project.
J_STAR = [254.222324, 304.455211, 372.327532, 454.935384, 548.667130, 648.941049, 753.169939, 861.275484, 973.180920, 1088.811001, 1208.091971]  # fmt: skip # noqa: E501


def weights_and_values(plain):
    draw = np.random.default_rng(0)
    return draw.integers(0, 6, plain.width) * 1.5, draw.normal(0, 10, len(plain.states))


def observed(network, slots, seed):
    env = NetworkEnv(network, actions="multi")
    return np.array([env.reset(seed=seed)[0], *(env.step(env.action_space.sample())[0] for _ in range(slots - 1))])


@pytest.mark.parametrize(
    "solve", [solvers.policy_iteration, lambda *args: solvers.value_iteration(*args, tolerance=1e-8)]
)
def test_the_reference_values(solve):
    solution = solve("paper", THETA)
    assert solution.converged and solution.error_bound <= 1e-8
    np.testing.assert_allclose(solution.J, J_STAR, rtol=0, atol=1e-6)


@given(networks | oracle.keyed_networks)
@settings(max_examples=40)
def test_the_exact_map_and_its_fixed_point(network):
    plain = Plain(network)
    (theta, J), table = weights_and_values(plain), plain.table()
    assert solvers.bellman_map(network, theta, J, V=4) == pytest.approx(oracle.backup(table, 4, theta, J))
    best = solvers.policy_iteration(network, theta, V=4).J
    assert oracle.backup(table, 4, theta, best) == pytest.approx(best, abs=1e-9)


@given(networks | oracle.keyed_networks)
def test_the_sampled_map_on_past_and_fresh_samples(network):
    plain, past = Plain(network), observed(network, 7, seed=3)
    (theta, J), table = weights_and_values(plain), plain.table([(1 / 7, *plain.read(row)[:2]) for row in past])
    expected = oracle.backup(table, 4, theta, J)
    assert solvers.bellman_map(network, theta, J, V=4, samples=past) == pytest.approx(expected)
    assert solvers.bellman_map(network, theta, J, V=4, samples=7, seed=3) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_many_servers_with_many_conflicts(seed):
    network = oracle.random_network(seed, K=2, N=7, servers=4, joint=True)
    plain = Plain(network)
    theta, J = weights_and_values(plain)
    assert solvers.bellman_map(network, theta, J, V=4) == pytest.approx(oracle.backup(plain.table(), 4, theta, J))


def test_sampled_value_iteration_finds_the_fixed_point_of_its_batch():
    plain, past = Plain(PAPER), observed("paper", 20, seed=0)
    solution = solvers.sampled_value_iteration("paper", THETA, samples=past)
    table = plain.table([(1 / 20, *plain.read(row)[:2]) for row in past])
    assert solution.converged and solution.error_bound is None
    assert oracle.backup(table, 100, THETA, solution.J) == pytest.approx(solution.J, abs=1e-6)


def test_a_solver_that_stops_early_says_so_and_its_bound_holds():
    for solution, steps in (
        (solvers.value_iteration("paper", THETA, max_iterations=30), 30),
        (solvers.policy_iteration("paper", THETA, max_iterations=1), 1),
    ):
        assert not solution.converged and solution.iterations == steps
        assert 1 < np.abs(solution.J - J_STAR).max() <= solution.error_bound


def test_a_warm_start_needs_few_steps():
    assert solvers.policy_iteration("paper", [2, 51, 40, 29], start=J_STAR).iterations <= 2


def test_robbins_monro_on_the_past_is_the_same_as_on_those_draws():
    past = solvers.robbins_monro("paper", THETA, iterations=20, window=5, samples=observed("paper", 100, seed=4))
    assert np.array_equal(past.J, solvers.robbins_monro("paper", THETA, iterations=20, window=5, seed=4).J)


def test_the_exact_map_is_polynomial_in_N():
    # With equal weights the best offer is the weight itself, unless all the channels are off.
    many = PAPER | {"stability_queues": [{"arrivals": 0.0005, "channel": 0.002, "count": 1000}]}
    one = PAPER | {"stability_queues": [{"arrivals": 0.5, "channel": 1 - 0.998**1000}]}
    assert (
        pytest.approx(solvers.policy_iteration(one, [2, 40]).J) == solvers.policy_iteration(many, [2] + [40] * 1000).J
    )


def test_too_many_outcomes_point_to_the_sampled_solvers_which_work():
    network = Network.load("crowded").replace(servers=2, conflicts=[[0, 5], [6, 7]])
    with pytest.raises(ValueError, match=r"68,719,476,736 outcomes; .* limit is 100,000. Use the sampled solvers"):
        solvers.policy_iteration(network, [1] * 33)
    assert solvers.sampled_value_iteration(network, [1] * 33, samples=5, tolerance=1e-2).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theta": [1, 2]}, "theta must have 4 entries"),
        ({"theta": [1, 2, -3, 4]}, r"theta\[2\]"),
        ({"J": [0]}, "J must have 11 entries"),
        ({"samples": [[0] * 7]}, "first 8 numbers"),
        ({"samples": [[0] * 7 + [9]]}, r"samples\[0, 7\] is 9"),
        ({"samples": 0}, "samples must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        solvers.bellman_map("paper", **{"theta": THETA, "J": J_STAR} | arguments)
