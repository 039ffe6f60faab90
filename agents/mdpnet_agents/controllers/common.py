"""What several schedulers share: the expected values of hidden channels, and admission up to a threshold."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.network import beliefs, queues, slot
from mdpnet_env.network.beliefs import Beliefs
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints


class Forecast(NamedTuple):
    """What `foresee` needs. It follows no channel unless they are hidden."""

    beliefs: Beliefs
    observation: Floats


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
    for column in range(rules.queue_count, rules.layout.renewal):
        forecast.observation[column] = forecast.beliefs.state[column, beliefs.EXPECTED]


@inline
def set_drops(rules: Rules, observation: Floats, queue: int, wanted: float, action: Ints) -> None:
    """Write the feasible drop count nearest to `wanted` into the action."""
    drops = min(max(wanted, slot.forced_drops(rules, observation, queue)), slot.arrivals(rules, observation, queue))
    action[rules.servers + queue] = 0 if slot.renews(rules, observation) else int(drops)


@inline
def admit(rules: Rules, observation: Floats, thresholds: Floats, action: Ints) -> None:
    """Drop what would take each delay queue past its threshold, before this slot's service."""
    for queue in range(rules.delay_count):
        held = slot.backlog(rules, observation, queue) + slot.arrivals(rules, observation, queue)
        set_drops(rules, observation, queue, held - thresholds[queue], action)


def default_thresholds(dynamics: NetworkDynamics) -> Floats:
    """The backlog limit rounded up. A delay limit stands for a backlog by Little's law."""
    sizes, limits = dynamics.delay_queues["buffer"].copy(), dynamics.limits[dynamics.limits["per_held"] > 0]
    np.minimum.at(sizes, limits["queue"], queues.limit_sizes(limits, dynamics.means[0]))
    return np.asarray(np.ceil(sizes - 1e-9))
