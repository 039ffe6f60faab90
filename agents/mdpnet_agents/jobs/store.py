"""The folder of a sweep or of the suite: a file for each finished job, and trained policies.

`jobs/KEY.json` and `sweep.json` carry a checksum: `{"mdpnet_sweep": format, "sha256": digest, "content": ...}`.
"""

import contextlib
import json
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mdpnet_agents.jobs.versions import digest_of, file_digests
from mdpnet_agents.utils import files
from mdpnet_env.errors import InputError
from mdpnet_env.utils import config_files

FORMAT = 1
MAX_RESULT_BYTES = 2**30


def with_checksum(content: Any) -> bytes:
    """Encode JSON data together with the format and a checksum."""
    return json.dumps({"mdpnet_sweep": FORMAT, "sha256": digest_of(content), "content": content}).encode() + b"\n"


def read_checked(path: Path) -> Any:
    """Return the content of a file that `with_checksum` made, or None if it is missing or damaged."""
    try:
        stored = json.loads(config_files.read_bytes(path, "result", MAX_RESULT_BYTES))
        version = stored["mdpnet_sweep"]
        if version <= FORMAT:
            return stored["content"] if digest_of(stored["content"]) == stored["sha256"] else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    raise InputError(f"{path} has format {version}, and this mdpnet reads up to {FORMAT}. Update mdpnet.")


class JobFolder:
    """The `--out` folder of a sweep or of the suite."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.scratch = self.root / ".mdpnet-scratch"

    @contextlib.contextmanager
    def held(self, say: Callable[[str], None]) -> Iterator[None]:
        """Lock the folder, waiting for any other sweep, and tidy what a killed one left."""
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root} is a file. Give --out a folder.")
        with files.writing(self.root):
            self.root.mkdir(parents=True, exist_ok=True)
        waiting = f"Another sweep is using {self.root}. Waiting for it to end."
        with files.holding(self.root, ".mdpnet-lock", lambda advice: say(waiting + advice), "jobs/", "policies/*/"):
            try:
                shutil.rmtree(self.scratch, ignore_errors=True)
                files.write_atomically(self.scratch / "probe", bytes(4096))  # Fail now, not after the first job.
                yield
            finally:
                shutil.rmtree(self.scratch, ignore_errors=True)

    def result(self, key: str) -> dict[str, Any] | None:
        """Return a job's result, if it is there and undamaged."""
        content = read_checked(self.root / "jobs" / f"{key}.json")
        if not isinstance(content, dict) or content.get("job") != key:
            return None
        try:
            return content if file_digests(self.policy(content)) == content.get("files", {}) else None
        except OSError:
            return None

    def policy(self, result: dict[str, Any]) -> dict[str, bytes]:
        """Read the files of a training job's result."""
        return {name: (self.root / "policies" / result["job"] / name).read_bytes() for name in result.get("files", {})}

    def save(self, key: str, result: dict[str, Any], policy: dict[str, bytes]) -> dict[str, Any]:
        """Store a job's result and any trained policy, and return the result as stored."""
        content = {"job": key, **result, **({"files": file_digests(policy)} if policy else {})}
        for name, data in policy.items():
            files.write_atomically(self.root / "policies" / key / name, data)
        files.write_atomically(self.root / "jobs" / f"{key}.json", with_checksum(content))
        return content
