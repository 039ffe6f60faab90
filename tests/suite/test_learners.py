"""Learners on the suite: counted steps, what they are told, jobs, curves, validation and paired differences."""

import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from mdpnet_agents import Contender, make_agent, record, run_suite
from mdpnet_agents.suite import Task, get_task
from mdpnet_env import branch, random_network
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import VectorChannelBelief

QUICK = {"validate": True, "slots": 500, "seeds": 2, "training_seeds": 1, "workers": 1}
MODULE = """
import os, time

def learn(task, steps, seed):
    envs = task.make_vec(2)
    envs.reset(seed=seed)
    for _ in range(steps // 2):
        envs.step([1, 2])
    if seed and os.path.exists(os.environ.get("HOLD", "")):
        time.sleep(100)
    return ("c-mu", "backpressure", "max-weight")[seed]
"""


def test_every_step_and_its_cost_are_counted():
    paid = {}

    def learn(task, steps, seed):
        env, envs = task.make_env(shaped=True), task.make_vec(3, max_episode_steps=4)
        other, costs = gym.make("mdpnet/Uneven-v0"), paid.setdefault(seed, [])
        for one in (env, other):
            one.reset(seed=seed)
            costs += [one.step(1)[4]["penalty"] for _ in range(10 + seed)]
        envs.reset(seed=seed)
        for slot in range(10):  # Every fifth step only resets.
            costs += list(envs.step([0, 1, 2])[4]["penalty"][: 3 * (slot % 5 < 4)])
        return lambda observation: 1 + observation[2:4].argmax()

    row = run_suite(learn, tasks="uneven", steps=100, **QUICK | {"training_seeds": 2})["learn"]
    own = row.tasks["uneven"]
    assert (row.steps, row.told, own.steps_used, len(own.policy_scores)) == (100, "structure", 45, 2)
    assert own.training_cost == pytest.approx(np.mean([np.mean(costs) for costs in paid.values()]))


def test_the_budget_ends_at_a_tenth_more():
    taken = []

    def learn(task, steps, seed):
        (env := task.make_env()).reset(seed=seed)
        while True:
            taken.append(env.step(0))

    with pytest.raises(InputError, match=r"more than 110 steps, which is 1\.1 × its budget of 100"):
        run_suite(learn, tasks="uneven", steps=100, **QUICK)
    assert len(taken) == 110


def test_a_learner_is_told_the_structure_and_no_rate():
    def learn(task, steps, seed):
        env, envs = task.make_env(), task.make_vec(2)
        env.reset(seed=0)
        for leak in (
            lambda: task.network,
            lambda: env.unwrapped.network,
            lambda: envs.unwrapped.networks,
            lambda: branch(env),
            lambda: make_agent("backpressure", env),
            lambda: make_agent("backpressure", envs),
            lambda: task.make_env(network="paper"),
        ):
            with pytest.raises(InputError):
                leak()
        assert env.spec.kwargs["network"] == envs.spec.kwargs["network"] == "untold"
        assert env.unwrapped.structure == task.structure
        assert [(one.queue, one.server, one.next, one.leaves) for one in task.structure.links] == [
            (0, 0, (1,), False),
            (2, 0, (), True),
            (1, 1, (), True),
        ]
        assert "0.9" not in repr(task.structure) and task.structure.continuous
        return "backpressure"

    assert run_suite(learn, tasks="criss-cross", steps=1, **QUICK)["learn"].told == "model"


def test_rows_say_what_they_were_told_and_beliefs_are_noted():
    def learn(task, steps, seed):
        VectorChannelBelief(task.make_vec(2)).reset(seed=0)
        return lambda observation: 2

    result = run_suite({"a": learn, "b": "priority", "c": lambda observation: 2}, tasks="hidden", steps=1, **QUICK)
    assert [result[name].told for name in "abc"] == ["structure", "model", "unknown"]
    assert "from the true chain" in result["a"].tasks["hidden"].notes[-1]


def test_on_unseen_it_is_called_once_and_trains_on_other_networks():
    calls = []

    def learn(task, steps, seed):
        calls.append(task.name)
        with pytest.raises(InputError, match="must not be trained on"):
            task.make_env(network=get_task("unseen-1").network)
        env = task.make_env(network=random_network(1, delay_queues=1, stability_queues=2, servers=1))
        env.reset(seed=0)
        assert env.budget == 30 and env.step(0)
        return Contender(for_task, {"actions": "multi"})

    def for_task(task):
        assert not isinstance(task, Task)
        return lambda _: [0] * (task.structure.servers + sum(one.buffer is not None for one in task.structure.queues))

    row = run_suite(learn, tasks="unseen-1,unseen-2", steps=5, **QUICK)["learn"]
    assert calls == ["unseen"] and [one.steps_used for one in row.tasks.values()] == [1, 1]


def test_the_two_line_learner_gives_a_curve_and_a_table(tmp_path):
    from stable_baselines3 import PPO

    def learn(task, steps, seed):
        return PPO("MlpPolicy", task.make_env(shaped=True), seed=seed, n_steps=64).learn(steps)

    result = run_suite([learn, "backpressure"], tasks="diamond", steps=[64, 128], out=tmp_path, **QUICK)
    rows = {row["name"]: row for row in json.loads((tmp_path / "results.json").read_text())["agents"]}
    found = [
        (row["steps"], row["learner"], row["tasks"]["diamond"]["steps_used"]) for row in map(rows.get, sorted(rows))
    ]
    assert found == [(None, None, None), (128, "learn", 128), (64, "learn", 64)] and not result.errors
    assert (tmp_path / "curves.pdf").exists() and (tmp_path / "report.html").read_text().count("<img") == 2


def test_a_run_that_is_killed_in_training_resumes_to_the_same_table(mdpnet, tmp_path_factory, monkeypatch):
    Path("mine.py").write_text(MODULE)
    line = "suite mine:learn --tasks uneven --steps 10 --validate --slots 500 --seeds 2 --workers 1 --out"
    whole = mdpnet(f"{line} whole")
    shutil.rmtree("whole")
    (hold := tmp_path_factory.mktemp("outside") / "hold").touch()
    monkeypatch.setenv("HOLD", str(hold))
    process = subprocess.Popen([sys.executable, "-m", "mdpnet_agents", *line.split(), "out"])
    while not list(Path("out/jobs").glob("*.json")) and process.poll() is None:
        time.sleep(0.05)
    process.kill()
    process.wait()
    hold.unlink()
    with pytest.warns(UserWarning, match="Reused: mine:learn"):
        again = run_suite("mine:learn", tasks="uneven", steps=10, out="out", **QUICK | {"training_seeds": 3})
    assert (again.ran, again.reused) == (2, 1) and str(again) == whole.strip()


def test_built_in_learners_keep_their_policies_and_share_them_between_runs(tmp_path):
    names = ["estimate-then-plan", "ppo-lagrangian:envs=4,n_steps=8,keep_limits=true"]
    result = run_suite(names, tasks="crowded,unseen-0", steps=100, out=tmp_path, **QUICK)
    planned, trained = (result[name].tasks["crowded"] for name in names)
    assert (planned.steps_used, trained.steps_used, {row.told for row in result}) == (100, 96, {"structure"})
    assert trained.overridden is not None and "must not be trained on" in result[names[0]].tasks["unseen-0"].skipped
    kept = run_suite(f"{tmp_path / trained.folders[0]}:keep_limits=true", tasks="crowded", **QUICK).agents[0]
    assert kept.tasks["crowded"].runs == trained.runs and kept.told == "unknown"
    assert len(json.loads((tmp_path / planned.folders[0] / "network.json").read_text())["stability_queues"]) > 3
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.glob("policies/*/*")}
    assert run_suite(names[1], tasks="crowded", steps=100, out=tmp_path, **QUICK | {"slots": 600}).ran == 1
    assert stamps == {path: path.stat().st_mtime_ns for path in tmp_path.glob("policies/*/*")}


def test_a_learners_row_is_read_back_whole(mdpnet):
    printed = mdpnet("suite estimate-then-plan --tasks uneven --steps 3000 --training-seeds 1 --workers 1 --out out")
    (row,) = json.loads(Path("out/results.json").read_text())["agents"]
    assert row["tasks"]["uneven"]["score"] > 97 and mdpnet("suite out --tasks uneven") == printed
    assert json.loads(mdpnet("suite out --tasks uneven --json"))["agents"] == [row]


def test_validation_plays_unreserved_seeds_and_every_output_says_so(mdpnet):
    printed = mdpnet("suite reference c-mu --tasks uneven --validate --slots 500 --seeds 4,7 --workers 1 --out out")
    stored = json.loads(Path("out/results.json").read_text())
    best = next(row for row in stored["agents"] if row["name"] == "reference")["tasks"]["uneven"]
    costs = [record("reference", "uneven", slots=500, seed=seed).penalties[100:].mean() for seed in (4, 7)]
    assert best["runs"][0]["penalty"] == pytest.approx(costs) and best["score"] == pytest.approx(100)
    assert sum(best["queue_costs"]) == pytest.approx(np.mean(costs)) and stored["validation"]
    texts = [Path("out", name).read_text() for name in ("table.md", "table.tex", "table.csv", "report.html")]
    assert all("validation" in text for text in [printed, *texts])
    assert "validation seeds, which are no results" in mdpnet("suite out --tasks uneven", code=2)


def test_a_difference_is_paired_and_the_page_shows_where_the_cost_is_paid(tmp_path):
    runs = QUICK | {"seeds": 12, "slots": 2000, "out": tmp_path}
    result = run_suite(["backpressure", "backpressure:exponent=0.5"], tasks="uneven", baseline="backpressure", **runs)
    base, row = result["backpressure"], result["backpressure:exponent=0.5"]
    tasks = [one.tasks["uneven"] for one in (row, base)]
    assert row.differences == {"uneven": pytest.approx(tasks[0].score - tasks[1].score)}
    best = np.array(result.tasks[0].reference_costs)
    # The delta method's interval for a difference of two ratios of means.
    terms = [one.score * (best / best.mean() - np.divide(one.runs[0]["penalty"], one.penalty)) for one in tasks]
    half = stats.t.ppf(0.975, 11) * stats.sem(terms[0] - terms[1])
    assert np.ptp(row.differences_ci95["uneven"]) / 2 == pytest.approx(half, rel=0.1)
    records = {one["agent"]: one for one in csv.DictReader((tmp_path / "table.csv").read_text().splitlines())}
    assert float(records[row.name]["uneven_difference"]) == row.differences["uneven"] and "less backpressure" in str(
        result
    )
    cost = tasks[0].queue_costs[1]
    assert f"{cost:.4f} ({cost - tasks[1].queue_costs[1]:+.4f})" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate-then-plan", "is a learner. Give it a row of its own in mdpnet suite, with --steps"),
        ("mine:learn", "learn is a learner"),
        ("c-mu --steps 10", "No agent is a learner"),
        ("mine:learn --steps 0", "steps must be"),
        ("ppo --steps 10", "One rollout of ppo takes 4,096 steps"),
        ("c-mu --slots 500", "add --validate"),
        ("c-mu --validate --seeds 1,1000000000", "below the reserved"),
        ("c-mu --baseline index", "Unknown baseline"),
    ],
)
def test_bad_input_names_its_cause(mdpnet, line, message):
    Path("mine.py").write_text(MODULE)
    assert message in mdpnet(f"suite {line} --tasks paper --workers 1", code=2)
