"""The page around a diagram: its margins, and the legend beneath it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.expressions.names import literal
from smp.figures.diagrams.parts import Vertex
from smp.figures.diagrams.scene import Scene
from smp.figures.diagrams.shapes import FILLS, half_size

REGENERATION_POINT, ONLY_AT_TIME_0 = "regeneration point", "regeneration point at time 0 only"
INITIAL_STATE, NOT_TAKEN = "initial state", "action not taken"
SHADE = "shade: steady-state probability"
_MARGIN, _ROW, _KEY, _GAP = 8.0, 17.0, 19.0, 13.0  # points; _KEY is the room for an entry's symbol


class LegendEntry(NamedTuple):
    """The words of an entry, which also tell its symbol, and the centres of symbol and words."""

    words: str
    symbol_at: Floats
    words_at: Floats


class Page(NamedTuple):
    low: Floats  # the lower left corner
    high: Floats
    legend: list[LegendEntry]


def fill_of(vertex: Vertex, scene: Scene) -> str:
    """A state's colour: by its status, or a blue that deepens with its probability."""
    if vertex.probability is None:
        return FILLS.get(vertex.status, "#ffffff")
    probabilities = np.nan_to_num([other.probability or 0 for other in scene.sketch.vertices])
    depth = np.sqrt(np.nan_to_num(vertex.probability) / (probabilities.max() or 1))
    return "#" + "".join(f"{round(255 + (full - 255) * depth):02x}" for full in (107, 174, 214))


def is_shaded(scene: Scene) -> bool:
    return scene.sketch.vertices[0].probability is not None


def page_of(scene: Scene) -> Page:
    vertices, (low, high) = scene.sketch.vertices, scene.bounds()
    is_used = {status: any(vertex.status == status for vertex in vertices) for status in FILLS}
    is_used[REGENERATION_POINT] = any(v.regenerative and v.recurs for v in vertices)
    is_used[ONLY_AT_TIME_0] = any(v.regenerative and not v.recurs for v in vertices)
    is_used |= {INITIAL_STATE: bool(scene.markers), SHADE: is_shaded(scene)}
    is_used[NOT_TAKEN] = any(edge.is_not_taken for edge in scene.sketch.edges)
    widths = {e: 2 * half_size([literal(e)])[0] + _KEY + _GAP for e in is_used if is_used[e]}
    rows: list[list[str]] = [[]]
    widest = max(high[0] - low[0] + _GAP, 350)
    for entry in widths:
        if rows[-1] and sum(widths[name] for name in [*rows[-1], entry]) > widest:
            rows.append([])
        rows[-1].append(entry)
    legend, middle, y = [], (low[0] + high[0]) / 2, low[1] - 5
    for row in rows:
        width, y = sum(widths[entry] for entry in row) - _GAP, y - _ROW
        x = middle - width / 2
        low[0], high[0] = min(low[0], x), max(high[0], x + width)
        for entry in row:
            symbol_x = x + (10 if entry in (REGENERATION_POINT, ONLY_AT_TIME_0) else 7)
            words_x = x + _KEY + (widths[entry] - _KEY - _GAP) / 2
            legend.append(LegendEntry(entry, np.array([symbol_x, y]), np.array([words_x, y])))
            x += widths[entry]
    return Page(np.array([low[0], y - 6]) - _MARGIN, high + _MARGIN, legend)
