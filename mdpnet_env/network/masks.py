"""A network's action masks: one index for each distinct feasible decision."""

from mdpnet_env.compile.jit import implements, inline, routine, unsigned
from mdpnet_env.core import dynamics
from mdpnet_env.network import slot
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
def _fill_flat(rules: Rules, observation: Floats, conserving: bool, scratch: Ints, mask: Mask) -> None:
    # The drop counts' mask is built in the first block, last queue first, then copied to every schedule.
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
