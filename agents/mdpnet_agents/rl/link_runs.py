"""`link-ppo`'s training runs, which never end. Compiled code plays them and records what the policy saw and chose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import act
from mdpnet_agents.policies.link_agent import cost_unit
from mdpnet_agents.policies.link_rule import LUCKY, LUCKY_IF_SEEN, MIXED, LinkState
from mdpnet_env.compile.jit import inline, kernel
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Outcome
from mdpnet_env.envs import metering
from mdpnet_env.network import links, slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

RUNAWAY = 300.0  # A run whose holding queues average more packets than this is emptied.


class Record(NamedTuple):
    """Slots by runs. The last slot has been chosen and not yet played, so it comes first in the next record."""

    after: Array  # The next rows, with the luck of these. Like `costs`, it lacks the last slot.
    rows: Array
    masks: Flags
    choices: Ints
    log_chances: Array
    backlogs: Floats  # Q
    waiting: Floats  # Q + A
    costs: Floats  # y₀, and the constraints at their prices.
    claims: Floats  # The packets that each link tried to send, or 0 under a budget. It too lacks the last slot.


@inline
def _note(agent: LinkState, observation: Floats, record: Record, now: int, run: int) -> None:
    for link in range(agent.rows.shape[0]):
        source, target = agent.rows[link], record.rows[now, run, link]
        for at in range(len(source)):
            target[at] = source[at]
        if now:
            before, after = record.rows[now - 1, run, link], record.after[now - 1, run, link]
            for at in range(len(source)):
                after[at] = source[at]
            for at in LUCKY:
                after[at] = before[at]
            for at in LUCKY_IF_SEEN:
                after[at] = source[at] if agent.steering.rules.hidden else before[at]
            for at in MIXED:  # The old ones would stand in for the new backlogs, and hide what the action did.
                after[at] = source[at] * agent.steering.rules.hidden
    for at in range(len(agent.masks)):
        record.masks[now, run, at] = agent.masks[at]
    for at in range(len(agent.choices)):
        record.choices[now, run, at], record.log_chances[now, run, at] = agent.choices[at], agent.log_chances[at]
    for at in range(record.backlogs.shape[2]):
        record.backlogs[now, run, at] = observation[agent.steering.rules.layout.stability + at]
        record.waiting[now, run, at] = slot.waiting(
            agent.steering.rules, observation, agent.steering.rules.delay_count + at
        )


@inline
def _claim(agent: LinkState, observation: Floats, action: Ints, claims: Floats) -> None:
    """Note what the repaired action tries to send. It needs only what the learner sees by the next slot."""
    rules, first, arrived = agent.steering.rules, 0, 0.0
    claims[:] = 0.0
    for queue in range(rules.queue_count):
        agent.queues[queue]["unclaimed"] = slot.waiting(rules, observation, queue)
        arrived += slot.arrivals(rules, observation, queue)
    for server in range(0 if arrived and rules.kind == slot.CONTINUOUS else rules.servers):
        link, first = links.picked(rules, action, server, first)
        if link >= 0:
            owner = agent.queues[rules.links[link]["queue"]]
            claims[link] = min(slot.channel(rules, observation, link), owner["unclaimed"])
            owner["unclaimed"] -= claims[link]


@kernel
def _play(
    agent: LinkState,
    observation: Floats,
    action: Ints,
    latent: Ints,
    outcome: Outcome,
    key: int,
    record: Record,
    run: int,
) -> None:
    steer, rules = agent.steering, agent.steering.rules
    if steer.clock[0] == 0:
        dynamics.draw_event(rules, key, 0, latent, observation)
        act(agent, observation, action)
    _note(agent, observation, record, 0, run)
    for now in range(len(record.costs)):
        dynamics.repair(rules, observation, action)
        dynamics.reveal(rules, action, latent, observation)
        if not agent.priced:
            _claim(agent, observation, action, record.claims[now, run])
        record.costs[now, run, 0] = dynamics.carry_out(rules, key, steer.clock[0] - 1, observation, action, outcome)
        dynamics.update_queues(rules.layout, observation, outcome.costs, 1.0)
        charged = 0.0
        for row in range(slot.limit_count(rules)):
            charged += steer.prices[row] * outcome.costs[row]
        for at in range(len(steer.weights) * agent.priced):
            charged += steering.owed(steer, at, observation[rules.layout.stability + at])
            charged -= steering.owed(steer, at, record.backlogs[now, run, at])
            # No action changes the arrivals, so they are only noise.
            charged -= steer.stability_prices[at] * slot.arrivals(rules, observation, rules.delay_count + at)
        record.costs[now, run, 1] = charged
        dynamics.draw_event(rules, key, steer.clock[0], latent, observation)
        act(agent, observation, action)
        _note(agent, observation, record, now + 1, run)


class Runs:
    """Runs on networks with the same spaces, one for each of the `states`. Their steps count against any budget.

    Attributes:
        carried: The arrays that a checkpoint must keep.
    """

    def __init__(self, models: Sequence[NetworkDynamics], states: Sequence[LinkState], slots: int, seed: int) -> None:
        self.model, self.states, count, first = models[0], states, len(states), states[0]
        self.unit, layout = cost_unit(self.model), self.model.layout
        self._observations = np.zeros((count, layout.size))
        actions = np.zeros((count, len(layout.action_sizes)), dtype=np.int64)
        latents = np.array([model.new_latent() for model in models])
        self.mean_costs = np.zeros(count)
        self.carried = {"seen": self._observations, "actions": actions, "latents": latents, "means": self.mean_costs}
        shapes = (
            first.rows,
            first.masks,
            first.choices,
            first.log_chances.astype(np.float32),
            *[first.steering.weights] * 2,
        )
        arrays = (np.zeros((slots + 1, count, *one.shape), one.dtype) for one in shapes)
        after = np.zeros((slots, count, *first.rows.shape), np.float32)
        played = (np.zeros((slots, count, size)) for size in (2, len(first.rows)))
        self._record, self._calls = Record._make([after, *arrays, *played]), []
        for run, (model, state) in enumerate(zip(models, states, strict=True)):
            state.key[0] = key = streams.key_of(seed + run)
            if state.priced:  # An empty start would swing the prices, and so would two of them for one budget.
                self._observations[run, layout.stability_backlog] = state.steering.parts.round()
                state.steering.constraints["response"][-1] = np.inf
            own = self._observations[run], actions[run], latents[run], model.new_outcome(), key
            self._calls.append(_play.bind(state, *own, self._record, run))
            kept = [
                *state.steering[1:],
                state.queues,
                state.outlooks,
                state.rows,
                state.masks,
                state.choices,
                state.log_chances,
                state.key,
            ]
            self.carried |= {f"{run}/{at}": array.view(np.uint8) for at, array in enumerate(kept)}

    def play(self) -> Record:
        """Play each run's next slots. The record is overwritten by the next call."""
        costs, backlogs = self._record.costs, self._observations[:, self.model.layout.stability_backlog]
        if meter := metering.current():
            meter.take(costs[..., 0].size)
        if self.model.holding:
            backlogs[backlogs.mean(axis=1) > RUNAWAY] = 0
        for call in self._calls:
            call()
        if meter:
            meter.paid += costs[..., 0].sum()
        return self._record
