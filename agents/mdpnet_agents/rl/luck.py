"""Control variates: the part of each change in the backlogs that is chance, by the means of the learner's own steps.

Under heavy load, the first-order effect of luck is nearly all the noise of a temporal difference. Taking it out adds no
bias if arrivals are independent from slot to slot. With bursts, it leaves the value of steadier arrivals.
"""

import numpy as np

from mdpnet_env.utils.arrays import Floats


def _fit(sums: Floats, inputs: Floats, outputs: Floats) -> Floats:
    """Add to the normal equations in `sums`, and return the least-squares coefficients of all the data so far."""
    count, flat = len(sums), np.concatenate([inputs, outputs], axis=-1).reshape(-1, sums.shape[1])
    sums += flat[:, :count].T @ flat
    return np.asarray(np.linalg.solve(sums[:, :count] + 1e-6 * np.eye(count), sums[:, count:]), dtype=np.float64)


class Luck:
    def __init__(self, queues: int, links: int) -> None:
        self.sums = {
            name: np.zeros((inputs, inputs + queues))
            for name, inputs in {"arriving": 1, "moving": links, "following": queues}.items()
        }

    def learn(self, backlogs: Floats, waiting: Floats, claims: Floats) -> tuple[Floats, Floats]:
        """From a `Record`'s parts, the luck of each slot's arrivals, and of each played slot's transmissions."""
        arrivals, moved = waiting - backlogs, backlogs[1:] - waiting[:-1]
        extra = arrivals - _fit(self.sums["arriving"], np.ones_like(moved[..., :1]), arrivals[:-1])
        expected = claims @ _fit(self.sums["moving"], claims, moved)
        # An arrival also changes what is sent: in continuous time it takes the place of a service.
        return extra @ _fit(self.sums["following"], extra[:-1], extra[:-1] + expected), moved - expected
