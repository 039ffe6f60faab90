"""`FrameSolver`: solves one frame problem from Python, a step at a time so that Ctrl-C is heard."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpnet_agents.solvers.frames import iteration, maps
from mdpnet_agents.solvers.frames.iteration import Iterate
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.errors import UnsolvedError
from mdpnet_env.utils.arrays import Floats

_PREPARE, _SWEEP, _IMPROVE, _AVERAGE = range(4)


@long_kernel
def _work(bellman: Any, iterate: Iterate, theta: Floats, V: float, job: int) -> bool:
    """Do one of the solver's four jobs. They share a kernel, because each kernel would compile the map anew."""
    if job == _PREPARE:
        maps.prepare(bellman, V, theta)
    elif job == _IMPROVE:
        return iteration.improve(bellman, iterate, V, theta)
    else:
        iteration.sweep(bellman, iterate)
    if job == _AVERAGE:
        band, lower, averages = iterate.sinks
        iteration.factor(band, lower)
        for column in range(averages.shape[1]):
            for state in range(len(averages)):
                iterate.update[state] = averages[state, column]
            iteration.substitute(band, lower, iterate.update)
            averages[0, column] = iterate.update[0]
    return False


class FrameSolver:
    """A Bellman map with its weights (V, Θ) and its current value function J, which is `values`.

    Args:
        problem: The problem that the map belongs to.
        bellman: Its exact map or a sampled map.
        banded: Allocate the matrix that policy iteration and `averages` need.
        on_step: Called after each step, of which a large problem takes a second or two.
    """

    def __init__(
        self, problem: Problem, bellman: Any, banded: bool, on_step: Callable[[], None] = lambda: None
    ) -> None:
        self.problem, self.bellman, self._on_step = problem, bellman, on_step
        self._iterate = problem.new_iterate(banded)
        self.values = self._iterate.values
        self._theta, self._V = np.zeros(len(problem.dynamics.cost_names)), 0.0
        self._entry = _work.entry(bellman, self._iterate, self._theta, 0.0, 0)

    def _do(self, job: int, iterate: Iterate | None = None) -> bool:
        settled = self._entry(self.bellman, iterate or self._iterate, self._theta, self._V, job)
        self._on_step()
        return settled

    def weigh(self, V: float, theta: Floats) -> None:
        """Set the weights V and Θ of the slot's cost c_Θ."""
        self._V, self._theta[:] = float(V), theta
        self.prepare()

    def prepare(self) -> None:
        """Update the map's tables after its events have been overwritten."""
        self._do(_PREPARE)

    def backup(self) -> Floats:
        """Return ΨJ, the Bellman map applied to the current J."""
        self._do(_SWEEP)
        return self._iterate.update.copy()

    def iterate_policies(self, most: int) -> int | None:
        """Take up to `most` steps of policy iteration. Returns those that changed J, or None if all of them did."""
        return next((count for count in range(most) if self._do(_IMPROVE)), None)

    def solve(self, V: float, theta: Floats) -> None:
        """Set the weights, and replace J by the fixed point J* for them."""
        self.weigh(V, theta)
        if self.iterate_policies(iteration.POLICIES_PER_STATE * len(self.values)) is None:
            raise UnsolvedError("Policy iteration did not converge.")

    def greedy_cost(self, V: float, theta: Floats) -> float:
        """The expected frame cost from state 0, under these weights, of the policy that is greedy for J."""
        return float(self.averages() @ np.r_[V, theta]) / self.problem.dynamics.renewal_probability

    def averages(self) -> Floats:
        """The long-run averages (ȳ₀, ȳ, d̄) of the policy that is greedy for J."""
        totals = np.zeros((len(self.values), 1 + len(self._theta)))
        self._do(_AVERAGE, self._iterate._replace(sinks=self._iterate.sinks._replace(averages=totals)))
        averages: Floats = self.problem.dynamics.renewal_probability * totals[0]
        return averages
