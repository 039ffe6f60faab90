"""Gives the servers to the queues of highest score, in time close to linear in the number of queues."""

from mdpnet_agents.solvers.frames import schedules
from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.network import slot
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Floats, Ints


@inline
def _before(scores: Floats, one: int, other: int) -> bool:
    return bool((scores[one] > scores[other]) | ((scores[one] == scores[other]) & (one < other)))


@inline
def _sink(scores: Floats, heap: Ints, size: int, place: int) -> None:
    """Move `heap[place]` down until no queue below it comes before it."""
    queue = heap[place]
    while 2 * place + 1 < size:
        left, right = 2 * place + 1, min(2 * place + 2, size - 1)
        child = right if _before(scores, heap[right], heap[left]) else left
        if not _before(scores, heap[child], queue):
            break
        heap[place], place = heap[child], child
    heap[place] = queue


@routine
def serve_best(rules: Rules, scores: Floats, heap: Ints, action: Ints) -> None:
    """Write the action's picks: the queues of positive score, highest first, without those that conflict with a pick.

    Ties go to the lowest number. `scores` has an entry for each queue, and `heap` is scratch space of the same length.
    """
    size = 0
    for queue in range(rules.queue_count):
        heap[size] = queue
        size += scores[queue] > 0
    for place in range(size // 2 - 1, -1, -1):
        _sink(scores, heap, size, place)
    taken = 0
    while size > 0 and taken < rules.servers:
        if not (len(rules.conflicts) and slot.clashes(rules, heap[0], action, taken)):
            action[taken] = heap[0] + 1
            taken += 1
        size -= 1
        heap[0] = heap[size]
        _sink(scores, heap, size, 0)
    for server in range(taken, rules.servers):
        action[server] = 0
    schedules.sort_picks(action[:taken], action)
