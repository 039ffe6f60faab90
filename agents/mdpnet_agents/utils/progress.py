"""Reports progress to a callback or as a bar, and counts the usable cores."""

import contextlib
import contextvars
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

Progress: TypeAlias = Callable[[float], None]  # Called with the share of the work that is done.

_BAR: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def reporting(progress: Progress | bool | None, label: str) -> Iterator[Progress]:
    """Turn a public function's `progress` argument into a callback, for the length of a `with` block.

    Args:
        progress: A callback, True for a bar on stderr, or False or None for silence.
        label: The bar's label.
    """
    if callable(progress):
        yield progress
    elif progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputError(f"progress must be True, False or a function of the share done, not {checks.shown(progress)}.")
    elif not progress:
        yield lambda share: None
    else:
        from rich import console
        from rich import progress as bars

        stderr = console.Console(stderr=True)
        columns = *bars.Progress.get_default_columns(), bars.TimeElapsedColumn()  # The clock moves when no share does.
        with bars.Progress(*columns, console=stderr, transient=stderr.is_terminal, redirect_stdout=False) as bar:
            task, token = bar.add_task(label, total=1.0), _BAR.set(bar)
            try:
                yield lambda share: bar.update(task, completed=share)
            finally:
                _BAR.reset(token)


@contextlib.contextmanager
def preparing(label: str) -> Iterator[Progress]:
    """Show an agent's long preparation from its first report on: as a bar, or without a terminal as a line a tenth."""
    with contextlib.ExitStack() as stack:
        shown: list[Progress] = []
        tenths: set[int] = set()

        def say(share: float) -> None:
            if int(10 * share) not in tenths:
                tenths.add(int(10 * share))
                print(f"mdpnet: {label.lower()}, {share:.0%} done.", file=sys.stderr)

        def report(share: float) -> None:
            if not shown and (bar := _BAR.get()):
                stack.callback(bar.remove_task, task := bar.add_task(label, total=1.0))
                shown.append(lambda share: bar.update(task, completed=share))
            elif not shown:
                shown.append(stack.enter_context(reporting(sys.stderr.isatty() or say, label)))
            shown[0](share)

        yield report


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    """The callback for a stage that takes the work from the share `start` to the share `stop`."""
    return lambda share: progress(start + share * (stop - start))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
