"""`success`, and `holding_cost` on delay queues, in the solvers and the controllers that plan."""

import math

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, evaluate, lower_bound, make_agent, optimum
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.ssp import solvers
from mdpnet_env.envs.config import dynamics_of
from support.brute_force import least_drops, tiny_network
from support.oracle import Plain, backup, linear_program, random_network, with_failures

SURE = {
    "renewal_probability": 0.01,
    "buffer": 5,
    "delay_queues": [{"arrivals": 0.4, "channel": 0.8}, {"arrivals": 0.4, "channel": 0.8, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.15, "channel": 0.6}],
}
FALLIBLE = SURE | {
    "delay_queues": [SURE["delay_queues"][0] | {"success": 0.4, "holding_cost": 0.05}, SURE["delay_queues"][1]],
    "stability_queues": [SURE["stability_queues"][0] | {"success": 0.7}],
}


@pytest.mark.parametrize("seed", range(16))
def test_the_optimum_and_the_frame_values_are_the_oracles(seed):
    network = with_failures(random_network(seed, K=1 + seed % 2), seed)
    plain = Plain(network)
    table, theta = plain.table(), np.random.default_rng(seed).uniform(0, 9, plain.width)
    J = solvers.policy_iteration(network, theta, V=7).J
    assert backup(table, 7, theta, J.ravel()) == pytest.approx(J.ravel(), abs=1e-7)
    if (truth := linear_program(table)) is None:
        with pytest.raises(InfeasibleError):
            optimum(network)
    else:
        assert optimum(network).value == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_meet_the_linear_program_with_memory(seed, hidden):
    network = with_failures(tiny_network(seed, 1 + (seed > 3 and not hidden), 1, hidden, load=0.6), seed)
    truth = least_drops(network, ages=1 + hidden)  # Told hidden states that much sooner, so it is a bound itself.
    assert truth < math.inf
    bound = lower_bound(network)
    assert bound.value >= truth - 3e-4 and (hidden or bound.value <= truth + 1e-7)
    assert solve_relaxed(dynamics_of(network), ages=1 + hidden).value <= truth + 1e-6


@pytest.mark.parametrize("state", ["seen", "hidden"])
def test_with_a_server_for_each_queue_the_relaxation_is_the_optimum(state):
    network = FALLIBLE | {"servers": 3, "buffer": 2, "channel_state": state}
    assert solve_relaxed(dynamics_of(network)).value == pytest.approx(least_drops(network), abs=1e-5)


def test_a_budget_counts_the_failures_of_the_stability_queues():
    network = {"renewal_probability": 0.05, "delay_queues": [{"arrivals": 0.6, "channel": 1, "buffer": 1}]}
    queue = {"arrivals": 0.2, "channel": 0.9, "success": 0.7}
    truth = least_drops(one := network | {"stability_queues": [queue]}, 0.2, cap=8)
    assert truth > least_drops(one) + 0.01 and truth * 0.998 <= lower_bound(one, 0.2).value <= truth + 1e-5
    two = network | {"stability_queues": [queue | {"arrivals": 0.15, "success": chance} for chance in (0.6, 0.7)]}
    assert optimum(two).value + 0.01 < drop_limit(two, 0.5).penalty[0] <= least_drops(two, 0.5, cap=6) < math.inf


@pytest.mark.parametrize("name", ["ssp-exact:V=1000", "anchored", "index", "dynamic-programming:stability_backlog=200"])
def test_the_controllers_come_near_the_optimum_that_counts_the_keys(name):
    best = optimum(FALLIBLE).value
    told, blind = (evaluate(make_agent(name, one), FALLIBLE, slots=200_000, seeds=[1, 2]) for one in (FALLIBLE, SURE))
    assert told.delay_backlog[1] <= 1.02
    assert 0.97 * best <= told.adjusted_penalty <= 1.08 * best < blind.adjusted_penalty
