"""Sweeps on a real Dask cluster, every address of which is on 127.0.0.1."""

import shutil
import socket
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster

from mdpnet_agents.jobs import executors
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_env.errors import InputError
from support.studies import JOBS, has_ended, until, write_study

LOOPBACK = "127.0.0.1"


@pytest.fixture
def cluster(tmp_path):
    """A scheduler with no worker."""
    options = {"scheduler_port": 0, "dashboard_address": f"{LOOPBACK}:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, host=LOOPBACK, local_directory=str(tmp_path / "dask"), **options) as made:
        yield made


@pytest.fixture
def add_worker(cluster, tmp_path):
    """A function that starts a worker and returns its process, after running any given code in it."""
    started = []

    def add(first=""):
        command = [sys.executable, "-c", f"{first}\nfrom distributed.cli.dask_worker import main; main()"]
        command += [cluster.scheduler_address, "--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0"]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "2", "--local-directory", tmp_path / "dask"]
        started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        return started[-1]

    yield add
    for process in started:
        process.kill()
        process.wait()


def test_a_cluster_that_shares_no_file_and_loses_a_worker_gives_the_results_of_one_process(
    tmp_path, monkeypatch, cluster, add_worker
):
    study = write_study(tmp_path / "inputs")
    run_sweep(study, tmp_path / "alone", workers=1)
    monkeypatch.setenv("ORDERS", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "wait").touch()
    first, orphans = add_worker(), []

    def kill_the_busy_worker(_):
        for note in list(tmp_path.glob("waiting-*")) if not orphans else []:
            assert listening() == {LOOPBACK}
            orphans.append(psutil.Process(int(note.name.removeprefix("waiting-"))))
            first.kill()
            until(lambda: has_ended(orphans[0]))
            (tmp_path / "wait").unlink()
            add_worker()

    def listening():
        processes = [psutil.Process(), psutil.Process(first.pid)]
        return {one.laddr.ip for process in processes for one in process.net_connections() if one.status == "LISTEN"}

    def remove_inputs(_):
        shutil.rmtree(study.parent, ignore_errors=True)

    address = cluster.scheduler_address
    tally = run_sweep(study, tmp_path / "out", scheduler=address, say=remove_inputs, progress=kill_the_busy_worker)
    assert (tally.ran, tally.failed) == (JOBS, 0)
    assert not study.exists() and orphans
    assert (tmp_path / "out" / "results.csv").read_bytes() == (tmp_path / "alone" / "results.csv").read_bytes()


WITHOUT_MDPNET = "import sys; sys.modules.update(mdpnet_agents=None, mdpnet_env=None)"


def test_a_worker_without_mdpnet_is_excluded_and_the_loss_of_the_last_worker_is_announced(
    tmp_path, cluster, add_worker
):
    study = write_study(tmp_path, agents=["priority"])
    address, said, workers = cluster.scheduler_address, [], []

    def join_late(text):
        said.append(text)
        if "no worker yet" in text:
            workers.append(add_worker(WITHOUT_MDPNET))

    with pytest.raises(InputError, match=r"No worker .* cannot import mdpnet.*Install the sweep's mdpnet"):
        run_sweep(study, tmp_path / "out", scheduler=address, say=join_late)
    assert workers[0].poll() is None

    workers.append(add_worker())
    cluster.wait_for_workers(2)
    assert run_sweep(study, tmp_path / "out", scheduler=address, say=said.append).ran == 3
    (named,) = (text.split()[2] for text in said if "gets no more jobs. It cannot import mdpnet" in text)
    ports = {one.laddr.port for one in psutil.Process(workers[0].pid).net_connections() if one.status == "LISTEN"}
    assert int(named.rpartition(":")[2]) in ports

    def lose_all(_):
        for process in workers:
            process.kill()
        if "The last worker is gone" in said[-1]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        longer = write_study(tmp_path, agents=["priority"], slots=10**9)
        run_sweep(longer, tmp_path / "out", scheduler=address, say=said.append, progress=lose_all)


def test_an_empty_cluster_is_announced_and_a_lost_one_is_an_error(tmp_path, cluster):
    said = []
    with pytest.raises(InputError, match="The cluster failed"):
        address = cluster.scheduler_address
        run_sweep(
            write_study(tmp_path),
            tmp_path / "out",
            scheduler=address,
            say=said.append,
            progress=lambda _: cluster.close(),
        )
    assert "no worker yet" in said[-1]


def test_a_scheduler_that_is_not_there_or_a_missing_extra_is_a_clear_error(tmp_path, monkeypatch):
    study = write_study(tmp_path)
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            run_sweep(study, tmp_path / "out", scheduler=address)
        with pytest.raises(InputError, match="Choose one"):
            run_sweep(study, tmp_path / "out", scheduler=address, workers=2)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"pip install \".\[cluster\]\""):
            run_sweep(study, tmp_path / "out", scheduler=address)
