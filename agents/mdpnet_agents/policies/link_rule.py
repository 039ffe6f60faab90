"""`link-ppo`'s decision in compiled code. It reads the network's structure and the observation, and no rate or chance.

Each link has a row of features. One small network turns a row into two logits: for serving the link, where idling has
0, and for admitting a packet to its queue. To each logit are added three *terms*, each with a learned gain above 0.
The terms alone are a kind of backpressure. They grow with backlogs and prices while the features are bounded, so a
policy keeps its sense far from where it was trained. Under holding costs a second network, the *context*, reads every
queue and link, and adds to each link's logit for serving.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import act
from mdpnet_agents.controllers.steering import Steering
from mdpnet_agents.policies import layers, outlook
from mdpnet_agents.policies.layers import Layers
from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.core import streams
from mdpnet_env.network import links, slot
from mdpnet_env.network.slot import LISTED
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

# A row has the features and then the terms. The first POOLED features come again as means over the link's server, and
# SHORT and LONG as means over the queues that may come next.
SHORT, LONG, PRICE, SENDABLE = range(POOLED := 4)
PEERS, NEXT, NEXT_PEERS = POOLED, 2 * POOLED, 2 * POOLED + 2
DELAYED, HIDDEN, MEAN_ARRIVALS, MEAN_CHANNEL, PERSISTENCE, CHANNEL, RIVALS, ARRIVALS, RENEWAL = range(11, 20)
DUE, URGENCY, DROP_PRICE = MEAN_ARRIVALS, MEAN_CHANNEL, PERSISTENCE  # Where embeddings leave those columns free.
FEATURES, TERMS = 20, 6
OWN, ONWARD, BIAS, CROWDING, SERVED, ONE = range(FEATURES, FEATURES + TERMS)
LUCKY = (ARRIVALS, RENEWAL)  # What the slot's event sets. So it does the next four, unless channels are hidden.
LUCKY_IF_SEEN = (CHANNEL, RIVALS)
MIXED = (SENDABLE, PEERS + SENDABLE)  # Backlogs go into these too.

_FIGURES = ("cost", "scale", "price", "loss", "worth", "unclaimed", "offered", "mean")
QUEUE = np.dtype([(name, np.float64) for name in _FIGURES])  # `price` is of a packet held, and `loss` of one dropped.
# A link's `pool` is its server's, or 0 where the servers are a number. `share` is 1 over the links in that pool.
# A server may not idle while it could take a link that is `eager`.
LINK = np.dtype([("pool", np.int64), ("share", np.float64), ("shortcut", np.float64), ("eager", np.int64)])
ROUTE = np.dtype([("link", np.int64), ("queue", np.int64), ("share", np.float64)])


class LinkState(NamedTuple):
    steering: Steering
    network: Layers
    context: Layers
    shown: Ints  # (inputs, 2): the link and the column of each input of the context.
    unit: float  # Of the prices, in the network's costs.
    priced: bool  # The stability queues have prices and a budget, in place of holding costs.
    tracking: bool  # It keeps the outlooks and the mean arrivals.
    sampling: bool
    hurry: Floats  # How much faster the limits' prices and the queues' move at first, and the slots that halve this.
    queues: Array
    links: Array
    routes: Array
    firsts: Ints  # Each queue's first link.
    embeddings: Array  # (links, any number) float32: more inputs.
    gains: Array  # (links, TERMS) float32
    outlooks: Floats  # A row for each link.
    rows: Array  # (links, FEATURES + TERMS) float32
    pools: Floats  # (servers or 1, POOLED): scratch, as are the next three.
    channels: Floats  # Each link's, or its expected value.
    logits: Floats  # (links, 2)
    scores: Floats  # Of one component's choices.
    seen: Floats  # The last observation, or nothing where a decision depends on more than that.
    widths: Ints  # The most choices of a server, and of an admission.
    masks: Flags  # The rest records the last decision: each server's allowed choices, and then each admission's.
    choices: Ints  # By component. A delay queue's is the packets admitted.
    log_chances: Floats
    key: Ints


def shown_whole(owners: Ints) -> Ints:
    """What sums up a whole network, as `LinkState.shown`, given each link's queue. The backlogs come first."""
    firsts = np.unique(owners, return_index=True)[1].tolist()
    places = [(link, column) for column in (SHORT, LONG, ARRIVALS) for link in firsts]
    return np.array(places + [(link, SENDABLE) for link in range(len(owners))], dtype=np.int64)


@inline
def _centred(count: float, scale: float) -> float:
    return (count - scale) / (count + scale)


@inline
def _steer(agent: LinkState, observation: Floats) -> None:
    steer, rules = agent.steering, agent.steering.rules
    early = 1 / (1 + (steer.clock[0] / agent.hurry[2]) ** 2)
    steer.pace[0] = 1 + early * agent.hurry[0]
    for queue in range(rules.delay_count):
        agent.queues[queue]["price"] = agent.queues[queue]["loss"] = 0.0
    steering.steer_limits(steer, observation)
    for row in range(slot.limit_count(rules)):
        limit = rules.constraints[row]
        queue = agent.queues[limit["queue"]]
        if row != slot.power_row(rules):
            queue["price"] += steer.prices[row] * limit["per_held"]
            queue["loss"] += steer.prices[row] * (1 - limit["per_held"])
            size = limit["allowed"] + limit["per_admitted"] * queue["mean"]
            steer.constraints[row]["size"] = max(size, steering.LEAST_SIZE)
    if agent.priced:
        steer.pace[0] = 1.0
        steering.steer_budget(steer, observation)
        steer.pace[0] = 1 + early * agent.hurry[1]
        steering.steer_weights(steer, observation)


@inline
def _rate_queues(agent: LinkState, observation: Floats) -> None:
    """A queue's `worth` is a first guess at what sending one of its packets gains."""
    steer, rules = agent.steering, agent.steering.rules
    for number in range(rules.queue_count):
        queue, waiting = agent.queues[number], slot.waiting(rules, observation, number)
        queue["unclaimed"], queue["offered"] = waiting, 0.0
        if number < rules.delay_count:
            queue["price"] += queue["cost"]
            queue["worth"] = 1 + queue["loss"] + 10 * queue["price"] * waiting
            if rules.queues[number]["deadline"] < math.inf:
                queue["worth"] *= 0.5 + 0.5 / slot.slots_left(rules, observation, number)
        elif agent.priced:
            queue["price"] = 0.05 * steer.stability_prices[number - rules.delay_count]
            queue["worth"] = 1.3 * steer.weights[number - rules.delay_count]
        else:
            queue["worth"] = queue["cost"] * math.sqrt(waiting)
        if agent.tracking:
            queue["mean"] += (slot.arrivals(rules, observation, number) - queue["mean"]) / (steer.clock[0] + 4)


@routine
def _fill_rows(agent: LinkState, observation: Floats) -> None:
    rules = agent.steering.rules
    for pool in range(len(agent.pools)):
        for at in range(POOLED):
            agent.pools[pool, at] = 0.0
    for link in range(len(agent.links)):
        number, row = rules.links[link]["queue"], agent.rows[link]
        queue, arrived = agent.queues[unsigned(number)], slot.arrivals(rules, observation, number)
        channel = slot.channel(rules, observation, link)
        if agent.tracking:
            expected = outlook.update(agent.outlooks[link], channel)
            channel = expected if rules.hidden else channel
        if not agent.embeddings.shape[1]:  # Its history tells a link from the others.
            row[MEAN_ARRIVALS] = _centred(queue["mean"], 0.2)
            row[MEAN_CHANNEL] = 2 * _centred(agent.outlooks[link, outlook.MEAN], 0.5)
            row[PERSISTENCE] = 5 * agent.outlooks[link, outlook.STAYING]
        elif number < rules.delay_count:
            row[DUE], row[DROP_PRICE] = min(slot.due(rules, observation, number), 2), _centred(queue["loss"], 1) + 1
            row[URGENCY] = 1 / slot.slots_left(rules, observation, number)
        agent.channels[link] = channel
        queue["offered"] += channel
        held = queue["unclaimed"] - arrived * (number >= rules.delay_count)
        row[SHORT], row[LONG] = _centred(held, 2.0), _centred(held, queue["scale"])
        row[PRICE], row[CHANNEL] = _centred(queue["price"], 0.03), _centred(channel, 1.0)
        row[SENDABLE], row[ARRIVALS] = _centred(min(channel, queue["unclaimed"]), 1.0), _centred(arrived, 1.0)
        row[RENEWAL] = slot.renews(rules, observation) & (number < rules.delay_count)
        row[NEXT] = row[NEXT + 1] = row[NEXT_PEERS] = row[ONWARD] = 0.0
        for at in range(POOLED):
            agent.pools[unsigned(agent.links[link]["pool"]), at] += agent.links[link]["share"] * row[at]
    for link in range(len(agent.links)):
        for at in range(POOLED):
            agent.rows[link, PEERS + at] = agent.pools[unsigned(agent.links[link]["pool"]), at]
        others = agent.queues[unsigned(rules.links[link]["queue"])]["offered"] - agent.channels[link]
        agent.rows[link, RIVALS] = _centred(others, 1.0)
    for route in agent.routes:
        row, ahead = agent.rows[route["link"]], agent.rows[agent.firsts[route["queue"]]]
        row[NEXT] += route["share"] * ahead[SHORT]
        row[NEXT + 1] += route["share"] * ahead[LONG]
        row[NEXT_PEERS] += route["share"] * ahead[PEERS + LONG]
        row[ONWARD] -= route["share"] * agent.queues[route["queue"]]["worth"]
    for at in range(len(agent.shown)):
        agent.context.units[0, at] = agent.rows[agent.shown[at, 0], agent.shown[at, 1]]
    if len(agent.shown):
        layers.run(agent.context)


@routine
def _rate_link(agent: LinkState, link: int, useful: bool) -> None:
    """Complete the link's terms for serving, with what earlier servers have left, and set its logits."""
    row, queue = agent.rows[link], agent.queues[agent.steering.rules.links[link]["queue"]]
    packets = min(agent.channels[link], queue["unclaimed"])
    row[OWN], row[ONWARD] = packets * queue["worth"], packets * row[ONWARD]
    if packets > 0 and agent.steering.rules.links[link]["energy"] > 0:
        row[ONWARD] -= slot.energy_price(agent.steering.rules, link, 1 / agent.unit, agent.steering.prices)
    row[BIAS] = packets * agent.links[link]["shortcut"]
    if useful:
        inputs, outputs = agent.network.units[0], agent.network.units[len(agent.network.widths) - 1]
        for at in range(FEATURES):
            inputs[at] = row[at]
        for at in range(agent.embeddings.shape[1]):
            inputs[FEATURES + at] = agent.embeddings[link, at]
        layers.run(agent.network)
        agent.logits[link, 0], agent.logits[link, 1] = outputs[0], outputs[1]
        if len(agent.shown):
            agent.logits[link, 0] += agent.context.units[len(agent.context.widths) - 1, link]
        for at in range(TERMS // 2):
            agent.logits[link, 0] += agent.gains[link, at] * row[OWN + at]


@inline
def _choose(agent: LinkState, component: int, first: int, count: int) -> int:
    """The best of `scores` that the masks from `first` allow, or a draw from their softmax."""
    scores, allowed, choice = agent.scores, agent.masks[first:], 0
    for at in range(1, count):
        choice = at if allowed[at] & (scores[at] > scores[choice]) else choice
    if agent.sampling:
        top, total = scores[choice], 0.0
        for at in range(count):
            scores[at] = math.exp(scores[at] - top) if allowed[at] else 0.0
            total += scores[at]
        left = total * streams.uniform(agent.key[0], -1 - component)
        for at in range(count):
            choice = at if (left >= 0) & (scores[at] > 0) else choice
            left -= scores[at]
        agent.log_chances[component] = math.log(scores[choice] / total)
    agent.choices[component] = choice
    return choice


@inline
def _able(agent: LinkState, link: int) -> bool:
    """A hidden channel may be picked just to see it."""
    rules = agent.steering.rules
    return rules.hidden | bool(min(agent.channels[link], agent.queues[rules.links[link]["queue"]]["unclaimed"]) > 0)


@routine
def _pick(agent: LinkState, observation: Floats, action: Ints) -> None:
    rules, first = agent.steering.rules, 0
    listed = rules.kind >= LISTED
    for server in range(rules.servers):
        count, allowed = links.link_count(rules, server), agent.masks[server * agent.widths[0] :]
        # Where the servers are a number, the rest idle once one does.
        free = not links.blocked(rules, server, action, server) if listed else server == 0 or action[server - 1] > 0
        eager = 0
        for at in range(count):
            link, queue = first + at, rules.links[first + at]["queue"]
            if listed or server == 0:
                admitting = (queue < rules.delay_count) & (slot.arrivals(rules, observation, queue) > 0)
                allowed[1 + at] = free & _able(agent, link)
                _rate_link(agent, link, allowed[1 + at] | admitting)
            else:
                before = free and agent.masks[(server - 1) * agent.widths[0] + 1 + at]
                allowed[1 + at] = before and not slot.clashes(rules, queue, action[server - 1 :], 1)
            agent.scores[1 + at] = agent.logits[link, 0]
            eager |= allowed[1 + at] * agent.links[link]["eager"]
        agent.scores[0], allowed[0] = -math.inf if eager else 0.0, not eager
        action[server] = _choose(agent, server, server * agent.widths[0], 1 + count)
        if action[server]:
            link = first + action[server] - 1
            claimed = agent.queues[rules.links[link]["queue"]]
            claimed["unclaimed"] = max(claimed["unclaimed"] - agent.channels[link], 0.0)
        first += count * listed


@routine
def _admit(agent: LinkState, observation: Floats, action: Ints) -> None:
    rules = agent.steering.rules
    for number in range(rules.delay_count):
        link, queue, arrived = agent.firsts[number], agent.queues[number], slot.arrivals(rules, observation, number)
        row, logit, component = agent.rows[link], agent.logits[link, 1], rules.servers + number
        row[CROWDING] = -10 * queue["price"] * (queue["unclaimed"] + 1)
        row[SERVED] = 0.25 * (slot.backlog(rules, observation, number) - queue["unclaimed"])
        for at in range(TERMS // 2, TERMS):
            logit += agent.gains[link, at] * row[OWN + at]
        room = 0.0 if slot.renews(rules, observation) else arrived - slot.forced_drops(rules, observation, number)
        first = rules.servers * agent.widths[0] + number * agent.widths[1]
        for count in range(agent.widths[1]):
            agent.masks[first + count] = count <= room
            agent.scores[count] = count * (logit - (count - 1))  # Each further packet is less welcome.
        admitted = _choose(agent, component, first, int(room) + 1)
        action[component] = 0 if slot.renews(rules, observation) else int(arrived) - admitted


@inline
def _repeats(agent: LinkState, observation: Floats) -> bool:
    """Whether the last decision stands. In continuous time most steps change nothing."""
    same = len(agent.seen) > 0
    for at in range(len(agent.seen)):
        same &= agent.seen[at] == observation[at]
        agent.seen[at] = observation[at]
    return same


@implements(act, LinkState)
def _act(agent: LinkState, observation: Floats, action: Ints) -> None:
    if agent.sampling:
        # Stirring in the events makes the streams of different runs part ways, though they share a seed.
        stirred = 0
        for column in range(agent.steering.rules.layout.renewal):
            stirred = (3 * stirred + int(observation[column])) & 0xFFFFFFFF
        agent.key[0] = streams.draw(agent.key[0], stirred)
    elif _repeats(agent, observation):
        for server in range(agent.steering.rules.servers):
            action[server] = agent.choices[server]
        return
    _steer(agent, observation)
    _rate_queues(agent, observation)
    _fill_rows(agent, observation)
    _pick(agent, observation, action)
    _admit(agent, observation, action)
    steering.end_slot(agent.steering, observation, action)
