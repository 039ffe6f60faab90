"""A trained policy's decision in compiled code: features, memory, layers, mask and choice."""

import math
from typing import NamedTuple

import numpy as np

from mdpnet_agents.controllers.base import act
from mdpnet_agents.policies import layers
from mdpnet_agents.policies.layers import Layers
from mdpnet_env.compile.jit import implements, inline, routine
from mdpnet_env.core import dynamics, streams
from mdpnet_env.network import beliefs
from mdpnet_env.network.beliefs import POSTERIOR, Beliefs
from mdpnet_env.network.slot import Rules
from mdpnet_env.utils.arrays import Array, Floats, Ints, Mask

IN_FRAME, KEY = range(2)  # The entries of `NeuralState.memory`.


class Wiring(NamedTuple):
    """The `FeatureTable`, and the index arrays of the `Architecture`."""

    columns: Ints
    bends: Floats
    scales: Floats
    lows: Floats  # The least value of each feature's entry: −1 for a hidden channel.
    direct: Ints
    queues: Ints
    heads: Ints
    scored: Ints


class NeuralState(NamedTuple):
    rules: Rules
    wiring: Wiring
    queue: Layers
    actor: Layers
    input: Layers
    recall: Layers  # Its first units hold the GRU's state.
    beliefs: Beliefs  # Of the channels, if the policy is shown them.
    masked: bool
    conserving: bool
    multi: bool
    framed: bool  # Θ is frozen at each frame's start.
    sampling: bool
    seen: Floats  # The observation as the network is shown it, and then the parts of `ChannelBelief`.
    logits: Array  # (mask size,) float32
    mask: Mask
    memory: Ints


@inline
def _feature(wiring: Wiring, seen: Floats, index: int) -> float:
    entry = seen[wiring.columns[index]] - wiring.lows[index]
    return float(2 * entry / (wiring.bends[index] * entry + wiring.scales[index]) - 1)


@inline
def _pool_queues(agent: NeuralState) -> None:
    """Put the mean and the maximum of the embeddings among the actor's inputs, and the scores in the logits."""
    wiring, units, size = agent.wiring, agent.queue.units, agent.queue.widths[1]
    count, pooled = len(wiring.queues), agent.actor.units[0, len(wiring.direct) :]
    for queue in range(count):
        for own in range(wiring.queues.shape[1]):
            units[0, own * count + queue] = _feature(wiring, agent.seen, wiring.queues[queue, own])
    layers.run_batch(agent.queue, count)
    for unit in range(size):
        total, most, embedded = np.float32(0), np.float32(0), units[1, unit * count :]
        for queue in range(count):
            total, most = total + embedded[queue], max(most, embedded[queue])
        pooled[unit], pooled[size + unit] = total / count, most
    for server in range(len(wiring.scored)):
        for queue in range(count):
            agent.logits[wiring.scored[server, queue]] = units[2, queue]


@routine
def _believe(agent: NeuralState, observation: Floats) -> None:
    count, size = agent.rules.queue_count, agent.rules.layout.size
    beliefs.observe(agent.beliefs, observation)
    for part in range(POSTERIOR):
        for queue in range(count):
            agent.seen[size + part * count + queue] = agent.beliefs.state[count + queue, part]


@inline
def _squash(value: float) -> float:
    return 1 / (1 + math.exp(-value))


@routine
def _remember(agent: NeuralState) -> None:
    """Take the actor's inputs into the GRU, as `torch.nn.GRU` does, and put its state behind them."""
    inputs, size, state = agent.input.widths[0], agent.recall.widths[0], agent.recall.units[0]
    for at in range(inputs):
        agent.input.units[0, at] = agent.actor.units[0, at]
    layers.run(agent.input)
    layers.run(agent.recall)
    now, before = agent.input.units[1], agent.recall.units[1]
    for at in range(size):
        reset, kept = _squash(now[at] + before[at]), _squash(now[size + at] + before[size + at])
        fresh = 2 * _squash(2 * (now[2 * size + at] + reset * before[2 * size + at])) - 1
        state[at] = agent.actor.units[0, inputs + at] = fresh + kept * (state[at] - fresh)


@inline
def _fill_logits(agent: NeuralState) -> None:
    wiring, units = agent.wiring, agent.actor.units
    for entry in range(len(agent.logits)):
        agent.logits[entry] = 0
    for at in range(len(wiring.direct)):
        units[0, at] = _feature(wiring, agent.seen, wiring.direct[at])
    if len(wiring.queues):
        _pool_queues(agent)
    if len(agent.recall.widths):
        _remember(agent)
    layers.run(agent.actor)
    for entry in range(len(agent.logits)):
        agent.logits[entry] += units[len(units) - 1, wiring.heads[entry]]


@inline
def _choose(agent: NeuralState, first: int, count: int) -> int:
    """The first allowed entry with the greatest logit. Gumbel noise makes that a draw from the softmax."""
    choice, best = 0, -math.inf
    for entry in range(first, first + count):
        if agent.mask[entry]:
            value = float(agent.logits[entry])
            if agent.sampling:
                value -= math.log(-math.log(max(streams.uniform(agent.memory[KEY], -1 - entry), 1e-300)))
            if value > best:
                choice, best = entry - first, value
    return choice


@implements(act, NeuralState)
def _act(agent: NeuralState, observation: Floats, action: Ints) -> None:
    layout, memory = agent.rules.layout, agent.memory
    for at in range(layout.theta if memory[IN_FRAME] else layout.size):
        agent.seen[at] = observation[at]
    memory[IN_FRAME] = agent.framed and observation[layout.renewal] == 0
    if len(agent.beliefs.filters):
        _believe(agent, observation)
    if agent.sampling:
        # Stirring in the events makes the streams of different runs part ways, though they share a seed.
        for column in range(layout.renewal):
            memory[KEY] = streams.draw(memory[KEY], int(observation[column]))
    _fill_logits(agent)
    if agent.masked:
        dynamics.fill_mask(agent.rules, agent.seen, agent.conserving, agent.multi, action, agent.mask)
    if agent.multi:
        first = 0
        for component in range(len(action)):
            action[component] = _choose(agent, first, layout.action_sizes[component])
            first += layout.action_sizes[component]
    else:
        dynamics.unflatten(layout.action_sizes, _choose(agent, 0, len(agent.mask)), action)
