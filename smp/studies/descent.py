"""The best place over any number of ranges: a sample, then searches along and across them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from smp.arrays import Array
from smp.rounding import TINY
from smp.studies.search import CANDIDATES, Place, Search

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
        from scipy.optimize import minimize

        free = [
            k for k, span in enumerate(self.ranges) if not span.whole and math.isfinite(start[k])
        ]
        if self.noisy or not free or not np.isfinite(self.rows[start].values).all():
            return start
        low, high = np.array([(self.ranges[k].low, self.ranges[k].high) for k in free]).T
        best = start
        for _ in range(4):
            centre = np.array([best[k] for k in free])
            scale = np.where(centre != 0, np.abs(centre), np.minimum(high - low, 1) / 100 + TINY)

            def place_of(z: Array, centre: Array = centre, scale: Array = scale) -> Place:
                moved = dict(zip(free, np.clip(centre + scale * z, low, high).tolist()))
                return tuple(moved.get(k, x) for k, x in enumerate(start))

            def measured(z: Array) -> Array:
                values = self.rows[self.visit([place_of(z)])[0]].values * np.append(
                    self.sign, np.ones(len(self.evaluator.names) - 1)
                )
                return np.where(
                    np.isfinite(values), values, np.append(_WALL, np.full(len(values) - 1, -_WALL))
                )

            def slopes(z: Array, scale: Array = scale) -> Array:
                pairs = [(z + step, z - step) for step in _SLOPE_STEP * np.eye(len(z))]
                self.visit(place_of(side) for pair in pairs for side in pair)
                gaps = [
                    (place_of(pair[0])[k] - place_of(pair[1])[k]) / size or 1
                    for pair, k, size in zip(pairs, free, scale)
                ]
                return np.array(
                    [(measured(a) - measured(b)) / gap for (a, b), gap in zip(pairs, gaps)]
                ).T

            zero = np.zeros(len(free))
            units = np.abs(slopes(zero)).max(axis=1) + _FLAT * np.abs(measured(zero)) + TINY
            constraints = {
                "type": "ineq",
                "fun": lambda z, u=units: measured(z)[1:] / u[1:] - _INSIDE,
                "jac": lambda z, u=units: slopes(z)[1:] / u[1:, None],
            }
            found = minimize(
                lambda z, u=units: measured(z)[0] / u[0],
                zero,
                jac=lambda z, u=units: slopes(z)[0] / u[0],
                method="SLSQP",
                bounds=list(
                    zip(
                        np.maximum(
                            (low - centre) / scale,
                            np.where(centre * low >= 0, -_MOST_SHRINKAGE, -30) - (centre == 0),
                        ),
                        np.minimum((high - centre) / scale, 30),
                    )
                ),
                constraints=[constraints] if len(units) > 1 else [],
                options={"ftol": _CONVERGED, "maxiter": 40},
            )
            place, before = self.visit([place_of(found.x)])[0], best
            best = min(best, place, key=self.key)
            if self.no_worse(before, best):
                break
        return best
