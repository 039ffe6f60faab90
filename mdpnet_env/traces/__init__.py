"""Reads recordings as packets per slot: a CSV column, a Mahimahi file or a throughput log. See docs/traces.md."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.traces import cells, maxima, packets, rates, table
from mdpnet_env.traces.json_table import is_json
from mdpnet_env.traces.maxima import MAX_PACKETS
from mdpnet_env.traces.report import Report
from mdpnet_env.utils import checks, config_files
from mdpnet_env.utils.arrays import Ints

__all__ = ["KEYS", "MAX_PACKETS", "Report", "read"]

KEYS = ("trace", "format", *rates.KEYS, "counts")
_RATE_HINT = 'For a log of rates over time, write format = "rate", with slot_ms and a unit such as "Mbit/s".'
_BIT_RATE = re.compile(r"bit.?rate|(\b|_)[kmg]?(bps|(b|bits?|bytes?)/s)", re.IGNORECASE)


def _choose_reader(path: Path, keys: dict[str, Any]) -> Callable[[str, Report], Ints]:
    """Check the keys against the format, and return a function from the file's text to its counts."""
    kind = checks.choice("format", str(keys.get("format", "csv")).lower(), ("csv", "mahimahi", "rate"))
    column = keys.get("column")
    if kind == "rate":
        return functools.partial(rates.rate_counts, settings=rates.Settings(keys))
    if strays := [key for key in keys if key in rates.KEYS and key not in ("column", "slot_ms")]:
        raise InputError(f"{strays[0]} does not apply to the format {kind}. {_RATE_HINT}")
    if "format" not in keys and ("slot_ms" in keys or (column is None and path.suffix.lower() in (".up", ".down"))):
        raise InputError(f'for Mahimahi write format = "mahimahi" and slot_ms; for CSV, format = "csv". {_RATE_HINT}')
    if kind == "mahimahi":
        if column is not None or "slot_ms" not in keys:
            raise InputError("a Mahimahi file takes slot_ms, the milliseconds in a slot, and no column.")
        slot_ms = checks.whole("slot_ms", keys["slot_ms"], 1, maxima.MAX_SLOT_MS)
        return functools.partial(packets.mahimahi_counts, slot_ms=slot_ms)
    if "slot_ms" in keys:
        raise InputError(f"a CSV file has a row for each slot, so remove slot_ms. {_RATE_HINT}")
    if not (column is None or (isinstance(column, str) and table.plain_name(column))):
        raise InputError(f"column must be a name in the file's header, in quotes, not {checks.shown(column)}.")
    if "format" not in keys and _BIT_RATE.search(column or ""):
        cure = f'{_RATE_HINT} For packets a slot, write format = "csv".'
        raise InputError(f"the column {checks.shown(column)} is named as a bit rate. {cure}")
    return functools.partial(packets.csv_counts, column=column)


def read(keys: dict[str, Any], folder: Path) -> tuple[Ints, Report]:
    """Read the trace that a network file's keys describe, with paths from `folder`. Warn of what stays in doubt."""
    for key in keys:
        checks.choice("key", key, KEYS)
    if "counts" in keys:
        if len(keys) > 1 or not isinstance(keys["counts"], list) or not keys["counts"]:
            raise InputError("counts must stand alone, as a list of packets per slot.")
        listed = [checks.whole("a count", one, 0, MAX_PACKETS) for one in keys["counts"]]
        return np.array(listed, dtype=np.int64), Report({}, len(listed))
    if not isinstance(keys.get("trace"), str):
        raise InputError('a recording needs its file, as in { trace = "file.csv", column = "packets" }.')
    path = (folder / keys["trace"]).absolute()
    reader = _choose_reader(path, {key: value for key, value in keys.items() if value is not None})
    text = config_files.decode(config_files.read_bytes(path, "trace", maxima.MAX_TRACE_BYTES))
    try:
        if "\0" in text:
            raise InputError("this is not plain text. Unpack it, or save it from the spreadsheet as CSV.")
        if not text or text.isspace():
            raise InputError("the file is empty, and has no counts or rates.")
        counts = reader(text, report := Report({**keys, "trace": str(path)}))
    except InputError as error:
        is_suspect = isinstance(error, cells.NotACountError) or not keys.get("column") or is_json(text)
        is_log = is_suspect and not keys.get("unit") and (is_json(text) or table.of_values(text, rates.is_value))
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"{path}: {error} {_RATE_HINT}" if is_log else f"{path}: {error}") from None
    for doubt in report.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=1)
    return counts, report
