"""The evaluator's environments under `keep_limits`. The guard lies beneath every wrapper and form of action."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpnet_agents.controllers.guard import Terms, override_all
from mdpnet_env import NetworkEnv, NetworkVectorEnv
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.utils.arrays import Ints


class GuardedEnv(NetworkEnv):
    def __init__(self, terms: Terms, model: Dynamics, **arguments: Any) -> None:
        super().__init__(model, **arguments)
        self.guard = terms.guard(model)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A planner's copy is not guarded."""
        return object.__new__, (NetworkEnv,), {key: one for key, one in self.__getstate__().items() if key != "guard"}

    def _bind(self) -> Callable[..., tuple[float, float, int, bool]]:
        step, multi, flat = super()._bind(), self._config.options.multi, np.zeros(1, dtype=np.int64)
        override = override_all.bind(self.guard, self._observation[None], multi, self._asked if multi else flat)

        def guarded(key: int, slot: int, index: int) -> tuple[float, float, int, bool]:
            flat[0] = index
            override()
            return step(key, slot, int(flat[0]))

        self._step = guarded
        return guarded


class GuardedVectorEnv(NetworkVectorEnv):
    def __init__(self, terms: Terms, count: int, model: Dynamics, **arguments: Any) -> None:
        super().__init__(count, model, **arguments)
        self.guard, example = terms.guard(model, count), np.zeros(0, dtype=np.int64)
        self._override = override_all.bind(
            self.guard, self._batch.observations, self._config.options.multi, example, free=1
        )

    def _read(self, actions: Any, calls: Any) -> Ints:
        self._override(asked := super()._read(actions, calls).copy())
        return asked
