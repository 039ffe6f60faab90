"""The observation as a row for each queue and each link, with the indices that join them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import POWER
from mdpnet_env.network.structure import Structure
from mdpnet_env.utils.arrays import Array
from mdpnet_env.wrappers.base import belief_parts

SCALES = (3.0, 20.0, 100.0)


def _squashed(counts: Array, scale: float = SCALES[0]) -> Array:
    """x / (x + scale), which is 1 at infinity."""
    return 1 - scale / (counts + scale)


def described(model: Any) -> Array:
    """(queues, 8): the columns that only the network decides."""
    queues = model.queues
    costs = queues["holding_cost"], queues["drop_cost"] * queues["delayed"]
    sizes = (_squashed(queues[key]) for key in ("buffer", "max_backlog", "max_delay", "deadline"))
    return np.column_stack(
        [queues["delayed"], *(cost / (np.max(costs) or 1.0) for cost in costs), *sizes, queues["max_loss"].clip(0, 1)]
    )


class GraphFeatures:
    """Computes the rows of one observation or of a batch. A column means the same on every network."""

    def __init__(self, config: EnvConfig, believing: bool) -> None:
        if not isinstance(model := config.dynamics, NetworkDynamics):
            raise InputError("QueueFeatures needs a network. A general MDP has no queues, so use BoundedFeatures.")
        self._model, self._parts = model, belief_parts(config)
        self._channels = self._parts["expected_channel" if believing else "channels"]
        links, out = Structure.of(model).links, len(model.names)
        self.described = described(model)  # A wrapper keeps it current, and gives it a row for each sub-environment.
        self._leaves = np.array([one.leaves for one in links])
        # For each kind of a queue's limit, each queue's entry of X. One past the last stands for none.
        self._virtual = np.full((POWER, out), len(model.limits))
        self._virtual[model.queue_limits["kind"], model.queue_limits["queue"]] = np.arange(len(model.queue_limits))
        self._energies = model.rules.links["energy"] / (model.rules.links["energy"].max() or 1.0)
        targets = [[*one.next, *[out] * one.leaves] for one in links]
        width = max(map(len, targets))
        self._indices = {
            "link_queue": np.array([one.queue for one in links], dtype=np.int64),
            "link_server": np.array([-1 if one.server is None else one.server for one in links], dtype=np.int64),
            "link_next": np.array([row + [-1] * (width - len(row)) for row in targets], dtype=np.int64),
        }
        most, example = max(out, model.rules.servers), self(np.zeros(self._channels.stop + config.size))
        self.space = spaces.Dict(
            {
                name: spaces.Box(-1, most if name in self._indices else 1, array.shape, array.dtype.type)
                for name, array in example.items()
            }
        )

    def __call__(self, observation: Array) -> dict[str, Array]:
        observation = np.asarray(observation)
        parts = {name: observation[..., part] for name, part in self._parts.items()}
        held = np.concatenate([parts["delay_backlog"], parts["stability_backlog"]], axis=-1)
        waiting = (held + parts["arrivals"] * (1 - self._model.queues["delayed"]))[..., self._indices["link_queue"]]
        virtual = np.concatenate([parts["virtual_backlog"], 0 * parts["renewal"]], axis=-1)
        due, urgency = np.zeros((2, *held.shape))
        for queue in np.flatnonzero(self._model.deadlines).tolist():
            ages = self._model.by_age(observation[..., : self._model.layout.size], queue)
            due[..., queue], urgency[..., queue] = (
                ages[..., -1],
                ((ages > 0) / np.arange(ages.shape[-1], 0, -1)).max(-1),
            )
        queues = [
            _squashed(parts["arrivals"]),
            *(_squashed(held, scale) for scale in SCALES),
            *(_squashed(virtual[..., entries], SCALES[-1]) for entries in self._virtual),
            parts["renewal"] * self._model.queues["delayed"],
            _squashed(due),
            urgency,
            *np.moveaxis(self.described, -1, 0),
        ]
        channels = observation[..., self._channels]
        known = np.maximum(channels, 0)
        links = [np.where(channels < 0, -1, _squashed(known)), _squashed(np.minimum(known, waiting)), self._leaves]
        links += [self._energies, _squashed(virtual[..., len(self._model.queue_limits), None], SCALES[-1])]
        rows = {
            name: np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)
            for name, columns in (("queues", queues), ("links", links))
        }
        batch = observation.shape[:-1]
        return rows | {name: np.broadcast_to(one, batch + one.shape).copy() for name, one in self._indices.items()}
