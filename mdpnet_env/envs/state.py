"""Saves and restores the episodes in progress, for single and vector environments alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints


class LastOutcome(NamedTuple):
    """Read-only views of what the last step did, which every step updates. A vector environment's have a row each."""

    observation: Floats  # The one that it led to, before any wrapper.
    action: Ints  # As it was carried out, in the form `"multi"`.
    drops: Floats  # By delay queue.

    @classmethod
    def of(cls, *arrays: Array) -> "LastOutcome":
        return cls(*(np.broadcast_to(array, array.shape) for array in arrays))


def restore(arrays: Mapping[str, Array], state: Mapping[str, Any]) -> None:
    """Overwrite those of the arrays that the state names, once all are known to fit."""
    if not isinstance(state, Mapping):
        raise InputError(f"state must be what get_state returned, not {checks.shown(state)}.")
    for name, given in state.items():
        own = arrays[checks.choice("part of the state", name, arrays)]
        if not isinstance(given, np.ndarray) or (given.shape, given.dtype) != (own.shape, own.dtype):
            raise InputError(f"state[{name!r}] does not fit. Give the state of an environment that was made alike.")
    for name, given in state.items():
        arrays[name][...] = given
