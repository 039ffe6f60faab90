"""Defines a job, and performs one. A job touches no file of the caller's."""

import pickle
import traceback
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from mdpnet_agents.sweeps import versions
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import InputError

ATTEMPTS = 2  # For a job whose process dies under it.
DIED = "The worker died each time it ran this job. It may have run out of memory, or the agent may crash Python."
JOB_PROGRESS: ContextVar[Progress | None] = ContextVar("JOB_PROGRESS", default=None)  # For the running job to call.


@dataclass(frozen=True)
class Reply:
    """A job's result, or its error."""

    result: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # A trained policy.
    error: str | None = None


class SweepJob(Protocol):
    """A picklable piece of work that carries all its inputs, and whose result depends on nothing else."""

    @property
    def key(self) -> str:
        """A digest of all that determines the result, the software included. It names the result's file."""

    @property
    def software(self) -> dict[str, str]:
        """The versions that a worker must have, as `versions.versions` returns them."""

    @property
    def needs_own_process(self) -> bool:
        """Whether the job uses the working folder, imports or the global random generators."""

    def perform(self, scratch: Path | None) -> Reply:
        """Do the work, with any temporary folder under `scratch`. The result must be plain JSON data."""


def pack(job: SweepJob) -> bytes:
    """Pickle (software, needs own process, job). The job is pickled apart, for a worker whose software matches."""
    return pickle.dumps((job.software, job.needs_own_process, pickle.dumps(job)))


def explain(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
    hint = ". List the files that the agent needs under its key files, or the suite's --files."
    return text + hint * isinstance(error, FileNotFoundError)


def perform(packed: bytes, scratch: Path | None = None, progress: Progress | None = None) -> Reply:
    """Do a packed job. Whatever goes wrong in it comes back as text. Temporary folders go under `scratch`."""
    JOB_PROGRESS.set(progress)
    try:
        wanted, _, body = pickle.loads(packed)
        versions.check_versions(wanted)
        job: SweepJob = pickle.loads(body)
        return job.perform(scratch)
    except (Exception, SystemExit) as error:
        return Reply(error=explain(error)[:2000].encode(errors="replace").decode())
