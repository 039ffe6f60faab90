"""A general MDP as a `Problem`."""

import numpy as np

from mdpnet_agents.problem import Problem
from mdpnet_agents.ssp.mdp_map import MDPMap
from mdpnet_env.arrays import Floats
from mdpnet_env.mdp_dynamics import MDPDynamics


class MDPProblem(Problem):
    dynamics: MDPDynamics
    penalty_name = "penalty"

    def __init__(self, dynamics: MDPDynamics) -> None:
        self.dynamics, self._tables = dynamics, dynamics.tables
        self.states, self.fingerprint = len(dynamics.source.states), dynamics.fingerprint

    def exact_map(self) -> MDPMap:
        probabilities = self._tables.probabilities
        return self._map(np.arange(len(probabilities), dtype=np.float64), probabilities.copy())

    def sampled_map(self, samples: int) -> MDPMap:
        return self._map(np.zeros(samples), np.zeros(samples))

    def reach(self) -> tuple[int, int]:
        first = self._tables.first_move
        starts = first[:: (len(first) - 1) // self.states]
        steps = self._tables.targets - np.repeat(np.arange(self.states), np.diff(starts))
        return -int(steps.min(initial=0)), int(steps.max(initial=0))

    def allowances(self, observation: Floats, costs: Floats) -> Floats:
        # For y = use − limit with a use that can be zero, the most negative y is the limit.
        layout = self.dynamics.layout
        limits = self._tables.costs[..., 1 : 1 + layout.stability - layout.theta]
        return np.asarray(0.0 - limits.min(axis=(0, 1, 2, 3), initial=0.0))

    def queue_figures(self, observation: Floats, drops: Floats) -> tuple[Floats, Floats]:
        return np.zeros(0), np.zeros(0)

    def largest_cost(self) -> float:
        return float(np.abs(self._tables.costs).max())

    def _map(self, events: Floats, probabilities: Floats) -> MDPMap:
        dynamics = self.dynamics
        weights = np.zeros(1 + len(dynamics.cost_names))
        return MDPMap(dynamics.rules, dynamics.renewal_probability, events.reshape(-1, 1), probabilities, weights)
