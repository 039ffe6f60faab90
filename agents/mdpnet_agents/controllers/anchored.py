"""Drift-plus-penalty anchored at the optimum's prices.

The paper's queues must climb to V times the duals before their weights are right. Here V = 1, and each weight is a
price that starts at its dual, so the queues need only supply a correction. With q the aim for a stability queue,
each slot does

    x ← max(0, x + LIMIT_RATE·y/(1 + W/4))      for a limit's price, with W its max_delay or else 0,
    a ← max(0, r·a + PRICE_RATE·(Q/q − 1))      for a stability queue's price,

and takes the greedy step with the weights x and max(0, a + GAIN·((Q + A)/q − 1)), paid for real packets only. J follows
the prices by one step of policy iteration every UPDATE_EVERY slots.

A delay limit's price also raises the price of a drop, 1 + x·W. Left alone, that admits more packets and so raises x
again, and the prices swing. Hence the smaller step, and r, the factor by which the mean price of a drop just changed.

The aims add up to `stability_backlog` and start equal. A moving average reallocates 80% of the total to the queues
that are often empty when their channel is good.

Prices and weights both grow without limit with the queues, so a wrong model does not cost stability. No constant scales
with the duals, which may be zero.

The model takes slots as independent. On a network with memory or traces it therefore misjudges delays, and the limits'
duals are far off. Three things then change:

- x follows `steering`, whose steps grow with the price and pay back the excess so far. And r is 1, so that a
  rising x wins the delay queue more service, and does not only turn its packets away.
- The greedy step takes off W the extra wait that has been measured after the channel's present state, on or off.
- x counts in the price of a drop only up to MAX_REBATE. Otherwise a high x would reward every admission that the model
  wrongly takes to be within the limit, and no price could enforce it.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import PricedAgent, Setting, act
from mdpnet_agents.controllers.steering import Steering
from mdpnet_agents.solvers.duals import InfeasibleError, optimum
from mdpnet_agents.solvers.frames import iteration, maps
from mdpnet_agents.solvers.frames.frame_solver import FrameSolver
from mdpnet_agents.solvers.frames.iteration import Iterate
from mdpnet_agents.solvers.frames.network_map import NetworkMap
from mdpnet_agents.solvers.frames.network_problem import NetworkProblem
from mdpnet_agents.solvers.frames.problem import FACTORED, Problem
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.network import slot
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints

GAIN = 0.1
PRICE_RATE = 3e-5
LIMIT_RATE = 3e-5
UPDATE_EVERY = 100
SHARE_EVERY = 1000
SHARE_RATE = 0.03
EQUAL_SHARE = 0.2  # The part of the backlog that stays equally divided.
MISS_MEMORY = 0.95
MAX_REBATE = 1.0  # Under memory, the highest x that counts in the price of a drop.


class AnchoredState(NamedTuple):
    bellman: NetworkMap  # With its own copy of the limits, whose W changes under memory.
    iterate: Iterate
    counts: Floats  # (2·(K + N), values): how often each column of (A, S) had each value. No rows unless learning.
    listed: Ints  # The columns whose outcomes the map lists.
    aim: float  # The mean of the aims.
    aims: Floats  # (N,): q.
    missed: Floats  # (N,): the recent value of service that was lost for want of packets.
    prices: Floats  # (L + N,): x, then a.
    weights: Floats  # (L + N,): scratch.
    steering: Steering  # Reads the limits' costs, enforces tight ones and, under memory, moves their prices.
    drop_costs: float  # Their sum, or 1 without a delay queue.
    dependent: bool  # Slots are not independent, so the model is wrong.
    waits: Floats  # (L, 3, 2): under memory, the tallies of `_extra_wait` for each limit's channel.


@inline
def _update_prices(agent: AnchoredState, observation: Floats) -> None:
    rules, prices = agent.steering.rules, agent.prices
    limits = slot.limit_count(rules)
    steering.steer_limits(agent.steering, observation)
    drop_prices = old_drop_prices = agent.drop_costs  # Summed over the delay queues.
    for index in range(limits):
        delay = rules.constraints[index]["per_admitted"]
        if agent.dependent:
            prices[index] = agent.steering.prices[index]
            most = MAX_REBATE * rules.queues[rules.constraints[index]["queue"]]["drop_cost"]
            agent.bellman.rules.constraints[index]["per_admitted"] = delay * most / max(prices[index], most)
        else:
            old_drop_prices += prices[index] * delay
            prices[index] = max(prices[index] + LIMIT_RATE / (1 + delay / 4) * agent.steering.costs[index], 0.0)
            drop_prices += prices[index] * delay
        agent.weights[index] = prices[index]
    for index in range(limits, len(prices)):
        aim = agent.aims[index - limits]
        excess = observation[rules.layout.theta + index] / aim - 1
        prices[index] = max(prices[index] * (drop_prices / old_drop_prices) + PRICE_RATE * excess, 0.0)
        waiting = slot.waiting(rules, observation, rules.constraints[index]["queue"])
        agent.weights[index] = max(prices[index] + GAIN * (waiting / aim - 1), 0.0)


@inline
def _update_aims(agent: AnchoredState, observation: Floats) -> None:
    """Move the target backlog towards the queues that lack packets when their channel is good."""
    rules, aims, missed = agent.bellman.rules, agent.aims, agent.missed
    prices, best = agent.prices[slot.limit_count(rules) :], 0.0
    for index in range(len(aims)):
        queue = rules.delay_count + index
        best = max(best, prices[index] * rules.queues[queue]["success"] * slot.sendable(rules, observation, queue))
    for index in range(len(aims)):
        queue = rules.delay_count + index
        worth = prices[index] * rules.queues[queue]["success"] * slot.channel(rules, observation, queue)
        missed[index] += max(worth - best, 0.0)
    if (agent.steering.clock[0] + 1) % SHARE_EVERY == 0:
        total = 0.0
        for index in range(len(aims)):
            total += missed[index]
        for index in range(len(aims)):
            share = len(aims) * missed[index] / total if total > 0 else 1.0
            aims[index] += SHARE_RATE * (agent.aim * (EQUAL_SHARE + (1 - EQUAL_SHARE) * share) - aims[index])
            missed[index] *= MISS_MEMORY


@inline
def _estimate(agent: AnchoredState) -> None:
    """Put the frequencies seen so far, taken as independent, in place of the map's probabilities."""
    bellman, counts, ladder = agent.bellman, agent.counts, agent.bellman.ladder
    total = agent.steering.clock[0] + 1
    for row in range(len(bellman.events)):
        bellman.probabilities[row] = 1.0
        for column in agent.listed:
            bellman.probabilities[row] *= counts[column, int(bellman.events[row, column])] / total
    for rung in range(len(ladder.queues)):
        column = bellman.rules.queue_count + ladder.queues[rung]
        ladder.chances[rung] = counts[column, int(ladder.merits[rung, 2])] / total


@inline
def _extra_wait(waits: Floats, on: int) -> float:
    """Count this slot, and return how much longer than in the model the channel's next on slot takes after such slots.

    The columns of `waits` are for off slots and on slots. Its rows are the slots waited after them in all, those that
    still wait, and their number.
    """
    for state in range(2):
        waits[0, state] += waits[1, state]
        waits[1, state] *= 1 - on
    waits[1, on] += 1
    waits[2, on] += 1
    return float(waits[0, on] / waits[2, on] - (waits[2, 0] + waits[2, 1]) / max(waits[2, 1], 1.0))


@routine
def _update_values(agent: AnchoredState) -> None:
    if len(agent.counts):
        _estimate(agent)
    maps.prepare(agent.bellman, 1.0, agent.prices)
    iteration.improve(agent.bellman, agent.iterate, 1.0, agent.prices)


@implements(act, AnchoredState)
def _act(agent: AnchoredState, observation: Floats, action: Ints) -> None:
    _update_prices(agent, observation)
    _update_aims(agent, observation)
    for column in range(len(agent.counts)):
        agent.counts[column, int(observation[column])] += 1
    if agent.steering.clock[0] % UPDATE_EVERY == 0:
        _update_values(agent)
    rules = agent.steering.rules
    for index in range(slot.limit_count(rules) * agent.dependent):
        if rules.constraints[index]["per_admitted"] > 0:
            on = 1 * (slot.channel(rules, observation, rules.constraints[index]["queue"]) > 0)
            agent.bellman.rules.constraints[index]["per_admitted"] -= _extra_wait(agent.waits[index], on)
    maps.greedy(agent.bellman, observation, 1.0, agent.weights, agent.iterate.values, True, action)
    steering.end_slot(agent.steering, observation, action)


def default_backlog(problem: Problem) -> int:
    """Return the mean ΣQ that an agent aims for by default, 40 + 2N."""
    return 40 + 2 * problem.dynamics.layout.stability_count


def stability_budget(problem: Problem, stability_backlog: float | None) -> float:
    """Check an agent's option `stability_backlog`, and return it or its default."""
    total = default_backlog(problem) if stability_backlog is None else stability_backlog
    return checks.real("stability_backlog", total, 0.01, 1e9)


class Anchored(PricedAgent):
    """Drift-plus-penalty started at the optimum's prices: near-optimal drops with short queues."""

    def __init__(self, setting: Setting, *, stability_backlog: float | None = None, learn: bool = False) -> None:
        super().__init__(setting)
        assert isinstance(self.setting.problem, NetworkProblem)
        self._aim = stability_budget(setting.problem, stability_backlog) / max(self.dynamics.layout.stability_count, 1)
        self._learning = checks.flag("learn", learn)
        self._model = self.setting.problem
        if learn:
            self._model = self._model.as_iid([np.full(len(law), 1 / len(law)) for law in self.dynamics.marginals])
        elif self.dynamics.has_memory:
            self._model = self._model.as_iid()
        frame = FrameSolver(self._model, self._model.exact_map(), banded=True)
        self._prices = np.zeros(len(self._model.dynamics.cost_names))
        if not learn:
            # An infeasible model has no duals. The prices then start at zero, as a learner's do.
            with contextlib.suppress(InfeasibleError):
                # Their last digits differ between processors, and would decide ties between equal queues.
                self._prices = optimum(self._model).duals.round(8)
            frame.solve(1.0, self._prices)
        self._values = frame.values

    def new_state(self) -> AnchoredState:
        model, layout = self._model, self._model.dynamics.layout
        iterate = model.new_iterate(banded=True)
        iterate.values[:] = self._values
        laws, steer = model.dynamics.marginals, steering.new_steering(self.dynamics, 1.0, self._prices)
        if self._learning:  # It is not told the channels, which show that a delay limit is out of reach.
            steer.constraints["shut_above"][:-1][model.dynamics.limits["per_admitted"] > 0] = np.inf
        return AnchoredState(
            bellman=model.exact_map()._replace(rules=model.rules._replace(constraints=model.rules.constraints.copy())),
            iterate=iterate,
            counts=np.zeros((len(laws) if self._learning else 0, max(map(len, laws)))),
            listed=np.array(model.listed_columns, dtype=np.int64),
            aim=self._aim,
            aims=np.full(layout.stability_count, self._aim),
            missed=np.zeros(layout.stability_count),
            prices=self._prices.copy(),
            weights=np.zeros(len(self._prices)),
            steering=steer,
            drop_costs=float(model.dynamics.delay_queues["drop_cost"].sum()) or 1.0,
            dependent=not FACTORED.is_exact_on(self.dynamics),
            waits=np.zeros((layout.limit_count, 3, 2)),
        )
