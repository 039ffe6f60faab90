"""Single and vector environments in TorchRL, with masks and costs. docs/libraries.md explains the settings."""

import gymnasium as gym
import torch
from torchrl.data import Unbounded
from torchrl.envs import ActionMask, DTypeCastTransform, GymWrapper, check_env_specs, default_info_dict_reader

from mdpnet_env.wrappers import MaskObservation

single = MaskObservation(gym.make("mdpnet/Paper-v0"))
costs = Unbounded(len(single.unwrapped.cost_names), dtype=torch.float64)
env = GymWrapper(single, categorical_action_encoding=True)
env.set_info_dict_reader(default_info_dict_reader(["costs"], spec={"costs": costs}))
env = env.append_transform(DTypeCastTransform(torch.float32, torch.bool, in_keys=["action_mask"]))
env = env.append_transform(ActionMask())
check_env_specs(env)
rollout = env.rollout(100)

vector = gym.make_vec("mdpnet/Paper-v0", num_envs=8, autoreset_mode="SameStep")
envs = GymWrapper(vector, categorical_action_encoding=True)
check_env_specs(envs)
rollouts = envs.rollout(100)
