"""Sweeps in a local pool, and what happens when their processes are killed or interrupted."""

import os
import signal
import threading

import psutil
import pytest

from mdpnet_agents.sweeps.run import run_sweep
from support.studies import JOBS, has_ended, start, until, write_study

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These tests send POSIX signals.")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    run_sweep(write_study(folder), folder / "out", workers=1)
    return (folder / "out" / "results.csv").read_bytes()


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setenv("ORDERS", str(tmp_path))
    return write_study(tmp_path)


@pytest.fixture
def stuck(study, tmp_path):
    """A sweep command that has done every job but one, which will not end by itself, and its workers."""
    (tmp_path / "wait").touch()
    command = start("sweep", study, "--out", tmp_path / "out", "--workers", 2)
    try:
        until(lambda: list(tmp_path.glob("waiting-*")) and len(list(tmp_path.glob("out/jobs/*.json"))) == JOBS - 1)
        workers = psutil.Process(command.pid).children(recursive=True)  # To watch only. They must end with the command.
        assert len(workers) >= 2
        yield command, workers
    finally:
        (tmp_path / "wait").unlink(missing_ok=True)
        command.kill()
        command.communicate()


def test_a_pool_that_loses_a_worker_gives_the_results_of_one_process(study, tmp_path, expected):
    (tmp_path / "die").write_text("once")
    assert run_sweep(study, tmp_path / "out", workers=2).ran == JOBS
    assert not (tmp_path / "die").exists()
    assert (tmp_path / "out" / "results.csv").read_bytes() == expected


def test_a_job_that_always_kills_its_worker_fails_alone(tmp_path, study):
    (tmp_path / "die").write_text("always")
    write_study(tmp_path, agents=[{"agent": "mine:make", "files": "step.txt"}], seeds=[2, 1])
    tally = run_sweep(study, tmp_path / "out", workers=2)
    assert (tally.ran, tally.failed) == (1, 1)
    assert "worker died" in next(iter(tally.summary.failures()))[1]


def test_a_second_sweep_waits_and_finishes_what_a_killed_one_left(stuck, study, tmp_path, expected):
    command, workers = stuck
    said, tallies = [], []
    second = threading.Thread(
        target=lambda: tallies.append(run_sweep(study, tmp_path / "out", workers=1, say=said.append)), daemon=True
    )
    second.start()
    until(lambda: said)
    assert "Another sweep" in said[0] and len(said) == 1
    command.kill()
    until(lambda: all(map(has_ended, workers)))
    (tmp_path / "wait").unlink()
    until(lambda: not second.is_alive())
    assert (tallies[0].ran, tallies[0].reused) == (1, JOBS - 1)
    assert (tmp_path / "out" / "results.csv").read_bytes() == expected
    assert not (tmp_path / "out" / ".mdpnet-scratch").exists()


def test_ctrl_c_waits_for_no_job_and_leaves_no_worker(stuck, tmp_path):
    command, workers = stuck
    os.killpg(command.pid, signal.SIGINT)  # As a terminal does, to the group that `start` made for the command.
    _, errors = command.communicate(timeout=120)
    assert command.returncode == 130
    assert errors.splitlines()[-1] == "Stopped." and "Traceback" not in errors
    until(lambda: all(map(has_ended, workers)))
    assert len(list(tmp_path.glob("out/jobs/*.json"))) == JOBS - 1
