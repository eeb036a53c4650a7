"""Getting an experiment ready to branch: its guide, its length, and whether it can be trusted."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from smp.arrays import Floats
from smp.errors import AccuracyError
from smp.linalg.limits import limit
from smp.model.parts import FAILED
from smp.rounding import TINY
from smp.simulation import codes
from smp.simulation.experiments import Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, half_width
from smp.simulation.jobs import Job
from smp.simulation.missed_time import ages_of, missed_at
from smp.simulation.rare.approximation import ApproximateChain
from smp.simulation.rare.importance import ImportanceLearner, Observations

LEAST_BUDGET = 1e6  # events, below which the pilots would leave nothing for the runs
_RARE = 20.0  # the least gain in level that is worth branching for
_LEAST_START = 1e-3  # a rarer initial state would be missed
_HORIZON_EVENTS = 10  # in the shortest horizon, for each thing that ages
_STEADY = 1.5  # the most that a rate of accrual grows over a horizon four times as long
_BRANCH_WORK = 3.0  # the events of the branches for each of the trunk, which the horizon aims at
_PILOTS, _PILOT_BATCHES, _PILOT_HITS = 16, 16, 30
_SETTLED = 0.35  # the change in the logarithm of an estimate at which the pilots stop
_OLDEST = 0.1  # the share of a run that a clock may go without renewal
_MOST_POWER = 3  # of a repair's length, that what is rare is taken to grow with
# Few groups carry an estimate if they count for fewer than this, or its variance has a larger
# relative variance than this (Pederson, Forster and Booth, Nuclear Science and Engineering 127).
_FEWEST_BATCHES, _WIDEST_VARIANCE = 32, 0.15

_TOO_MANY = "too many states lead to it"
FEW_WEIGHTS = "a few weights carry the estimate of {}, so its interval may be too narrow"


class CannotSplit(Exception):
    """Plain runs must do. The reason is empty if nothing is rare after all."""


def few_batches_dominate(sums: Floats) -> bool:
    """Whether a few groups hold most of a sum, or most of its variance."""
    if not sums.any():
        return False
    shares = sums / np.abs(sums).sum()
    squares = (shares - shares.mean()) ** 2
    wobble = (squares**2).sum() / max(squares.sum() ** 2, TINY) - 1 / BATCHES
    is_spread = squares.sum() * BATCHES > 1e-4  # else an outlier is too small to matter
    return bool(
        1 / (shares**2).sum() < _FEWEST_BATCHES or (is_spread and wobble > _WIDEST_VARIANCE)
    )


def splitting_allowance(replicates: Floats) -> Floats:
    """What three more branches of the usual weight would add, as for events in plain runs."""
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(half_width(replicates) / 2 / replicates[0])
    return np.asarray(RULE_OF_THREE * ratio**2 * np.abs(replicates[0]))


class Splitting:
    """Making one runs the pilots, or raises CannotSplit. `job` is then ready for an experiment."""

    def __init__(
        self, session: Session, approx: ApproximateChain, columns: list[int], job: Job
    ) -> None:
        self.session, self.approx = session, approx
        self.learner = ImportanceLearner(approx, columns, job.mode == codes.FAILURES)
        assert isinstance(job.times, np.ndarray)
        self.end = float(job.times[-1]) if job.mode == codes.CURVES else np.inf
        bins, classes, counters, _ = job.shape
        sums = len(job.times) * (1 + classes) + 1 + 3 * approx.size + len(approx.rates)
        self.job, self.bins = job._replace(shape=(bins, classes, counters, sums)), len(job.times)
        self.most_events = session.effort.budget / BATCHES / 4 / (1 + _BRANCH_WORK)  # in one trunk
        self.learner.horizon = self.shortest = self._shortest_horizon(session.sim_model.size)
        self.briefest = self._shortest_horizon(1)  # where many units age, and branches are few
        if not self.learner.importance(False).gains.max(initial=0) >= _RARE:
            raise CannotSplit(_TOO_MANY if approx.is_cut else "")
        self._refuse_early()
        self.length = self.end if self.end < np.inf else self._long_enough(0.0)
        self._pilots()

    def _refuse_early(self) -> None:
        sim_model = self.session.sim_model
        if self.session.effort.budget < LEAST_BUDGET:
            raise CannotSplit(f"that needs a --budget of {LEAST_BUDGET:.0e} or more")
        if sim_model.starts[1].min() < _LEAST_START:
            raise CannotSplit("an initial state is itself rare")
        if self.end < np.inf and (clock := sim_model.distributions.too_young_at(self.end)):
            raise CannotSplit(
                f"the hazard of '{clock}' is too slight by then to be held to its digits"
            )

    def _job_with_importance(self) -> Job:
        return self.job._replace(
            importance=self.learner.importance(self.learner.horizon >= self.end)
        )

    def _shortest_horizon(self, size: int) -> float:
        """One that holds some events, and in which what is rare has time to come about."""
        learner, least = self.learner, _HORIZON_EVENTS * size
        outflow = float(self.approx.initial @ self.approx.outflow(learner.rates))
        if not outflow > 0:
            raise CannotSplit("")
        horizon = min(1 / outflow, self.end)
        paces = learner.pace_over(horizon)
        for _ in range(100):
            later = learner.pace_over(4 * horizon)
            is_steady = (later[:-1] <= _STEADY * paces[:-1]).all()
            is_over = 4 * later[-1] < (1 + 1e-3) * paces[-1]  # no more events come, however long
            events = paces[-1] * horizon
            if (
                horizon >= self.end
                or events > self.most_events
                or (is_steady and (events >= least or is_over))
            ):
                break
            horizon, paces = 4 * horizon, later
        return float(min(horizon, self.end))

    def _bias_over(self, length: float, truth: Floats) -> float:
        """By how much runs of this length would miss the long run, were the picture true."""
        approx, learner = self.approx, self.learner
        resolvent, shares, spent = (
            approx.resolvent(learner.rates, 10 / length),
            approx.initial,
            0.0,
        )
        is_alive = (approx.status != FAILED) | (self.job.mode != codes.FAILURES)
        for _ in range(3):  # to an Erlang time, early in the run
            times = resolvent.times(shares)
            shares, spent = times * 10 / length, spent + times[is_alive].sum()
        found = shares @ approx.income(learner.rates)[:, learner.columns]
        with np.errstate(all="ignore"):
            if self.job.mode == codes.FAILURES:
                found = spent + np.nan_to_num(shares[is_alive].sum() ** 2 / found, posinf=np.inf)
            return float(np.where(found == truth, 0, np.abs(found / truth - 1)).max())

    def _approximate_steady_state(self) -> Floats:
        approx, rates = self.approx, self.learner.rates
        kept = (rates > 0) & (approx.source != approx.target)
        ends = approx.source[kept], approx.target[kept]
        try:
            found = limit(approx.size, *ends, rates[None, kept], approx.initial[None])
        except AccuracyError:
            raise CannotSplit("its rates span more than floats can hold") from None
        if self.job.mode == codes.FAILURES:
            may_escape = (approx.status[found.label >= 0] != FAILED).any()
            return np.array([np.inf if may_escape else found.visits[0].sum()])
        shares = found.stationary[0] * np.append(found.weights[0], 0)[found.label]
        return np.asarray(shares @ approx.income(rates)[:, self.learner.columns])

    def _long_enough(self, length: float) -> float:
        """For a run to forget its start, so that it shows the long run or a steady hazard."""
        truth, pace = self._approximate_steady_state(), self.learner.pace_over(self.shortest)[-1]
        length = max(length, 4 * self.shortest, self.session.sim_model.settling_time)
        while length * pace <= self.most_events:
            if self._bias_over(length, truth) < self.session.effort.precision / 4:
                return length
            length *= 2
        raise CannotSplit("the process changes too slowly for its runs to show the long run")

    def _pilot(self, replications: int, number: int) -> tuple[Floats, float, bool]:
        """The sums, the events of each replication, and whether any group was cut short."""
        job, session = self._job_with_importance(), self.session
        trunk = (
            self.learner.pace_over(self.learner.horizon)[-1] * self.length + session.sim_model.size
        )
        most = min(
            100 * replications * (trunk + 20) + 1e5,
            session.effort.budget / _PILOTS / _PILOT_BATCHES,
        )
        job = job._replace(
            seed=(*job.seed, 0, 1 + number),
            replications=replications,
            length=self.length,
            event_limit=int(most),
        )
        before, sums, is_cut = session.events, np.zeros(job.shape[3]), False
        for outcome in session.outcomes(job, _PILOT_BATCHES):
            sums += outcome.tally.sums
            is_cut |= outcome.registers[codes.STATUS] == codes.OUT_OF_EVENTS
        return sums, (session.events - before) / _PILOT_BATCHES / replications / (trunk + 1), is_cut

    def _pilots(self) -> None:
        learner, is_long, is_cut = self.learner, self.end == np.inf, False
        learner.horizon = max(self.shortest, min(self.length, self.end) / 8)
        paces = learner.pace_over(self.shortest)[:-1]
        for number in range(_PILOTS):
            trunk = learner.pace_over(learner.horizon)[-1] * self.length + 1
            replications = int(min(_PILOT_HITS * learner.horizon / self.length, 1e4 / trunk)) + 1
            sums, work, is_cut = self._pilot(replications, number)
            learner.learn(Observations.of(self.approx, sums))
            before, paces, length = paces, learner.pace_over(self.shortest)[:-1], self.length
            with np.errstate(all="ignore"):
                is_settled = not (np.abs(np.log(paces / before)) > _SETTLED).any()
            if is_long and not is_cut:
                oldest = sums[self.bins] / _PILOT_BATCHES / replications
                if oldest > _OLDEST * length:
                    self.length = self._long_enough(2 * oldest / _OLDEST)
            if is_settled:
                horizon = learner.horizon
                wanted = horizon * (4 if is_cut else (work - 1) / _BRANCH_WORK)
                learner.horizon = float(
                    np.clip(wanted, self.briefest, max(self.length, self.shortest))
                )
                if (
                    not is_cut
                    and self.length == length
                    and number
                    and 2 * learner.horizon > horizon
                ):
                    break
        else:
            if is_cut or self.length != length:
                raise CannotSplit(
                    "its branches multiply beyond the budget"
                    if is_cut
                    else "an age goes on growing"
                )
        self._finish()

    def _finish(self) -> None:
        learner = self.learner
        if learner.share_outside() > self.session.effort.precision / 2:
            raise CannotSplit(_TOO_MANY)
        sure = replace(self.approx, rates=learner.rates * ~learner.unseen)
        trial = ImportanceLearner(sure, learner.columns, False)
        trial.horizon = learner.horizon
        if trial.importance(False).gains[sure.rates > 0].max(initial=0) < _RARE / 4:
            raise CannotSplit("no way to it could be forced" if learner.unseen.any() else "")
        if self.end == np.inf:
            self.length = self._long_enough(self.length)
        self.job = self._job_with_importance()._replace(length=self.length)

    def relative_errors(self, sums: Floats) -> Floats:
        """By column, for moves that a run has never seen and tails of distributions that it has
        missed.
        """
        learner, observed = copy.copy(self.learner), Observations.of(self.approx, sums)
        learner.learn(observed)
        return np.asarray(learner.error_from_unseen() + self._missed_tails(observed))

    def _missed_tails(self, observed: Observations) -> float:
        """A repair twice as long lets several more things fail, so its far tail counts for more."""
        approx, importance, total = self.approx, self.job.importance, 0.0
        assert importance is not None
        outflow = np.maximum(approx.outflow(observed.flow), TINY)
        firings = observed.stays[approx.source] * (observed.flow / outflow[approx.source])
        mends = importance.gains < importance.levels[approx.source] / 2
        for number in np.unique(
            approx.distributions[mends & (firings > 0) & (approx.distributions >= 0)]
        ).tolist():
            distribution = self.session.sim_model.distributions.distributions[number]
            if distribution is not None and distribution.rate() is None:
                power, ages = min(approx.depth, _MOST_POWER), ages_of(distribution, self.end)
                draws, survival = (
                    firings[approx.distributions == number].sum() / power,
                    distribution.survival(ages),
                )
                # Past the time between failures, a longer repair makes no more of them likely.
                shares = ages / self.shortest
                weights = np.diff(shares * np.minimum(shares, 1) ** (power - 1))
                missed = missed_at(draws, survival) @ weights
                total += missed / max(draws * survival[:-1] @ weights, TINY)
        return total
