"""The exponential distribution."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import LENGTH
from smp.distributions.families.deterministic import or_limit


class ExponentialDistribution(Family):
    """The memoryless distribution."""

    forms = ({"rate": LENGTH}, {"mean": LENGTH})

    @classmethod
    def of(cls, shift: Numbers, rate: Numbers = None, mean: Numbers = None) -> Distribution:
        rate, mean = (rate, np.divide(1.0, rate)) if mean is None else (np.divide(1.0, mean), mean)
        return or_limit(mean, shift, cls(rate, shift=shift))

    def _density(self, x: Floats, rate: Numbers) -> Numbers:
        return rate * np.exp(-rate * x)

    def _cumulative_hazard(self, x: Floats, rate: Numbers) -> Numbers:
        return rate * x

    def _log_density(self, x: Floats, rate: Numbers) -> Numbers:
        return np.log(rate) - rate * x

    def _mean(self, rate: Numbers) -> Numbers:
        return 1 / rate

    def _inverse_survival(self, tail: Floats, rate: Numbers) -> Numbers:
        return -np.log(tail) / rate

    def rate(self) -> float | None:
        return None if self.shift else float(self.arguments[0])
