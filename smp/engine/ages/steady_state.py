"""Long-run rates and the mean time to failure, refined until two degrees agree.

Panels are split where the error of interpolation, weighted by how often sojourns land there, moves
the answers most (Becker and Rannacher's dual weighted residuals, Acta Numerica 10, 2001).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smp import progress
from smp.arrays import Floats
from smp.engine.ages.averages import GridRates, RateQuery
from smp.engine.ages.axes import Axis, Grid, first_axis
from smp.engine.ages.modes import AgeProcess, AxisKey
from smp.engine.ages.nodes import NodeChain
from smp.engine.ages.segments import QuadratureRule
from smp.engine.ages.sojourn import SojournChain
from smp.engine.regeneration.points import clock_names
from smp.errors import NotExactError
from smp.rounding import TINY
from smp.workers import one_blas_thread

_HARDLY_EVER = 1e-14  # the share of sojourns that may land past the end of an axis
_FURTHEST = 1e6  # times its first end, to which an axis is extended
_ROUNDING = 1e-13  # relative: the least error that is claimed
_MOST_DEGREE = 12
_MOST_ROUNDS = 14
_MOST_NODES = 60_000
_MOST_WORK = 7e7  # values of integrands, summed over the rounds
_SPARED = 0.003  # the share of the error whose panels are left whole
_TRUST = 1e-4  # the least share of the indicators that is kept, however well two rounds agree


class RefinementPlan(NamedTuple):
    degrees: tuple[int, int]
    depth: float
    aim: float  # relative


def plan_for(process: AgeProcess) -> RefinementPlan:
    if process.dimension == 2:
        return (
            RefinementPlan((4, 5), 60.0, 3e-7)
            if process.ages < 3
            else RefinementPlan((3, 4), 60.0, 3e-5)
        )
    return (
        RefinementPlan((7, 9), 700.0, 3e-10)
        if process.running < 2
        else RefinementPlan((6, 8), 700.0, 1e-7)
    )


def rule_for(degree: int, depth: float) -> QuadratureRule:
    """No two degrees share their segments, lest they share an error too."""
    return QuadratureRule(
        degree + 3, 10 ** -(degree / 2 + 2), depth, min(1 + 14 / degree, 3.6 - degree / 20)
    )


class GridSolution:
    """The answers to some queries on one grid, one after another."""

    def __init__(
        self, grid: Grid, routes: list[SojournChain], depth: float, queries: Sequence[RateQuery]
    ) -> None:
        points = ((mode, grid.points(mode), None) for mode in range(len(routes)))
        self.nodes = NodeChain(grid, routes, rule_for(grid.degree, depth), points)
        self.parts = [GridRates(grid, self.nodes, query) for query in queries]
        self.rates = np.concatenate([part.rates() for part in self.parts])

    def indicators(self, lower: int) -> dict[AxisKey, Floats]:
        found = [part.indicators(lower) for part in self.parts]
        return {key: np.hstack([own[key] for own in found]) for key in found[0]}

    def rounding(self) -> Floats:
        shifts = [
            np.abs(own.rates() - own.rates(False)) + own.lost() * np.abs(own.rates())
            for own in self.parts
        ]
        return np.asarray(2 * np.concatenate(shifts) + _ROUNDING * np.abs(self.rates))

    def overshoots(self, key: AxisKey) -> bool:
        return any(part.beyond(key) > _HARDLY_EVER for part in self.parts)


class SteadyRates:
    """The rates that some queries ask for, with their errors."""

    def __init__(
        self, process: AgeProcess, queries: Sequence[RateQuery], plan: RefinementPlan | None = None
    ) -> None:
        self.process, self.queries, self.plan = process, queries, plan or plan_for(process)
        self.routes = [SojournChain(process.clocks, mode) for mode in process.modes]
        self.axes = {key: first_axis(process.clocks, key) for key in process.axes}
        self._first_ends = {key: axis.edges[-1] for key, axis in self.axes.items()}
        self.work, self._stretch = 0, 16.0
        self._drift: Floats | float = 0.0  # what the last extension of an endless axis changed
        # What is not a number comes out as an infinite error.
        with np.errstate(all="ignore"), one_blas_thread():
            self._refine()

    def _level(self, degree: int) -> GridSolution:
        found = GridSolution(
            Grid(self.process, self.axes, degree), self.routes, self.plan.depth, self.queries
        )
        self.work += found.nodes.work
        progress.advance("Refining over ages", found.nodes.size)
        return found

    def _long_enough(self, degree: int) -> GridSolution:
        """A level on axes that have been lengthened until sojourns stay on them, or far enough."""
        found = self._level(degree)
        while short := [
            key for key, axis in self.axes.items() if axis.is_open and found.overshoots(key)
        ]:
            for part in found.parts:
                part.raise_troubles()
            short = [
                key for key in short if self.axes[key].edges[-1] < _FURTHEST * self._first_ends[key]
            ]
            if not short:
                return found
            self.axes = self.axes | {key: self.axes[key].extended(self._stretch) for key in short}
            self._stretch = min(self._stretch**2, 1e4)
            shorter, found = found, self._level(degree)
            self._drift = np.abs(found.rates - shorter.rates)
        self._drift = 0.0
        return found

    def _refine(self) -> None:
        (lower, higher), aim = self.plan.degrees, self.plan.aim
        earlier: Floats | None = None
        history: list[float] = []
        for round_ in range(_MOST_ROUNDS):
            spent, self.fine = self.work, self._long_enough(higher)
            for part in self.fine.parts:
                part.raise_troubles()
            self.rates, indicators = self.fine.rates, self.fine.indicators(lower)
            sizes = np.where(self.rates != 0, np.abs(self.rates), np.inf)
            local = sum((own.sum(axis=0) for own in indicators.values()), 0 * self.rates)
            if earlier is not None:  # the indicators overstate where sojourns are short
                local = np.minimum(
                    local, np.maximum(4 * np.abs(self.rates - earlier), local * _TRUST)
                )
            axes, earlier = self._split(indicators, sizes), self.rates
            size = Grid(self.process, axes or self.axes, higher).count
            history.append(float((local / sizes).max()))
            dear = len(history) > 3 and not history[-1] < history[-4] / 2  # it has stalled
            dear |= self.work + 3 * (self.work - spent) > _MOST_WORK
            is_last = (
                dear or round_ == _MOST_ROUNDS - 1 or size > _MOST_NODES or higher > _MOST_DEGREE
            )
            if is_last or not axes or history[-1] <= aim:
                self.rough = self._level(lower)
                gap = np.abs(self.rates - self.rough.rates)
                self.errors = 2 * gap + local + self.fine.rounding() + self._drift
                self.error = float(np.nan_to_num(self.errors / sizes, nan=np.inf).max())
                if is_last or self.error <= 3 * aim:
                    return
                if 2 * np.max(gap / sizes) > 10 * np.max(local / sizes) or not axes:
                    lower, higher = higher, 2 * higher - lower  # the quadrature is at error
            self.axes = axes or self.axes

    def _split(
        self, indicators: dict[AxisKey, Floats], sizes: Floats
    ) -> dict[AxisKey, Axis] | None:
        """Finer axes, or None if the error does not lie in their panels."""
        shares = {key: np.nan_to_num(own / sizes).max(axis=1) for key, own in indicators.items()}
        every = np.sort(np.concatenate([np.zeros(1), *shares.values()]))
        if not every.sum() > self.plan.aim / 100:
            return None
        spared = min(self.plan.aim / 2, every.sum() / 4)
        if self.process.dimension == 2:  # every split is dear, so only the worst are made
            spared = max(spared, _SPARED * every.sum())
        least = every[min(np.searchsorted(np.cumsum(every), spared), len(every) - 1)]
        return {key: axis.split(shares[key] >= max(least, TINY)) for key, axis in self.axes.items()}

    def passing_ratio(self, above: int, below: int) -> tuple[Floats, Floats]:
        """The ratio of two outputs' totals before a closed class is entered, and its error."""
        totals = (level.parts[0].totals for level in (self.fine, self.rough))
        fine, rough = (own[[above]] / own[below] for own in totals)
        return fine, 3 * np.abs(fine - rough) + _ROUNDING * fine


def check_formulas(process: AgeProcess) -> None:
    """Raise any error of the model that a coarse grid shows."""
    axes = {key: first_axis(process.clocks, key) for key in process.axes}
    routes, graph = [SojournChain(process.clocks, mode) for mode in process.modes], process.graph
    time = 1.0 * (np.arange(graph.size + len(graph.source)) < graph.size)
    with np.errstate(all="ignore"):
        GridSolution(Grid(process, axes, 2), routes, 60.0, [RateQuery(time[:, None])]).parts[
            0
        ].raise_troubles()


def check_size(process: AgeProcess) -> None:
    """Refuse at once what even the first grid could not afford."""
    axes = {key: first_axis(process.clocks, key) for key in process.axes}
    grid = Grid(process, axes, plan_for(process).degrees[1])
    exits = np.array([sum(map(len, mode.exits.values())) + 2 for mode in process.modes])
    if grid.count > _MOST_NODES / 2 or 250 * np.diff(grid.first) @ exits > _MOST_WORK / 2:
        names = clock_names(
            process.graph, sorted({v.clock for key in process.axes for v, _ in key})
        )
        raise NotExactError(f"following the ages of {names} would take {grid.count:,} unknowns")
