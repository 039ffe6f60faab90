"""One task: a network, and the runs and figures that score it."""

import statistics
from dataclasses import dataclass, field
from typing import Any, TypeVar

import gymnasium as gym

from mdpnet_agents.tasks.training_envs import TrainingEnv, VectorTrainingEnv, similar
from mdpnet_env import Network
from mdpnet_env.core.dynamics import needs_multi
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.structure import Structure
from mdpnet_env.utils import checks
from mdpnet_env.wrappers import shaped_envs

TOLERANCE = 0.01  # The share by which a limit or the budget may be exceeded, at a charge.
UNCOUNTED = 0.2  # The share of a holding task's run in which the queues fill.

Env = TypeVar("Env")


@dataclass(frozen=True)
class Task:
    """A network with the runs that score it. A drops task has a budget and a bound, and a holding task a reference."""

    name: str
    track: str
    network: Network = field(repr=False)
    budget: float | None
    """The most that the mean total backlog ΣQ of the stability queues may be. None in a holding task."""
    bound: float | None
    """No policy within the limits and the budget drops fewer packets a slot in the long run. None in a holding task."""
    exact: bool
    """Whether the bound is proved to be the optimum."""
    method: str
    """How `lower_bound` found it, or the agent that is a holding task's reference."""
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
    reference_costs: tuple[float, ...] = field(default=(), repr=False)
    """In a holding task, the reference's cost on each of the scored seeds."""
    validation_seeds: tuple[int, ...] = field(default=(), repr=False)
    """Under `validate`, the unreserved seeds that take the place of the reserved ones."""

    @property
    def structure(self) -> Structure:
        """The queues, links, costs and limits, without any rate or chance. A learner is told only this."""
        return Structure.of(NetworkDynamics(self.network))

    @property
    def holding(self) -> bool:
        """Whether it is scored against a reference policy, and not against a bound."""
        return self.budget is None

    @property
    def reference_cost(self) -> float | None:
        """In a holding task, the cost that scores 100."""
        return statistics.fmean(self.reference_costs) if self.reference_costs else None

    @property
    def policy_name(self) -> str:
        """The name to keep its policies under: its own, or `"unseen"`, where one policy plays the whole track."""
        return self.track if self.track == "unseen" else self.name

    def make_env(self, *, shaped: bool = False, **arguments: Any) -> gym.Env[Any, Any]:
        """Make an environment to train on.

        With a budget, `info["costs"]` has one more entry, ΣQ − `budget`. The wrapper's `cost_names` labels them all. It
        never meets the scored runs' events.

        In the track `unseen`, each reset draws another network with this one's spaces.

        Args:
            shaped: Give it the observation, reward and short episodes of a Shaped id, as stock learners need.
            **arguments: Arguments of `gym.make`, such as `reward` or `mask`. By default `max_episode_steps` is a scored
                run's length, and `actions` is `"multi"` where servers are listed or flat actions too many.

        Returns:
            The environment.
        """
        env = gym.make("mdpnet/Paper-v0", **self._arguments(shaped, arguments))
        env = TrainingEnv(env, self.budget, redraw=self.track == "unseen")
        return self._shaped(env) if shaped else env

    def make_vec(self, num_envs: int, *, shaped: bool = False, **arguments: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        """Make a native vector environment to train on, with the costs and seeds of `make_env`.

        Args:
            num_envs: The number of sub-environments. In the track `unseen`, each draws a network for each episode.
            shaped: As for `make_env`.
            **arguments: Arguments of `gym.make_vec`, such as `reward` or `autoreset_mode`.

        Returns:
            The vector environment.
        """
        envs = gym.make_vec(
            "mdpnet/Paper-v0", checks.whole("num_envs", num_envs, 1), **self._arguments(shaped, arguments)
        )
        envs = VectorTrainingEnv(envs, self.budget, redraw=self.track == "unseen")
        return self._shaped(envs) if shaped else envs

    def make_jax(self, *, shaped: bool = False, **arguments: Any) -> tuple[Any, Any]:
        """Make a JAX environment to train on. Its costs lack the budget's, and a learner's steps in it are not counted.

        Args:
            shaped: As for `make_env`.
            **arguments: Arguments of `mdpnet_env.jax.make`.

        Returns:
            The environment and its params. In the track `unseen`, they are of a network with this one's spaces.
        """
        from mdpnet_env.jax import make

        return make(shaped=shaped, **self._arguments(shaped, {"actions": "multi", **arguments}))

    @staticmethod
    def _shaped(env: Env) -> Env:
        outer: Env = shaped_envs.shape(env)
        vars(outer)["cost_names"] = vars(env)["cost_names"]
        return outer

    def _arguments(self, shaped: bool, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `gym.make` or `gym.make_vec`."""
        if "network" in given:
            raise InputError("A task has its own network. For another, call gym.make('mdpnet/Paper-v0', network=...).")
        network = similar(self.network, 0) if self.track == "unseen" else self.network
        actions = "multi" if needs_multi(dynamics_of(self.network)) else "discrete"
        episodes = shaped_envs.EPISODES if checks.flag("shaped", shaped) else {"max_episode_steps": self.slots}
        return {"network": network, "actions": actions, **episodes, **given}
