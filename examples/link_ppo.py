"""`link-ppo` in one file of plain torch, for networks with links and holding costs, such as `mesh`.

    python examples/link_ppo.py mesh

Copy it to start a method of your own. `train` is also a learner for mdpnet suite --steps.
It is told only the structure. Four things make it learn where stock PPO does not:

- One small network rates every link, so what is learnt on one serves for all.
- Each logit has a learned multiple of the link's pressure, so training starts from a kind of backpressure.
- Least squares solves outright for the value of long backlogs, and a neural critic learns what that misses.
- An advantage is counted from after the slot's arrivals are seen, so their luck is not in it.
"""

import argparse

import numpy as np
import torch
from rich.progress import track
from torch import nn

from mdpnet_agents import run_suite
from mdpnet_agents.suite import get_task, make_task
from mdpnet_env.errors import InputError

RUNS, SLOTS, BATCHES = 128, 32, 4  # A rollout is RUNS × SLOTS steps.
GAMMA, LAMBDA, CLIP, RATE, ENTROPY = 0.98, 0.85, 0.2, 5e-3, 0.005
HORIZON, STRIDE = 3000, 8  # In slots: of the least-squares value, and of one of its equations.
WAIT = 0.1  # The share of training in which only the critics learn.


def centred(counts, scale):
    return (counts - scale) / (counts + scale)


def hops_out(structure):
    """The fewest transmissions that take a packet from each queue out of the network."""
    hops = np.full(len(structure.queues), np.inf)
    for _ in structure.queues:
        for link in structure.links:
            hops[link.queue] = min(hops[link.queue], 1 if link.leaves else 1 + hops[list(link.next)].min())
    return torch.tensor(hops, dtype=torch.float32)


class Actor(nn.Module):
    """A categorical for each server, over idling and its links."""

    def __init__(self, structure, split):
        super().__init__()
        links, self.split = structure.links, split
        self.queue = torch.tensor([link.queue for link in links])
        self.onward = torch.zeros(len(structure.queues), len(links))  # Averages over the queues that may come next.
        for at, link in enumerate(links):
            self.onward[list(link.next), at] = 1 / (len(link.next) + link.leaves)
        costs, hops = torch.tensor([queue.holding_cost for queue in structure.queues]), hops_out(structure)
        self.costs, self.shortcut = costs / costs.max(), hops[self.queue] - hops @ self.onward
        # Idling seldom pays on a queue's only link. A server's row has 0 for idling, its links from 1, and padding.
        self.lone = torch.bincount(self.queue)[self.queue] == 1
        own = [[1 + at for at, link in enumerate(links) if link.server == one] for one in range(structure.servers)]
        self.table = torch.tensor([[0, *row] + [1 + len(links)] * (max(map(len, own)) - len(row)) for row in own])
        self.first, self.last = nn.Linear(6, 16, bias=False), nn.Linear(16, 1)
        self.embeddings = nn.Parameter(0.1 * torch.randn(len(links), 16))
        self.gains = nn.Parameter(torch.zeros(len(links), 3))
        self.rivals = nn.Parameter(torch.zeros(3 * len(links), len(links)))  # What each link makes of all the others.
        nn.init.zeros_(self.last.weight)

    def features(self, observations):
        """Each link's row of features, its terms of pressure, and the packets that it could send."""
        parts = {name: torch.tensor(part, dtype=torch.float32) for name, part in self.split(observations).items()}
        waiting, channels = parts["stability_backlog"] + parts["arrivals"], parts["channels"]
        packets, worth = torch.minimum(channels, waiting[..., self.queue]), self.costs * waiting.sqrt()
        backlogs = centred(waiting, 2), centred(waiting, 20)
        rows = [one[..., self.queue] for one in backlogs] + [one @ self.onward for one in backlogs]
        rows += [centred(channels, 1), centred(packets, 1)]
        terms = [packets * worth[..., self.queue], -packets * (worth @ self.onward), packets * self.shortcut]
        return torch.stack(rows, dim=-1), torch.stack(terms, dim=-1), packets

    def forward(self, rows, terms, packets):
        """The log-probabilities, by choice and server in the last two axes."""
        logits = self.last((self.first(rows) + self.embeddings).relu())[..., 0] + 30 * self.lone
        logits = logits + 3 * rows[..., [0, 1, 5]].flatten(-2) @ self.rivals
        logits = (logits + (2 * (3 * self.gains).exp() * terms).sum(dim=-1)).masked_fill(packets == 0, -1e9)
        logits = nn.functional.pad(nn.functional.pad(logits, (1, 0)), (0, 1), value=-1e9)
        return logits[..., self.table.T].log_softmax(dim=-2)

    @torch.inference_mode()
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        logs = self(*self.features(observations))
        return (logs if deterministic else logs - (-torch.rand_like(logs).log()).log()).argmax(dim=-2).numpy(), state


class Potential:
    """The discounted cost of backlogs, as a linear function of their products and powers, by temporal differences."""

    def __init__(self, queues):
        self.pairs, self.sums, self.count = np.triu_indices(queues), 0.0, 0

    def features(self, backlogs):
        x = backlogs / 10
        products = x[..., self.pairs[0]] * x[..., self.pairs[1]]
        return np.concatenate([products, x, x * np.sqrt(x), x / (x + 0.2), np.ones_like(x[..., :1])], axis=-1)

    def learn(self, backlogs, costs):
        """The arrays are slots × runs, and `backlogs` has one slot more. Old rollouts fade ever more slowly."""
        features, paid = self.features(backlogs[::STRIDE]), costs.reshape(-1, STRIDE, RUNS).sum(axis=1)
        sides = np.dstack([features[:-1] - (1 - 1 / HORIZON) ** STRIDE * features[1:], paid])
        self.sums *= 1 - 1 / (5 + 0.15 * self.count)
        self.sums += features[:-1].reshape(paid.size, -1).T @ sides.reshape(paid.size, -1)
        matrix, self.count = self.sums[:, :-1], self.count + 1
        self.weights = np.linalg.solve(matrix + np.diag(1e-6 * abs(matrix.diagonal()) + 1e-3), self.sums[:, -1])

    def __call__(self, backlogs):
        return torch.tensor(self.features(backlogs) @ self.weights, dtype=torch.float32)


def update(actor, critic, potential, optimizer, observations, actions, costs, acting):
    """One PPO update. The arrays are slots × runs, and `observations` has one slot more."""
    parts, actions = actor.split(observations), torch.from_numpy(actions)[..., None, :]
    left, waiting = parts["stability_backlog"], (parts["stability_backlog"] + parts["arrivals"])[:-1]
    potential.learn(left, costs)
    owed, paid = potential(left), torch.tensor(costs, dtype=torch.float32)
    errors = paid + (1 - 1 / HORIZON) * owed[1:] - owed[:-1]
    scale, luck = errors.std() + 1e-6, potential(waiting) - owed[:-1]
    left, waiting = (centred(torch.tensor(one, dtype=torch.float32), 3) for one in (left, waiting))
    features = actor.features(observations[:-1])
    with torch.no_grad():
        values, before = critic(left)[..., 0], actor(*features).gather(-2, actions)
        advantages = (luck - errors) / scale + GAMMA * values[1:] - critic(waiting)[..., 0]
    advantages, returns = (advantages - advantages.mean()) / (advantages.std() + 1e-8), values.clone()
    for slot in reversed(range(SLOTS)):
        returns[slot] = -errors[slot] / scale + GAMMA * torch.lerp(values[slot + 1], returns[slot + 1], LAMBDA)
    for slots in torch.randperm(SLOTS).chunk(BATCHES):
        loss = 0.5 * (critic(left[slots])[..., 0] - returns[slots]).square().mean()
        if acting:
            logs, gain = actor(*(one[slots] for one in features)), advantages[slots][..., None, None]
            ratio, likely = (logs.gather(-2, actions[slots]) - before[slots]).exp(), logs.clamp(min=-30)
            objective = torch.min(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain)  # Clipped server by server.
            loss -= (objective.sum() - ENTROPY * (likely.exp() * likely).sum()) / gain.numel()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def train(task, steps, seed):
    """Return the trained actor."""
    structure = task.structure
    if not task.holding or structure.links[0].server is None or structure.hidden:
        raise InputError("This example needs listed servers, seen channels and holding costs. Use link-ppo.")
    torch.manual_seed(seed)
    envs, queues = task.make_vec(RUNS, reward="penalty", max_episode_steps=-1), len(structure.queues)
    observations, _ = envs.reset(seed=seed * RUNS)
    actor, potential = Actor(structure, envs.unwrapped.split), Potential(queues)
    critic = nn.Sequential(nn.Linear(queues, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], RATE, eps=1e-5)
    for done in track(np.linspace(0, 1, max(steps // (RUNS * SLOTS), 1), endpoint=False), f"Training seed {seed}"):
        seen, played = [observations], []
        for _ in range(SLOTS):
            actions, _ = actor.predict(observations, deterministic=False)
            observations, _, _, _, infos = envs.step(actions)
            seen.append(observations)
            played.append((actions, infos["penalty"]))
        optimizer.param_groups[0]["lr"] = RATE * (1 - 0.98 * done)
        actions, costs = map(np.stack, zip(*played, strict=True))
        update(actor, critic, potential, optimizer, np.stack(seen), actions, costs, done >= WAIT)
    return actor


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train link-ppo on a network with links, and score it.")
    parser.add_argument("task", nargs="?", default="mesh", help="a task of the holding suite, or a network file")
    parser.add_argument("--steps", type=int, default=3_000_000)
    parser.add_argument("--seeds", type=int, default=1, help="the number of training seeds")
    parser.add_argument("--out", help="a folder for the table and the figure")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    try:
        name = arguments.task
        task = make_task(name, progress=True) if name.endswith((".toml", ".json")) else get_task(name)
        rows = {"mine": train, "backpressure": "backpressure"}
        print(run_suite(rows, tasks=[task], steps=arguments.steps, training_seeds=arguments.seeds, out=arguments.out))
    except InputError as error:
        parser.error(str(error))
