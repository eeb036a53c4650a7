"""Quantiles of the reward over a period, from independent runs.

The confidence interval lies between two order statistics, whose ranks come from the binomial
distribution (Conover, Practical Nonparametric Statistics, 3rd edition, 1999, section 3.2). It holds
for any distribution, with or without atoms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from smp.arrays import Floats, sums_by
from smp.errors import ModelError
from smp.model.queries import Quantile, Query
from smp.rounding import SAME_SUM
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.effort import Size
from smp.simulation.experiments import Experiment, Session
from smp.simulation.quantities import Estimator, Replicated, constant
from smp.simulation.rewards import weights_of

_TAIL = 0.025  # on each side of the interval
_KEPT_TAIL = 1e-15  # totals are kept in full between the order statistics that leave this outside


def _rank(level: float, runs: float, tail: float) -> tuple[float, float]:
    """The ranks, from 1, of the order statistics between which the quantile lies."""
    spread = -special.ndtri(tail) * math.sqrt(runs * level * (1 - level))
    # The normal approximation, with room for the skewness of a small binomial mean.
    skew = special.ndtri(tail) ** 2 / 6
    return math.floor(runs * level - spread - skew), math.ceil(runs * level + spread + skew) + 1


class _Sample(Experiment):
    """The runs' totals as distinct values with their counts.

    Most are far from any quantile that is wanted. Those are only counted, at the end of a range
    that is kept, so that memory hardly grows with the number of runs.
    """

    def __init__(self, session: Session, queries: Sequence[Quantile]) -> None:
        total, self.levels = queries[0].total, [query.level for query in queries]
        readout = session.sim_model.readout(total.rewards)
        weights = np.concatenate(weights_of(readout, total)) / total.horizon
        times = np.append(weights, queries[0].start)
        job = session.job(codes.TOTALS, codes.FIRST_HALF + 1, 0, times=times, length=total.horizon)
        super().__init__(session, job, lambda _: np.zeros(1), detail=self._distinct)
        self.values, self.counts = np.zeros((2, 0))
        self.kept = np.array([[-np.inf, np.inf]])

    def _merged(self, values: Floats, counts: Floats) -> Floats:
        below = np.searchsorted(self.kept[:, 0], values, side="right") - 1
        low, high = self.kept[below.clip(0)].T
        values, which = np.unique(values.clip(low, high), return_inverse=True)
        return np.array([values, sums_by(which, counts)])

    def _distinct(self, tally: Tally) -> Floats:
        if not np.isfinite(tally.sums).all():
            raise ModelError(
                "a mean(...) in a quantile is not finite in every state; guard it with 'if'"
            )
        return self._merged(tally.sums, np.ones(len(tally.sums)))

    def at(self, ranks: Sequence[float]) -> Floats:
        """The order statistics, which are infinite beyond the sample."""
        ends = np.hstack([-np.inf, self.values, np.inf])
        return np.asarray(ends[np.searchsorted(np.append(0, np.cumsum(self.counts)), ranks)])

    def run(self, size: Size) -> None:
        self.details = []
        super().run(size)
        if self.cut_short or not self.details:
            return
        self.values, self.counts = self._merged(
            *np.hstack([[self.values, self.counts], *self.details])
        )
        ranks = (_rank(level, self.counts.sum(), _KEPT_TAIL) for level in sorted(self.levels))
        kept = np.array([self.at(pair) for pair in ranks])
        self.kept = np.column_stack([kept[:, 0], np.maximum.accumulate(kept[:, 1])])


class Quantiles(Estimator):
    experiment: _Sample

    def __init__(self, session: Session, queries: Sequence[Quantile]) -> None:
        self.queries, self.experiment = queries, _Sample(session, queries)

    def _quantile(self, level: float) -> Replicated:
        sample = self.experiment
        if not (runs := float(sample.counts.sum())):
            return constant(np.nan, np.inf)
        middle = max(math.ceil(level * runs * (1 - SAME_SUM)), 1)
        low, high, value = sample.at([*_rank(level, runs, _TAIL), middle]).tolist()
        return constant(value, max(value - low, high - value) + SAME_SUM * abs(value))

    def quantities(self) -> dict[Query, Replicated]:
        return {query: self._quantile(query.level) for query in self.queries}

    def warnings(self) -> list[str]:
        message = f"the budget ended during the first runs for {self.queries[0].label}"
        return [] if len(self.experiment.counts) else [message]
