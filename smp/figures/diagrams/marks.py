"""A scene as plain marks on a page, which matplotlib and TikZ both paint."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.expressions.names import Line, literal
from smp.figures.diagrams import legend
from smp.figures.diagrams.parts import SEVERAL
from smp.figures.diagrams.scene import Arc, Scene, subdivided
from smp.figures.diagrams.shapes import DOT_ROOM, FILLS, StateShape, baselines
from smp.figures.style import INK

_DOT = 1.7


class Oval(NamedTuple):
    centre: Floats
    half: Floats
    fill: str
    name: str


class Polygon(NamedTuple):
    corners: Floats
    fill: str
    name: str
    is_dotted: bool = False


class Curve(NamedTuple):
    controls: Floats
    name: str
    is_dashed: bool = False


class Words(NamedTuple):
    baseline: Floats  # at the middle of the line
    line: Line
    backed: bool  # whether it hides an arrow that passes behind it
    name: str


Mark = Oval | Polygon | Curve | Words


def _shape(shape: StateShape, centre: Floats, fill: str, name: str) -> Mark:
    if shape.status == "up":
        return Oval(centre, shape.half, fill, name)
    return Polygon(centre + shape.corners(), fill, name, shape.status == SEVERAL)


def _arrow(arc: Arc, name: str, is_dashed: bool = False) -> list[Mark]:
    head, controls = arc.head(), arc.controls.copy()
    # The line stops inside the head, so that its end does not blunt the tip.
    controls[2:] += (head[2] - head[0]) * np.array([[0.3], [0.7]])
    return [Curve(controls, name, is_dashed), Polygon(head, INK, f"head-of-{name}")]


def _words(lines: Sequence[Line], centre: Floats, name: str, backed: bool = False) -> list[Mark]:
    points = [np.array([centre[0], y]) for y in baselines(lines, centre[1])]
    return [Words(points[row], line, backed, f"{name}-{row}") for row, line in enumerate(lines)]


def _dot(centre: Floats, recurs: bool, name: str) -> Mark:
    radius, fill = (_DOT - 0.4, INK) if recurs else (_DOT, "#ffffff")
    return Oval(centre, np.full(2, radius), fill, name)


def _initial(arc: Arc, name: str) -> list[Mark]:
    tail = Oval(arc.controls[0], np.full(2, 1.8), "#ffffff", f"tail-of-{name}")
    return [*_arrow(arc, name), tail]


def _legend_symbol(words: str, centre: Floats, is_shaded: bool, name: str) -> list[Mark]:
    arc, half = Arc(centre + np.outer([-7, -2, 3, 8], [1, 0])), np.array([7.0, 5.0])
    if words in FILLS:
        fill = "#ffffff" if is_shaded else FILLS[words]
        return [_shape(StateShape(words, half), centre, fill, name)]
    if words == legend.SHADE:
        return [_shape(StateShape("failed", half), centre, "#6baed6", name)]
    if words == legend.NOT_TAKEN:
        return _arrow(arc, name, is_dashed=True)
    if words == legend.INITIAL_STATE:
        return _initial(arc, name)
    return [_dot(centre, words == legend.REGENERATION_POINT, name)]


def marks_of(scene: Scene, page: legend.Page) -> Iterator[Mark]:
    """The marks in the order of painting. Their names become the ids in an SVG file."""
    for number, arc in enumerate(scene.arcs):
        yield from _arrow(arc, f"arrow-{number}", scene.sketch.edges[number].is_not_taken)
    for number, arc in enumerate(scene.markers):
        yield from _initial(arc, f"initial-{number}")
    for number, (vertex, centre) in enumerate(zip(scene.sketch.vertices, scene.centres)):
        yield _shape(scene.shapes[number], centre, legend.fill_of(vertex, scene), f"state-{number}")
        lift = DOT_ROOM / 2 if vertex.regenerative else 0.0
        yield from _words(vertex.lines, centre + np.array([0, lift]), f"name-{number}")
        if vertex.regenerative:
            y = baselines(vertex.lines, lift)[-1] - 6.8
            yield _dot(centre + np.array([0, y]), vertex.recurs, f"dot-{number}")
    points = np.array([subdivided(arc.points, 4) for arc in scene.arcs]).reshape(-1, 2)
    for number, (edge, centre) in enumerate(zip(scene.sketch.edges, scene.labels)):
        is_inside = (np.abs(points - centre) < scene.label_halves[number] - 0.5).all(axis=1)
        yield from _words(edge.lines, centre, f"label-{number}", bool(is_inside.any()))
    for number, (words, symbol_at, words_at) in enumerate(page.legend):
        yield from _legend_symbol(words, symbol_at, legend.is_shaded(scene), f"key-{number}")
        yield from _words([literal(words)], words_at, f"legend-{number}")
