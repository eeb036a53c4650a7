"""The mean and standard deviation of the time to system failure.

Both come from mean visits in the embedded chain stopped at failure (Barlow and Proschan,
Mathematical Theory of Reliability, 1965, chapter 5). They are infinite unless failure is certain.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.engine.batch import Batch
from smp.engine.kernel.means import MOST_COMPOUNDED, Kernel, kernel_of
from smp.engine.kernel.quadrature import FLOOR
from smp.errors import AccuracyError
from smp.linalg.connectivity import reachable
from smp.linalg.limits import limit
from smp.model.parts import FAILED
from smp.statespace.measures import Estimate


class TimeToFailure:
    """The process stopped at its first failure, which is the last node of its embedded chain."""

    def __init__(self, batch: Batch, whole: Kernel) -> None:
        self.batch, self.graph, self.structure = batch, batch.graph, batch.structure
        self.alive = self.graph.status != FAILED
        comes_back, self.arrows, self.targets = self.graph.keep("until failure", self._arrangement)
        # The whole kernel serves, unless a period can pass through failure and out again.
        self.kernel = kernel_of(batch, self.alive) if comes_back else whole
        self.chain = self._onward(self.kernel)
        first, alive = batch.first_rows(), self.alive[self.structure.starts]
        self.visits, self.error = self._visits(np.column_stack([first * alive, first @ ~alive]))

    def _arrangement(self) -> tuple[bool, Indices, Indices]:
        graph, structure = self.graph, self.structure
        leaves, enters = self.alive[graph.source], self.alive[graph.target]
        arrows = np.flatnonzero(leaves & (structure.renews | ~enters))
        targets = np.where(
            enters[arrows], structure.row[graph.target[arrows]], len(structure.starts)
        )
        return bool((~leaves & enters & ~structure.renews).any()), arrows, targets.astype(np.int32)

    def _onward(self, kernel: Kernel) -> tuple[Indices, Indices, Floats]:
        driver, weight = self.structure.driver[self.arrows], self.batch.weight[:, self.arrows]
        return kernel.onward(driver, self.targets, weight, len(self.structure.starts) + 1)

    def _visits(self, first: Floats) -> tuple[Floats | None, Floats]:
        """Mean periods from each start, or None if failure is not certain; and their error."""
        (source, target, values), nodes = self.chain, np.arange(first.shape[1])
        if len(nodes) > 64:
            # Most states of a large model lie beyond the first failure.
            roots = np.append(np.flatnonzero(first[0]), nodes[-1])
            nodes = np.flatnonzero(reachable(len(nodes), source, target, roots))
            place = np.full(first.shape[1], -1, np.int32)
            place[nodes] = np.arange(len(nodes))
            used = place[source] >= 0
            source, target, values = place[source[used]], place[target[used]], values[:, used]
        found = limit(len(nodes), source, target, values, first[:, nodes])
        visits = np.zeros_like(first)
        visits[:, nodes] = found.visits
        error = found.error + 2 * min(len(nodes), MOST_COMPOUNDED) * self.kernel.error
        with np.errstate(over="ignore"):
            error += self.kernel.lost * np.where(self.kernel.lost > 0, visits.sum(axis=1), 0)
        self._last = found, visits[:, :-1]
        return None if (found.label[:-1] >= 0).any() else visits[:, :-1], error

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
        """Infinite with an infinite error means finite, but too large for a float."""
        nothing = np.zeros(len(self.batch))
        if self.visits is None:
            lost = self.kernel.lost.max()
            if lost > FLOOR and self._must_fail():
                raise AccuracyError(
                    f"the time to failure is too long to compute: over {1 / lost:.0e} periods"
                )
            return Estimate(nothing + np.inf, nothing)
        with np.errstate(over="ignore", invalid="ignore"):
            value = self._time(self.kernel, self.visits)
            error = np.where(np.isinf(value), np.inf, self.error * value)
        return Estimate(value, np.where(self._endless(self.kernel, self.visits), 0, error))

    def chance(self) -> float:
        """The probability of ever failing, for a batch of one."""
        if self.visits is not None:
            return 1.0
        found = self._last[0]
        return float(found.weights[0, found.label[-1]]) if found.label[-1] >= 0 else 0.0

    def typical_time(self) -> float:
        """A finite time scale, for when the mean is infinite."""
        return float(self.kernel.mix(self._last[1])[0, : self.graph.size] @ self.alive) or 1.0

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
        later, error = self._visits(begun[None])
        assert later is not None
        second = 2 * (half + float(self._time(self.kernel, later)[0])) / mean
        doubt = second * float(3 * self.error[0] + error[0] + 2 * aged.error[0])
        spread = np.sqrt(max(second - 1, 0) * (second - 1 > doubt))
        return float(mean * spread), float(mean * (np.sqrt(spread**2 + 2 * doubt) - spread))
