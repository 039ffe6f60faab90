"""Schedulers that follow a fixed rule. They need no table of states, so they run with any number of queues."""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import NetworkAgent, Setting, act
from mdpnet_agents.controllers.common import Forecast, admit, default_thresholds, foresee, new_forecast, set_drops
from mdpnet_agents.controllers.pressure import GAIN, OWN, PressureState, pressure_state
from mdpnet_agents.solvers.frames import schedules
from mdpnet_agents.solvers.frames.schedules import Chooser
from mdpnet_env.compile.jit import implements, inline
from mdpnet_env.core import streams
from mdpnet_env.network import links, slot
from mdpnet_env.network.slot import LISTED, Rules
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints


class OrderState(NamedTuple):
    rules: Rules
    by_length: bool  # Prefer long queues. Otherwise prefer low numbers, counting from `turn`.
    rotates: bool  # Move `turn` past each queue served.
    thresholds: Floats  # (K,): the backlog up to which packets are admitted.
    scores: Floats  # (K + N,): scratch.
    turn: Ints  # (1,)


class MaxWeightState(NamedTuple):
    rules: Rules
    V: float
    forecast: Forecast
    prices: Floats  # (K,): scratch.
    chooser: Chooser


class RandomState(NamedTuple):
    rules: Rules
    scores: Floats  # (K + N,): scratch.
    key: Ints  # (1,): of the agent's random stream.


@inline
def _pick(rules: Rules, scores: Floats, idle: float, picks: Ints, server: int) -> None:
    """Give a server the queue of highest score that fits beside the earlier picks, if that score beats `idle`."""
    picks[server], best = 0, idle
    for queue in range(rules.queue_count if server == 0 or picks[server - 1] else 0):
        if scores[queue] > best and not slot.clashes(rules, queue, picks, server):
            picks[server], best = queue + 1, scores[queue]


@implements(act, OrderState)
def _act_in_order(agent: OrderState, observation: Floats, action: Ints) -> None:
    rules, scores, count = agent.rules, agent.scores, agent.rules.queue_count
    for server in range(rules.servers):
        for queue in range(count):
            place = count * (queue >= agent.turn[0]) + count - queue
            waiting = slot.waiting(rules, observation, queue)
            able = (waiting > 0) & (rules.hidden | (slot.channel(rules, observation, queue) > 0))
            scores[queue] = able * (waiting if agent.by_length else place)
        _pick(rules, scores, 0.0, action, server)
        if agent.rotates and action[server]:
            agent.turn[0] = action[server]
    schedules.sort_picks(action[: rules.servers], action)
    admit(rules, observation, agent.thresholds, action)


@implements(act, MaxWeightState)
def _act_by_weight(agent: MaxWeightState, observation: Floats, action: Ints) -> None:
    """With J = 0, serving a delay queue gains something only where it saves drops: at a renewal or a deadline."""
    rules, merits, theta = agent.rules, agent.chooser.merits, observation[agent.rules.layout.theta :]
    if rules.hidden:
        foresee(rules, agent.forecast, observation)
        observation = agent.forecast.observation
    schedules.price_drops(rules, agent.V, theta, agent.prices)
    schedules.rate_stability_queues(rules, merits, observation, theta, False)
    for queue in range(rules.delay_count):
        sent = slot.sendable(rules, observation, queue)
        doomed = sent if slot.renews(rules, observation) else min(sent, slot.due(rules, observation, queue))
        saved = doomed * rules.queues[queue]["success"]
        length = slot.backlog(rules, observation, queue) * (sent > 0)
        schedules.set_merit(merits, queue, (agent.prices[queue] * saved, saved, sent, length))
        set_drops(rules, observation, queue, 0.0, action)
    for queue in range(rules.queue_count):
        merits[queue, 0] -= slot.energy_price(rules, queue, agent.V, theta) * (merits[queue, 2] > 0)
    schedules.choose(rules, agent.chooser, 0, 0)
    schedules.sort_picks(agent.chooser.picks, action)


@inline
def _draw_queues(agent: RandomState, observation: Floats, action: Ints) -> None:
    rules, key = agent.rules, agent.key[0]
    for server in range(rules.servers):
        for queue in range(rules.queue_count):
            drawn = streams.uniform(key, (server + 1) * rules.queue_count + queue)
            agent.scores[queue] = drawn * slot.can_transmit(rules, observation, queue)
        _pick(rules, agent.scores, streams.uniform(key, -1 - server), action, server)  # Idling is one of the choices.
    schedules.sort_picks(action[: rules.servers], action)


@inline
def _draw_links(rules: Rules, key: int, observation: Floats, action: Ints) -> None:
    first = 0
    for server in range(rules.servers):
        action[server], best, stop = 0, streams.uniform(key, -1 - server), first + links.link_count(rules, server)
        for link in range(first, first if links.blocked(rules, server, action, server) else stop):
            drawn = streams.uniform(key, rules.queue_count + link) * links.usable(rules, observation, link)
            if drawn > best:
                action[server], best = link - first + 1, drawn
        first = stop


@implements(act, RandomState)
def _act_at_random(agent: RandomState, observation: Floats, action: Ints) -> None:
    rules, key = agent.rules, agent.key[0]
    # Stirring in the events makes the streams of different runs part ways, though they share a seed.
    for column in range(rules.layout.renewal):
        agent.key[0] = key = streams.draw(key, int(observation[column]))
    if rules.kind >= LISTED:
        _draw_links(rules, key, observation, action)
    else:
        _draw_queues(agent, observation, action)
    for queue in range(rules.delay_count):
        least, most = slot.forced_drops(rules, observation, queue), slot.arrivals(rules, observation, queue)
        drops = least + math.floor(streams.uniform(key, queue) * (most - least + 1))
        set_drops(rules, observation, queue, drops, action)


class _OrderedScheduler(NetworkAgent):
    """Gives each server in turn the first queue, in some order, that can send a packet."""

    _by_length = _rotates = False

    def __init__(self, setting: Setting, *, threshold: int | None = None) -> None:
        super().__init__(setting)
        chosen = default_thresholds(self.dynamics) if threshold is None else checks.whole("threshold", threshold)
        self._thresholds = np.full(self.dynamics.delay_count, chosen, dtype=np.float64)

    def new_state(self) -> OrderState | PressureState:
        if self.dynamics.listed:
            state = pressure_state(self.dynamics, onward=False, exponent=self._by_length, idle=False)
            state.terms[:, [GAIN, OWN]] = 1.0
            return state._replace(by_channel=False, thresholds=self._thresholds)
        rules, turn = self.dynamics.rules, np.zeros(1, dtype=np.int64)
        return OrderState(rules, self._by_length, self._rotates, self._thresholds, np.zeros(rules.queue_count), turn)


class LongestQueue(_OrderedScheduler):
    """Serves the longest queue that can send a packet."""

    _by_length = True


class Priority(_OrderedScheduler):
    """Serves the first queue or link that can send a packet. Delay queues are numbered first."""


class RoundRobin(_OrderedScheduler):
    """Serves the next queue in turn that can send a packet."""

    _rotates = True


class MaxWeight(NetworkAgent):
    """One-slot drift-plus-penalty, which breaks limits. With links or holding costs, backpressure without W′."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.new_state()  # A search that is too large is refused now.

    def new_state(self) -> MaxWeightState | PressureState:
        rules = self.dynamics.rules
        if self.dynamics.listed or rules.queues["holding_cost"].any():
            return pressure_state(self.dynamics, onward=False, exponent=1, idle=True, V=self.setting.V)
        forecast = new_forecast(self.dynamics)
        return MaxWeightState(
            rules, self.setting.V, forecast, np.zeros(rules.delay_count), schedules.new_chooser(rules)
        )


class RandomAgent(NetworkAgent):
    """Draws each pick and each drop count uniformly from the feasible ones."""

    def __init__(self, setting: Setting, *, seed: int = 0) -> None:
        super().__init__(setting)
        self._seed = checks.whole("seed", seed, 0, 2**63 - 1)

    def new_state(self) -> RandomState:
        rules = self.dynamics.rules
        return RandomState(rules, np.zeros(rules.queue_count), np.array([self._seed], dtype=np.int64))
