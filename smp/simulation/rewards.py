"""Queries, from independent runs that go on until they are over.

A discount ends each run at an exponential time of its own, which has the same mean effect.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.distributions.families.exponential import Exponential
from smp.model.queries import Accumulation, Basic, InStates, Query
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, leave_one_out
from smp.simulation.missed_time import missed_time_within
from smp.simulation.quantities import Estimator, Replicated


class AccumulatedRewards(Estimator):
    """Sums: runs, their worth, their time, and those that would gain or lose for ever."""

    def __init__(self, session: Session, query: Accumulation) -> None:
        sim_model, self.query = session.sim_model, query
        self.stopping = stopping = sim_model.stopping(query)
        averaged, counted = sim_model.readout(query.rewards)
        averaged[Basic.TIME] = clock = averaged[Basic.UP] + averaged[Basic.NOT_UP]
        rates, impulses = np.zeros(sim_model.classes), np.zeros(sim_model.counters)
        for key, factor in query.terms.items():
            rates, impulses = (
                rates + factor * averaged.get(key, 0),
                impulses + factor * counted.get(key, 0),
            )
        ending = averaged[InStates(query.ending)] if query.ending else 0 * clock
        self.most_rate, self.most_impulse = (
            sim_model.most_of(rates),
            np.abs(impulses).max() + ending.max(),
        )
        self.missed_time, self.cuts = (
            missed_time_within(sim_model, stopping.alive),
            [sim_model.classes],
        )

        def reduce(tally: Tally) -> Floats:
            ended, stuck = tally.sums[1:].reshape(2, -1)
            worth = tally.time[0] @ rates + tally.counts[0] @ impulses + (ended + stuck) @ ending
            trends = np.append(ended * stopping.trend, stuck @ rates)
            gains, loses = ((~(sign * trends <= 0)).any() for sign in (1, -1))
            return np.array([tally.sums[0], worth, tally.time[0] @ clock, gains, loses], float)

        if stopping.certain is None:
            ends = Exponential(query.discount) if query.discount else None
            job = session.job(codes.REWARDS, 1, 1 + 2 * sim_model.classes, ends)
            job = job._replace(tables=stopping.tables, length=query.horizon)
            self.experiment = Experiment(
                session, job, reduce, lambda tally: np.append(tally.visits[0], tally.counts[0])
            )

    def _found(self) -> Replicated:
        query, trend = self.query, self.stopping.trend
        if self.experiment is None:
            return Replicated(np.full(BATCHES + 1, self.stopping.certain))
        runs, worth, time, gains, loses = leave_one_out(self.experiment.sums).T
        if gains[0] or loses[0] or trend.any():
            sign = np.sign(gains[0]) - np.sign(loses[0]) if gains[0] or loses[0] else trend.sum()
            endless = np.inf * np.sign(sign) if sign else np.nan
            return Replicated(
                np.full(BATCHES + 1, endless), 0.0 if gains[0] or loses[0] else np.inf
            )
        self.missed_time.update(*np.split(self.experiment.pooled, self.cuts))
        longest = min(query.horizon, 1 / query.discount if query.discount else np.inf)
        missed = min(
            RULE_OF_THREE * time[0] / runs[0] + self.missed_time.time, RULE_OF_THREE * longest
        )
        pace = max(self.most_rate, abs(worth[0]) / (time[0] or np.inf) * (not query.ending))
        allowance = (missed * pace + RULE_OF_THREE * self.most_impulse) / runs[0]
        return Replicated(worth / runs, np.inf if self.experiment.cut_short else allowance)

    def quantities(self) -> dict[Query, Replicated]:
        found = self._found()
        is_opposite = self.query.is_opposite
        return {
            self.query: found._replace(replicates=1 - found.replicates) if is_opposite else found
        }

    @property
    def chance(self) -> float:
        """That of the ending, as far as it has been seen."""
        return float(self._found().replicates[0])

    def warnings(self) -> list[str]:
        if self.experiment is None or self.experiment.sums[:, 3:].any():
            return []
        if self.stopping.trend.any():
            return [f"the graph has a way for {self.query.label} to diverge, but no run took it"]
        message = f"some runs for {self.query.label} were not over when the budget ended"
        return [f"{message}, so it has no bound, and may diverge"] * bool(self.experiment.cut_short)
