"""Dynamic programming for one frame of the paper's algorithm: Bellman maps and their solvers.

docs/notation.md defines the symbols.
"""

from typing import Any

from mdpnet_agents.solvers.frames.mdp import MDPProblem
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_agents.solvers.frames.tabulated import TabulatedProblem
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network.loader import NetworkDynamics


def problem_of(source: Any) -> Problem:
    """Return the `Problem` of a preset's name, a path, a dict, a `Network`, an `MDP` or a `Dynamics`."""
    if isinstance(source, Problem):
        return source
    dynamics = dynamics_of(source)
    if isinstance(dynamics, MDPDynamics):
        return MDPProblem(dynamics)
    assert isinstance(dynamics, NetworkDynamics)
    tabulated = dynamics.listed or dynamics.deadlines.any() or dynamics.rules.links["energy"].any()
    return (TabulatedProblem if tabulated else NetworkProblem)(dynamics)
