"""Defines a job, and performs one. A job touches no file of the caller's."""

import pickle
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

from mdpnet_agents.jobs import versions
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import InputError

ATTEMPTS = 2  # For a job whose process dies under it.
DIED = "The worker died each time it ran this job. It may have run out of memory, or the agent may crash Python."


@dataclass(frozen=True)
class Reply:
    """A job's result, or its error."""

    result: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # A trained policy.
    error: str | None = None


class Site(NamedTuple):
    """What a job is given where it runs."""

    scratch: Path | None  # For temporary folders.
    progress: Progress | None
    trained: dict[str, bytes]  # The files that its `training` made.


class Job(Protocol):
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

    @property
    def training(self) -> "Job | None":
        """The job that must end first, because this one plays the policy that it makes."""

    def perform(self, site: Site) -> Reply:
        """Do the work. The result must be plain JSON data."""


def pack(job: Job, trained: dict[str, bytes]) -> bytes:
    """Pickle (software, needs own process, the rest). The rest is pickled apart, to open where the software fits."""
    return pickle.dumps((job.software, job.needs_own_process, pickle.dumps((job, trained))))


def explain(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
    hint = ". List the files that the agent needs under its key files, or the suite's --files."
    return text + hint if isinstance(error, FileNotFoundError) else text


def perform(packed: bytes, scratch: Path | None = None, progress: Progress | None = None) -> Reply:
    """Do a packed job. Whatever goes wrong in it comes back as text. Temporary folders go under `scratch`."""
    try:
        wanted, _, body = pickle.loads(packed)
        versions.check_versions(wanted)
        job, trained = pickle.loads(body)
        return cast(Job, job).perform(Site(scratch, progress, trained))
    except (Exception, SystemExit) as error:
        return Reply(error=explain(error)[:2000].encode(errors="replace").decode())
