"""`tuned-backpressure`: backpressure with two weights and a bias for each link, and an exponent, found by CMA-ES.

All the candidates of a generation meet the same events, from the same backlogs. Those are where the last generation's
mean rule left off, so a rule that slowly starves a queue is soon judged on a long one.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from mdpnet_agents.controllers import pressure
from mdpnet_agents.controllers.base import NetworkAgent, Setting, act
from mdpnet_agents.controllers.pressure import BIAS, OWN, PressureState
from mdpnet_agents.solvers.holding.solution import shipped_file
from mdpnet_agents.utils import cache
from mdpnet_agents.utils.files import errors_at, write_atomically
from mdpnet_agents.utils.progress import Progress, core_count, preparing
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Outcome
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network.capacity import utilisation_of
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils import checks, config_files, fields
from mdpnet_env.utils.arrays import Floats, Ints

SHIPPED = Path(__file__).with_name("tuned_presets")  # scripts/holding_suite.py writes them.
WORK = 1e10  # Slots times the queues, links and servers: about three CPU minutes.
GENERATIONS = (20, 400)
STEP = 0.3
STARTS = (
    (1.0, 0.0, 0.0),
    (1.0, 1.0, 0.0),
    (0.5, 0.5, 0.0),
    (0.3, 0.0, 1.0),
)  # Exponents, biases for a hop, and biases.

_Numbers = list[Annotated[float, fields.real(-checks.MAX_REAL)]]


class Rule(fields.Table):
    """A link's weight is gain × channel × (own·h·Wᵉ − onward·h′·W′ᵉ + bias·h). It is also the saved file."""

    format: Literal[1] = 1
    exponent: Annotated[float, fields.real(0.01, 10)]
    own: _Numbers
    onward: _Numbers
    bias: _Numbers


def _weights(model: NetworkDynamics) -> Floats:
    """h, with the least holding cost for a queue that has none, so that it is served too."""
    costs = model.queues["holding_cost"]
    return np.where(costs > 0, costs, min(costs[costs > 0], default=1.0))


def _state(model: NetworkDynamics, rule: Rule) -> PressureState:
    state = pressure.pressure_state(model, onward=True, exponent=rule.exponent, idle=True, greedy=True)
    weights, routes = _weights(model), model.routes
    state.terms[:, [OWN, BIAS]] = np.c_[rule.own, rule.bias] * weights[model.rules.links["queue"], None]
    state.routes["chance"] = routes["chance"] * weights[routes["queue"]] * np.take(rule.onward, routes["link"])
    return state


@long_kernel
def _play(
    agent: Any, prices: Floats, latent: Ints, now: Floats, action: Ints, outcome: Outcome, key: int, slots: int
) -> float:
    """The mean of y₀ + prices·Θ over a run from the backlogs in `now`."""
    rules, total = agent.rules, 0.0
    for slot in range(slots):
        dynamics.draw_event(rules, key, slot, latent, now)
        act(agent, now, action)
        dynamics.reveal(rules, action, latent, now)
        total += dynamics.carry_out(rules, key, slot, now, action, outcome)
        dynamics.update_queues(rules.layout, now, outcome.costs, 1.0)
        for at in range(len(prices)):
            total += prices[at] * now[rules.layout.stability + at]
    return total / slots


class _Search:
    """A point lists the logarithms of the exponent, the own weights and the onward ones in use, and then the biases."""

    def __init__(self, model: NetworkDynamics, V: float, seed: int) -> None:
        self.model, self.routed, self.links = model, np.unique(model.routes["link"]), len(model.rules.links)
        free = model.queues["holding_cost"][model.delay_count :] == 0
        self._prices = free / max(V, 1.0) if free.any() else np.zeros(0)  # Or a rule could starve those queues.
        self._generator = np.random.default_rng([seed, 5])  # Its keys are no seed's.
        self.backlogs = np.zeros(model.layout.size)

    def rule(self, point: Floats) -> Rule:
        (exponent,), own, used = np.split(np.exp(point[: -self.links].clip(-20, 20)), [1, 1 + self.links])
        onward = np.ones(self.links)
        onward[self.routed] = used
        bias = point[-self.links :].tolist()
        return Rule(exponent=np.clip(exponent, 0.05, 4), own=own.tolist(), onward=onward.tolist(), bias=bias)

    def start(self, exponent: float, hops: float, bias: float) -> Floats:
        biases = bias + hops * pressure.shortcuts(self.model)
        return np.concatenate([[math.log(exponent)], np.zeros(self.links + len(self.routed)), biases])

    def costs(self, points: list[Floats], slots: int, pool: ThreadPoolExecutor) -> list[float]:
        """Each point's cost on the same new events. The backlogs move on to where the last point's run ends."""
        model, key = self.model, streams.new_key(self._generator)
        ends = [self.backlogs.copy() for _ in points]

        def cost(point: Floats, now: Floats) -> float:
            scratch = np.zeros_like(model.layout.action_sizes), model.new_outcome()
            return _play(_state(model, self.rule(point)), self._prices, model.new_latent(), now, *scratch, key, slots)

        self.backlogs = ends[-1]
        return list(pool.map(cost, points, ends))


def _run_length(model: NetworkDynamics) -> float:
    """Several times the slots that the network takes to forget its state."""
    try:
        load = utilisation_of(model, lambda low, high: high < 1.01 * low)
    except TooLargeError:
        load = 0.9
    arrivals = float(model.means[0].sum())
    return float(200 / (1 - np.clip(load, 0.8, 0.96)) ** 2 / np.clip(arrivals, 0.01, 1) ** 0.5)


def _tune(model: NetworkDynamics, V: float, effort: float, seed: int, progress: Progress) -> dict[str, Any]:
    from cmaes import CMA, SepCMA

    search, size = _Search(model, V, seed), len(model.names) + len(model.rules.links) + model.rules.servers
    starts = [search.start(*one) for one in STARTS]
    population = int(np.clip(len(starts[0]) // 5, 12, 48))
    trials, length = effort * WORK / size / (population + 1), _run_length(model)
    generations = int(np.clip(trials / length, GENERATIONS[0], max(effort * GENERATIONS[1], GENERATIONS[0])))
    slots = max(int(min(trials / generations, 4 * length)), 10)
    with ThreadPoolExecutor(core_count()) as pool, threadpool_limits(1, "blas"):
        first = starts[int(np.argmin(search.costs(starts, 10 * slots, pool)))]
        optimiser = (CMA if len(first) <= 40 else SepCMA)(first, STEP, seed=seed, population_size=population)
        means, search.backlogs[:] = [first], 0.0
        for generation in range(generations):
            progress(generation / (generations + 1))
            points = [optimiser.ask() for _ in range(population)]
            costs = search.costs([*points, means[-1]], slots, pool)[:-1]
            optimiser.tell(list(zip(points, costs, strict=True)))
            means.append(np.mean([points[at] for at in np.argsort(costs)[: population // 2]], axis=0))
        # The mean of late generations is rid of their noise. A longer run chooses among such means and the start.
        finals = [np.mean(means[-max(generations // part, 1) :], axis=0) for part in (2, 5, 20)] + [first]
        search.backlogs[:] = 0.0
        return search.rule(finals[int(np.argmin(search.costs(finals, 20 * slots, pool)))]).model_dump()


def _read(path: Path, links: int) -> Rule:
    table = config_files.read_document(path, "tuned rule")
    with errors_at(path):
        rule = fields.validated(Rule, table)
        if {len(rule.own), len(rule.onward), len(rule.bias)} != {links}:
            raise InputError(f"own, onward and bias need a number for each of {links:,} links. Tune on this network.")
    return rule


class TunedBackpressure(NetworkAgent):
    """Backpressure with each link's weights tuned on the model: the baseline to beat under holding costs."""

    def __init__(self, setting: Setting, *, effort: float = 1, seed: int = 0, file: str | None = None) -> None:
        super().__init__(setting)
        model, effort, seed = (
            self.dynamics,
            checks.real("effort", effort, 1e-4, 1000),
            checks.whole("seed", seed, 0, 2**32 - 1),
        )
        if file is not None:
            self.rule = _read(Path(str(file)).expanduser(), len(model.rules.links))
        elif (effort, seed) == (1, 0) and (path := shipped_file(SHIPPED, model)):
            self.rule = _read(path, len(model.rules.links))
        else:
            V = 0.0 if model.queues["holding_cost"][model.delay_count :].all() else setting.V
            key = ["tuned", setting.problem.fingerprint, V, effort, seed]
            with preparing("Tuning backpressure") as progress:
                self.rule = Rule(**cache.cached(key, lambda: _tune(model, V, effort, seed, progress)))

    def new_state(self) -> PressureState:
        return _state(self.dynamics, self.rule)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON, which the option `file` reads."""
        write_atomically(Path(path), self.rule.model_dump_json(indent=1).encode() + b"\n")
