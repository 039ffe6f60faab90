"""Masked DQN in Tianshou."""

import gymnasium as gym
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from mdpnet_env.wrappers import BoundedFeatures, MaskObservation, ScaledReward


def make():
    env = gym.make("mdpnet/Paper-v0", start="random", max_episode_steps=100)
    return MaskObservation(BoundedFeatures(ScaledReward(env)), "obs", "mask")


env = make()
model = Net(state_shape=env.observation_space["obs"].shape, action_shape=env.action_space.n, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(model=model, action_space=env.action_space, eps_training=0.1)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), target_update_freq=100)
buffer = VectorReplayBuffer(10_000, 4)
collector = Collector(dqn, DummyVectorEnv([make] * 4), buffer, exploration_noise=True)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=1_000,
        collection_step_num_env_steps=100,
        update_step_num_gradient_steps_per_sample=0.1,
    )
)
