"""`run_suite`: plans each agent's policies on each task, plays those that are not done, and scores them."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from mdpnet_agents.evaluation.caller import agent_seed
from mdpnet_agents.evaluation.protocol import name_of, named
from mdpnet_agents.jobs.executors import Placement
from mdpnet_agents.jobs.run import run_jobs
from mdpnet_agents.jobs.store import JobFolder
from mdpnet_agents.jobs.worker import explain
from mdpnet_agents.registry import builtin
from mdpnet_agents.suite import report, results, stored
from mdpnet_agents.suite.entries import NoPolicyError
from mdpnet_agents.suite.learning import LearnerJob, LocalLearner, TrainedJob, Trainee, learner_of
from mdpnet_agents.suite.results import AgentResult, Played, SuiteResult, score_agent
from mdpnet_agents.suite.task_jobs import Planner, TaskJob, play
from mdpnet_agents.tasks import Task, TaskSet, chosen_tasks, set_of
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_agents.tasks.validation import for_validation
from mdpnet_agents.utils import generators
from mdpnet_agents.utils.progress import Progress, part_of, reporting
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import all_queues
from mdpnet_env.utils import checks

_TASK_HINT = "If this is a function of the task, name its parameter `task`."
_TOLD = ("structure", "model", "unknown")  # A row takes the last that any of its policies has.
_Job = TaskJob | LearnerJob | TrainedJob


def _finished_run(agent: Any) -> Path | None:
    """The `results.json` that an agent's name stands for, if any."""
    (name, *others) = agent if isinstance(agent, list | tuple) and agent else [agent]
    if others or not isinstance(name, str | os.PathLike) or (isinstance(name, str) and builtin.is_built_in(name)):
        return None
    path = Path(name).expanduser()
    path = path if path.suffix.lower() == ".json" and path.name != "policy.json" else path / results.FILE
    return path if os.path.isfile(path) and not os.path.exists(path.with_name("policy.json")) else None


def _renamed(row: AgentResult, origin: str) -> AgentResult:
    return dataclasses.replace(row, name=f"{row.name} ({origin})", learner=row.learner and f"{row.learner} ({origin})")


def _stored_rows(label: str, agent: Any, path: Path, tasks: list[Task], taken: Iterable[str]) -> list[AgentResult]:
    """A finished run's agents. They keep their names, unless the user gave one or it is taken."""
    found = stored.read_agents(path, set_of(tasks), tasks)
    given = label != name_of(agent)
    if given and len(found) == 1:
        return [dataclasses.replace(found[0], name=label, learner=found[0].learner and label)]
    return [_renamed(row, label) if given or row.name in taken or str(row.learner) in taken else row for row in found]


def _check_nothing_is_lost(path: Path, tasks: list[Task]) -> None:
    task_set = set_of(tasks)
    others = stored.read_agents(path, task_set, [task for task in task_set.tasks.values() if task not in tasks])
    if any(task.runs for agent in others for task in agent.tasks.values()):
        raise InputError(f"{path} is both a row and the output, and would lose its other tasks. Choose another --out.")


class _Entry:
    """One agent on one task: its planned policies, or why there are none."""

    def __init__(self, agent: Any, task: Task, planner: Planner) -> None:
        self.task, self.deterministic, self.policies = task, planner.deterministic, []
        self.skipped: str | None = None
        self.errors: list[str] = []
        try:
            self.policies = agent.plan(task, planner) if isinstance(agent, Trainee) else planner.plan(agent, task)
        except NoPolicyError as error:
            self.skipped = str(error)
        except InputError:
            raise
        except (Exception, SystemExit) as error:  # The user's code may raise anything, for this task alone.
            self.errors.append(explain(error))
        self.replies: list[Mapping[str, Any]] = []

    def play_here(self, policy: Any, workers: int | None, progress: Progress) -> None:
        evaluation = evaluation_of(self.task, self.deterministic)
        try:
            if isinstance(policy, LocalLearner):
                self.replies.append(policy.reply(self.task))
                return
            with generators.seeded(agent_seed(evaluation.seeds[0])):
                self.replies.append(play(policy, evaluation, workers, progress))
        except (Exception, SystemExit) as error:
            self.errors.append(explain(error))

    def played(self) -> Played:
        """A task counts only if all the policies played it, so that no training seed can be left out."""
        reasons = [f"It failed: {error}" for error in self.errors]
        reasons += [one["skipped"] for one in self.replies if "skipped" in one]
        if skipped := self.skipped or next(iter(reasons), None):
            mistaken = "'numpy.ndarray' object has no attribute" in skipped
            return Played(skipped=f"{skipped} {_TASK_HINT}" if mistaken else skipped)
        runs = [runs for one in self.replies for runs in one["runs"]]
        figures = {name: [one.get(name) for one in self.replies] for name in ("steps_used", "training_cost")}
        training: dict[str, Any] = {name: fmean(own) for name, own in figures.items() if None not in own}  # type: ignore[arg-type]
        training["folders"] = [one["folder"] for one in self.replies if "folder" in one]
        return Played(runs, [note for one in self.replies for note in one["notes"]], training=training)


def _budgets(steps: int | Iterable[int] | None) -> list[int]:
    listed = (
        [] if steps is None else list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else [steps]
    )
    return sorted({checks.whole("steps", one, 1, 10**12) for one in listed})


def _with_learners(
    rows: Mapping[str, Any], budgets: list[int], seeds: int, tasks: list[Task], planner: Planner
) -> dict[str, tuple[str, Any]]:
    """Each row's given name and agent, with a row for each budget of each learner."""
    found: list[tuple[str, tuple[str, Any]]] = []
    for label, agent in rows.items():
        if not budgets or (learner := learner_of(agent, planner)) is None:
            found.append((label, (label, agent)))
            continue
        for steps in budgets:
            brief = f"{steps:.0e}".replace("e+0", "e").replace("e+", "e")
            name = label if len(budgets) == 1 else f"{label}@{brief if float(brief) == steps else steps}"
            found.append((name, (label, Trainee(learner, steps, seeds, tasks, {}))))
    if budgets and not any(isinstance(agent, Trainee) for _, (_, agent) in found):
        raise InputError("No agent is a learner, so leave out --steps. A learner requires task, steps and seed.")
    if len(dict(found)) < len(found):
        raise InputError("An agent has the name of a learner's row. Give it another.")
    return dict(found)


def _size(job: _Job) -> int:
    task = job.tasks[0] if isinstance(job, LearnerJob) else job.task
    return task.seeds * task.slots * len(all_queues(task.network))


def _play(
    entries: list[_Entry], folder: JobFolder, placement: Placement, progress: Progress, say: Callable[[str], None]
) -> tuple[int, list[_Job]]:
    """Fill in the entries' replies and errors. Returns how many policies were played, and the jobs reused."""
    planned = [(entry, policy) for entry in entries for policy in entry.policies]
    packed = {policy.key: policy for _, policy in planned if isinstance(policy, _Job)}
    done, total = len(packed), len(packed) + sum(not isinstance(policy, _Job) for _, policy in planned)
    longest_first, quiet = sorted(packed.values(), key=_size, reverse=True), say if packed else lambda _: None
    outcome = run_jobs(longest_first, folder, placement, lambda share: progress(share * done / total), quiet)
    for entry, policy in planned:
        if not isinstance(policy, _Job):
            entry.play_here(policy, placement.workers, part_of(progress, done / total, (done + 1) / total))
            done += 1
        elif policy.key in outcome.done:
            entry.replies.append(policy.reply(entry.task, outcome.done))
        else:
            entry.errors.append(outcome.errors[policy.key])
    reused = [job for key, job in packed.items() if key in outcome.reused]
    return total - len(reused), reused


def _scored(
    entries: Mapping[str, list[_Entry]], given: Mapping[str, tuple[str, Any]], task_set: TaskSet, sampled: bool
) -> tuple[list[AgentResult], list[str]]:
    """Each agent's row, and the errors: what crashed, and each agent that played no task."""
    rows, errors = [], []
    for label, own in entries.items():
        played = {entry.task.name: entry.played() for entry in own}
        (name, agent), told = given[label], [one["told"] for entry in own for one in entry.replies if "told" in one]
        learning: dict[str, Any] = {"learner": name, "steps": agent.steps} if isinstance(agent, Trainee) else {}
        row = score_agent(label, task_set, played, sampled=sampled)
        rows.append(dataclasses.replace(row, told=max(told, key=_TOLD.index, default="unknown"), **learning))
        errors += [f"{label} on {entry.task.name}: {error}" for entry in own for error in entry.errors]
        if not any(one.runs for one in rows[-1].tasks.values()) and not any(entry.errors for entry in own):
            entry = next(entry for entry in own if entry.policies)
            errors.append(f"{label} on {entry.task.name}: {rows[-1].tasks[entry.task.name].skipped}")
    return rows, errors


def run_suite(
    agents: Any,
    *,
    suite: str | None = None,
    tracks: str | Iterable[str] | None = None,
    tasks: str | Task | Iterable[str | Task] | None = None,
    out: str | os.PathLike[str] | None = None,
    steps: int | Iterable[int] | None = None,
    training_seeds: int = 3,
    validate: bool = False,
    slots: int | None = None,
    seeds: int | Iterable[int] | None = None,
    baseline: str | None = None,
    deterministic: bool = True,
    files: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | bool | None = None,
    say: Callable[[str], None] | None = None,
) -> SuiteResult:
    """Score agents on a benchmark suite, or on a part of it. docs/suite.md describes the tasks and the scores.

    Args:
        agents: An agent, a list of agents, or a dict of them by name. An agent is anything that `compare` takes, a
            path with `{task}` and a glob over training seeds, a function whose parameter `task` gets the `Task` and
            that returns an agent, a list or None, or the `out` of a finished run. With `steps` it may be a learner: a
            function that requires `task`, `steps` and `seed` and returns an agent, or a built-in learner's name.
        suite: `"drops"` or `"holding"`. By default the one that has the tracks and tasks named, or else `"drops"`.
        tracks: Play only these tracks: a list, or names with commas between.
        tasks: Play only these tasks, beside any `tracks`. Or tasks from `make_task`, in place of the suite's.
        out: A folder for `results.json`, the table, the plot and the page. A run that finds finished tasks of named
            agents there reuses them. Python objects are always played again, in this process.
        steps: The learners' budget of steps, or several. With several, the rows are named as in `mine@1e5`.
        training_seeds: How many times each learner is trained for each task and budget, with the seeds 0, 1, ….
        validate: Score on unreserved seeds, to choose checkpoints and settings.
        slots: With `validate`, the length of each run. By default each task's own.
        seeds: With `validate`, the number of runs or a list of seeds. By default each task's own number.
        baseline: The row from which every row's paired differences are taken.
        deterministic: Passed on to each agent's `predict`. False samples a policy's actions.
        files: Files or folders that a `module:attribute` agent reads outside its module's folder.
        workers: Local processes, by default one for each core. With 1, all runs in this process.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: True for a progress bar, or a function to call with the share of the work that is done.
        say: A function to call with each message for the user. Without it, those on reuse are warnings.

    Returns:
        The agents' scores on the suite, its tracks and its tasks, best first.

    Raises:
        InputError: An argument is invalid, an agent does not exist, none played any task, or `out` cannot be written.
    """
    chosen, deterministic = chosen_tasks(tracks, tasks, suite), checks.flag("deterministic", deterministic)
    budgets, training_seeds = _budgets(steps), checks.whole("training_seeds", training_seeds, 1, 1000)
    if checks.flag("validate", validate):
        chosen = [for_validation(task, slots, seeds) for task in chosen]
    elif slots is not None or seeds is not None:
        raise InputError("The scored runs are fixed. To set their slots or seeds, add --validate.")
    rows, placement, warn = named(agents), Placement(workers, scheduler), say or warnings.warn
    say = say or (lambda _: None)
    finished = {label: path for label, agent in rows.items() if (path := _finished_run(agent))}
    kept: list[AgentResult] = []
    for label, path in finished.items():
        if out is not None and path.resolve() == Path(out, results.FILE).resolve():
            _check_nothing_is_lost(path, chosen)
        kept += _stored_rows(
            label,
            rows[label],
            path,
            chosen,
            [*rows, *(name for row in kept for name in (row.name, row.learner) if name)],
        )
    with contextlib.ExitStack() as stack:
        folder = JobFolder(Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out))
        tell = stack.enter_context(reporting(progress, "Scoring"))
        planner = Planner(deterministic, [files] if isinstance(files, str) else files, scheduler is not None, warn)
        live = {label: agent for label, agent in rows.items() if label not in finished}
        given = _with_learners(live, budgets, training_seeds, chosen, planner)
        kept = [_renamed(row, "stored") if row.name in given else row for row in kept]
        if baseline is not None:
            checks.choice("baseline", baseline, [*given, *(row.name for row in kept)])
        entries = {label: [_Entry(agent, task, planner) for task in chosen] for label, (_, agent) in given.items()}
        for label, own in entries.items():
            if all(entry.skipped for entry in own):
                raise InputError(f"{checks.shown(label)} has no policy for any of these tasks. {own[0].skipped}")
        everything = [entry for own in entries.values() for entry in own]
        with folder.held(say):
            ran, reused = _play(everything, folder, placement, tell, say)
            modules = [
                f"{job.given} on {job.task.name}" for job in reused if isinstance(job, TaskJob) and job.agent.module
            ]
            if names := dict.fromkeys([*modules, *(job.agent.name for job in reused if isinstance(job, LearnerJob))]):
                warn(f"Reused: {', '.join(names)}. Name with --files what a module reads outside its own folder.")
            scored, errors = _scored(entries, given, set_of(chosen), not deterministic)
            if not (kept or any(task.runs for agent in scored for task in agent.tasks.values())):
                raise InputError(f"No task was played. {errors[0]}")
            result = SuiteResult.ranked(
                scored + kept, chosen, baseline, ran=ran, reused=len(reused), errors=tuple(errors)
            )
            if out is not None:
                report.write(result, folder.root)
        tell(1.0)
    return result
