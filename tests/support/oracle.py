"""The model in plain Python, and its optimum by brute force. Nothing here imports the product.

A network is the dict that a network file holds, with no trace.
"""

import itertools
import math

import numpy as np
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog


def chain(source):
    """Any source as a Markov chain: its stationary law, its transitions and each state's law of the count."""
    if not isinstance(source, dict):
        source = {"transitions": [[1]], "states": [source]}
    elif "mean" in source:
        leave = 1 / source["burst"]
        enter = leave * source["mean"] / (1 - source["mean"])  # As many bursts begin as end.
        source = {"transitions": [[1 - enter, enter], [leave, 1 - leave]], "states": [0, 1]}
    laws = [law if isinstance(law, list) else [1 - law, law] for law in source["states"]]
    laws = np.array([law + [0] * (max(map(len, laws)) - len(law)) for law in laws], dtype=float)
    moves, size = np.array(source["transitions"], dtype=float), len(laws)
    balance = np.vstack([moves.T - np.eye(size), np.ones(size)])
    return np.linalg.lstsq(balance, np.eye(size + 1)[-1], rcond=None)[0].round(14), moves, laws


def chance_of(source, counts):
    """The probability of a run's first counts, of which None may be any, summed over every path of the chain."""
    first, moves, laws = chain(source)
    return sum(
        first[path[0]]
        * math.prod(moves[step] for step in itertools.pairwise(path))
        * math.prod(laws[state, count] for state, count in zip(path, counts, strict=True) if count is not None)
        for path in itertools.product(range(len(laws)), repeat=len(counts))
    )


def next_law(source, counts):
    """The law of the count that follows these."""
    joint = np.array([chance_of(source, [*counts, count]) for count in range(chain(source)[2].shape[1])])
    return joint / joint.sum()


class Plain:
    """One slot of a network. `events` and `table` take the slots as independent, and the channels as seen."""

    def __init__(self, network):
        self.phi = network.get("renewal_probability", 0)
        self.servers = network.get("servers", 1)
        self.hidden = network.get("channel_state") == "hidden"
        self.conflicts = {frozenset(pair) for pair in network.get("conflicts", [])}
        delayed, stable = (
            [queue for queue in network.get(kind, []) for _ in range(queue.get("count", 1))]
            for kind in ("delay_queues", "stability_queues")
        )
        self.K, self.n = len(delayed), len(delayed) + len(stable)
        self.buffers = [queue.get("buffer") or network["buffer"] for queue in delayed]
        self.drop_costs = [queue.get("drop_cost", 1) for queue in delayed]
        self.holding_costs = [queue.get("holding_cost", 0) for queue in delayed + stable]
        self.successes = [queue.get("success", 1) for queue in delayed + stable]
        self.limits = [
            (k, kind, queue[kind])
            for k, queue in enumerate(delayed)
            for kind in ("max_backlog", "max_delay")
            if kind in queue
        ]
        self.width = len(self.limits) + len(stable)
        self.states = list(itertools.product(*(range(size + 1) for size in self.buffers)))
        if "events" in network:
            self.events = [
                (row["probability"], tuple(row["arrivals"]), tuple(row["channels"])) for row in network["events"]
            ]
        else:
            self.sources = [queue.get(key, 1) for key in ("arrivals", "channel") for queue in delayed + stable]
            laws = [(first @ by_state).tolist() for first, _, by_state in map(chain, self.sources)]
            self.events = [
                (math.prod(law[count] for law, count in zip(laws, row, strict=True)), row[: self.n], row[self.n :])
                for row in itertools.product(*(range(len(law)) for law in laws))
            ]

    def read(self, observation):
        """A, S, the renewal flag, z and Θ."""
        n, counts = self.n, [int(value) for value in observation]
        start = 2 * n + 1 + self.K
        theta = list(observation[start : start + self.width])
        return counts[:n], counts[n : 2 * n], bool(counts[2 * n]), tuple(counts[2 * n + 1 : start]), theta

    def schedules(self, S, z):
        able = [i for i in range(self.n) if self.hidden or (S[i] and (i >= self.K or z[i]))]
        return [
            served
            for size in range(self.servers + 1)
            for served in itertools.combinations(able, size)
            if not any(frozenset(pair) in self.conflicts for pair in itertools.combinations(served, 2))
        ]

    def decisions(self, A, S, renewal, z):
        """Every distinct feasible (queues served, drop counts)."""
        ranges = [[0] if renewal else range(max(A[k] + z[k] - self.buffers[k], 0), A[k] + 1) for k in range(self.K)]
        return list(itertools.product(self.schedules(S, z), itertools.product(*ranges)))

    def vector(self, decision):
        served, drops = decision
        return [*(i + 1 for i in served), *[0] * (self.servers - len(served)), *drops]

    def repaired(self, A, S, renewal, z, action):
        served = []
        for pick in action[: self.servers]:
            if pick and tuple(sorted([*served, pick - 1])) in self.schedules(S, z):
                served.append(pick - 1)
        asked = action[self.servers :]
        drops = [0 if renewal else min(max(asked[k], A[k] + z[k] - self.buffers[k], 0), A[k]) for k in range(self.K)]
        return tuple(sorted(served)), tuple(drops)

    def slot(self, A, S, renewal, z, decision):
        """The next z, the delay queues' part of y₀, the costs and μ, if every transmission works."""
        served, drops = decision
        mu = [(min(S[i], z[i]) if i < self.K else S[i]) * (i in served) for i in range(self.n)]
        D = [z[k] - mu[k] + A[k] if renewal else drops[k] for k in range(self.K)]
        y = [z[k] - (limit if kind == "max_backlog" else (A[k] - D[k]) * limit) for k, kind, limit in self.limits]
        following = tuple(z[k] - mu[k] - D[k] + A[k] for k in range(self.K))
        penalty = sum(count * cost for count, cost in zip(D, self.drop_costs, strict=True))
        penalty += sum(count * cost for count, cost in zip(following, self.holding_costs, strict=False))
        return following, penalty, y + [A[i] - mu[i] for i in range(self.K, self.n)], mu

    def outcomes(self, A, S, renewal, z, decision):
        """The chance and the `slot` of each way in which transmissions can fail."""
        served, drops = decision
        for works in itertools.product((True, False), repeat=len(served)):
            chances = [self.successes[i] if ok else 1 - self.successes[i] for i, ok in zip(served, works, strict=True)]
            if chance := math.prod(chances):
                yield chance, self.slot(A, S, renewal, z, (tuple(itertools.compress(served, works)), drops))

    def expected(self, A, S, renewal, z, decision):
        """The law of the next state's number, which is None at a renewal, and the mean of [y₀, costs…]."""
        law, costs = {}, 0
        for chance, (after, penalty, own, _) in self.outcomes(A, S, renewal, z, decision):
            law[self.states.index(after)] = law.get(self.states.index(after), 0) + chance
            costs += chance * np.array([penalty, *own])
        return None if renewal else law if len(law) > 1 else next(iter(law)), costs.tolist()

    def real_packets(self, A, S, z, theta):
        """What each queue holds, and what it would send."""
        held = [*z, *(Q + arrived for Q, arrived in zip(theta[len(self.limits) :], A[self.K :], strict=True))]
        return held, [min(pair) for pair in zip(held, S, strict=True)]

    def greedy(self, observation, V, weights, J):
        """The decisions that are best by the tie rule, short of its last step, the lowest number."""
        A, S, renewal, z, theta = self.read(observation)
        held, sent = self.real_packets(A, S, z, theta)
        scored = {}
        for decision in self.decisions(A, S, renewal, z):
            following, _, _, mu = self.slot(A, S, renewal, z, decision)
            drops = sum(z) + sum(A[: self.K]) - sum(mu[: self.K]) - sum(following)
            after, costs = self.expected(A, S, renewal, z, decision)
            cost = np.dot([V, *weights], costs) + _value(J, after)
            scored[decision] = cost, (drops, -sum(sent[i] for i in decision[0]), -sum(held[i] for i in decision[0]))
        least = min(cost for cost, _ in scored.values())
        tied = {decision: rank for decision, (cost, rank) in scored.items() if cost <= least + 1e-7}
        return [decision for decision, rank in tied.items() if rank == min(tied.values())]

    def table(self, events=None):
        """Rows of (state, chance, [(next state or None, [y₀, costs…]), …])."""
        rows = []
        for (state, z), (chance, A, S), renewal in itertools.product(
            enumerate(self.states), events or self.events, (0, 1)
        ):
            options = [self.expected(A, S, renewal, z, decision) for decision in self.decisions(A, S, renewal, z)]
            rows.append((state, chance * (self.phi if renewal else 1 - self.phi), options))
        return rows


def _value(J, after):
    if isinstance(after, dict):
        return sum(chance * J[state] for state, chance in after.items())
    return 0 if after is None else J[after]


def backup(table, V, theta, J):
    result = np.zeros(len(J))
    for state, chance, options in table:
        result[state] += chance * min(np.dot([V, *theta], costs) + _value(J, after) for after, costs in options)
    return result


def linear_program(table, slack=False):
    """The least ȳ₀, or the slack, over the frequencies of every (z, event, action). None if infeasible.

    A next state may also be a dict from states to probabilities.
    """
    states = 1 + max(state for state, _, _ in table)
    count = sum(len(options) for _, _, options in table)
    # Variables: the frequencies, then each state's probability, then the slack.
    equal = sparse.lil_matrix((len(table) + states + 1, count + states + 1))
    costs, column = [], 0
    for row, (state, chance, options) in enumerate(table):
        equal[row, count + state] = -chance
        for after, values in options:
            equal[row, column] = 1
            for target, share in after.items() if isinstance(after, dict) else [(after or 0, 1)]:
                equal[len(table) + target, column] += share
            costs.append(values)
            column += 1
    for state in range(states):
        equal[len(table) + state, count + state] = -1
        equal[-1, count + state] = 1
    costs = np.vstack([costs, np.zeros((states + 1, len(costs[0])))]).T
    costs[1:, -1] = slack
    result = linprog(
        -np.eye(1, costs.shape[1], costs.shape[1] - 1)[0] if slack else costs[0],
        A_ub=costs[1:],
        b_ub=np.zeros(len(costs) - 1),
        A_eq=equal.tocsr(),
        b_eq=np.eye(1, equal.shape[0], equal.shape[0] - 1)[0],
        bounds=[(0, None)] * (count + states) + [(None, None) if slack else (0, 0)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return None if result.status == 2 else -result.fun if slack else result.fun


def random_network(seed, K=None, N=None, servers=None, conflicts=None, joint=None):
    """A small network. What is not given is drawn."""
    draw = np.random.default_rng(seed)
    K = int(draw.integers(3)) if K is None else K
    N = int(draw.integers(K == 0, 4 - K)) if N is None else N
    n = K + N
    joint = draw.random() < 0.25 if joint is None else joint

    def law(idle):
        weights = np.array([idle, *draw.integers(0, 3, draw.integers(1, 3))], dtype=float)
        weights[1] += weights[1:].sum() == 0
        return (weights / weights.sum()).tolist()

    def queue():
        return {} if joint else {"arrivals": law(3 * n), "channel": law(draw.integers(3))}

    limits = {"max_backlog": [0.3, 0.7, 1.5], "max_delay": [1.5, 2.5]}
    network = {
        "renewal_probability": float(draw.choice([0.03, 0.2, 0.6, 1.0], p=[0.4, 0.4, 0.1, 0.1])),
        "buffer": int(draw.integers(1, 5 - K)),
        "servers": int(draw.choice([1, 1, 2, 3])) if servers is None else servers,
        "delay_queues": [
            queue() | {key: float(draw.choice(values)) for key, values in limits.items() if draw.random() < 0.6}
            for _ in range(K)
        ],
        "stability_queues": [queue() for _ in range(N)],
        "conflicts": [list(pair) for pair in itertools.combinations(range(n), 2) if draw.random() < 0.3]
        if conflicts is None
        else conflicts,
    }
    if joint:
        network["events"] = [
            {
                "probability": chance,
                "arrivals": draw.choice(3, n, p=[0.65, 0.25, 0.1]).tolist(),
                "channels": draw.integers(3, size=n).tolist(),
            }
            for chance in draw.dirichlet(np.full(6, 3.0)).tolist()
        ]
    return network


def random_source(draw):
    """An i.i.d. law, an on/off source, or a chain of three states whose counts do not give them away."""
    kind = draw.integers(3)
    if kind == 1:
        return {"mean": round(draw.uniform(0.1, 0.6), 2), "burst": round(draw.uniform(1.6, 9), 1)}
    laws = draw.dirichlet(np.ones(3), 3).tolist()
    return {"transitions": draw.dirichlet(np.full(3, 0.7), 3).tolist(), "states": [0, *laws[1:]]} if kind else laws[0]


def markov_network(seed, hidden=False, **arguments):
    """A small network with sources of every kind, and sometimes no renewals."""
    network, draw = random_network(seed, joint=False, **arguments), np.random.default_rng([seed, 1])
    for queue in network["delay_queues"] + network["stability_queues"]:
        queue.update(arrivals=random_source(draw), channel=random_source(draw))
    network["renewal_probability"] *= bool(draw.integers(4))
    return network | {"channel_state": "hidden" if hidden else "seen"}


def with_own_keys(network, seed):
    """The network with a buffer and a cost of drops of their own for most delay queues."""
    draw, queues = np.random.default_rng([seed, 2]), []
    for queue in network["delay_queues"]:
        keys = {"buffer": int(draw.integers(1, 4)), "drop_cost": float(draw.choice([0, 0.25, 2, 3.5, 40]))}
        queues.append(queue | {key: value for key, value in keys.items() if draw.random() < 0.85})
    return network | {"delay_queues": queues}


def with_failures(network, seed, stability_costs=False):
    """The network with a `success` for most queues, and a holding cost for most delay queues or, if asked, for any."""
    draw, changed = np.random.default_rng([seed, 3]), {}
    for kind in ("delay_queues", "stability_queues"):
        changed[kind] = []
        for queue in network[kind]:
            keys = {"success": float(draw.choice([0.6, 0.75, 0.9])), "holding_cost": float(draw.choice([0.05, 0.3, 2]))}
            keys["holding_cost"] *= stability_costs or kind == "delay_queues"
            changed[kind].append(queue | {key: value for key, value in keys.items() if draw.random() < 0.75})
    return network | changed


networks = st.integers(0, 2**32).map(random_network)
keyed_networks = st.integers(0, 2**32).map(lambda seed: with_own_keys(random_network(seed, K=2), seed))
fallible_networks = st.integers(0, 2**32).map(lambda seed: with_failures(random_network(seed), seed))
markov_networks = st.integers(0, 2**32).map(markov_network)
hidden_networks = st.integers(0, 2**32).map(lambda seed: markov_network(seed, hidden=True))

PAPER = {
    "renewal_probability": 0.01,
    "buffer": 10,
    "delay_queues": [{"arrivals": 0.4, "channel": 0.5, "max_backlog": 1.5}],
    "stability_queues": [{"arrivals": 0.2, "channel": 0.5, "count": 3}],
}
