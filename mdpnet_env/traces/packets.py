"""Reads the formats that count packets: a CSV column with a row for each slot, and Mahimahi's list of times."""

import math
from array import array

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.traces import cells, maxima, summaries, table
from mdpnet_env.traces.report import Report
from mdpnet_env.utils.arrays import Ints


def csv_counts(text: str, report: Report, column: str | None) -> Ints:
    """Read the counts in a named column, or in a table's only column."""
    maxima.check_slots(text.count("\n") - table.HEAD_LINES, "Cut it.")
    rows = table.of_one_column(text) if column is None else table.with_column(text, column)
    at = 0 if column is None else table.position(rows.names, column) or 0
    found = array("H")
    known: dict[str, int] = {}
    first_lines: dict[str, int] = {}
    with table.naming_the_line(rows):
        for row in summaries.alike_rows(rows, (at,)):
            if (count := known.get(cell := row[at])) is None:
                count = known[cell] = cells.whole(cell, "count", maxima.MAX_PACKETS)
                first_lines[cell] = rows.line
            found.append(count)
    if not found:
        raise InputError("there is no count below the header. Give a whole number for each slot.")
    counts, report.rows = np.array(found, dtype=np.int64), len(found)
    report.doubts += summaries.doubts(rows, (at,), counts)
    cells.check_marks(first_lines, ".,", "Write it in plain digits.")
    return counts


def _mahimahi_times(text: str) -> Ints:
    times, previous = array("q"), 0
    for number, line in enumerate(table.lines(text), 1):
        cell = line.strip()
        try:
            if cell.isdigit() and cell.isascii() and len(cell) <= 12:
                time = int(cell)
            elif not cell or cell.startswith("#"):
                continue
            elif cells.MAYBE_THOUSANDS.fullmatch(cell):
                raise InputError(f"{cell} could hold a decimal mark or a thousands separator. Write plain digits.")
            else:
                time = cells.whole(cell, "time in milliseconds", maxima.MAX_TIME_MS)
            if time < previous:
                raise InputError(f"the time {time} comes after {previous}. A Mahimahi file's times never decrease.")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        times.append(previous := time)
    if not previous:
        raise InputError("there is no time after 0 ms. List the millisecond of each packet, one a line.")
    return np.frombuffer(times, dtype=np.int64)


def mahimahi_counts(text: str, report: Report, slot_ms: int) -> Ints:
    """Count each slot's times. The file loops at its last time, so slots go on until one ends with a loop."""
    times = _mahimahi_times(text)
    period = int(times[-1])
    report.rows, report.seconds, report.read_as = len(times), period / 1000, "a packet at each time (ms)"
    slots = period // math.gcd(period, slot_ms)
    maxima.check_slots(slots, f"It ends at {period:,} ms: start it at 0, cut it, or let slot_ms divide that time.")
    loops, within = np.divmod(np.arange(slots + 1, dtype=np.int64) * slot_ms, period)
    counts: Ints = np.diff(loops * len(times) + np.searchsorted(np.sort(times % period), within))
    maxima.check_packets(int(counts.max()), "Lower slot_ms.")
    return counts
