"""The joint MDP of a few queues, kept as its queues' tables and the schedules that tie them together."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mdpnet_agents.solvers.queues.kronecker import Kronecker
from mdpnet_agents.solvers.queues.model import QueueModel
from mdpnet_agents.solvers.queues.product_kernels import Menu
from mdpnet_agents.solvers.queues.tables import QueueTables, Step, table_cells
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network import events
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Floats, Ints
from mdpnet_env.utils.checks import amount

MAX_QUEUES = 12
MAX_STATES = 1_000_000
MAX_CELLS = 4_000_000  # In all the steps of one queue.
MAX_CASES = 100_000  # Scenarios × schedules.

_Draw = tuple[int | None, int | None]  # A and S, where they are drawn.


def _refuse(size: int, most: int, unit: str) -> None:
    if size > most:
        raise TooLargeError(f"The joint solver would need {amount(size)} {unit}; the most is {most:,}.")


def can_share(rules: Rules, queues: Sequence[int]) -> bool:
    """Whether these queues can be served in one slot."""
    clash = len(rules.conflicts) and any(rules.conflicts[pair] for pair in itertools.combinations(queues, 2))
    return len(queues) <= rules.servers and not clash


def full_schedules(rules: Rules, queues: Sequence[int]) -> list[tuple[int, ...]]:
    """The sets of these queues that can be served together and have no room for another that needs no energy.

    No other set is needed. Serving one more such queue leaves every backlog and cost at most what it was, and a
    scheduler is free to ignore what it learns.
    """
    fits = functools.partial(can_share, rules)
    free = [queue for queue in queues if not rules.links[queue]["energy"]]
    return [
        chosen
        for size in range(min(rules.servers, len(queues)) + 1)
        for chosen in itertools.combinations(queues, size)
        if fits(chosen) and not any(fits((*chosen, other)) for other in free if other not in chosen)
    ]


class Product:
    """The product of the queues' MDPs. A joint state is numbered with the last queue's state running fastest.

    Without `claims`, a packet that overflows a cap is charged and gone. Such a model suits a controller, not a bound.

    Raises:
        TooLargeError: Before memory is taken, if the product could not be held.
    """

    def __init__(self, dynamics: NetworkDynamics, models: Sequence[QueueModel], claims: bool = True) -> None:
        self.dynamics, self.models = dynamics, models
        self.shape = [math.prod(model.shape) for model in models]
        self.states = math.prod(self.shape)
        _refuse(len(models), MAX_QUEUES, "queues")
        _refuse(self.states, MAX_STATES, "states")
        draws = [1 if model.pairs is None else int(np.count_nonzero(model.pairs)) for model in models]
        _refuse(max(map(int.__mul__, draws, map(table_cells, models))), MAX_CELLS, "numbers for one queue")
        self._power = dynamics.limits[len(dynamics.queue_limits) :]
        self._costs = 1 + max(len(model.rows) for model in models) + len(self._power)
        links = dynamics.rules.links.copy()
        links["energy"] *= len(self._power)  # It has a column only under a limit.
        self._tables = [QueueTables(one, claims, self._costs, link) for one, link in zip(models, links, strict=False)]
        situations = [table.advance.shape[1] for table in self._tables]
        self.situations = math.prod(situations)
        self.expect = Kronecker(situations, [(axis, table.advance) for axis, table in enumerate(self._tables)])
        self.settle: dict[
            tuple[int, ...], Kronecker
        ] = {}  # By the served queues that chance settles, from states to plans.
        self.menu = self._menu(np.array(situations, dtype=np.int64))

    @property
    def entries(self) -> int:
        """The most entries in a policy's matrix."""
        return self.situations * min(len(self.menu.origins), len(self.menu.chances))

    @property
    def move_work(self) -> int:
        """About the nanoseconds that one slot under a fixed policy takes, for all states."""
        linear = sum(part.work + math.prod(part.shape) for part in self.settle.values()) + self.expect.work
        return 40_000 + linear + self.entries + 2 * self.situations + 4 * self.states

    @property
    def backup_work(self) -> int:
        """The same for finding the greedy policy."""
        menu = self.menu
        choices = math.prod(model.arrivals.laws.shape[1] / 2 + 0.5 for model in self.models if model.delayed)
        each = (3 + 2 * choices) * menu.first_rows.size + 2 * len(menu.offered)
        return 200_000 + self.move_work + int(self.situations * each)

    @property
    def sweep_work(self) -> float:
        """A slot under a fixed policy, with its usual share of the greedy steps."""
        return self.move_work + self.backup_work / 40

    @functools.cached_property
    def held(self) -> Floats:
        """(states,): the sum of the stability queues' levels."""
        levels = [np.arange(size) * (model.top + 1) // size * (not model.delayed) for size, model in self._sized()]
        return np.asarray(functools.reduce(np.add.outer, levels), dtype=np.float64).ravel()

    def _sized(self) -> Iterator[tuple[int, QueueModel]]:
        return zip(self.shape, self.models, strict=True)

    def _scenarios(self) -> Iterator[tuple[float, bool, Sequence[_Draw]]]:
        """The chance, the renewal flag and each queue's draw."""
        count, rules = len(self.models), self.dynamics.rules
        schedules = sum(math.comb(count, size) for size in range(min(rules.servers, count) + 1))
        draws: list[Sequence[_Draw]]
        if self.dynamics.source.events:
            _refuse(len(self.dynamics.source.events) * schedules, MAX_CASES, "pairs of an event and a schedule")
            chances, rows = events.joint_rows(self.dynamics.source)
            draws = [list(zip(row[:count], row[count:], strict=True)) for row in rows.tolist()]
        else:
            laws = [table.model.channel.distribution if table.drawn else np.ones(1) for table in self._tables]
            _refuse(events.outcome_count(laws) * schedules, MAX_CASES, "pairs of an event and a schedule")
            chances, rows = events.product_outcomes(laws)
            drawn = [table.drawn for table in self._tables]
            draws = [
                [(None, one if kept else None) for one, kept in zip(row, drawn, strict=True)] for row in rows.tolist()
            ]
        phi = self.dynamics.renewal_probability if rules.delay_count else 0.0
        for renewal, share in ((False, 1 - phi), (True, phi)):
            yield from (
                (share * chance, renewal, draw) for chance, draw in zip(chances, draws, strict=True) if share * chance
            )

    def _settling(self, served: tuple[int, ...]) -> Kronecker:
        """Served queues shrink first and grow last, which keeps the arrays in between small."""
        hidden = [(axis, table) for axis, table in enumerate(self._tables) if table.model.hidden]
        factors = [(axis, table.sending[1]) for axis, table in hidden if axis in served]
        factors += [(axis, table.aging) for axis, table in hidden if axis not in served]
        growing = [(axis, self._tables[axis].sending[0] if hidden else self._tables[axis].trying) for axis in served]
        return Kronecker(self.shape, factors + growing)

    def _menu(self, situations: Ints) -> Menu:
        steps: list[Step] = []
        owners: list[int] = []
        origins: dict[tuple[int, ...], int] = {}

        @functools.cache
        def first_row(queue: int, renewal: bool, served: bool, arrived: int | None, offered: int | None) -> int:
            steps.append(self._tables[queue].step(renewal, served, arrived, offered))
            owners.extend([queue] * len(steps[-1].counts))
            return len(owners) - len(steps[-1].counts)

        schedules = functools.cache(functools.partial(full_schedules, self.dynamics.rules))
        options: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
        chances, starts, offered = [], [0], []
        for chance, renewal, draws in self._scenarios():
            for served in schedules(tuple(queue for queue, draw in enumerate(draws) if draw[1] != 0)):
                rows = tuple(
                    first_row(
                        queue, renewal and model.delayed, queue in served, draw[0], draw[1] if queue in served else 0
                    )
                    for queue, (model, draw) in enumerate(zip(self.models, draws, strict=True))
                )
                probed = tuple(queue for queue in served if self.models[queue].hidden or self.models[queue].success < 1)
                if probed not in origins:
                    origins[probed] = sum(math.prod(part.shape) for part in self.settle.values())
                    self.settle[probed] = self._settling(probed)
                offered.append(options.setdefault((probed, rows), len(options)))
            chances.append(chance)
            starts.append(len(offered))

        width = max(step.plans.shape[1] for step in steps)
        columns = np.zeros((len(self.models), self._costs), dtype=np.int64)
        for queue, model in enumerate(self.models):
            columns[queue, 1 : 1 + len(model.rows)] = 1 + model.rows
        for limit in self._power:  # Each queue has an equal part of what is allowed.
            columns[:, -1] = len(self.dynamics.limits)
            for step in steps:
                step.costs[..., -1] -= limit["allowed"] / len(self.models)
        shapes = [self.settle[probed].shape for probed, _ in options]
        return Menu(
            situations=situations,
            counts=np.concatenate([step.counts for step in steps], dtype=np.int64),
            owners=np.array(owners, dtype=np.int64),
            plans=np.concatenate([_padded(step.plans, width) for step in steps], dtype=np.int64),
            costs=np.concatenate([_padded(step.costs, width) for step in steps]),
            columns=columns,
            first_rows=np.array([rows for _, rows in options], dtype=np.int64),
            strides=np.array(
                [[math.prod(shape[axis + 1 :]) for axis in range(len(shape))] for shape in shapes], np.int64
            ),
            origins=np.array([origins[probed] for probed, _ in options], dtype=np.int64),
            chances=np.array(chances),
            starts=np.array(starts, dtype=np.int64),
            offered=np.array(offered, dtype=np.int64),
        )


def _padded(table: Array, width: int) -> Array:
    padded = np.zeros((len(table), width, *table.shape[2:]), dtype=table.dtype)
    padded[:, : table.shape[1]] = table
    return padded
