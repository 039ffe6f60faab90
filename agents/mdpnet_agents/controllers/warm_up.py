"""Finds a steered controller's first prices by playing it on its own model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.anchored import default_backlog
from mdpnet_agents.controllers.base import act
from mdpnet_agents.controllers.steering import Steering
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Outcome
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints

BACKLOG_PER_QUEUE = 15
FIRST_LIMIT_PRICE, FIRST_STABILITY_PRICE = 0.02, 0.3
RUNAWAY_PRICE = 20.0  # A warm-up that ends above it had an infeasible model or budget, and is not used.
WORK = 1e7  # Slots times queues, within the next range of slots.
SLOTS = (30_000, 400_000)
PACES = (8,) * 8 + (3,) * 12 + (1,) * 30  # Of the prices in each stretch of the warm-up. Its second half is averaged.
_KEY = 0x1D3C5  # Of the warm-up's events. A seeded run's key is a random 64-bit number.


def roomy_budget(problem: Problem, stability_backlog: float | None) -> float:
    """Check the option `stability_backlog`. Its default leaves every stability queue room for its bursts."""
    if stability_backlog is None:
        model = problem.dynamics
        assert isinstance(model, NetworkDynamics)
        rates = model.means[0, model.delay_count :]
        stability_backlog = max(default_backlog(problem), BACKLOG_PER_QUEUE * sum(max(rate, 1.0) for rate in rates))
    return checks.real("stability_backlog", stability_backlog, 0.01, 1e9)


def cold_steering(model: NetworkDynamics, budget: float) -> Steering:
    """Guessed prices, from which a warm-up starts."""
    return steering.new_steering(model, budget, steering.first_prices(model, FIRST_LIMIT_PRICE, FIRST_STABILITY_PRICE))


@long_kernel
def _play(agent: Any, latent: Ints, observation: Floats, action: Ints, outcome: Outcome, key: int, slots: int) -> None:
    rules, first = agent.steering.rules, agent.steering.clock[0]
    for slot in range(first, first + slots):
        dynamics.draw_event(rules, key, slot, latent, observation)
        act(agent, observation, action)
        dynamics.reveal(rules, action, latent, observation)
        dynamics.carry_out(rules, key, slot, observation, action, outcome)
        dynamics.update_queues(rules.layout, observation, outcome.costs, 1.0)


def settle(model: NetworkDynamics, state: Any, start: Steering, before: Callable[[int], None] = lambda _: None) -> bool:
    """Play an agent's `state` in stretches, and give `start` its mean prices. Return False if they ran away.

    `before` is called with the number of each stretch.
    """
    steer = state.steering
    run = model.new_latent(), np.zeros(model.layout.size), np.zeros_like(model.layout.action_sizes), model.new_outcome()
    slots = int(np.clip(WORK / model.rules.queue_count, *SLOTS)) // len(PACES)
    prices, stability_prices = [], []
    for stretch, pace in enumerate(PACES):
        steer.pace[:] = pace
        before(stretch)
        if pace > 1:
            # What went wrong while the prices were far off says nothing about the right ones.
            steer.constraints["debt"], steer.prices[-1] = 0.0, min(steer.prices[-1], 1.0)
        _play(state, *run, _KEY, slots)
        prices.append(steer.prices.copy())
        stability_prices.append(steer.stability_prices.copy())
    if steer.stability_prices.max(initial=0) > RUNAWAY_PRICE:
        return False
    start.prices[:] = np.mean(prices[len(PACES) // 2 :], axis=0)
    start.stability_prices[:] = np.mean(stability_prices[len(PACES) // 2 :], axis=0)
    return True
