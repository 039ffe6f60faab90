"""Writes files so that a crash or a full disk leaves either the old one or the new one, and locks folders."""

import contextlib
import hashlib
import itertools
import json
import os
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from mdpnet_env.errors import InputError
from mdpnet_env.utils.checks import shown

UNFINISHED = ".mdpnet-part"
MANIFEST = ".mdpnet-outputs"


@contextlib.contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that says `place` cannot be written."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write {place}: {error.strerror or error}. Free some space or choose a place that you can write "
            "to, then run the command again. What was saved before is intact."
        ) from None


@contextlib.contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Prefix an error's message with the file, or the part of one, that caused it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
    except OSError as error:
        raise InputError(f"{place}: cannot read {shown(error.filename)}: {error.strerror}.") from None


def write_atomically(path: Path, data: bytes) -> None:
    """Write a draft beside the file, flush it to disk and rename it."""
    draft = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as out:
                out.write(data)
                out.flush()
                os.fsync(out.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _has_flock(folder: Path) -> bool:
    """Tell whether the system can lock files in this folder. Some network file systems cannot."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe, contextlib.suppress(OSError):
        fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


@contextlib.contextmanager
def holding(folder: Path, lock_name: str, when_busy: Callable[[str], None], *inner: str) -> Iterator[None]:
    """Lock a folder, and remove the drafts that a killed process left in it.

    The system frees the lock of a process that is killed. Where it has no locks, a marker file stands in, and one
    that was left on another machine must be deleted by hand.

    Args:
        folder: An existing folder.
        lock_name: The name that lock files begin with.
        when_busy: Called if another process holds the lock, with any advice to add to a message. Unless it raises,
            the lock is then waited for.
        inner: Patterns of the sub-folders that may hold drafts too, such as `"jobs/"`.
    """
    with writing(folder):
        marker = None if _has_flock(folder) else folder / f"{lock_name}-marker"
        lock = SoftFileLock(marker) if marker else FileLock(folder / lock_name)
        try:
            lock.acquire(timeout=0.5 if marker else 0)  # Time to find that a marker's process is gone.
        except Timeout:
            when_busy(f" If no such process runs, delete {marker}." if marker else "")
            lock.acquire()
    try:
        for draft in (one for below in ("", *inner) for one in folder.glob(f"{below}.*{UNFINISHED}")):
            draft.unlink()
        yield
    finally:
        lock.release()


def prepare_folder(folder: Path) -> None:
    """Make an output folder, and fail now if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write into the folder {folder}: {error.strerror}. Choose another --out.") from None


def prepare_file(path: Path, suffixes: Sequence[str], name: str = "--out") -> None:
    """Check an output file's suffix, and prepare its folder."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{name} must name a file that ends in {' or '.join(suffixes)}, not {path}.")
    prepare_folder(path.parent)


def outputs_in(folder: Path) -> dict[str, str]:
    """Return the digest of each file that `write_output` put in a folder. A damaged manifest lists none."""
    with contextlib.suppress(OSError, ValueError, TypeError, RecursionError):
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    return {}


def _digest(path: Path) -> str | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def write_output(path: Path, data: bytes, named: bool = False) -> None:
    """Write a command's output. A file of the user's own in its place is renamed, unless they `named` that path."""
    listed, digest = outputs_in(path.parent), hashlib.sha256(data).hexdigest()
    if not named and os.path.lexists(path) and _digest(path) not in (listed.get(path.name, ""), digest):
        names = (path.with_stem(f"{path.stem}.old-{number}") for number in itertools.count(1))
        with writing(path):
            aside = path.rename(next(name for name in names if not os.path.lexists(name)))
        warnings.warn(f"{path} was not on record as mdpnet's output, so it is now {aside.name}.", stacklevel=2)
    write_atomically(path, data)
    write_atomically(path.with_name(MANIFEST), json.dumps(listed | {path.name: digest}).encode())
