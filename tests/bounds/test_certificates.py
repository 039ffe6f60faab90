"""An optimum is called exact only with a checked certificate, on either side of the sizes at which solvers change."""

import math

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, lower_bound, optimum
from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.duals import exact, least_squares
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.queues import joint_solver
from mdpnet_agents.solvers.queues.certified_solver import CertifiedSolver
from mdpnet_agents.solvers.queues.model import queue_models
from mdpnet_agents.solvers.queues.product import Product
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import UnsolvedError
from support.brute_force import least_drops
from support.oracle import chain


def network_of(buffer, delayed, phi=0.0, stable=({"arrivals": 0.1, "channel": 0.9},)):
    return {"renewal_probability": phi, "buffer": buffer, "delay_queues": delayed, "stability_queues": list(stable)}


def drawn(seed, states):
    """One or two delay queues with about this many joint states, and the same network without its limits."""
    draw = np.random.default_rng([seed, states])
    count, bursty = 1 + seed % 2, seed % 4 < 2
    buffer = round(states ** (1 / count) / (1 + bursty)) - 1
    channel = {"mean": 0.5, "burst": draw.uniform(3, 8)} if bursty else draw.uniform(0.4, 0.6)
    queues = [{"arrivals": draw.uniform(0.4, 0.55), "channel": channel} for _ in range(count)]
    limited = [queue | {draw.choice(["max_backlog", "max_delay"]).item(): draw.uniform(3, 6)} for queue in queues]
    phi = 0.01 * (bursty and seed < 4)
    return network_of(buffer, limited, phi), network_of(buffer, queues, phi)


def mean(source):
    first, _, laws = chain(source)
    return first @ laws @ np.arange(laws.shape[1])


def test_two_bursty_queues_have_the_optimum_of_a_separate_linear_program():
    queues = [{"arrivals": 0.42, "channel": {"mean": 0.5, "burst": 5}, "count": 2, "max_backlog": 5}]
    bound = lower_bound(network_of(10, queues, 0.01))
    assert bound.exact and bound.value == pytest.approx(0.1631082, abs=1e-7)


@pytest.mark.parametrize("buffer", [300, 1000, 5000])
def test_a_long_buffer_cannot_hold_an_overload(buffer):
    bound = lower_bound(network_of(buffer, [{"arrivals": 0.42, "channel": 0.4}]))
    assert bound.exact and bound.value == pytest.approx(0.02, abs=1e-8)


@pytest.mark.parametrize("states", [joint_solver.DIRECT_STATES * 3 // 4, joint_solver.DIRECT_STATES * 5 // 4])
@pytest.mark.parametrize("seed", range(6))
def test_a_limit_never_lowers_the_optimum_and_drops_cover_the_overload(seed, states):
    limited, free = drawn(seed, states)
    dynamics = dynamics_of(free)
    assert (Product(dynamics, queue_models(dynamics)).states > 400) == (states > 400)
    queues = free["delay_queues"] + free["stability_queues"]
    # One server sends a packet only when some channel is on, and a queue only when its own is.
    overload = sum(queue["arrivals"] for queue in queues) - 1 + math.prod(1 - mean(one["channel"]) for one in queues)
    alone = sum(max(queue["arrivals"] - mean(queue["channel"]), 0) for queue in queues)
    best = optimum(limited)
    assert best.value + 1e-8 >= optimum(free).value >= max(overload, alone) - 1e-8
    assert best.value - best.lower_bound < 1e-7
    assert best.value - 1e-3 <= solve_joint(dynamics_of(limited)).value <= best.value + 1e-8


@pytest.mark.parametrize(("seed", "states"), [(2, 300), (4, 390), (0, 410), (2, 410)])
def test_the_linear_program_agrees_on_either_side_of_the_direct_solves(seed, states):
    network = drawn(seed, states)[0]
    assert optimum(network).value == pytest.approx(least_drops(network), abs=1e-6)


@pytest.mark.parametrize("count", [least_squares.COLD_ROWS - 6, least_squares.COLD_ROWS + 2])
def test_many_constraints_leave_the_delay_queue_the_slots_that_they_do_not_need(count):
    rates = np.random.default_rng(count).dirichlet(np.full(count, 5.0)) * 0.7
    stable = [{"arrivals": rate, "channel": 1.0} for rate in rates.tolist()]
    pooled = network_of(2, [{"arrivals": 0.6, "channel": 0.8}], 0.05, [{"arrivals": 0.7, "channel": 1.0}])
    assert optimum(pooled | {"stability_queues": stable}).value == pytest.approx(least_drops(pooled), abs=1e-7)


def test_a_chain_too_slow_to_certify_gives_a_bound():
    # The channel is off for half of all time, in which the whole 0.42 is lost.
    network = network_of(2, [{"arrivals": 0.42, "channel": {"mean": 0.5, "burst": 1e9}}])
    bound = lower_bound(network)
    assert bound.value == pytest.approx(0.21, abs=2e-7 if bound.exact else 1e-3) and bound.value <= 0.21 + 2e-7


@pytest.mark.parametrize("error", [-1e-3, 1e-3])
def test_averages_that_miss_the_bound_on_either_side_are_not_called_exact(monkeypatch, tmp_path, error):
    honest = CertifiedSolver._evaluate
    monkeypatch.setattr(CertifiedSolver, "_evaluate", lambda *given: honest(*given) + np.array([error, 0, 0]))
    monkeypatch.setattr(exact, "_known", {})
    monkeypatch.setenv("MDPNET_CACHE_DIR", str(tmp_path))
    network = network_of(3, [{"arrivals": 0.45, "channel": 0.5}])
    with pytest.raises(UnsolvedError, match="not certified"):
        optimum(network)
    bound = lower_bound(network)
    assert not bound.exact and bound.value <= least_drops(network) + 1e-8


def test_a_law_that_is_not_stationary_does_not_end_a_solve():
    # With a price on stability alone the values stay flat, so any law gives the right priced cost.
    dynamics = dynamics_of(drawn(1, 500)[0])
    solver = joint_solver.JointSolver(Product(dynamics, queue_models(dynamics)))
    solver.solve(np.array([0, 0, 0, 1.0, 0]), 1e-10)
    assert np.abs(solver._shares @ solver._moves() - solver._shares).sum() <= joint_solver.MAX_IMBALANCE


def test_an_overload_past_the_direct_solves_is_infeasible():
    with pytest.raises(InfeasibleError):
        optimum(network_of(500, [{"arrivals": 0.3, "channel": 0.5}], stable=[{"arrivals": 0.6, "channel": 0.5}]))


def test_policy_iteration_settles_over_thousands_of_events():
    wide = [1 / 8] * 8
    problem = problem_of(network_of(7, [{"arrivals": wide, "channel": wide, "count": 2, "max_backlog": 1}], 0.001))
    frame = FrameSolver(problem, problem.exact_map(), banded=True)
    for theta in np.random.default_rng(0).dirichlet(np.ones(3), 8):
        frame.weigh(0.0, theta)
        assert frame.iterate_policies(15) is not None


def test_progress_moves_before_the_first_policy_is_found():
    shares = []
    lower_bound(network_of(4, [{"arrivals": 0.31, "channel": 0.5, "max_backlog": 1}], 0.02), progress=shares.append)
    assert shares == sorted(shares) and shares[0] > 0 and shares[-1] == 1
    assert len({share for share in shares if share < 0.1}) >= 4
