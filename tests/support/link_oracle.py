"""A network with listed servers in plain Python. Nothing here imports the product."""

import itertools
import math

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

from support.oracle import chain, random_source


class Linked:
    """One slot, as the list of all that chance can make of it."""

    def __init__(self, network):
        self.delayed = network.get("delay_queues", [])
        self.queues = self.delayed + network.get("stability_queues", [])
        self.K, self.n, self.servers = len(self.delayed), len(self.queues), network["servers"]
        self.number = {queue["name"]: at for at, queue in enumerate(self.queues)}
        self.links = [link | {"server": at} for at, server in enumerate(self.servers) for link in server["links"]]
        self.own = [[at for at, link in enumerate(self.links) if link["server"] == s] for s in range(len(self.servers))]
        self.hidden, self.continuous = network.get("channel_state") == "hidden", network.get("time") == "continuous"
        names = [server.get("name") for server in self.servers]
        self.conflicts = {frozenset(map(names.index, pair)) for pair in network.get("conflicts", [])}
        self.limits = [(k, queue["max_backlog"]) for k, queue in enumerate(self.delayed) if "max_backlog" in queue]

    def read(self, observation):
        """A, S, the renewal flag, and the backlog of every queue."""
        counts, end = [int(value) for value in observation], self.n + len(self.links)
        held = counts[end + 1 : end + 1 + self.K] + counts[end + 1 + self.K + len(self.limits) :][: self.n - self.K]
        return counts[: self.n], counts[self.n : end], bool(counts[end]), held

    def queue(self, link):
        return self.number[self.links[link]["queue"]]

    def onward(self, link):
        """The chance of each next queue."""
        following = self.links[link].get("next", {})
        following = {following: 1} if isinstance(following, str) else following
        return {self.number[name]: chance for name, chance in following.items()}

    def waiting(self, A, held):
        return [count + A[at] * (at >= self.K) for at, count in enumerate(held)]

    def free(self, server, taken):
        return not any(frozenset((server, self.links[link]["server"])) in self.conflicts for link in taken)

    def repaired(self, observation, action):
        """The action that is carried out, and the links that it takes."""
        A, S, renewal, held = self.read(observation)
        picks, taken = [], []
        for server, pick in enumerate(action[: len(self.servers)]):
            link = self.own[server][pick - 1]
            able = self.hidden or (S[link] and self.waiting(A, held)[self.queue(link)])
            picks.append(pick if able and self.free(server, taken) else 0)
            taken += [link] if picks[-1] else []
        asked = action[len(self.servers) :]
        drops = [min(max(asked[k], A[k] + held[k] - self.delayed[k]["buffer"]), A[k]) for k in range(self.K)]
        return picks + ([0] * self.K if renewal else drops), taken

    def claims(self, A, S, held, taken):
        left, claims = self.waiting(A, held), []
        for link in taken:
            claims.append(min(S[link], left[self.queue(link)]))
            left[self.queue(link)] -= claims[-1]
        return claims, left

    def _fates(self, A, taken):
        """(chance, {link that works: the queue that its packets join, or None})."""

        def ends(link, chance):
            routes = [*self.onward(link).items(), (None, 1 - sum(self.onward(link).values()))]
            return [(chance * share, {link: queue}) for queue, share in routes]

        if self.continuous:
            rings = sum(max(link["rate"] for link in server["links"]) for server in self.servers)
            found = [] if any(A) else [end for link in taken for end in ends(link, self.links[link]["rate"] / rings)]
            return [*found, (1 - sum(chance for chance, _ in found), {})]
        chances = [self.links[link].get("success", 1) for link in taken]
        each = [[*ends(link, chance), (1 - chance, {})] for link, chance in zip(taken, chances, strict=True)]
        return [
            (math.prod(chance for chance, _ in fates), {link: to for _, fate in fates for link, to in fate.items()})
            for fates in itertools.product(*each)
        ]

    def outcomes(self, observation, action, S=None):
        """The chance of each (next backlogs, y₀, costs). `S` is the true channels, if they are hidden."""
        A, seen, renewal, held = self.read(observation)
        (action, taken), law = self.repaired(observation, action), {}
        claims = dict(zip(taken, self.claims(A, S or seen, held, taken)[0], strict=True))
        for chance, fates in self._fates(A, taken):
            after = [count + arrived for count, arrived in zip(held, A, strict=True)]
            for link, following in fates.items():
                after[self.queue(link)] -= claims[link]
                if following is not None:
                    after[following] += claims[link]
            penalty = 0
            for k, queue in enumerate(self.delayed):
                dropped = after[k] if renewal else action[len(self.servers) + k]
                after[k] -= dropped
                penalty += dropped * queue.get("drop_cost", 1)
            penalty += sum(count * one.get("holding_cost", 0) for count, one in zip(after, self.queues, strict=True))
            costs = [held[k] - limit for k, limit in self.limits] + [after[i] - held[i] for i in range(self.K, self.n)]
            key = tuple(after), penalty, tuple(costs)
            law[key] = law.get(key, 0) + chance
        return {key: chance for key, chance in law.items() if chance > 1e-12}

    def in_turn(self, observation, weight, least):
        """Each server's pick: its first link of the largest weight(link, unclaimed), if that is above `least`."""
        (A, S, _, held), picks, taken = self.read(observation), [], []
        for server, own in enumerate(self.own):
            left = self.claims(A, S, held, taken)[1]
            able = [link for link in own if S[link] and left[self.queue(link)] and self.free(server, taken)]
            best = max(able, key=lambda link: weight(link, left), default=None)
            busy = best is not None and weight(best, left) > least
            picks.append(own.index(best) + 1 if busy else 0)
            taken += [best] if busy else []
        return picks

    def hops(self):
        counts = [math.inf] * self.n
        for _, link in itertools.product(range(self.n), range(len(self.links))):
            onward = self.onward(link)
            ahead = [counts[queue] for queue in onward] + ([0] if sum(onward.values()) < 1 else [])
            counts[self.queue(link)] = min(counts[self.queue(link)], 1 + min(ahead))
        return counts

    def utilisation(self):
        """A linear program over every state of the channels and every schedule."""
        draws = [at if "channel" in link else f"server {link['server']}" for at, link in enumerate(self.links)]
        laws = {}
        for draw, link in zip(draws, self.links, strict=True):
            first, _, by_state = chain(link.get("channel", self.servers[link["server"]].get("channel", 1)))
            laws[draw] = [(count, chance) for count, chance in enumerate(first @ by_state) if chance]
        schedules = [
            [link for link in one if link >= 0] for one in itertools.product(*([-1, *own] for own in self.own))
        ]
        schedules = [one for one in schedules if all(self.free(self.links[link]["server"], one) for link in one)]
        states, columns = list(itertools.product(*laws.values())), []
        for (number, state), taken in itertools.product(enumerate(states), schedules):
            column = np.zeros(self.n + len(states))
            column[self.n + number] = 1
            for link in taken:
                count = dict(zip(laws, state, strict=True))[draws[link]][0]
                flow = count * math.prod(chance for _, chance in state)
                flow *= self.links[link].get("rate", self.links[link].get("success", 1))
                column[self.queue(link)] -= flow
                for queue, chance in self.onward(link).items():
                    column[queue] += chance * flow
            columns.append(column)
        rates = [queue.get("arrivals", 0) for queue in self.queues]
        if not self.continuous:
            rates = [first @ laws @ np.arange(laws.shape[1]) for first, _, laws in map(chain, rates)]
        matrix = np.column_stack([np.r_[rates, np.zeros(len(states))], *columns])[self.K :]
        sizes = np.r_[np.zeros(self.n - self.K), np.ones(len(states))]
        return 1 / -linprog(-np.eye(1, matrix.shape[1])[0], matrix, sizes).fun


def linked_network(seed, continuous=None, hidden=False, memory=True):
    """A small network with loops, routes by chance, and queues that several servers share."""
    draw = np.random.default_rng([seed, 4])
    continuous = draw.random() < 0.25 and not hidden if continuous is None else continuous
    K, N = 0 if continuous else int(draw.integers(3)), int(draw.integers(1, 4))
    names, servers = [f"q{at}" for at in range(K + N)], [{"name": f"s{at}"} for at in range(draw.integers(1, 4))]

    def source():
        return random_source(draw) if memory else draw.dirichlet(np.ones(draw.integers(2, 4))).tolist()

    def link(queue, allowed):
        keys, targets = {"queue": queue}, draw.permutation(allowed)[: draw.integers(3)].tolist()
        if targets:
            keys["next"] = targets[0] if draw.random() < 0.5 else dict(zip(targets, (0.5, 0.25), strict=False))
        if continuous:
            return keys | {"rate": float(draw.choice([0.5, 1, 3]))}
        keys |= {"success": float(draw.choice([0.25, 0.75]))} if draw.random() < 0.4 else {}
        return keys | ({"channel": source()} if draw.random() < 0.3 else {})

    links = [link(name, names[max(at + 1, K) :]) for at, name in enumerate(names)]  # These lead out.
    links += [link(str(draw.choice(names)), names[K:]) for _ in range(len(servers))]
    for at, one in enumerate(draw.permutation(len(links))):
        servers[at % len(servers)].setdefault("links", []).append(links[one])
    for server in servers:
        server |= {"channel": source()} if draw.random() < 0.7 and not continuous else {}
    costs = [0, 0.5, 1, 4] if draw.random() < 0.8 else [0]
    queues = [
        {
            "name": name,
            "holding_cost": float(draw.choice(costs)),
            "arrivals": float(draw.choice([0.3, 1.25])) if continuous else source(),
        }
        for name in names
    ]
    pairs = [[one["name"], other["name"]] for one, other in itertools.combinations(servers, 2) if draw.random() < 0.3]
    network = {"servers": servers, "conflicts": pairs, "stability_queues": queues[K:]}
    if continuous:
        return network | {"time": "continuous"}
    own = [{"buffer": int(draw.integers(1, 4)), "drop_cost": 2.0, "max_backlog": 0.5}, {"buffer": 2}]
    network["delay_queues"] = [queue | keys for queue, keys in zip(queues[:K], own, strict=False)]
    return network | {
        "renewal_probability": float(draw.choice([0, 0.2])),
        "channel_state": "hidden" if hidden else "seen",
    }


linked_networks = st.integers(0, 2**32).map(linked_network)
hidden_linked_networks = st.integers(0, 2**32).map(lambda seed: linked_network(seed, hidden=True))
