"""Turns a `Network` into the sizes, names and compiled rules that environments and agents use."""

import functools
from collections.abc import Hashable, Sequence

import numpy as np

import mdpnet_env.network.masks  # noqa: F401 (it implements `fill_mask` for these rules)
from mdpnet_env.core.dynamics import THETA_BOUND, Dynamics, Layout
from mdpnet_env.network import events, queues
from mdpnet_env.network.slot import UNSEEN, Rules
from mdpnet_env.network.sources import Trace, mean
from mdpnet_env.network.spec import Network, column_sources, queue_names
from mdpnet_env.utils.arrays import Array, Floats, Ints


class NetworkDynamics(Dynamics):
    source: Network
    rules: Rules
    counts_packets = True

    def __init__(self, network: Network) -> None:
        self.source = network
        self.renewal_probability = network.renewal_probability
        self.names = queue_names(network)
        self.processes = events.processes(network)  # For each column of (A, S), as are the marginals.
        self.marginals = [process.distribution for process in self.processes]
        self.hidden = network.channel_state == "hidden"
        self.has_memory = not all(process.iid for process in self.processes)
        self.has_traces = any(isinstance(source, Trace) for source in column_sources(network))
        self.queues, links, constraints = queues.tables(network)
        self.cost_names = queues.cost_names(network, constraints)
        self.limits: Array = constraints[constraints["kind"] != queues.STABILITY]
        self.delay_queues: Array = self.queues[self.queues["delayed"] != 0]
        count, self.delay_count = len(self.names), len(self.delay_queues)
        self.latent_size = 3 * count

        most = [len(law) - 1 for law in self.marginals]
        bounds = [*most, 1, *self.delay_queues["buffer"], *[THETA_BOUND] * len(constraints)]
        self.high = np.array(bounds, dtype=np.float64)
        sizes = [len(links) + 1] * network.servers + [arrivals + 1 for arrivals in most[: self.delay_count]]
        theta = 2 * count + 1 + self.delay_count
        self.layout = Layout(2 * count, theta, theta + len(self.limits), len(bounds), np.array(sizes, dtype=np.int64))

        conflicts = np.zeros((count, count) if network.conflicts else (0, 0), dtype=np.bool_)
        for one, other in network.conflicts:
            conflicts[one, other] = conflicts[other, one] = True
        self.rules = Rules(
            layout=self.layout,
            delay_count=self.delay_count,
            queue_count=count,
            servers=network.servers,
            hidden=self.hidden,
            queues=self.queues,
            links=links,
            constraints=constraints,
            conflicts=conflicts,
            events=events.event_table(network),
        )

    @property
    def low(self) -> Floats:
        low = np.zeros(self.layout.size)
        low[self.parts()["channels"]] = UNSEEN if self.hidden else 0
        return low

    @property
    def buffers(self) -> list[int]:
        """Each delay queue's."""
        return [int(size) for size in self.delay_queues["buffer"]]

    @functools.cached_property
    def means(self) -> Floats:
        """(2, K + N): each queue's mean arrivals, and its mean channel."""
        return np.reshape([mean(law) for law in self.marginals], (2, -1))

    def twins(self, sources: Sequence[Hashable]) -> Ints:
        """Label the constraints, so that two share a label if a symmetry of the network exchanges them.

        `sources` has an entry for each queue, equal for those whose arrivals and channels are modelled alike.
        """
        if self.source.events or self.source.conflicts:
            return np.arange(len(self.cost_names))
        labels: dict[Hashable, int] = {}
        kinds = [(queues.alone(queue).tobytes(), own) for queue, own in zip(self.queues, sources, strict=True)]
        keys = [(one["kind"], kinds[one["queue"]]) for one in self.rules.constraints]
        return np.array([labels.setdefault(key, len(labels)) for key in keys], dtype=np.int64)

    def event_count(self) -> int:
        """How many rows `listed_events` has. Check it first: it is exponential in the number of queues."""
        return len(self.source.events) or events.outcome_count(self.marginals)

    def listed_events(self) -> tuple[Floats, Ints]:
        """The probabilities and rows of (A, S)."""
        return events.joint_rows(self.source) if self.source.events else events.product_outcomes(self.marginals)

    def parts(self) -> dict[str, slice]:
        layout = self.layout
        return {
            "arrivals": slice(0, self.rules.queue_count),
            "channels": slice(self.rules.queue_count, layout.event_size),
            "renewal": slice(layout.renewal, layout.renewal + 1),
            "delay_backlog": layout.state,
            "virtual_backlog": layout.virtual_backlog,
            "stability_backlog": layout.stability_backlog,
        }
