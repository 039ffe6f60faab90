"""The torch networks of `ppo-lagrangian` and `recurrent-ppo`. The actor follows `policies.architecture`."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from mdpnet_agents.policies.architecture import Architecture
from mdpnet_env.utils.arrays import Ints

FORBIDDEN = -1e9  # The logit of an action that the mask forbids.


def perceptron(widths: list[int], last_gain: float = 1.0) -> nn.Sequential:
    """Linear layers with a ReLU between each two, and orthogonal first weights."""
    linear = [nn.Linear(before, after) for before, after in itertools.pairwise(widths)]
    for layer in linear:
        nn.init.orthogonal_(layer.weight, last_gain if layer is linear[-1] else 2**0.5)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*[module for layer in linear for module in (nn.ReLU(), layer)][1:])


class ActorCritic(nn.Module):
    """An actor with two critics: `critic` rates a slot before the action, and `afterwards` the state that it leaves.

    Args:
        shape: The actor's architecture.
        sizes: The number of choices in each component of the action.
    """

    def __init__(self, shape: Architecture, sizes: Ints) -> None:
        super().__init__()
        self.shape, body = shape, [shape.inputs + shape.memory, *[shape.width] * shape.depth]
        self.actor = perceptron([*body, shape.outputs], 0.01)
        self.critic, self.afterwards = perceptron([*body, 1]), perceptron([*body, 1])
        if shape.embedding:
            self.queue = perceptron([shape.queues.shape[1], shape.embedding, 1], 0.01)
        if shape.memory:
            self.cell = nn.GRU(shape.inputs, shape.memory)
        self._direct, self._queues, self._heads, self._scored = map(
            torch.as_tensor, (shape.direct, shape.queues, shape.heads, shape.scored.ravel())
        )
        # A row of mask entries for each component. Short rows are padded with choices that are never allowed.
        choices = np.arange(sizes.max())
        self._real = torch.as_tensor(choices < sizes[:, None])
        self._entries = torch.as_tensor((np.cumsum(sizes) - sizes)[:, None] + choices) * self._real

    def inputs(self, features: Tensor) -> Tensor:
        """The features, with those of the stability queues pooled if they share weights."""
        if not self.shape.embedding:
            return features
        embedded = self.queue[:2](features[..., self._queues])
        return torch.cat([features[..., self._direct], embedded.mean(dim=-2), embedded.amax(dim=-2)], dim=-1)

    def read(self, features: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Turn (slots, runs, features) and the GRU's first state into the actor's inputs and each later state."""
        inputs = self.inputs(features)
        if not self.shape.memory:
            return inputs, inputs[..., :0]
        states, _ = self.cell(inputs, state[None])
        return torch.cat([inputs, states], dim=-1), states

    def log_chances(self, inputs: Tensor, features: Tensor, masks: Tensor) -> Tensor:
        """The log-probabilities, by component and choice in the last two axes."""
        logits = self.actor(inputs)
        if self.shape.embedding:
            scores = self.queue(features[..., self._queues])[..., 0]
            logits = logits[..., self._heads].index_add(-1, self._scored, scores.tile(len(self.shape.scored)))
        if len(self._entries) == 1:
            return torch.where(masks, logits, FORBIDDEN).log_softmax(dim=-1)[..., None, :]
        allowed = masks[..., self._entries] & self._real
        return torch.where(allowed, logits[..., self._entries], FORBIDDEN).log_softmax(dim=-1)

    def judge(self, inputs: Tensor, features: Tensor, masks: Tensor, choices: Tensor) -> tuple[Tensor, Tensor]:
        """The whole action's log-chance, on a last axis of 1, and its mean entropy."""
        logs = self.log_chances(inputs, features, masks)
        return logs.gather(-1, choices[..., None]).sum(dim=2), -(logs.exp() * logs).sum(dim=(2, 3)).mean()

    def value(self, inputs: Tensor) -> Tensor:
        value: Tensor = self.critic(inputs)[..., 0]
        return value

    def value_after(self, features: Tensor, states: Tensor) -> Tensor:
        value: Tensor = self.afterwards(torch.cat([self.inputs(features), states], dim=-1))[..., 0]
        return value
