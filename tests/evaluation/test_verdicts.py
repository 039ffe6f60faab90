"""Verdicts and intervals, against networks whose stability is known and against simulated coverage."""

import inspect
import itertools
import json

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, compare, evaluate, optimum
from mdpnet_agents.evaluation import statistics
from mdpnet_agents.evaluation.comparison import as_csv
from mdpnet_agents.solvers.duals import capacity
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_env import NetworkEnv
from mdpnet_env.envs.config import dynamics_of
from support.oracle import PAPER

SEEDS = [1, 2, 3, 4, 5]


def batches(mean, size):
    return [1 - mean, *[0] * (size - 1), mean]


def network(*queues, **keys):
    return {"renewal_probability": 0.01, "stability_queues": list(queues), **keys}


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(("rate", "verdict"), [(0.48, "ok"), (0.52, "growing")])
@pytest.mark.parametrize("slots", [10**5, 10**6])
def test_growth_is_judged_alike_at_any_packet_scale(size, rate, verdict, slots):
    queue = {"arrivals": batches(rate, size), "channel": batches(0.5, size)}
    assert evaluate("priority", network(queue), slots=slots, seeds=SEEDS).verdict == verdict


@pytest.mark.parametrize(("rate", "verdict"), [(0.42, "ok"), (0.6, "growing")])
def test_long_bursts_are_not_taken_for_growth(rate, verdict):
    queue = {"arrivals": {"mean": rate, "burst": 200}, "channel": 0.5}
    assert evaluate("priority", network(queue), seeds=SEEDS).verdict == verdict


def test_a_starved_queue_is_not_hidden_by_a_noisy_one():
    # The second queue gets 0.5 × (1 − 0.45) = 0.275 packets a slot.
    noisy = {"arrivals": batches(0.45, 1000), "channel": batches(0.5, 1000)}
    rows = [
        evaluate("priority", network(noisy, {"arrivals": rate, "channel": 0.5}), seeds=[1]) for rate in (0.26, 0.285)
    ]
    assert [row.verdict for row in rows] == ["ok", "growing"]


MANY = {"buffer": 5, "delay_queues": [{"arrivals": 0.001, "channel": 0.5, "count": 30}]}


@pytest.mark.parametrize(
    "overloaded",
    [
        network({"arrivals": 0.5001, "channel": 0.5}),
        network({"arrivals": 0.5001, "channel": 0.5}, **MANY),
        network({"arrivals": 0.37501, "channel": 0.5, "count": 2}, **MANY),
        network({"arrivals": 0.5001, "channel": {"mean": 0.5, "burst": 4}}, renewal_probability=0),
        network({"arrivals": 0.25001, "channel": 0.5, "count": 2}, channel_state="hidden"),
    ],
)
def test_nothing_is_ok_on_an_infeasible_network(overloaded):
    table = compare(["longest-queue"], overloaded, slots=10**5, seeds=[1, 2])
    assert table.feasible is False and table.rows[0].verdict in ("infeasible", "growing")
    assert "The problem is infeasible" in table.notes[0]


def test_the_capacity_argument_never_condemns_a_feasible_network():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        queues = [{"arrivals": rng.uniform(0, 0.8), "channel": rng.dirichlet([2, 2, 1]).tolist()} for _ in range(3)]
        drawn = network(*queues, servers=int(rng.integers(1, 3)), conflicts=[[0, 1], [1, 2]][: rng.integers(3)])
        try:
            feasible = optimum(drawn).slack >= 0
        except InfeasibleError:
            feasible = False
        outcomes.append((feasible, capacity.overload(dynamics_of(drawn)) is not None))
    assert (True, True) not in outcomes and outcomes.count((True, False)) > 10
    assert outcomes.count((False, True)) > 4 * outcomes.count((False, False))


def test_traces_that_take_turns_are_not_called_infeasible(tmp_path):
    # As independent channels they could carry 0.75 packets a slot, but they carry 1.
    (tmp_path / "turns.csv").write_text("a,b\n1,0\n0,1\n")
    queues = [{"arrivals": 0.45, "channel": {"trace": str(tmp_path / "turns.csv"), "column": name}} for name in "ab"]
    table = compare(["longest-queue"], network(*queues), slots=10**5, seeds=[1, 2])
    assert (table.feasible, table.rows[0].verdict) == (None, "ok")


TIGHT = {
    "renewal_probability": 0.01,
    "buffer": 10,
    "delay_queues": [{"arrivals": 0.4, "channel": 0.5, "max_backlog": 0.2}],
}


def clairvoyant():
    """It knows the events of seed 7, and admits a packet only if the next slot can send it."""
    twin = NetworkEnv(TIGHT)
    twin.reset(seed=7)
    return lambda observation: 2 + int(not twin.split(twin.step(0)[0])["channels"][0])


def test_a_row_below_its_bound_is_flagged_in_every_output():
    table = compare({"seer": clairvoyant, "honest": "anchored"}, TIGHT, slots=10**5, seeds=[7])
    assert [(row.agent, row.verdict, row.unbeaten) for row in table] == [
        ("honest", "ok", True),
        ("seer", "below-bound", False),
    ]
    assert all("below-bound" in text for text in (str(table), json.dumps(table.to_dict()), as_csv(table)))


def test_a_sweep_flags_foresight_and_infeasibility(tmp_path):
    overloaded = TIGHT | {"stability_queues": [{"arrivals": 2e-8, "channel": 1e-8}]}  # No packet comes in time.
    (tmp_path / "seer.py").write_text(
        f"from mdpnet_env import NetworkEnv\nTIGHT = {TIGHT}\n{inspect.getsource(clairvoyant)}"
    )
    for name, problem, agent, slots in (
        ("below-bound", TIGHT, "seer:clairvoyant", 10_000),
        ("infeasible", overloaded, "longest-queue:threshold=0", 10**5),
    ):
        (tmp_path / "network.json").write_text(json.dumps(problem))
        study = {"networks": ["network.json"], "agents": [agent], "seeds": [7], "slots": slots}
        (tmp_path / "study.json").write_text(json.dumps(study))
        summary = run_sweep(tmp_path / "study.json", tmp_path / name, workers=1).summary
        assert summary.comparison(summary.tables[0]).rows[0].verdict == name
        assert f',"{name}",' in (tmp_path / name / "results.csv").read_text()


@pytest.mark.parametrize("slots", [30, 1000, 30_000])
@pytest.mark.parametrize(
    "problem",
    [
        TIGHT,
        PAPER,
        {"renewal_probability": 1e-5, "buffer": 300, "delay_queues": [{"arrivals": 0.9, "channel": 0.1}]},
        {"renewal_probability": 0.01, "buffer": 2, "delay_queues": [{"arrivals": batches(2e-5, 50), "channel": 0.5}]},
    ],
    ids=["tight", "paper", "buffer that fills slowly", "rare batches"],
)
def test_chance_and_full_buffers_do_not_put_an_honest_agent_below_the_bound(problem, slots):
    shut = problem == TIGHT and slots == 30  # Under so tight a limit, anchored admits nothing at first.
    agent = "anchored" if problem in (TIGHT, PAPER) and not shut else "max-weight"
    rows = [evaluate(agent, problem, slots=slots, seeds=[seed]) for seed in range(20)]
    assert {row.verdict for row in rows} == {"too-short"} and min(row.gap for row in rows) < 0


def test_beating_a_mere_reference_is_not_flagged(tmp_path):
    (tmp_path / "steady.csv").write_text("0\n1\n")
    queue = TIGHT["delay_queues"][0] | {"channel": {"trace": str(tmp_path / "steady.csv")}}
    row = evaluate(lambda seen: 2 + int(seen[1]), TIGHT | {"delay_queues": [queue]}, slots=20_000, seeds=[1])
    assert row.gap < -0.08 and (row.verdict, row.bound_gap) == ("too-short", None)


@pytest.mark.parametrize(
    ("slots", "cost", "third", "fourth", "verdict"),
    [
        (99_999, 9, 0, 999, "too-short"),
        (10**6, 0.0151, 0, 999, "violates"),
        (10**6, 0.0149, 10, 15, "ok"),
        (10**6, 0, 10, 15.1, "growing"),
        (10**6, 0, 400, 500, "ok"),
        (10**6, 0, 9000, 9251, "growing"),
    ],
)
def test_older_sweep_folders_keep_their_verdicts(slots, cost, third, fourth, verdict):
    metrics = {"limit_cost": [cost], "limit_size": [1.5], "quarter_backlog": [0, 0, third, fourth]}
    assert statistics.verdict({name: np.array([[value]]) for name, value in metrics.items()}, slots) == verdict


@pytest.mark.parametrize("seeds", [2, 5])
@pytest.mark.parametrize("policies", [(1,), (2,), (3,), (5,), (2, 1), (2, 2), (3, 3), (2, 10), (5, 5)], ids=str)
def test_intervals_cover_the_truth(policies, seeds):
    rng, trials, coverages = np.random.default_rng(0), 4000, []
    # The spreads between one row's policies, between the other's as a share of that, and of the interaction.
    for spread, share, interaction in itertools.product(
        [0, 0.5, 2, 30], [1, 0.3, 0.02][: 2 * len(policies) - 1], [0.1, 1]
    ):
        common = rng.normal(size=(1, seeds, trials))
        rows = [
            common
            + (count > 1) * size * rng.normal(size=(count, 1, trials))
            + interaction * rng.normal(size=(count, seeds, trials))
            for count, size in zip(policies, (spread, spread * share), strict=False)
        ]
        low, high = statistics.interval(*rows).T
        coverages.append(np.mean((low < 0) & (high > 0)))
    assert 0.935 < min(coverages) < 0.965  # Each figure has a standard error of 0.0035.
    assert max(coverages) < 0.99 or 2 in (seeds, *policies)
