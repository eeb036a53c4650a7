"""The source for each query.

Passages and entries are the failures of another system, so branching reaches those that are rare.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from smp.expressions.syntax import unparse
from smp.model.parts import FAILED_STATES
from smp.model.queries import MTSF, Accumulation, IntervalReliability, Query
from smp.simulation.experiments import Session
from smp.simulation.models.choice import simulation_model_for
from smp.simulation.models.unlisted import condition_of
from smp.simulation.quantities import Estimator, IntervalTrials, Replicated
from smp.simulation.rare.approximation import approximate_chain
from smp.simulation.rare.curves import SELDOM, TimeBand
from smp.simulation.rare.splitting import FEW_WEIGHTS, CannotSplit
from smp.simulation.rare.steady_state import failures_for, note_obstacle
from smp.simulation.rewards import AccumulatedRewards
from smp.statespace.graph import Chain
from smp.statespace.rewards import reward_structure_of
from smp.statespace.unlisted import System


def _failing_at(system: System, query: Accumulation) -> System | None:
    """The system that fails where the query is answered; None if that would change its ways."""
    if isinstance(system, Chain):
        return reward_structure_of(system, query).as_failure()
    if query.until == query.ending == (FAILED_STATES,):
        return system
    if query.until != query.ending or (system.fleet and system.fleet.model.rest_when_failed):
        return None
    model = copy(system.model)
    model.failed, model.down = unparse(condition_of(system.model, query.ending)), None
    return replace(system, model=model)


class _RareEntry(Estimator):
    def __init__(self, session: Session, query: Accumulation) -> None:
        readout, self.query = session.sim_model.readout([]), query
        approx = approximate_chain(session.sim_model, readout)
        self.band = TimeBand(session, approx, np.array([query.horizon]), 0, readout)
        self.experiment = self.band.experiment

    def warnings(self) -> list[str]:
        return [FEW_WEIGHTS.format(self.query.label)] * bool(self.band.warnings())

    def quantities(self) -> dict[Query, Replicated]:
        chance, allowance = self.band.curves()[0]
        replicates = 1 - chance[:, 0] if self.query.is_opposite else chance[:, 0]
        return {self.query: Replicated(replicates, np.ravel(allowance)[0])}


def _accumulating(
    session: Session, system: System, query: Accumulation, may_split: bool
) -> Estimator:
    if query is MTSF:
        return failures_for(session, 0, may_split)
    is_passage = query.is_passage and query.until
    if is_passage and (failing := _failing_at(system, replace(query, ending=query.until))):
        with session.beside(simulation_model_for(failing, []), query) as own:
            return failures_for(own, 0, may_split)
    plain = AccumulatedRewards(session, query)
    if may_split and plain.experiment and query.is_entry and 0 < query.horizon < np.inf:
        plain.experiment.begin(session.effort.budget / 4)
        if plain.chance < SELDOM and (failing := _failing_at(system, query)):
            with session.beside(simulation_model_for(failing, []), query) as own:
                try:
                    found, own.used_splitting = _RareEntry(own, query), True
                    return found
                except CannotSplit as declined:
                    note_obstacle(own, declined)
    return plain


def estimators_for(
    session: Session, system: System, queries: Sequence[Query], may_split: bool
) -> Iterator[Estimator]:
    """One for each query that is not a long-run average."""
    variants = count(1)  # of the tables, one for each set of suspended clocks
    for query in queries:
        if isinstance(query, Accumulation):
            yield _accumulating(session, system, query, may_split)
        elif isinstance(query, IntervalReliability):
            yield IntervalTrials(session, query, next(variants))
