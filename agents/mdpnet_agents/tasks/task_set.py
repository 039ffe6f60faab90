"""A set of tasks that are scored together. Each set has a version of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpnet_agents.tasks.task import Task
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks


def _known(kind: str, name: Any, known: Iterable[str]) -> str:
    if isinstance(name, str | Path) and Path(name).suffix.lower() in (".toml", ".json"):
        raise InputError(
            f"{checks.shown(str(name))} is no {kind} of the suite. To make a network file a task, "
            "see --network and --budget of mdpnet suite, or make_task in Python."
        )
    return checks.choice(kind, name, list(known))


def _names(kind: str, given: str | Iterable[str] | None, known: Iterable[str]) -> set[str]:
    if given is None:
        return set()
    if not isinstance(given, Iterable):
        raise InputError(f"{kind}s must be names, in a list or with commas between, not {checks.shown(given)}.")
    names = [name.strip() for name in given.split(",") if name.strip()] if isinstance(given, str) else list(given)
    if not names:
        raise InputError(f"{kind}s is empty. Name one at least, or leave it out for all.")
    return {_known(kind, name, known) for name in names}


@dataclass(frozen=True, eq=False)
class TaskSet:
    """Tasks in tracks. Stored results open only under the name and the version that scored them."""

    name: str
    version: int
    title: str
    tasks: Mapping[str, Task]
    frozen: bool = False  # Whether a task's name settles all of it, so that stored runs can be scored again.
    settings: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # Trade-offs, by built-in agent and task.
    best: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # The best known `score` and `agent`, by task.
    validation: bool = False  # Whether its runs are on unreserved seeds.

    @property
    def tracks(self) -> list[str]:
        return list(dict.fromkeys(task.track for task in self.tasks.values()))

    @property
    def flat(self) -> bool:
        """Whether it has one track. Then it has no score above that one, and its reports go task by task."""
        return len(self.tracks) == 1

    @property
    def holding(self) -> bool:
        """Whether its tasks are scored against reference policies."""
        return next(iter(self.tasks.values())).holding

    def get(self, name: str) -> Task:
        return self.tasks[_known("task", name, self.tasks)]

    def select(self, tracks: str | Iterable[str] | None, tasks: str | Iterable[str] | None = None) -> list[Task]:
        whole, single = _names("track", tracks, self.tracks), _names("task", tasks, self.tasks)
        return [one for one in self.tasks.values() if one.track in whole or one.name in single or not whole | single]
