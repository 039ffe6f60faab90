"""Schedulers that follow a fixed rule. They need no table of states, so they run with any number of queues."""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import NetworkAgent, Setting, act
from mdpnet_agents.solvers.frames import schedules
from mdpnet_agents.solvers.frames.schedules import Chooser
from mdpnet_env.compile.jit import implements, inline
from mdpnet_env.core import streams
from mdpnet_env.network import beliefs, slot
from mdpnet_env.network.beliefs import Beliefs
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints


class Forecast(NamedTuple):
    """What `foresee` needs. It follows no channel unless they are hidden."""

    beliefs: Beliefs
    observation: Floats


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


def new_forecast(dynamics: NetworkDynamics) -> Forecast:
    """Return the beliefs about the hidden channels before a run's first slot."""
    channels = range(dynamics.layout.event_size)[dynamics.parts()["channels"]]
    return Forecast(beliefs.new_beliefs(dynamics, channels if dynamics.hidden else ()), np.zeros(dynamics.layout.size))


@inline
def foresee(rules: Rules, forecast: Forecast, observation: Floats) -> None:
    """Copy the observation to the forecast, with expected values for its hidden channels. Call it once a slot."""
    beliefs.observe(forecast.beliefs, observation)
    for at in range(len(forecast.observation)):
        forecast.observation[at] = observation[at]
    for column in range(rules.queue_count, 2 * rules.queue_count):
        forecast.observation[column] = forecast.beliefs.state[column, beliefs.EXPECTED]


@inline
def set_drops(rules: Rules, observation: Floats, queue: int, wanted: float, action: Ints) -> None:
    """Write the feasible drop count nearest to `wanted` into the action."""
    drops = min(max(wanted, slot.forced_drops(rules, observation, queue)), slot.arrivals(rules, observation, queue))
    action[rules.servers + queue] = 0 if slot.renews(rules, observation) else int(drops)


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
    for queue in range(rules.delay_count):
        held = slot.backlog(rules, observation, queue) + slot.arrivals(rules, observation, queue)
        set_drops(rules, observation, queue, held - agent.thresholds[queue], action)


@implements(act, MaxWeightState)
def _act_by_weight(agent: MaxWeightState, observation: Floats, action: Ints) -> None:
    """With J = 0, serving a delay queue gains something only at a renewal, where it saves drops."""
    rules, merits, theta = agent.rules, agent.chooser.merits, observation[agent.rules.layout.theta :]
    if rules.hidden:
        foresee(rules, agent.forecast, observation)
        observation = agent.forecast.observation
    schedules.price_drops(rules, agent.V, theta, agent.prices)
    schedules.rate_stability_queues(rules, merits, observation, theta, False)
    for queue in range(rules.delay_count):
        sent = slot.sendable(rules, observation, queue)
        saved = sent * slot.renews(rules, observation)
        length = slot.backlog(rules, observation, queue) * (sent > 0)
        schedules.set_merit(merits, queue, (agent.prices[queue] * saved, saved, sent, length))
        set_drops(rules, observation, queue, 0.0, action)
    schedules.choose(rules, agent.chooser, 0, 0)
    schedules.sort_picks(agent.chooser.picks, action)


@implements(act, RandomState)
def _act_at_random(agent: RandomState, observation: Floats, action: Ints) -> None:
    rules, key = agent.rules, agent.key[0]
    # Stirring in the events makes the streams of different runs part ways, though they share a seed.
    for column in range(rules.layout.renewal):
        agent.key[0] = key = streams.draw(key, int(observation[column]))
    for server in range(rules.servers):
        for queue in range(rules.queue_count):
            drawn = streams.uniform(key, (server + 1) * rules.queue_count + queue)
            agent.scores[queue] = drawn * slot.can_transmit(rules, observation, queue)
        _pick(rules, agent.scores, streams.uniform(key, -1 - server), action, server)  # Idling is one of the choices.
    schedules.sort_picks(action[: rules.servers], action)
    for queue in range(rules.delay_count):
        least, most = slot.forced_drops(rules, observation, queue), slot.arrivals(rules, observation, queue)
        drops = least + math.floor(streams.uniform(key, queue) * (most - least + 1))
        set_drops(rules, observation, queue, drops, action)


def _default_thresholds(dynamics: NetworkDynamics) -> Floats:
    """The backlog limit rounded up. A delay limit stands for a backlog by Little's law."""
    sizes, limits = dynamics.delay_queues["buffer"].copy(), dynamics.limits
    np.minimum.at(sizes, limits["queue"], limits["backlog"] + limits["delay"] * dynamics.means[0, limits["queue"]])
    return np.asarray(np.ceil(sizes - 1e-9))


class _OrderedScheduler(NetworkAgent):
    """Gives each server in turn the first queue, in some order, that can send a packet."""

    _by_length = _rotates = False

    def __init__(self, setting: Setting, *, threshold: int | None = None) -> None:
        super().__init__(setting)
        chosen = _default_thresholds(self.dynamics) if threshold is None else checks.whole("threshold", threshold)
        self._thresholds = np.full(self.dynamics.delay_count, chosen, dtype=np.float64)

    def new_state(self) -> OrderState:
        rules, turn = self.dynamics.rules, np.zeros(1, dtype=np.int64)
        return OrderState(rules, self._by_length, self._rotates, self._thresholds, np.zeros(rules.queue_count), turn)


class LongestQueue(_OrderedScheduler):
    """Serves the longest queue that can send a packet."""

    _by_length = True


class Priority(_OrderedScheduler):
    """Serves the lowest-numbered queue that can send a packet, so delay queues go first."""


class RoundRobin(_OrderedScheduler):
    """Serves the next queue in turn that can send a packet."""

    _rotates = True


class MaxWeight(NetworkAgent):
    """One-slot drift-plus-penalty on the current Θ, with J = 0. It breaks backlog limits."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.new_state()  # A search that is too large is refused now.

    def new_state(self) -> MaxWeightState:
        rules = self.dynamics.rules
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
