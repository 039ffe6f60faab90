"""Expands a study into its grid: networks with their parameters, then V, then rows, each with its runs."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mdpnet_agents.evaluation.protocol import default_baseline
from mdpnet_agents.jobs.packed import PackedAgent
from mdpnet_agents.jobs.packing import load_network, pack_agent, pack_registered
from mdpnet_agents.jobs.versions import versions
from mdpnet_agents.policies.learners import LEARNERS, checked_settings
from mdpnet_agents.registry.names import spelled
from mdpnet_agents.sweeps.study_file import NetworkEntry, Study, TrainEntry, checked_study, combinations
from mdpnet_agents.sweeps.study_jobs import HashedNetwork, RunJob, TrainingJob
from mdpnet_agents.utils.files import errors_at
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.errors import InputError
from mdpnet_env.network import Network
from mdpnet_env.utils import checks, config_files


@dataclass(frozen=True)
class NetworkVariant:
    """A network at one choice of its parameters."""

    label: str
    name: str
    parameters: dict[str, float]
    hashed: HashedNetwork


@dataclass(frozen=True)
class StudyRow:
    """An agent at one choice of its options, with one or several policies."""

    label: str
    family: str  # The label without the options that the study lists.
    options: dict[str, Any]
    policies: Sequence[PackedAgent | TrainingJob]


@dataclass(frozen=True)
class StudyTable:
    """The rows that are compared on one network at one V."""

    study: Study
    variant: NetworkVariant
    V: float
    rows: list[StudyRow]

    def runs(self, policy: PackedAgent | TrainingJob) -> list[RunJob]:
        """List one policy's jobs, by seed."""
        hashed, study = self.variant.hashed, self.study
        return [RunJob(hashed, policy, self.V, study.slots, seed, study.deterministic) for seed in study.seeds]


@dataclass(frozen=True)
class StudyGrid:
    """Every table of a study, in the study's order."""

    study: Study
    title: str
    baseline: str
    tables: list[StudyTable]

    def runs(self) -> Iterator[RunJob]:
        return (run for table in self.tables for row in table.rows for one in row.policies for run in table.runs(one))


def _varied(network: Network, parameters: dict[str, float]) -> Network:
    changes: dict[str, Any] = dict(parameters)
    load = changes.pop("load", 1)
    if "servers" in changes and not isinstance(network.servers, int):
        raise InputError("servers cannot vary, since this network lists them. Give a network for each list.")
    if limits := {key: changes.pop(key) for key in ("max_backlog", "max_delay") if key in changes}:
        if not network.delay_queues:
            raise InputError(f"{next(iter(limits))} is a limit on delay queues, and this network has none.")
        changes["delay_queues"] = [{**dict(queue), **limits} for queue in network.delay_queues]
    return (network.replace(**changes) if changes else network).scaled(load)


def _variants(entry: NetworkEntry, folder: Path) -> list[NetworkVariant]:
    if entry.name is None and not isinstance(entry.network, str):
        raise InputError("a network that is written out here needs a name. Add one.")
    name, network = entry.name or entry.network, load_network(entry.network, folder)
    variants = []
    for parameters in combinations(entry.axes):
        label = f"{name} ({spelled(parameters, ', ')})" if parameters else name
        with errors_at(label):
            variants.append(NetworkVariant(label, name, parameters, HashedNetwork(_varied(network, parameters))))
    return variants


def _check_distinct(labels: Iterable[str], what: str) -> None:
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise InputError(f"two {what} are called {checks.shown(label)}. Remove one, or give it a name of its own.")


def _agent_rows(study: Study, folder: Path, network: str, packed: dict[str, PackedAgent]) -> list[StudyRow]:
    """List the rows of `agents` on the network of this name. `packed` keeps the agents that were read already."""

    def filled(value: Any) -> Any:
        return value.replace("{network}", network) if isinstance(value, str) else value

    def pack(name: str, options: dict[str, Any], files: Sequence[str]) -> PackedAgent:
        arguments = filled(name), {key: filled(value) for key, value in options.items()}, list(map(filled, files))
        if (key := repr(arguments)) not in packed:
            packed[key] = pack_agent(*arguments, folder)
        return packed[key]

    rows = []
    for index, entry in enumerate(study.agents):
        family = entry.name or ", ".join(entry.agent)
        with errors_at(f"agents[{index}]"):
            for options in combinations(entry.axes):
                # A name stands for the options that have one value.
                shown = {key: value for key, value in options.items() if not entry.name or len(entry.axes[key]) > 1}
                label = family + (("," if ":" in family else ":") + spelled(shown, ",") if shown else "")
                loaded = [pack(one, options, entry.files) for one in entry.agent]
                rows.append(StudyRow(label, family, options, loaded))
    return rows


def _trained_row(entry: TrainEntry, code: PackedAgent, hashed: HashedNetwork, V: float) -> StudyRow:
    name, software = entry.name or entry.algorithm, versions(rl=True)
    V, learner = V if entry.V is None else entry.V, LEARNERS[entry.algorithm]
    # What a learner ignores is pinned, so that one training serves every row.
    V = DEFAULT_V if learner.priced else V
    hashed = HashedNetwork(Network.load("paper")) if learner.portable else hashed
    arguments = [{"V": V, "seed": seed, "steps": entry.steps, "settings": entry.settings} for seed in entry.seeds]
    return StudyRow(name, name, {}, [TrainingJob(hashed, entry.algorithm, one, software, code) for one in arguments])


def _lay_out(study: Study, path: Path) -> StudyGrid:
    folder = path.absolute().parent
    variants, trainings = [], []
    for index, entry in enumerate(study.networks):
        with errors_at(f"networks[{index}]"):
            variants += _variants(entry, folder)
    for index, training in enumerate(study.train):
        with errors_at(f"train[{index}]"):
            checked_settings(training.algorithm, training.settings)
            own = None if training.network is None else HashedNetwork(load_network(training.network, folder))
            mine = LEARNERS[training.algorithm].registration
            code = pack_registered(training.algorithm, mine, {}) if mine else PackedAgent("", {})
            trainings.append((training, code, own))
    packed: dict[str, PackedAgent] = {}
    given = {name: _agent_rows(study, folder, name, packed) for name in dict.fromkeys(one.name for one in variants)}
    labels = [row.label for row in given[variants[0].name]] + [entry.name or entry.algorithm for entry in study.train]
    _check_distinct((variant.label for variant in variants), "networks")
    _check_distinct(labels, "agents")
    baseline = checks.choice("baseline", study.baseline or default_baseline(labels), labels)

    tables = []
    for variant, V in itertools.product(variants, study.V):
        trained = [_trained_row(entry, code, own or variant.hashed, V) for entry, code, own in trainings]
        tables.append(StudyTable(study, variant, V, given[variant.name] + trained))
    return StudyGrid(study, study.title or path.stem, baseline, tables)


def read_grid(path: Path) -> StudyGrid:
    """Read a study and every file that it names. Later edits to them cannot reach the sweep."""
    table = config_files.read_document(path, "study file")
    with errors_at(path):
        return _lay_out(checked_study(table), path)
