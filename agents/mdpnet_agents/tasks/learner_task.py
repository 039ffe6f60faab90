"""A task as a learner gets it: the structure in place of the network, and environments that count their steps."""

import dataclasses
from typing import Any, NoReturn

import gymnasium as gym

from mdpnet_agents.tasks.custom import CUSTOM
from mdpnet_agents.tasks.frozen import list_tasks
from mdpnet_agents.tasks.task import Task
from mdpnet_env import Network
from mdpnet_env.envs.metering import UNTOLD, Meter
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import fingerprint

UNSEEN_SHARE = 15.0  # An unseen task's budget for each stability queue.


class LearnerTask:
    """It has a `Task`'s `name`, `track`, `policy_name`, `budget`, `holding`, `structure` and `make_` methods.

    On the track `unseen` those also take `network`: any but the scored ones.
    """

    def __init__(self, task: Task, meter: Meter) -> None:
        self._task, self._meter = task, meter
        self.name = self.policy_name = task.policy_name
        self.track, self.budget, self.holding, self.structure = task.track, task.budget, task.holding, task.structure

    @property
    def network(self) -> NoReturn:
        raise InputError(UNTOLD)

    def _on(self, network: Any) -> Task:
        if network is None:
            return self._task
        if self.track != "unseen":
            raise InputError("A task has its own network. Only on the track unseen does a learner choose one.")
        network = Network.load(network)
        if fingerprint(network) in {fingerprint(one.network) for one in list_tasks("unseen")}:
            raise InputError("This network is scored, and must not be trained on. Draw another with random_network.")
        budget = UNSEEN_SHARE * sum(queue.count for queue in network.stability_queues)
        return dataclasses.replace(self._task, track=CUSTOM, network=network, budget=budget)

    def make_env(self, *, network: Any = None, **arguments: Any) -> gym.Env[Any, Any]:
        with self._meter.running():
            return self._on(network).make_env(**arguments)

    def make_vec(self, num_envs: int, *, network: Any = None, **arguments: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        with self._meter.running():
            return self._on(network).make_vec(num_envs, **arguments)

    def make_jax(self, *, network: Any = None, **arguments: Any) -> tuple[Any, Any]:
        with self._meter.running():
            return self._on(network).make_jax(**arguments)
