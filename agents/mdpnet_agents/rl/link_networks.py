"""The torch networks of `link-ppo`. The actor follows `policies.link_rule`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mdpnet_agents.policies.link_rule import FEATURES, TERMS, LinkState, shown_whole
from mdpnet_agents.rl.actor_critic import FORBIDDEN, perceptron
from mdpnet_env.network.slot import LISTED
from mdpnet_env.utils.arrays import Ints

FEW_LINKS = 5  # With up to this many, a step costs little, so the critics have twice the width and one more layer.
VALUE_SCALE = 4.0  # Lets the critics learn faster than the actor.
OWN_PACE = 3.0  # A link's own numbers are kept divided by this, so that they learn faster than the shared ones.


class LinkNetworks(nn.Module):
    """An actor and two critics, each a small network that all links share. A critic's value is a sum over the links.

    Args:
        links: The links with an embedding and gains of their own, or 1 if all share theirs.
        gain: Every term's, at first.
        owners: Each link's queue, for the actor's context, and for critics that see the whole network at once in place
            of that sum. A packet's cost to come depends on queues many hops away. The gains are then each link's alone,
            since shared ones would soon leave nothing explored.
    """

    def __init__(self, links: int, width: int, depth: int, embedding: int, gain: float, owners: Ints | None) -> None:
        super().__init__()
        body, self._whole = [FEATURES + embedding, *[width] * depth], None
        self.actor = perceptron([*body, 2], 0.01)
        self.context: Any = []  # One network, or none.
        if owners is not None:
            places = shown_whole(owners) @ [FEATURES + TERMS, 1]
            shown = places, places[: 2 * len(set(owners))]
            self.context = nn.ModuleList([perceptron([len(places), 2 * width, links], 0.01)])
            self._whole = [torch.as_tensor(one) for one in shown]
            bodies = [[len(one), *[4 * width] * (depth + 1)] for one in shown]
        else:
            bodies = [[body[0], *[2 * width] * (depth + 1)] if links <= FEW_LINKS else body] * 2
        self.before, self.afterwards = (perceptron([*one, 1], 0.01) for one in bodies)
        self.embeddings = nn.Parameter(0.1 * torch.randn(links, embedding))
        self.shared = nn.Parameter(torch.full((TERMS,), math.log(gain)), requires_grad=owners is None)
        self.own = nn.Parameter(torch.zeros(links, TERMS))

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
        return units.view(*rows.shape[:-1], -1)

    def _apply_to_whole(self, network: nn.Sequential, rows: Tensor) -> Tensor:
        assert self._whole is not None
        flat = rows.reshape(-1, rows.shape[-2] * rows.shape[-1])
        outputs: Tensor = network(flat.index_select(1, self._whole[network is self.afterwards]))
        return outputs

    def read(self, rows: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return rows, state

    def _rate(self, critic: nn.Sequential, rows: Tensor) -> Tensor:
        if self._whole is None:
            return VALUE_SCALE * self._apply_to(critic, rows).sum(dim=(-1, -2))
        return self._apply_to_whole(critic, rows).view(rows.shape[:-2])

    def value(self, rows: Tensor) -> Tensor:
        return self._rate(self.before, rows)

    def value_after(self, rows: Tensor, states: Tensor) -> Tensor:
        return self._rate(self.afterwards, rows)

    def judge(self, inputs: Tensor, rows: Tensor, masks: Tensor, choices: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's log-chance of its choice, and the mean entropy of the action."""
        # The samples go on the last axis, along which all that follows runs many times faster.
        logits = self._apply_to(self.actor, rows).flatten(0, 1).permute(2, 1, 0)
        gains = torch.unflatten(self.link_weights()["gains"].T, 0, (2, -1))[..., None]
        used = 1 + (len(self._admitting) > 0)
        terms = torch.unflatten(rows.flatten(0, 1).permute(2, 1, 0)[FEATURES:], 0, (2, -1))[:used].contiguous()
        logits = (terms * gains[:used]).sum(dim=1) + logits[:used]
        serving = sum((self._apply_to_whole(one, rows).T for one in self.context), logits[0])
        scores = [nn.functional.pad(serving, (0, 0, 1, 0)).index_select(0, self._entries.ravel())]
        scores[0] = scores[0].view(*self._entries.shape, -1)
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
            logs = (one + bars.view(len(taken), -1, bars.shape[1])).log_softmax(dim=1)
            chosen.append(logs.gather(1, taken[:, None])[:, 0])
            likely = logs.clamp(min=-30)  # Or exp would be slow.
            entropy = entropy - (likely.exp() * likely).sum() / taken.shape[1]
        return torch.unflatten(torch.cat(chosen).T, 0, rows.shape[:2]), entropy
