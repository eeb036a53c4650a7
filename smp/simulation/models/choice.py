"""The subject that suits a model's form."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from smp.simulation.models.base import Subject
from smp.simulation.models.listed import ListedSubject
from smp.simulation.models.rules import RuleSubject
from smp.simulation.models.units import UnitSubject
from smp.statespace.graph import Chain
from smp.statespace.measures import Quantity
from smp.statespace.unlisted import System


def subject_for(
    system: System, quantities: Sequence[Quantity], suspensions: Sequence[Collection[str]]
) -> Subject:
    if isinstance(system, Chain):
        return ListedSubject(system, suspensions)
    if system.fleet is None:
        return RuleSubject(system, quantities, suspensions)
    return UnitSubject(system, quantities)
