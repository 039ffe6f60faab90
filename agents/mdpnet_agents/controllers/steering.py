"""Prices that a controller moves so that a run of any length meets its limits and its budget on mean ΣQ.

Each limit, and the budget, has a price p and a debt E: the sum so far of its relative excess e, which is y over the
limit's size, or ΣQ/budget − 1. So a debt of 1,000 is an excess of 1% over 10⁵ slots. Each slot does

    E ← E + e        p ← p + (p + floor)·(e + E/REPAY_SLOTS)/response

The term in e alone would hold the constraint from now on, but keep the excess that built up while the price moved. The
term in E pays that back. Steps are in proportion to the price, so one rate serves prices of any size. A run starts
with a small debt, so that it ends just inside its constraints.

A price is too coarse for a backlog limit of a small part of a packet, where a few packets too many break it. Such a
*tight* limit also shuts its queue while the debt is above half of the first one. What is turned away raises the price
as if it had stayed for a slot. A delay limit that even a lone packet would break keeps its queue shut for good.

A limit on power is steered in units of the dearest transmission's energy.

A stability queue has a price a, and a weight w that also follows its length. With q its part of the budget:

    a ← max(0, a + g·(Q/q − 1)/PRICE_SLOTS)      w = max(0, a + g·(√((Q + A)/q) − 0.92))      g = 0.1 + 0.24·min(a, 1)

The weight is steepest where the queue is short, since an empty queue wastes its channel, and its mean is about a. The
parts are equal, and shrink as the budget's price rises. Weights grow without limit with the queues, so a wrong model
does not cost stability.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, routine
from mdpnet_env.network import links, queues, slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Floats, Ints

LIMIT_RESPONSE = 1000.0  # Slots in which a relative excess of 1 multiplies a price by e.
BUDGET_RESPONSE = 2500.0
REPAY_SLOTS = 20_000.0
LIMIT_FLOOR = 0.005  # Below this a limit's price moves in equal steps, so that it can reach 0 and leave it.
LIMIT_DEBT = 200.0
TIGHT_LIMIT = 0.25  # A smaller backlog limit starts with as many packets of debt as this one.
BUDGET_DEBT = 800.0
BUDGET_MARGIN = 0.003  # The share of the budget that is left unused.
PRICE_SLOTS = 20_000.0
LEAST_GAIN, PRICED_GAIN = 0.1, 0.24
_MEAN_ROOT = 0.92  # About the mean of √(Q/q).
_RANGE = 1000.0  # The highest price of a limit, and the factor by which the budget's price may leave its start.
_MAX_EXCESS = 20.0  # Of one slot, in a price's step, so that a long outage cannot wind it up. A debt counts it all.
LEAST_SIZE = 1 / _MAX_EXCESS  # So that one packet's excess is never cut short.

_FIELDS = ("size", "debt", "response", "floor", "least", "most", "shut_above")
_CONSTRAINT = np.dtype([(name, np.float64) for name in _FIELDS])


class Steering(NamedTuple):
    """The state of one run's prices. The constraints are the L limits, then the budget."""

    rules: Rules
    prices: Floats  # (L + 1,)
    constraints: Array  # (L + 1,) records.
    parts: Floats  # (N,): each stability queue's part of the budget, times the budget's first price.
    stability_prices: Floats  # (N,): a.
    weights: Floats  # (N,): w.
    virtual: Floats  # (L,): X in the last slot.
    costs: Floats  # (L,): y in the last slot. Until `steer_limits` reads it, that of the agent's own action.
    pace: Floats  # Multiplies the rates of prices, and of debts. Above 1, prices are found quickly and held less still.
    clock: Ints  # (1,): the slots that `end_slot` has seen.


def least_delay(dynamics: NetworkDynamics, queue: int) -> float:
    """The mean slots until a transmission of the queue works or a renewal comes, after the channel's best state."""
    channel = dynamics.processes[dynamics.rules.queue_count + queue]
    stays = channel.laws[:, 0] + (1 - dynamics.yields[queue]) * (1 - channel.laws[:, 0])
    waiting = min(1 - dynamics.renewal_probability, 1 - 1e-12) * channel.transitions * stays
    delays = np.linalg.solve(np.eye(len(waiting)) - waiting, np.ones(len(waiting)))
    return float((channel.transitions @ delays if dynamics.rules.hidden else delays).min())  # Known a slot late.


def _unit(dynamics: NetworkDynamics, limit: Array) -> float:
    return float(dynamics.rules.links["energy"].max()) if limit["kind"] == queues.POWER else 1.0


def first_prices(dynamics: NetworkDynamics, limit_price: float, stability_price: float) -> Floats:
    """Guesses, ordered as Θ."""
    limits = [limit_price / _unit(dynamics, one) for one in dynamics.limits]
    return np.array(limits + [stability_price] * dynamics.layout.stability_count)


def _limit_constraint(dynamics: NetworkDynamics, limit: Array, told: bool) -> tuple[float, ...]:
    queue, backlog, delay = int(limit["queue"]), float(limit["allowed"]), float(limit["per_admitted"])
    unit = _unit(dynamics, limit)
    size = max(backlog + delay * (dynamics.means[0, queue] if told else 1.0), LEAST_SIZE * unit)
    debt, shut_above = LIMIT_DEBT, np.inf
    if limit["per_held"] and delay == 0 and backlog < TIGHT_LIMIT:
        debt *= TIGHT_LIMIT / size
        shut_above = debt / 2
    elif told and limit["kind"] == queues.DELAY and not dynamics.has_traces:
        shut_above = -np.inf if delay < least_delay(dynamics, queue) - 1e-9 else np.inf
    return size, debt, LIMIT_RESPONSE, LIMIT_FLOOR / unit, 0.0, _RANGE / unit, shut_above


def new_steering(
    dynamics: NetworkDynamics,
    budget: float,
    duals: Floats | None = None,
    budget_price: float | None = None,
    told: bool = True,
) -> Steering:
    """The prices at the start of a run.

    Args:
        dynamics: The agent's model.
        budget: The mean ΣQ to stay within.
        duals: The first prices of the limits and the stability queues, ordered as Θ. By default 0.
        budget_price: The budget's first price, above 0, for an agent that charges it. Leave it out for an agent that
            uses the weights: the price then starts at 1, and only divides the parts.
        told: Whether it may read the model's rates. If not, the agent keeps each `size` that depends on them.
    """
    limits, count = dynamics.limits, dynamics.layout.stability_count
    duals = np.zeros(len(limits) + count) if duals is None else duals
    constraints = [_limit_constraint(dynamics, one, told) for one in limits]
    aim = budget * (1 - BUDGET_MARGIN)
    # Each price a holds its queue at its part, so the parts need little shrinking, and much would wind a up for good.
    # They grow when some queues cannot use theirs, until one queue may hold the whole budget.
    least, most = (1 / _RANGE, _RANGE) if budget_price else (0.5 / max(count, 1), 2.0)
    budget_price = budget_price or 1.0
    constraints.append((aim, BUDGET_DEBT, BUDGET_RESPONSE, 0.0, budget_price * least, budget_price * most, np.inf))
    return Steering(
        rules=dynamics.rules,
        prices=np.append(duals[: len(limits)], budget_price),
        constraints=np.array(constraints, dtype=_CONSTRAINT),
        parts=np.full(count, aim * budget_price / max(count, 1)),
        stability_prices=np.array(duals[len(limits) :], dtype=np.float64),
        weights=np.zeros(count),
        virtual=np.zeros(len(limits)),
        costs=np.zeros(len(limits)),
        pace=np.ones(2),
        clock=np.zeros(1, dtype=np.int64),
    )


@inline
def _move(steering: Steering, index: int, cost: float) -> None:
    constraint, price = steering.constraints[index], steering.prices[index]
    excess = cost / constraint["size"]
    debt = constraint["debt"] + excess * steering.pace[1]
    step = min(max(excess + debt * (1 / REPAY_SLOTS), -_MAX_EXCESS), _MAX_EXCESS) / constraint["response"]
    price += (price + constraint["floor"]) * step * steering.pace[0]
    # A slack constraint earns only so much credit, or its price would stay low long after it began to bind.
    if price <= constraint["least"]:
        price, debt = constraint["least"], max(debt, -constraint["response"])
    steering.prices[index], constraint["debt"] = min(price, constraint["most"]), debt


@inline
def _read_cost(steering: Steering, observation: Floats, index: int) -> float:
    """Return a limit's y in the last slot, or 0 in the first. It works once a slot."""
    # X shows the true y even if the action was overridden, except where it stopped at zero.
    now, before = observation[steering.rules.layout.theta + index], steering.virtual[index]
    steering.virtual[index] = now
    return float((steering.clock[0] > 0) * (now - before if now > 0 else min(steering.costs[index], -before)))


@inline
def steer_limits(steering: Steering, observation: Floats) -> None:
    """Move the limits' prices. Call it once a slot, before choosing, and call `end_slot` afterwards."""
    for index in range(len(steering.virtual)):
        steering.costs[index] = _read_cost(steering, observation, index)
        if steering.clock[0] > 0:
            _move(steering, index, steering.costs[index])


@inline
def steer_budget(steering: Steering, observation: Floats) -> None:
    """Move the budget's price, `prices[L]`. Call it once a slot."""
    layout, last = steering.rules.layout, len(steering.virtual)
    total = 0.0
    for at in range(layout.stability, layout.ages):
        total += observation[at]
    _move(steering, last, total - steering.constraints[last]["size"])


@inline
def steer_weights(steering: Steering, observation: Floats) -> None:
    """Move the stability queues' prices, and set their weights. Call it once a slot, after `steer_budget`."""
    rules, prices = steering.rules, steering.stability_prices
    for index in range(len(prices)):
        scale = steering.prices[len(steering.virtual)] / steering.parts[index]
        excess = min(observation[rules.layout.stability + index] * scale - 1, _MAX_EXCESS)
        gain = LEAST_GAIN + PRICED_GAIN * min(prices[index], 1.0)
        prices[index] = max(prices[index] + gain * excess * steering.pace[0] * (1 / PRICE_SLOTS), 0.0)
        waiting = slot.waiting(rules, observation, rules.delay_count + index)
        steering.weights[index] = max(prices[index] + gain * (np.sqrt(waiting * scale) - _MEAN_ROOT), 0.0)


@inline
def owed(steering: Steering, index: int, backlog: float) -> float:
    """A stability queue's weight at today's prices, integrated up to this backlog, plus a constant."""
    price, scale = steering.stability_prices[index], steering.prices[len(steering.virtual)] / steering.parts[index]
    gain = LEAST_GAIN + PRICED_GAIN * min(price, 1.0)
    root = max(np.sqrt(backlog * scale), _MEAN_ROOT - price / gain)
    return float(root * root / scale * (price + gain * (root * 2 / 3 - _MEAN_ROOT)))


@routine
def _energy(rules: Rules, observation: Floats, action: Ints) -> float:
    """What the action spends if each of its picks claims a packet that it can see."""
    total, first = 0.0, 0
    for server in range(rules.servers):
        link, first = links.picked(rules, action, server, first)
        if link >= 0:
            total += rules.links[link]["energy"] * links.usable(rules, observation, link)
    return total


@inline
def end_slot(steering: Steering, observation: Floats, action: Ints) -> None:
    """Make the action drop the arrivals of queues that are shut, and note what it would cost each limit."""
    rules = steering.rules
    for index in range(slot.limit_count(rules)):
        constraint, queue = steering.constraints[index], rules.constraints[index]["queue"]
        if constraint["debt"] > constraint["shut_above"] and not slot.renews(rules, observation):
            refused = slot.arrivals(rules, observation, queue) - action[rules.servers + queue]
            action[rules.servers + queue] += int(refused)
            step = min(refused / constraint["size"], _MAX_EXCESS) * steering.pace[0] / constraint["response"]
            steering.prices[index] += (steering.prices[index] + constraint["floor"]) * step
    for index in range(slot.limit_count(rules)):
        if index == slot.power_row(rules):
            steering.costs[index] = _energy(rules, observation, action) - rules.constraints[index]["allowed"]
            break
        queue = rules.constraints[index]["queue"]
        # A renewal admits nothing or less, so a delay limit's y is then at least 0, and X will show it.
        admitted = slot.arrivals(rules, observation, queue) - action[rules.servers + queue]
        admitted *= not slot.renews(rules, observation)
        held, dropped = slot.backlog(rules, observation, queue), slot.arrivals(rules, observation, queue) - admitted
        steering.costs[index] = queues.limit_cost(rules.constraints[index], held, admitted, dropped)
    steering.clock[0] += 1
