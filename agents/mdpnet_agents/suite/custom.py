"""Chooses between the suite's tasks and the user's own, and scores agents on the latter."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from mdpnet_agents.suite.results import AgentResult, Played, SuiteResult, score_tasks
from mdpnet_agents.suite.scoring import mean_score
from mdpnet_agents.tasks import CUSTOM, Task, list_tasks
from mdpnet_agents.utils import tables
from mdpnet_env import __version__
from mdpnet_env.errors import InputError

TITLE = "Scores on custom tasks"
LEGEND = (
    "The score is 100 × the task's lower bound ÷ the adjusted drops, or 0 if a limit or the budget on the mean backlog "
    "ΣQ is exceeded by more than 1%. ± or [low, high]: 95% interval. 100 is out of reach where a bound is not exact "
    "(≥)."
)


def chosen_tasks(tracks: str | Iterable[str] | None, tasks: str | Task | Iterable[str | Task] | None) -> list[Task]:
    """The tasks that `run_suite`'s arguments name: some of the suite's, or else custom ones."""
    tasks = [tasks] if isinstance(tasks, Task) else tasks
    if isinstance(tasks, str) or not isinstance(tasks, Iterable):
        return list_tasks(tracks, tasks)
    given = list(tasks)
    own = [task for task in given if isinstance(task, Task) and task.track == CUSTOM]
    if not own:
        names = [task.name if isinstance(task, Task) else task for task in given]
        found = list_tasks(tracks, names)
        if any(isinstance(task, Task) and task not in found for task in given):
            raise InputError("The suite's tasks are frozen. To change one, make your own with make_task.")
        return found
    if tracks is not None or len(own) < len(given):
        raise InputError("Custom tasks are scored apart from the suite's. Run each kind by itself.")
    if len({task.name for task in own}) < len(own):
        raise InputError("Two tasks have the same name. Give make_task a name for each.")
    return own


def score_agent(name: str, tasks: Sequence[Task], played: Mapping[str, Played], sampled: bool) -> AgentResult:
    """Score an agent's runs on custom tasks. They form one track, and give no score on the suite."""
    results, scores = score_tasks(tasks, played)
    mean = mean_score([scores.get(task.name) for task in tasks])
    return AgentResult(
        name=name,
        score=None,
        ci95=None,
        tracks={CUSTOM: mean and mean.value},
        tracks_ci95={CUSTOM: mean and mean.ci95},
        tasks=results,
        version=__version__,
        sampled=sampled,
    )


class CustomResult(SuiteResult):
    """Scores on custom tasks, which have no best known score."""

    def __str__(self) -> str:
        lines = (textwrap.fill(line, 100, break_on_hyphens=False) for line in [LEGEND, *self.notes()])
        return "\n\n".join([TITLE, tables.align(self.detail_cells(), words=2), "\n".join(lines)])
