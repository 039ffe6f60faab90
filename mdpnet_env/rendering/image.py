"""A slot as an RGB image, for `render_mode="rgb_array"` and `"human"`."""

import functools
import importlib.util
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mdpnet_env.core.dynamics import Scene
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Array
from mdpnet_env.utils.checks import printable

WIDTH, HEIGHT = 960, 544  # Video encoders like multiples of 16.
MAX_ROWS, MAX_COLUMNS = 16, 3
_MARGIN, _TOP, _BOTTOM = 16, 56, 472

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PAPER, INK, FAINT, TRACK = "#ffffff", "#1a1a1a", "#666666", "#e8e8e8"
DELAY, STABILITY, ARRIVED, CHANNEL = "#0072b2", "#56b4e9", "#e69f00", "#009e73"
SERVED, DROPPED, RENEWAL, BELIEF = "#cdeee0", "#d55e00", "#8e4585", "#cc79a7"


class _Row(NamedTuple):
    name: str
    colour: str
    backlog: int
    arrivals: int
    channel: int
    belief: float | None  # The agent's expectation of a hidden channel, as a share of its largest value.
    full: int  # The packets that fill the bar.
    served: bool
    drops: int
    due: int | None  # The packets in their last slot, under a deadline.


@functools.cache
def _font(size: int, face: str = "DejaVuSans") -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font has no Greek, so this borrows matplotlib's, without the cost of importing it."""
    spec = importlib.util.find_spec("matplotlib")
    path = Path((spec and spec.origin) or "").parent / "mpl-data" / "fonts" / "ttf" / f"{face}.ttf"
    try:
        return ImageFont.truetype(str(path) if path.exists() else path.name, size)
    except OSError:
        return ImageFont.load_default(size)


@functools.lru_cache(maxsize=4096)
def _stencil(text: str, size: int, room: int) -> Image.Image:
    """Text as a mask, shortened in the middle to fit, since a name ends in its number. Frames share most."""
    font, text = _font(size), printable(text)
    shown, keep = text, min(len(text), 200)
    while keep and (len(shown) > 200 or font.getlength(shown) > room):
        keep -= 1
        shown = text[: keep - keep // 3] + "…" + text[len(text) - keep // 3 :]
    mask = Image.new("L", (math.ceil(font.getlength(shown)) + 1, 2 * size))
    ImageDraw.Draw(mask).text((0, size), shown, fill=255, font=font, anchor="lm")
    return mask


class Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH, HEIGHT), PAPER)
        self.pen = ImageDraw.Draw(self.image)

    def write(
        self, x: float, y: float, text: str, size: int, colour: str = INK, room: float = WIDTH, centred: bool = False
    ) -> int:
        """Write a line whose middle is at height y. Returns its width."""
        mask = _stencil(text, size, int(room))
        self.image.paste(colour, (round(x - centred * mask.width / 2), round(y - size)), mask)
        return mask.width

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        if width > 0:
            self.pen.rectangle((x, y - height / 2, x + max(width, 2), y + height / 2), colour)


def _rows(dynamics: NetworkDynamics, scene: Scene, parts: dict[str, Array]) -> list[_Row]:
    delayed = dynamics.delay_count
    backlogs = [*parts["delay_backlog"], *parts["stability_backlog"]]
    longest = (parts["stability_backlog"] + parts["arrivals"][delayed:]).max(initial=1)
    scale = 10 * 4 ** max(math.ceil(math.log(longest / 10, 4)), 0)  # It moves in steps, so that bars hold still.
    most = dynamics.split(dynamics.high)["channels"]
    picks = [] if scene.action is None else scene.action[: dynamics.rules.servers].tolist()
    return [
        _Row(
            name=name,
            colour=DELAY if queue < delayed else STABILITY,
            backlog=int(backlogs[queue]),
            arrivals=int(parts["arrivals"][queue]),
            channel=int(parts["channels"][queue] if scene.hidden is None else scene.hidden[queue, 0]),
            belief=None if scene.hidden is None else scene.hidden[queue, -1] / most[queue],
            full=int(dynamics.queues[queue]["buffer"]) if queue < delayed else scale,
            served=queue + 1 in picks,
            drops=int(scene.drops[queue]) if scene.drops is not None and queue < delayed else 0,
            due=int(dynamics.by_age(scene.observation, queue)[-1]) if dynamics.deadlines[queue] else None,
        )
        for queue, name in enumerate(dynamics.names)
    ]


def _draw_row(canvas: Canvas, row: _Row, left: float, y: float, width: float, height: float) -> None:
    size = int(min(20, height * 0.52, width / 23))
    thick = min(height * 0.62, 2 * size)
    if row.served:
        canvas.box(left - 4, y, width - 2, height - 3, SERVED)
    name_room, number_room, verdict_room = max(5 * size, width * 0.17), 4.2 * size, 4.2 * size
    canvas.write(left, y, row.name, size, room=name_room)

    start = left + name_room + 4
    gauge = 0 if row.belief is None else thick / 2 + 4  # The room for the belief, beside the true channel.
    length = width - name_room - number_room - verdict_room - thick - gauge - 26
    held, total = (length * min(count / row.full, 1) for count in (row.backlog, row.backlog + row.arrivals))
    canvas.box(start, y, length, thick, TRACK)
    canvas.box(start, y, held, thick, row.colour)
    canvas.box(start, y, length * (row.due or 0) / row.full, thick, DROPPED)
    if row.arrivals:
        new = max(total - held, 3)
        canvas.box(start + min(held, length - new), y, new, thick, ARRIVED)
    if length / row.full >= 6:
        for packet in range(1, row.full):
            x = start + length * packet / row.full
            canvas.pen.line((x, y - thick / 2, x, y + thick / 2), PAPER)
    count = f"{row.backlog if row.backlog < 10**5 else format(row.backlog, '.0e')}"
    canvas.write(start + length + 5, y, f"{count} +{row.arrivals}" if row.arrivals else count, size, room=number_room)

    x = start + length + number_room + 6
    disc = (x, y - thick / 2, x + thick, y + thick / 2)
    canvas.pen.ellipse(disc, CHANNEL if row.channel else PAPER, CHANNEL if row.channel else "#bbbbbb")
    if row.channel:
        digits = str(row.channel)
        canvas.write(x + thick / 2 + 1, y, digits, int(min(size, 1.5 * thick / len(digits))), PAPER, centred=True)

    if row.belief is not None:
        canvas.box(x + thick + 4, y, gauge - 4, thick, TRACK)
        canvas.box(
            x + thick + 4, y + thick * (1 - row.belief) / 2, (gauge - 4) * (row.belief > 0), thick * row.belief, BELIEF
        )

    words = ([("served", INK)] if row.served else []) + ([(f"drop {row.drops}", DROPPED)] if row.drops else [])
    for line, (word, colour) in enumerate(words):
        offset = (line - (len(words) - 1) / 2) * min(size + 2, height / 2 - 1)
        canvas.write(x + thick + gauge + 6, y + offset, word, size, colour, verdict_room)


def draw_heading(canvas: Canvas, scene: Scene, renewal: bool, served: str, dropped: str) -> None:
    colour = PAPER if renewal else INK
    canvas.box(0, 22, WIDTH, 44, RENEWAL if renewal else TRACK)
    canvas.write(_MARGIN, 22, f"slot {scene.slot:,}" + ("   RENEWAL" if renewal else ""), 20, colour, 330)
    if scene.action is not None:
        canvas.write(360, 22, served, 20, colour, 400)
        canvas.write(790, 22, dropped, 20, colour, 160)


def draw_facts(canvas: Canvas, parts: dict[str, Array], shown: int, queues: int) -> None:
    facts = [f"{shown} of {queues:,} queues shown"] if shown < queues else []
    if len(parts["stability_backlog"]):
        facts.append(f"ΣQ = {parts['stability_backlog'].sum():,.0f}")
    if len(virtual := parts["virtual_backlog"]):
        listed = ",  ".join(f"{value:,.1f}" for value in virtual[:8]) + (", …" if len(virtual) > 8 else "")
        facts.append(f"virtual queues of the limits, X = {listed}")
    canvas.write(_MARGIN, HEIGHT - 50, "      ".join(facts), 16, room=WIDTH - 2 * _MARGIN)


def draw_key(canvas: Canvas, entries: list[tuple[str, str]]) -> None:
    x, y = _MARGIN, HEIGHT - 20
    for colour, label in entries:
        shape = canvas.pen.ellipse if colour == CHANNEL else canvas.pen.rectangle
        shape((x, y - 7, x + 14, y + 7), colour)
        x += canvas.write(x + 20, y, label, 14, FAINT) + 44


def _key(rows: list[_Row]) -> list[tuple[str, str]]:
    scales = {row.colour: row.full for row in rows}
    labels = {DELAY: "delay queue, buffer {:,}", STABILITY: "stability queue, full bar {:,}"}
    entries = [(colour, labels[colour].format(full)) for colour, full in scales.items()]
    entries += [(DROPPED, "last slot")] if any(row.due is not None for row in rows) else []
    hidden = [(CHANNEL, "true channel"), (BELIEF, "expected by the agent")] if rows[0].belief is not None else []
    return [*entries, (ARRIVED, "arrivals"), *(hidden or [(CHANNEL, "packets the channel can carry")])]


def draw_network(dynamics: NetworkDynamics, scene: Scene) -> Array:
    """A row for each queue. Past 48 queues, the first ones and all that are served."""
    parts = dynamics.split(scene.observation)
    rows = _rows(dynamics, scene, parts)
    canvas = Canvas()
    names = [row.name for row in rows if row.served]
    served = f"serves {', '.join(names) if len(names) <= 3 else f'{len(names)} queues'}" if names else "idles"
    draw_heading(canvas, scene, bool(parts["renewal"][0]), served, f"drops {sum(row.drops for row in rows):,}")

    kept = sorted(range(len(rows)), key=lambda queue: not rows[queue].served)[: MAX_ROWS * MAX_COLUMNS]
    columns = min(math.ceil(len(kept) / 12), MAX_COLUMNS)
    depth = math.ceil(len(kept) / columns)
    width, height = (WIDTH - 2 * _MARGIN + 8) / columns, min((_BOTTOM - _TOP) / depth, 104)
    for place, queue in enumerate(sorted(kept)):
        column, line = divmod(place, depth)
        _draw_row(canvas, rows[queue], _MARGIN + column * width, _TOP + (line + 0.5) * height, width, height)

    draw_facts(canvas, parts, len(kept), len(rows))
    draw_key(canvas, _key(rows))
    return np.array(canvas.image)


def draw_text(text: str) -> Array:
    """Lines of text in a fixed-width font, as large as fits. What does not fit at 12 pixels is cut off."""
    lines = [printable(line[:200]) for line in text.splitlines()[:40]] or [""]
    across = (WIDTH - 2 * _MARGIN) / (0.61 * max(1, *map(len, lines)))
    size = int(max(12, min(20, across, (HEIGHT - 2 * _MARGIN) / (1.4 * len(lines)))))
    canvas = Canvas()
    for number, line in enumerate(lines):
        canvas.pen.text((_MARGIN, _MARGIN + 1.4 * size * number), line, INK, _font(size, "DejaVuSansMono"))
    return np.array(canvas.image)
