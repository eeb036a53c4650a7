"""Curves over time by simulation, each point with a 95% interval."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from smp.arrays import Floats
from smp.errors import AccuracyError
from smp.model.queries import MTSF, Basic, Rate
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.effort import Effort
from smp.simulation.experiments import Experiment, LongExperiment, Session, run_to_precision
from smp.simulation.jackknife import RULE_OF_THREE, leave_one_out
from smp.simulation.loop import BINS_PER_OCTAVE, OCTAVES
from smp.simulation.models.base import Readout
from smp.simulation.precision import budget_warning, shortfall
from smp.simulation.quantities import (
    Estimator,
    Replicated,
    estimate,
    proportion,
    warnings_of,
)
from smp.simulation.rare.curves import bands_for
from smp.simulation.rare.steady_state import SplittingFailureTimes, failures_for
from smp.simulation.steady_state import session_for
from smp.statespace.curves import CurveAnswer, CurveRequest, TransientValues
from smp.statespace.measures import Estimate
from smp.statespace.unlisted import System

_MOST_STATE_VALUES = 5e6  # times by states


class CurveRuns:
    """Runs from the start, read at each time. Bin 0 is the first instant, and the rest the gaps."""

    def __init__(self, session: Session, times: Floats, readout: Readout, each_state: bool) -> None:
        sim_model, counters = session.sim_model, readout.counters
        self.times, self.shares = times, len(readout.averaged)
        self.keys = [*readout.averaged, *readout.counted]
        tables, values = sim_model.tables, np.array(list(readout.averaged.values()))
        self.each_state = each_state and len(times) * sim_model.classes <= _MOST_STATE_VALUES
        if not self.each_state:
            tables, values = sim_model.lumped(values)
            session.warnings += [
                "there are too many times and states to tally state probabilities; ask for "
                "fewer times"
            ] * each_state
        values = values.T
        shape = (len(times) + 1, len(values), sim_model.counters, len(times) * (1 + len(values)))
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
        self.possible = np.append(np.ptp(values, axis=0), counters.any(axis=1))
        self.can_fail = sim_model.may_fail and bool(counters[0].any())

    def estimates(self) -> tuple[TransientValues, Estimate]:
        """The course, and the unreliability."""
        sums = leave_one_out(self.experiment.sums)
        runs = sums[..., 1] + sums[..., 2]
        failed = estimate(proportion(runs - sums[..., 0], runs, not self.can_fail))
        up, down = (estimate(proportion(sums[..., k], runs, self.constant[0])) for k in (1, 2))
        spans, averages = np.where(self.times > 0, self.times, 1), {}
        for column, key in enumerate(self.keys):
            rates = sums[..., 3 + column] / (runs * spans)
            allowance = (
                RULE_OF_THREE
                * self.possible[column]
                / runs[0]
                / (spans if column >= self.shares else 1)
            )
            if column >= self.shares:
                rates[:, self.times == 0] = np.nan
            averages[key] = estimate(Replicated(rates, allowance))
        states = None
        if self.each_state:
            shares = self.experiment.pooled.reshape(len(self.times), -1).T / runs[0]
            states = Estimate(
                shares, 1.96 * np.sqrt(shares * (1 - shares) / runs[0]) + RULE_OF_THREE / runs[0]
            )
        return TransientValues(up, down, states, averages), failed


def _shortfall(course: TransientValues, failed: Estimate, precision: float, is_rare: bool) -> float:
    """Each curve's widest interval, against the precision times that curve's greatest value."""
    curves = [course.up, Estimate(np.ones(1), failed.error)]
    if not is_rare:
        curves += [own for key, own in course.averages.items() if not isinstance(key, Basic)]
        curves += [failed] * bool(failed.value.any())
    return max(
        shortfall(np.fmax.reduce(np.abs(value)), error, precision) for value, error in curves
    )


def _period_survivals(experiment: Experiment) -> tuple[Estimate, Estimate]:
    counts = leave_one_out(experiment.sums)
    counts = counts.reshape(len(counts), 2, -1)
    longer = np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]
    up, down = (estimate(proportion(longer[:, side, 1:], longer[:, side, :1])) for side in (0, 1))
    return up, down


def simulate_over_time(
    system: System, effort: Effort, request: CurveRequest
) -> tuple[CurveAnswer, bool]:
    """The curves, and whether any run branched."""
    times, precision = request.times, effort.precision
    with session_for(system, effort, [Rate(reward) for reward in request.rewards]) as session:
        readout = session.sim_model.readout(request.rewards)
        curves = CurveRuns(session, times, readout, request.each_state)
        curves.experiment.begin(effort.budget / 2)
        bands = (
            []
            if curves.experiment.cut_short
            else bands_for(session, times, readout, curves.estimates()[1])
        )
        failures = failures_for(session, OCTAVES * BINS_PER_OCTAVE)
        is_rare = any(band.times[-1] == times[-1] for band in bands)
        aims: dict[Experiment, Callable[[], float]] = {
            curves.experiment: lambda: _shortfall(*curves.estimates(), precision, is_rare),
            **{band.experiment: partial(band.shortfall, precision) for band in bands},
        }
        if failures.experiment:
            aims[failures.experiment] = partial(_shortfall_of, failures, precision)
        periods = _period_experiment(session, times) if request.periods else None
        if periods:
            aims[periods] = lambda: max(
                shortfall(1.0, curve.error, precision) for curve in _period_survivals(periods)
            )
        reached = run_to_precision(session, list(aims), lambda: [aim() for aim in aims.values()])
    if curves.experiment.cut_short:
        raise AccuracyError(
            f"the budget ended before the runs reached t = {times.max():g}; raise --budget"
        )
    course, failed = curves.estimates()
    for band in bands:
        course, failed = band.sharpened(course, failed)
    warnings = session.warnings + warnings_of([failures, *bands])
    if not reached:
        names = {own: MTSF.label if own is failures.experiment else "the curves" for own in aims}
        gaps: dict[str, float] = {}
        for own, aim in aims.items():
            gaps[names[own]] = max(gaps.get(names[own], 0), aim())
        warnings.append(budget_warning(session, gaps))
    if curves.can_fail and not failed.value.any():
        why = f" ({session.obstacle})" if session.obstacle else ""
        warnings.append(
            f"a failure was never seen by t = {times.max():g}{why}, so R(t) is only bounded"
        )
    lifetime = failures.lifetime(request.quantiles)
    answer = CurveAnswer(
        course,
        Estimate(1 - failed.value, failed.error),
        failed,
        estimate(failures.quantities()[MTSF]),
        _period_survivals(periods) if periods else None,
        lambda: (lifetime, []),
        list(dict.fromkeys(warnings)),
    )
    return answer, session.used_splitting


def _shortfall_of(estimator: Estimator, precision: float) -> float:
    found = max(shortfall(*estimate(own), precision) for own in estimator.quantities().values())
    return max(
        found, 2.0 * (isinstance(estimator, SplittingFailureTimes) and bool(estimator.warnings()))
    )


def _period_experiment(session: Session, times: Floats) -> Experiment:
    session.time_per_event()
    job = session.job(codes.PERIODS, 4, 2 * len(times) + 2, times)
    return LongExperiment(session, job, lambda tally: tally.sums)
