"""Keeps a table's summary rows, such as a total or a maximum, from being read as data in silence."""

import calendar
import functools
import itertools
import math
import re
import statistics
from collections.abc import Iterator

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.traces.cells import MISSING, is_number
from mdpnet_env.traces.table import Table
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array

_SAMPLE = 1000  # The rows that show what is usual.
_ZEROS = str.maketrans("123456789", "0" * 9)  # So that labels of one form are classed once.
_NAMED = re.compile(r"\W*((grand |sub)?totals?|sum|mean|average|avg|median|m(ax|in)(imum)?)\W*", re.IGNORECASE)
_CALENDAR = [name.casefold() for name in (*calendar.day_name, *calendar.month_name)]
_CURE = "If it is a summary, remove it and any others."


@functools.lru_cache(maxsize=1024)
def _words(cell: str) -> float:
    """Count the words beside a label's digits: 0 in a number or an id, infinite without digits, and -1 if absent."""
    if (text := cell.strip()).casefold() in MISSING or re.fullmatch(r"[-–—_.?*]+|#[A-Z/0]+[!?]", text):
        return -1
    if is_number(text) or re.fullmatch(r"(?=.*\d|.{7})(0x)?[\da-fA-F-]+", text):
        return 0
    return len(re.findall(r"[^\W\d_]+", re.sub(r"(?<=\d)[TZ]", "", text))) if re.search(r"\d", text) else math.inf


def _usual_words(labels: list[str], is_first: bool) -> float | None:
    """Return the words in most labels of a column that numbers or dates the rows, and None for any other column."""
    words = list(map(_words, labels))
    usual = min(statistics.multimode(one for one in words if 0 <= one < math.inf), default=None)
    found = [list(map(int, re.findall(r"\d{1,18}", labels[at]))) for at, one in enumerate(words) if one == usual]
    if len(found) < max(2, words.count(-1)):
        return None
    rises = sum(after > before for before, after in itertools.pairwise(found)) > 0.8 * (len(found) - 1)
    if is_first and (not usual or min(map(len, found)) > 1):  # Numbers, or dates such as 5 Jan 2024.
        return usual if rises or 2 * len(found) > len(labels) else None
    by_one = all(before and after[-1:] == [before[-1] + 1] for before, after in itertools.pairwise(found))
    return usual if by_one or (rises and len(found) >= 5) else None


def alike_rows(table: Table, values: tuple[int, ...]) -> Iterator[list[str]]:
    """Yield the rows, and refuse one that is labelled as a summary. `values` are the columns that hold no labels."""
    head = list(itertools.islice(table, _SAMPLE))
    spare = [at for at in range(len(table.names)) if at not in values]
    columns = [at for at in spare if at < max(values)] or spare[:1]
    usual = ((at, _usual_words([row[at] for row in head], at == 0)) for at in columns)
    label, most = next(((at, words) for at, words in usual if words is not None), (None, math.inf))
    for row in table:
        if spare and not (label is not None and row[label].isdigit()):
            words = -1 if label is None else _words(row[label].translate(_ZEROS))
            if words > most or (words < 0 and _NAMED.fullmatch(row[spare[0]])):
                name = row[spare[0] if words < 0 else label or 0].strip()
                raise InputError(f"{checks.shown(name)} is unlike the other rows' labels. {_CURE}")
        yield row


def _is_odd(name: str, others: list[str]) -> bool:
    """Whether a label is no number or date like the others, no weekday or month, and no repeat."""
    if all(one.isdecimal() and len(one) < 19 for one in (name, *others)):  # The labels may have been added up too.
        return int(name) == sum(map(int, others)) > 2 * int(others[-1]) - int(others[-2])
    is_in_calendar = len(name) > 1 and any(full.startswith(name.casefold().rstrip(".")) for full in _CALENDAR)
    return not (is_in_calendar or name in others or 0 <= _words(name) == _words(others[-1]) < math.inf)


def doubts(table: Table, values: tuple[int, ...], amounts: Array) -> Iterator[str]:
    """Point out an oddly labelled row that is the sum of those above or of all below, and an unlabelled last row."""
    if (column := next((at for at in range(len(table.names)) if at not in values), None)) is None:
        return
    sums, terms = np.cumsum(amounts), np.cumsum(amounts > 0)
    totals = np.flatnonzero((sums == 2 * amounts) & (terms > 2)).tolist()
    if 2 * amounts[0] == sums[-1] and terms[-1] > 2:
        totals.append(0)
    head = [row[column].strip() for row in itertools.islice(table, _SAMPLE)]
    has_bare_rows = f"\n{table.separator}" in table.text
    for at, row in enumerate(itertools.islice(table, None if has_bare_rows else max(totals, default=0) + 1)):
        if at in totals:
            name = next((cell for cell in row if cell.strip().casefold() == "total"), row[column]).strip()
            if _is_odd(name, head[:at] or head[1:]):
                doubt = f"line {table.line}: {checks.shown(name)} is the others' total. {_CURE}"
                if any(map(_NAMED.fullmatch, name.split())):
                    raise InputError(doubt)
                yield f"{doubt} Else number the rows."
        elif at == len(amounts) - 1 and not (row[0].strip() or column) and _usual_words(head, True) is not None:
            yield f"line {table.line}: the last row has no number or date. {_CURE} Else give it one."
