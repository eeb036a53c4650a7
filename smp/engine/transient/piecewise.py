"""A measure over time, as polynomials on panels and atoms where panels open."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, copies
from smp.engine.kernel.mesh import NODES, Mesh, gauss
from smp.rounding import NOISE, SAME_INSTANT, SAME_SUM, TINY

_PIECES_AT_ONCE = 200  # the bases of more spill out of the processor's cache
_TRIMMED = 1e-20  # the share of its mass that a measure may lose at its far end
_RESOLVED = 1e-9  # last coefficients below this share show a polynomial, not a power
_STEEP = 1e-6  # a density that begins below this share of its mean over a panel
_LEVEL = 2e-3  # densities this close at the first two nodes are taken as constant
_WEIGHTLESS = 1e-4  # the share of the tolerance below which an instant is not evaluated
_LOOSEST = 1e-3  # the accuracy that even the lightest instant is given


def legendre(share: Floats, count: int) -> Floats:
    """The first Legendre polynomials at shares of a panel, on a new first axis."""
    x, values = 2 * share - 1, np.empty((count, *share.shape))
    values[0], values[1] = 1, x
    for k in range(2, count):
        np.multiply(x, values[k - 1], out=values[k])
        values[k] *= (2 * k - 1) / k
        values[k] -= (k - 1) / k * values[k - 2]
    return values


def legendre_integrals(share: Floats, count: int) -> tuple[Floats, Floats]:
    """Those polynomials, and their integrals from the panel's start, in units of its width."""
    values = legendre(share, count + 1)
    orders = (4 * np.arange(1, count) + 2).reshape(-1, *[1] * share.ndim)
    return values[:-1], np.concatenate([share[None], (values[2:] - values[:-2]) / orders])


@dataclass
class Piecewise:
    """`series` is (panel, coefficient, channel) and `atoms` (panel, channel).

    Panels may overlap, except in one that is read at points.
    """

    anchor: Floats
    low: Floats
    high: Floats
    series: Floats
    atoms: Floats

    @staticmethod
    def on(mesh: Mesh, values: Floats, shift: Floats | float = 0.0) -> Piecewise:
        """From values (batch, panel, instant, channel); each mesh row moves by `shift`."""
        real = np.arange(mesh.low.shape[1]) <= mesh.last[:, None]
        anchor, values = mesh.anchor + np.reshape(shift, (-1, 1)), values[real]
        return Piecewise(
            anchor[real],
            mesh.low[real],
            mesh.high[real],
            gauss().to_series.T @ values[:, :-1],
            values[:, -1],
        )

    @cached_property
    def masses(self) -> Floats:
        return np.asarray(self.series[:, 0] * (self.high - self.low)[:, None] + self.atoms)

    @property
    def end(self) -> float:
        return float(self.anchor[-1] + self.high[-1])

    def trimmed(self) -> Piecewise:
        """Without the panels at the end that hold next to nothing."""
        left = np.cumsum(np.abs(self.masses)[::-1], axis=0)[::-1]
        kept = slice(max(1, int((left > _TRIMMED * left[0]).any(axis=1).sum())))
        return Piecewise(
            self.anchor[kept], self.low[kept], self.high[kept], self.series[kept], self.atoms[kept]
        )

    def channels(self, chosen: Indices | slice) -> Piecewise:
        return Piecewise(
            self.anchor, self.low, self.high, self.series[..., chosen], self.atoms[:, chosen]
        )

    def at(self, times: Floats, scale: Floats | None = None) -> Floats:
        """The density at these times, the mass up to them, and the error of that density.

        Both are right-continuous. A time that is the difference of two may be off by a rounding of
        the larger, its `scale`.
        """
        begins = self.anchor + self.low
        rounding = SAME_INSTANT * (times if scale is None else scale)
        nudged = times + rounding
        panel = np.searchsorted(begins, nudged, "right") - 1
        started, panel = panel >= 0, np.maximum(panel, 0)
        # Beside an infinite density even a rounding holds mass, so a time snaps to its anchor.
        since = np.where(times - self.anchor[panel] > rounding, times - self.anchor[panel], 0.0)
        panel = np.where(since > 0, panel, np.searchsorted(self.anchor, self.anchor[panel]))
        width = (self.high - self.low)[panel]
        share = (since - self.low[panel]) / np.where(width > 0, width, 1)
        values, integrals = legendre_integrals(np.clip(share, 0, 1), NODES)
        inside = started & (nudged < self.end)
        basis = np.stack(
            [values.T * inside[:, None], integrals.T * (width * started * (share > 0))[:, None]],
            axis=1,
        )
        both = np.empty((len(times), 2, self.series.shape[2]))
        step = max(1, 2**22 // self.series[0].size)
        for first in range(0, len(times), step):
            part = slice(first, first + step)
            both[part] = basis[part] @ self.series[panel[part]]
        before = (
            np.cumsum(np.concatenate([0 * self.masses[:1], self.masses[:-1]]), axis=0) + self.atoms
        )
        # At a panel's end, the noise in all its coefficients adds up.
        doubt = NODES * np.abs(self.series[:, -2:]).mean(axis=1) + NOISE * np.abs(self.series[:, 0])
        mass = both[:, 1] + before[panel] * started[:, None]
        return np.array([both[:, 0], mass, doubt[panel] * inside[:, None]])

    def steep_errors(self) -> Floats:
        """The error of the density, by panel and channel, where it rises by many orders."""
        first = np.abs(legendre(gauss().nodes[:1], NODES)[:, 0] @ self.series)
        is_steep = first < _STEEP * np.abs(self.series[:, 0])
        return np.asarray(NODES * np.abs(self.series[:, -2:]).mean(axis=1) * is_steep)

    def opening_density(self) -> Floats:
        """The density's limit at time 0, which is 0 or infinite where it behaves as a power."""
        series = self.series[0] * (self.anchor[0] == 0)
        near, less_near = legendre(gauss().nodes[:2], NODES).T @ series
        smooth = np.abs(series[-2:]).sum(axis=0) <= _RESOLVED * np.abs(series).sum(axis=0)
        value = (-1.0) ** np.arange(NODES) @ series
        value *= np.abs(value) > SAME_SUM * np.abs(series).sum(axis=0)
        power = np.where(
            near > (1 + _LEVEL) * less_near,
            np.inf,
            np.where(near < (1 - _LEVEL) * less_near, 0, near),
        )
        return np.where(smooth, value, np.where(near > 0, power, 0))

    def moments(self, edges: Floats, orders: int) -> tuple[Floats, Floats]:
        """Legendre moments (cell, order, channel) over the cells between `edges`.

        Returns those of the density, then those of the atoms.
        """
        cells, widths = len(edges) - 1, np.diff(edges)
        first = np.searchsorted(edges, (self.anchor + self.low) * (1 + SAME_INSTANT), "right") - 1
        last = np.searchsorted(edges, (self.anchor + self.high) * (1 - SAME_INSTANT)) - 1
        counts = np.minimum(np.maximum(last, first), cells - 1) - first + 1
        panel, number = copies(np.where(self.high > self.low, counts, 0))
        cell, rule = first[panel] + number, gauss((NODES + orders) // 2)
        smooth, pointed = np.zeros((2, cells, orders, self.series.shape[2]))
        step = max(1, min(_PIECES_AT_ONCE, 2**23 // self.series[0].size))
        for begin in range(0, len(panel), step):
            own, here, place = (a[begin : begin + step] for a in (panel, cell, number))
            anchor, low, high = self.anchor[own], self.low[own], self.high[own]
            left = np.where(place == 0, low, edges[here] - anchor)
            right = np.where(here >= last[own], high, edges[here + 1] - anchor)
            offsets = left[:, None] + (right - left)[:, None] * rule.nodes
            in_panel = (offsets - low[:, None]) / (high - low)[:, None]
            in_cell = ((anchor - edges[here])[:, None] + offsets) / widths[here, None]
            basis = legendre(np.stack([in_cell.clip(0, 1), in_panel]), NODES)
            tests = (
                basis[:orders, 0].transpose(1, 0, 2)
                * ((right - left)[:, None] * rule.weights)[:, None]
            )
            _add_by_cell(smooth, here, tests @ basis[:, 1].transpose(1, 2, 0) @ self.series[own])
        chosen = np.flatnonzero(self.atoms.any(axis=1) & (first < cells))
        if len(chosen):
            shares = (self.anchor[chosen] - edges[first[chosen]]) / widths[first[chosen]]
            _add_by_cell(
                pointed,
                first[chosen],
                legendre(shares.clip(0, 1), orders).T[..., None] * self.atoms[chosen, None],
            )
        return smooth, pointed


def _add_by_cell(totals: Floats, cells: Indices, values: Floats) -> None:
    order = np.argsort(cells, kind="stable")
    begins = np.flatnonzero(np.diff(cells[order], prepend=-1))
    totals[cells[order[begins]]] += np.add.reduceat(values[order], begins)


def tabulate(
    function: Callable[[Floats, Floats], tuple[Floats, Floats]],
    mesh: Mesh,
    tolerance: float,
    weight: Callable[[Mesh], Floats],
) -> tuple[Mesh, Floats, Floats]:
    """Refine a mesh of one row until a function is resolved, each instant counting for `weight`.

    The function takes times and the accuracy that each deserves, and gives (time, channel) values
    and an error for each time. Returns the mesh, the values at its instants, and each panel's
    error.
    """
    known: dict[float, Floats] = {}
    for _ in range(25):
        times = mesh.instants[0]
        wanted = weight(mesh)[0] > _WEIGHTLESS * tolerance / times.size
        wanted[:, :-1] = wanted[:, :-1].any(axis=1, keepdims=True)
        # Times in a light panel, such as one beside a singular point, need little accuracy.
        slack = np.minimum(
            0.2 * tolerance / (weight(mesh)[0].sum(axis=1, keepdims=True) + TINY) + 0 * times,
            _LOOSEST,
        )
        new = {
            time: own
            for time, own in zip(times[wanted].tolist(), slack[wanted].tolist())
            if time not in known
        }
        if new:
            known |= dict(
                zip(new, np.column_stack(function(np.array([*new]), np.array([*new.values()]))))
            )
        blank = 0 * next(iter(known.values()))
        table = np.array([known.get(time, blank) for time in times.ravel().tolist()]).reshape(
            *times.shape, -1
        )
        values, inherited = table[..., :-1], (table[..., -1] * weight(mesh)[0]).sum(axis=1)
        tails = np.abs(gauss().to_series[:, -2:].T @ values[:, :-1]).sum(axis=1).max(axis=1)
        errors = tails * weight(mesh)[0, :, :-1].sum(axis=1)
        rough = errors > np.maximum(tolerance / 4, 3 * inherited)
        if not rough.any() or len(errors) > 400:
            break
        mesh, done = mesh.refined(rough[None]), mesh
    else:
        mesh = done
    return mesh, values, errors + inherited
