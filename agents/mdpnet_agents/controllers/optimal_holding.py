"""The optimal policy under holding costs: greedy for the solver's relative values, and backpressure beyond them."""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import pressure
from mdpnet_agents.controllers.base import BuiltInAgent, NetworkAgent, Setting, act
from mdpnet_agents.controllers.dynamic_programming import DynamicProgramming
from mdpnet_agents.controllers.pressure import PressureState
from mdpnet_agents.solvers.duals.exact import settled
from mdpnet_agents.solvers.holding import solution, tabulation
from mdpnet_agents.solvers.holding.tabulation import Table
from mdpnet_agents.solvers.queues.model import QUEUE_MODELS
from mdpnet_agents.utils.progress import preparing
from mdpnet_env.compile.jit import implements, unsigned
from mdpnet_env.core import dynamics
from mdpnet_env.errors import InputError
from mdpnet_env.network import slot
from mdpnet_env.network.support import RADIO
from mdpnet_env.utils.arrays import Floats, Ints


class GreedyState(NamedTuple):
    fallback: PressureState
    table: Table
    values: Floats
    strides: Ints  # (queues,): of `values`.
    tops: Ints  # (queues,): the largest backlog from which every shift stays among the values.
    jumps: Ints  # (shifts,): what each adds to a state's number.
    weights: Ints  # An event's code is their product with it.
    codes: Ints  # (events,), rising.
    events: Ints  # The table's number of each.


@implements(act, GreedyState)
def _act(agent: GreedyState, observation: Floats, action: Ints) -> None:
    rules, table, code, case, state, inside = agent.fallback.rules, agent.table, 0, 0, 0, True
    for column in range(len(agent.weights)):
        code += int(observation[column]) * agent.weights[column]
    for queue in range(rules.queue_count):
        held = slot.waiting(rules, observation, queue)
        level = int(held - slot.arrivals(rules, observation, queue) * (queue >= rules.delay_count))
        inside &= level <= agent.tops[queue]
        state += level * agent.strides[queue]
        case = case * (table.reach[queue] + 1) + min(level, table.reach[queue])
    place = min(int(np.searchsorted(agent.codes, code)), len(agent.codes) - 1)
    if not inside or agent.codes[place] != code:  # A wrong model can meet an event that it does not know.
        act(agent.fallback, observation, action)
        return
    event, best, least = agent.events[place], 0, math.inf
    for at, option in enumerate(table.menus[case, event]):
        if option < 0:
            break
        cost = table.costs[option]
        for entry in range(table.starts[option], table.starts[option + 1]):
            cost += table.shares[entry] * agent.values[unsigned(state + agent.jumps[table.moves[entry]])]
        best, least = at if cost < least else best, min(cost, least)
    dynamics.unflatten(rules.layout.action_sizes, table.actions[case, event, best], action)


class OptimalHolding(NetworkAgent):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        model = self.dynamics
        with preparing("Solving for the optimal policy") as progress:
            values = (solution.shipped(model) or settled(model, progress)).values(model)
        table, rows = tabulation.tabulate(model), tabulation.event_rows(model)[1]
        strides = np.array(values.strides, dtype=np.int64) // values.itemsize
        tops = values.shape - table.shifts.max(axis=0) * (1 - model.queues["delayed"]) - 1
        weights = np.random.default_rng(0).integers(2**40, size=rows.shape[1:])
        weights[model.layout.renewal] *= model.delay_count > 0  # A renewal does nothing without delay queues.
        order = np.argsort(rows @ weights)
        self._shared = (
            table,
            values.ravel(),
            strides,
            tops,
            table.shifts @ strides,
            weights,
            rows[order] @ weights,
            order,
        )

    def new_state(self) -> GreedyState:
        fallback = pressure.pressure_state(self.dynamics, onward=True, exponent=1, idle=True, greedy=True)
        return GreedyState(fallback, *self._shared)


def dynamic_programming(setting: Setting, *, stability_backlog: float | None = None) -> BuiltInAgent:
    """The policy of the joint MDP of all the queues: optimal or nearly so, for small networks only."""
    if not setting.problem.dynamics.holding:
        QUEUE_MODELS.without(*RADIO).require(
            "Without holding costs, dynamic-programming", setting.problem.dynamics, "Use backpressure."
        )
        return DynamicProgramming(setting, stability_backlog=stability_backlog)
    if stability_backlog is not None:
        raise InputError("stability_backlog does not apply where the holding costs set the backlog. Leave it out.")
    return OptimalHolding(setting)
