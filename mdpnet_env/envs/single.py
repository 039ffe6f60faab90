"""The single Gymnasium environments."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from mdpnet_env.core import streams
from mdpnet_env.core.dynamics import DEFAULT_V, Scene
from mdpnet_env.envs import metering, stepping
from mdpnet_env.envs.concealed import Concealed
from mdpnet_env.envs.config import RENDER_FPS, RENDER_MODES, ConfigView, EnvConfig, infeasible, snapshot
from mdpnet_env.envs.state import LastOutcome
from mdpnet_env.utils.arrays import Array, Flags, Floats

_INT64 = np.dtype(np.int64)
_FIRST_SLOT, _LATER_SLOT = np.zeros(1, dtype=np.int64), np.ones(1, dtype=np.int64)


class NetworkEnv(ConfigView, gym.Env[Floats, Any]):
    """The scheduler of a network with K delay queues and N stability queues.

    docs/notation.md defines the symbols, and docs/environment.md has the details.

    ## Action
    `[pick, …, drop, …]`: a pick per server (0 idles, i + 1 serves queue i) and a drop count per delay
    queue. With `actions="discrete"`, that vector's row-major index. An infeasible action is repaired. With
    `actions="scores"`, a score for each queue and an admission for each delay queue, from −1 to 1: the feasible queues
    with the best scores are served, and the share (1 + admission)/2 of the arrivals is admitted.

    Where servers are listed, picks, scores and channels are by link. The pick j + 1 takes the server's j-th link, and a
    link with a negative score is never taken.

    ## Observation
    | Part (see `split`) | Length | Meaning |
    |---|---|---|
    | `arrivals` | K + N | A, this slot's new packets |
    | `channels` | K + N | S, the packets that each channel can carry; if hidden, S of the last slot's picks, else −1 |
    | `renewal` | 1 | 1 if the delay queues are emptied after this slot |
    | `delay_backlog` | K | z |
    | `virtual_backlog` | L | X, one per limit |
    | `stability_backlog` | N | Q |
    | `ages` | Σ deadlines | for each queue with a deadline, its packets that came 1, 2, … slots ago |
    | `frozen_theta` | L + N | Θ = (X, Q) at the frame's start; only with `reward="frame"` |

    ## Reward
    With y₀ the cost of drops, holding and energy, and ℒ = ½(`virtual_weight`·‖X‖² + ‖Q‖²):
    `"drift"` is −(ℒ′ − ℒ + V·y₀), `"frame"` is −(V·y₀ + frozen Θ·costs), and `"penalty"` is −y₀.

    ## Start and end
    Queues start empty, or with `start="random"` at a random Θ, on the scale of V or of holding costs. `reset`
    takes the options `z`, `theta` and `network`. The task never terminates.

    ## Info
    `penalty`, `costs`, `action` (as carried out), `repaired` and `action_mask`. After a reset, all but
    the mask are zero.

    Args:
        network: A preset's name, the path of a network file, a dict of its keys, a `Network` or an `MDP`.
        V: The weight of the penalty against the queues' drift.
        reward: `"drift"`, `"frame"` or `"penalty"`.
        virtual_weight: The weight of the virtual queues X in the drift.
        start: `"empty"` or `"random"`.
        actions: `"discrete"`, `"multi"` or `"scores"`.
        mask: `"feasible"`, or `"work-conserving"` to allow only actions that waste no server.
        strict: Raise on an infeasible action instead of repairing it.
        render_mode: `"ansi"`, `"rgb_array"`, `"human"` or None.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        network: Any = "paper",
        *,
        V: float = DEFAULT_V,
        reward: str = "drift",
        virtual_weight: float = 1,
        start: str = "empty",
        actions: str = "discrete",
        mask: str = "feasible",
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self._set_up(EnvConfig(network, V, reward, virtual_weight, start, actions, mask, strict, render_mode))

    def _set_up(self, config: EnvConfig) -> None:
        self._config, self._meter = config, metering.current()
        self.observation_space, self.action_space = config.observation_space, config.action_space
        self.render_mode = config.render_mode
        action = np.zeros_like(config.dynamics.layout.action_sizes)
        self._mask, self._latent = np.zeros(config.mask_size, dtype=np.int8), config.dynamics.new_latent()
        self._observation = np.zeros(config.size)
        self._concealed = Concealed(self._observation, [config.dynamics])
        self._run = stepping.Episode(
            self._observation, self._latent, self._mask, action, action.copy(), config.dynamics.new_outcome()
        )
        self._costs, self._asked, self._done = self._run.outcome.costs, self._run.scratch, action
        self._vector_shape = action.shape if config.options.multi and not config.scores else None
        self._flat_actions = 0 if config.options.multi else config.mask_size
        self._key = 0
        self._slot = -1  # Until the first reset.
        self._scene: Scene | None = None
        self._window: Any = None
        self._unbind()

    def _unbind(self) -> None:
        self._begin: Callable[..., None] | None = None
        self._convert: Callable[..., None] | None = None
        self._step: Callable[..., tuple[float, float, int, bool]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_begin": None, "_convert": None, "_step": None, "_window": None}

    @property
    def network(self) -> Any:
        """The `Network`, or general MDP, that is being run."""
        self._require_told()
        return self._config.dynamics.source

    @property
    def last_outcome(self) -> LastOutcome:
        """Read-only views of the last step's `observation`, `action`, `drops` and `joined`."""
        _, drops, flows = self._run.outcome
        return LastOutcome.of(self._config.dynamics, self._observation, self._run.action, drops, flows)

    def _state_arrays(self) -> dict[str, Array]:
        self._require_reset()
        own: dict[str, Array] = {"observations": self._observation, "latents": self._latent, "masks": self._mask}
        own |= {"keys": np.array(self._key, np.int64), "slots": np.array(self._slot, np.int64)}
        return own | self._concealed.arrays()

    def set_state(self, state: Mapping[str, Array]) -> None:
        super().set_state(state)
        self._key, self._slot = int(state.get("keys", self._key)), int(state.get("slots", self._slot))

    def action_masks(self) -> Flags:
        """Return a boolean array that is true for the actions allowed in this slot."""
        self._require_reset()
        return self._mask.astype(np.bool_)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        config = self._config
        dynamics, given = config.read_reset(options)
        super().reset(seed=seed)
        if dynamics is not None:
            config.dynamics = dynamics
            self._concealed.use([dynamics])
            self._unbind()
        self._begin = self._begin or config.starter(config.dynamics)
        self._key, self._slot = streams.new_key(self.np_random), 0
        self._begin(self._key, config.random_start, given, self._observation, self._latent, self._mask)
        self._concealed.observe(_FIRST_SLOT)
        if self.render_mode is not None:
            self._show(self._snapshot())
        # Libraries that store infos, such as Minari and TorchRL, need the keys that a step has.
        info = {
            "penalty": 0.0,
            "costs": np.zeros_like(self._costs),
            "action": 0 if self._flat_actions else np.zeros_like(self._run.action),
            "repaired": False,
            "action_mask": self._mask.copy(),
        }
        return self._observation.copy(), info

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        kind = type(action)
        # The usual cases are too quick to afford a call. The kernel checks a vector's range.
        if kind is np.ndarray and action.dtype is _INT64 and action.shape == self._vector_shape:
            self._asked[...], index = action, 0
        elif not ((kind is int or kind is np.int64) and 0 <= (index := int(action)) < self._flat_actions):
            index = self._read(action)
        scene = None if self.render_mode is None else self._snapshot()
        reward, penalty, done, repaired = (self._step or self._bind())(self._key, self._slot, index)
        if done == stepping.REFUSED:
            self._config.read_actions(action)
            raise infeasible(action)
        if self._concealed.any:
            self._concealed.observe(_LATER_SLOT)
        if scene is not None:
            self._show(self._played(scene))
        self._slot += 1
        info = {
            "penalty": penalty,
            "costs": self._costs.copy(),
            "action": done if self._flat_actions else self._done.copy(),
            "repaired": repaired,
            "action_mask": self._mask.copy(),
        }
        return self._observation.copy(), reward, False, False, info

    def render(self) -> Any:
        """Return the slot last played (after a reset, the first) as text or an RGB array, or show it in a window."""
        if self.render_mode is None:
            gym.logger.warn('There is nothing to render. Pass render_mode, such as "ansi", to gym.make.')
            return None
        self._require_reset()
        assert self._scene is not None
        frame = self._config.render(self._config.dynamics, self._scene)
        if self.render_mode != "human":
            return frame
        if self._window is None:
            from mdpnet_env.rendering.window import Window

            self._window = Window(self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def _require_reset(self) -> None:
        if self._slot < 0:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _bind(self) -> Callable[..., tuple[float, float, int, bool]]:
        self._require_reset()
        self._step = stepping.step.bind(self._config.dynamics.rules, self._config.options, self._run, 0, 0, 0, free=3)
        if self._meter:
            self._step = self._meter.counting(self._step)
        return self._step

    def _read(self, action: Any) -> int:
        """The flat index of any other form of action. A vector goes to where the kernel looks for it."""
        rows = self._config.read_actions(action)
        if self._flat_actions:
            return int(rows[0, 0])
        if self._config.scores:
            arrays = self._observation[None], self._run.scratch[None], range(1)
            self._convert = self._convert or self._config.converter(self._config.dynamics, *arrays)
            self._convert(rows)
        else:
            self._run.scratch[:] = rows[0]
        return 0

    def _redraw(self, generator: np.random.Generator) -> None:
        self.np_random = generator.spawn(1)[0]
        if self._slot >= 0:
            self._key = streams.new_key(generator)
            self._concealed.draw_latent(0, self._latent, generator)
            self._scene = self._scene and self._snapshot()

    def _snapshot(self) -> Scene:
        """The scene of the slot that is about to be played."""
        return snapshot(self._config.dynamics, self._slot, self._observation, self._latent, self._concealed, 0)

    def _played(self, scene: Scene) -> Scene:
        """The last slot's snapshot, with its action, drops and flows."""
        _, drops, flows = self._run.outcome
        return scene._replace(action=self._run.action.copy(), drops=drops.copy(), flows=flows.copy())

    def _show(self, scene: Scene) -> None:
        self._scene = scene
        if self.render_mode == "human":
            self.render()


class FrameEnv(NetworkEnv):
    """The paper's shortest-path problem as an episodic task: one frame, with Θ frozen.

    Θ is drawn at each reset on the scale of V, or given as the reset option `theta`. The observation shows
    it throughout. The reward is −(V·y₀ + Θ·costs), and the episode terminates with the renewal slot, so the
    best expected return is −J*(0), the optimal frame cost from empty delay queues.

    Args:
        network, V, actions, mask, strict, render_mode: As for `NetworkEnv`.
    """

    def __init__(
        self,
        network: Any = "paper",
        *,
        V: float = DEFAULT_V,
        actions: str = "discrete",
        mask: str = "feasible",
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self._set_up(EnvConfig(network, V, "frame", 1, "random", actions, mask, strict, render_mode, episodic=True))

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        renewal = bool(self._observation[self._config.dynamics.layout.renewal])
        observation, reward, _, _, info = super().step(action)
        return observation, reward, renewal, False, info
