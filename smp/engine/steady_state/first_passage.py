"""The expected reward until absorption, such as the mean time to system failure.

It comes from the expected visits to each state of the absorbing embedded chain (Barlow and
Proschan, Mathematical Theory of Reliability, 1965, chapter 5). It is infinite if the process may
earn for ever.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by, tallied
from smp.engine.batch import Batch
from smp.engine.kernel.means import MOST_COMPOUNDED, Kernel, kernel_of
from smp.engine.kernel.quadrature import FLOOR
from smp.errors import AccuracyError
from smp.linalg.connectivity import reachable, renumbering
from smp.linalg.limits import Limit, limit
from smp.model.parts import FAILED
from smp.rounding import ROUNDING
from smp.statespace.measures import Estimate


class StoppedProcess:
    """The process until it leaves `alive`, which by default is the states that are not failed.

    The last node of its embedded chain is the absorbing state. `whole` is the kernel of the process
    without absorption, if that is already known.
    """

    def __init__(self, batch: Batch, whole: Kernel | None, alive: Mask | None = None) -> None:
        self.batch, self.graph, self.structure = batch, batch.graph, batch.structure
        self.alive = self.graph.status != FAILED if alive is None else alive
        key = "until", None if alive is None else alive.tobytes()
        comes_back, self.transitions, self.targets = self.graph.keep(key, lambda: self._ends(alive))
        # The kernel without absorption serves, unless a period can leave `alive` and come back.
        self.kernel = kernel_of(batch, self.alive) if comes_back or whole is None else whole
        self.chain = self._onward(self.kernel)
        first, lives = batch.first_rows(), self.alive[self.structure.starts]
        first = np.concatenate([first * lives, (first @ ~lives)[:, None]], axis=1)
        self._limit, self._starts, self._periods, self.error = self._visits(first)
        # The expected periods from each regeneration state, or None if absorption is not certain.
        may_go_on = np.count_nonzero(self._limit.label[:-1] >= 0)
        self.visits = None if may_go_on else self._periods

    def _ends(self, alive: Mask | None) -> tuple[bool, Indices, Indices]:
        """Whether a period can re-enter `alive`; the transitions that end one; their targets."""
        graph, structure = self.graph, self.structure
        if alive is None:
            leaves, enters = (status != FAILED for status in graph.end_statuses)
        else:
            leaves, enters = alive[graph.source], alive[graph.target]
        transitions = np.flatnonzero(leaves & (structure.renews | ~enters))
        rows = structure.row[graph.target[transitions]]
        targets = np.where(enters[transitions], rows, len(structure.starts)).astype(np.int32)
        return bool((~leaves & enters & ~structure.renews).any()), transitions, targets

    def _onward(self, kernel: Kernel) -> tuple[Indices, Indices, Floats]:
        driver = self.structure.driver[self.transitions]
        weight = self.batch.weight.take(self.transitions, 1)
        return kernel.onward(driver, self.targets, weight, len(self.structure.starts) + 1)

    def _visits(self, first: Floats) -> tuple[Limit, Indices, Floats, Floats]:
        """The limit over the reachable nodes, those nodes, the expected visits, and their error."""
        (source, target, values), nodes = self.chain, np.arange(first.shape[1])
        if len(nodes) > 64:
            # Most states of a large model lie beyond the first failure.
            roots = np.append(np.flatnonzero(first[0]), nodes[-1])
            kept = reachable(len(nodes), source, target, roots)
            nodes, index, used = np.flatnonzero(kept), renumbering(kept), kept[source]
            source, target, values = index[source[used]], index[target[used]], values[:, used]
        initial = first.take(nodes, 1)
        limiting = limit(len(nodes), source, target, values, initial, self.batch.options)
        visits = np.zeros(first.shape)
        visits[:, nodes] = limiting.visits
        error = limiting.error + 2 * min(len(nodes), MOST_COMPOUNDED) * self.kernel.error
        if np.count_nonzero(self.kernel.lost):
            with np.errstate(over="ignore"):
                error += self.kernel.lost * np.where(self.kernel.lost > 0, visits.sum(axis=1), 0)
        return limiting, nodes[:-1], visits[:, :-1], error

    def _time(self, kernel: Kernel, visits: Floats) -> Floats:
        """The time before absorption that these numbers of periods contain."""
        value = kernel.mix(np.where(np.isinf(visits), 0, visits))[:, : self.graph.size] @ self.alive
        return np.where(np.isinf(visits).any(axis=1) | self._endless(kernel, visits), np.inf, value)

    def _endless(self, kernel: Kernel, visits: Floats) -> Mask:
        """Which chains can begin a period with an infinite mean time before absorption."""
        rows, activities = kernel.endless
        states = activities < self.graph.size
        return np.asarray(visits[:, rows[states][self.alive[activities[states]]]].any(axis=1))

    @cached_property
    def mean(self) -> Estimate:
        """The mean time to absorption. An infinite error means that it overflows a float."""
        return self.total(1.0 * self.alive[None], None)

    def total(self, rates: Floats, impulses: Floats | None) -> Estimate:
        """The expected reward from rates (batch, state) and impulses; NaN if it has no limit."""
        visits, kernel = self._periods, self.kernel
        too_many = np.isinf(visits)
        activity = kernel.mix(np.where(too_many, 0, visits))
        with np.errstate(over="ignore", invalid="ignore"):
            value, size = self._earned(activity, rates, impulses)
            error = self.error * size
            if np.count_nonzero(kernel.lost):  # entries too small for the quadrature
                error += kernel.lost * self._earned(0 * activity + 1, rates, impulses)[1]
            if np.count_nonzero(too_many):
                huge = self._earned(kernel.mix(1.0 * too_many), rates, impulses)
                value = np.where(huge[1] > 0, np.inf * huge[0], value)
            error = np.where(np.isfinite(value), error, np.inf)
            if self.visits is not None and not len(kernel.endless[0]):
                return Estimate(value, error)
            trend, is_endless = self._trend(rates, impulses)
            value = np.where(is_endless, np.inf * trend, value)
            return Estimate(value, np.where(is_endless, 0, error))

    def _earned(
        self, activity: Floats, rates: Floats, impulses: Floats | None
    ) -> tuple[Floats, Floats]:
        """The reward of these activities, and the sum of the absolute values of its terms."""
        terms = activity[:, : self.graph.size] * (rates * self.alive)
        if impulses is not None:
            paid = np.flatnonzero(impulses.any(axis=0) & self.alive[self.graph.source])
            flows = activity[:, self.structure.driver[paid]] * self.batch.weight[:, paid]
            terms = np.hstack([terms, flows * impulses[:, paid]])
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)

    def _trend(self, rates: Floats, impulses: Floats | None) -> tuple[Floats, Mask]:
        """The sign of any reward that grows without bound, and whether there is such a reward.

        It is earned in a closed class, or in a state whose mean sojourn time is infinite.
        """
        limiting, kernel, nodes = self._limit, self.kernel, self._starts
        periods = np.zeros_like(self._periods)
        trend: Floats = np.zeros(len(self.batch))
        size: Floats = trend
        if self.visits is None:
            if (lost := kernel.lost.max()) > FLOOR and self._must_fail():
                raise AccuracyError(
                    f"the time to failure is too long to compute: over {1 / lost:.0e} periods"
                )
            label, pi = limiting.label[:-1], limiting.stationary[:, :-1]
            lengths = kernel.per_row(self.structure.is_time)
            cycles = tallied(limiting.weights.shape[1:], pi * lengths[:, nodes], label.clip(0))
            periods[:, nodes] = pi * (limiting.weights / np.where(cycles > 0, cycles, 1))[:, label]
            trend, size = self._earned(kernel.mix(periods), rates, impulses)
            trend = trend * (np.abs(trend) > (self.error + ROUNDING) * size)
        rows, states = (part[kernel.endless[1] < self.graph.size] for part in kernel.endless)
        stays = ((self._periods + periods)[:, rows] > 0) * (rates * self.alive)[:, states]
        gains, loses = (trend > 0) | (stays > 0).any(axis=1), (trend < 0) | (stays < 0).any(axis=1)
        return 1.0 * gains - loses, (size > 0) | gains | loses

    def absorption_probability(self) -> float:
        """The probability of eventual absorption, for a batch of one."""
        if self.visits is not None:
            return 1.0
        limiting = self._limit
        return float(limiting.weights[0, limiting.label[-1]]) if limiting.label[-1] >= 0 else 0.0

    def typical_time(self) -> float:
        """A finite time scale, for when the mean is infinite."""
        return float(self.kernel.mix(self._periods)[0, : self.graph.size] @ self.alive) or 1.0

    def _must_fail(self) -> bool:
        graph, failed = self.graph, np.flatnonzero(~self.alive)
        return bool(reachable(graph.size, graph.target, graph.source, failed)[graph.source].all())

    def deviation(self) -> tuple[float, float]:
        """The standard deviation and its error, for a batch of one."""
        mean, structure = float(self.mean.value[0]), self.structure
        if self.visits is None or mean in (0, np.inf):
            return mean, 0.0
        # Half the second moment is the integral of t R(t). Here t is the age within a period, plus
        # the time at which that period began.
        aged, visits = kernel_of(self.batch, self.alive, by_age=True), self.visits / mean
        memoryless = self.graph.levels[0][structure.starts] == 0
        outflow = sums_by(self.graph.source, self.batch.weight[0], self.graph.size)
        outflow = outflow[structure.starts]
        weights = visits / np.where(memoryless & (outflow > 0), outflow, 1)
        with np.errstate(over="ignore"):
            half = float(self._time(aged, weights)[0])
        if half == np.inf:
            return np.inf, 0.0
        source, target, values = self._onward(aged)
        begun = sums_by(target, weights[0, source] * values[0], len(structure.starts) + 1)
        *_, later, error = self._visits(begun[None])
        second = 2 * (half + float(self._time(self.kernel, later)[0])) / mean
        bound = second * float(3 * self.error[0] + error[0] + 2 * aged.error[0])
        spread = np.sqrt(second - 1 if second - 1 > bound else 0.0)
        return float(mean * spread), float(mean * (np.sqrt(spread**2 + 2 * bound) - spread))
