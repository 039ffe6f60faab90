"""Throughput logs: their shapes, units and times, against an integration in fractions."""

import itertools
import json
import math
import pickle
import re
import statistics
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpnet_agents.jobs.packed import definition
from mdpnet_env import Network, traces
from mdpnet_env.errors import InputError
from mdpnet_env.traces import maxima


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """By default a rate of 1 is one packet a second, and a slot is a second."""
    folder = tmp_path_factory.mktemp("log")

    def read(content, **keys):
        data = content.replace(" / ", "\n").encode() if isinstance(content, str) else content
        (folder / "log").write_bytes(data)
        keys = {"trace": "log", "format": "rate", "slot_ms": 1000, "unit": "kB/s", "packet_bytes": 1000, **keys}
        return traces.read({key: value for key, value in keys.items() if value is not None}, folder)[0].tolist()

    return read


def integrated(pieces, slot):
    """Counts from (seconds, packets a second), by the overlap of each piece with the time so far."""
    starts = [0, *itertools.accumulate(length for length, _ in pieces)]
    end = starts[-1]
    mean = sum(length * rate for length, rate in pieces) / end

    def sent(time):
        inside = sum(rate * min(max(time - at, 0), length) for at, (length, rate) in zip(starts, pieces, strict=False))
        return math.floor(inside + mean * max(time - end, 0))

    so_far = [sent(k * slot) for k in range(math.ceil(end / slot) + 1)]
    return [after - before for before, after in itertools.pairwise(so_far)]


def test_seconds_and_a_rate_with_no_header(read):
    counts = read("0.0\t3.1\n0.55\t4.25\n1.9\t0.0\n", slot_ms=10, unit="Mbit/s", packet_bytes=None)
    assert len(counts) == 245 and sum(counts) == (550 * 3100 + 1350 * 4250) // 12_000
    assert counts[:5] == [2, 3, 2, 3, 2] and counts[190:] == [0] * 55


@pytest.mark.parametrize(
    "keys", [{"duration_column": "duration_ms", "time_unit": "ms"}, {"duration_column": "duration_ms"}, {}]
)
@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_of_durations(read, keys, indent):
    records = [{"duration_ms": ms, "bandwidth_kbps": rate, "latency_ms": 20} for ms, rate in [(700, 21000), (200, 60)]]
    keys = {"column": "bandwidth_kbps", "unit": "kbit/s", "slot_ms": 100, "packet_bytes": None, **keys}
    assert read(json.dumps(records, indent=indent), **keys) == [175] * 7 + [0, 1]


STAMPS = {
    "dots": "2021.03.04_09.15.{:02}",
    "iso": "2021-03-04T09:15:{:02}",
    "iso with a space": "2021-03-04 09:15:{:02}.250",
    "utc": "2021-03-04T09:15:{:02}Z",
    "zone": "2021-03-04T09:15:{:02}.123456789+05:30",
    "basic": "20210304T0915{:02}Z",
    "american": "3/4/2021 9:15:{:02} PM",
    "german": "04.03.2021 09:15:{:02}",
    "month by name": "4 Mar 2021 09:15:{:02}",
    "time of day": "9:15:{:02}",
    "since 1970": "16148493{:02}",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("time_column", ["Timestamp", None, 1])
def test_a_wide_table_with_repeated_and_skipped_seconds(read, stamp, time_column):
    rows = [(7, 2), (8, 1), (8, 4), (11, 0), (12, 7), (13, 1)]
    lines = [f"{STAMPS[stamp].format(second)},-8.38,LTE,-,{rate},9,-" for second, rate in rows]
    content = "\n".join(["Timestamp,Longitude,Mode,RSSI,DL_bitrate,UL_bitrate,PING", *lines])
    assert read(content, column="DL_bitrate", time_column=time_column) == [2, 2, 3, 2, 0, 7, 1]


@pytest.mark.parametrize(
    "times",
    [
        ("2021-03-28T01:59:58+01:00", "2021-03-28T03:00:00+02:00", "2021-03-28T01:00:01Z"),
        ("2021-10-31T02:59:58+0200", "2021-10-30T21:30:00-03:30", "2021-10-31T02:00:01+01"),
        ("2020.12.31_23.59.58", "2021.01.01_00.00.00", "2021.01.01_00.00.01"),
        ("3/4/2021 11:59:58 PM", "3/5/2021 12:00:00 AM", "3/5/2021 12:00:01 AM"),
        ("04/03/2021 23:59:58", "05/03/2021 00:00:00", "05/03/2021 00:00:01"),
        ("-2", "0", "1"),
    ],
)
def test_times_cross_midnight_and_changes_of_zone(read, times):
    assert read("{},1 / {},2 / {},3".format(*times)) == [1, 1, 2, 3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("0 1.5 / 2 4 / 3 2", {}),
        ("0,0 1,5 / 2,0 4,0 / 3,0 2,0", {}),
        ("0;1,5 / 2;4 / 3;2", {}),
        ("0\t1.500\t / 2\t4.000\t / 3\t2.000\t", {}),
        ("Drive 2, 4 May /  / t, rate / 0, 1.5 / 2, 4 / # a tunnel / 3, 2", {}),
        ("# time rate / 0 1.5e0 / 2 4 / 3 2", {"column": "rate"}),
        ("rate,time / 1.5,0 / 4,2 / 2,3", {}),
        (",t,rate / 0,0,1.5 / 1,2,4 / 2,3,2", {}),
        ("x,1.5,0 / y,4,2 / z,2,3", {"column": 2, "time_column": 3}),
        ("t,1,2 / 0,9,1.5 / 2,9,4 / 3,9,2", {"column": "2", "time_column": "t"}),
        ("0 1.5 / 2000 4 / 3000 2", {"time_unit": "ms"}),
        ("Time (ms),rate / 0,1.5 / 2000,4 / 3000,2", {}),
        ("2 1.5 / 0 99 / 1 4 / 1 2", {"duration_column": 1}),
        ("duration,rate / 2,1.5 / 1,4 / 1,2", {}),
        ("[[0, 1.5], [2, 4], [3, 2]]", {}),
        ('{"t": 0, "r": 1.5} / {"r": "4", "t": 2} / {"t": 3, "r": 2, "x": null}', {}),
        ("t\tr\r\n0\t1.5\r\n2\t4\r\n3\t2\r\n".encode("utf-16"), {}),
    ],
)
def test_a_log_as_people_save_it_reads_like_a_clean_one(read, content, keys):
    assert read(content, **keys) == [1, 2, 4, 2]


@pytest.mark.parametrize(
    ("units", "bits"),
    [
        ("bit/s bps b/s bits/sec", 1),
        ("B/s Bps bytes/s", 8),
        ("kbit/s kbps Kbps kb/s KBit/s", 10**3),
        ("kB/s KB/s kBps kbyte/s", 8 * 10**3),
        ("KiB/s", 8 * 2**10),
        ("Mbit/s Mbps mbps Mb/s MBIT/S", 10**6),
        ("MB/s MBps", 8 * 10**6),
        ("Gbit/s Gbps", 10**9),
        ("packets/s", 8 * 1024),
    ],
)
def test_units_keep_bits_and_bytes_apart(read, units, bits):
    for unit in units.split():
        assert read(f"1 {8 * 1024 * 1000 / bits!r}0", duration_column=1, unit=unit, packet_bytes=1024) == [1000]


@pytest.mark.filterwarnings("ignore:.*Set gaps")
@settings(max_examples=60)
@given(
    rows=st.lists(st.tuples(st.sampled_from([0, 1, 10, 333, 1000]), st.integers(0, 10**6)), min_size=2, max_size=12),
    slot_ms=st.sampled_from(["70", "100", "62.5", "333.3"]),
    packet_bytes=st.sampled_from([64, 1000, 1500]),
    by_time=st.booleans(),
)
def test_counts_are_the_exact_integral_and_keep_the_mean(read, rows, slot_ms, packet_bytes, by_time):
    rows = [(1000, 10**5), (1000, 0), *rows]
    slot, packet = Fraction(slot_ms) / 1000, 8 * packet_bytes
    pieces = [(Fraction(ms, 1000), Fraction(rate, packet)) for ms, rate in rows]
    firsts = [ms for ms, _ in rows]
    if by_time:
        firsts = [0, *itertools.accumulate(firsts)][:-1]
        times = sorted(set(firsts))
        gaps = [Fraction(after - before, 1000) for before, after in itertools.pairwise(times)]
        means = [
            statistics.mean(rate for at, (_, rate) in zip(firsts, pieces, strict=True) if at == time) for time in times
        ]
        pieces = list(zip([*gaps, sorted(gaps)[(len(gaps) - 1) // 2]], means, strict=True))
    content = "".join(f"{first / 1000}\t{rate / 10**6:.6f}\n" for first, (_, rate) in zip(firsts, rows, strict=True))
    keys = {"time_column" if by_time else "duration_column": 1, "packet_bytes": packet_bytes}
    counts = read(content, unit="Mbit/s", slot_ms=float(slot_ms), **keys)
    assert counts == integrated(pieces, slot)
    mean = sum(length * rate for length, rate in pieces) / sum(length for length, _ in pieces)
    assert sum(counts) == math.floor(mean * slot * len(counts))


WIDE = "Timestamp,Mode,DL,UL / 2021.03.04_09.15.07,LTE,5,1 / {} / 2021.03.04_09.15.09,LTE,5,1"
DL = {"column": "DL"}


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("0\t1 / 1\t / 2\t3", {}, "line 2: the rate is missing"),
        ("0 1 / 1 / 2 3", {}, "line 2: the rate is missing"),
        ("0\t- / 1\t2 / 2\t3", {}, "line 1: the rate is missing"),
        ("t,r / 0 / 1,2 / 2,3", {}, "line 2: the rate is missing"),
        ("x,5 / 1,2 / 2,3", {}, "line 1: 'x' is not a time"),
        ("0 1 /  / 2 3 / 1 3", {}, "line 4: time runs backwards"),
        ("0 1 / 1 -2", {}, "line 2: the rate -2 is negative"),
        ("0 1 / 1 nan", {}, "line 2: the rate is missing"),
        ("0 1 / 1 1e999", {}, "line 2: .* beyond the limit"),
        ("0,1 / 1,2 Mbps", {}, "line 2: '2 Mbps' is not a rate"),
        ("0,1 / 1,2,5", {}, "line 2: it has 3 cells"),
        ("0,1 / 1,2 / Mean,1.5", {}, "line 3: 'Mean' is not a time"),
        ("0;950 / 1;21.500", {}, "line 2: 21.500 could be 21 and a fraction, or 21500"),
        ("0\t950 / 1\t21.000", {}, "line 2: 21.000 could be 21 or 21000"),
        ('0.5,950 / 1,"20,000"', {}, "line 2: 20,000 could be 20 or 20000"),
        ("n,duration,r / 1,1,5 / 2,1,7 / All,2,6", {"column": "r"}, "line 4: 'All' is unlike"),
        (WIDE.format("2021.03.04_09.15.08,LTE,-,1"), DL, "line 3: the rate is missing"),
        (WIDE.format("2021.03.04_09.15.06,LTE,5,1"), DL, "line 3: time runs backwards"),
        (WIDE.format("-,LTE,5,1"), DL, "line 3: the time is missing"),
        (WIDE.format("2021.02.30_09.15.08,LTE,5,1"), DL, "line 3: there is no such date"),
        (WIDE.format("2021-03-04T09:15:08Z,LTE,5,1"), DL, "line 3: .* a date or a zone"),
        (WIDE.format("Max,LTE,5,1"), DL, "line 3: 'Max' is not a time"),
        (WIDE.format(""), {}, "Set column to the rate's name, one of Timestamp, Mode, DL, UL"),
        (WIDE.format(""), {"column": "DL_"}, "Did you mean 'DL'"),
        (WIDE.format(""), {**DL, "time_column": "Timestmp"}, "Did you mean 'Timestamp'"),
        ("03/04/2021 10:00,1 / 05/04/2021 10:00,1", {}, "line 2: .* day or the month first"),
        ('[ / {"t": 0, "r": 1}, / {"t": 1} / ]', {}, "line 3: the rate is missing"),
        ('[ / {"t": 0, "r": 1}, / {"t": 1, "r": true} / ]', {}, "line 3: 'True' is not a rate"),
        ('[ / {"t": 2, "r": 1}, / {"t": 1, "r": 1} / ]', {}, "line 3: time runs backwards"),
        ('[ / {"t": 0, "r": 1, "r": 2} / ]', {}, "line 2: a key appears twice"),
        ('[ / {"t": 0, "r": 1}, / {"t": 1, "r": 1}', {}, "line 3: .* cut short"),
        ('[ / {"t": 0, /  "r" 1} / ]', {}, "line 3: this is not valid JSON"),
        ("[" * 5000, {}, "nested too deep"),
        ('// drive 2 / [{"t": 0, "r": 1}]', {}, "line 1: this is not valid JSON"),
        (" / ", {}, "the file is empty"),
        ("44269.5,1 / 44269.5001,1", {}, 'Set time_unit to "d"'),
        ("[]", {}, "no rows"),
        ("5 / 6", {}, "none of the first 100 lines has a time and a rate"),
        ("0 1 / 0 2", {}, "same time"),
        ("0 1 2 / 1 2 3", {}, "position, counted from 1"),
        ("0 1 / 1 2", {"column": "rate"}, "time_column = 1, column = 2"),
        ("0 1 / 1 2 / 2 2", {"column": "1"}, "time_column = 1, column = 2"),
        ("0 1 / 1 2", {"column": 1, "time_column": 0}, "counted from 1"),
        ("0 1 / 1 2", {"column": 3}, "no column 3"),
        ("0 1 / 1 2", {"column": 2, "time_column": 2}, "both column 2"),
        ("0 1 / 1 2", {"time_column": 1, "duration_column": 1}, "not both"),
        ("0 1 / 1 2", {"unit": None}, "unit is missing"),
        ("0 1 / 1 2", {"unit": "MBPS"}, "'MBPS' is unknown"),
        ("0 1 / 1 2", {"time_unit": "weeks"}, "Unknown time_unit"),
        ("0 1 / 1 2", {"slot_ms": None}, "takes slot_ms"),
        ("0 1 / 1 2", {"packet_bytes": 0}, "packet_bytes must be"),
        ("0 1 / 1 2", {"time_unit": "ms"}, "shorter than one slot"),
        ("0 1 / 1 2", {"unit": "bit/s"}, "less than one packet"),
        ("0 0 / 1 10001", {}, "a slot has 10,001 packets"),
        ("0 1e20 / 1 1e20", {}, "limit is 10,000"),
        ("0 1 / 1e12 1", {}, "limit is 50,000,000"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_log_is_refused_with_its_cause(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_a_spreadsheets_dates_read_as_days(read):
    assert read("44269.5,0.25 / 44269.50125,1", time_unit="d", slot_ms=108_000) == [27, 108]


def test_a_log_of_too_many_rows_is_refused(read, monkeypatch):
    monkeypatch.setattr(maxima, "MAX_LOG_ROWS", 2)
    with pytest.raises(InputError, match="line 3: the limit is 2 rows"):
        read("0 1 / 1 1 / 2 1")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("0.0\t3.1 / 1.0\t0.9", {}),
        ("0 3 / 1 1", {"slot_ms": 1000}),
        ("0 3 / 1 1", {"slot_ms": 1000, "format": "mahimahi"}),
        ("0 3 / 1 1", {"unit": "kB/s"}),
        ("t,rate / 0,3.1 / 1,0.9", {"column": "rate"}),
        ('[{"duration": 1, "speed": 3}, {"duration": 1, "speed": 1}]', {}),
        ('[ / {"duration": 1, "speed": 3}, / {"duration": 1, "speed": 1} / ]', {"column": "speed"}),
        ("Timestamp,DL_bitrate,RSSI / 2021.03.04_09.15.07,3,- / 2021.03.04_09.15.08,1,-", {"column": "DL_bitrate"}),
    ],
)
def test_a_log_given_without_its_format_gets_a_hint_that_works(read, content, keys):
    with pytest.raises(InputError, match='write format = "rate", with slot_ms and a unit'):
        read(content, **{"format": None, "slot_ms": None, "unit": None, "packet_bytes": None, **keys})
    assert read(content, column=keys.get("column")) == [3, 1]


def test_a_column_named_as_a_bit_rate_can_still_count_packets(read):
    keys = {"slot_ms": None, "unit": None, "packet_bytes": None}
    assert read("t,kbps / 0,3 / 1,1", column="kbps", format="csv", **keys) == [3, 1]


PIECES = [*'0159,;.\t "-e#x[]{}:', "\n", "\n", " ", "t", "r", "000", "2021-03-04T09:15:0", "1/2/21 3:04", "null", "٣"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=200)
@given(
    st.sampled_from(["", "t,r\n0,1\n", "0 1\n", '[{"t":0,"r":1},', "2021-03-04T09:15:00,4\n"]),
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
    st.sampled_from([{}, {"column": "r"}, {"duration_column": 1}, {"column": 2, "time_column": "t"}]),
)
def test_any_file_gives_counts_or_a_clear_error(read, start, rest, keys):
    try:
        counts = read(start + rest, **keys)
    except InputError as error:
        assert re.match(r".*log: \w", str(error))
    else:
        assert counts and all(0 <= count <= 10_000 for count in counts)


def test_a_logs_keys_survive_json_pickles_and_a_sweeps_definition(tmp_path):
    (tmp_path / "bus").write_text("0 12\n0.001 36\n")
    channel = {"trace": "bus", "format": "rate", "slot_ms": 0.5, "unit": "Mbps", "time_column": 1, "column": 2}
    keys = {
        "renewal_probability": 0.1,
        "buffer": 2,
        "delay_queues": [{"arrivals": 0.4, "channel": channel, "max_backlog": 1}],
    }
    (tmp_path / "network.json").write_text(json.dumps(keys))
    network = Network.load(tmp_path / "network.json")
    assert network.delay_queues[0].channel.counts.tolist() == [0, 1, 1, 2]
    assert Network.load(json.loads(json.dumps(network.to_dict()))) == network
    (tmp_path / "bus").unlink()
    assert Network.load(network.to_dict(embed_traces=True)) == pickle.loads(pickle.dumps(network)) == network
    defined = definition(network)["delay_queues"][0]["channel"]
    assert defined == {**channel, "slots": 4, "sha256": network.delay_queues[0].channel.digest}
