"""The maximum of a log-likelihood, from any start.

Scans over many decades find the right hill. Newton's method, damped as by Levenberg and Marquardt,
then climbs it, and its differences give the observed information. Where the way is barred by values
that are impossible, the simplex of Nelder and Mead goes on along that wall.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, cycle
from typing import NamedTuple

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Mask
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.transforms import Scale
from smp.rounding import NOISE

_RUNGS = np.array([0.1, 0.4, 1, 2, 3.5, 5, 7, 10, 14, 19, 25])
_MOST_STEPS, _MOST_ROUNDS, _MOST_SCANS = 100, 8, 3
_LONGEST_STEP = 3.0  # in each parameter's unit
_STEPS_BETWEEN_CHECKS = 20  # of the simplex, for a spike
_SHORT_STEP = 0.2  # one that is not worth stretching
_WIDEST_DIFFERENCE = 0.005  # the same for differences
_BEND = 1e-4  # of the log-likelihood over a difference: a hundredth of a standard error
_MOST_SHRUNK = 300.0  # times, for a difference to keep clear of a wall
_GAIN = 1e-9  # in the log-likelihood, which is not worth a step
_UNSEEN = 1e-12  # the same, relatively
_TIGHT = 100.0  # information, in a parameter's unit
SAME_HEIGHT = 1e-6


class Shape(NamedTuple):
    """The surface round a place, in the parameters that were free."""

    slope: Floats
    information: Floats
    is_walled: Mask
    is_flat: Mask


class Surface:
    """A log-likelihood over places on the parameters' scales.

    `spike_at` says why it grows without bound near a place, if it does.
    """

    def __init__(
        self,
        height: Callable[[Floats], float],
        scales: Sequence[Scale],
        spike_at: Callable[[Floats], str | None],
    ) -> None:
        self._height, self.scales, self.spike_at, self.count = height, scales, spike_at, 0
        self.is_plain = np.array([scale.is_plain for scale in scales])
        self.reach = np.array([scale.reach for scale in scales])
        self.widths = np.full(len(scales), _WIDEST_DIFFERENCE)
        self._shapes: dict[bytes, Shape] = {}

    def __call__(self, place: Floats) -> float:
        self.count += 1
        progress.advance("Fitting (values tried)", self.count)
        return self._height(place)

    def units(self, place: Floats) -> Floats:
        """A change that is large, but not absurd."""
        return np.where(self.is_plain, np.maximum(np.abs(place), 1), 1.0)

    def moved(self, place: Floats, which: Indices | int, by: Floats | float) -> Floats:
        moved = place.copy()
        moved[which] = np.clip(place[which] + by, -self.reach[which], self.reach[which])
        return moved

    def is_level(self, height: float, top: float) -> bool:
        return height >= top - SAME_HEIGHT - 10 * NOISE * abs(top)

    def scanned(self, place: Floats, free: Indices, home: Floats) -> Floats:
        """The best of each parameter in turn, near its present value or its first; then of all."""
        best, rungs = self(place), np.append(_RUNGS, -_RUNGS)
        together = free[~self.is_plain[free]]
        for _ in range(_MOST_SCANS):
            before = best
            for which in [*free.tolist(), *[together] * (len(together) > 1)]:
                steps = rungs
                if np.ndim(which) == 0 and self.is_plain[which]:
                    steps = np.sign(rungs) * np.exp(np.abs(rungs) / 2 - 7)
                    steps = np.append(steps, rungs * place[which] / 2)
                elif np.ndim(which) == 0 and abs(home[which] - place[which]) > _RUNGS[-4]:
                    steps = np.append(rungs, home[which] - place[which] + rungs)
                for trial in [self.moved(place, which, step) for step in steps]:
                    if not self.is_level(best, height := self(trial)):
                        place, best = trial, height
            if best - before < 1:
                break
        return place

    def _sides(self, place: Floats, which: int, top: float) -> Floats | None:
        """The heights on both sides, at a width that suits the bend. None at a wall."""
        widest = _WIDEST_DIFFERENCE * self.units(place)[which]
        wanted, usual = max(_BEND, _GAIN * abs(top)), widest
        for _ in range(12):
            step = np.eye(len(place))[which] * (width := min(self.widths[which], widest))
            sides, self.widths[which] = np.array([self(place + step), self(place - step)]), width
            if sides.min() <= IMPOSSIBLE:
                widest = width / 8
                continue
            ratio = np.sqrt(wanted / max(abs(sides.sum() - 2 * top), NOISE * wanted))
            if ratio > 1 and width == widest and min(ratio, usual / width) > _MOST_SHRUNK:
                break
            if 1 / 4 < ratio < 4 or (ratio > 1 and width == widest):
                return sides
            self.widths[which] = width * np.clip(ratio, 1e-2, 1e2)
        self.widths[which] = _WIDEST_DIFFERENCE
        return None

    def shape(self, place: Floats, free: Indices) -> Shape:
        if (key := place.tobytes() + free.tobytes()) not in self._shapes:
            self._shapes = {key: self._shape(place, free)}
        return self._shapes[key]

    def _shape(self, place: Floats, free: Indices) -> Shape:
        top, count = self(place), len(free)
        found = [self._sides(place, which, top) for which in free.tolist()]
        is_walled = np.array([own is None for own in found], bool)
        sides = np.array([[top] * 2 if own is None else own for own in found]).reshape(-1, 2) - top
        is_flat = ~is_walled & (np.abs(sides).max(axis=1) <= NOISE * (abs(top) + 1))
        widths, bends = self.widths[free], np.diag(-sides.sum(axis=1))
        for one, other in combinations(np.flatnonzero(~(is_walled | is_flat)), 2):
            step = np.zeros(len(place))
            step[free[[one, other]]] = widths[[one, other]]
            both = self(place + step) + self(place - step) - 2 * top
            if both <= IMPOSSIBLE:
                is_walled[[one, other]] = True
            else:
                bends[one, other] = bends[other, one] = (sides[[one, other]].sum() - both) / 2
        slope = (sides[:, 0] - sides[:, 1]) / (2 * widths) if count else np.zeros(0)
        return Shape(slope, bends / np.outer(widths, widths), is_walled, is_flat)

    def weak(self, place: Floats) -> Indices:
        """The parameters that the log does not hold tightly here."""
        shape = self.shape(place, np.arange(len(place)))
        is_tight = np.diag(shape.information) * self.units(place) ** 2 > _TIGHT
        return np.flatnonzero(shape.is_walled | ~is_tight)

    def _stepped(self, place: Floats, free: Indices, shape: Shape) -> Floats | None:
        """A higher place, if one is worth going to."""
        active, top = ~(shape.is_walled | shape.is_flat), self(place)
        which, widths = free[active], self.widths[free[active]]
        scaled = shape.information[np.ix_(active, active)] * np.outer(widths, widths)
        bends, axes = np.linalg.eigh(scaled)
        pulls, damping = axes.T @ (shape.slope[active] * widths), NOISE * (abs(top) + 1)
        while (pulls**2 / (np.abs(bends) + damping)).sum() > max(_GAIN, _UNSEEN * abs(top)):
            step = widths * (axes @ (pulls / (np.abs(bends) + damping)))
            is_short = (np.abs(step) <= _LONGEST_STEP * self.units(place)[which]).all()
            if is_short and (height := self(best := self.moved(place, which, step))) > top:
                is_far = (np.abs(step) > _SHORT_STEP * self.units(place)[which]).any()
                for stretch in (2, 4, 8) if is_far else ():
                    if (
                        further := self(trial := self.moved(place, which, stretch * step))
                    ) <= height:
                        break
                    best, height = trial, further
                return best
            damping = max(3 * damping, np.abs(bends).min() / 2)
        return None

    def _along_walls(self, place: Floats, free: Indices) -> Floats:
        from scipy.optimize import minimize

        units, count = self.units(place)[free], len(free)
        is_due = cycle([False] * _STEPS_BETWEEN_CHECKS + [True])

        def stop_on_spike(step: Floats) -> None:
            if next(is_due) and self.spike_at(self.moved(place, free, step * units)):
                raise StopIteration

        found = minimize(
            lambda step: -self(self.moved(place, free, step * units)),
            np.zeros(count),
            method="Nelder-Mead",
            callback=stop_on_spike,
            options={
                "initial_simplex": 0.05 * np.eye(count + 1, count, -1),
                "xatol": _GAIN,
                "fatol": SAME_HEIGHT / 100,
                "maxfev": 400 * count,
                "adaptive": count > 2,
            },
        )
        return self.moved(place, free, found.x * units)

    def climbed(self, place: Floats, free: Indices) -> Floats:
        for _ in range(_MOST_ROUNDS if self(place) > IMPOSSIBLE else 0):
            for _ in range(_MOST_STEPS):
                shape = self.shape(place, free)
                if (higher := self._stepped(place, free, shape)) is None:
                    break
                place = higher
            if not shape.is_walled.any() or self.spike_at(place):
                break
            before, place = self(place), self._along_walls(place, free)
            if self.is_level(before, self(place)):
                break
        return place

    def summit(self, place: Floats, free: Indices, home: Floats, doubtful: Indices) -> Floats:
        """Climb, until a scan of the `doubtful` parameters finds nothing higher."""
        for _ in range(_MOST_ROUNDS):
            place = self.climbed(place, free)
            if self.spike_at(place):
                break
            if (place == (higher := self.scanned(place, doubtful, home))).all():
                break
            place = higher
        return place
