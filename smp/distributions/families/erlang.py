"""The ErlangDistribution distribution."""

from __future__ import annotations

from smp.arrays import Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import LENGTH, Domain
from smp.distributions.families.gamma import GammaDistribution

_WHOLE = Domain(lambda x: (x >= 1) & (x % 1 == 0), "a whole number, 1 or more")


class ErlangDistribution(Family):
    """A gamma distribution of whole shape: a sum of exponential stages."""

    forms = ({"stages": _WHOLE, "rate": LENGTH},)

    @classmethod
    def of(cls, shift: Numbers, stages: Numbers, rate: Numbers) -> Distribution:
        return GammaDistribution.of(shift, stages, rate=rate)
