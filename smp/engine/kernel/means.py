"""The expected value of every activity over one period, from every regeneration state.

The times in states are the integrated local kernel, and `Kernel.onward` is the global kernel at
infinity (German, Performance Analysis of Communication Systems, 2000). Each row is computed by the
cheapest method that applies: a closed form, uniformization, squaring, or quadrature.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, Sparse, tallied
from smp.engine.batch import Batch
from smp.engine.kernel.dependent import KernelEntries, PeriodIntegrator
from smp.engine.kernel.quadrature import FLOOR, Period
from smp.engine.regeneration.points import Structure
from smp.engine.regeneration.subordinated import subchain_of
from smp.errors import NotExactError, UnevenBatchError
from smp.linalg.connectivity import components, sparse_matrix, transitive_closure

MOST_COMPOUNDED = 1000  # rows whose errors are assumed to add; more errors than that average out
_SERIES_FROM = 12  # states in a level, above which uniformization is used
_DENSE_UP_TO = 60_000  # starts times activities
_AIM = 2e-10  # relative; it is divided among the rows, since their errors add
_FINEST = 2e-12  # what quadrature in floats can reach
_OF_A_FORMULA = 2e-14  # the relative error of a mean in closed form
_MOST_FOR_QUADRATURE = 2000  # states, where uniformization has given up


@dataclass
class Kernel:
    """The expected activities in a period from each regeneration state.

    `values` is an array (batch, row, activity), one sparse matrix, or None for the identity, which
    serves a CTMC. A row may be scaled by any factor. The row of a state with only exponential
    transitions is per unit of time, so that `onward` gives plain rates for it.
    """

    values: Floats | Sparse | None
    error: Floats  # relative, of any entry
    lost: Floats  # absolute, of any entry
    endless: tuple[Indices, Indices] = (np.zeros(0, int),) * 2  # infinite entries: row, activity

    def mix(self, rows: Floats) -> Floats:
        """The total activities in some numbers (batch, row) of periods, save infinite ones."""
        if self.values is None:
            return rows
        if isinstance(self.values, np.ndarray):
            return np.asarray((rows[:, None] @ self.values)[:, 0])
        return np.asarray(rows @ self.values)

    def per_row(self, activities: Floats) -> Floats:
        """The expected reward in a period from each row, given a weight for each activity."""
        if self.values is None:
            return np.atleast_2d(activities)
        if isinstance(self.values, np.ndarray):
            return np.asarray((self.values @ activities[..., None])[..., 0])
        return np.atleast_2d(self.values @ activities.ravel())

    def onward(
        self, driver: Indices, target: Indices, weight: Floats, width: int
    ) -> tuple[Indices, Indices, Floats]:
        """The embedded chain that some transitions make: sources, targets and values by batch."""
        if self.values is None:
            return driver, target, weight
        if not isinstance(self.values, np.ndarray):
            shape = (self.values.shape[1], width)
            product = (self.values @ sparse_matrix(weight[0], driver, target, shape)).tocoo()
            positive = product.data > 0
            return product.row[positive], product.col[positive], product.data[positive][None]
        matrix = self.values @ tallied((self.values.shape[2], width), weight, driver, target)
        positive = matrix > 0
        links = positive[0]
        if len(positive) > 1 and (positive != links).any():
            if not _same_reachability(positive):
                raise UnevenBatchError
            links = positive.any(axis=0)
        rows, columns = links.nonzero()
        return rows, columns, matrix[:, rows, columns]


def _same_reachability(links: Mask) -> bool:
    """Whether the chains of a batch have the same reachability, though some lack a transition."""
    batch, rows, size = links.shape
    if rows > size:  # the columns are not regeneration states, so there is no chain to follow
        return False
    leads: Floats = np.tile(np.eye(size), (batch, 1, 1))
    leads[:, :rows] += links
    leads = transitive_closure(leads)
    return bool((leads == leads[0]).all())


class RowMethods(NamedTuple):
    """The regeneration states, grouped by the method that computes their rows."""

    memoryless: Indices
    lone: Indices  # one clock and nothing else: the period is that clock's length
    lone_clocks: list[int]
    lone_entries: tuple[Indices, Indices, Indices]  # row, activity, and which mean; a firing is 1
    series: list[Indices]  # by uniformization or squaring
    subchains: list[Indices]  # by quadrature


def _row_methods(
    structure: Structure, alive: Mask | None, exact_means: frozenset[int]
) -> RowMethods:
    graph, starts = structure.graph, structure.starts
    starts = starts if alive is None else starts[alive[starts]]
    level, levels = graph.levels
    goes_on = ~structure.renews if alive is None else ~structure.renews & alive[graph.target]
    simple = np.ones(graph.size, bool)
    simple[graph.source[goes_on | (graph.clock < 0)]] = False
    known = [len(clocks) == 1 and clocks[0] in exact_means for clocks in levels]
    is_lone = simple[starts] & np.array(known)[level[starts]]
    lone, rest = starts[is_lone], starts[~is_lone & (level[starts] > 0)]
    lone_clocks = np.array([clocks[0] if clocks else -1 for clocks in levels])[level[lone]]
    crossing = goes_on & (structure.starts_dependent | (level[graph.source] != level[graph.target]))
    visited = np.bincount(level[structure.within_period(rest, alive)], minlength=len(levels))
    visited[level[graph.source[crossing]]] = 0
    large = visited[level[rest]] > _SERIES_FROM
    series = [rest[large & (level[rest] == key)] for key in np.unique(level[rest[large]])]
    subchains = _connected(structure, rest[~large])
    clocks, which = np.unique(lone_clocks, return_inverse=True)
    activities = np.append(lone, structure.firing(lone, lone_clocks))
    entries = np.tile(lone, 2), activities, np.append(which, np.full(len(lone), len(clocks)))
    memoryless = starts[level[starts] == 0]
    return RowMethods(memoryless, lone, clocks.tolist(), entries, series, subchains)


def _connected(structure: Structure, starts: Indices) -> list[Indices]:
    """Regeneration states, in groups whose periods have states in common."""
    graph = structure.graph
    ends = graph.source[structure.carries], graph.target[structure.carries]
    label = components(graph.size, np.concatenate(ends), np.concatenate(ends[::-1]))[starts]
    order = np.argsort(label, kind="stable")
    return np.split(starts[order], np.flatnonzero(np.diff(label[order])) + 1) if len(starts) else []


def kernel_of(
    batch: Batch, alive: Mask | None = None, discount: float = 0.0, by_age: bool = False
) -> Kernel:
    """The kernel of the periods that also end on leaving `alive`.

    Time is discounted at the rate `discount`. If `by_age`, every activity is weighted by the age
    at which it occurs, except in the rows of states with only exponential transitions.
    """
    structure, graph, count = batch.structure, batch.graph, len(batch)
    if graph.is_markov:
        return Kernel(None, np.zeros(count), np.zeros(count))
    key = ("row methods", None if alive is None else alive.tobytes(), batch.exact_means)
    methods = graph.keep(key, lambda: _row_methods(structure, alive, batch.exact_means))
    if count > 1 and (methods.series or not _is_dense(structure)):
        raise UnevenBatchError
    ones, lost = np.ones((len(methods.memoryless), count)), np.zeros(count)
    parts = [KernelEntries(methods.memoryless, methods.memoryless, ones, 0 * ones)]
    integrated, plain = list(methods.subchains), not discount and not by_age
    if not plain:
        integrated += _connected(structure, np.concatenate([methods.lone, *methods.series]))
    elif len(methods.lone):
        parts.append(_of_lone_clocks(batch, methods))
    for starts in methods.series if plain else ():
        if summed := _by_uniformization(batch, starts, alive):
            parts.append(summed[0])
            lost = np.maximum(lost, summed[1])
        else:
            integrated += _connected(structure, starts)
    tolerance = max(_AIM / len(structure.starts), _FINEST)
    for starts in integrated:
        subchain = subchain_of(structure, starts, alive)
        distributions = {clock: batch.distribution(clock) for clock in subchain.clocks}
        period = Period(subchain, distributions, batch.weight, discount=discount)
        part = PeriodIntegrator(batch, period, np.arange(count), tolerance, by_age).entries()
        if by_age:
            part = KernelEntries._make(column[len(column) // 2 :] for column in part)
        parts.append(part._replace(rows=starts[part.rows]))
        if np.count_nonzero(below_floor := np.abs(part.values) + part.errors < FLOOR):
            below_floor &= part.errors > 0
            lost = np.maximum(lost, tolerance * FLOOR * below_floor.any(axis=0))
    kernel = _assembled(structure, parts, lost)
    if integrated and plain:
        kernel.error += _imbalance(batch, kernel, np.concatenate(integrated), alive)
    return kernel


def _is_dense(structure: Structure) -> bool:
    return len(structure.starts) * structure.activities <= _DENSE_UP_TO


def _of_lone_clocks(batch: Batch, methods: RowMethods) -> KernelEntries:
    means = np.ones((len(methods.lone_clocks) + 1, len(batch)))
    for row, clock in enumerate(methods.lone_clocks):
        means[row] = batch.distribution(clock).mean()
    rows, activities, which = methods.lone_entries
    return KernelEntries(rows, activities, means[which], (_OF_A_FORMULA * means)[which])


def _by_uniformization(
    batch: Batch, starts: Indices, alive: Mask | None
) -> tuple[KernelEntries, float] | None:
    """The entries and the probability that they omit, or None if quadrature must be used."""
    from smp.engine.kernel.squaring import sum_samples
    from smp.engine.kernel.uniformization import is_stiff, sum_series

    subchain, summed = subchain_of(batch.structure, starts, alive), None
    if is_stiff(batch.chains[0], subchain):
        with suppress(NotExactError):
            summed = sum_samples(batch.chains[0], subchain)
    try:
        summed = summed or sum_series(batch.chains[0], subchain)
    except NotExactError:
        if len(subchain.states) > _MOST_FOR_QUADRATURE:
            raise
        return None
    values = summed.values[:, None]
    entries = KernelEntries(starts[summed.rows], summed.activities, values, summed.error * values)
    return entries, summed.lost


def _assembled(structure: Structure, parts: list[KernelEntries], lost: Floats) -> Kernel:
    parts = [part for part in parts if len(part.rows)] or parts
    whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
    states, activities, values, errors = whole
    rows, endless = structure.row[states], np.isinf(values)
    kernel, shape = Kernel(None, 0 * lost, lost), (len(structure.starts), structure.activities)
    if np.count_nonzero(endless):
        if (endless != endless[:, :1]).any():
            raise UnevenBatchError
        kernel.endless = rows[endless[:, 0]], activities[endless[:, 0]]
        values, errors = np.where(endless, 0, values), np.where(endless, 0, errors)
    values = np.maximum(values, 0)
    kernel.error += (errors / (values + FLOOR)).max(axis=0, initial=0)
    if _is_dense(structure):
        kernel.values = tallied(shape, values.T, rows, activities)
    else:
        kernel.values = sparse_matrix(values[:, 0], rows, activities, shape)
    return kernel


def _imbalance(batch: Batch, kernel: Kernel, starts: Indices, alive: Mask | None) -> Floats:
    """How far the rows of the embedded chain are from summing to 1, which checks the quadrature."""
    structure = batch.structure
    ends = structure.renews if alive is None else structure.renews | ~alive[batch.graph.target]
    exits = tallied((structure.activities,), batch.weight.compress(ends, 1), structure.driver[ends])
    total = kernel.per_row(exits).take(structure.row[starts], 1)
    return np.asarray(np.abs(total - 1).max(axis=1))
