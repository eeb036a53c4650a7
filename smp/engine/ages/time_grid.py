"""Time to go as one more axis, whose panels are *slabs* that are solved one after another.

A fixed delay makes values leap along the lines on which an age and the time to go have a constant
sum. Where slabs and panels are equally wide, those are the diagonals of the cells. Such a cell is
cut into two triangles, each mapped onto a square (Duffy, SIAM J. Numer. Anal. 19, 1982).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from smp.arrays import Floats, Mask
from smp.engine.ages.axes import INSET, Axis, Grid, Landing, distinct, ladder
from smp.engine.ages.clocks import Clocks
from smp.engine.ages.modes import AgeProcess, AxisKey
from smp.engine.transient.atoms import common_unit
from smp.engine.transient.solution import sums_of
from smp.rounding import MARGIN, SAME_INSTANT

_MOST_CELLS = 64  # of a lattice along an axis
_FINEST_UNIT = 2000  # the longest delay over the unit, beyond which a lattice is of no use
_BULK = 0.015  # the tails of a distribution that lie outside what is taken as its spread
_TRIANGLE_INSET = 3e-5  # its square must stand clear of rounding, at the tip of a triangle
_ROUGH_START = 1e-4  # the share of the shortest scale at which slabs begin


def _spreads(clocks: Clocks) -> list[tuple[float, float]]:
    """Roughly the median and the standard deviation of each distribution that has quantiles of its
    own.
    """
    found = []
    for clock, median in clocks.medians.items():
        distribution = clocks.chain.distributions[clock]
        assert distribution is not None
        outline = distribution.outline()
        if outline.offsets.size:
            ages = np.sort((outline.anchors + outline.offsets)[0])
            lasting = distribution.survival(ages)
            low = ages[lasting >= 1 - _BULK].max(initial=outline.anchors.min())
            found.append((median, (ages[lasting <= _BULK].min(initial=ages[-1]) - low) / 4.6))
    return found


class StepSizes:
    """How wide each slab may be: by the lattice of the fixed delays, and by the distributions'
    spreads.
    """

    def __init__(self, process: AgeProcess, axes: Mapping[AxisKey, Axis]) -> None:
        clocks, chain = process.clocks, process.chain
        self.spreads = _spreads(clocks)
        rates = [
            1 / rate for rate in chain.weight[(process.graph.clock < 0) & ~process.graph.varying]
        ]
        scales = [*rates, *clocks.rate_scales.values(), *(min(pair) for pair in self.spreads)]
        self.finest = min([scale for scale in scales if scale > 0] or [clocks.scales.min()])
        speeds = np.unique(clocks.speed[clocks.speed > 0])
        firsts = [np.abs(clocks.corners(clock) - age) for clock, age in chain.first_ages.items()]
        delays = np.append(clocks.delays, np.outer(np.concatenate([[], *firsts]), 1 / speeds))
        self.delays, self.axes = distinct(delays[delays > 0]), dict(axes)
        self.pattern: Floats = np.zeros(
            0
        )  # the edges within one unit of the lattice, its end included
        if len(self.delays):
            unit, is_common = common_unit(self.delays)
            if is_common and self.delays[-1] / unit < _FINEST_UNIT:
                self._lay_lattice(unit, bool(scales))

    def _lay_lattice(self, unit: float, is_smooth_too: bool) -> None:
        cornered = {key: axis for key, axis in self.axes.items() if axis.corners.max() > 0}
        span = max((np.ptp(axis.corners) for axis in cornered.values()), default=0.0)
        if not cornered or span / unit > _MOST_CELLS:
            steps = (
                ladder(self.finest / (16 if self.spreads else 1), unit, 2.5)
                if is_smooth_too
                else np.zeros(0)
            )
            self.pattern = np.append(steps[steps < 0.8 * unit], unit)
            return
        wanted = np.ceil(1.5 * unit / self.finest) if is_smooth_too else 1
        width = unit / max(
            min(max(wanted, np.ceil(4 * unit / span)), _MOST_CELLS * unit // span), 1
        )
        self.pattern = np.array([width])
        for key, axis in cornered.items():
            cells = width * np.arange(
                np.floor(axis.edges[0] / width), np.round(axis.corners.max() / width) + 1
            )
            later = axis.edges[axis.edges > cells[-1] + width / 2]
            self.axes[key] = axis._replace(edges=np.append(cells, later))

    def on_lattice(self, slab: int) -> float:
        """The end of a slab, while they all follow the lattice."""
        units, place = divmod(slab, len(self.pattern))
        return float(units * self.pattern[-1] + self.pattern[place])

    def after(self, time: float, horizon: float, widest: float) -> float:
        """The end of the slab that begins at a time, off the lattice."""
        if not time:
            share = _ROUGH_START if self.spreads else 0.01
            return min(self.finest, horizon or np.inf) * share
        width = time * (5 if time < self.finest / 10 else 1)
        width = min(width, max(widest, time / 12)) if time > self.finest else width
        for median, spread in self.spreads:
            if time * spread**2 < 0.7 * median**3:  # it has yet to forget when it began
                width = min(width, 2 * spread * np.sqrt(1 + time / median))
        corners = self.delays if len(self.pattern) else sums_of(self.delays, time + width, 40)
        return float(corners[corners > time * (1 + MARGIN)].min(initial=time + width))


class AgeTimeGrid(Grid):
    """Nodes are numbered by slab, then as in a grid; within a cell, time to go varies fastest."""

    def __init__(self, process: AgeProcess, axes: Mapping[AxisKey, Axis], degree: int) -> None:
        has_triangles = any(axis.corners.max() > 0 for axis in axes.values())
        super().__init__(process, axes, degree, _TRIANGLE_INSET if has_triangles else INSET)
        self.edges: Floats = np.zeros(1)
        self.size = 0
        self.begins = np.zeros((0, len(process.modes)), int)  # (slab, mode): its first node
        # (slab, panel): whether a cell is cut, and the number of its first part.
        self.cut = {key: np.zeros((0, len(axis.edges) - 1), bool) for key, axis in axes.items()}
        self.places = {key: np.zeros(cut.shape, int) for key, cut in self.cut.items()}

    def add_slab(self, end: float) -> None:
        width, count = end - self.edges[-1], self.degree + 1
        self.edges, cells = np.append(self.edges, end), {}
        for key, axis in self.axes.items():
            cut: Mask = np.isclose(np.diff(axis.edges), width, MARGIN, 0)
            cut &= axis.edges[1:] <= axis.corners.max() * (1 + MARGIN)
            self.cut[key] = np.vstack([self.cut[key], cut])
            self.places[key] = np.vstack([self.places[key], np.cumsum(1 + cut) - 1 - cut])
            cells[key] = len(cut) + cut.sum()
        sizes = [
            cells[mode.axes[0]] * count**2 if mode.axes else count for mode in self.process.modes
        ]
        self.begins = np.vstack([self.begins, self.size + np.cumsum(sizes) - sizes])
        self.size += sum(sizes)

    @property
    def count(self) -> int:
        return self.size

    def last_points(self, mode: int) -> tuple[Floats, Floats]:
        """The nodes of a mode in the latest slab: their points, and their times to go."""
        nodes, (begin, end) = self.nodes, self.edges[-2:]
        if not self.process.modes[mode].axes:
            return np.zeros((len(nodes), 0)), end - (end - begin) * nodes
        (key,) = self.process.modes[mode].axes
        along, passed = np.meshgrid(nodes, nodes, indexing="ij")
        # Both triangles have their tip where the age is greatest and the time least, since a clock
        # that must fire by then is singular there.
        below, above = along + passed * (1 - along), passed + along * (1 - passed)
        edges = self.axes[key].edges
        cells = [
            (low + (high - low) * across, end - (end - begin) * back)
            for low, high, is_cut in zip(edges, edges[1:], self.cut[key][-1])
            for across, back in (
                ((along, below), (above, passed)) if is_cut else ((along, passed),)
            )
        ]
        ages, times = zip(*cells)
        return np.reshape(ages, (-1, 1)), np.ravel(times)

    def landing(self, mode: int, values: Sequence[Floats], to_go: Floats | None) -> Landing:
        assert to_go is not None
        # Curves are continuous from the right, so what is on a line belongs to the later side.
        middle, rounding = to_go.shape[1] // 2, SAME_INSTANT * to_go
        slab = np.searchsorted(self.edges[1:-1], to_go[:, middle] * (1 + 2 * SAME_INSTANT), "right")
        width = np.diff(self.edges)[slab, None]
        passed = ((self.edges[slab + 1, None] - to_go) / width).clip(0, 1)
        if not values:
            return Landing(self.begins[slab, mode], [passed])
        (key,) = self.process.modes[mode].axes
        panel, share = self.along(key, values[0])
        cell, is_cut = self.places[key][slab, panel], self.cut[key][slab, panel]
        if is_cut.any():
            is_above = is_cut & (share >= passed - rounding / width)[:, middle]
            least, cell = np.minimum(share, passed), cell + is_above
            gap = np.abs(share - passed) / np.maximum(1 - least, SAME_INSTANT)
            share = np.where(is_above[:, None], gap, share)
            passed = np.where((is_cut & ~is_above)[:, None], gap, passed)
        return Landing(self.begins[slab, mode] + cell * (self.degree + 1) ** 2, [share, passed])
