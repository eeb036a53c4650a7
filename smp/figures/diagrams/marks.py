"""A scene as plain marks on a page, which matplotlib and TikZ both paint."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.expressions.names import Line
from smp.figures.diagrams.legend import NOT_TAKEN, ONLY_AT_TIME_0, Page, fill_of, is_shaded
from smp.figures.diagrams.parts import SEVERAL
from smp.figures.diagrams.scene import Arc, Scene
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
    return (
        Oval(centre, shape.half, fill, name)
        if shape.status == "up"
        else Polygon(centre + shape.corners(), fill, name, shape.status == SEVERAL)
    )


def _arrow(arc: Arc, name: str, is_dashed: bool = False) -> list[Mark]:
    head, controls = arc.head(), arc.controls.copy()
    # The line stops inside the head, so that its end does not blunt the tip.
    controls[2:] += (head[2] - head[0]) * np.array([[0.3], [0.7]])
    return [Curve(controls, name, is_dashed), Polygon(head, INK, f"head-of-{name}")]


def _words(lines: Sequence[Line], centre: Floats, name: str, backed: bool = False) -> list[Mark]:
    rows = enumerate(zip(lines, baselines(lines, centre[1])))
    return [
        Words(np.array([centre[0], y]), line, backed, f"{name}-{row}") for row, (line, y) in rows
    ]


def _dot(centre: Floats, recurs: bool, name: str) -> Mark:
    return Oval(centre, np.full(2, _DOT - 0.4 * recurs), INK if recurs else "#ffffff", name)


def _initial(arc: Arc, name: str) -> list[Mark]:
    return [
        *_arrow(arc, name),
        Oval(arc.controls[0], np.full(2, 1.8), "#ffffff", f"tail-of-{name}"),
    ]


def marks_of(scene: Scene, page: Page) -> Iterator[Mark]:
    """In the order of painting. Names become the ids of an SVG file."""
    for number, arc in enumerate(scene.arcs):
        yield from _arrow(arc, f"arrow-{number}", scene.sketch.edges[number].is_not_taken)
    for number, arc in enumerate(scene.markers):
        yield from _initial(arc, f"initial-{number}")
    for number, (vertex, shape, centre) in enumerate(
        zip(scene.sketch.vertices, scene.shapes, scene.centres)
    ):
        yield _shape(shape, centre, fill_of(vertex, scene), f"state-{number}")
        lift = DOT_ROOM / 2 * vertex.regenerative
        yield from _words(vertex.lines, centre + np.array([0, lift]), f"name-{number}")
        if vertex.regenerative:
            y = baselines(vertex.lines, lift)[-1] - 6.8
            yield _dot(centre + np.array([0, y]), vertex.recurs, f"dot-{number}")
    points = np.concatenate(
        [
            np.zeros((0, 2)),
            *(np.linspace(a.points[:-1], a.points[1:], 4).reshape(-1, 2) for a in scene.arcs),
        ]
    )
    for number, (edge, centre, half) in enumerate(
        zip(scene.sketch.edges, scene.labels, scene.label_halves)
    ):
        crossed = bool((np.abs(points - centre) < half - 0.5).all(axis=1).any())
        yield from _words(edge.lines, centre, f"label-{number}", crossed)
    for number, key in enumerate(page.keys):
        if isinstance(key.sign, StateShape):
            plain = "#ffffff" if is_shaded(scene) else FILLS[key.sign.status]
            yield _shape(
                key.sign,
                key.centre,
                plain if key.words.plain in FILLS else "#6baed6",
                f"key-{number}",
            )
        elif key.sign is None:
            yield _dot(key.centre, key.words.plain != ONLY_AT_TIME_0, f"key-{number}")
        elif key.words.plain == NOT_TAKEN:
            yield from _arrow(key.sign, f"key-{number}", True)
        else:
            yield from _initial(key.sign, f"key-{number}")
        yield from _words([key.words], key.words_at, f"legend-{number}")
