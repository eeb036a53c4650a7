"""A diagram's geometry: arcs that miss every state, and labels that touch nothing.

The states are spread further apart until that can be had.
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
from smp.figures.diagrams.placement import crossing, placed
from smp.figures.diagrams.shapes import StateShape, half_size, shapes_of

_SAMPLES = 41
_BERNSTEIN = np.array(
    [
        [comb(3, k) * t**k * (1 - t) ** (3 - k) for k in range(4)]
        for t in np.linspace(0, 1, _SAMPLES)
    ]
)
_BENDS = np.array([0, 0.07, 0.12, 0.18, 0.25, 0.33, 0.43, 0.55, 0.7])
HEAD_LENGTH, HEAD_WIDTH = 6.5, 2.3
_MARKER_LENGTH = 17.0
_NO_BETTER = 1e-6  # a gain in tidiness that is only rounding
_ASTRAY = 4.0  # the cost of a label whose middle is nearer to another arrow
_NOWHERE = 1e9  # where a label is until it has been placed
_COLLISION = 1e3  # the cost of a label that touches something, which nothing outweighs
_SIDE_BIAS = 0.01  # settles which side of an arrow a label takes, where both are as good


@dataclass
class Arc:
    """A cubic Bezier curve from the edge of one state to the edge of another."""

    controls: Floats

    @cached_property
    def points(self) -> Floats:
        return np.asarray(_BERNSTEIN @ self.controls)

    def head(self) -> Floats:
        """The arrowhead's outline, lying along the last stretch of the curve."""
        tip = self.controls[3]
        behind = self.points[
            np.abs(np.hypot(*(self.points - tip).T)[_SAMPLES // 2 : -1] - HEAD_LENGTH).argmin()
            + _SAMPLES // 2
        ]
        along = (tip - behind) / np.hypot(*(tip - behind))
        across, base = np.array([-along[1], along[0]]) * HEAD_WIDTH, tip - HEAD_LENGTH * along
        return np.array([tip, base + across, base + 1.2 * along, base - across])


@dataclass
class Scene:
    sketch: Sketch
    shapes: list[StateShape]
    centres: Floats
    arcs: list[Arc]  # one for each edge
    labels: Floats  # (edge, 2): centres
    label_halves: Floats
    markers: list[Arc]  # the arrows into the initial states

    def bounds(self) -> tuple[Floats, Floats]:
        halves = np.array([shape.half for shape in self.shapes])
        parts = [
            self.centres - halves,
            self.centres + halves,
            self.labels - self.label_halves,
            self.labels + self.label_halves,
        ]
        points = np.concatenate(parts + [arc.points for arc in self.arcs + self.markers])
        return points.min(axis=0), points.max(axis=0)


def scene_of(sketch: Sketch) -> Scene:
    shapes, places = shapes_of(sketch.vertices), placed(sketch)
    halves = np.array([shape.half for shape in shapes])
    label_halves = np.array(
        [half_size(edge.lines) + np.array([1.0, 0.5]) for edge in sketch.edges]
    ).reshape(-1, 2)
    is_free = sum(vertex.position is not None for vertex in sketch.vertices) < 2
    is_small = len(sketch.edges) < 25
    growth, best = 1.08 if is_small else 1.25, None
    # Lettering is wide, so a free layout is also tried stretched sideways.
    for stretch in (1.0, 1.3, 1.7) if is_free and is_small else (1.25 if is_free else 1.0,):
        stretched, found = places * [stretch, 1], list[int]()
        with np.errstate(divide="ignore"):
            needed = (
                (halves[:, None] + halves + [44, 30]) / np.abs(stretched[:, None] - stretched)
            ).min(axis=2)
        scale = needed[~np.eye(len(places), dtype=bool)].max(initial=0)
        for attempt in range(40):
            centres = stretched * scale * growth**attempt
            room = (
                1.2
                * len(sketch.edges) ** 0.5
                * float(np.log(np.ptp(centres, axis=0) + 80) @ [1.2, 1])
            )
            if (best and room > best[0]) or (
                found
                and attempt > found[0] + (6 if is_small else 3 if len(sketch.edges) < 60 else 1)
            ):
                break
            router = _Router(sketch, shapes, centres, label_halves, 1 + attempt / 12)
            if (scene := router.scene()) is not None:
                found.append(attempt)
                # Tidiness is worth some more room, but not any amount.
                if best is None or router.label_cost + room < best[0] - _NO_BETTER:
                    best = router.label_cost + room, scene
                if not router.label_cost:
                    break
    if best is None:
        raise ModelError(
            "the arrows are too crowded to draw apart; draw a part with --around STATE --depth N, "
            "or give the states positions"
        )
    return best[1]


def _segment(controls: Floats, low: float, high: float) -> Floats:
    """The part of a Bezier curve between two parameters, by blossoming."""

    def blossom(*shares: float) -> Floats:
        points = controls
        for share in shares:
            points = points[:-1] * (1 - share) + points[1:] * share
        return np.asarray(points[0])

    return np.array([blossom(*[low] * (3 - k), *[high] * k) for k in range(4)])


class _Router:
    def __init__(
        self,
        sketch: Sketch,
        shapes: list[StateShape],
        centres: Floats,
        label_halves: Floats,
        reach: float,
    ) -> None:
        self.sketch = sketch
        self.shapes = shapes
        self.centres = centres
        self.label_halves = label_halves
        self.reach = reach
        self.halves = np.array([shape.half for shape in shapes])
        self.arcs: dict[int, Arc] = {}
        self.label_cost = 0.0

    def scene(self) -> Scene | None:
        edges = self.sketch.edges
        between = Counter(frozenset((edge.source, edge.target)) for edge in edges)
        lengths = [
            np.hypot(*(self.centres[edge.source] - self.centres[edge.target])) or np.inf
            for edge in edges
        ]
        order = np.argsort(lengths, kind="stable").tolist()
        for index in (n for n in order if lengths[n] < np.inf):
            source, target = edges[index][:2]
            if not self._choose(
                index,
                *self._bends(source, target, between[frozenset((source, target))]),
                source,
                target,
            ):
                return None
        initial = [n for n, vertex in enumerate(self.sketch.vertices) if vertex.initial]
        rounds = [(-1 - state, state, self._markers) for state in initial]
        rounds += [(n, edges[n].source, self._loops) for n in order if lengths[n] == np.inf]
        if not all(
            self._choose(index, *options(state), state, state) for index, state, options in rounds
        ):
            return None
        labels = self._labels()
        if labels is None:
            return None
        arcs = [self.arcs[n] for n in range(len(edges))]
        markers = [self.arcs[-1 - state] for state in initial]
        return Scene(
            self.sketch, self.shapes, self.centres, arcs, labels, self.label_halves, markers
        )

    def _bends(self, source: int, target: int, together: int) -> tuple[Floats, Floats]:
        start, end = self.centres[source], self.centres[target]
        along = end - start
        across, length = np.array([-along[1], along[0]]), np.hypot(*along)
        bends = np.concatenate(
            [_BENDS, -_BENDS[1:], np.arange(-together, together) * 0.11 * (together > 4)]
        )
        options = [
            [start, start + along * 0.3 + across * b, end - along * 0.3 + across * b, end]
            for b in bends
        ]
        # A lone arrow is straight if it can be. Opposite ones each keep to their own left.
        ideal = 0.0 if together % 2 else min(0.18, 20 / length)
        outward = np.sign(bends) * np.sign(across @ ((start + end) / 2 - self.centres.mean(axis=0)))
        return np.array(options), 4 * np.abs(np.abs(bends) - ideal) + 0.3 * (bends <= 0) * (
            ideal > 0
        ) - 0.02 * outward

    def _rim(self, state: int, angles: Floats) -> tuple[Floats, Floats]:
        rays = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.centres[state] + rays / self.shapes[state].level(rays)[:, None], rays

    def _loops(self, state: int) -> tuple[Floats, Floats]:
        sizes = np.repeat(
            [34.0, 34 + 30 * self.reach, 34 + 60 * self.reach, 34 + 90 * self.reach], 16
        )
        angles = np.radians(90 + 22.5 * np.arange(len(sizes)))
        spread = np.minimum(0.4, 9 / self.halves[state].min()) * (
            1 + (sizes - 34) / 120 / self.reach
        )
        (start, out), (end, back) = (
            self._rim(state, angles + spread),
            self._rim(state, angles - spread),
        )
        options = np.stack(
            [start, start + out * sizes[:, None], end + back * sizes[:, None], end], axis=1
        )
        return options, sizes / 30 + 0.15 * np.abs(np.sin(2 * angles)) - 0.1 * np.sin(
            angles
        ) + self._crowding(state, angles)

    def _markers(self, state: int) -> tuple[Floats, Floats]:
        angles = np.radians(180 + 15.0 * np.arange(24))
        tips, rays = self._rim(state, angles)
        options = np.stack(
            [tips + rays * _MARKER_LENGTH * share for share in (1, 2 / 3, 1 / 3, 0)], axis=1
        )
        return options, 0.4 * np.cos(angles) + 0.1 * np.abs(np.sin(2 * angles)) + self._crowding(
            state, angles
        )

    def _crowding(self, state: int, angles: Floats) -> Floats:
        """How near each direction is to the arrows that already meet a state."""
        ends = (
            np.array([arc.controls[end] for arc in self.arcs.values() for end in (0, 3)]).reshape(
                -1, 2
            )
            - self.centres[state]
        )
        ends = ends[self.shapes[state].level(ends) < 1.2]
        return np.asarray(
            (np.maximum(np.cos(angles[:, None] - np.arctan2(ends[:, 1], ends[:, 0])), 0) ** 4).sum(
                axis=1
            )
        )

    def _choose(self, index: int, options: Floats, costs: Floats, source: int, target: int) -> bool:
        """Take the cheapest curve that keeps clear of the other states and of its twins."""
        points = _BERNSTEIN @ options
        low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
        dense = np.linspace(points[:, :-1], points[:, 1:], 4, axis=2).reshape(len(points), -1, 2)
        for state in np.flatnonzero(
            (
                (self.centres + self.halves + 12 > low) & (self.centres - self.halves - 12 < high)
            ).all(axis=1)
        ):
            if state not in (source, target):
                level = self.shapes[state].level(dense - self.centres[state], 6).min(axis=1)
                costs = costs + np.where(level < 1, np.inf, np.maximum(1.35 - level, 0))
        outside = np.all(
            [self.shapes[s].level(points - self.centres[s]) > 1 for s in (source, target)], axis=0
        )
        near = {
            n: arc
            for n, arc in self.arcs.items()
            if (arc.points.max(axis=0) > low - 6).all()
            and (arc.points.min(axis=0) < high + 6).all()
        }
        if near:
            others = np.array([arc.points for arc in near.values()])
            mine, theirs = points[:, ::5, None, None], others[:, ::5]
            costs = costs + 0.9 * crossing(
                mine[:, :-1], mine[:, 1:], theirs[:, :-1], theirs[:, 1:]
            ).sum(axis=(1, 2, 3))
            twins = [
                n >= 0 and index >= 0 and {*self.sketch.edges[n][:2]} == {source, target}
                for n in near
            ]
            apart = np.hypot(
                *(points[:, _SAMPLES // 2, None, None] - others[twins]).transpose(3, 0, 1, 2)
            ).min(axis=(1, 2), initial=99)
            costs = costs + np.where(apart < (17 if sum(twins) > 1 else 11), np.inf, 0)
            # Arrowheads need room of their own where they meet a state.
            rims = [outside.argmax(axis=1), _SAMPLES - 1 - outside[:, ::-1].argmax(axis=1)]
            ends = np.stack([points[np.arange(len(points)), rim] for rim in rims], axis=1)
            gaps = np.hypot(
                *(ends[:, :, None, None] - others[:, [0, 1, -2, -1]]).transpose(4, 0, 1, 2, 3)
            ).min(axis=3)
            costs = costs + 0.25 * np.maximum(8 - gaps, 0).sum(axis=(1, 2))
        choice = int(np.round(costs, 6).argmin())
        if np.isinf(costs[choice]):
            return False
        self.arcs[index] = Arc(
            options[choice] if source == target else self._trimmed(options[choice], source, target)
        )
        return True

    def _trimmed(self, controls: Floats, source: int, target: int) -> Floats:
        shares = np.linspace(0, 1, 801)[:, None]
        points = (
            np.hstack([comb(3, k) * shares**k * (1 - shares) ** (3 - k) for k in range(4)])
            @ controls
        )
        low = (self.shapes[source].level(points - self.centres[source]) >= 1).argmax()
        high = (self.shapes[target].level(points[::-1] - self.centres[target], 0.6) >= 1).argmax()
        return _segment(controls, low / 800, 1 - high / 800)

    def _labels(self) -> Floats | None:
        """A place beside each arc.

        Labels are set in turn, then each is set again among the rest.
        """
        count = len(self.label_halves)
        options = [self._places(index) for index in range(count)]
        chosen, spent = np.full((count, 2), _NOWHERE), np.zeros(count)
        order = sorted(range(count), key=lambda index: np.sum(options[index][1] < 2))
        for index in order * 3:
            places, costs = options[index]
            chosen[index] = _NOWHERE
            gaps = (
                np.abs(places[:, None] - chosen) - self.label_halves - self.label_halves[index]
            ).max(axis=2)
            costs = costs + (_COLLISION * (gaps < 2) + 0.1 * np.maximum(7 - gaps, 0)).sum(axis=1)
            best = np.round(costs, 6).argmin()
            chosen[index], spent[index] = places[best], costs[best]
        self.label_cost = float(np.maximum(spent - 0.7, 0).clip(max=12).sum())
        return chosen if (spent < _COLLISION).all() else None

    def _places(self, index: int) -> tuple[Floats, Floats]:
        """Where a label might stand, and what is wrong with each place."""
        points, half = self.arcs[index].points, self.label_halves[index]
        steps = np.repeat(np.arange(6, _SAMPLES - 6, 2), 2)
        along = points[steps + 1] - points[steps - 1]
        across = (
            along[:, ::-1]
            * [-1, 1]
            / np.hypot(*along.T)[:, None]
            * np.resize([1, -1], len(steps))[:, None]
        )
        places = points[steps] + across * (np.abs(across) @ half + 2)[:, None]
        bulge = points[_SAMPLES // 2] - (points[0] + points[-1]) / 2
        costs = (
            2.2 * np.abs(steps / (_SAMPLES - 1) - 0.5)
            + 0.5 * (across @ bulge < -1)
            - 0.03 * across[:, 1]
            - _SIDE_BIAS * across[:, 0]
        )
        for state, shape in enumerate(self.shapes):
            beyond = np.maximum(np.abs(places - self.centres[state]) - half, 0)
            if (beyond < shape.half + 8).all(axis=1).any():
                costs = (
                    costs
                    + _COLLISION * (shape.level(beyond, 2) < 1)
                    + 0.4 * (shape.level(beyond, 6) < 1)
                )
        nearest = np.hypot(*(places[:, None] - points).T).min(axis=0)
        for other, arc in self.arcs.items():
            if (arc.points.max(axis=0) > places.min(axis=0) - half - 9).all() and (
                arc.points.min(axis=0) < places.max(axis=0) + half + 9
            ).all():
                dense = np.linspace(arc.points[:-1], arc.points[1:], 3).reshape(-1, 2)
                gap = (np.abs(places[:, None] - dense) - half).max(axis=2).min(axis=1)
                costs = costs + 6 * (gap < 0.5)
                if other != index:  # if it is nearly as close, the label could be read as its own
                    middle = np.hypot(*(places[:, None] - dense).T).min(axis=0)
                    costs = costs + 0.3 * np.clip(8 - gap, 0, 8) + _ASTRAY * (middle < nearest)
        return places, costs
