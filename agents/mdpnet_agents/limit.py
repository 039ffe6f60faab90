"""A lower bound on the drop rate at a given mean ΣQ, for one-server networks.

Pool the stability queues into one that gets all their arrivals and the best of their channels. Whatever a
policy does on the real network can be copied there with the same drops and no larger backlog, so the pooled
problem's optimum is a bound. Its states are (z, Q). Packets above a cap on Q vanish, which only relaxes it
further, and the constraint d̄ ≤ 0, which every stable policy meets, keeps the cap from being exploited.

At any prices and for any relative values h, min(Th − h) is at most the least average cost. So what is returned
is a bound however early the search stops.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpnet_agents.columns import Search
from mdpnet_agents.loading import problem_of
from mdpnet_agents.network_problem import NetworkProblem
from mdpnet_agents.optimality import optimum
from mdpnet_agents.problem import Problem
from mdpnet_env import checks, sources
from mdpnet_env.arrays import Array, Floats, Ints
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network_dynamics import NetworkDynamics
from mdpnet_env.tabulation import Tabulated

__all__ = ["Limit", "drop_limit"]

MAX_CHOICES = 40_000  # States × events × feasible actions, before Q multiplies them.
MAX_STEP = 32  # The most packets by which the pooled queue can move in a slot.
_GAP = 1e-5
_LEAK = 1e-10  # A discount this small keeps the linear systems regular under any policy.


@dataclass(frozen=True)
class Limit:
    stability_backlog: Floats
    penalty: Floats
    """No policy that meets the limits with that mean ΣQ drops less. Infinite where no policy has so small a ΣQ."""
    pooled: bool
    """False where the optimum stands in."""
    note: str


def _pooled_network(problem: NetworkProblem) -> tuple[NetworkDynamics, Floats]:
    """The network with one stability queue, and the law of any arrivals that are left out of its events."""
    network, delayed, laws = problem.dynamics.source, problem.rules.delay_count, problem.dynamics.marginals
    count = problem.rules.queue_count
    if sum(len(law) - 1 for law in laws[delayed:count]) > sources.MAX_PACKETS:
        raise TooLargeError
    if network.events:
        rows = [
            {
                "probability": event.probability,
                "arrivals": [*event.arrivals[:delayed], sum(event.arrivals[delayed:])],
                "channels": [*event.channels[:delayed], max(event.channels[delayed:])],
            }
            for event in network.events
        ]
        return NetworkDynamics(network.replace(stability_queues=[{}], events=rows, conflicts=[])), np.ones(1)
    arrivals = functools.reduce(np.convolve, laws[delayed:count])
    # Counts too rare to matter become the largest one kept. Fewer arrivals can only lower the bound.
    kept = int(np.searchsorted(np.cumsum(arrivals), 1 - 1e-9)) + 1
    arrivals = np.r_[arrivals[: kept - 1], arrivals[kept - 1 :].sum()]
    channels = laws[count + delayed :]
    width = max(map(len, channels))
    below = np.prod([np.cumsum(np.pad(law, (0, width - len(law)))) for law in channels], axis=0)
    pool = {"arrivals": 0, "channel": np.clip(np.diff(below, prepend=0), 0, 1)}
    return NetworkDynamics(network.replace(stability_queues=[pool], conflicts=[])), arrivals


class _Pool:
    """The pooled network's decisions, by situation (z, event, renewal) and choice, padded by repetition."""

    def __init__(self, problem: NetworkProblem) -> None:
        model, self.arrivals = _pooled_network(problem)
        if max(len(self.arrivals), model.high[: model.layout.renewal].max()) > MAX_STEP:
            raise TooLargeError
        if 2 * problem.states * model.event_count() > MAX_CHOICES:
            raise TooLargeError
        table = Tabulated(model)
        self.states = len(table.states)
        arrays: list[Array] = [*table.decisions[:3]]
        allowed, following, costs = (np.moveaxis(array, 2, 3) for array in arrays)
        allowed = allowed.reshape(-1, allowed.shape[3])
        counts = allowed.sum(axis=1)
        if len(allowed) * counts.max() > MAX_CHOICES:
            raise TooLargeError
        places = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        choices = np.take_along_axis(np.argsort(~allowed, axis=1, kind="stable"), places, axis=1)
        situations = np.arange(len(allowed))[:, None]
        self.following: Ints = following.reshape(allowed.shape)[situations, choices]
        self.costs: Floats = costs.reshape(*allowed.shape, -1)[situations, choices]
        self.steps: Ints = self.costs[..., -1].astype(np.int64)
        self.costs[..., -1] += sources.mean(self.arrivals)
        phi = model.renewal_probability
        self.chances = np.tile(np.outer(table.probabilities, [1 - phi, phi]).ravel(), self.states)
        self.origins = np.repeat(np.arange(self.states), len(allowed) // self.states)


class _Pricer:
    """Average-cost policy iteration on (z, Q). Decisions see W, which is Q with the slot's arrivals."""

    def __init__(self, pool: _Pool, backlog: float) -> None:
        self.pool, self.backlog, self.unit = pool, backlog, max(backlog, 1.0)
        self.levels = levels = min(int(8 * backlog) + 40, 300)
        self.seen = seen = levels + len(pool.arrivals) - 1
        after = np.clip(np.arange(seen)[:, None] + pool.steps[:, None, :], 0, levels - 1)
        self.targets = after * pool.states + pool.following[:, None, :]  # (situations, W, choices)
        self.sources = np.arange(seen) * pool.states + pool.origins[:, None]
        spread = sparse.diags(list(pool.arrivals), range(len(pool.arrivals)), shape=(levels, seen))
        self.arrive = sparse.kron(spread, sparse.identity(pool.states), format="csr")
        self.excess = np.repeat(np.arange(levels) - backlog, pool.states) / self.unit
        self.values = np.zeros(levels * pool.states)
        self.lines: list[tuple[float, float]] = []  # Each bounds the drops by intercept − slope·ΣQ.

    def _expected(self, by_situation: Floats) -> Floats:
        weighted = (self.pool.chances[:, None] * by_situation).ravel()
        expected: Floats = self.arrive @ np.bincount(self.sources.ravel(), weighted)
        return expected

    def __call__(self, V: float, prices: Floats) -> tuple[Floats, float]:
        pool, weights = self.pool, np.r_[V, prices]
        priced = (pool.costs @ weights[:-1])[:, None, :]
        situations, count = np.arange(len(pool.costs))[:, None], len(self.values)
        column, bound = None, -math.inf
        for _ in range(50):
            totals = priced + self.values[self.targets]
            policy = totals.argmin(axis=2)[..., None]
            gains = self._expected(np.take_along_axis(totals, policy, 2)[..., 0]) + prices[-1] * self.excess
            bound = max(bound, float((gains - self.values).min()))
            if column is not None and column @ weights - bound < 0.1 * _GAP:
                break
            chances = np.broadcast_to(pool.chances[:, None], self.sources.shape).ravel()
            moves = (self.sources.ravel(), np.take_along_axis(self.targets, policy, 2).ravel())
            transition = self.arrive @ sparse.csr_matrix((chances, moves), shape=(self.seen * pool.states, count))
            system = (sparse.identity(count) - (1 - _LEAK) * transition).tocsc()
            # With h fixed at 0 in the first state, its column carries the average cost instead.
            solver = splu(sparse.hstack([system[:, 1:], np.ones((count, 1))], format="csc"), permc_spec="NATURAL")
            costs = np.moveaxis(pool.costs[situations, policy[..., 0]], -1, 0)
            solved = solver.solve(np.column_stack([*map(self._expected, costs), self.excess]))
            column, self.values = solved[-1], np.r_[0.0, solved[:-1] @ weights]
        if V:
            slope = prices[-1] / self.unit
            self.lines.append((bound + slope * self.backlog, slope))
        assert column is not None
        return column, bound


def _why_not(problem: Problem) -> str | None:
    if not isinstance(problem, NetworkProblem) or problem.rules.servers > 1:
        return "pooling needs a network with one server"
    if problem.rules.delay_count == problem.rules.queue_count:
        return "there is no stability queue"
    return None if problem.independent_slots else "a trace is not i.i.d., so neither it nor pooling is a bound"


def drop_limit(network: Any, stability_backlog: float | Iterable[float]) -> Limit:
    """The least drop rate that any policy within the limits can have, at each mean ΣQ given."""
    given = list(stability_backlog) if isinstance(stability_backlog, Iterable) else [stability_backlog]
    backlogs = checks.reals("stability_backlog", given, len(given))
    problem = problem_of(network)
    best = optimum(problem)
    limits = np.full(len(backlogs), best.value)
    if (reason := _why_not(problem)) is None:
        assert isinstance(problem, NetworkProblem)
        try:
            pool = _Pool(problem)
        except TooLargeError:
            reason = "the network is too large for pooling"
    if reason is not None:
        return Limit(backlogs, limits, False, f"The optimum stands in for the limit: {reason}.")

    rows = pool.costs.shape[-1]
    for backlog in np.unique(backlogs):
        pricer = _Pricer(pool, float(backlog))
        search = Search(pricer, _GAP)
        worst = search.least_worst_cost(np.full(rows, 1 / rows), enough=-1e-3)
        if worst.lower > 0:
            limits[backlogs == backlog] = math.inf
            continue
        least = search.least_penalty(
            np.r_[best.duals[: rows - 2], best.duals[rows - 2 :].min(), 0.01], max(worst.upper, 0.0)
        )
        limits = np.max([limits, *(intercept - slope * backlogs for intercept, slope in pricer.lines)], axis=0)
        if least.upper < best.value + 2 * _GAP:
            break  # The bound only falls from here, and the optimum is under it.
    return Limit(backlogs, limits, True, "The limit is the lower bound from pooling the stability queues.")
