"""The two benchmark suites: frozen tasks in tracks, and one score for each. docs/suite.md describes them."""

from mdpnet_agents.suite.run import run_suite
from mdpnet_agents.tasks import Task, get_task, list_tasks, make_task

__all__ = ["Task", "get_task", "list_tasks", "make_task", "run_suite"]
