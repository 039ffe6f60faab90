"""The two suites, as JSON files freeze them. scripts/suite_*.py and scripts/holding_suite.py write those."""

import functools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from mdpnet_agents.tasks.task import Task
from mdpnet_agents.tasks.task_set import TaskSet
from mdpnet_env import Network
from mdpnet_env.utils import checks

FILE, BASELINES, HOLDING_FILE = (Path(__file__).with_name(f"{name}.json") for name in ("tasks", "baselines", "holding"))
NAME, VERSION = "drops", 1
HOLDING_VERSION = 1


@functools.cache
def _frozen(path: Path) -> dict[str, Task]:
    tasks = {}
    for keys in json.loads(path.read_text(encoding="utf-8")):
        lists = {name: tuple(value) for name, value in keys.items() if isinstance(value, list)}
        tasks[keys["name"]] = Task(**keys | lists | {"network": Network.load(keys["network"])})
    return tasks


def default_set() -> TaskSet:
    baselines = json.loads(BASELINES.read_text(encoding="utf-8"))
    return TaskSet(NAME, VERSION, f"the mdpnet suite, version {VERSION}", _frozen(FILE), frozen=True, **baselines)


def holding_set() -> TaskSet:
    title = f"the mdpnet holding suite, version {HOLDING_VERSION}"
    return TaskSet("holding", HOLDING_VERSION, title, _frozen(HOLDING_FILE), frozen=True)


SUITES = {NAME: default_set, "holding": holding_set}


def suite_of(suite: str | None, *selections: object) -> TaskSet:
    """The suite of this name or, without one, the one that has the first track or task named. No two share a name."""
    if suite is not None:
        return SUITES[checks.choice("suite", suite, SUITES)]()
    listed = (one.split(",") if isinstance(one, str) else one for one in selections if isinstance(one, Iterable))
    first, other = next((name for names in listed for name in names), ""), holding_set()
    return other if isinstance(first, str) and first.strip() in (*other.tracks, *other.tasks) else default_set()


def get_task(name: str) -> Task:
    """Look a task up, in either suite.

    Args:
        name: Its name, such as `"paper-tight"` or `"mesh"`.

    Returns:
        The task.
    """
    return suite_of(None, [name]).get(name)


def list_tasks(
    tracks: str | Iterable[str] | None = None, tasks: str | Iterable[str] | None = None, *, suite: str | None = None
) -> list[Task]:
    """List a suite's tasks, or a part of them.

    Args:
        tracks: Take the tasks of these tracks. Give a list, or names with commas between.
        tasks: Take these tasks too.
        suite: `"drops"` or `"holding"`. By default the one that has those tracks and tasks, or else `"drops"`.

    Returns:
        The tasks in the suite's order; all of them if neither tracks nor tasks are given.
    """
    tracks, tasks = (list(one) if isinstance(one, Iterator) else one for one in (tracks, tasks))
    return suite_of(suite, tracks, tasks).select(tracks, tasks)
