"""Long-run measures by simulation, each with a 95% interval."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from smp.arrays import Floats, Indices, sums_by
from smp.model.model import events_of
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.effort import Effort, Simulated, Size
from smp.simulation.experiments import Experiment, Session, run_to_precision
from smp.simulation.jackknife import BATCHES, half_width, leave_one_out
from smp.simulation.models.base import SimulationModel
from smp.simulation.models.choice import simulation_model_for
from smp.simulation.models.listed import ListedModel
from smp.simulation.precision import budget_warning, shortfall
from smp.simulation.quantities import (
    Estimator,
    IntervalReliability,
    estimate,
    proportion,
    warnings_of,
)
from smp.simulation.queries import estimators_for
from smp.simulation.rare.steady_state import averages_for, failures_for
from smp.statespace.graph import Chain
from smp.statespace.measures import (
    Estimate,
    Interval,
    Quantity,
    interval_of,
    measure_estimates,
    measure_values,
    needed,
)
from smp.statespace.queries import queries_in
from smp.statespace.unlisted import System
from smp.workers import cores, pool

_POWER_TAIL = 1e20  # a distribution that goes on this far beyond its mean has one
_SPARE_EVENTS = 1e6  # that a run on another's plan may take, beyond ten times as many


def intervals_in(system: System, quantities: Sequence[Quantity]) -> dict[Quantity, Interval]:
    calls = [q for q in quantities if not isinstance(q, str) and q.text == "interval_reliability"]
    return {call: interval_of(system.model, call, system.scope) for call in calls}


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
    system: System,
    effort: Effort,
    quantities: Sequence[Quantity],
    intervals: dict[Quantity, Interval],
) -> Iterator[Session]:
    sim_model = simulation_model_for(
        system, quantities, [own.suspended for own in intervals.values()]
    )
    jobs = cores() if effort.jobs is None else effort.jobs
    with pool(effort.executor, jobs, threads=True) as executor:
        yield Session(sim_model, effort, executor, warnings=list(_heavy_tails(sim_model)))


def simulate_steady_state(
    system: System,
    effort: Effort,
    names: Sequence[str] | None = None,
    plan: Sequence[Size] | None = None,
) -> Simulated:
    """The named measures, or all.

    A `plan` from another run repeats its sizes and its random numbers. That of a run which branched
    is empty, since each point needs a guide of its own.
    """
    quantities = needed(system.model, names)[1]
    intervals, may_split = intervals_in(system, quantities), not plan
    queries = queries_in(system.model, quantities, system.scope)
    with session_for(system, effort, quantities, intervals) as session:
        averaged = [key for key in quantities if key not in ("mtsf", *intervals, *queries)]
        averages = averages_for(session, averaged, may_split) if averaged else None
        estimators: list[Estimator] = [averages] if averages else []
        estimators += [failures_for(session, 0, may_split)] if "mtsf" in quantities else []
        estimators += IntervalReliability.each_of(session, intervals)
        estimators += estimators_for(session, system, queries, may_split)
        measures = _Measures(system, names, estimators, effort.precision)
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
        gaps = {k: shortfall(rows[k][0], errors[k], effort.precision) for k in names or rows}
        warnings.append(budget_warning(session, gaps))
    sizes = [(e.replications, e.length, 10.0 * e.events + _SPARE_EVENTS) for e in running]
    return Simulated(
        {name: float(row[0]) for name, row in rows.items()},
        errors,
        rows,
        averages.probabilities() if averages else np.zeros(0),
        session.events,
        reached,
        warnings,
        [] if session.used_splitting else sizes,
        session.used_splitting,
    )


def simulate_endings(chain: Chain, effort: Effort, label: Indices) -> Estimate:
    """The chance of ending in each class. Runs that are cut short count in the errors."""
    with session_for(chain, effort, [], {}) as session:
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
    """The named measures, or all, from what some sources have found so far."""

    system: System
    names: Sequence[str] | None
    estimators: list[Estimator]
    precision: float

    def _rests_on(self, name: str, quantities: Iterable[Quantity]) -> bool:
        return not set(quantities).isdisjoint(needed(self.system.model, [name])[1])

    def estimates(self) -> tuple[dict[str, Floats], dict[str, float]]:
        """Jackknife replicates, and half-widths with the sources' allowances."""
        model = self.system.model
        setting = model, needed(model, self.names)[0], self.system.scope
        found = {
            key: own for estimator in self.estimators for key, own in estimator.quantities().items()
        }
        rows = measure_values(*setting, {key: own.replicates for key, own in found.items()})
        rows = {name: np.zeros(BATCHES + 1) + row for name, row in rows.items()}
        allowed = {
            k: Estimate(v.replicates[:1], np.zeros(1) + v.allowance) for k, v in found.items()
        }
        extra = measure_estimates(*setting, allowed)
        errors = {name: float(half_width(row) + extra[name].error[0]) for name, row in rows.items()}
        unbounded = [key for key, own in found.items() if own.allowance == np.inf]
        return rows, errors | {name: np.inf for name in rows if self._rests_on(name, unbounded)}

    def shortfalls(self) -> list[float]:
        """For each source with an experiment, the worst of the measures that rest on it."""
        rows, errors = self.estimates()
        gaps = {k: shortfall(rows[k][0], errors[k], self.precision) for k in self.names or rows}
        found = []
        for estimator in (estimator for estimator in self.estimators if estimator.experiment):
            own = list(estimator.quantities())
            mine = [gap for name, gap in gaps.items() if self._rests_on(name, own)]
            found.append(max([*mine, 2.0 * bool(estimator.warnings())]))
        return found
