"""A network's action masks: one index for each distinct feasible decision."""

from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.core import dynamics
from mdpnet_env.network import links, slot
from mdpnet_env.network.links import LinkRules
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints, Mask


@inline
def _drop_range(rules: Rules, observation: Floats, queue: int) -> tuple[float, float]:
    if slot.renews(rules, observation):
        return 0.0, 0.0
    return slot.forced_drops(rules, observation, queue), slot.arrivals(rules, observation, queue)


@inline
def _useful(rules: Rules, observation: Floats, queue: int) -> bool:
    """Whether a pick would send a real packet, or would probe a hidden channel."""
    return rules.hidden | (slot.sendable(rules, observation, queue) > 0)


@inline
def _busy_queues(rules: Rules, observation: Floats) -> int:
    count = 0
    for queue in range(rules.queue_count):
        count += _useful(rules, observation, queue)
    return count


@inline
def _pick_allowed(rules: Rules, observation: Floats, must_send: bool, queue: int) -> int:
    if rules.hidden:
        return 1
    packets = slot.sendable(rules, observation, queue) if must_send else slot.service(rules, observation, queue)
    return packets > 0


@inline
def _wastes_a_server(rules: Rules, observation: Floats, picks: Ints) -> bool:
    """Whether a server sends nothing though a packet could go beside those that do. Overwrites `picks`."""
    busy = 0
    for server in range(rules.servers):
        if picks[server] and _useful(rules, observation, picks[server] - 1):
            picks[busy] = picks[server]
            busy += 1
    if busy < rules.servers:
        for queue in range(rules.queue_count):
            if _useful(rules, observation, queue) and not slot.clashes(rules, queue, picks, busy):
                return True
    return False


@routine
def _schedule_allowed(rules: Rules, observation: Floats, conserving: bool, index: int, picks: Ints) -> bool:
    """Whether these picks, given by their row-major index, are feasible, ascending and have idles last."""
    dynamics.unflatten(rules.layout.action_sizes[: rules.servers], index, picks)
    for server in range(rules.servers):
        queue = picks[server] - 1
        if queue < 0:
            continue
        if server > 0 and not 0 < picks[server - 1] < picks[server]:
            return False
        if not slot.can_transmit(rules, observation, queue) or slot.clashes(rules, queue, picks, server):
            return False
    return not (conserving and _wastes_a_server(rules, observation, picks))


@inline
def _fill_block(rules: Rules, observation: Floats, mask: Mask) -> int:
    """Build the drop counts' flat mask, last queue first, and return its length. Every schedule gets a copy."""
    block = 1
    mask[0] = 1
    for queue in range(rules.delay_count - 1, -1, -1):
        least, most = _drop_range(rules, observation, queue)
        size = rules.layout.action_sizes[rules.servers + queue]
        for drops in range(size - 1, -1, -1):
            allowed = (least <= drops) & (drops <= most)
            for at in range(block):
                mask[drops * block + at] = mask[at] & allowed
        block *= size
    return block


@inline
def _fill_flat(rules: Rules, observation: Floats, conserving: bool, scratch: Ints, mask: Mask) -> None:
    block = _fill_block(rules, observation, mask)
    must_send = conserving and _busy_queues(rules, observation) > 0
    schedules = rules.queue_count + 1 if rules.servers == 1 else len(mask) // block
    for index in range(1, schedules):
        if rules.servers == 1:
            usable = _pick_allowed(rules, observation, must_send, index - 1)
        else:
            usable = int(_schedule_allowed(rules, observation, conserving, index, scratch))
        for at in range(block):
            mask[index * block + at] = mask[at] & usable
    for at in range(block):
        mask[at] &= not must_send


@inline
def _all_pairs(sizes: Ints) -> bool:
    others = 0
    for at in range(len(sizes)):
        others |= sizes[at] ^ 2
    return others == 0


@routine
def _fill_components(rules: Rules, observation: Floats, conserving: bool, mask: Mask) -> None:
    # Components cannot express joint limits. Only servers that can surely be kept busy are made to send.
    busy = _busy_queues(rules, observation) if conserving else 0
    if len(rules.conflicts):
        busy = min(busy, 1)
    for at in range(len(mask)):
        mask[at] = 1
    at = 0
    for server in range(rules.servers):
        mask[at] = server >= busy
        for queue in range(0 if rules.hidden else rules.queue_count):
            mask[unsigned(at + 1 + queue)] = _pick_allowed(rules, observation, server < busy, queue)
        at += rules.queue_count + 1
    _fill_drops(rules, observation, mask, at)


@inline
def _fill_drops(rules: Rules, observation: Floats, mask: Mask, at: int) -> None:
    """The drop counts' components, which begin at `at`."""
    sizes = rules.layout.action_sizes[rules.servers :]
    if _all_pairs(sizes):  # The usual case, in a loop that vectors can do.
        pairs = mask[at:]
        for queue in range(rules.delay_count):
            least, most = _drop_range(rules, observation, queue)
            pairs[2 * queue], pairs[2 * queue + 1] = least <= 0, (least <= 1) & (most >= 1)
        return
    for queue in range(rules.delay_count):
        least, most = _drop_range(rules, observation, queue)
        drops = 0
        while drops < sizes[queue]:  # A `for` would be set up for vectors, and these rows are short.
            mask[unsigned(at + drops)] = (least <= drops) & (drops <= most)
            drops += 1
        at += drops


@implements(dynamics.fill_mask, Rules)
def _fill_mask(rules: Rules, observation: Floats, conserving: bool, multi: bool, scratch: Ints, mask: Mask) -> None:
    if multi:
        _fill_components(rules, observation, conserving, mask)
    else:
        _fill_flat(rules, observation, conserving, scratch, mask)


@inline
def _could_claim(rules: Rules, observation: Floats, picks: Ints, server: int, link: int) -> bool:
    """Whether the server's link would get a packet after the earlier picks, or would probe a hidden channel."""
    queue, first = rules.links[link]["queue"], 0
    left = slot.waiting(rules, observation, queue)
    for other in range(server):
        if picks[other] and rules.links[first + picks[other] - 1]["queue"] == queue:
            left -= slot.channel(rules, observation, first + picks[other] - 1)
        first += links.link_count(rules, other)
    return rules.hidden | ((left > 0) & (slot.channel(rules, observation, link) > 0))


@routine
def _links_allowed(rules: Rules, observation: Floats, conserving: bool, index: int, picks: Ints) -> bool:
    """`_schedule_allowed` for listed servers."""
    dynamics.unflatten(rules.layout.action_sizes[: rules.servers], index, picks)
    first = 0
    for server in range(rules.servers):
        stop, link = first + links.link_count(rules, server), first + picks[server] - 1
        free = not links.blocked(rules, server, picks, rules.servers)
        if picks[server] and not (free and links.usable(rules, observation, link)):
            return False
        if conserving and free and not (picks[server] and _could_claim(rules, observation, picks, server, link)):
            for other in range(first, stop):
                if _could_claim(rules, observation, picks, server, other):
                    return False
        first = stop
    return True


@implements(dynamics.fill_mask, LinkRules)
def _fill_links(rules: Rules, observation: Floats, conserving: bool, multi: bool, scratch: Ints, mask: Mask) -> None:
    if not multi:
        block = _fill_block(rules, observation, mask)
        for index in range(len(mask) // block - 1, -1, -1):
            allowed = _links_allowed(rules, observation, conserving, index, scratch)
            for at in range(block):
                mask[index * block + at] = mask[at] & allowed
        return
    link = 0
    for server in range(rules.servers):
        idle, stop, busy = link + server, link + links.link_count(rules, server), False
        while link < stop:  # A `for` would be set up for vectors, and these rows are short.
            mask[unsigned(link + server + 1)] = usable = links.usable(rules, observation, link)
            busy |= usable
            link += 1
        for other in range(len(rules.conflicts) if conserving else 0):
            busy &= not rules.conflicts[server, other]  # It may have to make way.
        mask[unsigned(idle)] = not (conserving & busy)
    _fill_drops(rules, observation, mask, link + rules.servers)
