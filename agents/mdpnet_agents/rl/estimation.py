"""Fits a network to the steps that were seen, given its structure."""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mdpnet_env import Network
from mdpnet_env.network.servers import MIN_RATE
from mdpnet_env.network.structure import Structure
from mdpnet_env.utils.arrays import Array, Floats, Ints

MAX_GAP = 32  # Sightings of a hidden channel that lie further apart are not paired.
MAX_CHAIN = 8  # A source with more values than this is taken as i.i.d.
ROUNDS = 100
FEW = 1000  # With fewer samples, a value that was never seen is still taken as possible.


class _Source:
    """The counts of one source's values, and of the pairs of successive sightings by the slots between them."""

    def __init__(self, most: int) -> None:
        self.counts = np.zeros(most + 1)
        self.pairs = np.zeros((MAX_GAP, most + 1, most + 1) if most < MAX_CHAIN else (0, 0, 0))

    def add(self, values: Ints) -> None:
        """−1 stands for a slot in which it was not seen."""
        times = np.flatnonzero(values >= 0)
        seen, gaps = values[times], np.diff(times)
        self.counts += np.bincount(seen, minlength=len(self.counts))
        near = gaps <= len(self.pairs)
        np.add.at(self.pairs, (gaps[near] - 1, seen[:-1][near], seen[1:][near]), 1)

    def _chain(self) -> tuple[Floats, float]:
        """The likeliest transitions, by expectation-maximisation over the unseen slots, and their log-likelihood."""
        pairs = self.pairs[: np.flatnonzero(self.pairs.any(axis=(1, 2)))[-1] + 1]
        expected = pairs.sum(axis=0) + 0.01
        for _ in range(ROUNDS if len(pairs) > 1 else 1):
            moves = expected / expected.sum(axis=1, keepdims=True)
            powers = [np.eye(len(moves))]
            for _ in pairs:
                powers.append(powers[-1] @ moves)
            later, slope = np.zeros((2, *moves.shape))
            for gap in reversed(range(len(pairs))):
                later = pairs[gap] / powers[gap + 1] + later @ moves.T
                slope += powers[gap].T @ later
            expected = moves * slope + 0.01
        return moves, float((pairs * np.log(powers[1:])).sum())

    def fitted(self) -> Any:
        """A Markov chain on the values if the Bayesian information criterion prefers it, and otherwise one law."""
        law = self.counts + (self.counts.sum() < FEW) / len(self.counts)
        if (total := self.pairs.sum()) > 1 and (values := np.count_nonzero(self.counts)) > 1:
            (moves, likelihood), ends = self._chain(), self.pairs.sum(axis=(0, 1))
            if likelihood - ends @ np.log(np.maximum(ends, 1) / total) > (values - 1) ** 2 / 2 * math.log(total):
                return {"transitions": moves.tolist(), "states": np.eye(len(moves)).tolist()}
        return (law / law.sum()).tolist()


class Estimator:
    """Sums what the steps show.

    No observation says which transmissions worked. But each queue's mean change is linear in the packets that the
    links claimed, with the chance of each *route*, a link and where it leads, as a coefficient. Least squares finds
    those. One made-up transmission that works keeps a link that was never tried worth trying.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, queues, links = structure, structure.queues, structure.links
        self._delayed = np.array([one.buffer is not None for one in queues])
        self._arrivals = [_Source(one.most_arrivals) for one in queues]
        self._channels = {one.channel: _Source(one.most_packets) for one in links}
        self._steps = self._renewals = 0
        routes = ((at, to) for at, one in enumerate(links) for to in (*one.next, *[len(queues)] * one.leaves))
        self._routes = [(at, to) for at, to in routes if to != links[at].queue]  # Coming back is the same as failing.
        self._links, targets = np.array(self._routes).T
        self._served = np.array([one.queue for one in links])
        ends = sparse.eye(len(queues) + 1, len(queues), format="csr")
        self._effects = ends[targets] - ends[self._served[self._links]]  # (routes, queues): of one packet.
        self._claims = sparse.csr_matrix((len(links), len(links)))
        self._changes = sparse.csr_matrix((len(links), len(queues)))

    def _claimed(self, waiting: Floats, channels: Floats, picks: Ints) -> Floats:
        """(slots, links): servers claim in order."""
        claimed, servers = np.zeros_like(channels), [one.server for one in self._structure.links]
        for server, own in enumerate(picks.T):
            slots = np.flatnonzero(own)
            links = own[slots] - 1 + (0 if servers[0] is None else servers.index(server))
            claimed[slots, links] = np.minimum(channels[slots, links], waiting[slots, self._served[links]])
            waiting[slots, self._served[links]] -= claimed[slots, links]
        return claimed

    def add(self, parts: dict[str, Array], actions: Ints) -> None:
        """Take in the actions as they were carried out, and the parts of the observations before and after them."""
        structure, arrivals, renewed = self._structure, parts["arrivals"][:-1], parts["renewal"][:-1, 0] > 0
        channels = parts["channels"][1:] if structure.hidden else parts["channels"][:-1]
        for queue, source in enumerate(self._arrivals):
            source.add(arrivals[:, queue].astype(np.int64))
        for link, source in self._channels.items():
            source.add(channels[:, link].astype(np.int64))
        self._steps, self._renewals = self._steps + len(actions), self._renewals + int(renewed.sum())
        held = np.hstack([parts["delay_backlog"], parts["stability_backlog"]])
        picks, drops = np.hsplit(actions, [structure.servers])
        changes = np.diff(held, axis=0) - arrivals
        changes[:, self._delayed] += drops
        telling = ~arrivals.any(axis=1) if structure.continuous else ~(renewed & self._delayed.any())
        claimed = sparse.csr_matrix(self._claimed(held[:-1] + arrivals * ~self._delayed, channels, picks)[telling])
        self._claims += claimed.T @ claimed
        self._changes += claimed.T @ sparse.csr_matrix(changes[telling])

    def _chances(self) -> list[dict[int, float]]:
        """For each link, the chance that a transmission takes its packets to each place."""
        links, effects = self._links, self._effects
        hoped = 1 / np.bincount(links)[links] / (self._structure.servers if self._structure.continuous else 1)
        system = self._claims[links][:, links].multiply(effects @ effects.T) + sparse.identity(len(links))
        solved = spsolve(system.tocsc(), np.ravel(self._changes[links].multiply(effects).sum(axis=1)) + hoped)
        chances: list[dict[int, float]] = [{} for _ in self._structure.links]
        for (link, target), chance in zip(self._routes, np.atleast_1d(solved), strict=True):
            chances[link][target] = max(float(chance), 1e-4)
        return chances

    def _servers(self, chances: list[dict[int, float]], keys: list[dict[str, Any]]) -> list[dict[str, Any]]:
        names, sharing = (
            [one.name for one in self._structure.queues],
            Counter(one.channel for one in self._structure.links),
        )
        servers: list[dict[str, Any]] = [{"links": []} for _ in range(self._structure.servers)]
        for link, own, table in zip(self._structure.links, chances, keys, strict=True):
            server = servers[link.server or 0]
            if sharing[link.channel] > 1 and "channel" in table:
                server["channel"] = table.pop("channel")
            onward = {names[queue]: own[queue] / sum(own.values()) for queue in link.next if queue in own}
            server["links"].append({"queue": names[link.queue], "next": onward or None, **table})
        return servers

    def network(self) -> Network:
        """The estimate. In continuous time, its unit of time is one step."""
        structure, chances = self._structure, self._chances()
        totals = [round(sum(own.values()), 9) for own in chances]
        if structure.continuous:
            arrivals: list[Any] = [float(one.counts[1]) / (self._steps + 1) for one in self._arrivals]
            links = [{"rate": max(total * (1 - sum(arrivals)), MIN_RATE)} for total in totals]
        else:
            arrivals = [one.fitted() for one in self._arrivals]
            channels = {link: one.fitted() for link, one in self._channels.items()}
            pairs = zip(structure.links, totals, strict=True)
            links = [{"channel": channels[one.channel], "success": min(total, 1.0)} for one, total in pairs]
        listed = structure.links[0].server is not None
        queues = [
            {key: value for key, value in one._asdict().items() if value is not None and key != "most_arrivals"}
            | {"arrivals": arrivals[at], **({} if listed else links[at])}
            for at, one in enumerate(structure.queues)
        ]
        return Network(
            renewal_probability=self._renewals and max(self._renewals / self._steps, 1e-6),
            delay_queues=[one for one in queues if "buffer" in one],
            stability_queues=[one for one in queues if "buffer" not in one],
            servers=self._servers(chances, links) if listed else structure.servers,
            conflicts=[[f"server {one}" if listed else one for one in pair] for pair in structure.conflicts],
            channel_state="hidden" if structure.hidden else "seen",
            time="continuous" if structure.continuous else "slotted",
        )
