"""Describes any finite MDP with forced renewals, and checks and tabulates it once."""

import functools
import hashlib
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network import sources
from mdpnet_env.network.spec import MIN_RENEWAL_PROBABILITY
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

MAX_DECISIONS = 2_000_000  # States × events × actions.
MAX_NUMBERS = 2**25  # In the table of costs, and in the table of transitions.
MAX_COST = 1e9

Table: TypeAlias = Any  # An array over (state, event, action), or a function of those three.


class Tables(NamedTuple):
    probabilities: Floats  # (events,)
    allowed: Flags  # (states, events, 2, actions). The third axis is the renewal flag.
    costs: Floats  # (states, events, 2, actions, 1 + L + N): y₀, y and d.
    first_move: Ints  # (states·events·actions + 1,): where each decision's moves begin.
    targets: Ints  # (moves,)
    chances: Floats  # (moves,)


def check_size(states: int, events: int, actions: int, costs: int) -> None:
    decisions = states * events * actions
    if decisions > (most := min(MAX_DECISIONS, MAX_NUMBERS // (2 * (1 + costs)))):
        raise TooLargeError(
            f"The MDP has {checks.amount(decisions)} combinations of state, event and action; the limit is "
            f"{most:,}. Merge states or events, or describe it as a Network, which needs no such table."
        )


def _labels(name: str, given: int | Iterable[Hashable]) -> tuple[Hashable, ...]:
    if not isinstance(given, Iterable):
        return tuple(range(checks.whole(name, given, 1, MAX_DECISIONS)))
    labels = tuple(itertools.islice(given.tolist() if isinstance(given, np.ndarray) else given, MAX_DECISIONS + 1))
    try:
        distinct = len(set(labels)) == len(labels) > 0
    except TypeError:
        distinct = False
    if not distinct:
        raise InputError(f"{name} must be a count, or distinct labels such as numbers, strings or tuples.")
    return labels


def _named(name: str, given: Mapping[str, Table] | Sequence[Table]) -> dict[str, Table]:
    if isinstance(given, Mapping):
        return {f"{name}[{key}]": table for key, table in given.items()}
    if not isinstance(given, list | tuple):
        raise InputError(f"Give each {name} in a list, or by name in a dict, not as {checks.shown(given)}.")
    return {f"{name}[{index}]": table for index, table in enumerate(given)}


def _numbers(name: str, given: Any, *shapes: tuple[int, ...]) -> Floats:
    """The array in the first of the shapes that it fits. An axis of length 1 is repeated."""
    try:
        array = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function or an array of numbers, not {checks.shown(given)}.") from None
    for shape in shapes:
        if array.ndim == len(shape) and all(size in (1, full) for size, full in zip(array.shape, shape, strict=True)):
            return np.broadcast_to(array, shape)
    raise InputError(f"{name} must have the shape {' or '.join(map(str, shapes))}, not {array.shape}.")


class MDP:
    """A finite MDP with forced renewals. Pass it wherever a network goes.

    Each slot draws an i.i.d. event, and is a renewal with probability `renewal_probability`. The arguments from
    `transition` on are arrays over (state, event, action), or functions of those three labels. To differ at a renewal,
    a function other than `transition` takes an argument named `renewal`, and an array has a fourth axis of length 2.

    Args:
        states: A count or a list of labels. Runs start in the first state, and a renewal returns there.
        events: The events' probabilities, as a list or as a dict by label.
        actions: A count or a list of labels.
        renewal_probability: The chance φ of a renewal in each slot.
        transition: The next state's probabilities, on a last axis. A function returns the next state, or a dict from
            states to probabilities.
        penalty: The cost y₀ whose average is minimised.
        limits: Costs that must each average at most 0, as a list or as a dict by name.
        queue_inputs: The net input of each queue that must stay stable, as a list or as a dict by name.
        allowed: Whether an action can be taken; by default all can. No function is called for the others.

    Raises:
        InputError: A table is malformed or too large. The message names the state, event and action.
    """

    def __init__(
        self,
        *,
        states: int | Iterable[Hashable],
        events: Mapping[Any, float] | Sequence[float] | Array,
        actions: int | Iterable[Hashable],
        renewal_probability: float,
        transition: Table,
        penalty: Table,
        limits: Mapping[str, Table] | Sequence[Table] = (),
        queue_inputs: Mapping[str, Table] | Sequence[Table] = (),
        allowed: Table | None = None,
    ) -> None:
        self.renewal_probability = checks.real("renewal_probability", renewal_probability, MIN_RENEWAL_PROBABILITY, 1)
        if not isinstance(events, Iterable):
            raise InputError("events must list each event's probability, or map labels to probabilities.")
        chances = dict(events) if isinstance(events, Mapping) else dict(enumerate(events))
        probabilities = [checks.real(f"The probability of event {key!r}", p, 0, 1) for key, p in chances.items()]
        sources.check_total(probabilities, "events")
        self.states, self.events, self.actions = _labels("states", states), tuple(chances), _labels("actions", actions)
        constrained = {**_named("limit", limits), **_named("stability", queue_inputs)}
        self.cost_names = tuple(constrained)
        self._limit_count = len(limits)
        self._shape = len(self.states), len(self.events), len(self.actions)
        check_size(*self._shape, len(constrained))

        everywhere = np.ones((*self._shape, 2), dtype=np.bool_)
        able = everywhere if allowed is None else self._tabulate("allowed", allowed, everywhere) != 0
        for state, event, renewal in np.argwhere(~able.any(axis=2))[:1]:
            raise InputError(f"allowed: there is no action for {self._where(state, event, None, renewal)}. Allow one.")
        costs = [self._tabulate(name, table, able) for name, table in {"penalty": penalty, **constrained}.items()]
        self._tables = Tables(
            np.array(probabilities) / math.fsum(probabilities),
            np.ascontiguousarray(able.swapaxes(2, 3)),
            np.ascontiguousarray(np.stack(costs, axis=-1).swapaxes(2, 3)),
            *self._moves(transition, able[..., 0]),
        )

    def __repr__(self) -> str:
        return "MDP({} states, {} events, {} actions)".format(*self._shape)

    @functools.cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.renewal_probability, self._shape, self._limit_count)).encode())
        for table in self._tables:
            digest.update(table.tobytes())
        return digest.hexdigest()

    def _where(self, state: int, event: int, action: int | None, renewal: int = 0) -> str:
        text = f"state {self.states[state]!r}, event {self.events[event]!r}"
        text += "" if action is None else f", action {self.actions[action]!r}"
        return f"{text} at a renewal" if renewal else text

    def _ask(self, name: str, function: Callable[..., Any], place: Sequence[int], **extra: bool) -> Any:
        try:
            return function(self.states[place[0]], self.events[place[1]], self.actions[place[2]], **extra)
        except Exception as error:
            raise InputError(f"{name} raised {error!r} for {self._where(*place)}.") from error

    def _tabulate(self, name: str, table: Table, wanted: Flags) -> Floats:
        """Values over (state, event, action, renewal), zero where they are not wanted."""
        values: Floats
        if callable(table):
            values = np.zeros(wanted.shape)
            differs = "renewal" in inspect.signature(table).parameters
            for place in np.argwhere(wanted if differs else wanted.any(axis=3)).tolist():
                value = self._ask(name, table, place, **({"renewal": bool(place[3])} if differs else {}))
                if not isinstance(value, numbers.Real | np.bool_):
                    raise InputError(f"{name} is {checks.shown(value)} for {self._where(*place)}. Return a number.")
                values[tuple(place)] = value
        else:
            values = _numbers(name, table, self._shape, (*self._shape, 2)).reshape(*self._shape, -1)
        values = np.where(wanted, values, 0.0)
        for place in np.argwhere(~(np.abs(values) <= MAX_COST))[:1].tolist():
            raise InputError(
                f"{name} is {values[tuple(place)]} for {self._where(*place)}. Give a number within ±{MAX_COST:g}."
            )
        return values

    def _listed_moves(self, transition: Callable[..., Any], able: Flags) -> Floats:
        """Rows of (decision, next state, probability)."""
        numbered = {label: number for number, label in enumerate(self.states)}
        moves = []
        for decision, place in zip(np.flatnonzero(able).tolist(), np.argwhere(able).tolist(), strict=True):
            answer = self._ask("transition", transition, place)
            for label, chance in answer.items() if isinstance(answer, Mapping) else [(answer, 1.0)]:
                try:
                    if chance != 0:
                        moves.append((decision, numbered[label], float(chance)))
                except (KeyError, TypeError, ValueError):
                    raise InputError(
                        f"transition gives {checks.shown(answer)} for {self._where(*place)}. Return one of the "
                        "states, or a dict from states to probabilities."
                    ) from None
        return np.array(moves, dtype=np.float64).reshape(-1, 3)

    def _moves(self, transition: Table, able: Flags) -> tuple[Ints, Ints, Floats]:
        if callable(transition):
            moves = self._listed_moves(transition, able)
            decisions, targets, chances = moves[:, 0].astype(np.int64), moves[:, 1].astype(np.int64), moves[:, 2]
        else:
            dense = _numbers("transition", transition, (*self._shape, len(self.states)))
            if dense.size > 8 * MAX_NUMBERS:
                raise TooLargeError(
                    f"transition has {checks.amount(dense.size)} entries; the limit is {8 * MAX_NUMBERS:,}. "
                    "Give a function, which lists only the states that can follow."
                )
            possible = (dense != 0) & able[..., None]
            decisions, targets = np.divmod(np.flatnonzero(possible), len(self.states))
            chances = dense[possible]
        totals = np.bincount(decisions, chances, minlength=able.size)
        negative = np.bincount(decisions, chances < 0, minlength=able.size) > 0
        for decision in np.flatnonzero(able.ravel() & (negative | ~(np.abs(totals - 1) <= sources.SUM_TOLERANCE)))[:1]:
            fault = "include a negative one" if negative[decision] else f"sum to {totals[decision]:.8g}"
            place = map(int, np.unravel_index(decision, self._shape))
            raise InputError(
                f"transition: the probabilities {fault} for {self._where(*place)}. Each must be at least 0, and "
                "they must sum to 1."
            )
        first = np.searchsorted(decisions, np.arange(able.size + 1)).astype(np.int64)
        return first, targets.astype(np.int64), chances / totals[decisions]
