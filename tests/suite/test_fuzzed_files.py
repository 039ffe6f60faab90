"""A suite's results, policy folders and the cache of bounds: damage gives a clear error, and never a wrong value."""

import json
import shutil
import statistics
import zipfile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mdpnet_agents import run_suite
from mdpnet_agents.policies.saved import read_policy
from mdpnet_agents.registry.resolve import resolve
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task, report
from mdpnet_agents.utils import cache
from mdpnet_env import NetworkEnv
from mdpnet_env.errors import InputError
from support import FIXTURES
from support.damage import EDGES, GONE, changed, places, spliced, splices

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
TEXT = (FIXTURES / "suite-1" / "results.json").read_bytes()
RESULTS, CELL = json.loads(TEXT), get_task("cell")
TASK = ("agents", 0, "tasks", "cell")
RUNS = (*TASK, "runs", 0)
BYTES = st.text('0123456789.e-,"[]{}', max_size=2).map(str.encode) | st.binary(max_size=2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzed")


def scored(folder, data):
    (folder / "results.json").write_bytes(data)
    return run_suite(folder / "results.json", tasks="cell", workers=1)


def shown_or_refused(folder, data):
    try:
        result = scored(folder, data)
    except InputError as error:
        assert str(error).startswith(str(folder / "results.json")) and str(error).isprintable()
        return str(error)
    assert len({agent.name for agent in result}) == len(result.agents)
    json.dumps([result.to_dict(), report.task_cells(result)], allow_nan=False, ensure_ascii=False).encode()
    assert str(result).replace("\n", "").isprintable()
    assert all(task.skipped or task.score >= 0 for agent in result for task in agent.tasks.values())
    return None


@settings(max_examples=150)
@given(st.sampled_from(places(RESULTS)), st.sampled_from(EDGES))
@example(("agents", 0, "name"), "\ud800")
@example((*TASK, "skipped"), "\ud800")
def test_any_value_in_results_is_scored_or_refused(folder, path, value):
    shown_or_refused(folder, json.dumps(changed(RESULTS, path, value)).encode())


@settings(max_examples=60)
@given(splices(BYTES, 1500))
def test_damaged_results_are_scored_or_refused(folder, edits):
    shown_or_refused(folder, spliced(TEXT, edits))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("agents",), [], "agents: the list is empty"),
        (("agents",), RESULTS["agents"] * 2, "2 agents are named 'index'"),
        (("mdpnet_suite",), True, "no suite wrote"),
        (("mdpnet_suite",), -1, "no suite wrote"),
        (TASK[:-1], {"cel": RESULTS["agents"][0]["tasks"]["cell"]}, "Did you mean 'cell'"),
        (TASK[:-1], {"\x1b[2J": None}, "tasks.?[2J: must be a table"),
        ((*RUNS, "adjusted_penalty"), [5e-324] * 8, "adjusted_penalty[0]"),
        ((*RUNS, "adjusted_penalty", 1), True, "adjusted_penalty[1]"),
        ((*RUNS, "penalty"), [1e308] * 8, "penalty[0]"),
        ((*RUNS, "repaired", 0), 2, "repaired[0]"),
        ((*RUNS, "limit_cost"), [[1e308] * 16] * 8, "limit_cost[0][0]"),
        ((*RUNS, "limit_size", 0, 0), -100, "limit_size[0][0]"),
        ((*RUNS, "limit_size", 0, 0), GONE, "lacks some"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_results_that_no_run_can_give_are_refused_with_the_cause(folder, path, value, message):
    assert message in shown_or_refused(folder, json.dumps(changed(RESULTS, path, value)).encode())


def by_seed(least, most):
    return st.lists(st.integers(least, most) | st.floats(least, most), min_size=CELL.seeds, max_size=CELL.seeds)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(by_seed(1, 3), by_seed(118, 123), st.sampled_from([-0.5, 0.015, 0.025])), min_size=1, max_size=3
    ),
    st.sampled_from([None, 1, "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_results_in_any_layout_get_the_score_that_the_legend_defines(folder, policies, indent, encoding):
    """Each policy has its own drops and ΣQ, and its own excess over the first limit, whose size is 2."""
    runs, expected = [], []
    for drops, backlogs, cost in policies:
        limits = {"limit_cost": [[cost] + [0] * 15] * 8, "limit_size": [[2] * 16] * 8, "repaired": [0] * 8}
        runs.append({"penalty": drops, "adjusted_penalty": drops, "stability_backlog": backlogs, **limits})
        over = max(statistics.mean(backlogs) - 120, 0)
        charged = statistics.mean(drops) + max(cost, 0) * CELL.excess_prices[0] + over * CELL.excess_prices[-1]
        expected.append(0 if over > 1.2 or cost > 0.02 else 100 * CELL.bound / charged)
    text = json.dumps(changed(RESULTS, RUNS[:-1], runs), indent=indent, sort_keys=bool(indent))
    task = scored(folder, text.encode(encoding))["index"].tasks["cell"]
    assert [task.score, *task.policy_scores] == pytest.approx([statistics.mean(expected), *expected], rel=1e-12)


def test_results_can_be_a_row_and_the_output_of_a_run_of_every_task(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write", lambda result, folder: None)
    (tmp_path / "results.json").write_bytes(TEXT)
    score = RESULTS["agents"][0]["tasks"]["cell"]["score"]
    assert run_suite(tmp_path, out=tmp_path, workers=1)["index"].tasks["cell"].score == pytest.approx(score)


STORED = FIXTURES / "learners-1"
LEARNERS = ["ppo-lagrangian", "recurrent-ppo", "learned-index"]
METADATA = {name: json.loads((STORED / name / "policy.json").read_text()) for name in LEARNERS}
WORDS = [*LEARNERS, "ppo", "dqn", "bounded", "budgeted", "beliefs", "queue", "none", "multi", "discrete", "seen", 4096]


def copied(folder, name):
    return shutil.copytree(STORED / name, folder / "policy", dirs_exist_ok=True)


def acts_or_is_refused(policy):
    try:
        agent = resolve(policy, problem_of("hidden"), 100.0, True)
    except InputError as error:
        assert str(error).isprintable() and (str(policy) in str(error) or "was trained for" in str(error))
        return
    env = NetworkEnv("hidden", actions="multi")
    observation, _ = env.reset(seed=0)
    for _ in range(10):
        action = agent.predict(observation)[0]
        assert action in env.action_space
        observation = env.step(action)[0]


FIELDS = [(name, path) for name in LEARNERS for path in places(METADATA[name] | {"settings": {}, "versions": {}})]


@settings(max_examples=100)
@given(st.sampled_from(FIELDS), st.sampled_from(EDGES) | st.sampled_from(WORDS))
def test_any_value_in_a_policy_file_acts_or_is_refused(folder, field, value):
    name, path = field
    policy = copied(folder, name)
    (policy / "policy.json").write_text(json.dumps(changed(METADATA[name], path, value)))
    acts_or_is_refused(policy)


def weights_of(name):
    with np.load(STORED / name / "weights.npz") as arrays:
        return dict(arrays)


def is_whole_or_refused(policy, name):
    try:
        found = read_policy(policy).weights
    except InputError as error:
        assert str(policy / "weights.npz") in str(error) and str(error).isprintable() and len(str(error)) < 1000
    else:
        np.testing.assert_equal(found, weights_of(name))


@settings(max_examples=100)
@given(st.sampled_from(LEARNERS), st.integers(-400, 200), st.sampled_from([0, 1, 8, 12, 14, 99, 127, 255]))
@example("ppo-lagrangian", 27, 8)
def test_a_changed_byte_in_an_archive_never_changes_a_weight(folder, name, at, byte):
    """The first member's header and the archive's directory are at its ends."""
    path = copied(folder, name) / "weights.npz"
    data = bytearray(path.read_bytes())
    data[at] = byte
    path.write_bytes(data)
    is_whole_or_refused(path.parent, name)


HEADER_PIECES = st.sampled_from(
    [b"", b"(", b"'", b"-", b"9" * 10, b"9" * 30, b"[]", b"\n", b"\\", b"{[]}", b"\0", b","]
)


@settings(max_examples=100)
@given(splices(HEADER_PIECES, 62))
@example([(0, 0, b"(")])
@example([(51, 0, b"9" * 30)])
@example([(51, 0, b"9" * 10)])
def test_a_damaged_header_of_an_array_never_changes_a_weight(folder, edits):
    name = "ppo-lagrangian"
    arrays, path = weights_of(name), copied(folder, name) / "weights.npz"
    prices = arrays.pop("prices")
    np.savez(path, **arrays)
    header = spliced(b"{'descr': '<f4', 'fortran_order': False, 'shape': (%d,), }" % len(prices), edits)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("prices.npy", b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header + prices.tobytes())
    is_whole_or_refused(path.parent, name)


@settings(max_examples=15)
@given(
    st.sampled_from(LEARNERS),
    st.sampled_from(["<f4", ">f4", "<f8"]),
    st.sampled_from("CF"),
    st.sampled_from([np.savez, np.savez_compressed]),
    st.sampled_from([0.0, 1.0, -3e38, 3e38]),
)
def test_weights_in_any_layout_load_and_act_even_if_their_sums_overflow(folder, name, kind, order, save, most):
    policy = copied(folder, name)
    arrays = {key: array / np.abs(array).max() * np.float32(most) for key, array in weights_of(name).items()}
    save(policy / "weights.npz", **{key: array.astype(kind, order=order) for key, array in arrays.items()})
    np.testing.assert_equal(read_policy(policy).weights, arrays)
    acts_or_is_refused(policy)


@settings(max_examples=60)
@given(st.lists(st.floats(allow_nan=False), max_size=3), splices(BYTES, 100), st.booleans())
@example([0.25], [(0, 0, b"")], True)
def test_a_damaged_cache_gives_what_was_computed_and_then_is_mended(folder, value, edits, swapped):
    """A swapped file is whole, but was written for another key."""
    shutil.rmtree(folder / "bounds", ignore_errors=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MDPNET_CACHE_DIR", str(folder))
        patch.setattr(cache, "_known", {})
        for key, computed in (("ours", value), ("theirs", "wrong")):
            cache.cached(key, lambda computed=computed: computed)
        ours, theirs = cache._known
        ours.write_bytes(spliced((theirs if swapped else ours).read_bytes(), edits))
        for compute in (lambda: value, lambda: "not mended"):
            cache._known.clear()
            assert cache.cached("ours", compute) == value
