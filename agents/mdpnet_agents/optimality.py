"""The least average penalty of any policy that meets the constraints, by column generation.

A column is one frame policy's averages (ȳ₀, ȳ, d̄). Frames are independent, so mixing policies mixes their
columns, and a small linear program finds the best mix. Its duals λ price the next column, which solves the
frame problem with V = 1 and Θ = λ. For any λ ≥ 0, φ·J*(0) bounds the optimum from below, so the search ends
with a certificate. The same search with V = 0 and Σλ = 1 finds the slack ε.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from mdpnet_agents.loading import problem_of
from mdpnet_agents.problem import Problem
from mdpnet_agents.ssp.frame import Frame
from mdpnet_env.arrays import Floats
from mdpnet_env.errors import InputError

GAP = 1e-9  # The search ends when the bounds are this close, relative to the size of the columns.
ACCEPTED_GAP = 1e-6  # The most that is accepted if rounding stalls it first.
_MAX_ROUNDS = 2000
_KEPT = 64
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


@dataclass(frozen=True)
class Optimum:
    value: float
    """The least ȳ₀: for a network, the drop rate."""
    duals: Floats
    """The constraints' prices λ, ordered as Θ."""
    slack: float
    """The paper's ε: the most by which a policy can meet every constraint. Infinite if there are none."""
    lower_bound: float
    """φ·J*(0) at the duals, which certifies the value."""
    cost_names: tuple[str, ...]


class InfeasibleError(InputError):
    """No policy meets the constraints named in `constraints` together. `slack` is negative."""

    def __init__(self, constraints: tuple[str, ...], slack: float) -> None:
        super().__init__(constraints, slack)
        self.constraints, self.slack = constraints, slack

    def __str__(self) -> str:
        names = ", ".join(self.constraints[:8])
        if len(self.constraints) > 8:
            names += f" and {len(self.constraints) - 8} more"
        return (
            f"The problem is infeasible: no policy meets {names}. At best one is missed by {-self.slack:.4g} "
            "a slot. Lower the arrivals or loosen the limits."
        )


class _Search:
    """The columns found so far. Twin constraints share one row, their mean, and so one price."""

    def __init__(self, problem: Problem) -> None:
        self.frame = Frame(problem, problem.exact_map(), banded=True)
        self.labels = problem.twins()
        self.sizes = np.bincount(self.labels)
        self.columns: list[Floats] = []

    def spread(self, prices: Floats) -> Floats:
        spread: Floats = (prices / self.sizes)[self.labels]
        return spread

    def price(self, V: float, prices: Floats) -> float:
        """Add the best column at these prices, and return the lower bound that it proves."""
        frame = self.frame
        frame.weigh(V, self.spread(prices))
        frame.solve()
        averages = frame.averages()
        self.columns.append(np.r_[averages[0], np.bincount(self.labels, averages[1:]) / self.sizes])
        # J* ≥ J + min(ΨJ − J)/φ for any J, so the bound holds whatever rounding did to J.
        phi = frame.problem.dynamics.renewal_probability
        return float(phi * frame.values[0] + (frame.backup() - frame.values).min())

    def mix(self, V: float, allowed: float) -> tuple[float, Floats]:
        """The best mix's objective and prices. With V = 0 the objective is the largest cost, −ε."""
        table = np.array(self.columns).T
        count, rows = len(self.columns), len(self.sizes)
        result = linprog(
            c=np.r_[V * table[0], 1 - V],
            A_ub=np.c_[table[1:], np.full(rows, V - 1)] if rows else None,
            b_ub=np.full(rows, allowed) if rows else None,
            A_eq=np.r_[np.ones(count), 0][None],
            b_eq=[1],
            bounds=[(0, None)] * count + [(0, 0) if V else (None, None)],
            method="highs-ds",
            options=_HIGHS,
        )
        if not result.success:
            raise RuntimeError(f"The optimum's linear program failed: {result.message}")
        prices = np.maximum(-result.ineqlin.marginals, 0.0) + 0.0
        if count > 4 * rows + 50:
            reduced = V * table[0] + prices @ table[1:] - (result.x[:count] > 0)
            self.columns = [self.columns[index] for index in np.sort(np.argsort(reduced)[: 3 * rows + 25])]
        return float(result.fun), prices if V else prices / prices.sum()

    def minimise(self, V: float, start: Floats, allowed: float = 0.0) -> tuple[float, float, Floats]:
        """The upper bound, the lower bound and the prices that prove the latter."""
        lower, best = self.price(V, start) - allowed * start.sum(), start
        scale = max(float(np.abs(self.columns).max()), 1e-3)
        for _ in range(_MAX_ROUNDS):
            upper, prices = self.mix(V, allowed)
            if upper - lower <= GAP * scale:
                break
            # The master's prices swing wildly when there are many, so points near the best are tried too.
            trials = [prices] + [best + share * (prices - best) for share in (0.3, 0.03, 0.001)]
            for trial in trials:
                if (bound := self.price(V, trial) - allowed * trial.sum()) > lower:
                    lower, best = bound, trial
        if upper - lower > ACCEPTED_GAP * scale:
            raise RuntimeError(f"The optimum was not certified: it lies between {lower} and {upper}.")
        return upper, lower, best


def _solve(problem: Problem) -> Optimum:
    search = _Search(problem)
    names = problem.dynamics.cost_names
    slack = np.inf
    if names:
        worst, proven, prices = search.minimise(0.0, search.sizes / len(names))
        slack = 0.0 - worst
        if proven > GAP:
            clash = search.spread(prices) > 1e-6 / len(names)
            raise InfeasibleError(tuple(name for name, bad in zip(names, clash, strict=True) if bad), slack)
    value, lower, prices = search.minimise(1.0, np.zeros(len(search.sizes)), max(-slack, 0.0))
    duals = search.spread(prices)
    duals.flags.writeable = False
    return Optimum(value + 0.0, duals, max(slack, 0.0), min(lower, value), names)


_known: dict[tuple[str, tuple[str, ...]], Optimum] = {}


def optimum(network: Any = "paper") -> Optimum:
    """The optimum of a network or a general MDP. Raises `InfeasibleError` if it has none."""
    problem = problem_of(network)
    key = problem.fingerprint, problem.dynamics.cost_names
    if (found := _known.get(key)) is None:
        if len(_known) >= _KEPT:
            _known.clear()
        found = _known[key] = _solve(problem)
    return found
