"""A slot of a network with links, drawn as a graph: a disc for each queue and an arrow for each link."""

import functools
import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from mdpnet_env.core.dynamics import MOVED, TARGET, Scene
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.servers import hops
from mdpnet_env.rendering import image
from mdpnet_env.rendering.image import ARRIVED, CHANNEL, DELAY, DROPPED, FAINT, INK, PAPER, STABILITY, Canvas
from mdpnet_env.rendering.text import picked_links
from mdpnet_env.utils.arrays import Array, Floats

MAX_ROWS, MAX_COLUMNS = 14, 24
_LEFT, _RIGHT, _TOP, _BOTTOM = 20, image.WIDTH - 64, 50, 478
_IDLE = "#c4c4c4"


class _Plan(NamedTuple):
    """Where everything is drawn."""

    places: dict[int, complex]  # Of the queues that fit.
    radius: float
    paths: dict[tuple[int, int], Array]  # Points along each link, by its number and the queue that it leads to.


def _parts(dynamics: NetworkDynamics) -> list[list[int]]:
    """The sets of queues that packets can pass between."""
    from scipy.sparse import coo_array, csgraph

    routes, count = dynamics.routes, len(dynamics.names)
    ends = dynamics.rules.links["queue"][routes["link"]], routes["queue"]
    labels = csgraph.connected_components(coo_array((routes["chance"], ends), shape=(count, count)))[1]
    return [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]


def _places(dynamics: NetworkDynamics) -> tuple[dict[int, complex], float]:
    """Each part gets a band, in which a queue's column is its number of hops from the way out, on the right."""
    distances, cells = hops(dynamics.wires, len(dynamics.names)), dict[int, complex]()
    height = tallest = first = 0
    onward = defaultdict[int, list[int]](list)
    for one in dynamics.wires:
        onward[one.queue] += [queue for queue, _ in one.routes]

    def level(queue: int) -> float:
        return float(np.mean([cells[other].imag for other in onward[queue] if other in cells] or [0]))

    for part in _parts(dynamics):
        part.sort(key=distances.__getitem__)
        columns = [list(column) for _, column in itertools.groupby(part, distances.__getitem__)]
        depth = min(max(map(len, columns)), MAX_ROWS)
        if height + depth > MAX_ROWS:  # The bands go on further left.
            height, first = 0, int(max(cell.real for cell in cells.values())) + 2
        for number, column in enumerate(columns[: max(MAX_COLUMNS - first, 0)], first):
            kept = sorted(column, key=level)[:depth]
            for row, queue in enumerate(kept):
                cells[queue] = complex(number + 0.5, height + depth * (row + 0.5) / len(kept))
        height += depth
        tallest = max(tallest, height)
    across, down = (_RIGHT - _LEFT) / (max(cell.real for cell in cells.values()) + 0.5), (_BOTTOM - _TOP) / tallest
    places = {queue: complex(_RIGHT - cell.real * across, _TOP + cell.imag * down) for queue, cell in cells.items()}
    return places, min(0.3 * across, 0.4 * down, 36)


@functools.lru_cache(maxsize=4)
def _plan(dynamics: NetworkDynamics) -> _Plan:
    """Arrows bend to their right, so that opposite and parallel ones stay apart."""
    (places, radius), paths, count = _places(dynamics), {}, len(dynamics.names)
    parallel, share = Counter[tuple[int, int]](), np.linspace(0, 1, 120)
    for link, one in enumerate(dynamics.wires):
        for target in [*dict(one.routes), *([count] if one.leaving else [])]:
            if one.queue in places and (target in places or target == count):
                start, earlier = places[one.queue], parallel[one.queue, target]
                end = places.get(target, start + radius + min(44 + radius, 70))
                bend = 1j * (end - start) / (abs(end - start) or 1) * (radius * (0.3 + 0.6 * (earlier % 4)))
                bend *= 1 if start.real != end.real else 4.5  # Around the discs between them.
                points = start + (end - start) * share + 4 * share * (1 - share) * bend
                if start == end:
                    points = start - radius * (1 + 0.8 * np.exp(2j * math.pi * share))
                outside = (abs(points - start) > radius) & ((abs(points - end) > radius + 1) | (target == count))
                paths[link, target] = points[outside]
                parallel[one.queue, target] += 1
    return _Plan(places, radius, paths)


def _draw_arrow(canvas: Canvas, points: Array, colour: str, width: int) -> None:
    if len(points) > 3:
        back = (points[-4] - points[-1]) / abs(points[-4] - points[-1]) * (6 + 2 * width)
        head = points[-1] + back * np.array([0, 1 + 0.45j, 1 - 0.45j])
        canvas.pen.line([(point.real, point.imag) for point in points[:-2]], colour, width, joint="curve")
        canvas.pen.polygon([(point.real, point.imag) for point in head], colour)


def _draw_queue(canvas: Canvas, at: complex, radius: float, name: str, colour: str, counts: Floats) -> None:
    backlog, arrived, dropped = counts
    x, y, size = at.real, at.imag, int(min(max(0.55 * radius, 10), 18))
    canvas.pen.ellipse((x - radius, y - radius, x + radius, y + radius), colour if backlog else PAPER, colour, 2)
    ink = PAPER if backlog and colour == DELAY else INK
    canvas.write(x, y - 0.45 * radius, name, size - 1, ink if backlog else FAINT, 1.7 * radius, centred=True)
    canvas.write(x, y + 0.3 * radius, format(backlog, ".0f" if backlog < 1e4 else ".0e"), size + 2, ink, centred=True)
    for count, sign, mark, height in ((arrived, "+", ARRIVED, -0.7), (dropped, "−", DROPPED, 0.7)):
        if count:
            canvas.box(x - radius - 22, y + height * radius, 26, 15, mark)
            canvas.write(x - radius - 8, y + height * radius, f"{sign}{count:.0f}", 12, INK, 30, centred=True)


def draw_graph(dynamics: NetworkDynamics, scene: Scene) -> Array:
    """Each disc shows its queue's backlog at the slot's start. A large network shows the queues that fit."""
    plan, canvas, parts = _plan(dynamics), Canvas(), dynamics.split(scene.observation)
    for points in plan.paths.values():
        _draw_arrow(canvas, points, _IDLE, 1)
    moved = 0.0
    for server, link in picked_links(dynamics, scene).items():
        assert scene.flows is not None
        count, target = scene.flows[[MOVED, TARGET], server]
        moved += count
        if len(points := plan.paths.get((link, int(target)), np.zeros(0))):
            _draw_arrow(canvas, points, CHANNEL if count else FAINT, 3 if count else 2)
        if len(points) and count:
            middle = points[len(points) // 2]
            canvas.pen.ellipse((middle.real - 9, middle.imag - 9, middle.real + 9, middle.imag + 9), CHANNEL)
            canvas.write(middle.real + 1, middle.imag, f"{count:.0f}", 12, PAPER, centred=True)
    counts = np.zeros((len(dynamics.names), 3))
    counts[:, 0], counts[:, 1] = np.r_[parts["delay_backlog"], parts["stability_backlog"]], parts["arrivals"]
    counts[: dynamics.delay_count, 2] = 0 if scene.drops is None else scene.drops
    for queue, at in plan.places.items():
        colour = DELAY if queue < dynamics.delay_count else STABILITY
        _draw_queue(canvas, at, plan.radius, dynamics.names[queue], colour, counts[queue])

    done = f"moves {moved:,.0f}", f"drops {counts[:, 2].sum():,.0f}" if dynamics.delay_count else ""
    image.draw_heading(canvas, scene, bool(parts["renewal"][0]), *done)
    image.draw_facts(canvas, parts, len(plan.places), len(counts))
    key = [(DELAY, "delay queue")] if dynamics.delay_count else []
    key += [(STABILITY, "backlog"), (ARRIVED, "arrivals"), (CHANNEL, "packets moved"), (FAINT, "picked, moved none")]
    image.draw_key(canvas, key + ([(DROPPED, "drops")] if dynamics.delay_count else []))
    return np.array(canvas.image)
