"""Long-run measures by simulation, each with a 95% interval."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, sums_by
from smp.model.model import events_of
from smp.model.queries import Average, Query
from smp.simulation import codes
from smp.simulation.averages import TimeAverages
from smp.simulation.codes import Tally
from smp.simulation.effort import Effort, Size
from smp.simulation.experiments import Experiment, Session, run_to_precision
from smp.simulation.jackknife import BATCHES, half_width, leave_one_out
from smp.simulation.models.base import SimulationModel
from smp.simulation.models.choice import simulation_model_for
from smp.simulation.models.listed import ListedModel
from smp.simulation.precision import budget_warning, shortfall
from smp.simulation.quantities import (
    Estimator,
    Replicated,
    estimate,
    proportion,
    warnings_of,
)
from smp.simulation.queries import estimators_for
from smp.simulation.rare.steady_state import averages_for
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate, Measures
from smp.statespace.unlisted import System
from smp.workers import cores, pool

_POWER_TAIL = 1e20  # a distribution that goes on this far beyond its mean has one
_SPARE_EVENTS = 1e6  # that a run on another's plan may take, beyond ten times as many


class Simulated(NamedTuple):
    measures: dict[str, float]
    errors: dict[str, float]
    replicates: dict[str, Floats]  # for the interval of a difference between runs of one plan
    answers: dict[Query, Estimate]
    averages: TimeAverages | None
    events: int
    reached: bool
    warnings: list[str]
    plan: list[Size]
    used_splitting: bool


def _heavy_tails(sim_model: SimulationModel) -> Iterator[str]:
    table, events = sim_model.distributions, events_of(sim_model.model)[1]
    running = (
        sim_model.graph.clocks
        if isinstance(sim_model, ListedModel)
        else range(len(table.distributions))
    )
    distributions = [
        distribution
        for c in running
        if (distribution := table.distributions[c]) and distribution.rate() != 0
    ]
    is_allowed_for = isinstance(sim_model, ListedModel) and sim_model.recurrence.can_stall
    if any(distribution.is_defective() for distribution in distributions) and not is_allowed_for:
        yield (
            "a clock may never fire, and an ending of that kind which no run reached is not "
            "counted; it would make the mean times inf"
        )
    if any(
        distribution.mean() == np.inf and not distribution.is_defective()
        for distribution in distributions
    ):
        yield (
            "a distribution has no finite mean, so averages may never settle and their intervals "
            "may be too narrow"
        )
    aged = {name for event in events for name, age in event.ages if age != "0"}
    for timer, distribution in zip(table.timers, table.distributions):
        if (
            timer.name in aged
            and distribution
            and distribution.rate() is None
            and distribution.outline().end[0] > _POWER_TAIL * distribution.mean()
        ):
            yield (
                f"clock '{timer.name}' has a heavy tail and is given an age, which can make the "
                "tail heavier still, so the intervals may be too narrow"
            )


@contextmanager
def session_for(
    system: System, effort: Effort, queries: Sequence[Query], counts_jumps: bool = False
) -> Iterator[Session]:
    sim_model = simulation_model_for(system, queries, counts_jumps)
    jobs = cores() if effort.jobs is None else effort.jobs
    with pool(effort.executor, jobs, threads=True) as executor:
        yield Session(sim_model, effort, executor, warnings=list(_heavy_tails(sim_model)))


def simulate_steady_state(
    system: System,
    effort: Effort,
    wanted: Measures,
    known: Mapping[Query, Estimate],
    plan: Sequence[Size] | None = None,
) -> Simulated:
    """The measures that rest on queries whose answers are not yet `known`.

    A `plan` from another run repeats its sizes and its random numbers. The plan of a run that used
    splitting is empty, since each point of a study needs its own importance function.
    """
    queries = [query for query in dict.fromkeys(wanted.queries.values()) if query not in known]
    averaged, may_split = [q for q in queries if isinstance(q, Average)], not plan
    with session_for(system, effort, queries, not effort.is_repeated) as session:
        averages = averages_for(session, averaged, may_split) if averaged else None
        estimators: list[Estimator] = [averages] if averages else []
        estimators += estimators_for(session, system, queries, may_split)
        measures = _Measures(wanted, known, estimators, effort.precision)
        running = [estimator.experiment for estimator in estimators if estimator.experiment]
        if plan and len(plan) == len(running):
            for experiment, size in zip(running, plan):
                experiment.run(size)
            reached = not any(experiment.cut_short for experiment in running)
        else:
            reached = run_to_precision(session, running, measures.shortfalls)
    rows, errors = measures.estimates()
    warnings = list(dict.fromkeys(session.warnings + warnings_of(estimators)))
    if not reached:
        warnings += [remark for estimator in estimators for remark in estimator.remarks()]
        gaps = {k: shortfall(rows[k][0], errors[k], effort.precision) for k in rows}
        warnings.append(budget_warning(session, gaps))
    sizes = [(e.replications, e.length, 10.0 * e.events + _SPARE_EVENTS) for e in running]
    return Simulated(
        {name: float(row[0]) for name, row in rows.items()},
        errors,
        rows,
        {
            query: Estimate(*np.reshape(estimate(found), (2, 1)))
            for query, found in measures.found().items()
        },
        averages,
        session.events,
        reached,
        warnings,
        [] if session.used_splitting else sizes,
        session.used_splitting,
    )


def simulate_endings(chain: Chain, effort: Effort, label: Indices) -> Estimate:
    """The chance of ending in each class. Runs that are cut short count in the errors."""
    with session_for(chain, effort, []) as session:
        classes = session.sim_model.classes
        job = session.job(codes.REWARDS, 1, 1 + 2 * classes)._replace(length=np.inf)

        def reduce(tally: Tally) -> Floats:
            return np.append(tally.sums[0], sums_by(np.tile(label, 2), tally.sums[1:]))

        runs = Experiment(session, job, reduce)

        def estimates() -> Estimate:
            sums = leave_one_out(runs.sums)
            value, error = estimate(proportion(sums[:, 1:], sums[:, :1]))
            return Estimate(value, error + max(1 - value.sum(), 0))

        run_to_precision(
            session, [runs], lambda: [shortfall(1.0, estimates().error, effort.precision)]
        )
    return estimates()


@dataclass
class _Measures:
    """The measures that rest on some estimators, from what those have found so far."""

    wanted: Measures
    known: Mapping[Query, Estimate]
    estimators: list[Estimator]
    precision: float

    def found(self) -> dict[Query, Replicated]:
        return {query: own for each in self.estimators for query, own in each.quantities().items()}

    def _resting_on(self, queries: Iterable[Query]) -> list[str]:
        queries, wanted = set(queries), self.wanted
        return [name for name in wanted.names if queries.intersection(wanted.queries_behind(name))]

    def estimates(self) -> tuple[dict[str, Floats], dict[str, float]]:
        """Jackknife replicates, and half-widths that include the estimators' allowances."""
        found = self.found()
        names = self._resting_on(found) if self.known else self.wanted.names
        exact = {query: Replicated(*answer) for query, answer in self.known.items()}
        every = (exact | found).items()
        values = self.wanted.values({query: own.replicates for query, own in every})
        rows = {name: np.zeros(BATCHES + 1) + values[name] for name in names}
        allowed = {q: Estimate(own.replicates[:1], np.zeros(1) + own.allowance) for q, own in every}
        extra = self.wanted.estimates(allowed)
        errors = {name: float(half_width(row) + extra[name].error[0]) for name, row in rows.items()}
        unbounded = self._resting_on(q for q, own in found.items() if own.allowance == np.inf)
        return rows, errors | dict.fromkeys(unbounded, np.inf)

    def shortfalls(self) -> list[float]:
        """For each estimator with an experiment, the worst of the measures that rest on it."""
        rows, errors = self.estimates()
        gaps = {name: shortfall(rows[name][0], errors[name], self.precision) for name in rows}
        return [
            max(
                [
                    2.0 if each.warnings() else 0.0,
                    *map(gaps.__getitem__, self._resting_on(each.quantities())),
                ]
            )
            for each in self.estimators
            if each.experiment
        ]
