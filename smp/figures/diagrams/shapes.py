"""The sizes of labels and of the shapes around them. Lengths are in points, with y upwards."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from smp.arrays import Floats
from smp.expressions.names import Line
from smp.figures.diagrams.parts import Vertex
from smp.figures.style import families, styled

FONT_SIZE, LEADING = 10.0, 11.5
DOT_ROOM = 5.0
FILLS = {"up": "#eaf5ea", "down": "#fdebc3", "failed": "#efc0bc"}
_CORNER = 0.45  # how far a hexagon's slanted sides reach in, as a fraction of its half height


def font() -> FontProperties:
    return FontProperties(family=families(), size=FONT_SIZE, math_fontfamily="stix")


@lru_cache(maxsize=4096)
def _width(line: Line) -> float:
    text, is_math = line.marked or line.plain, bool(line.marked)
    with styled():
        return float(text_to_path.get_text_width_height_descent(text, font(), is_math)[0])


def half_size(lines: Sequence[Line]) -> Floats:
    """Half the width and half the height of a label."""
    return np.array([max(map(_width, lines), default=0) / 2, len(lines) * LEADING / 2])


def baselines(lines: Sequence[Line], middle: float) -> list[float]:
    top = (len(lines) - 1) / 2
    return [middle + (top - row) * LEADING - 0.27 * FONT_SIZE for row in range(len(lines))]


class StateShape(NamedTuple):
    """An up state is an ellipse, a down state a hexagon, and a failed state a rectangle."""

    status: str
    half: Floats  # half the width and half the height

    def level(self, offsets: Floats, margin: float = 0.0) -> Floats:
        """Below 1 for points (..., 2) inside the shape when it is grown by `margin`."""
        x, y = np.moveaxis(np.abs(offsets) / (self.half + margin), -1, 0)
        if self.status == "up":
            return np.asarray(np.hypot(x, y))
        slant = _CORNER * self.half[1] / self.half[0] if self.status == "down" else 0
        return np.asarray(np.maximum(x + slant * y, y))

    def corners(self) -> Floats:
        """The outline of a hexagon or a rectangle, about its centre."""
        (x, y), inner = self.half, self.half[0] - _CORNER * self.half[1]
        if self.status == "down":
            return np.array([(x, 0), (inner, y), (-inner, y), (-x, 0), (-inner, -y), (inner, -y)])
        return np.array([(x, y), (-x, y), (-x, -y), (x, -y)])


def shapes_of(vertices: Sequence[Vertex]) -> list[StateShape]:
    """A shape that holds each state's label and dot. Shapes of similar size are made equal."""
    halves = []
    for vertex in vertices:
        half = half_size(vertex.lines) + np.array([6, 4 + DOT_ROOM / 2])
        if vertex.status == "up":
            # The ellipse must hold the outer corner (x, y) of every line.
            x = np.array([_width(line) / 2 + 3 for line in vertex.lines])
            y = np.abs(np.array(baselines(vertex.lines, DOT_ROOM / 2)) + 2.7) + 5
            tall = max(half[1] + 3, min(0.62 * half[0], 1.5 * half[1] + 6))
            half = np.array([max(tall, (x / np.sqrt(1 - (y / tall) ** 2)).max()), tall])
        elif vertex.status == "down":
            half[0] += 0.7 * _CORNER * half[1]
        halves.append(np.maximum(half, 17 if vertex.status == "up" else 15))
    sizes, statuses = np.array(halves), np.array([vertex.status for vertex in vertices])
    shapes = []
    for status, half in zip(statuses.tolist(), sizes):
        peers = sizes[statuses == status]
        alike = peers[(peers <= 1.7 * np.median(peers, axis=0)).all(axis=1)]
        shapes.append(StateShape(status, np.maximum(half, alike.max(axis=0, initial=0))))
    return shapes
