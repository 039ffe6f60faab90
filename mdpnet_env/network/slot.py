"""The rules of one slot of a network, written once for environments, compiled runs and agents.

An action is `[pick, …, drop, …]`: a pick per server (0 idles, i + 1 serves queue i), then a drop count
per delay queue. `links` has what differs where servers are listed.

Where channels are hidden, the observation's channel part is the last slot's news until `reveal` is called. So agents
must not use `channel`, `sendable` or `service` there.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Layout, Outcome
from mdpnet_env.network import queues
from mdpnet_env.network.events import EventTable, draw_columns
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

UNSEEN = -1  # In the observation, a hidden channel that was not picked in the last slot.
FEW_SERVERS = 3  # Up to this many, asking each whether it serves a queue is quicker than marking the queues.

# The kinds of network: a number of servers without and with failures, holding costs, deadlines or energy, and a list of
# servers in slots and in continuous time.
PLAIN, KEYED, LISTED, CONTINUOUS = range(4)


class Rules(NamedTuple):
    """A network as compiled code reads it. `envs.batching` replaces the first six fields by constants."""

    layout: Layout
    delay_count: int  # K
    queue_count: int  # K + N
    servers: int
    hidden: bool
    kind: int
    queues: Array  # (K + N,) records; see `queues`.
    links: Array  # With a number of servers, link i serves queue i.
    constraints: Array  # (L + N,)
    conflicts: Flags  # Between queues, or between listed servers. Empty when there are none.
    events: EventTable


@inline
def limit_count(rules: Rules) -> int:
    """L. The limits are the first constraints."""
    return rules.layout.stability - rules.layout.theta


@inline
def arrivals(rules: Rules, observation: Floats, queue: int) -> float:
    return float(observation[unsigned(queue)])


@inline
def channel(rules: Rules, observation: Floats, link: int) -> float:
    return float(observation[unsigned(rules.queue_count + link)])


@inline
def renews(rules: Rules, observation: Floats) -> bool:
    return bool(observation[unsigned(rules.layout.renewal)] > 0)


@inline
def backlog(rules: Rules, observation: Floats, queue: int) -> float:
    """z for a delay queue."""
    return float(observation[unsigned(rules.layout.renewal + 1 + queue)])


@inline
def waiting(rules: Rules, observation: Floats, queue: int) -> float:
    """The packets that any queue could send now: z, or Q + A for a stability queue."""
    if queue < rules.delay_count:
        return backlog(rules, observation, queue)
    return float(observation[rules.layout.stability + queue - rules.delay_count] + observation[queue])


@inline
def due(rules: Rules, observation: Floats, queue: int) -> float:
    """The packets whose deadline makes this slot their last."""
    record = rules.queues[unsigned(queue)]
    return float(observation[rules.layout.ages + record["aged"] - 1]) if record["newest"] < record["aged"] else 0.0


@inline
def slots_left(rules: Rules, observation: Floats, queue: int) -> float:
    """The slots, this one included, in which the oldest packet can be sent. Infinite if there is no such limit."""
    record = rules.queues[unsigned(queue)]
    for at in range(record["aged"] - 1, record["newest"] - 1, -1):
        if observation[rules.layout.ages + at] > 0:
            return float(record["aged"] - at)
    return np.inf


@inline
def power_row(rules: Rules) -> int:
    """The row of the limit on power, or −1."""
    last = limit_count(rules) - 1
    return last if last >= 0 and rules.constraints[last]["kind"] == queues.POWER else -1


@inline
def energy_price(rules: Rules, link: int, V: float, theta: Floats) -> float:
    """What V·y₀ + Θ·costs charges for a transmission on the link."""
    row, record = power_row(rules), rules.links[unsigned(link)]
    return float(V * record["cost"] + (theta[row] * record["energy"] if row >= 0 else 0.0))


@inline
def sendable(rules: Rules, observation: Floats, queue: int) -> float:
    """The real packets that leave if the queue is served."""
    return min(channel(rules, observation, queue), waiting(rules, observation, queue))


@inline
def service(rules: Rules, observation: Floats, queue: int) -> float:
    """μ if the queue is served."""
    if queue < rules.delay_count:
        return sendable(rules, observation, queue)
    return channel(rules, observation, queue)


@inline
def can_transmit(rules: Rules, observation: Floats, queue: int) -> bool:
    """Whether a pick is feasible: the channel is hidden, or it is on and a delay queue has a packet."""
    held = backlog(rules, observation, min(queue, rules.delay_count - 1))
    return rules.hidden | ((channel(rules, observation, queue) > 0) & ((queue >= rules.delay_count) | (held > 0)))


@inline
def forced_drops(rules: Rules, observation: Floats, queue: int) -> float:
    """The fewest drops of a delay queue outside a renewal."""
    held, arrived = backlog(rules, observation, queue), arrivals(rules, observation, queue)
    return queues.overflow(rules.queues[unsigned(queue)], held, arrived)


@inline
def clashes(rules: Rules, queue: int, picks: Ints, count: int) -> bool:
    """Whether the queue repeats, or conflicts with, one of the first `count` picks."""
    found = False
    for server in range(count):
        found |= picks[server] == queue + 1
    for server in range(count if len(rules.conflicts) else 0):
        found |= (picks[server] > 0) & rules.conflicts[queue, picks[server] - 1]
    return found


@inline
def served(rules: Rules, action: Ints, queue: int) -> float:
    """1 or 0, by arithmetic: a boolean would be compiled into a branch that no processor can predict."""
    distance = action[0] ^ (queue + 1)
    for server in range(1, rules.servers):
        distance = min(distance, action[server] ^ (queue + 1))
    return float(np.int32(unsigned(distance - 1) >> unsigned(63)))


@implements(dynamics.draw_event, Rules)
def draw_event(rules: Rules, key: int, slot: int, latent: Ints, observation: Floats) -> None:
    count = rules.layout.renewal - rules.queue_count
    draw_columns(rules.events, key, slot, latent[count:], observation)
    if rules.hidden:
        channels = observation[rules.queue_count :]
        for link in range(count):
            news = latent[link] if slot else UNSEEN
            latent[link], channels[link] = np.int32(channels[link]), np.int32(news)


@inline
def show_channels(rules: Rules, latent: Ints, observation: Floats) -> None:
    """Put the true channels in the observation. Until the next `draw_event`, the latent array keeps the news."""
    channels = observation[rules.queue_count :]
    for link in range(rules.layout.renewal - rules.queue_count):
        channels[link], latent[link] = np.int32(latent[link]), UNSEEN  # Vectors convert only 32 bits.


@implements(dynamics.reveal, Rules)
def _reveal(rules: Rules, action: Ints, latent: Ints, observation: Floats) -> None:
    if rules.hidden:
        show_channels(rules, latent, observation)
        for server in range(rules.servers):
            if action[server]:
                latent[unsigned(action[server] - 1)] = channel(rules, observation, action[server] - 1)


@implements(dynamics.repair, Rules)
def _repair(rules: Rules, observation: Floats, action: Ints) -> bool:
    repaired = False
    for server in range(rules.servers):
        # Picks are unpredictable, so nothing here branches on them.
        pick = action[server]
        queue = max(pick - 1, 0)  # Reading it from the links would be compiled into a branch.
        able = (pick > 0) & can_transmit(rules, observation, queue) & (not clashes(rules, queue, action, server))
        repaired |= (pick > 0) & (not able)
        moving = unsigned(pick * able - 1)  # The queue. An idle server's is the largest, so it sorts last.
        for place in range(server):
            placed = unsigned(action[place] - 1)
            action[place], moving = min(placed, moving) + unsigned(1), max(placed, moving)
        action[server] = moving + unsigned(1)
    return repaired | repair_drops(rules, observation, action)


@inline
def repair_drops(rules: Rules, observation: Floats, action: Ints) -> bool:
    repaired, renewal = False, renews(rules, observation)
    drops = action[rules.servers :]
    for queue in range(rules.delay_count):
        asked = drops[queue]
        least, most = forced_drops(rules, observation, queue), arrivals(rules, observation, queue)
        allowed = min(max(asked, int(least)), int(most))
        drops[queue] = 0 if renewal else allowed
        repaired |= (allowed != asked) & (not renewal)
    return repaired


@inline
def _mark_served(rules: Rules, action: Ints, delayed: Floats, stable: Floats) -> None:
    """Write 1 for each queue of either kind that is served and 0 for the rest, in time linear in queues and servers."""
    for queue in range(rules.delay_count):
        delayed[queue] = 0.0
    for queue in range(rules.queue_count - rules.delay_count):
        stable[queue] = 0.0
    for server in range(rules.servers):
        if action[server] > rules.delay_count:
            stable[action[server] - 1 - rules.delay_count] = 1.0
        elif action[server]:
            delayed[action[server] - 1] = 1.0


@routine
def _age(rules: Rules, observation: Floats, queue: int, joined: float, left: float) -> None:
    """Make the queue's packets a slot older, add those that `joined`, and keep the newest `left` of them all."""
    record = rules.queues[queue]
    for at in range(rules.layout.ages + record["newest"], rules.layout.ages + record["aged"]):
        kept, joined = min(joined, left), observation[at]
        observation[at] = kept
        left -= kept


@inline
def charge_power(rules: Rules, outcome: Outcome, energy: float) -> None:
    row = power_row(rules)
    if row >= 0:
        outcome.costs[row] = energy - rules.constraints[row]["allowed"]


@inline
def move_delay_queue(
    rules: Rules, observation: Floats, action: Ints, outcome: Outcome, queue: int, offered: float
) -> float:
    """Move z and the ages, write the queue's drops and costs to the outcome, and return its part of y₀."""
    record, asked = rules.queues[queue], float(action[unsigned(rules.servers + queue)])
    held, arrived = backlog(rules, observation, queue), arrivals(rules, observation, queue)
    timed = rules.kind != PLAIN and record["newest"] < record["aged"]
    dropped = asked + queues.expired(due(rules, observation, queue), offered) if timed else asked
    flow = queues.move(record, held, arrived, offered, dropped, renews(rules, observation))
    if timed:
        _age(rules, observation, queue, arrived - asked, flow.left)
    row = record["first"]
    while row < record["stop"]:  # A `for` would be set up for vectors, and these rows are few.
        outcome.costs[unsigned(row)] = queues.limit_cost(
            rules.constraints[unsigned(row)], held, flow.admitted, flow.dropped
        )
        row += 1
    observation[unsigned(rules.layout.renewal + 1 + queue)] = flow.left
    outcome.drops[queue] = flow.dropped
    return queues.penalty(record, flow)


@inline
def _works(rules: Rules, key: int, slot: int, queue: int) -> int:
    """1 or 0. Each queue has a draw in every slot, so it does not matter which server takes it, or when."""
    position = streams.TRANSMISSIONS + slot * rules.queue_count + queue
    return 1 - streams.reaches(key, position, rules.links[unsigned(queue)]["high"])


@routine
def _spend(rules: Rules, observation: Floats, action: Ints, outcome: Outcome) -> float:
    """Charge the picks' energy to the limit on power, and return their part of y₀."""
    energy = penalty = 0.0
    for server in range(rules.servers):
        queue = max(action[server] - 1, 0)
        used = queues.spends(min(action[server], 1) * sendable(rules, observation, queue))
        energy += used * rules.links[queue]["energy"]
        penalty += used * rules.links[queue]["cost"]
    charge_power(rules, outcome, energy)
    return penalty


@implements(dynamics.carry_out, Rules)
def _carry_out(rules: Rules, key: int, slot: int, observation: Floats, action: Ints, outcome: Outcome) -> float:
    few, keyed = rules.servers <= FEW_SERVERS, rules.kind == KEYED
    penalty = _spend(rules, observation, action, outcome) if keyed else 0.0
    growths, backlogs = outcome.costs[limit_count(rules) :], observation[rules.layout.stability :]
    if not few:
        _mark_served(rules, action, outcome.drops, growths)
    for index in range(rules.queue_count - rules.delay_count):
        queue = rules.delay_count + index
        offered = (served(rules, action, queue) if few else growths[index]) * channel(rules, observation, queue)
        if keyed:
            offered *= _works(rules, key, slot, queue)
        arrived = arrivals(rules, observation, queue)
        flow = queues.move(rules.queues[unsigned(queue)], backlogs[index], arrived, offered, 0.0, False)
        growths[index] = queues.growth(flow)  # Q is a part of Θ, and moves with it.
        if keyed:
            penalty += queues.penalty(rules.queues[unsigned(queue)], flow)
    for queue in range(rules.delay_count):
        offered = (served(rules, action, queue) if few else outcome.drops[queue]) * channel(rules, observation, queue)
        if keyed:
            offered *= _works(rules, key, slot, queue)
        penalty += move_delay_queue(rules, observation, action, outcome, queue, offered)
    return penalty
