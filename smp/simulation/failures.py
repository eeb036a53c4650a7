"""The time to first failure, from independent runs that go on until they fail."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats
from smp.linalg.connectivity import reachable
from smp.model.parts import FAILED
from smp.model.queries import MTSF, Query
from smp.rounding import ROUNDING
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session, visits_and_counts
from smp.simulation.jackknife import NORMAL_95, RULE_OF_THREE, leave_one_out
from smp.simulation.loop import BINS_PER_OCTAVE, OCTAVES
from smp.simulation.missed_time import missed_time_within
from smp.simulation.models.listed import ListedModel
from smp.simulation.quantities import Estimator, Replicated, constant, estimate


def _moments(tally: Tally) -> Floats:
    return tally.sums[: codes.HISTOGRAM]


def _pooled(tally: Tally) -> Floats:
    return np.append(tally.sums[codes.HISTOGRAM :], visits_and_counts(tally))


class FailureTimes(Estimator):
    """The mean time to failure and, with `bins` for a histogram, its distribution."""

    may_escape = False  # whether the graph has a path on which the system never fails
    is_sure = False  # whether such a path is sure to have a probability above 0

    def __init__(self, session: Session, bins: int = 0) -> None:
        sim_model, self.query, within = session.sim_model, session.passage, None
        if isinstance(sim_model, ListedModel):
            graph, alive = sim_model.graph, sim_model.graph.status != FAILED
            ends = graph.source[alive[graph.source]], graph.target[alive[graph.source]]
            within = reachable(graph.size, *ends, graph.starts) & alive & sim_model.can_fail
            self.may_escape = sim_model.recurrence.may_escape
            self.is_sure = self.may_escape and sim_model.sure_to_stall is not None
        self.missed_time = missed_time_within(sim_model, within)
        self._cuts = [bins, bins + sim_model.classes]
        if sim_model.may_fail and (bins or not self.is_sure):
            # The histogram is centred on the model's own time scale.
            scale = 256 * session.time_per_event() if bins else 1.0
            job = session.job(codes.FAILURES, 1, codes.HISTOGRAM + bins, length=scale)
            self.experiment = Experiment(session, job, _moments, _pooled)

    def _mean(self) -> Replicated:
        if self.experiment is None:
            return constant(np.inf)
        failed, safe, cut_short, time, _ = leave_one_out(self.experiment.sums).T
        if safe[0] or self.may_escape:
            return constant(np.inf, 0.0 if safe[0] or self.is_sure else np.inf)
        if not failed[0]:
            return constant(time[0] / RULE_OF_THREE, np.inf)
        _, visits, counts = np.split(self.experiment.pooled, self._cuts)
        self.missed_time.update(visits, counts)
        missed = time[0] / failed[0] * RULE_OF_THREE + self.missed_time.time
        with np.errstate(divide="ignore"):  # a run that was cut short might have lasted any time
            return Replicated(time / failed, np.inf if cut_short[0] else missed / failed[0])

    def quantities(self) -> dict[Query, Replicated]:
        return {self.query: self._mean()}

    def warnings(self) -> list[str]:
        if self.experiment is None or self.is_sure:
            return []
        failed, safe, cut_short, *_ = self.experiment.sums.sum(axis=0)
        name, event = self.query.label, "failure" if self.query is MTSF else "passage"
        if safe:
            return []
        if self.may_escape:
            return [f"{name} is given as inf since some path has no {event}, but no run took it"]
        if not failed:
            return [f"a {event} was never seen, so {name} is only a 95% lower bound"]
        message = f"{cut_short:.0f} runs were cut short, so {name} is only a lower bound"
        return [message] if cut_short else []

    def lifetime(self, levels: Sequence[float]) -> list[tuple[float, float]]:
        """The mean, the standard deviation and the quantiles, each with its half-width."""
        mean, experiment = estimate(self._mean()), self.experiment
        pairs = [(float(mean.value), float(mean.error))]
        if experiment is None:
            return pairs * (2 + len(levels))
        failed, safe, cut_short, time, squares = leave_one_out(experiment.sums).T
        if cut_short[0] or not failed[0]:
            return pairs + [(np.nan, np.nan)] * (1 + len(levels))
        with np.errstate(all="ignore"):
            variance = np.maximum(squares / failed - (time / failed) ** 2, 0)
            spread = estimate(Replicated(np.sqrt(variance)))
        if np.isinf(mean.value):
            pairs.append(pairs[0])
        else:
            widest = np.sqrt(spread.value**2 + self.missed_time.squares / failed[0])
            error = spread.error + (widest - spread.value) + np.sqrt(ROUNDING) * mean.value
            pairs.append((float(spread.value), float(error)))
        histogram, runs = np.split(experiment.pooled, self._cuts)[0], failed[0] + safe[0]
        return pairs + [_quantile(histogram, experiment.length, runs, level) for level in levels]


def _quantile(histogram: Floats, scale: float, runs: float, level: float) -> tuple[float, float]:
    """A quantile from the logarithmic histogram, with a half-width from the order statistics."""
    octaves = np.arange(1, len(histogram)) / BINS_PER_OCTAVE - OCTAVES / 2
    edges = np.concatenate([[0], scale * 2.0**octaves, [np.inf, np.inf]])
    margin = NORMAL_95 * np.sqrt(level * (1 - level) / runs)
    levels = [level - margin, level, level + margin]
    low, middle, high = np.searchsorted(np.cumsum(histogram) / runs, levels)
    value = float(edges[middle] + edges[middle + 1]) / 2
    if value == np.inf:
        return value, 0.0 if low == len(histogram) else np.inf
    return value, float(max(edges[high + 1] - value, value - edges[low]))
