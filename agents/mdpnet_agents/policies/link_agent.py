"""Builds the `link-ppo` agent from its weights and the network's structure."""

import copy
from collections.abc import Mapping

import numpy as np

from mdpnet_agents.controllers import steering
from mdpnet_agents.controllers.base import NetworkAgent, Setting
from mdpnet_agents.controllers.warm_up import BACKLOG_PER_QUEUE
from mdpnet_agents.policies import link_rule as rule
from mdpnet_agents.policies.layers import pack
from mdpnet_agents.policies.learners import PORTABLE
from mdpnet_agents.policies.link_rule import LinkState
from mdpnet_agents.policies.outlook import new_outlooks
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_env.errors import InputError
from mdpnet_env.network import servers
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.structure import Structure
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array, Floats

FIRST_PRICES = 0.02, 0.8  # Of a limit, and of a packet in a stability queue.
HURRY = 2.0, 10.0, 3000.0  # From those guesses; see `LinkState.hurry`.
LEAST_HOLDING = 0.01  # A stability queue without a holding cost is given this share of the highest, or it would starve.


def cost_unit(model: NetworkDynamics) -> float:
    """The highest cost of a packet or a transmission. Prices and rewards are in this unit."""
    costs = model.queues["holding_cost"], model.delay_queues["drop_cost"], model.rules.links["cost"]
    return float(np.concatenate(costs).max()) or 1.0


def _wiring(model: NetworkDynamics) -> tuple[Array, Array]:
    """The rule's links and routes. Where chance routes a packet, the ways count alike.

    Idling can pay only if a packet has another link, would cost more where it goes, needs energy, or blocks a server.
    """
    described, count = Structure.of(model).links, len(model.names)
    hops = servers.hops(model.wires, count) if model.listed else [0] * count
    costs, lone = model.queues["holding_cost"], np.bincount(model.rules.links["queue"]) == 1
    lone &= not (model.listed and model.source.conflicts)
    links, routes = np.zeros(len(described), dtype=rule.LINK), list[tuple[int, int, float]]()
    for at, one in enumerate(described):
        share = 1 / (len(one.next) + one.leaves)
        routes += [(at, queue, share) for queue in one.next]
        shortcut = hops[one.queue] - share * sum(hops[queue] for queue in one.next)
        eager = lone[one.queue] and all(costs[queue] <= costs[one.queue] for queue in one.next)
        eager &= not one.energy
        links[at] = one.server or 0, 0.0, shortcut, eager
    links["share"] = 1 / np.bincount(links["pool"])[links["pool"]]
    return links, np.array(routes, dtype=rule.ROUTE)


def blank_state(model: NetworkDynamics, design: Design, budget: float | None, prices: Floats | None) -> LinkState:
    """A run's first state, with weights of 0 for `load` to fill. Without `prices` it guesses them, and hurries."""
    layout, count, own = model.layout, len(model.names), design.metadata
    stable, (links, routes) = max(layout.stability_count, 1), _wiring(model)
    budget = budget or BACKLOG_PER_QUEUE * stable
    guessed = np.append(steering.first_prices(model, *FIRST_PRICES), 1.0)
    *duals, budget_price = guessed if prices is None else np.maximum(prices, 0)
    steer = steering.new_steering(model, budget, np.array(duals), told=False)
    steer.prices[-1] = np.clip(budget_price, *steer.constraints[["least", "most"]][-1].item())
    queues = np.zeros(count, dtype=rule.QUEUE)
    queues["cost"], queues["mean"] = model.queues["holding_cost"] / cost_unit(model), 0.2
    queues["cost"][model.delay_count :].clip(LEAST_HOLDING, out=queues["cost"][model.delay_count :])
    queues["scale"] = np.r_[model.buffers, [20.0 if model.holding else budget / stable] * layout.stability_count]
    rows, owners = np.zeros((len(links), rule.FEATURES + rule.TERMS), dtype=np.float32), model.rules.links["queue"]
    rows[:, rule.DELAYED], rows[:, rule.HIDDEN], rows[:, rule.ONE] = owners < model.delay_count, model.hidden, 1.0
    sizes = np.split(layout.action_sizes, [model.rules.servers])
    widths = np.array([part.max(initial=1) for part in sizes], dtype=np.int64)
    zeros = {name: np.zeros(shape, np.float32) for name, shape in design.shapes().items()}
    tracking = bool(model.hidden or not own.embedding or model.limits["per_admitted"].any())
    memoryless = model.holding and not (tracking or model.delay_count or layout.limit_count)
    return LinkState(
        steering=steer,
        network=pack(zeros, design.layers()),
        context=pack(zeros, design.context_layers()),
        shown=rule.shown_whole(owners)[: None if design.context_layers() else 0],
        unit=cost_unit(model),
        priced=not model.holding and layout.stability_count > 0,
        tracking=tracking,
        sampling=False,
        hurry=np.array(HURRY) * [prices is None, 1.0, 1.0],
        queues=queues,
        links=links,
        routes=routes,
        firsts=np.unique(owners, return_index=True)[1].astype(np.int64),
        embeddings=np.zeros((len(links), own.embedding), dtype=np.float32),
        gains=np.zeros((len(links), rule.TERMS), dtype=np.float32),
        outlooks=new_outlooks(len(links)),
        rows=rows,
        pools=np.zeros((links["pool"].max() + 1, rule.POOLED)),
        channels=np.zeros(len(links)),
        logits=np.zeros((len(links), 2)),
        scores=np.zeros(widths.max()),
        seen=np.full(layout.size * memoryless, np.nan),
        widths=widths,
        masks=np.zeros(int(widths @ [len(part) for part in sizes]), dtype=np.bool_),
        choices=np.zeros_like(layout.action_sizes),
        log_chances=np.zeros(len(layout.action_sizes)),
        key=np.zeros(1, dtype=np.int64),
    )


def load(state: LinkState, design: Design, weights: Mapping[str, Array]) -> None:
    """Put a policy's weights into the state, and so into every copy that `fresh` has made of it."""
    state.network.weights[:] = pack(weights, design.layers()).weights
    state.context.weights[:] = pack(weights, design.context_layers()).weights
    state.embeddings[:], state.gains[:] = weights["embeddings"], weights["gains"]


def fresh(state: LinkState) -> LinkState:
    """A copy that shares what no run changes."""
    shared = state.steering.rules, state.network.weights, state.embeddings, state.gains, state.links, state.routes
    return copy.deepcopy(state, {id(part): part for part in (*shared, state.context.weights, state.shown)})


class LinkAgent(NetworkAgent):
    """Acts by a saved `link-ppo` policy. Its weights stay fixed, and its prices go on moving."""

    def __init__(self, setting: Setting, saved: SavedPolicy, seed: int = 0, budget: float | None = None) -> None:
        super().__init__(setting)
        self.metadata = own = saved.design.metadata
        own.learner.check_network(own.algorithm, self.dynamics)
        if not own.portable:
            saved.design.check_fit(self.dynamics)
            if saved.design.config.dynamics.holding != self.dynamics.holding:
                raise InputError(
                    "Only one of this network and the policy's has holding costs on stability queues. Train link-ppo "
                    "on this network."
                )
        else:
            PORTABLE.require("A policy with any_network=true", self.dynamics, "Train link-ppo on this network.")
        budget = own.stability_backlog if budget is None else checks.real("stability_backlog", budget, 0.01, 1e9)
        self._start = blank_state(self.dynamics, saved.design, budget, saved.weights.get("prices"))
        self._start.key[0] = checks.whole("seed", seed, 0, 2**63 - 1)
        load(self._start, saved.design, saved.weights)

    def new_state(self) -> LinkState:
        return fresh(self._start)

    def _new_sampler(self) -> "LinkAgent | None":
        if self._start.sampling:
            return None
        sampler = copy.copy(self)
        sampler._start, sampler._memory = self._start._replace(sampling=True), None
        return sampler
