"""How code is compiled: a few decorators over numba, and a disk cache that cannot go stale.

- `@kernel` marks a function that Python calls. It is cached on disk and releases the GIL.
  `@long_kernel` is the same for one that runs long at each call. It compiles sooner, and is slower to enter.
  `unrolled_kernel` is for one that is made for given sizes. It compiles longer, and runs faster.
- `@inline` and `@routine` mark functions that only compiled code calls.
- `@implements(operation, Kind)` gives a generic operation its body for one NamedTuple type. The choice
  is made while compiling, so one kernel serves every kind of problem or agent and can still be cached.

Compiled code never allocates. It runs without numba's reference counts, which would cost more than a
slot does, so callers pass in the scratch space. It does not check bounds either; set NUMBA_BOUNDSCHECK=1
to have it do so. It reads the fields of a NamedTuple of arrays by name, and never indexes or unpacks one.

numba's own cache misses edits to callees in other files. Ours is a folder named after a digest of every
file that imports this module, so the constants and NamedTuples that kernels use belong in such files. The digest covers
`mdpnet_env`, the kernel's own package, and any other code that has given a body to one of their operations.
"""

import functools
import gc
import hashlib
import sys
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload

from mdpnet_env.compile import compile_cache, linking, references
from mdpnet_env.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PRIVATE = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": linking.HELPER.pipeline}
_COMPILING = threading.RLock()
_outside_bodies: set[str] = set()  # Digests of those whose package is not their operation's.


def inline(function: F) -> F:
    """Compile a small function into its callers."""
    return cast(F, numba.njit(forceinline=True, **_PRIVATE)(function))


@inline
def unsigned(index: int) -> int:
    """An index that is not negative, so that compiled code need not check whether it counts from the end."""
    return np.uint64(index)  # type: ignore[return-value]


def routine(function: F) -> F:
    """Compile a function that is too large or too rarely called to inline."""
    return cast(F, numba.njit(**_PRIVATE)(function))


def implements(operation: Callable[..., Any], kind: type, *, inlined: bool = True) -> Callable[[F], F]:
    """Make the function the body of `operation` wherever its first argument is a `kind`."""

    def register(function: F) -> F:
        def choose(*types: Any) -> F | None:
            return function if getattr(types[0], "instance_class", None) is kind else None

        overload(operation, jit_options={**_PRIVATE, "forceinline": inlined}, strict=False)(choose)
        if _top(function) is not _top(operation):
            # A notebook has no file to hash, so its bodies are compiled anew in each process.
            _outside_bodies.add(_source_digest(function) if hasattr(_top(function), "__file__") else uuid.uuid4().hex)
        return function

    return register


def _top(function: Callable[..., Any]) -> ModuleType:
    return sys.modules[function.__module__.partition(".")[0]]


def _source_digest(function: Callable[..., Any]) -> str:
    """Hash everything that the machine code of the function's package, or of its lone module, depends on."""
    top = _top(function)
    return _digest(*map(Path, getattr(top, "__path__", filter(None, [getattr(top, "__file__", None)]))))


@functools.cache
def _digest(*roots: Path) -> str:
    settings = numba.__version__, numba.config.BOUNDSCHECK, linking.KERNEL is linking.PLAIN
    digest = hashlib.sha256(repr(settings).encode())
    for module in (sys.modules[__name__], linking, references):
        digest.update(Path(str(module.__file__)).read_bytes())
    for root in dict.fromkeys([*map(Path, _top(inline).__path__), *roots]):
        for path in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
            if __name__.encode() in (source := path.read_bytes()):
                digest.update(source)
    return digest.hexdigest()[:16]


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        compile_cache.say_once("compiling, which only a first run does.")

    def on_end(self, _: object) -> None:
        pass


def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Compile with the garbage collector paused, since it would take a tenth of the time and find little."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        dispatcher.compile(signature)
    finally:
        if collecting:
            gc.enable()


class Kernel(Generic[P, R]):
    """A compiled function that Python calls."""

    def __init__(self, function: Callable[P, R], style: linking.Style = linking.KERNEL) -> None:
        self._function, self._style = function, style
        self._entries: dict[tuple[Any, ...], Callable[..., R]] = {}
        self.__doc__ = function.__doc__
        self._version = _source_digest(function)  # Taken now, to describe the source as imported.
        self._compilers: dict[str, tuple[Any, Path | None]] = {}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.entry(*args)(*args, **kwargs)

    def entry(self, *examples: Any) -> Callable[..., R]:
        """Return the machine code for arguments of these types, loading or compiling it if need be.

        Calling it skips numba's dispatch, which takes microseconds for a NamedTuple. Nothing then checks
        the types, so give it only arrays of the examples' dtype, dimensions and order. Give every integer
        array an explicit dtype: NumPy 1 makes int32 by default on Windows.

        Raises:
            InputError: NUMBA_DISABLE_JIT is set.
        """
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but mdpnet runs only as compiled code. Unset it, or set it to 0."
            )
        signature = self._style.signature(examples)
        if signature not in self._entries:  # Code that is ready does not wait for another thread's compiling.
            with _COMPILING:
                dispatcher, folder = self._compiler()
                if signature not in dispatcher.overloads:
                    turn = compile_cache.turn(folder, self._function, signature)
                    with turn, event.install_listener("numba:compile", _Announcer()):
                        _compile(dispatcher, signature)
                self._entries[signature] = dispatcher.overloads[signature].entry_point
        return self._entries[signature]

    def bind(self, *args: Any, free: int = 0) -> Callable[..., R]:
        """Return `entry` with the arguments filled in, except the last `free`, which are only examples of types."""
        return functools.partial(self.entry(*args), *args[: len(args) - free])

    def _compiler(self) -> tuple[Any, Path | None]:
        """numba's dispatcher for the function with the bodies known so far, and the folder of its cache if any."""
        version = hashlib.sha256(" ".join([self._version, *sorted(_outside_bodies)]).encode()).hexdigest()[:16]
        if version not in self._compilers:
            dispatcher = numba.njit(nogil=True, pipeline_class=self._style.pipeline, **_OPTIONS)(self._function)
            self._compilers[version] = dispatcher, compile_cache.attach(dispatcher, version)
        return self._compilers[version]


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a function for Python to call, with positional arguments."""
    return Kernel(function)


def long_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a function for Python to call, which does many slots or a whole solve at each call."""
    return Kernel(function, linking.LONG_KERNEL)


def unrolled_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a function for Python to call, whose loops have constant lengths and whose arrays never overlap."""
    return Kernel(function, linking.UNROLLED_KERNEL)
