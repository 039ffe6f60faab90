"""The compiled core's tables, parted into the numbers that JAX traces and the wiring that it compiles in."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mdpnet_env.core.streams import ONE
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import link_fates
from mdpnet_env.network.slot import CONTINUOUS
from mdpnet_env.utils.arrays import Array, Floats, Ints

Traced: TypeAlias = Any  # A JAX array.
_FEW = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params:
    """A network's rates, chances and costs, and the weights of the reward. Every field is a 32-bit leaf.

    A law is kept as its *edges*: the uniform draws from which outcomes 1, 2, … happen.
    """

    max_steps_in_episode: Traced
    V: Traced
    virtual_weight: Traced
    renewal_probability: Traced
    counts: Traced
    """(columns, states, most): the edges of each count of (A, S), in each state of its chain."""
    moves: Traced
    """(columns, 1 + states, states − 1): those of the chain's first state, and of the one after each state."""
    joint: Traced
    """Where one draw settles all of (A, S), as in continuous time: its edges. `rows` has its outcomes."""
    rows: Traced
    fates: Traced
    """(links, routes + 1): a transmission works if its draw is between the ends, and the rest part its routes.
    They are not read if every transmission of the environment's own network is sure."""
    queues: dict[str, Traced]
    """`buffer`, `holding_cost` and `drop_cost`, by queue."""
    links: dict[str, Traced]
    """A transmission's `energy` and its `cost`."""
    limits: dict[str, Traced]
    """The factors of each limit's cost, and what is `allowed`."""

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return dataclasses.replace(self, **changes)


def _padded(tables: Sequence[Array], fill: float) -> Array:
    shape = np.max([table.shape for table in tables], axis=0)
    return np.array([np.pad(one, np.c_[0 * shape, shape - one.shape], constant_values=fill) for one in tables])


def _edges(laws: Floats) -> Floats:
    totals = laws.cumsum(axis=-1)
    return np.asarray(totals[..., :-1] / totals[..., -1:])


def params_of(model: NetworkDynamics, steps: int, V: float, virtual_weight: float) -> Params:
    chances, rows = np.ones(1), np.zeros((0, 0), dtype=np.int64)
    if model.source.events or model.rules.kind == CONTINUOUS:
        chances, rows = model.listed_events()
    fates = [link_fates(model.rules.links[at], model.rules.events.data)[0] for at in range(len(model.rules.links))]
    width, links = max(map(len, fates)), model.rules.links
    numbers = Params(
        max_steps_in_episode=0,
        V=V,
        virtual_weight=virtual_weight,
        renewal_probability=model.renewal_probability,
        counts=_padded([_edges(one.laws) for one in model.processes], 1),
        moves=_padded([_edges(np.vstack([one.stationary, one.transitions])) for one in model.processes], 1),
        joint=_edges(chances),
        rows=rows,
        fates=np.array([np.pad(one, (0, width - len(one)), "edge") for one in fates]) / ONE,
        queues={name: model.queues[name] for name in ("buffer", "holding_cost", "drop_cost")},
        links={name: links[name] for name in ("energy", "cost")},
        limits={name: model.limits[name] for name in (model.limits.dtype.names or ())[2:]},
    )
    narrow: Params = jax.tree.map(lambda leaf: jnp.asarray(np.array(leaf, dtype=np.float32)), numbers)
    return narrow.replace(max_steps_in_episode=jnp.int32(steps))


def total(values: Traced) -> Traced:
    """The sum over the last axis. On a CPU, a few additions are ten times as fast as a reduction."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    if not 0 < values.shape[-1] <= _FEW:
        return values.sum(axis=-1)
    return functools.reduce(operator.add, (values[..., at] for at in range(values.shape[-1])))


class Groups:
    """Lists of indices, known while compiling, over which values are summed."""

    def __init__(self, lists: Sequence[Sequence[int] | Ints]) -> None:
        self.table = _padded([np.array(one, dtype=np.int32) for one in lists], -1)

    @classmethod
    def by(cls, owners: Array, count: int) -> Self:
        return cls([np.flatnonzero(owners == owner) for owner in range(count)])

    def total(self, values: Traced) -> Traced:
        return total(jnp.where(self.table >= 0, values[self.table], 0))


class Wiring:
    """What two networks must share for one compiled function to run both."""

    def __init__(self, model: NetworkDynamics) -> None:
        rules, count = model.rules, len(model.names)
        self.model, self.delayed, self.servers, self.conflicts = (
            model,
            model.delay_count,
            rules.servers,
            rules.conflicts,
        )
        self.queue = rules.links["queue"].astype(np.int32)  # Each link's, as are `server` and the `pick` that takes it.
        self.server = np.array([one.server for one in model.wires], dtype=np.int32)
        self.pick = np.arange(len(self.queue)) + 1 - (np.searchsorted(self.server, self.server) if model.listed else 0)
        self.leader = rules.links["leader"].astype(np.int32)
        self.drawn = np.r_[np.arange(count), count + self.leader]  # The column whose draw each of (A, S) shows.
        self.targets = _padded([link_fates(link, rules.events.data)[1] for link in rules.links], count)
        self.sure = self.targets.shape[1] == 1 and bool((rules.links["high"] - rules.links["low"] == ONE).all())
        self.leaving, self.joining = Groups.by(self.queue, count), Groups.by(self.targets.ravel(), count)
        self.of_server, self.sharing = Groups.by(self.server, self.servers), Groups.by(self.leader, len(self.queue))
        self.earlier = Groups([np.flatnonzero(self.queue[:link] == queue) for link, queue in enumerate(self.queue)])

    def fits(self, other: "Wiring") -> bool:
        names = ("server", "leader", "targets", "conflicts")
        kinds = [(one.model.rules.kind == CONTINUOUS, one.model.holding) for one in (self, other)]
        tables = [(getattr(self, name), getattr(other, name)) for name in names]
        tables.append((self.model.limits["queue"], other.model.limits["queue"]))
        return kinds[0] == kinds[1] and other.sure >= self.sure and all(np.array_equal(*pair) for pair in tables)
