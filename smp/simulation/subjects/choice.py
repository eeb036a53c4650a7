"""The subject that suits a model's form."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from smp.simulation.subjects.base import Subject
from smp.simulation.subjects.listed import ListedSubject
from smp.statespace.graph import Chain
from smp.statespace.measures import Quantity
from smp.statespace.unlisted import System


def subject_for(
    system: System, quantities: Sequence[Quantity], suspensions: Sequence[Collection[str]]
) -> Subject:
    assert isinstance(system, Chain)
    return ListedSubject(system, suspensions)
