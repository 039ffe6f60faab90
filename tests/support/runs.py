"""Long compiled runs of built-in agents, for tests that need no optimum or bound beside them."""

from typing import NamedTuple

import numpy as np

from mdpnet_agents import make_agent
from mdpnet_agents.evaluation.compiled_run import Rollout
from support.oracle import PAPER


class Run(NamedTuple):
    drops: float
    backlog: float  # The mean ΣQ.
    excess: float  # The most by which a limit was exceeded, as a share of the limit.


def long_run(name, network, slots, seed=0):
    agent = make_agent(name, network)
    rollout, dynamics = Rollout(agent.dynamics, agent, seed), agent.dynamics
    rollout.advance(slots)
    totals = rollout.totals[0]
    seen, costs = dynamics.split(totals.seen), totals.costs[: dynamics.layout.limit_count]
    sizes = seen["delay_backlog"][dynamics.limits["queue"]] - costs
    excess = (costs / np.maximum(sizes, 1e-9)).max(initial=-1)
    return Run(totals.drops.sum() / slots, seen["stability_backlog"].sum() / slots, excess)


def with_bursts(burst, **limit):
    """`paper` with channels that stay on for `burst` slots on average, and perhaps another limit."""
    channel = {"channel": {"mean": 0.5, "burst": burst}}
    delayed = {"arrivals": 0.4} | channel | (limit or {"max_backlog": 1.5})
    return PAPER | {"delay_queues": [delayed], "stability_queues": [PAPER["stability_queues"][0] | channel]}
