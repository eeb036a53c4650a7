"""What a sample of draws says of a measure: its moments, quantiles and shares of variance.

A share is the first-order Sobol index Var(E[Y|X])/Var(Y). It is found from the draws at hand, by
regression on one parameter at a time (Plischke, Borgonovo and Smith, European Journal of
Operational Research 226, 2013). That needs no further solves, and holds for correlated parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from smp.arrays import Floats, Indices, sums_by
from smp.rounding import NOISE

LEVELS = (0.05, 0.5, 0.95)
_MOST_KNOTS, _DRAWS_PER_KNOT = 16, 64
_MOST_JUMPS, _FEWEST_DRAWS = 12, 8  # and the draws that must lie on each side of one
_SIGNIFICANT = 25.0  # the square of a gain in standard deviations, which chance does not explain
_NEGLIGIBLE = 1e-6  # a share of the variance
_INDEPENDENT = 1e-6  # the squared length of what a step adds to the basis


class Summary(NamedTuple):
    """Each is an estimate above its error."""

    mean: Floats
    sd: Floats
    quantiles: Floats
    shares: Floats


def _basis(scores: Floats, values: Floats) -> Floats:
    """Broken lines in a parameter's normal score. Draws of equal value count as one."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    centres = sums_by(which, scores) / counts
    knots = centres[1:-1]
    if len(centres) > _MOST_KNOTS:
        count = min(max(len(values) // _DRAWS_PER_KNOT, 1), _MOST_KNOTS)
        reach = -special.ndtri(_DRAWS_PER_KNOT / 2 / max(len(values), _DRAWS_PER_KNOT))
        knots = np.linspace(-reach, reach, count)
    own = centres[which]
    return np.column_stack([np.ones(len(own)), own, np.maximum(own[:, None] - knots, 0)])


def _with_jumps(basis: Floats, inputs: Floats, values: Floats) -> tuple[Floats, float]:
    """The basis with a step wherever the values jump, and the share of variance that it misses.

    Steps are added by forward selection. What is still missed shows as a correlation between the
    residuals of neighbouring draws (von Neumann, Annals of Mathematical Statistics 12, 1941).
    """
    order, count, total = np.argsort(inputs), len(values), values @ values
    may_jump, below = np.diff(inputs[order]) > 0, np.arange(1, count)
    for _ in range(_MOST_JUMPS):
        axes = linalg.orth(basis[order])
        residuals = values[order] - axes @ (values[order] @ axes)
        left = residuals @ residuals
        lengths = below - (np.cumsum(axes, axis=0)[:-1] ** 2).sum(axis=1)
        is_new = may_jump & (lengths > _INDEPENDENT)
        gains = np.where(is_new, np.cumsum(residuals)[:-1] ** 2 / lengths, 0)
        # One draw far out in a tail is no evidence of a jump.
        gains[: _FEWEST_DRAWS - 1] = gains[max(count - _FEWEST_DRAWS, 0) :] = 0
        if not gains.max(initial=0) > max(_SIGNIFICANT * left / count, _NEGLIGIBLE * total):
            break
        basis = np.column_stack([basis, inputs <= inputs[order[np.argmax(gains)]]])
    alike = residuals[1:] * residuals[:-1] * may_jump
    is_significant = alike.sum() > np.sqrt(_SIGNIFICANT * alike @ alike)
    return basis, float(alike.sum() / total * is_significant)


class Sample:
    """Draws in independent groups, each of which is left out in turn to find the errors."""

    def __init__(self, scores: Floats, inputs: Floats, group: Indices) -> None:
        self.groups = [group == number for number in np.unique(group)]
        self.kept = [np.ones(len(group), bool), *(~own for own in self.groups)]
        self.bases = [_basis(*pair) for pair in zip(scores.T, inputs.T)]
        self.inputs = inputs.T

    def _with_error(self, replicates: Floats, least: Floats | float = 0.0) -> Floats:
        """With the half-width of a 95% jackknife interval."""
        count = len(self.groups)
        if count < 2:
            return np.array([replicates[0], replicates[0] * np.nan])
        spread = np.sqrt((count - 1) * np.var(replicates[1:], axis=0))
        error = special.stdtrit(count - 1, 0.975) * spread + least
        return np.array([replicates[0], np.where(np.isinf(replicates).all(axis=0), 0, error)])

    def _shares(self, values: Floats) -> Floats:
        if len(self.bases) == 1:
            return np.array([[1.0], [0.0]])
        found, unfitted = np.zeros((len(self.kept), len(self.bases))), np.zeros(len(self.bases))
        scaled = (values - values.mean()) / np.abs(values - values.mean()).max()
        if not np.isfinite(scaled).all():
            return self._with_error(found * np.nan)
        for column, (lines, inputs) in enumerate(zip(self.bases, self.inputs)):
            basis, unfitted[column] = _with_jumps(lines, inputs, scaled)
            for row, kept in enumerate(self.kept):
                centred, own = scaled[kept] - scaled[kept].mean(), basis[kept]
                moments, inverse = centred @ own, np.linalg.pinv(own.T @ own, hermitian=True)
                found[row, column] = moments @ inverse @ moments / (centred @ centred)
        # A regression explains a little by chance, and the jackknife shows how much.
        bias = np.abs(found[1:].mean(axis=0) - found[0]) * (len(self.groups) - 1)
        return self._with_error((found + unfitted).clip(0, 1), bias + unfitted)

    def _quantiles(self, values: Floats) -> Floats:
        """The jackknife fails for a quantile, so its error is from that of the share below it."""
        found = np.quantile(values, LEVELS, method="inverted_cdf")
        below = np.array([(values[kept, None] <= found).mean(axis=0) for kept in self.kept])
        doubt = np.nan_to_num(self._with_error(below)[1], nan=1) + 1 / len(values)
        levels = (np.array(LEVELS) + np.outer([-1, 1], doubt)).clip(0, 1)
        ends = np.quantile(values, levels, method="inverted_cdf")
        return np.array([found, np.where(ends == found, 0, np.abs(ends - found)).max(axis=0)])

    def summary(self, values: Floats, errors: Floats) -> Summary:
        """`errors` are those of the method that solved each draw."""
        with np.errstate(all="ignore"):
            solving = float(np.mean(errors))
            mean = self._with_error(np.array([values[k].mean() for k in self.kept]), solving)
            sd = self._with_error(np.array([values[k].std() for k in self.kept]), solving)
            quantiles = self._quantiles(values) + np.array([[0], [np.median(errors)]])
            shares = self._shares(values)
        if np.isnan(values).any():
            quantiles[:] = np.nan
        if not sd[0] > max(NOISE * abs(mean[0]), solving):
            shares[:] = np.nan  # there is no variance to share
        return Summary(mean, sd, quantiles, shares)
