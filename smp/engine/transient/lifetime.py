"""The distribution of the time to system failure: R(t), its complement, and quantiles.

Where failure is rare and periods are countless, the distribution tends to an exponential (Keilson,
Markov Chain Models: Rarity and Exponentiality, 1979). That is used only once the moments confirm
it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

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
_MOST_SCALES = 16  # solves on ever shorter horizons, each good for seven decades of a small chance
_CUT_OFF = 1e-18  # the far end of a period, which those tables trim
_ALL_BUT = 1 - MARGIN  # a share this near the chance of ever failing is never reached
_SAME_LEVEL = 1 + SAME_SUM  # so that a level which R(t) meets exactly counts as reached
_BRACKETING, _NARROWING = 1e-5, 1e-6  # the accuracy of R(t) in the two stages of a search
_MOST_DOUBT = 1e7  # grid steps, where R(t) is flat


class Quantile(NamedTuple):
    value: float
    error: float


class Lifetime:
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
        """Where rounding in millions of periods would do more harm than the limit distribution."""
        periods = times * self._periods_per_time
        late = periods > 3 * MANY_PERIODS
        if late.any():
            late &= self._exponential_gap() < np.minimum(DRIFT * periods, _LOOSEST_GAP)
        return np.asarray(late)

    def _limit_distribution(self, times: Floats) -> Estimate:
        value = np.exp(-times / self.mean)
        return Estimate(value, self._exponential_gap() * value * (1 + times / self.mean) ** 2)

    def curves(self, times: Floats) -> tuple[Estimate, Estimate]:
        """R(t) and 1 - R(t), neither found from the other."""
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
        return (
            Estimate(stayed, error + ROUNDING * stayed + cut_off),
            Estimate(left, error + ROUNDING * left),
        )

    def _directly(self, times: Floats) -> Floats:
        """R, 1 - R and their error. A tiny chance is lost beside those of later times, so it is
        solved again on a horizon of its own."""
        table, pending = np.full((3, len(times)), np.inf), np.arange(len(times))
        top = np.inf
        for _ in range(_MOST_SCALES):
            is_tight, top = times[pending].max() == top, times[pending].max()
            survival = self._survival(top, _TIGHT if is_tight else 2.0)
            found = np.array(survival.at(times[pending], relative=True))[..., 0]
            if survival.solution.renewal is None:
                return found
            blur = max(survival.resolution(), ROUNDING * found[1].max())
            blur = np.minimum(blur, ROUNDING * found[0] + (found[1] < found[0])) * (found[1] > 0)
            found[2] += blur
            better = found[2] < table[2, pending]
            table[:, pending[better]] = found[:, better]
            unclear = (blur > CURVE_TOLERANCE * found[1] + LEFT_OUT) | (
                (found[1] == 0) & (found[2] > 0)
            )
            pending = pending[unclear & ((times[pending] < top) | (not is_tight))]
            if not len(pending):
                break
        return table

    def _late(self, times: Floats) -> Floats:
        """R, 1 - R and their error, from the hazard so far and then a constant one."""
        value, error = self._limit_distribution(times)
        table = np.array([value, -np.expm1(-times / self.mean), error])
        if (error <= CURVE_TOLERANCE * table[1]).all():
            return table
        marks = MANY_PERIODS / self._periods_per_time * np.array([1.0, *PROBES])
        _, left, own = self._directly(marks)
        # What the first periods add to the constant hazard, which is the same at every mark.
        offsets = -np.log1p(-left) - marks / self.mean
        hazard = offsets[0] + times / self.mean
        doubt = 3 * np.ptp(offsets) * times / marks[0] + own[0] + self._exponential_gap() * hazard
        anchored = np.array([np.exp(-hazard), -np.expm1(-hazard), doubt * np.exp(-hazard)])
        return np.where(anchored[2] < error, anchored, table)

    def _reliability(self, times: Floats, survival: Survival, tolerance: float) -> Estimate:
        late = self._is_late(times)
        values, _, errors = np.array(survival.at(np.where(late, 0, times), tolerance))[..., 0]
        if late.any():
            values[late], errors[late] = self._limit_distribution(times[late])
        return Estimate(values, errors)

    def quantiles(self, shares: Sequence[float]) -> list[Quantile]:
        """The least times by which these shares have failed."""
        mean, wanted = self.mean, 1 - np.array(shares)
        if mean == 0 or not self.chain.graph.failures.size:
            alive = self.curves(np.zeros(1))[0].value[0]
            return [Quantile(0.0 if alive <= level else np.inf, 0.0) for level in wanted]
        if (gap := self._exponential_gap()) < CURVE_TOLERANCE:
            return [Quantile(-mean * np.log(level), gap * mean / level) for level in wanted]
        found = [Quantile(np.inf, 0.0)] * len(wanted)
        chosen = np.flatnonzero(1 - wanted < self.moments.chance() * _ALL_BUT)
        if len(chosen):
            for place, quantile in zip(chosen, self._search(wanted[chosen])):
                found[place] = quantile
        return found

    def _search(self, levels: Floats) -> list[Quantile]:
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
            found = self._reliability(grid.ravel(), survival, _NARROWING)
            values, errors = (part.reshape(grid.shape) for part in found)
            reached = values <= level
            after = np.where(reached.any(axis=1), reached.argmax(axis=1), grid.shape[1] - 1)
            before = np.maximum(after - 1, 0)
            low, high = grid[rows, before], grid[rows, after]
            grid = np.linspace(low, high, 65, axis=1)
        fall = values[rows, before] - values[rows, after]
        with np.errstate(all="ignore"):
            doubt = np.where(fall > 0, np.minimum(errors[rows, after] / fall, _MOST_DOUBT), 0)
        widths = (high - low) * (1 + doubt)
        return [Quantile(*pair) for pair in zip(high.tolist(), widths.tolist())]
