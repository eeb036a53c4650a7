"""The distribution of the time to system failure: R(t), its complement, and its quantiles.

Where failure is rare and takes very many periods, the distribution tends to an exponential
(Keilson, Markov Chain Models: Rarity and Exponentiality, 1979). That limit is used only if the
coefficient of variation confirms it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Mask
from smp.engine.batch import Batch
from smp.engine.steady_state.first_passage import StoppedProcess
from smp.engine.transient.averages import MANY_PERIODS, PROBES
from smp.engine.transient.kernels import LEFT_OUT
from smp.engine.transient.renewal_equation import DRIFT
from smp.engine.transient.solution import CURVE_TOLERANCE, from_initial
from smp.engine.transient.survival import Survival
from smp.linalg.options import SINGLE_SOLVE, SolverOptions
from smp.model.parts import FAILED
from smp.rounding import MARGIN, ROUNDING, SAME_SUM
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate

_LOOSEST_GAP = 1e-3  # a distribution further than this from the exponential is never replaced by it
_TIGHT = 1 + 1e-6  # an overshoot that only just takes in the horizon
_MOST_SCALES = 16  # solves on ever shorter horizons, each good for seven decades of 1 - R(t)
_CUT_OFF = 1e-18  # the tail of a period that the kernels' tables omit
_ALL_BUT = 1 - MARGIN  # a level this near the probability of ever failing is never reached
_SAME_LEVEL = 1 + SAME_SUM  # so that a level which R(t) meets exactly counts as reached
_BRACKETING, _NARROWING = 1e-5, 1e-6  # the accuracy of R(t) in the two stages of a search
_MOST_ERROR = 1e7  # the largest error of a quantile in grid steps, where R(t) is flat


class Lifetime:
    """The time to the first system failure of a Markov regenerative process."""

    def __init__(self, chain: Chain, options: SolverOptions = SINGLE_SOLVE) -> None:
        self.chain, self.alive, self.options = chain, chain.graph.status != FAILED, options

    @cached_property
    def moments(self) -> StoppedProcess:
        return StoppedProcess(Batch([self.chain], self.options), None)

    @cached_property
    def deviation(self) -> tuple[float, float]:
        return self.moments.deviation()

    @cached_property
    def mean(self) -> float:
        return float(self.moments.mean.value[0])

    @cached_property
    def _periods_per_time(self) -> float:
        visits = self.moments.visits
        return float(visits.sum()) / self.mean if visits is not None and self.mean else 0.0

    def _survival(self, horizon: float, overshoot: float = 2.0) -> Survival:
        return Survival(self.chain, self.alive, from_initial(self.chain), horizon, overshoot)

    def _exponential_gap(self) -> float:
        """A bound on the distance from an exponential distribution, where failure is rare."""
        is_rare = 0 < self.mean < np.inf and self._periods_per_time * self.mean >= MANY_PERIODS
        if self.chain.graph.is_markov or not is_rare:
            return np.inf
        deviation, error = self.deviation
        return 10 * (abs(deviation / self.mean - 1) + error / self.mean)

    def _is_late(self, times: Floats) -> Mask:
        """The times at which the exponential limit is more accurate than a direct solution."""
        periods = times * self._periods_per_time
        late = periods > 3 * MANY_PERIODS
        if late.any():
            late &= self._exponential_gap() < np.minimum(DRIFT * periods, _LOOSEST_GAP)
        return np.asarray(late)

    def _limit_distribution(self, times: Floats) -> Estimate:
        value = np.exp(-times / self.mean)
        return Estimate(value, self._exponential_gap() * value * (1 + times / self.mean) ** 2)

    def curves(self, times: Floats) -> tuple[Estimate, Estimate]:
        """R(t) and 1 - R(t), each computed directly."""
        if not self.chain.graph.failures.size:
            first = from_initial(self.chain)[0]
            stayed, left = (np.full(len(times), first @ s) for s in (self.alive, ~self.alive))
            return Estimate(stayed, 0 * times), Estimate(left, 0 * times)
        late = self._is_late(times)
        table = np.empty((3, len(times)))
        if late.any():
            table[:, late] = self._late(times[late])
        if not late.all():
            table[:, ~late] = self._directly(times[~late])
        stayed, left, error = table
        cut_off = 0.0 if self.chain.graph.is_markov else _CUT_OFF
        reliability = Estimate(stayed, error + ROUNDING * stayed + cut_off)
        return reliability, Estimate(left, error + ROUNDING * left)

    def _directly(self, times: Floats) -> Floats:
        """R(t), 1 - R(t) and their error, from the Markov renewal equation.

        A tiny value of 1 - R(t) is lost in the rounding of later values, so it is solved again with
        a shorter horizon.
        """
        table, pending = np.full((3, len(times)), np.inf), np.arange(len(times))
        top = np.inf
        for _ in range(_MOST_SCALES):
            is_tight, top = times[pending].max() == top, times[pending].max()
            survival = self._survival(top, _TIGHT if is_tight else 2.0)
            values = np.array(survival.at(times[pending], relative=True))[..., 0]
            if survival.solution.renewal is None:
                return values
            noise = max(survival.resolution(), ROUNDING * values[1].max())
            noise = np.minimum(noise, ROUNDING * values[0] + (values[1] < values[0]))
            noise *= values[1] > 0
            values[2] += noise
            better = values[2] < table[2, pending]
            table[:, pending[better]] = values[:, better]
            unclear = noise > CURVE_TOLERANCE * values[1] + LEFT_OUT
            unclear |= (values[1] == 0) & (values[2] > 0)
            pending = pending[unclear & ((times[pending] < top) | (not is_tight))]
            if not len(pending):
                break
        return table

    def _late(self, times: Floats) -> Floats:
        """R(t), 1 - R(t) and their error, from the early cumulative hazard and a constant rate."""
        value, error = self._limit_distribution(times)
        table = np.array([value, -np.expm1(-times / self.mean), error])
        if (error <= CURVE_TOLERANCE * table[1]).all():
            return table
        marks = MANY_PERIODS / self._periods_per_time * np.array([1.0, *PROBES])
        _, left, early_error = self._directly(marks)
        # What the first periods add to the constant hazard, which is the same at every mark.
        offsets = -np.log1p(-left) - marks / self.mean
        hazard = offsets[0] + times / self.mean
        bound = 3 * np.ptp(offsets) * times / marks[0] + early_error[0]
        bound += self._exponential_gap() * hazard
        anchored = np.array([np.exp(-hazard), -np.expm1(-hazard), bound * np.exp(-hazard)])
        return np.where(anchored[2] < error, anchored, table)

    def _reliability(self, times: Floats, survival: Survival, tolerance: float) -> Estimate:
        late = self._is_late(times)
        values, _, errors = np.array(survival.at(np.where(late, 0, times), tolerance))[..., 0]
        if late.any():
            values[late], errors[late] = self._limit_distribution(times[late])
        return Estimate(values, errors)

    def quantiles(self, probabilities: Sequence[float]) -> list[tuple[float, float]]:
        """The earliest times at which 1 - R(t) reaches these probabilities, with their errors."""
        mean, wanted = self.mean, 1 - np.array(probabilities)
        if mean == 0 or not self.chain.graph.failures.size:
            alive = self.curves(np.zeros(1))[0].value[0]
            return [(0.0 if alive <= level else np.inf, 0.0) for level in wanted]
        if (gap := self._exponential_gap()) < CURVE_TOLERANCE:
            return [(-mean * np.log(level), gap * mean / level) for level in wanted]
        result = [(np.inf, 0.0)] * len(wanted)
        chosen = np.flatnonzero(1 - wanted < self.moments.absorption_probability() * _ALL_BUT)
        if len(chosen):
            for index, quantile in zip(chosen, self._search(wanted[chosen])):
                result[index] = quantile
        return result

    def _search(self, levels: Floats) -> list[tuple[float, float]]:
        top = 2 * self.mean if self.mean < np.inf else self.moments.typical_time()
        for _ in range(40):
            survival = self._survival(top)
            survival.solution.budget /= 20
            if self._reliability(np.array([top]), survival, _BRACKETING).value[0] <= levels.min():
                break
            top *= 4
        rows, level = np.arange(len(levels)), levels[:, None] * _SAME_LEVEL
        grid = np.tile(np.append(0, top * 4.0 ** np.arange(-15, 1)), (len(levels), 1))
        for _ in range(5):
            reliability = self._reliability(grid.ravel(), survival, _NARROWING)
            values, errors = (part.reshape(grid.shape) for part in reliability)
            reached = values <= level
            after = np.where(reached.any(axis=1), reached.argmax(axis=1), grid.shape[1] - 1)
            before = np.maximum(after - 1, 0)
            low, high = grid[rows, before], grid[rows, after]
            grid = np.linspace(low, high, 65, axis=1)
        fall = values[rows, before] - values[rows, after]
        with np.errstate(all="ignore"):
            steps = np.where(fall > 0, np.minimum(errors[rows, after] / fall, _MOST_ERROR), 0)
        widths = (high - low) * (1 + steps)
        return list(zip(high.tolist(), widths.tolist()))
