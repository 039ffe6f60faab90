"""Turns a log's rows into packets per slot. All arithmetic is in integers, so no fraction of a packet is lost."""

import itertools
import math
import statistics
from array import array
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.traces import cells, maxima, units
from mdpnet_env.traces.report import Report
from mdpnet_env.utils.arrays import Ints

_GAP = 5  # A step between rows that is over this many times the usual one is a gap.


class Log(NamedTuple):
    """A log's two columns, multiplied by `cells.SCALE`."""

    times: list[int]
    values: list[int]
    has_durations: bool
    second: Fraction  # The seconds in a time of 1.
    packets: Fraction  # The packets in a value of 1.
    per: str  # "s", "interval" or "packet".


def _intervals(log: Log, slot: Fraction, gaps: str | None, doubts: list[str]) -> tuple[list[int], list[int], int]:
    """Return the lengths of successive intervals, the amount in each, and a factor that amounts are scaled by."""
    is_rate = log.per == "s"
    if log.has_durations:
        return log.times, [value * (log.times[at] if is_rate else 1) for at, value in enumerate(log.values)], 1
    starts = [at for at, time in enumerate(log.times) if not at or time != log.times[at - 1]]
    if len(starts) < 2:
        raise InputError("every row has the same time. Check time_column, or set duration_column or row_ms.")
    groups = list(itertools.pairwise([*starts, len(log.times)]))
    steps = [log.times[after] - log.times[before] for before, after in itertools.pairwise(starts)]
    usual, longest = statistics.median_low(steps), max(steps)
    in_gaps = sum(step for step in steps if step > _GAP * usual)
    if gaps is None and log.per != "packet" and (20 * in_gaps > sum(steps) or longest > 20 * usual):
        gap, step = (float(one * log.second / cells.SCALE) for one in (longest, usual))
        cure = 'Set gaps to "skip" to cut gaps out, "zero" if nothing was sent, or "hold".'
        row = starts[steps.index(longest) + 1]
        doubts.append(f"data row {row:,} is held across a gap of {gap:g} s; the usual step is {step:g} s. {cure}")
    common = math.lcm(*{stop - start for start, stop in groups}) if is_rate else 1
    durations, amounts = [], []
    for (start, stop), step in zip(groups, [*steps, usual], strict=True):
        is_cut = step > _GAP * usual and gaps in ("skip", "zero")
        held = 0 if log.per == "packet" else usual if is_cut else step
        durations.append(held)
        amounts.append(sum(log.values[start:stop]) * (held * (common // (stop - start)) if is_rate else 1))
        if held < step and (gaps == "zero" or not held):
            durations.append(step - held)
            amounts.append(0)
    if log.per == "packet":  # The last slot is the one that holds the last packet.
        durations[-1] = math.floor(-(sum(steps) + 1) % slot) + 1
    return durations, amounts, common


def counts(log: Log, seconds: Fraction, gaps: str | None, report: Report) -> Ints:
    """Count the packets completed in each slot. The rest of a slot in which the log ends has the log's mean rate."""
    exact_slot = seconds / log.second * cells.SCALE
    durations, amounts, common = _intervals(log, exact_slot, gaps, report.doubts)
    report.rows, report.seconds = len(log.times), float(sum(durations) * log.second / cells.SCALE)
    size = common * cells.SCALE / log.packets * (cells.SCALE / log.second if log.per == "s" else 1)
    # Times and amounts are scaled once more, so that a slot and a packet are whole numbers too.
    (slot, stretch), (packet, swell) = exact_slot.as_integer_ratio(), size.as_integer_ratio()
    length, total = sum(durations) * stretch, sum(amounts) * swell
    slots = -(-length // slot)
    if length < slot:
        raise InputError("the log is shorter than one slot. Check time_unit, or lower slot_ms.")
    maxima.check_slots(slots, "Check time_unit and gaps, raise slot_ms, or cut the file.")
    cure = "Check unit, lower slot_ms, or raise packet_bytes."
    maxima.check_packets(total * slot // (length * packet), cure)  # So the running counts fit in 64 bits.
    completed = array("q", [0])
    now = sent = 0
    for duration, amount in zip(durations, amounts, strict=True):
        duration, amount = duration * stretch, amount * swell
        ends = range(len(completed) * slot - now, duration + 1, slot)  # Of slots, from this interval's start.
        completed.extend((sent + amount * end // duration) // packet for end in ends)
        now, sent = now + duration, sent + amount
    if len(completed) <= slots:
        completed.append(total * slots * slot // (length * packet))
    completed[-1] = max(completed[-1], total // packet)  # A last row may have an amount and no duration.
    if total and not completed[-1]:
        cure = f"Check unit and time_unit, or lower packet_bytes. {units.AMOUNTS.format('B')}"
        raise InputError(f"the whole log carries less than one packet. {cure}")
    found: Ints = np.diff(np.frombuffer(completed, dtype=np.int64)).astype(np.int64, copy=False)
    maxima.check_packets(int(found.max()), cure)
    return found
