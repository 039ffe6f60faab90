"""Shows a stretch of a run as a GIF, or in a window."""

import contextlib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image

from mdpnet_agents.evaluation.env_run import Loop
from mdpnet_agents.evaluation.protocol import Evaluation
from mdpnet_agents.evaluation.runner import blocks
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.utils.files import write_atomically
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import InputError
from mdpnet_env.rendering import as_image
from mdpnet_env.rendering.window import Window
from mdpnet_env.utils import checks
from mdpnet_env.utils.arrays import Array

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
    deterministic: bool = True

    def __post_init__(self) -> None:
        checks.real("fps", self.fps, 0.1, MAX_FPS)

    def frames(self, progress: Progress) -> Iterator[Array]:
        evaluation = Evaluation.checked(self.network, self.V, self.slots, [self.seed])
        policy = one_policy(self.agent, evaluation.problem, evaluation.V, "watch")
        loop, done = Loop(evaluation.problem.dynamics, policy, evaluation.V, evaluation.seeds, self.deterministic), 0
        for count in blocks(self.skip, self.skip):
            loop.advance(count)
            done += count
            progress(done / self.skip / 2)
        for frame in range(self.slots):
            progress((1 + frame / self.slots) / 2)
            yield as_image(evaluation.problem.dynamics, loop.watch())

    def save(self, path: Path, progress: Progress) -> None:
        if path.suffix.lower() != ".gif":
            raise InputError(f"--out must end in .gif, not {checks.shown(path.name)}. For video, use RecordVideo.")
        checks.whole("slots in a GIF", self.slots, 1, MAX_FRAMES)
        images = (Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE) for frame in self.frames(progress))
        out = io.BytesIO()
        next(images).save(out, "GIF", save_all=True, append_images=images, duration=1000 / self.fps, loop=0)
        write_atomically(path, out.getvalue())

    def show(self) -> None:
        with contextlib.closing(Window(self.fps)) as window:
            for number, frame in enumerate(self.frames(lambda _: None)):
                window.show(frame)
                if window.closed and number == 0:
                    raise InputError("No window can open: there is no display, or no Tk or Qt. Pass --out run.gif.")
                if window.closed:
                    return
