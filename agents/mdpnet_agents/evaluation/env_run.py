"""Runs an uncompiled agent through Gymnasium's step loop, with one environment for each seed.

The environment that knows a run's events stays with the evaluator. Agents and wrappers get a stand-in.
"""

import copy
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import gymnasium as gym
import numpy as np

from mdpnet_agents.controllers.guard import Terms
from mdpnet_agents.evaluation.caller import Caller, agent_seed, stack
from mdpnet_agents.evaluation.guarded_envs import GuardedEnv
from mdpnet_agents.evaluation.totals import enter_guard, enter_step, new_totals
from mdpnet_agents.registry.contender import Contender, env_arguments, wrapped
from mdpnet_env import NetworkEnv
from mdpnet_env.core.dynamics import Dynamics, Scene
from mdpnet_env.errors import InputError
from mdpnet_env.utils.arrays import Flags, Floats

_LOOK_AHEAD = "To plan or train, use a copy: mdpnet_env.branch(env, seed=...)."
_MODEL_FREE = "A model-free agent gets the spaces, the masks and the steps, and no network or copy of the environment."

Observer: TypeAlias = Callable[[NetworkEnv], gym.Env[Floats, Any]]


class ScoredRun:
    """The true environment of one seed, and the evaluator's totals of it."""

    def __init__(self, base: NetworkEnv, seed: int, observer: Observer = lambda env: env) -> None:
        self.base, self.env, self._seed, self.slots = base, observer(base), seed, 0
        self.totals = new_totals(base._config.dynamics)
        last = base.last_outcome
        views = last.observation, last.drops, last.joined
        self._enter = enter_step.bind(self.totals, *views, self.totals.costs, 0.0, False, free=3)
        self._futures = np.random.default_rng(np.random.SeedSequence(agent_seed(seed), spawn_key=(4,)))

    def reset(self, options: dict[str, Any] | None) -> tuple[Floats, dict[str, Any]]:
        if self.slots or options:
            raise InputError(
                f"A scored run is one unbroken run from empty. Remove what resets it or sets its start. {_LOOK_AHEAD}"
            )
        observation, info = self.env.reset(seed=self._seed)
        self.totals.observation[:] = observation[: len(self.totals.observation)]
        return observation, info

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._enter(result[4]["costs"], result[4]["penalty"], result[4]["repaired"])
        self.slots += 1
        return result

    def branch(self) -> NetworkEnv:
        """Copy the present state, with the next of this run's own futures. The copy shares the configuration."""
        config = self.base._config
        twin = copy.deepcopy(
            self.base, {id(one): one for one in (config, config.observation_space, config.action_space)}
        )
        twin._redraw(self._futures.spawn(1)[0])
        return twin


# Kept here, so that no attribute of a stand-in leads to the events.
_RUNS: "weakref.WeakKeyDictionary[StandIn, ScoredRun]" = weakref.WeakKeyDictionary()


class StandIn(NetworkEnv):
    """The environment that a scored agent gets. It passes steps on to the true one, and knows nothing of its future.

    Every copy or pickle of it is a plain `NetworkEnv` in the present state, with a future of its own.
    """

    def __init__(self, run: ScoredRun, seed: int) -> None:
        self._set_up(run.base._config)
        _RUNS[self] = run
        gym.Env.reset(self, seed=seed)  # Seeds `np_random`, which is the agent's to use.
        self.action_space.seed(seed)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        gym.Env.reset(self, seed=seed)
        return _RUNS[self].reset(options)

    def step(self, action: Any) -> Any:
        return _RUNS[self].step(action)

    def action_masks(self) -> Flags:
        return _RUNS[self].base.action_masks()

    def set_V(self, V: float) -> None:
        _RUNS[self].base.set_V(V)

    def _state_arrays(self) -> NoReturn:
        raise InputError(f"The state of a scored run holds its future, and is the evaluator's. {_LOOK_AHEAD}")

    @property
    def last_outcome(self) -> NoReturn:
        self._state_arrays()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # `deepcopy` or `pickle` then copies the branch's configuration together with the wrappers that share it.
        return copy.copy, (_RUNS[self].branch(),)

    def __copy__(self) -> NetworkEnv:
        return copy.deepcopy(self)


class ModelFreeStandIn(StandIn):
    """A stand-in that does not tell the network. It keeps honest code honest, and is no sandbox."""

    @property
    def network(self) -> NoReturn:
        raise InputError(_MODEL_FREE)

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise InputError(_MODEL_FREE)


class Loop:
    """Runs from empty, one for each seed. An agent that takes no batches must be given a single seed.

    `observer` wraps each true environment, out of the agent's reach.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        contender: Contender,
        V: float,
        seeds: Sequence[int],
        deterministic: bool,
        observer: Observer = lambda env: env,
        terms: Terms | None = None,
    ) -> None:
        make: Any = functools.partial(GuardedEnv, terms or Terms()) if contender.keep_limits else NetworkEnv
        arguments, own_seeds = env_arguments(contender, dynamics, V), list(map(agent_seed, seeds))
        self.runs = [ScoredRun(make(dynamics, **arguments), seed, observer) for seed in seeds]
        self.totals = [run.totals for run in self.runs]
        kind = ModelFreeStandIn if contender.model_free else StandIn
        self._envs = [wrapped(stand_in, contender) for stand_in in map(kind, self.runs, own_seeds)]
        self._caller = caller = Caller(contender.agent, self._envs[0], own_seeds[0], deterministic, contender.batched)
        self._masks = [env.get_wrapper_attr("action_masks") for env in self._envs if caller.needs_masks]
        starts = [env.reset(seed=seed) for env, seed in zip(self._envs, own_seeds, strict=True)]
        self._observation, self._slot = self._gather([observation for observation, _ in starts]), 0

    def _gather(self, items: Sequence[Any]) -> Any:
        return stack(items) if self._caller.batched else items[0]

    def advance(self, slots: int) -> None:
        """Play that many slots of every run."""
        caller, gather = self._caller, self._gather
        for _ in range(slots):
            before, masks = self._observation, self._masks and gather([mask() for mask in self._masks])
            actions = caller.act(before, masks, len(self._envs), self._slot == 0)
            results = [env.step(action) for env, action in zip(self._envs, actions, strict=True)]
            self._observation = gather([result[0] for result in results])
            if caller.observe is not None:
                rewards, infos = (gather([result[at] for result in results]) for at in (1, 4))
                caller.observe(before, gather(actions), rewards, self._observation, infos)
            self._slot += 1
        for run in self.runs:
            enter_guard([run.totals], run.base)
        if any(run.slots != self._slot for run in self.runs):
            raise InputError(
                f"Each step of a scored run must be one slot. Remove what skips or repeats steps. {_LOOK_AHEAD}"
            )

    def watch(self) -> Scene:
        """Play one slot, and return the first run's scene."""
        base = self.runs[0].base
        scene = base._snapshot()
        self.advance(1)
        return base._played(scene)
