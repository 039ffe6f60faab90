"""Reads a JSON array of records, or one record a line, as a table whose rows know their lines."""

import json
import re
from collections.abc import Iterator
from typing import Any

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

_OPENING = re.compile(r'^\s*(\[\s*[\[\]{]|\{\s*["}])', re.MULTILINE)
_ARRAY_OF_RECORDS = re.compile(r"\s*\[(?=\s*[\[\]{])")
_GAP = re.compile(r"[\s,]*")


def is_json(text: str) -> bool:
    """Whether one of the first lines opens a record. Stray text above it is then reported as bad JSON."""
    return _OPENING.search(text[:1000]) is not None


def _record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise InputError("a key appears twice in this record. Keep one.")
    return record


class JsonTable:
    """Objects, whose columns are the first one's keys, or lists, whose columns have no names."""

    separator = ","  # So a point is always decimal, as in a CSV file with commas.

    def __init__(self, text: str) -> None:
        self._text, self._at = text, 0
        self.names: list[str] = []
        self.defaults: tuple[str | None, str | None] = (None, None)  # The durations and rates of a known format.

    @property
    def line(self) -> int:
        """The line on which the row that was yielded last begins."""
        return self._text.count("\n", 0, self._at) + 1

    def __iter__(self) -> Iterator[list[str]]:
        """Yield each row with its numbers as the file spells them. `names` is set with the first."""
        for record in self._records():
            if isinstance(record, dict):
                self.names = self.names or list(record)
                values = [record.get(name) for name in self.names]
            elif isinstance(record, list):
                self.names = self.names or [""] * len(record)
                values = record + [None] * (len(self.names) - len(record))
            else:
                raise InputError(f"{checks.shown(record)} is not a record. Give each row a time and a rate.")
            yield [value if isinstance(value, str) else checks.shown(value) for value in values]

    def _unpacked(self, record: Any) -> list[Any]:
        """Return the intervals of iperf3's report, less those that it omitted, or else the record alone."""
        match record:
            case {"intervals": [{"sum": {"seconds": _}}, *_] as intervals}:
                self.defaults = ("seconds", "bits_per_second")
                sums = [one.get("sum") if isinstance(one, dict) else one for one in intervals]
                return [one for one in sums if not (isinstance(one, dict) and one.get("omitted"))]
        return [record]

    def _records(self) -> Iterator[Any]:
        text = self._text
        decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_record)
        array = _ARRAY_OF_RECORDS.match(text)
        end = array.end() if array else 0
        while True:
            gap = _GAP.match(text, end)
            self._at = gap.end() if gap else end
            if self._at == len(text) or (array and text[self._at] == "]"):
                break
            try:
                record, end = decoder.raw_decode(text, self._at)
            except (json.JSONDecodeError, RecursionError) as error:
                self._at = getattr(error, "pos", self._at)
                raise InputError(f"this is not valid JSON: {getattr(error, 'msg', 'it is nested too deep')}.") from None
            yield from self._unpacked(record)
        if array and text[self._at :].rstrip(" \t\n\x1a") != "]":
            raise InputError("the JSON array must end here, with one ]. The file may be cut short, or be two joined.")
