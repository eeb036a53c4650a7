"""The Erlang distribution."""

from __future__ import annotations

from smp.arrays import Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import COUNT, LENGTH
from smp.distributions.families.gamma import GammaDistribution


class ErlangDistribution(Family):
    """A gamma distribution of whole shape: a sum of exponential stages."""

    forms = ({"stages": COUNT, "rate": LENGTH},)

    @classmethod
    def of(cls, shift: Numbers, stages: Numbers, rate: Numbers) -> Distribution:
        return GammaDistribution.of(shift, stages, rate=rate)
