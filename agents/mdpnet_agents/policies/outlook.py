"""What a channel is likely to carry next, from its own history and no model.

A first guess fades from the last value seen to the channel's mean. It is corrected by its running mean error, which is
kept apart for each span of ages, after a channel that was on and after one that was off.
"""

import numpy as np

from mdpnet_env.compile.jit import inline
from mdpnet_env.utils.arrays import Floats

SPANS = 4  # Of the slots since the last look: 1, 2 to 3, 4 to 7, and more.
LAST, AGE, FADED, MEAN, WEIGHT, ERRORS = range(6)
LOOKS, STAYING = ERRORS + 2 * SPANS, ERRORS + SPANS  # The second is the error one slot after the channel was on.
FADING, MEMORY, LEAST = 0.85, 2000.0, 0.02
HOPE, MOST_HOPE = 0.001, 0.5  # Added for each slot without a look, so that no channel is given up on.


def new_outlooks(count: int) -> Floats:
    outlooks = np.zeros((count, LOOKS + 2 * SPANS))
    outlooks[:, [AGE, MEAN, WEIGHT]], outlooks[:, LOOKS:] = (8.0, 0.5, 16.0), 4.0
    return outlooks


@inline
def _forecast(own: Floats) -> tuple[int, float]:
    case = SPANS * int(own[LAST] > 0) + int(own[AGE] > 1) + int(own[AGE] > 3) + int(own[AGE] > 7)
    return case, own[MEAN] + (own[LAST] - own[MEAN]) * own[FADED] + own[ERRORS + case]


@inline
def update(own: Floats, seen: float) -> float:
    """Take in one slot's value, which is below 0 if it was not seen. Return the next slot's expected value."""
    if seen >= 0:
        case, expected = _forecast(own)
        own[LOOKS + case] = min(own[LOOKS + case] + 1, MEMORY)
        own[ERRORS + case] += (seen - expected) / own[LOOKS + case]
        weight = min(own[AGE], 16.0)  # A scheduler stays on a good channel, so looks in a row must count for less.
        own[WEIGHT] = min(own[WEIGHT] + weight, 16 * MEMORY)
        own[MEAN] += (seen - own[MEAN]) * weight / own[WEIGHT]
        own[LAST], own[AGE], own[FADED] = seen, 0.0, 1.0
    own[AGE] += 1
    own[FADED] = FADING * own[FADED] * (own[AGE] < 100)
    return max(_forecast(own)[1], LEAST) + min(HOPE * own[AGE], MOST_HOPE)
