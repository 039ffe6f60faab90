"""Claims a folder for one training run, and refuses a folder that holds anything else."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mdpnet_agents.policies.saved import METADATA, Metadata, read_metadata, read_policy, write_metadata
from mdpnet_agents.utils.files import UNFINISHED, holding
from mdpnet_env.errors import InputError
from mdpnet_env.network import Network
from mdpnet_env.network.spec import fingerprint
from mdpnet_env.utils import checks

CHECKPOINT = "checkpoint.npz"
LOCK = ".lock"


def _identity(metadata: Metadata) -> dict[str, Any]:
    """Return all that decides a run's weights."""
    arguments = metadata.model_dump(include={"algorithm", "registered", "network", "V", "seed", "steps"})
    return arguments | {"network": fingerprint(Network.load(metadata.network))} | metadata.settings


def _check_same_run(folder: Path, found: Metadata, wanted: Metadata) -> None:
    theirs, ours = _identity(found), _identity(wanted)
    for key, value in ours.items():
        if theirs.get(key) != value:
            fault = f"its {key} is {checks.shown(theirs.get(key))}, not {checks.shown(value)}"
            raise InputError(
                f"{folder} holds another run: {'its network differs' if key == 'network' else fault}. Repeat that "
                "run's command to resume it, or choose another folder."
            )


def _check_unused(folder: Path) -> None:
    names = (path.name for path in folder.iterdir())
    others = sorted(name for name in names if not name.startswith(LOCK) and not name.endswith(UNFINISHED))
    if others and METADATA not in others:
        raise InputError(f"{folder} holds {checks.shown(others)} and is no training folder. Choose a new or empty one.")


@contextlib.contextmanager
def claim(folder: Path, metadata: Metadata) -> Iterator[bool]:
    """Hold the folder for this run, and tell whether the run is finished already."""

    def refuse(advice: str) -> None:
        raise InputError(f"Another process is training in {folder}. Wait for it, or choose another folder.{advice}")

    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check_unused(folder)
    except OSError as error:
        raise InputError(f"Cannot train into {folder}: {error.strerror}. Name a folder that can be written.") from None
    with holding(folder, LOCK, refuse):
        if not (folder / METADATA).exists():
            write_metadata(folder, metadata)
        found = read_metadata(folder)
        _check_same_run(folder, found, metadata)
        if found.finished:
            read_policy(folder)  # Damage is reported now, not when the policy is next needed.
        yield found.finished
