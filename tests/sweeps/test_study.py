"""Reading a study file."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpnet_agents.jobs import module_files
from mdpnet_agents.sweeps.grid import read_grid
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from support import ROOT
from support.studies import write_study

EXAMPLE = ROOT / "examples" / "study.toml"


def keys_of(path):
    return [run.key for run in read_grid(path).runs()]


def test_the_example_is_a_grid_of_distinct_runs(tmp_path):
    assert len(set(keys_of(EXAMPLE))) == 4 * 2 * 4 * 5
    head, _, tail = EXAMPLE.read_text().partition("# [[train]]")
    (tmp_path / "study.toml").write_text(head + "[[train]]" + tail.replace("# ", ""))
    assert len(set(keys_of(tmp_path / "study.toml"))) == 4 * 2 * (4 + 3) * 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_is_the_same_study(tmp_path, encoding):
    (tmp_path / "study.toml").write_bytes(EXAMPLE.read_text().replace("\n", "\r\n").encode(encoding))
    assert keys_of(tmp_path / "study.toml") == keys_of(EXAMPLE)


def test_notation_does_not_change_a_job(tmp_path):
    one = keys_of(write_study(tmp_path, agents=["ssp:window=20,V=5"], V=[10], slots=1000))
    assert one == keys_of(write_study(tmp_path, agents={"agent": "ssp", "V": 5.0, "window": [20]}, V=10.0, slots=1e3))


def test_jobs_tell_chains_and_hiding_apart_and_parameters_keep_them(tmp_path):
    def network(channel, **keys):
        queue = {"arrivals": {"mean": 0.2, "burst": 3}, "channel": channel, "max_backlog": 1}
        return {"renewal_probability": 0.1, "buffer": 3, "delay_queues": [queue], **keys}

    fading = {"mean": 0.5, "burst": 4}
    kinds = [network(0.5), network(fading), network({**fading, "burst": 5}), network(fading, channel_state="hidden")]
    entries = [{"name": str(at), "network": keys} for at, keys in enumerate(kinds)]
    assert len(set(keys_of(write_study(tmp_path, networks=entries, agents=["priority"], seeds=1)))) == 4
    varied = {**entries[3], "load": 2, "max_backlog": 2, "renewal_probability": 0}
    (table,) = read_grid(write_study(tmp_path, networks=[varied], agents=["priority"])).tables
    queue = {"arrivals": {"mean": 0.4, "burst": 3}, "channel": fading, "max_backlog": 2}
    assert table.variant.hashed.network == Network(**{**kinds[3], "renewal_probability": 0, "delay_queues": [queue]})


def test_a_policy_may_be_trained_once_for_every_network(tmp_path):
    networks = [{"network": "paper", "load": [0.5, 1]}]
    for fixed, trainings in (({}, 4), ({"network": "paper"}, 2), ({"network": "paper", "V": 3}, 1)):
        grid = read_grid(
            write_study(tmp_path, networks=networks, agents=[], V=[1, 2], train={"algorithm": "dqn", **fixed})
        )
        assert len({run.policy.key for run in grid.runs()}) == trainings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slot": 5}, "unknown key 'slot'. Did you mean 'slots'"),
        ({"networks": []}, "networks: the list is empty"),
        ({"networks": ["papr"]}, r"networks\[0\].*Did you mean 'paper'"),
        ({"networks": ["gone.toml"]}, "does not exist"),
        ({"networks": ["paper", "paper"]}, "two networks are called 'paper'"),
        ({"networks": [{"network": "paper", "lod": 1}]}, "Did you mean 'load'"),
        ({"networks": [{"network": "paper", "load": [1, 9]}]}, r"paper \(load=9\): load 9 needs a probability above 1"),
        ({"networks": [{"network": "paper", "slots": 5}]}, "Move it above"),
        ({"agents": []}, "there is no agent"),
        ({"agents": ["spp"]}, r"agents\[0\].*Did you mean 'ssp'"),
        ({"agents": ["spp:window"]}, "no module spp.*Did you mean 'ssp'"),
        ({"agents": [{"agent": "ssp", "windw": 3}]}, "Did you mean 'window'"),
        ({"agents": [{"agent": "ssp:window=2", "window": 3}]}, "Keep one"),
        ({"agents": [{"agent": "ssp", "window": "2,live=true"}]}, "holds a comma"),
        ({"agents": [{"agent": "mine:make", "speed": 3}]}, "takes no options"),
        ({"agents": [{"agent": "mine:make", "files": ["../x"]}]}, "must lie in the study's folder"),
        ({"agents": ["ssp", "ssp"]}, "two agents are called 'ssp'"),
        ({"agents": ["runs/gone"]}, "no training folder"),
        ({"agents": ["gone.zip"]}, "does not exist"),
        ({"train": ["ppp"]}, r"train\[0\].*Did you mean 'ppo'"),
        ({"train": [{"algorithm": "ppo", "settings": {"gama": 1}}]}, "Did you mean 'gamma'"),
        ({"V": [1, 1.0]}, "V: a value appears twice"),
        ({"V": [-1]}, "V: it must be a number"),
        ({"V": True}, "V: it must be a number"),
        ({"seeds": 0}, "seeds must be"),
        ({"slots": 2.5}, "slots: it must be a whole number"),
        ({"baseline": "priorty"}, "Did you mean 'priority'"),
        ({"seeds": 10_000, "V": [1, 2, 3, 4]}, "120,000 runs; the limit is 100,000"),
        ({"agents": [{"agent": "ssp", **{key: list(range(999)) for key in "abcdefgh"}}]}, r"about 10\^24 runs"),
        ({"networks": [{"network": "paper", "buffer": list(range(1001))}]}, "1,001 networks; the limit is 1,000"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"study.json: .*{message}"):
        read_grid(write_study(tmp_path, **keys))


WORDS = ["paper", "link.toml", "ssp", "ssp:window=2", "ssp:model=", "mine:make", "a.:b", "x.zip", "ppo", ".", "~x", ""]
KEYS = ["network", "agent", "algorithm", "name", "load", "buffer", "max_delay", "window", "model", "files", "settings"]
LEAVES = st.sampled_from([*WORDS, "\0", "\ud800", "x" * 300, 0, 1, 0.5, 10**400, True, None]) | st.floats() | st.text()
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner), max_leaves=5
)


def entries(key, value):
    return st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=1).map(lambda more: [{key: value, **more}])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("fuzz")).parent


@settings(max_examples=500)
@given(
    st.tuples(st.sampled_from(["networks", "agents", "train", "V", "seeds", "slots", "title", "baseline"]), VALUES)
    | st.tuples(st.just("networks"), entries("network", "paper"))
    | st.tuples(st.just("agents"), entries("agent", "ssp") | entries("agent", "mine:make"))
    | st.tuples(st.just("train"), entries("algorithm", "ppo"))
)
def test_any_keys_give_a_grid_or_a_clear_error(folder, change):
    path = folder / "fuzzed.json"
    path.write_text(json.dumps({"networks": ["paper"], "agents": ["ssp"], "seeds": 1, change[0]: change[1]}))
    try:
        grid = read_grid(path)
    except InputError as error:
        assert "fuzzed.json" in str(error)
    else:
        assert all(len(run.key) == 32 and run.V >= 0 and run.slots >= 1 for run in grid.runs())
        assert grid.baseline in [row.label for row in grid.tables[0].rows]


@given(st.integers(0, len(EXAMPLE.read_bytes())), st.integers(0, 9), st.binary(max_size=3))
def test_a_damaged_study_gives_a_grid_or_a_clear_error(folder, at, cut, inserted):
    data = EXAMPLE.read_bytes()
    (folder / "damaged.toml").write_bytes(data[:at] + inserted + data[at + cut :])
    try:
        assert keys_of(folder / "damaged.toml")
    except InputError as error:
        assert "damaged.toml" in str(error)


def test_a_modules_sources_are_the_python_files_of_its_folder(tmp_path, monkeypatch):
    packaged = ["lab/agents/best.py", "nets/__init__.py", "nets/deep/base.py", "tools.py"]
    ignored = [".git/hook.py", "venv/pyvenv.cfg", "venv/lib/six.py", "lab/__pycache__/best.py", "run.log"]
    for name in [*packaged, *ignored, "loose/extra.py", "lab/weights.npz"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert (place := module_files.locate("lab.agents.best", tmp_path)) == tmp_path / "lab"
    assert set(module_files.sources(place)) == {tmp_path / name for name in [*packaged, "loose/extra.py"]}
    assert set(module_files.files_in(tmp_path)) == {*module_files.sources(place), tmp_path / "lab/weights.npz"}
    monkeypatch.setattr(module_files, "MAX_FILES", 5)
    assert set(module_files.sources(place)) == {tmp_path / name for name in packaged}
