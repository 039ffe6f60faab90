"""The scalar cost and the six-value step that safe-RL libraries expect."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.config_files import plain
from mdpnet_env.wrappers.base import BaseVectorWrapper, BaseWrapper

Weights: TypeAlias = Sequence[float] | Floats | Mapping[str, float] | None


def _weights(env: Any, config: EnvConfig, weights: Weights) -> Floats:
    while "cost_names" not in vars(env) and hasattr(env, "env"):  # A wrapper may have added costs.
        env = env.env
    names, given = vars(env).get("cost_names", config.dynamics.cost_names), plain(weights)
    if given is None:
        return np.ones(len(names))
    if isinstance(given, dict):
        for name in given:
            checks.choice("cost", name, names)
        given = [given.get(name, 0.0) for name in names]
    if not isinstance(given, list) or len(given) != len(names):
        raise InputError(
            f"weights must have one number for each of the {len(names)} costs {checks.shown(list(names))}, or be a "
            f"dict by those names, not {checks.shown(weights)}."
        )
    return np.array([checks.real(f"weights[{at}]", weight) for at, weight in enumerate(given)], dtype=np.float64)


def _require_cost(wrapper: object, env: Any, kind: type) -> None:
    while not isinstance(env, kind):
        if not hasattr(env, "env"):
            raise InputError(
                f"{type(wrapper).__name__} needs a scalar cost. Wrap the environment in {kind.__name__} first."
            )
        env = env.env


class ScalarCost(BaseWrapper):
    """Adds `info["cost"]`, the weighted sum of `info["costs"]`, whose limit is a mean of 0.

    One sum within its limit does not put every term within its own.

    Args:
        env: An mdpnet environment.
        weights: A list in the order of `cost_names`, or a dict by those names in which the rest count 0. By default
            all are 1.
    """

    def __init__(self, env: gym.Env[Any, Any], weights: Weights = None) -> None:
        super().__init__(env, weights=plain(weights))
        self.weights = _weights(env, self._config, weights)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, "cost": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {**info, "cost": float(info["costs"] @ self.weights)}


class VectorScalarCost(BaseVectorWrapper):
    """`ScalarCost` for a vector environment. It adds the cost to `final_info` too.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
        weights: As for `ScalarCost`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], weights: Weights = None) -> None:
        super().__init__(env)
        self.weights = _weights(env, self._config, weights)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._with_cost(infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._with_cost(infos)

    def _with_cost(self, infos: dict[str, Any]) -> dict[str, Any]:
        infos = dict(infos)
        infos["cost"], infos["_cost"] = infos["costs"] @ self.weights, infos["_costs"].copy()
        if "final_info" in infos:
            infos["final_info"] = self._with_cost(infos["final_info"])
        return infos


class SixValueStep(BaseWrapper):
    """`step` returns (observation, reward, cost, terminated, truncated, info), as in Safety-Gymnasium.

    OmniSafe pins a Gymnasium that is too old to install beside mdpnet; docs/libraries.md has the details.

    Args:
        env: An environment that has `ScalarCost` and all its other wrappers already, since those expect five values.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        _require_cost(self, env, ScalarCost)

    def step(self, action: Any) -> tuple[Any, Any, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, info["cost"], terminated, truncated, info


class VectorSixValueStep(BaseVectorWrapper):
    """`SixValueStep` for a vector environment. A step that only resets a sub-environment costs it 0.

    Args:
        env: A vector environment that has `VectorScalarCost` and all its other wrappers already.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        _require_cost(self, env, VectorScalarCost)

    def step(self, actions: Any) -> tuple[Any, Any, Floats, Any, Any, dict[str, Any]]:  # type: ignore[override]
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        costs = infos["cost"] + infos.get("final_info", {}).get("cost", 0.0)
        return observations, rewards, costs, terminated, truncated, infos
