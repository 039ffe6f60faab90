"""How code is compiled: three decorators over numba, and a disk cache that cannot go stale.

- `@kernel` marks a function that Python calls. It is cached on disk and releases the GIL.
- `@inline` and `@routine` mark functions that only compiled code calls.
- `@implements(operation, Kind)` gives a generic operation its body for one NamedTuple type. The choice
  is made while compiling, so one kernel serves every kind of problem or policy and can still be cached.

Compiled code never allocates. It runs without numba's reference counts, which would cost more than a
slot does, so callers pass in the scratch space. It does not check bounds either; set NUMBA_BOUNDSCHECK=1
to have it do so.

numba's own cache misses edits to callees in other files. Ours is a folder named after a digest of every
file that imports this module, so the constants and NamedTuples that kernels use belong in such files.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import platformdirs
from filelock import FileLock
from numba.core import event
from numba.extending import overload

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PRIVATE = {**_OPTIONS, "no_cpython_wrapper": True}
_COMPILING = threading.RLock()


def inline(function: F) -> F:
    """Compile a small function into its callers."""
    return cast(F, numba.njit(forceinline=True, **_PRIVATE)(function))


def routine(function: F) -> F:
    """Compile a function that is too large or too rarely called to inline."""
    return cast(F, numba.njit(**_PRIVATE)(function))


def implements(operation: Callable[..., Any], kind: type, *, inlined: bool = True) -> Callable[[F], F]:
    """Make the function the body of `operation` wherever its first argument is a `kind`."""

    def register(function: F) -> F:
        def choose(*types: Any) -> F | None:
            return function if getattr(types[0], "instance_class", None) is kind else None

        overload(operation, jit_options={**_PRIVATE, "forceinline": inlined}, strict=False)(choose)
        return function

    return register


@functools.cache
def _digest(package: Path) -> str:
    here = Path(__file__)
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for folder in dict.fromkeys([here.parent, package]):
        for path in sorted(folder.rglob("*.py")):
            source = path.read_bytes()
            if b"mdpnet_env.jit" in source:
                digest.update(source)
    return digest.hexdigest()[:16]


@functools.cache
def _cache_folder(package: Path) -> Path | None:
    """Where the package's kernels are kept, or None if that cannot be written."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mdpnet", appauthor=False)
    folder = Path(root) / _digest(package)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def _announce() -> None:
    print("mdpnet: compiling, which only a first run does.", file=sys.stderr, flush=True)


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        _announce()

    def on_end(self, _: object) -> None:
        pass


class Kernel(Generic[P, R]):
    """A compiled function that Python calls."""

    def __init__(self, function: Callable[P, R]) -> None:
        self._function = function
        self.__doc__ = function.__doc__
        top = sys.modules[function.__module__.partition(".")[0]]
        self._package = Path(str(top.__file__)).parent
        _digest(self._package)  # Taken now, so that it describes the source that was imported.

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.entry(*args)(*args, **kwargs)

    def entry(self, *examples: Any) -> Callable[..., R]:
        """The machine code for arguments of these types.

        Calling it skips numba's dispatch, which takes microseconds for a NamedTuple. Nothing then checks
        the types, so give it only arrays of the examples' dtype, dimensions and order.
        """
        signature = tuple(numba.typeof(example) for example in examples)
        with _COMPILING:
            if signature not in self._dispatcher.overloads:
                with self._alone(), event.install_listener("numba:compile", _Announcer()):
                    self._dispatcher.compile(signature)
            return cast(Callable[..., R], self._dispatcher.overloads[signature].entry_point)

    def bind(self, *args: Any, free: int = 0) -> Callable[..., R]:
        """`entry` with the arguments filled in, but for the last `free`, which are examples only."""
        return functools.partial(self.entry(*args), *args[: len(args) - free])

    @functools.cached_property
    def _dispatcher(self) -> Any:
        folder = _cache_folder(self._package)
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(cache=folder is not None, nogil=True, **_OPTIONS)(self._function)
        finally:
            numba.config.CACHE_DIR = usual

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Two processes that cached different signatures of one kernel at once would mix up its files."""
        folder = _cache_folder(self._package)
        name = f"{self._function.__module__}.{self._function.__name__}.lock"
        with FileLock(folder / name) if folder else contextlib.nullcontext():
            yield


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a function for Python to call, with positional arguments."""
    return Kernel(function)
