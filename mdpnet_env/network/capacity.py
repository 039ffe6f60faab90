"""`utilisation`: how far the arrivals fill the capacity region, by a linear program whose columns are generated.

Servers that cannot affect each other form separate *groups*. A column is what a group carries on each link, on average,
when it always takes the schedule of most weight under some weights. The program mixes each group's columns so as to
carry the largest multiple of the arrivals. Its duals give the next weights, and an upper bound on that multiple.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mdpnet_env.errors import TooLargeError
from mdpnet_env.network import events
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import Network, NetworkLike
from mdpnet_env.network.support import ANY_KEYS
from mdpnet_env.utils.arrays import Flags, Floats, Ints

MAX_CELLS = 10**7  # In the tables that give one column.
MAX_ROUNDS, QUICK_ROUNDS = 2000, 60  # The second is for a figure that nobody asked for.
_GAP = 1e-7

_Best = Callable[[Floats], Floats]  # From the weights of a group's links to what each carries.


def _refuse(cells: float) -> None:
    if cells > MAX_CELLS:
        raise TooLargeError("The network has too many schedules or states of its channels to compute its utilisation.")


def _ranked(laws: list[Floats], leaders: Ints, servers: int) -> _Best:
    """Without conflicts, a link is served if fewer than `servers` other channels offer more."""
    links, counts = np.array([(link, count) for link, law in enumerate(laws) for count in np.flatnonzero(law)]).T
    chances, draws = np.concatenate([law[law > 0] for law in laws]), np.unique(leaders, return_inverse=True)[1]
    _refuse(len(links) * (draws.max() + 1) * servers)

    def best(weights: Floats) -> Floats:
        order = np.argsort(-weights)
        kept = np.isin(links, order[np.unique(draws[order], return_index=True)[1]])  # The best link of each draw.
        rungs = np.argsort(-weights[links] * counts, kind="stable")
        rungs = rungs[(kept & (weights[links] > 0))[rungs]]
        ahead = np.eye(1, servers) * np.ones((len(rungs), 1))  # The law of the number of better offers.
        for draw in np.unique(draws[links[rungs]]):
            own = draws[links[rungs]] == draw
            moved = ahead * (np.cumsum(chances[rungs] * own) * ~own)[:, None]
            ahead += np.pad(moved[:, :-1], ((0, 0), (1, 0))) - moved
        return np.bincount(links[rungs], (chances * counts)[rungs] * ahead.sum(axis=1), len(weights)).astype(float)

    return best


def _searched(chances: Floats, channels: Floats, owners: Ints, conflicts: Flags, servers: int) -> _Best:
    """Try every set of owners that can be busy together, in every state of the channels. An owner takes one link."""
    sets = np.zeros((1, len(conflicts)), dtype=np.bool_)
    for owner, rivals in enumerate(conflicts):
        open_sets = sets[~sets[:, rivals].any(axis=1) & (sets.sum(axis=1) < servers)]
        sets = np.vstack([sets, open_sets | (np.arange(len(conflicts)) == owner)])
        _refuse(len(sets) * max(len(chances), len(conflicts)))
    rows, spans = np.arange(len(chances))[:, None], [np.flatnonzero(owners == one) for one in range(len(conflicts))]

    def best(weights: Floats) -> Floats:
        offers = channels * weights
        picks = np.column_stack([span[offers[:, span].argmax(axis=1)] for span in spans])
        busy = sets[(offers[rows, picks] @ sets.T).argmax(axis=1)] & (offers[rows, picks] > 0)
        carried = chances[:, None] * channels[rows, picks] * busy
        return np.bincount(picks.ravel(), carried.ravel(), len(weights)).astype(float)

    return best


def _group(model: NetworkDynamics, links: Ints, owners: Ints, servers: int) -> _Best:
    """`owners` gives each link's party to conflicts: its server, or else its queue."""
    count, (parties, owners) = len(model.names), np.unique(owners, return_inverse=True)
    conflicts = np.zeros((len(parties), len(parties)), dtype=np.bool_)
    if model.source.conflicts and servers > 1:
        conflicts = model.rules.conflicts[np.ix_(parties, parties)]
    if model.source.events:
        chances, rows = events.joint_rows(model.source)
        return _searched(chances, rows[:, count + links].astype(float), owners, conflicts, servers)
    laws, scales = [model.marginals[count + link] for link in links], np.ones(len(links))
    for at, link in enumerate(links):
        if model.hidden and model.processes[count + link].iid and not model.has_traces:  # A pick then gets the mean.
            laws[at], scales[at] = np.array([0.0, 1.0]), model.means[1, link]
    leaders = model.rules.links["leader"][links]
    if conflicts.any():
        _, first, draws = np.unique(leaders, return_index=True, return_inverse=True)
        _refuse(events.outcome_count([laws[at] for at in first]) * len(links))
        chances, rows = events.product_outcomes([laws[at] for at in first])
        return _searched(chances, rows[:, draws] * scales, owners, conflicts, servers)
    best = _ranked(laws, leaders, min(servers, len(links)))
    return lambda weights: scales * best(weights * scales)


def _groups(model: NetworkDynamics) -> list[tuple[Ints, _Best]]:
    from scipy.sparse.csgraph import connected_components

    if not model.listed:
        links = np.arange(model.delay_count, len(model.names))
        return [(links, _group(model, links, links, model.rules.servers))]
    owners = np.array([one.server for one in model.wires])
    labels = connected_components(model.rules.conflicts)[1][owners] if model.source.conflicts else owners
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [(links, _group(model, links, owners[links], len(set(owners[links])))) for links in members]


def _drains(model: NetworkDynamics) -> tuple[Floats, Any]:
    """The constraints' arrivals, and what each link takes from them for a unit of its channel.

    Equal queues share a constraint. Each is scaled to the size 1, since rates may differ by many powers of ten.
    """
    from scipy import sparse  # SciPy is slow to import.

    count, first, routes, links = len(model.names), model.delay_count, model.routes, len(model.rules.links)
    laws = [(law.tobytes(), process.iid) for law, process in zip(model.marginals, model.processes, strict=True)]
    twins = model.twins([(laws[queue], laws[count + min(queue, links - 1)]) for queue in range(count)])
    classes = np.unique(twins[len(model.limits) :], return_inverse=True)[1]
    pool = sparse.csr_array((np.ones(count - first), (classes, np.arange(first, count))))
    ends = np.r_[model.rules.links["queue"], routes["queue"]], np.r_[np.arange(links), routes["link"]]
    shares = np.r_[np.ones(links), -routes["chance"]] * model.yields[ends[1]]
    drains = pool @ sparse.csr_array((shares, ends), shape=(count, links))
    sizes = drains.max(axis=1).toarray().ravel()
    scales = 1 / np.where(sizes > 0, sizes, 1.0)
    return scales * (pool @ model.means[0, :count]) * model.clock_rate, drains.multiply(scales[:, None]).tocsc()


def _brackets(model: NetworkDynamics) -> Iterator[tuple[float, float]]:
    """Lower and upper bounds on the utilisation, round after round."""
    from scipy import sparse
    from scipy.optimize import linprog

    (arrivals, drains), groups = _drains(model), _groups(model)
    owners = [number for number, (own, _) in enumerate(groups) for _ in own]
    columns = [drains[:, own] * model.means[1, own] for own, _ in groups]  # The first use one link each.
    while True:
        mixing = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        blocks: Any = [[arrivals[:, None] / arrivals.max(), -sparse.hstack(columns)], [None, mixing]]
        sizes = np.repeat([0.0, 1.0], [len(arrivals), len(groups)])
        if not (result := linprog(-np.eye(1, 1 + len(owners))[0], sparse.bmat(blocks), sizes)).success:
            return
        prices, worths = np.split(np.maximum(-result.ineqlin.marginals, 0.0), [len(arrivals)])
        weights, most, before = prices @ drains, 0.0, len(owners)
        for number, (own, best) in enumerate(groups):
            carried = best(weights[own])
            most += (worth := float(carried @ weights[own]))
            if worth > worths[number] * (1 + _GAP / 100) + _GAP**2:
                owners.append(number)
                columns.append(sparse.csc_array((drains[:, own] @ carried)[:, None]))
        low = float(f"{prices @ arrivals / most:.9g}") if most > 0 else math.inf
        yield low, low if len(owners) == before else arrivals.max() / max(-result.fun, 1e-300)


def utilisation_of(model: NetworkDynamics, enough: Callable[[float, float], bool], rounds: int = QUICK_ROUNDS) -> float:
    """A lower bound on the utilisation, once it and an upper bound are close `enough`. Raises `TooLargeError`."""
    ANY_KEYS.require("utilisation", model)
    if not model.means[0, model.delay_count : len(model.names)].any():
        return 0.0
    low = 0.0
    for least, high in itertools.islice(_brackets(model), rounds):
        if high <= (low := max(low, least)) * (1 + _GAP) or enough(low, high):
            return low
    raise TooLargeError(f"The utilisation is at least {low:.4g}, but was not settled in {rounds:,} rounds.")


def utilisation(network: NetworkLike) -> float:
    """Compute the factor by which the stability queues' arrivals fill the capacity region.

    Some policy is stable below 1, and none above. `network.scaled(0.9 / utilisation(network))` has the load 0.9. Delay
    queues do not count, since their packets can be dropped, and nor does `max_power`. Hidden channels with memory are
    taken as seen, which can only lower the value, and traces as independent.

    Args:
        network: A preset's name, a network file, a dict or a `Network`.

    Returns:
        The factor. It is infinite if some arrivals can never be served.

    Raises:
        TooLargeError: There are too many schedules or states of the channels, as with many conflicts.
    """
    return utilisation_of(NetworkDynamics(Network.load(network)), lambda low, high: False, MAX_ROUNDS)
