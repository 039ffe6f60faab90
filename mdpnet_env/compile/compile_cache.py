"""Keeps compiled code on disk. A fault in the cache costs a compilation, and never a result or the run.

numba writes the files. Each entry also holds its own key and a checksum, because numba would otherwise run damaged
machine code, or the code for other argument types after a write that failed halfway or two writes at once.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba
import platformdirs
from numba.core import caching, serialize

QUIET_WAIT = 1.0  # Seconds to wait for another process before saying so.
MAX_WAIT = 90.0  # That process may be suspended, so compile without it after this long.


@functools.cache
def say_once(message: str) -> None:
    """Print a notice to stderr, once in a process."""
    with contextlib.suppress(OSError):
        print(f"mdpnet: {message}", file=sys.stderr, flush=True)


def _say_unsaved() -> None:
    say_once("compiled code cannot be saved, so each run compiles. Set NUMBA_CACHE_DIR to a writable folder with room.")


class _CheckedFiles:
    """Stands in for numba's reader and writer of one function's index (.nbi) and entries (.nbc)."""

    def __init__(self, files: Any, folder: Path, function: Callable[..., Any]) -> None:
        self._files, self._folder, self._function = files, folder, function

    def load(self, key: object) -> Any:
        with contextlib.suppress(Exception):  # Unpickling a damaged file can raise anything.
            checksum, entry = self._files.load(key)
            if checksum == hashlib.sha256(entry).digest():
                saved_key, code = pickle.loads(entry)
                return code if saved_key == key else None
        return None

    def save(self, key: object, code: object) -> None:
        entry = serialize.dumps((key, code))
        checked = (hashlib.sha256(entry).digest(), entry)
        try:
            with turn(self._folder, self._function):  # Entries for all types share the index.
                try:
                    self._files.load(None)  # Reads the index alone.
                except Exception:
                    self._files.flush()
                self._files.save(key, checked)
        except Exception:
            _say_unsaved()


def attach(dispatcher: Any, version: str) -> Path | None:
    """Give a numba function a disk cache.

    Args:
        dispatcher: The function, as `numba.njit` returns it without a cache.
        version: The name of a subfolder, which must change whenever the compiled code would.

    Returns:
        The subfolder, or None if it cannot be written and the function stays without a cache.
    """
    usual = numba.config.CACHE_DIR
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mdpnet", appauthor=False)
        folder = Path(root, version).absolute()
        numba.config.CACHE_DIR = str(folder)
        cache = caching.FunctionCache(dispatcher.py_func)
        # Where it cannot write, numba turns to folders of its own, in which code would go stale.
        if Path(cache.cache_path).is_relative_to(folder):
            cache._cache_file = _CheckedFiles(cache._cache_file, folder, dispatcher.py_func)
            dispatcher._cache = cache
            return folder
    except (OSError, RuntimeError):
        pass
    finally:
        numba.config.CACHE_DIR = usual
    _say_unsaved()
    return None


@contextlib.contextmanager
def turn(folder: Path | None, function: Callable[..., Any], signature: tuple[Any, ...] | None = None) -> Iterator[None]:
    """Let one process at a time compile a function for these types, so that the others can load its work.

    Without types, the turn is for saving. The lock only saves time, so this goes on wherever it cannot be had.
    """
    purpose = "save" if signature is None else hashlib.sha256(str(signature).encode()).hexdigest()[:12]
    with contextlib.ExitStack() as held:
        if folder is not None:
            with contextlib.suppress(OSError, NotImplementedError):
                lock = filelock.FileLock(folder / f"{function.__module__}.{function.__name__}.{purpose}.lock")
                try:
                    lock.acquire(timeout=QUIET_WAIT)
                except filelock.Timeout:
                    say_once("waiting for another process that is compiling the same code.")
                    lock.acquire(timeout=MAX_WAIT)
                held.callback(_release, lock)
        yield


def _release(lock: filelock.BaseFileLock) -> None:
    with contextlib.suppress(OSError):
        lock.release()
