"""A network as a `Problem`: the tables that its Bellman maps read, and their maximum sizes."""

import bisect
import functools
import itertools
import math
from typing import Any

import numpy as np

import mdpnet_agents.solvers.frames.network_greedy  # noqa: F401 (it implements `greedy` for these maps)
from mdpnet_agents.solvers.frames import schedules
from mdpnet_agents.solvers.frames.network_map import CountGrid, Ladder, NetworkMap, Workspace
from mdpnet_agents.solvers.frames.problem import (
    ANY_NETWORK,
    DEFAULT_WINDOW,
    FRAMES,
    MAX_CELLS,
    Problem,
    TableTooLargeError,
    band_excess,
    excess,
)
from mdpnet_env.network import events
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import all_queues, fingerprint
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


def strides_of(sizes: list[int]) -> Ints:
    return np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], dtype=np.int64)


def _grid(sizes: list[int]) -> CountGrid:
    return CountGrid(np.array(list(itertools.product(*map(range, sizes))), dtype=np.int64), strides_of(sizes))


class NetworkProblem(Problem):
    """A network as a `Problem`. Its states are the vectors z of delay backlogs, numbered row-major."""

    dynamics: NetworkDynamics

    def __init__(self, dynamics: NetworkDynamics) -> None:
        self.dynamics, self.rules = dynamics, dynamics.rules
        self.states = math.prod(size + 1 for size in dynamics.buffers)
        self._longest = max(dynamics.buffers, default=1)  # The methods below take a `buffer` that caps each queue's.
        plain = (dynamics.queues["drop_cost"] == 1).all() and not dynamics.queues["holding_cost"].any()
        plain &= not dynamics.source.energy_cost
        self.penalty_name, self._gambles = (
            "drops" if plain else "cost",
            bool((dynamics.delay_queues["success"] < 1).any()),
        )
        self.fingerprint = fingerprint(dynamics.source)
        self._laddered = self.rules.servers == 1 and not dynamics.source.events
        delayed, count = self.rules.delay_count, self.rules.queue_count
        # The columns of (A, S) whose outcomes the exact map lists, when the queues are independent.
        self.listed_columns = [*range(delayed), *range(count, count + (delayed if self._laddered else count))]

    def exact_map(self) -> Any:
        self._check(None)
        probabilities, table = self._outcomes
        return self._map(probabilities.copy(), table, self._laddered)

    def sampled_map(self, samples: int) -> Any:
        self._check(samples)
        return self._map(np.zeros(samples), np.zeros((samples, self.dynamics.layout.event_size)), False)

    def reach(self) -> tuple[int, int]:
        return self._reach(self._longest)

    def backup_size(self, samples: int | None) -> int:
        self._check(samples)
        return self.states * (samples or len(self._outcomes[0])) * len(self._patterns) * self._tries(self._longest)

    def advice(self) -> str:
        buffer = self._longest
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
        tops = np.array([np.flatnonzero(law)[-1] for law in self.dynamics.marginals])
        arrivals, channels = np.split(tops, [self.rules.queue_count])
        delayed, count = self.dynamics.delay_queues, self.rules.delay_count
        full = max(delayed["buffer"] @ delayed["drop_cost"], delayed["buffer"] @ delayed["holding_cost"])
        sizes = [full + arrivals[:count] @ delayed["drop_cost"], *arrivals[count:], *channels[count:]]
        sizes[0] += self._most_spent("cost")
        for _, queue, held, dropped, energy, admitted, allowed in self.dynamics.limits.tolist():
            # y is largest when a renewal drops a full buffer, and least when an empty one admits all it can.
            buffer = 0.0 if energy else delayed[queue]["buffer"]
            most = (
                buffer * (held + admitted) + dropped * (buffer + arrivals[queue]) + energy * self._most_spent("energy")
            )
            sizes += [most - allowed, allowed + admitted * min(arrivals[queue], buffer)]
        return float(max(sizes))

    def _most_spent(self, column: str) -> float:
        return float(np.sort(self.rules.links[column])[-self.rules.servers :].sum())

    def twins(self) -> Ints:
        laws = [law.tobytes() for law in self.dynamics.marginals]
        return self.dynamics.twins(list(zip(laws, laws[self.rules.queue_count :], strict=False)))

    def _levels(self, buffer: int) -> list[int]:
        return [min(size, buffer) + 1 for size in self.dynamics.buffers]

    def _most(self, buffer: int) -> Ints:
        """Return the most that each delay queue can admit in a slot, and the most that it can send."""
        counts = self.dynamics.high[self.dynamics.layout.event].reshape(2, -1)[:, : self.rules.delay_count]
        return np.asarray(np.minimum(counts + 1, self._levels(buffer)) - 1, dtype=np.int64)

    def _tries(self, buffer: int) -> int:
        """About how many admissions and outcomes a backup tries for each pattern."""
        outcomes = 1 << min(self.rules.servers, self.rules.delay_count)
        return outcomes * math.ceil(math.prod(self._most(buffer)[0] / 2 + 1)) if self._gambles else 1

    def _reach(self, buffer: int) -> tuple[int, int]:
        up, down = strides_of(self._levels(buffer)) * self._most(buffer)
        return int(np.sort(down)[-self.rules.servers :].sum()), int(up.sum())

    def _excess(self, buffer: int, samples: int | None, banded: bool) -> str | None:
        """Say which table would be too large with this buffer, or return None. Nothing is allocated."""
        levels, servers = self._levels(buffer), self.rules.servers
        states, vectors = math.prod(levels), math.prod((self._most(buffer)[0] + 1).tolist())
        formula = f"(b + 1)^K = {levels[0]}^{len(levels)}" if len(set(levels)) == 1 else "Π(b + 1)"
        if reason := (
            excess(states, MAX_STATES, f"A table of J needs {formula} = {{}} states")
            or excess(
                states * vectors, MAX_CELLS, "The table of admissions needs {} numbers (states × arrival vectors)"
            )
            or schedules.search_excess(self.rules)
        ):
            return reason
        patterns = len(self._patterns)  # Listed only now that the states have bounded K.
        width = max(self.dynamics.layout.event_size, patterns * servers)
        most = min(MAX_OUTCOMES, MAX_BACKUP // (states * patterns * self._tries(buffer)), MAX_CELLS // width)
        laws = [self.dynamics.marginals[column] for column in self.listed_columns]
        rows = samples or len(self.dynamics.source.events) or events.outcome_count(laws)
        need = f"With {states:,} states, the expectation over (A, S) needs {{}} {'samples' if samples else 'outcomes'}"
        return excess(rows, most, need) or (band_excess(states, *self._reach(buffer)) if banded else None)

    def _largest_buffer(self, samples: int | None, banded: bool) -> int:
        """Return the largest buffer up to the network's at which a method fits, or 0. Sizes grow with the buffer."""
        buffers = range(1, self._longest + 1)
        return bisect.bisect(buffers, False, key=lambda buffer: bool(self._excess(buffer, samples, banded)))

    def _check(self, samples: int | None) -> None:
        FRAMES.require("The paper's algorithm", self.dynamics, f"Use {ANY_NETWORK}, which need no frames.")
        if reason := self._excess(self._longest, samples, False):
            raise TableTooLargeError(reason, self.advice())

    @functools.cached_property
    def _grids(self) -> tuple[CountGrid, CountGrid]:
        """The states and the admission bounds."""
        return _grid(self._levels(self._longest)), _grid((self._most(self._longest)[0] + 1).tolist())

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
        table[:, delayed:count] = self.dynamics.means[0, delayed:]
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
            prices=np.zeros(rules.delay_count + 1),
            fixed=np.zeros(self.states),
            offers=np.zeros((len(table), len(patterns))),
            offer_picks=np.zeros((len(table), len(patterns), rules.servers), dtype=np.int64),
            after=np.zeros((self.states, len(bounds.counts) + 1)),
            landing=np.zeros((self.states, len(bounds.counts)), dtype=np.int64),
        )
        return NetworkMap(
            rules=rules,
            renewal_probability=self.dynamics.renewal_probability,
            gambles=self._gambles,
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
