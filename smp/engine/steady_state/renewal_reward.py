"""Steady-state measures from the embedded Markov chain, by the renewal-reward theorem.

See Çinlar, Introduction to Stochastic Processes, 1975, chapter 10. Each closed class is solved on
its own, so the chain may be reducible or periodic; the results are then long-run averages.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, StateValues, tallied
from smp.engine.batch import Batch
from smp.engine.kernel.means import MOST_COMPOUNDED, kernel_of
from smp.engine.steady_state.first_passage import StoppedProcess
from smp.linalg.limits import limit
from smp.model.parts import FAILED
from smp.statespace.measures import Estimate


class SteadyStateSolution:
    """Long-run averages from the initial state. The first axis of each array is the batch."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.graph, self.structure = batch, batch.graph, batch.structure
        self.kernel = kernel = kernel_of(batch)
        structure, graph = self.structure, self.graph
        count = len(structure.starts)
        if graph.is_markov:
            self.embedded = graph.source, graph.target, batch.weight
        else:
            transitions, driver, target = structure.endings
            self.embedded = kernel.onward(driver, target, batch.weight.take(transitions, 1), count)
        self.limit = limiting = limit(count, *self.embedded, batch.first_rows(), batch.options)
        self.error = limiting.error + (2 * min(count, MOST_COMPOUNDED)) * kernel.error
        self.lost = kernel.lost * count**2
        self.lengths = kernel.per_row(structure.is_time)
        cycles = limiting.by_class(limiting.stationary * self.lengths)
        self.undecided: list[Indices] = []  # groups of states whose fractions of time are undefined
        endless_time = self._infinite_sojourns(cycles)
        if not cycles.all():
            stuck = limiting.label == np.argwhere(cycles == 0)[0, 1]
            raise graph.timeless_loop(structure.starts[stuck])
        # The rate of regenerations in each regeneration state.
        by_class = limiting.weights / cycles
        self.renewal_rates = limiting.stationary * by_class.take(limiting.label, 1)
        self.activity = kernel.mix(self.renewal_rates)
        if endless_time is not None:
            self.activity = self.activity + endless_time

    def _infinite_sojourns(self, cycles: Floats) -> Floats | None:
        """The fractions of time in states with infinite mean sojourns, which fill their class."""
        rows, activities = self.kernel.endless
        if not len(rows):
            return None
        fractions = np.zeros((len(self.batch), self.structure.activities))
        for label in np.unique(self.limit.label[rows]):
            if label >= 0:
                states = np.unique(activities[self.limit.label[rows] == label])
                fractions[:, states] += self.limit.weights[:, label, None] / len(states)
                cycles[:, label] = np.inf
                if len(states) > 1:
                    self.undecided.append(states)
        return fractions

    def _estimate(self, value: Floats, scale: Floats | float = 1.0) -> Estimate:
        return Estimate(value, self.error * np.abs(value) + self.lost * scale)

    def average(self, values: StateValues) -> Estimate:
        """The long-run average of a reward with these rates in the user's states."""
        values, fractions = values.take(self.graph.owner, -1), self.activity[:, : self.graph.size]
        for states in self.undecided:
            differ = np.ptp(values[..., states] * 1.0, axis=-1) != 0
            fractions = np.where(np.reshape(differ, (-1, 1)), np.nan, fractions)
        if values.dtype == bool:
            return self._estimate(np.minimum((fractions * values).sum(axis=1), 1))
        with np.errstate(invalid="ignore"):
            terms = np.where(fractions == 0, 0, fractions * values)
        return Estimate(terms.sum(axis=1), self._estimate(np.abs(terms).sum(axis=1)).error)

    def flow(self, transitions: Indices, activity: Floats | None = None) -> Floats:
        activity = self.activity if activity is None else activity
        driving = activity.take(self.structure.driver[transitions], 1)
        return np.asarray(np.add.reduce(driving * self.batch.weight.take(transitions, 1), 1))

    def frequency(self, transitions: Indices) -> Estimate:
        """The number of these transitions per unit of time."""
        value, driver = self.flow(transitions), self.structure.driver[transitions]
        if any(np.isin(driver, states).any() for states in self.undecided):
            value = value * np.nan
        return self._estimate(value, self._firings)

    @cached_property
    def _firings(self) -> Floats:
        return np.asarray(self.activity[:, self.graph.size :].sum(axis=1))

    def state_probabilities(self) -> Floats:
        graph = self.graph
        fractions = self.activity[:, : graph.size].copy()
        for states in self.undecided:
            if len(set(graph.owner[states].tolist())) > 1:
                fractions[:, states] = np.nan
        return tallied((graph.space.count,), fractions, graph.owner)

    @cached_property
    def _departures(self) -> Floats:
        return self.flow(self.graph.departures)

    def per_outage(self, share: Estimate, states: Mask) -> Estimate:
        """Time in some states for each departure from the up states: the limit of that ratio."""
        time, rate = share.value, self._departures
        if not rate.all():
            # Departures die out, or cycles have no finite mean: count totals rather than rates.
            found, (rows, activities) = self.limit, self.kernel.endless
            cycling = self.flow(self.graph.departures, self.kernel.mix(found.stationary)) > 0
            periods = np.where(cycling[:, None], found.stationary, found.visits)
            # Visits beyond the range of floats leave a ratio that is undefined.
            periods = np.where(np.isinf(periods), np.nan, periods)
            activity = self.kernel.mix(periods)
            total = activity[:, : self.graph.size] @ states
            total[(periods[:, rows[states[activities]]] > 0).any(axis=1) | (time > 0)] = np.inf
            if found.weights.shape[1] > 1:
                total[cycling & np.isfinite(total)] = np.nan
            time = np.where(rate > 0, time, total)
            rate = np.where(rate > 0, rate, self.flow(self.graph.departures, activity))
        with np.errstate(all="ignore"):
            value = time / rate
            lost = self.lost / share.value
            lost[~np.isfinite(lost)] = 0
            return Estimate(value, value * (2 * self.error + lost))

    @cached_property
    def mtsf(self) -> Estimate:
        if not self.graph.keep("fails", lambda: FAILED in self.graph.status):
            return Estimate(np.full(len(self.batch), np.inf), np.zeros(len(self.batch)))
        return StoppedProcess(self.batch, self.kernel).mean
