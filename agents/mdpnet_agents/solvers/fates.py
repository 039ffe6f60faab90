"""Lists a network's actions and the ways in which their transmissions can go, so that a solver can play each."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mdpnet_env.core.streams import ONE
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import link_fates
from mdpnet_env.network.slot import CONTINUOUS, Rules
from mdpnet_env.utils.arrays import Ints


def _ends(rules: Rules, link: int) -> list[tuple[float, tuple[int, int]]]:
    """The chance that a link works and sends to each queue."""
    edges, targets = link_fates(rules.links[link], rules.events.data)
    return [(width / ONE, (link, target)) for width, target in zip(np.diff(edges), targets, strict=True) if width]


def fates_of(rules: Rules, links: list[int]) -> list[tuple[float, list[tuple[int, int]]]]:
    """Each way in which these transmissions can go: its chance, and the links that work, each with its next queue."""
    draws = [_ends(rules, link) for link in links]
    if rules.kind == CONTINUOUS:  # They share one draw.
        draws = [list(itertools.chain(*draws))]
    each = [[*((share, [end]) for share, end in ends), (1 - sum(share for share, _ in ends), [])] for ends in draws]
    fates = itertools.product(*([fate for fate in one if fate[0] > 1e-15] for one in each))
    return [(math.prod(share for share, _ in fate), [end for _, ends in fate for end in ends]) for fate in fates]


def actions_of(model: NetworkDynamics) -> Iterator[tuple[Ints, list[int]]]:
    """Each action in flat order, with the links that it picks."""
    sizes, servers = model.layout.action_sizes, model.rules.servers
    firsts = np.cumsum(np.r_[0, sizes[:servers] - 1]) * model.listed
    for action in np.ndindex(*sizes):
        picked = {int(first + pick - 1) for first, pick in zip(firsts, action[:servers], strict=False) if pick}
        yield np.array(action, dtype=np.int64), sorted(picked)


def forced(rules: Rules, ends: list[tuple[int, int]]) -> Rules:
    """The rules in which these links surely work and send to these queues, and all others surely fail."""
    links = rules.links.copy()
    links["low"] = links["high"] = links["start"] = links["stop"] = 0
    for link, target in ends:
        links[link]["high"], links[link]["next"] = ONE, target
    return rules._replace(links=links)
