"""Summarises an agent's runs as one row of means, intervals and a verdict."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mdpnet_agents.evaluation import statistics
from mdpnet_agents.evaluation.delays import Delays
from mdpnet_agents.evaluation.metrics import Metrics
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.config_files import plain

SUMMARY = (
    "penalty",
    "adjusted_penalty",
    "gap",
    "delay_backlog",
    "delay",
    "stability_backlog",
    "reward",
    "repaired",
    "limit_cost",
    "bound_gap",
)
BY_QUEUE = ("queue_backlog", "queue_drops", "queue_throughput", "queue_delay")


def jsonable(value: Any) -> Any:
    """Convert to plain JSON data, with None in place of NaN and infinities."""
    return json.loads(json.dumps(plain(value)), parse_constant=lambda _: None)


def _interval(values: Floats, baseline: Floats | None = None) -> Any:
    bounds = statistics.interval(values, baseline)
    return None if bounds is None or (bounds.size and np.isnan(bounds).all()) else jsonable(bounds)


@dataclass(frozen=True, eq=False)
class Result:
    """One agent's row. Metrics are means over seeds of time averages; docs/judging.md defines each."""

    agent: str
    verdict: str
    provisional: bool
    penalty: float
    adjusted_penalty: float
    gap: float | None
    delay_backlog: list[float]
    delay: list[float | None]
    stability_backlog: float
    reward: float
    repaired: float
    limit_cost: list[float]
    ci95: dict[str, Any] = field(repr=False)
    per_seed: dict[str, Floats] = field(repr=False)
    """Each metric by seed, averaged over a list's policies."""
    per_policy: dict[str, Floats] = field(repr=False)
    """Each metric by policy, averaged over the seeds."""
    curves: dict[str, Floats] = field(repr=False)
    notes: tuple[str, ...] = ()
    difference: float | None = None
    """In a comparison: the adjusted penalty less the baseline's, with its paired interval in `ci95`."""
    unbeaten: bool = False
    """In a comparison: the row is ok, and no other ok row beats it on both the penalty and ΣQ."""
    bound_gap: float | None = None
    """The penalty, with what is left in the queues charged at the lower bound's prices, less that bound."""
    budget_bound: float | None = None
    """In a comparison with `budget_bounds`: a lower bound for any policy with this row's mean ΣQ."""
    queue_backlog: list[float] = field(default_factory=list, repr=False)
    """For each queue, delay queues first. This and the next four are empty for a general MDP."""
    queue_drops: list[float] = field(default_factory=list, repr=False)
    queue_throughput: list[float] = field(default_factory=list, repr=False)
    queue_delay: list[float | None] = field(default_factory=list, repr=False)
    mean_delay: float | None = None
    """The time that an admitted packet spends in the whole network, by Little's law."""
    delays: dict[str, Delays] = field(default_factory=dict, repr=False)
    """With `delays=True`, the distribution of packet delay in each queue, over all the runs."""
    _runs: dict[str, Floats] = field(default_factory=dict, repr=False)

    @property
    def marked_verdict(self) -> str:
        """The verdict as every table spells it: `ok?` is a provisional ok."""
        return "ok?" if self.verdict == "ok" and self.provisional else self.verdict

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data, without the curves."""
        names = (one.name for one in fields(self) if one.name not in ("curves", "notes", "delays", "_runs"))
        data = {name: jsonable(getattr(self, name)) for name in names}
        return data | (
            {"delays": {name: jsonable(vars(one)) for name, one in self.delays.items()}} if self.delays else {}
        )


def summarise(
    agent: str,
    runs: Sequence[Sequence[Metrics]],
    slots: int,
    curves: dict[str, Floats] | None = None,
    notes: tuple[str, ...] = (),
    feasible: bool | None = None,
) -> Result:
    """Make a row from the metrics of each policy on each seed."""
    arrays = {
        name: np.array([[run[name] for run in policy] for policy in runs], dtype=np.float64) for name in runs[0][0]
    }
    arrays.setdefault("bound_gap", np.full_like(arrays["gap"], np.nan))  # Older sweep folders lack it.
    names = [*SUMMARY, *(name for name in (*BY_QUEUE, "mean_delay") if name in arrays)]
    return Result(
        agent=agent,
        verdict=statistics.verdict(arrays, slots, feasible),
        provisional=slots < statistics.FULL_SLOTS or len(runs[0]) < statistics.FULL_SEEDS,
        **{name: jsonable(arrays[name].mean(axis=(0, 1))) for name in names},
        ci95={name: _interval(arrays[name]) for name in names},
        per_seed={name: arrays[name].mean(axis=0) for name in names},
        per_policy={name: arrays[name].mean(axis=1) for name in names},
        curves=curves or {},
        notes=notes,
        _runs=arrays,
    )


def paired_difference(row: Result, baseline: Result) -> tuple[float, list[float] | None]:
    """Return the adjusted penalty less the baseline's on the same seeds, and its interval."""
    own, other = row._runs["adjusted_penalty"], baseline._runs["adjusted_penalty"]
    if row is baseline:
        own = other = np.zeros_like(own)
    return float((own.mean(axis=0) - other.mean(axis=0)).mean()), _interval(own, other)
