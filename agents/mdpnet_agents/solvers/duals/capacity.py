"""Proves a network infeasible by counting the slots that its stability queues need, at any size."""

import contextlib

import numpy as np

from mdpnet_agents.solvers.duals.exact import OverloadError
from mdpnet_env.errors import TooLargeError, UnsupportedError
from mdpnet_env.network.capacity import utilisation as utilisation
from mdpnet_env.network.capacity import utilisation_of
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.sources import Trace, mean
from mdpnet_env.network.spec import column_sources
from mdpnet_env.network.support import ANY_COSTS
from mdpnet_env.utils.arrays import Floats

_ROUNDING = 1e-9


def _need(dynamics: NetworkDynamics, queue: int) -> tuple[float, float]:
    """Return the least share of slots that can carry a queue's arrivals, and the share in which its channel can."""
    rate, channel = mean(dynamics.marginals[queue]), dynamics.processes[dynamics.rules.queue_count + queue]
    law = channel.distribution
    if rate > mean(law) * dynamics.yields[queue] * (1 + _ROUNDING):
        return np.inf, 0.0
    rate = rate and rate / dynamics.yields[queue]
    if dynamics.hidden and channel.iid and not dynamics.has_traces:  # A pick then gets the mean, whatever was seen.
        return rate and rate / mean(law), 1.0
    best_first = np.flatnonzero(law[1:])[::-1] + 1
    carried, used = np.cumsum(np.r_[0, law[best_first] * best_first]), np.cumsum(np.r_[0, law[best_first]])
    return float(np.interp(rate, carried, used)), float(used[-1])


def traced_channels(dynamics: NetworkDynamics) -> int:
    """Count the stability queues' channels that are traces. Two such channels may depend on each other."""
    links, channels = dynamics.rules.links, column_sources(dynamics.source)[len(dynamics.names) :]
    drawn = set(links["leader"][links["queue"] >= dynamics.delay_count])
    return sum(isinstance(channel, Trace) for link, channel in enumerate(channels) if link in drawn)


def _overloaded(needs: Floats, usable: Floats, servers: int, independent: bool) -> int:
    """Return the least n for which the first n queues need more service than they can get together, or 0."""
    busy = np.r_[1.0, np.zeros(servers)]  # The law of the number of usable channels, up to the number of servers.
    for count, (need, chance, total) in enumerate(zip(np.cumsum(needs), usable, np.cumsum(usable), strict=True), 1):
        moved = chance * busy[:-1]
        busy += np.r_[0, moved] - np.r_[moved, 0]
        if need > (mean(busy) if independent else min(servers, total)) + _ROUNDING:
            return count
    return 0


def overload(dynamics: NetworkDynamics) -> str | None:
    """Say why no policy can keep the stability queues stable, or return None, which proves nothing.

    A queue needs the fewest slots if it is served only when its channel is best. A set of queues gets no more slots
    than it has usable channels and servers, and queues that all conflict with each other share one server.
    """
    if (dynamics.listed or dynamics.holding) and traced_channels(dynamics) < 2:  # No solver tells their feasibility.
        with contextlib.suppress(TooLargeError, UnsupportedError):
            if (load := utilisation_of(dynamics, lambda low, high: high < 1 or 1 <= low > 0.9999 * high)) >= 1:
                return str(OverloadError(dynamics.cost_names, 1 - load))
    first, conflicts = dynamics.delay_count, dynamics.rules.conflicts
    if first == len(dynamics.names) or ANY_COSTS.refusal(dynamics):
        return None
    needs, usable = np.array([_need(dynamics, queue) for queue in range(first, len(dynamics.names))]).T
    order = np.argsort(-needs / np.maximum(usable, _ROUNDING), kind="stable")  # The most loaded first.
    groups = [(order, dynamics.rules.servers)]
    for start in order if len(conflicts) else ():
        clique = [start]
        for other in order[conflicts[first + start, first + order]]:
            if conflicts[first + other, first + np.array(clique)].all():
                clique.append(other)
        groups.append((np.array(clique), 1))
    independent = not dynamics.source.events and traced_channels(dynamics) < 2
    for queues, servers in groups:
        if count := _overloaded(needs[queues], usable[queues], servers, independent):
            names = [dynamics.names[first + queue] for queue in sorted(queues[:count])]
            listed = ", ".join(names[:8]) + (f" and {count - 8} more" if count > 8 else "")
            return (
                f"The problem is infeasible: the channels and servers cannot carry the arrivals of {listed}. Lower "
                "the arrivals."
            )
    return None
