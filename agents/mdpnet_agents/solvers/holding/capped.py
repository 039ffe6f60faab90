"""Policy iteration on a network whose stability queues are capped, with the caps raised until the value settles.

Packets past a cap vanish. The capped network can copy any policy of the real one and hold no more, so its optimum is a
lower bound. So is min(Th − h) for any relative values h, with T the Bellman map, and that is the value reported.

A cap flatters the value by about the packets that vanish there in a slot, times what one more packet costs in the long
run. Each cap is raised until that is negligible.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from mdpnet_agents.solvers.holding.lattice import Equations
from mdpnet_agents.solvers.holding.tabulation import Table
from mdpnet_env.compile.jit import kernel, unsigned
from mdpnet_env.errors import UnsolvedError
from mdpnet_env.utils.arrays import Array, Flags, Floats, Ints

MAX_STEPS = 200
MOST_WASTED = 3_000_000  # States, summed over the steps whose equations were not solved. Those are the slowest.
LEAK = 1e-7  # A discount in each step's equations, which keeps them regular. It does not move the fixed point.


class Box(NamedTuple):
    """The states under some caps, numbered row-major, and a policy's moves."""

    cases: Ints  # (states,)
    held: Floats  # (states,): the holding cost of the backlogs.
    targets: Array  # (states, shifts): where each shift leads.
    moves: Floats  # (states, shifts): the policy's chance of each.


@kernel
def _improve(table: Table, box: Box, values: Floats, worth: Floats, gains: Floats) -> None:
    """Make the policy greedy, and write Th − h. `worth` is scratch, two rows by option."""
    for state in range(len(values)):
        case, total = box.cases[state], box.held[state]
        for move in range(box.moves.shape[1]):
            box.moves[state, move] = 0.0
        for option in table.offered[case]:
            if option < 0:
                break
            cost = table.costs[option]
            for at in range(table.starts[option], table.starts[option + 1]):
                cost += table.shares[at] * (values[unsigned(box.targets[state, table.moves[at]])] - values[state])
            worth[0, option], worth[1, option] = cost, 0.0
        for event in range(len(table.chances)):
            menu, best, least = table.menus[case, event], 0, math.inf
            for at in range(len(menu)):
                if menu[at] < 0:
                    break
                cost = worth[0, unsigned(menu[at])]
                best, least = at if cost < least else best, min(cost, least)
            total += table.chances[event] * least
            worth[1, unsigned(menu[best])] += table.chances[event]
        for option in table.offered[case]:
            if option < 0:
                break
            for at in range(table.starts[option], table.starts[option + 1]):
                box.moves[state, table.moves[at]] += worth[1, option] * table.shares[at]
        gains[state] = total


class CappedSolver:
    """The network under one choice of caps, with its relative values."""

    def __init__(self, table: Table, costs: Floats, caps: Ints, start: "CappedSolver | None") -> None:
        self.table, self.caps, self.shape = table, caps, tuple((caps + 1).tolist())
        self._levels = levels = np.indices(self.shape, dtype=np.int32).reshape(len(caps), -1)
        targets = np.empty((levels.shape[1], len(table.shifts)), dtype=np.int32)
        for move, shift in enumerate(table.shifts):
            targets[:, move] = np.ravel_multi_index(levels + shift[:, None], self.shape, "clip")
        cases = np.asarray(np.ravel_multi_index(levels, table.reach + 1, "clip"), dtype=np.int64)
        self._box = Box(cases, costs @ levels, targets, np.zeros(targets.shape))
        self.values = np.sqrt(costs * costs.max()) @ levels**2.0
        if start is not None:  # Relative values grow with the square of the backlogs.
            stretch = caps / start.caps
            spread = ndimage.map_coordinates(
                start.values.reshape(start.shape), levels / stretch[:, None], order=1, mode="nearest"
            )
            self.values = stretch.max() ** 2 * spread

    def _gains(self) -> Floats:
        """Th − h. It makes the policy greedy."""
        gains = np.empty(len(self.values))
        _improve(self.table, self._box, self.values, np.zeros((2, len(self.table.costs))), gains)
        return gains

    def _system(self) -> sparse.csr_matrix:
        """I − (1 − `LEAK`)·P for the present policy."""
        box = self._box
        starts = np.arange(len(box.moves) + 1) * box.moves.shape[1]
        moves = sparse.csr_matrix((box.moves.ravel(), box.targets.ravel(), starts), (len(box.moves),) * 2, copy=True)
        moves.eliminate_zeros()
        return sparse.identity(len(box.moves), format="csr") - (1 - LEAK) * moves

    def solve(self, tolerance: float, on_step: Callable[[], None]) -> tuple[float, float]:
        """Iterate until the policy's cost is within this share of the bound, or it stalls.

        Returns the bound and that distance.
        """
        wasted = 0
        for _ in range(MAX_STEPS):
            gains, rounding = self._gains(), 4 * np.finfo(float).eps * np.abs(self.values).max()
            bound, gap = float(gains.min() - rounding), float(np.ptp(gains))
            on_step()
            if gap <= tolerance * bound + 4 * rounding or wasted > MOST_WASTED:
                break
            equations = Equations(self._system(), np.ones(len(gains)), np.eye(1, len(gains))[0], self.shape)
            step = equations.solve(gains - np.median(gains), 1e-3)
            self.values += gains / 2 if step is None else step  # Or else a damped step of value iteration.
            self.values -= self.values[0]
            wasted += len(gains) * (step is None)
        return bound, gap

    def flattery(self, capped: Flags) -> Floats:
        """For each queue, an estimate of how much its cap lowers the value."""
        empty = np.eye(1, len(self.values))[0]
        law = Equations(self._system().T.tocsr(), empty, np.ones(len(empty)), self.shape).solve(empty, 1e-11, 240)
        if law is None:
            raise UnsolvedError("The stationary law under the caps was not found.")
        values, errors = self.values.reshape(self.shape), np.zeros(len(self.caps))
        for queue in np.flatnonzero(capped):
            near = np.flatnonzero(self._levels[queue] + self.table.shifts[:, queue].max() > self.caps[queue])
            excess = np.maximum(self._levels[queue, near, None] + self.table.shifts[:, queue] - self.caps[queue], 0)
            steepest = np.diff(values, axis=queue).max(axis=queue, keepdims=True)
            prices = np.broadcast_to(steepest, self.shape).ravel()[near]
            errors[queue] = (abs(law[near]) * prices) @ (self._box.moves[near] * excess).sum(axis=1) / law.sum()
        return errors
