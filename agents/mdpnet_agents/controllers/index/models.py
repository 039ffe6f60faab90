"""The queue models of the `index` controller: small enough to solve again and again during a run.

They approximate where a bound may not. Large batches are counted in units of several packets, a long buffer is cut
short, and the age of a hidden channel's last sighting advances along a grid that gets coarser with age.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from mdpnet_agents.solvers.queues import packing
from mdpnet_agents.solvers.queues.model import Knowledge, QueueModel
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.markov import Process
from mdpnet_env.utils.arrays import Floats, Ints
from mdpnet_env.utils.checks import amount

AGES = (1, 2, 3, 4, 5, 7, 9, 12, 16, 21, 28, 40, 64, 128, 256, 1024)
FORECAST_ERROR = 0.02  # The grid ends where a channel's forecast is this close to its stationary law.
MAX_BATCH = 8  # In units: a delay queue's largest arrivals, or a stability queue's largest channel.
MAX_TOP = 48
MAX_AGED_LEVELS = 512
MAX_EFFORT = 5e6  # Past this a model takes its arrivals, and then its channel, as independent between slots.
MEAN_STEPS = 256  # The resolution at which a hidden channel's expected count is looked up.


class _GridKnowledge(Knowledge):
    """Knowledge whose k-th age stands for AGES[k] slots, and lasts on average until the next. The last one stays."""

    @functools.cached_property
    def forecast(self) -> Floats:
        return np.concatenate([np.linalg.matrix_power(self.process.transitions, age) for age in AGES[: self.ages]])

    @functools.cached_property
    def aging(self) -> Floats:
        count = len(self.process.laws)
        leaving = np.repeat([*1 / np.diff(AGES[: self.ages]), 0.0], count)
        return np.asarray(np.diag(1 - leaving) + leaving[:, None] * np.eye(self.size, k=count))


class _GridModel(QueueModel):
    @functools.cached_property
    def known_channel(self) -> Knowledge:
        return _GridKnowledge(self.channel, self.ages)


@dataclass(frozen=True)
class Approximation:
    """A queue's model, and how to find an observation in it."""

    model: QueueModel
    unit: int  # Packets in one of the model's.
    mean_step: float
    nearest: Ints  # (MEAN_STEPS + 1,): the knowledge of a hidden channel whose expected count is nearest each step.


def _in_units(process: Process, unit: int, most: float) -> Process:
    """The process with its counts divided by `unit`, cut at `most`, and rounded at random so that the mean is kept."""
    counts = np.minimum(np.arange(process.laws.shape[1]) / unit, most)
    shares = np.maximum(1 - np.abs(counts[:, None] - np.arange(math.ceil(counts[-1]) + 1)), 0.0)
    return dataclasses.replace(process, laws=process.laws @ shares)


def _age_count(channel: Process) -> int:
    for count, age in enumerate(AGES, 1):
        if np.abs(np.linalg.matrix_power(channel.transitions, age) - channel.stationary).max() <= FORECAST_ERROR:
            return count
    return len(AGES)


def approximate(exact: QueueModel) -> Approximation:
    """The model that the controller solves in place of a queue's own."""
    largest_arrivals, largest_channel = exact.arrivals.laws.shape[1] - 1, exact.channel.laws.shape[1] - 1
    unit = math.ceil((min(largest_arrivals, exact.top) if exact.delayed else largest_channel) / MAX_BATCH)
    top = min(exact.top // unit, MAX_TOP)
    if exact.levels.deadline:
        if exact.levels.count > MAX_AGED_LEVELS:
            raise TooLargeError(
                f"index lists a queue's counts by age, and a deadline of {exact.levels.deadline:,} gives "
                f"{amount(exact.levels.count)} states; the limit is {MAX_AGED_LEVELS}. Use edf, ldf or link-ppo."
            )
        unit, top = 1, exact.top
    model = dataclasses.replace(
        _GridModel(**{field.name: getattr(exact, field.name) for field in dataclasses.fields(exact)}),
        top=top,
        arrivals=_in_units(exact.arrivals, unit, top or 1),
        channel=_in_units(exact.channel, unit, top or math.inf),
        pairs=exact.pairs if unit == 1 and max(largest_arrivals, largest_channel) <= top else None,
        ages=_age_count(exact.channel) if exact.hidden else 1,
    )
    if packing.effort(model) > MAX_EFFORT:
        model = dataclasses.replace(model, arrivals=Process.independent(model.arrivals.distribution))
    if packing.effort(model) > MAX_EFFORT:
        model = dataclasses.replace(model, channel=Process.independent(model.channel.distribution), ages=1)
    means = np.zeros(1) if model.channel.iid else model.known_channel.forecast @ exact.channel.means
    step = max(float(exact.channel.means.max()), 1e-9) / MEAN_STEPS
    return Approximation(model, unit, step, np.abs(means - step * np.arange(MEAN_STEPS + 1)[:, None]).argmin(axis=1))
