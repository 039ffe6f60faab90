"""`lower_bound`, its command and its cache."""

import json
import pickle

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, evaluate, lower_bound, optimum
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.solvers.bounds import best
from mdpnet_agents.utils import cache
from mdpnet_env import Network, network_as_mdp
from mdpnet_env.errors import InputError
from support.brute_force import tiny_network

SMALL = {
    "renewal_probability": 0.05,
    "buffer": 2,
    "delay_queues": [{"arrivals": 0.5, "channel": 0.7, "max_backlog": 0.8}],
    "stability_queues": [{"arrivals": 0.4, "channel": 0.7}],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("MDPNET_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "bounds"


@pytest.fixture
def solves(monkeypatch):
    """A list that grows whenever a bound without a budget is computed."""
    calls, solve = [], best._without_budget
    monkeypatch.setattr(best, "_without_budget", lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


@pytest.mark.parametrize(
    ("network", "value", "method", "exact"),
    [
        ("paper", 0.06679261, "optimum", True),
        ("bursty", 0.13951597, "joint", True),
        ("cell", 0.319572, "relaxed", False),
    ],
)
def test_it_picks_the_method_that_applies(network, value, method, exact):
    bound = lower_bound(network)
    assert (bound.value, bound.method, bound.exact) == (pytest.approx(value, abs=1e-6), method, exact)
    assert len(bound.duals) == len(bound.cost_names) and bound.budget_price == 0


def test_little_work_comes_near_the_reference_figures(monkeypatch, folder):
    monkeypatch.setattr(best, "WORK", 2e9)
    assert 0.0995 <= lower_bound("paper", 6).value <= 0.10055
    hidden = lower_bound("hidden")
    assert 0.074 <= hidden.value <= 0.0751 and (hidden.method, hidden.exact) == ("joint", False)
    assert hidden.duals == pytest.approx([0.037, 0.49, 0.47], rel=0.06)


def test_the_bound_falls_with_the_budget_along_its_price():
    free, budgets = lower_bound(SMALL), [0.7, 1.5, 4.0]
    bounds = [lower_bound(SMALL, budget) for budget in budgets]
    values = np.array([bound.value for bound in bounds])
    assert (np.diff([*values, free.value]) < 0).all() and not any(bound.exact for bound in bounds)
    # With one stability queue the pooled limit is the optimum too, by another solver.
    assert values == pytest.approx(drop_limit(SMALL, budgets).penalty, abs=3e-5)
    for bound in bounds:
        line = bound.value - bound.budget_price * (np.array(budgets) - bound.stability_backlog)
        assert bound.budget_price > 0 and (line <= values + 3e-5).all()
    assert lower_bound(SMALL, 1e6).value == pytest.approx(free.value, abs=1e-6)
    assert lower_bound(SMALL, 1e6).value >= free.value


def test_a_budget_means_nothing_without_stability_queues():
    network = SMALL | {"stability_queues": []}
    assert (lower_bound(network, 0).value, lower_bound(network, 0).exact) == (optimum(network).value, True)


def test_without_delay_queues_only_feasibility_is_left():
    network = {"renewal_probability": 0.1, "stability_queues": [{"arrivals": 0.3, "channel": 0.6, "count": 2}]}
    assert lower_bound(network, 5).value == pytest.approx(0, abs=1e-12)
    with pytest.raises(InfeasibleError, match="budget"):
        lower_bound(network, 0.3)


def test_a_budget_is_infeasible_just_below_the_least_backlog():
    # Served whenever it can be, the queue is geometric with the ratio 0.4·0.3 / (0.6·0.7), so its mean is 0.4.
    assert lower_bound(SMALL, 0.41).value < 0.5
    with pytest.raises(InfeasibleError, match=r"mean ΣQ at or below 0\.39.*Raise stability_backlog") as caught:
        lower_bound(SMALL, 0.39)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_hiding_can_make_a_network_infeasible():
    network = Network.load("hidden").scaled(1.8)
    assert optimum(network.replace(channel_state="seen")).slack > 0
    with pytest.raises(InfeasibleError, match=r"no policy meets .*stability"):
        lower_bound(network, 50)


@pytest.mark.parametrize("budget", [-1, float("nan"), float("inf"), "6", True])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(InputError, match="stability_backlog must be a number"):
        lower_bound("paper", budget)


def test_a_general_mdp_gets_its_optimum():
    mdp = network_as_mdp(SMALL)
    assert (lower_bound(mdp).value, lower_bound(mdp).exact) == (pytest.approx(optimum(SMALL).value), True)
    assert (lower_bound(mdp, 1).value, lower_bound(mdp, 1).exact) == (lower_bound(mdp).value, False)


@pytest.mark.parametrize("hidden", [False, True])
def test_no_agent_drops_less_than_the_bound_at_its_own_backlog(hidden):
    network = tiny_network(2, 1, 2, hidden, load=0.8)
    network["delay_queues"] = [{key: network["delay_queues"][0][key] for key in ("arrivals", "channel")}]
    for agent in ("dynamic-programming:stability_backlog=3", "longest-queue", "round-robin"):
        result = evaluate(agent, network, slots=50_000, seeds=range(8), workers=1)
        noise = 4 * result.per_seed["adjusted_penalty"].std() / 8**0.5
        bound = lower_bound(network, 3)
        line = bound.value - bound.budget_price * (result.stability_backlog - 3)
        assert result.adjusted_penalty + noise >= max(line, lower_bound(network).value)


def test_progress_rises_to_one(folder):
    shares = []
    lower_bound(SMALL, 2, progress=shares.append)
    assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1


def test_the_cache_serves_a_new_process_and_gives_the_askers_names(folder, solves):
    first = lower_bound(SMALL, 2)
    cache._known.clear()
    again = lower_bound(SMALL | {"delay_queues": [SMALL["delay_queues"][0] | {"name": "video"}]}, 2.0)
    assert len(solves) == 1 and len(list(folder.iterdir())) == 2
    assert (again.value, again.duals.tolist()) == (first.value, first.duals.tolist())
    assert again.cost_names[0] == "max_backlog[video]"


def test_the_cache_tells_networks_and_solvers_apart(folder, solves, monkeypatch):
    assert lower_bound(SMALL).value < lower_bound(SMALL | {"channel_state": "hidden"}).value
    monkeypatch.setattr(cache, "_version", lambda: "edited")
    lower_bound(SMALL)
    assert len(solves) == 3


def test_an_edit_anywhere_in_the_source_changes_the_caches_version(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.resources, "files", lambda package: tmp_path / package)
    versions = set()
    for package in ("mdpnet_env", "mdpnet_agents"):
        (deep := tmp_path / package / "new" / "deeper").mkdir(parents=True)
        for text in ("RULE = 1", "RULE = 2"):
            (deep / "rule.py").write_text(text)
            versions.add(cache._version.__wrapped__())
    assert len(versions) == 4


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data.replace(b"[0.", b"[1."), lambda data: b"\xff"])
def test_a_damaged_cache_is_computed_again(folder, solves, damage):
    value = lower_bound(SMALL).value
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        cache._known.clear()
        assert lower_bound(SMALL).value == value
    assert len(solves) == 2


def test_a_cache_that_cannot_be_written_costs_one_computation(folder, solves):
    folder.parent.write_text("a file is in the way")
    assert lower_bound(SMALL).value == lower_bound(SMALL).value == optimum(SMALL).value
    assert len(solves) == 1


def test_the_command_prints_the_bound(mdpnet, tmp_path):
    (tmp_path / "small.json").write_text(json.dumps(SMALL))
    bound = lower_bound(SMALL, 1.5)
    data = json.loads(mdpnet("lower-bound --network small.json --stability-backlog 1.5 --json"))
    assert data | {"duals": None} == vars(bound) | {
        "duals": None,
        "cost_names": list(bound.cost_names),
        "feasible": None,
        "notes": [],
    }
    assert data["duals"] == bound.duals.tolist()
    assert f"ΣQ ≤ 1.5: {bound.value:.8f}" in mdpnet("lower-bound --network small.json --stability-backlog 1.5")
    assert "0.06679261\nmethod: optimum (exact" in mdpnet("lower-bound")
    refused = json.loads(mdpnet("lower-bound --network small.json --stability-backlog 0.1 --json"))
    assert (refused["value"], refused["feasible"]) == (None, False) and set(data) <= set(refused)
    assert "stability_backlog must be" in mdpnet("lower-bound --stability-backlog -1", code=2)


def test_with_a_trace_it_is_only_a_reference(mdpnet, tmp_path):
    network = SMALL | {"stability_queues": [{"arrivals": {"counts": [1, 1, 0, 0, 0]}, "channel": 0.7}]}
    bound = lower_bound(network)
    assert (bound.value, bound.certified, bound.exact) == (pytest.approx(optimum(SMALL).value), False, False)
    (tmp_path / "traced.json").write_text(json.dumps(network))
    shown = mdpnet("lower-bound --network traced.json")
    assert "a reference and no bound" in shown and "lower bound" not in shown
