"""Reads a throughput log, which gives rates or amounts over time, as packets per slot."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.traces import cells, maxima, slots, summaries, table, times, units
from mdpnet_env.traces.json_table import JsonTable, is_json
from mdpnet_env.traces.report import Report
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Ints

_TIME_KEYS = ("time_column", "duration_column", "row_ms")
KEYS = ("column", "slot_ms", "unit", "packet_bytes", *_TIME_KEYS, "time_unit", "gaps")
_NO_TIMES = "If the rows have no times, set row_ms to how long each lasts."
_RATE_NAME = re.compile(r"rate|put|band|\bbw|speed|capacity|bps|bit|byte|packet|size|b/s")
_AMOUNT_NAME = re.compile(r"(?!.*rate)(.*[_. ])?(bytes|packets|size|len|length)\W*")
_TIME_NAME = re.compile(r"time|date\b|stamp|epoch|elapsed|slot|\b(t|ts|s|ms|secs?|seconds?)(\b|_)")
_Source: TypeAlias = table.Table | JsonTable


class Settings:
    """A log's keys in a network file, checked."""

    def __init__(self, keys: dict[str, Any]) -> None:
        if "slot_ms" not in keys:
            raise InputError("a throughput log takes slot_ms, the milliseconds in a slot.")
        if len(given := [key for key in _TIME_KEYS if key in keys]) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both.")
        self.slot = _seconds(keys, "slot_ms")
        self.row = _seconds(keys, "row_ms") if "row_ms" in keys else None
        self.packet_bytes = checks.whole("packet_bytes", keys.get("packet_bytes", 1500), 1, 10**9)
        self.has_durations = "duration_column" in keys
        self.rate_column = _column(keys, "column")
        self.time_column = _column(keys, "duration_column" if self.has_durations else "time_column")
        self.unit = str(keys.get("unit"))
        self.packets, self.per = units.parse(self.unit, self.packet_bytes) or (Fraction(0), "")
        if self.packets and not self.per:
            raise InputError(f"the unit {self.unit} is an amount, and no rate. {units.AMOUNTS.format(self.unit)}")
        if not self.per:
            found = f"{checks.shown(keys['unit'])} is unknown" if "unit" in keys else "is missing"
            raise InputError(f"the rate's unit {found}. Set unit to one of {units.RATES}. {units.AMOUNTS.format('B')}")
        self.gaps = checks.choice("gaps", keys["gaps"], ("hold", "skip", "zero")) if "gaps" in keys else None
        unit = units.time_unit(str(keys["time_unit"])) if "time_unit" in keys else None
        self.time_unit = unit if unit is None else checks.choice("time_unit", unit, (*units.SECONDS, *units.CLOCKS))


def _seconds(keys: dict[str, Any], key: str) -> Fraction:
    return Fraction(repr(checks.real(key, keys[key], 0.001, maxima.MAX_SLOT_MS))) / 1000


def _column(keys: dict[str, Any], key: str) -> str | int | None:
    value = keys.get(key)
    if value is None or (isinstance(value, str) and table.plain_name(value)):
        return value
    return checks.whole(f"{key} must be a name, or a position counted from 1, so it", value, 1, 10_000)


def is_value(cell: str) -> bool:
    return cells.is_number(cell) or times.is_moment(cell)


def _open(text: str, settings: Settings) -> _Source:
    if is_json(text):
        return JsonTable(text)
    name = next((name for name in (settings.rate_column, settings.time_column) if isinstance(name, str)), None)
    found = table.of_values(text, is_value)
    if name is None:
        if found is None and not settings.row:
            raise InputError(f"none of the first {table.HEAD_LINES} lines has a time and a rate. {_NO_TIMES}")
        found = found or table.of_values(text, lambda cell: is_value(cell) or units.parse(cell, 1) is not None)
        return found or table.of_one_column(text)
    if found is None or any(found.names):
        return table.with_column(text, name)
    with contextlib.suppress(InputError):
        named = table.with_column(text, name)
        if not all(map(is_value, named.names)):
            return named
    raise InputError(f"no header has {checks.shown(name)}. Give positions, unquoted: time_column = 1, column = 2.")


def _find(names: list[str], column: str | int | None) -> int | None:
    if isinstance(column, int) and column > len(names):
        raise InputError(f"there is no column {column}: the file has {len(names)}, counted from 1.")
    if not isinstance(column, str):
        return column and column - 1
    if (at := table.position(names, column)) is None:
        known = table.shown_names(names)
        hint = checks.suggestion(column, known) if known else "Give its position, counted from 1."
        raise InputError(f"no column is named {checks.shown(column)}. {hint}")
    return at


def _choose_columns(source: _Source, first_row: list[str], settings: Settings) -> tuple[int, int, bool]:
    """Find the time and the rate. One that the keys leave out must be evident from its name, or be the only other."""
    names = source.names
    defaults = source.defaults if isinstance(source, JsonTable) else (None, None)
    time, rate = _find(names, settings.time_column or defaults[0]), _find(names, settings.rate_column or defaults[1])
    filled = [at for at, cell in enumerate(names if any(names) else first_row) if cell.strip()]
    others = [at for at in (range(2) if len(filled) < 2 else filled) if at not in (time, rate) and at < len(names)]
    if settings.row:
        time, others = -1, [at for at in others if cells.is_number(first_row[at])]
    if time is None:
        evident = [at for at in others if re.match("time|date|duration", table.plain_name(names[at]))]
        evident = evident or [at for at in others if times.is_moment(first_row[at])]
        if len(evident) == 1 or len(others) == 1 + (rate is None):
            others.remove(time := evident[0] if len(evident) == 1 else others[0])
    if rate is None and len(others) == 1:
        rate = others[0]
    if time is None or rate is None:
        wanted = {"column to the rate's": rate, "time_column or duration_column to the time's": time}
        listed = f"name, one of {', '.join(table.shown_names(names))}" if any(names) else "position, counted from 1"
        cure = f"Set {' and '.join(key for key, at in wanted.items() if at is None)} {listed}."
        raise InputError(f"the file has {len(names)} columns. {cure}" + (f" {_NO_TIMES}" if time is None else ""))
    if time == rate:
        raise InputError(f"the rate and the time are both column {rate + 1}. Give each its own, counted from 1.")
    is_named_so = not settings.time_column and (any(defaults) or table.plain_name(names[time]).startswith("duration"))
    return time, rate, bool(settings.has_durations or settings.row or is_named_so)


def _check_order(time_name: str, rate_name: str, stamps: list[int], rates: list[int]) -> Iterator[str]:
    """Doubt two columns that no key chose, if their names or their numbers allow them the other way round."""
    names = map(table.plain_name, (time_name, rate_name))
    time, rate = (bool(_TIME_NAME.search(name)) - bool(_RATE_NAME.search(name)) for name in names)
    could_swap = rates[0] < rates[-1] and all(before <= after for before, after in itertools.pairwise(rates))
    doubt = "the columns of the time and the rate may be the other way round. Set time_column to the time's."
    if time < 0 <= rate and could_swap:
        raise InputError(doubt)
    if time < rate or (time == rate and could_swap and (time_name or rates[0] == 0 != stamps[0])):
        yield doubt


def _check_unit(name: str, step: float, settings: Settings) -> Iterator[str]:
    """Doubt the key `unit` if the column's name, or the unit beside each rate, says otherwise."""
    if (binary := units.as_iperf_means(key := settings.unit)) != key:
        decimal = binary.replace("iB", "B")
        yield f'{key} is read with a decimal prefix, but iperf\'s is binary. Set unit to "{binary}" or "{decimal}".'
    for word in re.findall(r"[A-Za-z/]+", re.sub(r"(?i)[_ ]per[_ ]| / ", "/", name)):
        packets, per = units.parse(word, settings.packet_bytes) or (0, "")
        if per == "s" and not (settings.per == "s" and 0.9 < packets / settings.packets < 1.1):
            yield f'the file says {word}, but it is read as {key}. Set unit to "{word}", or correct the file.'
    if _AMOUNT_NAME.fullmatch(table.plain_name(name)) and settings.per == "s" and abs(step - 1) > 0.1:
        yield f"{checks.shown(name)} is read as a rate in {key}. {units.AMOUNTS.format('B')} If it is one, rename it."


def _in_one_unit(source: _Source, rate_at: int, rates: list[int], settings: Settings) -> tuple[list[int], str]:
    """Convert rates whose rows give differing units. Also return the text that names the unit of them all, if any."""
    named = (at for at, name in enumerate(source.names) if table.plain_name(name) in ("unit", "units"))
    pattern = r"(?i)\s*[kmgt]?i?(b|bits?|bytes?|packets?)" + (r"(/s\w*|ps)\s*" if settings.per == "s" else r"\s*")
    first_row = [*next(iter(source)), ""]
    at = next((at for at in (rate_at + 1, *named) if re.fullmatch(pattern, first_row[at])), None)
    if at is None or len(spelt := {row[at].strip() or settings.unit for row in source}) == 1:
        return rates, source.names[rate_at] if at is None else first_row[at]
    factors = {"": Fraction(1)}
    for text in spelt:
        if not (unit := units.parse(units.as_iperf_means(text), settings.packet_bytes)) or not re.match(pattern, text):
            raise InputError(f"the rows' units differ: {checks.shown(sorted(spelt))}. Write all rates in one.")
        factors[text] = unit[0] / settings.packets
    return [int(rate * factors[row[at].strip()]) for rate, row in zip(rates, source, strict=True)], ""


def _check_marks(source: _Source, columns: tuple[int, ...]) -> None:
    """Refuse 21.000 or 21,000 if nothing shows whether it is 21 or 21000.

    A point is decimal where commas separate the cells. Without semicolons, which go with the decimal comma, it is
    also decimal in a column that always has one, as a program that prints three decimals writes it.
    """
    firsts: dict[tuple[int, str, bool], tuple[str, int]] = {}  # A cell of each kind, with its line.
    for row, at in ((row, at) for row in source for at in columns):
        mark = "." if "." in row[at] else "," if "," in row[at] else ""
        if (kind := (at, mark, bool(mark and cells.MAYBE_THOUSANDS.fullmatch(row[at].strip())))) not in firsts:
            firsts[kind] = (row[at], source.line)
    is_mixed = any((at, ".", True) in firsts and (at, "", False) in firsts for at in columns)
    marks = ".," if source.separator == ";" or (is_mixed and source.separator != ",") else ","
    cure = "Remove the thousands separators, or write this with four decimals."
    cells.check_marks(dict(reversed(firsts.values())), marks, cure)


def _read_rows(source: _Source, columns: tuple[int, int], clock: times.Clock | None, lasts: bool) -> list[list[int]]:
    """Return the times, or with `lasts` the durations, and the rates. Without a time's column, each row lasts 1."""
    stamps: list[int] = []
    rates: list[int] = []
    rows = summaries.alike_rows(source, columns) if lasts and isinstance(source, table.Table) else source
    with table.naming_the_line(source):
        for row in rows:
            cell, what = "1" if columns[0] < 0 else row[columns[0]], "duration" if lasts else "time"
            stamps.append(clock.read(cell) if clock else cells.scaled(cell, what, not lasts))
            if rates and stamps[-1] < stamps[-2] and not lasts:
                raise InputError(f"time runs backwards, to {cell.strip()}. Check time_column, sort or split the file.")
            rates.append(cells.scaled(row[columns[1]], "rate"))
            if len(rates) > maxima.MAX_LOG_ROWS:
                raise TooLargeError(f"the limit is {maxima.MAX_LOG_ROWS:,} rows. Cut the file.")
    return [stamps, rates]


def rate_counts(text: str, report: Report, settings: Settings) -> Ints:
    """Read a log, as a text table or as JSON, and integrate it over each slot."""
    source = _open(text, settings)
    with table.naming_the_line(source):
        if (first_row := next(iter(source), None)) is None:
            raise InputError("there are no rows. Give a time and a rate in each.")
    time_at, rate_at, has_durations = _choose_columns(source, first_row, settings)
    unit = "s" if settings.row else settings.time_unit or units.time_unit_in(source.names[time_at])
    clock = None if has_durations else times.clock_for(first_row[time_at], unit, report.doubts)
    stamps, rates = _read_rows(source, columns := (time_at, rate_at), clock, has_durations)
    if has_durations and isinstance(source, table.Table):
        report.doubts += summaries.doubts(source, columns, np.array(rates if settings.row else stamps, dtype=object))
    if re.search(r"[.,]\d{3}(?!\d)", text):
        _check_marks(source, (rate_at,) if clock or settings.row else columns)
    if not (clock or has_durations or settings.time_column or settings.rate_column):
        report.doubts += _check_order(source.names[time_at], source.names[rate_at], stamps, rates)
    if not (clock or settings.time_unit or settings.row):
        report.doubts += times.check_numbers(stamps, first_row[time_at].strip(), unit, has_durations)
    if settings.per == "packet" and not (clock or unit or any(stamp % cells.SCALE for stamp in stamps)):
        report.doubts.append('the packets\' whole times are read as seconds. Set time_unit, such as "ms" or "s".')
    rates, said = _in_one_unit(source, rate_at, rates, settings)
    second = settings.row or units.SECONDS.get("s" if clock else unit or "s", Fraction(1))
    log = slots.Log(stamps, rates, has_durations, second, settings.packets, settings.per)
    counts = slots.counts(log, settings.slot, settings.gaps, report)
    report.doubts += _check_unit(said, (report.seconds or 0) / report.rows, settings)
    timing = f"{'duration' if has_durations else 'time'} in column {time_at + 1} ({'clock' if clock else unit or 's'})"
    report.read_as = f"{settings.unit} in column {rate_at + 1}, {'row_ms' if settings.row else timing}"
    return counts
