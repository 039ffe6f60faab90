"""Reads a throughput log's dates and times, and checks the unit of those that are plain numbers."""

import contextlib
import datetime
import itertools
import re
import statistics
from collections.abc import Iterator

from mdpnet_env.errors import InputError
from mdpnet_env.traces import cells, units
from mdpnet_env.utils import checks

_DATE_FORMATS = ("%Y%m%d", "%Y-%m-%d", "%d-%m-%Y", "%d-%m-%y", "%m-%d-%Y", "%m-%d-%y", "%d-%b-%Y", "%d-%b-%y")
_MOMENT = re.compile(
    r"((?P<date>\d{4}[-./]\d\d?[-./]\d\d?|\d\d?([-./]\d\d?[-./]|[- ][A-Za-z]{3}[- ])(\d{4}|\d\d)|\d{8}(?=T))"
    r"([Tt_]|,? +))?"
    r"(?P<hour>\d\d?)(?(date)[:.-]?|:)(?P<minute>[0-5]\d)((?(date)[:.-]?|:)(?P<second>([0-5]\d|60)([.,]\d{1,30})?))?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>[Zz]|UTC|GMT|(UTC|GMT)?(?P<hours>[+-]\d\d?)(:?(?P<minutes>[0-5]\d))?)?"
    r"( \(?(?P<name>[A-Z][a-z]?[A-Z]{1,4}|[A-Z]\w+(/[\w-]+)+)\)?)?",
    re.ASCII,
)
_TWO_FIELDS = re.compile(r"(\d{1,4}):([0-5]\d(\.\d{1,30})?)", re.ASCII)
_HHMMSS = re.compile(r"([01]\d|2[0-3])[0-5]\d[0-5]\d")
_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d([0-5]\d(\.\d+)?)?", re.ASCII)


def is_moment(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date, or minutes and seconds."""
    return bool(_MOMENT.fullmatch(cell.strip()) or _TWO_FIELDS.fullmatch(cell.strip()))


def clock_for(first: str, unit: str | None, doubts: list[str]) -> "Clock | None":
    """Return the reader of a column that begins with this time, or None if it holds plain numbers."""
    if _TWO_FIELDS.fullmatch(first := first.strip()) and unit not in ("hh:mm", "mm:ss"):
        doubts.append(f'times such as {first} are read as hours and minutes. Set time_unit to "mm:ss" or "hh:mm".')
    is_date = _DATE_IN_DIGITS.fullmatch(first) and unit not in ("ms", "us", "ns")
    return Clock(unit) if unit in units.CLOCKS or is_date or is_moment(first) else None


def check_numbers(times: list[int], first: str, unit: str | None, has_durations: bool) -> Iterator[str]:
    """Refuse numbers that cannot be in the `unit` of their header, or else in seconds, and yield lesser doubts."""
    cure = 'Set time_unit to "s", "ms", "us", "ns" or "hhmmss".'
    start = 0 if has_durations else times[0] // cells.SCALE
    if start * units.SECONDS.get(unit or "s", 1) >= 10**11:
        raise InputError(f"the time {first} would be thousands of years in {unit or 's'}. {cure}")
    may_be_date = 30_000 < start < 60_000  # As a spreadsheet counts the days from 1982 to 2064.
    as_days = 'the times may be days, as a spreadsheet counts dates. Set time_unit to "d", or to "s".'
    if may_be_date and unit != "d" and 0 < 1000 * (times[-1] - times[0]) < len(times) * cells.SCALE:
        raise InputError(as_days)
    steps = times if has_durations else [after - before for before, after in itertools.pairwise(times)]
    if unit or not any(steps):
        return
    step = statistics.median_low(filter(None, steps)) / cells.SCALE
    # As a number, hhmmss gains 40 with each minute and 4,040 with each hour.
    skips = not has_durations and step <= 30 and any(0 < one / cells.SCALE % 4000 - 40 <= 2 * step for one in steps)
    if skips and all(_HHMMSS.fullmatch(f"{time // cells.SCALE:06}") for time in times) and re.match(r"\d{5}", first):
        raise InputError(f"the times skip from 59 to 00, as hours, minutes and seconds do. {cure}")
    is_since_1970 = 9 * 10**8 < start < 4 * 10**9 and (step < 900 or round(step) % 900 == 0)
    if step > 30 and round(step) != 60 and not is_since_1970:
        yield f"the rows are {step:g} apart, which is read as seconds, since no header gives a unit. {cure}"
    elif may_be_date and step < 0.05:
        yield as_days


class Clock:
    """Turns a column's dates and times into seconds, multiplied by `cells.SCALE`, from an arbitrary start."""

    def __init__(self, unit: str | None) -> None:
        self._unit = unit
        self._kind: tuple[bool, bool, str] | None = None  # Whether times have a date and an offset; the zone's name.
        self._date: str | None = None
        self._days = {0}  # The days that the last date may mean.
        self._day = 0

    def read(self, cell: str) -> int:
        text = spelt = cell.strip()
        if self._unit == "mm:ss" and (match := _TWO_FIELDS.fullmatch(text)):
            return int(match[1]) * 60 * cells.SCALE + cells.scaled(match[2], "second")
        if _DATE_IN_DIGITS.fullmatch(text):
            spelt = f"{text[:8]}T{text[8:]}"
        elif self._unit == "hhmmss" and (match := re.fullmatch(r"(\d{1,6})([.,]\d+)?", text)):
            spelt = f"20000101T{match[1]:0>6}{match[2] or ''}"
        match = _MOMENT.fullmatch(spelt)
        if match is None or int(match["hour"]) > (12 if match["half"] else 24):
            if text.casefold() in cells.MISSING:
                raise InputError("the time is missing. Fill it in, or remove the line.")
            cure = 'Set time_unit to "mm:ss"' if _TWO_FIELDS.fullmatch(text) else "Check time_unit"
            raise InputError(f"{checks.shown(text)} is not a time of day. {cure}, or write it as 2021-03-04T09:15:07.")
        date, hour = match["date"], int(match["hour"])
        kind = (bool(date), bool(match["zone"]), "" if match["zone"] else match["name"] or "")
        self._kind = self._kind or kind
        if kind[2] and self._kind[2] not in ("", kind[2]):
            raise InputError(f"the zone changes from {self._kind[2]} to {kind[2]}. Write offsets, such as -05:00.")
        if kind != self._kind:
            raise InputError(f"{text} and the first time differ in having a date or a zone. Write all times alike.")
        if date != self._date:
            self._turn_to(date)
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        minutes = (self._day * 24 + hour) * 60 + int(match["minute"])
        if offset := match["hours"]:
            minutes -= int(offset) * 60 + int(offset[0] + (match["minutes"] or "0"))
        return minutes * 60 * cells.SCALE + cells.scaled(match["second"] or "0", "second")

    def _turn_to(self, date: str) -> None:
        """Move to a new date. Where 04/03 may be 4 March or 3 April, only the step to the next day is trusted."""
        days = set()
        for form in _DATE_FORMATS:
            with contextlib.suppress(ValueError):
                days.add(datetime.datetime.strptime(re.sub("[./ ]", "-", date), form).toordinal())
        if not days:
            raise InputError(f"there is no such date as {date}. Write it as 2021-03-04.")
        steps = {day - last for day in days for last in self._days}
        if self._date is not None:
            if len(steps) > 1 and 1 not in steps:
                raise InputError(f"{date} after {self._date} may have the day or the month first. Write 2021-03-04.")
            self._day += 1 if 1 in steps else steps.pop()
        self._date, self._days = date, days
