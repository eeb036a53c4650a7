"""Estimators, which give each quantity as jackknife replicates and an allowance.

The *allowance* widens a confidence interval for what the spread between batches cannot show: an
event that was seen seldom or never, or a drift that has not died out.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.distributions.base import Distribution
from smp.distributions.families.deterministic import DeterministicDistribution
from smp.model.parts import UP
from smp.model.queries import IntervalReliability, Query
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.experiments import Experiment, LongExperiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, STUDENT, half_width, leave_one_out
from smp.simulation.models.listed import ListedModel
from smp.statespace.measures import Estimate

DRIFTING = (
    "the averages were still drifting at the end of the run, and the intervals are widened for it"
)
_BEYOND_CHANCE = 3.3  # standard deviations


class Replicated(NamedTuple):
    replicates: Floats  # the estimate, and then the estimate without each batch
    allowance: Floats | float = 0.0


def constant(value: float, allowance: float = 0.0) -> Replicated:
    """A value that is the same in every replicate."""
    return Replicated(np.full(BATCHES + 1, value), allowance)


def estimate(quantity: Replicated) -> Estimate:
    return Estimate(quantity.replicates[0], half_width(quantity.replicates) + quantity.allowance)


class Estimator:
    """An experiment and the quantities that it measures."""

    experiment: Experiment | None = None

    def quantities(self) -> dict[Query, Replicated]:
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """Reasons to keep simulating, however narrow the intervals. Any that remain are shown."""
        return []

    def least_shortfall(self) -> float:
        """A shortfall that keeps the experiment growing while there are warnings."""
        return 2.0 if self.warnings() else 0.0

    def remarks(self) -> list[str]:
        """Further warnings that explain a wide interval. They are shown if the budget ends."""
        return []


def drift(early: Floats, late: Floats, times: Floats) -> Floats:
    """For each column, the difference between the halves of the runs, or 0 if not significant.

    The sums are (batch, column), and `times` is (batch, half).
    """
    spans = leave_one_out(times)
    with np.errstate(all="ignore"):
        first = leave_one_out(early) / spans[:, :1]
        gaps = leave_one_out(late) / spans[:, 1:] - first
    noise = _BEYOND_CHANCE / STUDENT * half_width(gaps) + MARGIN * np.abs(first[0])
    return np.where(np.abs(gaps[0]) > noise, np.abs(gaps[0]), 0)


def proportion(sums: Floats, trials: Floats, certain: bool = False) -> Replicated:
    """A binomial proportion. Its allowance covers the cases of very few successes or failures."""
    with np.errstate(all="ignore"):
        return Replicated(sums / trials, 0.0 if certain else RULE_OF_THREE / trials[0])


class IntervalTrials(Estimator):
    """Interval reliability, from intervals that are tried on a copy of the trajectory."""

    def __init__(self, session: Session, interval: IntervalReliability, variant: int) -> None:
        self.query, sim_model = interval, session.sim_model
        self.certain = isinstance(sim_model, ListedModel) and (
            len(set((sim_model.graph.status == UP)[sim_model.entered].tolist())) == 1
        )
        start, shape = interval.start, (codes.STEADY_STATE_BINS, codes.INTERVAL_SUMS)
        if start is None:
            gap = max(interval.length / 4, 2 * session.time_per_event())
            times = np.array([interval.length, gap])
            job = session.job(codes.LATE_INTERVALS, *shape, times=times, variant=variant)
            self.experiment = LongExperiment(session, job)
        else:
            start = (
                start if isinstance(start, Distribution) else DeterministicDistribution(shift=start)
            )
            job = session.job(codes.INTERVALS, 1, codes.INTERVAL_SUMS, times=start, variant=variant)
            self.experiment = Experiment(session, job._replace(length=interval.length))

    def quantities(self) -> dict[Query, Replicated]:
        assert self.experiment is not None
        stayed, tried = leave_one_out(self.experiment.sums).T
        replicates, allowance = proportion(stayed, tried, self.certain)
        return {self.query: Replicated(replicates, 1.0 if self.experiment.cut_short else allowance)}


def warnings_of(estimators: Iterable[Estimator]) -> list[str]:
    return [warning for estimator in estimators for warning in estimator.warnings()]
