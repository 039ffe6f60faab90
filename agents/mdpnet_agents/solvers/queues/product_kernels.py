"""The joint solver's two compiled loops: one queue's matrix along one axis, and the best decision everywhere."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.compile.jit import inline, kernel, unsigned
from mdpnet_env.utils.arrays import Array, Floats, Ints


class Menu(NamedTuple):
    """All decisions. An *option* is a schedule with a `Step` for each queue, and a *scenario* a draw for all queues."""

    situations: Ints  # (queues,): how many each has.
    counts: Ints  # (rows,): the steps, one after another.
    owners: Ints  # (rows,): the queue.
    plans: Ints  # (rows, choices)
    costs: Floats  # (rows, choices, costs)
    columns: Ints  # (queues, costs): where a queue's costs stand among (y₀, Θ).
    first_rows: Ints  # (options, queues): where each step begins.
    strides: Ints  # (options, queues): of the table of the schedule's plans.
    origins: Ints  # (options,): where that table begins.
    chances: Floats  # (scenarios,)
    starts: Ints  # (scenarios + 1,): each scenario's range in `offered`.
    offered: Ints  # Options.


class Decisions(NamedTuple):
    """A policy: a sparse matrix from joint situations to joint plans, and what it costs."""

    starts: Array  # (situations + 1,)
    plans: Array
    chances: Floats
    costs: Floats  # (situations, 1 + L + N)
    totals: Floats  # (situations,): the priced cost, plus the value of the plan.


class Scratch(NamedTuple):
    situation: Ints  # (queues,)
    trial: Ints  # (queues,): a choice for each.
    choices: Ints  # (options, queues): the best.
    plans: Ints  # (options,)
    totals: Floats  # (options,)
    shares: Floats  # (options,): the chance that it is taken.


@kernel
def multiply_along(starts: Ints, columns: Ints, entries: Floats, source: Floats, target: Floats) -> None:
    """target[a, :, b] = M·source[a, :, b], for the matrix M with these compressed rows."""
    inner = target.shape[2]
    for outer in range(target.shape[0]):
        for row in range(target.shape[1]):
            if inner == 1:
                total = 0.0
                for at in range(starts[row], starts[row + 1]):
                    total += entries[unsigned(at)] * source[outer, unsigned(columns[unsigned(at)]), 0]
                target[outer, row, 0] = total
                continue
            for place in range(inner):
                target[outer, row, place] = 0.0
            for at in range(starts[row], starts[row + 1]):
                entry, column = entries[at], unsigned(columns[at])
                for place in range(inner):
                    target[outer, row, place] += entry * source[outer, column, place]


@inline
def _best_choices(menu: Menu, priced: Floats, values: Floats, work: Scratch, option: int) -> None:
    queues, best = len(work.trial), np.inf
    while True:
        plan, total = menu.origins[option], 0.0
        for queue in range(queues):
            row, choice = (
                unsigned(menu.first_rows[option, queue] + work.situation[queue]),
                unsigned(work.trial[queue]),
            )
            plan += menu.plans[row, choice] * menu.strides[option, queue]
            total += priced[row, choice]
        total += values[unsigned(plan)]
        if not total >= best:
            best, work.totals[option], work.plans[option] = total, total, plan
            for queue in range(queues):
                work.choices[option, queue] = work.trial[queue]
        for queue in range(queues):
            work.trial[queue] += 1
            if work.trial[queue] < menu.counts[unsigned(menu.first_rows[option, queue] + work.situation[queue])]:
                break
            work.trial[queue] = 0
        else:
            return


@kernel
def decide(menu: Menu, priced: Floats, values: Floats, work: Scratch, policy: Decisions) -> None:
    """Fill in the greedy policy, given the choices' `priced` costs and the plans' `values`."""
    queues, filled = len(work.trial), 0
    for joint in range(len(policy.totals)):
        for option in range(len(menu.origins)):
            _best_choices(menu, priced, values, work, option)
            work.shares[option] = 0.0
        for scenario in range(len(menu.chances)):
            best, least = unsigned(menu.offered[menu.starts[scenario]]), np.inf
            for at in range(menu.starts[scenario], menu.starts[scenario + 1]):
                other = unsigned(menu.offered[unsigned(at)])
                best = other if work.totals[other] < least else best
                least = min(least, work.totals[other])
            work.shares[best] += menu.chances[scenario]
        total = 0.0
        for column in range(policy.costs.shape[1]):
            policy.costs[joint, column] = 0.0
        for option in range(len(menu.origins)):
            share = work.shares[option]
            if share > 0:
                total += share * work.totals[option]
                policy.plans[filled], policy.chances[filled] = work.plans[option], share
                filled += 1
                for queue in range(queues):
                    row = unsigned(menu.first_rows[option, queue] + work.situation[queue])
                    choice = unsigned(work.choices[option, queue])
                    for cost in range(menu.costs.shape[2]):
                        policy.costs[joint, unsigned(menu.columns[queue, cost])] += (
                            share * menu.costs[row, choice, cost]
                        )
        policy.totals[joint], policy.starts[joint + 1] = total, filled
        for queue in range(queues - 1, -1, -1):
            work.situation[queue] += 1
            if work.situation[queue] < menu.situations[queue]:
                break
            work.situation[queue] = 0
