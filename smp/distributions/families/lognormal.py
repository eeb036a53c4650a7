"""The lognormal distribution."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import FINITE, LENGTH, Domain
from smp.distributions.families.deterministic import DeterministicDistribution, or_limit

_EXPONENT = Domain(lambda x: abs(x) < 700, "between -700 and 700")


class LognormalDistribution(Family):
    """log X is normal, with mean mu and standard deviation sigma."""

    forms = ({"mu": _EXPONENT, "sigma": FINITE}, {"mean": LENGTH, "sd": FINITE})

    @classmethod
    def of(cls, shift: Numbers, **given: Numbers) -> Distribution:
        if "mu" in given:
            median, sigma = np.exp(given["mu"]), given["sigma"]
        else:
            spread = np.nan_to_num(np.divide(given["sd"], given["mean"]) ** 2)
            median, sigma = given["mean"] / np.sqrt(1 + spread), np.sqrt(np.log1p(spread))
        if not np.count_nonzero(sigma) and np.all(median < np.inf):
            return DeterministicDistribution(shift=shift + median)
        return or_limit(median, shift, cls(median, sigma, shift=shift))

    def _survival(self, x: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return special.ndtr(-np.log(x / median) / sigma)

    def _density(self, x: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return np.exp(-0.5 * (np.log(x / median) / sigma) ** 2) / (x * (sigma * np.sqrt(2 * np.pi)))

    def _cumulative_hazard(self, x: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return -special.log_ndtr(-np.log(x / median) / sigma)

    def _log_density(self, x: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return -0.5 * (np.log(x / median) / sigma) ** 2 - np.log(x * (sigma * np.sqrt(2 * np.pi)))

    def _mean(self, median: Numbers, sigma: Numbers) -> Numbers:
        return median * np.exp(sigma**2 / 2)

    def _quantile(self, tail: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return median * np.exp(sigma * special.ndtri(tail))

    def _inverse_survival(self, tail: Floats, median: Numbers, sigma: Numbers) -> Numbers:
        return median * np.exp(-sigma * special.ndtri(tail))

    def _smooth_at_zero(self, median: Numbers, sigma: Numbers) -> Numbers:
        return False
