"""Outputs over time from every node, by the backward equation, one slab after another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from smp import progress
from smp.arrays import Floats, Indices, Sparse
from smp.engine.ages.modes import ABSORBED, AgeProcess
from smp.engine.ages.nodes import NodeChain, Points
from smp.engine.ages.segments import QuadratureRule
from smp.engine.ages.sojourn import SojournChain
from smp.engine.ages.time_grid import AgeTimeGrid, StepSizes
from smp.engine.transient.piecewise import legendre
from smp.errors import NotExactError
from smp.rounding import MARGIN, TINY
from smp.workers import one_blas_thread

_DEPTH = 30.0  # the hazard so far at which a sojourn is given up
_MOST_SLABS = 4000
_MOST_VALUES = 1e8  # nodes times outputs
_MOST_DENSE = 2500
_MOST_SWEEPS = 80
_SWEPT = 1e-13  # the relative change at which sweeps stop
_ALL_ENDED = 1e-15  # the chance of outlasting the time to go, below which rows repeat
_ROUGHNESS = 1e-5  # the last coefficient that a slab of degree 4 may have; a third for each more
_SMALL = 1e-3  # a curve below this share of the greatest is judged beside that share
_FIT_DEGREE = 9
_COST_OF_A_MODE = 3e3  # in each slab, in values of integrands


class StepRows(NamedTuple):
    """The rows of one slab."""

    past: Sparse  # onto the nodes just before it, as many as it has columns
    own: Sparse
    rewards: Floats
    repeats: bool  # whether its rows can be used again, a period later


class TimeStepper:
    """`now` (state, output) is read at the horizon, and `total` (activity, output) up to it.

    Two more totals follow: exits from the process, and what the grid could not follow. The lattice
    is left once the curves have no corners above the relative size `blur`.
    """

    def __init__(
        self,
        process: AgeProcess,
        step_sizes: StepSizes,
        degree: int,
        now: Floats,
        total: Floats,
        budget: float,
        blur: float,
    ) -> None:
        self.process, self.step_sizes, self.now, self.total, self.budget = (
            process,
            step_sizes,
            now,
            total,
            budget,
        )
        self.grid = AgeTimeGrid(process, step_sizes.axes, degree)
        self.routes = [SojournChain(process.clocks, mode) for mode in process.modes]
        self.rule = QuadratureRule(degree + 1, 10 ** -(degree / 2 + 1), _DEPTH, 3.4 - degree / 12)
        self.values = np.zeros((1024, now.shape[1] + total.shape[1] + 2))
        self.on_lattice, self.work = bool(len(step_sizes.pattern)), 0.0
        self.blur, self._widest, self._next_look = blur, np.inf, 0.0
        self.smoothed = np.inf  # when the lattice was left
        self.missed = 0.0  # the relative size of the corners then
        self._blocks: dict[int, StepRows] = {}
        self._factors: dict[int, tuple[Floats, Floats]] = {}

    def _rows(self, points: list[Points]) -> tuple[NodeChain, Floats]:
        nodes = NodeChain(self.grid, self.routes, self.rule, points, self.grid.edges)
        self.work += nodes.work + _COST_OF_A_MODE * len(points)
        beyond = sum(
            (nodes.beyond(k) for k, axis in self.grid.axes.items() if axis.is_open), 0 * nodes.gone
        )
        troubles = sum((chances for chances, _ in nodes.troubles()), beyond)
        parts = [nodes.present @ self.now, nodes.activities @ self.total, nodes.gone, troubles]
        return nodes, np.column_stack(parts)

    def _block(self, slab: int) -> StepRows:
        grid, period = self.grid, len(self.step_sizes.pattern)
        if self.on_lattice and (known := self._blocks.get(slab % period)) and known.repeats:
            return known
        nodes, rewards = self._rows([(k, *grid.last_points(k)) for k in range(len(self.routes))])
        onward, first = nodes.onward, grid.begins[slab, 0]
        earliest = min(onward.indices.min(initial=first), first)
        repeats = bool(nodes.present.data.max(initial=0) < _ALL_ENDED)
        block = StepRows(onward[:, earliest:first], onward[:, first:], rewards, repeats)
        self._factors.pop(slab % period if self.on_lattice else -1, None)
        if self.on_lattice:
            self._blocks[slab % period] = block
        return block

    def _solved(self, own: Sparse, side: Floats, key: int) -> Floats:
        """A short slab holds few events, so sweeps converge at once. A long one is factored."""
        values = side
        for sweep in range(_MOST_SWEEPS * (key not in self._factors and len(side) > 200)):
            values, before = side + own @ values, values
            change = np.max(np.abs(values - before) / (np.abs(values).max(axis=0) + TINY))
            if change < _SWEPT:
                return np.asarray(values)
            if change > 10 * _SWEPT ** (sweep / _MOST_SWEEPS):
                break
        if len(side) > _MOST_DENSE:
            from scipy.sparse.linalg import splu

            self.work += 10 * own.nnz
            return np.asarray(splu(sparse.csc_array(sparse.eye_array(len(side)) - own)).solve(side))
        if key not in self._factors:
            self._factors[key] = linalg.lu_factor(
                np.eye(len(side)) - own.toarray(), check_finite=False
            )
        return np.asarray(linalg.lu_solve(self._factors[key], side, check_finite=False))

    def advance(self, horizon: float) -> None:
        """Add slabs until they cover the horizon."""
        grid, step_sizes = self.grid, self.step_sizes
        while grid.edges[-1] <= horizon * (1 + MARGIN):
            slab, first = len(grid.edges) - 1, grid.size
            grid.add_slab(
                step_sizes.on_lattice(slab)
                if self.on_lattice
                else step_sizes.after(grid.edges[-1], horizon, self._widest)
            )
            if (
                slab > _MOST_SLABS
                or self.work > self.budget
                or grid.size * self.values.shape[1] > _MOST_VALUES
            ):
                raise NotExactError(
                    f"following its ages beyond t = {grid.edges[-2]:.3g} would take too long"
                )
            if grid.size > len(self.values):
                self.values = np.vstack([self.values, np.zeros((grid.size, self.values.shape[1]))])
            block = self._block(slab)
            side = block.rewards + block.past @ self.values[first - block.past.shape[1] : first]
            self.work += (block.past.nnz + block.own.nnz) * side.shape[1] / 200
            key = slab % len(step_sizes.pattern) if self.on_lattice else -1
            self.values[first : grid.size] = self._solved(block.own, side, key)
            if not self.on_lattice:
                self._widest = self._next_width()
            elif (slab + 1) % len(step_sizes.pattern) == 0 and grid.edges[-1] >= self._next_look:
                self.on_lattice, self._next_look = not self._has_smoothed(), 1.2 * grid.edges[-1]
                self._widest = 2 * step_sizes.pattern[-1]
                self.smoothed = np.inf if self.on_lattice else grid.edges[-1]
            progress.advance("Stepping through time", grid.edges[-1], horizon)

    def _plain_values(self, slabs: Indices) -> tuple[Floats, Floats]:
        """The curves from the modes without an axis (node, curve), and the size of each."""
        grid, places = self.grid, np.arange(self.grid.degree + 1)
        modes = [k for k, mode in enumerate(self.process.modes) if not mode.axes]
        values = self.values[grid.begins[slabs][:, None, modes] + places[:, None], :-1]
        sizes = np.maximum(np.abs(values).max(axis=(0, 1, 2)), _SMALL * np.abs(values).max())
        return values.reshape(len(slabs) * len(places), -1), np.tile(sizes + TINY, len(modes))

    def _next_width(self) -> float:
        grid = self.grid
        values, sizes = self._plain_values(np.array([len(grid.edges) - 2]))
        roughness = np.max(np.abs(grid.to_nodes[-1] @ values) / sizes) + TINY
        allowed = _ROUGHNESS / 3.0 ** (grid.degree - 4)
        return float(
            np.diff(grid.edges[-2:])[0] * min((allowed / roughness) ** (1 / grid.degree), 3)
        )

    def _has_smoothed(self) -> bool:
        """Whether the corners that the fixed delays put into the curves have died out."""
        grid, (end, longest) = self.grid, (self.grid.edges[-1], self.step_sizes.delays[-1])
        window = max(2 * longest, 3 * self.step_sizes.pattern[-1])
        slabs = np.flatnonzero(grid.edges[:-1] >= end - window * (1 + MARGIN))
        if end < 2 * window:
            return False
        times = (
            grid.edges[slabs + 1, None] - np.diff(grid.edges)[slabs, None] * grid.nodes
        ).ravel()
        values, sizes = self._plain_values(slabs)
        shapes = legendre(
            (times - times.min()) / (end - times.min()), min(_FIT_DEGREE, len(times) // 2)
        ).T
        missed = np.abs(values - shapes @ np.linalg.lstsq(shapes, values)[0]).max(axis=0)
        self.missed = float(np.max(missed / sizes))
        return self.missed <= self.blur

    def at(self, times: Floats) -> Floats:
        """(time, output) from the initial state, each by a sojourn of its own."""
        with one_blas_thread():  # more would only fight the threads that integrate
            self.advance(float(times.max()))
        found = np.zeros((len(times), self.values.shape[1]))
        for mode, share in self.process.first.items():
            if mode == ABSORBED:
                found[:, -2] += share
            else:
                nodes, rewards = self._rows([(mode, np.zeros((len(times), 0)), times)])
                found += share * (rewards + nodes.onward @ self.values[: self.grid.size])
        return found
