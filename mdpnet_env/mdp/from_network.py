"""Lists every state and event of a network, and writes the network out as a general MDP."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpnet_env.compile.jit import kernel
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Outcome, flat_action_count
from mdpnet_env.errors import InputError
from mdpnet_env.mdp.spec import MDP, check_size
from mdpnet_env.network import Network, slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.network.spec import NetworkLike
from mdpnet_env.network.support import SCHEDULES
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints, Mask

# A slot is played once, so a key that draws in it would have one outcome recorded as certain.
TABULATED = SCHEDULES.handling("drop_cost", "holding_cost", "max_loss").approximating("trace")


class Slot(NamedTuple):
    """One slot of a network, as a user's penalty function receives it."""

    arrivals: Floats  # (K + N,): A.
    channels: Floats  # (K + N,): S.
    renewal: bool
    backlog: Floats  # (K,): z.
    service: Floats  # (K + N,): μ. A stability queue is offered it even if it is empty.
    drops: Floats  # (K,): D.


class Decisions(NamedTuple):
    """The results of playing one slot, for each of many pairs of an observation and an action."""

    allowed: Flags  # The repair left the action as it was.
    following: Ints  # The number of the next state.
    costs: Floats  # (…, 1 + L + N)
    service: Floats  # (…, K + N)
    drops: Floats  # (…, K)


@kernel
def _play(rules: Rules, table: Floats, chosen: Ints, actions: Ints, observation: Floats, out: Decisions) -> None:
    for at in range(len(chosen)):
        for column in range(len(observation)):
            observation[column] = table[chosen[at], column]
        action = actions[at]
        dynamics.repair(rules, observation, action)
        for queue in range(rules.queue_count):
            out.service[at, queue] = slot.served(rules, action, queue) * slot.service(rules, observation, queue)
        outcome = Outcome(out.costs[at][1:], out.drops[at], out.drops[:0])
        out.costs[at, 0] = dynamics.carry_out(rules, 0, 0, observation, action, outcome)
        for queue in range(rules.delay_count):
            levels = int(rules.queues[queue]["buffer"]) + 1
            out.following[at] = out.following[at] * levels + int(slot.backlog(rules, observation, queue))


@kernel
def _fill_masks(rules: Rules, observations: Floats, conserving: bool, multi: bool, scratch: Ints, masks: Mask) -> None:
    for row in range(len(masks)):
        dynamics.fill_mask(rules, observations[row], conserving, multi, scratch, masks[row])


class ObservationTable:
    """Every observation of a network at Θ = 0, in the order of state, event and renewal flag.

    `states` lists the delay backlogs z, and `rows` the events (A, S), which have the `probabilities`.
    """

    def __init__(self, model: NetworkDynamics) -> None:
        self._rules, layout = model.rules, model.layout
        self.probabilities, self.rows = model.listed_events()
        backlogs = itertools.product(*(range(size + 1) for size in model.buffers))
        self.states = np.array(list(backlogs), dtype=np.int64)
        table = np.zeros((len(self.states), len(self.rows), 2, layout.size))
        table[..., layout.event] = self.rows[:, None]
        table[..., layout.state] = self.states[:, None, None]
        model.split(table)["renewal"][:, :, 1] = 1
        self.observations = table.reshape(-1, layout.size)

    def masks(self, observations: Floats, conserving: bool, multi: bool, size: int) -> Flags:
        """The action mask of each observation."""
        masks = np.zeros((len(observations), size), dtype=np.int8)
        _fill_masks(self._rules, observations, conserving, multi, np.zeros_like(self._rules.layout.action_sizes), masks)
        return masks.astype(np.bool_)

    def play(self, chosen: Ints, actions: Ints) -> Decisions:
        """Play one slot from each of the `chosen` observations, with the matching action vector."""
        rules, count, repaired = self._rules, len(chosen), np.array(actions, dtype=np.int64, order="C")
        widths = (1 + rules.layout.limit_count + rules.layout.stability_count, rules.queue_count, rules.delay_count)
        tables = (np.zeros((count, width)) for width in widths)
        out = Decisions(np.zeros(count, dtype=np.bool_), np.zeros(count, dtype=np.int64), *tables)
        _play(rules, self.observations, chosen.astype(np.int64), repaired, np.zeros(rules.layout.size), out)
        return out._replace(allowed=np.asarray((repaired == actions).all(axis=1)))


def _tabulate(model: NetworkDynamics) -> tuple[ObservationTable, Decisions]:
    """The table and all its decisions, whose first four axes are state, event, flat action and renewal flag."""
    shape = (math.prod(size + 1 for size in model.buffers), model.event_count(), flat_action_count(model), 2)
    check_size(*shape[:3], len(model.cost_names) + model.rules.queue_count + model.delay_count)
    table = ObservationTable(model)
    state, event, action, renewal = np.indices(shape, dtype=np.int64).reshape(4, -1)
    vectors = np.column_stack(np.unravel_index(action, model.layout.action_sizes.tolist()))
    played: Sequence[Array] = table.play((state * shape[1] + event) * 2 + renewal, vectors)
    return table, Decisions(*(array.reshape(shape + array.shape[1:]) for array in played))


def network_as_mdp(
    network: NetworkLike,
    *,
    penalty: Callable[[Slot], float] | None = None,
    limits: Mapping[str, Callable[[Slot], float]] | None = None,
) -> MDP:
    """Write a network out as a general `MDP`, to give it another penalty or further limits.

    The network's own limits and stability queues stay, and the actions are its flat ones. States are labelled
    by the delay backlogs z, and events by the tuple (A, S).

    Args:
        network: A preset's name, a network file, a dict or a `Network`.
        penalty: Replaces the drops. It is a function of a slot, which has `arrivals`, `channels`, `renewal`,
            `backlog`, `service` and `drops`.
        limits: Functions of a slot by name. Each must average at most 0.

    Returns:
        The MDP.

    Raises:
        TooLargeError: If the network has too many combinations of state, event and action.
    """
    model = NetworkDynamics(Network.load(network))
    advice = "A general MDP has renewals, and i.i.d. events that the scheduler sees."
    TABULATED.require("network_as_mdp", model, advice)
    (table, decisions), queues = _tabulate(model), model.rules.queue_count
    states = {tuple(counts): number for number, counts in enumerate(table.states.tolist())}
    chances: dict[tuple[int, ...], float] = {}
    rows = {}
    for number, row in enumerate(map(tuple, table.rows.tolist())):  # Joint events may repeat a row.
        chances[row], rows[row] = min(chances.get(row, 0.0) + table.probabilities[number], 1.0), number

    def of_slot(function: Callable[[Slot], float]) -> Callable[..., float]:
        def value(state: tuple[int, ...], event: tuple[int, ...], action: int, renewal: bool) -> float:
            at, omega = (states[state], rows[event], action, int(renewal)), np.array(event, dtype=np.float64)
            backlog = np.array(state, dtype=np.float64)
            return function(
                Slot(omega[:queues], omega[queues:], renewal, backlog, decisions.service[at], decisions.drops[at])
            )

        return value

    def transition(state: tuple[int, ...], event: tuple[int, ...], action: int) -> tuple[int, ...]:
        return tuple(table.states[decisions.following[states[state], rows[event], action, 0]].tolist())

    drops, *costs = np.moveaxis(decisions.costs[:, list(rows.values())], -1, 0)
    count = len(model.limits)
    own: dict[str, Any] = dict(zip(model.cost_names[:count], costs, strict=False))
    if not isinstance(limits or {}, Mapping) or own.keys() & (limits or {}).keys():
        raise InputError("limits must be a dict from new names to functions of a slot.")
    return MDP(
        states=states,
        events=chances,
        actions=decisions.allowed.shape[2],
        renewal_probability=model.renewal_probability,
        allowed=decisions.allowed[:, list(rows.values())],
        transition=transition,
        penalty=drops if penalty is None else of_slot(penalty),
        limits={**own, **{name: of_slot(function) for name, function in (limits or {}).items()}},
        queue_inputs=dict(zip(model.names[model.delay_count :], costs[count:], strict=True)),
    )
