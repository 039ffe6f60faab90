"""Backpressure and its relatives, in which each server in turn takes its link of the largest weight.

A link's weight is gain × channel × (own × Wᵉ − Σ onward × W′ᵉ + bias). W is what no earlier server claimed of its
queue, and W′ all that waits in a queue that may come next. Both include this slot's arrivals. Only links with an
unclaimed packet and a channel above 0 compete, and ties go to the first listed. A rule that may idle takes off the
weight what drift-plus-penalty charges for the link's energy, (V·`energy_cost` + X)·`energy`.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import NetworkAgent, Setting, act
from mdpnet_agents.controllers.common import Forecast, admit, default_thresholds, foresee, new_forecast
from mdpnet_agents.solvers.frames import schedules
from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.network import links, servers, slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import LISTED, Rules
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints

GAIN, OWN, BIAS, AHEAD = range(4)  # The columns of `PressureState.terms`. The last is scratch.
# Where a server's links begin. Then, by place in the order of choosing, the server and its weight.
_TURN = np.dtype([("first", np.int64), ("turn", np.int64), ("weight", np.float64)])


class PressureState(NamedTuple):
    rules: Rules
    forecast: Forecast
    exponent: float
    V: float
    spending: bool  # Energy counts.
    least: float  # A server idles unless some weight is above this.
    by_channel: bool  # If not, a channel above 0 counts as 1.
    greedy: bool  # Servers choose in the order of their best weights.
    terms: Floats  # (links, 4)
    routes: Array  # As the network's, with each chance multiplied by the next queue's weight.
    servers: Array
    thresholds: Floats  # (K,)
    known: Floats  # Wᵉ of the first whole numbers, since a power costs more than the rest of a link.
    unclaimed: Floats  # (K + N,): scratch.
    powers: Floats  # (K + N,): scratch, Wᵉ.


@inline
def _set_waiting(agent: PressureState, observation: Floats, queue: int, unclaimed: float) -> None:
    held = unclaimed + slot.arrivals(agent.rules, observation, queue) * (queue < agent.rules.delay_count)
    agent.unclaimed[queue] = unclaimed
    at = min(int(held), len(agent.known) - 1)
    agent.powers[queue] = agent.known[unsigned(at)] if at == held else held**agent.exponent


@inline
def _best_link(agent: PressureState, observation: Floats, action: Ints, server: int) -> tuple[int, float]:
    """The server's pick, and its weight."""
    rules, first, pick, best = agent.rules, agent.servers[server]["first"], 0, agent.least
    for link in range(first, first + links.link_count(rules, server)):
        queue, offered, terms = rules.links[link]["queue"], slot.channel(rules, observation, link), agent.terms[link]
        bracket = terms[OWN] * agent.powers[queue] - terms[AHEAD] + terms[BIAS]
        weight = terms[GAIN] * (offered if agent.by_channel else 1.0) * bracket
        if agent.spending:
            weight -= slot.energy_price(rules, link, agent.V, observation[rules.layout.theta :])
        better = (weight > best) & (offered > 0) & (agent.unclaimed[queue] > 0)
        if rules.kind < LISTED and len(rules.conflicts) and better:
            better = not slot.clashes(rules, queue, action, server)
        pick, best = (link - first + 1, weight) if better else (pick, best)
    return pick, best


@routine
def _heaviest_first(agent: PressureState, observation: Floats, action: Ints) -> None:
    turns = agent.servers
    for server in range(len(turns)):
        weight, place, action[server] = _best_link(agent, observation, action, server)[1], server, 0
        while place and turns[place - 1]["weight"] < weight:
            turns[place]["weight"], turns[place]["turn"] = turns[place - 1]["weight"], turns[place - 1]["turn"]
            place -= 1
        turns[place]["weight"], turns[place]["turn"] = weight, server


@implements(act, PressureState)
def _act(agent: PressureState, observation: Floats, action: Ints) -> None:
    rules, listed = agent.rules, agent.rules.kind >= LISTED
    if rules.hidden:
        foresee(rules, agent.forecast, observation)
        observation = agent.forecast.observation
    for queue in range(rules.queue_count):
        _set_waiting(agent, observation, queue, slot.waiting(rules, observation, queue))
    for route in agent.routes:
        agent.terms[route["link"], AHEAD] = 0.0
    for route in agent.routes:
        agent.terms[route["link"], AHEAD] += route["chance"] * agent.powers[route["queue"]]
    if agent.greedy:
        _heaviest_first(agent, observation, action)
    for place in range(rules.servers):
        server = agent.servers[place]["turn"]
        free = not (listed and links.blocked(rules, server, action, rules.servers if agent.greedy else server))
        action[server] = _best_link(agent, observation, action, server)[0] if free else 0
        if action[server]:
            link = agent.servers[server]["first"] + action[server] - 1
            queue = rules.links[link]["queue"]
            left = max(agent.unclaimed[queue] - slot.channel(rules, observation, link), 0.0)
            _set_waiting(agent, observation, queue, left * listed)  # A number of servers cannot share a queue.
    if not listed:
        schedules.sort_picks(action[: rules.servers], action)
    admit(rules, observation, agent.thresholds, action)


def pressure_state(
    model: NetworkDynamics, *, onward: bool, exponent: float, idle: bool, greedy: bool = False, V: float = 1.0
) -> PressureState:
    """Weigh each queue by its holding cost, or by 1 if none has one, and each link by its success or rate."""
    rules, count, routes = model.rules, len(model.names), model.routes.copy() if onward else model.routes[:0]
    costs = model.queues["holding_cost"] if model.queues["holding_cost"].any() else np.ones(count)
    terms, turns = np.zeros((len(rules.links), 4)), np.zeros(rules.servers, dtype=_TURN)
    terms[:, GAIN], terms[:, OWN] = model.yields, costs[rules.links["queue"]]
    routes["chance"] *= costs[routes["queue"]]
    turns["first"][1:] = np.cumsum(model.layout.action_sizes[: rules.servers - 1] - 1) * model.listed
    turns["turn"] = np.arange(rules.servers)
    return PressureState(
        rules=rules,
        forecast=new_forecast(model),
        exponent=float(exponent),
        V=V,
        spending=idle and bool(rules.links["energy"].any()),
        least=0.0 if idle else -math.inf,
        by_channel=True,
        greedy=greedy and model.listed and bool(model.source.conflicts),
        terms=terms,
        routes=routes,
        servers=turns,
        thresholds=default_thresholds(model),
        known=np.arange(256.0) ** exponent,
        unclaimed=np.zeros(count),
        powers=np.zeros(count),
    )


def shortcuts(model: NetworkDynamics) -> Floats:
    """The hops by which each link shortens the way out, on average."""
    hops = np.array(servers.hops(model.wires, len(model.names)) if model.listed else [1] * len(model.names))
    routes, own = model.routes, hops[model.rules.links["queue"]]
    return np.asarray(own - np.bincount(routes["link"], routes["chance"] * hops[routes["queue"]], len(own)))


class Backpressure(NetworkAgent):
    """Serves the largest success × channel × fall in holding cost × backlog: the Lyapunov baseline with links."""

    def __init__(
        self, setting: Setting, *, hops: float = 0, exponent: float = 1, idle: bool = True, greedy: bool = False
    ) -> None:
        super().__init__(setting)
        self._bias = checks.real("hops", hops, 0, 1e9) * shortcuts(self.dynamics)
        self._exponent, self._idle = checks.real("exponent", exponent, 0.01, 10), checks.flag("idle", idle)
        self._greedy = checks.flag("greedy", greedy)

    def new_state(self) -> PressureState:
        state = pressure_state(
            self.dynamics, onward=True, exponent=self._exponent, idle=self._idle, greedy=self._greedy, V=self.setting.V
        )
        state.terms[:, BIAS] = self._bias
        return state


class CMu(NetworkAgent):
    """Serves the largest success × channel × holding cost, however long the queues are."""

    def new_state(self) -> PressureState:
        return pressure_state(self.dynamics, onward=False, exponent=0, idle=False)
