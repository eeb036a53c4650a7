"""A search along one range for the least value of a measure, with other measures kept >= 0."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence

import numpy as np

from smp import progress
from smp.arrays import Floats
from smp.rounding import MARGIN, NOISE, ROUNDING
from smp.solvers.method import Row
from smp.studies.evaluation import BATCH, Evaluator, paired_error
from smp.studies.ranges import Range

Place = tuple[float, ...]

CANDIDATES = 5
# A slack is allowed this sliver of its error, so that a bound met exactly counts as met.
_LEEWAY = 1e-5
_NARROWEST = 1e-12  # a bracket, relative to the best value
_TWINS = 1e-13  # places this close, relatively, differ only by rounding
_SMOOTH = 1e-6  # the last coefficients of a fit, beside the depth of the dip


class Search:
    """The evaluator's first measure times `sign` is minimised; the others are slacks.

    A slack must be 0 or more, or above 0 if it is `strict`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        ranges: Sequence[Range],
        sign: float = 1.0,
        strict: Sequence[bool] = (),
    ) -> None:
        self.evaluator, self.ranges, self.sign, self.strict = evaluator, ranges, sign, strict
        self.noisy = evaluator.is_random
        self.rows: dict[Place, Row] = {}
        self.alone: set[Place] = set()  # those that were solved in no batch
        self._keys: dict[Place, tuple[float, float]] = {}

    def point(self, place: Place) -> dict[str, float]:
        return {span.name: value for span, value in zip(self.ranges, place)}

    def visit(self, places: Iterable[Place]) -> list[Place]:
        places = list(places)
        new = [place for place in dict.fromkeys(places) if place not in self.rows]
        step = 1 if self.noisy else BATCH
        for first in range(0, len(new), step):
            some = new[first : first + step]
            self.rows |= dict(zip(some, self.evaluator([self.point(place) for place in some])))
            self.alone.update(some if len(some) == 1 else ())
            progress.advance("Points tried", len(self.rows))
        return places

    def value(self, place: Place) -> float:
        return self.sign * float(self.rows[place].values.item(0))

    def misses(self, row: Row) -> list[float]:
        """How far a row falls short of each constraint; 0 where it meets it."""
        found = []
        for slack, error, strict in zip(row.values.tolist()[1:], row.errors[1:], self.strict):
            error = 0.0 if self.noisy or not error < np.inf else float(error)
            if strict:
                found.append(0.0 if slack > error else max(error - slack, sys.float_info.min))
            else:
                found.append(max(-slack - _LEEWAY * error, 0.0))
        return found

    def key(self, place: Place) -> tuple[float, float]:
        """Orders places: the feasible by value, then the rest by how far they miss."""
        if place not in self._keys:
            row = self.rows[place]
            values = row.values.tolist()
            miss = sum(self.misses(row)) if self.strict else 0.0
            undefined = any(map(math.isnan, values))
            self._keys[place] = (np.inf, np.inf) if undefined else (miss, self.sign * values[0])
        return self._keys[place]

    def no_worse(self, one: Place, other: Place) -> bool:
        """Whether `one` is as good as `other`, as far as their errors can tell."""
        own, rival = self.key(one), self.key(other)
        if own <= rival:
            return True
        if own[0] > 0 or not math.isfinite(gap := own[1] - rival[1]):
            return False
        return gap <= paired_error(self.rows[one], self.rows[other]) + NOISE * abs(rival[1])

    def along(self, base: Place, axis: int, values: Floats) -> list[Place]:
        return self.visit((*base[:axis], value, *base[axis + 1 :]) for value in values.tolist())

    def scanned(self, base: Place, axis: int) -> list[Place]:
        """The scan of one range, made finer wherever the value moves quickly."""
        span = self.ranges[axis]
        line = self.along(base, axis, span.inside(np.append(span.scan(self.noisy), base[axis])))
        values, at = np.array([[self.value(place), place[axis]] for place in line]).T
        finite = np.sort(values[np.isfinite(values)])
        if self.noisy or len(finite) < 3:
            return line
        # Judged against the better values, since a cost may soar without bound at an end.
        with np.errstate(invalid="ignore", over="ignore"):
            above = finite - finite[0]
            near, far = above[int(0.4 * len(above))], above[int(0.7 * len(above))]
            width = min(far, max(near, abs(finite[0]))) or far or above[-1]
            low = np.minimum(values[1:], values[:-1]) <= finite[0] + width
            moving = low & (np.abs(np.diff(values)) > 0.05 * width + MARGIN * abs(finite[0]))
            moving &= np.isfinite(np.diff(at))
        more = [span.between(at[k], at[k + 1], 5) for k in np.flatnonzero(moving)]
        return self.along(base, axis, np.unique(np.concatenate([at, *more])))

    def dips(self, line: list[Place]) -> list[int]:
        """The places on a line that are better than their neighbours, the best first."""
        keys = [self.key(place) for place in line]
        best, found = keys.index(min(keys)), []
        for k, key in enumerate(keys):
            beside = [n for n in (k - 1, k + 1) if 0 <= n < len(line)]
            lowest = all(key <= keys[n] for n in beside) and key[0] < np.inf
            if k == best or (lowest and not all(self.no_worse(line[n], line[k]) for n in beside)):
                found.append(k)
        return sorted(found, key=keys.__getitem__)[: 2 if self.noisy else CANDIDATES]

    def line_search(self, base: Place, axis: int) -> Place:
        """The best place along one whole range. An end wins any tie, and `inf` first."""
        line = self.scanned(base, axis)
        best = min((self.narrowed(line, k, axis) for k in self.dips(line)), key=self.key)
        usable = [place for place in line if self.key(place)[0] < np.inf]
        if all(self.no_worse(place, best) for place in usable):
            return base if base in usable else best
        ends = [end for end in (usable[-1], usable[0]) if self.no_worse(end, best)]
        return ends[0] if ends else best

    def narrowed(self, line: list[Place], k: int, axis: int) -> Place:
        """Close in on the dip at `line[k]`."""
        span, best, width = self.ranges[axis], line[k], np.inf
        for _ in range(2 if self.noisy and not span.whole else 40):
            if not math.isfinite(best[axis]):
                break
            left = self._wall(reversed(line[:k]), best, axis)
            right = self._wall(line[k + 1 :], best, axis)
            stalled = right - left > 0.95 * width and not span.whole
            width = right - left
            if stalled or width <= (2 if span.whole else _NARROWEST * abs(best[axis])):
                break
            even = self.along(best, axis, span.between(left, right, 9 if self.noisy else 13))
            if (
                not span.whole
                and (smooth := self._interpolated(even, axis)) is not None
                and self.no_worse(smooth, best)
            ):
                return smooth
            line = sorted({*even, best})
            best = min(line, key=self.key)
            k = line.index(best)
        return best

    def _wall(self, outwards: Iterable[Place], best: Place, axis: int) -> float:
        """Where one side of a dip is known to have risen. A tie, or a twin, does not show that."""
        wall, passes_ties = best[axis], not (self.noisy or self.ranges[axis].whole)
        for place in outwards:
            if not math.isfinite(place[axis]):
                break
            wall = place[axis]
            is_twin = abs(wall - best[axis]) <= _TWINS * abs(wall) and not self.ranges[axis].whole
            if not (is_twin or (passes_ties and self.no_worse(place, best))):
                break
        return wall

    def _interpolated(self, even: list[Place], axis: int) -> Place | None:
        """The bottom of a polynomial through a dip: sharper than comparing close values."""
        if len(even) < 9 or any(self.key(place)[0] > 0 for place in even):
            return None
        at, values = np.array([[place[axis], self.value(place)] for place in even]).T
        if not np.isfinite(values).all() or not 0 < values.argmin() < len(even) - 1:
            return None
        if np.diff(at).max() > 10 * np.diff(at).min():
            return None
        degree = 3 if self.noisy else len(even) - 1
        fit = np.polynomial.Chebyshev.fit(at, values - values.min(), degree)
        if not self.noisy and np.abs(fit.coef[-2:]).sum() > _SMOOTH * np.ptp(
            values
        ) + 2 * ROUNDING * abs(values.min()):
            return None
        roots = fit.trim(NOISE * np.ptp(values)).deriv().roots()
        roots = roots.real[(roots.imag == 0) & (roots.real > at[0]) & (roots.real < at[-1])]
        return self.along(even[0], axis, roots[[fit(roots).argmin()]])[0] if len(roots) else None
