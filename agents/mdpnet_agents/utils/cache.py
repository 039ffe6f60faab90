"""Keeps bounds and solved policies on disk. A fault in the cache costs a computation, and never a result."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import platformdirs

from mdpnet_agents.utils.files import write_atomically
from mdpnet_env.errors import InputError

_MAX_BYTES = 2**22
_KEPT = 256
_known: dict[Path, str] = {}  # So that a process without a usable disk still computes each bound once.


@functools.cache
def _version() -> str:
    """A checksum of the source of both packages, so that no corrected solver meets an earlier one's value."""
    roots = (Path(str(resources.files(package))) for package in ("mdpnet_env", "mdpnet_agents"))
    files = [path for root in roots for path in sorted(root.rglob("*.py"))]
    return _checksum("".join(path.read_text(encoding="utf-8") for path in files))


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _read(path: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError), path.open(encoding="ascii") as file:
        checksum, _, text = file.read(_MAX_BYTES).partition("\n")
        if checksum == _checksum(path.name + text):
            return text
    return None


def cached(key: object, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, from an earlier call with this key if there was one. Both must be JSON data."""
    root = os.environ.get("MDPNET_CACHE_DIR") or platformdirs.user_cache_dir("mdpnet", appauthor=False)
    path = Path(root, "bounds", _checksum(json.dumps([_version(), key]))[:32])
    if (text := _known.get(path) or _read(path)) is None:
        text = json.dumps(compute())
        with contextlib.suppress(InputError):
            write_atomically(path, f"{_checksum(path.name + text)}\n{text}".encode())
    if len(_known) >= _KEPT:
        _known.clear()
    _known[path] = text
    return json.loads(text)
