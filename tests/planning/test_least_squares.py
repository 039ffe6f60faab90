"""The warm-started fit against SciPy's, and the optimum that rests on it."""

import numpy as np
import pytest
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from mdpnet_agents import optimum
from mdpnet_agents.solvers.duals import exact, least_squares
from mdpnet_env import Network


@pytest.mark.parametrize("seed", range(8))
def test_a_fit_from_any_start_is_scipys(seed):
    draw = np.random.default_rng(seed)
    rows, columns = least_squares.COLD_ROWS + 8, [20, 55][seed % 2]
    system, target = draw.normal(size=(rows, columns)), draw.normal(size=rows)
    start = draw.random(columns) * (draw.random(columns) < [0, 0.5][seed > 1])
    found = least_squares.nonnegative_fit(system, target, start)
    assert found == pytest.approx(nnls(system, target)[0], abs=1e-10)


def test_a_target_that_can_be_met_is_met_though_columns_repeat():
    draw = np.random.default_rng(0)
    system = np.tile(draw.normal(size=(40, 120)), 2)
    target = system @ draw.random(240)
    found = least_squares.nonnegative_fit(system, target, np.zeros(240))
    assert found.min() >= 0 and system @ found == pytest.approx(target, abs=1e-9)


def unequal(count):
    draw = np.random.default_rng(0)
    queues = [{"arrivals": rate, "channel": draw.uniform(0.05, 0.6)} for rate in 0.6 * draw.dirichlet([5] * count)]
    return Network.load("paper").replace(stability_queues=queues)


def test_the_optimum_does_not_depend_on_the_threads_of_blas(monkeypatch):
    found = []
    for count in (1, 2):
        monkeypatch.setattr(exact, "_known", {})
        with threadpool_limits(count):
            best = optimum(unequal(150))
        found.append((best.value, best.lower_bound, best.duals.tolist()))
    assert found[0] == found[1]


def test_many_unequal_queues_have_the_same_optimum_from_cold_starts_and_show_progress(monkeypatch):
    network, shares = unequal(40), []
    warm = optimum(network, progress=shares.append)
    assert shares == sorted(shares) and shares[0] >= 0 and shares[-1] == 1 and len(set(shares)) > 3
    monkeypatch.setattr(least_squares, "COLD_ROWS", 100)
    monkeypatch.setattr(exact, "_known", {})
    cold = optimum(network)
    assert (warm.value, warm.slack) == pytest.approx((cold.value, cold.slack), abs=1e-9)
