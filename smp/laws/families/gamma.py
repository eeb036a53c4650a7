"""The gamma law."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, Numbers
from smp.laws.base import Law, Phases, erlang_stages
from smp.laws.domains import LENGTH, POSITIVE
from smp.laws.families.weibull import Weibull
from smp.linalg.exponential import stirling_gap

_MOST_STAGES = 10_000


class Gamma(Weibull):
    """Like a Weibull it is a power near 0, and memoryless at shape 1."""

    forms = ({"shape": POSITIVE, "rate": LENGTH}, {"shape": POSITIVE, "scale": LENGTH})

    @classmethod
    def of(cls, shift: Numbers, shape: Numbers, scale: Numbers = None, rate: Numbers = None) -> Law:
        return super().of(shift, shape, np.divide(1.0, rate) if scale is None else scale)

    def _survival(self, x: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return special.gammaincc(shape, x / scale)

    def _density(self, x: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        # Centred on the mean, since the textbook form cancels when the shape is large.
        ratio = x / (shape * scale)
        return np.exp(shape * (np.log(ratio) - (ratio - 1)) - stirling_gap(shape)) / x

    def _mean(self, shape: Numbers, scale: Numbers) -> Numbers:
        return shape * scale

    def _lower(self, tail: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return scale * special.gammaincinv(shape, tail)

    def _upper(self, tail: Floats, shape: Numbers, scale: Numbers) -> Numbers:
        return scale * special.gammainccinv(shape, tail)

    def _sample(
        self, rng: np.random.Generator, count: int, shape: Numbers, scale: Numbers
    ) -> Numbers:
        return rng.gamma(shape, scale, count)

    def phases(self) -> Phases | None:
        shape, scale = self.arguments
        if self.shift or shape % 1 or shape > _MOST_STAGES:
            return None
        return erlang_stages(int(shape), 1 / scale)
