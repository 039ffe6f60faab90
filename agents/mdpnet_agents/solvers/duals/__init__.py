"""The optimum of a network or a general MDP, and lower bounds on it."""

from mdpnet_agents.solvers.duals.exact import InfeasibleError, Optimum, optimum

__all__ = ["InfeasibleError", "Optimum", "optimum"]
