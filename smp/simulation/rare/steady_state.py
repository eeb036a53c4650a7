"""Averages and the time to failure: by plain runs, or by splitting if those see too little."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats
from smp.model.queries import Average, Query, Rate, Reward, rewards_of
from smp.simulation import codes
from smp.simulation.averages import TimeAverages, plain_averages, status_column
from smp.simulation.codes import HALVES, Tally
from smp.simulation.experiments import LongExperiment, Session, sums_of
from smp.simulation.failures import FailureTimes
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.models.base import MAY_NOT_BE_STEADY_STATE, CannotSplit
from smp.simulation.models.listed import ListedModel
from smp.simulation.quantities import DRIFTING, Estimator, Replicated, constant, drift, estimate
from smp.simulation.rare import splitting
from smp.simulation.rare.approximation import approximate_chain
from smp.simulation.rare.splitting import FEW_WEIGHTS, Splitting, few_batches_dominate

_SELDOM = 1e-3  # plain runs see too little of an event that is less than this fraction of all
_FEW_UNITS = 50  # in a larger fleet a retrial costs more, so an event must be rarer to repay it
_PROBE_BATCHES = 16
_BINS = 3  # a warm-up and two halves
_CUTS = [_BINS, 2 * _BINS]  # between the three parts of the sums of `SplittingFailureTimes`


def _too_seldom(session: Session) -> float:
    return _SELDOM / max(1, session.sim_model.size / _FEW_UNITS)


class _SplittingExperiment(LongExperiment):
    """Its main trials are never shorter than the length that the pilot runs found."""

    def begin(self, allowance: float) -> None:
        self.run((1, self.length, allowance))
        if self.cut_short:
            raise CannotSplit(splitting.TOO_MANY_RETRIALS)


def _set_up(session: Session, wanted: Sequence[Reward], mode: int) -> Splitting:
    sim_model = session.sim_model
    readout, tables = sim_model.readout(wanted), sim_model.with_hazards(sim_model.tables)
    job = session.job(mode, codes.STEADY_STATE_BINS, 0, times=np.zeros(_BINS), tables=tables)
    every, failures = list(range(len(readout.rewards))), len(readout.averaged)
    columns = every if mode == codes.AVERAGES else [failures]
    return Splitting(session, approximate_chain(sim_model, readout), columns, job)


class SplittingAverages(TimeAverages):
    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        self.setup = _set_up(session, rewards_of(wanted), codes.AVERAGES)
        readers = self._reduce, self._pooled, self._detail
        self.experiment = _SplittingExperiment(session, self.setup.job, *readers)
        self.experiment.begin(session.effort.budget / 3)

    def _allowances(self, means: Floats, time: float) -> Floats:
        learner, horizon = self.setup.learner, self.setup.learner.horizon
        # Splitting does not seek the complement of a common event: three horizons may be missed.
        errors = self.setup.relative_errors(self._seen.further) + RULE_OF_THREE * horizon / time
        with np.errstate(invalid="ignore"):
            seen = splitting.splitting_allowance(means) + np.abs(means[0]) * errors
        is_possible = (learner.mean_rates_over(horizon)[:-1] > 0) | learner.approx.leaks.any()
        sizes = np.where(np.arange(len(errors)) < len(self._values), horizon, 1)
        unseen = RULE_OF_THREE * sizes / time * is_possible
        allowances = np.where(means[0] != 0, np.nan_to_num(seen, posinf=np.inf), unseen)
        # Availability and unavailability are complements, so both take the rarer one's allowance.
        allowances[: codes.MEASURE_VALUES] = allowances[means[0, : codes.MEASURE_VALUES].argmin()]
        return np.asarray(allowances)

    def _lasts(self, is_up: bool) -> bool:
        return bool(self.experiment.sums[:, HALVES, status_column(is_up)].any())

    def _notes(self) -> list[str]:
        by_reward = dict(zip(self.readout.rewards, self.experiment.sums[:, HALVES].sum(axis=1).T))
        rates = (query for query in self.wanted if isinstance(query, Rate))
        names = [rate.label for rate in rates if few_batches_dominate(by_reward[rate.reward])]
        return [FEW_WEIGHTS.format(", ".join(names))] if names else []


class SplittingFailureTimes(Estimator):
    """Runs that end at a failure, or at a length by which the failure hazard has become constant.

    The mean is the time that the runs lasted plus, for the survivors, the inverse of that hazard.
    The sums are the time in each bin, the failures in each bin, and the survivors.
    """

    experiment: LongExperiment

    def __init__(self, session: Session) -> None:
        self.query, self.setup = session.passage, _set_up(session, [], codes.FAILURES)
        clock = session.sim_model.readout([]).values[: codes.MEASURE_VALUES].sum(axis=0)

        def reduce(tally: Tally) -> Floats:
            sums = self.setup.sections(tally.sums)
            survivors = sums.at_ends.reshape(_BINS, -1)[codes.SECOND_HALF] @ clock
            return np.concatenate([tally.time[:_BINS] @ clock, sums.failures, [survivors]])

        self.experiment = _SplittingExperiment(session, self.setup.job, reduce, sums_of)
        self.experiment.begin(session.effort.budget / 3)
        hazard = self.setup.learner.mean_rates_over(self.setup.shortest)[0]
        self.experiment.longest = max(self.experiment.length, 0.01 / hazard)

    def _drift(self) -> float:
        time, failures, _ = np.hsplit(self.experiment.sums, _CUTS)
        early, late = np.hsplit(failures[:, HALVES], 2)
        return float(drift(early, late, time[:, HALVES])[0])

    def _mean_and_scale(self) -> tuple[Replicated, Replicated]:
        """The mean time to failure, and the inverse of the constant hazard."""
        time, failures, survivors = np.hsplit(leave_one_out(self.experiment.sums), _CUTS)
        runs = leave_one_out(np.full(BATCHES, self.experiment.replications))
        with np.errstate(all="ignore"):
            hazard = failures[:, HALVES].sum(axis=1) / time[:, HALVES].sum(axis=1)
            # The surviving fraction comes from the smaller of itself and its complement.
            lost = failures.sum(axis=1) / runs
            left = 1 - lost if lost[0] < 0.5 else survivors.ravel() / runs
            later = np.where(left > 0, left / hazard, 0)
            error = (splitting.splitting_allowance(hazard) + self._drift()) / hazard[0]
            error += self.setup.relative_errors(self.experiment.pooled)[0]
            if left[0] and not (hazard[0] and error < np.inf):
                bound = constant(min(later[0], time[0].sum() / RULE_OF_THREE), np.inf)
                return bound, bound
            mean = Replicated(time.sum(axis=1) / runs + later, later[0] and later[0] * error)
            return mean, Replicated(1 / hazard, error / hazard[0])

    def quantities(self) -> dict[Query, Replicated]:
        return {self.query: self._mean_and_scale()[0]}

    def warnings(self) -> list[str]:
        _, failures, _ = np.hsplit(self.experiment.sums, _CUTS)
        is_dominated = few_batches_dominate(failures[:, HALVES].sum(axis=1))
        notes = [FEW_WEIGHTS.format(self.query.label)] if is_dominated else []
        self.experiment.lengthen = bool(self._drift())
        return [*notes, DRIFTING] if self.experiment.lengthen else notes

    def lifetime(self, levels: Sequence[float]) -> list[tuple[float, float]]:
        """As `FailureTimes.lifetime`. After the warm-up, the time to failure is exponential."""
        mean, scale = self._mean_and_scale()
        warm_up = 0.3 * self.experiment.length
        (mtsf, mtsf_error), (spread, spread_error) = estimate(mean), estimate(scale)
        pairs = [(float(mtsf), float(mtsf_error))]
        pairs.append((float(spread), float(spread_error) + abs(float(mtsf) - float(spread))))
        for level in levels:
            factor = -math.log1p(-level)
            times = mean.replicates + (factor - 1) * scale.replicates
            value, error = estimate(Replicated(times, factor * scale.allowance))
            error = error + warm_up if value < warm_up else error
            pairs.append((max(float(value), 0.0), float(error)))
        return pairs


def averages_for(session: Session, wanted: Sequence[Average], may_split: bool) -> TimeAverages:
    """Begin with plain runs, and change to splitting if they see some quantity too seldom."""
    plain, sim_model = plain_averages(session, wanted), session.sim_model
    if not may_split or (isinstance(sim_model, ListedModel) and sim_model.recurrence.can_stall):
        return plain
    plain.experiment.begin(session.effort.budget / (2 if sim_model.may_fail else 1))
    is_common = plain.hit_rates().min() >= _too_seldom(session)
    if not is_common and MAY_NOT_BE_STEADY_STATE not in session.warnings:
        with splitting.attempt_splitting(session):
            return SplittingAverages(session, wanted)
    return plain


def failures_for(
    session: Session, bins: int, may_split: bool = True
) -> FailureTimes | SplittingFailureTimes:
    """Use splitting if most of a few short plain runs end without a failure."""
    sim_model = session.sim_model
    may_escape = isinstance(sim_model, ListedModel) and sim_model.recurrence.may_escape
    if may_split and sim_model.may_fail and not may_escape:
        limit = int(min(1 / _too_seldom(session), session.effort.budget / 100 / _PROBE_BATCHES))
        job = session.job(codes.FAILURES, 1, codes.HISTOGRAM, event_limit=limit + sim_model.size)
        results = session.outcomes(job, _PROBE_BATCHES)
        if sum(result.tally.sums[codes.CUT_RUNS] for result in results) > _PROBE_BATCHES / 2:
            with splitting.attempt_splitting(session):
                return SplittingFailureTimes(session)
    return FailureTimes(session, bins)
