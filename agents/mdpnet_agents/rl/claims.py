"""Taking a folder for one training run, without harm to whatever else is in it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mdpnet_agents.files import UNFINISHED
from mdpnet_agents.policies.folder import CARD, Card, read_card, read_policy, write_card
from mdpnet_env import checks
from mdpnet_env.errors import InputError
from mdpnet_env.network import Network, fingerprint

CHECKPOINT = "checkpoint.npz"
LOCK = ".lock"


def _identity(card: Card) -> dict[str, Any]:
    """All that decides the weights."""
    network = fingerprint(Network.load(card.network))
    return {"algorithm": card.algorithm, "network": network, "V": card.V, "seed": card.seed, "steps": card.steps}


def _check_same_run(folder: Path, found: Card, wanted: Card) -> None:
    theirs, ours = ({**_identity(card), **card.settings} for card in (found, wanted))
    for key, value in ours.items():
        if theirs.get(key) != value:
            fault = f"its {key} is {checks.shown(theirs.get(key))}, not {checks.shown(value)}"
            raise InputError(
                f"{folder} holds another run: {'its network differs' if key == 'network' else fault}. Repeat that "
                "run's command to resume it, or choose another folder."
            )


def _check_unused(folder: Path) -> None:
    others = sorted(path.name for path in folder.iterdir() if path.name != LOCK and not path.name.endswith(UNFINISHED))
    if others and CARD not in others:
        raise InputError(f"{folder} holds {checks.shown(others)} and is no training folder. Choose a new or empty one.")


@contextlib.contextmanager
def claim(folder: Path, card: Card) -> Iterator[bool]:
    """Hold the folder for this run, and tell whether the run is finished already."""
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check_unused(folder)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is training in {folder}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(f"Cannot train into {folder}: {error.strerror}. Name a folder that can be written.") from None
    try:
        for draft in folder.glob(f".*{UNFINISHED}"):  # Left by a run that was killed while it wrote.
            draft.unlink()
        if not (folder / CARD).exists():
            write_card(folder, card)
        found = read_card(folder)
        _check_same_run(folder, found, card)
        if found.finished:
            read_policy(folder)  # Damage is reported now, not when the policy is next needed.
        yield found.finished
    finally:
        lock.release()
