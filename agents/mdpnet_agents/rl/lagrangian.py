"""PPO with learned prices, on runs that never end.

A slot's reward is −drops − x·y − ΔΦ. x has a price for each limit. Φ is what the stability queues are taken to owe:
each queue's price a for each of its packets, and a term that grows with the square of its distance from its share q of
the budget. Paying for the change in Φ, and not for Q, lets a horizon of a hundred slots see what a packet costs. After
each rollout the prices move by how far their constraints were exceeded.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdpnet_agents.controllers import warm_up
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_agents.rl.actor_critic import ActorCritic
from mdpnet_agents.rl.afterstate import AfterstatePPO, Rollout
from mdpnet_agents.rl.trainer import linear_layers, stream_seed
from mdpnet_agents.rl.trimming import trimmed
from mdpnet_env import NetworkVectorEnv
from mdpnet_env.envs import metering
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array, Floats
from mdpnet_env.wrappers import VectorChannelBelief
from mdpnet_env.wrappers.features import Features

LINEAR_PAST = 3.0  # Φ is linear in a queue that is this many shares above its own.
LIMIT_FLOOR = 0.01  # A limit's price moves in proportion to itself plus this.
_RUNS = "slots", "observations", "latents", "masks"  # The parts of their state that the seed does not give again.


class Paid(NamedTuple):
    """Slots by runs."""

    drops: Floats
    costs: Floats  # The limits' y.
    arrivals: Floats  # To the stability queues.
    backlogs: Floats  # Q, with one slot more.


class LagrangianTrainer(AfterstatePPO):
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

    def learn_once(self, generator: np.random.Generator) -> dict[str, float]:
        rollout, paid = self._collect(generator)
        count, epochs = self.settings["envs"], range(self.settings["n_epochs"])
        parts = (np.array_split(generator.permutation(count), min(self.batch_count, count)) for _ in epochs)
        batches = [(slice(None), torch.from_numpy(runs)) for part in parts for runs in part]
        return self.update(rollout, batches, self.settings["advantage_lambda"]) | self._move_prices(paid)

    def finish(self, saved: SavedPolicy) -> tuple[SavedPolicy, Mapping[str, float]]:
        if metering.current():  # Trimming would take many times the budget of steps.
            return saved, {}
        saved, (dropping, serving) = trimmed(saved)
        return saved, {"train/drop_bias": dropping, "train/serve_bias": serving}

    @torch.no_grad()
    def _collect(self, generator: np.random.Generator) -> tuple[Rollout, Paid]:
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
        paid = Paid(drops, costs, arrivals, np.stack(backlogs))
        shown = torch.stack(features)
        seen = torch.where(self._lucky, shown[:-1], shown[1:]), shown, torch.stack(states)
        return Rollout(allowed, taken, chances[..., None], self._rewards(paid), *seen), paid

    def _rewards(self, paid: Paid) -> Tensor:
        limits, excess = self._layout.limit_count, paid.backlogs / self._share - 1
        bent = np.minimum(excess, LINEAR_PAST)
        squares = self.settings["slope"] * self._share * bent * (excess - bent / 2)
        owed = paid.backlogs @ self._prices[limits:] + squares.sum(axis=-1)
        rewards = -paid.drops - paid.costs @ self._prices[:limits] - np.diff(owed, axis=0)
        rewards += paid.arrivals @ self._prices[limits:]  # No action changes these, so they are only noise.
        return torch.as_tensor(rewards - rewards.mean(), dtype=torch.float32)

    def _move_prices(self, paid: Paid) -> dict[str, float]:
        settings, limits, margin = self.settings, self._layout.limit_count, self.settings["margin"]
        over = paid.costs.mean(axis=(0, 1)) / self._sizes
        long = paid.backlogs[1:].mean(axis=(0, 1)) / self._share - 1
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
            "drops": paid.drops,
        }
        return {name: float(np.mean(values)) for name, values in means.items() if values.size}
