"""Maximises a log-likelihood, from any starting point.

Coordinate scans over many decades find the right basin. Newton's method with Levenberg-Marquardt
damping then finds its maximum, and the same finite differences give the observed information. On
the boundary of the feasible region, where the likelihood drops to 0, SciPy's Nelder-Mead goes on.

SciPy's smooth minimisers are not used for the Newton iteration: BFGS and L-BFGS-B go wrong near
such a boundary or a singularity, and `trust-exact` needs half as many evaluations again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Mask
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.transforms import Transform
from smp.rounding import NOISE

_SCAN_STEPS = np.outer([1, -1], [0.1, 0.4, 1, 2, 3.5, 5, 7, 10, 14, 19, 25]).ravel()
_FAR_FROM_START = 10.0  # a parameter that has moved further is also scanned about its start
_MOST_STEPS, _MOST_ROUNDS, _MOST_SCANS = 100, 8, 3
_STEPS_BETWEEN_CHECKS = 21  # of the simplex, for a singularity
# These three are in each parameter's scale.
_LONGEST_STEP = 3.0
_SHORT_STEP = 0.2  # a Newton step that is not worth extending
_WIDEST_DIFFERENCE = 0.005
_SECOND_DIFFERENCE = 1e-4  # of the log-likelihood over a step of 0.01 standard errors
_MOST_SHRINKAGE = 300.0  # of a difference's width, to keep clear of a boundary
_LEAST_GAIN, _RELATIVE_GAIN = 1e-9, 1e-12  # in the log-likelihood, to be worth a step
_WELL_DETERMINED = 100.0  # information, in a parameter's scale
_TIE = 1e-6  # log-likelihoods that differ by less are equal


class LocalQuadratic(NamedTuple):
    """The log-likelihood near a point, in the free parameters."""

    gradient: Floats
    information: Floats  # minus the Hessian
    on_boundary: Mask  # whether a small step in the parameter makes the likelihood 0
    is_flat: Mask


def as_high(value: float, other: float) -> bool:
    """Whether a log-likelihood is at least as high as another, but for rounding."""
    return value >= other - _TIE - 10 * NOISE * abs(other)


class Objective:
    """A log-likelihood as a function of the transformed parameters.

    `singularity_at` says why it grows without bound near a point, if it does. `start` is the point
    of the model's own values.
    """

    def __init__(
        self,
        log_likelihood: Callable[[Floats], float],
        singularity_at: Callable[[Floats], str | None],
        transforms: Mapping[str, Transform],
        start: Floats,
    ) -> None:
        self._log_likelihood, self.singularity_at = log_likelihood, singularity_at
        self.transforms, self.start = list(transforms.values()), start
        self.all = np.arange(len(start))
        self.is_untransformed = np.array([t.is_identity for t in self.transforms])
        self.limits = np.array([t.limit for t in self.transforms])
        self._widths = np.full(len(start), _WIDEST_DIFFERENCE)  # of the finite differences
        self._latest: dict[bytes, LocalQuadratic] = {}
        self._evaluations = 0

    def __call__(self, point: Floats) -> float:
        self._evaluations += 1
        progress.advance("Fitting (values tried)", self._evaluations)
        return self._log_likelihood(point)

    def at_each(self, points: Floats) -> Floats:
        return np.array([self(point) for point in points])

    def scales(self, point: Floats) -> Floats:
        """For each parameter, a change that is large but not absurd."""
        return np.where(self.is_untransformed, np.maximum(np.abs(point), 1), 1.0)

    def moved(self, point: Floats, index: Indices | int, by: Floats | float) -> Floats:
        moved = point.copy()
        moved[index] = np.clip(point[index] + by, -self.limits[index], self.limits[index])
        return moved

    def _scan_steps(self, point: Floats, index: int) -> Floats:
        if self.is_untransformed[index]:
            absolute = np.sign(_SCAN_STEPS) * np.exp(np.abs(_SCAN_STEPS) / 2 - 7)
            return np.append(absolute, _SCAN_STEPS * point[index] / 2)
        back = self.start[index] - point[index]
        return np.append(_SCAN_STEPS, back + _SCAN_STEPS if abs(back) > _FAR_FROM_START else [])

    def scan(self, point: Floats, free: Indices) -> Floats:
        """The best point of a coordinate search, and of moving all bounded parameters together."""
        best, bounded = self(point), free[~self.is_untransformed[free]]
        for _ in range(_MOST_SCANS):
            before = best
            for index in [*free.tolist(), bounded] if len(bounded) > 1 else free.tolist():
                steps = _SCAN_STEPS if index is bounded else self._scan_steps(point, index)
                for trial in [self.moved(point, index, step) for step in steps]:
                    if not as_high(best, value := self(trial)):
                        point, best = trial, value
            if best - before < 1:
                break
        return point

    def _either_side(self, point: Floats, index: int, centre: float) -> Floats | None:
        """The values one step up and down, at a step that suits the curvature; None if invalid."""
        usual = widest = _WIDEST_DIFFERENCE * self.scales(point)[index]
        wanted = max(_SECOND_DIFFERENCE, _LEAST_GAIN * abs(centre))
        for _ in range(12):
            self._widths[index] = width = min(self._widths[index], widest)
            step = np.eye(len(point))[index] * width
            sides = np.array([self(point + step), self(point - step)])
            if sides.min() <= IMPOSSIBLE:
                widest = width / 8
                continue
            ratio = np.sqrt(wanted / max(abs(sides.sum() - 2 * centre), NOISE * wanted))
            is_too_narrow = ratio > 1 and width == widest
            if is_too_narrow and min(ratio, usual / width) > _MOST_SHRINKAGE:
                break
            if is_too_narrow or 1 / 4 < ratio < 4:
                return sides
            self._widths[index] = width * np.clip(ratio, 1e-2, 1e2)
        self._widths[index] = _WIDEST_DIFFERENCE
        return None

    def quadratic(self, point: Floats, free: Indices) -> LocalQuadratic:
        """The gradient and the observed information, by central differences."""
        if (key := point.tobytes() + free.tobytes()) in self._latest:
            return self._latest[key]
        centre = self(point)
        pairs = [self._either_side(point, index, centre) for index in free.tolist()]
        on_boundary = np.array([pair is None for pair in pairs], bool)
        sides = np.reshape([(0.0, 0.0) if p is None else p - centre for p in pairs], (-1, 2))
        is_flat = ~on_boundary & (np.abs(sides).max(axis=1) <= NOISE * (abs(centre) + 1))
        widths, second = self._widths[free], np.diag(-sides.sum(axis=1))
        for i, j in combinations(np.flatnonzero(~(on_boundary | is_flat)), 2):
            step = np.zeros(len(point))
            step[free[[i, j]]] = widths[[i, j]]
            both = self(point + step) + self(point - step) - 2 * centre
            if both <= IMPOSSIBLE:
                on_boundary[[i, j]] = True
            else:
                second[i, j] = second[j, i] = (sides[[i, j]].sum() - both) / 2
        gradient = (sides[:, 0] - sides[:, 1]) / (2 * widths)
        information = second / np.outer(widths, widths)
        self._latest = {key: LocalQuadratic(gradient, information, on_boundary, is_flat)}
        return self._latest[key]

    def poorly_determined(self, point: Floats) -> Indices:
        """The parameters that have little observed information near a point, or are at a bound."""
        local = self.quadratic(point, self.all)
        is_determined = np.diag(local.information) * self.scales(point) ** 2 > _WELL_DETERMINED
        return np.flatnonzero(local.on_boundary | ~is_determined)

    def _newton_step(self, point: Floats, free: Indices, local: LocalQuadratic) -> Floats | None:
        """A better point, with the least damping that gives one; None if no step is worthwhile."""
        is_active, centre = ~(local.on_boundary | local.is_flat), self(point)
        active = free[is_active]
        widths, scales = self._widths[active], self.scales(point)[active]
        scaled = local.information[np.ix_(is_active, is_active)] * np.outer(widths, widths)
        eigenvalues, axes = np.linalg.eigh(scaled)
        curvatures, gradient = np.abs(eigenvalues), axes.T @ (local.gradient[is_active] * widths)
        damping, least = NOISE * (abs(centre) + 1), max(_LEAST_GAIN, _RELATIVE_GAIN * abs(centre))
        while (gradient**2 / (curvatures + damping)).sum() > least:
            step = widths * (axes @ (gradient / (curvatures + damping)))
            best = self.moved(point, active, step)
            if (np.abs(step) <= _LONGEST_STEP * scales).all() and (value := self(best)) > centre:
                for factor in (2, 4, 8) if (np.abs(step) > _SHORT_STEP * scales).any() else ():
                    trial = self.moved(point, active, factor * step)
                    if (further := self(trial)) <= value:
                        break
                    best, value = trial, further
                return best
            damping = max(3 * damping, curvatures.min() / 2)
        return None

    def _nelder_mead(self, point: Floats, free: Indices) -> Floats:
        from scipy.optimize import minimize

        scales, size, steps = self.scales(point)[free], len(free), count(1)

        def at(z: Floats) -> Floats:
            return self.moved(point, free, z * scales)

        def stop_at_singularity(z: Floats) -> None:
            if next(steps) % _STEPS_BETWEEN_CHECKS == 0 and self.singularity_at(at(z)):
                raise StopIteration

        options = {"xatol": _LEAST_GAIN, "fatol": _TIE / 100, "maxfev": 400 * size}
        simplex = {"initial_simplex": 0.05 * np.eye(size + 1, size, -1), "adaptive": size > 2}
        solution = minimize(
            lambda z: -self(at(z)),
            np.zeros(size),
            method="Nelder-Mead",
            callback=stop_at_singularity,
            options=options | simplex,
        )
        return at(solution.x)

    def local_maximum(self, point: Floats, free: Indices) -> Floats:
        for _ in range(_MOST_ROUNDS if self(point) > IMPOSSIBLE else 0):
            for _ in range(_MOST_STEPS):
                local = self.quadratic(point, free)
                if (better := self._newton_step(point, free, local)) is None:
                    break
                point = better
            if not local.on_boundary.any() or self.singularity_at(point):
                break
            before, point = self(point), self._nelder_mead(point, free)
            if as_high(before, self(point)):
                break
        return point

    def maximum(self, point: Floats, scanned: Indices) -> Floats:
        """A local maximum, from which a scan of the `scanned` parameters finds nothing higher."""
        for _ in range(_MOST_ROUNDS):
            point = self.local_maximum(point, self.all)
            if self.singularity_at(point) or (point == (better := self.scan(point, scanned))).all():
                break
            point = better
        return point
