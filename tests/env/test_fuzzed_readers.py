"""Throughput logs and Markov sources: any valid shape gives the exact value, and any damage a clear error."""

import datetime
import itertools
import json
import math
import re
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mdpnet_env import Network, NetworkEnv, traces
from mdpnet_env.errors import InputError
from mdpnet_env.traces import maxima, rates
from support import FIXTURES
from support.damage import EDGES, changed, places, spliced, splices

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
STORED = FIXTURES / "network-1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Meanwhile traces must be short, since a damaged time can ask for the most slots that are allowed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maxima, "MAX_TRACE_SLOTS", 20_000)
        yield tmp_path_factory.mktemp("fuzzed")


def read(folder, data, keys):
    (folder / "log").write_bytes(data)
    return traces.read({**keys, "trace": "log", "format": "rate"}, folder)[0].tolist()


BITS = {"bit/s": 1, "kbps": 1000, "kB/s": 8000, "KiB/s": 8192, "Mbit/s": 10**6}
CLOCKS = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S%z", "%Y.%m.%d_%H.%M.%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p"]
STARTS = [(2020, 2, 28, 23, 59, 55), (2020, 12, 31, 23, 59, 55), (2021, 3, 4, 11, 59, 55), (2021, 1, 1, 23, 59, 55)]


def time_cells(seconds, clock, start):
    """The name of the time's column, and its cells for rows that last these seconds."""
    begins = [0, *itertools.accumulate(seconds[:-1])]
    if clock in CLOCKS:
        first = datetime.datetime(*start, tzinfo=datetime.timezone(-datetime.timedelta(hours=3.5)))
        return "Timestamp", [(first + datetime.timedelta(seconds=one)).strftime(clock) for one in begins]
    factor = 1000 if clock.endswith("_ms") else 1
    return clock, [one * factor for one in (seconds if clock.startswith("duration") else begins)]


def log_text(names, rows, shape, comma):
    if shape == "lists":
        return json.dumps(rows)
    if shape in ("records", "lines"):
        records = [dict(zip(names, row, strict=True)) for row in rows]
        return json.dumps(records, indent=1) if shape == "records" else "\n".join(map(json.dumps, records))

    def cell(value):
        text = str(value).replace(".", ",") if comma and isinstance(value, float) else str(value)
        return f'"{text}"' if shape in text else text

    return "".join(shape.join(map(cell, row)) + "\n" for row in [names, *rows] if row)


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(st.integers(1, 9), st.integers(0, 4000)), min_size=1, max_size=8),
    unit=st.sampled_from(list(BITS)),
    slot_ms=st.sampled_from(["250", "333.3", "1000"]),
    clock=st.sampled_from(["time", "time_ms", "duration", "duration_ms", *CLOCKS]),
    start=st.sampled_from(STARTS),
    shape=st.sampled_from([",", ";", "\t", "|", " ", "records", "lines", "lists"]),
    order=st.permutations(range(3)),
    flags=st.sets(st.sampled_from(["header", "wide", "comma", "title", "crlf"])),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@example(
    rows=[(1, 0)],
    unit="bit/s",
    slot_ms="250",
    clock="time",
    start=None,
    shape=" ",
    order=[2, 1, 0],
    flags={"wide"},
    encoding="utf-8",
)
def test_a_log_in_any_shape_keeps_its_exact_mean_rate(
    folder, rows, unit, slot_ms, clock, start, shape, order, flags, encoding
):
    seconds, quarters = zip((2, 401), *rows, strict=True)
    is_table = len(shape) == 1
    has_names = "header" in flags if is_table else shape != "lists"
    name, times = time_cells(seconds, clock, start)
    order = [at for at in order if at < 2 or "wide" in flags]
    columns = [[name, *times], ["débit", *(one / 4 for one in quarters)], ["mode", *["LTE"] * len(times)]]
    names, *cells = zip(*(columns[at] for at in order), strict=True)
    text = log_text(names * has_names, cells, shape, "comma" in flags)
    text = "Drive to the café\n\n" * (is_table and has_names and "title" in flags) + text

    size = max(BITS[unit] // 8, 1)
    keys = {"unit": unit, "slot_ms": float(slot_ms), "packet_bytes": size, "column": "débit"}
    if not has_names:
        keys |= {"duration_column" if name.startswith("duration") else "time_column": order.index(0) + 1}
        keys |= {"column": order.index(1) + 1, "time_unit": "ms" if name.endswith("_ms") else "s"}
    counts = read(folder, text.replace("\n", "\r\n" if "crlf" in flags else "\n").encode(encoding), keys)

    if not name.startswith("duration"):
        seconds = [*seconds[:-1], sorted(seconds[:-1])[(len(seconds) - 2) // 2]]
    packets = Fraction(BITS[unit] * sum(map(math.prod, zip(seconds, quarters, strict=True))), 4 * 8 * size)
    slots = 1000 * sum(seconds) / Fraction(slot_ms)
    assert (len(counts), sum(counts)) == (math.ceil(slots), math.floor(packets / slots * math.ceil(slots)))
    assert counts[0] == math.floor(Fraction(BITS[unit] * 401, 4 * 8 * size) * Fraction(slot_ms) / 1000)


KEYS = {"slot_ms": 100, "unit": "kB/s", "packet_bytes": 100}
LOGS = [
    (b"0.0\t3.1\n0.55\t4.25\n1.9\t0.0\n", KEYS),
    (b"Drive 2\nn;duration_ms;rate\n1;200;1,5\n2;300;4\n3;500;2\n", KEYS | {"column": "rate"}),
    (b"name,duration,rate\nMon,1,2\nTue,2,3\nWed,4,1\n", KEYS | {"column": 3, "duration_column": "duration"}),
    (b'3/4/2021 11:59:58 PM,"2"\n3/5/2021 12:00:01 AM,"3"\n', KEYS),
    (b"2021-03-04T09:15:07.5+01:00 2\n2021-03-04T08:15:09Z 3\n", KEYS | {"time_column": 1}),
    (b'[[0, 1.5], [2, "4"]]', KEYS | {"time_unit": "s"}),
    (b'{"t": 0, "r": 1}\n{"t": 1, "r": 2}\n', KEYS),
    ((STORED / "tram.json").read_bytes(), KEYS | {"column": "bandwidth_kbps"}),
    ((STORED / "drive.csv").read_bytes(), KEYS | {"column": "DL_bitrate", "unit": "MB/s"}),
]
PIECES = [
    *'019,;.:\t\n "-#[]{}|T/',
    "",
    "e99",
    "e-99",
    ",000",
    "null",
    "Total",
    "²",
    "٣",
    "\\ud800",
    "\x1f",
    "\x85",
    "{}",
]
MODES = ["hhmmss", "mm:ss", "skip", "zero", "B", "kB/interval", "B/packet"]
BYTES = st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=2)


def counts_or_a_clear_error(folder, data, keys):
    try:
        counts = read(folder, data, keys)
    except InputError as error:
        assert str(error).isprintable() and str(error).endswith(".") and len(str(error)) < 1000
        return str(error)
    assert counts and min(counts) >= 0 and max(counts) <= 10_000
    return None


@settings(max_examples=300)
@given(st.sampled_from(LOGS), splices(BYTES))
@example(LOGS[0], [(0, 0, b'""')])
def test_a_damaged_log_gives_counts_or_an_error_that_names_it(folder, log, edits):
    message = counts_or_a_clear_error(folder, spliced(log[0], edits), log[1])
    assert message is None or message.startswith(f"{folder / 'log'}: ")


@settings(max_examples=100)
@given(
    st.sampled_from(LOGS),
    st.sampled_from(rates.KEYS),
    st.sampled_from([*EDGES, 3, 0.001, "rate", "t", "ns", "d", "TiB/s", "#", "MBİT/S", "bıt/s", *MODES]),
)
@example(LOGS[0], "unit", "MBİT/S")
def test_any_value_of_a_logs_key_gives_counts_or_a_clear_error(folder, log, key, value):
    counts_or_a_clear_error(folder, log[0], log[1] | {key: value})


@settings(max_examples=30)
@given(st.sampled_from([",", ";", "\t", "records", "lines", "lists"]), st.integers(1000, 999_999))
@example("records", 1000)
def test_a_thousands_separator_is_never_read_as_a_decimal_comma(folder, shape, rate):
    text = log_text(["time", "rate"], [[0, 950], [1, f"{rate:,}"]], shape, comma=False)
    with pytest.raises(InputError, match=rf"line \d+: {rate:,} could be .* or {rate}\."):
        read(folder, text.encode(), KEYS | {"packet_bytes": 10**5})


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def channel_in_a_file(folder, source, state, suffix):
    keys = {"renewal_probability": 0, "channel_state": state, "stability_queues": [{"arrivals": 0, "channel": source}]}
    lines = "\n".join(f"{key} = {toml(value)}" for key, value in keys.items())
    (path := folder / f"network.{suffix}").write_text(lines if suffix == "toml" else json.dumps(keys))
    network = Network.load(path)
    assert network.channel_state == state
    return network.stability_queues[0].channel.process


STATES, SUFFIXES = st.sampled_from(["seen", "hidden"]), st.sampled_from(["toml", "json"])
MOVES = st.sampled_from([0.5, 0.25, 0.01, 1e-6, 1e-15])


@settings(max_examples=40)
@given(st.lists(st.tuples(MOVES, MOVES), min_size=1, max_size=63), st.randoms(use_true_random=True), STATES, SUFFIXES)
@example([(0.5, 1e-6)] * 63, None, "seen", "toml")
@example([(1e-15, 0.5)] * 30 + [(0.5, 1e-15)] * 30, None, "hidden", "json")
@example([(0.25, 0.5)] * 63, None, "hidden", "toml")
def test_a_birth_and_death_chain_has_the_law_that_balances_each_step(folder, steps, random, state, suffix):
    """The count is the level, and the file lists the levels in any order."""
    size = len(steps) + 1
    moves, weights = np.zeros((size, size)), [Fraction(1)]
    for level, (up, down) in enumerate(steps):
        moves[level, level + 1], moves[level + 1, level] = up, down
        weights.append(weights[-1] * Fraction(up) / Fraction(down))
    moves += np.diag(1 - moves.sum(axis=1))
    order = random.sample(range(size), size) if random else range(size)
    source = {"transitions": moves[np.ix_(order, order)].tolist(), "states": [[0] * level + [1] for level in order]}
    total = sum(weights)
    try:
        law = channel_in_a_file(folder, source, state, suffix).distribution
    except InputError as error:
        assert "channel: transitions: rare moves" in str(error) and min(weights) / total < 1e-280
    else:
        assert law == pytest.approx([float(weight / total) for weight in weights], rel=1e-9, abs=1e-300)


@settings(max_examples=40)
@given(st.floats(1e-9, 1 - 1e-8), st.floats(1, 1e9), STATES, SUFFIXES)
def test_an_on_off_source_has_its_mean_and_its_bursts_or_is_told_a_burst_that_works(folder, mean, burst, state, suffix):
    try:
        process = channel_in_a_file(folder, {"mean": mean, "burst": burst}, state, suffix)
    except InputError as error:
        assert Fraction(burst) * (1 - Fraction(mean)) < mean  # The gaps would last under a slot.
        burst = float(re.search(r"Make burst (\S+) at least", str(error))[1])
        process = channel_in_a_file(folder, {"mean": mean, "burst": burst}, state, suffix)
    assert process.distribution[1] == pytest.approx(mean, rel=1e-9)
    assert 1 / (process.transitions[-1] @ process.laws[:, 0]) == pytest.approx(burst, rel=1e-3 if process.iid else 1e-9)


NETWORK = tomllib.loads((STORED / "network.toml").read_text())
NETWORK["delay_queues"][1]["arrivals"], NETWORK["stability_queues"] = 0.1, []
TEXT = "\n".join(f"{key} = {toml(value)}" for key, value in NETWORK.items()).encode()


def runs_or_names_the_fault(path):
    try:
        network = Network.load(path)
    except InputError as error:
        assert str(error).startswith(str(path)) and str(error).isprintable()
        return str(error).removeprefix(str(path))
    assert Network.load(json.loads(json.dumps(network.to_dict()))) == network
    env = NetworkEnv(network, actions="multi")
    env.reset(seed=0)
    assert all(env.step(env.action_space.nvec - 1)[0] in env.observation_space for _ in range(5))
    return None


@settings(max_examples=150)
@given(
    st.sampled_from([path for path in places(NETWORK) if {"arrivals", "channel", "channel_state"} & set(path)]),
    st.sampled_from(
        [*EDGES, 1e9, 1 - 1e-9, [1, 0, 0], [0, 0, 1], "Hidden", {"mean": 0.5}, {"states": [1], "burst": 2}]
    ),
)
def test_any_value_in_a_markov_source_runs_or_is_refused_by_its_key(folder, path, value):
    (folder / "network.json").write_text(json.dumps(changed(NETWORK, path, value)))
    message = runs_or_names_the_fault(folder / "network.json")
    assert message is None or path[:3][-1] in message


@settings(max_examples=100)
@given(splices(st.text("0123456789.e-,[]", max_size=2).map(str.encode) | BYTES, len(TEXT)))
def test_a_damaged_file_of_markov_sources_runs_or_is_refused(folder, edits):
    (folder / "network.toml").write_bytes(spliced(TEXT, edits))
    runs_or_names_the_fault(folder / "network.toml")
