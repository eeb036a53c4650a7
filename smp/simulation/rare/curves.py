"""Transient curves by splitting, at the times by which plain runs see too few failures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smp.arrays import Floats
from smp.model.parts import DOWN
from smp.model.queries import Basic
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session, sums_of
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.models.base import CannotSplit, Readout
from smp.simulation.precision import shortfall
from smp.simulation.quantities import Estimator, Replicated, estimate
from smp.simulation.rare import splitting
from smp.simulation.rare.approximation import ApproximateChain, approximate_chain
from smp.statespace.ages import uses_ages
from smp.statespace.curves import TransientValues
from smp.statespace.measures import Estimate

SELDOM = 0.03  # the unreliability below which plain runs see too few failures
_MOST_BANDS, _WIDTH = 6, 2.0  # the times of a band are within this factor
_FEW_TIMES = 20  # more times than this are taken to be a plot, where only large values show


def _until(session: Session, approx: ApproximateChain, end: float) -> ApproximateChain:
    """The chain with each ageing clock's rate capped at its mean hazard up to `end`.

    That needs every age to be the time that has passed, so other models are left as they are.
    """
    if uses_ages(session.sim_model.model):
        return approx
    table = session.sim_model.distributions
    rates, factors = table.rates(), np.ones(len(table.timers) + 1)  # the last is for plain rates
    for clock, distribution in table.ageing.items():
        hazard = np.float64(distribution.cumulative_hazard(end))
        with np.errstate(all="ignore"):
            factors[clock] = np.fmin(hazard / end / rates[clock], 1)
        if not hazard and distribution.density(end):  # too small to compute, but not 0
            factors[clock] += MARGIN
    return replace(approx, rates=approx.rates * factors[approx.distributions])


class TimeBand(Estimator):
    """Splitting towards a failure by the last of `times`. It serves those from index `since`."""

    experiment: Experiment
    is_last = False  # whether this band reaches the last time that was asked for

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
        tables, counters = sim_model.with_hazards(tables), readout.counters
        shape = (len(times), values.shape[1], sim_model.counters, 0)
        job = session.job(codes.CURVES, 0, 0, times=times, tables=tables, shape=shape)
        columns = list(range(len(readout.rewards)))
        self.setup = splitting.Splitting(session, _until(session, approx, times[-1]), columns, job)

        def reduce(tally: Tally) -> Floats:
            """By time: first failures so far, the runs up, those not up, and each reward so far."""
            sums = self.setup.sections(tally.sums)
            ends = sums.at_ends.reshape(len(times), -1) @ values[: codes.MEASURE_VALUES].T
            gains = np.column_stack([tally.time @ values.T, tally.counts @ counters.T])
            return np.column_stack([np.cumsum(sums.failures), ends, np.cumsum(gains, axis=0)])

        self.experiment = Experiment(session, self.setup.job, reduce, sums_of)
        self.experiment.begin(session.effort.budget / 4)
        if self.experiment.cut_short:
            raise CannotSplit(splitting.TOO_MANY_RETRIALS)
        self.only_fails = not (approx.status == DOWN).any() and not approx.leaks.any()

    def curves(self) -> list[Replicated]:
        """Unreliability, unavailability, then the averages. A value never seen has no bound."""
        failed, up, down, *totals = np.moveaxis(leave_one_out(self.experiment.sums), -1, 0)
        runs = leave_one_out(np.full(BATCHES, self.experiment.replications))[:, None]
        # Splitting does not seek the complement of a common event, so three runs may be missed.
        errors = self.setup.relative_errors(self.experiment.pooled) + RULE_OF_THREE / runs[0]
        errors = np.append(errors[[len(self.readout.averaged), codes.NOT_UP_VALUE]], errors)
        with np.errstate(all="ignore"):
            time = totals[codes.UP_VALUE] + totals[codes.NOT_UP_VALUE]
            curves = [failed / runs, down / (up + down), *(total / time for total in totals)]
            of_failed, of_down, of_uptime, of_downtime, *others = (
                np.where(c[0] != 0, splitting.splitting_allowance(c) + np.abs(c[0]) * e, np.inf)
                for c, e in zip(curves, errors)
            )
        of_uptime = np.minimum(of_uptime, of_downtime)  # it is the complement of the downtime
        return list(map(Replicated, curves, [of_failed, of_down, of_uptime, of_downtime, *others]))

    def shortfall(self, precision: float) -> float:
        """The worst shortfall of the unreliability in this band, and of the user's measures."""
        failed, _, *averages = map(estimate, self.curves())
        gaps = [
            shortfall(value[-1], error[-1], precision)
            for reward, (value, error) in zip(self.readout.rewards, averages)
            if self.is_last and value[-1] and not isinstance(reward, Basic)
        ]
        first = self.since if len(self.times) <= _FEW_TIMES else -1
        seen = np.append(failed.value[first:-1] > 0, True)
        gaps.append(shortfall(failed.value[first:][seen], failed.error[first:][seen], precision))
        return max(*gaps, self.least_shortfall())

    def warnings(self) -> list[str]:
        failed, *_ = self.experiment.sums[:, -1].T
        message = splitting.FEW_WEIGHTS.format(f"the unreliability at t = {self.times[-1]:g}")
        return [message] if splitting.few_batches_dominate(failed) else []

    def sharpened(
        self, plain: TransientValues, unreliability: Estimate
    ) -> tuple[TransientValues, Estimate]:
        """The curves of the plain runs, with this band's values wherever those are much sharper."""
        failed, down, *averages = map(estimate, self.curves())
        bounds = np.minimum.accumulate((failed.value + failed.error)[::-1])[::-1]
        failed = Estimate(failed.value, np.minimum(failed.error, bounds))
        if self.only_fails:
            down = Estimate(down.value, np.minimum(down.error, np.maximum(bounds, down.value)))

        def better(old: Estimate, new: Estimate, always: bool = False) -> Estimate:
            value, error, count = old.value.copy(), old.error + 0 * old.value, len(self.times)
            chosen = 3 * new.error < error[:count]
            if always:
                chosen[self.since :] |= new.value[self.since :] > 0
            value[:count][chosen], error[:count][chosen] = new.value[chosen], new.error[chosen]
            return Estimate(value, error)

        by_reward = dict(zip(self.readout.rewards, averages))
        merged = {key: better(old, by_reward[key]) for key, old in plain.averages.items()}
        up = better(plain.up, Estimate(1 - down.value, down.error))
        values = TransientValues(up, better(plain.not_up, down), plain.states, merged)
        return values, better(unreliability, failed, always=True)


def bands_for(session: Session, times: Floats, readout: Readout, seen: Estimate) -> list[TimeBand]:
    """Bands from the latest times to the earliest. `seen` is the unreliability from plain runs."""
    bands: list[TimeBand] = []
    end, is_plot = int(np.searchsorted(seen.value, SELDOM)), len(times) > _FEW_TIMES
    if not (session.sim_model.may_fail and times[:end].any()) or (is_plot and end < len(times)):
        return bands
    approx = approximate_chain(session.sim_model, readout)
    for _ in range(1 if is_plot else _MOST_BANDS):
        if not times[:end].any():
            break
        since = int(np.searchsorted(times, times[end - 1] / _WIDTH))
        with splitting.attempt_splitting(session):
            bands.append(TimeBand(session, approx, times[:end], since, readout))
            bands[-1].is_last = end == len(times)
        end = since
    return bands
