"""The best place over any number of ranges: a sample, then searches along and across them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from smp.arrays import Floats
from smp.rounding import TINY
from smp.studies.line_search import CANDIDATES, Place, Search

_MOST_COMBINATIONS = 3000
_WALL = 1e30  # stands for a point with no value, which SLSQP must back away from
_SLOPE_STEP = 1e-5  # relative
_FLAT = 1e-6  # a slope below this share of the value does not set its scale
_INSIDE = 1e-11  # how far within a constraint SLSQP aims, so that rounding leaves it met
_MOST_SHRINKAGE = 0.99  # of a parameter in one search, which keeps its sign
_CONVERGED = 1e-13  # the change in the scaled objective at which SLSQP stops


class Descent(Search):
    def best(self) -> Place:
        usual = tuple(
            float(np.clip(np.round(r.usual) if r.whole else r.usual, r.low, r.high))
            for r in self.ranges
        )
        if len(self.ranges) == 1:
            return self.line_search(usual, 0)
        self.visit([usual])
        scans = [span.scan(self.noisy) for span in self.ranges]
        if math.prod(map(len, scans)) <= (60 if self.noisy else _MOST_COMBINATIONS):
            places = self.visit(itertools.product(*(scan.tolist() for scan in scans)))
        else:
            from scipy.stats import qmc

            shares = qmc.Sobol(len(scans), seed=0).random_base2(
                5 if self.noisy else min(7 + len(scans), 12)
            )
            columns = [
                scan[(share * len(scan)).astype(int)].tolist()
                for scan, share in zip(scans, shares.T)
            ]
            places = self.visit(zip(*columns))
        starts: list[Place] = []
        for place in sorted(places, key=self.key):
            # Places on one plateau would all lead to the same answer.
            if (
                not any(self.no_worse(place, other) for other in starts[-1:])
                and self.key(place)[0] < np.inf
            ):
                starts.append(place)
            if len(starts) == (1 if self.noisy else CANDIDATES):
                break
        polished = sorted({self._polished(start) for start in [*starts, usual]}, key=self.key)
        return min(
            (self._descended(start) for start in polished[: 1 if self.noisy else 2]), key=self.key
        )

    def _descended(self, place: Place) -> Place:
        for _ in range(2 if self.noisy else 12):
            before = place
            for axis in range(len(self.ranges)):
                place = self.line_search(place, axis)
            moved = min(
                [self._polished(other) for other in [place, *self._neighbours(place)]], key=self.key
            )
            if self.no_worse(place, moved) and self.no_worse(before, place):
                break
            place = place if self.no_worse(place, moved) else moved
        return place

    def _neighbours(self, place: Place) -> list[Place]:
        """Steps of 1 in one or two whole parameters, which single-axis searches miss."""
        steps = [(-1, 0, 1) if span.whole and not self.noisy else (0,) for span in self.ranges]
        moves = [move for move in itertools.product(*steps) if 0 < np.count_nonzero(move) <= 2]
        others = [tuple(float(x + step) for x, step in zip(place, move)) for move in moves]
        return self.visit(
            o for o in others if all(r.low <= x <= r.high for r, x in zip(self.ranges, o))
        )

    def _polished(self, start: Place) -> Place:
        """A local search in all continuous parameters at once, which can follow a constraint."""
        free = [
            k for k, span in enumerate(self.ranges) if not span.whole and math.isfinite(start[k])
        ]
        if self.noisy or not free or not np.isfinite(self.rows[start].values).all():
            return start
        best = start
        for _ in range(4):
            before, best = best, min(best, _Neighbourhood(self, best, free).best(), key=self.key)
            if self.no_worse(before, best):
                break
        return best


class _Neighbourhood:
    """The places near one, in coordinates z of about unit size, for SLSQP (Kraft, 1988)."""

    def __init__(self, search: Search, place: Place, free: list[int]) -> None:
        self.search, self.place, self.free = search, place, free
        self.low, self.high = np.array(
            [(search.ranges[k].low, search.ranges[k].high) for k in free]
        ).T
        self.centre = np.array(place)[free]
        at_zero = np.minimum(self.high - self.low, 1) / 100 + TINY
        self.scale = np.where(self.centre != 0, np.abs(self.centre), at_zero)

    def _at(self, z: Floats) -> Place:
        place = np.array(self.place)
        place[self.free] = np.clip(self.centre + self.scale * z, self.low, self.high)
        return tuple(place.tolist())

    def _measured(self, z: Floats) -> Floats:
        """The objective, and then the slacks."""
        values = self.search.rows[self.search.visit([self._at(z)])[0]].values.copy()
        values[0] *= self.search.sign
        return np.where(
            np.isfinite(values), values, np.where(np.arange(len(values)), -_WALL, _WALL)
        )

    def _slopes(self, z: Floats) -> Floats:
        pairs = [(z + step, z - step) for step in _SLOPE_STEP * np.eye(len(z))]
        self.search.visit(self._at(side) for pair in pairs for side in pair)
        gaps = np.array([self._at(a)[k] - self._at(b)[k] for (a, b), k in zip(pairs, self.free)])
        rises = np.array([self._measured(a) - self._measured(b) for a, b in pairs]).T
        return np.asarray(rises / np.where(gaps != 0, gaps / self.scale, 1))

    def best(self) -> Place:
        from scipy.optimize import minimize

        centre, zero = self.centre, np.zeros(len(self.free))
        units = np.abs(self._slopes(zero)).max(axis=1) + _FLAT * np.abs(self._measured(zero)) + TINY
        constraints = {
            "type": "ineq",
            "fun": lambda z: self._measured(z)[1:] / units[1:] - _INSIDE,
            "jac": lambda z: self._slopes(z)[1:] / units[1:, None],
        }
        least = np.where(centre * self.low >= 0, -_MOST_SHRINKAGE, -30) - (centre == 0)
        low, high = (self.low - centre) / self.scale, (self.high - centre) / self.scale
        found = minimize(
            lambda z: self._measured(z)[0] / units[0],
            zero,
            jac=lambda z: self._slopes(z)[0] / units[0],
            method="SLSQP",
            bounds=list(zip(np.maximum(low, least), np.minimum(high, 30))),
            constraints=[constraints] if len(units) > 1 else [],
            options={"ftol": _CONVERGED, "maxiter": 40},
        )
        return self.search.visit([self._at(found.x)])[0]
