"""The interface through which environments and compiled runs play a network or a general MDP.

A run's state is its observation `[event, renewal flag, z, X, Q, ages]`, its random key, its slot number and a *latent*
array of what the observation does not show, such as the states of Markov chains. Each kind of problem
supplies a `Dynamics` for Python code, and for compiled code a NamedTuple of *rules* that has a `layout` field
and implements the operations below. docs/notation.md defines the symbols.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.utils.arrays import Array, Floats, Ints, Mask
from mdpnet_env.utils.checks import shown

DEFAULT_V = 100.0
MAX_FLAT_ACTIONS = 100_000
THETA_BOUND = float(2**53)


class Layout(NamedTuple):
    """The positions in an observation `[event, renewal flag, z, X, Q, ages]`.

    Compiled code reads the fields. Python code reads the properties, which name the parts and count them.
    """

    renewal: int  # The flag's index.
    theta: int  # Where Θ = (X, Q) begins.
    stability: int  # Where Q begins.
    ages: int  # Where Θ ends, and the counts by age of the queues with a deadline begin.
    size: int
    action_sizes: Ints  # (components,): the MultiDiscrete action space.

    @property
    def event(self) -> slice:
        """For a network, the arrivals A and then the channels S."""
        return slice(0, self.renewal)

    @property
    def state(self) -> slice:
        """z: for a network, the delay queues' backlogs."""
        return slice(self.renewal + 1, self.theta)

    @property
    def virtual_backlog(self) -> slice:
        """X."""
        return slice(self.theta, self.stability)

    @property
    def stability_backlog(self) -> slice:
        """Q."""
        return slice(self.stability, self.ages)

    @property
    def queues(self) -> slice:
        """Θ = (X, Q), which has an entry for each cost."""
        return slice(self.theta, self.ages)

    @property
    def event_size(self) -> int:
        return self.renewal

    @property
    def limit_count(self) -> int:
        """L."""
        return self.stability - self.theta

    @property
    def stability_count(self) -> int:
        """N."""
        return self.ages - self.stability


# The rows of `Outcome.flows`. The first three are by queue, and the column after the last queue's is the way out. The
# others are by server: the packets that it moved, and the column that they joined.
JOINED, SENT, UNCLAIMED, MOVED, TARGET = FLOW_ROWS = range(5)


class Outcome(NamedTuple):
    """The costs, drops and flows of one slot."""

    costs: Floats  # (L + N,): y₁…y_L, d₁…d_N.
    drops: Floats  # (K,): D. Empty for a general MDP.
    flows: Floats  # It has columns only where servers are listed.


class Scene(NamedTuple):
    """A slot to render: its observation and, once it has been played, the action and the drops."""

    slot: int
    observation: Floats
    action: Ints | None = None
    drops: Floats | None = None
    hidden: Floats | None = None  # (links, 4): each hidden channel's true value, last value seen, age and expectation.
    flows: Floats | None = None


def draw_event(rules: Any, key: int, slot: int, latent: Ints, observation: Floats) -> None:
    """Write the slot's event and renewal flag into the observation. Call it for each slot in turn, from slot 0."""
    raise NotImplementedError


def repair(rules: Any, observation: Floats, action: Ints) -> bool:
    """Turn an action from the space into the one carried out, in place. True if it was infeasible."""
    raise NotImplementedError


def reveal(rules: Any, action: Ints, latent: Ints, observation: Floats) -> None:
    """Put the hidden part of the event into the observation for `carry_out`. The next `draw_event` hides it again."""
    raise NotImplementedError


def carry_out(rules: Any, key: int, slot: int, observation: Floats, action: Ints, outcome: Outcome) -> float:
    """Apply a repaired action: move z and the ages, fill the outcome and return y₀. Θ and the event stay."""
    raise NotImplementedError


def fill_mask(rules: Any, observation: Floats, conserving: bool, multi: bool, scratch: Ints, mask: Mask) -> None:
    """Mark the allowed flat actions or, with `multi`, each component's. `scratch` is as long as an action."""
    raise NotImplementedError


@inline
def unflatten(sizes: Ints, index: int, action: Ints) -> None:
    """The action with this row-major index."""
    rest = np.uint32(index)  # Flat actions are few, and narrow division is several times faster.
    for component in range(len(sizes) - 1, 0, -1):
        size = np.uint32(sizes[component])
        action[component] = rest % size
        rest = np.uint32(rest // size)
    action[0] = rest


@inline
def flatten(sizes: Ints, action: Ints) -> int:
    index = 0
    for component in range(len(sizes)):
        index = index * sizes[component] + action[component]
    return index


@inline
def update_queues(layout: Layout, observation: Floats, costs: Floats, virtual_weight: float) -> float:
    """Θ′ = max(Θ + costs, 0). Returns the drift of ℒ = ½(w‖X‖² + ‖Q‖²)."""
    drift = 0.0
    theta = observation[layout.theta :]
    for at in range(layout.ages - layout.theta):
        before = theta[at]
        after = max(before + costs[at], 0.0)
        theta[at] = after
        drift += (virtual_weight if layout.theta + at < layout.stability else 1.0) * (after - before) * (after + before)
    return 0.5 * drift


class Dynamics(ABC):
    """One problem's sizes, names and compiled rules."""

    source: Any  # The `Network` or the general MDP.
    rules: Any
    layout: Layout
    renewal_probability: float
    cost_names: tuple[str, ...]
    high: Floats  # (layout.size,): the observation's upper bounds.
    delay_count: int  # K, the length of `Outcome.drops`.
    counts_packets: bool  # Q is a whole number.
    latent_size = 0
    hidden = False  # A channel shows only in the slot after it was picked.
    has_memory = False  # Some source is a Markov chain that is not i.i.d.
    has_traces = False
    listed = False  # It lists its servers, each with its links.
    holding = False  # Some stability queue has a holding cost.

    @property
    def low(self) -> Floats:
        """The observation's lower bounds."""
        return np.zeros(self.layout.size)

    @property
    def reachable(self) -> Floats:
        """The largest value of each entry that the rules can read. `high` is never 0, so it may be larger."""
        return self.high

    @property
    def spaces(self) -> Hashable:
        """Equal for two problems when one can stand in for the other in an environment or an agent."""
        return type(self), self.hidden, self.layout[:-1], self.reachable.tobytes(), self.layout.action_sizes.tobytes()

    def describe_spaces(self) -> str:
        bounds = shown(self.high[: self.layout.theta].astype(int).tolist())
        actions = shown(self.layout.action_sizes.tolist())
        details = f"events and z up to {bounds}" + (", with hidden channels" if self.hidden else "")
        return f"observations of {self.layout.size} numbers ({details}) and actions {actions}"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It never changes, and may hold long traces.

    def new_latent(self) -> Ints:
        return np.zeros(self.latent_size, dtype=np.int64)

    def new_outcome(self) -> Outcome:
        width = max(self.delay_count + self.layout.stability_count + 1, len(self.layout.action_sizes))
        flows = np.zeros((len(FLOW_ROWS), width if self.listed else 0))
        return Outcome(np.zeros(len(self.cost_names)), np.zeros(self.delay_count), flows)

    @abstractmethod
    def parts(self) -> dict[str, slice]:
        """The observation's parts by name, in order."""

    def split(self, observation: Array) -> dict[str, Array]:
        """The named parts of one observation or of a batch, as views."""
        return {name: observation[..., part] for name, part in self.parts().items()}


def flat_action_count(dynamics: Dynamics) -> int:
    return math.prod(dynamics.layout.action_sizes.tolist())


def needs_multi(dynamics: Dynamics) -> bool:
    """Whether `actions="multi"` is the usual form: servers are listed, or the flat actions are too many."""
    return dynamics.listed or flat_action_count(dynamics) > MAX_FLAT_ACTIONS
