"""Builds the `index` controller, and finds its first prices by playing it on its own model."""

import copy

import numpy as np

from mdpnet_agents.controllers import steering, warm_up
from mdpnet_agents.controllers.base import PricedAgent, Setting
from mdpnet_agents.controllers.index.models import approximate
from mdpnet_agents.controllers.index.picks import new_picker
from mdpnet_agents.controllers.index.rivals import new_rivals
from mdpnet_agents.controllers.index.rule import MOST_LOSS, QUEUE, IndexState
from mdpnet_agents.solvers.queues import packing
from mdpnet_agents.solvers.queues.model import queue_models
from mdpnet_agents.solvers.queues.policy_iteration import new_policies
from mdpnet_env.network.beliefs import new_beliefs
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.queues import DELAY

LEAK = 1e-3  # A queue's model looks about a thousand slots ahead.


def _cold_steering(model: NetworkDynamics, budget: float) -> steering.Steering:
    """Guessed prices. That of a delay limit stays low enough to admit a packet that would leave well within the limit.

    Any higher, and the queue would admit nothing for good: only packets that leave early pay the limit's debt back.
    """
    steer = warm_up.cold_steering(model, budget)
    for limit, constraint in zip(model.limits, steer.constraints, strict=False):
        if limit["kind"] == DELAY:
            queue = model.queues[limit["queue"]]
            least = min(steering.least_delay(model, limit["queue"]), queue["max_delay"])
            constraint["most"] = 2 * MOST_LOSS * queue["drop_cost"] / (queue["max_delay"] + least)
    return steer


def _cold_state(model: NetworkDynamics, budget: float) -> IndexState:
    """The state before the warm-up, with guessed prices and no policies."""
    rules, count = model.rules, model.rules.queue_count
    near = [approximate(one) for one in queue_models(model)]
    models = [one.model for one in near]
    packed = packing.pack(models)

    queues = np.zeros(count, dtype=QUEUE)
    queues["unit"], queues["per_step"] = [one.unit for one in near], [1 / one.mean_step for one in near]
    queues["per_unit"] = (1 - 1e-12) / queues["unit"]  # So that rounding up leaves a whole number of units alone.
    queues["roomy"] = (packed.queues["top"] < rules.queues["buffer"]) & (model.deadlines == 0)
    # Both kinds of update are spaced so that they take a small part of a slot's time.
    queues["improve_every"] = np.clip([packing.effort(one) / 3 for one in models], 5000, 50_000)
    queues["reprice_every"] = np.maximum(packed.queues["size"] // 4, 4)

    seen = np.zeros(3, dtype=packed.outcomes.dtype)
    seen["chance"] = 1.0
    channels = model.means[1].mean()
    followed = [*range(rules.delay_count), *range(count, count + (count if rules.hidden else rules.delay_count))]
    return IndexState(
        steering=_cold_steering(model, budget),
        beliefs=new_beliefs(model, [column for column in followed if not model.processes[column].iid]),
        policies=new_policies(packed, packing.scratch_sizes(models), LEAK),
        rivals=new_rivals(count, 0.5 * max(float(channels), 1.0)),
        picker=new_picker(rules),
        queues=queues,
        nearest=np.array([one.nearest for one in near], dtype=np.int16),
        seen=seen,
        gains=np.zeros(count),
        picked=np.zeros(count),
        drops=np.zeros((rules.delay_count, 2)),
    )


def _warmed_up(model: NetworkDynamics, cold: IndexState) -> IndexState:
    """The state at the start of a run: the policies, rivals and mean prices of a run on the agent's own model."""
    state = copy.deepcopy(cold)
    queues = state.queues

    def improve(stretch: int) -> None:
        if stretch < 4 or stretch % 4 == 0:
            queues["improve_at"] = 0

    if not warm_up.settle(model, state, cold.steering, improve):
        return cold
    queues["improve_at"], queues["reprice_at"] = queues["improve_every"], 0
    return state._replace(steering=cold.steering, beliefs=cold.beliefs)


class Index(PricedAgent):
    """Serves the queues that gain most, each by its own small MDP: strong on any network, at any size."""

    def __init__(self, setting: Setting, *, stability_backlog: float | None = None) -> None:
        super().__init__(setting)
        budget = warm_up.roomy_budget(setting.problem, stability_backlog)
        self._start = _warmed_up(self.dynamics, _cold_state(self.dynamics, budget))

    def new_state(self) -> IndexState:
        # What no run changes is shared.
        shared = (self._start.steering.rules, self._start.policies.packed, self._start.nearest)
        return copy.deepcopy(self._start, {id(part): part for part in shared})
