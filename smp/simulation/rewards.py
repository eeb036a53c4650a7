"""Queries, from independent runs that go on until they are over.

A discount ends each run at an exponential time of its own, which has the same mean effect.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.distributions.families.exponential import Exponential
from smp.expressions.syntax import Node
from smp.model.rewards import TIME
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session
from smp.simulation.jackknife import GROUPS, UNSEEN, leave_one_out
from smp.simulation.quantities import Replicated, Source, name_of
from smp.simulation.missed_time import unseen_within
from smp.statespace.measures import Quantity
from smp.statespace.queries import Query


class AccumulatedRewards(Source):
    """Sums: runs, their worth, their time, and those that would gain or lose for ever."""

    def __init__(self, session: Session, call: Node, query: Query) -> None:
        subject, self.call, self.query = session.subject, call, query
        self.stopping = stopping = subject.stopping(query)
        averaged, counted = subject.readout(query.parts)
        averaged[TIME] = clock = averaged["availability"] + averaged["unavailability"]
        rates, impulses = np.zeros(subject.classes), np.zeros(subject.counters)
        for key, factor in query.terms.items():
            rates, impulses = (
                rates + factor * averaged.get(key, 0),
                impulses + factor * counted.get(key, 0),
            )
        ending = averaged[query.parts[-1]] if query.ending else 0 * clock
        self.most_rate, self.most_impulse = (
            subject.most_of(rates),
            np.abs(impulses).max() + ending.max(),
        )
        self.unseen, self.cuts = unseen_within(subject, stopping.alive), [subject.classes]

        def reduce(tally: Tally) -> Floats:
            ended, stuck = tally.sums[1:].reshape(2, -1)
            worth = tally.time[0] @ rates + tally.counts[0] @ impulses + (ended + stuck) @ ending
            trends = np.append(ended * stopping.trend, stuck @ rates)
            gains, loses = ((~(sign * trends <= 0)).any() for sign in (1, -1))
            return np.array([tally.sums[0], worth, tally.time[0] @ clock, gains, loses], float)

        if stopping.certain is None:
            ends = Exponential(query.discount) if query.discount else None
            job = session.job(codes.REWARDS, 1, 1 + 2 * subject.classes, ends)
            job = job._replace(world=stopping.world, length=query.horizon)
            self.experiment = Experiment(
                session, job, reduce, lambda tally: np.append(tally.visits[0], tally.counts[0])
            )

    def _found(self) -> Replicated:
        query, trend = self.query, self.stopping.trend
        if self.experiment is None:
            return Replicated(np.full(GROUPS + 1, self.stopping.certain))
        runs, worth, time, gains, loses = leave_one_out(self.experiment.sums).T
        if gains[0] or loses[0] or trend.any():
            sign = np.sign(gains[0]) - np.sign(loses[0]) if gains[0] or loses[0] else trend.sum()
            endless = np.inf * np.sign(sign) if sign else np.nan
            return Replicated(np.full(GROUPS + 1, endless), 0.0 if gains[0] or loses[0] else np.inf)
        self.unseen.update(*np.split(self.experiment.pooled, self.cuts))
        longest = min(query.horizon, 1 / query.discount if query.discount else np.inf)
        missed = min(UNSEEN * time[0] / runs[0] + self.unseen.time, UNSEEN * longest)
        pace = max(self.most_rate, abs(worth[0]) / (time[0] or np.inf) * (not query.ending))
        allowance = (missed * pace + UNSEEN * self.most_impulse) / runs[0]
        return Replicated(worth / runs, np.inf if self.experiment.cut_short else allowance)

    def quantities(self) -> dict[Quantity, Replicated]:
        found = self._found()
        is_opposite = self.query.is_opposite
        return {
            self.call: found._replace(replicates=1 - found.replicates) if is_opposite else found
        }

    @property
    def chance(self) -> float:
        """That of the ending, as far as it has been seen."""
        return float(self._found().replicates[0])

    def doubts(self) -> list[str]:
        if self.experiment is None or self.experiment.sums[:, 3:].any():
            return []
        if self.stopping.trend.any():
            return [f"the graph has a way for {name_of(self.call)} to diverge, but no run took it"]
        message = f"some runs for {name_of(self.call)} were not over when the budget ended"
        return [f"{message}, so it has no bound, and may diverge"] * bool(self.experiment.cut_short)
