"""The native vector environments, which match `SyncVectorEnv` slot for slot."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mdpnet_env.core import streams
from mdpnet_env.core.dynamics import Dynamics, Scene
from mdpnet_env.envs import batching, metering
from mdpnet_env.envs.concealed import Concealed
from mdpnet_env.envs.config import RENDER_FPS, ConfigView, EnvConfig, infeasible, snapshot
from mdpnet_env.envs.state import LastOutcome
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks, threads
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

MAX_ENVS = 2**20
_SLOT_INFOS = ("penalty", "costs", "action", "repaired")
_MODES = {"next-step": AutoresetMode.NEXT_STEP, "same-step": AutoresetMode.SAME_STEP}


class _Calls(NamedTuple):
    """The compiled calls, with rules and options bound."""

    begin: list[Callable[..., None]]  # One for each sub-environment.
    inside: Callable[..., bool]
    step: list[Callable[..., int]]  # One for each stretch of sub-environments with the same network.
    check: list[Callable[..., int]]  # Likewise, and only with `strict`.
    convert: list[Callable[..., None]]  # Likewise, and only with `actions="scores"`.


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for name, known in _MODES.items():
        if mode in (name, known, known.value):
            return known
    return _MODES[checks.choice("autoreset_mode", mode, _MODES)]


def _only(infos: dict[str, Any], present: Flags) -> dict[str, Any]:
    """Keep the infos of some sub-environments as Gymnasium does: zero elsewhere, and with `_key` flags."""
    kept: dict[str, Any] = {}
    for key in (*_SLOT_INFOS, "action_mask"):
        kept[key], kept[f"_{key}"] = infos[key].copy(), present.copy()
        kept[key][~present] = 0
    return kept


class NetworkVectorEnv(ConfigView, VectorEnv[Floats, Any, Array]):
    """`num_envs` copies of `NetworkEnv`, stepped by one compiled loop. Make it with `gym.make_vec`.

    `reset(seed=s)` gives sub-environment i the seed s + i.

    Args:
        num_envs: The number of sub-environments.
        network: As for `NetworkEnv`, or a list with one for each sub-environment. All must have the same spaces.
        max_episode_steps: The slots after which an episode is truncated. None or −1 means never.
        autoreset_mode: `"next-step"`, `"same-step"`, or that `AutoresetMode`.
        **arguments: The other arguments of `NetworkEnv`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    # A wrapper may set this to a function from a sub-environment's index to the network of its next episode.
    _next_network: Callable[[int], Any] | None = None

    def __init__(
        self,
        num_envs: int = 1,
        network: Any = "paper",
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1, MAX_ENVS)
        listed = isinstance(network, list | tuple)
        if listed and len(network) != self.num_envs:
            raise InputError(f"network lists {len(network)} networks for num_envs={self.num_envs}. Give one for each.")
        self._config = config = self._make_config(network[0] if listed else network, arguments)
        self._dynamics = [config.dynamics] * self.num_envs
        if listed:
            distinct = {key: config.stand_in(one) for key, one in {id(one): one for one in network}.items()}
            self._dynamics = [distinct[id(one)] for one in network]
        if config.render_mode is not None:
            checks.choice("render_mode for a vector environment", config.render_mode, self.metadata["render_modes"])
        self.render_mode = config.render_mode
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        unlimited = max_episode_steps in (None, -1)
        horizon = 2**62 if unlimited else checks.whole("max_episode_steps", max_episode_steps, 1)
        self.single_observation_space, self.single_action_space = config.observation_space, config.action_space
        self.observation_space = batch_space(config.observation_space, self.num_envs)
        self.action_space = batch_space(config.action_space, self.num_envs)

        components = len(config.dynamics.layout.action_sizes)
        self._batch = batching.Batch(
            horizon=horizon,
            keys=np.zeros(self.num_envs, dtype=np.int64),
            slots=np.zeros(self.num_envs, dtype=np.int64),
            ended=np.zeros(self.num_envs, dtype=np.bool_),
            observations=np.zeros((self.num_envs, config.size)),
            latents=np.zeros((self.num_envs, config.dynamics.latent_size), dtype=np.int64),
            masks=np.zeros((self.num_envs, config.mask_size), dtype=np.int8),
            actions=np.zeros((self.num_envs, components), dtype=np.int64),
            drops=np.zeros((self.num_envs, config.dynamics.delay_count)),
            flows=np.zeros((self.num_envs, *config.dynamics.new_outcome().flows.shape)),
            scratch=np.zeros(components, dtype=np.int64),
        )
        self._converted = np.zeros_like(self._batch.actions)  # What scores stand for.
        self._resting = False  # Some episode is over, and the next step begins it again.
        self._flags = np.zeros((8, self.num_envs), dtype=np.bool_)  # A step's three flags, then the five `_key` infos.
        self._flags[3:] = True
        self._costs_shape = self.num_envs, len(self.cost_names)
        self._generators: dict[int, np.random.Generator] = {}
        self._scenes: list[Scene] = []  # Before the last step; kept only for rendering.
        self._concealed = Concealed(self._batch.observations, self._dynamics)
        self._calls: _Calls | None = None
        self._meter = metering.current()
        self._paid = self._meter.account(self.num_envs) if self._meter else np.zeros(0)

    def _make_config(self, network: Any, arguments: dict[str, Any]) -> EnvConfig:
        return EnvConfig(network, **arguments, episodic=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_calls": None}

    @property
    def networks(self) -> tuple[Any, ...]:
        """Each sub-environment's network."""
        self._require_told()
        return tuple(dynamics.source for dynamics in self._dynamics)

    @property
    def last_outcome(self) -> LastOutcome:
        """Read-only views of the last step's `observation`, `action`, `drops` and `joined`, a row for each."""
        batch = self._batch
        return LastOutcome.of(self._config.dynamics, batch.observations, batch.actions, batch.drops, batch.flows)

    def _state_arrays(self) -> dict[str, Array]:
        self._require_reset()
        names = "keys", "slots", "ended", "observations", "latents", "masks"
        return {name: getattr(self._batch, name) for name in names} | self._concealed.arrays()

    def set_state(self, state: Mapping[str, Array]) -> None:
        super().set_state(state)
        self._resting, self._scenes = bool(self._batch.ended.any()), []

    def _unbind(self) -> None:
        self._calls = None

    def action_masks(self) -> Flags:
        """Return a boolean row for each sub-environment, true for the actions that it allows now."""
        self._require_reset()
        return self._batch.masks.astype(np.bool_)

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
        dynamics, given = self._config.read_reset(options)
        seeds = self._seeds(seed)
        indices = np.flatnonzero(chosen).tolist()
        for index in indices:
            if seeds[index] is not None or index not in self._generators:
                self._generators[index] = seeding.np_random(seeds[index])[0]
        super().reset(seed=seeds[0])
        self._begin(indices, given, dynamics)
        self._concealed.observe(chosen.astype(np.int64) - 1)
        infos = self._infos(self._new_results())
        self._show_reset(infos, chosen)
        return self._batch.observations.copy(), _only(infos, chosen)

    def step(self, actions: Any) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        calls, batch = self._calls or self._bind(), self._batch
        asked = self._read(actions, calls)
        if self.render_mode is not None:
            self._scenes = [self._snapshot(index) for index in range(self.num_envs)]
        rested = batch.ended.copy() if self._resting else None
        if self._meter:
            self._meter.take(self.num_envs - (0 if rested is None else int(rested.sum())))
        rewards, penalties, _, _, flags, observations = out = self._new_results()
        ended = 0
        for step in calls.step:
            ended += step(asked, out)
        infos = self._infos(out)
        if rested is not None:
            rewards[rested] = 0
            self._begin(np.flatnonzero(rested).tolist())
            self._show_reset(infos, rested)
            observations[rested] = batch.observations[rested]
        if self._meter:
            self._paid += penalties
        if ended:
            self._resting = True
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                self._finish(infos)
                observations[:] = batch.observations
        if self._concealed.any:
            self._concealed.observe(batch.slots)
        return observations, rewards, flags[batching.TERMINATED], flags[batching.TRUNCATED], infos

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        self._require_reset()
        batch = self._batch
        scenes = [
            self._scenes[index]._replace(
                action=batch.actions[index], drops=batch.drops[index], flows=batch.flows[index]
            )
            if slot and self._scenes
            else self._snapshot(index)
            for index, slot in enumerate(batch.slots)
        ]
        return tuple(map(self._config.render, self._dynamics, scenes))

    def _snapshot(self, index: int) -> Scene:
        """The scene of the slot that a sub-environment is about to play."""
        batch, slot = self._batch, int(self._batch.slots[index])
        return snapshot(
            self._dynamics[index], slot, batch.observations[index], batch.latents[index], self._concealed, index
        )

    def _redraw(self, generator: np.random.Generator) -> None:
        self.np_random, self._scenes = generator.spawn(1)[0], []
        for index in self._generators:
            self._generators[index], self._batch.keys[index] = generator.spawn(1)[0], streams.new_key(generator)
            self._concealed.draw_latent(index, self._batch.latents[index], generator)

    def _require_reset(self) -> None:
        if not self._generators:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            return range(checks.whole("seed", seed, 0, 2**128), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed lists {len(seed)} seeds for {self.num_envs} sub-environments. Give one for each.")
        return [None if one is None else checks.whole("seed", one, 0, 2**128) for one in seed]

    def _read(self, actions: Any, calls: _Calls) -> Ints:
        """The actions as one flat array, once it is certain that all can be carried out."""
        usual = type(actions) is np.ndarray and actions.dtype == np.int64 and actions.shape == self.action_space.shape
        asked: Ints
        if calls.convert:
            scores = self._config.read_actions(actions, (self.num_envs,))
            for convert in calls.convert:
                convert(scores)
            return self._converted.ravel()
        if not (usual and calls.inside(asked := actions.ravel())):
            asked = self._config.read_actions(actions, (self.num_envs,)).ravel()
        for check in calls.check:
            if (index := check(asked)) >= 0:
                raise infeasible(f"{np.asarray(actions)[index]} of sub-environment {index}")
        return asked

    def _new_results(self) -> batching.Results:
        count = self.num_envs
        rewards, penalties, flat_actions = np.empty(count), np.empty(count), np.empty(count, np.int64)
        observations = np.empty_like(self._batch.observations)
        return rewards, penalties, np.empty(self._costs_shape), flat_actions, self._flags.copy(), observations

    def _bind(self) -> _Calls:
        self._require_reset()
        config, asked, out = self._config, np.zeros(0, dtype=np.int64), self._new_results()
        calls = _Calls([], batching.inside.bind(config.action_limits, asked, free=1), [], [], [])
        for dynamics, group in itertools.groupby(self._dynamics):
            first = len(calls.begin)
            calls.begin.extend([config.starter(dynamics)] * len(list(group)))
            bound = (dynamics.rules, config.options, self._batch, first, len(calls.begin))
            bind = functools.partial(self._bind_step, dynamics.rules, asked, out)
            calls.step.append(threads.shared(bind, first, len(calls.begin), config.size))
            if config.options.strict:
                calls.check.append(batching.first_infeasible.bind(*bound, asked, free=1))
            if config.scores:
                arrays = self._batch.observations, self._converted, range(first, len(calls.begin))
                calls.convert.append(config.converter(dynamics, *arrays))
        self._calls = calls
        return calls

    def _bind_step(self, rules: Any, asked: Ints, out: batching.Results, first: int, stop: int) -> Callable[..., int]:
        options, batch = self._config.options, self._batch._replace(scratch=self._batch.scratch.copy())
        step = batching.step_kernel(rules, options, batch)
        return step.bind(rules, options, batch, first, stop, asked, out, free=2)

    def _swap(self, models: dict[int, Dynamics]) -> None:
        """Give other networks to sub-environments that are about to begin an episode."""
        self._dynamics = [models.get(index, dynamics) for index, dynamics in enumerate(self._dynamics)]
        self._config.dynamics, self._calls = self._dynamics[0], None
        self._concealed.use(self._dynamics)

    def _begin(self, indices: list[int], given: Floats | None = None, dynamics: Dynamics | None = None) -> None:
        if dynamics is not None:
            self._swap(dict.fromkeys(indices, dynamics))
        elif self._next_network is not None:
            self._swap({index: self._config.stand_in(self._next_network(index)) for index in indices})
        batch, begin, random = self._batch, (self._calls or self._bind()).begin, self._config.random_start
        given = np.zeros(0) if given is None else given
        for index in indices:
            batch.keys[index] = key = streams.new_key(self._generators[index])
            begin[index](key, random, given, batch.observations[index], batch.latents[index], batch.masks[index])
        batch.slots[indices] = 0
        batch.ended[indices] = False
        self._resting = bool(batch.ended.any())

    def _infos(self, out: batching.Results) -> dict[str, Any]:
        _, penalties, costs, flat_actions, flags, _ = out
        return {
            "penalty": penalties,
            "_penalty": flags[3],
            "costs": costs,
            "_costs": flags[4],
            "action": self._batch.actions.copy() if self._config.options.multi else flat_actions,
            "_action": flags[5],
            "repaired": flags[batching.REPAIRED],
            "_repaired": flags[6],
            "action_mask": self._batch.masks.copy(),
            "_action_mask": flags[7],
        }

    def _show_reset(self, infos: dict[str, Any], begun: Flags) -> None:
        """Give the sub-environments that have just begun the infos of a reset."""
        for key in _SLOT_INFOS:
            infos[key][begun] = 0
        infos["action_mask"][begun] = self._batch.masks[begun]

    def _finish(self, infos: dict[str, Any]) -> None:
        """Begin the episodes that have just ended again, and move their last slot to `final_obs` and `final_info`."""
        ended = self._batch.ended.copy()
        indices = np.flatnonzero(ended).tolist()
        last = np.full(self.num_envs, None, dtype=object)
        for index in indices:
            last[index] = self._batch.observations[index].copy()
        infos.update(final_obs=last, _final_obs=ended, final_info=_only(infos, ended), _final_info=ended.copy())
        self._begin(indices)
        self._show_reset(infos, ended)


class FrameVectorEnv(NetworkVectorEnv):
    """`num_envs` copies of `FrameEnv`, stepped by one compiled loop. Make it with `gym.make_vec`.

    Args:
        num_envs, network, max_episode_steps, autoreset_mode: As for `NetworkVectorEnv`.
        **arguments: The other arguments of `FrameEnv`.
    """

    def _make_config(self, network: Any, arguments: dict[str, Any]) -> EnvConfig:
        for name in arguments:
            checks.choice("argument", name, ("V", "actions", "mask", "strict", "render_mode"))
        return EnvConfig(network, start="random", **arguments, episodic=True)
