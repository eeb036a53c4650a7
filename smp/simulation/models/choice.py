"""The subject that suits a model's form."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from smp.simulation.models.base import SimulationModel
from smp.simulation.models.listed import ListedModel
from smp.simulation.models.rules import RuleModel
from smp.simulation.models.units import UnitModel
from smp.statespace.graph import Chain
from smp.statespace.measures import Quantity
from smp.statespace.unlisted import System


def simulation_model_for(
    system: System, quantities: Sequence[Quantity], suspensions: Sequence[Collection[str]]
) -> SimulationModel:
    if isinstance(system, Chain):
        return ListedModel(system, suspensions)
    if system.fleet is None:
        return RuleModel(system, quantities, suspensions)
    return UnitModel(system, quantities)
