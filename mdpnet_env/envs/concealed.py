"""What an environment's observations so far tell of its latent array, for `branch` and for rendering."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mdpnet_env.compile.jit import kernel
from mdpnet_env.network.beliefs import POSTERIOR, BeliefBatch
from mdpnet_env.network.slot import UNSEEN
from mdpnet_env.utils.arrays import Floats, Ints


@kernel
def _note_sightings(observations: Floats, first: int, last: Floats, ages: Floats, slots: Ints) -> None:
    count = last.shape[1]
    for run in range(len(last)):
        news = observations[run, first:]
        for link in range(count if slots[run] == 0 else 0):
            last[run, link], ages[run, link] = UNSEEN, 0.0
        for link in range(count if slots[run] >= 0 else 0):
            unseen = min(news[link], 0.0) / UNSEEN  # 1 or 0, by arithmetic: no processor can predict the picks.
            last[run, link] = unseen * last[run, link] + (1 - unseen) * news[link]
            ages[run, link] = unseen * ages[run, link] + 1


def _filtered_columns(dynamics: Any) -> list[int]:
    return [at for at, one in enumerate(dynamics.processes) if not one.revealing] if dynamics.has_memory else []


class Concealed:
    """Follows the runs whose present observations are the rows of one array, or one run's observation.

    Most runs are never branched or rendered, so a slot does as little as it can. Only chains whose counts do not give
    their state away are filtered. Of another hidden channel, the last value seen and its age tell all.
    """

    def __init__(self, observations: Floats, models: Sequence[Any]) -> None:
        self._observations, self._beliefs = observations, BeliefBatch(observations, _filtered_columns)
        shape = len(models), len(models[0].rules.links) if models[0].hidden else 0
        self._last, self._ages = np.zeros(shape), np.zeros(shape)
        self._note: Callable[[Ints], None] | None = None
        self.use(models)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_note": None}

    def use(self, models: Sequence[Any]) -> None:
        """Set each run's `Dynamics`. A run whose network changes must start again at the next `observe`."""
        self._models = list(models)
        self._beliefs.use(models)
        self.any = bool(self._last.size or self._beliefs.groups)  # If not, `observe` has nothing to do.

    def observe(self, slots: Ints) -> None:
        """Take in the observations. `slots` is 0 for a run that starts, negative for one to skip, else positive."""
        if self._last.size:
            if self._note is None:
                arrays = np.atleast_2d(self._observations), self._models[0].rules.queue_count, self._last, self._ages
                self._note = _note_sightings.bind(*arrays, slots, free=1)
            self._note(slots)
        if self._beliefs.groups:
            self._beliefs.observe(slots)

    def arrays(self) -> dict[str, Floats]:
        """All that it knows."""
        return {"sightings": self._last, "ages": self._ages, "beliefs": self._beliefs.states}

    def channels(self, run: int) -> Floats:
        """(links, 3): each hidden channel's last value seen, its age and its expected value."""
        count = self._models[run].rules.queue_count
        processes = self._models[run].processes[count:]
        expected = [self._law(run, count + link) @ process.means for link, process in enumerate(processes)]
        return np.column_stack([self._last[run], self._ages[run], expected])

    def draw_latent(self, run: int, latent: Ints, generator: np.random.Generator) -> None:
        """Replace what a run has not been shown by a draw from its law."""
        model = self._models[run]
        for column, process in enumerate(model.processes if model.hidden or model.has_memory else ()):
            count, links = model.rules.queue_count, model.rules.links
            hidden = model.hidden and column >= count
            if hidden or not process.revealing:
                latent[len(links) + column] = state = generator.choice(len(process.laws), p=self._law(run, column))
            if hidden:
                latent[column - count] = generator.choice(process.laws.shape[1], p=process.laws[state])
                latent[column - count] = latent[links[column - count]["leader"]]

    def _law(self, run: int, column: int) -> Floats:
        """The law of a chain's state in this slot, for a column that is filtered or hidden."""
        process, link = self._models[run].processes[column], column - self._models[run].rules.queue_count
        law: Floats = process.stationary
        if not process.revealing:
            law = self._beliefs.states[run, column, POSTERIOR : POSTERIOR + len(law)]
        elif self._last[run, link] != UNSEEN:
            state = process.laws[:, int(self._last[run, link])].argmax()
            law = np.linalg.matrix_power(process.transitions, int(self._ages[run, link]))[state]
        return np.asarray(law / law.sum())
