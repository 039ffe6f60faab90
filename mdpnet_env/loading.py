"""From whatever a user passes as `network` to its `Dynamics`."""

from typing import Any

from mdpnet_env.dynamics import Dynamics
from mdpnet_env.mdp import MDP
from mdpnet_env.mdp_dynamics import MDPDynamics
from mdpnet_env.network import Network
from mdpnet_env.network_dynamics import NetworkDynamics


def dynamics_of(source: Any) -> Dynamics:
    if isinstance(source, Dynamics):
        return source
    if isinstance(source, MDP):
        return MDPDynamics(source)
    return NetworkDynamics(Network.load(source))
