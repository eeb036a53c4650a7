"""Long-run quantities from experiments: each as jackknife replicates, and an allowance.

The *allowance* widens an interval for what the spread between groups cannot show: an event seen
seldom or never, or a drift that has not died out.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.distributions.base import Distribution
from smp.distributions.families.deterministic import Deterministic
from smp.model.parts import UP
from smp.model.queries import IntervalReliability, Query
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.experiments import Experiment, LongExperiment, Session
from smp.simulation.jackknife import RULE_OF_THREE, STUDENT, half_width, leave_one_out
from smp.simulation.models.listed import ListedModel
from smp.statespace.measures import Estimate

DRIFTING = (
    "the averages were still drifting at the end of the run, and the intervals are widened for it"
)
_BEYOND_CHANCE = 3.3  # standard deviations


class Replicated(NamedTuple):
    replicates: Floats
    allowance: Floats | float = 0.0


def estimate(found: Replicated) -> Estimate:
    return Estimate(found.replicates[0], half_width(found.replicates) + found.allowance)


class Estimator:
    """An experiment and the quantities that it measures."""

    experiment: Experiment | None = None

    def quantities(self) -> dict[Query, Replicated]:
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """Reasons to go on whatever the intervals say, which become warnings if the budget ends."""
        return []

    def remarks(self) -> list[str]:
        """What helps to explain a wide interval, if the budget ends."""
        return []


def drift(early: Floats, late: Floats, times: Floats) -> Floats:
    """For each column, the gap between two halves where chance cannot explain it.

    The sums are (group, column), and `times` is (group, half).
    """
    spans = leave_one_out(times)
    with np.errstate(all="ignore"):
        first = leave_one_out(early) / spans[:, :1]
        gaps = leave_one_out(late) / spans[:, 1:] - first
    chance = _BEYOND_CHANCE / STUDENT * half_width(gaps) + MARGIN * np.abs(first[0])
    return np.where(np.abs(gaps[0]) > chance, np.abs(gaps[0]), 0)


def proportion(sums: Floats, trials: Floats, certain: bool = False) -> Replicated:
    """A share of successes. Its allowance covers the cases of very few successes or failures."""
    with np.errstate(all="ignore"):
        return Replicated(sums / trials, 0.0 if certain else RULE_OF_THREE / trials[0])


class IntervalTrials(Estimator):
    """Intervals tried on a copy of the run. Sums: stayed up, tried."""

    def __init__(self, session: Session, interval: IntervalReliability, variant: int) -> None:
        self.query, sim_model = interval, session.sim_model
        self.certain = isinstance(sim_model, ListedModel) and (
            len(set((sim_model.graph.status == UP)[sim_model.entered].tolist())) == 1
        )
        if interval.start is None:
            gap = max(interval.length / 4, 2 * session.time_per_event())
            job = session.job(codes.LATE_INTERVALS, 4, 2, np.array([interval.length, gap]), variant)
            self.experiment = LongExperiment(session, job, lambda tally: tally.sums)
        else:
            start = (
                interval.start
                if isinstance(interval.start, Distribution)
                else Deterministic(shift=interval.start)
            )
            job = session.job(codes.INTERVALS, 1, 2, start, variant)._replace(
                length=interval.length
            )
            self.experiment = Experiment(session, job, lambda tally: tally.sums)

    def quantities(self) -> dict[Query, Replicated]:
        assert self.experiment is not None
        stayed, tried = leave_one_out(self.experiment.sums).T
        found = proportion(stayed, tried, self.certain)
        return {self.query: found._replace(allowance=1.0) if self.experiment.cut_short else found}


def warnings_of(estimators: Iterable[Estimator]) -> list[str]:
    return [warning for estimator in estimators for warning in estimator.warnings()]
