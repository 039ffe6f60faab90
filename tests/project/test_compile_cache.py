"""The cache of compiled code is used, never goes stale, and never stops a run."""

import errno
import importlib
import json
import os
import pickle
import random
import re
import shutil
import subprocess
import sys
import threading

import filelock
import pytest

from mdpnet_agents import cli
from mdpnet_env.compile import compile_cache, jit

HEAD = "from mdpnet_env.compile.jit import implements, inline, kernel\n"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A package whose kernel calls a function in another file."""
    package = tmp_path / "toy"
    package.mkdir()
    (package / "inner.py").write_text(HEAD + "@inline\ndef add(x):\n    return x + 1\n")
    (package / "__init__.py").write_text(HEAD + "from toy.inner import add\n@kernel\ndef run(x):\n    return add(x)\n")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return package


@pytest.fixture
def run(toy, capsys):
    """Call the kernel with nothing kept in memory, as a new process would. Gives the result and the notices."""

    def run(value=1):
        jit._digest.cache_clear()
        compile_cache.say_once.cache_clear()
        try:
            return importlib.import_module("toy").run(value), capsys.readouterr().err
        finally:
            del sys.modules["toy"], sys.modules["toy.inner"]

    return run


COMPILED = "mdpnet: compiling, which only a first run does.\n"


def test_the_cache_is_used_and_notices_an_edit_to_a_callee(toy, run):
    assert [run(), run()] == [(2, COMPILED), (2, "")]
    (toy / "inner.py").write_text((toy / "inner.py").read_text().replace("+ 1", "+ 5"))
    assert run() == (6, COMPILED)
    assert not list(toy.rglob("*.nb?"))  # Nothing is written beside the source, so it may be read-only.


def test_the_cache_notices_an_edit_in_a_folder_of_any_depth(toy, run):
    (deep := toy / "a" / "b").mkdir(parents=True)
    (deep / "more.py").write_text(HEAD)
    assert [run(), run()] == [(2, COMPILED), (2, "")]
    (deep / "more.py").write_text(HEAD + "STEP = 2\n")
    assert run() == (2, COMPILED)


def test_the_cache_notices_an_edit_to_a_body_from_outside_the_package(toy, tmp_path):
    (toy / "__init__.py").write_text(HEAD + "def rate(x): ...\n@kernel\ndef run(x):\n    return rate(x)\n")
    mine = HEAD + "import collections, toy\nMine = collections.namedtuple('Mine', 'size')\n"
    mine += "@implements(toy.rate, Mine)\ndef _rate(x):\n    return x.size + {}\n"
    command = [sys.executable, "-B", "-c", "import mine, toy; print(toy.run(mine.Mine(1)))"]
    for step in (1, 5):
        (tmp_path / "mine.py").write_text(mine.format(step))
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 1 + step


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: random.Random(0).randbytes(len(data)),
    "a hole": lambda data: data[: len(data) // 8] + bytes(200) + data[len(data) // 8 + 200 :],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(run, tmp_path, suffix, damage):
    run()
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(), run()] == [(2, COMPILED), (2, "")]


def test_code_for_other_types_is_never_run(run, tmp_path):
    run(1), run(1.5)
    whole, fractional = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(whole, fractional)
    assert [run(1.5), run(1.5), run(1)] == [(2.5, COMPILED), (2.5, ""), (2, "")]


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("call", ["os.replace", "os.makedirs"])
def test_a_full_disk_is_reported_and_done_without(run, toy, monkeypatch, call):
    with monkeypatch.context() as patch:
        patch.setattr(call, failing(errno.ENOSPC))
        result, notices = run()
    assert result == 2 and "cannot be saved" in notices and not list(toy.rglob("*.nb?"))
    assert [run(), run()] == [(2, COMPILED), (2, "")]


@pytest.mark.parametrize("blocked", ["cache", "cache/*/toy_*"])
def test_a_folder_that_cannot_be_written_is_done_without(run, toy, tmp_path, monkeypatch, blocked):
    run()
    [folder] = tmp_path.glob(blocked)
    shutil.rmtree(folder)
    folder.touch()
    result, notices = run()
    assert result == 2 and "Set NUMBA_CACHE_DIR" in notices and not list(toy.rglob("*.nb?"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "other"))
    assert [run(), run()] == [(2, COMPILED), (2, "")]


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_caches(run, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", failing(code))
    assert [run(), run()] == [(2, COMPILED), (2, "")]


def lock_file(run, monkeypatch):
    """Fill the cache for whole numbers, and return the path of the lock that was held while compiling."""
    paths, lock = [], filelock.FileLock
    with monkeypatch.context() as patch:
        patch.setattr(filelock, "FileLock", lambda path: paths.append(path) or lock(path))
        run()
    return paths[0]


def test_a_lock_file_that_cannot_be_opened_is_done_without(run, tmp_path, monkeypatch):
    path = lock_file(run, monkeypatch)
    next(tmp_path.rglob("*.nbi")).unlink()
    path.touch()
    path.chmod(0o444)
    assert run() == (2, COMPILED)
    path.unlink(missing_ok=True)
    path.mkdir()
    assert run() == (2, "")


def test_compiling_for_other_types_waits_for_nobody(run, monkeypatch):
    monkeypatch.setattr(compile_cache, "QUIET_WAIT", 0.01)
    monkeypatch.setattr(compile_cache, "MAX_WAIT", 0.01)
    with filelock.FileLock(lock_file(run, monkeypatch)):
        assert run(1.5) == (2.5, COMPILED)


@pytest.mark.parametrize("is_released", [True, False])
def test_waiting_for_another_process_is_announced_and_ends(run, monkeypatch, is_released):
    monkeypatch.setattr(compile_cache, "QUIET_WAIT", 0.01)
    other = filelock.FileLock(lock_file(run, monkeypatch), thread_local=False)
    holder = threading.Thread(target=other.acquire)
    holder.start()
    holder.join()
    if is_released:
        say = compile_cache.say_once

        def say_and_release(message):
            say(message)
            other.release()

        say_and_release.cache_clear = say.cache_clear
        monkeypatch.setattr(compile_cache, "say_once", say_and_release)
    else:
        monkeypatch.setattr(compile_cache, "MAX_WAIT", 0.01)
    assert run() == (2, "mdpnet: waiting for another process that is compiling the same code.\n")
    other.release()


def test_processes_that_compile_at_once_leave_a_sound_cache(toy, tmp_path):
    values = [1, 1.5, True]
    processes = [
        subprocess.Popen([sys.executable, "-c", f"import toy; toy.run({value})"], cwd=tmp_path) for value in values
    ]
    assert [process.wait() for process in processes] == [0] * 3
    script = f"import toy; print([toy.run(value) for value in {values}])"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(done.stdout) == [2, 2.5, 2] and "compiling" not in done.stderr


def test_running_without_the_compiler_is_refused_in_one_line():
    done = subprocess.run(
        [sys.executable, "-m", "mdpnet_agents", "compare", "priority", "--slots", "100"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT is set")


def test_a_file_that_ends_early_is_not_taken_for_an_abort(monkeypatch, capsys):
    monkeypatch.setattr("mdpnet_env.Network.load", lambda *_: pickle.loads(b""))
    monkeypatch.setattr(sys, "argv", ["mdpnet", "optimum", "--network", "paper"])
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert re.search(r"empty or cut short .*Ran out of input.*test_compile_cache.py, line", capsys.readouterr().err)
