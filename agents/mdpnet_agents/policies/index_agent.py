"""Builds the `learned-index` agent for any network, from its weights and the network's description."""

import copy

import numpy as np

from mdpnet_agents.controllers import warm_up
from mdpnet_agents.controllers.base import NetworkAgent, Setting
from mdpnet_agents.controllers.index.picks import new_picker
from mdpnet_agents.policies.index_rule import QUEUE, LearnedState, index_shapes
from mdpnet_agents.policies.layers import Layers, pack
from mdpnet_agents.policies.saved import SavedPolicy
from mdpnet_env.errors import InputError
from mdpnet_env.network.beliefs import new_beliefs
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.markov import Process

MOST_CORRELATION = 0.97
AIM = 0.97  # The share of its budget that it aims for. Under bursts, the mean ΣQ of 10⁵ slots varies by 4%.


def _persistence(process: Process) -> float:
    """The logarithm of the slots for which a source remembers, from the correlation of two slots in a row."""
    means = process.means - process.stationary @ process.means
    spread = process.stationary @ means**2
    correlation = (process.stationary * means) @ process.transitions @ means / spread if spread > 1e-12 else 0.0
    return float(-np.log1p(-np.clip(correlation, 0.0, MOST_CORRELATION)))


def cold_state(model: NetworkDynamics, network: Layers, budget: float) -> LearnedState:
    """The state before any warm-up, with guessed prices."""
    rules, count = model.rules, model.rules.queue_count
    queues = np.zeros(count, dtype=QUEUE)
    queues["unit"] = np.maximum(model.means[1] / [max(1 - law[0], 1e-12) for law in model.marginals[count:]], 1.0)
    means = model.means / queues["unit"]
    persistences = np.reshape([_persistence(process) for process in model.processes], (2, count))
    delayed = np.arange(count) < rules.delay_count
    parameters = [
        2.0 * delayed - 1,
        np.full(count, 2.0 * rules.hidden - 1),
        5 * np.minimum(means[0], 1.0) * delayed - 1,
        2 * persistences[0] * delayed - 1,
        5 * means[1] - 2.75,
        persistences[1] - 1,
    ]
    return LearnedState(
        steering=warm_up.cold_steering(model, budget),
        beliefs=new_beliefs(model, range(count, 2 * count) if rules.hidden else []),
        picker=new_picker(rules),
        network=network.copy(),
        queues=queues,
        parameters=np.column_stack(parameters).astype(np.float32),
        gains=np.zeros(count),
        picked=np.zeros(count),
        drops=np.zeros((rules.delay_count, 2)),
    )


class LearnedIndex(NetworkAgent):
    """Acts by a saved `learned-index` policy. Its weights stay fixed, and its prices move as those of `index` do."""

    def __init__(self, setting: Setting, saved: SavedPolicy, stability_backlog: float | None = None) -> None:
        super().__init__(setting)
        if not isinstance(self.dynamics, NetworkDynamics):
            raise InputError("learned-index rates queues, which a general MDP lacks. Use ssp.")
        self.metadata = metadata = saved.design.metadata
        network = pack(saved.weights, index_shapes(metadata.width, metadata.depth))
        cold = cold_state(self.dynamics, network, AIM * warm_up.roomy_budget(setting.problem, stability_backlog))
        warm = self._copy(cold)
        self._start = cold._replace(queues=warm.queues) if warm_up.settle(self.dynamics, warm, cold.steering) else cold

    @staticmethod
    def _copy(state: LearnedState) -> LearnedState:
        shared = (state.steering.rules, state.network.weights, state.parameters)  # No run changes these.
        return copy.deepcopy(state, {id(part): part for part in shared})

    def new_state(self) -> LearnedState:
        return self._copy(self._start)
