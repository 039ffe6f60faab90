"""The classical channel-aware schedulers of wireless networks, with steered admissions and weights.

Each gives the servers to the queues of highest score, among those that hold a packet. With r the channel (its expected
value if it is hidden), T a moving average of the packets sent, W the head-of-line delay and λ the mean arrivals:

    backlog-weight       r·backlog/B
    proportional-fair    r/(T·B)
    m-lwdf               r·W/(T·τ), with the target delay τ = B/λ by Little's law

B is the queue's target backlog, which `steering`'s prices move. For a delay queue it is also the admission threshold,
and falls while a limit is exceeded. For a stability queue it falls while ΣQ exceeds `stability_backlog`.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import head_of_line, steering
from mdpnet_agents.controllers.anchored import stability_budget
from mdpnet_agents.controllers.base import NetworkAgent, Setting, act
from mdpnet_agents.controllers.common import Forecast, foresee, new_forecast, set_drops
from mdpnet_agents.controllers.head_of_line import Lines
from mdpnet_agents.controllers.selection import serve_best
from mdpnet_agents.controllers.steering import Steering
from mdpnet_env.compile.jit import implements, inline
from mdpnet_env.network import slot
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints

THRESHOLD_PRICE = 0.02  # The price of a limit at which the admission threshold equals the limit.
MAX_TARGET = 20.0  # A delay queue's score counts no higher B, so that a huge buffer does not starve the queue.
_GOLDEN = (5**0.5 - 1) / 2  # The fractional parts of its multiples spread evenly over [0, 1).
_TINY = 1e-9  # Stands for 0 in a divisor.


class OpportunisticState(NamedTuple):
    steering: Steering
    forecast: Forecast
    share: float  # A stability queue's B when the budget's price is 1.
    window: float  # The slots over which T averages. It is 0 for backlog-weight, which keeps neither T nor W.
    by_delay: bool
    means: Floats  # (2, K + N): the mean arrivals, and the mean channels.
    lines: Lines
    throughputs: Floats  # (K + N,): T.
    admitted: Floats  # (K,): the packets that the last action admitted, or −1 after a renewal.
    thresholds: Floats  # (K,): scratch.
    scores: Floats  # (K + N,): scratch.
    heap: Ints  # (K + N,): scratch.


@inline
def _urgency(agent: OpportunisticState, observation: Floats, queue: int) -> float:
    """Update the queue's T and W, and return its score without the factor r/B."""
    rules, now = agent.steering.rules, agent.steering.clock[0]
    waiting = slot.waiting(rules, observation, queue)
    if agent.window == 0:
        return waiting
    new = agent.admitted[queue] if queue < rules.delay_count else slot.arrivals(rules, observation, queue)
    left = head_of_line.update(agent.lines, queue, now, max(new, 0.0), waiting)
    if now > 0 and new >= 0:  # What a renewal clears was not sent.
        agent.throughputs[queue] += (left - agent.throughputs[queue]) / agent.window
    delay = head_of_line.delay(agent.lines, queue, now) * agent.means[0, queue] if agent.by_delay else 1.0
    return float((waiting > 0) * delay / max(agent.throughputs[queue], _TINY))


@inline
def _admit(agent: OpportunisticState, observation: Floats, action: Ints) -> None:
    """Fill each delay queue up to its threshold, after this slot's service.

    A threshold's fraction admits one more packet in that share of the slots, and first in those with a good channel.
    """
    rules, phase = agent.steering.rules, agent.steering.clock[0] * _GOLDEN % 1.0
    for queue in range(rules.delay_count):
        arrived, held = slot.arrivals(rules, observation, queue), slot.backlog(rules, observation, queue)
        held -= slot.served(rules, action, queue) * slot.sendable(rules, observation, queue)
        good = slot.channel(rules, observation, queue) >= agent.means[1, queue]
        room = np.floor(agent.thresholds[queue] + (phase + good) / 2 - held)
        set_drops(rules, observation, queue, arrived - room, action)


@implements(act, OpportunisticState)
def _act(agent: OpportunisticState, observation: Floats, action: Ints) -> None:
    rules, prices, thresholds = agent.steering.rules, agent.steering.prices, agent.thresholds
    steering.steer_limits(agent.steering, observation)
    steering.steer_budget(agent.steering, observation)
    if rules.hidden:
        foresee(rules, agent.forecast, observation)
        observation = agent.forecast.observation
    for queue in range(rules.delay_count):
        thresholds[queue] = rules.queues[queue]["buffer"]
    for index in range(slot.limit_count(rules)):
        queue = rules.constraints[index]["queue"]
        size = rules.constraints[index]["allowed"] + rules.constraints[index]["per_admitted"] * agent.means[0, queue]
        thresholds[queue] = min(thresholds[queue], size * THRESHOLD_PRICE / max(prices[index], _TINY))
    share = agent.share / prices[slot.limit_count(rules)]
    for queue in range(rules.queue_count):
        target = min(max(thresholds[queue], _TINY), MAX_TARGET) if queue < rules.delay_count else share
        agent.scores[queue] = slot.channel(rules, observation, queue) * _urgency(agent, observation, queue) / target
    serve_best(rules, agent.scores, agent.heap, action)
    _admit(agent, observation, action)
    steering.end_slot(agent.steering, observation, action)
    for queue in range(rules.delay_count):
        admitted = slot.arrivals(rules, observation, queue) - action[rules.servers + queue]
        agent.admitted[queue] = -1.0 if slot.renews(rules, observation) else admitted


class BacklogWeight(NetworkAgent):
    """Serves the largest backlog × channel, with admissions steered to meet the limits."""

    _window, _by_delay = 0, False

    def __init__(self, setting: Setting, *, stability_backlog: float | None = None) -> None:
        super().__init__(setting)
        self._budget = stability_budget(setting.problem, stability_backlog)
        self._means = np.maximum(self.dynamics.means, _TINY)

    def new_state(self) -> OpportunisticState:
        dynamics, layout, count = self.dynamics, self.dynamics.layout, self.dynamics.rules.queue_count
        # Thresholds start at twice the limits, since a queue is on average about half full.
        first_prices = np.repeat([THRESHOLD_PRICE / 2, 0.0], [layout.limit_count, layout.stability_count])
        return OpportunisticState(
            steering=steering.new_steering(dynamics, self._budget, first_prices, budget_price=1.0),
            forecast=new_forecast(dynamics),
            share=self._budget / max(layout.stability_count, 1),
            window=float(self._window),
            by_delay=self._by_delay,
            means=self._means,
            lines=head_of_line.new_lines(count if self._window else 0),
            throughputs=self._means[0].copy(),
            admitted=np.zeros(dynamics.delay_count),
            thresholds=np.zeros(dynamics.delay_count),
            scores=np.zeros(count),
            heap=np.zeros(count, dtype=np.int64),
        )


class ProportionalFair(BacklogWeight):
    """Serves the largest channel ÷ recent throughput, with admissions steered to meet the limits."""

    def __init__(self, setting: Setting, *, stability_backlog: float | None = None, window: int = 1000) -> None:
        super().__init__(setting, stability_backlog=stability_backlog)
        self._window = checks.whole("window", window, 1, 10**9)


class LargestWeightedDelay(ProportionalFair):
    """M-LWDF: proportional-fair's score × head-of-line delay ÷ target delay, with steered admissions."""

    _by_delay = True
