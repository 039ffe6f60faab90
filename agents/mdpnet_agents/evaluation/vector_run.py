"""Runs an agent that takes batches on the native vector environment, with one sub-environment for each seed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mdpnet_agents.controllers.guard import Terms
from mdpnet_agents.evaluation.caller import Caller, agent_seed
from mdpnet_agents.evaluation.env_run import ModelFreeStandIn, ScoredRun
from mdpnet_agents.evaluation.guarded_envs import GuardedVectorEnv
from mdpnet_agents.evaluation.totals import Totals, enter_guard, enter_steps, new_totals
from mdpnet_agents.registry.contender import Contender, env_arguments, wrapped
from mdpnet_env import NetworkEnv, NetworkVectorEnv, wrappers
from mdpnet_env.core.dynamics import Dynamics

_VECTOR_FORMS = [(getattr(wrappers, name), getattr(wrappers, f"Vector{name}", None)) for name in wrappers.__all__]


def vector_form(wrapper: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return the vector form of one of mdpnet's wrappers, or of a `functools.partial` of one. Others have none."""
    if isinstance(wrapper, functools.partial):
        inner = None if wrapper.args else vector_form(wrapper.func)
        return inner and functools.partial(inner, **wrapper.keywords)
    return next((vector for single, vector in _VECTOR_FORMS if single is wrapper), None)


class VectorLoop:
    """Runs from empty, one for each seed, played as one batch. Every wrapper must have a `vector_form`.

    No code of the user's ever holds the vector environment. A factory gets a single one that has no part in the runs.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        contender: Contender,
        V: float,
        seeds: Sequence[int],
        deterministic: bool,
        terms: Terms | None = None,
    ) -> None:
        arguments, own_seed = env_arguments(contender, dynamics, V), agent_seed(seeds[0])
        single = NetworkEnv(dynamics, **arguments)
        if contender.model_free:
            single = ModelFreeStandIn(ScoredRun(single, own_seed), own_seed)
        sample = wrapped(single, contender)
        sample.reset(seed=own_seed)
        self._caller = Caller(contender.agent, sample, own_seed, deterministic, batched=True)
        make: Any = functools.partial(GuardedVectorEnv, terms or Terms()) if contender.keep_limits else NetworkVectorEnv
        self._base = base = make(len(seeds), dynamics, **arguments)
        self._envs: Any = base
        for wrapper in filter(None, map(vector_form, contender.wrappers)):
            self._envs = wrapper(self._envs)
        self._observations, _ = self._envs.reset(seed=seeds)
        self._start = True

        last, count = base.last_outcome, len(seeds)
        totals = Totals(*(np.tile(array, (count, 1)) for array in new_totals(dynamics)))
        totals.observation[:] = last.observation[:, : dynamics.layout.size]
        self.totals = [Totals(*rows) for rows in zip(*totals, strict=True)]
        examples = (np.zeros_like(totals.costs), np.zeros(count), np.zeros(count, dtype=np.bool_))
        self._enter = enter_steps.bind(totals, last.observation, last.drops, last.joined, *examples, free=3)

    def advance(self, slots: int) -> None:
        """Play that many slots of every run."""
        caller, step, count = self._caller, self._envs.step, len(self.totals)
        for _ in range(slots):
            before = self._observations
            actions = caller.act(before, self._base.action_masks() if caller.needs_masks else None, count, self._start)
            self._observations, rewards, _, _, infos = step(actions)
            self._enter(infos["costs"], infos["penalty"], infos["repaired"])
            self._start = False
            if caller.observe is not None:
                infos = {key: value for key, value in infos.items() if not key.startswith("_")}
                caller.observe(before, np.array(actions), rewards, self._observations, infos)
        enter_guard(self.totals, self._base)
