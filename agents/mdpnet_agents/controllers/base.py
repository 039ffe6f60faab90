"""The base class of the built-in agents: `predict`, and the compiled `act` that compiled runs call too."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import Space

from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.compile.jit import kernel
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Layout
from mdpnet_env.envs.config import action_space
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import in_cost_units
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats, Ints

LEAST_COST = 1e-3  # Of a drop, as a share of the highest. At 0, admitting and dropping would tie.


@dataclass(frozen=True)
class Setting:
    """The problem, V and form of action that an agent is built for."""

    problem: Problem  # The agent's model, which need not be the truth.
    V: float
    multi: bool  # The form of the actions that `predict` returns.


@dataclass
class Memory:
    """The `state` that `predict` returns. It is updated in place, so copy it deeply to branch a run."""

    owner: str
    states: list[Any]


def act(agent: Any, observation: Floats, action: Ints) -> None:
    """Choose an action vector and update the memory in `agent`, a NamedTuple of the agent's own type."""
    raise NotImplementedError


@kernel
def _predict(agent: Any, layout: Layout, box: Floats, observation: Floats, action: Ints, multi: bool) -> int:
    """Act, and return the flat action (0 with `multi`), or −1 − i if entry i of the observation cannot occur."""
    for at in range(layout.size):
        value = observation[at]
        if not box[0, at] <= value <= box[1, at] or (at < layout.theta and value != int(value)):
            return -1 - at
    act(agent, observation, action)
    return 0 if multi else dynamics.flatten(layout.action_sizes, action)


class BuiltInAgent(ABC):
    """An agent that reads only observations, and whose decisions are compiled."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._token = uuid.uuid4().hex
        self._memory: Memory | None = None
        self._entry: Callable[..., int] | None = None
        self._sampler: BuiltInAgent | None = None
        self.dynamics = setting.problem.dynamics
        self._layout, self._box = self.dynamics.layout, np.array([self.dynamics.low, self.dynamics.reachable])
        # With reward="frame" the frozen Θ follows.
        self._sizes = (self._layout.size, self._layout.size + len(self.dynamics.cost_names))

    @abstractmethod
    def new_state(self) -> Any:
        """Return the first argument of `act` for a new run, with an empty memory and its own scratch space."""

    @property
    def action_space(self) -> Space[Any]:
        return action_space(self.dynamics, self.setting.multi)

    def stochastic(self) -> "BuiltInAgent":
        """Return the agent that acts for this one when `deterministic=False`."""
        self._sampler = self._sampler or self._new_sampler()
        return self._sampler or self

    def _new_sampler(self) -> "BuiltInAgent | None":
        """A twin that draws its actions, or None if this agent would act no differently."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_entry": None}

    def reset(self) -> None:
        """Forget everything seen."""
        self._memory = self._sampler = None

    def predict(
        self,
        observation: Any,
        state: Memory | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Memory]:
        """Choose the action for one slot, as stable-baselines3's `predict` does. Call it once a slot.

        Args:
            observation: The environment's own observation, or a batch of them.
            state: The state that an earlier call returned. None continues from the last call.
            episode_start: A flag for each observation, which clears the agent's memory of that sub-environment.
            deterministic: False makes a trained policy sample its action.
            action_masks: Not read, because the agent works out any mask that it needs.

        Returns:
            The action or the batch of actions, and the agent's state.

        Raises:
            InputError: The observation cannot come from the agent's environment, or the state is another agent's.
        """
        if not deterministic and (sampler := self.stochastic()) is not self:
            return sampler.predict(observation, state, episode_start)
        try:
            rows = np.ascontiguousarray(observation, dtype=np.float64)
        except (TypeError, ValueError):
            raise self._misfit(checks.shown(observation)) from None
        if rows.ndim > 2 or rows.shape[-1] not in self._sizes or not len(rows):
            raise self._misfit(f"the shape {rows.shape}")
        memory = self._recall(state, 1 if rows.ndim == 1 else len(rows), episode_start)
        multi = self.setting.multi
        if rows.ndim == 1:
            action = np.empty(len(self._layout.action_sizes), dtype=np.int64)
            index = self._act(memory.states[0], rows, action)
            return (action if multi else np.int64(index)), memory
        actions = np.empty((len(rows), len(self._layout.action_sizes)), dtype=np.int64)
        indices = list(map(self._act, memory.states, rows, actions))
        return (actions if multi else np.array(indices, dtype=np.int64)), memory

    def _act(self, agent: Any, observation: Floats, action: Ints) -> int:
        if self._entry is None:
            self._entry = _predict.entry(agent, self._layout, self._box, np.zeros(0), action, False)
        index = self._entry(agent, self._layout, self._box, observation, action, self.setting.multi)
        if index < 0:
            raise self._misfit(f"{observation[-1 - index]} at position {-1 - index}")
        return index

    def _recall(self, state: Memory | None, batch: int, episode_start: Any) -> Memory:
        memory = self._memory if state is None else state
        if state is not None and not (
            isinstance(state, Memory) and state.owner == self._token and len(state.states) == batch
        ):
            raise InputError("state must be what this agent returned for a batch of this size, or None.")
        if memory is None or len(memory.states) != batch:
            memory = Memory(self._token, [self.new_state() for _ in range(batch)])
        elif episode_start is not None and np.count_nonzero(episode_start):
            if np.size(episode_start) not in (1, batch):
                raise InputError(f"episode_start must have one flag for each of the {batch} observations.")
            for row in np.flatnonzero(np.broadcast_to(np.ravel(episode_start), batch)):
                memory.states[row] = self.new_state()
        self._memory = memory
        return memory

    def _misfit(self, found: str) -> InputError:
        return InputError(
            f"A built-in agent reads its environment's own observation of {self._sizes[0]} numbers, but got "
            f"{found}. Give it the observation from before any wrapper or normalisation."
        )


class NetworkAgent(BuiltInAgent):
    """A built-in agent that runs on networks only, and not on general MDPs."""

    dynamics: NetworkDynamics


class PricedAgent(NetworkAgent):
    """A controller whose prices are sized for drops that cost up to 1, and whose model has its costs scaled so."""

    def __init__(self, setting: Setting) -> None:
        source = setting.problem.dynamics.source
        scaled, _ = in_cost_units(source, LEAST_COST)
        super().__init__(setting if scaled is source else replace(setting, problem=problem_of(scaled)))
