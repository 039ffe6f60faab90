"""Checks an environment's arguments and derives its spaces, for single and vector environments alike."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from mdpnet_env.core.dynamics import DEFAULT_V, MAX_FLAT_ACTIONS, THETA_BOUND, Dynamics, Scene, flat_action_count
from mdpnet_env.envs import metering, stepping
from mdpnet_env.envs.concealed import Concealed
from mdpnet_env.envs.specs import json_ready
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.mdp import MDP
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network import Network
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.scores import to_actions
from mdpnet_env.network.structure import Structure
from mdpnet_env.rendering import as_image, as_text
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints

ACTION_FORMS = ("discrete", "multi", "scores")
RENDER_MODES = ["ansi", "rgb_array", "human"]
RENDER_FPS = 4
_REWARDS = {"drift": stepping.DRIFT, "frame": stepping.FRAME, "penalty": stepping.PENALTY}


def dynamics_of(source: Any) -> Dynamics:
    """The dynamics of anything that a user may pass as `network`."""
    if isinstance(source, Dynamics):
        return source
    if isinstance(source, MDP):
        return MDPDynamics(source)
    return NetworkDynamics(Network.load(source))


def action_space(dynamics: Dynamics, multi: bool) -> spaces.Space[Any]:
    if multi:
        return spaces.MultiDiscrete(dynamics.layout.action_sizes)
    if (count := flat_action_count(dynamics)) > MAX_FLAT_ACTIONS:
        raise TooLargeError(
            f'actions="discrete" would have {checks.amount(count)} flat actions; the limit is '
            f'{MAX_FLAT_ACTIONS:,}. Use actions="multi".'
        )
    return spaces.Discrete(count)


def split(parts: Mapping[str, slice], observation: Any) -> dict[str, Array]:
    """Views of the parts of one observation or of a batch, once its size is known to fit them."""
    observation, size = np.asarray(observation), max(part.stop for part in parts.values())
    if observation.shape[-1:] != (size,):
        raise InputError(f"An observation has {size} numbers; this has the shape {observation.shape}.")
    return {name: observation[..., part] for name, part in parts.items()}


class EnvConfig:
    """The checked arguments of a `NetworkEnv`. With `episodic`, an episode is one frame with Θ frozen."""

    def __init__(
        self,
        network: Any,
        V: float = DEFAULT_V,
        reward: str = "drift",
        virtual_weight: float = 1,
        start: str = "empty",
        actions: str = "discrete",
        mask: str = "feasible",
        strict: bool = False,
        render_mode: str | None = None,
        *,
        episodic: bool = False,
    ) -> None:
        self.dynamics = dynamics_of(network)
        self.episodic = episodic
        self.random_start = checks.choice("start", start, ("empty", "random")) == "random"
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self.options = stepping.Options(
            V=checks.real("V", V),
            virtual_weight=checks.real("virtual_weight", virtual_weight),
            reward=stepping.EPISODE if episodic else _REWARDS[checks.choice("reward", reward, _REWARDS)],
            multi=checks.choice("actions", actions, ACTION_FORMS) != "discrete",
            conserving=checks.choice("mask", mask, ("feasible", "work-conserving")) != "feasible",
            strict=checks.flag("strict", strict),
        )
        self.scores = actions == "scores"  # They become action vectors, so `options.multi` is set too.
        self.action_space = action_space(self.dynamics, self.options.multi)
        if self.scores:
            if not isinstance(self.dynamics, NetworkDynamics):
                raise InputError('actions="scores" ranks queues, which a general MDP lacks. Use actions="discrete".')
            rules = self.dynamics.rules
            self.action_space = spaces.Box(-1, 1, (len(rules.links) + rules.delay_count,), np.float32)
        self._check_frames(self.dynamics)
        sizes = self.dynamics.layout.action_sizes
        self.mask_size = int(sizes.sum()) if self.options.multi else flat_action_count(self.dynamics)
        self.action_limits = sizes if self.options.multi else np.array([self.mask_size], dtype=np.int64)

        low, high = self.dynamics.low, self.dynamics.high
        self.parts = self.dynamics.parts()
        if self.options.reward == stepping.FRAME:
            self.parts["frozen_theta"] = slice(len(high), len(high) + len(self.dynamics.cost_names))
            high = np.concatenate([high, high[self.dynamics.layout.queues]])
        self.observation_space = spaces.Box(np.pad(low, (0, len(high) - len(low))), high, dtype=np.float64)
        self.size = len(high)

    def _check_frames(self, dynamics: Dynamics) -> None:
        if self.options.reward in (stepping.FRAME, stepping.EPISODE) and not dynamics.renewal_probability:
            raise InputError(
                'mdpnet/Frame-v0 and reward="frame" need frames, and with renewal_probability = 0 none ever ends. Use '
                'another id, such as mdpnet/Paper-v0, with this network and reward="drift" or reward="penalty".'
            )

    def split(self, observation: Any) -> dict[str, Array]:
        return split(self.parts, observation)

    def stand_in(self, network: Any) -> Dynamics:
        """The dynamics of another network, once it is known to have this environment's spaces."""
        other = dynamics_of(network)
        if other.spaces != self.dynamics.spaces:
            raise InputError(
                "network: the new network must have the same spaces, so the same queues, limits, servers, links, "
                "buffer, channel_state and largest arrivals and channels. Make a new environment for it."
            )
        self._check_frames(other)
        return other

    def read_reset(self, options: Mapping[str, Any] | None) -> tuple[Dynamics | None, Floats]:
        """The network that a reset swaps in, if any, and the `given` start for `stepping.begin`."""
        layout = self.dynamics.layout
        given = np.full(layout.size, -1.0)
        if options is None:
            return None, given
        if not isinstance(options, Mapping):
            raise InputError(f"options must be a dict, not {checks.shown(options)}.")
        for key in options:
            checks.choice("reset option", key, ("z", "theta", "network"))
        if options.get("z") is not None:
            given[layout.state] = _vector("z", options["z"], self.dynamics.reachable[layout.state], whole_from=0)
            if isinstance(self.dynamics, NetworkDynamics):
                _set_ages(self.dynamics, given)
        if options.get("theta") is not None:
            count = len(self.dynamics.cost_names)
            # In a frame episode Θ is only a weight.
            whole_from = layout.limit_count if self.dynamics.counts_packets and not self.episodic else count
            given[layout.queues] = _vector("theta", options["theta"], np.full(count, THETA_BOUND), whole_from)
        return (None if options.get("network") is None else self.stand_in(options["network"])), given

    def read_actions(self, actions: Any, batch: tuple[int, ...] = ()) -> Array:
        """Actions as an int64 row per sub-environment (float64 for scores), or an error if any is outside the space."""
        try:
            array = np.asarray(actions)
        except (TypeError, ValueError):
            array = np.asarray(None)
        fits = array.shape == (*batch, *(self.action_space.shape or ()))
        if self.scores and fits and array.dtype.kind in "iuf" and np.isfinite(array).all():
            return np.array(array, dtype=np.float64, order="C").reshape(-1, array.shape[-1])
        if not self.scores and fits and array.dtype.kind in "iu":
            rows = np.ascontiguousarray(array, dtype=np.int64).reshape(-1, len(self.action_limits))
            if (rows.view(np.uint64) < self.action_limits.view(np.uint64)).all():
                return rows
        each = f", one for each of {batch[0]} sub-environments" if batch else ""
        raise InputError(
            f"The action {checks.shown(actions)} is outside the action space: give "
            f"{'finite numbers' if self.scores else 'integers'} in {self.action_space}{each}."
        )

    def starter(self, dynamics: Dynamics) -> Callable[..., None]:
        """`stepping.begin`, waiting for (key, random, given, observation, latent, mask)."""
        scratch = np.zeros_like(dynamics.layout.action_sizes)
        examples = (0, False, np.zeros(0), np.zeros(0), dynamics.new_latent(), np.zeros(0, dtype=np.int8))
        fixed = dynamics.rules, self.options, dynamics.holding, scratch
        return stepping.begin.bind(*fixed, *examples, free=len(examples))

    def converter(self, dynamics: Dynamics, observations: Floats, actions: Ints, rows: range) -> Callable[..., None]:
        """`to_actions` for these rows, waiting for the scores."""
        scratch, scores = np.zeros(dynamics.rules.queue_count), np.zeros((0, 0))
        return to_actions.bind(dynamics.rules, observations, actions, rows.start, rows.stop, scratch, scores, free=1)

    def render(self, dynamics: Dynamics, scene: Scene) -> Any:
        return (as_text if self.render_mode == "ansi" else as_image)(dynamics, scene)


def snapshot(
    dynamics: Dynamics, slot: int, observation: Floats, latent: Ints, concealed: Concealed, index: int
) -> Scene:
    """The scene of a slot that has not been played yet, in run `index` of `concealed`."""
    if not dynamics.hidden:
        return Scene(slot, observation.copy())
    known = concealed.channels(index)
    return Scene(slot, observation.copy(), hidden=np.column_stack([latent[: len(known)], known]))


def infeasible(action: Any) -> InputError:
    return InputError(
        f"The action {action} is infeasible in this slot, and strict=True. Choose one that action_masks() allows."
    )


def _set_ages(model: NetworkDynamics, start: Floats) -> None:
    """Make a start's packets as new as they can be."""
    for queue in np.flatnonzero(model.deadlines).tolist():
        most = model.by_age(model.high, queue)
        held = checks.whole(f"z[{queue}]", float(start[model.layout.state][queue]), 0, int(most.sum()))
        model.by_age(start, queue)[:] = np.diff(np.minimum(most.cumsum(), held), prepend=0)


def _vector(name: str, value: Any, high: Floats, whole_from: int) -> Floats:
    entries = checks.reals(name, value, len(high), 0, THETA_BOUND)
    for at in range(whole_from, len(high)):
        checks.whole(f"{name}[{at}]", float(entries[at]), 0, int(high[at]))
    return entries


class ConfigView:
    """The attributes that single and vector environments share."""

    _config: EnvConfig
    _spec: EnvSpec | None = None
    _meter: metering.Meter | None = None  # A learner's, which counts the steps.

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made. Its `to_json` also takes a `Network` or a path."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec and self._meter:
            spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"network": "untold"})
        self._spec = spec and json_ready(spec)

    def _require_told(self) -> None:
        if self._meter:
            raise InputError(metering.UNTOLD)

    @property
    def structure(self) -> Structure | None:
        """The queues, links, costs and limits, without any rate or chance. None for a general MDP."""
        model = self._config.dynamics
        return Structure.of(model) if isinstance(model, NetworkDynamics) else None

    def _unbind(self) -> None:
        """Forget the compiled calls. They hold the rules and options, and are bound again on first use."""
        raise NotImplementedError

    def _redraw(self, generator: np.random.Generator) -> None:
        """Keep the present observation, and draw the future and all that it does not show afresh."""
        raise NotImplementedError

    def _state_arrays(self) -> dict[str, Array]:
        """The arrays that hold the episodes in progress."""
        raise NotImplementedError

    def get_state(self) -> dict[str, Array]:
        """Copy the episodes in progress, for a checkpoint. It tells their future, so hide it from agents."""
        return {name: array.copy() for name, array in self._state_arrays().items()}

    def set_state(self, state: Mapping[str, Array]) -> None:
        """Continue saved episodes. Later ones still follow the last seed of `reset`, and wrappers keep their own state.

        Args:
            state: What `get_state` returned on the same network with the same arguments, or some of its entries.
        """
        arrays = self._state_arrays()
        if not isinstance(state, Mapping):
            raise InputError(f"state must be what get_state returned, not {checks.shown(state)}.")
        for name, given in state.items():
            own = arrays[checks.choice("part of the state", name, arrays)]
            if not isinstance(given, np.ndarray) or (given.shape, given.dtype) != (own.shape, own.dtype):
                raise InputError(f"state[{name!r}] does not fit. Give the state of an environment that was made alike.")
        for name, given in state.items():
            arrays[name][...] = given

    @property
    def V(self) -> float:
        """The weight of the penalty. Change it with `set_V`."""
        return self._config.options.V

    def set_V(self, V: float) -> None:
        """Change the weight of the penalty from the next step on.

        Args:
            V: The new weight. In a vector environment it is every sub-environment's.
        """
        self._config.options = self._config.options._replace(V=checks.real("V", V))
        self._unbind()

    @property
    def cost_names(self) -> tuple[str, ...]:
        """Labels for `info["costs"]`, which are also the order of Θ and of the optimum's duals."""
        return self._config.dynamics.cost_names

    def split(self, observation: Any) -> dict[str, Array]:
        """Name the parts of an observation.

        Args:
            observation: One observation or a batch, from before any wrapper.

        Returns:
            A view of each part, such as `"channels"` or `"stability_backlog"`, by name.
        """
        return self._config.split(observation)


def config_of(env: Any) -> EnvConfig:
    """The configuration under a wrapped, vector or stable-baselines3 environment."""
    inner = getattr(env, "unwrapped", env)
    if isinstance(inner, ConfigView):
        return inner._config
    if hasattr(inner, "get_attr"):
        first = inner.get_attr("unwrapped")[0]
        if isinstance(first, ConfigView):
            return first._config
    raise InputError(f"{checks.shown(env)} is not an mdpnet environment. Make one with gym.make('mdpnet/Paper-v0').")
