"""Policy iteration on one queue's model, when service has a price.

Whatever its limits, a queue pays for three things in a slot: its level, the packets that it loses (drops, or a
stability queue's overflow) and its service. A policy's relative values are kept for each of the three, so that they
are known at any prices without another solve.

The price of service is given as *offers*: rows of (threshold, chance, paid), with rising thresholds and a first row of
zeros. A queue that would gain more from service than a row's threshold, but not more than the next row's, is served
with that row's chance and pays `paid` times the third price. A fixed price ν is the single offer (ν, 1, 1), with ν as
the third price. A controller lists the law of the gain that the queue must beat to get a server.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.levels import DUE, HELD, held_at
from mdpnet_agents.solvers.queues import elimination
from mdpnet_agents.solvers.queues.elimination import COSTS, Elimination
from mdpnet_agents.solvers.queues.packing import Packed
from mdpnet_env.compile.jit import inline, long_kernel, routine, unsigned
from mdpnet_env.network import queues
from mdpnet_env.utils.arrays import Array, Floats

LEVEL, LOST, SERVICE = range(COSTS)
_ROUNDING = 1e-13  # Taken off a bound, relative to the size of its terms.


class Policies(NamedTuple):
    """A policy for each queue, known by its values."""

    packed: Packed
    leak: float  # The chance in each slot of a jump to the last state, which gives every policy one recurrent class.
    prices: Floats  # (queues, 3): of a unit of level, of a lost packet, and of service.
    averages: Floats  # (queues, 3): the policy's mean level, loss and service.
    parts: Floats  # (all states, 3): its relative values for each of the three.
    values: Floats  # (all states,): h, their sum at the prices.
    work: Elimination


def new_policies(packed: Packed, scratch: tuple[int, int], leak: float) -> Policies:
    """Values of 0 for every queue. `scratch` comes from `scratch_sizes`."""
    count, states = len(packed.queues), int(packed.queues["size"].sum())
    prices, averages, parts = np.zeros((count, COSTS)), np.zeros((count, COSTS)), np.zeros((states, COSTS))
    return Policies(packed, leak, prices, averages, parts, np.zeros(states), elimination.new_elimination(*scratch))


@inline
def _move(
    packed: Packed, index: int, level: int, arrivals: float, choice: int, offered: int, renewal: bool
) -> tuple[int, float]:
    """The next level and the packets lost. The choice is how many to admit or, at a stability queue's cap, claim."""
    queue, aging = packed.queues[unsigned(index)], packed.aging
    rule, top = queue["rule"], int(queue["top"])
    if rule["aged"]:
        row = aging.firsts[index] + level
        expired = queues.expired(aging.counts[row, DUE], offered)
        aged = queues.move(rule, aging.counts[row, HELD], choice, offered, expired, renewal)
        return aging.follows[row, choice, int(aged.left)], aged.dropped + (arrivals - choice)
    if rule["delayed"]:  # The packets that are turned away are left out, which keeps the flow in whole numbers.
        flow = queues.move(rule, level, choice, offered, 0, renewal)
        return min(int(flow.left), top), flow.dropped + (arrivals - choice)
    if top == 0:
        return 0, queues.growth(queues.move(rule, 0, arrivals, offered, 0, False))
    left = int(queues.move(rule, level + choice, int(arrivals), offered, 0, False).left)
    return min(left, top), float(max(left - top, 0) - choice)


@inline
def best_choice(
    policies: Policies, index: int, level: int, arrivals: float, arrival_state: int, outcomes: Array, renewal: bool
) -> tuple[float, int]:
    """The least expected price of the loss plus the next state's value, and the choice that attains it."""
    queue, price = policies.packed.queues[unsigned(index)], policies.prices[unsigned(index), LOST]
    first, stride = queue["first"] + arrival_state, queue["arrival_states"] * queue["channel_states"]
    if queue["rule"]["delayed"]:
        room = queue["top"] - held_at(policies.packed.aging, index, level)
        most = 0 if renewal else int(arrivals) if queue["spills"] else min(int(arrivals), room)
    else:
        most = queue["most"] if 0 < queue["top"] <= level + arrivals else 0
    least, best = np.inf, 0
    for choice in range(most + 1):
        value = 0.0
        for at in range(len(outcomes)):
            outcome = outcomes[at]
            after, lost = _move(policies.packed, index, level, arrivals, choice, outcome["offered"], renewal)
            future = policies.values[unsigned(first + outcome["place"] - after * stride)]
            value += outcome["chance"] * (price * lost + future)
        if value <= least:
            least, best = value, choice
    return least, best


@inline
def _offer(offers: Floats, gain: float) -> int:
    low, high = 0, len(offers)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if gain > offers[middle, 0] else (low, middle)
    return low


@inline
def _back_up(policies: Policies, index: int, offers: Floats, state: int, level: int, row: int, solving: bool) -> float:
    """(Th)(state). With `solving`, also eliminate the state under the actions that attain it."""
    packed, work = policies.packed, policies.work
    queue = packed.queues[index]
    stride, phi = queue["arrival_states"] * queue["channel_states"], queue["renewal_probability"]
    total = loss = paid = 0.0
    held = float(held_at(packed.aging, index, level))
    for at in range(packed.starts[row], packed.starts[row + 1]):
        sight = packed.sights[at]
        arrivals, arrival_state = sight["arrivals"], sight["arrival_state"]
        idle = packed.outcomes[sight["idle"] : sight["served"]]
        served = packed.outcomes[sight["served"] : sight["stop"]]
        for flag in range(1 + (phi > 0)):
            renewal, chance = flag == 1, sight["chance"] * (phi if flag else 1 - phi)
            without, idle_choice = best_choice(policies, index, level, arrivals, arrival_state, idle, renewal)
            within, served_choice = best_choice(policies, index, level, arrivals, arrival_state, served, renewal)
            offer = _offer(offers, without - within)
            serving = offers[offer, 1]
            total += chance * (without + serving * (within - without))
            paid += chance * offers[offer, 2]
            for entry in range(sight["idle"], sight["stop"] if solving else 0):
                outcome = packed.outcomes[entry]
                choice, share = (idle_choice, 1 - serving) if entry < sight["served"] else (served_choice, serving)
                share *= chance * outcome["chance"]
                after, lost = _move(packed, index, level, arrivals, choice, outcome["offered"], renewal)
                loss += share * lost
                target = outcome["place"] - after * stride + arrival_state
                elimination.add(work, state, target, share * (1 - policies.leak))
    if solving:
        elimination.add(work, state, queue["size"] - 1, policies.leak)
        elimination.eliminate(work, state, (held, loss, paid))
    return float(total + policies.prices[index, LEVEL] * held + policies.prices[index, SERVICE] * paid)


@inline
def reprice(policies: Policies, index: int) -> None:
    """Bring a queue's values h up to date with its prices."""
    queue, parts, prices = policies.packed.queues[index], policies.parts, policies.prices[index]
    for state in range(queue["first"], queue["first"] + queue["size"]):
        policies.values[state] = parts[state, 0] * prices[0] + parts[state, 1] * prices[1] + parts[state, 2] * prices[2]


@routine
def sweep(policies: Policies, index: int, offers: Floats, solving: bool) -> float:
    """min(Th − h) for one queue, which no policy's average cost is below, whatever h is.

    With `solving` this is also a step of policy iteration: the policy becomes the one that is greedy for h.
    """
    queue = policies.packed.queues[index]
    first, stride = queue["first"], queue["arrival_states"] * queue["channel_states"]
    bound, state = np.inf, 0
    for age in range(queue["ages"] - 1, -1, -1):
        for level in range(queue["levels"] - 1, -1, -1):
            for row in range(queue["rows"] + age * stride, queue["rows"] + (age + 1) * stride):
                value = _back_up(policies, index, offers, state, level, row, solving)
                before = policies.values[first + state]
                bound = min(bound, value - before - _ROUNDING * (abs(value) + abs(before)))
                state += 1
    if solving:
        elimination.substitute(policies.work, policies.averages[index], policies.parts[first : first + state])
        reprice(policies, index)
    return bound


@long_kernel
def improve(policies: Policies, offers: Floats, steps: int, tolerance: float, bounds: Floats) -> None:
    """Improve each queue's policy at a fixed price of service, and write a lower bound on its average cost.

    Args:
        policies: Holds the prices, and the policies to start from.
        offers: Scratch space, (2, 3) and zero.
        steps: The most steps of policy iteration for a queue.
        tolerance: A queue is left once its policy's cost is this close to its bound. With −∞ it takes every step.
        bounds: (queues,), for the result.
    """
    for index in range(len(bounds)):
        prices, averages = policies.prices[index], policies.averages[index]
        offers[1, 0], offers[1, 1], offers[1, 2] = prices[SERVICE], 1.0, 1.0
        reprice(policies, index)
        bounds[index] = -np.inf
        for turn in range(2 * steps + 1):  # A check before and after each step, since a check is far cheaper.
            bounds[index] = max(bounds[index], sweep(policies, index, offers, turn % 2 == 1))
            cost = prices[0] * averages[0] + prices[1] * averages[1] + prices[2] * averages[2]
            if turn % 2 == 0 and cost - bounds[index] <= tolerance:
                break
