"""Turns a `Network` into the sizes, names and compiled rules that environments and agents use."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

import mdpnet_env.network.masks  # noqa: F401 (it implements `fill_mask` for these rules)
from mdpnet_env.core.dynamics import THETA_BOUND, Dynamics, Layout
from mdpnet_env.network import events, queues
from mdpnet_env.network.links import LinkRules
from mdpnet_env.network.slot import CONTINUOUS, KEYED, LISTED, PLAIN, UNSEEN, Rules
from mdpnet_env.network.sources import Trace, mean
from mdpnet_env.network.spec import Network, added_keys, clock_rate, column_sources, conflict_pairs, queue_names, wires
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
        self.wires, self.clock_rate = wires(network), clock_rate(network)
        self.queues, constraints = queues.tables(network)
        table = events.event_table(network)
        links, data = queues.link_table(network, table.data)
        self.cost_names = queues.cost_names(network, constraints)
        self.limits: Array = constraints[constraints["kind"] != queues.STABILITY]
        self.queue_limits: Array = self.limits[self.limits["kind"] != queues.POWER]
        self.delay_queues: Array = self.queues[self.queues["delayed"] != 0]
        count, self.delay_count = len(self.names), len(self.delay_queues)
        self.listed, self.holding = bool(self.wires), bool(self.queues["holding_cost"][self.delay_count :].any())
        self.latent_size = count + 2 * len(links)

        most = [len(law) - 1 for law in self.marginals]
        self.deadlines: Ints = self.queues["aged"] - self.queues["newest"]  # 0 for none.
        ages = np.minimum(most[:count], self.queues["buffer"]).repeat(self.deadlines)
        bounds = [*most, 1, *self.delay_queues["buffer"], *[THETA_BOUND] * len(constraints), *ages]
        self.high = np.array(bounds, dtype=np.float64)
        listed = network.servers
        picks = [len(links)] * listed if isinstance(listed, int) else [len(server.links) for server in listed]
        sizes = np.array([*picks, *most[: self.delay_count]], dtype=np.int64) + 1
        theta = len(most) + 1 + self.delay_count
        self.layout = Layout(len(most), theta, theta + len(self.limits), theta + len(constraints), len(bounds), sizes)

        parties = len(picks) if self.listed else count
        conflicts = np.zeros((parties, parties) if network.conflicts else (0, 0), dtype=np.bool_)
        for one, other in conflict_pairs(network):
            conflicts[one, other] = conflicts[other, one] = True
        if self.listed:
            kind = CONTINUOUS if network.time == "continuous" else LISTED
        else:
            keys = self.queues["holding_cost"], 1 - self.queues["success"], self.deadlines, links["energy"]
            kind = KEYED if np.any(keys) else PLAIN
        self.rules = (LinkRules if self.listed else Rules)(
            layout=self.layout,
            delay_count=self.delay_count,
            queue_count=count,
            servers=len(picks),
            hidden=self.hidden,
            kind=kind,
            queues=self.queues,
            links=links,
            constraints=constraints,
            conflicts=conflicts,
            events=table._replace(data=data),
        )

    @property
    def spaces(self) -> Hashable:
        return super().spaces, self.listed, self.rules.links["queue"].tobytes(), self.deadlines.tobytes()

    @functools.cached_property
    def added_keys(self) -> dict[str, dict[str, Any]]:
        return added_keys(self.source)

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
        """Two rows: each queue's mean arrivals in a step, and each link's mean channel. Zeros pad the shorter."""
        rows = np.split([mean(law) for law in self.marginals], [len(self.names)])
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])

    @functools.cached_property
    def yields(self) -> Floats:
        """What each link carries on average for a unit of its channel: its `success`, or its `rate`."""
        return np.array([one.link.rate or one.link.success for one in self.wires] or self.queues["success"])

    @functools.cached_property
    def routes(self) -> Array:
        """A record for each `link` and each `queue` that may come next, with its `chance`."""
        rows = [(link, *route) for link, one in enumerate(self.wires) for route in one.routes]
        return np.array(rows, dtype=[("link", np.int64), ("queue", np.int64), ("chance", np.float64)])

    def twins(self, sources: Sequence[Hashable]) -> Ints:
        """Label the constraints, so that two share a label if a symmetry of the network exchanges them.

        `sources` has an entry for each queue, equal for those whose arrivals and channels are modelled alike.
        """
        if self.source.events or self.source.conflicts or self.listed:
            return np.arange(len(self.cost_names))
        labels: dict[Hashable, int] = {}
        kinds = [(queues.alone(queue).tobytes(), own) for queue, own in zip(self.queues, sources, strict=True)]
        keys = [(one["kind"], kinds[one["queue"]]) for one in self.rules.constraints]
        return np.array([labels.setdefault(key, len(labels)) for key in keys], dtype=np.int64)

    @property
    def _drawn(self) -> Ints:
        """For each column of (A, S), the one whose draw it shows."""
        return np.append(np.arange(len(self.names)), len(self.names) + self.rules.links["leader"])

    def event_count(self) -> int:
        """How many rows `listed_events` has. Check it first: it is exponential in the number of queues."""
        if self.rules.kind == CONTINUOUS:
            return len(self.names) + 1
        return len(self.source.events) or events.outcome_count([self.marginals[at] for at in np.unique(self._drawn)])

    def listed_events(self) -> tuple[Floats, Ints]:
        """The probabilities and rows of (A, S)."""
        if self.source.events:
            return events.joint_rows(self.source)
        if self.rules.kind == CONTINUOUS:
            count, rates = len(self.names), self.means[0, : len(self.names)]
            rows = np.c_[np.eye(count + 1, count), np.ones((count + 1, len(self.wires)))]
            return np.append(rates, 1 - rates.sum()), rows.astype(np.int64)
        columns, copies = np.unique(self._drawn, return_inverse=True)
        chances, rows = events.product_outcomes([self.marginals[at] for at in columns])
        return chances, rows[:, copies]

    def parts(self) -> dict[str, slice]:
        layout = self.layout
        return {
            "arrivals": slice(0, self.rules.queue_count),
            "channels": slice(self.rules.queue_count, layout.event_size),
            "renewal": slice(layout.renewal, layout.renewal + 1),
            "delay_backlog": layout.state,
            "virtual_backlog": layout.virtual_backlog,
            "stability_backlog": layout.stability_backlog,
        } | ({"ages": slice(layout.ages, layout.size)} if layout.ages < layout.size else {})

    def by_age(self, observation: Array, queue: int) -> Array:
        """A view of the queue's counts by age, newest first. It is empty without a deadline."""
        return observation[..., self.layout.ages :][..., self.queues[queue]["newest"] : self.queues[queue]["aged"]]
