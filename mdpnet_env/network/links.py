"""The slot of a network that lists its servers, in which packets can move from queue to queue.

A server's pick is 0, to idle, or j + 1 for its j-th link. The links are numbered server by server, and each has an
entry in the observation's channel part. Servers claim packets in order, and `queues.move` then moves each queue.

One draw settles a transmission: it works if the draw lies in its link's window, and the place within the window says
which queue is next. In slots, each server has a draw of its own. In continuous time all share one, and their windows
lie side by side, so at most one server's clock rings.
"""

import numpy as np

from mdpnet_env.compile.jit import implements, inline, unsigned
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import JOINED, MOVED, SENT, TARGET, UNCLAIMED, Outcome
from mdpnet_env.network import queues, slot
from mdpnet_env.network.slot import CONTINUOUS, Rules
from mdpnet_env.utils.arrays import Floats, Ints


class LinkRules(Rules):
    """The rules with listed servers. Their own type selects the operations below, so other networks compile none."""


@inline
def link_count(rules: Rules, server: int) -> int:
    return int(rules.layout.action_sizes[server] - 1)


@inline
def usable(rules: Rules, observation: Floats, link: int) -> bool:
    """Whether a pick is feasible: the channel is hidden, or it is on and the queue has a packet."""
    waiting = slot.waiting(rules, observation, rules.links[unsigned(link)]["queue"])
    return rules.hidden | ((slot.channel(rules, observation, link) > 0) & (waiting > 0))


@inline
def blocked(rules: Rules, server: int, picks: Ints, count: int) -> bool:
    """Whether the server conflicts with a busy one among the first `count`."""
    found = False
    for other in range(count if len(rules.conflicts) else 0):
        found |= (picks[other] > 0) & rules.conflicts[server, other]
    return found


@inline
def picked(rules: Rules, action: Ints, server: int, first: int) -> tuple[int, int]:
    """The link that a server of either kind takes, or −1, and the next server's `first` link."""
    link = first + action[server] - 1 if action[server] else -1
    return link, first + link_count(rules, server) * (rules.kind >= slot.LISTED)


implements(dynamics.draw_event, LinkRules)(slot.draw_event)


@implements(dynamics.reveal, LinkRules)
def _reveal(rules: Rules, action: Ints, latent: Ints, observation: Floats) -> None:
    """A pick reveals its channel on every link that shares it."""
    if rules.hidden:
        slot.show_channels(rules, latent, observation)
        first = 0
        for server in range(rules.servers):
            stop = first + link_count(rules, server)
            for link in range(first, stop if action[server] else first):
                if rules.links[link]["leader"] == rules.links[first + action[server] - 1]["leader"]:
                    latent[link] = slot.channel(rules, observation, link)
            first = stop


@implements(dynamics.repair, LinkRules)
def _repair(rules: Rules, observation: Floats, action: Ints) -> bool:
    repaired, first = False, 0
    for server in range(rules.servers):
        pick = action[server]  # Picks are unpredictable, so nothing here branches on them.
        able = usable(rules, observation, first + max(pick - 1, 0)) & (not blocked(rules, server, action, server))
        repaired |= (pick > 0) & (not able)
        action[server] = pick * able
        first += link_count(rules, server)
    return repaired | slot.repair_drops(rules, observation, action)


@inline
def _transmit(rules: Rules, key: int, now: int, observation: Floats, action: Ints, outcome: Outcome) -> float:
    """Fill the flows, and return the part of y₀ that is for energy."""
    arrived, first, continuous, flows = 0.0, 0, rules.kind == CONTINUOUS, outcome.flows
    energy = penalty = 0.0
    for queue in range(rules.queue_count):
        flows[JOINED, queue] = flows[SENT, queue] = 0.0
        flows[UNCLAIMED, queue] = slot.waiting(rules, observation, queue)
        arrived += slot.arrivals(rules, observation, queue)
    flows[JOINED, rules.queue_count] = 0.0
    ringing = 1 - arrived * continuous  # A tick with an arrival serves nothing.
    for server in range(rules.servers):
        number = first + max(action[server] - 1, 0)
        link = rules.links[unsigned(number)]
        queue, target = unsigned(link["queue"]), link["next"]
        claimed = min(slot.channel(rules, observation, number) * min(action[server], 1), flows[UNCLAIMED, queue])
        drawn = streams.draw(key, streams.TRANSMISSIONS + (now if continuous else now * rules.servers + server))
        works = unsigned((link["low"] - 1 - drawn) & (drawn - link["high"])) >> unsigned(63)
        if link["start"] < link["stop"]:
            data = rules.events.data
            target = data[link["stop"] + streams.outcome(data, link["start"], link["stop"], drawn)]
        moved = claimed * np.int32(works) * ringing
        flows[UNCLAIMED, queue] -= claimed
        flows[SENT, queue] += moved
        flows[JOINED, unsigned(target)] += moved
        flows[MOVED, server], flows[TARGET, server] = moved, target
        energy += queues.spends(claimed) * link["energy"]
        penalty += queues.spends(claimed) * link["cost"]
        first += link_count(rules, server)
    slot.charge_power(rules, outcome, energy)
    return penalty


@implements(dynamics.carry_out, LinkRules)
def _carry_out(rules: Rules, key: int, now: int, observation: Floats, action: Ints, outcome: Outcome) -> float:
    flows, penalty = outcome.flows, _transmit(rules, key, now, observation, action, outcome)
    growths, backlogs = outcome.costs[slot.limit_count(rules) :], observation[rules.layout.stability :]
    for index in range(rules.queue_count - rules.delay_count):
        queue = unsigned(rules.delay_count + index)
        arrived = slot.arrivals(rules, observation, queue) + flows[JOINED, queue]
        flow = queues.move(rules.queues[queue], backlogs[index], arrived, flows[SENT, queue], 0.0, False)
        growths[index] = queues.growth(flow)
        penalty += queues.penalty(rules.queues[queue], flow)
    for delayed in range(rules.delay_count):
        penalty += slot.move_delay_queue(rules, observation, action, outcome, delayed, flows[SENT, delayed])
    return penalty
