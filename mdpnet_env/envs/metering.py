"""Counts the steps that a learner takes, and what they cost."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.utils.arrays import Floats

OVERDRAFT = 1.1  # Lets a learner finish its last rollout.
UNTOLD = "A learner is told no rate or chance, so it has no network. Read task.structure, or env.unwrapped.structure."
_ONE_PROCESS = (
    "A learner's environments cannot be copied, branched or sent to another process, since their steps are counted. "
    "For many at once, use task.make_vec."
)

_Step = Callable[..., tuple[float, float, int, bool]]
_current: contextvars.ContextVar["Meter | None"] = contextvars.ContextVar("meter", default=None)


class Meter:
    """One learner's budget of steps. Every environment that is made inside `running` reports to it."""

    def __init__(self, budget: int) -> None:
        self.budget, self.steps, self.paid = budget, 0, 0.0
        self.believed = False  # Whether it was shown beliefs, which come from the true chains.
        self.declared = False  # Whether it has an environment that cannot be counted. It then declares its budget.
        self._most, self._process, self._accounts = int(OVERDRAFT * budget), os.getpid(), list[Floats]()

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise InputError(_ONE_PROCESS)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def take(self, steps: int) -> None:
        if self.steps + steps > self._most:
            raise InputError(
                f"The learner asked for more than {self._most:,} steps, which is {OVERDRAFT:g} × its budget of "
                f"{self.budget:,}. Each sub-environment's step counts, in evaluations too. Shorten its rollouts, or "
                "raise --steps."
            )
        self.steps += steps

    def counting(self, step: _Step) -> _Step:
        """A single environment's compiled step, counted."""

        def counted(*arguments: int) -> tuple[float, float, int, bool]:
            self.take(1)
            result = step(*arguments)
            self.paid += result[1]
            return result

        return counted

    def account(self, size: int) -> Floats:
        """An array to which a vector environment adds its penalties, which is quicker than summing them."""
        self._accounts.append(np.zeros(size))
        return self._accounts[-1]

    @property
    def mean_cost(self) -> float | None:
        return float(self.paid + sum(map(np.sum, self._accounts))) / self.steps if self.steps else None


def current() -> Meter | None:
    if (meter := _current.get()) and meter._process != os.getpid():
        raise InputError(_ONE_PROCESS)
    return meter
