"""From whatever a user passes as a network to its `Problem`."""

from typing import Any

from mdpnet_agents.mdp_problem import MDPProblem
from mdpnet_agents.network_problem import NetworkProblem
from mdpnet_agents.problem import Problem
from mdpnet_env.loading import dynamics_of
from mdpnet_env.mdp_dynamics import MDPDynamics
from mdpnet_env.network_dynamics import NetworkDynamics


def problem_of(source: Any) -> Problem:
    if isinstance(source, Problem):
        return source
    dynamics = dynamics_of(source)
    if isinstance(dynamics, MDPDynamics):
        return MDPProblem(dynamics)
    assert isinstance(dynamics, NetworkDynamics)
    return NetworkProblem(dynamics)
