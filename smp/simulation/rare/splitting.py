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
from smp.simulation.jackknife import GROUPS, UNSEEN, half_width
from smp.simulation.jobs import Job
from smp.simulation.rare.importance import Guidance, Lessons
from smp.simulation.rare.approximation import Picture
from smp.simulation.missed_time import ages_of, missed_at

LEAST_BUDGET = 1e6  # events, below which the pilots would leave nothing for the runs
_RARE = 20.0  # the least gain in level that is worth branching for
_LEAST_START = 1e-3  # a rarer initial state would be missed
_HORIZON_EVENTS = 10  # in the shortest horizon, for each thing that ages
_STEADY = 1.5  # the most that a rate of accrual grows over a horizon four times as long
_BRANCH_WORK = 3.0  # the events of the branches for each of the trunk, which the horizon aims at
_PILOTS, _PILOT_GROUPS, _PILOT_HITS = 16, 16, 30
_SETTLED = 0.35  # the change in the logarithm of an estimate at which the pilots stop
_OLDEST = 0.1  # the share of a run that a clock may go without renewal
_MOST_POWER = 3  # of a repair's length, that what is rare is taken to grow with
# Few groups carry an estimate if they count for fewer than this, or its variance has a larger
# relative variance than this (Pederson, Forster and Booth, Nuclear Science and Engineering 127).
_FEWEST_GROUPS, _WIDEST_VARIANCE = 32, 0.15

_TOO_MANY = "too many states lead to it"
FEW_WEIGHTS = "a few weights carry the estimate of {}, so its interval may be too narrow"


class Declined(Exception):
    """Plain runs must do. The reason is empty if nothing is rare after all."""


def few_carry(sums: Floats) -> bool:
    """Whether a few groups hold most of a sum, or most of its variance."""
    if not sums.any():
        return False
    shares = sums / np.abs(sums).sum()
    squares = (shares - shares.mean()) ** 2
    wobble = (squares**2).sum() / max(squares.sum() ** 2, TINY) - 1 / GROUPS
    is_spread = squares.sum() * GROUPS > 1e-4  # else an outlier is too small to matter
    return bool(1 / (shares**2).sum() < _FEWEST_GROUPS or (is_spread and wobble > _WIDEST_VARIANCE))


def few_more(replicates: Floats) -> Floats:
    """What three more branches of the usual weight would add, as for events in plain runs."""
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(half_width(replicates) / 2 / replicates[0])
    return np.asarray(UNSEEN * ratio**2 * np.abs(replicates[0]))


class Branching:
    """Making one runs the pilots, or raises Declined. `job` is then ready for an experiment."""

    def __init__(self, session: Session, picture: Picture, columns: list[int], job: Job) -> None:
        self.session, self.picture = session, picture
        self.guidance = Guidance(picture, columns, job.mode == codes.FAILURES)
        assert isinstance(job.times, np.ndarray)
        self.end = float(job.times[-1]) if job.mode == codes.CURVES else np.inf
        bins, classes, counters, _ = job.shape
        sums = len(job.times) * (1 + classes) + 1 + 3 * picture.size + len(picture.rates)
        self.job, self.bins = job._replace(shape=(bins, classes, counters, sums)), len(job.times)
        self.most_events = session.effort.budget / GROUPS / 4 / (1 + _BRANCH_WORK)  # in one trunk
        self.guidance.horizon = self.shortest = self._shortest_horizon(session.subject.size)
        self.briefest = self._shortest_horizon(1)  # where many units age, and branches are few
        if not self.guidance.guide(False).gains.max(initial=0) >= _RARE:
            raise Declined(_TOO_MANY if picture.is_cut else "")
        self._refuse_early()
        self.length = self.end if self.end < np.inf else self._long_enough(0.0)
        self._pilots()

    def _refuse_early(self) -> None:
        subject = self.session.subject
        if self.session.effort.budget < LEAST_BUDGET:
            raise Declined(f"that needs a --budget of {LEAST_BUDGET:.0e} or more")
        if subject.starts[1].min() < _LEAST_START:
            raise Declined("an initial state is itself rare")
        if self.end < np.inf and (clock := subject.distributions.too_young_at(self.end)):
            raise Declined(
                f"the hazard of '{clock}' is too slight by then to be held to its digits"
            )

    def _guided(self) -> Job:
        return self.job._replace(guide=self.guidance.guide(self.guidance.horizon >= self.end))

    def _shortest_horizon(self, size: int) -> float:
        """One that holds some events, and in which what is rare has time to come about."""
        guidance, least = self.guidance, _HORIZON_EVENTS * size
        outflow = float(self.picture.initial @ self.picture.outflow(guidance.rates))
        if not outflow > 0:
            raise Declined("")
        horizon = min(1 / outflow, self.end)
        paces = guidance.pace_over(horizon)
        for _ in range(100):
            later = guidance.pace_over(4 * horizon)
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
        picture, guidance = self.picture, self.guidance
        resolvent, shares, spent = (
            picture.resolvent(guidance.rates, 10 / length),
            picture.initial,
            0.0,
        )
        is_alive = (picture.status != FAILED) | (self.job.mode != codes.FAILURES)
        for _ in range(3):  # to an Erlang time, early in the run
            times = resolvent.times(shares)
            shares, spent = times * 10 / length, spent + times[is_alive].sum()
        found = shares @ picture.income(guidance.rates)[:, guidance.columns]
        with np.errstate(all="ignore"):
            if self.job.mode == codes.FAILURES:
                found = spent + np.nan_to_num(shares[is_alive].sum() ** 2 / found, posinf=np.inf)
            return float(np.where(found == truth, 0, np.abs(found / truth - 1)).max())

    def _long_run_of_picture(self) -> Floats:
        picture, rates = self.picture, self.guidance.rates
        kept = (rates > 0) & (picture.source != picture.target)
        ends = picture.source[kept], picture.target[kept]
        try:
            found = limit(picture.size, *ends, rates[None, kept], picture.initial[None])
        except AccuracyError:
            raise Declined("its rates span more than floats can hold") from None
        if self.job.mode == codes.FAILURES:
            may_escape = (picture.status[found.label >= 0] != FAILED).any()
            return np.array([np.inf if may_escape else found.visits[0].sum()])
        shares = found.stationary[0] * np.append(found.weights[0], 0)[found.label]
        return np.asarray(shares @ picture.income(rates)[:, self.guidance.columns])

    def _long_enough(self, length: float) -> float:
        """For a run to forget its start, so that it shows the long run or a steady hazard."""
        truth, pace = self._long_run_of_picture(), self.guidance.pace_over(self.shortest)[-1]
        length = max(length, 4 * self.shortest, self.session.subject.settling_time)
        while length * pace <= self.most_events:
            if self._bias_over(length, truth) < self.session.effort.precision / 4:
                return length
            length *= 2
        raise Declined("the process changes too slowly for its runs to show the long run")

    def _pilot(self, replications: int, number: int) -> tuple[Floats, float, bool]:
        """The sums, the events of each replication, and whether any group was cut short."""
        job, session = self._guided(), self.session
        trunk = (
            self.guidance.pace_over(self.guidance.horizon)[-1] * self.length + session.subject.size
        )
        most = min(
            100 * replications * (trunk + 20) + 1e5, session.effort.budget / _PILOTS / _PILOT_GROUPS
        )
        job = job._replace(
            seed=(*job.seed, 0, 1 + number),
            replications=replications,
            length=self.length,
            event_limit=int(most),
        )
        before, sums, is_cut = session.events, np.zeros(job.shape[3]), False
        for outcome in session.outcomes(job, _PILOT_GROUPS):
            sums += outcome.tally.sums
            is_cut |= outcome.registers[codes.STATUS] == codes.SPENT
        return sums, (session.events - before) / _PILOT_GROUPS / replications / (trunk + 1), is_cut

    def _pilots(self) -> None:
        guidance, is_long, is_cut = self.guidance, self.end == np.inf, False
        guidance.horizon = max(self.shortest, min(self.length, self.end) / 8)
        paces = guidance.pace_over(self.shortest)[:-1]
        for number in range(_PILOTS):
            trunk = guidance.pace_over(guidance.horizon)[-1] * self.length + 1
            replications = int(min(_PILOT_HITS * guidance.horizon / self.length, 1e4 / trunk)) + 1
            sums, work, is_cut = self._pilot(replications, number)
            guidance.learn(Lessons.of(self.picture, sums))
            before, paces, length = paces, guidance.pace_over(self.shortest)[:-1], self.length
            with np.errstate(all="ignore"):
                is_settled = not (np.abs(np.log(paces / before)) > _SETTLED).any()
            if is_long and not is_cut:
                oldest = sums[self.bins] / _PILOT_GROUPS / replications
                if oldest > _OLDEST * length:
                    self.length = self._long_enough(2 * oldest / _OLDEST)
            if is_settled:
                horizon = guidance.horizon
                wanted = horizon * (4 if is_cut else (work - 1) / _BRANCH_WORK)
                guidance.horizon = float(
                    np.clip(wanted, self.briefest, max(self.length, self.shortest))
                )
                if (
                    not is_cut
                    and self.length == length
                    and number
                    and 2 * guidance.horizon > horizon
                ):
                    break
        else:
            if is_cut or self.length != length:
                raise Declined(
                    "its branches multiply beyond the budget"
                    if is_cut
                    else "an age goes on growing"
                )
        self._finish()

    def _finish(self) -> None:
        guidance = self.guidance
        if guidance.share_outside() > self.session.effort.precision / 2:
            raise Declined(_TOO_MANY)
        sure = replace(self.picture, rates=guidance.rates * ~guidance.unseen)
        trial = Guidance(sure, guidance.columns, False)
        trial.horizon = guidance.horizon
        if trial.guide(False).gains[sure.rates > 0].max(initial=0) < _RARE / 4:
            raise Declined("no way to it could be forced" if guidance.unseen.any() else "")
        if self.end == np.inf:
            self.length = self._long_enough(self.length)
        self.job = self._guided()._replace(length=self.length)

    def relative_doubts(self, sums: Floats) -> Floats:
        """By column, for moves that a run has never seen and tails of distributions that it has
        missed.
        """
        guidance, lessons = copy.copy(self.guidance), Lessons.of(self.picture, sums)
        guidance.learn(lessons)
        return np.asarray(guidance.doubt_from_unseen() + self._missed_tails(lessons))

    def _missed_tails(self, lessons: Lessons) -> float:
        """A repair twice as long lets several more things fail, so its far tail counts for more."""
        picture, guide, total = self.picture, self.job.guide, 0.0
        assert guide is not None
        outflow = np.maximum(picture.outflow(lessons.flow), TINY)
        firings = lessons.stays[picture.source] * (lessons.flow / outflow[picture.source])
        mends = guide.gains < guide.levels[picture.source] / 2
        for number in np.unique(
            picture.distributions[mends & (firings > 0) & (picture.distributions >= 0)]
        ).tolist():
            distribution = self.session.subject.distributions.distributions[number]
            if distribution is not None and distribution.rate() is None:
                power, ages = min(picture.depth, _MOST_POWER), ages_of(distribution, self.end)
                draws, survival = (
                    firings[picture.distributions == number].sum() / power,
                    distribution.survival(ages),
                )
                # Past the time between failures, a longer repair makes no more of them likely.
                shares = ages / self.shortest
                weights = np.diff(shares * np.minimum(shares, 1) ** (power - 1))
                missed = missed_at(draws, survival) @ weights
                total += missed / max(draws * survival[:-1] @ weights, TINY)
        return total
