"""Random starting backlogs, for `start="random"` and for the Θ of a frame episode."""

import math

from mdpnet_env import streams
from mdpnet_env.arrays import Floats
from mdpnet_env.dynamics import Layout
from mdpnet_env.jit import inline

REACH = 1.5  # Queues settle near V times their price, and prices in drops are at most about 1.


@inline
def draw_start(layout: Layout, key: int, V: float, observation: Floats) -> None:
    """Each entry of Θ is a whole number, uniform from 0 to 1.5·V (to 1 at least). z stays 0."""
    choices = math.floor(max(REACH * V, 1.0)) + 1
    for at in range(layout.theta, layout.size):
        observation[at] = math.floor(streams.uniform(key, streams.RANDOM_STARTS - at) * choices)
