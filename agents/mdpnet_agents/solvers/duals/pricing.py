"""The two ways to find the best policy at given prices exactly: frame by frame, or on the joint MDP."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.frames.problem import INDEPENDENT_FRAMES, Problem, TableTooLargeError
from mdpnet_agents.solvers.queues.certified_solver import CertifiedSolver
from mdpnet_agents.solvers.queues.model import queue_models, twins
from mdpnet_agents.solvers.queues.product import Product
from mdpnet_env.errors import TooLargeError, UnsupportedError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats, Ints

MAX_WORK = 8e9  # In the units of `Product.move_work`: about a quarter of a minute.
_SWEEPS = 20_000  # Fewer sweeps over the states than this are unlikely to be enough.
_ERROR = 1e-10
_POINTER = "lower_bound, or the command mdpnet lower-bound, gives a certified bound in its place."


class Pricing(NamedTuple):
    # From V and Θ: the best policy's averages (ȳ₀, ȳ, d̄), and a lower bound on V·ȳ₀ + Θ·(ȳ, d̄) for any policy.
    best_policy: Callable[[float, Floats], tuple[Floats, float]]
    twins: Ints  # A label for each constraint, shared by those that a symmetry exchanges.


def has_independent_frames(problem: Problem) -> bool:
    """Whether renewals cut a run into independent frames. A trace counts as its empirical distribution."""
    return not INDEPENDENT_FRAMES.refusal(problem.dynamics)


def framed(problem: Problem) -> Problem:
    """Give renewals to links that spend energy and have no delay queue. That changes nothing, and makes frames."""
    model = problem.dynamics
    if model.listed and not (model.delay_count or model.renewal_probability) and model.rules.links["energy"].any():
        return problem_of(model.source.replace(renewal_probability=1))
    return problem


def pricing_of(problem: Problem, on_step: Callable[[], None]) -> Pricing:
    """Choose the way that is exact for this problem. Errors for a network point to `lower_bound`."""
    if not isinstance(problem.dynamics, NetworkDynamics):
        return _by_frames(problem, on_step)
    try:
        return _by_frames(problem, on_step) if has_independent_frames(problem) else _by_joint_solver(problem.dynamics)
    except TableTooLargeError as error:
        raise TableTooLargeError(error.reason, _POINTER) from None


def _by_frames(problem: Problem, on_step: Callable[[], None]) -> Pricing:
    frame, phi = FrameSolver(problem, problem.exact_map(), True, on_step), problem.dynamics.renewal_probability

    def best_policy(V: float, theta: Floats) -> tuple[Floats, float]:
        frame.solve(V, theta)
        averages = frame.averages()
        # J* ≥ J + min(ΨJ − J)/φ for any J, so the bound holds whatever rounding did to J.
        return averages, float(phi * frame.values[0] + (frame.backup() - frame.values).min())

    return Pricing(best_policy, problem.twins())


def _by_joint_solver(dynamics: NetworkDynamics) -> Pricing:
    """Raises `UnsupportedError` where the joint MDP is not the network itself, and `TooLargeError`."""
    models = queue_models(dynamics, "optimum")
    if not all(model.faithful for model in models):
        raise UnsupportedError(
            "There is no exact optimum where the scheduler must guess a chain's state, as with a hidden channel that "
            f"has memory or a count that two states can give. {_POINTER}"
        )
    periods = [known.period for model in models for known in (model.known_arrivals, model.known_channel)]
    if any(math.gcd(*pair) > 1 for pair in itertools.combinations(periods, 2)):
        raise UnsupportedError(
            f"Two periodic chains keep the phases that they start in, so there is no single optimum. {_POINTER}"
        )
    try:
        product = Product(dynamics, models)
    except TooLargeError as error:
        raise TooLargeError(f"{error} {_POINTER}") from None
    too_long = TooLargeError(f"An exact optimum over {product.states:,} joint states would take too long. {_POINTER}")
    if _SWEEPS * product.sweep_work > MAX_WORK:
        raise too_long
    solver = CertifiedSolver(product)

    def best_policy(V: float, theta: Floats) -> tuple[Floats, float]:
        averages, bound = solver.solve(np.r_[V, theta, 0.0], _ERROR * (V + theta.sum()), MAX_WORK)
        if solver.work >= MAX_WORK:
            raise too_long
        return averages[:-1], bound

    return Pricing(best_policy, twins(dynamics, models))
