"""The Erlang law."""

from __future__ import annotations

from smp.arrays import Numbers
from smp.laws.base import Family, Law
from smp.laws.domains import LENGTH, Domain
from smp.laws.families.gamma import Gamma

_WHOLE = Domain(lambda x: (x >= 1) & (x % 1 == 0), "a whole number, 1 or more")


class Erlang(Family):
    """A gamma law of whole shape: a sum of exponential stages."""

    forms = ({"stages": _WHOLE, "rate": LENGTH},)

    @classmethod
    def of(cls, shift: Numbers, stages: Numbers, rate: Numbers) -> Law:
        return Gamma.of(shift, stages, rate=rate)
