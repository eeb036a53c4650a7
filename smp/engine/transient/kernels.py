"""The local and global kernels as functions of age, which the renewal equation convolves.

They are tabulated by the same quadrature as their means. It assumes at most one dependent clock in
a period.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.engine.kernel.dependent import PERIODS_AT_ONCE, period_of
from smp.engine.kernel.mesh import NODES, Mesh, gauss
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Extra, Trace
from smp.engine.regeneration.points import clock_names, structure_of
from smp.engine.regeneration.subordinated import SubordinatedChain, subchain_of
from smp.engine.transient.piecewise import Piecewise
from smp.errors import NotExactError
from smp.rounding import EPSILON, ROUNDING, SAME_SUM
from smp.statespace.graph import Chain

_MOST_STARTS = 250
_TOLERANCE = 1e-10
_FLOOR = 1e-30  # the least entry that keeps its relative accuracy
LEFT_OUT = _TOLERANCE * _FLOOR  # what the tables may miss altogether
_COARSE_FLOOR = 1e-12  # the same where entries are many, or dear to compute
_READING_TOLERANCE = 1e-9  # relative, where every point is an integral of its own
_INSIDE = 0.99  # a break later than this share of the horizon is the horizon's own
_MOST_ATOMS = 3000  # of a length that another clock depends on
_BLEND_TOLERANCE = 3e-9  # relative, over all panels of a dependent part
_ROUGH_PANEL = 3e-10  # the error of one such panel, above which it is split
_TOWARDS_ZERO = 16.0 ** -np.arange(
    1, 4
)  # more cuts, since a distribution may read a root of the length
_THINNEST = 1e-11  # a panel narrower than this share of its age would be all rounding


class Reading(NamedTuple):
    """A further output: its values (row, batch, panel, instant), and the ages at which it jumps."""

    values: Callable[[Period, Trace], Extra]
    breaks: Callable[[Period], list[Floats]]


@dataclass
class KernelsByAge:
    """The sum of `parts`, whose channels run over (start, onward start or output)."""

    starts: Indices
    outputs: int
    parts: list[Piecewise]
    breaks: Floats  # the ages at which something is not smooth
    error: float


def kernels_by_age(
    chain: Chain,
    alive: Mask | None,
    outputs: Floats,
    horizon: float,
    reading: Reading | None = None,
) -> KernelsByAge:
    """Periods that end on leaving `alive`. `outputs` is (activity, output); `reading` adds one."""
    return _Tabulation(chain, alive, outputs, horizon, reading).kernels()


class _Tabulation:
    def __init__(
        self,
        chain: Chain,
        alive: Mask | None,
        outputs: Floats,
        horizon: float,
        reading: Reading | None,
    ) -> None:
        self.chain, self.alive, self.horizon, self.reading = chain, alive, horizon, reading
        self.structure = structure = structure_of(chain.graph)
        graph, starts = chain.graph, structure.starts
        self.starts = starts if alive is None else starts[alive[starts]]
        if len(self.starts) > _MOST_STARTS:
            raise NotExactError(
                f"its curves range over {len(self.starts):,} regeneration points, too many for "
                "the renewal equation"
            )
        if structure.dependence_depth > 1:
            readers = [clock for clock in graph.clocks if graph.space.timers[clock].reads]
            raise NotExactError(
                f"curves over time are not exact where the clocks {clock_names(graph, readers)} "
                "each depend on the one before"
            )
        ends = np.flatnonzero(structure.renews & np.isin(graph.target, self.starts))
        onward = np.zeros((structure.activities, len(self.starts)))
        np.add.at(
            onward,
            (structure.driver[ends], np.searchsorted(self.starts, graph.target[ends])),
            chain.weight[ends],
        )
        self.channels = np.column_stack([onward, outputs])
        self.error = 0.0

    def _traced(
        self, subchain: SubordinatedChain, lengths: Floats, horizon: Floats
    ) -> tuple[Trace, Floats]:
        """A batch of periods, and its values (batch, panel, instant, row, channel)."""
        period, reading = period_of(self.chain, subchain, lengths, horizon=horizon), self.reading
        if reading is None:
            floor = _FLOOR if subchain.entry_count < 400 else _COARSE_FLOOR
            trace = period.integrate(_TOLERANCE, floor=floor, pointwise=True)
        else:
            trace = period.integrate(
                _READING_TOLERANCE,
                partial(reading.values, period),
                reading.breaks(period),
                _COARSE_FLOOR,
                costly=True,
            )
        rows, activities = subchain.entries[:2]
        flows = trace.flows().transpose(1, 2, 3, 0)
        values = [
            flows[..., rows == row] @ self.channels[activities[rows == row]]
            for row in range(len(subchain.starts))
        ]
        table = np.stack(values, axis=3)
        if trace.extra is not None:
            table = np.concatenate([table, trace.extra.transpose(1, 2, 3, 0)[..., None]], axis=-1)
        return trace, table

    def _ending(self, trace: Trace) -> Floats:
        """For each row, the computed chance that its period ends, where that is known to be 1.

        The little by which quadrature misses would otherwise be compounded in every period.
        """
        structure, graph, subchain = self.structure, self.chain.graph, trace.subchain
        ends = ~structure.carries
        if self.alive is not None:
            ends |= ~self.alive[graph.target]
        weights = sums_by(structure.driver[ends], self.chain.weight[ends], structure.activities)
        rows, activities = subchain.entries[:2]
        ended = sums_by(rows, trace.totals[: len(rows), 0] * weights[activities])
        going = sums_by(rows, np.abs(trace.at_horizon()[:, 0]) * (activities < graph.size))
        is_over = (
            (going < EPSILON)
            & (np.abs(ended - 1) < _TOLERANCE)
            & (not len(subchain.dependent_transitions))
        )
        return np.where(is_over, ended, 1.0)

    def kernels(self) -> KernelsByAge:
        subchain = subchain_of(self.structure, self.starts, self.alive)
        trace, table = self._traced(subchain, np.zeros(1), np.array([self.horizon]))
        self.error = float(np.max(trace.errors / (trace.totals + _COARSE_FLOOR)))
        table /= self._ending(trace)[:, None]
        parts = [Piecewise.on(trace.mesh, table.reshape(*table.shape[:3], -1))]
        for target in np.unique(self.chain.graph.target[subchain.dependent_transitions]).tolist():
            flow = np.zeros((*trace.mesh.instants.shape, len(self.starts)))
            for transition in subchain.dependent_transitions[
                self.chain.graph.target[subchain.dependent_transitions] == target
            ].tolist():
                entries = subchain.driving(transition)
                flow[..., subchain.entries[0][entries]] += (
                    trace.flows(entries).transpose(1, 2, 3, 0) * self.chain.weight[transition]
                )
            dependent = subchain_of(self.structure, np.array([target]), self.alive)
            parts += self._dependent_parts(dependent, Piecewise.on(trace.mesh, flow).trimmed())
        anchors, parts = [part.anchor for part in parts], [part.trimmed() for part in parts]
        # A part may end at a break, with a jump to nothing.
        breaks = np.unique(
            np.concatenate(
                [own[own <= part.end * (1 + SAME_SUM)] for own, part in zip(anchors, parts)]
            )
        )
        outputs = table.shape[-1] - len(self.starts)
        return KernelsByAge(
            self.starts,
            outputs,
            parts,
            breaks[(breaks > 0) & (breaks < self.horizon * _INSIDE)],
            self.error,
        )

    def _dependent_parts(self, subchain: SubordinatedChain, flow: Piecewise) -> list[Piecewise]:
        """What follows the firings in `flow`: one part for each atom, and one for the density."""
        parts = []
        fired = np.flatnonzero(flow.atoms.any(axis=1))
        if len(fired) > _MOST_ATOMS:
            raise NotExactError(
                f"clock {clock_names(self.chain.graph, subchain.clocks)} depends on a length with "
                "too many values"
            )
        for place in fired:
            length = flow.anchor[place : place + 1]
            trace, table = self._traced(subchain, length, np.array([self.horizon]))
            spread = flow.atoms[place][:, None] * table
            parts.append(Piecewise.on(trace.mesh, spread.reshape(*table.shape[:3], -1), length))
        if flow.series.any():
            parts.append(self._blended(subchain, flow))
        return parts

    def _corners(self, subchain: SubordinatedChain, lengths: Floats) -> Floats:
        """The total ages (length, corner) at which a dependent part is not smooth."""
        distributions = [self.chain.distribution_given(clock, lengths) for clock in subchain.clocks]
        ages = [
            distribution.breaks(self.horizon)[:, :200] + 0 * lengths[:, None]
            for distribution in distributions
        ]
        return np.asarray(np.column_stack([0 * lengths, *ages]) + lengths[:, None])

    def _aligned(self, subchain: SubordinatedChain, flow: Piecewise, edges: Floats) -> Floats:
        """The lengths at which a corner of the dependent part falls on one of `edges`."""
        grid = (
            flow.anchor[:, None] + flow.low[:, None] + np.outer(flow.high - flow.low, gauss().nodes)
        ).ravel()
        corners = self._corners(subchain, grid)
        crossing = np.diff(corners[..., None] > edges, axis=0)
        place, corner, edge = np.nonzero(crossing)
        if not len(place):
            return np.zeros(0)
        left, right = grid[place], grid[place + 1]
        rising = corners[place + 1, corner] > edges[edge]
        for _ in range(40):
            middle = (left + right) / 2
            beyond = (
                self._corners(subchain, middle)[np.arange(len(middle)), corner] > edges[edge]
            ) == rising
            left, right = np.where(beyond, left, middle), np.where(beyond, middle, right)
        return np.asarray(right)

    def _blended(self, subchain: SubordinatedChain, flow: Piecewise) -> Piecewise:
        """The dependent part averaged over a length with a density, on panels of its own."""
        bounds = np.unique(np.append(flow.anchor + flow.low, flow.end))
        rough = np.unique(np.append(flow.anchor, flow.end))
        hard = np.unique(
            self._corners(subchain, np.maximum(rough * (1 - ROUNDING), ROUNDING * bounds[1]))
        )
        hard = np.where(hard < SAME_SUM * bounds[1], 0, hard)
        ladder = bounds[1] * 3.0 ** np.arange(np.log(self.horizon / bounds[1] + 1) / np.log(3))
        edges = np.unique(np.concatenate([bounds, hard, ladder[ladder > flow.end], [self.horizon]]))
        edges = _distinct(edges[edges <= self.horizon])
        for _ in range(8):
            moments = self._projected(subchain, flow, edges)
            tails, sizes = np.abs(moments[:, -2:]).sum(axis=1) * 2 * NODES, np.abs(moments[:, 0])
            errors = (tails / (sizes.sum(axis=0) + _FLOOR)).max(axis=1)
            if errors.sum() < _BLEND_TOLERANCE or len(edges) > 150:
                break
            done, split = edges, np.flatnonzero(errors > _ROUGH_PANEL)
            near = split[np.isin(edges[split], hard)]
            graded = edges[near, None] + np.diff(edges)[near, None] * 3.0 ** -np.arange(2, 7)
            edges = np.unique(
                np.concatenate([edges, (edges[split] + edges[split + 1]) / 2, graded.ravel()])
            )
        else:
            edges = done
        self.error += float(errors.sum())
        anchor = np.maximum.accumulate(np.where(np.isin(edges[:-1], hard), edges[:-1], 0))
        series = moments * (2 * np.arange(NODES) + 1)[:, None] / np.diff(edges)[:, None, None]
        return Piecewise(anchor, edges[:-1] - anchor, edges[1:] - anchor, series, 0 * moments[:, 0])

    def _projected(self, subchain: SubordinatedChain, flow: Piecewise, edges: Floats) -> Floats:
        cuts = np.concatenate(
            [flow.anchor + flow.low, [flow.end], self._aligned(subchain, flow, edges)]
        )
        cuts = _distinct(np.unique(cuts))
        if cuts[0] == 0:
            cuts = np.unique(np.append(cuts, cuts[1] * _TOWARDS_ZERO))
        pieces = Mesh(
            np.zeros((1, len(cuts) - 1)), cuts[None, :-1], cuts[None, 1:], np.array([len(cuts) - 2])
        )
        lengths = pieces.times.ravel()
        weights = flow.at(lengths)[0] * pieces.masses[..., :-1].reshape(-1, 1)
        used = (weights > EPSILON * weights.sum(axis=0)).any(axis=1) & (lengths < self.horizon)
        lengths, weights = lengths[used], weights[used]
        total = np.zeros(
            (
                len(edges) - 1,
                NODES,
                weights.shape[1] * (self.channels.shape[1] + bool(self.reading)),
            )
        )
        for first in range(0, len(lengths), PERIODS_AT_ONCE):
            some = lengths[first : first + PERIODS_AT_ONCE]
            shares = weights[first : first + PERIODS_AT_ONCE]
            trace, table = self._traced(subchain, some, self.horizon - some)
            spread = (shares[:, None, None, :, None] * table).reshape(*table.shape[:3], -1)
            live = np.flatnonzero(spread.any(axis=(0, 1, 2)))
            if len(live):
                total[..., live] += np.add(
                    *Piecewise.on(trace.mesh, spread[..., live], some).moments(edges, NODES)
                )
        return total


def _distinct(times: Floats) -> Floats:
    return times[np.diff(times, prepend=-1) > _THINNEST * times]
