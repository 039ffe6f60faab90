"""The optimum under holding costs, against published values, closed forms and plain value iteration."""

import itertools
import json

import numpy as np
import pytest

from mdpnet_agents import InfeasibleError, compare, evaluate, lower_bound, make_agent, optimum
from mdpnet_agents.solvers.holding import capped, solution
from mdpnet_agents.solvers.holding.capped import CappedSolver
from mdpnet_agents.solvers.holding.tabulation import tabulate
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError, TooLargeError, UnsupportedError
from support.link_oracle import Linked, linked_network
from support.oracle import chain


def downlink(arrivals, channels, successes=(1, 1)):
    keys = zip(arrivals, channels, successes, strict=True)
    return {"stability_queues": [{"arrivals": a, "channel": s, "success": p, "holding_cost": 1} for a, s, p in keys]}


def criss_cross(arrivals, second=1):
    network = Network.load("criss-cross").scaled(arrivals / 0.9).to_dict()
    network["servers"][1]["links"][0]["rate"] = second
    return network


@pytest.mark.parametrize(
    ("network", "printed"),
    [
        ("uneven", "1.7893"),
        ("lossy", "19.010"),
        (downlink((0.3, 0.7), ([0.5, 0.5], [0.2, 0.5, 0.3])), "3.1124"),
        (downlink((0.3, 0.7), ([0.55, 0.45], [0.7, 0, 0, 0.3])), "7.9177"),
        (downlink((0.67, 0.67), ([0.4, 0.3, 0.3], [0.2, 0.5, 0.3])), "7.8643"),
        (downlink((0.2, 0.1), (1, 1), (0.3, 0.8)), "2.4229"),
        (downlink((0.2, 0.1), (0.95, 0.5), (0.3, 0.8)), "3.2241"),
        (criss_cross(0.3), "0.8432"),
        (criss_cross(0.6), "2.8288"),
        (criss_cross(0.6, 1.5), "2.0835"),
    ],
)
def test_the_optima_that_were_computed_apart(network, printed):
    best = optimum(network)
    assert best.value == pytest.approx(float(printed), abs=10 ** -len(printed.partition(".")[2]))
    assert not best.exact and len(best.caps) == len(best.cost_names)


def test_it_stays_below_the_closed_form():
    truth = 0.3 * (1 - 0.32) / (0.32 - 0.3)
    bound = lower_bound({"stability_queues": [{"arrivals": 0.3, "success": 0.32, "holding_cost": 1}]})
    assert truth * (1 - 1e-5) < bound.value <= truth and (bound.method, bound.exact) == ("capped", False)


def test_an_optimum_of_0_and_a_very_heavy_load_settle():
    assert optimum(downlink([0.5], [1], [1])).value == 0
    assert optimum(downlink([0.4985], [1], [0.5])).value == pytest.approx(0.4985 * 0.5 / 0.0015, rel=1e-4)
    with pytest.raises(UnsupportedError, match="'queue 1' can never be served"):
        optimum(downlink((0.1, 0), (1, 0)))


def iterated(network, caps):
    """Relative value iteration on the oracle's slots."""
    linked, rows = Linked(network), []
    states = list(itertools.product(*(range(cap + 1) for cap in caps)))
    draws = [at if "channel" in link else f"server {link['server']}" for at, link in enumerate(linked.links)]
    if linked.continuous:
        rates = [queue["arrivals"] for queue in linked.queues]
        rates.append(sum(max(link["rate"] for link in server["links"]) for server in linked.servers))
        ticks = np.c_[np.eye(linked.n + 1, linked.n), np.ones((linked.n + 1, len(draws))), np.zeros(linked.n + 1)]
        events = list(zip(np.divide(rates, sum(rates)), ticks, strict=True))
    else:
        sources = {f"queue {at}": queue["arrivals"] for at, queue in enumerate(linked.queues)}
        for draw, link in zip(draws, linked.links, strict=True):
            sources[draw] = link.get("channel", linked.servers[link["server"]].get("channel", 1))
        sources["renewal"] = network["renewal_probability"]
        laws = [[(count, p) for count, p in enumerate(chain(one)[2][0]) if p] for one in sources.values()]
        columns = [list(sources).index(key) for key in (*list(sources)[: linked.n], *draws, "renewal")]
        events = [(np.prod([p for _, p in one]), [one[at][0] for at in columns]) for one in itertools.product(*laws)]
    sizes = NetworkEnv(network, actions="multi").action_space.nvec
    for state, (_, event) in itertools.product(states, events):
        for action in itertools.product(*map(range, sizes)):
            rows.append(np.zeros(len(states) + 1))
            for (after, cost, _), chance in linked.outcomes([*event, *state], action).items():
                rows[-1][[states.index(tuple(np.minimum(after, caps))), -1]] += chance, chance * cost
    table, values = np.reshape(rows, (len(states), len(events), -1, len(states) + 1)), np.zeros(len(states))
    for _ in range(5000):
        gains = (table @ np.append(values, 1)).min(axis=2) @ [chance for chance, _ in events] - values
        values += gains / 2 - gains[0] / 2
        if np.ptp(gains) < 1e-9:
            return gains[0]
    raise AssertionError("Value iteration did not converge.")


def small_networks(count):
    """The first random networks whose tables plain Python can fill."""
    for seed in itertools.count():
        network = linked_network(seed, memory=False)
        for queue in network.get("delay_queues", []):
            queue.pop("max_backlog", None)
        for queue in network["stability_queues"]:
            queue["holding_cost"] += 0.25
        model = dynamics_of(network)
        if (
            1 < len(model.names) < 4
            and 4 ** len(model.names) * model.event_count() * model.layout.action_sizes.prod() < 9000
        ):
            yield network
            if not (count := count - 1):
                return


@pytest.mark.parametrize("network", small_networks(8))
def test_under_given_caps_it_is_value_iteration_on_the_oracle(network):
    model = dynamics_of(network)
    caps = np.where(model.queues["delayed"], model.queues["buffer"], 3).astype(np.int64)
    value, gap = CappedSolver(tabulate(model), model.queues["holding_cost"], caps, None).solve(1e-9, lambda: None)
    assert value == pytest.approx(iterated(network, caps), abs=1e-6) and gap < 1e-6


MIXED = {
    "renewal_probability": 0.05,
    "delay_queues": [{"arrivals": 0.5, "channel": 0.8, "buffer": 2, "drop_cost": 6}],
    "stability_queues": [{"arrivals": 0.3, "channel": [0.2, 0.5, 0.3], "success": 0.7, "holding_cost": 0.5}],
}


@pytest.mark.parametrize("network", ["uneven", "diamond", criss_cross(0.6), MIXED])
def test_its_policy_attains_the_bound_that_compare_shows(network):
    table = compare(["dynamic-programming", "backpressure"], network, slots=200_000, seeds=8)
    row = table["dynamic-programming"]
    assert table.optimum is None and table.bound_method == "capped" and (row.verdict, row.repaired) == ("ok", 0)
    assert row.penalty == pytest.approx(table.bound, rel=0.01) and row.ci95["difference"][1] < 0


def test_past_the_caps_it_plays_backpressure():
    env = NetworkEnv("criss-cross", actions="multi")
    best, plain = (make_agent(name, env) for name in ("dynamic-programming", "backpressure"))
    for theta, same in (([20, 15, 3], False), ([2000, 1500, 3], True), ([2000, 0, 3], True)):
        observation, _ = env.reset(seed=0, options={"theta": theta})
        assert (best.predict(observation)[0].tolist() == plain.predict(observation)[0].tolist()) == same


def test_the_shipped_solutions_are_the_solvers():
    values = {name: solution.shipped(dynamics_of(name)).value for name in ("lossy", "n-model", "criss-cross")}
    assert values["lossy"] == pytest.approx(optimum("lossy").value, rel=1e-5)
    assert values["n-model"] == pytest.approx(46.165, abs=1e-3) and 15.097 * 0.999 < values["criss-cross"] < 15.098


def test_a_solve_reports_its_progress_and_is_kept(monkeypatch):
    network, shares = downlink((0.2, 0.11), (0.8, 0.5), (0.3, 0.8)), []
    value = optimum(network, progress=shares.append).value
    assert shares == sorted(shares) and len({*shares}) > 10 and shares[-1] == 1
    monkeypatch.setattr(solution, "tabulate", None)
    assert (
        lower_bound(network | {"renewal_probability": 0}).value
        == solution.solve(dynamics_of(network), print).value
        == value
    )


def test_what_does_not_fit_is_refused_before_any_table(monkeypatch):
    monkeypatch.setattr(solution, "tabulate", None)
    for name in ("downlink", "mesh", "reentrant-6"):
        with pytest.raises(TooLargeError, match=r"states; the limit is .* tuned-backpressure"):
            optimum(name)


def test_caps_that_do_not_settle_give_no_optimum(monkeypatch):
    monkeypatch.setattr(solution, "MAX_STATES", 16_000)
    with pytest.raises(TooLargeError, match=r"at least 4\d\.\d+, but had not settled"):
        optimum(Network.load("n-model").scaled(0.999))


def test_equations_that_are_not_solved_leave_the_bound_of_the_smaller_caps(monkeypatch):
    solve, sizes = capped.Equations.solve, []

    def failing(equations, given, *terms):
        sizes.append(len(given))
        return solve(equations, given, *terms) if len(given) < 5000 else None

    monkeypatch.setattr(capped.Equations, "solve", failing)
    monkeypatch.setattr(capped, "MOST_WASTED", 9000)
    model = dynamics_of("n-model")
    found = solution._solve(model, solution.FULL, lambda _: None)
    assert 1 <= sum(size >= 5000 for size in sizes) <= 2 and not found.settled
    alone = CappedSolver(tabulate(model), model.queues["holding_cost"], np.array(found.caps), None)
    assert 20 < found.value == pytest.approx(alone.solve(1e-7, lambda: None)[0], rel=1e-5)


def test_refusals_name_their_cause():
    with pytest.raises(InfeasibleError, match=r"No policy is stable: the utilisation is 1\.08"):
        optimum(Network.load("criss-cross").scaled(1.2))
    free = downlink((0.1, 0.1), (1, 1))
    free["stability_queues"][1] |= {"holding_cost": 0, "name": "free"}
    limited = MIXED | {"delay_queues": [MIXED["delay_queues"][0] | {"max_backlog": 1}]}
    bursty = downlink((0.1, {"mean": 0.1, "burst": 3}), (1, 1))
    for network, message in ((free, "'free' has none"), (limited, "limits"), (bursty, "memory")):
        with pytest.raises(UnsupportedError, match=message):
            optimum(network)
        assert message in evaluate("c-mu", network, slots=10).notes[0]
    with pytest.raises(InputError, match="stability_backlog does not apply"):
        make_agent("dynamic-programming:stability_backlog=3", "uneven")


def test_the_command_never_says_exact(mdpnet):
    assert mdpnet("optimum --network uneven").startswith("settled lower bound on the cost a slot: 1.7893")
    assert json.loads(mdpnet("optimum --network uneven --json"))["exact"] is False
    assert "exact" not in mdpnet("lower-bound --network uneven")
