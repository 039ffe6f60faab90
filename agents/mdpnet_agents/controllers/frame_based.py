"""The paper's frame-based drift-plus-penalty controller, for any kind of problem.

On a frame's first slot it freezes Θ and brings J up to date. It then takes the greedy action for that J
until the renewal. The three agents differ only in how they get J.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import BuiltInAgent, Setting, act
from mdpnet_agents.solvers.frames import iteration, maps
from mdpnet_agents.solvers.frames.iteration import Iterate
from mdpnet_agents.solvers.frames.problem import DEFAULT_WINDOW, MAX_CELLS, MAX_WINDOW
from mdpnet_env.compile.jit import implements, routine
from mdpnet_env.core.dynamics import Layout
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints

MAX_UPDATES = 10_000
_CLOCK = np.dtype([("slot", np.int64), ("updates", np.int64), ("in_frame", np.int64)])


class FrameState(NamedTuple):
    layout: Layout
    V: float
    sampled: bool
    updates: int  # Robbins-Monro updates a frame; 0 solves for the fixed point instead.
    live: bool
    bellman: Any
    iterate: Iterate
    frozen: Floats  # (L + N,): the frame's weights.
    past: Floats  # (window, L + N): Θ beside each sample. No rows unless the weights are delayed.
    clock: Array  # One `_CLOCK` record.


@routine
def _start_frame(agent: FrameState, theta: Floats) -> None:
    clock = agent.clock[0]
    if len(agent.past):
        theta = agent.past[max(clock["slot"] + 1 - len(agent.past), 0) % len(agent.past)]
    for index in range(len(theta)):
        agent.frozen[index] = theta[index]
    if agent.sampled:
        maps.weigh_samples(agent.bellman, clock["slot"] + 1)
    maps.prepare(agent.bellman, agent.V, agent.frozen)
    if agent.updates == 0:
        iteration.solve(agent.bellman, agent.iterate, agent.V, agent.frozen)
    for _ in range(agent.updates):
        clock["updates"] += 1
        iteration.relax(agent.bellman, agent.iterate, 1.0 / clock["updates"])


@implements(act, FrameState)
def _act(agent: FrameState, observation: Floats, action: Ints) -> None:
    clock, theta = agent.clock[0], observation[agent.layout.theta : agent.layout.ages]
    if agent.sampled:
        maps.remember(agent.bellman, clock["slot"], observation)
    if len(agent.past):
        for index in range(len(theta)):
            agent.past[clock["slot"] % len(agent.past), index] = theta[index]
    if not clock["in_frame"]:
        _start_frame(agent, theta)
    weights = theta if agent.live else agent.frozen
    maps.greedy(agent.bellman, observation, agent.V, weights, agent.iterate.values, False, action)
    clock["in_frame"] = observation[agent.layout.renewal] == 0
    clock["slot"] += 1


class _FrameController(BuiltInAgent):
    def __init__(self, setting: Setting, sampled: bool, window: int, updates: int, delayed: bool, live: bool) -> None:
        super().__init__(setting)
        self._sampled, self._updates = sampled, updates
        most = min(MAX_WINDOW, MAX_CELLS // setting.problem.dynamics.layout.size)
        self._window = checks.whole("window", window, 1, most)
        self._delayed, self._live = checks.flag("delayed", delayed), checks.flag("live", live)
        self.new_state()  # A problem that is too large is refused now, not on the first slot.

    def new_state(self) -> FrameState:
        problem = self.setting.problem
        weights = len(problem.dynamics.cost_names)
        return FrameState(
            layout=problem.dynamics.layout,
            V=self.setting.V,
            sampled=self._sampled,
            updates=self._updates,
            live=self._live,
            bellman=problem.sampled_map(self._window) if self._sampled else problem.exact_map(),
            iterate=problem.new_iterate(banded=self._updates == 0),
            frozen=np.zeros(weights),
            past=np.zeros((self._window if self._delayed else 0, weights)),
            clock=np.zeros(1, dtype=_CLOCK),
        )


class RobbinsMonroController(_FrameController):
    """The paper's simulation: model-free, with Robbins-Monro updates of J from past samples."""

    def __init__(
        self,
        setting: Setting,
        *,
        window: int = DEFAULT_WINDOW,
        updates: int = 1,
        delayed: bool = False,
        live: bool = False,
    ) -> None:
        super().__init__(setting, True, window, checks.whole("updates", updates, 1, MAX_UPDATES), delayed, live)


class ExactController(_FrameController):
    """The paper's algorithm with J* of each frame, from the known distribution."""

    def __init__(
        self, setting: Setting, *, window: int = DEFAULT_WINDOW, delayed: bool = False, live: bool = False
    ) -> None:
        super().__init__(setting, False, window, 0, delayed, live)


class EmpiricalController(_FrameController):
    """The paper's algorithm with the fixed point of the sampled map in each frame."""

    def __init__(
        self, setting: Setting, *, window: int = DEFAULT_WINDOW, delayed: bool = False, live: bool = False
    ) -> None:
        super().__init__(setting, True, window, 0, delayed, live)
