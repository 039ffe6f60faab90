"""Networks and their files."""

import copy
import json
import pickle
import tomllib
from importlib import resources

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpnet_env import Network, NetworkEnv
from mdpnet_env.errors import InputError
from mdpnet_env.network import PRESETS
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import fingerprint
from support.oracle import PAPER, Plain, networks

TEXT = (resources.files("mdpnet_env.network") / "presets" / "paper.toml").read_text()


def with_queue(**changes):
    return PAPER | {"delay_queues": [PAPER["delay_queues"][0] | changes]}


def test_the_paper_preset_is_the_papers_network():
    assert Network.load("paper") == Network.load(PAPER)
    assert Network.load("paper").to_dict() == PAPER


@given(st.one_of(st.sampled_from(PRESETS), networks))
def test_a_network_survives_json_and_pickle(source):
    network = Network.load(source)
    assert Network.load(json.loads(json.dumps(network.to_dict()))) == network
    assert hash(pickle.loads(pickle.dumps(network))) == hash(network)


def test_a_network_is_immutable_and_replace_checks():
    network = Network.load("paper")
    with pytest.raises(ValueError, match="frozen"):
        network.buffer = 3
    assert (network.replace(buffer=np.int64(3)).buffer, network.buffer) == (3, 10)
    with pytest.raises(ValueError, match="Did you mean 'buffer'"):
        network.replace(bufer=3)


def test_notation_and_names_do_not_change_the_fingerprint():
    spelt_out = with_queue(name="video", arrivals=[0.6, 0.4]) | {
        "stability_queues": [{"arrivals": 0.2, "channel": 0.5}] * 3
    }
    assert (
        fingerprint(Network.load(spelt_out)) == fingerprint(Network.load("paper")) != fingerprint(Network.load("delay"))
    )


@given(networks, st.sampled_from([0, 0.3, 1.1]))
def test_scaling_multiplies_mean_arrivals_and_keeps_channels_and_spaces(source, load):
    network = Network.load(source)
    try:
        scaled = network.scaled(load)
    except InputError as error:
        assert load > 1 and "The most is" in str(error)
        return
    before, after = (
        sum(chance * np.array([A, S]) for chance, A, S in Plain(n.to_dict()).events) for n in (network, scaled)
    )
    assert after == pytest.approx(before * [[load], [1]])
    assert NetworkEnv(scaled).observation_space == NetworkEnv(network).observation_space


def test_no_break_spaces_from_a_web_page_are_spaces(tmp_path):
    (tmp_path / "a.toml").write_text(TEXT.replace(" ", "\N{NO-BREAK SPACE}"), encoding="utf-8")
    assert Network.load(tmp_path / "a.toml") == Network.load("paper")


def test_a_load_that_cannot_be_reached_is_refused():
    with pytest.raises(ValueError, match=r"load 3 needs a probability above 1. The most is 2.5"):
        Network.load("paper").scaled(3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("name", "newline"), [("a.toml", "\n"), ("A.TOML", "\r\n"), ("a.JSON", "\r\n"), ("a.toml.txt", "\r")]
)
def test_files_as_people_save_them(tmp_path, encoding, name, newline):
    text = json.dumps(PAPER, indent=1) if "JSON" in name else "# café\n" + TEXT
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert Network.load(tmp_path / name) == Network.load(str(tmp_path / name)) == Network.load("paper")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (with_queue(arrivals=[0.5, 0.4]), r"delay_queues\[0\].arrivals: the probabilities sum to 0.9. Make"),
        (with_queue(channel=float("nan")), r"delay_queues\[0\].channel: .* not nan"),
        (with_queue(arrivals=[1.5, -0.5]), r"P\(0\) must be a number from 0 to 1"),
        (with_queue(arrivals=2), "For several packets a slot, list"),
        (with_queue(arrivals=True), "not True"),
        (with_queue(arrivals="0.4"), "not the text '0.4'"),
        (with_queue(arrivals=None), "arrivals: this key is missing"),
        (with_queue(max_backlg=1), "unknown key 'max_backlg'. Did you mean 'max_backlog'"),
        (with_queue(count=10**12), "count: .* 4,096"),
        (with_queue(count=4096), "4,099 queues; the limit is 4,096"),
        (with_queue(arrivals=[0.0] * 10_002), "the limit is 10,001"),
        (with_queue(channel=[0.001] * 1000, count=2000), "2,004,012 entries in all; the limit is 1,000,000"),
        (PAPER | {"renewal_probability": 1e-9}, "renewal_probability: .* or from 1e-06 to 1, not 1e-09"),
        (PAPER | {"buffer": 2.5}, "buffer: .* whole number"),
        (PAPER | {"buffer": None}, "buffer: this key is missing"),
        (PAPER | {"conflicts": [[0, 4]]}, r"conflicts\[0\]: .* from 0 to 3"),
        (PAPER | {"delay_queues": PAPER["delay_queues"][0]}, r"\[\[name\]\]"),
        (PAPER | {"events": [{"probability": 1, "arrivals": [0] * 4, "channels": [0] * 4}]}, "events gives this"),
        ({"renewal_probabilty": 0.1}, "Did you mean 'renewal_probability'"),
        ({"renewal_probability": 0.1}, "no queue"),
        ("papre", "Did you mean 'paper'"),
        ("missing.toml", "missing.toml does not exist"),
        (".", "not a file"),
        (7, "a preset's name, a path or a dict"),
    ],
)
def test_bad_networks_get_one_message_that_names_the_field(source, message):
    with pytest.raises(InputError, match=message) as caught:
        Network.load(source)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", TEXT.replace("0.4", "0,4"), "not valid TOML.*line 5"),
        ("a.json", '{"buffer": 1, "buffer": 2}', "'buffer' appears twice"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.json", "[]", "one table"),
        ("a.toml", " " * (4 * 2**20 + 1), "the limit is 4,194,304"),
    ],
    ids=range(5),
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Network.load(tmp_path / name)


def runs_or_is_refused(source):
    try:
        network = Network.load(source)
    except InputError:
        return None
    assert all(law.sum() == pytest.approx(1) and law.min() >= 0 for law in NetworkDynamics(network).marginals)
    env = NetworkEnv(network, actions="multi")
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space
    return network


KEYS = st.sampled_from(["count", "name", "trace", "counts", "servers", "conflicts", "events", "self", "format", ""])
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(-1, 4)
    | st.floats()
    | st.floats(0, 1)
    | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=5,
)


@given(networks, JUNK, st.data())
@settings(max_examples=400)
def test_fuzzed_values(source, junk, data):
    source = table = copy.deepcopy(source)
    while True:
        key = data.draw(
            st.sampled_from(list(table)) | KEYS if isinstance(table, dict) else st.integers(0, len(table) - 1)
        )
        inner = table.get(key) if isinstance(table, dict) else table[key]
        if not (inner and isinstance(inner, dict | list) and data.draw(st.integers(0, 3))):
            break
        table = inner
    table[key] = junk
    runs_or_is_refused(source)


@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 3),
    st.binary(max_size=3) | st.text("0123456789.e-", max_size=3).map(str.encode),
)
@settings(max_examples=400)
def test_fuzzed_files(tmp_path_factory, start, length, junk):
    path, data = tmp_path_factory.getbasetemp() / "fuzzed.toml", TEXT.encode()
    path.write_bytes(data := data[:start] + junk + data[start + length :])
    if (network := runs_or_is_refused(path)) is not None and data.isascii() and b"\r" not in data:
        written = tomllib.loads(data.decode())
        assert network.renewal_probability == written["renewal_probability"]
        assert network.delay_queues[0].arrivals == written["delay_queues"][0]["arrivals"]
