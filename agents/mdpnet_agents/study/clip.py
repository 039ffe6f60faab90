"""A stretch of a run as a GIF, or in a window."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image

from mdpnet_agents.evaluation.running import Progress
from mdpnet_agents.files import write_atomically
from mdpnet_agents.loading import problem_of
from mdpnet_agents.recording import action_vectors, record
from mdpnet_env import checks
from mdpnet_env.arrays import Array
from mdpnet_env.dynamics import Scene
from mdpnet_env.errors import InputError
from mdpnet_env.window import Window

MAX_FRAMES = 2000  # Pillow holds a GIF's frames in memory, at half a megabyte each.
MAX_FPS = 50  # Browsers slow a faster GIF down.


@dataclass(frozen=True)
class Clip:
    """`slots` slots of a run, after the first `skip`."""

    agent: Any
    network: Any
    V: float
    seed: int
    skip: int
    slots: int
    fps: float

    def __post_init__(self) -> None:
        checks.real("fps", self.fps, 0.1, MAX_FPS)

    def frames(self, progress: Progress) -> Iterator[Array]:
        problem = problem_of(self.network)
        stop = self.skip + self.slots
        run = record(
            self.agent, problem, V=self.V, slots=stop, seed=self.seed, progress=lambda done: progress(done / 2)
        )
        actions = action_vectors(problem.dynamics, run.actions)
        for slot in range(self.skip, stop):
            progress((1 + (slot - self.skip) / self.slots) / 2)
            yield problem.dynamics.picture(Scene(slot, run.observations[slot], actions[slot], 1.0 * run.drops[slot]))

    def save(self, path: Path, progress: Progress) -> None:
        if path.suffix.lower() != ".gif":
            raise InputError(f"--out must end in .gif, not {checks.shown(path.name)}. For video, use RecordVideo.")
        checks.whole("slots in a GIF", self.slots, 1, MAX_FRAMES)
        images = (Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE) for frame in self.frames(progress))
        out = io.BytesIO()
        next(images).save(out, "GIF", save_all=True, append_images=images, duration=1000 / self.fps, loop=0)
        write_atomically(path, out.getvalue())

    def show(self) -> None:
        window = Window(self.fps)
        try:
            for number, frame in enumerate(self.frames(lambda _: None)):
                window.show(frame)
                if window.closed and number == 0:
                    raise InputError("No window can open: there is no display, or no Tk or Qt. Pass --out run.gif.")
                if window.closed:
                    return
        finally:
            window.close()
