"""The default task set, as `tasks.json` freezes it. scripts/suite_*.py write that file and `baselines.json`."""

import functools
import json
from collections.abc import Iterable
from pathlib import Path

from mdpnet_agents.tasks.task import Task
from mdpnet_agents.tasks.task_set import TaskSet
from mdpnet_env import Network

FILE, BASELINES = Path(__file__).with_name("tasks.json"), Path(__file__).with_name("baselines.json")
NAME, VERSION = "drops", 1


@functools.cache
def _frozen() -> dict[str, Task]:
    tasks = {}
    for keys in json.loads(FILE.read_text(encoding="utf-8")):
        prices = {name: tuple(value) for name, value in keys.items() if name.endswith("_prices")}
        tasks[keys["name"]] = Task(**keys | prices | {"network": Network.load(keys["network"])})
    return tasks


def default_set() -> TaskSet:
    baselines = json.loads(BASELINES.read_text(encoding="utf-8"))
    return TaskSet(NAME, VERSION, f"the mdpnet suite, version {VERSION}", _frozen(), frozen=True, **baselines)


def get_task(name: str) -> Task:
    """Look a task up.

    Args:
        name: Its name, such as `"paper-tight"`.

    Returns:
        The task.
    """
    return default_set().get(name)


def list_tasks(tracks: str | Iterable[str] | None = None, tasks: str | Iterable[str] | None = None) -> list[Task]:
    """List the suite's tasks, or a part of them.

    Args:
        tracks: Take the tasks of these tracks. Give a list, or names with commas between.
        tasks: Take these tasks too.

    Returns:
        The tasks in the suite's order; all of them if neither argument is given.
    """
    return default_set().select(tracks, tasks)
