"""Formats tables as aligned text, Markdown and CSV."""

import csv
import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len


def with_interval(mean: float | None, bounds: Sequence[float] | None, form: str) -> str:
    """Format a mean, followed by ± half its interval's width if it has one."""
    if mean is None:
        return "-"
    return f"{mean:{form}}" + (f" ±{(bounds[1] - bounds[0]) / 2:.4f}" if bounds else "")


def paragraphs(*texts: str) -> str:
    """Wrap each text for a terminal, from a line of its own. Names with hyphens stay whole."""
    return "\n".join(textwrap.fill(text, 100, break_on_hyphens=False) for text in texts)


def align(table: Sequence[Sequence[str]], words: int) -> str:
    """Columns padded to one width: the first `words` to the left, the rest to the right. Nothing is cut."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in [table[0], ["-" * width for width in widths], *table[1:]]:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [
            cell + gap if at < words else gap + cell for at, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        ]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def markdown(table: Sequence[Sequence[str]], words: int) -> str:
    """A Markdown table of cells that are Markdown already. The first `words` columns are set to the left."""
    rule = ["---" if column < words else "--:" for column in range(len(table[0]))]
    return "\n".join(f"| {' | '.join(row)} |" for row in [table[0], rule, *table[1:]])


def spread_lists(record: Mapping[str, Any]) -> dict[str, Any]:
    """One column for each entry of a list: `delay` becomes `delay_0`, `delay_1` and so on."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, list):
            flat.update({f"{key}_{index}": item for index, item in enumerate(value)})
        else:
            flat[key] = value
    return flat


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from reading text as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return value


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    """CSV with a column for every key of any record. None is an empty cell."""
    columns = list(dict.fromkeys(key for record in records for key in record))
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerow(map(_inert, columns))
    out.writelines(",".join(_csv_cell(record.get(key)) for key in columns) + "\n" for record in records)
    return out.getvalue()


def _csv_cell(value: Any) -> str:
    """Quote all text, so that a spreadsheet that splits on semicolons or tabs cannot find a formula inside it.

    Before Python 3.12, the csv module cannot do that without also quoting None, which reads as text.
    """
    if isinstance(value, str):
        return '"' + str(_inert(value)).replace('"', '""') + '"'
    return "" if value is None else str(value)
