"""A study's two kinds of job: training a policy, and scoring one on a seed."""

import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mdpnet_agents import rl
from mdpnet_agents.evaluation.protocol import Evaluation
from mdpnet_agents.evaluation.result import jsonable
from mdpnet_agents.jobs.packed import TRAINED, PackedAgent, definition, own_warnings
from mdpnet_agents.jobs.versions import digest_of
from mdpnet_agents.jobs.worker import Job, Reply, Site
from mdpnet_agents.policies.saved import METADATA, WEIGHTS
from mdpnet_env.network import Network
from mdpnet_env.network.spec import fingerprint

JOB_FORMAT = 1  # The runs in saved folders have it in their keys.
REFERENCE_FACTS = ("optimum", "feasible", "notes", "bound", "bound_method")  # In the result of every run.


@dataclass(frozen=True, eq=False)
class HashedNetwork:
    """A network, with its digest worked out once for all the jobs on it."""

    network: Network

    @functools.cached_property
    def digest(self) -> str:
        return digest_of([fingerprint(self.network), definition(self.network)])


@dataclass(frozen=True, eq=False)
class TrainingJob:
    """Trains one policy."""

    hashed: HashedNetwork
    algorithm: str
    arguments: dict[str, Any]  # `rl.train`'s V, seed, steps and settings.
    software: dict[str, str]
    code: PackedAgent  # A registered learner's.
    needs_own_process, training = True, None

    @property
    def settings(self) -> dict[str, Any]:
        return {"train": self.algorithm, **self.arguments}

    @functools.cached_property
    def key(self) -> str:
        return digest_of([self.hashed.digest, self.settings, self.software, self.code.key])[:32]

    def perform(self, site: Site) -> Reply:
        with (
            tempfile.TemporaryDirectory(prefix="mdpnet-", dir=site.scratch) as folder,
            self.code.unpacked(site.scratch),
        ):
            out = rl.train(self.algorithm, self.hashed.network, out=Path(folder) / TRAINED, **self.arguments)
            return Reply(files={name: (out / name).read_bytes() for name in (METADATA, WEIGHTS)})


@dataclass(frozen=True, eq=False)
class RunJob:
    """Scores one policy on one seed."""

    hashed: HashedNetwork
    policy: PackedAgent | TrainingJob
    V: float
    slots: int
    seed: int
    deterministic: bool

    @property
    def software(self) -> dict[str, str]:
        return self.policy.software

    @functools.cached_property
    def key(self) -> str:
        facts = [self.hashed.digest, self.policy.key, self.V, self.slots, self.seed, self.deterministic]
        return digest_of([JOB_FORMAT, *facts])[:32]

    @property
    def needs_own_process(self) -> bool:
        return not (isinstance(self.policy, PackedAgent) and self.policy.built_in)

    @property
    def training(self) -> Job | None:
        return self.policy if isinstance(self.policy, TrainingJob) else None

    def perform(self, site: Site) -> Reply:
        evaluation = Evaluation.checked(self.hashed.network, self.V, self.slots, [self.seed], self.deterministic)
        if isinstance(agent := self.policy, TrainingJob):
            files = {f"{TRAINED}/{name}": data for name, data in site.trained.items()}
            agent = PackedAgent(f"./{TRAINED}", self.software, files)
        with agent.unpacked(site.scratch):
            with own_warnings() as warned:
                policy = agent.load(evaluation.problem, self.V)
            with agent.seeded(self.seed):
                metrics, _ = evaluation.play([[policy]], workers=1)[0][0][0]
        facts = {name: getattr(evaluation.reference, name) for name in REFERENCE_FACTS}
        return Reply(jsonable({"figures": metrics, "warnings": warned, **facts}))
