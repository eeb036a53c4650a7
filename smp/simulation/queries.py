"""The estimator for each query.

A first passage is a failure of a modified system, so splitting serves for rare passages too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from smp.expressions.syntax import unparse
from smp.model.parts import FAILED_STATES
from smp.model.queries import MTSF, Accumulation, IntervalReliability, Quantile, Query
from smp.simulation.experiments import Session
from smp.simulation.models.choice import simulation_model_for
from smp.simulation.models.unlisted import condition_of
from smp.simulation.quantiles import Quantiles
from smp.simulation.quantities import Estimator, IntervalTrials, Replicated
from smp.simulation.rare.approximation import approximate_chain
from smp.simulation.rare.curves import SELDOM, TimeBand
from smp.simulation.rare.splitting import FEW_WEIGHTS, attempt_splitting
from smp.simulation.rare.steady_state import failures_for
from smp.simulation.rewards import AccumulatedRewards
from smp.statespace.graph import Chain
from smp.statespace.rewards import reward_structure_of
from smp.statespace.unlisted import System


def _failing_at(system: System, query: Accumulation) -> System | None:
    """The system that fails where the query is answered, or None if it would behave otherwise."""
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
    """The probability of entering a set of states by a given time, estimated by splitting."""

    def __init__(self, session: Session, query: Accumulation) -> None:
        readout, self.query = session.sim_model.readout([]), query
        approx = approximate_chain(session.sim_model, readout)
        self.band = TimeBand(session, approx, np.array([query.horizon]), 0, readout)
        self.experiment = self.band.experiment

    def warnings(self) -> list[str]:
        return [FEW_WEIGHTS.format(self.query.label)] if self.band.warnings() else []

    def quantities(self) -> dict[Query, Replicated]:
        (entered, allowance), *_ = self.band.curves()
        replicates = 1 - entered.ravel() if self.query.is_complement else entered.ravel()
        return {self.query: Replicated(replicates, np.ravel(allowance)[0])}


def _accumulating(
    session: Session, system: System, query: Accumulation, may_split: bool
) -> Estimator:
    if query is MTSF:
        return failures_for(session, 0, may_split)
    is_passage = query.is_passage and query.until
    if is_passage and (failing := _failing_at(system, replace(query, ending=query.until))):
        return failures_for(session.child(simulation_model_for(failing, []), query), 0, may_split)
    plain = AccumulatedRewards(session, query)
    if may_split and plain.experiment and query.is_entry and 0 < query.horizon < np.inf:
        plain.experiment.begin(session.effort.budget / 4)
        if plain.probability < SELDOM and (failing := _failing_at(system, query)):
            with attempt_splitting(session):
                return _RareEntry(session.child(simulation_model_for(failing, []), query), query)
    return plain


def estimators_for(
    session: Session, system: System, queries: Sequence[Query], may_split: bool
) -> Iterator[Estimator]:
    """An estimator for each query that is not a steady-state average."""
    variants = count(1)  # of the tables, one for each set of suspended clocks
    for query in queries:
        if isinstance(query, Accumulation):
            yield _accumulating(session, system, query, may_split)
        elif isinstance(query, IntervalReliability):
            yield IntervalTrials(session, query, next(variants))
    alike: dict[object, list[Quantile]] = {}  # quantiles of one total share their runs
    for query in (query for query in queries if isinstance(query, Quantile)):
        key = (*query.total.terms.items(), query.total.horizon, query.start)
        alike.setdefault(key, []).append(query)
    yield from (Quantiles(session, own) for own in alike.values())
