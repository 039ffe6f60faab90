"""The continuous action form: a score for each link, then an admission for each delay queue."""

import math

from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.network import links, slot
from mdpnet_env.network.slot import LISTED, Rules
from mdpnet_env.utils.arrays import Floats, Ints


@inline
def _pick_queues(rules: Rules, observation: Floats, scores: Floats, action: Ints) -> None:
    for server in range(rules.servers):
        pick, best = 0, -math.inf
        for queue in range(rules.queue_count if server == 0 or action[server - 1] else 0):
            better = scores[queue] > best and slot.can_transmit(rules, observation, queue)
            if better and not slot.clashes(rules, queue, action, server):
                pick, best = queue + 1, scores[queue]
        action[server] = pick


@inline
def _pick_links(rules: Rules, observation: Floats, scores: Floats, unclaimed: Floats, action: Ints) -> None:
    for queue in range(rules.queue_count):
        unclaimed[queue] = slot.waiting(rules, observation, queue)
    first = 0
    for server in range(rules.servers):
        stop, best = first + links.link_count(rules, server), -1
        for link in range(first, first if links.blocked(rules, server, action, server) else stop):
            able = min(slot.channel(rules, observation, link), unclaimed[rules.links[link]["queue"]]) > 0
            if (rules.hidden or able) and scores[link] >= 0 and (best < 0 or scores[link] > scores[best]):
                best = link
        if best >= 0:
            unclaimed[rules.links[best]["queue"]] -= slot.channel(rules, observation, best)
        action[server], first = max(best - first + 1, 0), stop


@inline
def pick_best(rules: Rules, observation: Floats, scores: Floats, scratch: Floats, action: Ints) -> None:
    """Write the picks of the links with the best scores. `scratch` is by queue."""
    if rules.kind >= LISTED:
        _pick_links(rules, observation, scores, scratch, action)
    else:
        _pick_queues(rules, observation, scores, action)


@kernel
def to_actions(
    rules: Rules, observations: Floats, actions: Ints, first: int, stop: int, scratch: Floats, scores: Floats
) -> None:
    """Turn the rows of `scores` from `first` up to `stop` into feasible action vectors. `scratch` is by queue."""
    for index in range(first, stop):
        observation, action = observations[index], actions[index]
        pick_best(rules, observation, scores[index], scratch, action)
        for queue in range(rules.delay_count):
            share = (min(max(scores[index, len(rules.links) + queue], -1.0), 1.0) + 1) / 2
            arrived = slot.arrivals(rules, observation, queue)
            drops = max(arrived - math.floor(share * arrived + 0.5), slot.forced_drops(rules, observation, queue))
            action[rules.servers + queue] = int(drops)
