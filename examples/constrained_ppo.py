"""A constrained PPO in plain torch. It trains on one task, and prints its score beside a baseline's.

    python examples/constrained_ppo.py paper-tight
    python examples/constrained_ppo.py my-network.toml --budget 60 --seed 0 1 2 --out results

Copy it to start a method of your own. `train` is also a learner for mdpnet suite --steps.
Four things make it learn where stock PPO drops every packet:

- `PricedReward` gives each limit and each stability queue a price, which rises while its constraint is exceeded.
- The agent pays for the change in what the queues hold, not for their length, so a short horizon is enough.
- The runs never restart, since a queue takes thousands of slots to settle.
- One small network rates every queue, so what is learnt on one queue serves for all.
"""

import argparse
from itertools import accumulate, pairwise

import numpy as np
import torch
from rich.progress import track
from torch import nn

from mdpnet_agents import Contender, run_suite
from mdpnet_agents.suite import get_task, make_task
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ChannelBelief, VectorChannelBelief, VectorPricedReward

ENV = {"actions": "multi", "mask": "work-conserving"}
RUNS, SLOTS, EPOCHS, BATCHES = 256, 16, 2, 4  # A rollout is RUNS × SLOTS steps.
GAMMA, LAMBDA, CLIP, RATE = 0.99, 0.4, 0.2, 3e-3
ENTROPY = (0.05, 0.005)  # The bonus at the start and at the end.
MARGIN = 0.15  # The last policy is only near what the prices aim for, so they aim this share inside.


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))


class Agent(nn.Module):
    """An actor, which ranks the queues and chooses each delay queue's drops, and a critic."""

    def __init__(self, split, sizes, servers, share, observations):
        super().__init__()
        self.split, self.sizes, self.servers, self.share = split, sizes[servers - 1 :], servers, share
        queues, inputs = self.features(observations).shape[1:]
        self.actor, self.critic = network(queues * inputs, sum(self.sizes)), network(queues * inputs, 1)
        # Each queue's own part of its rank and of the value. All the queues share these weights.
        self.own = nn.Sequential(nn.Linear(inputs, 16), nn.ReLU(), nn.Linear(16, 2))

    def features(self, observations):
        """A row for each queue, with the counts squashed. The prices do the work of the virtual queues."""
        parts = self.split(observations)
        z, Q = parts["delay_backlog"], parts["stability_backlog"]
        held, kind = np.hstack([z, Q]), np.hstack([0 * z + parts["renewal"] / 2, 0 * Q + 1])
        channels = parts.get("expected_channel", parts["channels"])
        backlogs = held / (held + 1), np.hstack([z / (z + 3), Q / (Q + 2 * self.share + 6)])
        rows = np.stack([parts["arrivals"], channels, kind, *backlogs], axis=-1)
        return torch.as_tensor(2 * rows - 1, dtype=torch.float32)

    def logits(self, features, own, masks):
        """The first server's mask stands for all the servers."""
        masks = torch.cat([masks[..., : self.sizes[0]], masks[..., self.servers * self.sizes[0] :]], dim=-1)
        ranks = nn.functional.pad(own[..., 0], (1, sum(self.sizes[1:])))
        return (self.actor(features.flatten(-2)) + ranks).masked_fill(~masks, -1e9)

    def values(self, features, own):
        return self.critic(features.flatten(-2))[..., 0] + own[..., 1].sum(dim=-1)

    def forward(self, features, masks, actions):
        """The log-probabilities of each component of the action, and the values. No server repeats a pick."""
        own = self.own(features)
        ranking, *drops = self.logits(features, own, masks).split(self.sizes, dim=-1)
        picks = [ranking.scatter(-1, actions[..., :server], -1e9) for server in range(self.servers)]
        return [head.log_softmax(dim=-1) for head in picks + drops], self.values(features, own)

    @torch.inference_mode()
    def predict(self, observations, state=None, episode_start=None, deterministic=False, action_masks=None):
        """Sample the actions, always: the best policy under constraints mixes them."""
        features = self.features(observations)
        logits = self.logits(features, self.own(features), torch.from_numpy(action_masks.astype(bool)))
        noisy = (logits - (-torch.rand_like(logits).log()).log()).numpy()
        ranking, *drops = (noisy[:, start:end] for start, end in pairwise(accumulate(self.sizes, initial=0)))
        picks = (-ranking).argsort(axis=1).take(range(self.servers), axis=1, mode="clip")
        picks *= np.take_along_axis(action_masks, picks, axis=1)  # A server with no queue left idles.
        return np.column_stack([picks, *(head.argmax(axis=1) for head in drops)]), state


def log_chances(heads, actions):
    return sum(head.gather(-1, actions[..., [at]])[..., 0] for at, head in enumerate(heads))


def update(agent, optimizer, features, masks, actions, rewards, bonus):
    """One PPO update. The tensors are slots × runs, and `features` has one slot more."""
    with torch.no_grad():
        values = agent.values(features, agent.own(features))
        before = log_chances(agent(features[:-1], masks, actions)[0], actions)
    advantages = rewards + GAMMA * values[1:] - values[:-1]
    for slot in reversed(range(SLOTS - 1)):
        advantages[slot] += GAMMA * LAMBDA * advantages[slot + 1]
    returns = advantages + values[:-1]
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    for _ in range(EPOCHS):
        for runs in torch.randperm(RUNS).chunk(BATCHES):
            (heads, guess), gain = agent(features[:-1, runs], masks[:, runs], actions[:, runs]), advantages[:, runs]
            ratio = (log_chances(heads, actions[:, runs]) - before[:, runs]).exp()
            objective = torch.min(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain).mean()
            entropy = -sum((head.exp() * head).sum(dim=-1).mean() for head in heads)
            error = (guess - returns[:, runs]).square().mean()
            optimizer.zero_grad()
            (0.5 * error - objective - bonus * entropy).backward()
            nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
            optimizer.step()


def train(task, steps, seed):
    """Return the trained agent, with the environment's arguments and wrappers that it needs."""
    torch.manual_seed(seed)
    envs = task.make_vec(RUNS, reward="penalty", max_episode_steps=-1, **ENV)
    hidden = task.structure.hidden
    envs = VectorChannelBelief(envs) if hidden else envs
    split = envs.split if hidden else envs.unwrapped.split
    envs = VectorPricedReward(envs, margin=MARGIN, period=RUNS * SLOTS)
    observations, infos = envs.reset(seed=seed * RUNS)
    share = task.budget / max(split(observations)["stability_backlog"].shape[1], 1)
    agent = Agent(split, envs.single_action_space.nvec.tolist(), task.structure.servers, share, observations)
    optimizer = torch.optim.Adam(agent.parameters(), RATE, eps=1e-5)

    for done in track(np.linspace(0, 1, max(steps // (RUNS * SLOTS), 1), endpoint=False), f"Training seed {seed}"):
        envs.prices.pace, seen, played = max(1 - done, 0.2), [observations], []
        for _ in range(SLOTS):
            masks = infos["action_mask"].astype(bool)
            actions, _ = agent.predict(observations, action_masks=masks)
            observations, rewards, _, _, infos = envs.step(actions)
            seen.append(observations)
            played.append((masks, actions, rewards))
        masks, actions, rewards = map(np.stack, zip(*played, strict=True))

        optimizer.param_groups[0]["lr"] = RATE * (1 - 0.98 * done)
        features = torch.stack([agent.features(one) for one in seen])
        centred = torch.as_tensor(rewards - rewards.mean(), dtype=torch.float32)
        bonus = np.interp(done, (0, 0.6), ENTROPY)
        update(agent, optimizer, features, torch.as_tensor(masks), torch.as_tensor(actions), centred, bonus)
    return Contender(agent, ENV, [ChannelBelief] if hidden else [], keep_limits=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a constrained PPO on a task, and score it.")
    parser.add_argument("task", nargs="?", default="paper-tight", help="a task of the suite, or a network file")
    parser.add_argument("--budget", type=float, help="for a network file: the most that the mean ΣQ may be")
    parser.add_argument("--steps", type=int, default=4_000_000)
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="one training seed, or several")
    parser.add_argument("--baselines", nargs="+", default=["index"], help="the other rows of the table")
    parser.add_argument("--out", help="a folder for the table and the figure")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    name, budget = arguments.task, arguments.budget
    baselines = {baseline: baseline for baseline in arguments.baselines}
    try:  # The baselines go first, so that a wrong name or folder does not cost the training.
        task = get_task(name) if budget is None else make_task(name, budget, progress=True)
        run_suite(baselines, tasks=[task], out=arguments.out, workers=1, progress=True)
    except InputError as error:
        parser.error(str(error))
    mine = [train(task, arguments.steps, seed) for seed in arguments.seed]
    print(run_suite({"mine": mine, **baselines}, tasks=[task], out=arguments.out, workers=1, progress=True))
