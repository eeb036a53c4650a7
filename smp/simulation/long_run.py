"""Long-run measures by simulation, each with a 95% interval."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from smp.arrays import Floats
from smp.errors import listing
from smp.simulation.effort import Effort, Simulated, Size
from smp.simulation.experiments import Session, pursue
from smp.simulation.jackknife import GROUPS, half_width
from smp.simulation.quantities import Averages, Failures, Intervals, Source, doubts_of
from smp.simulation.simulator import Simulator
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
from smp.workers import cores, pool

_POWER_TAIL = 1e20  # a law that goes on this far beyond its mean has one
_SPARE_EVENTS = 1e6  # that a run on another's plan may take, beyond ten times as many


def intervals_in(chain: Chain, quantities: Sequence[Quantity]) -> dict[Quantity, Interval]:
    calls = [q for q in quantities if not isinstance(q, str) and q.text == "interval_reliability"]
    return {call: interval_of(chain.graph.space.model, call, chain.scope) for call in calls}


@contextmanager
def session_for(
    chain: Chain, effort: Effort, intervals: dict[Quantity, Interval]
) -> Iterator[Session]:
    simulator = Simulator(chain, [interval.suspended for interval in intervals.values()])
    with pool(
        effort.executor, cores() if effort.jobs is None else effort.jobs, threads=True
    ) as executor:
        session = Session(simulator, effort, executor)
        if any(
            law and law.rate() != 0 and law.mean() == np.inf
            for law in map(chain.laws.__getitem__, chain.graph.clocks)
        ):
            session.warnings.append(
                "a law has no finite mean, so averages may never settle and their intervals may "
                "be too narrow"
            )
        for clock in {clock for kind in chain.graph.kinds for clock, _ in kind.ages}:
            law, name = chain.laws[clock], chain.graph.space.timers[clock].name
            if law and law.rate() is None and law.outline().end[0] > _POWER_TAIL * law.mean():
                session.warnings.append(
                    f"clock '{name}' has a heavy tail and is given an age, which can make the "
                    "tail heavier still, so the intervals may be too narrow"
                )
        yield session


def shortfall(value: Floats | float, error: Floats | float, precision: float) -> float:
    """The largest ratio of a half-width to its target."""
    with np.errstate(all="ignore"):
        ratios = np.where(np.isinf(error), np.inf, np.divide(error, precision * np.abs(value)))
    return float(np.fmax.reduce(np.ravel(ratios), initial=0.0))


def budget_warning(session: Session, widest: str) -> str:
    return (
        f"the budget of {session.effort.budget:.3g} events ended before the precision of "
        f"{100 * session.effort.precision:g}% was reached{widest}; raise --budget for more"
    )


def simulate_long_run(
    chain: Chain,
    effort: Effort,
    names: Sequence[str] | None = None,
    plan: Sequence[Size] | None = None,
) -> Simulated:
    """The named measures, or all.

    A `plan` from another run repeats its sizes and its random numbers.
    """
    quantities = needed(chain.graph.space.model, names)[1]
    intervals = intervals_in(chain, quantities)
    with session_for(chain, effort, intervals) as session:
        averaged = [key for key in quantities if key != "mtsf" and key not in intervals]
        averages = Averages(session, averaged) if averaged else None
        sources: list[Source] = [averages] if averages else []
        sources += [Failures(session)] if "mtsf" in quantities else []
        sources += Intervals.each_of(session, intervals)
        measures = _Measures(chain, names, sources, effort.precision)
        running = [source.experiment for source in sources if source.experiment]
        if plan is not None and len(plan) == len(running):
            for experiment, size in zip(running, plan):
                experiment.run(size)
            reached = not any(experiment.cut_short for experiment in running)
        else:
            reached = pursue(session, running, measures.shortfalls)
    rows, errors = measures.estimates()
    warnings = session.warnings + doubts_of(sources)
    if not reached:
        wide = [k for k in rows if shortfall(rows[k][0], errors[k], effort.precision) > 1]
        warnings.append(budget_warning(session, f" for {listing(wide)}" if wide else ""))
    return Simulated(
        {name: float(row[0]) for name, row in rows.items()},
        errors,
        rows,
        averages.probabilities() if averages else np.zeros(0),
        session.events,
        reached,
        warnings,
        [(e.replications, e.length, 10.0 * e.events + _SPARE_EVENTS) for e in running],
    )


@dataclass
class _Measures:
    """The named measures, or all, from what some sources have found so far."""

    chain: Chain
    names: Sequence[str] | None
    sources: list[Source]
    precision: float

    def _rests_on(self, name: str, quantities: Iterable[Quantity]) -> bool:
        return not set(quantities).isdisjoint(needed(self.chain.graph.space.model, [name])[1])

    def estimates(self) -> tuple[dict[str, Floats], dict[str, float]]:
        """Jackknife replicates, and half-widths with the sources' allowances."""
        model = self.chain.graph.space.model
        setting = model, needed(model, self.names)[0], self.chain.scope
        found = {key: own for source in self.sources for key, own in source.quantities().items()}
        rows = measure_values(*setting, {key: own.replicates for key, own in found.items()})
        rows = {name: np.zeros(GROUPS + 1) + row for name, row in rows.items()}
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
        for source in (source for source in self.sources if source.experiment):
            own = list(source.quantities())
            mine = [gap for name, gap in gaps.items() if self._rests_on(name, own)]
            found.append(max([*mine, 2.0 * bool(source.doubts())]))
        return found
