"""Shows what the last step did, for single and vector environments alike."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.core.dynamics import JOINED, Dynamics
from mdpnet_env.utils.arrays import Array, Floats, Ints


class LastOutcome(NamedTuple):
    """Read-only views of what the last step did, which every step updates. A vector environment's have a row each."""

    observation: Floats  # The one that it led to, before any wrapper.
    action: Ints  # As it was carried out, in the form `"multi"`.
    drops: Floats  # By delay queue.
    joined: Floats  # The packets that links brought to each queue. Empty unless servers are listed.

    @classmethod
    def of(cls, dynamics: Dynamics, observation: Floats, action: Ints, drops: Floats, flows: Floats) -> "LastOutcome":
        joined = flows[..., JOINED, : dynamics.delay_count + dynamics.layout.stability_count]
        arrays: list[Array] = [observation, action, drops, joined]
        return cls(*(np.broadcast_to(array, array.shape) for array in arrays))
