"""The sources of a queue's arrivals or channel: i.i.d. counts, a Markov chain or a recorded trace."""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.network.markov import Process
from mdpnet_env.traces import MAX_PACKETS as MAX_PACKETS
from mdpnet_env.traces import Report
from mdpnet_env.utils.arrays import Floats, Ints

SUM_TOLERANCE = 1e-6

Law: TypeAlias = float | tuple[float, ...]  # A Bernoulli probability, or P(0), P(1), …


class Source(ABC):
    """A sequence of packet counts, one for each slot."""

    @property
    @abstractmethod
    def process(self) -> Process:
        """The model of the source that solvers and filters use."""

    @property
    def fingerprint(self) -> Any:
        """JSON data that is equal for sources that behave alike."""
        process = self.process
        tables = [[[round(p, 12) for p in row] for row in one.tolist()] for one in (process.laws, process.transitions)]
        return tables[0][0] if process.iid else tables

    @abstractmethod
    def dump(self, embed: bool) -> Any:
        """The source as a network file gives it. With `embed`, it names no other file."""

    @abstractmethod
    def scaled(self, load: float) -> Any:
        """The source with its mean multiplied by `load` and its range kept, as a network file gives it."""


@dataclass(frozen=True)
class Independent(Source):
    """Counts that are drawn afresh in each slot. A `Queue` holds only the bare law."""

    law: Law

    @property
    def process(self) -> Process:
        return Process.independent(self.distribution)

    @property
    def distribution(self) -> Floats:
        """P(0), P(1), …, with two entries at least."""
        if isinstance(self.law, tuple):
            return np.asarray(np.divide([*self.law, 0.0][: max(len(self.law), 2)], math.fsum(self.law)))
        return np.array([1 - self.law, self.law])

    def dump(self, embed: bool) -> Any:
        return list(self.law) if isinstance(self.law, tuple) else self.law

    def scaled(self, load: float) -> Law:
        busy = self.distribution[1:].tolist()
        idle = remainder(math.fsum(busy), load)
        rest = [min(probability * load, 1.0) for probability in busy]
        return (idle, *rest) if isinstance(self.law, tuple) else rest[0]


@dataclass(frozen=True)
class OnOff(Source):
    """One packet a slot while on, and none while off: the Gilbert-Elliott model."""

    mean: float  # The share of slots in which it is on.
    burst: float  # The mean number of slots for which it stays on.

    @property
    def largest_mean(self) -> float:
        """The mean when it stays off for only one slot at a time."""
        return self.burst / (self.burst + 1)

    @functools.cached_property
    def process(self) -> Process:
        falls = 1 / self.burst
        rises = min(falls * self.mean / (1 - self.mean), 1.0)
        return Process.of(np.array([[1 - rises, rises], [falls, 1 - falls]]), np.eye(2))

    def dump(self, embed: bool) -> Any:
        return {"mean": self.mean, "burst": self.burst}

    def scaled(self, load: float) -> Any:
        if self.mean * load > self.largest_mean + 1e-12:
            raise InputError(
                f"load {load:g} needs a mean of {self.mean * load:g}, which bursts of {self.burst:g} slots cannot "
                f"give. The most is {self.largest_mean / self.mean:.6g}; for more, give the network longer bursts."
            )
        return OnOff(self.mean * load, self.burst)


@dataclass(frozen=True)
class Chain(Source):
    """Counts whose law depends on the state of a Markov chain."""

    transitions: tuple[tuple[float, ...], ...]
    states: tuple[Law, ...]

    @functools.cached_property
    def process(self) -> Process:
        laws = [Independent(law).distribution for law in self.states]
        padded = np.array([np.pad(law, (0, max(map(len, laws)) - len(law))) for law in laws])
        return Process.of(np.array([np.divide(row, math.fsum(row)) for row in self.transitions]), padded)

    def dump(self, embed: bool) -> Any:
        states = [Independent(law).dump(embed) for law in self.states]
        return {"transitions": [list(row) for row in self.transitions], "states": states}

    def scaled(self, load: float) -> Any:
        remainder(max(math.fsum(Independent(law).distribution[1:]) for law in self.states), load)  # The busiest binds.
        return Chain(self.transitions, tuple(Independent(law).scaled(load) for law in self.states))


@dataclass(frozen=True)
class Trace(Source):
    """Recorded counts, which are read once and then travel with the network. Models use their frequencies."""

    counts: Ints = field(compare=False, repr=False)
    origin: tuple[tuple[str, Any], ...] = field(compare=False)  # The keys that name the file, if any.
    digest: str
    # How the file was read. The defaults serve traces that earlier versions pickled.
    rows: int = field(default=0, compare=False, repr=False)
    seconds: float | None = field(default=None, compare=False, repr=False)
    read_as: str = field(default="", compare=False, repr=False)

    @classmethod
    def of(cls, counts: Ints, report: Report) -> "Trace":
        counts = counts.astype("<i8", copy=False)
        counts.flags.writeable = False
        digest = hashlib.sha256(counts.data).hexdigest()
        return cls(counts, tuple(report.keys.items()), digest, report.rows, report.seconds, report.read_as)

    @functools.cached_property
    def process(self) -> Process:
        return Process.independent(np.bincount(self.counts, minlength=2) / len(self.counts))

    @property
    def fingerprint(self) -> str:
        return self.digest

    def dump(self, embed: bool) -> Any:
        return {"counts": self.counts.tolist()} if embed or not self.origin else dict(self.origin)

    def scaled(self, load: float) -> Any:
        raise InputError("load cannot scale a recorded trace. Scale the counts in the file instead.")


def source_of(value: Law | Source) -> Source:
    """The source that a queue's `arrivals` or `channel` stands for."""
    return value if isinstance(value, Source) else Independent(value)


def check_total(probabilities: Sequence[float], field: str = "") -> None:
    if abs((total := math.fsum(probabilities)) - 1) > SUM_TOLERANCE:
        raise InputError(f"{field and field + ': '}the probabilities sum to {total:.8g}. Make them sum to 1.")


def mean(probabilities: Floats) -> float:
    return float(probabilities @ np.arange(len(probabilities)))


def remainder(busy: float, load: float, available: float = 1.0) -> float:
    """The probability left for no arrivals once the probability `busy` of some is multiplied by `load`."""
    if busy * load > available + 1e-12:
        raise InputError(
            f"load {load:g} needs a probability above 1. The most is {available / busy:.6g}; "
            "for more, give the network larger batches of arrivals."
        )
    return max(available - busy * load, 0.0)
