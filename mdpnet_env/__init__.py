"""Queueing networks as Gymnasium environments. Importing this registers the ids."""

import importlib.metadata

import gymnasium as gym

from mdpnet_env.envs.branching import branch
from mdpnet_env.envs.single import FrameEnv, NetworkEnv
from mdpnet_env.envs.vector import FrameVectorEnv, NetworkVectorEnv
from mdpnet_env.mdp import MDP
from mdpnet_env.mdp.from_network import network_as_mdp
from mdpnet_env.network import PRESETS, Network
from mdpnet_env.network.builders import multihop, reentrant_line
from mdpnet_env.network.capacity import utilisation
from mdpnet_env.network.generator import random_network
from mdpnet_env.network.spec import LINKED_PRESETS

__all__ = [
    "MDP",
    "FrameEnv",
    "FrameVectorEnv",
    "Network",
    "NetworkEnv",
    "NetworkVectorEnv",
    "branch",
    "multihop",
    "network_as_mdp",
    "random_network",
    "reentrant_line",
    "utilisation",
]

try:
    __version__ = importlib.metadata.version("mdpnet")  # pyproject.toml is the one place that states it.
except importlib.metadata.PackageNotFoundError:  # A checkout that was not installed.
    __version__ = "0+unknown"


def environment_id(preset: str) -> str:
    return f"mdpnet/{preset.title().replace('-', '')}-v0"


_MULTI = ("cell", "city", "battery", *LINKED_PRESETS)


def _register(name: str, entry_points: tuple[str, str], network: str, slots: int | None, **arguments: str) -> None:
    gym.register(
        environment_id(name),
        entry_point=entry_points[0],
        vector_entry_point=entry_points[1],
        kwargs={"network": network, **({"actions": "multi"} if network in _MULTI else {}), **arguments},
        max_episode_steps=slots,
        # The environments check order and actions themselves, and each wrapper would slow a step by a tenth.
        order_enforce=False,
        disable_env_checker=True,
    )


_PLAIN = "mdpnet_env:NetworkEnv", "mdpnet_env:NetworkVectorEnv"
_SHAPED = "mdpnet_env.wrappers.shaped_envs:make", "mdpnet_env.wrappers.shaped_envs:make_vec"
_FRAME = "mdpnet_env:FrameEnv", "mdpnet_env:FrameVectorEnv"

for _preset in PRESETS:
    _register(_preset, _PLAIN, _preset, 10_000)
    _register(f"{_preset}-shaped", _SHAPED, _preset, 256, start="random")
_register("frame", _FRAME, "paper", None)  # A time limit would cut long frames short and bias the return.
