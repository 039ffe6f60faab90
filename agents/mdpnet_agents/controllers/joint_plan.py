"""The tables of the `dynamic-programming` controller, from the joint solver.

The relative values h are solved at one set of prices. Beside them stand the relative values of each constrained cost
under the same policy, which are the derivatives of h with respect to the prices. So the controller can follow a moving
price without solving again.

At the duals, serving a delay queue can be worth exactly as much as never serving it. The values of a policy that never
does would admit no packet, however cheap service became. Then h is solved at slightly lower stability prices.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.duals import InfeasibleError
from mdpnet_agents.solvers.queues.joint_solver import JointSolver
from mdpnet_agents.solvers.queues.model import queue_models
from mdpnet_agents.solvers.queues.product import Product, can_share
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import Network
from mdpnet_env.utils.arrays import Array, Floats, Ints

WORK = 4e9  # In the units of `Product.move_work`: about eight seconds.
CAP_SHARES = 3.0  # The backlogs are part of the state if the cap can be this many equal shares of the budget.
MAX_CAP = 100  # Longer queues mix too slowly to solve for quickly, and weights serve them well.
DRAIN_SLOTS = 4.0  # A packet past the cap is charged as if each packet ahead of it took this long.
LEAST_BUDGET_PRICE = 1e-3  # Times the budget.
NEAR_TIE = 0.97  # A packet that costs this share of a drop to hold is hardly worth admitting.
_ERROR = 1e-5

_QUEUE = np.dtype([(name, np.int64) for name in ("stride", "top", "sources", "states", "ages")])


class Plan(NamedTuple):
    """What does not change during a run."""

    values: Floats  # (joint states, 1 + L + N + 1): h, then its derivatives by the prices of Θ and of the budget.
    prices: Floats  # (L + N + 1,): those at which h was solved.
    queues: Array  # (K + N,) records: its place in the joint state, its top level, and the sizes of its knowledge.
    transitions: Floats  # (K + N, states, states): of each channel's chain.
    laws: Floats  # (K + N, states, counts)
    schedules: Ints  # (schedules, 2): the queues served and the queues that could join them, as sets of bits.


def _stacked(tables: Sequence[Floats]) -> Floats:
    shape = np.max([table.shape for table in tables], axis=0)
    return np.array([np.pad(table, [(0, more) for more in shape - table.shape]) for table in tables])


def _schedules(dynamics: NetworkDynamics) -> Ints:
    rules, queues = dynamics.rules, range(dynamics.rules.queue_count)
    sets = (chosen for size in range(rules.servers + 1) for chosen in itertools.combinations(queues, size))
    rows = [
        (chosen, [other for other in queues if other not in chosen and can_share(rules, (*chosen, other))])
        for chosen in sets
        if can_share(rules, chosen)
    ]
    return np.array([[sum(1 << queue for queue in part) for part in row] for row in rows], dtype=np.int64)


def _plan(solver: JointSolver, prices: Floats) -> Plan:
    product, weights = solver.product, np.r_[1.0, prices]
    solver.solve(weights, _ERROR, solver.work + WORK)
    # With the backlogs in the state the stability queues' prices stay fixed, and without them there is no budget's.
    limits, capped = len(product.dynamics.limits), product.held.any()
    moving = [*range(1, 1 + limits), *([len(prices)] if capped else range(1 + limits, len(prices)))]
    values = np.zeros((product.states, len(weights)))
    values[:, 0] = solver.values
    for column in moving:
        values[:, column] = solver.relative_values(np.eye(len(weights))[column], _ERROR)
    models = product.models
    queues = [
        (
            math.prod(product.shape[at + 1 :]),
            model.top,
            model.shape[1],
            len(model.channel.laws),
            model.known_channel.ages,
        )
        for at, model in enumerate(models)
    ]
    return Plan(
        values=values,
        prices=prices,
        queues=np.array(queues, dtype=_QUEUE),
        transitions=_stacked([model.channel.transitions for model in models]),
        laws=_stacked([model.channel.laws for model in models]),
        schedules=_schedules(product.dynamics),
    )


def _starves(plan: Plan, dynamics: NetworkDynamics) -> bool:
    """Whether some delay queue's first packet is, in every state, about as costly to hold as to drop."""
    limits, costs = dynamics.limits, dynamics.delay_queues["drop_cost"]
    losses = costs + np.bincount(limits["queue"], plan.prices[: len(limits)] * limits["per_admitted"], len(costs))
    for queue, loss in zip(plan.queues, losses, strict=False):
        step = queue["sources"] * queue["states"] * queue["ages"] * queue["stride"]
        by_level = plan.values[:, 0].reshape(-1, queue["top"] + 1, step)
        if (by_level[:, 1] - by_level[:, 0]).min() > NEAR_TIE * loss:
            return True
    return False


@functools.lru_cache(maxsize=4)
def _plan_without_backlogs(network: Network) -> Plan:
    dynamics = NetworkDynamics(network)
    try:
        found = solve_joint(dynamics, work=WORK)
    except InfeasibleError:  # There are no duals, so a packet of a stability queue starts at the price of a drop.
        layout = dynamics.layout
        prices = np.r_[np.zeros(layout.limit_count), np.ones(layout.stability_count), 0.0]
        return _plan(JointSolver(Product(dynamics, queue_models(dynamics))), prices)
    plan = _plan(found.solver, np.r_[found.duals, 0.0])
    if _starves(plan, dynamics):
        limits = dynamics.layout.limit_count
        return _plan(found.solver, np.r_[found.duals[:limits], NEAR_TIE * found.duals[limits:], 0.0])
    return plan


@functools.lru_cache(maxsize=4)
def make_plan(network: Network, budget: float) -> Plan:
    """Solve the joint MDP, with the stability backlogs in its state if the budget is small enough for that.

    Raises:
        TooLargeError: Even the MDP without those backlogs is too large.
    """
    plan, dynamics = _plan_without_backlogs(network), NetworkDynamics(network)
    count = dynamics.layout.stability_count
    if CAP_SHARES * budget <= MAX_CAP * count:
        with contextlib.suppress(InfeasibleError, TooLargeError):
            found = solve_joint(dynamics, budget, work=WORK, start=plan.prices[:-1], cap_shares=CAP_SHARES)
            # The bound's model refunds packets at the cap. This one charges for them and never gives them back.
            product = Product(dynamics, found.solver.product.models, claims=False)
            prices = np.r_[found.duals, max(found.budget_price, LEAST_BUDGET_PRICE / budget)]
            prices[-1 - count : -1] += DRAIN_SLOTS * product.models[-1].top * prices[-1]
            solver = JointSolver(product)
            solver.values = found.solver.values
            return _plan(solver, prices)
    return plan
