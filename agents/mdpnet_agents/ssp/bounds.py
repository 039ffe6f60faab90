"""The paper's guarantees as numbers. docs/paper.md says where each comes from."""

import math
from dataclasses import dataclass
from typing import Any

from mdpnet_agents.solvers.duals import optimum
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import DEFAULT_WINDOW, FACTORED
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.utils import checks

__all__ = ["Bounds", "bounds"]


@dataclass(frozen=True)
class Bounds:
    """The paper's constants and guarantees. A bound is infinite where the paper gives none: ε ≤ φδ, or V = 0."""

    beta: float
    """No |y₀|, |y_l| or |d_n| is larger."""
    B: float
    """A frame's drift exceeds its linear term by at most B/φ² (Lemma 1)."""
    epsilon: float
    """The slack of Assumption 2."""
    queue_bound: float
    """On the mean of ΣΘ at the starts of frames, for a (C, δ)-approximation (Theorem 1)."""
    penalty_bound: float
    """On the long-run ȳ₀, for a (C, δ)-approximation (Theorem 1)."""
    iterations: float
    """Steps of value iteration from J = 0 that give a (C, δ)-approximation: for any Θ if δ > 0, else for ΣΘ up to
    `queue_bound`."""
    delayed_constant: float
    """The C = 2θ/φ that weights from the start of the window add."""
    forced_drops: float | None
    """On the drops a slot that renewals force. None for a general MDP."""


def _steps(phi: float, ratio: float) -> float:
    """The least k ≥ 0 with (1 − φ)^(k + 1) ≤ ratio."""
    if ratio >= 1 - phi:
        return 0
    return math.ceil(math.log(ratio) / math.log1p(-phi)) - 1 if ratio > 0 else math.inf


def bounds(
    network: Any = "paper", *, V: float = DEFAULT_V, C: float = 0, delta: float = 0, window: int = DEFAULT_WINDOW
) -> Bounds:
    """Evaluate the paper's guarantees for an agent whose cost in every frame is within C + δ(V + ΣΘ) of the least.

    The paper calls such an agent a (C, δ)-approximation. `ssp-exact` is one with C = δ = 0.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        V: The weight of the penalty against the queues.
        C: The approximation's additive error.
        delta: The approximation's error δ for each unit of V + ΣΘ.
        window: The number of slots by which the weights lag in the delayed-queue analysis.

    Returns:
        The constants of the analysis, and Theorem 1's bounds on the queues and the penalty.

    Raises:
        InputError: The network has memory, hidden channels or no renewals, so the analysis does not hold.
    """
    V, C, delta = checks.real("V", V), checks.real("C", C), checks.real("delta", delta)
    window = checks.whole("window", window, 1)
    problem = problem_of(network)
    advice = "Use lower_bound, or mdpnet lower-bound, which needs no frames."
    FACTORED.without("memory").require("The paper's analysis", problem.dynamics, advice)
    best, beta = optimum(problem), problem.largest_cost()
    phi, count, epsilon = problem.dynamics.renewal_probability, len(best.duals), best.slack
    B = (2 - phi) * beta**2 * count / 2

    queue_bound = penalty_bound = math.inf
    if epsilon > phi * delta:
        queue_bound = (B / phi + C * phi + V * (phi * delta + 2 * beta)) / (epsilon - phi * delta)
        if V > 0:
            penalty_bound = best.value + (B / phi + C * phi) / V + phi * delta * (1 + (beta - best.value) / epsilon)

    # After k steps the greedy policy loses at most 2(1 − φ)^(k + 1)·β·(V + ΣΘ)/φ² (Lemma 3 and Appendix C).
    allowed = delta or (C / (V + queue_bound) if V + queue_bound else math.inf)
    # In the window's W − 1 slots each weight moves by at most β a slot, and it multiplies a cost of at most β.
    theta = (window - 1) * count * beta**2

    forced = None
    if isinstance(problem, NetworkProblem):
        forced = phi * float(sum(problem.dynamics.buffers + problem.dynamics.means[0, : problem.rules.delay_count]))
    iterations = _steps(phi, allowed * phi**2 / (2 * beta)) if beta else 0
    return Bounds(beta, B, epsilon, queue_bound, penalty_bound, iterations, 2 * theta / phi, forced)
