"""The torch networks of `link-ppo`. The actor follows `policies.link_rule`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from mdpnet_agents.policies.link_rule import FEATURES, TERMS, LinkState
from mdpnet_agents.rl.actor_critic import FORBIDDEN, perceptron
from mdpnet_env.network.slot import LISTED

FEW_LINKS = 5  # With up to this many, a step costs little, so the critics have twice the width and one more layer.
VALUE_SCALE = 4.0  # Lets the critics learn faster than the actor.
OWN_PACE = 3.0  # A link's own numbers are kept divided by this, so that they learn faster than the shared ones.


class LinkNetworks(nn.Module):
    """An actor and two critics, each a small network that all links share. A critic's value is a sum over the links.

    Args:
        links: The links with an embedding and gains of their own, or 1 if all share theirs.
        gain: Every term's, at first.
    """

    def __init__(self, links: int, width: int, depth: int, embedding: int, gain: float) -> None:
        super().__init__()
        body = [FEATURES + embedding, *[width] * depth]
        self.actor = perceptron([*body, 2], 0.01)
        body = [body[0], *[2 * width] * (depth + 1)] if links <= FEW_LINKS else body
        self.before, self.afterwards = perceptron([*body, 1], 0.01), perceptron([*body, 1], 0.01)
        self.embeddings = nn.Parameter(0.1 * torch.randn(links, embedding))
        self.shared, self.own = (
            nn.Parameter(torch.full((TERMS,), math.log(gain))),
            nn.Parameter(torch.zeros(links, TERMS)),
        )

    def wire(self, state: LinkState) -> None:
        """Take the servers and queues of the network whose rollout comes next."""
        rules, self._widths = state.steering.rules, state.widths.tolist()
        counts = rules.layout.action_sizes[: rules.servers] - 1
        firsts = (np.cumsum(counts) - counts)[:, None] if rules.kind >= LISTED else np.zeros((1, 1), dtype=np.int64)
        choices = np.arange(self._widths[0])
        self._entries = torch.as_tensor(np.minimum(firsts + choices, len(rules.links)) * (choices > 0))
        self._servers, self._admitting = rules.servers, torch.as_tensor(state.firsts[: rules.delay_count])

    def link_weights(self) -> dict[str, Tensor]:
        gains = (self.shared + OWN_PACE * self.own).exp()
        return {"embeddings": OWN_PACE * self.embeddings, "gains": gains}

    def _apply_to(self, network: nn.Sequential, rows: Tensor) -> Tensor:
        """The first layer reads the rows whole, with weights of 0 for the terms, since a slice would be copied."""
        first, *others = (layer for layer in network if isinstance(layer, nn.Linear))
        own = nn.functional.linear(OWN_PACE * self.embeddings, first.weight[:, FEATURES:], first.bias)
        units = (rows.flatten(0, -3) @ nn.functional.pad(first.weight[:, :FEATURES], (0, TERMS)).T).add_(own)
        for layer in others:
            units = (units.relu_() @ layer.weight.T).add_(layer.bias)
        return units.unflatten(0, rows.shape[:-2])

    def read(self, rows: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return rows, state

    def value(self, rows: Tensor) -> Tensor:
        return VALUE_SCALE * self._apply_to(self.before, rows).sum(dim=(-1, -2))

    def value_after(self, rows: Tensor, states: Tensor) -> Tensor:
        return VALUE_SCALE * self._apply_to(self.afterwards, rows).sum(dim=(-1, -2))

    def judge(self, inputs: Tensor, rows: Tensor, masks: Tensor, choices: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's log-chance of its choice, and the mean entropy of the action."""
        # The samples go on the last axis, along which all that follows runs many times faster.
        logits = self._apply_to(self.actor, rows).flatten(0, 1).permute(2, 1, 0)
        gains = self.link_weights()["gains"].T.unflatten(0, (2, -1))[..., None]
        used = 1 + (len(self._admitting) > 0)
        terms = rows.flatten(0, 1).permute(2, 1, 0)[FEATURES:].unflatten(0, (2, -1))[:used].contiguous()
        logits = (terms * gains[:used]).sum(dim=1) + logits[:used]
        scores = [nn.functional.pad(logits[0], (0, 0, 1, 0)).index_select(0, self._entries.ravel())]
        scores[0] = scores[0].unflatten(0, self._entries.shape)
        if len(self._admitting):
            counts = torch.arange(self._widths[1])[:, None]
            scores.append(counts * (logits[1].index_select(0, self._admitting)[:, None] - (counts - 1)))
        barred = torch.where(masks, 0.0, FORBIDDEN).flatten(0, 1).T.contiguous()
        parts = (
            barred.tensor_split([self._servers * self._widths[0]]),
            choices.flatten(0, 1).T.tensor_split([self._servers]),
        )
        chosen, entropy = [], torch.zeros(())
        for one, bars, taken in zip(scores, *parts, strict=False):
            logs = (one + bars.unflatten(0, (len(taken), -1))).log_softmax(dim=1)
            chosen.append(logs.gather(1, taken[:, None])[:, 0])
            likely = logs.clamp(min=-30)  # Or exp would be slow.
            entropy = entropy - (likely.exp() * likely).sum() / taken.shape[1]
        return torch.cat(chosen).T.unflatten(0, rows.shape[:2]), entropy
