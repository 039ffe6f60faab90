"""Installing the package, and using it away from its checkout."""

import os
import shutil
import subprocess
import sys
import venv
import zipfile

import pytest

from support import ROOT


def python(*arguments, cwd, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_wheel_holds_everything_and_works_beside_a_users_own_agents_folder(tmp_path):
    source, site, home = tmp_path / "source", tmp_path / "site", tmp_path / "home"
    for name in ("mdpnet_env", "agents"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    wanted = {
        path.relative_to(top).as_posix()
        for top, package in ((source, "mdpnet_env"), (source / "agents", "mdpnet_agents"))
        for path in (top / package).rglob("*")
        if path.is_file()
    }
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('..')", cwd=source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == wanted
        wheel.extractall(site)

    (home / "agents").mkdir(parents=True)
    (home / "agents" / "__init__.py").write_text("raise SystemExit('the wrong agents')")
    script = (
        "import sys, gymnasium as gym; env = gym.make('mdpnet_env:mdpnet/Fading-v0');"
        "print(sys.modules['mdpnet_env'].__file__, *{'torch', 'matplotlib', 'scipy.optimize'} & sys.modules.keys())"
    )
    assert python("-c", script, cwd=home, PYTHONPATH=str(site)).stdout.strip() == str(site / "mdpnet_env/__init__.py")
    script = "from mdpnet_agents.registry import builtin as b; print(b.make_agent('ppo', 'paper') and b.__file__)"
    assert python("-c", script, cwd=home, PYTHONPATH=str(site)).stdout.strip() == str(
        site / "mdpnet_agents/registry/builtin.py"
    )


def test_help_loads_nothing_heavy(tmp_path):
    loaded = python("-X", "importtime", "-m", "mdpnet_agents", "compare", "--help", cwd=tmp_path).stderr
    assert "typer" in loaded and "numpy" not in loaded


def prepare(folder, extras, has_torch=False, unavailable=""):
    """The virtual environment is real but empty. Its pip prints what it was asked, and fails for `unavailable`."""
    venv.create(folder / ".venv", symlinks=True)
    [site] = folder.glob(".venv/lib/*/site-packages")
    (site / "pip.py").write_text(
        f"import sys; print('pip', *sys.argv[1:]); sys.exit(sys.argv[-1] in {unavailable.split()})"
    )
    if has_torch:
        (site / "torch.py").touch()
    (folder / "pyproject.toml").touch()
    script = f'set -euo pipefail; root="$PWD"; source "$0"; prepare "{extras}"; prepare "{extras}"'
    done = subprocess.run(
        ["bash", "-c", script, ROOT / "scripts/prepare.sh"], cwd=folder, capture_output=True, text=True
    )
    installs = [line.split()[-1] for line in done.stderr.splitlines() if line.startswith("pip install")]
    return done, installs


def test_prepare_leaves_the_choice_of_torch_to_pip_where_its_own_has_no_build(tmp_path):
    done, installs = prepare(tmp_path, "rl", unavailable="torch==2.13.0")
    assert (done.returncode, installs) == (0, ["torch==2.13.0", ".[rl]"])
    assert "any version that pyproject.toml allows" in done.stderr


def test_prepare_fails_and_leaves_no_stamp_where_no_torch_can_be_had(tmp_path):
    done, _ = prepare(tmp_path, "rl", unavailable="torch==2.13.0 .[rl]")
    assert done.returncode == 1 and not list(tmp_path.glob(".venv/installed-*"))


@pytest.mark.parametrize(("extras", "has_torch"), [("rl,dev", False), ("rl,dev", True), ("", False)])
def test_prepare_shows_progress_and_keeps_a_torch_that_is_there(tmp_path, extras, has_torch):
    done, installs = prepare(tmp_path, extras, has_torch)
    needs_torch = bool(extras) and not has_torch
    assert installs == ["torch==2.13.0"] * needs_torch + [".[rl,dev]" if extras else "."]
    assert ("To use another build" in done.stderr) == needs_torch
    assert (done.returncode, done.stdout) == (0, "") and "--quiet" not in done.stderr
