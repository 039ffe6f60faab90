"""The joint solver's policy as a controller for small networks.

Each slot it tries every schedule and every number of admissions, and takes the least priced cost plus expected
relative value h of the next joint state. The expectation is over what it believes of the chains, so it is never told a
hidden state. The prices of the limits and the budget move as `steering` says, and h follows them to first order.

Under a small budget the stability backlogs are part of the joint state, up to a cap. A packet past the cap costs a
price that grows with the excess, so the queue goes on being served. Under a larger budget they do not fit. Each
stability queue's price is then a weight that follows its backlog, and h follows these weights too.
"""

from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.anchored import default_backlog
from mdpnet_agents.controllers.base import PricedAgent, Setting, act
from mdpnet_agents.controllers.joint_plan import Plan, make_plan
from mdpnet_agents.controllers.steering import Steering
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network import beliefs, queues, slot
from mdpnet_env.network.beliefs import POSTERIOR, Beliefs
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats, Ints

EXCESS_PRICE = 0.05  # What each packet past the cap adds to the price of the next.
TIE_WEIGHT = 1e-6  # Where weights are 0, the longest queue is served.

_OUTCOME = np.dtype([("chance", np.float64), ("knowledge", np.int64), ("offered", np.float64)])


class JointState(NamedTuple):
    plan: Plan
    steering: Steering
    beliefs: Beliefs
    known: Floats  # (K + N, 2, states): the law of a hidden channel's state `ages` slots before the next, and scratch.
    ages: Ints  # (K + N,)
    outcomes: Array  # (K + N, 2, most) records: what this slot can bring a queue that is not served, and one that is.
    counts: Ints  # (K + N, 2): how many of those there are.
    prices: Floats  # (L + N + 1,): the present ones.
    trial: Ints  # (2, K + N): scratch for each queue's drops and outcome.


@routine
def _track(agent: JointState, queue: int, seen: int) -> None:
    """Bring the knowledge of a hidden channel to what it will be after this slot, unless the queue is served."""
    plan, states = agent.plan, agent.plan.queues[queue]["states"]
    known, before = agent.known[queue, 0], agent.known[queue, 1]
    if seen >= 0:
        prior, total = agent.beliefs.state[len(plan.queues) + queue, POSTERIOR:], 0.0
        for state in range(states):
            known[state] = (prior[state] + 1e-12) * (plan.laws[queue, state, seen] + 1e-30)  # The model may be wrong.
            total += known[state]
        for state in range(states):
            known[state] /= total
        agent.ages[queue] = 1
    if agent.ages[queue] < plan.queues[queue]["ages"]:
        agent.ages[queue] += 1
        return
    for state in range(states):
        before[state], known[state] = known[state], 0.0
    for state in range(states):
        for following in range(states):
            known[following] += before[state] * plan.transitions[queue, state, following]


@inline
def _add(agent: JointState, queue: int, served: int, chance: float, knowledge: int, offered: float) -> None:
    if chance > 1e-9:
        outcome = agent.outcomes[queue, served, agent.counts[queue, served]]
        outcome["chance"], outcome["knowledge"], outcome["offered"] = chance, knowledge, offered
        agent.counts[queue, served] += 1


@inline
def _add_service(agent: JointState, queue: int, chance: float, knowledge: int, offered: float) -> None:
    success = agent.steering.rules.queues[queue]["success"]
    _add(agent, queue, 1, chance * success, knowledge, offered)
    _add(agent, queue, 1, chance * (1 - success), knowledge, 0.0)


@routine
def _list_outcomes(agent: JointState, rules: Rules, observation: Floats, queue: int) -> None:
    entry, laws = agent.plan.queues[queue], agent.beliefs.state
    agent.counts[queue, 0] = agent.counts[queue, 1] = 0
    for source in range(entry["sources"]):
        share = laws[queue, POSTERIOR + source] if entry["sources"] > 1 else 1.0
        first = source * entry["states"] * entry["ages"]
        for state in range(entry["states"]):
            chance = share * (laws[rules.queue_count + queue, POSTERIOR + state] if entry["states"] > 1 else 1.0)
            if not rules.hidden:
                _add(agent, queue, 0, chance, first + state, 0.0)
                _add_service(agent, queue, chance, first + state, slot.channel(rules, observation, queue))
                continue
            older = first + (agent.ages[queue] - 1) * entry["states"] + state
            _add(agent, queue, 0, share * agent.known[queue, 0, state], older, 0.0)
            for offered in range(agent.plan.laws.shape[2]):
                _add_service(agent, queue, chance * agent.plan.laws[queue, state, offered], first + state, offered)


@routine
def _look_ahead(agent: JointState, rules: Rules, observation: Floats, served: int) -> float:
    """Return the expected priced cost and value of serving this set of bits, with the drops in `trial[0]`.

    Terms that no action changes are left out.
    """
    plan, drops, picks = agent.plan, agent.trial[0], agent.trial[1]
    renewal, total = slot.renews(rules, observation), 0.0
    while True:
        chance, cost, state = 1.0, 0.0, 0
        for queue in range(rules.queue_count):
            entry, outcome = plan.queues[queue], agent.outcomes[queue, served >> queue & 1, picks[queue]]
            record, arrived = rules.queues[queue], slot.arrivals(rules, observation, queue)
            held = slot.waiting(rules, observation, queue) - (0.0 if record["delayed"] else arrived)
            flow = queues.move(record, held, arrived, outcome["offered"], drops[queue], renewal)
            level = min(flow.left, entry["top"])
            cost += queues.penalty(record, flow)
            for row in range(record["first"], record["stop"]):
                if record["delayed"]:
                    cost += flow.dropped * agent.prices[row] * rules.constraints[row]["per_admitted"]
                else:
                    cost += (flow.left - level) * agent.prices[row]
            chance *= outcome["chance"]
            width = entry["sources"] * entry["states"] * entry["ages"]
            state += (int(level) * width + outcome["knowledge"]) * entry["stride"]
        for index in range(len(agent.prices)):
            cost += (agent.prices[index] - plan.prices[index]) * plan.values[state, 1 + index]
        total += chance * (cost + plan.values[state, 0])
        for queue in range(rules.queue_count):
            picks[queue] += 1
            if picks[queue] < agent.counts[queue, served >> queue & 1]:
                break
            picks[queue] = 0
        else:
            return float(total)


@inline
def _set_prices(agent: JointState, rules: Rules, observation: Floats) -> None:
    plan, steer, limits = agent.plan, agent.steering, slot.limit_count(rules)
    steering.steer_limits(steer, observation)
    steering.steer_budget(steer, observation)
    for index in range(limits):
        agent.prices[index] = steer.prices[index]
    if plan.prices[-1] > 0:  # The backlogs are part of the state.
        agent.prices[-1] = steer.prices[limits]
        for index in range(limits, len(agent.prices) - 1):
            queue = rules.constraints[index]["queue"]
            excess = max(slot.waiting(rules, observation, queue) - plan.queues[queue]["top"], 0.0)
            agent.prices[index] = (plan.prices[index] + EXCESS_PRICE * excess) * max(
                agent.prices[-1] / plan.prices[-1], 1
            )
        return
    steering.steer_weights(steer, observation)
    for index in range(len(steer.weights)):
        waiting = slot.waiting(rules, observation, rules.delay_count + index)
        agent.prices[limits + index] = steer.weights[index] + TIE_WEIGHT * waiting


@inline
def _next_drops(rules: Rules, observation: Floats, drops: Ints) -> bool:
    """Step to the next feasible drops. After the last, go back to the fewest and return False."""
    if not slot.renews(rules, observation):
        for queue in range(rules.delay_count):
            if drops[queue] < slot.arrivals(rules, observation, queue):
                drops[queue] += 1
                return True
            drops[queue] = slot.forced_drops(rules, observation, queue)
    return False


@implements(act, JointState)
def _act(agent: JointState, observation: Floats, action: Ints) -> None:
    rules, drops = agent.steering.rules, agent.trial[0]
    for queue in range(rules.queue_count * rules.hidden):
        if agent.plan.queues[queue]["states"] > 1:
            _track(agent, queue, int(observation[rules.queue_count + queue]))
    beliefs.observe(agent.beliefs, observation)
    useful = 0
    for queue in range(rules.queue_count):
        _list_outcomes(agent, rules, observation, queue)
        if rules.hidden or slot.sendable(rules, observation, queue) > 0:
            useful |= 1 << queue
    for queue in range(rules.delay_count):
        drops[queue] = 0.0 if slot.renews(rules, observation) else slot.forced_drops(rules, observation, queue)
    _set_prices(agent, rules, observation)
    best, chosen = np.inf, 0
    for index in range(len(agent.plan.schedules)):
        served, room = agent.plan.schedules[index, 0], agent.plan.schedules[index, 1]
        more = (served & ~useful) | (room & useful) == 0
        while more:
            total = _look_ahead(agent, rules, observation, served)
            if total < best:
                best, chosen = total, served
                for queue in range(rules.delay_count):
                    action[rules.servers + queue] = drops[queue]
            more = _next_drops(rules, observation, drops)
    server = 0
    for queue in range(rules.queue_count):
        if chosen >> queue & 1:
            action[server] = queue + 1
            server += 1
    for idle in range(server, rules.servers):
        action[idle] = 0
    steering.end_slot(agent.steering, observation, action)


class DynamicProgramming(PricedAgent):
    """The policy of the joint MDP of all the queues: near-optimal, for small networks only."""

    def __init__(self, setting: Setting, *, stability_backlog: float | None = None) -> None:
        super().__init__(setting)
        budget = default_backlog(setting.problem) if stability_backlog is None else stability_backlog
        self._budget = checks.real("stability_backlog", budget, 0.01, 1e9)
        try:
            self._plan = make_plan(self.dynamics.source, self._budget)
        except TooLargeError as error:
            raise TooLargeError(f"{error} Use index, which solves each queue alone and so runs at any size.") from None

    def new_state(self) -> JointState:
        plan, dynamics, count = self._plan, self.dynamics, self.dynamics.rules.queue_count
        known = np.zeros((count, 2, plan.laws.shape[1]))
        for queue, process in enumerate(dynamics.processes[count:]):
            known[queue, 0, : len(process.stationary)] = process.stationary
        most = 2 * plan.queues["sources"].max() * plan.laws[0].size
        return JointState(
            plan=plan,
            steering=steering.new_steering(dynamics, self._budget, plan.prices[:-1], plan.prices[-1] or None),
            beliefs=beliefs.new_beliefs(dynamics, [at for at, one in enumerate(dynamics.processes) if not one.iid]),
            known=known,
            ages=plan.queues["ages"].copy(),
            outcomes=np.zeros((count, 2, most), dtype=_OUTCOME),
            counts=np.zeros((count, 2), dtype=np.int64),
            prices=plan.prices.copy(),
            trial=np.zeros((2, count), dtype=np.int64),
        )
