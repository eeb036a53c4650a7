"""The ends of profile-likelihood intervals, for parameters and for functions of them.

An end is the extreme of a quantity over the region in which the log-likelihood is within 1.92 of
its maximum. Each step solves that problem for a local quadratic model (Venzon and Moolgavkar,
Applied Statistics 37, 1988), within a trust region. The model's curvature is kept by Powell's
damped BFGS update (Nocedal and Wright, Numerical Optimization, 2006, section 18.3).

All the ends are sought together, so that a likelihood which takes many points at once is called
only a few times. Points are *scores*: coordinates in which the estimates are 0 and have unit
covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.fitting.likelihood import IMPOSSIBLE
from smp.rounding import TINY

Z = float(special.ndtri(0.975))
TWO_SIDED = Z**2 / 2  # the fall in log-likelihood at the ends of a 95% interval
_DIFFERENCE = 1e-3  # the step of a finite difference, in standard errors
_GAIN = 2e-5  # in standard errors; a step that gains less is the last
_ON_CONTOUR = 1e-3  # in the log-likelihood
_GOOD_PREDICTION, _BAD_PREDICTION = 0.3, 1.5  # of a step's log-likelihood, by the local model
_LEAST_CURVATURE = 0.2  # the fraction of the old curvature along a step that an update keeps
_SHORTEST_STEP = 1e-6
_MOST_STEPS = 120

# Takes scores (end, point, coordinate) and the numbers of the ends; gives a value (end, point).
Quantities = Callable[[Floats, Indices], Floats]


class Extremes(NamedTuple):
    """For each quantity, the point of the region at which it is greatest."""

    scores: Floats
    is_unbounded: Mask
    has_failed: Mask  # the point is then only the best one that was found


def _dot(one: Floats, other: Floats) -> Floats:
    return np.asarray((one * other).sum(axis=-1))


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update for a step and the change in the gradient, kept positive definite."""
    expected = (curvature @ step[..., None])[..., 0]
    old, new = _dot(step, expected), _dot(step, change)
    weight = np.where(new < _LEAST_CURVATURE * old, (1 - _LEAST_CURVATURE) * old / (old - new), 1)
    change = expected + weight[:, None] * (change - expected)
    gained = change[:, :, None] * change[:, None] / _dot(step, change)[:, None, None]
    return np.asarray(
        curvature + gained - expected[:, :, None] * expected[:, None] / old[:, None, None]
    )


class _Search:
    def __init__(
        self, log_ratios: Callable[[Floats], Floats], quantities: Quantities, count: int, size: int
    ) -> None:
        self.log_ratios, self.quantities = log_ratios, quantities
        self.stencil = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        self.scores, self.gradient, self.best = np.zeros((3, count, size))
        self.log_ratio, self.radius = np.zeros(count), np.full(count, 2 * Z)
        self.curvature = np.tile(np.eye(size), (count, 1, 1))
        at_centre = quantities(self.scores[:, None] + self.stencil, np.arange(count))
        self.centre, self.slope = self._with_gradient(at_centre)
        self.highest = self.centre.copy()

    def _with_gradient(self, values: Floats) -> tuple[Floats, Floats]:
        size = self.stencil.shape[1]
        return values[:, 0], (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _DIFFERENCE)

    def model_step(self, ends: Indices) -> Floats:
        """The step to the extreme under the local model."""
        gradient, slope = self.gradient[ends], self.slope[ends]
        solved = np.linalg.solve(self.curvature[ends], np.stack([gradient, slope], axis=-1))
        newton, onward = solved[..., 0], solved[..., 1]
        room = np.maximum(2 * (self.log_ratio[ends] + TWO_SIDED) + _dot(gradient, newton), 0)
        return np.asarray(newton + np.sqrt(room / (_dot(slope, onward) + TINY))[:, None] * onward)

    def is_last(self, ends: Indices, step: Floats) -> Mask:
        slope, gap = self.slope[ends], np.abs(self.log_ratio[ends] + TWO_SIDED)
        is_small = _dot(slope, step) ** 2 <= _GAIN**2 * _dot(slope, slope)
        return np.asarray(is_small & (gap < _ON_CONTOUR))

    def advance(self, ends: Indices, step: Floats) -> None:
        """Take as much of each step as is trusted, if the likelihood there bears the model out."""
        length = np.sqrt(_dot(step, step))
        step = step * np.minimum(1, self.radius[ends] / length)[:, None]
        length = np.minimum(length, self.radius[ends])
        bend = (self.curvature[ends] @ step[..., None])[..., 0] / 2
        predicted = self.log_ratio[ends] + _dot(self.gradient[ends] - bend, step)
        points = (self.scores[ends] + step)[:, None] + self.stencil
        ratios = self.log_ratios(points.reshape(-1, step.shape[1])).reshape(len(ends), -1)
        log_ratio, gradient = self._with_gradient(ratios)
        value, slope = self._with_gradient(self.quantities(points, ends))
        is_best = (log_ratio > -TWO_SIDED - _ON_CONTOUR) & (value > self.highest[ends])
        self.best[ends[is_best]], self.highest[ends[is_best]] = points[is_best, 0], value[is_best]
        multiplier = np.maximum(-_dot(gradient, slope) / (_dot(slope, slope) + TINY), 0)
        change = self.gradient[ends] - gradient + multiplier[:, None] * (self.slope[ends] - slope)
        curvature = _updated(self.curvature[ends], step, change)
        shortfall = predicted - log_ratio
        is_taken = (shortfall < _BAD_PREDICTION) & (ratios.min(axis=1) > IMPOSSIBLE / 2)
        is_taken &= np.isfinite(curvature).all(axis=(1, 2))
        longer = np.maximum(self.radius[ends], 2 * length * (shortfall < _GOOD_PREDICTION))
        self.radius[ends] = np.where(is_taken, longer, length / 3)
        taken = ends[is_taken]
        self.scores[taken], self.log_ratio[taken] = points[is_taken, 0], log_ratio[is_taken]
        self.gradient[taken], self.slope[taken] = gradient[is_taken], slope[is_taken]
        self.curvature[taken] = curvature[is_taken]


def extremes(
    log_ratios: Callable[[Floats], Floats], quantities: Quantities, reach: Numbers, size: int
) -> Extremes:
    """Maximise each quantity over the 95% likelihood region, which has `size` dimensions.

    `log_ratios` gives the log-likelihood less its maximum, at each row of scores. A quantity that
    can rise by more than its `reach` is unbounded.
    """
    with np.errstate(all="ignore"):
        search = _Search(log_ratios, quantities, len(reach), size)
        has_converged, ends = np.zeros(len(reach), bool), np.arange(len(reach))
        ends = ends[np.isfinite(search.slope).all(axis=1)]
        for _ in range(_MOST_STEPS):
            try:
                step = search.model_step(ends)
            except np.linalg.LinAlgError:
                search.curvature += _SHORTEST_STEP * np.eye(size) * search.curvature.max()
                continue
            is_last = search.is_last(ends, step)
            search.best[ends[is_last]] = (search.scores[ends] + step)[is_last]
            has_converged[ends[is_last]] = True
            is_unbounded = search.highest - search.centre > reach
            goes_on = ~(is_last | is_unbounded[ends]) & (search.radius[ends] > _SHORTEST_STEP)
            if not len(ends := ends[goes_on]):
                break
            search.advance(ends, step[goes_on])
        is_unbounded = search.highest - search.centre > reach
    return Extremes(search.best, is_unbounded, ~(has_converged | is_unbounded))


def along(directions: Floats) -> Quantities:
    """Quantities that are linear in the scores, with a row of coefficients for each."""
    return lambda scores, ends: _dot(scores, directions[ends, None])
