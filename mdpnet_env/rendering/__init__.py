"""Shows a slot of a network or a general MDP, as text or as an image."""

from mdpnet_env.core.dynamics import Dynamics, Scene
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.rendering import text
from mdpnet_env.utils.arrays import Array


def as_text(dynamics: Dynamics, scene: Scene) -> str:
    if isinstance(dynamics, NetworkDynamics):
        return text.describe_network(dynamics, scene)
    assert isinstance(dynamics, MDPDynamics)
    return text.describe_mdp(dynamics, scene)


def as_image(dynamics: Dynamics, scene: Scene) -> Array:
    """An RGB image, whose size never changes."""
    from mdpnet_env.rendering import graph, image  # Pillow is slow to import.

    if isinstance(dynamics, NetworkDynamics):
        return (graph.draw_graph if dynamics.listed else image.draw_network)(dynamics, scene)
    return image.draw_text(as_text(dynamics, scene))
