"""Averages and the time to failure: by plain runs, or by branching if those see too little."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats
from smp.model.queries import Average, Query, Rate, Reward, rewards_of
from smp.simulation import codes
from smp.simulation.averages import TimeAverages, plain_averages
from smp.simulation.codes import Tally
from smp.simulation.experiments import LongExperiment, Session
from smp.simulation.failures import FailureTimes
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.models.base import MAY_NOT_BE_STEADY_STATE
from smp.simulation.models.listed import ListedModel
from smp.simulation.quantities import DRIFTING, Estimator, Replicated, drift, estimate
from smp.simulation.rare.approximation import approximate_chain
from smp.simulation.rare.splitting import (
    FEW_WEIGHTS,
    CannotSplit,
    Splitting,
    few_batches_dominate,
    splitting_allowance,
)

_SELDOM = 1e-3  # the share of events below which plain runs see too little of a thing
_FEW_UNITS = 50  # past which a branch is dearer, so that a thing must be rarer to pay for it
_PROBE_BATCHES = 16


def _too_seldom(session: Session) -> float:
    return _SELDOM / max(1, session.sim_model.size / _FEW_UNITS)


def note_obstacle(session: Session, declined: CannotSplit) -> None:
    if str(declined):
        session.obstacle = f"splitting towards what is rare was not possible, since {declined}"


class _SplittingExperiment(LongExperiment):
    """Trunks that are never shorter than the pilots found that they must be."""

    def begin(self, allowance: float) -> None:
        self.run((1, self.length, allowance))
        if self.cut_short:
            raise CannotSplit("its branches multiply beyond the budget")


def _splitting(session: Session, wanted: Sequence[Reward], mode: int) -> Splitting:
    readout = session.sim_model.readout(wanted)
    columns = list(range(len(readout.averaged) + len(readout.counted)))
    tables = session.sim_model.with_hazards(session.sim_model.tables)
    job = session.job(mode, 4, 0, np.zeros(3))._replace(tables=tables)
    chosen = columns if mode == codes.AVERAGES else [len(readout.averaged)]
    return Splitting(session, approximate_chain(session.sim_model, readout), chosen, job)


class SplittingAverages(TimeAverages):
    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        self.splitting = _splitting(session, rewards_of(wanted), codes.AVERAGES)
        self.experiment = _SplittingExperiment(
            session, self.splitting.job, self._reduce, self._pooled, self._detail
        )
        self.experiment.begin(session.effort.budget / 3)

    def _allowances(self, means: Floats, time: float) -> Floats:
        learner, shares = self.splitting.learner, len(self._values)
        errors = self.splitting.relative_errors(self._seen()[3])
        with np.errstate(invalid="ignore"):
            # The guide does not seek the opposite of what is common: three horizons may be missed.
            seen = splitting_allowance(means) + np.abs(means[0]) * (
                errors + RULE_OF_THREE * learner.horizon / time
            )
        is_possible = (
            learner.mean_rates_over(learner.horizon)[:-1] > 0
        ) | learner.approx.leaks.any()
        sizes = np.where(np.arange(len(errors)) < shares, learner.horizon, 1)
        allowances = np.where(
            means[0] != 0,
            np.nan_to_num(seen, posinf=np.inf),
            RULE_OF_THREE * sizes / time * is_possible,
        )
        allowances[0] = allowances[1] = allowances[means[0, :2].argmin()]
        return np.asarray(allowances)

    def _lasts(self, is_up: bool) -> bool:
        return bool(self.experiment.sums[:, 1:3, 0 if is_up else 1].any())

    def _notes(self) -> list[str]:
        sums = self.experiment.sums[:, 1] + self.experiment.sums[:, 2]
        by_reward = dict(zip([*self.readout.averaged, *self.readout.counted], sums.T))
        rates = (query for query in self.wanted if isinstance(query, Rate))
        names = [rate.label for rate in rates if few_batches_dominate(by_reward[rate.reward])]
        return [FEW_WEIGHTS.format(", ".join(names))] * bool(names)


class SplittingFailureTimes(Estimator):
    """Runs that end at a failure, or after a length by which its hazard has become steady.

    The mean is the time that they lasted, and for those that are left the inverse of that hazard.
    Sums: time and failures in the warm-up and in each half, then what is left.
    """

    experiment: LongExperiment

    def __init__(self, session: Session) -> None:
        self.splitting = _splitting(session, [], codes.FAILURES)
        values = session.sim_model.readout([]).values[:2].sum(axis=0)

        def reduce(tally: Tally) -> Floats:
            left = tally.sums[4 + 2 * len(values) : 4 + 3 * len(values)] @ values
            return np.concatenate([tally.time[:3] @ values, tally.sums[:3], [left]])

        self.experiment = _SplittingExperiment(
            session, self.splitting.job, reduce, lambda tally: tally.sums
        )
        self.experiment.begin(session.effort.budget / 3)
        hazard = self.splitting.learner.mean_rates_over(self.splitting.shortest)[0]
        self.experiment.longest = max(self.experiment.length, 0.01 / hazard)

    def _drift(self) -> float:
        sums = self.experiment.sums
        return float(drift(sums[:, 4:5], sums[:, 5:6], sums[:, 1:3])[0])

    def _parts(self) -> tuple[Replicated, Replicated]:
        """The mean, and the inverse of the steady hazard."""
        sums = leave_one_out(self.experiment.sums)
        runs = leave_one_out(np.full(BATCHES, self.experiment.replications))
        with np.errstate(all="ignore"):
            hazard = sums[:, 4:6].sum(axis=1) / sums[:, 1:3].sum(axis=1)
            # The share that is left is found from the smaller of itself and its opposite.
            lost = sums[:, 3:6].sum(axis=1) / runs
            left = 1 - lost if lost[0] < 0.5 else sums[:, 6] / runs
            later = np.where(left > 0, left / hazard, 0)
            error = (splitting_allowance(hazard) + self._drift()) / hazard[0]
            error += self.splitting.relative_errors(self.experiment.pooled)[0]
            if left[0] and not (hazard[0] and error < np.inf):
                bound = np.full(BATCHES + 1, min(later[0], sums[0, :3].sum() / RULE_OF_THREE))
                return Replicated(bound, np.inf), Replicated(bound, np.inf)
            mean = Replicated(sums[:, :3].sum(axis=1) / runs + later, later[0] and later[0] * error)
            return mean, Replicated(1 / hazard, error / hazard[0])

    def quantities(self) -> dict[Query, Replicated]:
        return {self.splitting.session.passage: self._parts()[0]}

    def warnings(self) -> list[str]:
        name = self.splitting.session.passage.label
        notes = [FEW_WEIGHTS.format(name)] * few_batches_dominate(
            self.experiment.sums[:, 4:6].sum(axis=1)
        )
        self.experiment.lengthen = bool(self._drift())
        return notes + [DRIFTING] * self.experiment.lengthen

    def lifetime(self, shares: Sequence[float]) -> list[tuple[float, float]]:
        """As for plain runs. Once the warm-up is over, the time to failure is exponential."""
        mean, scale = self._parts()
        warm_up = 0.3 * self.experiment.length
        found = [estimate(mean), estimate(scale)]
        pairs = [(float(value), float(error)) for value, error in found]
        pairs[1] = pairs[1][0], pairs[1][1] + abs(pairs[0][0] - pairs[1][0])
        for share in shares:
            factor = -math.log1p(-share)
            times = mean.replicates + (factor - 1) * scale.replicates
            value, error = estimate(Replicated(times, factor * scale.allowance))
            pairs.append((max(float(value), 0.0), float(error + warm_up * (value < warm_up))))
        return pairs


def averages_for(session: Session, wanted: Sequence[Average], may_split: bool) -> TimeAverages:
    plain = plain_averages(session, wanted)
    sim_model = session.sim_model
    if not may_split or (isinstance(sim_model, ListedModel) and sim_model.recurrence.can_stall):
        return plain
    plain.experiment.begin(session.effort.budget / (1 + bool(session.sim_model.may_fail)))
    if plain.hit_rates().min() >= _too_seldom(session) or session.warnings.count(
        MAY_NOT_BE_STEADY_STATE
    ):
        return plain
    try:
        found = SplittingAverages(session, wanted)
    except CannotSplit as declined:
        note_obstacle(session, declined)
        return plain
    session.used_splitting = True
    return found


def failures_for(
    session: Session, bins: int, may_split: bool = True
) -> FailureTimes | SplittingFailureTimes:
    sim_model = session.sim_model
    may_escape = isinstance(sim_model, ListedModel) and sim_model.recurrence.may_escape
    if may_split and sim_model.may_fail and not may_escape:
        limit = min(1 / _too_seldom(session), session.effort.budget / 100 / _PROBE_BATCHES)
        job = session.job(codes.FAILURES, 1, 5)._replace(
            event_limit=int(limit) + session.sim_model.size
        )
        cut_short = sum(own.tally.sums[2] for own in session.outcomes(job, _PROBE_BATCHES))
        try:
            if cut_short > _PROBE_BATCHES / 2:
                found = SplittingFailureTimes(session)
                session.used_splitting = True
                return found
        except CannotSplit as declined:
            note_obstacle(session, declined)
    return FailureTimes(session, bins)
