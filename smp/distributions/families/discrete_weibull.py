"""The discrete Weibull distribution."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution
from smp.distributions.domains import POSITIVE, PROBABILITY
from smp.distributions.families.deterministic import or_limit
from smp.distributions.whole import DiscreteFamily

_MOST_TERMS = 1e6  # of the mean that are summed one by one


class DiscreteWeibullDistribution(DiscreteFamily):
    """P(X > k) = q^(k^shape), kept as exp(-decay k^shape)."""

    forms = ({"q": PROBABILITY, "shape": POSITIVE},)

    @classmethod
    def of(cls, shift: Numbers, q: Numbers, shape: Numbers) -> Distribution:
        decay = abs(np.log(q))
        return or_limit(1 / decay, shift + 1, cls(decay, shape, shift=shift))

    def _survival(self, x: Floats, decay: Numbers, shape: Numbers) -> Numbers:
        return np.exp(-decay * x**shape)

    def _log_pmf(self, k: Floats, decay: Numbers, shape: Numbers) -> Numbers:
        before = np.maximum(k - 1, 0) ** shape
        return np.log(-np.expm1(-decay * (k**shape - before))) - decay * before

    def _mean(self, decay: Numbers, shape: Numbers) -> Numbers:
        # The first terms one by one; the Euler-Maclaurin formula for a long tail.
        cut = np.float64(min(self._last_atom(), _MOST_TERMS))
        hazard = decay * cut**shape
        total = self._survival(np.arange(cut), decay, shape).sum()
        if hazard < 700:
            scale = np.exp(special.gammaln(1 + 1 / shape) - np.log(decay) / shape)
            total += scale * special.gammaincc(1 / shape, hazard)
            total += np.exp(-hazard) * (1 / 2 + shape * hazard / (12 * cut))
        return total

    def _inverse_survival(self, tail: Floats, decay: Numbers, shape: Numbers) -> Numbers:
        return np.floor((-np.log(tail) / decay) ** (1 / shape)) + 1
