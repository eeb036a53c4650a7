"""The Gompertz distribution."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import FINITE, LENGTH
from smp.distributions.families.deterministic import or_limit
from smp.distributions.families.exponential import ExponentialDistribution

_ASYMPTOTIC = 500.0  # past this, exp(x) E1(x) is near to overflow, and its series is exact


class GompertzDistribution(Family):
    """The hazard is rate·exp(shape·t)."""

    forms = ({"shape": FINITE, "rate": LENGTH},)

    @classmethod
    def of(cls, shift: Numbers, shape: Numbers, rate: Numbers) -> Distribution:
        if np.all(shape == 0):
            return ExponentialDistribution.of(shift, rate)
        return or_limit(np.divide(1.0, rate), shift, cls(shape, rate, shift=shift))

    def _cumulative_hazard(self, x: Floats, shape: Numbers, rate: Numbers) -> Numbers:
        return rate * x * special.exprel(shape * x)

    def _log_density(self, x: Floats, shape: Numbers, rate: Numbers) -> Numbers:
        return np.log(rate) + shape * x - self._cumulative_hazard(x, shape, rate)

    def _mean(self, shape: Numbers, rate: Numbers) -> Numbers:
        ratio = np.divide(rate, shape)
        series = sum(special.factorial(k) * (-1 / ratio) ** k for k in range(10)) / rate
        closed_form = np.exp(ratio) * special.exp1(ratio) / shape
        return np.where(ratio < _ASYMPTOTIC, closed_form, series)[()]

    def _quantile(self, tail: Floats, shape: Numbers, rate: Numbers) -> Numbers:
        return np.log1p(shape / rate * tail) / shape

    def _inverse_survival(self, tail: Floats, shape: Numbers, rate: Numbers) -> Numbers:
        return self._quantile(-np.log(tail), shape, rate)
