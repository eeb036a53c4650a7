"""A diagram's geometry: arcs that miss every state, and labels that touch nothing.

Each arc, and then each label, greedily takes the cheapest of a fixed set of candidates. The states
are spread further apart until all of them find room. Lengths are in points.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from smp.arrays import Floats
from smp.errors import ModelError
from smp.figures.diagrams.parts import Sketch
from smp.figures.diagrams.placement import crossing, norms, placed
from smp.figures.diagrams.shapes import StateShape, half_size, shapes_of


def _bernstein(count: int) -> Floats:
    """The matrix that takes a cubic's four control points to `count` points along the curve."""
    t = np.linspace(0, 1, count)[:, None]
    return np.hstack([comb(3, k) * t**k * (1 - t) ** (3 - k) for k in range(4)])


_SAMPLES = 41
_BERNSTEIN, _FINE_BERNSTEIN = _bernstein(_SAMPLES), _bernstein(801)
_BENDS = np.array([0, 0.07, 0.12, 0.18, 0.25, 0.33, 0.43, 0.55, 0.7])
HEAD_LENGTH, HEAD_WIDTH = 6.5, 2.3
_MARKER_LENGTH = 17.0
_PADDING = np.array([1.0, 0.5])  # around a label
_NO_BETTER = 1e-6  # a saving in cost that is only rounding
_ASTRAY = 4.0  # the cost of a label whose middle is nearer to another arrow
_NOWHERE = 1e9  # where a label is until it has been placed
_COLLISION = 1e3  # the cost of a label that touches something, which nothing outweighs
_SIDE_BIAS = 0.01  # settles which side of an arrow a label takes, where both are as good


def subdivided(points: Floats, count: int) -> Floats:
    """`count` points on each segment of a polyline."""
    return np.linspace(points[:-1], points[1:], count).reshape(-1, 2)


@dataclass
class Arc:
    """A cubic Bezier curve from the edge of one state to the edge of another."""

    controls: Floats

    @cached_property
    def points(self) -> Floats:
        return np.asarray(_BERNSTEIN @ self.controls)

    def head(self) -> Floats:
        """The arrowhead's outline, lying along the last stretch of the curve."""
        tip, second_half = self.controls[3], self.points[_SAMPLES // 2 : -1]
        behind = second_half[np.abs(norms(second_half - tip) - HEAD_LENGTH).argmin()]
        along = (tip - behind) / norms(tip - behind)
        across, base = np.array([-along[1], along[0]]) * HEAD_WIDTH, tip - HEAD_LENGTH * along
        return np.array([tip, base + across, base + 1.2 * along, base - across])

    def is_near(self, low: Floats, high: Floats) -> bool:
        """Whether the curve's bounding box overlaps the box with these corners."""
        points = self.points
        return bool((points.max(axis=0) > low).all() and (points.min(axis=0) < high).all())


@dataclass
class Scene:
    """A sketch with a position for everything."""

    sketch: Sketch
    shapes: list[StateShape]
    centres: Floats
    arcs: list[Arc]  # one for each edge
    labels: Floats  # (edge, 2): centres
    label_halves: Floats  # (edge, 2): half the width and height
    markers: list[Arc]  # the arrows into the initial states

    def bounds(self) -> tuple[Floats, Floats]:
        """The lower left and upper right corners of everything that is drawn."""
        centres = np.concatenate([self.centres, self.labels])
        halves = np.concatenate([[shape.half for shape in self.shapes], self.label_halves])
        curves = [arc.points for arc in self.arcs + self.markers]
        points = np.concatenate([centres - halves, centres + halves, *curves])
        return points.min(axis=0), points.max(axis=0)


def scene_of(sketch: Sketch) -> Scene:
    shapes, layout, count = shapes_of(sketch.vertices), placed(sketch), len(sketch.edges)
    halves = np.array([shape.half for shape in shapes])
    label_halves = np.array([half_size(e.lines) for e in sketch.edges]).reshape(-1, 2) + _PADDING
    is_free = sum(vertex.position is not None for vertex in sketch.vertices) < 2
    # `patience` is how many wider layouts are tried after the first that works.
    growth, patience = (1.08, 6) if count < 25 else (1.25, 3 if count < 60 else 1)
    best, least_cost = None, np.inf
    # Labels are wide, so a free layout is also tried stretched sideways.
    for stretch in (1.0, 1.3, 1.7) if is_free and count < 25 else (1.25 if is_free else 1.0,):
        stretched, last_attempt = layout * [stretch, 1], 39
        with np.errstate(divide="ignore"):
            needed = (halves[:, None] + halves + [44, 30]) / np.abs(stretched[:, None] - stretched)
        scale = needed.min(axis=2)[~np.eye(len(layout), dtype=bool)].max(initial=0)
        for attempt in range(last_attempt + 1):
            centres = stretched * scale * growth**attempt
            # Well-placed labels are worth a larger page, but only up to a point.
            size_cost = 1.2 * count**0.5 * float(np.log(np.ptp(centres, axis=0) + 80) @ [1.2, 1])
            if size_cost > least_cost or attempt > last_attempt:
                break
            router = _Router(sketch, shapes, centres, label_halves, 1 + attempt / 12)
            if (scene := router.scene()) is not None:
                last_attempt = min(last_attempt, attempt + patience)
                if router.label_cost + size_cost < least_cost - _NO_BETTER:
                    best, least_cost = scene, router.label_cost + size_cost
                if not router.label_cost:
                    break
    if best is None:
        remedy = "draw a part with --around STATE --depth N, or give the states positions"
        raise ModelError(f"the arrows are too crowded to draw apart; {remedy}")
    return best


def _segment(controls: Floats, low: float, high: float) -> Floats:
    """The part of a Bezier curve between two parameters, by blossoming."""

    def blossom(*parameters: float) -> Floats:
        points = controls
        for t in parameters:
            points = points[:-1] * (1 - t) + points[1:] * t
        return np.asarray(points[0])

    return np.array([blossom(*[low] * (3 - k), *[high] * k) for k in range(4)])


@dataclass
class _Router:
    """Routes the arcs and places the labels, for states at given centres."""

    sketch: Sketch
    shapes: list[StateShape]
    centres: Floats
    label_halves: Floats
    reach: float  # a factor for the size of the larger loops

    def __post_init__(self) -> None:
        self.halves = np.array([shape.half for shape in self.shapes])
        self.arcs: dict[int, Arc] = {}  # by edge; -1 - s is the arrow into initial state s
        self.label_cost = 0.0

    def scene(self) -> Scene | None:
        """Route the short arcs first and the loops last. None if something finds no room."""
        sketch, centres, edges = self.sketch, self.centres, self.sketch.edges
        parallel = Counter(frozenset(edge[:2]) for edge in edges)
        lengths = [float(norms(centres[edge.source] - centres[edge.target])) for edge in edges]
        for index in np.argsort(lengths, kind="stable").tolist():
            ends = edges[index].source, edges[index].target
            count = parallel[frozenset(ends)]
            if lengths[index] and not self._choose(index, *self._bends(*ends, count), *ends):
                return None
        initial = [n for n, vertex in enumerate(sketch.vertices) if vertex.initial]
        rest = [(-1 - state, state, self._markers) for state in initial]
        rest += [(n, edge.source, self._loops) for n, edge in enumerate(edges) if not lengths[n]]
        is_routed = all(self._choose(n, *candidates(s), s, s) for n, s, candidates in rest)
        if not is_routed or (labels := self._labels()) is None:
            return None
        arcs = [self.arcs[n] for n in range(len(edges))]
        markers = [self.arcs[-1 - state] for state in initial]
        return Scene(sketch, self.shapes, centres, arcs, labels, self.label_halves, markers)

    def _bends(self, source: int, target: int, parallel: int) -> tuple[Floats, Floats]:
        """The control points and costs of candidate arcs between two states."""
        start, end = self.centres[source], self.centres[target]
        along = end - start
        across = np.array([-along[1], along[0]])
        more = np.arange(-parallel, parallel) * 0.11 if parallel > 4 else np.zeros(0)
        bends = np.concatenate([_BENDS, -_BENDS[1:], more])
        first, second = start + along * 0.3, end - along * 0.3
        curves = np.array([[start, first + across * b, second + across * b, end] for b in bends])
        # A lone arrow is straight if it can be. Opposite arrows each keep to their own left.
        ideal = 0.0 if parallel % 2 else min(0.18, 20 / float(norms(along)))
        outward = np.sign(bends) * np.sign(across @ ((start + end) / 2 - self.centres.mean(axis=0)))
        is_wrong_side = (bends <= 0) & (ideal > 0)
        return curves, 4 * np.abs(np.abs(bends) - ideal) + 0.3 * is_wrong_side - 0.02 * outward

    def _rim(self, state: int, angles: Floats) -> tuple[Floats, Floats]:
        """The points on a state's outline in these directions, and the directions as vectors."""
        rays = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.centres[state] + rays / self.shapes[state].level(rays)[:, None], rays

    def _loops(self, state: int) -> tuple[Floats, Floats]:
        """Candidate loops, of four sizes in sixteen directions."""
        sizes = np.repeat(34 + np.array([0, 30, 60, 90]) * self.reach, 16)
        angles = np.radians(90 + 22.5 * np.arange(len(sizes)))
        spread = min(0.4, 9 / self.halves[state].min()) * (1 + (sizes - 34) / 120 / self.reach)
        start, out = self._rim(state, angles + spread)
        end, back = self._rim(state, angles - spread)
        controls = [start, start + out * sizes[:, None], end + back * sizes[:, None], end]
        costs = sizes / 30 + 0.15 * np.abs(np.sin(2 * angles)) - 0.1 * np.sin(angles)
        return np.stack(controls, axis=1), costs + self._crowding(state, angles)

    def _markers(self, state: int) -> tuple[Floats, Floats]:
        """Candidate arrows into an initial state, preferably from the left."""
        angles = np.radians(180 + 15.0 * np.arange(24))
        tips, rays = self._rim(state, angles)
        controls = [tips + rays * _MARKER_LENGTH * t for t in (1, 2 / 3, 1 / 3, 0)]
        costs = 0.4 * np.cos(angles) + 0.1 * np.abs(np.sin(2 * angles))
        return np.stack(controls, axis=1), costs + self._crowding(state, angles)

    def _crowding(self, state: int, angles: Floats) -> Floats:
        """How near each direction is to the arrows that already meet a state."""
        tips = np.array([arc.controls[[0, 3]] for arc in self.arcs.values()]).reshape(-1, 2)
        ends = tips - self.centres[state]
        x, y = ends[self.shapes[state].level(ends) < 1.2].T
        nearness = np.maximum(np.cos(angles[:, None] - np.arctan2(y, x)), 0) ** 4
        return np.asarray(nearness.sum(axis=1))

    def _choose(self, index: int, curves: Floats, costs: Floats, source: int, target: int) -> bool:
        """Take the cheapest curve that keeps clear of the other states and of parallel arcs."""
        points, centres = _BERNSTEIN @ curves, self.centres
        low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
        dense = np.linspace(points[:, :-1], points[:, 1:], 4, axis=2).reshape(len(points), -1, 2)
        is_near = (centres + self.halves + 12 > low) & (centres - self.halves - 12 < high)
        for state in np.flatnonzero(is_near.all(axis=1)):
            if state not in (source, target):
                level = self.shapes[state].level(dense - centres[state], 6).min(axis=1)
                costs = costs + np.where(level < 1, np.inf, np.maximum(1.35 - level, 0))
        if near := [n for n, arc in self.arcs.items() if arc.is_near(low - 6, high + 6)]:
            others = np.array([self.arcs[n].points for n in near])
            mine, theirs = points[:, ::5, None, None], others[:, ::5]
            crossings = crossing(mine[:, :-1], mine[:, 1:], theirs[:, :-1], theirs[:, 1:])
            costs = costs + 0.9 * crossings.sum(axis=(1, 2, 3))
            edges, pair = self.sketch.edges, {source, target}
            parallel = [n >= 0 and index >= 0 and {*edges[n][:2]} == pair for n in near]
            apart = norms(points[:, _SAMPLES // 2, None, None] - others[parallel])
            least = 17 if sum(parallel) > 1 else 11
            costs = costs + np.where(apart.min(axis=(1, 2), initial=99) < least, np.inf, 0)
            # Arrowheads need room of their own where they meet a state.
            outside = np.all([self.shapes[s].level(points - centres[s]) > 1 for s in pair], axis=0)
            rims = [outside.argmax(axis=1), _SAMPLES - 1 - outside[:, ::-1].argmax(axis=1)]
            ends = np.stack([points[np.arange(len(points)), rim] for rim in rims], axis=1)
            gaps = norms(ends[:, :, None, None] - others[:, [0, 1, -2, -1]]).min(axis=3)
            costs = costs + 0.25 * np.maximum(8 - gaps, 0).sum(axis=(1, 2))
        choice = int(np.round(costs, 6).argmin())
        if np.isinf(costs[choice]):
            return False
        curve = curves[choice]
        self.arcs[index] = Arc(curve if source == target else self._trimmed(curve, source, target))
        return True

    def _trimmed(self, controls: Floats, source: int, target: int) -> Floats:
        """A curve between two centres, cut back to the outlines of the states."""
        points = _FINE_BERNSTEIN @ controls
        low = (self.shapes[source].level(points - self.centres[source]) >= 1).argmax()
        high = (self.shapes[target].level(points[::-1] - self.centres[target], 0.6) >= 1).argmax()
        return _segment(controls, low / (len(points) - 1), 1 - high / (len(points) - 1))

    def _labels(self) -> Floats | None:
        """The centre of each label. Each is placed in turn, and twice again among the rest."""
        halves, count = self.label_halves, len(self.label_halves)
        candidates = [self._label_positions(index) for index in range(count)]
        chosen, spent = np.full((count, 2), _NOWHERE), np.zeros(count)
        order = sorted(range(count), key=lambda index: np.sum(candidates[index][1] < 2))
        for index in order * 3:
            (positions, costs), chosen[index] = candidates[index], _NOWHERE
            gaps = (np.abs(positions[:, None] - chosen) - halves - halves[index]).max(axis=2)
            costs = costs + (_COLLISION * (gaps < 2) + 0.1 * np.maximum(7 - gaps, 0)).sum(axis=1)
            best = np.round(costs, 6).argmin()
            chosen[index], spent[index] = positions[best], costs[best]
        self.label_cost = float(np.maximum(spent - 0.7, 0).clip(max=12).sum())
        return chosen if (spent < _COLLISION).all() else None

    def _label_positions(self, index: int) -> tuple[Floats, Floats]:
        """Candidate centres for a label on both sides of its arc, and their costs."""
        points, half = self.arcs[index].points, self.label_halves[index]
        steps = np.repeat(np.arange(6, _SAMPLES - 6, 2), 2)
        along, sides = points[steps + 1] - points[steps - 1], np.resize([1, -1], len(steps))
        across = along[:, ::-1] * [-1, 1] / norms(along)[:, None] * sides[:, None]
        positions = points[steps] + across * (np.abs(across) @ half + 2)[:, None]
        bulge = points[_SAMPLES // 2] - (points[0] + points[-1]) / 2
        # The best position is halfway along the arc, on the outside of its bend, and above it.
        costs = 2.2 * np.abs(steps / (_SAMPLES - 1) - 0.5) + 0.5 * (across @ bulge < -1)
        costs = costs - 0.03 * across[:, 1] - _SIDE_BIAS * across[:, 0]
        for shape, centre in zip(self.shapes, self.centres):
            beyond = np.maximum(np.abs(positions - centre) - half, 0)
            if (beyond < shape.half + 8).all(axis=1).any():
                touches, is_close = (shape.level(beyond, margin) < 1 for margin in (2, 6))
                costs = costs + _COLLISION * touches + 0.4 * is_close
        nearest = norms(positions[:, None] - points).min(axis=1)
        low, high = positions.min(axis=0) - half - 9, positions.max(axis=0) + half + 9
        for other, arc in self.arcs.items():
            if arc.is_near(low, high):
                offsets = positions[:, None] - subdivided(arc.points, 3)
                gap = (np.abs(offsets) - half).max(axis=2).min(axis=1)
                costs = costs + 6 * (gap < 0.5)
                if other != index:  # a label close to another arc could be read as that arc's
                    is_astray = norms(offsets).min(axis=1) < nearest
                    costs = costs + 0.3 * np.clip(8 - gap, 0, 8) + _ASTRAY * is_astray
        return positions, costs
