"""What a sample of draws says of a measure: its moments, quantiles and shares of variance.

A share is the first-order Sobol index Var(E[Y|X])/Var(Y). It is found from the draws at hand, by
regression on one parameter at a time (Plischke, Borgonovo and Smith, European Journal of
Operational Research 226, 2013). That needs no further solves, and holds for correlated parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from smp.arrays import Floats, Indices, sums_by
from smp.rounding import NOISE

LEVELS = (0.05, 0.5, 0.95)
_MOST_KNOTS, _DRAWS_PER_KNOT = 16, 64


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


class Sample:
    """Draws in independent groups, each of which is left out in turn to find the errors."""

    def __init__(self, scores: Floats, inputs: Floats, group: Indices) -> None:
        self.groups = [group == number for number in np.unique(group)]
        self.kept = [np.ones(len(group), bool), *(~own for own in self.groups)]
        self.bases = [_basis(*pair) for pair in zip(scores.T, inputs.T)]
        self.inverses = [
            [np.linalg.pinv(basis[kept].T @ basis[kept], hermitian=True) for kept in self.kept]
            for basis in self.bases
        ]

    def _with_error(self, replicates: Floats, least: Floats | float = 0.0) -> Floats:
        """With the half-width of a 95% jackknife interval."""
        count = len(self.groups)
        if count < 2:
            return np.array([replicates[0], replicates[0] * np.nan])
        spread = np.sqrt((count - 1) * np.var(replicates[1:], axis=0))
        error = special.stdtrit(count - 1, 0.975) * spread + least
        return np.array([replicates[0], np.where(np.isinf(replicates).all(axis=0), 0, error)])

    def _shares(self, values: Floats) -> Floats:
        found = np.zeros((len(self.kept), len(self.bases)))
        for row, kept in enumerate(self.kept):
            centred = np.where(kept, values - values[kept].mean(), 0)
            centred /= np.abs(centred).max()
            for column, basis in enumerate(self.bases):
                moments = centred @ basis
                found[row, column] = moments @ self.inverses[column][row] @ moments
            found[row] /= centred @ centred
        # A regression explains a little by chance, and the jackknife shows how much.
        bias = np.abs(found[1:].mean(axis=0) - found[0]) * (len(self.groups) - 1)
        return self._with_error(found.clip(0, 1), bias)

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
