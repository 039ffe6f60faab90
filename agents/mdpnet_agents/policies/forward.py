"""A trained policy's decision in compiled code: features, layers, mask and choice.

Sums run in float32 and in a fixed order, so a policy acts alike on every machine.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.agent import act
from mdpnet_env import dynamics, streams
from mdpnet_env.arrays import Array, Floats, Ints, Mask
from mdpnet_env.jit import implements, inline, routine
from mdpnet_env.slot import Rules

IN_FRAME, KEY = range(2)  # The entries of `NeuralPolicy.memory`.


class Layers(NamedTuple):
    """Linear layers with a ReLU between each two."""

    widths: Ints  # (layers + 1,), or empty for no layers.
    weights: Array  # float32. For each layer its bias, and then a row for each input.
    units: Array  # (layers + 1, the greatest width) float32: the input and each layer's output.


class Wiring(NamedTuple):
    """The `FeatureTable`, and the index arrays of the `Architecture`."""

    columns: Ints
    bends: Floats
    scales: Floats
    direct: Ints
    queues: Ints
    heads: Ints
    scored: Ints


class NeuralPolicy(NamedTuple):
    rules: Rules
    wiring: Wiring
    queue: Layers
    actor: Layers
    masked: bool
    conserving: bool
    multi: bool
    framed: bool  # Θ is frozen at each frame's start.
    sampling: bool
    seen: Floats  # (observation size,): what the network is shown.
    logits: Array  # (mask size,) float32
    mask: Mask
    memory: Ints


@routine
def _run(layers: Layers) -> None:
    at, last = 0, len(layers.widths) - 2
    for layer in range(last + 1):
        count, inputs, outputs = layers.widths[layer + 1], layers.units[layer], layers.units[layer + 1]
        row = layers.weights[at:]
        for unit in range(count):
            outputs[unit] = row[unit]
        at += count
        for source in range(layers.widths[layer]):
            value, row = inputs[source], layers.weights[at:]
            if value != 0:
                for unit in range(count):
                    outputs[unit] += value * row[unit]
            at += count
        if layer < last:
            for unit in range(count):
                outputs[unit] = max(outputs[unit], np.float32(0))


@inline
def _feature(wiring: Wiring, seen: Floats, index: int) -> float:
    entry = seen[wiring.columns[index]]
    return float(2 * entry / (wiring.bends[index] * entry + wiring.scales[index]) - 1)


@inline
def _pool_queues(policy: NeuralPolicy) -> None:
    """Put the mean and the maximum of the embeddings among the actor's inputs, and the scores in the logits."""
    wiring, units, size = policy.wiring, policy.queue.units, policy.queue.widths[1]
    pooled = policy.actor.units[0, len(wiring.direct) :]
    for unit in range(2 * size):
        pooled[unit] = 0
    for queue in range(len(wiring.queues)):
        for own in range(wiring.queues.shape[1]):
            units[0, own] = _feature(wiring, policy.seen, wiring.queues[queue, own])
        _run(policy.queue)
        for unit in range(size):
            pooled[unit] += units[1, unit]
            pooled[size + unit] = max(pooled[size + unit], units[1, unit])
        for server in range(len(wiring.scored)):
            policy.logits[wiring.scored[server, queue]] = units[2, 0]
    for unit in range(size):
        pooled[unit] /= len(wiring.queues)


@inline
def _fill_logits(policy: NeuralPolicy) -> None:
    wiring, units = policy.wiring, policy.actor.units
    for entry in range(len(policy.logits)):
        policy.logits[entry] = 0
    for at in range(len(wiring.direct)):
        units[0, at] = _feature(wiring, policy.seen, wiring.direct[at])
    if len(wiring.queues):
        _pool_queues(policy)
    _run(policy.actor)
    for entry in range(len(policy.logits)):
        policy.logits[entry] += units[len(units) - 1, wiring.heads[entry]]


@inline
def _choose(policy: NeuralPolicy, first: int, count: int) -> int:
    """The first allowed entry with the greatest logit. Gumbel noise makes that a draw from the softmax."""
    choice, best = 0, -math.inf
    for entry in range(first, first + count):
        if policy.mask[entry]:
            value = float(policy.logits[entry])
            if policy.sampling:
                value -= math.log(-math.log(max(streams.uniform(policy.memory[KEY], -1 - entry), 1e-300)))
            if value > best:
                choice, best = entry - first, value
    return choice


@implements(act, NeuralPolicy)
def _act(policy: NeuralPolicy, observation: Floats, action: Ints) -> None:
    layout, memory = policy.rules.layout, policy.memory
    for at in range(layout.theta if memory[IN_FRAME] else layout.size):
        policy.seen[at] = observation[at]
    memory[IN_FRAME] = policy.framed and observation[layout.renewal] == 0
    if policy.sampling:
        # Stirring in the events makes the streams of different runs part ways, though they share a seed.
        for column in range(layout.renewal):
            memory[KEY] = streams.draw(memory[KEY], int(observation[column]))
    _fill_logits(policy)
    if policy.masked:
        dynamics.fill_mask(policy.rules, policy.seen, policy.conserving, policy.multi, action, policy.mask)
    if policy.multi:
        first = 0
        for component in range(len(action)):
            action[component] = _choose(policy, first, layout.action_sizes[component])
            first += layout.action_sizes[component]
    else:
        dynamics.unflatten(layout.action_sizes, _choose(policy, 0, len(policy.mask)), action)
