"""Settings for the whole suite."""

import atexit
import gc
import os
import shutil
import signal
import sys
import tempfile

import numba
import pytest
from hypothesis import HealthCheck, settings

from support.commands import mdpnet  # noqa: F401 (a fixture)

# Test processes run side by side, and the models are too small to gain from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# Compile as under a numba for which the shortcuts of `linking` are not tested.
if os.environ.get("TEST_PLAIN_COMPILING"):
    assert "mdpnet_env" not in sys.modules
    numba.version_info = numba.version_info._replace(short=(0, 0))

# Bounds are computed afresh in each run of the suite, whose processes share them.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["MDPNET_CACHE_DIR"] = tempfile.mkdtemp(prefix="mdpnet-bounds-")
    atexit.register(shutil.rmtree, os.environ["MDPNET_CACHE_DIR"], ignore_errors=True)

# A shell starts background jobs with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def own_registrations(monkeypatch):
    """Forget the agents and learners that the test registers."""
    from mdpnet_agents.registry import registered

    monkeypatch.setattr(registered, "_TAKEN", {})
    before = set(registered.AGENTS)
    yield
    for name in set(registered.AGENTS) - before:
        del (registered.LEARNERS if name in registered.LEARNERS else registered.UNTRAINED)[name]


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk through all that torch and the other imports hold.
