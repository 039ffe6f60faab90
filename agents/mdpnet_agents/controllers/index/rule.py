"""One slot of the `index` controller: rate each queue by what serving it would gain, and serve the best.

A delay queue's gain is the fall in its own relative value h, and it admits what h says is worth admitting. A stability
queue's gain is its weight times the packets that it would send, plus the worth of learning a hidden channel.

h is that of a policy for the queue alone, at its limits' live prices and with `rivals` as the price of service. It is
linear in the prices, so it follows them closely at little cost, and the policy itself is improved only now and then.
The price of service also follows the stability queues' weights, so that less is admitted while those queues are long.
Where a stability queue's packet is worth about a drop, that would tip every near tie and keep the delay queues nearly
empty. One whose limits are slack then values service a little under its price, and so keeps packets for free slots.

A delay limit's price x adds x·`max_delay` to the price of a drop, but only up to MOST_LOSS. Otherwise x and the
stability prices could outbid each other without end, since scaling them all together changes no decision. A queue
with `max_loss` has no such cap. The price of a transmission's energy comes off its gain, and adds to that of service.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import act
from mdpnet_agents.controllers.common import set_drops
from mdpnet_agents.controllers.index import rivals
from mdpnet_agents.controllers.index.picks import Picker, pick
from mdpnet_agents.controllers.index.rivals import Rivals
from mdpnet_agents.controllers.steering import Steering
from mdpnet_agents.solvers.levels import level_of
from mdpnet_agents.solvers.queues import packing, policy_iteration
from mdpnet_agents.solvers.queues.policy_iteration import LEVEL, LOST, SERVICE, Policies
from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.network import beliefs, queues, slot
from mdpnet_env.network.beliefs import EXPECTED, POSTERIOR, Beliefs
from mdpnet_env.network.slot import KEYED
from mdpnet_env.utils.arrays import Array, Floats, Ints

LEAST_PRICE = 0.01  # At which a stability queue's model is solved.
TIED_PRICE = 0.8  # Above this price, a stability queue's packet is worth about as much as a drop.
TIED_PRESSURE = 0.9  # Then scales the price of service in the values of a delay queue whose limits are slack.
MOST_LOSS = 2.0  # The highest price of a drop, which is 1 without a delay limit.
CALM_PRICE = 0.1  # Added to each stability price when its weight is compared with it, since the price may be 0.
LEARNING_BACKLOG = 2.0  # At this backlog, learning a stability queue's channel has half of its full worth.
_TIE = 1e-9  # Makes any useful pick better than idling.

# `per_unit` and `per_step` invert an `Approximation`'s unit and mean step. With `roomy` a queue's buffer may hold more
# than its model's. The rest say when to improve and to reprice.
_WHOLE = ("roomy", "improve_every", "improve_at", "reprice_every", "reprice_at")
_SIGHT = ("idle", "served", "stop")  # This slot's outcomes of a hidden channel, as in `Packed.sights`.
QUEUE = np.dtype(
    [(name, np.float64) for name in ("unit", "per_unit", "per_step")] + [(name, np.int64) for name in _WHOLE + _SIGHT]
)


class IndexState(NamedTuple):
    """The memory of one run of `index`."""

    steering: Steering
    beliefs: Beliefs
    policies: Policies
    rivals: Rivals
    picker: Picker
    queues: Array  # (K + N,) records.
    nearest: Ints  # (K + N, steps): the model's knowledge of a hidden channel, by its expected count.
    seen: Array  # (3,): scratch, for the outcomes of idling, of success and of failure on a channel that is seen.
    gains: Floats  # (K + N,)
    picked: Floats  # (K + N,): 1 for a queue that is served.
    drops: Floats  # (K, 2): the best drops if the queue is not served, and if it is.


@inline
def _set_prices(agent: IndexState, index: int, pressure: float, tied: bool) -> None:
    steer, queue, prices = agent.steering, agent.queues[index], agent.policies.prices[index]
    record = steer.rules.queues[index]
    if record["delayed"]:
        holding, loss = queues.unit_prices(record, steer.rules.constraints, 1.0, steer.prices)
        loss = loss if record["max_loss"] < np.inf else min(loss, MOST_LOSS * record["drop_cost"])
        pressure = TIED_PRESSURE if tied and not holding else pressure
    else:
        holding, loss, pressure = 0.0, max(steer.stability_prices[index - steer.rules.delay_count], LEAST_PRICE), 1.0
    prices[LEVEL], prices[LOST], prices[SERVICE] = holding * queue["unit"], loss * queue["unit"], pressure
    policy_iteration.reprice(agent.policies, index)


@routine
def _update_values(agent: IndexState) -> None:
    """Reprice, and perhaps improve, the policies whose turn it is."""
    steer, clock = agent.steering, agent.steering.clock[0]
    excess, total, tied = 0.0, _TIE, False
    for index in range(len(steer.weights)):
        excess += steer.weights[index] - steer.stability_prices[index]
        total += steer.stability_prices[index] + CALM_PRICE
        tied |= steer.stability_prices[index] > TIED_PRICE
    for index in range(len(agent.queues) if steer.rules.hidden else steer.rules.delay_count):
        queue = agent.queues[index]
        if clock >= queue["improve_at"]:
            _set_prices(agent, index, 1.0, tied)
            rows = rivals.read(agent.rivals, index)
            offers, energy = agent.rivals.offers[:rows], slot.energy_price(steer.rules, index, 1.0, steer.prices)
            for row in range(1, rows):
                offers[row, 0] += energy
                offers[row, 2] += energy * offers[row, 1]
            policy_iteration.sweep(agent.policies, index, offers, True)
            queue["improve_at"], queue["reprice_at"] = clock + queue["improve_every"], clock
        if clock >= queue["reprice_at"]:
            _set_prices(agent, index, 1 + excess / total, tied)
            queue["reprice_at"] = clock + queue["reprice_every"]


@inline
def _likeliest(agent: IndexState, column: int, states: int) -> int:
    law, best = agent.beliefs.state, 0
    for state in range(1, states):
        best = state if law[column, POSTERIOR + state] > law[column, POSTERIOR + best] else best
    return best


@inline
def _look_up_channels(agent: IndexState) -> None:
    """Find the outcomes of each hidden channel. In a loop of their own, the lookups wait for memory side by side."""
    packed, count = agent.policies.packed, len(agent.queues)
    for index in range(count):
        model, queue = packed.queues[index], agent.queues[index]
        step = int(agent.beliefs.state[unsigned(count + index), EXPECTED] * queue["per_step"] + 0.5)
        row = model["rows"] + agent.nearest[index, unsigned(step)] * model["arrival_states"]
        sight = packed.sights[unsigned(packed.starts[unsigned(row)])]
        queue["idle"], queue["served"], queue["stop"] = sight["idle"], sight["served"], sight["stop"]


@inline
def _outcomes(agent: IndexState, observation: Floats, index: int) -> tuple[Array, Array]:
    """What follows, in the queue's model, if it is not served and if it is."""
    rules, packed, queue = agent.steering.rules, agent.policies.packed, agent.queues[index]
    model, column = packed.queues[index], rules.queue_count + index
    if rules.hidden:
        return packed.outcomes[queue["idle"] : queue["served"]], packed.outcomes[queue["served"] : queue["stop"]]
    place = packing.place(model, _likeliest(agent, column, model["channel_states"]))
    agent.seen[0]["place"] = agent.seen[1]["place"] = agent.seen[2]["place"] = place
    success = model["rule"]["success"]
    agent.seen[1]["chance"], agent.seen[2]["chance"] = success, 1 - success
    agent.seen[1]["offered"] = np.ceil(slot.channel(rules, observation, index) * queue["per_unit"])
    return agent.seen[:1], agent.seen[1 : 2 + (success < 1)]


@inline
def _delay_gain(agent: IndexState, observation: Floats, index: int) -> float:
    """The gain of serving a delay queue. It also notes the queue's drops."""
    rules, queue, model = agent.steering.rules, agent.queues[index], agent.policies.packed.queues[index]
    idle, served = _outcomes(agent, observation, index)
    arrived, renewal = slot.arrivals(rules, observation, index), slot.renews(rules, observation)
    arrivals, state = np.ceil(arrived * queue["per_unit"]), _likeliest(agent, index, model["arrival_states"])
    level = int(np.ceil(slot.backlog(rules, observation, index) * queue["per_unit"]))
    if model["rule"]["aged"]:
        level = level_of(agent.policies.packed.aging, rules, observation, index)
    elif queue["roomy"]:
        level = min(level, max(model["top"] - int(arrivals), 1))
    without, admitted = policy_iteration.best_choice(agent.policies, index, level, arrivals, state, idle, renewal)
    agent.drops[index, 0] = arrived - admitted * queue["unit"]
    within, admitted = policy_iteration.best_choice(agent.policies, index, level, arrivals, state, served, renewal)
    agent.drops[index, 1] = arrived - admitted * queue["unit"]
    gain = max(without - within, 0.0)
    if rules.hidden:
        return gain + _TIE
    sent = slot.sendable(rules, observation, index)
    if queue["roomy"]:
        gain *= sent / max(min(served[0]["offered"], level) * queue["unit"], 1.0)
    return gain + _TIE * sent


@inline
def _stability_gain(agent: IndexState, observation: Floats, index: int) -> float:
    rules, policies, unit = agent.steering.rules, agent.policies, agent.queues[index]["unit"]
    waiting = slot.waiting(rules, observation, index)
    weight = agent.steering.weights[index - rules.delay_count] + _TIE * waiting
    if not rules.hidden:
        return float(weight * slot.sendable(rules, observation, index) * rules.queues[index]["success"])
    idle, served = _outcomes(agent, observation, index)
    first, sent, learned = policies.packed.queues[index]["first"], 0.0, 0.0
    for at in range(len(served)):
        sent += served[at]["chance"] * min(served[at]["offered"] * unit, waiting)
        learned -= served[at]["chance"] * policies.values[unsigned(first + served[at]["place"])]
    for at in range(len(idle)):
        learned += idle[at]["chance"] * policies.values[unsigned(first + idle[at]["place"])]
    learned *= unit * waiting / (policies.prices[index, LOST] * (waiting + LEARNING_BACKLOG * unit))  # In packets.
    return float(weight * max(sent + learned, 0.0) + _TIE)


@implements(act, IndexState, inlined=False)
def _act(agent: IndexState, observation: Floats, action: Ints) -> None:
    steer, rules = agent.steering, agent.steering.rules
    beliefs.observe(agent.beliefs, observation)
    steering.steer_limits(steer, observation)
    steering.steer_budget(steer, observation)
    steering.steer_weights(steer, observation)
    if steer.clock[0] % 4 == 0:
        _update_values(agent)
    if rules.hidden:
        _look_up_channels(agent)
    for index in range(rules.delay_count):
        agent.gains[index], agent.picked[index] = _delay_gain(agent, observation, index), 0.0
    for index in range(rules.delay_count, rules.queue_count):
        agent.gains[index], agent.picked[index] = _stability_gain(agent, observation, index), 0.0
    for index in range(rules.queue_count if rules.kind == KEYED else 0):
        agent.gains[index] = max(agent.gains[index] - slot.energy_price(rules, index, 1.0, steer.prices), 0.0)
    pick(agent.picker, rules, agent.gains, action)
    for server in range(rules.servers):
        if action[server]:
            agent.picked[action[server] - 1] = 1.0
    for index in range(rules.delay_count):
        set_drops(rules, observation, index, agent.drops[index, int(agent.picked[index])], action)
    rivals.note(agent.rivals, rules, agent.gains, agent.picked, action)
    steering.end_slot(steer, observation, action)
