"""Solvers of the frame problem J = ΨJ, for a network or a general MDP.

For frozen weights Θ and V, J(z) is the least expected sum of c_Θ = V·y₀ + Θ·(y, d) from state z up to and
including the next renewal slot. States are numbered row-major in z. The exact map Ψ and the sampled map are
both contractions by 1 − φ in the max norm, so ‖J − J*‖ ≤ ‖ΨJ − J‖/φ for any J.

The solvers take slots as independent. On a network with memory they solve the problem of its marginal laws, which
is not its own, and they refuse hidden channels and φ = 0.

Wherever `samples` is an array, its rows are past observations, or just their event part (A, S).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.frames.problem import DEFAULT_WINDOW, MAX_WINDOW, Problem
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints

__all__ = ["Solution", "bellman_map", "policy_iteration", "robbins_monro", "sampled_value_iteration", "value_iteration"]


@dataclass(frozen=True)
class Solution:
    """A solver's value function `J`, a number for each state, and how far the solver got."""

    J: Floats
    iterations: int
    converged: bool
    error_bound: float | None
    """A bound on ‖J − J*‖. None where nothing is proved about J*: with samples, or on a network with memory."""


@long_kernel
def _draw_events(rules: Any, key: int, first: int, latent: Ints, observation: Floats, events: Floats) -> None:
    for row in range(len(events)):
        dynamics.draw_event(rules, key, first + row, latent, observation)
        for column in range(events.shape[1]):
            events[row, column] = observation[column]


def _fresh_samples(problem: Problem, seed: int, events: Floats) -> Any:
    """A function that fills `events` with the environment's events for that seed, from a given slot on."""
    key = streams.key_of(checks.whole("seed", seed, 0, 2**63 - 1))
    latent, observation = problem.dynamics.new_latent(), np.zeros(problem.dynamics.layout.size)
    draw = _draw_events.entry(problem.dynamics.rules, key, 0, latent, observation, events)
    return lambda first: draw(problem.dynamics.rules, key, first, latent, observation, events)


def _past_samples(problem: Problem, samples: Any) -> Floats:
    width = problem.dynamics.layout.event_size
    try:
        rows = np.asarray(samples, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or not len(rows) or rows.shape[1] < width:
        raise InputError(f"samples must have a row for each slot: an observation, or its first {width} numbers.")
    rows = rows[:, :width]
    possible = (rows >= 0) & (rows <= problem.dynamics.reachable[:width]) & (rows == np.floor(rows))
    for row, column in np.argwhere(~possible)[:1]:
        raise InputError(f"samples[{row}, {column}] is {rows[row, column]}, which no event has. Give raw observations.")
    return rows


def _sampled_map(problem: Problem, samples: Any, seed: int) -> Any:
    rows = None if np.isscalar(samples) else _past_samples(problem, samples)
    bellman = problem.sampled_map(checks.whole("samples", samples if rows is None else len(rows), 1, MAX_WINDOW))
    bellman.probabilities[:] = 1 / len(bellman.events)
    if rows is None:
        _fresh_samples(problem, seed, bellman.events)(0)
    else:
        bellman.events[:] = rows
    return bellman


def _frame(problem: Problem, bellman: Any, theta: Any, V: float, start: Any, banded: bool = False) -> FrameSolver:
    frame = FrameSolver(problem, bellman, banded)
    frame.weigh(checks.real("V", V), checks.reals("theta", theta, len(problem.dynamics.cost_names)))
    if start is not None:
        frame.values[:] = checks.reals("J", start, problem.states, -1e100, 1e100)
    return frame


def _distance(frame: FrameSolver, update: Floats) -> float:
    """A bound on the distance from J to the map's fixed point, given the map's image of J."""
    return float(np.abs(update - frame.values).max()) / frame.problem.dynamics.renewal_probability


def _proved(frame: FrameSolver, distance: float) -> float | None:
    return None if frame.problem.dynamics.has_memory else distance


def _iterate(frame: FrameSolver, tolerance: float, max_iterations: int, exact: bool) -> Solution:
    tolerance, most = checks.real("tolerance", tolerance), checks.whole("max_iterations", max_iterations)
    count = 0
    while (distance := _distance(frame, update := frame.backup())) > tolerance and count < most:
        frame.values[:] = update
        count += 1
    return Solution(frame.values, count, distance <= tolerance, _proved(frame, distance) if exact else None)


def bellman_map(
    network: Any, theta: Any, J: Any, *, V: float = DEFAULT_V, samples: Any = None, seed: int = 0
) -> Floats:
    """Apply the exact Bellman map Ψ, or a sampled one, to a value function once.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        theta: The frozen weights Θ, one for each of the network's `cost_names`.
        J: The value function, a number for each state.
        V: The weight of the penalty.
        samples: None for the exact map, a number of fresh samples, or an array of past ones.
        seed: The seed of fresh samples. They are the environment's events under that seed.

    Returns:
        ΨJ, a number for each state.
    """
    problem = problem_of(network)
    bellman = problem.exact_map() if samples is None else _sampled_map(problem, samples, seed)
    return _frame(problem, bellman, theta, V, J).backup()


def value_iteration(
    network: Any,
    theta: Any,
    *,
    V: float = DEFAULT_V,
    start: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 100_000,
) -> Solution:
    """Solve the frame problem by repeating J ← ΨJ.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        theta: The frozen weights Θ, one for each of the network's `cost_names`.
        V: The weight of the penalty.
        start: The first J, a number for each state. By default 0.
        tolerance: Stop when the distance to the fixed point is proved to be within this.
        max_iterations: Stop after this many steps in any case.

    Returns:
        The last J, with a bound on its distance from J*.
    """
    problem = problem_of(network)
    return _iterate(_frame(problem, problem.exact_map(), theta, V, start), tolerance, max_iterations, exact=True)


def sampled_value_iteration(
    network: Any,
    theta: Any,
    *,
    V: float = DEFAULT_V,
    samples: Any = DEFAULT_WINDOW,
    seed: int = 0,
    start: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 100_000,
) -> Solution:
    """Run value iteration on one batch of samples. It converges to that batch's fixed point, not to J*.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        theta: The frozen weights Θ, one for each of the network's `cost_names`.
        V: The weight of the penalty.
        samples: A number of fresh samples, or an array of past ones.
        seed: The seed of fresh samples.
        start: The first J, a number for each state. By default 0.
        tolerance: Stop when the distance to the fixed point is proved to be within this.
        max_iterations: Stop after this many steps in any case.

    Returns:
        The last J. Its `error_bound` is None.
    """
    problem = problem_of(network)
    frame = _frame(problem, _sampled_map(problem, samples, seed), theta, V, start)
    return _iterate(frame, tolerance, max_iterations, exact=False)


def policy_iteration(
    network: Any, theta: Any, *, V: float = DEFAULT_V, start: Any = None, max_iterations: int = 100_000
) -> Solution:
    """Solve the frame problem by replacing J with the cost of its greedy policy, until only rounding is left.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        theta: The frozen weights Θ, one for each of the network's `cost_names`.
        V: The weight of the penalty.
        start: The first J, a number for each state. By default 0.
        max_iterations: Stop after this many policies in any case.

    Returns:
        The last J, with a bound on its distance from J*.
    """
    problem = problem_of(network)
    frame = _frame(problem, problem.exact_map(), theta, V, start, banded=True)
    count = frame.iterate_policies(most := checks.whole("max_iterations", max_iterations, 1))
    error = _proved(frame, _distance(frame, frame.backup()))
    return Solution(frame.values, most if count is None else count, count is not None, error)


def robbins_monro(
    network: Any,
    theta: Any,
    *,
    V: float = DEFAULT_V,
    iterations: int = 10_000,
    window: int = DEFAULT_WINDOW,
    samples: Any = None,
    seed: int = 0,
    start: Any = None,
    tolerance: float = 0.01,
) -> Solution:
    """Approximate J* by the steps J ← J + (sampled ΨJ − J)/(k + 1), each on a new batch of samples.

    The error falls like k^(−φ), so it is slow for a small φ. There is no proven stopping rule: all the steps run.

    Args:
        network: A preset's name, a path, a dict, a `Network` or an `MDP`.
        theta: The frozen weights Θ, one for each of the network's `cost_names`.
        V: The weight of the penalty.
        iterations: The number of steps.
        window: The number of samples in a batch.
        samples: Past samples, taken in order and wrapping round. By default fresh ones are drawn.
        seed: The seed of fresh samples.
        start: The first J, a number for each state. By default 0.
        tolerance: `converged` says whether the mean residual of the second half of the steps puts the error within
            this share of ‖J‖.

    Returns:
        The last J. Its `error_bound` is None.
    """
    problem = problem_of(network)
    count, tolerance = checks.whole("iterations", iterations, 1), checks.real("tolerance", tolerance)
    window = checks.whole("window", window, 1, MAX_WINDOW)
    past = None if samples is None else _past_samples(problem, samples)
    bellman = _sampled_map(problem, window, seed)
    draw = _fresh_samples(problem, seed, bellman.events)
    frame = _frame(problem, bellman, theta, V, start)
    drift = np.zeros(problem.states)
    for k in range(count):
        if past is None:
            draw(k * window)
        else:
            bellman.events[:] = past.take(np.arange(k * window, (k + 1) * window), axis=0, mode="wrap")
        frame.prepare()
        residual = frame.backup() - frame.values
        frame.values += residual / (k + 1)
        if k >= count // 2:
            drift += residual / (count - count // 2)
    converged = _distance(frame, frame.values + drift) <= tolerance * np.abs(frame.values).max()
    return Solution(frame.values, count, bool(converged), None)
