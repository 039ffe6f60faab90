"""`sweep.json`: the last sweep's settings and metrics, from which results.csv and the report are made.

Later versions must read what this one writes: add keys with defaults, or raise `store.FORMAT`.
"""

import shlex
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from pydantic import BaseModel, ValidationError

from mdpnet_agents.evaluation import result as results
from mdpnet_agents.evaluation.comparison import Comparison, rank
from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.jobs.packed import definition
from mdpnet_agents.jobs.store import read_checked
from mdpnet_agents.jobs.versions import version_of
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.sweeps.grid import StudyGrid, StudyRow, StudyTable
from mdpnet_agents.sweeps.study_jobs import REFERENCE_FACTS, TrainingJob
from mdpnet_agents.utils import tables
from mdpnet_env.errors import InputError, MissingFileError

SUMMARY, RESULTS = "sweep.json", "results.csv"


class SavedRun(BaseModel):
    job: str
    seed: int
    figures: dict[str, float | list[float | None] | None] | None
    error: str | None


class SavedRuns(BaseModel):
    settings: dict[str, Any]
    runs: list[SavedRun]


class SavedRow(BaseModel):
    agent: str
    family: str
    options: dict[str, Any]
    policies: list[SavedRuns]
    warnings: list[str]

    def result(self, slots: int, feasible: bool | None) -> Result | None:
        """Summarise the row. Return None if a run failed, since the rest would not pair with other rows."""
        metrics = [[run.figures or {} for run in policy.runs] for policy in self.policies]
        return results.summarise(self.agent, metrics, slots, feasible=feasible) if all(map(all, metrics)) else None


class SavedTable(BaseModel):
    label: str
    network: str
    parameters: dict[str, int | float]
    V: float
    optimum: float | None
    feasible: bool | None
    notes: list[str]
    rows: list[SavedRow]
    bound: float | None = None
    bound_method: str | None = None
    penalty_name: str = "drops"

    @property
    def floor(self) -> float | None:
        """The optimum or, failing that, the lower bound."""
        return self.bound if self.optimum is None else self.optimum


class Summary(BaseModel):
    title: str
    baseline: str
    slots: int
    seeds: list[int]
    deterministic: bool
    software: dict[str, str]
    networks: dict[str, dict[str, Any]]  # By label.
    tables: list[SavedTable]

    def comparison(self, table: SavedTable) -> Comparison | None:
        """The table's complete rows, ranked as `compare` ranks them."""
        rows = [result for row in table.rows if (result := row.result(self.slots, table.feasible))]
        if not rows:
            return None
        names = [row.agent for row in rows]
        baseline = self.baseline if self.baseline in names else names[0]
        notes = [*table.notes, *(f"{row.agent}: {warning}" for row in table.rows for warning in row.warnings)]
        if failed := [row.agent for row in table.rows if row.agent not in names]:
            notes.append(f"Left out, since a run failed: {'; '.join(failed)}.")
        settings = baseline, table.V, self.slots, self.seeds, table.penalty_name, tuple(notes)
        return Comparison(
            rank(rows, baseline), table.optimum, table.feasible, *settings, table.bound, table.bound_method
        )

    def notes(self) -> list[str]:
        """List the notes on networks and the warnings about agents, once each."""
        notes = [f"{table.label}: {note}" for table in self.tables for note in table.notes]
        notes += [f"{row.agent}: {one}" for table in self.tables for row in table.rows for one in row.warnings]
        return list(dict.fromkeys(notes))

    def failures(self) -> dict[tuple[str, str], list[str]]:
        """For each agent and error, the table of every run that ended so."""
        found: dict[tuple[str, str], list[str]] = {}
        for table in self.tables:
            for row in table.rows:
                for run in (run for policy in row.policies for run in policy.runs):
                    if run.error is not None:
                        found.setdefault((row.agent, run.error), []).append(f"{table.label}, V = {table.V:g}")
        return found

    def csv(self) -> str:
        """One row for each run, in the study's order."""
        records: list[list[dict[str, Any]]] = []
        for table in self.tables:
            for row in table.rows:
                result = row.result(self.slots, table.feasible)
                for number, policy in enumerate(row.policies):
                    records += [
                        [
                            {"network": table.network},
                            table.parameters,
                            {"V": table.V, "agent": row.agent},
                            {f"option_{key}": value for key, value in row.options.items()},
                            {"policy": policy.settings.get("seed", number), "seed": run.seed, "slots": self.slots},
                            {"verdict": result and result.verdict, "optimum": table.optimum},
                            *_metric_columns(run),
                            {"job": f"jobs/{run.job}.json", "error": run.error},
                            {"notes": " ".join(table.notes + row.warnings) or None},
                            {"bound": table.bound, "bound_method": table.bound_method},
                            {name: (run.figures or {}).get(name) for name in ("bound_gap", "mean_delay")},
                        ]
                        for run in policy.runs
                    ]
        # Rows differ in their parameters, options and queues. Columns of one kind stay together all the same.
        kinds = zip(*records, strict=True)
        blank = dict.fromkeys(key for kind in kinds for part in kind for key in part)
        return tables.csv_text([blank | {key: part[key] for part in record for key in part} for record in records])


def _metric_columns(run: SavedRun) -> list[dict[str, Any]]:
    metrics = run.figures or dict.fromkeys(("penalty", "adjusted_penalty", "gap", "stability_backlog"))
    names = [name for name in results.SUMMARY if name != "bound_gap"]  # That one goes last, beside its bound.
    return [tables.spread_lists({name: metrics[name]}) if name in metrics else {} for name in names]


def _saved_row(row: StudyRow, table: StudyTable, done: Mapping[str, Any], errors: Mapping[str, str]) -> SavedRow:
    policies, warnings = [], []
    for policy in row.policies:
        settings = dict(policy.settings)
        if isinstance(policy, TrainingJob):
            settings |= {"network": definition(policy.hashed.network), "folder": f"policies/{policy.key}"}
        saved = []
        for run in table.runs(policy):
            result = done.get(run.key, {})
            saved.append(SavedRun(job=run.key, seed=run.seed, figures=result.get("figures"), error=errors.get(run.key)))
            warnings += result.get("warnings", [])
        policies.append(SavedRuns(settings=settings, runs=saved))
    if any(one.settings.get("keep_limits") for one in policies):
        shares: list[Any] = [run.figures["overridden"] for one in policies for run in one.runs if run.figures]
        warnings += [f"It played under keep_limits, which overrode {fmean(shares):.1%} of its slots."] if shares else []
    distinct = list(dict.fromkeys(warnings))
    return SavedRow(agent=row.label, family=row.family, options=row.options, policies=policies, warnings=distinct)


def _saved_table(table: StudyTable, done: Mapping[str, Any], errors: Mapping[str, str]) -> SavedTable:
    keys = (run.key for row in table.rows for policy in row.policies for run in table.runs(policy))
    first: dict[str, Any] = next((done[key] for key in keys if key in done), {"notes": []})
    facts: dict[str, Any] = {name: first.get(name) for name in REFERENCE_FACTS}
    return SavedTable(
        label=table.variant.label,
        network=table.variant.name,
        parameters=table.variant.parameters,
        V=table.V,
        rows=[_saved_row(row, table, done, errors) for row in table.rows],
        penalty_name=problem_of(table.variant.hashed.network).penalty_name,
        **facts,
    )


def summarise(grid: StudyGrid, done: Mapping[str, Any], errors: Mapping[str, str]) -> Summary:
    """Collect a sweep's results. `done` and `errors` hold the jobs' results and errors by key."""
    used = {name: version for run in grid.runs() for name, version in run.software.items()}
    variants = {table.variant.label: table.variant for table in grid.tables}
    return Summary(
        title=grid.title,
        baseline=grid.baseline,
        **grid.study.model_dump(include={"slots", "seeds", "deterministic"}),
        software={"mdpnet": version_of("mdpnet"), **used},
        networks={label: definition(variant.hashed.network) for label, variant in variants.items()},
        tables=[_saved_table(table, done, errors) for table in grid.tables],
    )


def read_summary(root: Path) -> Summary:
    path = root / SUMMARY
    if not path.exists():
        raise MissingFileError(
            f"{root} holds no finished sweep. Run: mdpnet sweep STUDY --out {shlex.quote(str(root))}"
        )
    try:
        return Summary.model_validate(read_checked(path))
    except ValidationError:
        raise InputError(f"{path} is damaged or was edited. Run the sweep again, which rebuilds it.") from None
