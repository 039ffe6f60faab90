"""Shows what the last step did, for single and vector environments alike."""

from typing import NamedTuple

import numpy as np

from mdpnet_env.utils.arrays import Array, Floats, Ints


class LastOutcome(NamedTuple):
    """Read-only views of what the last step did, which every step updates. A vector environment's have a row each."""

    observation: Floats  # The one that it led to, before any wrapper.
    action: Ints  # As it was carried out, in the form `"multi"`.
    drops: Floats  # By delay queue.

    @classmethod
    def of(cls, *arrays: Array) -> "LastOutcome":
        return cls(*(np.broadcast_to(array, array.shape) for array in arrays))
