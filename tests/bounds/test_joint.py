"""The joint solver and the optimum that it gives, against a linear program written apart from them."""

import math

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, lower_bound, optimum
from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.bounds.pooled import pooled_problem
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.solvers.queues import joint_solver
from mdpnet_agents.solvers.queues.model import queue_models
from mdpnet_agents.solvers.queues.product import Product
from mdpnet_env import Network
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from support.brute_force import least_drops, tiny_network
from support.oracle import PAPER

ALTERNATING = {"transitions": [[0, 1], [1, 0]], "states": [0.0, 1.0]}
CORRELATED = {
    "renewal_probability": 0.0,
    "buffer": 2,
    "delay_queues": [{"max_delay": 2.0}],
    "stability_queues": [{}, {}],
    "events": [
        {"probability": 0.25, "arrivals": [1, 1, 0], "channels": [1, 1, 0]},
        {"probability": 0.15, "arrivals": [2, 0, 1], "channels": [0, 1, 1]},
        {"probability": 0.5, "arrivals": [0, 0, 0], "channels": [1, 1, 2]},
        {"probability": 0.1, "arrivals": [1, 0, 1], "channels": [2, 0, 0]},
    ],
}


def joint(network, budget=None, cap=0, ages=1):
    dynamics = dynamics_of(network)
    models = [model.resized(cap, ages) for model in queue_models(dynamics)]
    try:
        return solve_joint(dynamics, budget, models=models, resize=False).value
    except InfeasibleError:
        return math.inf


def with_channels(channel, **changes):
    queues = {key: [queue | {"channel": channel} for queue in PAPER[key]] for key in PAPER if key.endswith("queues")}
    return PAPER | queues | changes


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(("delayed", "stable"), [(1, 1), (2, 1), (1, 2)])
def test_the_joint_bound_is_the_linear_programs_value(delayed, stable, hidden):
    ages = 3 - delayed  # The program grows quickly with both.
    for seed in range(4):
        network = tiny_network(seed, delayed, stable, hidden)
        truth, found = least_drops(network, ages=ages), joint(network, ages=ages)
        assert truth - 1e-5 <= found <= truth + 1e-7
        if math.isfinite(truth):
            assert solve_relaxed(dynamics_of(network), ages=ages).value <= found + 1e-5


def test_the_draws_hold_every_hard_case():
    drawn = [tiny_network(seed, *sizes) for seed in range(4) for sizes in [(1, 1), (2, 1), (1, 2)]]
    assert {network["renewal_probability"] > 0 for network in drawn} == {False, True}
    assert {(network["servers"], len(network["conflicts"])) for network in drawn} == {(1, 0), (2, 0), (2, 1)}
    assert all(key in str(drawn) for key in ("burst", "transitions", "max_delay", "max_backlog"))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_under_a_budget_it_lies_between_free_and_fined_overflow(seed, hidden):
    network = tiny_network(seed, hidden=hidden, load=0.5)
    network["delay_queues"][0] |= {"arrivals": 0.6, "channel": 0.8}
    network["stability_queues"][0] |= {"arrivals": [0.8, 0.15, 0.05] if seed else {"mean": 0.2, "burst": 1.5}}
    budget = 1.0
    free, fined = (least_drops(network, budget, cap=8, fine=fine) for fine in (0.0, 10.0))
    small, large = (joint(network, budget, cap) for cap in (2, 8))
    assert free - 1e-4 <= large <= fined + 1e-7
    assert joint(network) - 1e-5 <= small <= large + 1e-5
    if math.isfinite(large):
        assert solve_relaxed(dynamics_of(network), budget, ages=1, cap=8).value <= large + 1e-4


def test_where_the_cap_is_out_of_reach_the_budgets_bound_is_the_optimum():
    queues = [{"arrivals": 0.2, "channel": {"mean": 0.8, "burst": 5}}, {"arrivals": 0.15, "channel": 1.0}]
    network = {"renewal_probability": 0.0, "buffer": 1, "stability_queues": queues}
    network["delay_queues"] = [{"arrivals": 0.6, "channel": 1.0}]
    truth = least_drops(network, 0.12, cap=6)
    assert truth > least_drops(network) + 0.02
    assert lower_bound(network, 0.12).value == pytest.approx(truth, abs=2e-4)
    dynamics, models = pooled_problem(dynamics_of(network))
    assert least_drops(network) < solve_joint(dynamics, 0.12, models=models).value < truth


def test_an_events_table_is_used_whole():
    assert optimum(CORRELATED).value == pytest.approx(least_drops(CORRELATED), abs=1e-7)
    free, fined = (least_drops(CORRELATED, 1.2, cap=7, fine=fine) for fine in (0.0, 10.0))
    assert optimum(CORRELATED).value + 0.01 < free - 1e-4 <= joint(CORRELATED, 1.2, cap=7) <= fined
    dynamics, models = pooled_problem(dynamics_of(CORRELATED))
    assert solve_joint(dynamics, 1.2, models=models).value <= fined


def test_equal_chains_pool_into_a_count_of_those_that_are_on():
    pool = pooled_problem(dynamics_of("bursty"))[1][-1]
    assert pool.resized(cap=1).shape == (2, 4, 4)
    assert pool.mean_arrivals == pytest.approx(3 * 0.22)
    assert pool.channel.distribution == pytest.approx([1 / 8, 7 / 8])
    # All three are off twice running if each is off and stays so, which it does with the chance 7/8.
    off = pool.channel.laws[:, 0]
    assert (pool.channel.stationary * off) @ pool.channel.transitions @ off == pytest.approx((0.5 * 7 / 8) ** 3)


def test_telling_a_hidden_state_later_raises_the_bound():
    bounds = [joint("hidden", ages=ages) for ages in (1, 2, 4)]
    assert bounds[0] + 0.003 < bounds[1] < bounds[2] - 0.003 and bounds[2] < 0.0751


@pytest.mark.parametrize("direct_states", [0, 400])
def test_a_search_that_stops_early_still_gives_a_bound(monkeypatch, direct_states):
    monkeypatch.setattr(joint_solver, "DIRECT_STATES", direct_states)
    dynamics = dynamics_of("paper")
    weights, bounds = np.r_[1.0, optimum().duals, 0.0], []
    solver = joint_solver.JointSolver(Product(dynamics, queue_models(dynamics)))
    for work in (0, solver.product.backup_work * 20, math.inf):
        bounds.append(solver.solve(weights, 1e-9, work)[1])
    assert bounds[0] < 0.06 and bounds == sorted(bounds) and bounds[-1] == pytest.approx(0.06679261, abs=1e-8)


def test_bursty_has_the_reference_optimum():
    best = optimum("bursty")
    assert best.value == pytest.approx(0.13951597, abs=1e-8) and best.value - best.lower_bound < 1e-8
    assert best.duals == pytest.approx([0.008063, *[0.901212] * 3], abs=1e-6)
    # The stability queues can share 7/8 of the slots, and each needs 0.22.
    assert best.slack == pytest.approx(7 / 8 / 3 - 0.22, abs=1e-8)


@pytest.mark.parametrize(("burst", "value"), [(5, 0.08353793), (20, 0.15594486)])
def test_bursts_raise_the_papers_optimum(burst, value):
    assert optimum(with_channels({"mean": 0.5, "burst": burst})).value == pytest.approx(value, abs=1e-8)


@pytest.mark.parametrize(
    ("channel", "changes"),
    [(0.5, {}), (0.0, {}), (ALTERNATING, {}), ([0.2, 0.5, 0.3], {"channel_state": "hidden"})],
    ids=["no renewals", "dead channel", "periodic", "hidden without memory"],
)
def test_the_optimum_is_exact_without_frames(channel, changes):
    network = {"renewal_probability": 0.0, "buffer": 4, "stability_queues": [{"arrivals": 0.4, "channel": 0.7}]}
    network |= {"delay_queues": [{"arrivals": 0.45, "channel": channel, "max_backlog": 0.9}], **changes}
    assert optimum(network).value == pytest.approx(least_drops(network), abs=1e-7)
    assert lower_bound(network).exact


def test_an_overloaded_chain_is_infeasible_by_its_true_margin():
    with pytest.raises(InfeasibleError) as caught:
        optimum(Network.load(with_channels({"mean": 0.5, "burst": 5})).scaled(1.5))
    assert caught.value.slack == pytest.approx(7 / 8 / 3 - 0.3, abs=1e-7)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (tiny_network(1, hidden=True) | {"stability_queues": [{"arrivals": 0.1, "channel": ALTERNATING}]}, "guess"),
        (with_channels({"transitions": [[0.9, 0.1], [0.1, 0.9]], "states": [0.3, 0.8]}, buffer=2), "guess"),
        (with_channels(ALTERNATING, buffer=2, stability_queues=[{"arrivals": 0.2, "channel": ALTERNATING}]), "phases"),
        ("cell", "24 queues"),
        (PAPER | {"delay_queues": [PAPER["delay_queues"][0] | {"arrivals": 0.05, "count": 8}]}, "states"),
    ],
)
def test_elsewhere_the_optimum_points_to_lower_bound(network, cause):
    with pytest.raises(InputError, match=f"{cause}.*lower_bound"):
        optimum(network)
    bound = lower_bound(network)
    assert bound.value >= 0 and bound.certified and not bound.exact
