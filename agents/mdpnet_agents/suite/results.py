"""What `run_suite` returns, and `results.json`, from which a finished run can be read again."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import AfterValidator, BaseModel, ValidationError

from mdpnet_agents.suite.scoring import BY_LIMIT, LONGER_RUNS, NUMBERS, Runs, Score, TaskResult, mean_score, score_task
from mdpnet_agents.tasks import Task, TaskSet, set_of
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.files import errors_at
from mdpnet_env import __version__
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks, config_files, fields

FORMAT = 1
FILE = "results.json"
MAX_BYTES = 2**30
_LEGEND = (
    "A task's score is 100 × its lower bound ÷ the adjusted drops, or 0 if a limit or the budget on the mean backlog "
    "ΣQ is exceeded by more than 1%. ± or [low, high]: 95% interval. 100 is out of reach where a bound is not exact "
    "(≥)."
)
_MEANS = "A track's score is the mean over its tasks, and the suite's over the tracks. -: a task was not played."

Columns: TypeAlias = dict[str, list[tuple[float | None, list[float] | None]]]


class Played(NamedTuple):
    """An agent's runs on one task, or why there are none."""

    runs: Sequence[Runs] = ()
    notes: Sequence[str] = ()
    skipped: str | None = None


@dataclass(frozen=True, eq=False)
class AgentResult:
    """One agent's row. A score is None unless every task under it was played."""

    name: str
    score: float | None
    ci95: list[float] | None
    tracks: dict[str, float | None]
    tracks_ci95: dict[str, list[float] | None]
    tasks: dict[str, TaskResult] = field(repr=False)
    version: str
    """The version of mdpnet that played the runs."""
    sampled: bool
    """Whether it was asked to draw its actions."""


def score_agent(
    name: str, task_set: TaskSet, played: Mapping[str, Played], version: str = __version__, sampled: bool = False
) -> AgentResult:
    """Score an agent's runs, which are given by the task's name."""
    tasks: dict[str, TaskResult] = {}
    scores: dict[str, Score] = {}
    for key, (runs, notes, skipped) in played.items():
        task = task_set.tasks[key]
        if not all(any(policy["adjusted_penalty"]) for policy in runs):
            skipped = f"No run of a policy dropped a packet, so they are too short to give a score. {LONGER_RUNS}"
        if skipped is None:
            tasks[key], scores[key] = score_task(task, runs, notes)
        else:
            tasks[key] = TaskResult(task.bound, task.budget, skipped=skipped)
    tracks = {one: mean_score([scores.get(task.name) for task in task_set.select(one)]) for one in task_set.tracks}
    whole = None if task_set.flat else mean_score(list(tracks.values()))
    shown = {track: tracks[track] for track in (task_set.tasks[key].track for key in tasks)}
    return AgentResult(
        name=name,
        score=whole and whole.value,
        ci95=whole and whole.ci95,
        tracks={track: score and score.value for track, score in shown.items()},
        tracks_ci95={track: score and score.ci95 for track, score in shown.items()},
        tasks=tasks,
        version=version,
        sampled=sampled,
    )


def spelled_score(score: float | None, ci95: Sequence[float] | None = None) -> str:
    """A score with any interval: by its ends, if it is lopsided or reaches 0 or 100."""
    if score is None or ci95 is None:
        return "-" if score is None else f"{score:.1f}"
    low, high = ci95
    if low == high or (abs(low + high - 2 * score) < 0.1 and low > 0.1 and high < 99.9):
        return f"{score:.1f} ±{(high - low) / 2:.1f}"
    return f"{score:.1f} [{low:.1f}, {high:.1f}]"


def score_columns(agents: Sequence[AgentResult], *, tracks: bool = True, tasks: bool = True) -> Columns:
    """Every agent's score and interval on the suite and each track, and on each task, wherever any agent has one."""
    columns: Columns = {}
    if tracks:
        columns["suite"] = [(agent.score, agent.ci95) for agent in agents]
        for name in agents[0].tracks:
            columns[name] = [(agent.tracks[name], agent.tracks_ci95[name]) for agent in agents]
    if tasks:
        for name in agents[0].tasks:
            columns[name] = [(agent.tasks[name].score, agent.tasks[name].ci95) for agent in agents]
    return {name: column for name, column in columns.items() if any(score is not None for score, _ in column)}


def score_cells(agents: Sequence[AgentResult], columns: Columns) -> list[list[str]]:
    """A row of text for each agent, headings first."""
    rows = zip(agents, *columns.values(), strict=True)
    texts = [[checks.printable(agent.name), *itertools.starmap(spelled_score, scores)] for agent, *scores in rows]
    return [["agent", *columns], *texts]


def best_score(task_set: TaskSet, name: str) -> str:
    return spelled_score(task_set.best.get(name, {}).get("score"))


def legend(task_set: TaskSet) -> str:
    return _LEGEND if task_set.flat else f"{_LEGEND} {_MEANS}"


def without_dashes(cells: list[list[str]]) -> list[list[str]]:
    """A table without the columns that are all dashes, other than the first two, which hold names."""
    kept = [at for at in range(len(cells[0])) if at < 2 or any(row[at] != "-" for row in cells[1:])]
    return [[row[at] for at in kept] for row in cells]


@dataclass(frozen=True, eq=False)
class SuiteResult:
    """Agents' scores, best first. Index it by an agent's name, or print it for the tables."""

    agents: list[AgentResult]
    tasks: list[Task] = field(repr=False)
    ran: int = 0
    """How many policies were played on a task; `reused` counts those whose runs the folder held already."""
    reused: int = 0
    errors: tuple[str, ...] = ()
    """What crashed, which the next run tries again, and each agent that could play no task."""

    @classmethod
    def ranked(cls, agents: Sequence[AgentResult], tasks: list[Task], **counts: Any) -> "SuiteResult":
        """Order by the suite's score, and where there is none, as if each missing task had scored 0."""

        def standing(agent: AgentResult) -> float:
            own = ([agent.tasks[task.name].score or 0.0 for task in tasks if task.track == one] for one in agent.tracks)
            return -float(sum(map(np.mean, own)))

        return cls(sorted(agents, key=standing), tasks, **counts)

    def __getitem__(self, name: str) -> AgentResult:
        return {agent.name: agent for agent in self.agents}[name]

    def __iter__(self) -> Iterator[AgentResult]:
        return iter(self.agents)

    def track_cells(self) -> list[list[str]]:
        """The agents × tracks table as text, headings first."""
        return score_cells(self.agents, score_columns(self.agents, tasks=False))

    def notes(self) -> list[str]:
        """Why tasks were skipped or failed. What is said of several tasks is said once."""
        found: dict[tuple[str, str], list[str]] = {}
        for agent in self.agents:
            for name, task in agent.tasks.items():
                for note in task.notes if task.skipped is None else [f"Skipped. {task.skipped}"]:
                    found.setdefault((agent.name, note), []).append(name)
        return [checks.printable(f"{agent} on {', '.join(names)}: {note}") for (agent, note), names in found.items()]

    def detail_cells(self) -> list[list[str]]:
        """A row of text for each task that an agent played, headings first."""
        cells = [["task", "agent", "score", "best known", "adjusted drops", "bound", "ΣQ", "budget"]]
        task_set = set_of(self.tasks)
        for task, agent in itertools.product(self.tasks, self.agents):
            if (own := agent.tasks[task.name]).skipped is None:
                scores = spelled_score(own.score, own.ci95), best_score(task_set, task.name)
                drops = f"{own.adjusted_penalty:.4f}", f"{'=' if task.exact else '≥'} {task.bound:.4f}"
                backlogs = f"{own.stability_backlog:,.1f}", f"{task.budget:g}"
                cells.append([task.name, checks.printable(agent.name), *scores, *drops, *backlogs])
        return without_dashes(cells)

    def __str__(self) -> str:
        task_set = set_of(self.tasks)
        parts = [tables.align(self.detail_cells(), words=2)]
        if len(self.tasks) > 1 and len((tracks := self.track_cells())[0]) > 1:
            parts.append(tables.align(tracks, words=1))
        return "\n\n".join([f"Scores on {task_set.title}", *parts, tables.paragraphs(legend(task_set), *self.notes())])

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data, as `results.json` holds it."""
        task_set, facts = set_of(self.tasks), ("track", "budget", "bound", "exact", "method", "slots", "seeds")
        return {
            "mdpnet_suite": FORMAT,
            "suite": task_set.name,
            "suite_version": task_set.version,
            "mdpnet_version": __version__,
            "tasks": {
                task.name: {name: getattr(task, name) for name in facts} | {"best_known": task_set.best.get(task.name)}
                for task in self.tasks
            },
            "agents": [config_files.plain(dataclasses.asdict(agent)) for agent in self.agents],
        }


# JSON can spell half of a surrogate pair, which no report could be written with.
_Text = Annotated[str, AfterValidator(lambda text: text.encode(errors="replace").decode())]


class _StoredRuns(BaseModel):
    penalty: list[Annotated[float, fields.real()]]
    adjusted_penalty: list[Annotated[float, fields.real(1 / checks.MAX_REAL)]]
    stability_backlog: list[Annotated[float, fields.real()]]
    repaired: list[Annotated[float, fields.real(0, 1)]]
    limit_cost: list[list[Annotated[float, fields.real(-checks.MAX_REAL)]]]
    limit_size: list[list[Annotated[float, fields.real(-1e-6)]]]  # A size of 0 may be rounded to just below.


class _StoredTask(BaseModel):
    runs: list[_StoredRuns]
    notes: list[_Text]
    skipped: _Text | None


class _StoredAgent(BaseModel):
    name: _Text
    version: _Text
    sampled: bool = False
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
    runs, limits = [one.model_dump() for one in stored.runs], len(task.excess_prices) - 1
    whole = all(len(one[name]) == task.seeds for one in runs for name in NUMBERS + BY_LIMIT)
    if not (runs and whole and all(len(row) == limits for one in runs for name in BY_LIMIT for row in one[name])):
        raise InputError(f"{task.name} lacks some of its {task.seeds} runs or their limits. Run the suite again.")
    return Played(runs, stored.notes)


def read_agents(path: Path, task_set: TaskSet, tasks: Sequence[Task]) -> list[AgentResult]:
    """Read a `results.json`, and score its agents on these tasks afresh from their runs."""
    if not task_set.frozen:
        raise InputError("A finished run is a row only on the suite's tasks. Name its agents, with the same --out.")
    table = config_files.read_document(path, "suite's results", MAX_BYTES)
    with errors_at(path):
        if type(version := table.get("mdpnet_suite")) is not int or version < 1:
            raise InputError("no suite wrote this file. Name the --out of mdpnet suite.")
        if (name := table.get("suite", "drops")) != task_set.name:  # Older files name none.
            raise InputError(f"it has scores on {checks.shown(name)} tasks. Name a finished run on {task_set.title}.")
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
            rows.append(score_agent(one.name, task_set, played, one.version, one.sampled))
        return rows
