"""`run_suite` and `mdpnet suite`, on the suite's tasks with shorter runs."""

import csv
import dataclasses
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from matplotlib.figure import Figure

from mdpnet_agents import Contender, evaluate, run_suite
from mdpnet_agents.jobs import packing
from mdpnet_agents.policies import shipped
from mdpnet_agents.suite import get_task, list_tasks, report
from mdpnet_agents.suite.stored import read_agents
from mdpnet_agents.suite.task_jobs import Planner
from mdpnet_agents.tasks import frozen
from mdpnet_env.errors import InputError
from support import ROOT
from support.studies import start, until

MODULE = """
import os, pathlib, sys, time
from mdpnet_agents import Contender

def for_task(task):
    if task.name == "fading-tight":
        return None
    if task.name == "delay":
        raise KeyError("no weights")
    return [f"longest-queue:threshold={level}" for level in pathlib.Path("levels.txt").read_text().split()]

def by_marker(task):
    # It depends on a hidden file, which is neither hashed nor sent.
    pick = 1 + os.path.exists(".marker")
    return Contender(lambda observations: [[pick, 0]] * task.seeds, {"actions": "multi"}, batched=True)

def from_afar(task):
    sys.path.insert(0, os.environ["AFAR"])
    import suite_afar
    return suite_afar.AGENT

def stuck(task):
    if task.name == "delay" and os.path.exists(os.environ["WAIT"]) and os.path.isdir("out/jobs"):
        pathlib.Path(os.environ["WAIT"] + "ing").touch()
        while os.path.exists(os.environ["WAIT"]):
            time.sleep(0.05)
    return "longest-queue:threshold=1"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("suite_agents.py").write_text(MODULE)
    Path("levels.txt").write_text("1 2")


@pytest.fixture
def short(monkeypatch):
    shortened = {task.name: dataclasses.replace(task, slots=2000, seeds=3) for task in list_tasks()}
    stored = frozen._frozen
    monkeypatch.setattr(frozen, "_frozen", lambda path: shortened if path == frozen.FILE else stored(path))


def scores(result):
    return {agent.name: {name: task.policy_scores for name, task in agent.tasks.items()} for agent in result}


def test_the_command_scores_what_evaluate_measures(mdpnet):
    data = json.loads(mdpnet("suite longest-queue:threshold=1 --tasks paper --workers 1 --json"))
    (agent,), known = data["agents"], evaluate("longest-queue:threshold=1", "paper", slots=10**5, seeds=64)
    task = agent["tasks"]["paper"]
    assert (data["suite_version"], agent["score"], agent["tracks"], task["budget"]) == (1, None, {"classic": None}, 30)
    assert task["adjusted_penalty"] == pytest.approx(known.adjusted_penalty, rel=1e-9)
    assert task["stability_backlog"] == pytest.approx(known.stability_backlog)
    assert task["score"] == pytest.approx(100 * task["bound"] / known.adjusted_penalty)


def test_an_agent_that_does_not_fit_is_skipped_with_the_reason(short):
    (agent,) = run_suite("max-weight", tracks="memory", workers=1)
    assert agent.tracks["memory"] is not None
    (agent,) = run_suite("ssp", tracks="memory", workers=1)
    assert agent.tracks == {"memory": None} and "hidden" in agent.tasks["hidden"].skipped
    assert agent.tasks["bursty"].score is not None


def test_a_path_finds_each_tasks_training_seeds(short):
    for name, copy in (("ppo", "seed-0"), ("maskable-ppo", "seed-1")):
        shutil.copytree(shipped.HOME / "paper" / name, f"runs/paper/{copy}")
    result = run_suite({"mine": "runs/{task}/seed-*", "both": ["ppo", "maskable-ppo"]}, tasks="paper,delay", workers=1)
    assert result["mine"].tasks["paper"].runs == result["both"].tasks["paper"].runs
    assert len(result["mine"].tasks["paper"].runs) == 2
    assert result["mine"].tasks["delay"].skipped == "Nothing matches runs/{task}/seed-*."
    (row,) = run_suite(lambda task: f"runs/{task.policy_name}/seed-*", tasks="paper,delay", workers=1)
    assert row.tasks["paper"].runs == result["both"].tasks["paper"].runs and "matches" in row.tasks["delay"].skipped
    with pytest.raises(InputError, match=r"no policy for any of these tasks.*stands for .unseen."):
        run_suite("runs/{task}/seed-*", tracks="unseen")


def test_a_function_of_the_task_may_skip_or_crash_and_its_files_decide_what_is_reused(short):
    def run():
        return run_suite("suite_agents:for_task", tracks="tight", tasks="delay", out="out", workers=1, say=print)

    first = run()
    own = first.agents[0].tasks
    assert (first.ran, first.reused, len(own["paper-tight"].policy_scores)) == (2, 0, 2)
    assert "returned None" in own["fading-tight"].skipped and "KeyError: 'no weights'" in own["delay"].skipped
    assert len(first.errors) == 1
    assert (run().ran, scores(run())) == (0, scores(first))
    Path("levels.txt").write_text("2")
    assert run().agents[0].tasks["paper-tight"].policy_scores == own["paper-tight"].policy_scores[1:]


def test_a_policy_that_changed_unseen_is_played_again(short):
    def run():
        return run_suite("suite_agents:by_marker", tasks="paper", out="out", workers=1, say=print)

    before = run().agents[0].tasks["paper"].penalty
    assert run().reused == 1
    Path(".marker").touch()
    assert (after := run()).reused == 0 and after.agents[0].tasks["paper"].penalty > before + 0.1


def test_a_modules_folder_and_files_decide_what_is_reused_and_that_is_said(short, tmp_path_factory, monkeypatch):
    def run():
        result = run_suite("suite_agents:from_afar", tasks="paper", out=".", files=[str(afar)], workers=1)
        del sys.modules["suite_afar"]
        return result.reused

    monkeypatch.setattr(report, "draw", lambda _: Figure(figsize=(0.1, 0.1)))
    monkeypatch.setenv("AFAR", str(afar := tmp_path_factory.mktemp("afar")))
    (afar / "suite_afar.py").write_text("AGENT = 'max-weight'")
    assert run() == 0
    Path("nohup.out").write_text("A log.")
    with pytest.warns(UserWarning, match="Reused: suite_agents:from_afar on paper"):
        assert run() == 1
    for path in (afar / "suite_afar.py", Path("weights.bin")):
        path.write_text("AGENT = 'max-weight'  # changed")
        assert run() == 0


def test_a_folder_too_large_to_hash_reuses_nothing_and_needs_files_on_a_cluster(short, monkeypatch):
    def plan(files, travels):
        return Planner(True, files, travels, said.append).plan("suite_agents:for_task", get_task("paper"))[0]

    said = []
    monkeypatch.setattr(packing, "MAX_AGENT_BYTES", 10_000)
    assert plan([], False).key == plan([], False).key and not said
    Path("data.bin").write_bytes(bytes(10_000))
    assert plan([], False).key != plan([], False).key and "No result of suite_agents:for_task is reused" in said[0]
    with pytest.raises(InputError, match=r"too large to send.*--files"):
        plan([], True)
    assert set(plan(["levels.txt"], True).agent.files) == {"suite_agents.py", "levels.txt"}


def test_a_folder_named_after_a_library_does_not_get_it_imported_again(short):
    Path("numpy").mkdir()
    Path("numpy/notes.py").touch()
    Path("same_numpy.py").write_text(f"import numpy\nAGENT = 'max-weight' if id(numpy) == {id(np)} else None")
    assert run_suite("same_numpy:AGENT", tasks="paper", workers=1).ran == 1


def test_a_folder_named_after_an_agent_does_not_replace_it_or_lose_runs(short):
    run_suite("max-weight", tasks="paper", out="max-weight", workers=1)
    with pytest.raises(InputError, match="would lose its other tasks"):
        run_suite({"old": ("./max-weight",)}, tasks="delay", out="max-weight")
    assert run_suite("max-weight", tasks="delay", out="max-weight", workers=1).ran == 1


def test_an_agent_that_plays_nothing_is_an_error(short):
    Path("bad.zip").write_text("no zip")
    result = run_suite(["bad.zip", "max-weight"], tasks="paper", workers=1)
    assert result.errors[0].startswith("bad.zip on paper: bad.zip: ") and result["max-weight"].tasks["paper"].runs
    with pytest.raises(InputError, match=r"No task was played.*threshold"):
        run_suite("longest-queue:threshold=-4", tasks="paper", workers=1)


def test_objects_play_as_their_names_do_and_failures_say_why(short):
    class Dropper:
        def predict(self, observations):
            return np.tile([1, 1], (len(observations), 1)), None

    def for_task(task):
        return f"longest-queue:threshold={int(task.budget) // 6}"

    agents = {"f": for_task, "name": "longest-queue:threshold=1", "dropper": Contender(Dropper(), {"actions": "multi"})}
    result = run_suite(agents, tasks="paper-tight", workers=1)
    assert scores(result)["f"] == scores(result)["name"] and result.agents[-1].name == "dropper"
    notes = result["dropper"].tasks["paper-tight"].notes
    assert [note.split()[:3] for note in notes[:2]] == [["Over", "the", "budget:"], ["Nearly", "every", "packet"]]
    assert "dropper on paper-tight: Over the budget" in str(result)


def test_a_finished_folder_is_a_row_that_is_scored_again_from_its_runs(short):
    first = run_suite({"theirs": "round-robin:threshold=1"}, tasks="paper,paper-tight", out="theirs", workers=1)
    path = Path("theirs/results.json")
    data = json.loads(path.read_text())
    data["agents"][0]["tasks"]["paper"]["score"] = 1000
    path.write_bytes(b"\xef\xbb\xbf" + json.dumps(data, indent=2).replace("\n", "\r\n").encode())
    shutil.rmtree("theirs/jobs")
    again = run_suite(["./theirs", "max-weight"], tasks="paper,delay", workers=1)
    assert again["theirs"].tasks["paper"].score == first["theirs"].tasks["paper"].score > 0
    assert again["theirs"].tasks["delay"].skipped and again.ran == 2

    for change, message in (
        (lambda: data["agents"][0]["tasks"]["paper"]["runs"][0]["penalty"].pop(), "lacks some of its 3 runs"),
        (lambda: data["agents"][0].pop("name"), "name"),
        (lambda: data.update(mdpnet_suite=2), "Update mdpnet"),
        (data.clear, "no suite wrote"),
    ):
        change()
        path.write_text(json.dumps(data))
        with pytest.raises(InputError, match=message):
            run_suite("theirs", tasks="paper")


def test_stored_results_of_format_1_open():
    result = run_suite(ROOT / "tests" / "fixtures" / "suite-1", tasks="cell")
    stored = json.loads((ROOT / "tests" / "fixtures" / "suite-1" / "results.json").read_text())["agents"][0]
    assert result.agents[0].tasks["cell"].score == pytest.approx(stored["tasks"]["cell"]["score"], rel=1e-12)
    assert result.agents[0].tasks["cell"].score > 80 and result.ran == 0


def test_results_answer_only_to_the_version_of_their_own_task_set():
    old, drops = ROOT / "tests" / "fixtures" / "suite-1" / "results.json", frozen.default_set()
    other, new = dataclasses.replace(drops, name="other", version=2), Path("other.json")
    new.write_text(json.dumps(json.loads(old.read_text()) | {"suite": "other", "suite_version": 2}))
    for path, task_set in ((old, drops), (new, other)):
        assert read_agents(path, task_set, [get_task("cell")])[0].tasks["cell"].score > 80
        with pytest.raises(InputError, match="of suite version 3"):
            read_agents(path, dataclasses.replace(task_set, version=3), [])
    with pytest.raises(InputError, match="scores on 'other' tasks"):
        run_suite(new, tasks="cell")


def test_the_files_agree_and_names_stay_text(short):
    name = "=<b>$x_1$ | 50%"
    result = run_suite({name: "longest-queue:threshold=1"}, tracks="tight", out="out", workers=1)
    score = result[name].tasks["paper-tight"].score
    (row,) = csv.DictReader(Path("out/table.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (row["agent"], float(row["paper-tight"]), float(row["tight"])) == pytest.approx(
        (f"'{name}", score, result[name].tracks["tight"])
    )
    escaped = {
        "table.md": r"=\<b\>\$x\_1\$ \| 50%",
        "table.tex": r"=\textless{}b\textgreater{}\$x\_1\$ \textbar{} 50\%",
        "report.html": "=&lt;b&gt;$x_1$ | 50%",
    }
    for file, text in escaped.items():
        written = Path("out", file).read_text(encoding="utf-8")
        assert text in written and f"{score:.1f}" in written and name not in written
    assert run_suite({name: "longest-queue:threshold=1"}, tracks="tight", out="out").reused == 2


def test_files_of_the_users_own_are_moved_aside(short):
    names = ["results.json", "table.tex", "table.csv", "scores.png", "report.html"]
    for name in names:
        Path(name).write_text(name)
    with pytest.warns(UserWarning, match="is now"):
        run_suite("max-weight", tasks="paper", out=".", workers=1)
    assert [Path(name.replace(".", ".old-1.")).read_text() for name in names] == names


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("indx", "Did you mean 'index'"),
        ("runs/none", "does not exist"),
        ("suite_agents:nothing", "no attribute"),
        ("--tracks clasic", "Did you mean 'classic'"),
        ("index:colour=red", "index option"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "Choose one"),
    ],
)
def test_bad_input_is_explained(mdpnet, line, message):
    assert message in mdpnet(f"suite {line}", code=2)


@pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")
def test_a_killed_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("WAIT", str(tmp_path / ".wait"))
    Path(".wait").touch()
    command = start("suite", "suite_agents:stuck", "--tasks", "paper,delay", "--out", "out", "--workers", 1)
    try:
        until(Path(".waiting").exists)
    finally:
        command.kill()
        command.communicate()
    Path(".wait").unlink()
    result = run_suite("suite_agents:stuck", tasks="paper,delay", out="out", workers=1, say=print)
    assert (result.ran, result.reused) == (1, 1) and result.agents[0].tasks["paper"].score > 0


@pytest.mark.parametrize("workers", [1, 2])
def test_progress_moves_within_a_job(workers):
    shares = []
    assert run_suite("longest-queue", tasks="city", workers=workers, progress=shares.append).ran == 1
    assert shares == sorted(shares) and any(0 < share < 1 for share in shares) and shares[-1] == 1


def test_a_cluster_gives_the_results_of_one_process(short, tmp_path):
    agents, shares = ["suite_agents:for_task", "max-weight"], []
    options = {"scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, host="127.0.0.1", local_directory=str(tmp_path / ".dask"), **options) as cluster:
        there = run_suite(agents, tasks="paper", scheduler=cluster.scheduler_address, progress=shares.append)
        Path(".marker").touch()
        (other,) = run_suite("suite_agents:by_marker", tasks="paper", scheduler=cluster.scheduler_address)
    assert "differently on the worker" in other.tasks["paper"].notes[-1]
    assert not any("differently" in note for note in there.notes())
    assert scores(there) == scores(run_suite(agents, tasks="paper", workers=1)) and there.ran == 3
    assert shares == sorted(shares) and shares[-1] == 1 and get_task("paper").slots == 2000
