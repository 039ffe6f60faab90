"""Q-learning for `learned-index`, on the queues of random networks.

Each stage draws networks and prices afresh, and plays the policy on them in compiled code, with some random actions.
Every slot of every queue is then one transition of that queue's own problem: it pays its priced cost, and if it is
served, the gain that it had to beat. That gain is known when the choice is made, so a state's value takes the better
choice at the next slot's own rival gain.
"""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdpnet_agents.controllers.base import act
from mdpnet_agents.controllers.warm_up import BACKLOG_PER_QUEUE
from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_agents.policies import index_rule
from mdpnet_agents.policies.index_agent import cold_state
from mdpnet_agents.policies.index_rule import ADMITTING, ADMITTING_SERVED, FEATURES, IDLE, SERVING, LearnedState
from mdpnet_agents.policies.layers import Layers, pack
from mdpnet_agents.policies.saved import Design
from mdpnet_agents.rl.actor_critic import perceptron
from mdpnet_agents.rl.run_plan import MOST_DRAWN_QUEUES
from mdpnet_agents.rl.trainer import TorchTrainer, linear_layers
from mdpnet_agents.utils.progress import Progress
from mdpnet_env import random_network
from mdpnet_env.compile.jit import long_kernel
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Outcome
from mdpnet_env.network import slot
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array, Floats, Ints

# What follows the features in a row of the log.
SERVED, ADMITTED, REWARD, RIVAL, MAY_SERVE, MAY_ADMIT, COLUMNS = range(FEATURES, FEATURES + 7)
UNLOGGED_SLOTS = 1000  # In which the queues fill, and the running means of the rival gains settle.
PACE = 4.0
MOST_LIMIT_PRICE = 0.4  # Random admissions can break a limit at any price, which would then run away.
MOST_RIVAL = 3.0  # No gain is this high, so a greater rival teaches nothing more.


class Run(NamedTuple):
    key: int
    exploration: float
    latent: Ints
    observation: Floats
    action: Ints
    outcome: Outcome


@long_kernel
def _play(agent: LearnedState, run: Run, log: Array) -> None:
    """Fill the log, which is slots by queues by columns. It has the first queues only."""
    rules, observation, action = agent.steering.rules, run.observation, run.action
    for now in range(UNLOGGED_SLOTS + len(log)):
        rows, luck = log[max(now - UNLOGGED_SLOTS, 0)], streams.draw(~run.key, now)
        dynamics.draw_event(rules, run.key, now, run.latent, observation)
        act(agent, observation, action)
        for at in range(len(action)):
            if streams.uniform(luck, 2 * at) < run.exploration:
                action[at] = int(streams.uniform(luck, 2 * at + 1) * rules.layout.action_sizes[at])
        dynamics.repair(rules, observation, action)
        for index in range(len(rows)):
            row, queue = rows[index], agent.queues[index]
            index_rule.describe(agent, observation, index, row)
            row[SERVED] = slot.served(rules, action, index)
            row[RIVAL] = min(queue["rival"] / queue["worth"], MOST_RIVAL)
            row[MAY_SERVE] = slot.can_transmit(rules, observation, index)
            row[MAY_ADMIT] = index_rule.may_admit(agent, observation, index)
            row[REWARD] = -queue["holding"] * slot.waiting(rules, observation, index)
        dynamics.reveal(rules, action, run.latent, observation)
        dynamics.carry_out(rules, run.key, now, observation, action, run.outcome)
        for index in range(len(rows)):
            row = rows[index]
            if index < rules.delay_count:
                row[ADMITTED] = row[MAY_ADMIT] * (action[rules.servers + index] == 0)
                row[REWARD] -= run.outcome.drops[index]
            else:
                row[REWARD] = row[SERVED] * slot.channel(rules, observation, index)
        dynamics.update_queues(rules.layout, observation, run.outcome.costs, 1.0)


def _draw(generator: np.random.Generator) -> NetworkDynamics:
    count = round(np.exp(generator.uniform(np.log(3), np.log(MOST_DRAWN_QUEUES))))
    stable = int(np.clip(round(count * generator.uniform(0.2, 0.6)), 1, count - 1))
    network = random_network(
        int(generator.integers(FIRST_RESERVED_SEED)),  # The suite's networks were drawn with reserved seeds.
        delay_queues=count - stable,
        stability_queues=stable,
        memory=generator.random() < 0.8,
        hidden=generator.random() < 0.5,
    )
    return NetworkDynamics(network)


def _best(outputs: Tensor, rows: Tensor) -> Tensor:
    """The value of each row's state."""
    admitting = outputs[:, ADMITTING:].relu() * rows[:, MAY_ADMIT, None]
    serving = outputs[:, SERVING] + admitting[:, 1] - admitting[:, 0] - rows[:, RIVAL]
    return outputs[:, IDLE] + admitting[:, 0] + serving.relu() * rows[:, MAY_SERVE]


class IndexTrainer(TorchTrainer):
    def __init__(self, design: Design) -> None:
        self._shapes = index_rule.index_shapes(design.metadata.width, design.metadata.depth)
        super().__init__(design, lambda: perceptron([FEATURES, *(rows for rows, _ in self._shapes.values())], 0.01))

    def parameters(self) -> dict[str, Tensor]:
        return linear_layers(actor=[self.module])

    def _transitions(self, network: Layers, slots: int, generator: np.random.Generator) -> Array:
        """Play a random network at random prices. Returns (transitions, 2, COLUMNS): each slot's row and the next."""
        model = _draw(generator)
        rules, stable = model.rules, model.layout.stability_count
        state = cold_state(model, network, BACKLOG_PER_QUEUE * stable)
        steer = state.steering
        steer.pace[0], steer.stability_prices[:] = PACE, generator.uniform(0, 1)
        steer.prices[:-1] = 0.2 * generator.random(rules.delay_count) ** 3
        steer.constraints["most"][:-1] = MOST_LIMIT_PRICE
        observation, action = np.zeros(model.layout.size), np.zeros_like(model.layout.action_sizes)
        observation[model.layout.stability_backlog] = BACKLOG_PER_QUEUE
        key, share = streams.new_key(generator), self.settings["exploration"]
        log = np.zeros((slots + 1, rules.queue_count if rules.hidden else rules.delay_count, COLUMNS), dtype=np.float32)
        _play(state, Run(key, share, model.new_latent(), observation, action, model.new_outcome()), log)
        # Less its mean, a queue's reward keeps its values small, and leaves the differences between them alone.
        log[..., REWARD] -= (log[..., REWARD] - log[..., SERVED] * log[..., RIVAL]).mean(axis=0)
        return np.stack([log[:-1], log[1:]], axis=2).reshape(-1, 2, COLUMNS)

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        settings, generator = self.settings, np.random.default_rng(seed)
        network = pack({name: tensor.detach().numpy() for name, tensor in self.parameters().items()}, self._shapes)
        logs = [self._transitions(network, steps // settings["envs"], generator) for _ in range(settings["envs"])]
        pairs, target, losses = np.concatenate(logs), copy.deepcopy(self.module).requires_grad_(False), []
        for _ in range(settings["n_epochs"]):
            order = generator.permutation(len(pairs))
            for chosen in np.array_split(order, max(len(order) // settings["batch_size"], 1)):
                rows, following = torch.from_numpy(pairs.take(chosen, axis=0)).unbind(1)
                wanted = rows[:, REWARD] + settings["gamma"] * _best(target(following[:, :FEATURES]), following)
                outputs, served = self.module(rows[:, :FEATURES]), rows[:, SERVED]
                admitting = torch.lerp(outputs[:, ADMITTING], outputs[:, ADMITTING_SERVED], served)
                taken = outputs[:, IDLE] + served * outputs[:, SERVING] + rows[:, ADMITTED] * admitting
                self.descend(loss := (taken - wanted).square().mean())
                losses.append(loss.item())
                for slow, fast in zip(target.parameters(), self.module.parameters(), strict=True):
                    slow.lerp_(fast.detach(), settings["tau"])
        self.advance(steps, progress)
        return {"train/loss": float(np.mean(losses))}
