"""The paper's lemmas and appendices, as statements that could fail."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from mdpnet_agents import evaluate, make_agent
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.reports.paper import guarantees
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.ssp.bounds import bounds
from mdpnet_agents.ssp.solvers import bellman_map, policy_iteration, robbins_monro, value_iteration
from mdpnet_env import MDP, NetworkEnv
from support.oracle import PAPER, Plain, networks

THETA = [2, 50, 40, 30]
few = settings(max_examples=20)
RISING = MDP(states=1, events=[1], actions=2, renewal_probability=0.5, transition=lambda *_: 0, penalty=lambda *_: 0, queue_inputs=[lambda state, event, action: 3 - 6 * action])  # fmt: skip # noqa: E501


def norm(vector):
    return np.abs(vector).max()


def all_costs(table):
    return np.array([costs for _, _, options in table for _, costs in options])


def greedy_option(options, J, weights):
    return min(options, key=lambda one: np.dot(weights, one[1]) + (0 if one[0] is None else J[one[0]]))


def cost_of_greedy(table, J, decide, pay):
    """The frame cost under the weights `pay` of the policy that is greedy for J under the weights `decide`."""
    costs, moves = np.zeros(len(J)), np.zeros((len(J), len(J)))
    for state, chance, options in table:
        after, chosen = greedy_option(options, J, decide)
        costs[state] += chance * np.dot(pay, chosen)
        moves[state, after or 0] += chance * (after is not None)
    return np.linalg.solve(np.eye(len(J)) - moves, costs)


def frames(network, agent, slots):
    """Each finished frame's length, Θ at its start and end, and sums of y₀ and the costs; and the whole log."""
    dynamics = problem_of(network).dynamics
    log = Rollout(dynamics, make_agent(agent, network), seed=0).log(slots)
    starts = np.r_[0, 1 + np.flatnonzero(dynamics.split(log.observations[:-1])["renewal"])]
    thetas = log.observations[starts, dynamics.layout.queues]
    return np.diff(starts), thetas[:-1], thetas[1:], np.add.reduceat(log.costs, starts)[:-1], log


@given(networks)
def test_beta_is_the_largest_cost_of_any_decision(network):
    plain = Plain(network)
    table = plain.table([event for event in plain.events if event[0] > 0])
    problem = problem_of(network)
    if "events" in network:  # The largest counts of different queues need not come together.
        assert problem.largest_cost() >= norm(all_costs(table))
    else:
        assert problem.largest_cost() == pytest.approx(norm(all_costs(table)))


@pytest.mark.parametrize("agent", ["random", "ssp", "max-weight"])
def test_the_drift_lemma_holds_in_every_frame(agent):
    network = PAPER | {"renewal_probability": 0.2, "buffer": 2}
    lengths, before, after, sums, _ = frames(network, agent, 50_000)
    excess = 0.5 * (after**2 - before**2).sum(axis=1) - (before * sums[:, 1:]).sum(axis=1)
    known = bounds(network)
    assert (excess <= 4 * (known.beta * lengths) ** 2 / 2 + 1e-6).all()
    assert 0 < excess.mean() <= known.B / 0.2**2


def test_B_is_attained_by_a_queue_that_always_moves_by_beta():
    lengths = np.arange(1, 200)  # From any Q, T slots of d = 3 exceed the linear term by (3T)²/2.
    assert pytest.approx(0.5**lengths @ ((3 * lengths) ** 2 / 2)) == bounds(RISING).B / 0.5**2


@pytest.mark.parametrize("samples", [None, 3])
@given(networks)
@few
def test_both_maps_contract_by_exactly_one_minus_phi(samples, network):
    plain, draw = Plain(network), np.random.default_rng(0)
    theta, (one, other) = draw.uniform(0, 9, plain.width), draw.normal(0, 30, (2, len(plain.states)))
    images = [bellman_map(network, theta, J, V=5, samples=samples) for J in (one, other, one + 7)]
    assert norm(images[0] - images[1]) <= (1 - plain.phi) * norm(one - other) + 1e-9
    assert images[2] - images[0] == pytest.approx(7 * (1 - plain.phi), abs=1e-9)


def test_value_iteration_closes_in_geometrically():
    best = policy_iteration("paper", THETA).J
    for steps in (1, 30, 300):
        assert norm(value_iteration("paper", THETA, max_iterations=steps).J - best) <= 0.99**steps * norm(best)


@given(networks)
@few
def test_appendix_A_the_average_over_frames_is_the_average_over_slots(network):
    plain, problem = Plain(network), problem_of(network)
    weights, count = np.r_[5, np.random.default_rng(0).uniform(0, 9, plain.width)], len(plain.states)
    frame = FrameSolver(problem, problem.exact_map(), banded=True)
    frame.solve(5, weights[1:])
    # The same policy as one unbroken chain of slots, in which a renewal leads to state 0.
    costs, moves = np.zeros((count, len(weights))), np.zeros((count, count))
    for state, chance, options in plain.table():
        after, chosen = greedy_option(options, frame.values, weights)
        costs[state] += chance * np.array(chosen)
        moves[state, after or 0] += chance
    assert frame.averages() == pytest.approx(np.linalg.matrix_power(moves, 2**12)[0] @ costs, abs=1e-8)


@given(networks)
@few
def test_appendix_B_robbins_monro_stays_bounded(network):
    plain = Plain(network)
    theta = np.arange(1, plain.width + 1)
    most = norm(all_costs(plain.table()) @ np.r_[5, theta]) / plain.phi
    for sign in (1, -1):
        start = sign * most * (-1) ** np.arange(len(plain.states))
        for count in (1, 2, 30):
            J = robbins_monro(network, theta, V=5, iterations=count, window=1, start=start).J
            noise = bellman_map(network, theta, J, V=5, samples=1) - bellman_map(network, theta, J, V=5)
            assert norm(J) <= most + 1e-9 and norm(noise) <= 2 * most + 1e-9


@given(networks)
@few
def test_appendix_C_an_approximate_J_loses_little(network):
    plain, draw = Plain(network), np.random.default_rng(0)
    weights, table = np.r_[5, draw.uniform(0, 9, plain.width)], plain.table()
    best = policy_iteration(network, weights[1:], V=5).J
    for size in (0, 0.1, 10):
        error = draw.uniform(-size, size, len(best))
        loss = cost_of_greedy(table, best + error, weights, weights) - best
        assert -1e-8 <= loss.min() <= loss.max() <= 2 * (1 - plain.phi) * norm(error) / plain.phi + 1e-8


@given(networks)
@few
def test_appendix_D_nearby_backlogs_have_nearby_costs(network):
    plain, draw = Plain(network), np.random.default_rng(0)
    table, first = plain.table(), np.r_[5, draw.uniform(0, 9, plain.width)]
    second = first + np.r_[0, draw.uniform(0, 1, plain.width)]
    theta = norm(all_costs(table) @ (first - second))
    one, other = (policy_iteration(network, weights[1:], V=5).J for weights in (first, second))
    mismatched = cost_of_greedy(table, one, first, second)
    assert norm(one - other) <= theta / plain.phi + 1e-8
    assert (other - 1e-8 <= mismatched).all() and (mismatched <= one + theta / plain.phi + 1e-8).all()


@pytest.mark.parametrize("phi", [0.5, 0.8])
def test_robbins_monro_converges_when_renewals_are_frequent(phi):
    network = PAPER | {"renewal_probability": phi}
    best = policy_iteration(network, THETA).J
    early, late = (robbins_monro(network, THETA, iterations=count) for count in (30, 10_000))
    assert norm(late.J - best) < min(0.01 * norm(best), 0.2 * norm(early.J - best))
    assert late.converged and late.error_bound is None


def test_robbins_monro_is_far_off_at_the_papers_phi_and_says_so():
    best, solution = policy_iteration("paper", THETA).J, robbins_monro("paper", THETA, iterations=10_000)
    assert norm(solution.J - best) / norm(best) == pytest.approx(0.73, abs=0.03) and not solution.converged


def test_the_constants_of_the_paper_network():
    known = bounds()
    assert known.beta == 10 + 1  # A renewal can drop a full buffer and an arrival.
    assert known.forced_drops == pytest.approx(0.104)  # One slot in 100 drops 10 packets and 0.4 arrivals at most.
    assert bounds(V=0).penalty_bound == bounds(delta=10).queue_bound == known.iterations == math.inf


def workshop(phi):
    """A job comes in 3 slots of 10. Work is free in half of the slots, and costs 1 in the others."""
    return MDP(
        states=1,
        events={(job, free): 0.5 * (0.3 if job else 0.7) for job in (0, 1) for free in (0, 1)},
        actions=2,
        renewal_probability=phi,
        transition=lambda *_: 0,
        penalty=lambda state, event, work: work * (1 - event[1]),
        queue_inputs=[lambda state, event, work: event[0] - work],
    )


@pytest.mark.parametrize("V", [2, 20])
def test_theorem_1_where_its_bounds_rule_agents_out(V):
    known, row = bounds(workshop(1), V=V), evaluate("ssp-exact", workshop(1), V=V, slots=20_000, seeds=1)
    assert row.penalty <= known.penalty_bound < 0.3  # Always working costs 0.5.
    assert row.stability_backlog <= known.queue_bound < 4 * V  # Never working leaves thousands waiting.


@pytest.mark.parametrize(("C", "delta"), [(10, 0), (0, 0.1), (10, 0.1)])
def test_theorem_1_for_an_agent_that_wastes_all_that_its_approximation_allows(C, delta):
    V, draw, backlog, penalties = 100, np.random.default_rng(0), 0, []
    for job, free, chance in zip(
        draw.random(20_000) < 0.3, draw.random(20_000) < 0.5, draw.random(20_000), strict=True
    ):
        # Paid work loses V − Q in the half of the slots in which it is possible.
        paid = not free and chance * 0.5 * (V - backlog) < C + delta * (V + backlog)
        backlog = max(backlog + int(job) - int(free or paid), 0)
        penalties.append(paid)
    known = bounds(workshop(1), V=V, C=C, delta=delta)
    assert np.mean(penalties) <= known.penalty_bound < 2.5 * np.mean(penalties)


def test_theorem_1_the_gap_falls_and_the_queues_grow_with_V():
    network = PAPER | {
        "renewal_probability": 0.3,
        "buffer": 2,
        "stability_queues": [{"arrivals": 0.45, "channel": 0.5}],
    }
    rows = [evaluate("ssp-exact", network, V=V, slots=200_000, seeds=1) for V in (1, 10, 100)]
    for low, high in itertools.pairwise(rows):
        assert high.gap < low.gap / 2 and 2 < high.stability_backlog / low.stability_backlog < 15


def test_the_count_of_iterations_is_the_least_that_appendix_C_accepts():
    toll = MDP(states=1, events=[1], actions=1, renewal_probability=0.1, transition=lambda *_: 0, penalty=lambda *_: 3)
    best, count = policy_iteration(toll, [], V=7).J, bounds(toll, V=7, delta=0.01).iterations
    errors = [norm(value_iteration(toll, [], V=7, max_iterations=steps).J - best) for steps in (count, count - 1)]
    assert 2 * 0.9 / 0.1 * errors[0] <= 0.01 * 7 < 2 * 0.9 / 0.1 * errors[1]


def test_the_delayed_constant_is_attained_by_a_queue_that_always_rises():
    env = NetworkEnv(RISING)
    first = env.reset(seed=0)[0]
    *_, (last, *_, info) = (env.step(0) for _ in range(9))  # The first and the last slot of a window of 10.
    change = (last - first)[-1] * info["costs"][0]  # In c_Θ, which is Appendix D's θ.
    assert bounds(RISING, window=10).delayed_constant == 2 * change / 0.5


@pytest.mark.parametrize("network", ["delay", PAPER | {"renewal_probability": 0.3, "buffer": 2}])
def test_the_table_sets_each_bound_above_what_the_run_shows(network):
    rows = {row.name: row for row in guarantees.table(network, 100, 1, 0.01, 50, 50_000, lambda share: None)}
    assert all(row.simulated <= row.bound for row in rows.values())
    assert all(row.simulated > 0 for name, row in rows.items() if name != "epsilon")


def test_the_simulated_column_is_what_the_run_shows():
    rows = {row.name: row.simulated for row in guarantees.table("paper", 100, 1, 0.01, 50, 45_000, lambda share: None)}
    log = Rollout(problem_of("paper").dynamics, make_agent("ssp-exact", "paper"), seed=10**9).log(45_001)
    parts = problem_of("paper").dynamics.split(log.observations)
    renewals = np.flatnonzero(parts["renewal"][:-1])
    starts = np.r_[0, renewals + 1]
    thetas = np.c_[parts["virtual_backlog"], parts["stability_backlog"]][starts]
    sums = np.add.reduceat(log.costs, starts)[:-1, 1:]
    assert rows["queue_bound"] == pytest.approx(thetas[:-1].sum(axis=1).mean())
    assert rows["B"] == pytest.approx(1e-4 * (0.5 * thetas[-1] @ thetas[-1] - (thetas[:-1] * sums).sum()) / len(sums))
    assert rows["forced_drops"] == pytest.approx(log.costs[renewals, 0].sum() / 45_000)
