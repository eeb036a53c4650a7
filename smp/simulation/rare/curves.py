"""Curves by branching, for the times by which plain runs see too few failures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smp.arrays import Floats
from smp.model.parts import DOWN
from smp.model.queries import Basic
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.models.base import Readout
from smp.simulation.precision import shortfall
from smp.simulation.quantities import Estimator, Replicated, estimate
from smp.simulation.rare.approximation import ApproximateChain, approximate_chain
from smp.simulation.rare.splitting import (
    FEW_WEIGHTS,
    CannotSplit,
    Splitting,
    few_batches_dominate,
    splitting_allowance,
)
from smp.simulation.rare.steady_state import note_obstacle
from smp.statespace.ages import uses_ages
from smp.statespace.curves import TransientValues
from smp.statespace.measures import Estimate

SELDOM = 0.03  # the unreliability below which plain runs see too few failures
_MOST_BANDS, _WIDTH = 6, 2.0  # the times of a band are within this factor
_FEW_TIMES = 20  # more are taken for a plot, on which only the greatest values show


def _until(session: Session, approx: ApproximateChain, end: float) -> ApproximateChain:
    """With no clock more likely to fire than it is by the end, if its age is just time."""
    if uses_ages(session.sim_model.model):
        return approx
    table = session.sim_model.distributions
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
    return replace(approx, rates=approx.rates * np.append(factors, 1.0)[approx.distributions])


class TimeBand(Estimator):
    """Runs that branch towards failure by the last of `times`, and sharpen the curves from `since`.

    Sums by time: first failures so far, then up and not up at that time, then the totals so far.
    """

    experiment: Experiment

    def __init__(
        self,
        session: Session,
        approx: ApproximateChain,
        times: Floats,
        since: int,
        readout: Readout,
    ) -> None:
        sim_model, self.times, self.since, self.readout = session.sim_model, times, since, readout
        tables, values = sim_model.lumped(readout.values)
        counters, bins, hazards = readout.counters, len(times), sim_model.with_hazards(tables)
        shape = (bins, values.shape[1], sim_model.counters, 0)
        job = session.job(codes.CURVES, 0, 0, times)._replace(tables=hazards, shape=shape)
        columns = list(range(len(values) + len(counters)))
        self.splitting = Splitting(session, _until(session, approx, times[-1]), columns, job)

        def reduce(tally: Tally) -> Floats:
            ends = tally.sums[bins + 1 :][: bins * shape[1]].reshape(bins, -1) @ values[:2].T
            totals = np.column_stack([tally.time @ values.T, tally.counts @ counters.T])
            return np.column_stack([np.cumsum(tally.sums[:bins]), ends, np.cumsum(totals, axis=0)])

        self.experiment = Experiment(session, self.splitting.job, reduce, lambda tally: tally.sums)
        self.experiment.begin(session.effort.budget / 4)
        if self.experiment.cut_short:
            raise CannotSplit("its branches multiply beyond the budget")
        self.is_last, self.only_fails = (
            False,
            not (approx.status == DOWN).any() and not approx.leaks.any(),
        )

    def curves(self) -> list[Replicated]:
        """Unreliability, unavailability, then the averages. What was never seen has no bound."""
        sums, shares = leave_one_out(self.experiment.sums), len(self.readout.averaged)
        runs = leave_one_out(np.full(BATCHES, self.experiment.replications))[:, None]
        # The guide does not seek the opposite of what is common, so three trunks may be missed.
        errors = self.splitting.relative_errors(self.experiment.pooled) + RULE_OF_THREE / runs[0]
        with np.errstate(all="ignore"):
            curves = [sums[..., 0] / runs, sums[..., 2] / sums[..., 1:3].sum(axis=2)]
            curves += list(
                np.moveaxis(sums[..., 3:] / sums[..., 3:5].sum(axis=2, keepdims=True), 2, 0)
            )
            allowances = [
                np.where(own[0] != 0, splitting_allowance(own) + np.abs(own[0]) * error, np.inf)
                for own, error in zip(curves, [errors[shares], errors[1], *errors])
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
            curve
            for key, curve in zip(keys, averages)
            if not isinstance(key, Basic) and self.is_last
        ]
        gaps = [shortfall(value[-1], error[-1], precision) for value, error in own if value[-1]]
        first = self.since if len(self.times) <= _FEW_TIMES else -1
        seen = np.append(failed.value[first:-1] > 0, True)
        gaps.append(shortfall(failed.value[first:][seen], failed.error[first:][seen], precision))
        return max(*gaps, 2.0 * bool(self.warnings()))

    def warnings(self) -> list[str]:
        name = f"the unreliability at t = {self.times[-1]:g}"
        return [FEW_WEIGHTS.format(name)] * few_batches_dominate(self.experiment.sums[:, -1, 0])

    def sharpened(
        self, course: TransientValues, plain: Estimate
    ) -> tuple[TransientValues, Estimate]:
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
        return TransientValues(up, better(course.not_up, out), course.states, merged), better(
            plain, failed, True
        )


def bands_for(
    session: Session, times: Floats, readout: Readout, failed: Estimate
) -> list[TimeBand]:
    """From the latest times to the earliest. `failed` is what the first plain runs saw."""
    bands: list[TimeBand] = []
    end = int(np.searchsorted(failed.value, SELDOM))
    if (
        not session.sim_model.may_fail
        or not (times[:end] > 0).any()
        or (end < len(times) > _FEW_TIMES)
    ):
        return bands
    approx = approximate_chain(session.sim_model, readout)
    for _ in range(_MOST_BANDS if len(times) <= _FEW_TIMES else 1):
        if not (times[:end] > 0).any():
            break
        since = int(np.searchsorted(times, times[end - 1] / _WIDTH))
        try:
            bands.append(TimeBand(session, approx, times[:end], since, readout))
            bands[-1].is_last, session.used_splitting = end == len(times), True
        except CannotSplit as declined:
            note_obstacle(session, declined)
        end = since
    return bands
