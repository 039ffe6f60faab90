"""What `run_suite` returns, as objects, tables and JSON data."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mdpnet_agents.solvers.bounds.best import caveats
from mdpnet_agents.suite.scoring import LONGER_RUNS, Runs, Score, TaskResult, mean_score, score_task
from mdpnet_agents.tasks import Task, TaskSet, set_of
from mdpnet_agents.utils import tables
from mdpnet_env import __version__
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.utils import checks, config_files

FORMAT = 1
FILE = "results.json"
_LEGEND = (
    "A task's score is 100 × its lower bound ÷ the adjusted drops, or 0 if a limit or the budget on the mean backlog "
    "ΣQ is exceeded by more than 1%. ± or [low, high]: 95% interval. 100 is out of reach where a bound is not exact "
    "(≥)."
)
_HOLDING_LEGEND = (
    "A task's score is 100 × its reference's cost ÷ the agent's, on the same runs less their first fifth, or 0 if the "
    "agent's queues grow. ± or [low, high]: 95% interval. A score above 100 by more than that is a new record."
)
_VALIDATION = "These runs are on unreserved seeds: choose by them, and report a run without --validate."
_MEANS = "A track's score is the mean over its tasks, and the suite's over the tracks. -: a task was not played."

Columns: TypeAlias = dict[str, list[tuple[float | None, list[float] | None]]]


class Played(NamedTuple):
    """An agent's runs on one task, or why there are none."""

    runs: Sequence[Runs] = ()
    notes: Sequence[str] = ()
    skipped: str | None = None
    training: Mapping[str, Any] = {}  # A learner's fields of `TaskResult`.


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
    told: str = "unknown"
    """`"model"`, `"structure"` or, for a finished policy, `"unknown"`."""
    learner: str | None = None
    """A learner's name, which its rows for all the budgets share."""
    steps: int | None = None
    """A learner's budget."""
    differences: dict[str, float] = field(default_factory=dict, repr=False)
    """With a `baseline`, its score less that row's, under `"suite"` and the names of tracks and tasks."""
    differences_ci95: dict[str, list[float]] = field(default_factory=dict, repr=False)


def label_of(agent: AgentResult, name: str | None = None) -> str:
    """A row's name in tables, marked if it was guarded."""
    name = checks.printable(name or agent.name)
    guarded = any(task.overridden is not None for task in agent.tasks.values())
    return f"{name} (keep_limits)" if guarded and "keep_limits" not in name else name


def _means(task_set: TaskSet, scores: Mapping[str, Score]) -> tuple[dict[str, Score | None], Score | None]:
    """Each track's score, and the suite's."""
    tracks = {one: mean_score([scores.get(task.name) for task in task_set.select(one)]) for one in task_set.tracks}
    return tracks, None if task_set.flat else mean_score(list(tracks.values()))


def _with_differences(agents: Sequence[AgentResult], task_set: TaskSet, baseline: str) -> list[AgentResult]:
    scores = {}
    for agent in agents:
        own = {name: score_task(task_set.tasks[name], one.runs)[1] for name, one in agent.tasks.items() if one.runs}
        tracks, whole = _means(task_set, own)
        scores[agent.name] = {name: one for name, one in {"suite": whole, **tracks, **own}.items() if one is not None}
    rows, other = [], scores[baseline]
    for agent in agents:
        found = {name: one.less(other[name]) for name, one in scores[agent.name].items() if name in other}
        values = {name: one.value for name, one in found.items()}
        bounds = {name: [0.0, 0.0] if agent.name == baseline else one.ci95 for name, one in found.items()}
        rows.append(dataclasses.replace(agent, differences=values, differences_ci95=bounds))
    return rows


def score_agent(
    name: str, task_set: TaskSet, played: Mapping[str, Played], version: str = __version__, sampled: bool = False
) -> AgentResult:
    """Score an agent's runs, which are given by the task's name."""
    tasks: dict[str, TaskResult] = {}
    scores: dict[str, Score] = {}
    for key, (runs, notes, skipped, training) in played.items():
        task = task_set.tasks[key]
        if not all(any(policy["adjusted_penalty"]) for policy in runs):
            cause = "held" if task.holding else "dropped"
            skipped = f"No run of a policy {cause} a packet, so they are too short to give a score. {LONGER_RUNS}"
        if skipped is None:
            result, scores[key] = score_task(task, runs, notes)
            tasks[key] = dataclasses.replace(result, **training)
        else:
            tasks[key] = TaskResult(task.bound, task.budget, skipped=skipped, reference_cost=task.reference_cost)
    tracks, whole = _means(task_set, scores)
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
    texts = [[label_of(agent), *itertools.starmap(spelled_score, scores)] for agent, *scores in rows]
    return [["agent", *columns], *texts]


def best_score(task_set: TaskSet, name: str) -> str:
    return spelled_score(task_set.best.get(name, {}).get("score"))


def legend(task_set: TaskSet) -> str:
    first = _HOLDING_LEGEND if task_set.holding else _LEGEND
    own = (one for one in task_set.tasks.values() if not task_set.frozen)
    loose = {note for one in own for note in caveats(dynamics_of(one.network), one.method)}
    return " ".join([*[_VALIDATION] * task_set.validation, first, *[_MEANS] * (not task_set.flat), *loose])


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
    baseline: str | None = None
    """The row from which the agents' `differences` are taken."""

    @classmethod
    def ranked(
        cls, agents: Sequence[AgentResult], tasks: list[Task], baseline: str | None = None, **counts: Any
    ) -> "SuiteResult":
        """Order by the suite's score, and where there is none, as if each missing task had scored 0."""

        def standing(agent: AgentResult) -> float:
            own = ([agent.tasks[task.name].score or 0.0 for task in tasks if task.track == one] for one in agent.tracks)
            return -float(sum(map(np.mean, own)))

        agents = agents if baseline is None else _with_differences(agents, set_of(tasks), baseline)
        return cls(sorted(agents, key=standing), tasks, baseline=baseline, **counts)

    def __getitem__(self, name: str) -> AgentResult:
        return {agent.name: agent for agent in self.agents}[name]

    def __iter__(self) -> Iterator[AgentResult]:
        return iter(self.agents)

    def track_cells(self) -> list[list[str]]:
        """The agents × tracks table as text, headings first."""
        return score_cells(self.agents, score_columns(self.agents, tasks=False))

    def difference_cells(self) -> list[list[str]]:
        """Each row's paired differences from the baseline as text, with a column for each row. Empty without one."""
        others = [agent for agent in self.agents if agent.name != self.baseline and agent.differences]
        if self.baseline is None or not others:
            return []
        cells = [[f"less {checks.printable(self.baseline)}", *map(label_of, others)]]
        for name in self[self.baseline].differences:
            found = ((agent.differences.get(name), agent.differences_ci95.get(name)) for agent in others)
            texts = (f"{value:+.1f} [{ends[0]:+.1f}, {ends[1]:+.1f}]" if ends else "-" for value, ends in found)
            cells.append([checks.printable(name), *texts])
        return cells

    def learning_cells(self) -> list[list[str]]:
        """What each row was told, and its steps and guard on each task. Empty without a learner or a guard."""
        cells = [["task", "agent", "told", "steps", "used", "training cost", "overridden"]]
        for task, agent in itertools.product(self.tasks, self.agents):
            own = agent.tasks[task.name]
            figures = (agent.steps, ","), (own.steps_used, ",.0f"), (own.training_cost, ".4f"), (own.overridden, ".1%")
            if own.steps_used is not None or own.overridden is not None:
                texts = ("-" if value is None else format(value, form) for value, form in figures)
                cells.append([task.name, label_of(agent), agent.told, *texts])
        return without_dashes(cells) if len(cells) > 1 else []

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
        task_set = set_of(self.tasks)
        costs = ["cost", "reference"] if task_set.holding else ["adjusted drops", "bound"]
        cells = [["task", "agent", "score", "best known", *costs, "ΣQ", "budget"]]
        for task, agent in itertools.product(self.tasks, self.agents):
            if (own := agent.tasks[task.name]).skipped is None:
                scores = spelled_score(own.score, own.ci95), best_score(task_set, task.name)
                floor = (
                    f"{task.reference_cost:.4f}" if task.holding else f"{'=' if task.exact else '≥'} {task.bound:.4f}"
                )
                drops = f"{own.adjusted_penalty:.4f}", floor
                backlogs = f"{own.stability_backlog:,.1f}", "-" if task.holding else f"{task.budget:g}"
                cells.append([task.name, label_of(agent), *scores, *drops, *backlogs])
        return without_dashes(cells)

    def further_tables(self) -> list[tuple[str, list[list[str]], int]]:
        """The title, cells and columns of words of those tables that only some runs have."""
        found = ("Steps and guards", self.learning_cells(), 3), ("Paired differences", self.difference_cells(), 1)
        return [table for table in found if table[1]]

    def __str__(self) -> str:
        task_set = set_of(self.tasks)
        parts = [tables.align(self.detail_cells(), words=2)]
        if len(self.tasks) > 1 and len((tracks := self.track_cells())[0]) > 1:
            parts.append(tables.align(tracks, words=1))
        parts += [tables.align(cells, words) for _, cells, words in self.further_tables()]
        return "\n\n".join([f"Scores on {task_set.title}", *parts, tables.paragraphs(legend(task_set), *self.notes())])

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data, as `results.json` holds it."""
        task_set, facts = (
            set_of(self.tasks),
            ("track", "budget", "bound", "exact", "method", "slots", "seeds", "reference_cost"),
        )
        return {
            "mdpnet_suite": FORMAT,
            "suite": task_set.name,
            "suite_version": task_set.version,
            "validation": task_set.validation,
            "baseline": self.baseline,
            "mdpnet_version": __version__,
            "tasks": {
                task.name: {name: getattr(task, name) for name in facts} | {"best_known": task_set.best.get(task.name)}
                for task in self.tasks
            },
            "agents": [config_files.plain(dataclasses.asdict(agent)) for agent in self.agents],
        }
