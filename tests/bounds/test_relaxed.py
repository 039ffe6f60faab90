"""The relaxed solver, against one linear program written apart from it."""

import itertools

import numpy as np
import pytest

from mdpnet_agents.solvers.bounds import decomposition, relaxed
from mdpnet_agents.solvers.duals import InfeasibleError
from mdpnet_env import Network
from mdpnet_env.network.loader import NetworkDynamics
from support.relaxed_program import least_drops


def solve(network, *args, **options):
    return relaxed.solve_relaxed(NetworkDynamics(Network.load(network)), *args, **options)


def draw(seed, memory=False, hidden=False):
    """Three delay queues and a stability queue, with batches, both kinds of limit, and chains that need not reveal."""
    rng = np.random.default_rng(seed)

    def source(weights):
        if not memory or rng.random() < 0.3:
            return rng.dirichlet(weights).tolist()
        states = [rng.dirichlet(weights).tolist() if rng.random() < 0.5 else count for count in (0.0, 1.0)]
        leaving = rng.uniform(0.05, 0.9, 2) * [weights[1] / weights[0], 1] / max(weights[1] / weights[0], 1)
        return {"transitions": [[1 - leaving[0], leaving[0]], [leaving[1], 1 - leaving[1]]], "states": states}

    def queue(weights):
        return {"arrivals": source(weights), "channel": source([3, 4, 1])}

    limits = [{"max_backlog": rng.uniform(0.2, 1.2)}, {"max_delay": rng.uniform(1.5, 4)}]
    limits += [limits[0] | limits[1], {}]
    return {
        "renewal_probability": float(rng.choice([0.02, 0.3, 0.0 if memory else 1.0])),
        "buffer": int(rng.integers(1, 4)),
        "delay_queues": [queue([5, 3, 1]) | limits[index] for index in rng.choice(4, 3)],
        "stability_queues": [queue([12, 3, 1])],
    } | ({"channel_state": "hidden"} if hidden else {})


def check(network, ages=3, cliques=()):
    truth = least_drops(network, ages, cliques=cliques)
    if truth is None:
        with pytest.raises(InfeasibleError):
            solve(network, ages=ages)
    else:
        assert truth - 2e-6 <= solve(network, ages=ages).value <= truth + 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_linear_program(seed):
    check(draw(seed))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_equals_the_linear_program_with_memory(seed, hidden):
    check(draw(seed, memory=True, hidden=hidden))


@pytest.mark.parametrize("hidden", ["seen", "hidden"])
def test_a_periodic_channel_without_renewals(hidden):
    channel = {"transitions": [[0, 1, 0], [0, 0, 1], [1, 0, 0]], "states": [1.0, 0.0, [0, 0, 1]]}
    delayed = [{"arrivals": 0.7, "channel": channel, "max_backlog": 0.9}, {"arrivals": 0.1, "channel": 0.0}]
    queues = {"delay_queues": delayed, "stability_queues": [{"arrivals": 0.6, "channel": channel}]}
    check({"renewal_probability": 0, "buffer": 2, "channel_state": hidden, **queues}, ages=4)


@pytest.mark.parametrize(
    ("name", "ages", "value", "digit"),
    [
        ("cell", None, 0.319572, 1e-6),
        ("city", 12, 1.9043, 1e-4),
        ("city", None, 1.9242, 1e-4),
        ("hidden", None, 0.0526, 1e-4),
    ],
)
def test_the_presets_match_linear_programs_solved_apart(name, ages, value, digit):
    assert solve(name, ages=ages).value == pytest.approx(value, abs=digit)


def test_an_events_table_keeps_each_queues_joint_law():
    rows = [([1, 1, 0], [1, 0, 1]), ([2, 0, 1], [0, 1, 2]), ([0, 1, 0], [2, 1, 0]), ([0, 0, 0], [0, 0, 1])]
    events = [
        {"probability": chance, "arrivals": arrivals, "channels": channels}
        for chance, (arrivals, channels) in zip((0.2, 0.25, 0.15, 0.4), rows, strict=True)
    ]
    queues = {"delay_queues": [{"max_backlog": 0.9}, {"max_delay": 2.5}], "stability_queues": [{}]}
    check({"renewal_probability": 0.05, "buffer": 3, "events": events, **queues})


def test_queues_that_all_conflict_share_one_server():
    network = draw(1) | {"servers": 3, "buffer": 3}
    for conflicts, cliques in (
        (list(itertools.combinations(range(4), 2)), [(0, 1, 2, 3)]),
        ([[0, 1], [1, 2]], [(0, 1), (1, 2)]),
    ):
        check(network | {"conflicts": conflicts}, cliques=cliques)
    assert least_drops(network, cliques=[(0, 1, 2, 3)]) > least_drops(network) + 0.01


def test_identical_queues_count_as_many():
    network = draw(2) | {"servers": 2}
    check(network | {key: network[key] * 3 for key in ("delay_queues", "stability_queues")})


def test_the_duals_are_the_slopes_of_the_value():
    queue = {"arrivals": 0.45, "channel": 0.6}

    def network(limit=0.6, arrivals=0.3):
        delayed = [queue, queue, queue | {"max_backlog": limit}]
        stable = [{"arrivals": arrivals, "channel": [0.5, 0.3, 0.2]}]
        return {"renewal_probability": 0.02, "buffer": 4, "delay_queues": delayed, "stability_queues": stable}

    value, step = least_drops(network()), 1e-4
    slopes = [least_drops(network(limit=0.6 - step)), least_drops(network(arrivals=0.3 + step))]
    slopes.append(least_drops(network() | {"servers": 1 - step}))
    found = solve(network())
    assert [*found.duals, found.server_price] == pytest.approx((np.array(slopes) - value) / step, abs=2e-3)
    assert found.server_price > 0.1


BUDGETED = {
    "renewal_probability": 0.02,
    "buffer": 3,
    "delay_queues": [{"arrivals": 0.8, "channel": 0.9}],
    "stability_queues": [{"arrivals": 0.4, "channel": [0.2, 0.4, 0.4]}],
}


def test_a_budget_raises_the_bound_to_the_linear_programs_value():
    truth, found = least_drops(BUDGETED, budget=0.4, cap=25), solve(BUDGETED, 0.4, cap=25)
    assert found.value == pytest.approx(truth, abs=2e-6)
    assert found.budget_price > 0
    values = [solve(BUDGETED).value, *(solve(BUDGETED, 0.4, cap=cap).value for cap in (1, 3))]
    assert values == sorted(values)
    assert values[0] + 0.01 < values[-1] <= truth + 1e-8


def test_infeasibility_names_its_cause():
    network = draw(0)
    network["stability_queues"] = [{"arrivals": 0.1, "channel": 0.5}, {"arrivals": 0.31, "channel": 0.3}]
    with pytest.raises(InfeasibleError) as error:
        solve(network)
    assert error.value.constraints == ("stability[queue 4]",)
    assert error.value.slack == pytest.approx(-0.01, rel=0.02)
    with pytest.raises(InfeasibleError, match="budget"):
        solve(BUDGETED, 0.01)


def test_a_search_that_stops_early_still_gives_a_bound(monkeypatch):
    network, values = draw(3), []
    monkeypatch.setattr(decomposition, "_STEPS", 1)
    for rounds in (0, 3, 6):
        monkeypatch.setattr(decomposition, "_MAX_ROUNDS", rounds)
        values.append(solve(network).value)
    assert 0 <= values[0] <= values[1] <= values[2] < least_drops(network)
    assert values[2] > 0


@pytest.mark.parametrize(("effort", "least"), [(600, 0.8), (100, 0.3)])
def test_coarser_models_give_lower_bounds(monkeypatch, effort, least):
    queue = {"arrivals": 0.6, "channel": 0.5, "max_backlog": 3.0}
    network = {"renewal_probability": 0.01, "buffer": 200, "delay_queues": [queue], "stability_queues": []}
    truth = least_drops(network)
    monkeypatch.setattr(relaxed, "MAX_QUEUE_EFFORT", effort)
    assert least * truth < solve(network).value < truth - 1e-4


def test_the_largest_batches_and_buffer_get_an_answer():
    law = np.full(10_001, 1 / 10_001).tolist()
    queue = {"arrivals": law, "channel": [0.0] * 3000 + [1.0], "max_backlog": 5000}
    found = solve({"renewal_probability": 0.01, "buffer": 10**6, "delay_queues": [queue]})
    assert found.value == pytest.approx(5000 - 3000, rel=1e-6)


@pytest.mark.parametrize(("name", "optimum"), [("paper", 0.066792), ("delay", 0.079861), ("crowded", 0.067866)])
def test_it_is_below_the_optimum_and_reports_progress(name, optimum):
    shares = []
    assert 0.02 < solve(name, progress=shares.append).value < optimum
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1
