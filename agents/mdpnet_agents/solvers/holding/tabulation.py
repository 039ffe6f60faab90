"""Tabulates what a slot can do to the backlogs, by playing the environment's own rule.

A slot treats a stability queue alike at any backlog that its servers cannot empty. So it is played only up to that
*reach*, and a longer queue counts as one of that length. Such a vector of backlogs is a *case*. What an action does to
a case, in one event, is an *option*: a law of the *shift* of the backlogs, and a mean cost.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.fates import actions_of, fates_of, forced
from mdpnet_env.compile.jit import kernel
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Outcome, flat_action_count
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network import slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Floats, Ints
from mdpnet_env.utils.checks import amount

MAX_PLAYS = 20_000_000
MAX_ACTIONS = 2**15


class Table(NamedTuple):
    """Every choice of every case, for compiled code."""

    reach: Ints  # (queues,): a delay queue's is its buffer. Cases are numbered row-major.
    shifts: Ints  # (shifts, queues)
    chances: Floats  # (events,)
    menus: Array  # (cases, events, width): the distinct options, and then −1.
    actions: Array  # The same shape: a flat action that takes each.
    offered: Array  # (cases, most): the options on any of a case's menus, and then −1.
    costs: Floats  # (options,): the mean y₀, less the holding cost of the backlogs before the slot.
    starts: Ints  # (options + 1,): each option's range in the next two.
    moves: Ints  # Shifts, by number.
    shares: Floats


def refuse(size: float, most: float, unit: str) -> None:
    if size > most:
        raise TooLargeError(
            f"The optimum under holding costs would need {amount(int(size))} {unit}; the limit is {most:,.0f}. "
            "For a strong baseline, use tuned-backpressure."
        )


def reach_of(model: NetworkDynamics) -> Ints:
    """The most that each stability queue can send in a slot, and each delay queue's buffer."""
    most, served = model.split(model.high)["channels"], model.rules.links["queue"]
    by_server = np.zeros((max(model.rules.servers, len(model.names)), len(model.names)))
    for link, queue in enumerate(served):
        server = model.wires[link].server if model.listed else link  # A number of servers cannot share a queue.
        by_server[server, queue] = max(by_server[server, queue], most[link])
    return np.where(model.queues["delayed"], model.queues["buffer"], by_server.sum(axis=0)).astype(np.int64)


def event_rows(model: NetworkDynamics) -> tuple[Floats, Ints]:
    """The chance and the (A, S, renewal flag) of each event that can happen."""
    chances, rows = model.listed_events()
    phi = model.renewal_probability if model.delay_count else 0.0
    chances, rows = (
        np.r_[(1 - phi) * chances, phi * chances],
        np.c_[np.tile(rows, (2, 1)), np.arange(2).repeat(len(rows))],
    )
    return chances[chances > 0], rows[chances > 0]


@kernel
def _play(rules: Rules, before: Floats, asked: Ints, action: Ints, now: Floats, outcome: Outcome, out: Floats) -> None:
    """Fill `out` with each queue's shift, and then y₀, which is infinite where the action needs repair."""
    for row in range(len(before)):
        for at in range(len(now)):
            now[at] = before[row, at]
        for at in range(len(action)):
            action[at] = asked[at]
        repaired = dynamics.repair(rules, now, action)
        penalty = dynamics.carry_out(rules, 0, 0, now, action, outcome)
        dynamics.update_queues(rules.layout, now, outcome.costs, 1.0)
        for queue in range(rules.queue_count):
            out[row, queue] = slot.waiting(rules, now, queue) - slot.waiting(rules, before[row], queue)
        out[row, rules.queue_count] = math.inf if repaired else penalty


def _distinct(rows: Array) -> tuple[Array, Ints]:
    """`np.unique` of rows, with its inverse. Sorting by column is many times faster."""
    order = np.lexsort(rows.T)
    new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)]
    return rows[order[new]], (np.cumsum(new) - 1)[np.argsort(order)]


def _first_of_each(options: Array) -> tuple[Array, Array]:
    """For each row, its distinct entries from 0 up and then −1, and where each first stood."""
    places = np.argsort(options, axis=1, kind="stable")
    ranked = np.take_along_axis(options, places, axis=1)
    ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]] = -1
    order = np.argsort(np.where(ranked < 0, options.shape[1], places), axis=1)[:, : (ranked >= 0).sum(axis=1).max()]
    return np.take_along_axis(ranked, order, axis=1), np.take_along_axis(places, order, axis=1).astype(np.int16)


def tabulate(model: NetworkDynamics) -> Table:
    """Play every case, event, action and fate. Raises `TooLargeError` first if they are too many."""
    rules, layout, reach, count = model.rules, model.layout, reach_of(model), flat_action_count(model)
    refuse(count, MAX_ACTIONS, "actions")
    size = math.prod((reach + 1).tolist()) * model.event_count()
    refuse(size * count, MAX_PLAYS, "trial slots")
    tries = [(action, fates_of(rules, links)) for action, links in actions_of(model)]
    refuse(size * sum(len(fates) for _, fates in tries), MAX_PLAYS, "trial slots")

    (chances, events), cases = event_rows(model), np.array(list(np.ndindex(*reach + 1)))
    before: Floats = np.zeros((len(cases), len(events), layout.size))
    before[..., : layout.renewal + 1] = events
    before[..., np.r_[layout.state, layout.stability_backlog]] = cases[:, None]
    before, held = before.reshape(-1, layout.size), np.repeat(cases @ model.queues["holding_cost"], len(events))
    scratch = np.zeros_like(layout.action_sizes), np.zeros(layout.size), model.new_outcome()
    shifts, options = dict[tuple[float, ...], int](), dict[tuple[float, tuple[tuple[int, float], ...]], int]()
    taken = np.full((len(before), count), -1, dtype=np.int32)
    for number, (action, fates) in enumerate(tries):
        out, shares = np.zeros((len(fates), len(before), len(reach) + 1)), [share for share, _ in fates]
        for (_, ends), own in zip(fates, out, strict=True):
            _play(forced(rules, ends), before, action, *scratch, own)
        if not (allowed := np.isfinite(out[0, :, -1])).any():
            continue
        out = out[:, allowed]
        rows, which = _distinct(
            np.c_[np.hstack(list(out[..., :-1])), (shares @ out[..., -1] - held[allowed]).round(11)]
        )
        numbers = []
        for *moves, cost in rows.tolist():
            law: dict[int, float] = {}
            for shift, share in zip(np.reshape(moves, (len(fates), -1)).tolist(), shares, strict=True):
                move = shifts.setdefault(tuple(shift), len(shifts))
                law[move] = law.get(move, 0.0) + share
            numbers.append(options.setdefault((cost, tuple(sorted(law.items()))), len(options)))
        taken[allowed, number] = np.array(numbers)[which]

    menus, actions = (np.ascontiguousarray(one.reshape(len(cases), len(events), -1)) for one in _first_of_each(taken))
    entries = [entry for _, law in options for entry in law]
    return Table(
        reach=reach,
        shifts=np.array(list(shifts), dtype=np.int64),
        chances=chances,
        menus=menus,
        actions=actions,
        offered=np.ascontiguousarray(_first_of_each(menus.reshape(len(cases), -1))[0]),
        costs=np.array([cost for cost, _ in options]),
        starts=np.cumsum([0, *(len(law) for _, law in options)], dtype=np.int64),
        moves=np.array([move for move, _ in entries], dtype=np.int64),
        shares=np.array([share for _, share in entries]),
    )
