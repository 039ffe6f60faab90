"""Deadlines, loss limits and energy in plain Python, packet by packet. Nothing here imports the product.

A delay queue is the tuple of its packets' ages, oldest first. Servers are a number, or a list of links that lead out.
"""

import itertools
import math

import numpy as np


def _law(source):
    return [
        (count, chance)
        for count, chance in enumerate(source if isinstance(source, list) else [1 - source, source])
        if chance
    ]


class Radio:
    def __init__(self, network):
        self.network, self.delayed = network, network.get("delay_queues", [])
        self.queues = self.delayed + network.get("stability_queues", [])
        self.K, self.n, servers = len(self.delayed), len(self.queues), network.get("servers", 1)
        self.listed = isinstance(servers, list)
        if self.listed:
            names = [queue["name"] for queue in self.queues]
            self.links = [one | {"queue": names.index(one["queue"])} for server in servers for one in server["links"]]
            numbers = itertools.count()
            self.own = [[next(numbers) for _ in server["links"]] for server in servers]
        else:
            self.links = [queue | {"queue": at} for at, queue in enumerate(self.queues)]
            self.own = [list(range(self.n))] * servers
        kinds = ("max_backlog", "max_delay", "max_loss")
        self.limits = [
            (k, kind, queue[kind]) for k, queue in enumerate(self.delayed) for kind in kinds if kind in queue
        ]

    def read(self, observation):
        """A, S, the renewal flag, the delay queues' packets, and Q. Without a deadline every age is 0."""
        numbers = iter(observation.tolist())
        powered = "max_power" in self.network
        sizes = self.n, len(self.links), 1, self.K, len(self.limits) + powered, self.n - self.K
        A, S, (renewal,), z, _, Q = ([int(next(numbers)) for _ in range(size)] for size in sizes)
        packets = []
        for queue, held in zip(self.delayed, z, strict=True):
            ages = [age for age in range(1, queue.get("deadline", 0) + 1) for _ in range(int(next(numbers)))]
            packets.append(tuple(ages[::-1]) if "deadline" in queue else (0,) * held)
            assert len(packets[-1]) == held
        return A, S, bool(renewal), tuple(packets), Q

    def taken(self, action):
        return [own[pick - 1] for own, pick in zip(self.own, action, strict=False) if pick]

    def _slot(self, A, renewal, packets, refused, offers, energy):
        after, penalty, flows = [], energy * self.network.get("energy_cost", 0), []
        for k, queue in enumerate(self.delayed):
            timed = "deadline" in queue
            kept = [age + timed for age in packets[k][offers[k] :] if not timed or age < queue["deadline"]]
            after.append(() if renewal else (*kept, *[int(timed)] * (A[k] - refused[k])))
            dropped = len(packets[k][offers[k] :]) + A[k] - len(after[k])
            penalty += dropped * queue.get("drop_cost", 1) + len(after[k]) * queue.get("holding_cost", 0)
            flows.append((len(packets[k]), dropped))
        costs = []
        for k, kind, size in self.limits:
            held, dropped = flows[k]
            allowed = {"max_backlog": size, "max_delay": size * (A[k] - dropped), "max_loss": size * A[k]}[kind]
            costs.append((dropped if kind == "max_loss" else held) - allowed)
        costs += [energy - self.network["max_power"]] if "max_power" in self.network else []
        return tuple(after), [penalty, *costs, *(A[i] - offers[i] for i in range(self.K, self.n))]

    def outcomes(self, A, S, renewal, packets, Q, taken, refused):
        """(chance, the next packets, [y₀, costs…]) for each way in which the links taken can work or fail."""
        left, claims = [*map(len, packets), *(held + new for held, new in zip(Q, A[self.K :], strict=True))], []
        for link in taken:
            claims.append(min(S[link], left[self.links[link]["queue"]]))
            left[self.links[link]["queue"]] -= claims[-1]
        energy = sum(self.links[link].get("energy", 0) for link, claim in zip(taken, claims, strict=True) if claim)
        for works in itertools.product((1, 0), repeat=len(taken)):
            offers, chance = [0] * self.n, 1.0
            for link, claim, ok in zip(taken, claims, works, strict=True):
                offers[self.links[link]["queue"]] += ok * (claim if self.listed else S[link])
                chance *= abs(1 - ok - self.links[link].get("success", 1))
            if chance:
                yield chance, *self._slot(A, renewal, packets, refused, offers, energy)

    def table(self):
        """The rows that `oracle.linear_program` takes. The stability queues are never empty."""
        laws = [_law(queue["arrivals"]) for queue in self.queues] + [_law(one.get("channel", 1)) for one in self.links]
        phi, states, rows = self.network.get("renewal_probability", 0), [((),) * self.K], []
        picks = itertools.product(*(range(len(own) + 1) for own in self.own))
        schedules = {tuple(sorted(set(self.taken(one)))) for one in picks}
        for number, packets in enumerate(states):  # It grows as states are met.
            for *event, (renewal, share) in itertools.product(*laws, _law(phi)):
                counts, options = [count for count, _ in event], []
                A, S = counts[: self.n], counts[self.n :]
                least = [max(A[k] + len(packets[k]) - queue["buffer"], 0) for k, queue in enumerate(self.delayed)]
                for taken, *refused in itertools.product(
                    schedules, *(range(low, A[k] + 1) for k, low in enumerate(least))
                ):
                    law, mean = {}, 0
                    for chance, after, costs in self.outcomes(
                        A, S, renewal, packets, [99] * (self.n - self.K), taken, refused
                    ):
                        states += [] if after in states else [after]
                        law[states.index(after)] = law.get(states.index(after), 0) + chance
                        mean += chance * np.array(costs)
                    options.append((law, mean.tolist()))
                rows.append((number, share * math.prod(chance for _, chance in event), options))
        return rows


def radio_network(seed, listed=False):
    """A small network with most of the keys. The seed's remainders choose φ and the servers."""
    draw, servers = np.random.default_rng([seed, 5]), 1 + (seed % 3 == 2)

    def some(**choices):
        return {key: draw.choice(values).item() for key, values in choices.items() if draw.random() < 0.7}

    def link(**keys):
        return (
            keys
            | some(success=[0.6, 0.85], energy=[0.5, 1, 3])
            | {"channel": [0.8, [0.1, 0.5, 0.4], 1.0][draw.integers(3)]}
        )

    K = int(draw.integers(1, 3))
    queues = [
        {"arrivals": [0.6, 0.25, 0.15] if K == 1 else 0.35, "buffer": int(draw.integers(1, 5 - K))} for _ in range(K)
    ]
    for queue in queues:
        queue |= some(max_loss=[0.5, 0.7], holding_cost=[0, 0.1], drop_cost=[1, 2], max_backlog=[0.6, 2])
        queue |= (
            {"deadline": int(draw.integers(1, 5 - K))} if queue is queues[0] else some(deadline=[1, 2], max_delay=[4])
        )
    queues = [
        one | {"name": f"q{at}"} for at, one in enumerate([*queues, *[{"arrivals": 0.1}] * (K == 1 or not listed)])
    ]
    network = {"renewal_probability": [0.05, 0.3 * listed][seed % 2], "servers": servers}
    network |= some(max_power=[0.8, 1.5], energy_cost=[0.05, 0.3])
    if listed:
        links = [link(queue=name) | {"channel": 1.0} for name in ("q1", "q0")] + [link(queue="q0", energy=4.0)]
        links[0]["energy"], network["servers"] = 1.0, [{"links": links[at::servers]} for at in range(servers)]
    else:
        queues = [queue | link() for queue in queues]
        queues[0]["energy"] = 1.0
    return network | {"delay_queues": queues[:K], "stability_queues": queues[K:]}
