"""Recorded traces: reading them, playing them back, and what models make of them."""

import json
import pickle
import re
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from mdpnet_agents import compare, optimum
from mdpnet_agents.cli import app
from mdpnet_env import Network, NetworkEnv, traces
from mdpnet_env.errors import InputError
from mdpnet_env.traces import maxima

COUNTS = [1, 0, 3, 12, 0]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "trace.csv"

    def read(content, column="packets", format=None, slot_ms=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return traces.read({"trace": path.name, "format": format, "column": column, "slot_ms": slot_ms}, path.parent)[
            0
        ].tolist()

    return read


def table(separator=",", spell="{}", head=("slot", "packets", "note"), end="\n"):
    rows = [head, *((str(slot), spell.format(count), "fine") for slot, count in enumerate(COUNTS))]
    return "".join(separator.join(row) + end for row in rows)


SAVED = {
    "clean": table(),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "bars": table(" | "),
    "aligned": table("   "),
    "padded": table(" , "),
    "byte-order mark": table(head=("packets", "x", "y")).replace("packets,x", "x,packets").encode("utf-8-sig"),
    "mark on the column": "packets\n1\n0\n3\n12\n0".encode("utf-8-sig"),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "windows-1252": table(head=("créneau", "packets", "n°")).encode("cp1252"),
    "crlf": table(end="\r\n"),
    "cr": table(end="\r"),
    "blank rows": "\n\n" + table(end="\n\n,,\n  \n"),
    "title": "Packets, as measured on 3 May\n\n" + table(";"),
    "title that is the name": "Packets\nsecond drive\n" + table(),
    "excel's hint": "sep=;\n" + table(";"),
    "letter case": table(head=("Slot", " PACKETS ", "Note")),
    "decimal point": table(spell="{}.0"),
    "decimal comma": table(";", "{},0"),
    "quoted decimal comma": table(spell='"{},0"'),
    "decimal comma alone": "packets\n1,0\n0,0\n3,0\n12,0\n0,0\n",
    "three decimals": table(spell="{:.3f}"),
    "numpy": "# packets\n" + "".join(f"{count:.18e}\n" for count in COUNTS),
    "trailing separator": table(end=",\n"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(read, form):
    assert read(SAVED[form]) == COUNTS


@pytest.mark.parametrize(
    "head", ["", "packets\n", "Drive test, second run\n\nrate\n", 'Title\n""\nrate\n', "Title\npackets\n"]
)
def test_one_column_needs_no_name(read, head):
    assert read(head + "1\n0\n\n3.0\n12,0\n0\n", column=None) == COUNTS


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("t,packets\n0,1\n\n1,\n", "packets", "line 4: the count is missing"),
        ("t,packets\n0,1\n1\n", "packets", "line 3: the count is missing"),
        ('packets\n1\n""\n2\n', "packets", "line 3: the count is missing"),
        ("packets\nabout 12\n2\n", None, "line 2: 'about 12' is not a count"),
        ("#DIV/0!\n2\n", None, "line 1: '#DIV/0!' is not a count"),
        ('packets\n""\n2\n', None, "line 2: the count is missing"),
        ("packets\nNA\n2\n", None, "line 2: the count is missing"),
        ("Title\nt;packets\n0;-1\n", "packets", "line 3: the count -1 is negative"),
        ("-1\n2\n", None, "line 1: the count -1 is negative"),
        ("t;packets\n0;1\n1;1,5\n", "packets", "line 3: the count 1,5 is fractional"),
        ("packets\n1.0000000000000000001\n", "packets", "line 2: .* fractional"),
        ("packets\n1\nmany\n", "packets", "line 3: 'many' is not a count"),
        ("packets\n1\npackets\n2\n", "packets", "line 3: 'packets' is not a count"),
        ("packets\n10001\n", "packets", "line 2: .* limit of 10,000"),
        ("packets\n1e999\n", "packets", "line 2: .* limit of 10,000"),
        ("packets\n7\n2.000\n", "packets", "line 3: 2.000 could be 2 or 2000"),
        ("t,packets\n0,1,0\n", "packets", "line 2: it has 3 cells"),
        ('t,packets\n0,1\n"1,2\n2,3\n', "packets", "Check the quotes"),
        ("t,packets\n0,1\n1,2\nTotal,3\n", "packets", "line 4: .Total. is unlike"),
        ("packets,packets\n1,2\n", "packets", "2 columns are named"),
        ("t,packets\n0,1\n", "packet", "Did you mean 'packets'"),
        ("t,packets\n0,1\n", None, "several columns"),
        ("packets\n", "packets", "no count"),
        ("", None, "no count"),
        (b"PK\3\4\x14\0\0\0\x08\0", "packets", "not plain text"),
        ("packets\n1\n", 0, "column must be a name"),
    ],
)
def test_a_bad_csv_is_refused_with_its_line(read, content, column, message):
    with pytest.raises(InputError, match=message):
        read(content, column)


def rows(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(
    "head", ["slot,1,2", ",1,2", "0,1,2", "Run 1 / slot,1,2", "Run,1, / slot,1,2", "Drive test, 3 May, Cork / slot,1,2"]
)
def test_a_number_can_name_a_column(read, head):
    content = rows(f"{head} / 0,1,0 / 1,0,3 / 2,2,1 / 3,0,0 / 4,5,6")
    assert [read(content, "1"), read(content, "2")] == [[1, 0, 2, 0, 5], [0, 3, 1, 0, 6]]


@pytest.mark.parametrize(
    ("content", "column", "counts"),
    [
        ("1 / 3 / 1 / 0", "1", [3, 1, 0]),
        ("name,1,2 / a,1,2 / b,0,1", "1", [1, 0]),
        ("t 5 7 / 0 7 5 / 1 5 7", "7", [5, 7]),
        ("t;0,5;2,5 / 0,5;1;2 / 1,0;3;4", "0,5", [1, 3]),
        ("t,packets,unit / 0,1,packets / 1,2,packets", "packets", [1, 2]),
    ],
)
def test_a_cell_that_equals_the_columns_name_is_data(read, content, column, counts):
    assert read(rows(content), column) == counts


@pytest.mark.parametrize("content", ["slot,a,b / 0,1,0 / 1,0,3", "name,a,b / x,3,0 / y,1,3 / z,2,2", "5,7 / 0,1 / 2,3"])
def test_a_row_of_data_is_not_taken_for_a_header(read, content):
    with pytest.raises(InputError, match="no column is named '1'"):
        read(rows(content), "1")


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("slot,packets / 0,1 / 1,2 / 2,4 / Total,7 / Max,4", 5),
        ("slot,packets / 0,1 / 1,3 / Summe,4 / Höchstwert,3 / Kleinster,1 / Mittel,2", 4),
        ("slot,packets / 0,1 / Max,1 / Min,1", 3),
        ("slot,packets / 合計,7 / 0,1 / 1,2 / 2,4", 2),
        ("slot,packets / 0,1 / 1,2 / Day 1,3 / 2,4", 4),
        ("slot,packets / 0,1 / 1,2 / 2,4 / p95,4", 5),
        ("slot,packets / 0,1 / 1,2 / 2,4 / ∑,7", 5),
        ("run,slot,packets / A,0,1 / A,1,2 / Total,,3", 4),
        ("day,packets / Mon,1 / Tue,1 / Total,5", 4),
        ("run,packets,slot / A,1,0 / A,2,1 / A,3,Total", 4),
        ("day,packets / Mon,1 / Tue,2 / Weekly total,3", 4),
        ("packets,slot / 1,0 / 2,1 / 2,Peak", 4),
        ("run,slot,packets / A,0,1 / A,1,2 / A,Peak,2", 4),
        ("when,packets / 2024-03-01,1 / 2024-03-02,2 / 2024-03 Total,3 / 2024-04-01,0", 4),
        ("when,packets / 31 Jan 2024,1 / 1 Feb 2024,2 / Peak,2", 4),
        ("when,packets / 2024-03-01T10:00:00Z,1 / 2024-03-01T10:00:01Z,2 / Peak,2", 4),
        ("slot,packets / s0,1 / s1,2 / s2,4 / Peak,4", 5),
        ("day,packets / Monday,1 / Tuesday,2 / Wednesday,4 / Total,7", 5),
        ("day,packets / Mon,1 / Tue,2 / Wed,3 / Max,3", 5),
        ("day,packets / Mon,1 / Tue,2 / Wed,3 / Average:,2", 5),
        ("slot,packets / " + "".join(f"{slot},1 / " for slot in range(3000)) + "Peak,1", 3002),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_summary_row_is_refused_and_the_rest_reads_without_it(read, content, line):
    with pytest.raises(InputError, match=f"line {line}: .* If it is a summary, remove it"):
        read(rows(content))
    header, *kept = content.split(" / ")[: line - 1]
    if kept := [row.split(",")[header.split(",").index("packets")] for row in kept if row != ","]:
        assert read(rows(" / ".join(content.split(" / ")[: line - 1]))) == list(map(int, kept))


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("slot,packets / 0,1 / 1,2 / 2,4 / , / ,4 / ,1", 7),
        ("slot,packets / 0,1 / 1,2 / ,3 / 2,4", 4),
        ("slot,packets / 0,1 / 1,2 / 2,4 / -,7", 5),
        ("slot,packets / 1,1 / 2,2 / 3,4 / 6,7", 5),
        ("slot,packets,note / 0,1, / 1,2, / ,2,largest", 4),
        ("day,packets / Mon,1 / Tue,2 / Gesamt,3 / Wed,0", 4),
        ("day,packets / Mon,1 / Tue,2 / Monthly,3", 4),
        ("day,packets / Mon,1 / Tue,2 / Week 1,3", 4),
        ("day,packets / All days,7 / Mon,1 / Tue,2 / Wed,4", 2),
    ],
)
def test_a_row_that_may_be_a_summary_is_read_with_a_warning(read, content, line):
    with pytest.warns(UserWarning, match=f"line {line}: .* If it is a summary, remove it"):
        counts = read(rows(content))
    assert counts == [int(row.split(",")[1]) for row in content.split(" / ")[1:] if row != ","]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels",
    [
        "Mon Tue Wed Thu Fri Sat",
        "Friday Saturday Sunday Monday Tuesday Wednesday",
        "Apr. May June July Aug. Sept.",
        "DECEMBER JANUARY FEBRUARY MARCH APRIL MAY",
        "0 1 2 3 4 5",
        "s1 s2 s3 s4 s5 s6",
        "walk bus walk bus walk bus",
    ],
)
def test_a_total_by_chance_is_a_slot(read, labels):
    counts = [1, 1, 1, 1, 1, 5]
    assert read("day,packets\n" + "".join(map("{},{}\n".format, labels.split(), counts))) == counts


@pytest.mark.filterwarnings("ignore:.*If it is a summary")
@pytest.mark.parametrize(
    "labels",
    [
        "a b c d",
        "Mon Tue Wed Thu",
        "walk walk bus train",
        "start s1 second end",
        "0 - 2 3",
        "0  2 3",
        "0 1 NA 3",
        "9 a0 ff1 0x1f",
        "0 0.5 1e0 -2",
        "2024-03-01 2024-03-01T00:00:01 2024-03-01T00:00:01.5Z 2024-03-01T01:00:02+01:00",
    ],
)
@pytest.mark.parametrize("notes", ["ok,ok,late,total outage", ",,5,rain", "-70,error,-71,-", "-,,-,"])
def test_labels_notes_and_gaps_in_other_columns_are_no_summaries(read, labels, notes):
    counts = [1, 2, 3, 0]
    lines = [
        f"{label},{count},{note}"
        for label, count, note in zip(labels.split(" "), counts, notes.split(","), strict=True)
    ]
    assert read("\n".join(["label,packets,note", *lines])) == counts


@given(st.lists(st.integers(0, 40), min_size=1, max_size=30).filter(any), st.integers(1, 50))
def test_mahimahi_slots_hold_what_the_looping_link_delivers(read, times, slot_ms):
    times = sorted(times)
    counts = read("".join(f"{time}\n" for time in times), None, "mahimahi", slot_ms)
    loops = range(-1, 2 * slot_ms + 1)
    link = Counter((time + loop * times[-1]) // slot_ms for loop in loops for time in times)
    assert counts * 2 == [link[slot] for slot in range(2 * len(counts))]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1\n5\n3\n", {}, "line 3: the time 3 comes after 5"),
        ("1\n\n2.5\n", {}, "line 3: .* fractional"),
        ("-4\n", {}, "line 1: .* negative"),
        ("1\n2,000\n", {}, "line 2: 2,000 could"),
        ("0\n0\n", {}, "no time after 0"),
        ("999999999999\n", {}, "limit is 50,000,000"),
        ("1\n", {"slot_ms": 10_001}, "Lower slot_ms"),
        ("1\n", {"slot_ms": 0}, "slot_ms must be"),
        ("1\n", {"slot_ms": None}, "takes slot_ms"),
        ("1\n", {"format": None}, 'format = "mahimahi"'),
        ("1\n", {"format": "mahi"}, "Did you mean 'mahimahi'"),
    ],
)
def test_a_bad_mahimahi_file_is_refused(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, None, **{"format": "mahimahi", "slot_ms": 1, **keys})


@given(
    counts=st.lists(st.integers(0, 10_000), min_size=1, max_size=20),
    separator=st.sampled_from(",;\t"),
    spell=st.sampled_from(["{}", "{}.0", '"{},00"', " {} ", '"{}"', "{:e}"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    title=st.sampled_from(["", "Packets per slot\n", "packets; 2024, run 3\n\n"]),
    others=st.tuples(st.integers(0, 2), st.integers(0, 2)),
)
def test_any_mix_of_forms_gives_the_counts(read, counts, separator, spell, end, encoding, title, others):
    before, after = others
    rows = [["a"] * before + ["Packets"] + ["b"] * after]
    rows += [["7"] * before + [spell.format(count)] + ["8"] * after for count in counts]
    assert read((title + end.join(map(separator.join, rows))).encode(encoding)) == counts


PIECES = st.sampled_from([*'0179,;.\t "-+e#x\0\r٣²', "\n", "\n", "\n", "packets", "000", "NA"])


@settings(max_examples=400)
@given(
    st.lists(PIECES, max_size=25).map("".join) | st.binary(max_size=30),
    st.sampled_from([(None, None, None), ("packets", None, None), (None, "mahimahi", 1000)]),
)
def test_any_file_gives_counts_or_a_clear_error(read, content, keys):
    try:
        counts = read(content, *keys)
    except InputError as error:
        assert "trace.csv" in str(error)
    else:
        assert counts and all(0 <= count <= 10_000 for count in counts)


@settings(max_examples=300)
@given(st.lists(st.text('0159.,-e x"', min_size=1, max_size=4), min_size=1, max_size=4))
def test_a_cell_is_read_as_its_number_or_refused(read, cells):
    try:
        counts = read("t;packets\n" + "".join(f"{slot};{cell}\n" for slot, cell in enumerate(cells)))
    except InputError as error:
        assert re.search(r"line \d+", str(error))
    else:
        assert counts == [float(cell.strip().strip('"').replace(",", ".")) for cell in cells]


def test_a_file_past_a_limit_is_refused_unread(tmp_path, read, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(maxima.MAX_TRACE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 536,870,912"):
        traces.read({"trace": "huge.csv"}, tmp_path)
    monkeypatch.setattr(maxima, "MAX_TRACE_SLOTS", 1000)
    with pytest.raises(InputError, match="the limit is 1,000"):
        read("not even a number\n" * 2000)


def test_memory_is_a_small_multiple_of_the_file(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("packets,note\n" + f"3,{'x' * 60}\n" * 100_000)
    tracemalloc.start()
    counts, _ = traces.read({"trace": path.name, "column": "packets"}, tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.tolist() == [3] * 100_000
    assert peak < 3 * path.stat().st_size


def network_with(channel, arrivals=0.4):
    return {
        "renewal_probability": 0.05,
        "buffer": 4,
        "delay_queues": [{"arrivals": arrivals, "channel": channel, "max_backlog": 1}],
    }


def seen(network, seed, slots):
    env = NetworkEnv(network)
    rows = [env.reset(seed=seed)[0], *(env.step(0)[0] for _ in range(slots - 1))]
    return {name: part[:, 0].astype(int).tolist() for name, part in env.split(rows).items() if part.size}


def test_the_seed_picks_the_offset_and_the_trace_wraps():
    network = network_with({"counts": list(range(7))})
    offsets = Counter()
    for seed in range(140):
        channels = seen(network, seed, 16)["channels"]
        assert channels == [(channels[0] + slot) % 7 for slot in range(16)]
        offsets[channels[0]] += 1
    assert len(offsets) == 7 and max(offsets.values()) < 40
    assert seen(network, 3, 16) == seen(network, 3, 16)


def test_columns_of_one_file_stay_in_step_and_travel_without_it(tmp_path):
    (tmp_path / "link.csv").write_text("in,out\n" + "".join(f"{slot},{9 - slot}\n" for slot in range(10)))
    keys = network_with({"trace": "link.csv", "column": "out"}, {"trace": "link.csv", "column": "in"})
    (tmp_path / "network.json").write_text(json.dumps(keys))
    network = Network.load(tmp_path / "network.json")
    (tmp_path / "link.csv").unlink()
    run = seen(network, 5, 25)
    assert np.add(run["arrivals"], run["channels"]).tolist() == [9] * 25
    assert seen(pickle.loads(pickle.dumps(network)), 5, 25) == run
    assert seen(network.to_dict(embed_traces=True), 5, 25) == run


def test_models_use_the_empirical_distribution_and_the_output_says_so(tmp_path):
    recorded, listed = network_with({"counts": [0, 0, 0, 0, 1, 1, 1, 2]}), network_with([0.5, 0.375, 0.125])
    assert optimum(recorded).value == pytest.approx(optimum(listed).value, abs=1e-12)
    table = compare({"own": "ssp-exact"}, recorded, slots=500, seeds=1)
    (tmp_path / "listed.json").write_text(json.dumps(listed))
    told = compare([f"ssp-exact:model={tmp_path / 'listed.json'}"], recorded, slots=500, seeds=1)
    assert table.rows[0].penalty == told.rows[0].penalty
    assert "not i.i.d." in " ".join(str(table).split()) and "no bound" in table.to_dict()["notes"][0]
    assert not compare(["priority"], listed, slots=10, seeds=1).notes
    (tmp_path / "recorded.json").write_text(json.dumps(recorded))
    assert "not i.i.d." in CliRunner().invoke(app, ["optimum", "--network", str(tmp_path / "recorded.json")]).stdout
