"""Optima, bounds and controllers under deadlines, loss limits and energy."""

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, compare, evaluate, lower_bound, make_agent, optimum, run_suite
from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.suite import make_task
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError, TooLargeError, UnsupportedError
from support.oracle import PAPER, linear_program
from support.radio_oracle import Radio, radio_network

MANY = {
    "renewal_probability": 0.01,
    "delay_queues": [{"arrivals": 0.08, "success": 0.8, "buffer": 4, "deadline": 4, "count": 10}],
}
POWERED = {
    "renewal_probability": 0.01,
    "max_power": 0.5,
    "delay_queues": [{"arrivals": 0.5, "channel": [0.2, 0.4, 0.4], "buffer": 4, "deadline": 3, "energy": 2}],
    "stability_queues": [{"arrivals": 0.2, "channel": [0.2, 0.4, 0.4], "energy": 1}],
}


def use(row):
    """The share of each limit that a row used."""
    return 1 + np.array(row.limit_cost) / row._runs["limit_size"].mean(axis=(0, 1))


@pytest.mark.parametrize(("rate", "success"), [(0.3, 0.8), (0.9, 0.25)])
def test_a_deadline_of_one_slot_drops_each_failure(rate, success):
    network = {"delay_queues": [{"arrivals": rate, "success": success, "deadline": 1, "buffer": 2}]}
    assert optimum(network).value == pytest.approx(rate * (1 - success), abs=1e-8)
    assert evaluate("edf", network, slots=100_000, seeds=[1]).penalty == pytest.approx(rate * (1 - success), abs=0.005)


@pytest.mark.parametrize(("arrivals", "power"), [(0.6, 0.3), ([0, 0.8, 0.2], 0.7)])
def test_the_least_power_uses_the_best_channel_first(arrivals, power):
    link = {"channel": [0, 0.5, 0.5], "energy": 1}
    network = {"energy_cost": 1, "stability_queues": [{"arrivals": arrivals, **link}]}
    listed = network | {"stability_queues": [{"name": "a", "arrivals": arrivals}]}
    listed["servers"] = [{"links": [{"queue": "a", **link}]}]
    for one in (network, listed, network | {"renewal_probability": 0.1}):
        assert optimum(one).value == pytest.approx(power, abs=1e-7) and lower_bound(one).exact
    assert solve_relaxed(dynamics_of(network)).value == pytest.approx(power, abs=1e-6)
    for name, one in (("max-weight", network), ("backpressure", listed)):
        row = evaluate(name, one, V=30, slots=100_000, seeds=[1])
        assert row.penalty == pytest.approx(power, abs=0.01) and row.stability_backlog < 40


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_and_the_bounds_meet_the_linear_program(seed, listed):
    network = radio_network(seed, listed)
    if (truth := linear_program(Radio(network).table())) is None:
        with pytest.raises(InfeasibleError):
            optimum(network)
        return
    assert optimum(network).value == pytest.approx(truth, abs=1e-6)
    if not listed:
        assert solve_relaxed(dynamics_of(network)).value <= truth + 1e-6
        assert truth - 2e-3 <= solve_joint(dynamics_of(network)).value <= truth + 1e-6
        alone = network | {"servers": 3}
        assert solve_relaxed(dynamics_of(alone)).value == pytest.approx(linear_program(Radio(alone).table()), abs=1e-5)


def test_a_loss_limit_alone_keeps_the_factored_map():
    queues = [{"arrivals": 0.5, "channel": 0.6, "buffer": 2}, {"arrivals": 0.5, "channel": 0.5, "buffer": 2}]
    free = {"renewal_probability": 0.05, "delay_queues": queues}
    network = free | {"delay_queues": [queues[0] | {"drop_cost": 3}, queues[1] | {"max_loss": 0.35}]}
    best = optimum(network)
    assert best.value == pytest.approx(linear_program(Radio(network).table()), abs=1e-7) and best.duals[0] > 0


def test_a_hidden_channel_without_memory_is_a_chance_of_success():
    queue = {"arrivals": [0.5, 0.3, 0.2], "buffer": 3, "deadline": 2}
    hidden = {"channel_state": "hidden", "delay_queues": [queue | {"channel": 0.7}, queue | {"channel": 0.5}]}
    seen = {"delay_queues": [queue | {"success": 0.7}, queue | {"success": 0.5}]}
    assert optimum(hidden).value == pytest.approx(linear_program(Radio(seen).table()), abs=1e-7)


def test_the_optimum_under_holding_costs_counts_energy():
    """A queue that sends two packets for one transmission waits for the second, unless energy is cheap."""
    queue = {"arrivals": 0.5, "channel": [0, 0, 1], "holding_cost": 1, "energy": 1}
    values = [optimum({"energy_cost": cost, "stability_queues": [queue]}).value for cost in (1, 4)]
    assert values == pytest.approx([0.5, 0.5 + 4 * 0.25], abs=1e-4)


@pytest.mark.parametrize(("name", "largest", "slots"), [("deadlines", 300, 150_000), ("battery", 5000, 1_000_000)])
def test_the_papers_controller_keeps_the_limits_and_nears_the_optimum(name, largest, slots):
    """Θ must climb to V times the duals, so a larger V needs a longer run."""
    best, runs = optimum(name), {1: 50_000, 10: 50_000, largest: slots}
    rows = [evaluate("ssp-exact", name, V=V, slots=length, seeds=[1, 2]) for V, length in runs.items()]
    assert max(best.duals[1:] if name == "deadlines" else best.duals[1:2]) > 0.01  # Such a limit binds.
    assert all(use(row).max() < 1.01 for row in rows[:2]) and use(rows[2]).max() < 1.02
    gaps = [row.gap for row in rows]
    assert gaps[0] > gaps[1] > gaps[2] and abs(gaps[2]) < 0.03 * best.value


def test_the_sampling_controllers_play_too():
    for name in ("ssp", "ssp-empirical"):
        row = evaluate(name, "deadlines", slots=50_000, seeds=[1])
        assert row.repaired == 0 and row.penalty < 0.6 * evaluate("random", "deadlines", slots=5000, seeds=[1]).penalty


@pytest.mark.parametrize("network", ["deadlines", POWERED])
def test_index_keeps_the_limits_near_the_optimum(network):
    row = evaluate("index", network, slots=200_000, seeds=[1, 2])
    assert row.verdict == "ok" and row.adjusted_penalty < 1.08 * optimum(network).value


def test_debt_keeps_the_loss_limits_that_deadlines_alone_break():
    table = compare(["edf", "ldf"], "deadlines", slots=200_000, seeds=[1, 2])
    assert (table["edf"].verdict, table["ldf"].verdict) == ("violates", "ok") and "of max_loss" in str(table)


def test_edf_takes_the_nearest_deadline_and_ldf_the_most_tries_owed():
    env = NetworkEnv("deadlines", actions="multi")
    observation, _ = env.reset(seed=0, options={"z": [0, 1, 3], "theta": [9, 3, 1]})
    assert [make_agent(name, env).predict(observation)[0][0] for name in ("edf", "ldf")] == [3, 2]
    env.split(observation)["virtual_backlog"][2] = 2.5  # Less than 3, but its link is less sure.
    assert make_agent("ldf", env).predict(observation)[0][0] == 3


@pytest.mark.parametrize(("name", "network"), [("max-weight", POWERED), ("backpressure", "battery")])
def test_drift_plus_penalty_keeps_the_power_limit(name, network):
    tighter = Network.load(network).replace(max_power=0.2)
    kept, blind = (evaluate(one, tighter, V=10, slots=100_000, seeds=[1]) for one in (name, "longest-queue"))
    assert use(kept)[-1] < 1.01 < use(blind)[-1]


def test_a_relaxed_bound_under_deadlines_comes_with_its_warning():
    task = make_task(MANY, 1, slots=2000, seeds=2)
    assert task.method == "relaxed" and "not room to improve" in str(run_suite(["edf"], tasks=[task]))
    assert "not room to improve" in compare(["edf"], MANY, slots=10, seeds=1).notes[1]


def test_a_task_of_ones_own_prices_its_power_and_zeroes_a_row_that_exceeds_it():
    task = make_task("battery", 100, slots=50_000, seeds=2)
    assert task.bound == pytest.approx(optimum("battery").value) and task.excess_prices[1] > 0
    scored = run_suite({"loud": lambda _: np.array([2, 0])}, tasks=[make_task("battery", 1e9, slots=1000, seeds=2)])
    (own,) = scored["loud"].tasks.values()
    assert own.score == 0 and own.limit_use["max_power"] > 1.01


def test_what_does_not_fit_or_is_not_supported_says_so():
    long = {"delay_queues": [{"arrivals": 0.9, "success": 0.5, "buffer": 40, "deadline": 60}]}
    with pytest.raises(TooLargeError, match="deadline of 60"):
        make_agent("index", long)
    assert lower_bound(long).value == pytest.approx(0.4, abs=1e-6)
    with pytest.raises(UnsupportedError, match=r"keep_limits does not support (deadline|max_loss)"):
        evaluate("edf:keep_limits=true", "deadlines", slots=10, seeds=1)
    with pytest.raises(UnsupportedError, match=r"energy .* on hidden channels"):
        lower_bound(POWERED | {"channel_state": "hidden"})
    with pytest.raises(InputError, match="anchored does not support max_loss"):
        make_agent("anchored", PAPER | {"delay_queues": [PAPER["delay_queues"][0] | {"max_loss": 0.5}]})
