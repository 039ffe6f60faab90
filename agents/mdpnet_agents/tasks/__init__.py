"""Task sets and their training environments. Learners train on them, and `suite` scores on them."""

from mdpnet_agents.tasks.custom import chosen_tasks, make_task, set_of
from mdpnet_agents.tasks.frozen import get_task, list_tasks
from mdpnet_agents.tasks.task import TOLERANCE, Task
from mdpnet_agents.tasks.task_set import TaskSet

__all__ = ["TOLERANCE", "Task", "TaskSet", "chosen_tasks", "get_task", "list_tasks", "make_task", "set_of"]
