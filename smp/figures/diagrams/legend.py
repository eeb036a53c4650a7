"""The page round a diagram: its margins, and the legend beneath it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.expressions.names import Line, literal
from smp.figures.diagrams.parts import Vertex
from smp.figures.diagrams.scene import Arc, Scene
from smp.figures.diagrams.shapes import FILLS, StateShape, half_size

NOT_TAKEN = "action not taken"
ONLY_AT_TIME_0 = "regeneration point at time 0 only"
_MARGIN, _ROW, _KEY, _GAP = 8.0, 17.0, 19.0, 13.0


class Key(NamedTuple):
    """One entry of the legend: a shape, a dot or an arrow, and its words."""

    centre: Floats
    sign: StateShape | Arc | None
    words: Line
    words_at: Floats


class Page(NamedTuple):
    low: Floats
    high: Floats
    keys: list[Key]


def fill_of(vertex: Vertex, scene: Scene) -> str:
    """A state's colour: by its status, or a blue that deepens with its probability."""
    if vertex.probability is None:
        return FILLS.get(vertex.status, "#ffffff")
    shares = np.nan_to_num([other.probability or 0 for other in scene.sketch.vertices])
    depth = np.sqrt(np.nan_to_num(vertex.probability) / (shares.max() or 1))
    return "#" + "".join(f"{round(255 + (full - 255) * depth):02x}" for full in (107, 174, 214))


def is_shaded(scene: Scene) -> bool:
    return scene.sketch.vertices[0].probability is not None


def page_of(scene: Scene) -> Page:
    vertices, (low, high) = scene.sketch.vertices, scene.bounds()
    entries = [status for status in FILLS if any(vertex.status == status for vertex in vertices)]
    entries += ["regeneration point"] * any(v.regenerative and v.recurs for v in vertices)
    entries += [ONLY_AT_TIME_0] * any(v.regenerative and not v.recurs for v in vertices)
    entries += ["initial state"] * bool(scene.markers) + [
        "shade: long-run probability"
    ] * is_shaded(scene)
    entries += [NOT_TAKEN] * any(edge.is_not_taken for edge in scene.sketch.edges)
    widths = {entry: 2 * half_size([literal(entry)])[0] + _KEY + _GAP for entry in entries}
    rows: list[list[str]] = [[]]
    for entry in entries:
        if rows[-1] and sum(widths[name] for name in [*rows[-1], entry]) > max(
            high[0] - low[0] + _GAP, 350
        ):
            rows.append([])
        rows[-1].append(entry)
    keys, middle, y = [], (low[0] + high[0]) / 2, low[1] - 5
    for row in rows:
        width, y = sum(widths[entry] for entry in row) - _GAP, y - _ROW
        x = middle - width / 2
        low[0], high[0] = min(low[0], x), max(high[0], x + width)
        for entry in row:
            centre = np.array([x + (10 if entry.startswith("regen") else 7), y])
            sign: StateShape | Arc | None = None
            if entry in FILLS or entry.startswith("shade"):
                sign = StateShape(entry if entry in FILLS else "failed", np.array([7.0, 5.0]))
            elif entry in ("initial state", NOT_TAKEN):
                sign = Arc(centre + np.outer([-7, -2, 3, 8], [1, 0]))
            keys.append(
                Key(
                    centre,
                    sign,
                    literal(entry),
                    np.array([x + _KEY + (widths[entry] - _KEY - _GAP) / 2, y]),
                )
            )
            x += widths[entry]
    return Page(np.array([low[0], y - 6]) - _MARGIN, high + _MARGIN, keys)
