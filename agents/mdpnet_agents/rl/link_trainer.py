"""Trains `link-ppo`.

A slot's reward is −y₀ − x·y − ΔΦ. x has a price for each limit, and Φ is what the stability queues are taken to owe.
Under a budget, x and Φ come from prices that each run moves for itself and that the policy is shown. Under holding
costs, Φ is the least-squares `Potential`, and ΔΦ is rid of `Luck`. Either way the neural critics need a horizon of only
some tens of slots.
"""

from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_agents.policies import link_agent
from mdpnet_agents.policies.saved import Design
from mdpnet_agents.rl.afterstate import AfterstatePPO, Rollout
from mdpnet_agents.rl.link_networks import LinkNetworks
from mdpnet_agents.rl.link_runs import RUNAWAY, Record, Runs
from mdpnet_agents.rl.luck import Luck
from mdpnet_agents.rl.potential import Potential, slope
from mdpnet_agents.rl.run_plan import MANY_LINKS, rollout_steps
from mdpnet_agents.rl.trainer import linear_layers, stream_seed
from mdpnet_env import random_network
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats

# With any_network, rollouts take these in turn: the stability queues, of which there are half as many as delay queues,
# and whether channels are hidden. Each run has a random network of its own.
DRAWN = ((2, False), (3, True), (6, False), (6, True))
# Of the first rule's terms. Among many links it starts nearly greedy, or it would learn routes that suit its own noise.
HOLDING_GAIN, MANY_LINKS_GAIN, PRICED_GAIN = 2.0, 8.0, 5.0
QUEUE_PACE = 10.0  # The queues' prices must follow the policy, so they are hurried for half of a run.
WAIT = 250_000  # The steps, or a quarter of them, before the actor learns. New critics see only the slot's own cost.
# Least squares needs stable runs. For this many rollouts after one ran away, Φ is the Lyapunov function instead, whose
# drift leads back to a stable policy. The equations start afresh halfway.
CALM = 60


class LinkTrainer(AfterstatePPO):
    module: LinkNetworks

    def __init__(self, design: Design) -> None:
        own, model = design.metadata, design.config.dynamics
        assert isinstance(model, NetworkDynamics) and own.width and own.depth
        links = design.shapes()["gains"][0]
        gain = PRICED_GAIN if not model.holding else MANY_LINKS_GAIN if links > MANY_LINKS else HOLDING_GAIN
        whole = model.rules.links["queue"] if model.holding else None
        super().__init__(
            design, lambda: LinkNetworks(links, own.width, own.depth, own.embedding, gain, whole), fused=True
        )
        count, seed = self.settings["envs"], stream_seed(own.seed, 0)
        if own.portable:
            seeds = np.random.default_rng(seed).integers(FIRST_RESERVED_SEED, size=(len(DRAWN), count)).tolist()
            sizes: list[Any] = [
                {"delay_queues": 2 * size, "stability_queues": size, "hidden": hidden} for size, hidden in DRAWN
            ]
            groups = [
                [NetworkDynamics(random_network(one, **size)) for one in row]
                for size, row in zip(sizes, seeds, strict=True)
            ]
        else:
            groups = [[model] * count]
        self._groups = []
        for at, models in enumerate(groups):
            firsts = {one: link_agent.blank_state(one, design, own.stability_backlog, None) for one in set(models)}
            shared = firsts[models[0]]
            weights = {name: getattr(shared, name) for name in ("network", "context", "embeddings", "gains")}
            weights["hurry"] = np.array([0.0, QUEUE_PACE, own.steps / count / len(groups) / 2])
            states = [link_agent.fresh(firsts[one]._replace(sampling=True, **weights)) for one in models]
            self._groups.append(runs := Runs(models, states, self.settings["n_steps"], seed + at * count))
            self.carried |= {f"{at}/{name}": array for name, array in runs.carried.items()}
        if model.holding:
            self._potential = Potential(model.layout.stability_count, self.settings["horizon"], self.settings["recall"])
            self._threads = ThreadpoolController().select(user_api="blas")
            self.carried |= {"sums": self._potential.sums, "spread": np.zeros(()), "wary": np.zeros(())}
            self._luck = Luck(model.layout.stability_count, links)
            self.carried |= self._luck.sums

    def _actor(self) -> dict[str, Tensor]:
        return linear_layers(actor=[self.module.actor], context=self.module.context) | self.module.link_weights()

    def parameters(self) -> dict[str, Tensor]:
        named = self._actor()
        if self.design.metadata.portable:
            return named
        steers = [state.steering for state in self._groups[0].states]
        prices = np.mean([np.r_[one.prices[:-1], one.stability_prices, one.prices[-1]] for one in steers], axis=0)
        return named | {"prices": torch.as_tensor(prices, dtype=torch.float32)}

    def _rewards(self, runs: Runs, record: Record, done: int) -> tuple[Floats, Floats]:
        """The rewards, and what each slot's arrivals are known to take off them. `done` counts earlier rollouts."""
        costs = record.costs @ [1 / runs.unit, 1.0]
        if not runs.model.holding:
            runs.mean_costs += (costs.mean(axis=0) - runs.mean_costs) / min(done + 1, 50)
            return runs.mean_costs - costs, np.zeros(record.backlogs.shape[:2])
        stable, potential, spread = slice(runs.model.delay_count, None), self._potential, self.carried["spread"]
        unpaid = runs.states[0].queues["cost"][stable] - runs.model.queues["holding_cost"][stable] / runs.unit
        costs += record.backlogs[1:] @ unpaid
        wary = self.carried["wary"]
        wary[()] = CALM if record.backlogs[-1].mean(axis=-1).max() > RUNAWAY else max(wary - 1, 0)
        potential.sums *= wary < CALM / 2
        weights = runs.states[0].queues["cost"][stable]
        owed = (lambda backlogs: np.square(backlogs) @ weights) if wary else potential
        with self._threads.limit(limits=1):  # Results depend on their number.
            arriving, moving = self._luck.learn(record.backlogs, record.waiting, record.claims)
            potential.learn(record.backlogs, costs, arriving[:-1] + moving, done)
            before = owed(record.backlogs)
            foreseen = before + slope(owed, record.backlogs, arriving)
            costs += potential.gamma * before[1:] - foreseen[:-1] - slope(owed, record.waiting[:-1], moving)
            known = foreseen - owed(record.waiting)
        spread += (costs.std() + 1e-6 - spread) / min(done + 1, 20)
        return -costs / spread, known / spread

    def learn_once(self, generator: np.random.Generator) -> dict[str, float]:
        done, turn = divmod(self.steps_done // rollout_steps(self.settings), len(self._groups))
        runs, named = self._groups[turn], self._actor()
        link_agent.load(runs.states[0], self.design, {name: one.detach().numpy() for name, one in named.items()})
        self.module.wire(runs.states[0])
        record = runs.play()
        after, rows, *decisions = map(torch.from_numpy, record[:5])
        masks, choices, log_chances = (one[:-1] for one in decisions)
        rewards, known = (torch.as_tensor(one, dtype=torch.float32) for one in self._rewards(runs, record, done))
        rollout = Rollout(masks, choices, log_chances, rewards, after, rows, rows[..., 0, :0], known)
        spans = np.array_split(range(len(after)), min(self.batch_count, len(after)))
        order = [at for _ in range(self.settings["n_epochs"]) for at in generator.permutation(len(spans))]
        batches = [(slice(spans[at][0], spans[at][-1] + 1),) for at in order]
        # With hidden channels, one-step advantages underrate the stability queues. `any_network` has both kinds.
        trace = self.settings["gae_lambda" if runs.model.hidden else "advantage_lambda"]
        figures = self.update(rollout, batches, trace, self.steps_done >= min(WAIT, self.design.metadata.steps / 4))
        return figures | {"cost": float(record.costs[..., 0].mean())}
