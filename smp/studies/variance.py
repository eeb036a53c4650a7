"""Statistics of a measure over a sample of draws: moments, quantiles and Sobol indices.

The first-order Sobol index Var(E[Y|X])/Var(Y) is what results call a variance share. It is found
from the draws at hand, by regression on one parameter at a time (Plischke, Borgonovo and Smith,
European Journal of Operational Research 226, 2013). That needs no further solves, and holds for
correlated parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from smp.arrays import Floats, Indices, sums_by
from smp.rounding import NOISE

LEVELS = (0.05, 0.5, 0.95)
_MOST_KNOTS, _DRAWS_PER_KNOT = 16, 64
_MOST_JUMPS, _FEWEST_DRAWS = 12, 8  # and the draws that must lie on each side of a jump
_SIGNIFICANT = 25.0  # a squared z-score that chance does not explain
_NEGLIGIBLE = 1e-6  # a fraction of the variance
_INDEPENDENT = 1e-6  # the least squared length that a step function must add to the basis


class DrawStatistics(NamedTuple):
    """In each field, index 0 holds the estimate and index 1 its error."""

    mean: Floats
    sd: Floats
    quantiles: Floats
    sobol_indices: Floats


def _spline_basis(scores: Floats, values: Floats) -> Floats:
    """Linear splines in a parameter's normal score. Draws of equal value get their mean score."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    centres = sums_by(which, scores) / counts
    knots, x = centres[1:-1], centres[which]
    if len(centres) > _MOST_KNOTS:
        count = min(max(len(values) // _DRAWS_PER_KNOT, 1), _MOST_KNOTS)
        outermost = -special.ndtri(_DRAWS_PER_KNOT / 2 / max(len(values), _DRAWS_PER_KNOT))
        knots = np.linspace(-outermost, outermost, count)
    return np.column_stack([np.ones(len(x)), x, np.maximum(x[:, None] - knots, 0)])


def _is_jump(axes: Floats, residuals: Floats, place: int) -> bool:
    """Whether a step after this draw is significant against the scatter of the draws near it.

    The variance is White's (Econometrica 48, 1980), since scatter often grows along a tail.
    """
    step = 1.0 * (np.arange(len(residuals)) <= place)
    step -= axes @ (step @ axes)
    remaining = residuals - step * (step @ residuals) / (step @ step)
    return bool((step @ residuals) ** 2 > _SIGNIFICANT * ((step * remaining) ** 2).sum())


def _with_jumps(basis: Floats, inputs: Floats, values: Floats) -> tuple[Floats, float]:
    """The basis with a step wherever the values jump, and the fraction of variance that it misses.

    Steps are added by forward selection. What is still missed shows as a correlation between the
    residuals of neighbouring draws (von Neumann, Annals of Mathematical Statistics 12, 1941).
    """
    order, count, total = np.argsort(inputs), len(values), values @ values
    may_jump, below = np.diff(inputs[order]) > 0, np.arange(1, count)
    is_candidate = may_jump.copy()
    for _ in range(_MOST_JUMPS):
        axes = linalg.orth(basis[order])
        residuals = values[order] - axes @ (values[order] @ axes)
        unexplained = residuals @ residuals
        lengths = below - (np.cumsum(axes, axis=0)[:-1] ** 2).sum(axis=1)
        is_new = is_candidate & (lengths > _INDEPENDENT)
        gains = np.where(is_new, np.cumsum(residuals)[:-1] ** 2 / lengths, 0)
        # One draw far out in a tail is no evidence of a jump.
        gains[: _FEWEST_DRAWS - 1] = gains[max(count - _FEWEST_DRAWS, 0) :] = 0
        if not gains.max(initial=0) > max(_SIGNIFICANT * unexplained / count, _NEGLIGIBLE * total):
            break
        place = int(np.argmax(gains))
        if _is_jump(axes, residuals, place):
            basis = np.column_stack([basis, inputs <= inputs[order[place]]])
        else:  # the tail beyond it only scatters widely
            is_candidate[slice(place, None) if 2 * place > count else slice(place + 1)] = False
    products = residuals[1:] * residuals[:-1] * may_jump
    is_significant = products.sum() > np.sqrt(_SIGNIFICANT * products @ products)
    return basis, float(products.sum() / total) if is_significant else 0.0


class Draws:
    """Draws in independent groups. The errors come from the jackknife over those groups."""

    def __init__(self, scores: Floats, inputs: Floats, group: Indices) -> None:
        # All the draws, and then all but each group.
        self.subsets = [np.ones(len(group), bool), *(group != k for k in np.unique(group))]
        self.group_count, self.inputs = len(self.subsets) - 1, inputs.T
        self.bases = [_spline_basis(*pair) for pair in zip(scores.T, inputs.T)]

    def _jackknife(self, replicates: Floats, extra: Floats | float = 0.0) -> Floats:
        """A statistic and the half-width of its 95% interval, from its value on each subset."""
        if self.group_count < 2:
            return np.array([replicates[0], replicates[0] * np.nan])
        sd = np.sqrt((self.group_count - 1) * np.var(replicates[1:], axis=0))
        error = special.stdtrit(self.group_count - 1, 0.975) * sd + extra
        return np.array([replicates[0], np.where(np.isinf(replicates).all(axis=0), 0, error)])

    def _sobol_indices(self, values: Floats) -> Floats:
        if len(self.bases) == 1:
            return np.array([[1.0], [0.0]])
        indices, missed = np.zeros((len(self.subsets), len(self.bases))), np.zeros(len(self.bases))
        scaled = (values - values.mean()) / np.abs(values - values.mean()).max()
        if not np.isfinite(scaled).all():
            return self._jackknife(indices * np.nan)
        for column, (splines, inputs) in enumerate(zip(self.bases, self.inputs)):
            basis, missed[column] = _with_jumps(splines, inputs, scaled)
            for row, subset in enumerate(self.subsets):
                y, design = scaled[subset] - scaled[subset].mean(), basis[subset]
                moments, inverse = y @ design, np.linalg.pinv(design.T @ design, hermitian=True)
                indices[row, column] = moments @ inverse @ moments / (y @ y)
        # A regression explains a little by chance, and the jackknife shows how much.
        bias = np.abs(indices[1:].mean(axis=0) - indices[0]) * (self.group_count - 1)
        return self._jackknife((indices + missed).clip(0, 1), bias + missed)

    def _quantiles(self, values: Floats) -> Floats:
        """The jackknife fails for a quantile, so it is applied to the fraction of draws below."""
        quantiles = np.quantile(values, LEVELS, method="inverted_cdf")
        below = np.array([(values[s, None] <= quantiles).mean(axis=0) for s in self.subsets])
        error = np.nan_to_num(self._jackknife(below)[1], nan=1) + 1 / len(values)
        levels = (np.array(LEVELS) + np.outer([-1, 1], error)).clip(0, 1)
        ends = np.quantile(values, levels, method="inverted_cdf")
        return np.array([quantiles, np.where(ends == quantiles, 0, abs(ends - quantiles)).max(0)])

    def statistics(self, values: Floats, errors: Floats) -> DrawStatistics:
        """`errors` are those of the method that solved each draw."""
        with np.errstate(all="ignore"):
            numerical = float(np.mean(errors))
            mean = self._jackknife(np.array([values[s].mean() for s in self.subsets]), numerical)
            sd = self._jackknife(np.array([values[s].std() for s in self.subsets]), numerical)
            quantiles = self._quantiles(values) + np.array([[0], [np.median(errors)]])
            indices = self._sobol_indices(values)
        if np.isnan(values).any():
            quantiles[:] = np.nan
        if not sd[0] > max(NOISE * abs(mean[0]), numerical):
            indices[:] = np.nan  # there is no variance to apportion
        return DrawStatistics(mean, sd, quantiles, indices)
