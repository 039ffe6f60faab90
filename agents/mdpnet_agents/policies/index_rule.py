"""One slot of `learned-index`: one Q-network rates each queue alone, and the queues that gain most are served.

The network sees a queue's state, its channel's belief, its parameters, its limits' live price and what service has
lately cost it: the gain that it had to beat. Packets are counted in units of the queue's mean channel when that is on,
and costs in units of a lost packet, so one set of weights serves queues of any scale. A stability queue is rated as if
it never ran empty. On a channel that is seen its gain is then its weight times the packets sent, with no network.

Saved policies depend on these features, so they never change.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import act
from mdpnet_agents.controllers.common import set_drops
from mdpnet_agents.controllers.index.picks import Picker, pick
from mdpnet_agents.controllers.steering import Steering
from mdpnet_agents.policies import layers
from mdpnet_agents.policies.architecture import layer_shapes
from mdpnet_agents.policies.layers import Layers
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.network import beliefs, queues, slot
from mdpnet_env.network.beliefs import EXPECTED, Beliefs
from mdpnet_env.utils.arrays import Array, Floats, Ints

PARAMETERS, FEATURES = 6, 16  # The first features are a queue's parameters.
# The outputs. Q = IDLE + SERVING if it is served + ADMITTING (or ADMITTING_SERVED) if its arrivals are admitted.
IDLE, SERVING, ADMITTING, ADMITTING_SERVED = range(4)
SLOW_STEP, FAST_STEP = 1e-3, 0.03  # Of the two running means of the gain to beat.
LEAST_WORTH = 0.02
MOST_BACKLOG = 12.0  # A longer queue, in units, looks like this one.
_TIE = 1e-9  # Makes any useful pick better than idling.

# `worth` is the cost of a lost unit, and `holding` that of holding one for a slot, over `worth`. `rival` is the last
# gain to beat, with its means `slow`, `fast` and `square`.
QUEUE = np.dtype([(name, np.float64) for name in ("unit", "worth", "holding", "rival", "slow", "fast", "square")])


def index_shapes(width: int, depth: int) -> dict[str, tuple[int, int]]:
    return layer_shapes("actor", [FEATURES, *[width] * depth, ADMITTING_SERVED + 1])


class LearnedState(NamedTuple):
    """The memory of one run."""

    steering: Steering
    beliefs: Beliefs
    picker: Picker
    network: Layers
    queues: Array  # (K + N,) records.
    parameters: Array  # (K + N, PARAMETERS) float32
    gains: Floats  # (K + N,)
    picked: Floats  # (K + N,): 1 for a queue that is served.
    drops: Floats  # (K, 2): the drops if the queue is not served, and if it is.


@inline
def _price(agent: LearnedState, index: int) -> None:
    steer, queue = agent.steering, agent.queues[index]
    if index < steer.rules.delay_count:
        holding, loss = queues.unit_prices(steer.rules.queues[index], steer.rules.constraints, 1.0, steer.prices)
    else:
        holding, loss = 0.0, max(steer.weights[index - steer.rules.delay_count], LEAST_WORTH)
    queue["worth"], queue["holding"] = loss * queue["unit"], holding / loss
    queue["slow"] += SLOW_STEP * (queue["rival"] - queue["slow"])
    queue["fast"] += FAST_STEP * (queue["rival"] - queue["fast"])
    queue["square"] += SLOW_STEP * (queue["rival"] ** 2 - queue["square"])


@routine
def describe(agent: LearnedState, observation: Floats, index: int, out: Array) -> None:
    """Write a queue's features."""
    rules, queue = agent.steering.rules, agent.queues[index]
    delayed, per_unit, per_worth = index < rules.delay_count, 1 / queue["unit"], 1 / queue["worth"]
    held = min(slot.waiting(rules, observation, index) * per_unit, MOST_BACKLOG) if delayed else 0.0
    column = rules.queue_count + index
    channel = (agent.beliefs.state[column, EXPECTED] if rules.hidden else observation[column]) * per_unit
    for at in range(PARAMETERS):
        out[at] = agent.parameters[index, at]
    own = out[PARAMETERS:]
    own[0], own[1] = held / 2 - 1, 2 * min(held, 1.0) - 1
    own[2] = 2 * min(slot.arrivals(rules, observation, index) * per_unit, 2.0) * delayed - 1
    own[3], own[4] = 2 * min(channel, 2.0) - 1, 2 * min(channel, held) - 1
    own[5] = delayed and slot.renews(rules, observation)
    own[6] = 5 * np.sqrt(min(queue["holding"], 1.0)) - 1
    own[7], own[8] = 3 * min(queue["slow"] * per_worth, 1.5) - 1, 3 * min(queue["fast"] * per_worth, 1.5) - 1
    own[9] = 5 * min(np.sqrt(max(queue["square"] - queue["slow"] ** 2, 0.0)) * per_worth, 1.0) - 1


@inline
def may_admit(agent: LearnedState, observation: Floats, index: int) -> bool:
    rules = agent.steering.rules
    if index >= rules.delay_count or slot.renews(rules, observation):
        return False
    return slot.arrivals(rules, observation, index) > slot.forced_drops(rules, observation, index)


@inline
def _gain(agent: LearnedState, observation: Floats, index: int) -> float:
    """The gain of serving a queue. It also notes a delay queue's drops."""
    rules, queue, units = agent.steering.rules, agent.queues[index], agent.network.units
    delayed, waiting = index < rules.delay_count, slot.waiting(rules, observation, index)
    weight = 0.0 if delayed else agent.steering.weights[index - rules.delay_count] + _TIE * waiting
    if not (delayed or rules.hidden):
        return float(weight * slot.sendable(rules, observation, index))
    able, admits = slot.can_transmit(rules, observation, index), may_admit(agent, observation, index)
    if not (able or admits):
        return 0.0
    describe(agent, observation, index, units[0])
    layers.run(agent.network)
    outputs = units[len(units) - 1]
    if not delayed:
        return float(weight * min(waiting, queue["unit"]) * max(outputs[SERVING], 0.0) + _TIE)
    arrived = slot.arrivals(rules, observation, index)
    agent.drops[index, 0] = arrived * (outputs[ADMITTING] <= 0)
    agent.drops[index, 1] = arrived * (outputs[ADMITTING_SERVED] <= 0)
    gain = outputs[SERVING] + admits * (max(outputs[ADMITTING_SERVED], 0.0) - max(outputs[ADMITTING], 0.0))
    return float(able * (queue["worth"] * max(gain, 0.0) + _TIE))


@implements(act, LearnedState, inlined=False)
def _act(agent: LearnedState, observation: Floats, action: Ints) -> None:
    steer, rules = agent.steering, agent.steering.rules
    beliefs.observe(agent.beliefs, observation)
    steering.steer_limits(steer, observation)
    steering.steer_budget(steer, observation)
    steering.steer_weights(steer, observation)
    for index in range(rules.queue_count):
        _price(agent, index)
        agent.gains[index], agent.picked[index] = _gain(agent, observation, index), 0.0
    pick(agent.picker, rules, agent.gains, action)
    last, left_out = np.inf, 0.0
    for server in range(rules.servers):
        last = min(last, agent.gains[action[server] - 1] if action[server] else 0.0)
        if action[server]:
            agent.picked[action[server] - 1] = 1.0
    for index in range(rules.queue_count):
        left_out = max(left_out, agent.gains[index] * (1 - agent.picked[index]))
    for index in range(rules.queue_count):
        # A served queue beat the best one left out, and any other had to beat the last one served.
        agent.queues[index]["rival"] = last + agent.picked[index] * (min(left_out, last) - last)
    for index in range(rules.delay_count):
        set_drops(rules, observation, index, agent.drops[index, int(agent.picked[index])], action)
    steering.end_slot(steer, observation, action)
