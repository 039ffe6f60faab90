"""The classical schedulers for packets with deadlines: earliest deadline first, and largest debt first."""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import NetworkAgent, act
from mdpnet_agents.controllers.common import admit, default_thresholds
from mdpnet_agents.solvers.frames import schedules
from mdpnet_env.compile.jit import implements
from mdpnet_env.network import queues, scores, slot
from mdpnet_env.network.slot import LISTED, Rules
from mdpnet_env.network.spec import MAX_DEADLINE
from mdpnet_env.utils.arrays import Floats, Ints

_TIE = 1e-9  # A smaller debt counts for no more than a deadline.


class DeadlineState(NamedTuple):
    rules: Rules
    debts: Floats  # (links,): what the link's score gains for each unit of its queue's loss debt.
    thresholds: Floats
    scores: Floats  # (links,): scratch.
    unclaimed: Floats  # (K + N,): scratch.


@implements(act, DeadlineState)
def _act(agent: DeadlineState, observation: Floats, action: Ints) -> None:
    rules = agent.rules
    for link in range(len(agent.scores)):
        queue = rules.links[link]["queue"]
        waiting, debt = slot.waiting(rules, observation, queue), 0.0
        for row in range(rules.queues[queue]["first"], rules.queues[queue]["stop"]):
            debt += observation[rules.layout.theta + row] * (rules.constraints[row]["kind"] == queues.LOSS)
        left = min(slot.slots_left(rules, observation, queue), MAX_DEADLINE + 1 / max(waiting, 1.0))
        agent.scores[link] = debt * agent.debts[link] + _TIE / left if waiting else -np.inf
    scores.pick_best(rules, observation, agent.scores, agent.unclaimed, action)
    if rules.kind < LISTED:
        schedules.sort_picks(action[: rules.servers], action)
    admit(rules, observation, agent.thresholds, action)


class EarliestDeadline(NetworkAgent):
    """Serves the packet whose deadline is nearest, and then the longest queue that has none."""

    def _debts(self) -> Floats:
        return np.zeros_like(self.dynamics.yields)

    def new_state(self) -> DeadlineState:
        model, debts = self.dynamics, self._debts()
        return DeadlineState(model.rules, debts, default_thresholds(model), 0 * debts, np.zeros(len(model.names)))


class LargestDebt(EarliestDeadline):
    """Serves the queue that is most tries behind its max_loss, its X ÷ success, and breaks ties as edf does."""

    def _debts(self) -> Floats:
        served, best = self.dynamics.rules.links["queue"], np.zeros(len(self.dynamics.names))
        np.maximum.at(best, served, self.dynamics.yields)
        return np.asarray(self.dynamics.yields / np.maximum(best[served], _TIE) ** 2)  # A queue's surest link is first.
