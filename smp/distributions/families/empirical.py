"""The empirical distribution."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Outline, outline_to
from smp.distributions.domains import LENGTH
from smp.errors import ModelError
from smp.rounding import SAME_INSTANT


class EmpiricalDistribution(Distribution):
    """Each of some values, equally often."""

    forms = ({"values": LENGTH._replace(depth=1)},)

    @classmethod
    def of(cls, shift: Numbers, values: Floats) -> Distribution:
        if np.isinf(values).any():
            raise ModelError("empirical values must be finite")
        return cls(values + shift)

    has_atoms = True
    has_density = False

    def __init__(self, values: Floats) -> None:
        self.values = np.sort(values)

    def _count_to(self, time: Numbers) -> Numbers:
        return np.searchsorted(self.values, time * (1 + SAME_INSTANT), "right")

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return np.asarray((len(self.values) - self._count_to(anchor + offset)) / len(self.values))

    def mass(self, time: Floats) -> Floats:
        before = np.searchsorted(self.values, time * (1 - SAME_INSTANT), "left")
        return np.asarray((self._count_to(time) - before) / len(self.values))

    def mean(self) -> float:
        return float(self.values.mean())

    def breaks(self, limit: float) -> Floats:
        return np.unique(self.values)[None]

    def outline(self) -> Outline:
        return outline_to(self.values[-1])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(self.values, count)
