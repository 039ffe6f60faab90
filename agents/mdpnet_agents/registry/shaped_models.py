"""Recognises a model that was trained on a Shaped id, and gives it that id's observation."""

import dataclasses

from mdpnet_agents.registry.contender import Contender, env_arguments
from mdpnet_agents.registry.vec_wrappers import stacker
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.envs.config import EnvConfig
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ShapedObservation
from mdpnet_env.wrappers.shaped import ShapedFeatures, shaped_arguments


def recognised(policy: Contender, dynamics: Dynamics, V: float) -> Contender:
    """Add the wrapper and the arguments that the agent's `observation_space` records. The user's own come first."""
    space = getattr(stacker(policy.agent) or policy.agent, "observation_space", None)
    if space is None or (recorded := shaped_arguments(space)) is None:
        return policy
    policy = dataclasses.replace(policy, env_kwargs={**recorded, **policy.env_kwargs})
    if policy.wrappers:
        return policy
    here = ShapedFeatures(EnvConfig(dynamics, **env_arguments(policy, dynamics, V))).space
    if space != here:
        raise InputError(
            f"The policy was trained on a Shaped id with other spaces: it takes {space.shape[0]} features, and here "
            f"there are {here.shape[0]}. Name the network that it was trained on, and keep the reward that it had."
        )
    return dataclasses.replace(policy, wrappers=[ShapedObservation])
