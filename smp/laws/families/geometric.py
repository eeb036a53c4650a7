"""The geometric law."""

from __future__ import annotations

from smp.arrays import Numbers
from smp.laws.base import Law
from smp.laws.domains import CHANCE
from smp.laws.families.negative_binomial import NegativeBinomial
from smp.laws.whole import Whole


class Geometric(Whole):
    """The trials up to the first success, from 1."""

    forms = ({"p": CHANCE},)

    @classmethod
    def of(cls, shift: Numbers, p: Numbers) -> Law:
        return NegativeBinomial.of(shift + 1, 1.0, p)
