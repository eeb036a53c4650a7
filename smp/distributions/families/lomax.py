"""The Lomax distribution."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import LENGTH, POSITIVE
from smp.distributions.families.deterministic import or_limit


class LomaxDistribution(Family):
    """P(X > t) = (1 + t/scale)^-shape."""

    forms = ({"shape": POSITIVE, "scale": LENGTH},)

    @classmethod
    def of(cls, shift: Numbers, shape: Numbers, scale: Numbers) -> Distribution:
        return or_limit(scale, shift, cls(shape, scale, shift=shift))

    def _density(self, x: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return shape / (scale + x) * self._survival(x, shape, scale)

    def _cumulative_hazard(self, x: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return shape * np.log1p(x / scale)

    def _log_density(self, x: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return np.log(shape / (scale + x)) - shape * np.log1p(x / scale)

    def _mean(self, shape: Numbers, scale: Numbers) -> Numbers:
        return scale / np.maximum(shape - 1, 0.0)

    def _inverse_survival(self, tail: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return scale * np.expm1(-np.log(tail) / shape)
