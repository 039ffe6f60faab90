"""Each of the paper's bounds beside what a run of `ssp-exact` shows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_agents.evaluation.runner import blocks
from mdpnet_agents.registry import builtin
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.frames.problem import MAX_WINDOW, Problem
from mdpnet_agents.ssp.bounds import bounds
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats

SOLVED_FRAMES = 20  # The frames, drawn at random from the run, whose problems are solved again.
_BLOCK = 20_000
NOTES = (
    "ssp-exact is a (C, δ)-approximation with C = δ = 0. ssp has no proved (C, δ): the paper does not bound the "
    "error of its Robbins-Monro updates, so Theorem 1 says nothing about it.",
    f"The simulated iterations and delayed constant are the worst over {SOLVED_FRAMES} of the run's frames.",
)


class Guarantee(NamedTuple):
    """One of the paper's bounds, and the value that a run showed."""

    name: str
    meaning: str
    bound: float
    simulated: float


@dataclass
class _Observed:
    """Running statistics of a run, and a reservoir of (Θ at the window's start, Θ at the frame's start)."""

    frames: list[tuple[Floats, Floats]]
    largest: float = 0.0
    forced: float = 0.0
    count: int = 0  # Finished frames, to which the two sums belong.
    backlog: float = 0.0
    excess_drift: float = 0.0


def _observe(problem: Problem, V: float, window: int, slots: int, progress: Progress) -> tuple[_Observed, Floats]:
    """Run `ssp-exact`, and return its statistics and its mean y₀ and costs."""
    layout, width = problem.dynamics.layout, len(problem.dynamics.cost_names)
    run = Rollout(problem.dynamics, builtin.build("ssp-exact", problem, V, True), FIRST_RESERVED_SEED)
    seen, generator = _Observed([]), np.random.default_rng(0)
    history = np.zeros((window, width))  # Θ in the slots up to the block's first.
    frozen, totals, at_start, done = np.zeros(width), np.zeros(1 + width), np.zeros(1 + width), 0
    for count in blocks(slots, _BLOCK):
        log = run.log(count)
        thetas = np.vstack([log.observations[1:], run.totals[0].observation])[:, layout.queues]
        history = np.vstack([history[-window:], thetas])
        sums = np.cumsum(np.vstack([totals, log.costs]), axis=0)[1:]
        renewals = np.flatnonzero(problem.dynamics.split(log.observations)["renewal"])
        seen.largest = max(seen.largest, float(np.abs(log.costs).max()))
        seen.forced += float(log.costs[renewals, 0].sum())
        for slot in renewals:
            theta = history[slot + window]
            seen.count += 1
            seen.backlog += frozen.sum()
            seen.excess_drift += 0.5 * (theta @ theta - frozen @ frozen) - frozen @ (sums[slot] - at_start)[1:]
            frozen, at_start = theta, sums[slot]
            pair = history[slot + 1].copy(), theta.copy()
            if len(seen.frames) < SOLVED_FRAMES:
                seen.frames.append(pair)
            elif (place := generator.integers(seen.count)) < SOLVED_FRAMES:
                seen.frames[place] = pair
        totals, done = sums[-1], done + count
        progress(0.8 * done / slots)
    return seen, totals / slots


def _regrets(frame: FrameSolver, V: float, delayed: Floats, theta: Floats, allowed: float) -> tuple[float, float]:
    """Return a frame's loss from acting on delayed weights, and the value iterations until the loss is `allowed`."""
    frame.solve(V, delayed)
    mismatched = frame.greedy_cost(V, theta)
    frame.solve(V, theta)
    best, rounding = frame.values[0], 1e-9 * (1 + np.abs(frame.values).max())
    frame.values[:] = 0
    steps = 0
    while frame.greedy_cost(V, theta) - best > allowed + rounding:
        frame.values[:] = frame.backup()
        steps += 1
    return max(mismatched - best, 0.0), steps


def table(
    network: Any, V: float, C: float, delta: float, window: int, slots: int, progress: Progress
) -> list[Guarantee]:
    """Run `ssp-exact` for `slots` slots, and set each of `bounds`' guarantees beside the run's value."""
    problem = problem_of(network)
    window, slots = checks.whole("window", window, 1, MAX_WINDOW), checks.whole("slots", slots, 1)
    rough, exact = bounds(problem, V=V, C=C, delta=delta, window=window), bounds(problem, V=V, window=window)
    seen, means = _observe(problem, V, window, slots, progress)
    frame = FrameSolver(problem, problem.exact_map(), banded=True)
    regrets = [_regrets(frame, V, old, theta, C + delta * (V + theta.sum())) for old, theta in seen.frames]
    delayed, steps = np.max(regrets, axis=0) if regrets else (math.nan, math.nan)
    frames, phi = seen.count or math.nan, problem.dynamics.renewal_probability
    approximate = f"with C = {C:g}, δ = {delta:g}"
    rows = [
        Guarantee("beta", "β, the largest |y| or |d| in a slot", exact.beta, seen.largest),
        Guarantee("B", "B, φ² × a frame's drift beyond its linear term", exact.B, phi**2 * seen.excess_drift / frames),
        Guarantee("epsilon", "ε, the slack in every constraint", exact.epsilon, 0.0 - means[1:].max(initial=-math.inf)),
        Guarantee("queue_bound", "mean ΣΘ at frame starts (Theorem 1)", exact.queue_bound, seen.backlog / frames),
        Guarantee("penalty_bound", f"{problem.penalty_name} a slot (Theorem 1)", exact.penalty_bound, means[0]),
        Guarantee("approximate_queue_bound", f"mean ΣΘ {approximate}", rough.queue_bound, seen.backlog / frames),
        Guarantee("approximate_penalty_bound", f"{problem.penalty_name} {approximate}", rough.penalty_bound, means[0]),
        Guarantee("iterations", f"value iterations {approximate}", rough.iterations, steps),
        Guarantee("delayed_constant", f"C = 2θ/φ from delayed queues, W = {window}", exact.delayed_constant, delayed),
    ]
    if exact.forced_drops is not None:
        rows.append(Guarantee("forced_drops", "drops a slot at renewals", exact.forced_drops, seen.forced / slots))
    return rows
