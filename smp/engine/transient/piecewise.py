"""A measure on the time axis: a piecewise polynomial density, and atoms where panels begin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, copies
from smp.engine.kernel.mesh import NODES, Mesh, gauss
from smp.rounding import NOISE, SAME_INSTANT, SAME_SUM, TINY

_PIECES_AT_ONCE = 200  # the bases of more spill out of the processor's cache
_TRIMMED = 1e-20  # the fraction of its mass that a measure may lose at its far end
_RESOLVED = 1e-9  # relative; smaller last coefficients show a polynomial, not a power
_STEEP = 1e-6  # a density that begins below this fraction of its mean over a panel
_LEVEL = 2e-3  # densities this close at the first two nodes are taken as constant
_WEIGHTLESS = 1e-4  # the fraction of the tolerance below which an instant is not evaluated
_LOOSEST = 1e-3  # the accuracy that even the lightest instant is given


def legendre(position: Floats, count: int) -> Floats:
    """The first shifted Legendre polynomials at points of [0, 1], on a new first axis."""
    x, values = 2 * position - 1, np.empty((count, *position.shape))
    values[0], values[1] = 1, x
    for k in range(2, count):
        np.multiply(x, values[k - 1], out=values[k])
        values[k] *= (2 * k - 1) / k
        values[k] -= (k - 1) / k * values[k - 2]
    return values


def legendre_integrals(position: Floats, count: int) -> tuple[Floats, Floats]:
    """The shifted Legendre polynomials, and their integrals from 0."""
    values = legendre(position, count + 1)
    orders = (4 * np.arange(1, count) + 2).reshape(-1, *[1] * position.ndim)
    return values[:-1], np.concatenate([position[None], (values[2:] - values[:-2]) / orders])


@dataclass
class Piecewise:
    """Legendre `series` (panel, coefficient, channel) and `atoms` (panel, channel).

    Panels may overlap, but then `at` cannot be used.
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
        series = gauss().to_series.T @ values[:, :-1]
        return Piecewise(anchor[real], mesh.low[real], mesh.high[real], series, values[:, -1])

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
        columns = self.anchor, self.low, self.high, self.series, self.atoms
        return Piecewise(*(column[kept] for column in columns))

    def channels(self, chosen: Indices | slice) -> Piecewise:
        return replace(self, series=self.series[..., chosen], atoms=self.atoms[:, chosen])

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
        position = (since - self.low[panel]) / np.where(width > 0, width, 1)
        values, integrals = legendre_integrals(np.clip(position, 0, 1), NODES)
        inside = started & (nudged < self.end)
        widths = width * started * (position > 0)
        basis = np.stack([values.T * inside[:, None], integrals.T * widths[:, None]], axis=1)
        both = np.empty((len(times), 2, self.series.shape[2]))
        step = max(1, 2**22 // self.series[0].size)
        for first in range(0, len(times), step):
            part = slice(first, first + step)
            both[part] = basis[part] @ self.series[panel[part]]
        before = np.cumsum(np.concatenate([0 * self.masses[:1], self.masses[:-1]]), axis=0)
        before += self.atoms
        # At a panel's end, the noise in all its coefficients adds up.
        error = NODES * np.abs(self.series[:, -2:]).mean(axis=1) + NOISE * np.abs(self.series[:, 0])
        mass = both[:, 1] + before[panel] * started[:, None]
        return np.array([both[:, 0], mass, error[panel] * inside[:, None]])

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
        rises, falls = near < (1 - _LEVEL) * less_near, near > (1 + _LEVEL) * less_near
        power = np.where(falls, np.inf, np.where(rises, 0, near))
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
        of_density, of_atoms = np.zeros((2, cells, orders, self.series.shape[2]))
        step = max(1, min(_PIECES_AT_ONCE, 2**23 // self.series[0].size))
        for begin in range(0, len(panel), step):
            panels, here, piece = (a[begin : begin + step] for a in (panel, cell, number))
            anchor, low, high = self.anchor[panels], self.low[panels], self.high[panels]
            left = np.where(piece == 0, low, edges[here] - anchor)
            right = np.where(here >= last[panels], high, edges[here + 1] - anchor)
            offsets = left[:, None] + (right - left)[:, None] * rule.nodes
            in_panel = (offsets - low[:, None]) / (high - low)[:, None]
            in_cell = ((anchor - edges[here])[:, None] + offsets) / widths[here, None]
            basis = legendre(np.stack([in_cell.clip(0, 1), in_panel]), NODES)
            weights = (right - left)[:, None] * rule.weights
            tests = basis[:orders, 0].transpose(1, 0, 2) * weights[:, None]
            overlaps = tests @ basis[:, 1].transpose(1, 2, 0)
            _add_by_cell(of_density, here, overlaps @ self.series[panels])
        chosen = np.flatnonzero(self.atoms.any(axis=1) & (first < cells))
        if len(chosen):
            positions = (self.anchor[chosen] - edges[first[chosen]]) / widths[first[chosen]]
            shapes = legendre(positions.clip(0, 1), orders).T[..., None]
            _add_by_cell(of_atoms, first[chosen], shapes * self.atoms[chosen, None])
        return of_density, of_atoms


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
    """Refine a mesh of one row until a function is resolved, with a `weight` for each instant.

    The function takes times and the accuracy needed at each. It returns values (time, channel) and
    an error for each time. The result is the mesh, the values at its instants, and each panel's
    error.
    """
    known: dict[float, Floats] = {}
    for _ in range(25):
        times, weights = mesh.instants[0], weight(mesh)[0]
        wanted = weights > _WEIGHTLESS * tolerance / times.size
        wanted[:, :-1] = wanted[:, :-1].any(axis=1, keepdims=True)
        # Times in a panel of little weight, as beside a singular point, need little accuracy.
        slack = 0.2 * tolerance / (weights.sum(axis=1, keepdims=True) + TINY) + 0 * times
        asked = zip(times[wanted].tolist(), np.minimum(slack, _LOOSEST)[wanted].tolist())
        if new := {time: accuracy for time, accuracy in asked if time not in known}:
            computed = function(np.array([*new]), np.array([*new.values()]))
            known |= dict(zip(new, np.column_stack(computed)))
        blank = 0 * next(iter(known.values()))
        table = np.array([[known.get(time, blank) for time in panel] for panel in times.tolist()])
        values, inherited = table[..., :-1], (table[..., -1] * weights).sum(axis=1)
        tails = np.abs(gauss().to_series[:, -2:].T @ values[:, :-1]).sum(axis=1).max(axis=1)
        errors = tails * weights[:, :-1].sum(axis=1)
        rough = errors > np.maximum(tolerance / 4, 3 * inherited)
        if not rough.any() or len(errors) > 400:
            break
        mesh, done = mesh.refined(rough[None]), mesh
    else:
        mesh = done
    return mesh, values, errors + inherited
