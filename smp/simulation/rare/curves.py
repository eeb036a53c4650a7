"""Curves by branching, for the times by which plain runs see too few failures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smp.arrays import Floats
from smp.model.parts import DOWN
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session
from smp.simulation.jackknife import GROUPS, UNSEEN, leave_one_out
from smp.simulation.precision import shortfall
from smp.simulation.quantities import Replicated, Source, estimate
from smp.simulation.rare.splitting import FEW_WEIGHTS, Branching, Declined, few_carry, few_more
from smp.simulation.rare.steady_state import note_obstacle
from smp.simulation.rare.approximation import Picture, picture_of
from smp.simulation.models.base import Readout
from smp.statespace.ages import uses_ages
from smp.statespace.curves import Course
from smp.statespace.measures import Estimate

SELDOM = 0.03  # the unreliability below which plain runs see too few failures
_MOST_BANDS, _WIDTH = 6, 2.0  # the times of a band are within this factor
_FEW_TIMES = 20  # more are taken for a plot, on which only the greatest values show


def _until(session: Session, picture: Picture, end: float) -> Picture:
    """With no clock more likely to fire than it is by the end, if its age is just time."""
    if uses_ages(session.subject.model):
        return picture
    table = session.subject.distributions
    hazards = [
        float(distribution.cumulative_hazard(end))
        if distribution and distribution.rate() is None
        else np.inf
        for distribution in table.distributions
    ]
    with np.errstate(all="ignore"):
        factors = np.fmin(np.array(hazards) / end / table.rates(), 1)
    # A hazard too slight to be worked out is still a hazard.
    factors += [
        MARGIN * bool(distribution and not own and distribution.density(end))
        for distribution, own in zip(table.distributions, hazards)
    ]
    return replace(picture, rates=picture.rates * np.append(factors, 1.0)[picture.distributions])


class Band(Source):
    """Runs that branch towards failure by the last of `times`, and sharpen the curves from `since`.

    Sums by time: first failures so far, then up and not up at that time, then the totals so far.
    """

    experiment: Experiment

    def __init__(
        self, session: Session, picture: Picture, times: Floats, since: int, readout: Readout
    ) -> None:
        subject, self.times, self.since, self.readout = session.subject, times, since, readout
        world, values = subject.lumped(readout.values)
        counters, bins, hazards = readout.counters, len(times), subject.with_hazards()
        if isinstance(world, codes.Tables) and isinstance(hazards, codes.Tables):
            hazards = hazards._replace(state_class=world.state_class)
        shape = (bins, values.shape[1], subject.counters, 0)
        job = session.job(codes.CURVES, 0, 0, times)._replace(world=hazards, shape=shape)
        columns = list(range(len(values) + len(counters)))
        self.branching = Branching(session, _until(session, picture, times[-1]), columns, job)

        def reduce(tally: Tally) -> Floats:
            ends = tally.sums[bins + 1 :][: bins * shape[1]].reshape(bins, -1) @ values[:2].T
            totals = np.column_stack([tally.time @ values.T, tally.counts @ counters.T])
            return np.column_stack([np.cumsum(tally.sums[:bins]), ends, np.cumsum(totals, axis=0)])

        self.experiment = Experiment(session, self.branching.job, reduce, lambda tally: tally.sums)
        self.experiment.begin(session.effort.budget / 4)
        if self.experiment.cut_short:
            raise Declined("its branches multiply beyond the budget")
        self.is_last, self.only_fails = (
            False,
            not (picture.status == DOWN).any() and not picture.leaks.any(),
        )

    def curves(self) -> list[Replicated]:
        """Unreliability, unavailability, then the averages. What was never seen has no bound."""
        sums, shares = leave_one_out(self.experiment.sums), len(self.readout.averaged)
        runs = leave_one_out(np.full(GROUPS, self.experiment.replications))[:, None]
        # The guide does not seek the opposite of what is common, so three trunks may be missed.
        doubts = self.branching.relative_doubts(self.experiment.pooled) + UNSEEN / runs[0]
        with np.errstate(all="ignore"):
            curves = [sums[..., 0] / runs, sums[..., 2] / sums[..., 1:3].sum(axis=2)]
            curves += list(
                np.moveaxis(sums[..., 3:] / sums[..., 3:5].sum(axis=2, keepdims=True), 2, 0)
            )
            allowances = [
                np.where(own[0] != 0, few_more(own) + np.abs(own[0]) * doubt, np.inf)
                for own, doubt in zip(curves, [doubts[shares], doubts[1], *doubts])
            ]
        allowances[2] = np.minimum(
            allowances[2], allowances[3]
        )  # the time up is as sure as the rest
        return list(map(Replicated, curves, allowances))

    def _estimates(self) -> list[Estimate]:
        return list(map(estimate, self.curves()))

    def shortfall(self, precision: float) -> float:
        """That of the unreliability at each time, or of a plot's greatest; and of users' curves."""
        failed, _, *averages = self._estimates()
        keys = [*self.readout.averaged, *self.readout.counted]
        own = [
            curve for key, curve in zip(keys, averages) if not isinstance(key, str) and self.is_last
        ]
        gaps = [shortfall(value[-1], error[-1], precision) for value, error in own if value[-1]]
        first = self.since if len(self.times) <= _FEW_TIMES else -1
        seen = np.append(failed.value[first:-1] > 0, True)
        gaps.append(shortfall(failed.value[first:][seen], failed.error[first:][seen], precision))
        return max(*gaps, 2.0 * bool(self.doubts()))

    def doubts(self) -> list[str]:
        name = f"the unreliability at t = {self.times[-1]:g}"
        return [FEW_WEIGHTS.format(name)] * few_carry(self.experiment.sums[:, -1, 0])

    def sharpened(self, course: Course, plain: Estimate) -> tuple[Course, Estimate]:
        """The curves of the plain runs, with these in their place where they are much sharper."""
        failed, out, *averages = self._estimates()
        bounds = np.minimum.accumulate((failed.value + failed.error)[::-1])[::-1]
        failed = Estimate(failed.value, np.minimum(failed.error, bounds))
        if self.only_fails:
            out = Estimate(out.value, np.minimum(out.error, np.maximum(bounds, out.value)))

        def better(old: Estimate, new: Estimate, always: bool = False) -> Estimate:
            value, error, count = old.value.copy(), old.error + 0 * old.value, len(self.times)
            chosen = (3 * new.error < error[:count]) | (
                always & (np.arange(count) >= self.since) & (new.value > 0)
            )
            value[:count][chosen], error[:count][chosen] = new.value[chosen], new.error[chosen]
            return Estimate(value, error)

        found = dict(zip([*self.readout.averaged, *self.readout.counted], averages))
        merged = {key: better(old, found[key]) for key, old in course.averages.items()}
        up = better(course.up, Estimate(1 - out.value, out.error))
        return Course(up, better(course.not_up, out), course.states, merged), better(
            plain, failed, True
        )


def bands_for(session: Session, times: Floats, readout: Readout, failed: Estimate) -> list[Band]:
    """From the latest times to the earliest. `failed` is what the first plain runs saw."""
    bands: list[Band] = []
    end = int(np.searchsorted(failed.value, SELDOM))
    if (
        not session.subject.may_fail
        or not (times[:end] > 0).any()
        or (end < len(times) > _FEW_TIMES)
    ):
        return bands
    picture = picture_of(session.subject, readout)
    for _ in range(_MOST_BANDS if len(times) <= _FEW_TIMES else 1):
        if not (times[:end] > 0).any():
            break
        since = int(np.searchsorted(times, times[end - 1] / _WIDTH))
        try:
            bands.append(Band(session, picture, times[:end], since, readout))
            bands[-1].is_last, session.used_splitting = end == len(times), True
        except Declined as declined:
            note_obstacle(session, declined)
        end = since
    return bands
