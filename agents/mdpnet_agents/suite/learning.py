"""Trains learners within a budget of steps, here or as jobs, and plays what they learn."""

import dataclasses
import functools
import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mdpnet_agents import rl
from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.jobs import packing
from mdpnet_agents.jobs.packed import TRAINED, PackedAgent
from mdpnet_agents.jobs.versions import digest_of, versions
from mdpnet_agents.jobs.worker import Reply, Site
from mdpnet_agents.policies.agent import agent_from
from mdpnet_agents.policies.learners import LEARNERS, checked_settings
from mdpnet_agents.policies.saved import METADATA, WEIGHTS
from mdpnet_agents.registry.builtin import ESTIMATING
from mdpnet_agents.registry.contender import Contender, flatten, is_learner
from mdpnet_agents.registry.names import parse_options
from mdpnet_agents.registry.resolve import imported
from mdpnet_agents.rl import estimate_then_plan, run_plan
from mdpnet_agents.suite.entries import NoPolicyError, kind_of, policies_for, takes_task
from mdpnet_agents.suite.task_jobs import Planner, play, task_facts
from mdpnet_agents.tasks import Task, list_tasks
from mdpnet_agents.tasks.learner_task import LearnerTask
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_agents.utils import generators
from mdpnet_agents.utils.progress import Progress, part_of
from mdpnet_env import Network
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.envs.metering import OVERDRAFT, Meter
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

MODEL = "network.json"
_BELIEVED = "It was shown each hidden channel's expected value, which comes from the true chain."
_DECLARED = "Its steps are declared, not counted: it trained in JAX, whose params also hold the true rates."


def _facts(meter: Meter) -> dict[str, Any]:
    notes = [_BELIEVED] * meter.believed
    if meter.declared:
        return {"steps_used": max(meter.budget, meter.steps), "training_cost": None, "notes": [*notes, _DECLARED]}
    return {"steps_used": meter.steps, "training_cost": meter.mean_cost, "notes": notes}


def _merged(reply: Mapping[str, Any], facts: Mapping[str, Any]) -> dict[str, Any]:
    return {**reply, **facts, "notes": [*reply.get("notes", []), *facts["notes"]]}


def _for_task(agent: Any, task: LearnerTask) -> Any:
    """Call any function of the task that a learner returned, so that it never meets the true one."""
    if isinstance(agent, list | tuple):
        return [_for_task(one, task) for one in agent]
    if isinstance(agent, Contender):
        return dataclasses.replace(agent, agent=_for_task(agent.agent, task))
    return _for_task(agent(task), task) if takes_task(agent) else agent


def _learn(
    learner: Any, tasks: Sequence[Task], steps: int, seed: int, deterministic: bool, progress: Progress | None
) -> dict[str, Any]:
    """Call a user's learner once, and play what it returns on each of these tasks. The replies are by task."""
    (settings,), meter = flatten(learner), Meter(steps)
    first = list_tasks("unseen")[0] if tasks[0].track == "unseen" else tasks[0]
    replies: dict[str, Any] = {}
    with generators.seeded(seed):
        with meter.running():
            learnt = settings.agent(task=LearnerTask(first, meter), steps=steps, seed=seed)
        for at, task in enumerate(tasks):
            with meter.running():
                agent = _for_task(learnt, LearnerTask(task, meter))
            if agent is None or len(policies := policies_for(dataclasses.replace(settings, agent=agent), task)) > 1:
                raise InputError("A learner returns one agent. It is called again for each training seed.")
            report = progress and part_of(progress, at / len(tasks), (at + 1) / len(tasks))
            policy = dataclasses.replace(policies[0], model_free=True)
            reply = play(policy, evaluation_of(task, deterministic), progress=report)
            replies[task.name] = reply | {"told": "model" if reply.get("told") == "model" else "structure"}
    return {name: _merged(reply, _facts(meter)) for name, reply in replies.items()}


@dataclass(frozen=True, eq=False)
class LocalLearner:
    """A Python function's training seed. Its tasks share one call, in this process."""

    arguments: tuple[Any, Sequence[Task], int, int, bool]

    @functools.cached_property
    def _outcome(self) -> dict[str, Any] | Exception:
        try:
            return _learn(*self.arguments, None)
        except Exception as error:
            return error

    def reply(self, task: Task) -> dict[str, Any]:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return dict(self._outcome[task.name])


@dataclass(frozen=True, eq=False)
class LearnerJob:
    """Trains a module's learner and plays the result in one job, since a user's policy may not be saveable."""

    agent: PackedAgent
    tasks: Sequence[Task]
    steps: int
    seed: int
    deterministic: bool
    needs_own_process, training = True, None

    @property
    def software(self) -> dict[str, str]:
        return self.agent.software

    @functools.cached_property
    def key(self) -> str:
        facts = [list(map(task_facts, self.tasks)), self.agent.key, self.steps, self.seed, self.deterministic]
        return digest_of(["learner", *facts])[:32]

    def perform(self, site: Site) -> Reply:
        with self.agent.unpacked(site.scratch):
            learner = Contender(imported(*self.agent.name.split(":")), keep_limits=self.agent.guarded)
            replies = _learn(learner, self.tasks, self.steps, self.seed, self.deterministic, site.progress)
        return Reply({"tasks": replies})

    def reply(self, task: Task, done: Mapping[str, Any]) -> dict[str, Any]:
        return dict(done[self.key]["tasks"][task.name])


@dataclass(frozen=True, eq=False)
class TrainingJob:
    """Trains a built-in learner. Its key leaves out the scored runs, so validation and scoring share the policy."""

    name: str
    task: Task | None  # None for a learner whose policy plays any network.
    steps: int
    seed: int
    arguments: dict[str, Any]  # Of `rl.train`.
    code: PackedAgent  # With a registered learner's files.
    needs_own_process, training = True, None

    @property
    def software(self) -> dict[str, str]:
        return self.code.software

    @functools.cached_property
    def key(self) -> str:
        task = self.task and [self.task.network.to_dict(), self.task.budget]
        return digest_of(["training", self.name, task, self.steps, self.seed, self.arguments, self.code.key])[:32]

    def perform(self, site: Site) -> Reply:
        meter, told = Meter(self.steps), {"told": "structure"}
        if self.name == ESTIMATING:
            assert self.task is not None
            model = estimate_then_plan.estimate(LearnerTask(self.task, meter), self.steps, self.seed)
            return Reply(_facts(meter) | told, {MODEL: json.dumps(model.to_dict()).encode()})
        network = self.task.network if self.task else "paper"
        with tempfile.TemporaryDirectory("", "mdpnet-", site.scratch) as folder, self.code.unpacked(site.scratch):
            with meter.running():
                out = Path(folder, TRAINED)
                rl.train(self.name, network, out=out, seed=self.seed, progress=site.progress, **self.arguments)
            own = {"told": "model", "steps_used": self.arguments["steps"]} if LEARNERS[self.name].portable else told
            return Reply(_facts(meter) | own, {name: (out / name).read_bytes() for name in (METADATA, WEIGHTS)})


@dataclass(frozen=True, eq=False)
class TrainedJob:
    """Plays what a `TrainingJob` made."""

    task: Task
    training: TrainingJob
    guarded: bool
    deterministic: bool
    needs_own_process = False

    @property
    def software(self) -> dict[str, str]:
        return self.training.software

    @functools.cached_property
    def key(self) -> str:
        return digest_of(["trained", task_facts(self.task), self.training.key, self.guarded, self.deterministic])[:32]

    def _agent(self, site: Site, setting: Setting) -> BuiltInAgent:
        if MODEL in site.trained:
            return estimate_then_plan.plan(Network.load(json.loads(site.trained[MODEL])), self.task.budget)
        with tempfile.TemporaryDirectory("", "mdpnet-", site.scratch) as folder:
            for name, data in site.trained.items():
                Path(folder, name).write_bytes(data)
            return agent_from(Path(folder), "It", setting, budget=None if self.training.task else self.task.budget)

    def perform(self, site: Site) -> Reply:
        evaluation = evaluation_of(self.task, self.deterministic)
        agent = self._agent(site, Setting(evaluation.problem, self.training.arguments.get("V", DEFAULT_V), multi=True))
        return Reply(play(Contender(agent, keep_limits=self.guarded), evaluation, progress=site.progress))

    def reply(self, task: Task, done: Mapping[str, Any]) -> dict[str, Any]:
        return _merged(done[self.key], done[self.training.key]) | {"folder": f"policies/{self.training.key}"}


def _training(name: str, task: Task, steps: int, seed: int) -> TrainingJob:
    """`name` is a built-in learner's, with any settings and V as its options."""
    head, _, tail = (part.strip() for part in name.partition(":"))
    settings, learner = parse_options(tail), LEARNERS.get(head)
    if learner and learner.linked and task.track == "unseen":
        settings["any_network"] = True
    portable = learner is not None and (learner.portable or settings.get("any_network") is True)
    if task.track == "unseen" and not portable:
        raise NoPolicyError(f"{head} learns one network, and those of unseen must not be trained on.")
    if learner is None:
        if settings:
            raise InputError(f"{head} takes no option but keep_limits, not {checks.shown(min(settings))}.")
        return TrainingJob(head, task, steps, seed, {}, PackedAgent("", versions(rl=False)))
    V = checks.real("V", settings.pop("V", DEFAULT_V))
    if "stability_backlog" in checked_settings(head, settings) and not (task.holding or settings.get("any_network")):
        settings.setdefault("stability_backlog", task.budget)
    try:
        learner.check_network(head, evaluation_of(task, True).problem.dynamics)
    except InputError as error:
        raise NoPolicyError(str(error)) from error
    planned = run_plan.plan(head, "paper" if portable else task.network, V, steps, seed, settings)
    rollout = run_plan.rollout_steps(planned.settings)
    if not (taken := planned.steps if planned.steps <= OVERDRAFT * steps else planned.steps - rollout):
        raise InputError(f"One rollout of {head} takes {rollout:,} steps. Raise --steps, or lower envs or n_steps.")
    code = packing.pack_registered(head, learner.registration, {}) if learner.registration else PackedAgent("", {})
    arguments = {"V": V, "steps": taken, "settings": settings}
    code = dataclasses.replace(code, software=versions(rl=True))
    return TrainingJob(head, None if portable else task, steps, seed, arguments, code)


def _is_built_in(agent: Any) -> bool:
    return isinstance(agent, str) and agent.partition(":")[0].strip() in (*LEARNERS, ESTIMATING)


def learner_of(agent: Any, planner: Planner) -> Contender | None:
    """The learner that a row stands for, if it is one."""
    if agent is None or (isinstance(agent, list | tuple) and not agent):
        return None
    found, *others = flatten(agent)
    if isinstance(code := found.agent, str) and not _is_built_in(code) and kind_of(code) == "import":
        with dataclasses.replace(planner.packed(code), home=Path.cwd()).unpacked():
            code = imported(*code.split(":"))
    if others or not (_is_built_in(found.agent) or is_learner(code.agent if isinstance(code, Contender) else code)):
        return None
    if isinstance(found.agent, str) and (found.env_kwargs or found.wrappers or found.batched):
        raise InputError(f"{found.agent} is a learner, and a name takes only keep_limits from a Contender.")
    return found


class Trainee(NamedTuple):
    """A learner with one budget: one row."""

    learner: Contender
    steps: int
    seeds: int
    chosen: Sequence[Task]
    local: dict[tuple[str, int], LocalLearner]

    def plan(self, task: Task, planner: Planner) -> list[Any]:
        """A job, or a `LocalLearner`, for each training seed."""
        name, guarded, seeds = self.learner.agent, self.learner.keep_limits, range(self.seeds)
        if _is_built_in(name):
            trainings = (_training(name, task, self.steps, seed) for seed in seeds)
            return [TrainedJob(task, one, guarded, planner.deterministic) for one in trainings]
        tasks = [one for one in self.chosen if one.policy_name == task.policy_name]
        rest = [(tasks, self.steps, seed, planner.deterministic) for seed in seeds]
        if isinstance(name, str):
            return [LearnerJob(dataclasses.replace(planner.packed(name), guarded=guarded), *one) for one in rest]
        made = (LocalLearner((self.learner, *one)) for one in rest)
        return [self.local.setdefault((task.policy_name, seed), one) for seed, one in enumerate(made)]
