"""Runs jobs on a Dask worker. Users' code and training go in a subprocess, apart from Dask's threads.

The worker's own threads draw from Python's global random stream and rely on its working folder, so a user's agent
that ran among them would not repeat its results.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

from mdpnet_agents.jobs import worker


def perform(packed: bytes) -> worker.Reply:
    """Perform a job that `worker.pack` made."""
    _, needs_own_process, _ = pickle.loads(packed)
    if not needs_own_process:
        return worker.perform(packed)
    for _ in range(worker.ATTEMPTS):
        with tempfile.TemporaryDirectory(prefix="mdpnet-") as folder:
            Path(folder, "job").write_bytes(packed)
            with subprocess.Popen([sys.executable, "-P", "-m", __name__, folder], stdin=subprocess.PIPE) as child:
                if child.wait() == 0 and Path(folder, "reply").exists():
                    reply: worker.Reply = pickle.loads(Path(folder, "reply").read_bytes())
                    return reply
    return worker.Reply(error=worker.DIED)


def exit_after(wait: Callable[[], object]) -> None:
    """End this process as soon as `wait` returns, whatever its job is doing."""
    threading.Thread(target=lambda: (wait(), os._exit(1)), daemon=True).start()


if __name__ == "__main__":
    exit_after(lambda: os.read(0, 1))  # Nothing is ever written, so this returns when the Dask worker's end closes.
    _reply = worker.perform(Path(sys.argv[1], "job").read_bytes(), Path(sys.argv[1]))
    Path(sys.argv[1], "reply").write_bytes(pickle.dumps(_reply))
