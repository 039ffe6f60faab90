"""Raises the caps until the value settles, and keeps the result on disk. Those of the presets are shipped."""

import base64
import functools
import json
import lzma
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mdpnet_agents.solvers.holding.capped import CappedSolver
from mdpnet_agents.solvers.holding.tabulation import Table, reach_of, refuse, tabulate
from mdpnet_agents.utils import cache
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import TooLargeError, UnsupportedError
from mdpnet_env.network.capacity import utilisation_of
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import Network, fingerprint
from mdpnet_env.network.support import ANY_LINKS, ENERGY
from mdpnet_env.utils.arrays import Floats, Ints

CAPPED = ANY_LINKS.handling(*ENERGY).without("hidden", "memory", "trace")
SHIPPED = Path(__file__).with_name("presets")  # scripts/holding_suite.py writes them.
FULL, QUICK = 80.0, 4.0  # About the CPU seconds that the largest caps may take. They are counted, and not timed.
MAX_STATES, MAX_CELLS = 1_900_000, 25_000_000
AIM, SETTLED = 5e-6, 3e-4  # The caps' estimated error, as a share of the value: where they stop, and what is accepted.
ZERO = 1e-7  # Of the largest holding cost.
GROWTH = 1.5
_SMALL = 4000  # Up to this many states only the caps that matter grow. Later all do, which keeps the policy's shape.
_STATE_SECONDS, _OPTION_SECONDS = 4e-5, 1e-8
_STEPS = 64  # Relative values are kept in these parts of the least holding cost.


class Solution(NamedTuple):
    """The best policy under the last caps. It is JSON data."""

    value: float  # A lower bound on the optimum.
    error: float  # An estimate of how far the optimum lies above it.
    caps: list[int]
    shape: list[int]  # Of the part of the box whose relative values are kept. Near a cap they are distorted.
    packed: str

    @property
    def settled(self) -> bool:
        return self.error <= SETTLED * self.value

    def values(self, model: NetworkDynamics) -> Floats:
        steps = np.frombuffer(lzma.decompress(base64.b85decode(self.packed)), "<i4").reshape(self.shape)
        return np.asarray(steps.cumsum(axis=-1, dtype=np.int64).cumsum(axis=-1).cumsum(axis=0) * _unit(model))


def _unit(model: NetworkDynamics) -> float:
    costs = model.queues["holding_cost"][model.delay_count :]
    return float(max(costs.min(), 0.01 * costs.max())) / _STEPS


def _solution(model: NetworkDynamics, solver: CappedSolver, value: float, error: float) -> Solution:
    """Values grow like a square, so their differences are small and compress well."""
    shape = (solver.caps - solver.caps // 3 * (1 - model.queues["delayed"]) + 1).tolist()
    steps = np.rint(solver.values.reshape(solver.shape)[tuple(map(slice, shape))] / _unit(model))
    for axis in (0, -1, -1):
        steps = np.diff(steps, axis=axis, prepend=0)
    packed = base64.b85encode(lzma.compress(steps.astype("<i4").tobytes())).decode()
    return Solution(value, error, solver.caps.tolist(), shape, packed)


def load_of(model: NetworkDynamics) -> float:
    """The utilisation, once the network is known to suit the solver."""
    CAPPED.require("The optimum under holding costs", model)
    if len(model.limits):
        raise UnsupportedError(f"The optimum under holding costs does not support limits ({model.cost_names[0]}).")
    if free := [
        name for name, one in zip(model.names, model.queues, strict=True) if not one["delayed"] + one["holding_cost"]
    ]:
        raise UnsupportedError(f"The optimum needs a holding_cost on every stability queue, and {free[0]!r} has none.")
    served = model.rules.links["queue"][model.yields * model.means[1, : len(model.yields)] > 0]
    load = utilisation_of(model, lambda low, high: high < 1.001 * low and (low < 1) == (high < 1))
    if load < 1 and (stuck := np.setdiff1d(np.arange(model.delay_count, len(model.names)), served)).size:
        raise UnsupportedError(f"The queue {model.names[stuck[0]]!r} can never be served. Remove it for the optimum.")
    return load


def _states(caps: Ints) -> int:
    return math.prod((caps + 1).tolist())


def _grown(caps: Ints, growing: Any, most: float) -> Ints:
    """The next caps: as large as `GROWTH` and the most states allow."""
    factor = min(GROWTH, (most / _states(caps)) ** (1 / growing.sum()))
    return np.where(growing, np.floor((caps + 1) * factor) - 1, caps).astype(np.int64)


def _raise_caps(model: NetworkDynamics, table: Table, most: float, progress: Progress) -> Solution:
    capped, solver, done = model.queues["delayed"] == 0, None, 0.0
    caps = table.reach + capped * max(int(1000 ** (1 / len(capped))), 3)
    value, error = 0.0, math.inf
    while True:
        earlier, solver, steps = solver, CappedSolver(table, model.queues["holding_cost"], caps, solver), 0

        def on_step(start: float = done, stop: float = max(done, _states(caps) / most)) -> None:
            nonlocal steps
            steps += 1
            progress(start + (stop - start) * steps / (steps + 4))

        bound, gap = solver.solve(AIM / 10, on_step)
        if earlier and gap > error:  # It stalled, and knows less than the smaller caps did.
            return _solution(model, earlier, max(value, 0.0), float(error))
        value, errors = bound, solver.flattery(capped)
        error, done = errors.sum() + gap, max(done, _states(caps) / most)
        if max(value, error) < ZERO * model.queues["holding_cost"].max():  # Every packet can leave as it comes.
            return _solution(model, solver, 0.0, 0.0)
        growing = capped & ((errors >= errors.max() / 30) | (_states(caps) > _SMALL))
        if error <= AIM * value or ((larger := _grown(caps, growing, most)) < 1.05 * caps)[growing].all():
            return _solution(model, solver, max(value, 0.0), float(error))
        caps = larger


def _solve(model: NetworkDynamics, seconds: float, progress: Progress) -> Solution:
    room = math.ceil(6 / (1 - load_of(model)))  # Few networks settle with less.
    least = _states(reach_of(model) + room * (1 - model.queues["delayed"]))
    refuse(least, min(MAX_STATES, seconds / _STATE_SECONDS), "states")
    table = tabulate(model)
    each = _STATE_SECONDS + _OPTION_SECONDS * table.menus[0].size
    refuse(least, most := min(MAX_STATES, MAX_CELLS / len(table.shifts), seconds / each), "states")
    with threadpool_limits(1, "blas"):
        return _raise_caps(model, table, most, progress)


def solve(model: NetworkDynamics, progress: Progress, seconds: float = FULL) -> Solution:
    """Solve a network whose utilisation is below 1. With `QUICK`, the value may not have settled.

    Raises:
        TooLargeError: The states do not fit.
        UnsupportedError: The network has limits, memory, or a stability queue without a holding cost.
    """
    key = ["capped", fingerprint(model.source), seconds]
    found = Solution(*cache.cached(key, lambda: _solve(model, seconds, progress)))
    if seconds == FULL and not found.settled:
        raise TooLargeError(
            f"The optimum is at least {found.value:.6g}, but had not settled at the caps {found.caps}, the largest "
            "that it could solve. For a strong baseline, use tuned-backpressure."
        )
    return found


@functools.cache
def _presets(folder: Path) -> dict[str, Path]:
    return {fingerprint(Network.load(path.stem)): path for path in folder.glob("[a-z]*")}


def shipped_file(folder: Path, model: NetworkDynamics) -> Path | None:
    """The file or folder in this one that is named after the preset that the network equals, if any."""
    return _presets(folder).get(fingerprint(model.source))


def shipped(model: NetworkDynamics) -> Solution | None:
    path = shipped_file(SHIPPED, model)
    return Solution(**json.loads(path.read_text(encoding="utf-8"))) if path else None
