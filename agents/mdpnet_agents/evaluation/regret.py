"""Computes a policy's exact expected cost over one frame, and its regret against the least cost J*.

With Θ frozen, a policy on (Ω, z, Θ) makes z a Markov chain that stops at the renewal. Its cost J solves
J = c + PJ, where c is the expected c_Θ of a slot and P holds the moves without a renewal. The paper calls a policy
a (C, δ)-approximation if J(0) − J*(0) ≤ C + δ(V + ΣΘ) for every Θ.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mdpnet_agents.controllers.base import BuiltInAgent
from mdpnet_agents.controllers.heuristics import RandomAgent
from mdpnet_agents.evaluation.caller import Caller, stack
from mdpnet_agents.registry.contender import Agent, Contender, ProblemLike, env_arguments, wrapped
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import MAX_CELLS
from mdpnet_env import NetworkEnv
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.envs.config import EnvConfig, config_of
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.mdp.from_network import TABULATED, ObservationTable
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints

BATCH = 256


@dataclass(frozen=True)
class FrameRegret:
    """Expected sums of c_Θ over a frame that starts with z = 0."""

    cost: float  # The policy's.
    optimal_cost: float  # J*(0).
    regret: float  # Their difference, which is the C that the policy needs at this Θ with δ = 0.
    delta: float  # regret / (V + ΣΘ), which is the δ that it needs with C = 0.


def _uniform(observation: Any, action_masks: Array) -> Floats:
    return np.asarray(action_masks / action_masks.sum())


def _views(env: gym.Env[Any, Any]) -> list[Callable[[Any], Any]]:
    """List the wrappers' transformations of an observation, innermost first."""
    views: list[Callable[[Any], Any]] = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper):
            views.insert(0, env.observation)
        elif isinstance(env, gym.ActionWrapper) or env.observation_space != env.env.observation_space:
            raise InputError(f"frame_regret cannot see through {type(env).__name__}. Pass a function that does.")
        env = env.env
    return views


def _choices(config: EnvConfig, answers: Array, count: int) -> tuple[Ints, Ints, Floats]:
    """List each action that has a chance: the answer's number, the action and its probability."""
    if answers.dtype.kind == "f" and not config.options.multi and answers.shape == (count, config.mask_size):
        if not ((answers >= 0).all() and np.allclose(answers.sum(axis=1), 1, rtol=0, atol=1e-5)):
            raise InputError("The policy's probabilities must be at least 0 and sum to 1.")
        numbers, actions = np.nonzero(answers)
        chances = answers[numbers, actions] / answers.sum(axis=1, dtype=np.float64)[numbers]
        return numbers, actions, chances
    actions = config.read_actions(answers, (count,))
    return np.arange(count), actions if config.options.multi else actions[:, 0], np.ones(count)


def _show(env: NetworkEnv, observation: Floats, mask: Array) -> NetworkEnv:
    """Put the environment in the state of this observation."""
    env.set_state({"observations": observation, "masks": mask.view(np.int8)})
    return env


def _cost(problem: NetworkProblem, policy: Contender, V: float, theta: Floats) -> float:
    """Ask the policy about every observation, each as if it began a run, and solve J = c + PJ."""
    dynamics, size, agent = problem.dynamics, problem.states, policy.agent
    if (count := 2 * size * dynamics.event_count()) > (most := MAX_CELLS // dynamics.layout.size):
        raise TooLargeError(
            f"The exact frame cost asks the policy about {checks.amount(count)} pairs of z and Ω; the limit is "
            f"{most:,}. Estimate it from episodes of mdpnet/Frame-v0 instead."
        )
    if isinstance(agent, RandomAgent):
        policy = Contender(agent := _uniform)
    elif isinstance(agent, BuiltInAgent):
        agent = copy.copy(agent)  # The caller's keeps its memory.
        agent.reset()
    env = wrapped(base := NetworkEnv(dynamics, **env_arguments(policy, dynamics, V)), policy)
    config, views, caller = config_of(env), _views(env), Caller(agent, env, 0, True, policy.batched)
    env.reset(seed=0)
    table, phi = ObservationTable(dynamics), dynamics.renewal_probability
    table.observations[:, dynamics.layout.queues] = theta
    event_chances = np.outer(table.probabilities, [1 - phi, phi]).ravel()
    expected, moves = np.zeros(size), sparse.csr_array((size, size))
    for first in range(0, count, BATCH):
        batch = table.observations[first : first + BATCH]
        masks = table.masks(batch, config.options.conserving, config.options.multi, config.mask_size)
        # With reward="frame" the frozen Θ follows, and here that is Θ again.
        batch = np.hstack([batch, batch[:, dynamics.layout.queues]])[:, : config.size]
        seen: list[Any] = list(batch.copy())
        for view in views:
            seen = [view(one) for one in seen]
        if caller.batched:
            answers = caller.act(stack(seen), masks, len(seen), True)
        else:
            answers = []
            for one, observation, mask in zip(seen, batch, masks, strict=True):
                _show(base, observation, mask)  # For an agent that a factory gave the environment.
                answers.append(caller.act(one, mask, 1, True)[0])
        numbers, actions, chances = _choices(config, np.asarray(answers), len(batch))
        if config.scores or config.options.strict:  # The environment converts the former, and enforces the latter.
            steps = (_show(base, batch[at], masks[at]).step(one) for at, one in zip(numbers, actions, strict=True))
            actions = np.array([step[4]["action"] for step in steps])
        if not config.options.multi:
            actions = np.column_stack(np.unravel_index(actions, dynamics.layout.action_sizes.tolist()))
        states, events = np.divmod(first + numbers, len(event_chances))
        played, chances = table.play(first + numbers, actions), chances * event_chances[events]
        np.add.at(expected, states, chances * (played.costs @ np.r_[V, theta]))
        moves += sparse.csr_array((chances * (events % 2 == 0), (states, played.following)), shape=(size, size))
    return float(spsolve(sparse.csc_array(sparse.identity(size) - moves), expected)[0])


def frame_regret(
    policy: Agent, theta: ArrayLike, network: ProblemLike = "paper", *, V: float = DEFAULT_V
) -> FrameRegret:
    """Compute a policy's exact expected frame cost at fixed weights Θ, and the least possible.

    The policy is asked once about every z and event, each time as on the first slot of a run and with
    `deterministic=True`. To randomise, it may return a probability for each flat action. `"random"` is exactly uniform
    over the feasible actions.

    Args:
        policy: One policy, in any form that `evaluate` takes.
        theta: The weights Θ = (X, Q), in the order of the environment's `cost_names`.
        network: A preset's name, a network file, a dict or a `Network`.
        V: The weight of the drops.

    Returns:
        The policy's cost, the optimal cost, and their difference.

    Raises:
        InputError: If the network is a general MDP, has memory, hidden channels or no renewals, or is too large.
    """
    problem, V = problem_of(network), checks.real("V", V)
    if not isinstance(problem, NetworkProblem):
        raise InputError("frame_regret takes networks only. For a general MDP, average episodes of mdpnet/Frame-v0.")
    if problem.dynamics.has_memory or problem.dynamics.hidden or not problem.dynamics.renewal_probability:
        raise InputError(
            "A frame's cost is exact only with renewals, and with independent slots whose channels are seen. On this "
            "network, score the policy with evaluate."
        )
    TABULATED.require("frame_regret", problem.dynamics, "Average episodes of mdpnet/Frame-v0 instead.")
    weights = checks.reals("theta", theta, len(problem.dynamics.cost_names))
    cost = _cost(problem, one_policy(policy, problem, V, "frame_regret"), V, weights)
    frame = FrameSolver(problem, problem.exact_map(), banded=True)
    frame.solve(V, weights)
    regret, size = cost - float(frame.values[0]), V + float(weights.sum())
    return FrameRegret(cost, float(frame.values[0]), regret, regret / size if size else 0.0)
