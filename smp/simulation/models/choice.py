"""The simulation model for each form of system."""

from __future__ import annotations

from collections.abc import Sequence

from smp.model.queries import IntervalReliability, Query
from smp.simulation.models.base import SimulationModel
from smp.simulation.models.listed import ListedModel
from smp.simulation.models.rules import RuleModel
from smp.simulation.models.units import UnitModel
from smp.statespace.graph import Chain
from smp.statespace.unlisted import System


def simulation_model_for(
    system: System, queries: Sequence[Query], counts_jumps: bool = False
) -> SimulationModel:
    suspensions = [query.suspended for query in queries if isinstance(query, IntervalReliability)]
    if isinstance(system, Chain):
        return ListedModel(system, suspensions, counts_jumps)
    if system.fleet is None:
        return RuleModel(system, queries, suspensions)
    return UnitModel(system, queries)
