"""Bounds under a budget for one server and seen channels, from pooling the stability queues into one.

The pool gets all their arrivals, the best of their channels and their best success. It can copy any policy with the
same drops and no larger backlog, so its optimum is a bound. It has one backlog in place of N, and so reaches far larger
budgets.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from mdpnet_agents.solvers.queues.model import QUEUE_MODELS, Knowledge, QueueModel, queue_models
from mdpnet_env.errors import TooLargeError
from mdpnet_env.network import sources
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.markov import Process
from mdpnet_env.network.support import ENERGY
from mdpnet_env.utils.arrays import Floats

POOLED = QUEUE_MODELS.without("servers", "hidden", *ENERGY)
MAX_CHAIN_STATES = 256
MAX_COUNTS = 256


def _larger(one: Floats, other: Floats) -> Floats:
    """The law of the larger of two independent counts."""
    size = max(len(one), len(other))
    below = np.prod([np.cumsum(np.pad(law, (0, size - len(law)))) for law in (one, other)], axis=0)
    return np.asarray(np.diff(below, prepend=0.0))


def _lumped(transitions: Floats, laws: Floats) -> Process:
    """The process with the states merged that have the same future, such as those that only swap two equal queues."""
    signature, count = laws, 0
    while True:
        _, first, labels = np.unique(signature.round(13), axis=0, return_index=True, return_inverse=True)
        into = transitions @ np.eye(len(first))[labels.ravel()]
        if len(first) == count:
            return Process.of(into[first], laws[first])
        signature, count = np.c_[labels, into], len(first)


def _combined(processes: Sequence[Process], combine: Callable[[Floats, Floats], Floats]) -> Process:
    def join(one: Process, other: Process) -> Process:
        if len(one.laws) * len(other.laws) > MAX_CHAIN_STATES or one.laws.shape[1] + other.laws.shape[1] > MAX_COUNTS:
            raise TooLargeError
        laws = np.array([combine(first, second) for first in one.laws for second in other.laws])
        return _lumped(np.kron(one.transitions, other.transitions).astype(np.float64), laws)

    return functools.reduce(join, processes)


def _pooled_events(dynamics: NetworkDynamics) -> NetworkDynamics:
    """The network with an `events` table in which one stability queue stands for all of them."""
    network, delayed = dynamics.source, dynamics.delay_count
    if max(sum(event.arrivals[delayed:]) for event in network.events) > sources.MAX_PACKETS:
        raise TooLargeError
    rows = [
        {
            "probability": event.probability,
            "arrivals": [*event.arrivals[:delayed], sum(event.arrivals[delayed:])],
            "channels": [*event.channels[:delayed], max(event.channels[delayed:])],
        }
        for event in network.events
    ]
    pool = {"success": max(queue.success for queue in network.stability_queues)}
    return NetworkDynamics(network.replace(stability_queues=[pool], events=rows, conflicts=[]))


def pooled_problem(dynamics: NetworkDynamics) -> tuple[NetworkDynamics, list[QueueModel]] | None:
    """The arguments of `solve_joint` for the pooled network, or None where pooling does not apply or is too large."""
    if POOLED.refusal(dynamics) or not dynamics.layout.stability_count:
        return None
    models, delayed = queue_models(dynamics), dynamics.delay_count
    queues = models[delayed:]
    if any(known.period > 1 for queue in queues for known in map(Knowledge, (queue.arrivals, queue.channel))):
        return None  # Their product may have no single stationary law.
    try:
        if dynamics.source.events:
            pooled = _pooled_events(dynamics)
            return pooled, queue_models(pooled)
        arrivals = _combined([queue.arrivals for queue in queues], np.convolve)
        channel = _combined([queue.channel for queue in queues], _larger)
    except TooLargeError:
        return None
    # Counts too rare to matter become the largest one kept. Fewer arrivals can only lower the bound.
    kept = max(int(np.searchsorted(np.cumsum(arrivals.distribution), 1 - 1e-9)), 1)
    arrivals = dataclasses.replace(arrivals, laws=np.c_[arrivals.laws[:, :kept], arrivals.laws[:, kept:].sum(axis=1)])
    surest = max(queues, key=lambda queue: queue.success)
    return dynamics, [*models[:delayed], dataclasses.replace(surest, arrivals=arrivals, channel=channel)]
