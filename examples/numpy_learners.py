"""Three short learners in NumPy. They show the interfaces, and are not tuned.

The first is a linear softmax actor with a linear critic. A low `virtual_weight` keeps it from settling on dropping
every packet. The step after an episode's end only resets that sub-environment, so it is not learned from.
"""

import gymnasium as gym
import numpy as np

from mdpnet_agents import Contender, compare
from mdpnet_env.wrappers import BoundedFeatures, VectorBoundedFeatures, VectorScaledReward

rng = np.random.default_rng(0)


class ActorCritic:
    def __init__(self, features, actions):
        self.actor, self.critic = np.zeros((features, actions)), np.zeros(features)

    def chances(self, seen, masks):
        logits = np.where(masks, seen @ self.actor, -np.inf)
        weights = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def predict(self, seen, action_masks):
        chances = self.chances(seen, action_masks)
        return (chances / rng.exponential(size=chances.shape)).argmax(axis=-1), None

    def learn(self, seen, masks, actions, rewards, after, played):
        errors = played * (rewards + 0.95 * after @ self.critic - seen @ self.critic) / len(seen)
        taken = np.eye(masks.shape[1])[actions]
        self.actor += 0.2 * (seen.T * errors) @ (taken - self.chances(seen, masks))
        self.critic += 0.1 * seen.T @ errors


settings = {"mask": "work-conserving"}
envs = gym.make_vec("mdpnet/Paper-v0", 64, start="random", virtual_weight=0.2, max_episode_steps=128, **settings)
envs = VectorBoundedFeatures(VectorScaledReward(envs))
learner = ActorCritic(envs.single_observation_space.shape[0], envs.single_action_space.n)
seen, infos = envs.reset(seed=0)
ended = np.zeros(64, dtype=bool)
for _ in range(20_000):
    masks = infos["action_mask"]
    actions, _ = learner.predict(seen, masks)
    after, rewards, _, truncated, infos = envs.step(actions)
    learner.learn(seen, masks, actions, rewards, after, ~ended)
    seen, ended = after, truncated

print(compare({"mine": Contender(learner, settings, [BoundedFeatures]), "ssp": "ssp"}, slots=100_000))

# A Lagrangian learner keeps a price for each entry of info["costs"], and raises it while that cost is positive. The
# prices do the work of Θ, so the policy sees only the event and z. It then at best holds each cost's mean at 0, where a
# queue wanders without bound: expect the verdict `growing` without a margin. `mdpnet optimum` prints the exact prices.
envs = gym.make_vec("mdpnet/Paper-v0", 64, reward="penalty", max_episode_steps=-1)


def situation(observations):
    """The arrivals, the channels, the renewal flag, and the delay backlog as a one-hot vector."""
    parts = envs.split(observations)
    event = np.hstack([parts["arrivals"], parts["channels"], parts["renewal"]])
    return np.hstack([2 * event - 1, np.eye(11)[parts["delay_backlog"][:, 0].astype(int)]])


lagrangian, prices = ActorCritic(20, envs.single_action_space.n), np.zeros(len(envs.cost_names))
observations, infos = envs.reset(seed=0)
for _ in range(40_000):
    seen, masks = situation(observations), infos["action_mask"]
    actions, _ = lagrangian.predict(seen, masks)
    observations, rewards, _, _, infos = envs.step(actions)
    lagrangian.learn(seen, masks, actions, rewards - infos["costs"] @ prices, situation(observations), True)
    prices = np.maximum(prices + 0.001 * infos["costs"].mean(axis=0), 0)

print(dict(zip(envs.cost_names, prices.round(3).tolist(), strict=True)))


# An online learner hears of every slot while it is scored. Its class is a factory, so each seed has a fresh one. This
# one serves the longest queue, and learns how often it may admit into a delay queue that is not empty.
class Admitter:
    def __init__(self, env, seed):
        self.split, self.rng, self.chance = env.unwrapped.split, np.random.default_rng([1, seed]), 1.0

    def predict(self, observation):
        parts = self.split(observation)
        waiting = np.concatenate([parts["delay_backlog"], parts["stability_backlog"] / 20])
        pick = 1 + np.argmax(parts["channels"] * (waiting + 0.01))
        drop = parts["delay_backlog"][0] > 0 and self.rng.random() > self.chance
        return [pick, int(drop)], None

    def observe(self, observation, action, reward, next_observation, info):
        self.chance = min(max(self.chance - 0.001 * info["costs"][0], 0.0), 1.0)


print(compare({"online": Contender(Admitter, {"actions": "multi"}), "ssp": "ssp"}, slots=100_000))
