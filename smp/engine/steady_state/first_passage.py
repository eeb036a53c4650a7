"""What accrues until some states are entered, such as the time to system failure.

It comes from mean visits in the embedded chain stopped there (Barlow and Proschan, Mathematical
Theory of Reliability, 1965, chapter 5). It is infinite if a run may go on earning for ever.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by, tallied
from smp.engine.batch import Batch
from smp.engine.kernel.means import MOST_COMPOUNDED, Kernel, kernel_of
from smp.engine.kernel.quadrature import FLOOR
from smp.errors import AccuracyError
from smp.linalg.connectivity import reachable
from smp.linalg.limits import Limit, limit
from smp.model.parts import FAILED
from smp.rounding import ROUNDING
from smp.statespace.measures import Estimate


class StoppedProcess:
    """The process until it leaves `alive`, or else fails: its embedded chain's last node."""

    def __init__(self, batch: Batch, whole: Kernel | None, alive: Mask | None = None) -> None:
        self.batch, self.graph, self.structure = batch, batch.graph, batch.structure
        self.alive = self.graph.status != FAILED if alive is None else alive
        key = "until", None if alive is None else alive.tobytes()
        comes_back, self.transitions, self.targets = self.graph.keep(
            key, lambda: self._arrangement(alive)
        )
        # The whole kernel serves, unless a period can leave those states and come back.
        self.kernel = kernel_of(batch, self.alive) if comes_back or whole is None else whole
        self.chain = self._onward(self.kernel)
        first, lives = batch.first_rows(), self.alive[self.structure.starts]
        first = np.concatenate([first * lives, (first @ ~lives)[:, None]], axis=1)
        self._limit, self._starts, self._passing, self.error = self._visits(first)
        # Mean periods from each start, or None if the process may never stop.
        self.visits = None if np.count_nonzero(self._limit.label[:-1] >= 0) else self._passing

    def _arrangement(self, alive: Mask | None) -> tuple[bool, Indices, Indices]:
        graph, structure = self.graph, self.structure
        if alive is None:
            leaves, enters = (status != FAILED for status in graph.end_statuses)
        else:
            leaves, enters = alive[graph.source], alive[graph.target]
        transitions = np.flatnonzero(leaves & (structure.renews | ~enters))
        targets = np.where(
            enters[transitions], structure.row[graph.target[transitions]], len(structure.starts)
        )
        return (
            bool((~leaves & enters & ~structure.renews).any()),
            transitions,
            targets.astype(np.int32),
        )

    def _onward(self, kernel: Kernel) -> tuple[Indices, Indices, Floats]:
        driver, weight = (
            self.structure.driver[self.transitions],
            self.batch.weight.take(self.transitions, 1),
        )
        return kernel.onward(driver, self.targets, weight, len(self.structure.starts) + 1)

    def _visits(self, first: Floats) -> tuple[Limit, Indices, Floats, Floats]:
        """The limit over the starts that can be reached, those, mean visits, and their error."""
        (source, target, values), nodes = self.chain, np.arange(first.shape[1])
        if len(nodes) > 64:
            # Most states of a large model lie beyond the first failure.
            roots = np.append(np.flatnonzero(first[0]), nodes[-1])
            nodes = np.flatnonzero(reachable(len(nodes), source, target, roots))
            place = np.full(first.shape[1], -1, np.int32)
            place[nodes] = np.arange(len(nodes))
            used = place[source] >= 0
            source, target, values = place[source[used]], place[target[used]], values[:, used]
        found = limit(len(nodes), source, target, values, first.take(nodes, 1), self.batch.options)
        visits = np.zeros(first.shape)
        visits[:, nodes] = found.visits
        error = found.error + 2 * min(len(nodes), MOST_COMPOUNDED) * self.kernel.error
        if self.kernel.has_lost:
            with np.errstate(over="ignore"):
                error += self.kernel.lost * np.where(self.kernel.lost > 0, visits.sum(axis=1), 0)
        return found, nodes[:-1], visits[:, :-1], error

    def _time(self, kernel: Kernel, visits: Floats) -> Floats:
        """The time alive in these numbers of periods."""
        value = kernel.mix(np.where(np.isinf(visits), 0, visits))[:, : self.graph.size] @ self.alive
        return np.where(np.isinf(visits).any(axis=1) | self._endless(kernel, visits), np.inf, value)

    def _endless(self, kernel: Kernel, visits: Floats) -> Mask:
        """Which members can begin a period whose time alive has no finite mean."""
        rows, activities = kernel.endless
        states = activities < self.graph.size
        return np.asarray(visits[:, rows[states][self.alive[activities[states]]]].any(axis=1))

    @cached_property
    def mean(self) -> Estimate:
        """Of the time. Infinite with an infinite error means finite, but too large for a float."""
        return self.total(1.0 * self.alive[None], None)

    def total(self, rates: Floats, impulses: Floats | None) -> Estimate:
        """Of what is earned by time (batch, state) and by transition. NaN if it has no limit."""
        visits, kernel = self._passing, self.kernel
        too_many = np.isinf(visits)
        activity = kernel.mix(np.where(too_many, 0, visits))
        with np.errstate(over="ignore", invalid="ignore"):
            value, size = self._earned(activity, rates, impulses)
            error = self.error * size
            if kernel.has_lost:  # what is below the range of the integrals
                error += kernel.lost * self._earned(0 * activity + 1, rates, impulses)[1]
            if np.count_nonzero(too_many):
                huge = self._earned(kernel.mix(1.0 * too_many), rates, impulses)
                value = np.where(huge[1] > 0, np.inf * huge[0], value)
            error = np.where(np.isfinite(value), error, np.inf)
            if self.visits is not None and not len(kernel.endless[0]):
                return Estimate(value, error)
            trend, is_endless = self._trend(rates, impulses)
            return Estimate(
                np.where(is_endless, np.inf * trend, value), np.where(is_endless, 0, error)
            )

    def _earned(
        self, activity: Floats, rates: Floats, impulses: Floats | None
    ) -> tuple[Floats, Floats]:
        """The sum, and the sum of the sizes of its terms."""
        terms = activity[:, : self.graph.size] * (rates * self.alive)
        if impulses is not None:
            paid = np.flatnonzero(impulses.any(axis=0) & self.alive[self.graph.source])
            flows = activity[:, self.structure.driver[paid]] * self.batch.weight[:, paid]
            terms = np.hstack([terms, flows * impulses[:, paid]])
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)

    def _trend(self, rates: Floats, impulses: Floats | None) -> tuple[Floats, Mask]:
        """The sign of what is earned for ever: in closed classes, or stays with no finite mean."""
        found, kernel, nodes = self._limit, self.kernel, self._starts
        periods = np.zeros_like(self._passing)
        trend: Floats = np.zeros(len(self.batch))
        size: Floats = trend
        if self.visits is None:
            if (lost := kernel.lost.max()) > FLOOR and self._must_fail():
                raise AccuracyError(
                    f"the time to failure is too long to compute: over {1 / lost:.0e} periods"
                )
            label, shares = found.label[:-1], found.stationary[:, :-1]
            lengths = kernel.per_row(self.structure.is_time)
            cycles = tallied(found.weights.shape[1:], shares * lengths[:, nodes], label.clip(0))
            periods[:, nodes] = shares * (found.weights / np.where(cycles > 0, cycles, 1))[:, label]
            trend, size = self._earned(kernel.mix(periods), rates, impulses)
            trend = trend * (np.abs(trend) > (self.error + ROUNDING) * size)
        rows, states = (own[kernel.endless[1] < self.graph.size] for own in kernel.endless)
        stays = ((self._passing + periods)[:, rows] > 0) * (rates * self.alive)[:, states]
        gains, loses = (trend > 0) | (stays > 0).any(axis=1), (trend < 0) | (stays < 0).any(axis=1)
        return 1.0 * gains - loses, (size > 0) | gains | loses

    def chance(self) -> float:
        """The probability of ever failing, for a batch of one."""
        if self.visits is not None:
            return 1.0
        found = self._limit
        return float(found.weights[0, found.label[-1]]) if found.label[-1] >= 0 else 0.0

    def typical_time(self) -> float:
        """A finite time scale, for when the mean is infinite."""
        return float(self.kernel.mix(self._passing)[0, : self.graph.size] @ self.alive) or 1.0

    def _must_fail(self) -> bool:
        graph, failed = self.graph, np.flatnonzero(~self.alive)
        return bool(reachable(graph.size, graph.target, graph.source, failed)[graph.source].all())

    def deviation(self) -> tuple[float, float]:
        """The standard deviation and its error, for a batch of one."""
        mean, structure = float(self.mean.value[0]), self.structure
        if self.visits is None or mean in (0, np.inf):
            return mean, 0.0
        # Half the second moment is the time alive, weighted by the clock on the wall: the age
        # within each period, plus the time at which the period began.
        aged, visits = kernel_of(self.batch, self.alive, by_age=True), self.visits / mean
        memoryless = self.graph.levels[0][structure.starts] == 0
        outflow = sums_by(self.graph.source, self.batch.weight[0], self.graph.size)[
            structure.starts
        ]
        weights = visits / np.where(memoryless & (outflow > 0), outflow, 1)
        with np.errstate(over="ignore"):
            half = float(self._time(aged, weights)[0])
        if half == np.inf:
            return np.inf, 0.0
        source, target, values = self._onward(aged)
        begun = sums_by(target, weights[0, source] * values[0], len(structure.starts) + 1)
        *_, later, error = self._visits(begun[None])
        second = 2 * (half + float(self._time(self.kernel, later)[0])) / mean
        doubt = second * float(3 * self.error[0] + error[0] + 2 * aged.error[0])
        spread = np.sqrt(max(second - 1, 0) * (second - 1 > doubt))
        return float(mean * spread), float(mean * (np.sqrt(spread**2 + 2 * doubt) - spread))
