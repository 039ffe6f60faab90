"""One task: a network with a budget, and the runs, bound and prices that score it."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from mdpnet_agents.tasks.training_envs import TrainingEnv, VectorTrainingEnv, similar
from mdpnet_env import Network
from mdpnet_env.core.dynamics import needs_multi
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

TOLERANCE = 0.01  # The share by which a limit or the budget may be exceeded, at a charge.


@dataclass(frozen=True)
class Task:
    """A network with a budget on its backlog, the runs that score it, and a bound on the drops."""

    name: str
    track: str
    network: Network = field(repr=False)
    budget: float
    """The most that the mean total backlog ΣQ of the stability queues may be."""
    bound: float
    """No policy within the limits and the budget drops fewer packets a slot in the long run."""
    exact: bool
    """Whether the bound is proved to be the optimum."""
    method: str
    """How `lower_bound` found it."""
    slots: int
    """The length of each scored run."""
    seeds: int
    """The number of reserved seeds on which it is scored."""
    leftover_prices: tuple[float, ...] = field(repr=False)
    """The drops charged for each unit left in Θ at a run's end: the duals of the bound without a budget."""
    excess_prices: tuple[float, ...] = field(repr=False)
    """The drops charged for each unit over a limit, and last over the budget: the duals of the bound with it."""
    held_prices: tuple[float, ...] = field(default=(), repr=False)
    """The drops charged for a packet left in each delay queue at a run's end. Version 1 of the suite has none."""

    @property
    def policy_name(self) -> str:
        """The name to keep its policies under: its own, or `"unseen"`, where one policy plays the whole track."""
        return self.track if self.track == "unseen" else self.name

    def make_env(self, **arguments: Any) -> gym.Env[Any, Any]:
        """Make an environment to train on.

        Its `info["costs"]` has one more entry, ΣQ − `budget`, and the wrapper's `cost_names` labels them all. It never
        meets the scored runs' events. In the track `unseen`, each reset draws another network with this one's spaces.

        Args:
            **arguments: Arguments of `gym.make`, such as `reward` or `mask`. By default `max_episode_steps` is a scored
                run's length, and `actions` is `"multi"` where flat actions would be too many.

        Returns:
            The environment.
        """
        env = gym.make("mdpnet/Paper-v0", **self._arguments(arguments))
        return TrainingEnv(env, self.budget, redraw=self.track == "unseen")

    def make_vec(self, num_envs: int, **arguments: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        """Make a native vector environment to train on, with the costs and seeds of `make_env`.

        Args:
            num_envs: The number of sub-environments. In the track `unseen`, each draws a network for each episode.
            **arguments: Arguments of `gym.make_vec`, such as `reward` or `autoreset_mode`.

        Returns:
            The vector environment.
        """
        envs = gym.make_vec("mdpnet/Paper-v0", checks.whole("num_envs", num_envs, 1), **self._arguments(arguments))
        return VectorTrainingEnv(envs, self.budget, redraw=self.track == "unseen")

    def _arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `gym.make` or `gym.make_vec`."""
        if "network" in given:
            raise InputError("A task has its own network. For another, call gym.make('mdpnet/Paper-v0', network=...).")
        network = similar(self.network, 0) if self.track == "unseen" else self.network
        actions = "multi" if needs_multi(dynamics_of(self.network)) else "discrete"
        return {"network": network, "actions": actions, "max_episode_steps": self.slots, **given}
