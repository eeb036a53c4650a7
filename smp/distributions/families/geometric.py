"""The geometric distribution."""

from __future__ import annotations

from smp.arrays import Numbers
from smp.distributions.base import Distribution
from smp.distributions.domains import PROBABILITY
from smp.distributions.families.negative_binomial import NegativeBinomialDistribution
from smp.distributions.whole import DiscreteFamily


class GeometricDistribution(DiscreteFamily):
    """The trials up to the first success, from 1."""

    forms = ({"p": PROBABILITY},)

    @classmethod
    def of(cls, shift: Numbers, p: Numbers) -> Distribution:
        return NegativeBinomialDistribution.of(shift + 1, 1.0, p)
