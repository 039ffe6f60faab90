"""A lower bound from the joint MDP of a few queues, with caps and ages as large as a fixed amount of work allows.

Small models find the prices cheaply, and each larger one starts from them. Work is counted, not timed, so the result
does not depend on the machine's speed.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdpnet_agents.solvers.bounds.box_step import ascend
from mdpnet_agents.solvers.duals import InfeasibleError
from mdpnet_agents.solvers.queues.joint_solver import JointSolver
from mdpnet_agents.solvers.queues.model import QueueModel, most_penalty, queue_models, twins
from mdpnet_agents.solvers.queues.product import Product
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats

WORK = 5e9  # In the units of `Product.move_work`: about ten seconds.
ACCURACY = 2e-4  # The search for prices ends within about this share of the model's best bound.
GROWTH = 3  # From one model's states to the next one's.
MAX_AGES = 64
_CHEAP = 0.1  # A last model that took less than this share of the work is solved again, a hundred times as accurately.
_FIRST_SWEEPS = 2000  # The sweeps over the states that the first model is expected to need.
_LATER_SWEEPS = 1000, 3000  # The range expected for a later one, which is taken to need less than the one before.


@dataclass(frozen=True)
class JointBound:
    """A lower bound on the drop rate, and the prices that prove it."""

    value: float
    duals: Floats  # Ordered as Θ.
    budget_price: float
    solver: JointSolver  # Of the model that proves the value.
    work: float = 0.0  # What all the models took.


def _sizes(models: Sequence[QueueModel], first_cap: float | None) -> Iterator[list[QueueModel]]:
    """Ever larger models, some of them equal."""
    for step in range(20):
        cap = 0 if first_cap is None else math.ceil(min(first_cap * 1.15**step, 3 * first_cap + 20))
        yield [model.resized(cap, model.ages_for(0.5 * 0.75**step, MAX_AGES)) for model in models]


def _products(dynamics: NetworkDynamics, models: Sequence[QueueModel], first_cap: float | None) -> Iterator[Product]:
    """The distinct ones that can be held. Only the first raises `TooLargeError`."""
    distinct = itertools.groupby(_sizes(models, first_cap), lambda sized: [model.shape for model in sized])
    yield Product(dynamics, next(next(distinct)[1]))
    with contextlib.suppress(TooLargeError):
        for _, equals in distinct:
            yield Product(dynamics, next(equals))


class _PriceSearch:
    """Carries prices from one model to the next: one for each set of twin constraints, then the budget's."""

    def __init__(self, first: Product, budget: float | None, work: float, progress: Progress | None) -> None:
        self.labels, self.budget, self.work, self.progress = twins(first.dynamics, first.models), budget, work, progress
        self.spent, self.value = 0.0, 0.0
        self.most = most_penalty(first.dynamics)
        self.scale = self.most or 1.0
        limits = len(np.unique(self.labels[: len(first.dynamics.limits)]))
        self.floors = np.r_[[0.005] * limits, [0.1] * (len(np.unique(self.labels)) - limits)]
        self.prices = np.where(np.arange(len(self.floors)) < limits, 0.01, 0.5)
        if budget is not None:
            price = 0.15 * self.scale / (1 + budget) ** 1.4  # A first guess, which fits the presets.
            self.floors, self.prices = np.r_[self.floors, price / 2], np.r_[self.prices, price]

    def tolerance(self, bound: float) -> float:
        return ACCURACY * max(bound, self.value, 0.05 * self.scale)

    def _weights(self, prices: Floats) -> Floats:
        return np.array([1.0, *prices[self.labels], 0.0 if self.budget is None else prices[-1]])

    def climb(self, solver: JointSolver, fineness: float = 1.0) -> JointBound:
        """Find the best bound that this model gives, with the work that is left."""
        elsewhere = self.spent - solver.work

        def oracle(prices: Floats, error: float) -> tuple[Floats, float]:
            weights = self._weights(prices)
            averages, bound = solver.solve(weights, error, self.work - elsewhere)
            self.spent = elsewhere + solver.work
            if self.progress:
                self.progress(min(self.spent / self.work, 1.0))
            excess = [] if self.budget is None else [averages[-1] - self.budget]
            column = np.r_[averages[0], np.bincount(self.labels, averages[1:-1]), excess]
            return column, bound - float(weights[-1]) * (self.budget or 0.0)

        value, self.prices = ascend(
            oracle,
            self.prices,
            self.floors,
            radius=0.05 if self.spent else 0.3,
            tolerance=lambda bound: self.tolerance(bound) / fineness,
            finished=lambda bound: self.spent >= self.work or bound > 10 * self.most + 1,
        )
        weights, self.value = self._weights(self.prices), max(self.value, value)
        if value - self.most > 1e-9 * weights.sum():
            raise InfeasibleError.proved(solver.product.dynamics.cost_names, weights[1:], value - self.most)
        return JointBound(value, weights[1:-1], float(weights[-1]), solver)


def solve_joint(
    dynamics: NetworkDynamics,
    stability_backlog: float | None = None,
    progress: Progress | None = None,
    models: Sequence[QueueModel] | None = None,
    *,
    resize: bool = True,
    cap_shares: float = 1.5,
    work: float = WORK,
    start: Floats | None = None,
) -> JointBound:
    """Bound the drop rate from below with the joint MDP of all the queues.

    Args:
        dynamics: The network.
        stability_backlog: A budget on the mean ΣQ, if any.
        progress: Called with the share of the work that is done.
        models: The queues' models, by default the network's own.
        resize: Whether to choose their caps and ages.
        cap_shares: The first cap, in equal shares of the budget. Below 1 the budget would not bind.
        work: The search stops after about this much.
        start: A guess at the duals, ordered as Θ.

    Raises:
        InfeasibleError: The bound exceeds all the delay queues' arrivals, so no policy meets the constraints.
        TooLargeError: Even the smallest model would take too much work.
    """
    models = queue_models(dynamics) if models is None else models
    queues = max(sum(not model.delayed for model in models), 1)
    cap = None if stability_backlog is None else cap_shares * stability_backlog / queues + 1
    products = _products(dynamics, models, cap) if resize else iter([Product(dynamics, models)])
    product = next(products)
    if _FIRST_SWEEPS * product.sweep_work > work:
        raise TooLargeError(f"The joint solver would need too long for {product.states:,} states.")
    search, waiting = _PriceSearch(product, stability_backlog, work, progress), next(products, None)
    if start is not None:
        search.prices[search.labels] = start[: len(search.labels)]
    best = last = search.climb(JointSolver(product))
    gained = math.inf
    while gained > 3 * search.tolerance(best.value):
        sweeps = np.clip(0.6 * last.solver.work / product.sweep_work, *_LATER_SWEEPS)
        larger = None
        while waiting and sweeps * waiting.sweep_work <= work - search.spent:
            if larger and waiting.states > GROWTH * product.states:
                break
            larger, waiting = waiting, next(products, None)
        if larger is None:
            break
        product, last = larger, search.climb(JointSolver(larger))
        gained, best = last.value - best.value, max(best, last, key=lambda found: found.value)
    if last.solver.work < _CHEAP * work:
        best = max(best, search.climb(last.solver, fineness=100), key=lambda found: found.value)
    return dataclasses.replace(best, work=search.spent)
