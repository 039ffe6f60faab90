"""Digests of what a result depends on: data, files, and the versions and source of software."""

import functools
import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mdpnet_agents.utils import libraries
from mdpnet_env import errors
from mdpnet_env.errors import InputError, MissingExtraError

PACKAGES = (Path(errors.__file__).parent, Path(__file__).parents[1])
_ABSENT = "not installed"
_TEXT = (".py", ".toml", ".json")


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, allow_nan=False).encode()).hexdigest()


def file_digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: hashlib.sha256(data).hexdigest() for name, data in sorted(files.items())}


def digest_of_tree(root: Path, paths: Iterable[Path]) -> str:
    """Hash files with their names below `root`. The line ends of text files do not count."""
    digest = hashlib.sha256()
    for name, path in sorted((path.relative_to(root).as_posix(), path) for path in paths):
        data = path.read_bytes()
        digest.update(name.encode() + b"\0")
        digest.update(hashlib.sha256(data.replace(b"\r\n", b"\n") if path.suffix in _TEXT else data).digest())
    return digest.hexdigest()


def source_files(package: Path) -> list[Path]:
    """List a package's files that can change a job's result: all but the command line and the reports."""
    found = (path for path in package.rglob("*") if path.suffix in (*_TEXT, ".npz"))
    return [path for path in found if path.relative_to(package).parts[0] not in ("cli", "reports")]


@functools.cache
def version_of(name: str) -> str:
    """Return a library's release without a build tag such as +cpu or, for "mdpnet source", a digest of our files."""
    if name != "mdpnet source":
        return (libraries.version(name) or _ABSENT).partition("+")[0]
    return hashlib.sha256("".join(digest_of_tree(root, source_files(root)) for root in PACKAGES).encode()).hexdigest()


def versions(rl: bool) -> dict[str, str]:
    """Return the versions that a job depends on, with those of the `rl` extra if it uses that."""
    if rl and any(version_of(name) == _ABSENT for name in libraries.RL):
        raise MissingExtraError.of("rl", "A study that trains, or that names a .zip,")
    return {name: version_of(name) for name in ("mdpnet source", *libraries.BASE, *(libraries.RL if rl else ()))}


def check_versions(wanted: Mapping[str, str]) -> None:
    """Raise `InputError` unless this worker has the software that the sweep has."""
    for name, version in wanted.items():
        if (own := version_of(name)) != version:
            raise InputError(
                f"The worker's {name} is {own[:16]}, but the sweep's is {version[:16]}. Install the same on both, "
                "and restart the worker."
            )
