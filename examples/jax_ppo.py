"""`examples/link_ppo.py` in JAX: environment and learner are one compiled loop, which `vmap` runs for each seed.

    python examples/jax_ppo.py diamond --seeds 2

The method, the features and the networks' sizes are that file's, and its docstring says why they work.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdpnet_agents import run_suite
from mdpnet_agents.suite import get_task, make_task
from mdpnet_env.errors import InputError

RUNS, SLOTS, BATCHES = 128, 32, 4  # A rollout is RUNS × SLOTS steps.
GAMMA, LAMBDA, CLIP, ENTROPY = 0.98, 0.85, 0.2, 0.02
RATES = {"actor": 3e-3, "critic": 1e-4}  # The actor would follow the noise of a faster critic.
HORIZON, STRIDE = 3000, 8  # In slots: of the least-squares value, and of one of its equations.
WAIT = 0.1  # The share of training in which only the critics learn.


def centred(counts, scale):
    return (counts - scale) / (counts + scale)


class Actor:
    """A categorical for each server, over idling and its links. Samples lie on the last axis, which is the fastest."""

    def __init__(self, env):
        structure, self.split = env.structure, env.split
        links, count = structure.links, len(structure.queues)
        self.queue, self.onward = np.array([link.queue for link in links]), np.zeros((len(links), count), np.float32)
        for at, link in enumerate(links):
            self.onward[at, list(link.next)] = 1 / (len(link.next) + link.leaves)
        hops = np.full(count, np.inf)  # The fewest transmissions that take a packet out of the network.
        for link in links * count:
            hops[link.queue] = min(hops[link.queue], 1 if link.leaves else 1 + hops[list(link.next)].min())
        costs = np.array([[queue.holding_cost] for queue in structure.queues])
        self.costs, self.shortcut = costs / costs.max(), (hops[self.queue] - self.onward @ hops)[:, None]
        self.lone = np.bincount(self.queue)[self.queue, None] == 1
        own = [[1 + at for at, link in enumerate(links) if link.server == one] for one in range(structure.servers)]
        self.table = np.array([[0, *row] + [1 + len(links)] * (max(map(len, own)) - len(row)) for row in own]).T

    def first_weights(self, key):
        first, own = jax.random.normal(key, (2, max(len(self.queue), 6), 16))
        weights = {"first": first[:6].T / 4, "own": own[: len(self.queue)].T / 10, "last": jnp.zeros(17)}
        rivals = jnp.zeros((len(self.queue), 3 * len(self.queue)))
        return weights | {"rivals": rivals, "gains": jnp.zeros((3, len(self.queue), 1))}

    def features(self, observations):
        """Each link's features, its terms of pressure, and the packets that it could send."""
        parts = self.split(observations)
        waiting, channels = (parts["stability_backlog"] + parts["arrivals"]).T, parts["channels"].T
        packets, worth = jnp.minimum(channels, waiting[self.queue]), self.costs * jnp.sqrt(waiting)
        backlogs = centred(waiting, 2), centred(waiting, 20)
        rows = [one[self.queue] for one in backlogs] + [self.onward @ one for one in backlogs]
        terms = [packets * worth[self.queue], -packets * (self.onward @ worth), packets * self.shortcut]
        return jnp.stack([*rows, centred(channels, 1), centred(packets, 1)]), jnp.stack(terms), packets

    def __call__(self, weights, rows, terms, packets):
        """The log-probabilities, by choice, server and sample."""
        hidden = jax.nn.relu(jnp.tensordot(weights["first"], rows, 1) + weights["own"][..., None])
        logits = jnp.tensordot(weights["last"][1:], hidden, 1) + weights["last"][0] + 30 * self.lone
        logits += 3 * weights["rivals"] @ jnp.concatenate([rows[0], rows[1], rows[5]])
        logits += sum(2 * jnp.exp(3 * gain) * term for gain, term in zip(weights["gains"], terms, strict=True))
        ends = jnp.zeros_like(logits[:1])
        logits = jnp.concatenate([ends, jnp.where(packets > 0, logits, -1e9), ends - 1e9])
        return jax.nn.log_softmax(logits[self.table], axis=0)


def critic(layers, backlogs):
    units = centred(backlogs, 3)
    for at, (weight, bias) in enumerate(layers):
        units = (jax.nn.relu(units) if at else units) @ weight + bias
    return units[..., 0]


def powers(backlogs):
    """The features of the least-squares value."""
    x, (one, other) = backlogs / 10, np.triu_indices(backlogs.shape[-1])
    return jnp.concatenate([x[..., one] * x[..., other], x, x * jnp.sqrt(x), x / (x + 0.2), x[..., :1] ** 0], axis=-1)


def targets(layers, sums, count, left, waiting, costs):
    """The advantages, the critic's targets and the least-squares equations. Arrays are slots × runs."""
    ends, paid = powers(left[::STRIDE]), costs.reshape(-1, STRIDE, RUNS, 1).sum(axis=1)
    sides = jnp.concatenate([ends[:-1] - (1 - 1 / HORIZON) ** STRIDE * ends[1:], paid], axis=-1)
    sums = sums * (1 - 1 / (5 + 0.5 * count)) + jnp.tensordot(ends[:-1], sides, ((0, 1), (0, 1)))
    solved = jnp.linalg.solve(sums[:, :-1] + jnp.diag(1e-5 * abs(sums.diagonal()) + 1e-3), sums[:, -1])
    owed, values = powers(left) @ solved, critic(layers, left)
    errors = costs + (1 - 1 / HORIZON) * owed[1:] - owed[:-1]
    scale, luck = errors.std() + 1e-6, powers(waiting) @ solved - owed[:-1]
    advantages = (luck - errors) / scale + GAMMA * values[1:] - critic(layers, waiting)

    def back(later, now):
        return (now[0] + GAMMA * (now[1] + LAMBDA * (later - now[1])),) * 2

    returns = jax.lax.scan(back, values[-1], (-errors / scale, values[1:]), reverse=True)[1]
    return (advantages - advantages.mean()) / (advantages.std() + 1e-8), returns, sums


def loss(weights, actor, acting, observations, actions, before, advantages, returns):
    logs = actor(weights["actor"], *actor.features(observations))
    ratio, likely = jnp.exp(chosen(logs, actions) - before.T), logs.clip(-30)
    objective = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)  # Server by server.
    error = critic(weights["critic"], actor.split(observations)["stability_backlog"]) - returns
    return 0.5 * (error**2).mean() - acting * (objective.sum() - ENTROPY * (jnp.exp(likely) * likely).sum()) / len(
        error
    )


def chosen(logs, actions):
    return sum(one * (choice == actions.T) for choice, one in enumerate(logs))


def train(env, params, steps, key):
    """Return the actor's weights."""
    actor, queues, rounds = Actor(env), len(env.structure.queues), max(steps // (RUNS * SLOTS), 1)
    keys, sizes = iter(jax.random.split(key, 6)), ((queues, 64), (64, 64), (64, 1))
    layers = [
        (jax.random.normal(next(keys), size) / (3 * size[0]) ** 0.5 * (size[1] > 1), jnp.zeros(size[1]))
        for size in sizes
    ]
    weights = {"actor": actor.first_weights(next(keys)), "critic": layers}
    rates = {name: optax.linear_schedule(rate, rate / 50, rounds * BATCHES) for name, rate in RATES.items()}
    adam = optax.multi_transform(
        {name: optax.adam(rates[name], eps=1e-5) for name in rates}, {one: one for one in rates}
    )

    def learn(carried, turn):
        (weights, moments, sums, runs), (count, key) = carried, turn

        def play(runs, drawn):
            logs = actor(weights["actor"], *actor.features(runs[0]))
            actions = (jnp.exp(logs).cumsum(axis=0)[:-1] < drawn[1]).sum(axis=0).T
            *following, reward, _, _, _ = jax.vmap(env.step, (0, 0, 0, None))(drawn[0], runs[1], actions, params)
            return tuple(following), (runs[0], actions, chosen(logs, actions).T, -reward)

        events, choices = jax.random.split(key)
        choices = jax.random.uniform(choices, (SLOTS, env.structure.servers, RUNS), maxval=1 - 1e-6)
        runs, (seen, actions, before, costs) = jax.lax.scan(
            play, runs, (jax.random.split(events, (SLOTS, RUNS)), choices)
        )
        parts = env.split(jnp.concatenate([seen, runs[0][None]]))
        left, waiting = parts["stability_backlog"], (parts["stability_backlog"] + parts["arrivals"])[:-1]
        *learnt, sums = targets(weights["critic"], sums, count, left, waiting, costs)

        def descend(both, batch):
            steps, moments = adam.update(jax.grad(loss)(both[0], actor, count >= WAIT * rounds, *batch), both[1])
            return (optax.apply_updates(both[0], steps), moments), None

        batches = [one.reshape(-1, BATCHES, *one.shape[1:]).swapaxes(0, 1) for one in (seen, actions, before, *learnt)]
        batches = [one.reshape(BATCHES, -1, *one.shape[3:]) for one in batches]
        return (*jax.lax.scan(descend, (weights, moments), batches)[0], sums, runs), None

    runs, size = (
        jax.vmap(env.reset, (0, None))(jax.random.split(next(keys), RUNS), params),
        powers(jnp.zeros(queues)).size,
    )
    first = weights, adam.init(weights), jnp.zeros((size, size + 1)), runs
    return jax.lax.scan(learn, first, (jnp.arange(rounds), jax.random.split(next(keys), rounds)))[0][0]["actor"]


class Policy:
    """The likeliest actions, for the suite."""

    def __init__(self, env, weights):
        actor = Actor(env)
        self.act = jax.jit(lambda observations: actor(weights, *actor.features(observations)).argmax(axis=0).T)

    def predict(self, observations):
        return np.asarray(self.act(observations.astype(np.float32))), None


def environment(task):
    structure = task.structure
    if not task.holding or structure.links[0].server is None or structure.hidden:
        raise InputError("This example needs listed servers, seen channels and holding costs. Use link-ppo.")
    return task.make_jax(reward="penalty", max_episode_steps=-1)


def learner(seeds):
    """A learner for the suite. Its first call on a task trains all the seeds at once."""
    trained = {}

    def learn(task, steps, seed):
        env, params = environment(task)
        if (task.name, steps) not in trained:
            keys = jax.vmap(jax.random.key)(jnp.arange(seeds))
            trained[task.name, steps] = jax.jit(jax.vmap(functools.partial(train, env, params, steps)))(keys)
        return Policy(env, {name: each[seed] for name, each in trained[task.name, steps].items()})

    return learn


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train in one compiled loop on a network with links, and score it.")
    parser.add_argument("task", nargs="?", default="diamond", help="a task of the holding suite, or a network file")
    parser.add_argument("--steps", type=int, default=5_000_000)
    parser.add_argument("--seeds", type=int, default=2, help="the number of training seeds")
    parser.add_argument("--validate", action="store_true", help="score on unreserved seeds, as when choosing settings")
    parser.add_argument("--out", help="a folder for the table and the figure")
    given = parser.parse_args()
    try:
        task = make_task(given.task, progress=True) if given.task.endswith((".toml", ".json")) else get_task(given.task)
        rows = {"mine": learner(given.seeds), "tuned-backpressure": "tuned-backpressure"}
        terms = {"steps": given.steps, "training_seeds": given.seeds, "validate": given.validate, "out": given.out}
        print(run_suite(rows, tasks=[task], **terms))
    except InputError as error:
        parser.error(str(error))
