"""Sweeps in one process: their results, what they reuse, and what they survive."""

import errno
import json
import os
import random
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from mdpnet_agents import evaluate, rl
from mdpnet_agents.cli import app
from mdpnet_agents.jobs import versions, worker
from mdpnet_agents.jobs.executors import Placement
from mdpnet_agents.jobs.run import run_jobs
from mdpnet_agents.jobs.store import JobFolder
from mdpnet_agents.policies.shipped import HOME
from mdpnet_agents.sweeps.grid import read_grid
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_agents.sweeps.summary import read_summary
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from support.studies import JOBS, start, without_flock, write_study


def sweep(study, out=None):
    return run_sweep(study, out or study.parent / "out", workers=1)


def table(study):
    return pd.read_csv(study.parent / "out" / "results.csv")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("finished"))
    assert sweep(study).ran == JOBS
    return study.parent


@pytest.fixture
def study(finished, tmp_path):
    """A finished study, moved to another place."""
    return shutil.copytree(finished, tmp_path / "moved") / "study.json"


def test_the_simplest_study_gives_evaluates_metrics_in_a_fixed_order(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'networks = ["two-flows", "paper"]\nagents = ["ssp", "random"]\nV = [50, 5]\nseeds = 2\nslots = 900'
    )
    done = CliRunner().invoke(app, ["sweep", str(study), "--out", str(tmp_path / "out"), "--workers", "1"])
    assert done.exit_code == 0 and done.stdout.strip() == str(tmp_path / "out" / "results.csv")
    rows = table(study).itertuples()
    for network in ("two-flows", "paper"):
        for V in (50, 5):
            for agent in ("ssp", "random"):
                expected = evaluate(agent, network, V=V, slots=900, seeds=2).per_seed
                for at, row in zip(range(2), rows, strict=False):
                    assert (row.network, row.V, row.agent, row.seed) == (network, V, agent, 10**9 + at)
                    for name in ("penalty", "adjusted_penalty", "gap", "stability_backlog", "reward"):
                        assert getattr(row, name) == expected[name][at]
                    assert row.delay_0 == expected["delay"][at, 0]
                    assert np.isnan(row.delay_1) == (network == "paper")
    assert len(table(study)) == 16


def test_parameters_and_options_span_a_grid(tmp_path):
    networks = [{"network": "paper", "load": [0.5, 1], "renewal_probability": 0.1, "max_backlog": [1, 2]}]
    study = write_study(tmp_path, networks=networks, agents=[{"agent": "ssp:V=9", "window": [2, 30]}], seeds=[4])
    assert sweep(study).ran == 8
    for row in table(study).itertuples():
        by_hand = {
            "renewal_probability": 0.1,
            "buffer": 10,
            "delay_queues": [{"arrivals": 0.4 * row.load, "channel": 0.5, "max_backlog": row.max_backlog}],
            "stability_queues": [{"arrivals": 0.2 * row.load, "channel": 0.5, "count": 3}],
        }
        assert row.agent == f"ssp:V=9,window={row.option_window}"
        assert row.reward == evaluate(row.agent, by_hand, slots=300, seeds=[4]).reward


def test_a_second_sweep_does_only_what_is_missing(study):
    before = contents(study.parent / "out")
    assert (sweep(study).ran, contents(study.parent / "out")) == (0, before)
    old = table(study)
    tally = sweep(write_study(study.parent, seeds=[7, 3, 1, 2]))
    assert (tally.ran, tally.reused) == (3, JOBS)
    assert set(old.reward) < set(table(study).reward)
    assert old.notes.str.contains("not i.i.d.").all()


@pytest.mark.parametrize(
    ("name", "old", "new", "redone"),
    [
        ("link.toml", "1.5", "0.5", 9),
        ("link.toml", "buffer", "# A remark\nbuffer", 0),
        ("link.csv", "2\n1\n0", "2\n0\n1", 9),
        ("model.toml", "0.1", "0.3", 3),
        ("mine.py", "0.2", "0.4", 3),
        ("helper.py", "4", "5", 3),
        ("step.txt", "1", "3", 3),
        ("study.json", "300", "301", 9),
        ("study.json", '"priority"', '"priority:threshold=1"', 3),
        ("study.json", '"priority"', '{"agent": "priority", "name": "renamed"}', 0),
    ],
)
def test_a_changed_input_is_never_reused(study, name, old, new, redone):
    path = study.parent / name
    path.write_text(path.read_text().replace(old, new))
    assert sweep(study).ran == redone
    sweep(study, study.parent / "fresh")
    assert (study.parent / "out" / "results.csv").read_bytes() == (study.parent / "fresh" / "results.csv").read_bytes()


@pytest.mark.parametrize("changed", ["mdpnet source", "scipy"])
def test_other_software_voids_results_and_is_refused_on_a_worker(study, monkeypatch, changed):
    packed, real = worker.pack(next(read_grid(study).runs()), {}), versions.version_of
    monkeypatch.setattr(versions, "version_of", lambda name: "0" if name == changed else real(name))
    assert sweep(study).reused == 0
    assert f"The worker's {changed} is 0" in worker.perform(packed).error


def test_the_digest_of_source_follows_content_and_not_line_ends(tmp_path):
    def digest(code, weights):
        (tmp_path / "a.py").write_bytes(code)
        (tmp_path / "w.npz").write_bytes(weights)
        return versions.digest_of_tree(tmp_path, tmp_path.iterdir())

    assert digest(b"a\n", b"1\n") == digest(b"a\r\n", b"1\n")
    assert len({digest(b"a\n", b"1\n"), digest(b"b\n", b"1\n"), digest(b"a\n", b"1\r\n")}) == 3


@pytest.mark.parametrize(
    ("name", "covered"),
    [
        ("mdpnet_env/network/slot.py", True),
        ("mdpnet_env/network/presets/paper.toml", True),
        ("mdpnet_agents/jobs/worker.py", True),
        ("mdpnet_agents/evaluation/metrics.py", True),
        ("mdpnet_agents/rl/training.py", True),
        ("mdpnet_agents/policies/weights/paper/ppo/weights.npz", True),
        ("mdpnet_agents/policies/weights/paper/ppo/policy.json", True),
        ("mdpnet_agents/cli/sweep.py", False),
        ("mdpnet_agents/reports/sweep/page.py", False),
    ],
)
def test_an_edit_voids_results_unless_it_is_to_the_command_line_or_a_report(tmp_path, monkeypatch, name, covered):
    caches = shutil.ignore_patterns("__pycache__")
    copies = [shutil.copytree(root, tmp_path / root.name, ignore=caches) for root in versions.PACKAGES]
    before = versions.version_of("mdpnet source")
    monkeypatch.setattr(versions, "PACKAGES", copies)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes() + b" ")
    assert (versions.version_of.__wrapped__("mdpnet source") != before) == covered


def test_damaged_results_are_redone(study):
    out = study.parent / "out"
    before, jobs = contents(out), sorted((out / "jobs").iterdir())
    jobs[0].write_bytes(jobs[0].read_bytes()[:100])
    jobs[1].write_bytes(b"")
    jobs[2].write_bytes(jobs[2].read_bytes().replace(b'"penalty": 0', b'"penalty": 1'))
    jobs[3].write_bytes(jobs[4].read_bytes())
    jobs[5].write_text("[]")
    for name in ("sweep.json", "results.csv"):
        (out / name).write_bytes((out / name).read_bytes()[:9])
    with pytest.warns(UserWarning, match="is now"):
        assert sweep(study).ran == 5
    aside = {Path(name.replace(".", ".old-1.")): before[Path(name)][:9] for name in ("sweep.json", "results.csv")}
    assert contents(out) == before | aside


def test_a_failed_job_is_reported_and_loses_no_other(study, tmp_path, monkeypatch):
    expected = table(study)
    shutil.rmtree(study.parent / "out")
    monkeypatch.setenv("ORDERS", str(tmp_path))
    (tmp_path / "raise").touch()
    done = CliRunner().invoke(app, ["sweep", str(study), "--out", str(study.parent / "out"), "--workers", "1"])
    assert done.exit_code == 1
    assert "Failed: mine:make, 1 run" in done.stderr and "ZeroDivisionError: on request (mine.py" in done.stderr
    found = table(study)
    assert found.error.notna().tolist() == found.penalty.isna().tolist() == [False] * 7 + [True, False]
    assert found.reward.drop(7).equals(expected.reward.drop(7))
    (tmp_path / "raise").unlink()
    assert sweep(study).ran == 1
    assert table(study).equals(expected)


def test_a_file_that_is_not_listed_cannot_be_read_behind_the_hash(study, monkeypatch):
    monkeypatch.chdir(study.parent)
    ((_, error),) = sweep(write_study(study.parent, agents=["mine:make"])).summary.failures()
    assert "step.txt" in error and "key files" in error
    assert sweep(write_study(study.parent, agents=[{"agent": "mine:make", "files": "step.txt"}])).failed == 0


def test_an_installed_module_is_hashed_and_must_match_on_the_worker(tmp_path, monkeypatch):
    (module := tmp_path / "site-packages" / "installed_agent.py").parent.mkdir()
    module.write_text("def act(_): return 2")
    monkeypatch.syspath_prepend(module.parent)
    study = write_study(tmp_path / "study", networks=["paper"], agents=["installed_agent:act"], seeds=[1])
    packed = worker.pack(next(read_grid(study).runs()), {})
    for action, source in ((2, "def act(_): return 2"), (4, "def act(seen): return 4")):
        module.write_text(source)
        assert sweep(study).ran == 1
        assert table(study).reward[0] == evaluate(lambda _, action=action: action, slots=300, seeds=[1]).reward
    assert "installed_agent is missing or differs" in worker.perform(packed).error


@pytest.mark.parametrize("writes", [0, 2, 4])
def test_a_full_disk_is_a_clear_error_and_spoils_nothing(study, monkeypatch, writes):
    out, room = study.parent / "out", iter(range(writes))
    before = contents(out)
    write_study(study.parent, seeds=[1, 2, 3, 4])

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"Cannot write .*No space left"):
        patch.setattr(os, "fsync", fsync)
        sweep(study)
    assert before.items() <= contents(out).items() and not list(out.rglob("*part"))
    assert sweep(study).ran == 3 - max(writes - 1, 0)


def test_a_folder_that_cannot_be_used_is_refused(study, tmp_path):
    with pytest.raises(InputError, match="is a file"):
        sweep(study, study)
    with pytest.raises(InputError, match="Cannot write"):
        sweep(study, study / "below")
    (tmp_path / "sweep.json").write_text(json.dumps({"mdpnet_sweep": 2}))
    with pytest.raises(InputError, match=r"format 2.*Update mdpnet"):
        sweep(study, tmp_path)


def test_training_is_a_job_and_its_weights_are_inputs(tmp_path):
    settings = {"envs": 4, "n_steps": 8, "batch_size": 16, "width": 8}
    train = [{"algorithm": "ppo", "name": "tiny", "steps": 32, "seeds": [5], "settings": settings}]
    direct = rl.train("ppo", "paper", out=tmp_path / "direct", V=20, steps=32, seed=5, settings=settings)
    study = write_study(tmp_path, networks=["paper"], agents=["direct"], train=train, V=20, seeds=[1])
    assert sweep(study).ran == 3
    rows, (folder,) = table(study), (tmp_path / "out" / "policies").iterdir()
    assert (rows.agent.tolist(), rows.policy.tolist()) == (["direct", "tiny"], [0, 5])
    assert rows.reward.tolist() == [evaluate(folder, V=20, slots=300, seeds=[1]).reward] * 2

    (folder / "weights.npz").write_bytes(b"cut")
    assert sweep(study).ran == 1 and table(study).equals(rows)

    with np.load(direct / "weights.npz") as weights:
        np.savez(direct / "weights.npz", **{name: -array for name, array in weights.items()})
    other = {name: (direct / name).read_bytes() for name in ("policy.json", "weights.npz")}
    JobFolder(tmp_path / "out").save(folder.name, {}, other)  # As if another machine had trained it again.
    assert sweep(study).ran == 2
    assert table(study).reward[0] == table(study).reward[1] != rows.reward[0]


def test_a_zip_travels_with_its_statistics(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(make_vec_env("mdpnet/Paper-v0", seed=0))
    PPO("MlpPolicy", env, seed=0).save(tmp_path / "model")
    env.save(tmp_path / "vecnormalize.pkl")
    study = write_study(tmp_path, networks=["paper"], agents=["model.zip"], seeds=[1], slots=50)
    assert sweep(study).ran == 1
    env.obs_rms.mean += 3
    env.save(tmp_path / "vecnormalize.pkl")
    assert sweep(study).ran == 1
    with pytest.warns(UserWarning, match="vecnormalize.pkl"):
        assert table(study).reward[0] == evaluate(tmp_path / "model.zip", slots=50, seeds=[1]).reward
    assert "vecnormalize.pkl" in table(study).notes[0]


def test_a_network_may_be_written_in_the_study(study):
    keys = Network.load(study.parent / "link.toml").to_dict()
    keys["delay_queues"][0]["channel"]["trace"] = "link.csv"
    tally = sweep(write_study(study.parent, networks=[{"name": "inline", "network": keys}]))
    assert (tally.ran, tally.reused) == (0, JOBS)


@dataclass(frozen=True)
class Reciprocal:
    number: int
    needs_own_process, training = False, None
    software = property(lambda _: {})
    key = property(lambda self: f"reciprocal-{self.number}")

    def perform(self, site):
        return worker.Reply({"value": 1 / self.number})


def test_any_kind_of_job_is_run_stored_and_reused(tmp_path):
    folder = JobFolder(tmp_path)
    with folder.held(print):
        run_jobs([Reciprocal(2)], folder, Placement(1), print, print)
        results = run_jobs(map(Reciprocal, (0, 2, 4, 4)), folder, Placement(1), print, print)
    assert {key: one["value"] for key, one in results.done.items()} == {"reciprocal-2": 0.5, "reciprocal-4": 0.25}
    assert results.reused == {"reciprocal-2"} and "ZeroDivisionError" in results.errors["reciprocal-0"]


DRAWING = """
import os, random, sys
import numpy as np

def note(*words):
    with open(os.environ["NOTES"], "a") as file:
        print(*words, file=file)

def plain(seed):
    note("torch" in sys.modules, random.random())
    return lambda observation: 0

def lazy(seed):
    import torch
    note(torch.initial_seed(), torch.rand(1).item(), random.random(), np.random.rand())
    return lambda observation: 0
"""


def test_torch_is_seeded_whenever_an_agent_imports_it_and_not_with_the_events_seed(tmp_path, monkeypatch):
    import torch

    (tmp_path / "drawing.py").write_text(DRAWING)
    study = write_study(tmp_path, networks=["paper"], agents=["drawing:plain", "drawing:lazy"], seeds=[7, 8], slots=5)
    monkeypatch.setenv("NOTES", str(tmp_path / "late"))
    with start("sweep", study, "--out", tmp_path / "fresh", "--workers", 1) as command:
        assert "4 ran" in command.communicate()[1]
    monkeypatch.setenv("NOTES", str(tmp_path / "early"))
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    run_sweep(study, tmp_path / "out", workers=1, progress=False)
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
    late, early = ([line.split() for line in (tmp_path / name).read_text().splitlines()] for name in ("late", "early"))
    assert [line[0] for line in late[:2]] == ["False", "False"]
    assert late[2:] == early[2:] and late[2][1:] != late[3][1:]
    assert late[2][0] != "7" and float(late[0][1]) != random.Random(7).random()


def test_each_network_may_have_its_own_policy_and_model(tmp_path):
    for name in ("paper", "fading"):
        shutil.copytree(HOME / name / "maskable-ppo", tmp_path / "runs" / name)
    agents = ["runs/{network}", {"agent": "ssp-exact", "model": "{network}", "name": "told"}]
    study = write_study(tmp_path, networks=["paper", "fading"], agents=agents, seeds=[1])
    assert sweep(study).failed == 0
    assert table(study).agent.tolist() == ["runs/{network}", "told"] * 2
    runs = [(agent, network) for network in ("paper", "fading") for agent in ("maskable-ppo", "ssp-exact")]
    assert table(study).reward.tolist() == [evaluate(*run, slots=300, seeds=[1]).reward for run in runs]
    with pytest.raises(InputError, match="runs/delay is no training folder"):
        sweep(write_study(tmp_path, networks=["paper", "delay"], agents=agents))


def test_following_the_advice_rebuilds_a_damaged_summary(study):
    out = study.parent / "out"
    before = contents(out)
    (out / "sweep.json").write_text(json.dumps(json.loads(before[Path("sweep.json")]), indent=2, sort_keys=True))
    assert read_summary(out).slots == 300  # An editor's formatting is no damage.
    (out / "sweep.json").write_bytes(bytes(500))
    with pytest.raises(InputError, match="Run the sweep again"):
        read_summary(out)
    with pytest.warns(UserWarning, match="sweep.old-1.json"):
        assert (sweep(study).ran, contents(out)) == (0, before | {Path("sweep.old-1.json"): bytes(500)})


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_marker_locks_the_folder_and_a_stale_one_is_named(study, monkeypatch, code):
    without_flock(monkeypatch, code)
    out, said = study.parent / "out", []
    assert sweep(study).reused == JOBS

    def follow_the_advice(text):
        said.append(text)
        if "delete " in text:
            Path(text.partition("delete ")[2].removesuffix(".")).unlink()

    (out / ".mdpnet-lock-marker").write_text("1\nanother-machine\n")
    assert run_sweep(study, out, workers=1, say=follow_the_advice).reused == JOBS
    assert "Another sweep" in said[0] and not (out / ".mdpnet-lock-marker").exists()
