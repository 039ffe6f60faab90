"""The continuous action form: a score for each queue, then an admission for each delay queue."""

import math

from mdpnet_env.compile.jit import kernel
from mdpnet_env.network import slot
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints


@kernel
def to_actions(rules: Rules, observations: Floats, actions: Ints, first: int, stop: int, scores: Floats) -> None:
    """Turn the rows of `scores` from `first` up to `stop` into feasible action vectors."""
    for index in range(first, stop):
        observation, action = observations[index], actions[index]
        for server in range(rules.servers):
            pick, best = 0, -math.inf
            for queue in range(rules.queue_count if server == 0 or action[server - 1] else 0):
                better = scores[index, queue] > best and slot.can_transmit(rules, observation, queue)
                if better and not slot.clashes(rules, queue, action, server):
                    pick, best = queue + 1, scores[index, queue]
            action[server] = pick
        for queue in range(rules.delay_count):
            share = (min(max(scores[index, rules.queue_count + queue], -1.0), 1.0) + 1) / 2
            arrived = slot.arrivals(rules, observation, queue)
            drops = max(arrived - math.floor(share * arrived + 0.5), slot.forced_drops(rules, observation, queue))
            action[rules.servers + queue] = int(drops)
