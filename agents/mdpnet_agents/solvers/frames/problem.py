"""`Problem`: the tables that the solvers need from a network or a general MDP.

Its `dynamics` advances slots, and its Bellman maps implement the operations in `maps`. The states are the
values of z, and every frame starts in state 0.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mdpnet_agents.solvers.frames.iteration import Iterate
from mdpnet_agents.solvers.frames.maps import Sinks
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network.support import COSTS, RADIO, SCHEDULES
from mdpnet_env.utils.arrays import Ints
from mdpnet_env.utils.checks import amount

DEFAULT_WINDOW = 50
MAX_WINDOW = 100_000
MAX_CELLS = 2**25  # Numbers in any one table: 256 MiB.
MAX_ELIMINATION = 10**10  # Multiplications in one linear solve: a second or two.
ANY_NETWORK = "index or backlog-weight"  # The agents to advise where no table applies.
# The Bellman maps take events as i.i.d. and seen, with their marginal laws.
FACTORED = SCHEDULES.handling("mdp", "max_loss", *COSTS).approximating("memory", "trace")  # Polynomial in N.
FRAMES = FACTORED.handling("links", *RADIO)  # These others are tabulated.
INDEPENDENT_FRAMES = FRAMES.without("memory")  # For what is proved of them. A trace counts as its frequencies.


class TableTooLargeError(TooLargeError):
    """A solver's table would be too large. `reason` says which, and `advice` what fits in its place."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason, self.advice = reason, advice

    def __str__(self) -> str:
        return f"{self.reason} {self.advice}"


def excess(size: int, maximum: int, need: str) -> str | None:
    """Describe a size that exceeds its maximum, or return None. `need` has {} in the place of the size."""
    return f"{need.format(amount(size))}; the limit is {maximum:,}." if size > maximum else None


def band_excess(states: int, lower: int, upper: int) -> str | None:
    """Say why policy iteration is too large for a state that can move this far down and up, or return None."""
    need = f"Policy iteration on {states:,} states needs {{}}"
    numbers = excess(states * (lower + 1 + upper), MAX_CELLS, f"{need} numbers a step")
    return numbers or excess(states * lower * upper, MAX_ELIMINATION, f"{need} multiplications a step")


class Problem(ABC):
    """A network or a general MDP, as the solvers of the frame problem J = ΨJ see it."""

    dynamics: Dynamics
    states: int
    fingerprint: str  # Equal for problems that behave alike.
    penalty_name: str  # What tables and plots call y₀.

    @abstractmethod
    def exact_map(self) -> Any:
        """Build the Bellman map Ψ over all events. Raises `TooLargeError` before memory is taken."""

    @abstractmethod
    def sampled_map(self, samples: int) -> Any:
        """Build a Bellman map over `samples` events, which the caller fills in and gives probabilities."""

    @abstractmethod
    def reach(self) -> tuple[int, int]:
        """Return how far down and how far up the state's number can move in a slot without a renewal."""

    @abstractmethod
    def largest_cost(self) -> float:
        """Return the paper's β: the largest size that y₀, any y_l or any d_n can have."""

    @abstractmethod
    def backup_size(self, samples: int | None) -> int:
        """Count the decisions that one backup weighs, over this many samples or else all events."""

    def step_seconds(self, samples: int | None, banded: bool) -> float:
        """Estimate the CPU time of one backup or, with `banded`, of one step of policy iteration."""
        if not banded:
            return 3e-9 * self.backup_size(samples)
        return 7e-9 * self.backup_size(samples) + 1.3e-10 * self.states * math.prod(self.reach())

    def advice(self) -> str:
        """Say what still works when one of this problem's tables is too large."""
        return "Use ssp or value_iteration, which solve no linear system."

    def twins(self) -> Ints:
        """Label the constraints, so that two share a label if a symmetry of the problem exchanges them."""
        return np.arange(len(self.dynamics.cost_names))

    def new_iterate(self, banded: bool) -> Iterate:
        """Allocate J = 0 and its scratch space, with the banded matrix of policy iteration if `banded`."""
        lower, upper = self.reach() if banded else (0, 0)
        if banded and (reason := band_excess(self.states, lower, upper)):
            raise TableTooLargeError(reason, self.advice())
        sinks = Sinks(np.zeros((self.states * banded, lower + 1 + upper)), lower, np.zeros((0, 0)))
        return Iterate(np.zeros(self.states), np.zeros(self.states), sinks)
