"""Explains a missing optional dependency."""

import contextlib
from collections.abc import Iterator

from mdpnet_env.errors import MissingExtraError

_PACKAGES = {
    "rl": ("torch", "stable_baselines3", "sb3_contrib", "tensorboard"),
    "cluster": ("dask", "distributed"),
    "jax": ("jax", "jaxlib"),
}


@contextlib.contextmanager
def needing(extra: str, purpose: str) -> Iterator[None]:
    """Wrap imports that need the extra. `purpose` is the subject of the error's sentence."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _PACKAGES[extra]:
            raise
        raise MissingExtraError.of(extra, purpose) from None
