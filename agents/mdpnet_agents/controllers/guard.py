"""`keep_limits`: overrides a policy where it would break a limit or the budget. It uses no rate or chance.

Each constraint's *debt* is its excess summed over the slots, in shares of its size. Its backlog has a ceiling, which
falls exponentially as the debt grows, and equals the size when the debt is `ALLOWED` of the run's length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import BuiltInAgent, act
from mdpnet_env.compile.jit import implements, inline, kernel, routine
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import InputError
from mdpnet_env.network import queues, slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import LISTED
from mdpnet_env.network.support import ANY_KEYS
from mdpnet_env.utils.arrays import Floats, Ints

LONGEST = 100_000  # A longer run is guarded like one of this length, so its excess tends to 0.
ALLOWED, EASING = 0.008, 0.0015  # Shares of the run's length. A debt less by EASING raises the ceiling e-fold.
SLOTS, OVERRIDDEN = range(2)
_GUARDED = ANY_KEYS.without("deadline", "max_loss", "max_power")  # Dropping and serving more do not keep these.


class Guard(NamedTuple):
    """The state of a batch of runs."""

    rules: Any
    budget: float  # 0 for none.
    length: float
    excess: Floats  # (runs, limits + 1): summed costs. The budget's is last.
    sizes: Floats  # The same shape: summed sizes.
    counts: Floats  # (runs, 2): SLOTS and OVERRIDDEN.
    action: Ints  # Scratch, as are the next two.
    picks: Ints
    asked: Ints


class Terms(NamedTuple):
    """What a guard must know beyond the network."""

    budget: float | None = None
    slots: int = LONGEST

    def guard(self, model: Dynamics, runs: int = 1) -> Guard:
        if not isinstance(model, NetworkDynamics):
            raise InputError("keep_limits drops and serves packets, which a general MDP lacks. Leave it out.")
        _GUARDED.require("keep_limits", model, "Leave it out. index and link-ppo price such limits themselves.")
        excess, sizes = np.zeros((2, runs, model.layout.limit_count + 1))
        scratch = (np.zeros_like(model.layout.action_sizes) for _ in range(3))
        length = float(min(self.slots, LONGEST))
        return Guard(model.rules, float(self.budget or 0), length, excess, sizes, np.zeros((runs, 2)), *scratch)


@inline
def _ceiling(guard: Guard, run: int, row: int, size: float) -> float:
    size = max(size, 1e-9)
    return size * math.exp(min((ALLOWED - guard.excess[run, row] / size / guard.length) / EASING, 20.0))


@inline
def _worth(rules: Any, observation: Floats, queue: int) -> float:
    """Backlog times channel. A hidden channel counts as it was in the last slot, or as half on."""
    rate = slot.channel(rules, observation, queue)
    if rules.hidden:
        rate = 0.5 if rate < 0 else max(rate, 0.01)
    return rate * slot.waiting(rules, observation, queue)


@inline
def _add(guard: Guard, queue: int, count: int) -> int:
    """Give the queue the next server if it can have one, and return the servers taken."""
    if count < guard.rules.servers and not slot.clashes(guard.rules, queue, guard.picks, count):
        guard.picks[count] = queue + 1
        return count + 1
    return count


@inline
def _drop(guard: Guard, run: int, observation: Floats) -> tuple[bool, int]:
    """Admit no packet past a ceiling. Returns whether that changed the action, and the servers that it took."""
    rules, changed, count = guard.rules, False, 0
    for row in range(slot.limit_count(rules)):
        limit = rules.constraints[row]
        queue = limit["queue"]
        size = limit["allowed"] + (guard.sizes[run, row] + limit["per_admitted"]) / (guard.counts[run, SLOTS] + 1)
        ceiling = _ceiling(guard, run, row, size)
        if limit["per_admitted"] > 0 and ceiling < 1:  # Admitting nothing would never mend a mean delay.
            ceiling = 1.0
            if rules.kind < LISTED and _worth(rules, observation, queue) > 0:
                count = _add(guard, queue, count)
        room = max(np.floor(ceiling) - slot.backlog(rules, observation, queue), 0.0)
        least = slot.arrivals(rules, observation, queue) - room
        if least > guard.action[rules.servers + queue] and not slot.renews(rules, observation):
            guard.action[rules.servers + queue], changed = int(least), True
    return changed, count


@inline
def _serve(guard: Guard, observation: Floats, count: int, packets: float) -> bool:
    """Give a server to the stability queues for each packet over the ceiling. The policy keeps the other servers."""
    rules, changed = guard.rules, False
    for _ in range(int(min(np.ceil(max(packets, 0.0)), rules.servers - count))):
        best, most = -1, 0.0
        for queue in range(rules.delay_count, rules.queue_count):
            worth = _worth(rules, observation, queue)
            if worth > most and not slot.clashes(rules, queue, guard.picks, count):
                best, most = queue, worth
        count = _add(guard, best, count) if best >= 0 else count
    for at in range(count):
        changed |= slot.served(rules, guard.action, guard.picks[at] - 1) == 0
    if changed:
        for server in range(rules.servers - 1, -1, -1):  # Its picks are sorted, and stability queues come last.
            count = _add(guard, guard.action[server] - 1, count) if guard.action[server] else count
        for server in range(rules.servers):
            guard.action[server] = guard.picks[server] if server < count else 0
    return changed


@inline
def _admitted(guard: Guard, observation: Floats, queue: int) -> float:
    """A − D. Whether a transmission works is not known, so a renewal is taken to drop what only might have left."""
    rules = guard.rules
    if not slot.renews(rules, observation):
        return float(slot.arrivals(rules, observation, queue) - guard.action[rules.servers + queue])
    sure = rules.kind < LISTED and not rules.hidden and rules.queues[queue]["success"] == 1
    sent = slot.served(rules, guard.action, queue) * slot.sendable(rules, observation, queue) if sure else 0.0
    return sent - slot.backlog(rules, observation, queue)


@routine
def _override(guard: Guard, run: int, observation: Floats, action: Ints) -> None:
    rules, last, total = guard.rules, slot.limit_count(guard.rules), 0.0
    for at in range(len(action)):
        guard.action[at] = action[at]
    dynamics.repair(rules, observation, guard.action)
    for at in range(rules.layout.stability, rules.layout.ages):
        total += observation[at]
    changed, count = _drop(guard, run, observation)
    over = total - _ceiling(guard, run, last, guard.budget) if guard.budget > 0 else 0.0
    changed |= _serve(guard, observation, count, over)
    for at in range(len(action) if changed else 0):
        action[at] = guard.action[at]
    for row in range(last):
        limit = rules.constraints[row]
        admitted = _admitted(guard, observation, limit["queue"])
        held = slot.backlog(rules, observation, limit["queue"])
        guard.excess[run, row] += queues.limit_cost(limit, held, admitted, 0.0)
        guard.sizes[run, row] += admitted * limit["per_admitted"]
    guard.excess[run, last] += total - guard.budget
    guard.counts[run, SLOTS] += 1
    guard.counts[run, OVERRIDDEN] += changed


@kernel
def override_all(guard: Guard, observations: Floats, multi: bool, actions: Ints) -> None:
    """Guard each run's action, which is flat or a stretch of `actions`. One outside the space is left to be refused."""
    sizes, asked = guard.rules.layout.action_sizes, guard.asked
    for run in range(len(observations)):
        inside = True
        for at in range(len(sizes) if multi else 0):
            asked[at] = actions[run * len(sizes) + at]
            inside &= 0 <= asked[at] < sizes[at]
        if not multi:
            dynamics.unflatten(sizes, actions[run], asked)
        if inside:
            _override(guard, run, observations[run], asked)
        for at in range(len(sizes) if multi else 0):
            actions[run * len(sizes) + at] = asked[at]
        if not multi:
            actions[run] = dynamics.flatten(sizes, asked)


class GuardedState(NamedTuple):
    inner: Any
    guard: Guard


@implements(act, GuardedState)
def _act(agent: GuardedState, observation: Floats, action: Ints) -> None:
    act(agent.inner, observation, action)
    _override(agent.guard, 0, observation, action)


class Guarded(BuiltInAgent):
    """A built-in agent under the guard."""

    def __init__(self, inner: BuiltInAgent, terms: Terms, model: Dynamics) -> None:
        super().__init__(inner.setting)
        self.inner, self._terms, self._truth = inner, terms, model

    def new_state(self) -> GuardedState:
        return GuardedState(self.inner.new_state(), self._terms.guard(self._truth))

    def _new_sampler(self) -> "Guarded | None":
        inner = self.inner.stochastic()
        return None if inner is self.inner else Guarded(inner, self._terms, self._truth)
