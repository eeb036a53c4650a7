"""The chain of nodes as matrices, put together from the rows of every mode."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from smp.arrays import Floats, Sparse
from smp.engine.ages.axes import Grid
from smp.engine.ages.modes import AxisKey
from smp.engine.ages.rows import RowIntegrator, Rows
from smp.engine.ages.segments import QuadratureRule
from smp.engine.ages.sojourn import SojournChain
from smp.errors import ModelError
from smp.workers import cores, in_order, pool

Points = tuple[int, Floats, Floats | None]  # a mode, points (row, axis), and their times to go
_ROWS_AT_ONCE = 400  # so that the arrays of a batch stay in the cache
_WORTH_THREADS = 1000  # rows


class NodeChain:
    """The rows of some points, in the order given. `width` counts the nodes that they may reach."""

    def __init__(
        self,
        grid: Grid,
        routes: Sequence[SojournChain],
        rule: QuadratureRule,
        points: Iterable[Points],
        slabs: Floats | None = None,
    ) -> None:
        self.graph, self.width = grid.process.graph, grid.count
        batches = [
            (
                routes[mode],
                own[k : k + _ROWS_AT_ONCE],
                None if to_go is None else to_go[k : k + _ROWS_AT_ONCE],
            )
            for mode, own, to_go in points
            for k in range(0, len(own), _ROWS_AT_ONCE)
        ]
        *firsts, self.size = np.cumsum([0, *(len(own) for _, own, _ in batches)]).tolist()

        def rows_of(number: int) -> Rows:
            route, own, to_go = batches[number]
            if route.mode.leaving or to_go is not None:
                with np.errstate(all="ignore"):  # what overflows is refused later, by name
                    return RowIntegrator(grid, route, own, rule, to_go, slabs).result()
            return _at_rest(route.mode.state, firsts[number], len(own))

        # numpy lets go of the interpreter for large arrays, so threads can share the batches.
        with pool(None, cores() if self.size > _WORTH_THREADS else 1, threads=True) as threads:
            self.parts = list(zip(firsts, in_order(rows_of, range(len(batches)), threads)))
        self.work = sum(rows.work for _, rows in self.parts)
        self.gone = np.concatenate([rows.gone for _, rows in self.parts])
        self.lost = np.hstack([rows.lost for _, rows in self.parts])

    def _matrix(self, name: str, width: int) -> Sparse:
        blocks = []
        for _, rows in self.parts:
            entries = [[np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)]]
            for *places, values in getattr(rows, name):
                whole = np.zeros(values.shape, np.int32)
                entries.append(
                    [*((whole + own.astype(np.int32)).ravel() for own in places), values.ravel()]
                )
            getattr(rows, name).clear()
            row, column, values = map(np.concatenate, zip(*entries))
            block = sparse.coo_array((values, (row, column)), shape=(len(rows.gone), width))
            block.has_canonical_format = True  # sorting would cost more than the few duplicates do
            blocks.append(block.tocsr())
        matrix = sparse.vstack(blocks, format="csr")
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def onward(self) -> Sparse:
        return self._matrix("onward", self.width)

    @cached_property
    def activities(self) -> Sparse:
        """The times in the states, and then the counts of the transitions."""
        return self._matrix("activities", self.graph.size + len(self.graph.source))

    @cached_property
    def present(self) -> Sparse:
        """The chance of each state at the horizon, in a sojourn that has not ended."""
        return self._matrix("present", self.graph.size)

    def _whole(self, first: int, values: Floats) -> Floats:
        whole = np.zeros(self.size)
        whole[first : first + len(values)] = values
        return whole

    def beyond(self, key: AxisKey) -> Floats:
        """Each row's chance of landing past the end of an axis."""
        parts = (self._whole(first, r.beyond[key]) for first, r in self.parts if key in r.beyond)
        return sum(parts, np.zeros(self.size))

    def troubles(self) -> list[tuple[Floats, ModelError]]:
        return [(self._whole(first, own), e) for first, r in self.parts for own, e in r.troubles]


def _at_rest(state: int, first: int, count: int) -> Rows:
    """A dead end, as a sojourn of one unit of time that lands where it began."""
    every, ones = np.arange(count), np.ones(count)
    rows = Rows(gone=0 * ones, lost=np.zeros((2, count)))
    rows.onward.append((every, first + every, ones))
    rows.activities.append((every, np.array([state]), ones))
    return rows
