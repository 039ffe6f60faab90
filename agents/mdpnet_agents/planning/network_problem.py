"""A network as a `Problem`: the tables that its Bellman maps read, and their maximum sizes."""

import bisect
import functools
import itertools
import math

import numpy as np

import mdpnet_agents.planning.network_greedy  # noqa: F401 (it implements `greedy` for these maps)
from mdpnet_agents.planning import schedules
from mdpnet_agents.planning.network_map import CountGrid, Ladder, NetworkMap, Workspace
from mdpnet_agents.planning.problem import (
    ANY_NETWORK,
    DEFAULT_WINDOW,
    MAX_CELLS,
    Problem,
    TableTooLargeError,
    band_excess,
    excess,
)
from mdpnet_env.network import events, sources
from mdpnet_env.network.dynamics import NetworkDynamics
from mdpnet_env.network.spec import all_queues, delay_queues, fingerprint
from mdpnet_env.utils.arrays import Floats, Ints

MAX_STATES = 200_000
MAX_OUTCOMES = 100_000
MAX_BACKUP = 250_000_000  # States × outcomes × patterns in one backup: a second or two.

# What each method needs: its number of samples (None for the exact map), and whether it solves linear systems.
_METHODS = {
    "the sampled solvers and ssp": (DEFAULT_WINDOW, False),
    "ssp-empirical": (DEFAULT_WINDOW, True),
    "value_iteration": (None, False),
    "ssp-exact and anchored": (None, True),
}


def _grid(sizes: list[int]) -> CountGrid:
    counts = np.array(list(itertools.product(*map(range, sizes))), dtype=np.int64)
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    return CountGrid(counts, np.array(strides, dtype=np.int64))


class NetworkProblem(Problem):
    """A network as a `Problem`. Its states are the vectors z of delay backlogs, numbered row-major."""

    dynamics: NetworkDynamics
    penalty_name = "drops"

    def __init__(self, dynamics: NetworkDynamics) -> None:
        self.dynamics, self.rules = dynamics, dynamics.rules
        self.states = (self.rules.buffer + 1) ** self.rules.delay_count
        self.fingerprint = fingerprint(dynamics.source)
        self._laddered = self.rules.servers == 1 and not dynamics.source.events
        delayed, count = self.rules.delay_count, self.rules.queue_count
        # The columns of (A, S) whose outcomes the exact map lists, when the queues are independent.
        self.listed_columns = [*range(delayed), *range(count, count + (delayed if self._laddered else count))]

    def exact_map(self) -> NetworkMap:
        self._check(None)
        probabilities, table = self._outcomes
        return self._map(probabilities.copy(), table, self._laddered)

    def sampled_map(self, samples: int) -> NetworkMap:
        self._check(samples)
        return self._map(np.zeros(samples), np.zeros((samples, self.dynamics.layout.event_size)), False)

    def reach(self) -> tuple[int, int]:
        return self._reach(self.rules.buffer)

    def backup_size(self, samples: int | None) -> int:
        self._check(samples)
        return self.states * (samples or len(self._outcomes[0])) * len(self._patterns)

    def advice(self) -> str:
        buffer = self.rules.buffer
        largest = {name: self._largest_buffer(*need) for name, need in _METHODS.items()}
        fitting = [name for name, size in largest.items() if size == buffer]
        sentences = [f"Use {', or '.join(fitting)}."] if fitting else []
        agents = ANY_NETWORK if schedules.search_excess(self.rules) else f"max-weight, {ANY_NETWORK}"
        sentences.append(f"{'Or use' if sentences else 'Use'} {agents}, which need no joint table.")
        sentences += [f"With buffer = {size}, use {name}." for name, size in largest.items() if 0 < size < buffer]
        return " ".join(sentences)

    def as_iid(self, laws: list[Floats] | None = None) -> "NetworkProblem":
        """Return the network whose columns of (A, S) are independent draws from `laws`, by default their marginals."""
        source, delayed, laws = self.dynamics.source, self.rules.delay_count, laws or self.dynamics.marginals
        queues = [
            {**dict(queue), "count": 1, "arrivals": arrivals.tolist(), "channel": channel.tolist()}
            for queue, arrivals, channel in zip(all_queues(source), laws, laws[self.rules.queue_count :], strict=False)
        ]
        network = source.replace(delay_queues=queues[:delayed], stability_queues=queues[delayed:], events=[])
        return NetworkProblem(NetworkDynamics(network))

    def largest_cost(self) -> float:
        rules = self.rules
        most = np.array([np.flatnonzero(law)[-1] for law in self.dynamics.marginals]).reshape(2, -1)
        sizes = [(rules.buffer + most[0, : rules.delay_count]).sum(), *most[:, rules.delay_count :].ravel()]
        for queue, backlog, delay in rules.limits.tolist():
            # y is largest when a renewal drops a full buffer, and least when an empty one admits all it can.
            sizes += [rules.buffer * (1 + delay) - backlog, backlog + delay * min(most[0, queue], rules.buffer)]
        return float(max(sizes))

    def twins(self) -> Ints:
        source, rules, laws = self.dynamics.source, self.rules, self.dynamics.marginals
        if source.events or source.conflicts:
            return super().twins()
        limits = [(queue.max_backlog, queue.max_delay) for queue in delay_queues(source)]
        roles = [(queue, (limits[queue], backlog, delay)) for queue, backlog, delay in rules.limits.tolist()]
        roles += [(queue, ()) for queue in range(rules.delay_count, rules.queue_count)]  # type: ignore[misc]
        labels: dict[object, int] = {}
        keys = [(role, laws[queue].tobytes(), laws[rules.queue_count + queue].tobytes()) for queue, role in roles]
        return np.array([labels.setdefault(key, len(labels)) for key in keys], dtype=np.int64)

    def _most(self, buffer: int) -> tuple[list[int], list[int]]:
        """Return the most that each delay queue can admit in a slot, and the most that it can send."""
        parts, delayed = self.dynamics.split(np.minimum(self.dynamics.high, buffer).astype(int)), self.rules.delay_count
        return parts["arrivals"][:delayed].tolist(), parts["channels"][:delayed].tolist()

    def _reach(self, buffer: int) -> tuple[int, int]:
        strides = (buffer + 1) ** np.arange(self.rules.delay_count)[::-1]
        up, down = (strides * most for most in self._most(buffer))
        return int(np.sort(down)[-self.rules.servers :].sum()), int(up.sum())

    def _excess(self, buffer: int, samples: int | None, banded: bool) -> str | None:
        """Say which table would be too large with this buffer, or return None. Nothing is allocated."""
        count, servers = self.rules.delay_count, self.rules.servers
        states, vectors = (buffer + 1) ** count, math.prod(most + 1 for most in self._most(buffer)[0])
        if reason := (
            excess(states, MAX_STATES, f"A table of J needs (b + 1)^K = {buffer + 1}^{count} = {{}} states")
            or excess(
                states * vectors, MAX_CELLS, "The table of admissions needs {} numbers (states × arrival vectors)"
            )
            or schedules.search_excess(self.rules)
        ):
            return reason
        patterns = len(self._patterns)  # Listed only now that the states have bounded K.
        width = max(self.dynamics.layout.event_size, patterns * servers)
        most = min(MAX_OUTCOMES, MAX_BACKUP // (states * patterns), MAX_CELLS // width)
        laws = [self.dynamics.marginals[column] for column in self.listed_columns]
        rows = samples or len(self.dynamics.source.events) or events.outcome_count(laws)
        need = f"With {states:,} states, the expectation over (A, S) needs {{}} {'samples' if samples else 'outcomes'}"
        return excess(rows, most, need) or (band_excess(states, *self._reach(buffer)) if banded else None)

    def _largest_buffer(self, samples: int | None, banded: bool) -> int:
        """Return the largest buffer up to the network's at which a method fits, or 0. Sizes grow with the buffer."""
        buffers = range(1, self.rules.buffer + 1)
        return bisect.bisect(buffers, False, key=lambda buffer: bool(self._excess(buffer, samples, banded)))

    def _check(self, samples: int | None) -> None:
        self.require_frames("The paper's algorithm")
        if reason := self._excess(self.rules.buffer, samples, False):
            raise TableTooLargeError(reason, self.advice())

    @functools.cached_property
    def _grids(self) -> tuple[CountGrid, CountGrid]:
        """The states and the admission bounds."""
        buffer = self.rules.buffer
        return _grid([buffer + 1] * self.rules.delay_count), _grid([most + 1 for most in self._most(buffer)[0]])

    @functools.cached_property
    def _patterns(self) -> Ints:
        """The sets of delay queues that can be served together, in the order in which they win ties."""
        rules = self.rules
        sets = [
            queues
            for size in range(min(rules.servers, rules.delay_count) + 1)
            for queues in itertools.combinations(range(rules.delay_count), size)
            if not (len(rules.conflicts) and rules.conflicts[np.ix_(queues, queues)].any())
        ]
        sets.sort(key=lambda queues: (*queues, rules.delay_count))
        return np.array([[len(queues), *queues, *[0] * (rules.servers - len(queues))] for queues in sets], np.int64)

    @functools.cached_property
    def _outcomes(self) -> tuple[Floats, Floats]:
        """The exact map's probabilities and events. Stability arrivals appear as their means."""
        source, laws = self.dynamics.source, self.dynamics.marginals
        if source.events:
            probabilities, rows = events.joint_rows(source)
            return probabilities, rows.astype(np.float64)
        delayed, count = self.rules.delay_count, self.rules.queue_count
        listed = self.listed_columns
        probabilities, rows = events.product_outcomes([laws[column] for column in listed])
        table = np.zeros((len(rows), 2 * count))
        table[:, delayed:count] = [sources.mean(law) for law in laws[delayed:count]]
        table[:, listed] = rows
        return probabilities, table

    def _ladder(self, used: bool) -> Ladder:
        rules = self.rules
        laws = self.dynamics.marginals[rules.queue_count :]
        queues = range(rules.delay_count, rules.queue_count) if used else ()
        rungs = [(queue, int(packets) + 1) for queue in queues for packets in np.flatnonzero(laws[queue][1:])]
        merits = np.zeros((len(rungs), 4))
        merits[:, 2] = [packets for _, packets in rungs]
        return Ladder(
            queues=np.array([queue for queue, _ in rungs], dtype=np.int64),
            chances=np.array([laws[queue][packets] for queue, packets in rungs], dtype=np.float64),
            merits=merits,
            order=np.arange(len(rungs), dtype=np.int64),
            sums=np.zeros((len(rungs) + 1, 4)),
            absent=np.zeros(rules.queue_count),
        )

    def _map(self, probabilities: Floats, table: Floats, laddered: bool) -> NetworkMap:
        rules, (states, bounds), patterns = self.rules, self._grids, self._patterns
        work = Workspace(
            prices=np.zeros(rules.delay_count),
            fixed=np.zeros(self.states),
            offers=np.zeros((len(table), len(patterns))),
            offer_picks=np.zeros((len(table), len(patterns), rules.servers), dtype=np.int64),
            after=np.zeros((self.states, len(bounds.counts) + 1)),
            landing=np.zeros((self.states, len(bounds.counts)), dtype=np.int64),
        )
        return NetworkMap(
            rules=rules,
            renewal_probability=self.dynamics.renewal_probability,
            events=table,
            probabilities=probabilities,
            states=states,
            bounds=bounds,
            patterns=patterns,
            ladder=self._ladder(laddered),
            work=work,
            chooser=schedules.new_chooser(rules),
            choice=np.zeros((4, rules.delay_count)),
        )
