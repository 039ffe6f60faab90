"""Parses a queue's `arrivals` or `channel` as a network file gives it."""

import contextvars
import math
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from mdpnet_env import traces
from mdpnet_env.errors import InputError
from mdpnet_env.network.sources import Chain, Law, OnOff, Source, Trace, check_total, source_of
from mdpnet_env.utils import checks

MAX_CHAIN_STATES = 64
MAX_BURST = 1e9
MIN_TRANSITION = 1e-15  # The random stream cannot draw rarer moves.
_ON_OFF_KEYS = ("mean", "burst")
_CHAIN_KEYS = ("transitions", "states")

FOLDER: contextvars.ContextVar[Path] = contextvars.ContextVar("folder")  # Where the paths of traces start.


def parse(value: object) -> Law | Source | None:
    """Check a source."""
    if value is None or isinstance(value, Source):
        return value
    if not isinstance(value, dict):
        return _law(value)
    for key in value:
        checks.choice("key", key, (*_ON_OFF_KEYS, *_CHAIN_KEYS, *traces.KEYS))
    for keys, read in ((_ON_OFF_KEYS, _on_off), (_CHAIN_KEYS, _chain)):
        if value.keys() & keys:
            if value.keys() != set(keys):
                raise InputError(f"give both {' and '.join(keys)}, and no other key, not {checks.shown(list(value))}.")
            return read(*(value[key] for key in keys))
    return Trace.of(*traces.read(value, FOLDER.get(Path())))


def _arrivals(value: object) -> Law | Source | None:
    """A number above 1 may be a rate, which only the network's `time` tells."""
    beyond = isinstance(value, int | float) and not 0 <= value <= 1
    return checks.real("a probability, or in continuous time a rate,", value) if beyond else parse(value)


_DUMP = PlainSerializer(lambda value, info: None if value is None else source_of(value).dump(embed=bool(info.context)))
SourceField = Annotated[Any, PlainValidator(parse), _DUMP]
ArrivalsField = Annotated[Any, PlainValidator(_arrivals), _DUMP]


def _law(value: object) -> Law:
    if isinstance(value, list | tuple):
        if len(value) > traces.MAX_PACKETS + 1:
            raise InputError(f"the list has {len(value):,} entries; the limit is {traces.MAX_PACKETS + 1:,}.")
        entries = tuple(checks.real(f"P({count})", entry, 0, 1) for count, entry in enumerate(value))
        check_total(entries)
        return entries
    try:
        return checks.real("a probability", value, 0, 1)
    except InputError as error:
        raise InputError(f"{error} For several packets a slot, list P(0), P(1), P(2), ...") from None


def _on_off(mean: Any, burst: Any) -> OnOff:
    source = OnOff(checks.real("mean", mean, 0, 1), checks.real("burst", burst, 1, MAX_BURST))
    if source.mean > MAX_BURST / (MAX_BURST + 1):
        raise InputError("with mean = 1 a burst never ends. For a packet in every slot, write 1 in place of the table.")
    if source.mean > source.largest_mean + 1e-12:
        least = math.ceil(1000 * source.mean / (1 - source.mean) - 1e-9) / 1000
        raise InputError(
            f"burst = {source.burst:g} is too short for mean = {source.mean:g}, since the gaps between bursts would "
            f"last under a slot. Make burst {least:.12g} at least."
        )
    return source


def _chain(transitions: Any, states: Any) -> Chain:
    if not isinstance(states, list) or not states:
        raise InputError(f"states must list the law of the count in each state, not {checks.shown(states)}.")
    if (count := len(states)) > MAX_CHAIN_STATES:
        raise InputError(f"the chain has {count:,} states; the limit is {MAX_CHAIN_STATES}. Merge similar ones.")
    if not isinstance(transitions, list) or len(transitions) != count:
        raise InputError(
            f"transitions must have a row for each of the {count} states, not {checks.shown(transitions)}."
        )
    rows, laws = [], []
    for state, (row, law) in enumerate(zip(transitions, states, strict=True)):
        rows.append(tuple(checks.reals(f"transitions[{state}]", row, count, 0, 1).tolist()))
        check_total(rows[-1], f"transitions[{state}]")
        if (rarest := min(filter(None, rows[-1]))) < MIN_TRANSITION:
            raise InputError(
                f"transitions[{state}]: {rarest:g} is too rare to draw. Write 0, or {MIN_TRANSITION:g} or more."
            )
        try:
            laws.append(_law(law))
        except InputError as error:
            raise InputError(f"states[{state}]: {error}") from None
    chain = Chain(tuple(rows), tuple(laws))
    _ = chain.process  # A chain without a single stationary law is refused now.
    return chain
