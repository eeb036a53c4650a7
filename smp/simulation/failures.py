"""The time to the first failure, from runs that go on until then."""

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
from smp.simulation.experiments import Experiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.loop import BINS_PER_OCTAVE, OCTAVES
from smp.simulation.missed_time import missed_time_within
from smp.simulation.models.listed import ListedModel
from smp.simulation.quantities import Estimator, Replicated, estimate


def _pooled(tally: Tally) -> Floats:
    return np.concatenate([tally.sums[5:], tally.visits[0], tally.counts[0]])


class FailureTimes(Estimator):
    """Runs to the first failure. Sums: failed, safe, cut short, time, squared time, histogram."""

    def __init__(self, session: Session, bins: int = 0) -> None:
        sim_model, self.may_escape, self.is_sure = session.sim_model, False, False
        self.key, within = session.passage, None
        if isinstance(sim_model, ListedModel):
            graph, alive = sim_model.graph, sim_model.graph.status != FAILED
            ends = graph.source[alive[graph.source]], graph.target[alive[graph.source]]
            before = reachable(graph.size, *ends, graph.starts)
            self.may_escape, self.is_sure = (
                sim_model.recurrence.may_escape,
                sim_model.recurrence.may_escape and sim_model.sure_to_stall is not None,
            )
            within = before & alive & sim_model.can_fail
        self.missed_time = missed_time_within(sim_model, within)
        if sim_model.may_fail and (bins or not self.is_sure):
            # The histogram is centred on the model's own time scale.
            scale = 256 * session.time_per_event() if bins else 1.0
            job = session.job(codes.FAILURES, 1, 5 + bins)._replace(length=scale)
            self.experiment = Experiment(session, job, lambda tally: tally.sums[:5], _pooled)
            self._cuts = [bins, bins + sim_model.classes]

    @property
    def histogram(self) -> Floats:
        assert self.experiment is not None
        return np.split(self.experiment.pooled, self._cuts)[0]

    def quantities(self) -> dict[Query, Replicated]:
        endless = np.full(BATCHES + 1, np.inf)
        if self.experiment is None:
            return {self.key: Replicated(endless)}
        failed, safe, cut_short, time, _ = leave_one_out(self.experiment.sums).T
        if safe[0] or self.may_escape:
            return {self.key: Replicated(endless, 0.0 if safe[0] or self.is_sure else np.inf)}
        if not failed[0]:
            return {self.key: Replicated(np.full(BATCHES + 1, time[0] / RULE_OF_THREE), np.inf)}
        self.missed_time.update(*np.split(self.experiment.pooled, self._cuts)[1:])
        missed = time[0] / failed[0] * RULE_OF_THREE + self.missed_time.time
        if cut_short[0]:  # such a run might have gone on for any time
            missed = np.inf
        with np.errstate(divide="ignore"):
            return {self.key: Replicated(time / failed, missed / failed[0])}

    def warnings(self) -> list[str]:
        if self.experiment is None or self.is_sure or self.experiment.sums[:, 1].any():
            return []
        failed, _, cut_short, *_ = self.experiment.sums.sum(axis=0)
        name, end = self.key.label, "failure" if self.key is MTSF else "way in"
        if self.may_escape:
            return [
                f"the graph has a way for {name} to be inf, so it is given so, but no run took it"
            ]
        if not failed:
            return [f"a {end} was never seen, so {name} is only a 95% lower bound"]
        message = f"{cut_short:.0f} runs were cut short, so {name} is only a lower bound"
        return [message] * bool(cut_short)

    def lifetime(self, shares: Sequence[float]) -> list[tuple[float, float]]:
        """The mean, the standard deviation and the quantiles, each with its half-width."""
        mean = estimate(self.quantities()[self.key])
        found, experiment = [(float(mean.value), float(mean.error))], self.experiment
        if experiment is None:
            return found * (2 + len(shares))
        failed, safe, cut_short, time, squares = leave_one_out(experiment.sums).T
        if cut_short[0] or not failed[0]:
            return found + [(np.nan, np.nan)] * (1 + len(shares))
        with np.errstate(all="ignore"):
            spread = estimate(
                Replicated(np.sqrt(np.maximum(squares / failed - (time / failed) ** 2, 0)))
            )
        if np.isinf(mean.value):
            found.append(found[0])
        else:
            widest = np.sqrt(spread.value**2 + self.missed_time.squares / failed[0])
            error = spread.error + (widest - spread.value) + np.sqrt(ROUNDING) * mean.value
            found.append((float(spread.value), float(error)))
        runs = failed[0] + safe[0]
        edges = experiment.length * 2.0 ** (
            np.arange(OCTAVES * BINS_PER_OCTAVE + 1) / BINS_PER_OCTAVE - OCTAVES / 2
        )
        edges = np.concatenate([[0], edges[1:-1], [np.inf, np.inf]])
        for share in shares:
            margin = 1.96 * np.sqrt(share * (1 - share) / runs)
            low, middle, high = np.searchsorted(
                np.cumsum(self.histogram) / runs, [share - margin, share, share + margin]
            )
            value = (edges[middle] + edges[middle + 1]) / 2
            error = (
                0.0
                if low == len(self.histogram)
                else np.inf
                if value == np.inf
                else max(edges[high + 1] - value, value - edges[low])
            )
            found.append((float(value), float(error)))
        return found
