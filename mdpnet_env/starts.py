"""Random starting backlogs, for `start="random"` and for the Θ of a frame episode."""

import math

from mdpnet_env import streams
from mdpnet_env.arrays import Floats
from mdpnet_env.dynamics import Layout
from mdpnet_env.jit import inline

REACH = 1.5  # Queues settle near V times their price, and prices in drops are at most about 1.


@inline
def draw_start(layout: Layout, key: int, V: float, observation: Floats) -> None:
    """Each entry of Θ is a whole number from 0 to 1.5·V (to 1 at least). z stays 0.

    The draws favour states that a good controller meets. It holds X near 0, so each X is the range times the
    fourth power of a uniform number. It holds the Q's level, so they share a uniform level, and each lies
    below that by a uniform part of a shared uniform spread.
    """
    choices = math.floor(max(REACH * V, 1.0)) + 1
    level = streams.uniform(key, streams.RANDOM_STARTS)
    spread = streams.uniform(key, streams.RANDOM_STARTS - 1)
    for at in range(layout.theta, layout.size):
        own = streams.uniform(key, streams.RANDOM_STARTS - 2 - at)
        share = (own * own) * (own * own) if at < layout.stability else level * (1 - spread * own)
        observation[at] = math.floor(share * choices)
