"""The native vector environments, which match `SyncVectorEnv` slot for slot."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mdpnet_env import checks, stepping, streams
from mdpnet_env.arrays import Array, Flags, Floats, Ints
from mdpnet_env.dynamics import Scene
from mdpnet_env.errors import InputError
from mdpnet_env.task import RENDER_FPS, Task, TaskView, infeasible

MAX_MEMBERS = 2**20
_MODES = {"next-step": AutoresetMode.NEXT_STEP, "same-step": AutoresetMode.SAME_STEP}


class _Calls(NamedTuple):
    """The compiled calls, with rules and options bound."""

    begin: list[Callable[..., None]]  # One for each member.
    step: list[Callable[..., None]]  # One for each stretch of members with the same network.
    check: list[Callable[..., int]]  # Likewise, and only with `strict`.


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for name, known in _MODES.items():
        if mode in (name, known, known.value):
            return known
    return _MODES[checks.choice("autoreset_mode", mode, _MODES)]


def _batched(values: dict[str, Array], present: Flags | None, members: int) -> dict[str, Any]:
    """Infos as Gymnasium batches them: zero where a member has no value, and `_key` telling which do."""
    if present is None:
        flags = np.ones((len(values), members), dtype=np.bool_)
        return {**values, **{f"_{key}": row for key, row in zip(values, flags, strict=True)}}
    infos: dict[str, Any] = {}
    if present.any():
        for key, value in values.items():
            infos[key], infos[f"_{key}"] = value.copy(), present.copy()
            infos[key][~present] = 0
    return infos


class NetworkVectorEnv(TaskView, VectorEnv[Floats, Any, Array]):
    """`num_envs` copies of `NetworkEnv`, stepped by one compiled loop. Make it with `gym.make_vec`.

    It takes `NetworkEnv`'s arguments, and `network` may be a list with one network for each member.
    `autoreset_mode` is `"next-step"`, `"same-step"` or that `AutoresetMode`. `max_episode_steps` of None
    or −1 means no limit. `reset(seed=s)` gives member i the seed s + i.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        network: Any = "paper",
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        self.num_envs = members = checks.whole("num_envs", num_envs, 1, MAX_MEMBERS)
        listed = isinstance(network, list | tuple)
        if listed and len(network) != members:
            raise InputError(f"network lists {len(network)} networks for num_envs={members}. Give one for each.")
        self._task = task = self._make_task(network[0] if listed else network, arguments)
        self._dynamics = [task.dynamics] * members
        if listed:
            distinct = {key: task.stand_in(one) for key, one in {id(one): one for one in network}.items()}
            self._dynamics = [distinct[id(one)] for one in network]
        if task.render_mode is not None:
            checks.choice("render_mode for a vector environment", task.render_mode, self.metadata["render_modes"])
        self.render_mode = task.render_mode
        self.metadata = {**self.metadata, "autoreset_mode": _autoreset_mode(autoreset_mode)}
        unlimited = max_episode_steps in (None, -1)
        self._horizon = 2**62 if unlimited else checks.whole("max_episode_steps", max_episode_steps, 1)
        self.single_observation_space, self.single_action_space = task.observation_space, task.action_space
        self.observation_space = batch_space(task.observation_space, members)
        self.action_space = batch_space(task.action_space, members)

        components = len(task.dynamics.layout.action_sizes)
        self._runs = stepping.Runs(
            keys=np.zeros(members, dtype=np.int64),
            slots=np.zeros(members, dtype=np.int64),
            resting=np.zeros(members, dtype=np.bool_),
            observations=np.zeros((members, task.size)),
            actions=np.zeros((members, components), dtype=np.int64),
            drops=np.zeros((members, task.dynamics.delay_count)),
            scratch=np.zeros(components, dtype=np.int64),
        )
        self._masks = np.zeros((members, task.mask_size), dtype=np.int8)
        self._generators: dict[int, np.random.Generator] = {}
        self._seen = self._runs.observations.copy()  # Before the last step; kept only for rendering.
        self._calls: _Calls | None = None

    def _make_task(self, network: Any, arguments: dict[str, Any]) -> Task:
        return Task(network, **arguments, episodic=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_calls": None}

    @property
    def networks(self) -> tuple[Any, ...]:
        """Each member's network."""
        return tuple(dynamics.source for dynamics in self._dynamics)

    def set_V(self, V: float) -> None:
        """Change the penalty's weight for every member, from the next step on."""
        self._task.set_V(V)
        self._calls = None

    def action_masks(self) -> Flags:
        """The allowed actions, a row for each member."""
        self._require_reset()
        return self._masks.astype(np.bool_)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        options = dict(options or {})
        chosen = np.ones(self.num_envs, dtype=np.bool_)
        if "reset_mask" in options:
            self._require_reset()
            chosen = np.asarray(options.pop("reset_mask"))
            if chosen.dtype != np.bool_ or chosen.shape != (self.num_envs,):
                raise InputError(f"reset_mask must be an array of {self.num_envs} booleans.")
        dynamics, given = self._task.read_reset(options)
        seeds = self._seeds(seed)
        members = np.flatnonzero(chosen).tolist()
        for member in members:
            if seeds[member] is not None or member not in self._generators:
                self._generators[member] = seeding.np_random(seeds[member])[0]
            if dynamics is not None:
                self._dynamics[member], self._calls = dynamics, None
        self._task.dynamics = self._dynamics[0]
        super().reset(seed=seeds[0])
        self._begin(members, given)
        return self._runs.observations.copy(), _batched({"action_mask": self._masks}, chosen, self.num_envs)

    def step(self, actions: Any) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        self._require_reset()
        task, runs, members = self._task, self._runs, self.num_envs
        asked = task.read_actions(actions, (members,))
        calls = self._calls or self._bind()
        for check in calls.check:
            if (member := check(asked)) >= 0:
                raise infeasible(f"{np.asarray(actions)[member]} of member {member}")
        if self.render_mode is not None:
            self._seen = runs.observations.copy()
        if task.episodic:
            terminated = (runs.observations[:, task.dynamics.layout.renewal] != 0) & ~runs.resting
        else:
            terminated = np.zeros(members, dtype=np.bool_)

        out = self._new_results()
        for call in calls.step:
            call(asked, out)
        played = None
        if runs.resting.any():
            played = ~runs.resting
            self._begin(np.flatnonzero(runs.resting).tolist())
        truncated = runs.slots >= self._horizon
        ended = terminated | truncated
        values: dict[str, Array] = {
            "penalty": out.penalties,
            "costs": out.costs,
            "action": runs.actions.copy() if task.options.multi else out.flat_actions,
            "repaired": out.repaired,
        }
        final: dict[str, Any] = {}
        if self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            runs.resting[:] = ended
        elif ended.any():
            final, played = self._finish(ended, values), ~ended
        infos = _batched(values, played, members)
        infos.update(final, action_mask=self._masks.copy(), _action_mask=np.ones(members, dtype=np.bool_))
        return runs.observations.copy(), out.rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        self._require_reset()
        runs = self._runs
        scenes = [
            Scene(int(slot) - 1, self._seen[member], runs.actions[member], runs.drops[member])
            if slot
            else Scene(0, runs.observations[member], None, None)
            for member, slot in enumerate(runs.slots)
        ]
        return tuple(map(self._task.render, self._dynamics, scenes))

    def _require_reset(self) -> None:
        if not self._generators:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            return range(checks.whole("seed", seed, 0, 2**128), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed lists {len(seed)} seeds for {self.num_envs} members. Give one for each.")
        return [None if one is None else checks.whole("seed", one, 0, 2**128) for one in seed]

    def _new_results(self) -> stepping.Results:
        members = self.num_envs
        return stepping.Results(
            rewards=np.zeros(members),
            penalties=np.zeros(members),
            costs=np.zeros((members, len(self.cost_names))),
            flat_actions=np.zeros(members, dtype=np.int64),
            repaired=np.zeros(members, dtype=np.bool_),
            masks=self._masks,
        )

    def _bind(self) -> _Calls:
        calls = _Calls([], [], [])
        asked: Ints = np.zeros((1, 1), dtype=np.int64)
        out = self._new_results()
        for dynamics, group in itertools.groupby(self._dynamics):
            first = len(calls.begin)
            calls.begin.extend([self._task.starter(dynamics)] * len(list(group)))
            bound = (dynamics.rules, self._task.options, self._runs, first, len(calls.begin))
            calls.step.append(stepping.step_members.bind(*bound, asked, out, free=2))
            if self._task.options.strict:
                calls.check.append(stepping.first_infeasible.bind(*bound, asked, free=1))
        self._calls = calls
        return calls

    def _begin(self, members: list[int], given: Floats | None = None) -> None:
        runs, begin, random = self._runs, (self._calls or self._bind()).begin, self._task.random_start
        given = np.zeros(0) if given is None else given
        for member in members:
            runs.keys[member] = key = streams.new_key(self._generators[member])
            begin[member](key, random, given, runs.observations[member], self._masks[member])
        runs.slots[members] = 0
        runs.resting[members] = False

    def _finish(self, ended: Flags, values: dict[str, Array]) -> dict[str, Any]:
        """Reset the members that ended in this step, and return their last observations and infos."""
        members = np.flatnonzero(ended).tolist()
        last = np.full(self.num_envs, None, dtype=object)
        for member in members:
            last[member] = self._runs.observations[member].copy()
        info = _batched({**values, "action_mask": self._masks}, ended, self.num_envs)
        self._begin(members)
        return {
            "final_obs": last,
            "_final_obs": ended.copy(),
            "final_info": info,
            "_final_info": ended.copy(),
        }


class FrameVectorEnv(NetworkVectorEnv):
    """`num_envs` copies of `FrameEnv`, with its arguments."""

    def _make_task(self, network: Any, arguments: dict[str, Any]) -> Task:
        for name in arguments:
            checks.choice("argument", name, ("V", "actions", "mask", "strict", "render_mode"))
        return Task(network, start="random", **arguments, episodic=True)
