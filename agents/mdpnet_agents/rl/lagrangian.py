"""PPO with learned prices, on runs that never end.

A slot's reward is −drops − x·y − ΔΦ. x has a price for each limit. Φ is what the stability queues are taken to owe:
each queue's price a for each of its packets, and a term that grows with the square of its distance from its share q of
the budget. Paying for the change in Φ, and not for Q, lets a horizon of a hundred slots see what a packet costs. After
each rollout the prices move by how far their constraints were exceeded.

Arrivals, renewals and seen channels do not depend on actions, yet their luck would be most of an advantage's noise. So
an advantage uses a second critic, which rates the state that the action leaves before the next slot's events are drawn.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdpnet_agents.controllers import warm_up
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_agents.rl.actor_critic import ActorCritic
from mdpnet_agents.rl.run_plan import rollout_steps
from mdpnet_agents.rl.trainer import EXPLORING, TorchTrainer, linear_layers, stream_seed
from mdpnet_agents.rl.trimming import trimmed
from mdpnet_agents.utils.progress import Progress
from mdpnet_env import NetworkVectorEnv
from mdpnet_env.envs import metering
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers import VectorChannelBelief
from mdpnet_env.wrappers.features import Features

LINEAR_PAST = 3.0  # Φ is linear in a queue that is this many shares above its own.
LIMIT_FLOOR = 0.01  # A limit's price moves in proportion to itself plus this.
_RUNS = "slots", "observations", "latents", "masks"  # The parts of their state that the seed does not give again.


class Rollout(NamedTuple):
    """Slots by runs. The last three have one slot more, for the state at the end."""

    masks: Tensor
    choices: Tensor
    log_chances: Tensor
    drops: Floats
    costs: Floats  # The limits' y.
    arrivals: Floats  # To the stability queues.
    features: Tensor
    states: Tensor  # The GRU's, before each slot.
    backlogs: Floats  # Q


class LagrangianTrainer(TorchTrainer):
    module: ActorCritic

    def __init__(self, design: Design) -> None:
        super().__init__(design, lambda: ActorCritic(design.architecture, design.config.action_limits))
        metadata, dynamics, count = design.metadata, design.config.dynamics, self.settings["envs"]
        assert isinstance(dynamics, NetworkDynamics)
        self._layout, self._features = dynamics.layout, Features(design.table, design.space.low)
        first = warm_up.cold_steering(dynamics, self.settings["stability_backlog"])
        self._sizes, limits = first.constraints["size"][:-1], self._layout.limit_count
        self._share = self.settings["stability_backlog"] / max(self._layout.stability_count, 1)
        self._prices = np.r_[first.prices[:limits], first.stability_prices + 0.3]
        columns, parts = design.table.columns, design.config.parts
        self._arrivals = slice(dynamics.delay_count, dynamics.rules.queue_count)
        unseen = (columns >= parts["channels"].start) & (columns < parts["channels"].stop) & dynamics.hidden
        self._lucky = torch.as_tensor((columns <= self._layout.renewal) & ~unseen)

        self._base = NetworkVectorEnv(count, dynamics, reward="penalty", actions=metadata.actions, mask=metadata.mask)
        believing = VectorChannelBelief(self._base) if metadata.features == "beliefs" else None
        self._envs: Any = believing or self._base
        start = np.r_[np.zeros(limits), np.full(self._layout.stability_count, round(self._share))]
        self._observations: Floats = self._envs.reset(seed=stream_seed(metadata.seed, 0), options={"theta": start})[0]
        self._state = np.zeros((count, metadata.memory), dtype=np.float32)
        # The runs go on through checkpoints, since a queue takes thousands of slots to settle.
        self.carried |= {"prices": self._prices, "seen": self._observations, "state": self._state}
        self.carried |= {"beliefs": believing._filters._beliefs.states} if believing else {}

    def checkpoint(self) -> dict[str, Array]:
        return super().checkpoint() | {f"carried/{name}": self._base.get_state()[name] for name in _RUNS}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        super().restore(arrays)
        self._base.set_state({name: arrays[f"carried/{name}"] for name in _RUNS})

    def parameters(self) -> dict[str, Tensor]:
        module, shape = self.module, self.design.architecture
        named = linear_layers(actor=[module.actor], queue=[module.queue] if shape.embedding else [])
        for part, suffix in {"input": "ih_l0", "recall": "hh_l0"}.items() if shape.memory else ():
            named |= {f"{part}.0.{kind}": getattr(module.cell, f"{kind}_{suffix}") for kind in ("weight", "bias")}
        return named | {"prices": torch.as_tensor(self._prices, dtype=torch.float32)}

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        generator, logged = np.random.default_rng(seed), []
        for _ in range(steps // rollout_steps(self.settings)):
            rollout = self._collect(generator)
            logged.append(self._update(rollout, generator) | self._move_prices(rollout))
            self.advance(rollout_steps(self.settings), progress)
        return {f"train/{name}": float(np.mean([one[name] for one in logged])) for name in logged[0]}

    def finish(self, saved: SavedPolicy) -> tuple[SavedPolicy, Mapping[str, float]]:
        if metering.current():  # Trimming would take many times the budget of steps.
            return saved, {}
        saved, (dropping, serving) = trimmed(saved)
        return saved, {"train/drop_bias": dropping, "train/serve_bias": serving}

    @torch.no_grad()
    def _collect(self, generator: np.random.Generator) -> Rollout:
        module, layout, multi = self.module, self._layout, self.design.config.options.multi
        features, states = [torch.from_numpy(self._features(self._observations))], [torch.tensor(self._state)]
        observations = self._observations.copy()
        backlogs, played = [observations[:, layout.stability_backlog]], []
        for _ in range(self.settings["n_steps"]):
            masks = torch.from_numpy(self._envs.action_masks())
            inputs, state = module.read(features[-1][None], states[-1])
            logs = module.log_chances(inputs[0], features[-1], masks).numpy()
            choices = (logs + generator.gumbel(size=logs.shape)).argmax(axis=-1)
            arrivals = observations[:, self._arrivals]
            observations, _, _, _, infos = self._envs.step(choices if multi else choices[:, 0])
            chosen = np.take_along_axis(logs, choices[..., None], axis=-1).sum(axis=(1, 2))
            costs = infos["costs"][:, : layout.limit_count]
            played.append((masks.numpy(), choices, chosen, infos["penalty"], costs, arrivals))
            features.append(torch.from_numpy(self._features(observations)))
            states.append(state[0])
            backlogs.append(observations[:, layout.stability_backlog])
        self._observations[:], self._state[:] = observations, states[-1].numpy()
        *tensors, drops, costs, arrivals = map(np.stack, zip(*played, strict=True))
        allowed, taken, chances = map(torch.from_numpy, tensors)
        through_the_end = torch.stack(features), torch.stack(states), np.stack(backlogs)
        return Rollout(allowed, taken, chances, drops, costs, arrivals, *through_the_end)

    def _rewards(self, rollout: Rollout) -> Tensor:
        limits, excess = self._layout.limit_count, rollout.backlogs / self._share - 1
        bent = np.minimum(excess, LINEAR_PAST)
        squares = self.settings["slope"] * self._share * bent * (excess - bent / 2)
        owed = rollout.backlogs @ self._prices[limits:] + squares.sum(axis=-1)
        rewards = -rollout.drops - rollout.costs @ self._prices[:limits] - np.diff(owed, axis=0)
        rewards += rollout.arrivals @ self._prices[limits:]  # No action changes these, so they are only noise.
        return torch.as_tensor(rewards - rewards.mean(), dtype=torch.float32)

    @torch.no_grad()
    def _targets(self, rollout: Rollout, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The advantages, and the targets of the two critics."""
        gamma, trace, module = self.settings["gamma"], self.settings["gae_lambda"], self.module
        values = module.critic(module.read(rollout.features, rollout.states[0])[0])[..., 0]
        rewards, returns = self._rewards(rollout), values.clone()
        advantages = rewards + gamma * module.value_after(after, rollout.states[1:]) - values[:-1]
        # Both critics learn plain λ-returns. Each learning from the other would diverge.
        for slot in reversed(range(len(rewards))):
            returns[slot] = rewards[slot] + gamma * torch.lerp(values[slot + 1], returns[slot + 1], trace)
        for slot in reversed(range(len(rewards) - 1)):
            advantages[slot] += gamma * self.settings["advantage_lambda"] * advantages[slot + 1]
        return advantages, returns[:-1], returns[1:]

    def _update(self, rollout: Rollout, generator: np.random.Generator) -> dict[str, float]:
        settings, module = self.settings, self.module
        after = torch.where(self._lucky, rollout.features[:-1], rollout.features[1:])
        advantages, returns, later_returns = self._targets(rollout, after)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        bonus = np.interp(self.share_done, (0, EXPLORING), (settings["ent_coef"], settings["final_ent_coef"]))
        batches = min(max(advantages.numel() // settings["batch_size"], 1), settings["envs"])
        for _ in range(settings["n_epochs"]):
            for runs in map(torch.from_numpy, np.array_split(generator.permutation(settings["envs"]), batches)):
                features = rollout.features[:-1, runs]
                inputs, states = module.read(features, rollout.states[0, runs])
                logs = module.log_chances(inputs, features, rollout.masks[:, runs])
                chosen = logs.gather(-1, rollout.choices[:, runs, :, None]).sum(dim=(2, 3))
                ratio, gain = (chosen - rollout.log_chances[:, runs]).exp(), advantages[:, runs]
                clipped = ratio.clamp(1 - settings["clip_range"], 1 + settings["clip_range"])
                entropy = -(logs.exp() * logs).sum(dim=(2, 3)).mean()
                error = (module.critic(inputs)[..., 0] - returns[:, runs]).square().mean()
                error += (module.value_after(after[:, runs], states) - later_returns[:, runs]).square().mean()
                loss = settings["vf_coef"] * error - torch.min(ratio * gain, clipped * gain).mean() - bonus * entropy
                self.descend(loss)
        return {"value_loss": error.item(), "entropy": entropy.item()}

    def _move_prices(self, rollout: Rollout) -> dict[str, float]:
        settings, limits, margin = self.settings, self._layout.limit_count, self.settings["margin"]
        over = rollout.costs.mean(axis=(0, 1)) / self._sizes
        long = rollout.backlogs[1:].mean(axis=(0, 1)) / self._share - 1
        pace = max(1 - self.share_done, 0.2)
        limit_prices, budget_prices = self._prices[:limits], self._prices[limits:]  # Views, which change in place.
        limit_prices += pace * settings["limit_step"] * (limit_prices + LIMIT_FLOOR) * np.clip(over + margin, -1, 1)
        budget_prices += pace * settings["budget_step"] / self._share * np.clip(long + margin, -1, 1)
        np.maximum(self._prices, 0.0, out=self._prices)
        means = {
            "limit_price": limit_prices,
            "budget_price": budget_prices,
            "limit_excess": over,
            "budget_excess": long,
            "drops": rollout.drops,
        }
        return {name: float(np.mean(values)) for name, values in means.items() if values.size}
