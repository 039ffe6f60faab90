"""The environment: episodes, rewards and observations around the slot's rule."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import Space

from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.envs import metering, stepping
from mdpnet_env.envs.config import EnvConfig, dynamics_of
from mdpnet_env.errors import InputError
from mdpnet_env.jax import draws
from mdpnet_env.jax.draws import Event
from mdpnet_env.jax.slot import Packets, Slot
from mdpnet_env.jax.tables import Params, Traced, Wiring, params_of, total
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import UNSEEN
from mdpnet_env.network.structure import Structure
from mdpnet_env.network.support import ANY_KEYS
from mdpnet_env.utils import checks
from mdpnet_env.wrappers import rewards, shaped_envs
from mdpnet_env.wrappers.shaped import ShapedFeatures

SUPPORT = ANY_KEYS.without("trace")
_ENDLESS = 2**31 - 1


class Known(NamedTuple):
    """What is known of each hidden channel, as in `ChannelBelief`."""

    news: Traced  # The last slot's value, if it was picked.
    last: Traced
    age: Traced
    law: Traced  # Of its chain's state.


class State(NamedTuple):
    """An episode in progress. Its `event` has the true channels, so show a policy only the observation."""

    time: Traced
    event: Event
    packets: Packets
    frozen: Traced  # Θ at the frame's start, or None unless the reward needs it.
    known: Known | None


def _laws(edges: Traced) -> Traced:
    return jnp.diff(edges, prepend=0.0, append=1.0)


def _model(network: Any) -> NetworkDynamics:
    SUPPORT.require("The JAX environment", model := dynamics_of(network), "Use gym.make or gym.make_vec.")
    assert isinstance(model, NetworkDynamics)
    return model


class Environment:
    """Pure functions of a key, a state and `Params`, so that `jit`, `vmap` and `scan` work. `make` builds one."""

    def __init__(self, config: EnvConfig, steps: int, shaped: bool) -> None:
        self._config, self._options, self._model = config, config.options, _model(config.dynamics)
        self._wiring, self._shaped = Wiring(self._model), ShapedFeatures(config) if shaped else None
        self.default_params: Params = params_of(self._model, steps, config.options.V, config.options.virtual_weight)
        self.structure, self.cost_names = Structure.of(self._model), self._model.cost_names

    def action_space(self, params: Params | None = None) -> Space[Any]:
        """Return the Gymnasium space of the actions."""
        return self._config.action_space

    def observation_space(self, params: Params | None = None) -> Space[Any]:
        """Return the Gymnasium space of the observations, which are float32 here."""
        return self._shaped.space if self._shaped else self._config.observation_space

    def split(self, observation: Traced) -> dict[str, Traced]:
        """Name the parts of an observation that is not shaped, or of a batch."""
        if observation.shape[-1:] != (self._config.size,):
            raise InputError(f"An observation has {self._config.size} numbers; this has the shape {observation.shape}.")
        return {name: observation[..., part] for name, part in self._config.parts.items()}

    def params_for(self, networks: Sequence[Any]) -> Params:
        """Return the params of several networks, stacked on a first axis for `vmap`.

        Args:
            networks: Those with this one's spaces, links and sizes of chains, such as `network.scaled(load)`.
        """
        if not (isinstance(networks, list | tuple) and networks):
            raise InputError(f"networks must be a list of networks, not {checks.shown(networks)}.")
        own, found = self.default_params, []
        for network in networks:
            model = _model(self._config.stand_in(network))
            found.append(params_of(model, own.max_steps_in_episode, own.V, own.virtual_weight))
            shapes = [jax.tree.map(jnp.shape, vars(one)) for one in (own, found[-1])]
            if shapes[0] != shapes[1] or not self._wiring.fits(Wiring(model)):
                raise InputError("networks: each needs this one's routes, conflicts, sure links and sizes of chains.")
        stacked: Params = jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)
        return stacked

    def _slot(self, state: State, params: Params) -> Slot:
        return Slot(self._wiring, params, state.event, state.packets)

    def action_mask(self, state: State, params: Params | None = None) -> Traced:
        """Return 1 for each allowed choice of each component of the action, end to end."""
        return self._slot(state, params or self.default_params).mask(self._options.conserving)

    def observe(self, state: State, params: Params) -> Traced:
        """Return the observation of a state."""
        event, known, count = state.event, state.known, len(self._model.names)
        parts = [event.arrivals, known.news if known else event.channels, event.renewal[None], *state.packets]
        parts += [] if state.frozen is None else [state.frozen]
        if not (shaped := self._shaped):
            return jnp.concatenate(parts, dtype=jnp.float32)
        channels = event.channels
        if known:
            channels = (known.law * (1 - params.counts[count:]).sum(axis=-1)).sum(axis=-1)
            parts += [known.last, known.age, channels]
        entries = (jnp.concatenate(parts, dtype=jnp.float32) - shaped.low)[shaped.table.columns]
        bounded = 2 * entries / (shaped.table.bends * entries + shaped.table.scales) - 1
        sendable = jnp.minimum(channels, self._slot(state, params).waiting[self._wiring.queue])
        return jnp.concatenate([bounded, sendable / shaped.rates], dtype=jnp.float32)

    def begin(self, event: Event, theta: Traced, params: Params) -> State:
        """Return the state in which an episode starts, given its first event."""
        layout, count, known = self._model.layout, len(self._model.names), None
        if self._model.hidden:
            unseen = jnp.full_like(event.channels, UNSEEN)
            known = Known(unseen, unseen, jnp.ones_like(unseen), _laws(params.moves[count:, 0]))
        z, ages = (jnp.zeros(size, jnp.float32) for size in (self._wiring.delayed, layout.size - layout.ages))
        frozen = theta if self._options.reward == stepping.FRAME else None
        return State(jnp.int32(0), event, Packets(z, theta, ages), frozen, known)

    def _learn(self, known: Known, taken: Traced, channels: Traced, params: Params) -> Known:
        wiring, count = self._wiring, len(self._model.names)
        seen = (wiring.sharing.total(taken) > 0)[wiring.leader]
        likelihood = _laws(params.counts[count:])[np.arange(len(seen)), :, channels.astype(jnp.int32)]
        law = known.law * jnp.where(seen[:, None], likelihood + 1e-30, 1)
        law = ((law / law.sum(axis=1, keepdims=True))[..., None] * _laws(params.moves[count:, 1:])).sum(axis=1)
        return Known(
            jnp.where(seen, channels, UNSEEN), jnp.where(seen, channels, known.last), known.age * ~seen + 1, law
        )

    def _reward(self, state: State, theta: Traced, penalty: Traced, costs: Traced, params: Params) -> Traced:
        if self._options.reward == stepping.PENALTY:
            return -penalty
        model, before, V = self._model, state.packets.theta, params.V
        if state.frozen is None:
            weights = jnp.where(np.arange(len(costs)) < len(model.limits), params.virtual_weight, 1)
            reward = -V * penalty - 0.5 * total(weights * (theta - before) * (theta + before))
        else:
            reward, before = -V * penalty - total(state.frozen * costs), state.frozen
        if not self._shaped:
            return reward
        if model.holding:
            return reward / rewards.holding_scale(params.queues, model.queues["delayed"], V, jnp)
        return (reward / jnp.maximum(V + jnp.sqrt(total(before**2)), 1)).clip(
            -rewards.DEFAULT_CLIP, rewards.DEFAULT_CLIP
        )

    def advance(
        self, state: State, action: Traced, luck: Traced, following: Event, params: Params
    ) -> tuple[State, Traced, dict[str, Traced]]:
        """Play one slot, drawing nothing. Return the next state, the reward and the info.

        Args:
            state, action, params: As for `step`.
            luck: For each link, the uniform draw that settles its transmission.
            following: The next slot's event.
        """
        slot, action, space = self._slot(state, params), jnp.asarray(action), self._config.action_space
        if action.shape != space.shape or jnp.issubdtype(action.dtype, jnp.floating) != self._config.scores:
            raise InputError(f"The action is {action.dtype} of shape {action.shape}, but the space is {space}.")
        taken, drops, repaired = (*slot.from_scores(action), False) if self._config.scores else slot.repair(action)
        packets, penalty, costs = slot.carry_out(taken, drops, luck)
        frozen = None if state.frozen is None else jnp.where(state.event.renewal, packets.theta, state.frozen)
        known = state.known and self._learn(state.known, taken, state.event.channels, params)
        info = {"penalty": penalty, "costs": costs, "action": slot.vector(taken, drops), "repaired": repaired}
        reward = self._reward(state, packets.theta, penalty, costs, params)
        return State(state.time + 1, following, packets, frozen, known), reward, info

    def _first(self, key: Traced, params: Params) -> State:
        theta = draws.start(self._wiring, key, params.V)
        theta = theta if self._config.random_start else jnp.zeros_like(theta)
        return self.begin(draws.event(self._wiring, key, params, None), theta, params)

    @functools.partial(jax.jit, static_argnums=0)
    def reset(self, key: Traced, params: Params | None = None) -> tuple[Traced, State]:
        """Start an episode, and return its observation and state."""
        params = params or self.default_params
        return self.observe(state := self._first(key, params), params), state

    @functools.partial(jax.jit, static_argnums=0)
    def step(
        self, key: Traced, state: State, action: Traced, params: Params | None = None
    ) -> tuple[Traced, State, Traced, Traced, Traced, dict[str, Traced]]:
        """Play one slot. At an episode's end, the observation and the state are those of the next episode.

        Args:
            key: A JAX random key that is used for nothing else.
            state: What `reset` or the last step returned.
            action: An integer vector, which is repaired if it is infeasible, or scores.
            params: By default `default_params`.

        Returns:
            The observation, state, reward, terminated (never), truncated and info. The info has `NetworkEnv`'s keys,
            and gymnax's `terminated`, `truncated` and `final_observation`.
        """
        params, wiring = params or self.default_params, self._wiring
        following = draws.event(wiring, key, params, state.event)
        last, reward, info = self.advance(state, action, draws.luck(wiring, key), following, params)
        ends = {"terminated": jnp.bool_(False), "truncated": last.time >= params.max_steps_in_episode}
        # The new episode has the key too. Only one of the two goes on, and the compiler then draws for both at once.
        state = jax.tree.map(functools.partial(jnp.where, ends["truncated"]), self._first(key, params), last)
        info |= ends | {"final_observation": self.observe(last, params), "action_mask": self.action_mask(state, params)}
        return self.observe(state, params), state, reward, ends["terminated"], ends["truncated"], info


def make(
    network: Any = "paper",
    *,
    V: float = DEFAULT_V,
    reward: str = "drift",
    virtual_weight: float = 1,
    start: str | None = None,
    actions: str = "multi",
    mask: str = "feasible",
    shaped: bool = False,
    max_episode_steps: int | None = None,
) -> tuple[Environment, Params]:
    """Make a network's JAX environment. Inside a learner, this declares its steps, which nothing can count.

    Args:
        network: A preset's name, the path of a network file, a dict of its keys or a `Network`.
        V, reward, virtual_weight, mask: As for `NetworkEnv`.
        start: `"empty"`, or `"random"`, which is the default if `shaped`.
        actions: `"multi"` or `"scores"`.
        shaped: Give it the observation, reward and short episodes of a Shaped id.
        max_episode_steps: By default 10,000, or 256 if `shaped`. −1 sets no limit.

    Returns:
        The environment and its params.

    Raises:
        UnsupportedError: The network replays a trace, or is a general MDP.
    """
    usual: Any = (
        shaped_envs.EPISODES if checks.flag("shaped", shaped) else {"max_episode_steps": 10_000, "start": "empty"}
    )
    steps = usual["max_episode_steps"] if max_episode_steps is None else max_episode_steps
    steps = _ENDLESS if steps == -1 else checks.whole("max_episode_steps", steps, 1, _ENDLESS)
    form = checks.choice("actions", actions, ("multi", "scores"))
    config = EnvConfig(
        _model(network), V, reward, virtual_weight, usual["start"] if start is None else start, form, mask
    )
    if meter := metering.current():
        meter.declared = True
        meter.believed |= shaped and config.dynamics.hidden
    return (env := Environment(config, steps, shaped)), env.default_params
