"""Logs that are easy to misread: each is read rightly, or its warning or refusal names a key that sets it right.

12 Mbit/s is 1,000 packets a second, so 10 in a slot of 10 ms.
"""

import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from mdpnet_env import Network, traces
from mdpnet_env.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEYS = {"trace": "log", "format": "rate", "slot_ms": 10, "unit": "Mbit/s"}
RAMP = [10] * 100 + [20] * 100 + [30] * 100


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "log").write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return traces.read(KEYS | keys, tmp_path)[0].tolist()

    return read


def ramp(times, name="time"):
    return "{},rate / {},12 / {},24 / {},36".format(name, *times.split(","))


@pytest.mark.parametrize(
    ("names", "second"),
    [
        ("time_millis,timeMillis,timestampms,ms_since_start,Time (msecs),elapsed_milliseconds,TIME_MS_UTC", 10**3),
        ("time_micros,time_usec,Time [µs],us_since_boot,timestampUs", 10**6),
        ("nanoTime,time_nsec,epoch_nanos,t_ns", 10**9),
        ("time,t,Timestamps,time_of_day,seconds_of_day,daytime,time/s,min_time,time_US_Eastern", 1),
    ],
)
def test_a_header_gives_the_times_unit(read, names, second):
    for name in names.split(","):
        assert read(ramp(f"0,{second},{2 * second}", name)) == RAMP, name


@pytest.mark.parametrize(
    "times",
    [
        "20240115100058,20240115100059,20240115100100",
        "20231231235958.5,20231231235959.5,20240101000000.5",
        "1700000000,1700000001,1700000002",
        "36058,36059,36060",
        "2024-01-15 10:00:00 EST,2024-01-15 10:00:01 EST,2024-01-15 10:00:02 EST",
        "1/15/2024 11:59:59 AM AEDT,1/15/2024 12:00:00 PM AEDT,1/15/2024 12:00:01 PM AEDT",
        "10:00:00 Europe/Paris,10:00:01 Europe/Paris,10:00:02 Europe/Paris",
        "2024-03-31 01:59:59 +0100 CET,2024-03-31 03:00:00 +0200 CEST,2024-03-31 03:00:01 GMT+2",
    ],
)
def test_times_that_show_their_own_form(read, times):
    assert read(ramp(times)) == RAMP


def test_a_change_of_a_named_zone_is_refused_as_such(read):
    with pytest.raises(InputError, match="line 3: the zone changes from EST to EDT"):
        read(ramp("2024-03-10 01:59:59 EST,2024-03-10 03:00:00 EDT,2024-03-10 03:00:01 EDT"))


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ("1700000000000,1700000001000,1700000002000", "ms"),
        ("1700000000000000,1700000001000000,1700000002000000", "us"),
        ("1700000000000000000,1700000001000000000,1700000002000000000", "ns"),
        ("0,1000000,2000000", "us"),
        ("105958,105959,110000", "hhmmss"),
        ("93059,93100,93101", "hhmmss"),
        ("000058.5,000059.5,000100.5", "hhmmss"),
        ("00:58.5,00:59.5,01:00.5", "mm:ss"),
        ("99:58,99:59,100:00", "mm:ss"),
    ],
)
def test_times_that_are_no_seconds_are_refused_until_their_unit_is_set(read, times, unit):
    with pytest.raises(InputError, match="time_unit"):
        read(ramp(times))
    assert read(ramp(times), time_unit=unit) == RAMP


@pytest.mark.parametrize(
    ("content", "meant", "default", "slots"),
    [
        (ramp("0,1000,2000"), "ms", "s", 300_000),
        (ramp("0,1000,2000", "timestamps"), "ms", "s", 300_000),
        (ramp("1000,1000,1000", "duration"), "ms", "s", 300_000),
        (ramp("00:58,00:59,01:00"), "mm:ss", "hh:mm", 18_000),
    ],
)
def test_ambiguous_times_keep_their_default_with_a_warning(read, content, meant, default, slots):
    with pytest.warns(UserWarning, match="Set time_unit"):
        assert len(read(content)) == slots
    assert len(read(content, time_unit=default)) == slots
    assert read(content, time_unit=meant) == RAMP


@pytest.mark.parametrize(("start", "step"), [(0, 10), (0, 60), (10_000, 30), (1_700_000_000, 300)])
def test_usual_steps_in_seconds_raise_no_doubt(read, start, step):
    times = ",".join(str(start + row * step) for row in range(3))
    assert read(ramp(times), slot_ms=1000, unit="packets/s") == [12] * step + [24] * step + [36] * step


def test_a_gap_is_named_and_can_be_held_cut_or_emptied(read):
    content = "time,rate / 0,12 / 1,12 / 2,12 / 3,48 / 600,12 / 601,12"
    before, after = [10] * 300 + [40] * 100, [10] * 200
    with pytest.warns(UserWarning, match="row 4 .* gap of 597 s.* Set gaps"):
        assert read(content) == before + [40] * 59_600 + after
    assert read(content, gaps="hold") == before + [40] * 59_600 + after
    assert read(content, gaps="zero") == before + [0] * 59_600 + after
    assert read(content, gaps="skip") == before + after


def test_a_unit_on_each_row_is_applied(read):
    expected = [10] * 100 + [0, 1] * 50 + [20] * 100
    assert read("0 12 Mbits/sec / 1 600 Kbits/sec / 2 24 Mbits/sec", time_column=1, column=2) == expected
    assert read("t,unit,rate / 0,Mbps,12 / 1,kB/s,75 / 2,,24", time_column="t", column="rate") == expected
    with pytest.raises(InputError, match=r"units differ: \['KBPS', 'Mbps'\]"):
        read("0 12 Mbps / 1 600 KBPS", time_column=1, column=2)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("12 Mbits/sec / 24000 Kbits/sec / 36 Mbits/sec", {}),
        ("12 / 24 / 36", {}),
        ("rate / 12 / 24 / 36", {"column": "rate"}),
    ],
)
def test_rows_without_times_need_their_length(read, content, keys):
    with pytest.raises(InputError, match="set row_ms"):
        read(content, **keys)
    assert read(content, row_ms=1000, **keys) == RAMP


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("time,rate_kbps / 0,12000 / 1,24000 / 2,36000", {}),
        ("time,Rate (kbit/s) / 0,12000 / 1,24000 / 2,36000", {}),
        ("0 12000 Kbits/sec / 1 24000 Kbits/sec / 2 36000 Kbits/sec", {"time_column": 1, "column": 2}),
    ],
)
def test_a_unit_that_the_file_contradicts_is_doubted(read, content, keys):
    with pytest.warns(UserWarning, match='the file says [kK]b.*Set unit to "[kK]b'):
        assert read(content, unit="bit/s", **keys)
    assert read(content, unit="kbps", **keys) == RAMP


@pytest.mark.parametrize(("prefix", "power"), [("K", 1), ("M", 2)])
def test_iperfs_bytes_are_offered_as_binary(read, prefix, power):
    content = ramp("0,1,2")
    with pytest.warns(UserWarning, match=f'"{prefix}iB/s" or "{prefix}B/s"'):
        assert sum(read(content, unit=f"{prefix}Bytes/sec")) == 72 * 1000**power // 1500
    assert sum(read(content, unit=f"{prefix}B/s")) == 72 * 1000**power // 1500
    assert sum(read(content, unit=f"{prefix}iB/s")) == 72 * 1024**power // 1500


@pytest.mark.parametrize("keys", [{}, {"column": "bits_per_second"}, {"time_column": "start"}])
def test_iperf3s_json(read, keys):
    sums = [{"start": at, "end": at + 1, "seconds": 1, "bits_per_second": rate} for at, rate in [(0, 12e6), (1, 36e6)]]
    sums.insert(0, sums[1] | {"start": 0, "omitted": True})
    report = {"start": {}, "intervals": [{"streams": [], "sum": one} for one in sums], "end": {}}
    assert read(json.dumps(report, indent=1), unit="bit/s", **keys) == [10] * 100 + [30] * 100
    with pytest.warns(UserWarning, match="the file says bits/second"):
        read(json.dumps(report), unit="B/s", **keys)


def test_an_amount_in_each_interval(read):
    content = "time,bytes / 0,15000 / 0.1,30000 / 0.2,45000"
    with pytest.raises(InputError, match='unit = "B/interval"'):
        read(content, unit="B")
    with pytest.warns(UserWarning, match='unit = "B/interval"'):
        read(content, unit="B/s")
    expected = [1] * 10 + [2] * 10 + [3] * 10
    assert read(content, unit="B/interval") == expected
    assert read("duration_ms,n / 100,10 / 100,20 / 100,30", unit="packets/interval") == expected


def test_a_list_of_packets(read):
    content = "time,size / 0.001,1500 / 0.004,1500 / 0.012,750 / 0.019,750"
    for unit in ("B", "B/s"):
        with pytest.raises(InputError, match='for a list of packets, "B/packet"'):
            read(content, unit=unit)
    assert read(content, unit="B/packet") == [2, 1]
    with pytest.warns(UserWarning, match="Set time_unit"):
        read("time,size / 1,1500 / 4,1500", unit="B/packet")


@pytest.mark.parametrize("seed", range(5))
def test_listed_packets_fall_in_the_slots_of_their_times(read, seed):
    times = np.sort(np.random.default_rng(seed).integers(0, 400, 60)).tolist()
    expected = Counter((time - times[0]) // 10 for time in times)
    counts = read(" / ".join(["time_ms,size", *(f"{time},1500" for time in times)]), unit="B/packet")
    assert counts == [expected[slot] for slot in range(max(expected) + 1)]


@pytest.mark.parametrize("header", ["rate,t", "Mbps,seconds", "throughput,x", "Datenrate,Zeit"])
def test_a_rate_before_its_time_is_refused_until_a_column_is_named(read, header):
    content = f"{header} / 12,0 / 24,1 / 36,2"
    with pytest.raises(InputError, match="Set time_column"):
        read(content)
    assert read(content, time_column=2) == read(content, column=1) == RAMP


@pytest.mark.parametrize("head", ["a,b / ", "x,t / ", ""])
def test_columns_that_nothing_tells_apart_are_doubted(read, head):
    with pytest.warns(UserWarning, match="Set time_column"):
        assert len(read(f"{head}12,0 / 24,1 / 36,2")) == 3600
    assert len(read(f"{head}12,0 / 24,1 / 36,2", time_column=1)) == 3600


@pytest.fixture
def network_file(tmp_path):
    (tmp_path / "log").write_text("time,rate\n0,12\n100,24\n200,36\n")
    (tmp_path / "link.down").write_text("1\n1\n3\n8\n")
    link = {"trace": "link.down", "format": "mahimahi", "slot_ms": 4}
    queues = [{"arrivals": {"counts": [1, 0]}, "channel": KEYS}, {"arrivals": 0.1, "channel": link}]
    (path := tmp_path / "network.json").write_text(json.dumps({"renewal_probability": 0, "stability_queues": queues}))
    return path


def test_a_warning_reaches_a_python_user_with_the_default_filters(network_file):
    script = f"import gymnasium as gym; gym.make('mdpnet_env:mdpnet/Paper-v0', network={str(network_file)!r})"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "log: the rows are 100 apart" in done.stderr


def test_list_shows_how_each_trace_was_read_and_its_warnings(network_file):
    command = [sys.executable, "-m", "mdpnet_agents", "list", "--network", network_file]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr.startswith("Warning: ") and "Set time_unit" in done.stderr
    header, _, inline, log, link = (line.split() for line in done.stdout.splitlines()[:5])
    assert header[-4:] == ["rows", "duration", "slots", "mean"]
    assert (inline[0], inline[-4:]) == ("stability_queues[0].arrivals", ["2", "-", "2", "0.5"])
    assert (log[1], log[-5:]) == ("log", ["3", "300", "s", "30,000", "20"])
    assert (link[1], link[-5:]) == ("link.down", ["4", "0.008", "s", "2", "2"])


def test_list_says_when_there_is_no_trace(mdpnet):
    assert mdpnet("list --network paper").startswith("paper has no recorded traces.\n")


def test_the_keys_that_settle_a_doubt_survive_a_copy(network_file):
    keys = json.loads(network_file.read_text())
    keys["stability_queues"][0]["channel"] |= {"time_unit": "ms", "gaps": "skip"}
    network_file.write_text(json.dumps(keys))
    assert len(Network.load(Network.load(network_file).to_dict()).stability_queues[0].channel.counts) == 30
