"""Records every slot of one run as arrays, for offline RL, and works out how long its packets waited."""

import functools
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

import gymnasium as gym
import numpy as np

from mdpnet_agents.evaluation.delays import Delays, Followed, by_queue
from mdpnet_agents.evaluation.env_run import Loop
from mdpnet_agents.registry.contender import Agent, ProblemLike
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.utils.progress import Progress, reporting
from mdpnet_env import NetworkEnv
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.envs.config import config_of
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

MAX_RECORDING_BYTES = 4 * 2**30
_BLOCK = 1000  # Slots between reports of progress.


@dataclass(frozen=True, eq=False, repr=False)
class Recording(Mapping[str, Array]):
    """Arrays with a row for each slot, as attributes and as a mapping: `np.savez(path, **recording)` keeps them."""

    observations: Floats
    masks: Flags
    proposed_actions: Array  # The agent's choice. With actions="scores" these are scores, and `actions` are vectors.
    explored: Flags  # A random action took its place.
    actions: Ints  # As carried out, after exploration and repair.
    repaired: Flags
    rewards: Floats
    penalties: Floats
    costs: Floats
    drops: Ints  # By delay queue.
    joined: Ints  # The packets that links brought to each queue. It has no columns unless servers are listed.
    next_observations: Floats
    next_masks: Flags
    terminations: Flags  # Never set.
    truncations: Flags  # Set in the last slot.
    cost_names: tuple[str, ...]
    delays: dict[str, Delays]  # By queue name, in the queues' order. Empty for a general MDP.

    def __getitem__(self, name: str) -> Array:
        if not isinstance(array := vars(self).get(name), np.ndarray):
            raise KeyError(name)
        return array

    def __iter__(self) -> Iterator[str]:
        return (one.name for one in fields(self) if one.name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"Recording({len(self.rewards):,} slots of {', '.join(self)})"


class _Recorder(gym.Wrapper[Floats, Any, Floats, Any]):
    """Explores and records. It lies under the agent's own wrappers, so it sees the true environment."""

    def __init__(self, env: NetworkEnv, slots: int, seed: int, epsilon: float) -> None:
        super().__init__(env)
        self._config = config = config_of(env)
        self._epsilon, self._slot, self._last = epsilon, 0, env.last_outcome
        self._generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))  # Not the events'.
        action = (np.int64, config.action_limits.shape if config.options.multi else ())
        columns: dict[str, tuple[type, tuple[int, ...]]] = {
            "observations": (np.float64, (config.size,)),
            "masks": (np.bool_, (config.mask_size,)),
            "proposed_actions": (np.float64 if config.scores else np.int64, config.action_space.shape or ()),
            "explored": (np.bool_, ()),
            "actions": action,
            "repaired": (np.bool_, ()),
            "rewards": (np.float64, ()),
            "penalties": (np.float64, ()),
            "costs": (np.float64, (len(config.dynamics.cost_names),)),
            "drops": (np.int64, self._last.drops.shape),
            "joined": (np.int64, self._last.joined.shape),
            "next_observations": (np.float64, (config.size,)),
            "next_masks": (np.bool_, (config.mask_size,)),
        }
        most = MAX_RECORDING_BYTES // sum(np.dtype(column).itemsize for column in columns.values())
        if isinstance(slots, numbers.Real) and most < slots < math.inf:
            raise TooLargeError(
                f"A recording holds up to {MAX_RECORDING_BYTES >> 30} GiB, which here is {most:,} slots, not "
                f"{checks.amount(int(slots))}. Record several seeds, one at a time."
            )
        self.slots = slots = checks.whole("slots", slots, 1, most)
        self.arrays: dict[str, Array] = {
            name: np.zeros((slots, *shape), dtype) for name, (dtype, shape) in columns.items()
        }

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._seen = observation.copy(), info["action_mask"].copy()
        return observation, info

    def step(self, action: Any) -> tuple[Floats, Any, bool, bool, dict[str, Any]]:
        if self._slot == self.slots:
            raise InputError("Each step of a recorded run must be one slot. Remove what repeats steps.")
        before, mask = self._seen
        explored = self._epsilon > 0 and self._generator.random() < self._epsilon
        if explored:
            self._config.read_actions(action)  # The environment will not see it, so check it here.
        result = self.env.step(self._random_action(mask) if explored else action)
        after, reward, _, _, info = result
        row = (before, mask, action, explored, info["action"], info["repaired"], reward, info["penalty"], info["costs"])
        ends = self._last.drops, self._last.joined, after, info["action_mask"]
        for array, value in zip(self.arrays.values(), (*row, *ends), strict=True):
            array[self._slot] = value
        self._seen = after.copy(), info["action_mask"].copy()
        self._slot += 1
        return result

    def _random_action(self, mask: Array) -> Any:
        if self._config.scores:  # They have no mask, and all are feasible.
            return self._generator.uniform(-1, 1, self.action_space.shape)
        parts = np.split(mask, np.cumsum(self._config.action_limits)[:-1])
        picks = np.array([self._generator.choice(np.flatnonzero(part)) for part in parts])
        return picks if self._config.options.multi else picks[0]


def record(
    agent: Agent,
    network: ProblemLike = "paper",
    *,
    V: float = DEFAULT_V,
    slots: int = 10_000,
    seed: int = 0,
    epsilon: float = 0.0,
    deterministic: bool = True,
    progress: Progress | bool | None = None,
) -> Recording:
    """Play one run from empty queues, and keep every slot.

    Args:
        agent: One policy, in any form that `evaluate` takes.
        network: A preset's name, a network file, a dict, a `Network` or a general `MDP`.
        V: The weight of the penalty.
        slots: The length of the run.
        seed: Fixes the events. The run is the one that `evaluate` scores for this seed.
        epsilon: The probability that a slot's action is replaced by a uniform draw from the mask. Exploring leaves
            the arrivals, channels and renewals as they were.
        deterministic: Passed on to the agent's `predict`.
        progress: True for a progress bar, or a function to call with the share of the run that is done.

    Returns:
        The arrays that docs/recording.md describes, and each queue's packet delays.

    Raises:
        TooLargeError: If the arrays would take more than 4 GiB.
    """
    V, epsilon = checks.real("V", V), checks.real("epsilon", epsilon, 0, 1)
    seed = checks.whole("seed", seed, 0, 2**63 - 1)
    problem = problem_of(network)
    policy = one_policy(agent, problem, V, "record")
    attach = functools.partial(_Recorder, slots=slots, seed=seed, epsilon=epsilon)
    loop = Loop(problem.dynamics, policy, V, [seed], checks.flag("deterministic", deterministic), attach)
    recorder = cast(_Recorder, loop.runs[0].env)
    slots, model = recorder.slots, problem.dynamics
    followed = Followed(loop, model, horizon=slots + 1)
    with reporting(progress, "Recording") as report:
        for done in range(0, slots, _BLOCK):
            report(done / slots)
            followed.advance(min(_BLOCK, slots - done))
        report(1.0)
    return Recording(
        **recorder.arrays,
        terminations=np.zeros(slots, dtype=np.bool_),
        truncations=np.arange(slots) == slots - 1,
        cost_names=problem.dynamics.cost_names,
        delays=by_queue(model, followed.lines[0].counts) if isinstance(model, NetworkDynamics) else {},
    )
