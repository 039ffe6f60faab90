"""All that chance decides, apart from the slot's rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdpnet_env.envs.stepping import HOLDING_REACH, REACH
from mdpnet_env.jax.tables import Params, Traced, Wiring, total
from mdpnet_env.network.slot import CONTINUOUS

_COUNTS, _CHAINS, _LUCK, _START = (part << 24 for part in range(4))  # Each kind of draw has its own positions.


class Event(NamedTuple):
    """One slot's."""

    arrivals: Traced
    channels: Traced  # The true ones.
    renewal: Traced
    chains: Traced  # The state of each column's chain. It is empty where none has memory.


def _mix(bits: Traced) -> Traced:
    """MurmurHash3's finaliser (Appleby, 2011)."""
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    return bits ^ bits >> 16


def _uniforms(key: Traced, positions: Traced) -> Traced:
    """A draw from [0, 1) for each position. On a CPU, JAX's own would cost more than all the rest of a step."""
    bits = np.asarray(positions, dtype=np.uint32) * np.uint32(0x9E3779B9)
    words = jax.random.key_data(key)
    return (_mix(bits + words[0] ^ words[1]) >> 8).astype(jnp.float32) / 2**24


def _outcome(edges: Traced, drawn: Traced) -> Traced:
    return total(drawn[..., None] >= edges)


def event(wiring: Wiring, key: Traced, params: Params, last: Event | None) -> Event:
    """The slot after `last`, or an episode's first."""
    columns, chains = np.arange(len(wiring.drawn)), jnp.zeros(0, dtype=jnp.int32)
    drawn = _uniforms(key, _COUNTS + np.append(wiring.drawn, len(columns)))
    if len(params.rows):
        counts = params.rows[_outcome(params.joint, drawn[0])]
    elif params.counts.shape[1] == 1:
        counts = _outcome(params.counts[:, 0], drawn[:-1])
    else:
        moves = params.moves[:, 0] if last is None else params.moves[columns, 1 + last.chains]
        chains = _outcome(moves, _uniforms(key, _CHAINS + wiring.drawn))
        counts = _outcome(params.counts[columns, chains], drawn[:-1])
    arrivals, channels = jnp.split(counts.astype(jnp.float32), [len(wiring.model.names)])
    return Event(arrivals, channels, drawn[-1] < params.renewal_probability, chains)


def luck(wiring: Wiring, key: Traced) -> Traced:
    """The draw that settles each link's transmission. A listed server has one, and in continuous time all share one."""
    owners = wiring.server * (wiring.model.rules.kind != CONTINUOUS) if wiring.model.listed else wiring.queue
    return _uniforms(key, _LUCK + owners)


def start(wiring: Wiring, key: Traced, V: Traced) -> Traced:
    """A random Θ, with the law of `stepping.draw_start`."""
    model = wiring.model
    drawn = _uniforms(key, _START + np.arange(2 + len(model.cost_names)))
    virtual, choices = np.arange(len(model.cost_names)) < len(model.limits), jnp.floor(jnp.maximum(REACH * V, 1)) + 1
    shares = jnp.where(virtual, drawn[2:] ** 4, drawn[0] * (1 - drawn[1] * drawn[2:]))
    return jnp.floor(shares * jnp.where(~virtual & model.holding, HOLDING_REACH + 1, choices))
