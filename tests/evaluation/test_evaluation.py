"""The evaluator: its metrics, its intervals and its verdicts."""

import csv
import io
import itertools
import json
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from mdpnet_agents import Contender, compare, evaluate, lower_bound, make_agent, optimum, record
from mdpnet_agents.evaluation.comparison import as_csv
from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import PATIENCE, Evaluation
from mdpnet_agents.registry.builtin import AGENTS
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_env import NetworkEnv
from mdpnet_env.errors import InputError
from mdpnet_env.network import CLASSIC_PRESETS
from support.oracle import PAPER

OVERLOADED = PAPER | {"stability_queues": [{"arrivals": 0.3, "channel": 0.5, "count": 3}]}
HIDDEN = PAPER | {"channel_state": "hidden", "buffer": 2, "stability_queues": [{"arrivals": 0.1, "channel": 0.5}]}
SHORT = {"slots": 300, "seeds": [1, 2, 3]}


def first_on(observation):
    """Serves the first queue whose channel is on."""
    return 2 * (int(np.argmax(observation[4:8])) + 1)


def same(one, other):
    return one.to_dict()["per_seed"] == other.to_dict()["per_seed"]


def test_the_metrics_are_those_of_a_hand_written_loop():
    env = NetworkEnv("paper", V=7)
    observations, steps = [env.reset(seed=4)[0]], []
    for _ in range(1000):
        steps.append(env.step(first_on(observations[-1])))
        observations.append(steps[-1][0])
    seen, drops, best = np.array(observations[:-1]), np.array([step[4]["penalty"] for step in steps]), optimum()
    row = evaluate(first_on, V=7, slots=1000, seeds=[4])
    assert row.penalty == pytest.approx(drops.mean())
    assert row.adjusted_penalty == pytest.approx(drops.mean() + best.duals @ observations[-1][10:] / 1000)
    assert row.gap == pytest.approx(row.adjusted_penalty - best.value)
    assert row.delay_backlog == pytest.approx([seen[:, 9].mean()])
    assert row.delay == pytest.approx([seen[:, 9].sum() / (seen[:, 0].sum() - drops.sum())])
    assert row.stability_backlog == pytest.approx(seen[:, 11:].sum(axis=1).mean())
    assert row.reward == pytest.approx(np.mean([step[1] for step in steps]))
    assert row.repaired == pytest.approx(np.mean([step[4]["repaired"] for step in steps]))
    assert row.curves["penalty"] == pytest.approx(drops.reshape(100, 10).mean(axis=1))
    assert row.curves["stability_backlog"] == pytest.approx(seen[:, 11:].sum(axis=1).reshape(100, 10).mean(axis=1))
    assert row.verdict == "too-short" and set(row.ci95.values()) == {None}


def test_a_name_an_object_a_factory_and_any_number_of_threads_agree():
    by_name = evaluate("ssp", **SHORT)
    assert same(by_name, evaluate("ssp", workers=1, **SHORT))
    assert same(by_name, evaluate(make_agent("ssp", "paper"), workers=3, **SHORT))
    assert same(by_name, evaluate(lambda env: make_agent("ssp", env), **SHORT))
    assert same(by_name, evaluate(Contender("ssp", {"reward": "frame"}, [gym.Wrapper]), **SHORT))


@pytest.mark.parametrize("workers", [1, 3])
def test_each_row_of_a_table_is_what_its_agent_scores_alone(workers):
    agents = {"ssp": "ssp", "own": first_on, "ppo": "ppo", "anchored": "anchored"}
    table = compare(agents, workers=workers, **SHORT)
    assert all(same(table[name], evaluate(agent, **SHORT)) for name, agent in agents.items())


def test_a_number_of_seeds_means_the_reserved_ones():
    assert same(evaluate("ssp", slots=300, seeds=2), evaluate("ssp", slots=300, seeds=[10**9, 10**9 + 1]))


def test_intervals_are_students_and_differences_are_paired():
    table = compare({"a": "longest-queue", "ssp": "ssp", "both": ["priority", "random"]}, **SHORT)
    own, base = table["a"].per_seed["adjusted_penalty"], table["ssp"].per_seed["adjusted_penalty"]
    assert table["a"].ci95["adjusted_penalty"] == pytest.approx(stats.ttest_1samp(own, 0).confidence_interval())
    assert table["a"].ci95["difference"] == pytest.approx(stats.ttest_rel(own, base).confidence_interval())
    assert (table.baseline, table["ssp"].difference, table["ssp"].ci95["difference"]) == ("ssp", 0, [0, 0])
    singles = [evaluate(name, **SHORT).penalty for name in ("priority", "random")]
    assert table["both"].per_policy["penalty"] == pytest.approx(singles)
    assert table["both"].ci95["penalty"][0] < min(singles) < max(singles) < table["both"].ci95["penalty"][1]


def test_a_threshold_rule_scores_what_its_markov_chain_gives():
    # `priority` serves the delay queue whenever it can and admits while z < 2, so z is a chain on 0, 1, 2.
    moves, drops = np.zeros((3, 3)), np.zeros(3)
    for z, arrival, channel, renewal in itertools.product(range(3), *[(0, 1)] * 3):
        chance = (0.6, 0.4)[arrival] * 0.5 * (0.99, 0.01)[renewal]
        left = z - min(z, channel)
        following = 0 if renewal else left + arrival * (z < 2)
        moves[z, following] += chance
        drops[z] += chance * (left + arrival - following)
    law = np.linalg.matrix_power(moves, 1000)[0]
    row = evaluate("priority", slots=10**5, seeds=10)
    assert row.ci95["penalty"][0] < law @ drops < row.ci95["penalty"][1] < row.ci95["penalty"][0] + 0.003
    assert row.delay_backlog[0] == pytest.approx(law @ range(3), abs=0.005)


@pytest.fixture(scope="module")
def full():
    return compare(["ssp", "ssp-exact", "ssp-exact:V=10000", "max-weight", "longest-queue", "round-robin"])


def test_the_papers_simulation_lies_within_the_spread_of_ours(full):
    # For V = 100 the paper prints one run's drop rate and mean delay backlog.
    for name, printed in {"penalty": 0.096, "delay_backlog": 0.956}.items():
        assert full["ssp"].per_seed[name].min() < printed < full["ssp"].per_seed[name].max()


def test_verdicts_and_ranking_on_the_paper_network(full):
    verdicts = [full[name].verdict for name in ("ssp", "ssp-exact", "max-weight", "ssp-exact:V=10000")]
    assert verdicts == ["ok", "ok", "violates", "growing"]
    assert full["ssp-exact:V=10000"].penalty < full.optimum < full["ssp-exact:V=10000"].adjusted_penalty
    ok = [row for row in full if row.verdict == "ok"]
    assert full.rows[: len(ok)] == sorted(ok, key=lambda row: row.adjusted_penalty) and not ok[0].provisional
    assert [full[name].unbeaten for name in ("longest-queue", "round-robin", "max-weight")] == [True, False, False]


@pytest.mark.parametrize("preset", ["delay", "two-flows", "fading", "crowded"])
def test_a_starved_queue_is_seen_on_every_preset(preset):
    assert evaluate("priority", preset, slots=10**5).verdict == "growing"


def test_hiding_packets_does_not_pay():
    row = evaluate(lambda observation: 2, slots=10**5, seeds=1)
    starver = evaluate(lambda observation: 2 + int(observation[9] >= 3), slots=10**5, seeds=1)
    assert starver.verdict == "growing" and starver.provisional
    assert row.penalty < optimum().value < min(row.adjusted_penalty, starver.adjusted_penalty)


def test_an_infeasible_network_still_runs_and_says_so():
    table = compare(["priority"], OVERLOADED, slots=10**5, seeds=2)
    row = table.rows[0]
    assert (table.optimum, table.feasible, row.gap, row.verdict) == (None, False, None, "growing")
    assert "infeasible" in str(table) and "one drop" in " ".join(str(table).split())
    assert row.adjusted_penalty - row.penalty == pytest.approx(row.curves["stability_backlog"][-1] / 10**5, rel=0.02)
    json.dumps(table.to_dict(), allow_nan=False)


def test_without_an_optimum_a_packet_costs_what_its_slot_could_have_saved():
    fast = {"arrivals": 0.4, "channel": [0.5, 0, 0, 0.5]}
    row = evaluate(lambda observation: 0, OVERLOADED | {"delay_queues": [fast]}, slots=100, seeds=1)
    assert "counts as 3 drops" in row.notes[0]
    assert row.adjusted_penalty - row.penalty == pytest.approx(3 * row.curves["stability_backlog"][-1] / 100, rel=0.04)


def test_a_buffer_that_could_hide_drops_is_pointed_out():
    notes = [evaluate("priority", PAPER | {"buffer": size}, slots=10**5, seeds=1).notes for size in (10, 100)]
    assert notes[0] == () and "can hide 0.001 drops a slot" in notes[1][0]


def test_the_default_table_leaves_out_what_is_too_large():
    table = compare(
        None, PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "count": 30}]}, slots=50, seeds=1
    )
    assert {row.agent for row in table} >= {"max-weight", "longest-queue", "priority", "round-robin", "random"}
    assert table.feasible is None and any(note.startswith("Left out: ssp, ssp-exact") for note in table.notes)


@pytest.mark.parametrize("network", ["bursty", HIDDEN, PAPER | {"renewal_probability": 0}])
def test_a_network_outside_the_papers_model_gets_a_table_and_no_false_bound(network):
    table = compare(None, network, slots=200, seeds=1)
    names, notes = {row.agent for row in table}, " ".join(table.notes)
    assert "longest-queue" in names and ("ssp" in names) == (network == "bursty")
    assert "ssp" in names or "Left out: ssp, ssp-exact" in notes
    # Taken as i.i.d., bursty would have the optimum 0.1248. Its true one is 0.1395.
    assert "empirical distribution" not in notes and (network != "bursty" or (table.optimum or 1) > 0.139)
    in_python = evaluate(lambda env: make_agent("longest-queue", env), network, slots=200, seeds=1)
    assert same(table["longest-queue"], in_python)


@pytest.mark.parametrize("run", [evaluate, record, lambda agent, **keys: compare([agent], **keys)])
def test_progress_is_a_function_a_flag_or_none(run, capsys):
    shares = []
    for progress in (shares.append, False, None):
        run("priority", slots=50, progress=progress)
    assert shares == sorted(shares) and shares[-1] == 1 and "%" not in capsys.readouterr().err
    run("priority", slots=50, progress=True)
    printed = capsys.readouterr()
    assert "100%" in printed.err and not printed.out
    with pytest.raises(InputError, match="progress must be"):
        run("priority", slots=50, progress="yes")


def final_queues(agent, network, slots, seed):
    run = record(agent, network, slots=slots, seed=seed)
    return run.penalties.sum(), run.next_observations[-1, -len(run.cost_names) :]


MANY = PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "max_backlog": 0.01, "count": 30}]}


@pytest.mark.parametrize("network", [MANY, MANY | {"renewal_probability": 0}], ids=["the paper's model", "no renewals"])
def test_without_an_optimum_rows_are_set_against_the_lower_bound(network):
    table, bound = compare(["priority"], network, slots=500, seeds=[1]), lower_bound(network)
    (drops, left), (row,) = final_queues("priority", network, 500, 1), table.rows
    assert (table.optimum, row.gap, table.bound, table.bound_exact) == (None, None, bound.value, False)
    assert row.bound_gap == pytest.approx((drops + bound.duals @ left) / 500 - bound.value) and bound.duals @ left > 0
    charged = left[-3:].sum() if network is MANY else bound.duals @ left
    assert row.adjusted_penalty == pytest.approx((drops + charged) / 500)
    assert ("prices of the lower bound" in table.notes[0]) == (network is not MANY)
    assert f"lower bound {bound.value:.6f} drops a slot (relaxed)" in str(table) and f"{row.bound_gap:.4f}" in str(
        table
    )
    (line,), data = csv.DictReader(io.StringIO(as_csv(table))), table.to_dict()
    assert (float(line["bound"]), float(line["bound_gap"])) == (data["bound"], data["rows"][0]["bound_gap"])


def test_an_optimum_is_an_exact_bound():
    table = compare(["priority"], **SHORT)
    assert (table.bound, table.bound_exact, table.bound_method) == (optimum().value, True, "optimum")
    assert table.rows[0].bound_gap == pytest.approx(table.rows[0].gap)


def test_short_queues_are_set_against_the_bound_at_their_own_length():
    network = PAPER | {"buffer": 2, "stability_queues": [{"arrivals": 0.3, "channel": 0.5}]}
    table = compare(["longest-queue", "random"], network, slots=10**5, seeds=[1, 2], budget_bounds=True)
    row = table["longest-queue"]
    assert row.budget_bound == pytest.approx(lower_bound(network, row.stability_backlog).value, rel=0.01)
    assert table.bound < row.budget_bound < row.adjusted_penalty and "bound at ΣQ" in str(table)


def test_a_ready_reference_is_used_and_nothing_is_solved(monkeypatch):
    monkeypatch.delattr(Reference, "of")
    prices = np.array([1.0, 2, 3, 4])
    evaluation = Evaluation.checked("paper", 100, 200, [1], reference=Reference(None, prices, True, bound=0.05))
    (row,) = evaluation.score({"mine": [Contender(first_on)]})
    drops, left = final_queues(first_on, "paper", 200, 1)
    assert row.adjusted_penalty == pytest.approx((drops + prices @ left) / 200) == row.bound_gap + 0.05


def test_memory_does_not_grow_with_the_slots():
    evaluate("ssp", slots=100, seeds=1)
    peaks = []
    for slots in (10**4, 10**6):
        tracemalloc.start()
        evaluate("ssp", slots=slots, seeds=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 100_000


def test_names_stay_text_in_csv_and_on_a_terminal():
    table = compare({'=cmd("x");\x1b[1m': "priority"}, **SHORT)
    (row,) = csv.DictReader(io.StringIO(as_csv(table)))
    assert row["agent"] == '\'=cmd("x");\x1b[1m' and float(row["reward"]) == table.rows[0].reward
    assert "\x1b" not in str(table)


@pytest.mark.parametrize(
    ("agents", "arguments", "message"),
    [
        (["ssp"], {"slots": 0}, "slots must be"),
        (["ssp"], {"seeds": [1, 1]}, "different seeds"),
        (["ssp"], {"seeds": [-1]}, "a seed must be"),
        (["ssp"], {"baseline": "spp"}, "Did you mean 'ssp'"),
        (["ssp", "ssp"], {}, "same name"),
        ({}, {}, "no agent"),
        ({"a": 3}, {}, "3 is no agent"),
        ({"a": lambda observation: 99}, {}, "outside the action space"),
        ({"a": lambda: make_agent("ssp", "fading")}, {}, r"Discrete\(12\), but the environment.s is Discrete\(10\)"),
    ],
)
def test_bad_input(agents, arguments, message):
    with pytest.raises(InputError, match=message):
        compare(agents, **SHORT | arguments)


def test_an_agent_for_another_network_is_refused_before_it_runs():
    with pytest.raises(InputError, match=r"built for observations of 11 numbers.*network has observations of 14"):
        evaluate(make_agent("ssp", "fading"), **SHORT)


def test_the_default_table_leaves_out_agents_that_would_take_minutes():
    queues = [{"arrivals": 0.15, "channel": 0.5, "count": 4}]
    network = {"renewal_probability": 0.01, "buffer": 6, "delay_queues": queues}
    network["stability_queues"] = [{"arrivals": 0.1, "channel": 0.5, "count": 2}]
    rows, notes = Evaluation.checked(network, 100, 10**6, 5).default_rows()
    assert {"ssp", "index", "max-weight"} <= rows.keys() and "anchored" not in rows
    assert notes == [
        "Left out: ssp-exact, ssp-empirical, anchored. Each would take minutes. Name one to compare it, or ask for "
        "fewer slots."
    ]
    for preset in CLASSIC_PRESETS:
        problem = problem_of(preset)
        assert all(entry.planning(problem, 5 * 10**6) < PATIENCE for entry in AGENTS.values())
