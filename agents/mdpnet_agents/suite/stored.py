"""Reads a finished run's `results.json`."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ValidationError

from mdpnet_agents.suite.results import FORMAT, AgentResult, Played, score_agent
from mdpnet_agents.tasks import Task, TaskSet
from mdpnet_agents.tasks.runs import BY_LIMIT, GROWTH, NUMBERS
from mdpnet_agents.utils.files import errors_at
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import all_queues
from mdpnet_env.utils import checks, config_files, fields

MAX_BYTES = 2**30

# JSON can spell half of a surrogate pair, which no report could be written with.
_Text = Annotated[str, AfterValidator(lambda text: text.encode(errors="replace").decode())]


class _StoredRuns(BaseModel):
    penalty: list[Annotated[float, fields.real()]]
    adjusted_penalty: list[Annotated[float, fields.real(1 / checks.MAX_REAL)]]
    stability_backlog: list[Annotated[float, fields.real()]]
    repaired: list[Annotated[float, fields.real(0, 1)]]
    limit_cost: list[list[Annotated[float, fields.real(-checks.MAX_REAL)]]]
    limit_size: list[list[Annotated[float, fields.real(-1e-6)]]]  # A size of 0 may be rounded to just below.
    growth: list[list[Annotated[float, fields.real(-checks.MAX_REAL)]]] = []
    growth_variance: list[list[Annotated[float, fields.real(0, checks.MAX_REAL**2)]]] = []
    queue_cost: list[list[Annotated[float, fields.real()]]] = []
    overridden: list[Annotated[float, fields.real(0, 1)]] = []


class _StoredTask(BaseModel):
    runs: list[_StoredRuns]
    notes: list[_Text]
    skipped: _Text | None
    steps_used: Annotated[float, fields.real()] | None = None
    training_cost: Annotated[float, fields.real()] | None = None
    folders: list[_Text] = []


class _StoredAgent(BaseModel):
    name: _Text
    version: _Text
    sampled: bool = False
    told: Literal["model", "structure", "unknown"] = "unknown"
    learner: _Text | None = None
    steps: Annotated[int, fields.whole(1, 10**12)] | None = None
    tasks: dict[str, _StoredTask]


class _Stored(BaseModel):
    agents: list[_StoredAgent]


def _check_names(agents: list[_StoredAgent], task_set: TaskSet) -> None:
    if not agents:
        raise InputError("agents: the list is empty. Run the suite again.")
    name, count = Counter(agent.name for agent in agents).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} agents are named {checks.shown(name)}. Give each a name of its own.")
    for task in (task for agent in agents for task in agent.tasks):
        task_set.get(task)  # A misspelt one would pass for a task that was not played.


def _played(task: Task, stored: _StoredTask | None) -> Played:
    if stored is None or stored.skipped is not None:
        return Played(skipped=(stored and stored.skipped) or "The finished run did not play it.")
    widths = dict.fromkeys(BY_LIMIT, max(len(task.excess_prices) - 1, 0))
    widths |= dict.fromkeys(GROWTH if task.holding else (), 1 + len(all_queues(task.network)))
    if stored.runs and all(one.queue_cost for one in stored.runs):
        widths["queue_cost"] = len(all_queues(task.network))
    runs = [one.model_dump(include={*NUMBERS, *widths, *["overridden"] * bool(one.overridden)}) for one in stored.runs]
    whole = all(len(values) == task.seeds for one in runs for values in one.values())
    if not (runs and whole and all(len(row) == widths[name] for one in runs for name in widths for row in one[name])):
        raise InputError(f"{task.name} lacks some of its {task.seeds} runs or their limits. Run the suite again.")
    return Played(runs, stored.notes, training=stored.model_dump(include={"steps_used", "training_cost", "folders"}))


def read_agents(path: Path, task_set: TaskSet, tasks: Sequence[Task]) -> list[AgentResult]:
    """Read a `results.json`, and score its agents on these tasks afresh from their runs."""
    if task_set.validation:
        raise InputError("A finished run has no runs on these seeds. To validate its agents, name them.")
    if not task_set.frozen:
        raise InputError("A finished run is a row only on the suite's tasks. Name its agents, with the same --out.")
    table = config_files.read_document(path, "suite's results", MAX_BYTES)
    with errors_at(path):
        if type(version := table.get("mdpnet_suite")) is not int or version < 1:
            raise InputError("no suite wrote this file. Name the --out of mdpnet suite.")
        if (name := table.get("suite", "drops")) != task_set.name:  # Older files name none.
            raise InputError(
                f"it has scores on {checks.shown(name)} tasks. Name a finished run on {task_set.name} tasks."
            )
        if table.get("validation"):
            raise InputError("it has scores on validation seeds, which are no results. Run it without --validate.")
        if version > FORMAT or table.get("suite_version") != task_set.version:
            raise InputError(
                f"it has format {version} and suite version {checks.shown(table.get('suite_version'))}, but this "
                f"mdpnet reads up to format {FORMAT} of suite version {task_set.version}. Update mdpnet."
            )
        try:
            stored = _Stored.model_validate(table)
        except ValidationError as error:
            raise InputError(checks.printable(config_files.explain(error, _Stored))) from None
        _check_names(stored.agents, task_set)
        rows = []
        for one in stored.agents:
            played = {task.name: _played(task, one.tasks.get(task.name)) for task in tasks}
            row = score_agent(one.name, task_set, played, one.version, one.sampled)
            rows.append(dataclasses.replace(row, told=one.told, learner=one.learner, steps=one.steps))
        return rows
