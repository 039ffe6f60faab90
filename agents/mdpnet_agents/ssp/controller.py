"""The paper's frame-based drift-plus-penalty controller, for any kind of problem.

On a frame's first slot it freezes Θ and brings J up to date. It then takes the greedy action for that J
until the renewal. The three agents differ only in how they get J.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.agent import BuiltInAgent, Setting, act
from mdpnet_agents.problem import MAX_CELLS
from mdpnet_agents.ssp import iteration, maps
from mdpnet_agents.ssp.iteration import Iterate
from mdpnet_env import checks
from mdpnet_env.arrays import Array, Floats, Ints
from mdpnet_env.dynamics import Layout
from mdpnet_env.jit import implements, routine

MAX_WINDOW = 100_000
MAX_UPDATES = 10_000
_CLOCK = np.dtype([("slot", np.int64), ("updates", np.int64), ("in_frame", np.int64)])


class FramePolicy(NamedTuple):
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
def _start_frame(policy: FramePolicy, theta: Floats) -> None:
    clock = policy.clock[0]
    if len(policy.past):
        theta = policy.past[max(clock["slot"] + 1 - len(policy.past), 0) % len(policy.past)]
    for index in range(len(theta)):
        policy.frozen[index] = theta[index]
    if policy.sampled:
        maps.weigh_samples(policy.bellman, clock["slot"] + 1)
    maps.prepare(policy.bellman, policy.V, policy.frozen)
    if policy.updates == 0:
        iteration.solve(policy.bellman, policy.iterate, policy.V, policy.frozen)
    for _ in range(policy.updates):
        clock["updates"] += 1
        iteration.relax(policy.bellman, policy.iterate, 1.0 / clock["updates"])


@implements(act, FramePolicy)
def _act(policy: FramePolicy, observation: Floats, action: Ints) -> None:
    clock, theta = policy.clock[0], observation[policy.layout.theta : policy.layout.size]
    if policy.sampled:
        maps.remember(policy.bellman, clock["slot"], observation)
    if len(policy.past):
        for index in range(len(theta)):
            policy.past[clock["slot"] % len(policy.past), index] = theta[index]
    if not clock["in_frame"]:
        _start_frame(policy, theta)
    weights = theta if policy.live else policy.frozen
    maps.greedy(policy.bellman, observation, policy.V, weights, policy.iterate.values, False, action)
    clock["in_frame"] = observation[policy.layout.renewal] == 0
    clock["slot"] += 1


class _FrameController(BuiltInAgent):
    def __init__(self, setting: Setting, sampled: bool, window: int, updates: int, delayed: bool, live: bool) -> None:
        super().__init__(setting)
        self._sampled, self._updates = sampled, updates
        most = min(MAX_WINDOW, MAX_CELLS // setting.problem.dynamics.layout.size)
        self._window = checks.whole("window", window, 1, most)
        self._delayed, self._live = checks.flag("delayed", delayed), checks.flag("live", live)
        self.new_policy()  # A problem that is too large is refused now, not on the first slot.

    def new_policy(self) -> FramePolicy:
        problem = self.setting.problem
        weights = len(problem.dynamics.cost_names)
        return FramePolicy(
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
        window: int = 50,
        updates: int = 1,
        delayed: bool = False,
        live: bool = False,
    ) -> None:
        super().__init__(setting, True, window, checks.whole("updates", updates, 1, MAX_UPDATES), delayed, live)


class ExactController(_FrameController):
    """The paper's algorithm with J* of each frame, from the known distribution."""

    def __init__(self, setting: Setting, *, window: int = 50, delayed: bool = False, live: bool = False) -> None:
        super().__init__(setting, False, window, 0, delayed, live)


class EmpiricalController(_FrameController):
    """The paper's algorithm with the fixed point of the sampled map in each frame."""

    def __init__(self, setting: Setting, *, window: int = 50, delayed: bool = False, live: bool = False) -> None:
        super().__init__(setting, True, window, 0, delayed, live)
