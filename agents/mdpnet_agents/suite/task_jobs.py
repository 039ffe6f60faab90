"""Plays one policy on one task, here or as a job."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpnet_agents.controllers.base import BuiltInAgent
from mdpnet_agents.evaluation.protocol import Evaluation, fallback_notes
from mdpnet_agents.jobs import packing, worker
from mdpnet_agents.jobs.packed import PackedAgent, own_warnings
from mdpnet_agents.jobs.versions import digest_of
from mdpnet_agents.policies.agent import TrainedAgent
from mdpnet_agents.policies.link_agent import LinkAgent
from mdpnet_agents.registry.builtin import registration_of
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.registry.names import unguarded
from mdpnet_agents.registry.resolve import policies_of
from mdpnet_agents.suite.entries import kind_of, policies_for
from mdpnet_agents.tasks import Task
from mdpnet_agents.tasks.runs import evaluation_of, runs_of
from mdpnet_agents.utils import generators
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import InputError, MissingExtraError

TRIAL_SLOTS = 100
_TRAVEL = "On a cluster a module has only the files of its own folder. Name any others with --files."


def play(
    policy: Any, evaluation: Evaluation, workers: int | None = 1, progress: Progress | None = None
) -> dict[str, Any]:
    """Return the policy's `runs` and `notes` as JSON data or, if it does not fit the task, why it is `skipped`."""
    try:
        with own_warnings() as notes:
            (loaded,) = policies_of(policy, evaluation.problem, evaluation.V)
        notes += fallback_notes("It", [loaded])
        runs = runs_of(loaded, evaluation, workers, progress)
    except MissingExtraError:
        raise
    except InputError as error:
        return {"skipped": str(error)}
    return {"runs": [runs], "notes": notes, "told": _told(loaded.agent, evaluation)}


def _told(agent: Any, evaluation: Evaluation) -> str:
    """Nothing is known of how a finished policy, or a controller's other model, came about."""
    plans = isinstance(agent, BuiltInAgent) and not isinstance(agent, TrainedAgent | LinkAgent)
    return "model" if plans and agent.setting.problem.fingerprint == evaluation.problem.fingerprint else "unknown"


def task_facts(task: Task) -> dict[str, Any]:
    return vars(task) | {"network": task.network.to_dict()}


def _trial(policy: Any, task: Task, deterministic: bool) -> str:
    """A digest of how a policy plays short runs on unreserved seeds. It stands in for files that are not hashed."""
    if isinstance(policy, str) and kind_of(policy) == "built-in" and not registration_of(policy):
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
    # The rest is for a `module:attribute`, which may hold several policies.
    index: int = 0
    trial: str = ""
    training = None

    @property
    def software(self) -> dict[str, str]:
        return self.agent.software

    @property
    def needs_own_process(self) -> bool:
        return not self.agent.built_in

    @functools.cached_property
    def key(self) -> str:
        return digest_of(["suite", task_facts(self.task), self.agent.key, self.index, self.trial, self.deterministic])[
            :32
        ]

    @contextlib.contextmanager
    def _policy(self, evaluation: Evaluation, scratch: Path | None) -> Iterator[Any]:
        with self.agent.unpacked(scratch):
            if self.agent.module:
                yield policies_for(self.agent.name, self.task)[self.index]
            else:
                yield self.agent.name if self.agent.model is None else self.agent.load(evaluation.problem, evaluation.V)

    def perform(self, site: worker.Site) -> worker.Reply:
        evaluation, differs = evaluation_of(self.task, self.deterministic), False
        if self.agent.module and self.agent.home is None:
            try:
                with self._policy(evaluation, site.scratch) as policy:
                    differs = _trial(policy, self.task, self.deterministic) != self.trial
            except Exception as error:  # It passed the same trial in the user's folder.
                return worker.Reply(error=f"{error!r}. {_TRAVEL}")
        with self._policy(evaluation, site.scratch) as policy, self.agent.seeded(evaluation.seeds[0]):
            result = play(Contender(policy, keep_limits=self.agent.guarded), evaluation, progress=site.progress)
        if differs:
            note = f"It played a trial differently on the worker, so this may be another policy's score. {_TRAVEL}"
            result["notes"] = [*result.get("notes", []), note]
        return worker.Reply(result)

    def reply(self, task: Task, done: Mapping[str, Any]) -> dict[str, Any]:
        """What `play` returned, from the finished jobs."""
        if "skipped" in (reply := dict(done[self.key])) and not self.agent.built_in:
            reply["skipped"] = f"{self.given}: {reply['skipped']}"
        return reply


def _guarded(policy: Any) -> Any:
    if isinstance(policy, TaskJob):
        return dataclasses.replace(policy, agent=dataclasses.replace(policy.agent, guarded=True))
    return Contender(policy, keep_limits=True)


@dataclass(frozen=True)
class Planner:
    """Turns agents into jobs."""

    deterministic: bool
    files: Sequence[str]  # What modules read outside their folders.
    travels: bool  # Whether the jobs may run on other machines.
    say: Callable[[str], None] = warnings.warn
    _packed: dict[str, PackedAgent] = field(default_factory=dict)

    def packed(self, name: str) -> PackedAgent:
        """A module's or a registered agent, with its folder."""
        if name not in self._packed:
            agent = packing.pack_agent(name, {}, self.files, Path.cwd())
            self._packed[name] = packing.with_folder(agent, self.travels, bool(self.files), self.say)
        return self._packed[name]

    def _module_jobs(self, name: str, task: Task) -> list[TaskJob]:
        with dataclasses.replace(self.packed(name), home=Path.cwd()).unpacked():
            trials = [_trial(policy, task, self.deterministic) for policy in policies_for(name, task)]
        return [TaskJob(task, self._packed[name], self.deterministic, name, *one) for one in enumerate(trials)]

    def plan(self, agent: Any, task: Task) -> list[Any]:
        """List a `TaskJob` for each of the agent's policies that has a name, and each other one as it is."""
        if isinstance(agent, list | tuple) and agent:
            return [one for part in agent for one in self.plan(part, task)]
        if isinstance(agent, str) and (bare := unguarded(agent))[0] != agent:
            return [_guarded(one) if bare[1] else one for one in self.plan(bare[0], task)]
        if isinstance(agent, str) and kind_of(agent) == "import":
            return list(self._module_jobs(agent, task))
        planned = []
        for policy in policies_for(agent, task):
            if isinstance(policy, str) and registration_of(policy):
                (policy,) = self._module_jobs(policy, task)
            elif isinstance(policy, str | os.PathLike):
                name = policy if isinstance(policy, str) else os.path.abspath(policy)
                packed = packing.pack_agent(name, {}, (), Path.cwd())
                policy = TaskJob(task, packed, self.deterministic, os.fspath(policy))
            planned.append(policy)
        return planned
