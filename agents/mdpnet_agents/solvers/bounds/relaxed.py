"""A lower bound at any size: "at most m servers in each slot" becomes "at most m on average".

With a price ν on service the queues no longer interact, and each is a small MDP of its own. The bound is loose with one
server and tight with many. Queues that all conflict with each other share one more constraint: one pick on average.

A queue whose model would be too large gets a smaller one that can only do better than it. First a hidden channel's
state is told sooner. Then a delay queue's packets vanish for free above some level, or a stability queue's cap is
lowered. Last, and at once under a deadline, the backlog is forgotten: a delay queue then drops at least its mean
arrivals less its mean service.
"""

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mdpnet_agents.solvers.bounds.decomposition import Dual, Program, maximise_dual
from mdpnet_agents.solvers.duals import InfeasibleError
from mdpnet_agents.solvers.queues import packing
from mdpnet_agents.solvers.queues.elimination import COSTS
from mdpnet_agents.solvers.queues.model import QueueModel, most_penalty, queue_models
from mdpnet_agents.solvers.queues.policy_iteration import LEVEL, LOST, SERVICE, new_policies
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import drop_factors
from mdpnet_env.network.spec import Network
from mdpnet_env.utils.arrays import Flags, Floats

GAP = 1e-7  # The search ends this close to the relaxation's value, relative to the mean arrivals.
FORECAST_ERROR = 1e-4  # A hidden channel's state is told once its forecast is this close to the stationary law.
MAX_AGES = 64
CAP_SHARES = 4  # Under a budget, a stability queue's cap is this many times an equal share of it.
EFFORT = 2e8  # Multiplications in one step of policy iteration, shared among the classes of queues.
MIN_QUEUE_EFFORT, MAX_QUEUE_EFFORT = 2e5, 5e7  # The range of one class's share.
MAX_CLIQUES = 256
_LEAK = 1e-10


@dataclass(frozen=True)
class Relaxation:
    """A lower bound on the drop rate, and the prices that prove it."""

    value: float
    """No policy that meets the limits, the budget and stability drops less."""
    duals: Floats
    """The constraints' prices, ordered as Θ."""
    server_price: float
    """ν, the price of a server for a slot."""
    budget_price: float
    """The price of a unit of mean ΣQ. It is 0 without a budget."""


@dataclass
class _Class:
    """Queues that the relaxation cannot tell apart."""

    model: QueueModel  # As solved, so it may be coarser than the members'.
    members: list[QueueModel]
    cliques: tuple[int, ...]

    @property
    def forgotten(self) -> bool:
        """Whether they are delay queues whose backlog the model leaves out."""
        return self.members[0].delayed and not self.model.delayed


def _cliques(conflicts: Flags) -> list[list[int]]:
    """Maximal sets of queues that all conflict, found greedily until they cover every conflict."""
    uncovered, found = conflicts.copy(), list[list[int]]()
    for queue in range(len(conflicts)):
        while uncovered[queue].any() and len(found) < MAX_CLIQUES:
            clique = [queue, int(uncovered[queue].argmax())]
            joinable = conflicts[clique].all(axis=0)
            while joinable.any():
                clique.append(int(joinable.argmax()))
                joinable &= conflicts[clique[-1]]
            uncovered[np.ix_(clique, clique)] = False
            found.append(clique)
    return found


def _coarsened(model: QueueModel, effort: float) -> QueueModel:
    """The model, or one that takes at most this effort and whose best cost is no higher."""
    while packing.effort(model) > effort:
        if model.ages > max(model.top // 4, 1):
            model = model.resized(ages=model.ages * 3 // 4)
        elif model.top >= 4 * (model.arrivals.laws.shape[1] - 1) and not model.levels.deadline:
            model = dataclasses.replace(model, top=model.top * 3 // 4)
        elif model.top:
            model = model.forgotten()
        elif packing.effort(model) > MAX_QUEUE_EFFORT:
            states, counts = model.channel.laws.shape
            raise TooLargeError(
                f"A channel with {states} states and up to {counts - 1:,} packets a slot is too large for the "
                "relaxation. Use fewer states, or count packets in larger units."
            )
        else:
            break
    return model


def _classes(models: list[QueueModel], cliques: list[list[int]], ages: int | None, cap: int) -> list[_Class]:
    memberships: list[tuple[int, ...]] = [() for _ in models]
    for number, clique in enumerate(cliques):
        for queue in clique:
            memberships[queue] += (number,)
    classes: dict[Hashable, _Class] = {}
    for model, own in zip(models, memberships, strict=True):
        capped = model.resized(cap=cap)
        classes.setdefault((capped.key, own), _Class(capped, [], own)).members.append(model)
    effort = min(max(EFFORT / len(classes), MIN_QUEUE_EFFORT), MAX_QUEUE_EFFORT)
    for one in classes.values():
        oldest = one.model.ages_for(FORECAST_ERROR, MAX_AGES) if ages is None else ages
        one.model = _coarsened(one.model.resized(ages=oldest), effort)
    return list(classes.values())


def _program(classes: list[_Class], capacities: list[int], budget: float, network: Network) -> Program:
    """The constraints are each class's own, in order, then the budget, the servers, the cliques and any on power.

    A queue is served only if it can send, so its energy is in proportion to its service.
    """
    power = [] if network.max_power is None else [network.max_power]
    counts = np.array([len(one.members) for one in classes], dtype=np.float64)
    shared = sum(len(one.model.constraints) for one in classes)
    matrix = sparse.dok_array((shared + 1 + len(capacities) + len(power), len(classes) * COSTS))
    costs, allowed, ceilings = np.zeros((len(classes), COSTS)), list[float](), list[float]()
    for number, one in enumerate(classes):
        model, at = one.model, number * COSTS
        costs[number, LOST] = model.delayed * model.queue["drop_cost"]
        costs[number, LEVEL] = model.delayed * model.queue["holding_cost"]
        costs[number, SERVICE] = network.energy_cost * model.queue["energy"]
        if power:
            matrix[matrix.shape[0] - 1, at + SERVICE] = model.queue["energy"]
        for limit in model.constraints if model.delayed else ():
            matrix[len(allowed), at + LEVEL], matrix[len(allowed), at + LOST] = limit["per_held"], drop_factors(limit)
            allowed.append(counts[number] * (limit["allowed"] + limit["per_admitted"] * model.mean_arrivals))
            ceilings.append(math.inf)
        if not model.delayed:
            matrix[len(allowed), at + LOST] = matrix[shared, at + LEVEL] = 1.0
            allowed.append(0.0)
            ceilings.append(float(model.queue["drop_cost"]) if one.forgotten else math.inf)
        for row in (0, *(1 + clique for clique in one.cliques)):
            matrix[shared + 1 + row, at + SERVICE] = 1.0
    unlimited = np.full(1 + len(capacities) + len(power), math.inf)
    return Program(
        counts, costs.ravel(), matrix.tocsr(), np.r_[allowed, budget, capacities, power], np.r_[ceilings, unlimited]
    )


def _solve(
    dynamics: NetworkDynamics, budget: float, ages: int | None, cap: int, progress: Progress
) -> tuple[Relaxation, float]:
    """The relaxation, and by how much it exceeds all the delay queues' arrivals."""
    rules, models = dynamics.rules, queue_models(dynamics, "lower_bound")
    cliques = _cliques(rules.conflicts) if rules.servers > 1 else []
    classes = _classes(models, cliques, ages, cap)
    program = _program(classes, [rules.servers, *[1] * len(cliques)], budget, dynamics.source)
    solved = [one.model for one in classes]
    packed = packing.pack(solved, [model.delayed and model.top < float(model.queue["buffer"]) for model in solved])
    policies = new_policies(packed, packing.scratch_sizes(solved), _LEAK)
    gap = GAP * max(sum(model.mean_arrivals for model in models), 1e-6)
    most = most_penalty(dynamics)
    found = maximise_dual(program, policies, np.zeros(len(program.allowed)), gap, 1000 * most + 1, progress)
    # No drop rate is negative, and prices of 0 prove that.
    value, prices = max(found, Dual(0.0, np.zeros_like(found.prices)), key=lambda dual: dual.value)
    duals, row = np.zeros(len(dynamics.cost_names)), 0
    for one in classes:
        count = len(one.model.constraints)
        for member in () if one.forgotten else one.members:
            duals[member.rows] = prices[row : row + count]
        row += count
    duals[len(dynamics.queue_limits) : len(dynamics.limits)] = prices[-1]
    duals.flags.writeable = False
    return Relaxation(value, duals, float(prices[row + 1]), float(prices[row])), value - most - gap


def solve_relaxed(
    dynamics: NetworkDynamics,
    stability_backlog: float | None = None,
    progress: Progress | None = None,
    ages: int | None = None,
    cap: int | None = None,
) -> Relaxation:
    """Bound the drop rate from below by relaxing the servers' constraint to an average.

    Args:
        dynamics: The network.
        stability_backlog: A budget on the mean ΣQ, if any.
        progress: Called with the share of the work that is done.
        ages: The age at which a hidden channel's state is told. By default each channel's own, from its memory.
        cap: The cap on each stability queue under a budget. By default a few times an equal share of the budget.

    Returns:
        The bound and its prices. With a budget it is never below the bound without one.

    Raises:
        InfeasibleError: The dual value proves that no policy meets the constraints.
        TooLargeError: A channel alone is too large to model.
    """
    queues, caps = dynamics.layout.stability_count, [0]
    if stability_backlog is not None and queues:
        batch = max(len(law) for law in dynamics.marginals[dynamics.delay_count : dynamics.rules.queue_count])
        caps.append(math.ceil(CAP_SHARES * (stability_backlog / queues + batch)) if cap is None else cap)
    found = []
    for turn, top in enumerate(caps):

        def report(share: float, turn: int = turn) -> None:
            if progress:
                progress((turn + share) / len(caps))

        relaxation, excess = _solve(dynamics, stability_backlog or 0.0, ages, top, report)
        if excess > 0:
            prices = np.append(relaxation.duals, relaxation.budget_price)
            raise InfeasibleError.proved(dynamics.cost_names, prices, excess)
        found.append(relaxation)
        report(1.0)
    return max(found, key=lambda relaxation: relaxation.value)
