"""A task's training environments: any budget is one more cost, and they keep off the scored runs and networks."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_env import Network, random_network
from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers.base import BaseVectorWrapper, BaseWrapper

BUDGET_COST = "budget"


def _unreserved(seed: Any) -> Any:
    """Move a reserved seed to where no evaluation can be asked to run."""
    return int(seed) + 2**64 if isinstance(seed, int | np.integer) and seed >= FIRST_RESERVED_SEED else seed


def similar(network: Network, seed: int) -> Network:
    """Another draw of an unseen network's size. Those of the suite were drawn with reserved seeds."""
    delay, stable, hidden = len(network.delay_queues), len(network.stability_queues), network.channel_state == "hidden"
    assert isinstance(network.servers, int)
    return random_network(seed, delay_queues=delay, stability_queues=stable, servers=network.servers, hidden=hidden)


class _Draws:
    """Draws a similar network for each episode of each sub-environment."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._generators: dict[int, np.random.Generator] = defaultdict(np.random.default_rng)

    def seed(self, index: int, seed: Any) -> None:
        if seed is not None:
            self._generators[index] = np.random.default_rng([checks.whole("seed", seed, 0, 2**128), 1])

    def __call__(self, index: int) -> Network:
        return similar(self._network, int(self._generators[index].integers(FIRST_RESERVED_SEED)))


class _Budgeted:
    """What single and vector training environments share."""

    _config: EnvConfig

    def _set_up(self, budget: float | None, redraw: bool) -> None:
        self.budget, self.cost_names = budget, self._config.dynamics.cost_names
        self.cost_names += () if budget is None else (BUDGET_COST,)
        self._draws = _Draws(self._config.dynamics.source) if redraw else None

    def split(self, observation: Any) -> dict[str, Array]:
        """Name the parts of one observation, or of a batch."""
        return self._config.split(observation)

    def _excess_of(self, observations: Array) -> Any:
        return observations[..., self._config.parts["stability_backlog"]].sum(axis=-1) - (self.budget or 0.0)

    def _with_cost(self, info: dict[str, Any], cost: Any) -> dict[str, Any]:
        if self.budget is None:
            return info
        return {**info, "costs": np.concatenate([info["costs"], np.asarray(cost)[..., None]], axis=-1)}


class TrainingEnv(_Budgeted, BaseWrapper):
    """Appends ΣQ − `budget` to the costs, for the Q that the agent acted on. `redraw` draws a network at each reset."""

    def __init__(self, env: gym.Env[Any, Any], budget: float | None, redraw: bool = False) -> None:
        super().__init__(env, budget=budget, redraw=redraw)
        self._set_up(budget, redraw)
        self._excess = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self._draws is not None:
            self._draws.seed(0, seed)
            options = {"network": self._draws(0), **(options or {})}
        observation, info = self.env.reset(seed=_unreserved(seed), options=options)
        self._excess = self._excess_of(observation)
        return observation, self._with_cost(info, 0.0)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        played, self._excess = self._excess, self._excess_of(observation)
        return observation, reward, terminated, truncated, self._with_cost(info, played)


class VectorTrainingEnv(_Budgeted, BaseVectorWrapper):
    """`TrainingEnv` for a vector environment. Wherever the other costs are zero for a reset, so is the budget's."""

    def __init__(self, env: VectorEnv[Any, Any, Any], budget: float | None, redraw: bool = False) -> None:
        super().__init__(env)
        self._set_up(budget, redraw)
        self._excess: Floats = np.zeros(self.num_envs)
        base: Any = env.unwrapped
        base._next_network = self._draws

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", True)
        if isinstance(seed, int | np.integer):
            seed = range(int(seed), int(seed) + self.num_envs)
        if isinstance(seed, Sequence | np.ndarray):
            if self._draws is not None:
                for index in np.flatnonzero(np.resize(chosen, len(seed))).tolist():
                    self._draws.seed(index, seed[index])
            seed = list(map(_unreserved, seed))
        observations, infos = self.env.reset(seed=seed, options=options)
        self._excess = np.where(chosen, self._excess_of(observations), self._excess)
        return observations, self._with_cost(infos, np.zeros(self.num_envs))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        played, self._excess, ended = self._excess, self._excess_of(observations), terminated | truncated
        if "final_info" in infos:
            infos["final_info"] = self._with_cost(infos["final_info"], np.where(ended, played, 0.0))
            played = np.where(ended, 0.0, played)
        elif self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._excess[ended] = 0.0  # Their next step only resets them.
        return observations, rewards, terminated, truncated, self._with_cost(infos, played)
