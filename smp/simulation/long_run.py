"""Long-run measures by simulation, each with a 95% interval."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from smp.arrays import Array
from smp.errors import listing
from smp.simulation.effort import Effort, Size
from smp.simulation.experiments import GROUPS, Session, half_width, pursue
from smp.simulation.quantities import Averages, Failures, Intervals, Replicated, Source, doubts_of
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

_SPARE_EVENTS = 1e6  # that a run on another's plan may take, beyond ten times as many


class Simulated(NamedTuple):
    measures: dict[str, float]
    errors: dict[str, float]
    replicates: dict[str, Array]  # for the interval of a difference between runs of one plan
    probabilities: Array
    events: int
    reached: bool
    warnings: list[str]
    plan: list[Size]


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
        yield session


def shortfall(value: Array | float, error: Array | float, precision: float) -> float:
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
    model = chain.graph.space.model
    order, quantities = needed(model, names)
    intervals = intervals_in(chain, quantities)
    with session_for(chain, effort, intervals) as session:
        averaged = [key for key in quantities if key != "mtsf" and key not in intervals]
        averages = Averages(session, averaged) if averaged else None
        sources: list[Source] = [averages] if averages else []
        sources += [Failures(session)] if "mtsf" in quantities else []
        sources += [
            Intervals(session, *pair, variant) for variant, pair in enumerate(intervals.items(), 1)
        ]
        running = [(source, source.experiment) for source in sources if source.experiment]

        def estimates() -> tuple[dict[str, Array], dict[str, float]]:
            found: dict[Quantity, Replicated] = {
                k: v for s in sources for k, v in s.quantities().items()
            }
            rows = measure_values(
                model, order, chain.scope, {k: v.replicates for k, v in found.items()}
            )
            rows = {name: np.zeros(GROUPS + 1) + row for name, row in rows.items()}
            allowed = {
                k: Estimate(v.replicates[:1], np.zeros(1) + v.allowance) for k, v in found.items()
            }
            extra = measure_estimates(model, order, chain.scope, allowed)
            unbounded = {key for key, value in found.items() if value.allowance == np.inf}
            return rows, {
                name: np.inf
                if unbounded & set(needed(model, [name])[1])
                else float(half_width(row) + extra[name].error[0])
                for name, row in rows.items()
            }

        def shortfalls() -> list[float]:
            rows, errors = estimates()
            gaps = {
                name: shortfall(rows[name][0], errors[name], effort.precision)
                for name in names or rows
            }
            wanted = []
            for source, _ in running:
                own = set(source.quantities())
                mine = [gap for name, gap in gaps.items() if own & set(needed(model, [name])[1])]
                wanted.append(max([*mine, 2.0 * bool(source.doubts())]))
            return wanted

        if plan is not None and len(plan) == len(running):
            for (_, experiment), size in zip(running, plan):
                experiment.run(size)
            reached = not any(experiment.cut_short for _, experiment in running)
        else:
            reached = pursue(session, [experiment for _, experiment in running], shortfalls)
        rows, errors = estimates()
        warnings = session.warnings + doubts_of(sources)
        wide = [
            name for name in rows if shortfall(rows[name][0], errors[name], effort.precision) > 1
        ]
        if not reached:
            warnings.append(budget_warning(session, f" for {listing(wide)}" if wide else ""))
        return Simulated(
            {name: float(row[0]) for name, row in rows.items()},
            errors,
            rows,
            averages.probabilities() if averages else np.zeros(0),
            session.events,
            reached,
            warnings,
            [(e.replications, e.length, 10.0 * e.events + _SPARE_EVENTS) for _, e in running],
        )
