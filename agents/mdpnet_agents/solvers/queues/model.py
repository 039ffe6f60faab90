"""One queue as a small average-cost MDP, in factored form.

A state is (level, arrival state, channel state), as it stands between two slots.

- The *level* is z for a delay queue, with any ages (see `Levels`), and min(Q, cap) for a stability queue.
- The arrival and channel states are what the scheduler knows of the two chains; see `Knowledge`.

In a slot the scheduler sees A, the renewal flag, which all delay queues share, and S unless channels are hidden. It
then chooses whether to serve the queue and, for a delay queue, the drops. The transmission may then fail. A delay
queue follows the slot's own rules.

A stability queue holds R = Q − level packets beyond its cap. The model forgets R, and lets the scheduler claim any
r ≥ 0 in its place whenever level + A ≥ cap:

    left = max(level + A + r − μ, 0),    level′ = min(left, cap),    overflow = left − level′ − r.

With r = R the level follows min(Q, cap) and the overflow is R′ − R, which averages 0 for a stable queue. So every
stable policy can be copied in the model, with a mean overflow of at most 0 and a mean level of at most its mean Q.
The overflow is the cost that a stability queue's price multiplies. Claiming more than μ changes nothing, and with
cap = 0 the best claim gives overflow = A − μ = d, the network's own cost.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from mdpnet_agents.solvers.levels import Levels
from mdpnet_env.network import events, queues, sources
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.markov import Process
from mdpnet_env.network.support import ANY_SOURCES, COSTS, RADIO
from mdpnet_env.utils.arrays import Array, Floats, Ints

QUEUE_MODELS = ANY_SOURCES.handling(*COSTS, *RADIO).approximating("trace")  # Of all that is built on them.


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What the scheduler knows of one chain between slots: its state some slots ago, and how many.

    Knowledge number (age − 1)·n + s, with n the chain's states, says that the chain was in s `age` slots before the
    coming one. So learning the present state s leads to knowledge s, and a chain that is always seen has one age.
    Knowledge never gets older than `ages`: the scheduler is then told the state of that many slots ago. It is also
    told a state that the count does not give away. Both can only help it, so a lower bound stays one.
    """

    process: Process
    ages: int = 1

    @property
    def size(self) -> int:
        return self.ages * len(self.process.laws)

    @functools.cached_property
    def forecast(self) -> Floats:
        """(size, n): the law of the chain's state in the coming slot."""
        powers = [self.process.transitions]
        while len(powers) < self.ages:
            powers.append(powers[-1] @ powers[0])
        return np.concatenate(powers)

    @functools.cached_property
    def aging(self) -> Floats:
        """(size, size): the law of the knowledge after a slot in which the chain was not seen."""
        count = len(self.process.laws)
        table = np.eye(self.size, k=count)
        table[-count:, -count:] = self.process.transitions
        return table

    @property
    def period(self) -> int:
        """The chain's period, which is the number of its eigenvalues on the unit circle."""
        return int((np.abs(np.linalg.eigvals(self.process.transitions)) > 1 - 1e-12).sum())

    @property
    def key(self) -> Hashable:
        return self.ages, self.process.transitions.tobytes(), self.process.laws.tobytes()


@dataclass(frozen=True, eq=False)
class QueueModel:
    """The MDP of one queue."""

    queue: Array  # Its record in the network's table, as `queues.alone` gives it.
    constraints: Array  # Its own.
    top: int  # The most packets: the buffer, or the cap on Q.
    rows: Ints  # Where its costs stand in Θ: its limits, or its one stability constraint.
    arrivals: Process
    channel: Process
    hidden: bool
    renewal_probability: float  # 0 for a stability queue.
    pairs: Floats | None = None  # (A, S): the joint law under an `events` table. None where they are independent.
    ages: int = 1  # The oldest knowledge of a hidden channel with memory.

    @property
    def delayed(self) -> bool:
        return bool(self.queue["delayed"])

    @functools.cached_property
    def levels(self) -> Levels:
        deadline = int(self.queue["aged"])
        return Levels(self.top, deadline, min(self.arrivals.laws.shape[1] - 1, self.top) if deadline else 0)

    @property
    def success(self) -> float:
        return float(self.queue["success"])

    @property
    def mean_arrivals(self) -> float:
        return sources.mean(self.arrivals.distribution)

    @functools.cached_property
    def known_arrivals(self) -> Knowledge:
        """Where no backlog is kept only the mean arrivals matter, and so their chain is left out."""
        return Knowledge(self.arrivals if self.top else Process.independent(self.arrivals.distribution))

    @functools.cached_property
    def known_channel(self) -> Knowledge:
        return Knowledge(self.channel, self.ages if self.hidden and not self.channel.iid else 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of levels, arrival states and channel states."""
        return self.levels.count, self.known_arrivals.size, self.known_channel.size

    @property
    def faithful(self) -> bool:
        """Whether the model tells the scheduler nothing that it could not observe."""
        channel = self.channel.iid or (self.channel.revealing and not self.hidden)
        return channel and self.known_arrivals.process.revealing

    @property
    def key(self) -> Hashable:
        """Equal for queues whose MDPs are the same."""
        pairs = None if self.pairs is None else (self.pairs.shape, self.pairs.tobytes())
        sizes = self.queue.tobytes(), self.top, self.hidden, self.renewal_probability
        return sizes, self.known_arrivals.key, self.known_channel.key, pairs

    def resized(self, cap: int | None = None, ages: int | None = None) -> "QueueModel":
        """The model with another cap, which a delay queue ignores, or another oldest age."""
        top = self.top if self.delayed or cap is None else cap
        return dataclasses.replace(self, top=top, ages=self.ages if ages is None else ages)

    def forgotten(self) -> "QueueModel":
        """A delay queue without its backlog, which must drop at least what it is not offered."""
        queue = self.queue.copy()
        queue["delayed"], queue["stop"], queue["aged"] = 0, 1, 0
        stability = np.array([queues.constraint(queues.STABILITY)], dtype=queues.CONSTRAINT)
        return dataclasses.replace(self, queue=queue, constraints=stability, top=0, renewal_probability=0.0)

    def ages_for(self, error: float, most: int) -> int:
        """The least age, up to `most`, at which the channel's forecast is within `error` of its stationary law."""
        forecast, age = self.channel.transitions, 1
        while self.hidden and age < most and np.abs(forecast - self.channel.stationary).max() > error:
            forecast, age = forecast @ self.channel.transitions, age + 1
        return age


def queue_models(dynamics: NetworkDynamics, subject: str = "A queue's model") -> list[QueueModel]:
    """The model of each of a network's queues, with cap 0 and one age. `QueueModel.resized` changes those.

    Raises:
        UnsupportedError: The network has a key that the models lack. `subject` starts the message.
    """
    QUEUE_MODELS.require(subject, dynamics)
    rules, processes = dynamics.rules, dynamics.processes
    table = events.joint_rows(dynamics.source) if dynamics.source.events else None
    models = []
    for queue, record in enumerate(rules.queues):
        delayed, rows = record["delayed"], np.arange(record["first"], record["stop"], dtype=np.int64)
        arrivals, channel = processes[queue], processes[rules.queue_count + queue]
        pairs = None
        if table is not None:
            pairs = np.zeros((arrivals.laws.shape[1], channel.laws.shape[1]))
            np.add.at(pairs, (table[1][:, queue], table[1][:, rules.queue_count + queue]), table[0])
        models.append(
            QueueModel(
                queue=queues.alone(record),
                constraints=rules.constraints[rows],
                top=Levels.of(record, arrivals.laws.shape[1] - 1).top if delayed else 0,
                rows=rows,
                arrivals=arrivals,
                channel=channel,
                hidden=dynamics.hidden,
                renewal_probability=dynamics.renewal_probability if delayed else 0.0,
                pairs=pairs,
            )
        )
    return models


def twins(dynamics: NetworkDynamics, models: Sequence[QueueModel]) -> Ints:
    """The network's `twins` under these models, of which the last may be a pool that stands for all later queues."""
    keys = [model.key for model in models]
    return dynamics.twins(keys + keys[-1:] * (len(dynamics.queues) - len(keys)))


def most_penalty(dynamics: NetworkDynamics) -> float:
    """A mean penalty that the best policy does not exceed. That drops every packet, unless `max_loss` forbids it."""
    delayed = dynamics.delay_queues
    dropping = sum(delayed["drop_cost"] * dynamics.means[0, : len(delayed)])
    holding = (delayed["holding_cost"] * delayed["buffer"]) @ (delayed["max_loss"] < 1)
    return float(dropping + holding + dynamics.rules.links["cost"].sum())
