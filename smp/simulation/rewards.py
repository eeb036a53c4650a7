"""Accumulated rewards, from independent runs that go on until their query is answered.

A discount is simulated by ending each run at an exponential time, which gives the same mean.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.distributions.families.exponential import ExponentialDistribution
from smp.model.queries import Accumulation, Basic, InStates, Query
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, Session, visits_and_counts
from smp.simulation.jackknife import RULE_OF_THREE, leave_one_out
from smp.simulation.missed_time import missed_time_within
from smp.simulation.models.base import Readout
from smp.simulation.quantities import Estimator, Replicated, constant


def weights_of(readout: Readout, query: Accumulation) -> tuple[Floats, Floats]:
    """The reward for a unit of time in each class of states, and for each counter's firing."""
    averaged, counted = readout
    averaged = {**averaged, Basic.TIME: averaged[Basic.UP] + averaged[Basic.NOT_UP]}
    rates, impulses = np.zeros(len(averaged[Basic.UP])), np.zeros(len(counted[Basic.FAILURES]))
    for key, factor in query.terms.items():
        rates = rates + factor * averaged.get(key, 0)
        impulses = impulses + factor * counted.get(key, 0)
    return rates, impulses


class AccumulatedRewards(Estimator):
    """The sums are the runs, their reward, their time, and whether any gains or loses for ever."""

    def __init__(self, session: Session, query: Accumulation) -> None:
        sim_model, self.query = session.sim_model, query
        self.stopping = stopping = sim_model.stopping(query)
        readout = sim_model.readout(query.rewards)
        rates, impulses = weights_of(readout, query)
        averaged = readout.averaged
        clock = averaged[Basic.UP] + averaged[Basic.NOT_UP]
        ending = averaged[InStates(query.ending)] if query.ending else 0 * clock
        self.most_rate = sim_model.most_of(rates)
        self.most_impulse = np.abs(impulses).max() + ending.max()
        self.missed_time = missed_time_within(sim_model, stopping.alive)

        def reduce(tally: Tally) -> Floats:
            (time,), _, (counts,), sums = tally
            ended, stuck = sums[codes.RECORDS :].reshape(2, -1)
            reward = time @ rates + counts @ impulses + (ended + stuck) @ ending
            trends = np.append(ended * stopping.trend, stuck @ rates)
            gains, loses = ((~(sign * trends <= 0)).any() for sign in (1, -1))
            return np.array([sums[codes.RECORD_COUNT], reward, time @ clock, gains, loses], float)

        if stopping.certain is None:
            ends = ExponentialDistribution(query.discount) if query.discount else np.zeros(0)
            job = session.job(codes.REWARDS, 1, codes.RECORDS + 2 * sim_model.classes, times=ends)
            job = job._replace(tables=stopping.tables, length=query.horizon)
            self.experiment = Experiment(session, job, reduce, visits_and_counts)

    def _mean_reward(self) -> Replicated:
        query, trend, experiment = self.query, self.stopping.trend, self.experiment
        if experiment is None:
            return constant(self.stopping.certain or 0.0)
        runs, reward, time, gains, loses = leave_one_out(experiment.sums).T
        has_diverged = gains[0] or loses[0]
        if has_diverged or trend.any():
            sign = np.sign(gains[0]) - np.sign(loses[0]) if has_diverged else trend.sum()
            endless = np.inf * np.sign(sign) if sign else np.nan
            return constant(endless, 0.0 if has_diverged else np.inf)
        self.missed_time.update(*np.split(experiment.pooled, [len(trend)]))
        longest = min(query.horizon, 1 / query.discount if query.discount else np.inf)
        missed = RULE_OF_THREE * time[0] / runs[0] + self.missed_time.time
        missed = min(missed, RULE_OF_THREE * longest)
        rate = max(self.most_rate, 0.0 if query.ending else abs(reward[0]) / (time[0] or np.inf))
        allowance = (missed * rate + RULE_OF_THREE * self.most_impulse) / runs[0]
        return Replicated(reward / runs, np.inf if experiment.cut_short else allowance)

    def quantities(self) -> dict[Query, Replicated]:
        mean, allowance = self._mean_reward()
        return {self.query: Replicated(1 - mean if self.query.is_complement else mean, allowance)}

    @property
    def probability(self) -> float:
        """The probability of the query's ending, as estimated so far."""
        return float(self._mean_reward().replicates[0])

    def warnings(self) -> list[str]:
        if self.experiment is None:
            return []
        *_, gains, loses = self.experiment.sums.sum(axis=0)
        if gains or loses:
            return []
        if self.stopping.trend.any():
            return [f"{self.query.label} diverges on some path, but no run took that path"]
        message = f"the budget ended during runs for {self.query.label}, so it may diverge"
        return [f"{message} and has no error bound"] if self.experiment.cut_short else []
