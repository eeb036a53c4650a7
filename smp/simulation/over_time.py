"""CurveRuns over time by simulation, each point with a 95% interval."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from smp.arrays import Floats
from smp.errors import AccuracyError
from smp.rounding import ROUNDING
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.effort import Effort
from smp.simulation.experiments import Experiment, LongExperiment, Session, pursue
from smp.simulation.jackknife import UNSEEN, half_width, leave_one_out
from smp.simulation.long_run import budget_warning, intervals_in, session_for, shortfall
from smp.simulation.loop import BINS_PER_OCTAVE, OCTAVES
from smp.simulation.quantities import Failures, Intervals, Replicated, Source, doubts_of, proportion
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate, needed
from smp.statespace.questions import Course, CurveAnswer, CurveRequest, Outputs, outputs_of

_MOST_STATE_VALUES = 5e6  # times by states


def _estimate(found: Replicated) -> Estimate:
    return Estimate(found.replicates[0], half_width(found.replicates) + found.allowance)


class CurveRuns:
    """Runs from the start, read at each time. Bin 0 is the first instant, and the rest the gaps."""

    def __init__(self, session: Session, times: Floats, outputs: Outputs, each_state: bool) -> None:
        simulator, (averaged, counted, _) = session.simulator, outputs
        self.times, self.keys, self.shares = times, [*averaged, *counted], len(averaged)
        values = np.array(list(averaged.values()), float).T
        self.each_state = each_state and len(times) * len(values) <= _MOST_STATE_VALUES
        tables = simulator.tables
        if not self.each_state:
            values, classes = np.unique(values, axis=0, return_inverse=True)
            tables = tables._replace(
                state_class=classes.ravel()[simulator.graph.owner].astype(np.int64)
            )
            session.warnings += [
                "there are too many times and states to tally state probabilities; ask for "
                "fewer times"
            ] * each_state
        counters = simulator.counters_of(counted.values())
        shape = (len(times) + 1, len(values), simulator.counters, len(times) * (1 + len(values)))
        job = session.job(codes.CURVES, 0, 0, times)._replace(tables=tables, shape=shape)

        def reduce(tally: Tally) -> Floats:
            alive = tally.sums[: len(times)]
            found = tally.sums[len(times) :].reshape(len(times), -1)
            totals = np.cumsum(
                np.hstack([tally.time[1:] @ values, tally.counts[1:] @ counters.T]), axis=0
            )
            totals[times == 0, : self.shares] = (found @ values)[times == 0]
            return np.column_stack([alive, found @ values[:, :2], totals])

        self.experiment = Experiment(session, job, reduce, lambda tally: tally.sums[len(times) :])
        self.constant = np.ptp(values, axis=0) == 0
        self.possible = np.append(
            np.ptp(values, axis=0), [bool(len(arrows)) for arrows in counted.values()]
        )
        self.can_fail = bool(len(simulator.graph.failures))

    def estimates(self) -> tuple[Course, Estimate]:
        sums = leave_one_out(self.experiment.sums)
        runs = sums[..., 1] + sums[..., 2]
        alive = _estimate(proportion(sums[..., 0], runs, not self.can_fail))
        up, down = (_estimate(proportion(sums[..., k], runs, self.constant[0])) for k in (1, 2))
        spans, averages = np.where(self.times > 0, self.times, 1), {}
        for column, key in enumerate(self.keys):
            rates = sums[..., 3 + column] / (runs * spans)
            allowance = (
                UNSEEN * self.possible[column] / runs[0] / (spans if column >= self.shares else 1)
            )
            if column >= self.shares:
                rates[:, self.times == 0] = np.nan
            averages[key] = _estimate(Replicated(rates, allowance))
        states = None
        if self.each_state:
            shares = self.experiment.pooled.reshape(len(self.times), -1).T / runs[0]
            states = Estimate(
                shares, 1.96 * np.sqrt(shares * (1 - shares) / runs[0]) + UNSEEN / runs[0]
            )
        return Course(up, down, states, averages), alive

    def shortfall(self, precision: float) -> float:
        """Each curve's widest interval, against the precision times that curve's greatest value."""
        course, alive = self.estimates()
        wanted = [key for key in self.keys if not isinstance(key, str)]
        curves = [
            course.up,
            Estimate(np.ones(1), alive.error),
            *map(course.averages.__getitem__, wanted),
        ]
        return max(
            shortfall(np.fmax.reduce(np.abs(value)), error, precision) for value, error in curves
        )


def _period_survivals(experiment: Experiment) -> tuple[Estimate, Estimate]:
    counts = leave_one_out(experiment.sums)
    counts = counts.reshape(len(counts), 2, -1)
    longer = np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]
    up, down = (_estimate(proportion(longer[:, side, 1:], longer[:, side, :1])) for side in (0, 1))
    return up, down


def _lifetime(failures: Failures, shares: Sequence[float]) -> list[tuple[float, float]]:
    """The mean, the standard deviation and the quantiles, each with its half-width."""
    mean = _estimate(failures.quantities()["mtsf"])
    found, experiment = [(float(mean.value), float(mean.error))], failures.experiment
    if experiment is None:
        return found * (2 + len(shares))
    failed, safe, cut_short, time, squares = leave_one_out(experiment.sums).T
    if cut_short[0] or not failed[0]:
        return found + [(np.nan, np.nan)] * (1 + len(shares))
    with np.errstate(all="ignore"):
        spread = _estimate(
            Replicated(np.sqrt(np.maximum(squares / failed - (time / failed) ** 2, 0)))
        )
    if np.isinf(mean.value):
        found.append(found[0])
    else:
        widest = np.sqrt(spread.value**2 + failures.unseen.squares / failed[0])
        error = spread.error + (widest - spread.value) + np.sqrt(ROUNDING) * mean.value
        found.append((float(spread.value), float(error)))
    runs = failed[0] + safe[0]
    edges = experiment.length * 2.0 ** (
        np.arange(OCTAVES * BINS_PER_OCTAVE + 1) / BINS_PER_OCTAVE - OCTAVES / 2
    )
    edges = np.concatenate([[0], edges[1:-1], [np.inf, np.inf]])
    for share in shares:
        margin = 1.96 * np.sqrt(share * (1 - share) / runs)
        low, middle, high = np.searchsorted(
            np.cumsum(failures.histogram) / runs, [share - margin, share, share + margin]
        )
        value = (edges[middle] + edges[middle + 1]) / 2
        error = (
            0.0
            if low == len(failures.histogram)
            else np.inf
            if value == np.inf
            else max(edges[high + 1] - value, value - edges[low])
        )
        found.append((float(value), float(error)))
    return found


def simulate_over_time(chain: Chain, effort: Effort, request: CurveRequest) -> CurveAnswer:
    times, precision = request.times, effort.precision
    outputs = outputs_of(chain, needed(chain.graph.space.model)[1])
    intervals = intervals_in(chain, outputs.fixed)
    with session_for(chain, effort, intervals) as session:
        curves = CurveRuns(session, times, outputs, request.each_state)
        failures = Failures(session, OCTAVES * BINS_PER_OCTAVE)
        sources: list[Source] = [failures, *Intervals.each_of(session, intervals)]
        aims: dict[Experiment, Callable[[], float]] = {
            curves.experiment: partial(curves.shortfall, precision),
            **{s.experiment: partial(_shortfall_of, s, precision) for s in sources if s.experiment},
        }
        periods = _period_experiment(session, times) if request.periods else None
        if periods:
            aims[periods] = lambda: max(
                shortfall(1.0, curve.error, precision) for curve in _period_survivals(periods)
            )
        reached = pursue(session, list(aims), lambda: [aim() for aim in aims.values()])
    if curves.experiment.cut_short:
        raise AccuracyError(
            f"the budget ended before the runs reached t = {times.max():g}; raise --budget"
        )
    course, alive = curves.estimates()
    warnings = session.warnings + doubts_of(sources) + [budget_warning(session, "")] * (not reached)
    if curves.can_fail and alive.value.min() == 1:
        warnings.append(f"a failure was never seen by t = {times.max():g}, so R(t) is only bounded")
    lifetime = _lifetime(failures, request.quantiles)
    return CurveAnswer(
        course,
        alive,
        Estimate(1 - alive.value, alive.error),
        {key: _estimate(found) for s in sources for key, found in s.quantities().items()},
        _period_survivals(periods) if periods else None,
        lambda: (lifetime, []),
        warnings,
    )


def _shortfall_of(source: Source, precision: float) -> float:
    return max(shortfall(*_estimate(found), precision) for found in source.quantities().values())


def _period_experiment(session: Session, times: Floats) -> Experiment:
    session.time_per_event()
    job = session.job(codes.PERIODS, 4, 2 * len(times) + 2, times)
    return LongExperiment(session, job, lambda tally: tally.sums)
