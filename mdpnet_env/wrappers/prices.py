"""A reward in which each constraint has a price, which rises while the constraint is exceeded."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import limit_sizes
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Flags, Floats
from mdpnet_env.wrappers.base import BaseVectorWrapper, BaseWrapper, budget_of, check_space

FIRST_LIMIT_PRICE, FIRST_QUEUE_PRICE = 0.02, 0.6
LIMIT_STEP, BUDGET_STEP = 0.002, 0.02
SLOPE, BEND = 0.1, 3.0  # A packet's price grows by SLOPE for each share of the budget in its queue, up to BEND more.
SHARE = 15.0  # The budget for each stability queue, where none is given.
SHARE_GAIN = 25.0  # A limit on loss or power moves by the share that it is over, and its price is that of a whole drop.
MARGIN, PERIOD = 0.15, 4096


class Prices:
    """The prices, and the sums that move them.

    Attributes:
        limits: The price of each limit's cost.
        queues: The price of a packet in each stability queue. It is 0 where the queue has a holding cost.
        pace: Multiplies the steps by which they move. Lower it towards the end of training, or set 0 to freeze them.
    """

    def __init__(self, env: Any, config: EnvConfig, budget: float | None, margin: float, period: int) -> None:
        if not isinstance(model := config.dynamics, NetworkDynamics):
            raise InputError("PricedReward needs a network. For a general MDP, use ScalarCost.")
        budget = budget_of(env) if budget is None else budget
        self._parts, self._servers, self._first = config.parts, model.rules.servers, model.delay_count
        self._priced = model.queues["holding_cost"][self._first :] == 0
        self._share = SHARE if budget is None else checks.real("budget", budget, 1e-6) / max(len(self._priced), 1)
        self._margin, self._period = checks.real("margin", margin, 0, 1), checks.whole("period", period, 1)
        self._limits = model.limits
        self._units = np.where(model.limits["per_energy"], model.rules.links["energy"].max(), 1.0)
        self.limits, self.queues = FIRST_LIMIT_PRICE / self._units, FIRST_QUEUE_PRICE * self._priced
        self.pace = 1.0
        self._steps, self._costs, self._seen = 0, np.zeros_like(self.limits), np.zeros(config.size)

    def _owed(self, observations: Array) -> Floats:
        backlogs = observations[:, self._parts["stability_backlog"]]
        excess = backlogs / self._share - 1
        bent = np.minimum(excess, BEND)
        return np.asarray(backlogs @ self.queues + SLOPE * self._share * (bent * (excess - bent / 2)) @ self._priced)

    def charge(self, before: Array, after: Array, penalties: Array, costs: Array, played: Flags) -> Floats:
        """The rewards of a batch of steps. Only those that were `played` count, and the others get 0."""
        costs = costs[:, : len(self.limits)]
        luck = before[:, self._parts["arrivals"]][:, self._first :] @ self.queues  # No action changes it.
        rewards = luck - penalties - costs @ self.limits - self._owed(after) + self._owed(before)
        self._steps += int(np.count_nonzero(played))
        self._costs += played @ costs
        self._seen += played @ before[:, : len(self._seen)]
        if self._steps >= self._period:
            self._move(self._costs / self._steps, self._seen / self._steps)
            self._steps, self._costs[:], self._seen[:] = 0, 0.0, 0.0
        return np.where(played, rewards, 0.0)

    def _move(self, costs: Floats, means: Floats) -> None:
        """The last policy is only near what the prices aim for, so they aim a margin inside."""
        held = np.append(means[self._parts["delay_backlog"]], 0.0)[self._limits["queue"]]
        shares = costs / np.maximum(limit_sizes(self._limits, means), 1e-9) + self._margin / 3
        over = np.where(
            self._limits["per_held"], np.clip(costs + self._margin * held, -1, 1), SHARE_GAIN * shares.clip(-1, 1)
        )
        over /= self._units
        long = np.clip(means[self._parts["stability_backlog"]] / self._share - 1 + self._margin, -1, 1)
        self.limits = np.maximum(self.limits + self.pace * LIMIT_STEP / self._servers * over, 0)
        self.queues = np.maximum(self.queues + self.pace * BUDGET_STEP / self._share * long, 0) * self._priced


class PricedReward(BaseWrapper):
    """Replaces the reward by −(y₀ + the limits' costs at their prices + the change in what the stability queues owe).

    The agent pays for the change in a queue and not for its length, so a short horizon is enough. The attribute
    `prices` has the `limits`' and the `queues`' prices, and the `pace` at which they move.

    Args:
        env: An mdpnet environment whose observation no wrapper but `ChannelBelief` has changed.
        budget: The most that the mean ΣQ may be. By default the task's, or else 15 for each stability queue.
        margin: The share of each limit and of the budget that the prices aim to leave unused.
        period: The steps between two moves of the prices.
    """

    def __init__(
        self, env: gym.Env[Any, Any], budget: float | None = None, margin: float = MARGIN, period: int = PERIOD
    ) -> None:
        super().__init__(env, budget=budget, margin=margin, period=period)
        check_space(self, env.observation_space, self._config)
        self.prices = Prices(env, self._config, budget, margin, period)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._before = np.array([observation])
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        before, self._before = self._before, np.array([observation])
        (reward,) = self.prices.charge(before, self._before, info["penalty"], info["costs"][None], np.ones(1, np.bool_))
        return observation, float(reward), terminated, truncated, info


class VectorPricedReward(BaseVectorWrapper):
    """`PricedReward` for a vector environment. All the sub-environments share the prices.

    Args:
        env: What `gym.make_vec` returns for an mdpnet id.
        budget, margin: As for `PricedReward`.
        period: The steps between two moves of the prices, over all the sub-environments together.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], budget: float | None = None, margin: float = MARGIN, period: int = PERIOD
    ) -> None:
        super().__init__(env)
        check_space(self, env.single_observation_space, self._config)
        self.prices = Prices(env, self._config, budget, margin, period)
        self._playing = np.ones(self.num_envs, dtype=np.bool_)  # The next step only resets the others.

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._playing |= (options or {}).get("reset_mask", True)
        observations, infos = self.env.reset(seed=seed, options=options)
        self._before = observations.copy()
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, _, terminated, truncated, infos = self.env.step(actions)
        after, penalties, costs, ended = observations.copy(), infos["penalty"], infos["costs"], terminated | truncated
        if "final_obs" in infos:
            after[ended], last = np.stack(infos["final_obs"][ended]), infos["final_info"]
            penalties, costs = penalties + last["penalty"], costs + last["costs"]  # Each is 0 where the other counts.
        rewards = self.prices.charge(self._before, after, penalties, costs, self._playing)
        self._before = observations.copy()
        if self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._playing = ~ended
        return observations, rewards, terminated, truncated, infos
