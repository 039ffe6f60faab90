"""Finds the separator, the header and the rows of a text table, in the forms that docs/traces.md lists."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mdpnet_env.errors import InputError
from mdpnet_env.traces.cells import MISSING, is_number
from mdpnet_env.utils import checks

HEAD_LINES = 100  # The header must be among these.

_MARKS = ("\t", ";", ",", "|")
_ONE_COLUMN = "\x1f"  # A separator that no text holds.
_HEADER_WORD = re.compile(r"^\W*(# |(packet|count|arrival|channel))")
_SHEET_ERROR = re.compile(r'"?#[A-Z/0]+[!?]')


@dataclass
class Table:
    """The rows below a header, read as often as needed and never all held."""

    text: str
    skip: int  # Lines before the data.
    separator: str
    names: list[str]  # One for each column. Without a header, all are empty.
    _reader: Any = None

    @property
    def line(self) -> int:
        """The line of the row that was yielded last, or at first of the header."""
        return int(self.skip + getattr(self._reader, "line_num", 0))

    def __iter__(self) -> Iterator[list[str]]:
        """Yield each row with a cell for every column, passing over blank rows and comments."""
        body = map(str.strip, itertools.islice(lines(self.text), self.skip, None), itertools.repeat(" \n"))
        self._reader = csv.reader(body, delimiter=self.separator, skipinitialspace=True, strict=True)
        width = len(self.names)
        try:
            for row in self._reader:
                if len(row) == width and row[0][:1].isalnum():
                    yield row
                elif not _is_blank(row, width):
                    yield self._fitted(row)
        except csv.Error as error:
            cause = str(error).encode("unicode_escape").decode()  # It may quote the separator, such as a tab.
            raise InputError(f"{cause}. Check the quotes up to there.") from None

    def _fitted(self, row: list[str]) -> list[str]:
        filled, width = _filled(row), len(self.names)
        # Between spaces, nothing shows which cell is missing, unless it is the second of a bare pair.
        least = (_filled(self.names) or width) if self.separator == " " and self.names != ["", ""] else 0
        if not least <= filled <= width:
            raise InputError(
                f"it has {filled} cells, but the {'header' if any(self.names) else 'first row'} has {width}. Give "
                "each column one cell, and put quotes around a value that holds the separator."
            )
        return row + [""] * (width - len(row))


@contextlib.contextmanager
def naming_the_line(table: Any) -> Iterator[None]:
    """Begin the message of any `InputError` with the line that `table` has reached."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"line {table.line}: {error}") from None


def lines(text: str) -> Iterator[str]:
    """Yield the lines, splitting a megabyte at a time: a list of all would take tens of times the file's size."""
    return itertools.chain.from_iterable(io.StringIO(part[0]) for part in re.finditer(r"(?s:.{1,1000000}).*\n?", text))


def _head(text: str) -> list[str]:
    return [line[: 2**16] for line in itertools.islice(lines(text), HEAD_LINES)]


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("# ") if separator == " " else line
    try:
        return next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _filled(row: list[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def _is_blank(row: list[str], width: int) -> bool:
    if width == 1 and row == [""]:
        return False  # A lone "" is how pandas writes a missing value.
    return not "".join(row).strip(" \t\xa0,;\x1a") or (len(row) == 1 and row[0].startswith("# "))


def _is_data(line: str) -> bool:
    """Whether a line holds values, good or bad, rather than a title or a header."""
    words = re.findall(r"[^\W\d]{2,}", line)
    missing = bool(line.strip()) and line.strip().strip('"').casefold() in MISSING
    return missing or bool(_SHEET_ERROR.match(line)) or (not words and bool(re.match(r'[\s"+\-−.,]*\d', line)))


def plain_name(name: str) -> str:
    """Normalise a column's name: no letter case, extra spaces or leading comment mark."""
    return " ".join(name.lstrip("# ").casefold().split())


def position(names: list[str], column: str) -> int | None:
    """Find a column among a header's names. The exact spelling goes before one in another letter case."""
    places = [at for at, name in enumerate(names) if name.strip() == column]
    places = places or [at for at, name in enumerate(names) if plain_name(name) == plain_name(column)]
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are named {checks.shown(column)}. Rename one.")
    return places[0] if places else None


def shown_names(names: list[str]) -> list[str]:
    """Choose the names that a message can list."""
    return [name.strip()[:40] for name in names if name.strip() and name.strip().isprintable()][:30]


def _columns_in(head: list[str]) -> list[str]:
    """List the names in the line that looks most like a header, for messages."""
    above = list(itertools.takewhile(lambda line: not _is_data(line), head))
    rows = [max((_cells(line, one) for one in _MARKS), key=len) for line in above[::-1]]
    return max(map(shown_names, rows), key=lambda names: sum(not re.search(r"\d", name) for name in names), default=[])


def _as_header(text: str, head: list[str], at: int, column: str, spaces: bool) -> Table | None:
    """Split line `at` so that one cell is the column's name, if that can be done."""
    spaces = spaces and not any(mark in head[at] for mark in _MARKS)
    for separator in (*_MARKS, _ONE_COLUMN, *(" " if spaces else "")):
        names = _cells(head[at], separator)
        if plain_name(column) in map(plain_name, names) and (len(names) > 1 or separator == _ONE_COLUMN):
            found = Table(text, at + 1, separator, names)
            return None if is_number(column) and _is_a_row(head, found) else found
    return None


def _is_a_row(head: list[str], found: Table) -> bool:
    """Whether a line that holds a column's numeric name is data: like the row below, under a line as wide."""
    rows = [_cells(line, found.separator) for line in head]
    width = _filled(found.names)
    below = [row for row in rows[found.skip :] if _filled(row)][:1]
    has_words = any(
        re.search(r"\d", cell) and name.strip() and not re.search(r"\d", name)
        for row in below
        for name, cell in zip(found.names, row, strict=False)
    )
    return not has_words and any(_filled(row) == width for row in rows[: found.skip - 1])


def with_column(text: str, column: str) -> Table:
    """Find a named column's table. A title may hold the name too, so the header is the last line above the data."""
    head = _head(text)
    found: Table | None = None
    for at, line in enumerate(head):
        header = _as_header(text, head, at, column, spaces=found is None or is_number(column))
        if found:
            row = _cells(line, found.separator)
            is_wider = header and _filled(header.names) > _filled(found.names) and not all(map(is_number, header.names))
            place = [plain_name(name) for name in found.names].index(plain_name(column))
            if any(map(is_number, row[place : place + 1])) and not is_wider:
                break
            if not header and (_is_data(line) or any(map(is_number, row))):
                break
        found = header or found
    if found is None:
        known = _columns_in(head)
        hint = checks.suggestion(column, known) if known else "Add a header, or for a bare list leave column out."
        raise InputError(f"no column is named {checks.shown(column)} in the first {HEAD_LINES} lines. {hint}")
    with naming_the_line(found):
        position(found.names, column)
    return found


def of_one_column(text: str) -> Table:
    """Find the data of a one-column file. A line of text above it is a header, unless it may be a bad count."""
    head = _head(text)
    first = next((at for at, line in enumerate(head) if _is_data(line) and line.strip() != '""'), None)
    texts = [at for at, line in enumerate(head[:first]) if line.strip(' \t\n,;"')]
    names = _columns_in([head[texts[0 if first is None else -1]]]) if texts else []
    if len(names) > 1 and (first is None or re.search(r"[\t;,|]", head[first])):
        raise InputError(f'there are several columns: {checks.shown(names)}. Name one, as in column = "packets".')
    if first is None:
        raise InputError(f"there is no count in the first {HEAD_LINES} lines. Give a whole number for each slot.")
    skip = texts[-1] + 1 if texts else 0
    if skip - 2 in texts and not _HEADER_WORD.search(head[skip - 1].casefold()):
        cell = checks.shown(head[skip - 1].strip())
        raise InputError(f"line {skip}: {cell} is not a count. If it is a header, set column.")
    return Table(text, skip, _ONE_COLUMN, [""])


def of_values(text: str, is_value: Callable[[str], bool]) -> Table | None:
    """Find a table, with or without a header, by its first line in which `is_value` accepts two cells."""
    head = _head(text)
    for at, line in enumerate(head):
        splits = {one: _cells(line, one) for one in (*_MARKS, " ") if not line.lstrip().startswith("#")}
        values = {one: sum(map(is_value, row)) for one, row in splits.items()}
        whole = [one for one, row in splits.items() if 2 <= values[one] == _filled(row)]
        # A title has spaces and numbers too, so spaces separate only a line that begins with a value.
        partly = [one for one, row in splits.items() if values[one] >= 2 and (one != " " or is_value(row[0]))]
        if whole or partly:
            return _above(text, head, at, (whole or partly)[0], is_value)
    # Failing that, rows between spaces may begin with a word, if two in a row have their values in the same places.
    kinds = [[] if line.lstrip().startswith("#") else list(map(is_value, _cells(line, " "))) for line in head]
    for at, (kind, below) in enumerate(itertools.pairwise(kinds)):
        if kind == below and sum(kind) >= 2:
            return _above(text, head, at, " ", is_value)
    return None


def _above(text: str, head: list[str], first: int, separator: str, is_value: Callable[[str], bool]) -> Table:
    """Go up from a good row of data, over any rows with a bad or missing cell, to the header if there is one."""
    width = len(_cells(head[first], separator))
    for at in reversed(range(first)):
        row = _cells(head[at], separator)
        if not _filled(row):
            continue
        is_as_wide = len(row) == width or _filled(row) == _filled(_cells(head[first], separator))
        if is_as_wide and not any(map(is_value, row)) and not all(cell.strip().casefold() in MISSING for cell in row):
            return Table(text, at + 1, separator, row)
        if head[at].lstrip().startswith("# "):
            continue
        if not (is_as_wide or is_number(row[0])):
            break
        first = at
    return Table(text, first, separator, [""] * width)
