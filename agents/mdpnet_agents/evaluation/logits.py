"""Reads greedy actions off torch networks' logits. It imports neither torch nor stable-baselines3."""

import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks


def is_module(agent: Any) -> bool:
    return "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)


def from_logits(module: Any, space: Any, observations: Any, action_masks: Any) -> Any:
    """Call a torch module on a batch, and take each head's best allowed action. Scores and integers are the action."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(0))

    def tensor(array: Any) -> Any:
        return torch.as_tensor(array, dtype=like.dtype if array.dtype.kind == "f" else None, device=like.device)

    with torch.inference_mode():
        named = isinstance(observations, Mapping)
        output = module({key: tensor(one) for key, one in observations.items()} if named else tensor(observations))
    if torch.is_tensor(output) and (isinstance(space, gym.spaces.Box) or not output.is_floating_point()):
        return output.cpu().numpy()
    if not torch.is_tensor(output) or output.shape != action_masks.shape:
        raise InputError(
            f"{type(module).__name__} must return actions, or logits of the mask's shape {action_masks.shape}, not "
            f"{checks.shown(getattr(output, 'shape', output))}. Pass its actor alone, or a function that calls it."
        )
    return _likeliest(np.where(action_masks, output.float().cpu().numpy(), -np.inf), space)


def _likeliest(logits: Any, space: Any) -> Any:
    if isinstance(space, gym.spaces.Discrete):
        return logits.argmax(axis=1)
    return np.column_stack([head.argmax(axis=1) for head in np.hsplit(logits, space.nvec.cumsum()[:-1])])


def is_stock_actor(model: Any) -> bool:
    """Whether this is stable-baselines3's PPO or A2C with its own MlpPolicy, on vectors and with discrete actions."""
    library = sys.modules.get("stable_baselines3")
    return bool(
        library
        and type(model) in (library.PPO, library.A2C)
        and type(model.policy) is type(model).policy_aliases["MlpPolicy"]
        and "predict" not in vars(model) | vars(model.policy)
        and isinstance(model.observation_space, gym.spaces.Box)
        and len(model.observation_space.shape) == 1
        and isinstance(model.action_space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)
    )


def stock_greedy(model: Any, observations: Any, **options: Any) -> tuple[Any, None]:
    """Its `predict`, without the distributions that take most of that call. It is left to refuse a NaN."""
    torch, policy = sys.modules["torch"], model.policy
    if policy.training:
        policy.set_training_mode(False)
    with torch.inference_mode():
        features = policy.pi_features_extractor(torch.as_tensor(observations, device=model.device).float())
        logits = policy.action_net(policy.mlp_extractor.forward_actor(features)).cpu().numpy()
    sound = np.isfinite(logits).all()
    return _likeliest(logits, model.action_space) if sound else model.predict(observations, **options)[0], None
