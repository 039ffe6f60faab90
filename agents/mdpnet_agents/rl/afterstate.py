"""PPO on runs that never end, which trains `ppo-lagrangian`, `recurrent-ppo` and `link-ppo`.

Arrivals, renewals and seen channels do not depend on actions, yet their luck would be most of an advantage's noise. So
an advantage uses a second critic, which rates the state that the action leaves before the next slot's events are drawn.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdpnet_agents.rl.actor_critic import ActorCritic
from mdpnet_agents.rl.link_networks import LinkNetworks
from mdpnet_agents.rl.run_plan import rollout_steps
from mdpnet_agents.rl.trainer import EXPLORING, TorchTrainer
from mdpnet_agents.utils.progress import Progress


class Rollout(NamedTuple):
    """Slots by runs. From `features` on they have one slot more, for the state at the end."""

    masks: Tensor
    choices: Tensor
    log_chances: Tensor  # Of each part of the action that is clipped by itself.
    rewards: Tensor
    after: Tensor  # The next slot's features, with this slot's luck in place of theirs.
    features: Tensor
    states: Tensor  # Any GRU's, before each slot.
    known: Tensor | float = 0.0  # A part of each slot's value that its critic need not learn.


class AfterstatePPO(TorchTrainer):
    module: ActorCritic | LinkNetworks

    @abstractmethod
    def learn_once(self, generator: np.random.Generator) -> dict[str, float]:
        """Play a rollout and `update` on it. Return the figures to log."""

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        generator, logged = np.random.default_rng(seed), []
        for _ in range(steps // rollout_steps(self.settings)):
            logged.append(self.learn_once(generator))
            self.advance(rollout_steps(self.settings), progress)
        return {f"train/{name}": float(np.mean([one[name] for one in logged])) for name in logged[0]}

    @torch.no_grad()
    def _targets(self, rollout: Rollout, onward: float) -> tuple[Tensor, Tensor, Tensor]:
        """The advantages, and the targets of the two critics."""
        gamma, trace, module = self.settings["gamma"], self.settings["gae_lambda"], self.module
        values = module.value(module.read(rollout.features, rollout.states[0])[0]) + rollout.known
        rewards, returns = rollout.rewards, values.clone()
        advantages = rewards + gamma * module.value_after(rollout.after, rollout.states[1:]) - values[:-1]
        # Both critics learn plain λ-returns. Each learning from the other would diverge.
        for slot in reversed(range(len(rewards))):
            returns[slot] = rewards[slot] + gamma * torch.lerp(values[slot + 1], returns[slot + 1], trace)
        for slot in reversed(range(len(rewards) - 1 if onward else 0)):
            advantages[slot] += gamma * onward * advantages[slot + 1]
        return advantages, (returns - rollout.known)[:-1], returns[1:]

    def update(
        self, rollout: Rollout, batches: Iterable[tuple[Any, ...]], trace: float, acting: bool = True
    ) -> dict[str, float]:
        """Take a step on each batch, which is an index of slots and runs.

        `trace` is the advantages' λ. Unless `acting`, only the critics learn.
        """
        settings, module = self.settings, self.module
        advantages, returns, later_returns = self._targets(rollout, trace)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        bonus = np.interp(self.share_done, (0, EXPLORING), (settings["ent_coef"], settings["final_ent_coef"]))
        for batch in batches:
            features = rollout.features[:-1][batch]
            inputs, states = module.read(features, rollout.states[batch][0])
            chosen, entropy = module.judge(inputs, features, rollout.masks[batch], rollout.choices[batch])
            ratio, gain = (chosen - rollout.log_chances[batch]).exp(), advantages[batch][..., None]
            clipped = ratio.clamp(1 - settings["clip_range"], 1 + settings["clip_range"])
            error = (module.value(inputs) - returns[batch]).square().mean()
            error += (module.value_after(rollout.after[batch], states) - later_returns[batch]).square().mean()
            loss, objective = settings["vf_coef"] * error, torch.min(ratio * gain, clipped * gain).sum(dim=-1).mean()
            self.descend(loss - objective - bonus * entropy if acting else loss)
        return {"value_loss": error.item(), "entropy": entropy.item()}

    @property
    def batch_count(self) -> int:
        """In one epoch."""
        return max(rollout_steps(self.settings) // int(self.settings["batch_size"]), 1)
