"""Drift-plus-penalty anchored at the optimum's prices.

The paper's queues must climb to V times the duals before their weights are right. Here V = 1, and each
weight is a price that starts at its dual, so the queues need only supply a correction. With q the aim for
one stability queue, `stability_backlog` / N, each slot does

    a ← max(0, a + PRICE_RATE·(Q/q − 1))      for a stability queue's price,
    x ← max(0, x + LIMIT_RATE·y)              for a limit's price,

and takes the greedy step with the weights x and max(0, a + GAIN·((Q + A)/q − 1)), paid for real packets only.
Prices and weights both grow without limit with the queues, so a wrong model does not cost stability. No
constant scales with the duals, which may be zero.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.agent import BuiltInAgent, Setting, act
from mdpnet_agents.optimality import InfeasibleError, optimum
from mdpnet_agents.ssp import iteration, maps
from mdpnet_agents.ssp.iteration import Iterate
from mdpnet_agents.ssp.network_map import NetworkMap
from mdpnet_env import checks, slot
from mdpnet_env.arrays import Floats, Ints
from mdpnet_env.jit import implements, inline, routine

GAIN = 0.1
PRICE_RATE = 1e-4
LIMIT_RATE = 3e-5
SWEEP_EVERY = 20


class AnchoredPolicy(NamedTuple):
    tune: Floats
    bellman: NetworkMap
    iterate: Iterate
    learning: bool
    aim: float  # q
    prices: Floats  # (L + N,): x, then a.
    weights: Floats  # (L + N,): scratch.
    virtual: Floats  # (L,): X in the last slot.
    expected: Floats  # (L,): y in the last slot, had the agent's action been carried out.
    clock: Ints  # (1,): the slot.


@inline
def _update_prices(policy: AnchoredPolicy, observation: Floats) -> None:
    rules, prices = policy.bellman.rules, policy.prices
    limits = len(rules.limits)
    for index in range(limits):
        # X shows the true y even if the action was overridden, except where it stopped at zero.
        now, before = observation[rules.layout.theta + index], policy.virtual[index]
        cost = now - before if now > 0 else min(policy.expected[index], -before)
        prices[index] = max(prices[index] + policy.tune[2] * cost * (policy.clock[0] > 0), 0.0)
        policy.weights[index], policy.virtual[index] = prices[index], now
    for index in range(limits, len(prices)):
        excess = observation[rules.layout.theta + index] / policy.aim - 1
        prices[index] = max(prices[index] + policy.tune[1] * excess, 0.0)
        waiting = slot.waiting(rules, observation, index - limits + rules.delay_count)
        policy.weights[index] = max(prices[index] + policy.tune[0] * (waiting / policy.aim - 1), 0.0)


@routine
def _update_values(policy: AnchoredPolicy) -> None:
    if policy.learning:
        maps.weigh_samples(policy.bellman, policy.clock[0] + 1)
    maps.prepare(policy.bellman, 1.0, policy.prices)
    iteration.relax(policy.bellman, policy.iterate, policy.tune[4])


@implements(act, AnchoredPolicy)
def _act(policy: AnchoredPolicy, observation: Floats, action: Ints) -> None:
    rules = policy.bellman.rules
    _update_prices(policy, observation)
    if policy.learning:
        maps.remember(policy.bellman, policy.clock[0], observation)
    if policy.clock[0] % int(policy.tune[3]) == 0:
        _update_values(policy)
    maps.greedy(policy.bellman, observation, 1.0, policy.weights, policy.iterate.values, True, action)
    for index in range(len(rules.limits)):
        queue = rules.limits[index]["queue"]
        held = slot.backlog(rules, observation, queue)
        admitted = slot.arrivals(rules, observation, queue) - action[rules.servers + queue]
        if slot.renews(rules, observation):
            admitted = slot.served(rules, action, queue) * slot.sendable(rules, observation, queue) - held
        policy.expected[index] = slot.limit_cost(rules.limits[index], held, admitted)
    policy.clock[0] += 1


class Anchored(BuiltInAgent):
    """Drift-plus-penalty started at the optimum's prices: near-optimal drops with short queues."""

    def __init__(
        self,
        setting: Setting,
        *,
        stability_backlog: float | None = None,
        learn: bool = False,
        tune=(0.1, 1e-4, 3e-5, 20, 1),
        window=20,
    ) -> None:
        from mdpnet_agents.ssp.frame import Frame

        super().__init__(setting)
        self.tune, self.window = np.array(tune, float), window
        problem = setting.problem
        layout = problem.dynamics.layout
        count = layout.size - layout.stability
        total = (
            40 + 2 * count
            if stability_backlog is None
            else checks.real("stability_backlog", stability_backlog, 0.01, 1e9)
        )
        self._aim = total / max(count, 1)
        self._learning = checks.flag("learn", learn)
        self._prices = np.zeros(len(problem.dynamics.cost_names))
        self._values = np.zeros(problem.states)
        if not learn:
            try:
                self._prices = optimum(problem).duals
            except InfeasibleError:
                pass
            frame = Frame(problem, problem.exact_map(), True)
            frame.weigh(1.0, self._prices)
            frame.solve()
            self._values = frame.values

    def new_policy(self) -> AnchoredPolicy:
        problem = self.setting.problem
        limits = problem.dynamics.layout.stability - problem.dynamics.layout.theta
        iterate = problem.new_iterate(banded=False)
        iterate.values[:] = self._values
        return AnchoredPolicy(
            tune=self.tune,
            bellman=problem.sampled_map(self.window) if self._learning else problem.exact_map(),
            iterate=iterate,
            learning=self._learning,
            aim=self._aim,
            prices=self._prices.copy(),
            weights=np.zeros(len(self._prices)),
            virtual=np.zeros(limits),
            expected=np.zeros(limits),
            clock=np.zeros(1, dtype=np.int64),
        )
