"""The least drop rate of a tiny network, as one linear program over every situation and action.

It reads the network's dict and imports nothing of the product. Every set of queues may be served, the empty one too.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def _law(counts):
    return list(counts) if isinstance(counts, list) else [1 - counts, counts]


def _chain(source):
    """The transitions, and the law of the count in each state."""
    if not isinstance(source, dict):
        return np.ones((1, 1)), [_law(source)]
    if "burst" in source:
        stop = 1 / source["burst"]
        start = stop * source["mean"] / (1 - source["mean"])
        return np.array([[1 - start, start], [stop, 1 - stop]]), [[1.0], [0.0, 1.0]]
    return np.array(source["transitions"]), [_law(counts) for counts in source["states"]]


def _outcomes(chain, state, age=1):
    """(chance, (state, count)) for the slot `age` slots after one in this state."""
    ahead = np.linalg.matrix_power(chain[0], age)[state]
    found = [(ahead[now] * share, (now, count)) for now, law in enumerate(chain[1]) for count, share in enumerate(law)]
    return [outcome for outcome in found if outcome[0] > 0]


def _together(parts):
    for combination in itertools.product(*parts):
        yield math.prod(chance for chance, _ in combination), tuple(value for _, value in combination)


class _Model:
    """A state is (backlogs, arrival chains' states, each channel's (state, age))."""

    def __init__(self, network, cap, ages, fine):
        self.network, self.cap, self.ages, self.fine = network, cap, ages, fine
        self.delayed = len(network.get("delay_queues", []))
        self.queues = network.get("delay_queues", []) + network.get("stability_queues", [])
        self.hidden = network.get("channel_state") == "hidden"
        chains = [[_chain(queue.get(key, 0.0)) for queue in self.queues] for key in ("arrivals", "channel")]
        self.arrivals, self.channels = chains
        self.outcomes = functools.cache(lambda kind, queue, *known: _outcomes(chains[kind][queue], *known))
        self.schedules = [
            served
            for size in range(network.get("servers", 1) + 1)
            for served in itertools.combinations(range(len(self.queues)), size)
            if not any(set(pair) <= set(served) for pair in network.get("conflicts", []))
        ]

    def situations(self, state):
        """(chance, (backlogs, (state, A) for each queue, (state, S) or else (state, age) for each, renewal))."""
        backlogs, sources, known = state
        arrivals = _together(self.outcomes(0, queue, last) for queue, last in enumerate(sources))
        channels = _together(self.outcomes(1, queue, last) for queue, (last, _) in enumerate(known))
        events = _together([list(arrivals), [(1.0, known)] if self.hidden else list(channels)])
        if rows := self.network.get("events"):
            events = [
                (row["probability"], [tuple((0, count) for count in row[key]) for key in ("arrivals", "channels")])
                for row in rows
            ]
        phi = self.network["renewal_probability"]
        for chance, (event, renewal) in _together([list(events), [(1 - phi, False), (phi, True)]]):
            if chance:
                yield chance, (backlogs, *event, renewal)

    def actions(self, situation):
        backlogs, arrivals, _, renewal = situation
        drops = [
            [0]
            if renewal
            else range(max(arrived + held - (queue.get("buffer") or self.network["buffer"]), 0), arrived + 1)
            for held, (_, arrived), queue in zip(backlogs[: self.delayed], arrivals, self.queues, strict=False)
        ]
        return itertools.product(self.schedules, itertools.product(*drops))

    def _channel(self, queue, seen, picked):
        """(chance, (packets offered, what is known afterwards))."""
        state, detail = seen
        if not self.hidden:
            return [(1.0, (detail * picked, (state, 1)))]
        if picked:
            return [(chance, (count, (now, 1))) for chance, (now, count) in self.outcomes(1, queue, state, detail)]
        if detail < self.ages and len(self.channels[queue][1]) > 1:
            return [(1.0, (0, (state, detail + 1)))]
        return [(chance, (0, (told, detail))) for told, chance in enumerate(self.channels[queue][0][state]) if chance]

    def _tried(self, queue, seen, picked):
        """`_channel`, with the chance that the transmission fails."""
        success = self.queues[queue].get("success", 1) if picked else 1
        for chance, (offered, known) in self._channel(queue, seen, picked):
            yield chance * success, (offered, known)
            if success < 1:
                yield chance * (1 - success), (0, known)

    def results(self, situation, action):
        """(chance, next state, drops, the constraints' costs, ΣQ)."""
        (backlogs, arrivals, channels, renewal), (served, drops) = situation, action
        for chance, offers in _together(self._tried(at, seen, at in served) for at, seen in enumerate(channels)):
            after, lost, costs = [], 0.0, []
            for at, queue in enumerate(self.queues):
                held, arrived, offered = backlogs[at], arrivals[at][1], offers[at][0]
                if at < self.delayed:
                    left = held - min(held, offered) + arrived
                    dropped = left if renewal else drops[at]
                    after.append(left - dropped)
                    lost += dropped * queue.get("drop_cost", 1) + after[-1] * queue.get("holding_cost", 0)
                    costs += [held - queue["max_backlog"]] if "max_backlog" in queue else []
                    costs += [held - (arrived - dropped) * queue["max_delay"]] if "max_delay" in queue else []
                else:
                    left = max(held + arrived - offered, 0)
                    after.append(min(left, self.cap))
                    lost += self.fine * (left - after[-1]) * bool(self.cap)
                    costs.append(arrived - offered)
            following = tuple(after), tuple(state for state, _ in arrivals), tuple(known for _, known in offers)
            yield chance, following, [lost, *costs, sum(backlogs[self.delayed :])]


def least_drops(network, budget=None, cap=0, ages=1, fine=10.0):
    """The optimum, or infinity if no policy meets the constraints.

    A hidden chain's state is told once it is `ages` slots old, and so is a state that its count does not give away.
    Under a budget, a packet that finds `cap` others in its queue is lost and costs `fine` drops, so the result is the
    true optimum where the cap is seldom reached.
    """
    model = _Model(network, cap, ages, fine)
    count = len(model.queues)
    rows, pending = {}, []
    entries, columns = defaultdict(float), []

    def row(*node):
        if node not in rows:
            rows[node] = len(rows) + 1
            pending.append(node)
        return rows[node]

    # Mass flows from states to situations by chance, and from situations to states by choice. Row 0 sums it to 1.
    row("state", ((0,) * count, (0,) * count, ((0, 1),) * count))
    while pending:
        kind, node = pending.pop()
        if kind == "state":
            entries[0, len(columns)], entries[row(kind, node), len(columns)] = 1.0, -1.0
            for chance, situation in model.situations(node):
                entries[row("situation", situation), len(columns)] += chance
            columns.append(0.0)
            continue
        for action in model.actions(node):
            entries[row(kind, node), len(columns)], total = -1.0, 0.0
            for chance, following, costs in model.results(node, action):
                entries[row("state", following), len(columns)] += chance
                total += chance * np.array(costs)
            columns.append(total)
    costs = np.array(np.broadcast_arrays(*columns)).T
    result = linprog(
        costs[0],
        A_ub=costs[1:],
        b_ub=np.r_[np.zeros(len(costs) - 2), budget or 0.0],
        A_eq=sparse.coo_matrix((list(entries.values()), np.array(list(entries)).T)),
        b_eq=np.eye(1, len(rows) + 1)[0],
        method="highs-ipm",
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert result.status in (0, 2), result.message
    return result.fun if result.success else math.inf


def tiny_network(seed, delayed=1, stable=1, hidden=False, load=1.0):
    """A random network that `least_drops` can solve, with every kind of source and limit among the draws.

    The seed's remainders choose φ, the servers and the conflict, so that four seeds cover them all.
    """
    random, crowded = np.random.default_rng(seed), delayed + stable > 2

    def source(mean, kinds):
        mean *= random.uniform(0.8, 1.2)
        kind = random.choice(kinds)
        if kind == "batch":
            return [1 - 0.8 * mean, 0.6 * mean, 0.2 * mean]
        if kind == "on/off":
            return {"mean": mean, "burst": random.uniform(1.2, 4) / (1 - mean)}
        if kind == "blurred":
            return {"transitions": [[0.8, 0.2], [0.2, 0.8]], "states": [0.6 * mean, min(1.4 * mean, 1.0)]}
        return mean

    def queue(rate):
        kinds = ["coin", "batch", "on/off", "on/off"] + ["blurred"] * (not crowded)
        return {"arrivals": source(rate, ["coin"] if crowded else kinds), "channel": source(0.7, kinds)}

    def limits():
        both = {"max_backlog": random.uniform(0.4, 1.0), "max_delay": random.uniform(1.5, 3)}
        return {key: value for key, value in both.items() if random.random() < 0.6}

    servers = 2 if crowded and seed % 3 else 1
    return {
        "renewal_probability": [0.05, 0.0, 0.3, 0.0][seed % 4],
        "buffer": 1 if delayed > 1 else 2,
        "servers": servers,
        "conflicts": [[0, int(random.integers(1, 3))]] if servers > 1 and seed % 2 else [],
        "channel_state": "hidden" if hidden else "seen",
        "delay_queues": [{**queue(0.55), **limits()} for _ in range(delayed)],
        "stability_queues": [queue(0.35 * load / stable) for _ in range(stable)],
    }
