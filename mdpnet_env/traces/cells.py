"""Parses the numbers in a table's cells, with a decimal point or comma."""

import re
from collections.abc import Mapping
from decimal import Context, Decimal

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

NUMBER = re.compile(r"[+\-−]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+\-−]?\d{1,3})?", re.ASCII)
MAYBE_THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "inf", "-inf")

_DECIMALS = 24
SCALE: int = 10**_DECIMALS  # Times and rates are held as integers, in units of 1 / SCALE, so that sums are exact.
_MAX_SCALED = 10**21  # Admits nanoseconds since 1970.
_EXACT = Context(prec=64)


class NotACountError(InputError):
    """A number that is fractional or too large to count packets, and so may be a rate."""


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def _decimal(cell: str, what: str, cure: str, signed: bool = False) -> Decimal:
    text = cell.strip()
    if not NUMBER.fullmatch(text):
        if text.casefold() in MISSING:
            raise InputError(f"the {what} is missing. Fill it in, or remove the line.")
        raise InputError(f"{checks.shown(text)} is not a {what}. {cure}")
    value = Decimal(text.replace(",", ".").replace("−", "-"))
    if value < 0 and not signed:
        raise InputError(f"the {what} {text} is negative. It must be 0 or more.")
    return value


def whole(cell: str, what: str, most: int) -> int:
    """Parse a whole number from 0 to `most`. `what` names it in messages."""
    value, text = _decimal(cell, what, "Write one whole number, in plain digits."), cell.strip()
    if value > most:
        raise NotACountError(f"the {what} {text} is above the limit of {most:,}. Check the column and the format.")
    if value != int(value):
        raise NotACountError(f"the {what} {text} is fractional. Write a whole number, with no thousands separator.")
    return int(value)


def scaled(cell: str, what: str, signed: bool = False) -> int:
    """Parse a number, and return it times `SCALE`. `what` names it in messages."""
    units, _, decimals = cell.partition(".")
    if len(cell) <= 20 and (digits := units + decimals).isdigit() and digits.isascii():  # Most cells, and far quicker.
        return int(digits.ljust(len(units) + _DECIMALS, "0"))
    value = _decimal(cell, what, "Write one number, with no unit or thousands separator.", signed)
    if not -_MAX_SCALED <= value <= _MAX_SCALED:
        raise InputError(f"the {what} {cell.strip()} is beyond the limit of {_MAX_SCALED:.0e}. Check the column.")
    return int(value.scaleb(_DECIMALS, _EXACT))


def check_marks(first_lines: Mapping[str, int], marks: str, cure: str) -> None:
    """Refuse 1.000 among cells, given with their lines, unless another shows that its mark of `marks` is decimal."""
    for mark in marks:
        marked = [(line, cell.strip()) for cell, line in first_lines.items() if mark in cell]
        if marked and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
            line, cell = min(marked)
            decimal = cell[:-4] + ("" if cell.endswith("000") else " and a fraction,")
            raise InputError(f"line {line}: {cell} could be {decimal} or {cell.replace(mark, '')}. {cure}")
