"""Plays one policy on one task, here or as a job."""

import contextlib
import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import Evaluation, fallback_notes, seed_list
from mdpnet_agents.jobs import module_files, packing, worker
from mdpnet_agents.jobs.packed import PackedAgent, own_warnings
from mdpnet_agents.jobs.versions import digest_of
from mdpnet_agents.planning import problem_of
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.suite.entries import kind_of, policies_for
from mdpnet_agents.suite.opened_files import files_read
from mdpnet_agents.suite.scoring import BY_LIMIT, NUMBERS
from mdpnet_agents.tasks import Task
from mdpnet_agents.utils import generators
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError, MissingExtraError

TRIAL_SLOTS = 100
_TRAVEL = (
    "On a cluster a module runs in an empty folder, with only the files under the working folder that Python opened. "
    "Name any others with --files."
)


def evaluation_of(task: Task, deterministic: bool, slots: int | None = None, seeds: Sequence[int] = ()) -> Evaluation:
    """The task's scored runs, or others with its prices. Nothing is solved, since those are frozen."""
    reference = Reference(None, np.array(task.leftover_prices), True, held_prices=task.held_prices)
    runs = slots or task.slots, seed_list(seeds or task.seeds)
    return Evaluation(problem_of(task.network), DEFAULT_V, *runs, deterministic, given=reference)


def play(
    policy: Any, evaluation: Evaluation, workers: int | None = 1, progress: Progress | None = None
) -> dict[str, Any]:
    """Return the policy's `runs` and `notes` as JSON data or, if it does not fit the task, why it is `skipped`."""
    try:
        with own_warnings() as notes:
            (loaded,) = policies_of(policy, evaluation.problem, evaluation.V)
        notes += fallback_notes("It", [loaded])
        played = [metrics for metrics, _ in evaluation.play([[loaded]], workers, progress)[0][0]]
    except MissingExtraError:
        raise
    except InputError as error:
        return {"skipped": str(error)}
    return {"runs": [{name: [run[name] for run in played] for name in NUMBERS + BY_LIMIT}], "notes": notes}


def _trial(policy: Any, task: Task, deterministic: bool) -> str:
    """A digest of how a policy plays short runs on unreserved seeds. It stands in for files that cannot be watched."""
    if isinstance(policy, str) and kind_of(policy) == "built-in":
        return policy
    with generators.seeded(0):
        return digest_of(play(policy, evaluation_of(task, deterministic, TRIAL_SLOTS, range(task.seeds))).get("runs"))


@dataclass(frozen=True, eq=False)
class TaskJob:
    """Plays one policy of a packed agent on all of a task's seeds."""

    task: Task
    agent: PackedAgent
    deterministic: bool
    given: str  # The policy as the user named it.
    identity: str  # A digest of all that is known to determine the policy.
    # The rest is for a `module:attribute`, which may hold several policies.
    index: int = 0
    trial: str = ""
    home: Path | None = None  # The user's folder to run in. Without it the packed files are used.
    training = None

    @property
    def software(self) -> dict[str, str]:
        return self.agent.software

    @property
    def needs_own_process(self) -> bool:
        return not self.agent.built_in

    @functools.cached_property
    def key(self) -> str:
        task = vars(self.task) | {"network": self.task.network.to_dict()}
        return digest_of(["suite", task, self.identity, self.index, self.trial, self.deterministic])[:32]

    @contextlib.contextmanager
    def _policy(self, evaluation: Evaluation, scratch: Path | None) -> Iterator[Any]:
        with contextlib.ExitStack() as stack:
            if self.home is None:
                stack.enter_context(self.agent.unpacked(scratch))
            else:
                stack.enter_context(contextlib.chdir(self.home))
                stack.enter_context(self.agent.imported_afresh(self.home))
            if self.agent.module:
                yield policies_for(self.agent.name, self.task)[self.index]
            else:
                yield self.agent.name if self.agent.model is None else self.agent.load(evaluation.problem, evaluation.V)

    def perform(self, site: worker.Site) -> worker.Reply:
        evaluation, differs = evaluation_of(self.task, self.deterministic), False
        if self.agent.module and self.home is None:
            try:
                with self._policy(evaluation, site.scratch) as policy:
                    differs = _trial(policy, self.task, self.deterministic) != self.trial
            except Exception as error:  # It passed the same trial in the user's folder.
                return worker.Reply(error=f"{error!r}. {_TRAVEL}")
        with self._policy(evaluation, site.scratch) as policy, self.agent.seeded(evaluation.seeds[0]):
            result = play(policy, evaluation, progress=site.progress)
        if differs:
            note = f"It played a trial differently on the worker, so this may be another policy's score. {_TRAVEL}"
            result["notes"] = [*result.get("notes", []), note]
        return worker.Reply(result)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Planner:
    """Turns agents into jobs.

    Args:
        deterministic: Passed on to each policy.
        files: What modules read other than through Python's `open`.
        travels: Whether the jobs may run on other machines.
    """

    deterministic: bool
    files: Sequence[str]
    travels: bool
    _modules: dict[str, set[Path]] = field(default_factory=dict)  # By agent. An import reads its file only once.

    def _module_jobs(self, name: str, task: Task) -> list[TaskJob]:
        here = Path.cwd()
        agent = packing.pack_agent(name, {}, self.files, here)
        with agent.imported_afresh(here), files_read() as read:
            trials = [_trial(policy, task, self.deterministic) for policy in policies_for(name, task)]
        modules = self._modules.setdefault(name, set())
        modules |= {path for path in read if path.suffix == ".py"}
        identity = digest_of([agent.key, sorted(map(_file_digest, read | modules))])
        if self.travels:  # A file may be named from the working folder, or from the module's own.
            roots = here, (module_files.locate(str(agent.module), here) or here / name).parent
            pairs = ((path, root) for root in roots for path in read | modules if path.is_relative_to(root))
            found = packing.read_files({path.relative_to(root).as_posix(): path for path, root in pairs})
            agent = dataclasses.replace(agent, files=found | agent.files)
        home = None if self.travels else here
        return [TaskJob(task, agent, self.deterministic, name, identity, *one, home) for one in enumerate(trials)]

    def plan(self, agent: Any, task: Task) -> list[Any]:
        """List a `TaskJob` for each of the agent's policies that has a name, and each other one as it is."""
        if isinstance(agent, list | tuple) and agent:
            return [one for part in agent for one in self.plan(part, task)]
        if isinstance(agent, str) and kind_of(agent) == "import":
            return list(self._module_jobs(agent, task))
        planned = []
        for policy in policies_for(agent, task):
            if isinstance(policy, str | os.PathLike):
                name = policy if isinstance(policy, str) else os.path.abspath(policy)
                packed = packing.pack_agent(name, {}, (), Path.cwd())
                policy = TaskJob(task, packed, self.deterministic, os.fspath(policy), packed.key)
            planned.append(policy)
        return planned
