"""PPO with masks in RLlib. `config.build_algo()` then starts Ray and gives the learner."""

import gymnasium as gym
from ray import tune
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule

from mdpnet_env.wrappers import BoundedFeatures, MaskObservation, ScaledReward


def make(_):
    env = gym.make("mdpnet_env:mdpnet/Paper-v0", start="random", max_episode_steps=100)
    return MaskObservation(BoundedFeatures(ScaledReward(env)))


tune.register_env("mdpnet", make)
config = PPOConfig().environment("mdpnet").rl_module(rl_module_spec=RLModuleSpec(ActionMaskingTorchRLModule))
