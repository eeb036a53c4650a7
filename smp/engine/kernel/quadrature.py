"""Integrates every activity of a subordinated chain over the age, for a batch of values.

Adaptive Gauss-Legendre panels, judged by their last Legendre coefficients (Trefethen, Approximation
Theory and Approximation Practice, 2013). It assumes that laws are smooth between their breaks, and
that a heavy tail ends as a pure power.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from smp.arrays import Array, add_columns
from smp.engine.kernel.galerkin import step_panels
from smp.engine.kernel.mesh import NODES, Mesh, first_mesh, gauss
from smp.engine.regeneration.subordinated import Level, SubordinatedChain
from smp.errors import NotExactError
from smp.laws.base import Law
from smp.rounding import LONGEST, MARGIN, NOISE, SHORTEST, TINY

# Activities smaller than this are computed to an absolute accuracy, not a relative one.
FLOOR = 1e-100
_MOST_VALUES = 1.5e8
_MOST_STATES_IN_LEVEL = 300
_SPARE_PANELS = 3000  # beyond six times the first mesh, before refinement gives up
# The share of a total below which the integral so far need not be relatively accurate.
_EARLY = 1e-6
_WORTH_KEEPING = 1e-6  # refinement that has stalled may stop once its error is below this
_HEAVY = 1e25  # a mesh whose end is this far beyond its first panel may stop short of a tail
_SOLVER_NOISE = 2e-13  # in the last coefficients of v, relative to its size
_SPENT = 1e-17  # the share of a total below which a tail is not worth adding
_NEAR_THE_END = 1e6  # how far before the end a panel may lie, and still show the slope there


class Extra(NamedTuple):
    """More integrands at `Mesh.instants`, and the error that is already in each total."""

    values: Array
    error: Array | float = 0.0


class Aged(NamedTuple):
    """A beginning in mid-period, with these probabilities (batch, start) at this age."""

    age: Array
    shares: Array
    fired: Collection[int]  # the clocks that have already had their turn at this instant


@dataclass
class Trace:
    """Each entry's density (entry, batch, panel, node) and atoms (entry, batch, panel)."""

    subchain: SubordinatedChain
    mesh: Mesh
    density: Array
    atoms: Array | None
    totals: Array  # (entry and then extra, batch)
    errors: Array
    extra: Array | None = None

    def flows(self, entries: Array | slice = slice(None)) -> Array:
        """These entries at `Mesh.instants`: the density at the nodes, then the atom."""
        density = self.density[entries] * (self.mesh.width > 0)[..., None]
        atoms = np.zeros(density.shape[:-1]) if self.atoms is None else self.atoms[entries]
        return np.concatenate([density, atoms[..., None]], axis=-1)

    def at_horizon(self) -> Array:
        return np.asarray(self.density[:, np.arange(len(self.mesh.last)), self.mesh.last, 0])


@dataclass
class Period:
    """A subordinated chain with numbers: `weight` is (batch, arrow), and each law has its rows."""

    subchain: SubordinatedChain
    laws: Mapping[int, Law]
    weight: Array
    horizon: Array | None = None
    aged: Aged | None = None
    discount: Array | None = None

    def __post_init__(self) -> None:
        self.batch = len(self.weight)
        self.rates = [self._rates(level) for level in self.subchain.levels]
        self.has_atoms = any(law.has_atoms for law in self.laws.values())

    def _rates(self, level: Level) -> tuple[Array | None, Array | None]:
        size, moves, leaks = len(level.states), None, None
        if size > _MOST_STATES_IN_LEVEL:
            raise self._too_large()
        if len(level.within[0]):
            moves = np.zeros((self.batch, size, size))
            add_columns(moves, self.weight[:, level.within[0]], *level.within[1:])
        if moves is not None or len(level.leaving[0]) or self.discount is not None:
            leaks = np.zeros((self.batch, size))
            add_columns(leaks, self.weight[:, level.leaving[0]], level.leaving[1])
            if self.discount is not None:
                leaks += self.discount[:, None]
        return moves, leaks

    def _too_large(self) -> NotExactError:
        timers = self.subchain.structure.graph.space.timers
        names = ", ".join(f"'{timers[clock].name}'" for clock in self.subchain.clocks[:4])
        return NotExactError(
            f"the periods of the clocks {names} span {len(self.subchain.states):,} states, too "
            "many to integrate exactly for this measure"
        )

    def mesh(self, more_breaks: Sequence[Array] = ()) -> Mesh:
        outlines = {clock: law.outline() for clock, law in self.laws.items()}
        zero = np.zeros(self.batch)
        begin = zero if self.aged is None else self.aged.age
        reach = end = fastest = zero
        for level, (moves, leaks) in zip(self.subchain.levels, self.rates):
            reaches = [outlines[clock].reach for clock in level.clocks]
            ends = [outlines[clock].end for clock in level.clocks]
            if leaks is not None:
                outflow = leaks if moves is None else leaks + moves.sum(axis=2)
                fastest = np.maximum(fastest, outflow.max(axis=1))
                # A level that is fed from above lasts as long as its feed does, and then decays.
                slowest = 1 / np.maximum(leaks.min(axis=1), SHORTEST)
                fed_reach, fed_end = (reach, end) if level.inflows else (begin, begin)
                reaches.append(np.maximum(fed_reach, begin) + 45 * slowest)
                ends.append(np.maximum(fed_end, begin) + 745 * slowest)
            reach = np.maximum(reach, reduce(np.minimum, reaches, zero + LONGEST))
            end = np.maximum(end, reduce(np.minimum, ends, zero + LONGEST))
        end = np.maximum(end if self.horizon is None else np.minimum(end, self.horizon), begin)
        limit = float(end.max())
        breaks = [law.breaks(limit) for law in self.laws.values()]
        pace = 1 / np.maximum(fastest, SHORTEST)
        return first_mesh(
            list(outlines.values()), [*breaks, *more_breaks], (begin, end), reach, pace
        )

    def integrate(
        self,
        tolerance: float,
        extra: Callable[[Trace], Extra] | None = None,
        more_breaks: Sequence[Array] = (),
        floor: Array | float = FLOOR,
        pointwise: bool = False,
        costly: bool = False,
    ) -> Trace:
        """Refine until each total has this relative accuracy, or stops improving.

        If `pointwise`, so must the integral up to any age have, which a table over time needs.
        A `costly` extra is worked out once for each panel, after the entries have converged.
        """
        mesh, history = self.mesh(more_breaks), []
        if costly and extra is not None:
            floors = floor[: self.subchain.entry_count] if isinstance(floor, np.ndarray) else floor
            mesh, extra = (
                self.integrate(tolerance, None, more_breaks, floors).mesh,
                _Remembered(extra),
            )
        most = mesh.low.shape[1] * 6 + _SPARE_PANELS
        while True:
            if self.subchain.entry_count * mesh.offsets.size > _MOST_VALUES:
                raise self._too_large()
            trace, parts, errors = self._pass(mesh, extra)
            scale = np.abs(trace.totals[..., None]) + np.reshape(floor, (-1, 1, 1))
            if pointwise:
                scale = np.cumsum(np.abs(parts), axis=-1) + _EARLY * scale
            errors /= scale
            worst = errors.sum(axis=-1).max(axis=0)
            history.append(float(worst.max()))
            stalled = (
                len(history) > 6
                and history[-1] > 0.7 * history[-6]
                and history[-1] < _WORTH_KEEPING
            )
            if history[-1] <= tolerance or stalled or len(history) > 70 or mesh.low.shape[1] > most:
                break
            by_panel = errors.max(axis=0)
            cut = np.minimum(tolerance / 8, 0.2 * by_panel.max(axis=1, keepdims=True))
            mesh = mesh.refined((by_panel > cut) & (worst > tolerance)[:, None])
        if self.horizon is None and (mesh.anchor[:, -1] > _HEAVY * mesh.high[:, 0]).any():
            self._add_power_tails(trace)
        return trace

    def _pass(
        self, mesh: Mesh, extra: Callable[[Trace], Extra] | None
    ) -> tuple[Trace, Array, Array]:
        """One solve on a mesh: the trace, and each panel's share of the totals and errors."""
        subchain, summary = self.subchain, gauss().summary
        _, _, cell, factor = subchain.entries
        shape = mesh.offsets.shape
        values, factors = np.empty((cell[-1] + 1, *shape)), np.empty((factor[-1] + 1, *shape))
        density = np.empty((len(cell), *shape))
        atoms = np.zeros(density.shape[:-1]) if self.has_atoms else None
        pulses = np.zeros(factors.shape[:-1])
        level_pass = LevelPass(self, mesh)
        cells = columns = entries = 0
        for index, level in enumerate(subchain.levels):
            block = (len(level.rows), len(level.states), 1 + len(level.clocks))
            own = values[cells : cells + block[0] * block[1]].reshape(*block[:2], *shape)
            own_factors = factors[columns : columns + block[2]]
            level_pass.solve(index, own, own_factors)
            span = slice(entries, entries + block[0] * block[1] * block[2])
            np.multiply(own[:, :, None], own_factors, out=density[span].reshape(*block, *shape))
            if atoms is not None:
                level_pass.fire(index, atoms[span].reshape(*block, *shape[:2]), pulses[columns:])
            cells, columns, entries = cells + block[0] * block[1], columns + block[2], span.stop

        def summed(integrands: Array) -> tuple[Array, Array]:
            sums = (summary.T @ integrands.reshape(-1, NODES).T).reshape(3, *integrands.shape[:-1])
            return sums[0], np.abs(sums[1]) + np.abs(sums[2])

        parts, errors = summed(density)
        parts *= mesh.width
        errors *= mesh.width
        if atoms is not None:
            parts += atoms
        # An error in v lives on after its panel. It is weighed by what is still to come.
        size, rough = summed(values)
        ahead = _still_to_come((factors @ summary[:, 0]) * mesh.width + pulses)[factor]
        if any(leaks is not None for _, leaks in self.rates):
            ahead = np.minimum(
                ahead, _still_to_come(np.abs(parts)) / (np.abs(size) + rough + TINY)[cell]
            )
        errors += np.maximum(rough - _SOLVER_NOISE * np.abs(size), 0)[cell] * ahead
        trace = Trace(subchain, mesh, density, atoms, parts, errors)
        inherited: Array | float = 0.0
        if extra is not None:
            more = extra(trace)
            more_parts, more_errors = summed(more.values[..., :-1])
            parts = np.concatenate([parts, more_parts * mesh.width + more.values[..., -1]])
            more_errors += _seams(more.values[..., :-1], mesh)
            errors = np.concatenate([errors, more_errors * mesh.width])
            trace.extra, inherited = more
        trace.totals, trace.errors = parts.sum(axis=-1), errors.sum(axis=-1)
        trace.errors[len(cell) :] += inherited
        return trace, parts, errors

    def _add_power_tails(self, trace: Trace) -> None:
        """Past the mesh a heavy tail is a pure power, whose integral may be infinite."""
        mesh, rows = trace.mesh, np.arange(self.batch)
        # The last panel that is wide enough to show a slope.
        wide = mesh.high > 1.5 * mesh.low
        panel = wide.shape[1] - 1 - wide[:, ::-1].argmax(axis=1)
        kept = [trace.density] if trace.extra is None else [trace.density, trace.extra]
        picks = [0, NODES // 2, NODES - 1]
        values = np.concatenate([part[:, rows, panel][..., picks] for part in kept])
        times, end = mesh.times[rows, panel][:, picks], mesh.anchor[:, -1]
        count = len(trace.density)
        going = np.zeros(values.shape[:2], bool)
        going[:count] = trace.at_horizon() * end > _SPENT * trace.totals[:count]
        going[count:] = values[count:, :, 2] * times[:, 2] > _SPENT * trace.totals[count:]
        going[count:] &= end < _NEAR_THE_END * times[:, 2]
        going &= (
            (values.min(axis=-1) > 0)
            & (end > _HEAVY * mesh.high[:, 0])
            & (trace.at_horizon() > 0).any(axis=0)
        )
        with np.errstate(all="ignore"):
            powers = -np.log(values[..., 1:] / values[..., :-1]) / np.log(
                times[:, 1:] / times[:, :-1]
            )
            tails = (
                values[..., 2:]
                * (end / times[:, 2])[:, None] ** -powers
                * end[:, None]
                / (powers - 1)
            )
            finite = powers[..., 1] > 1 + MARGIN
            trace.totals += np.where(going, np.where(finite, tails[..., 1], np.inf), 0)
            doubt = np.abs(tails[..., 1] - tails[..., 0]) * 10 + tails[..., 1] * NOISE / (
                powers[..., 1] - 1
            )
            trace.errors += np.where(going & finite, doubt, 0)


class _Remembered:
    """An extra that is asked only about new panels: the others reach it as zeros."""

    def __init__(self, extra: Callable[[Trace], Extra]) -> None:
        self.extra = extra
        self.known: Extra | None = None

    def __call__(self, trace: Trace) -> Extra:
        origin, known = trace.mesh.origin, self.known
        if known is None or origin is None:
            self.known = self.extra(trace)
            return self.known
        new = origin < 0
        atoms = None if trace.atoms is None else trace.atoms * new
        found = self.extra(replace(trace, density=trace.density * new[..., None], atoms=atoms))
        kept = known.values[:, np.arange(len(origin))[:, None], origin]
        self.known = Extra(
            np.where(new[..., None], found.values, kept), np.maximum(known.error, found.error)
        )
        return self.known


def _seams(values: Array, mesh: Mesh) -> Array:
    """The error of a jump that hides between a panel's end and its nearest node."""
    rule = gauss()
    left, right = (values @ (rule.to_series @ end ** np.arange(NODES)) for end in (-1.0, 1.0))
    jumps = np.abs(left[..., 1:] - right[..., :-1]) * (mesh.low[:, 1:] > 0) * rule.nodes[0]
    errors = np.zeros(left.shape)
    errors[..., 1:] += jumps
    errors[..., :-1] += jumps
    return errors


def _still_to_come(parts: Array) -> Array:
    return np.cumsum(parts[..., ::-1], axis=-1)[..., ::-1]


class LevelPass:
    """One pass down the levels on a given mesh."""

    def __init__(self, period: Period, mesh: Mesh) -> None:
        self.period, self.mesh, self.subchain = period, mesh, period.subchain
        anchor, laws = mesh.anchor[..., None], period.laws
        self.survival = {clock: law.survival(anchor, mesh.offsets) for clock, law in laws.items()}
        self.density = {
            c: law.density(anchor, mesh.offsets) for c, law in laws.items() if law.has_density
        }
        self.after: dict[int, Array] = {}
        self.mass: dict[int, Array] = {}
        if period.has_atoms or period.aged:
            self.after = {clock: law.survival(mesh.anchor) for clock, law in laws.items()}
            self.mass = {
                c: law.mass(mesh.anchor) * mesh.opens for c, law in laws.items() if law.has_atoms
            }
        for clock, mass in self.mass.items():
            if period.aged and clock in period.aged.fired:
                mass[:, 0] = 0
        self.values: list[Array] = []
        # For each level, v where panels begin, and the jumps that each rank of clock then adds.
        self.before: list[tuple[Array, dict[int, Array]]] = []

    def _lasting(self, clocks: Sequence[int], rank: int) -> Array | float:
        """The survival of these clocks where panels begin, at the turn of clock `rank`."""
        product: Array | float = 1.0
        for clock in clocks:
            waiting = clock in self.mass and self.subchain.rank[clock] >= rank
            product = product * (
                self.after[clock] + self.mass[clock] if waiting else self.after[clock]
            )
        return product

    def _present(self, index: int, rank: int) -> Array:
        value, jumps = self.before[index]
        return np.asarray(sum((jump for turn, jump in jumps.items() if turn < rank), value))

    def solve(self, index: int, values: Array, factors: Array) -> None:
        period, level = self.period, self.subchain.levels[index]
        start = np.zeros(values.shape[:-1])
        if period.aged is None:
            start[(*level.begins, slice(None), 0)] = 1
        elif len(level.begins[1]):
            places = np.searchsorted(self.subchain.starts, level.states[level.begins[1]])
            lasting = (self._lasting(level.clocks, 0) * np.ones(start.shape[2:]))[:, 0]
            shares = period.aged.shares[:, places].T / np.where(lasting > SHORTEST, lasting, np.inf)
            start[0, level.begins[1], :, 0] = shares
        forcing, jumps = None, {-1: start}
        for inflow in level.inflows:
            if inflow.clock < 0 or inflow.clock in self.density:
                forcing = np.zeros(values.shape) if forcing is None else forcing
                terms = [self.survival[clock] for clock in inflow.dropped]
                flux = reduce(
                    np.multiply, terms if inflow.clock < 0 else [self.density[inflow.clock], *terms]
                )
                for arrow, there, here in inflow.arrows:
                    flow = self.values[inflow.level][:, there] * flux
                    flow *= period.weight[:, arrow, None, None]
                    forcing[inflow.rows, here] += flow
            if inflow.clock in self.mass:
                rank = self.subchain.rank[inflow.clock]
                pulse = self.mass[inflow.clock] * self._lasting(inflow.dropped, rank)
                present, jump = self._present(inflow.level, rank), jumps.setdefault(rank, 0 * start)
                for arrow, there, here in inflow.arrows:
                    jump[inflow.rows, here] += (
                        present[:, there] * pulse * period.weight[:, arrow, None]
                    )
        ends = step_panels(
            self.mesh, *period.rates[index], forcing, reduce(np.add, jumps.values()), values
        )
        self.values.append(values)
        if self.mass:
            value = np.zeros_like(ends)
            value[..., 1:] = ends[..., :-1]
            self.before.append((value, jumps))
        for place, firing in enumerate((None, *level.clocks)):
            terms = [self.survival[clock] for clock in level.clocks if clock != firing]
            if firing is not None and firing not in self.density:
                factors[place] = 0
            else:
                terms += [] if firing is None else [self.density[firing]]
                factors[place] = reduce(np.multiply, terms) if terms else 1.0

    def fire(self, index: int, atoms: Array, pulses: Array) -> None:
        """Fill in the firings of a level's clocks at their atoms."""
        level, graph = self.subchain.levels[index], self.subchain.structure.graph
        for place, clock in enumerate(level.clocks, 1):
            if clock not in self.mass:
                continue
            rank, timers = self.subchain.rank[clock], graph.space.timers
            others = [other for other in level.clocks if other != clock]
            pulses[place] = self.mass[clock] * self._lasting(others, rank)
            atoms[:, :, place] = self._present(index, rank) * pulses[place]
            for other in level.clocks[place:]:
                if other in self.mass and timers[other].priority == timers[clock].priority:
                    tied = np.argwhere(atoms[:, :, place] * self.mass[other] > 0)
                    if len(tied):
                        _, state, row, panel = tied[0]
                        when = f"at age {self.mesh.anchor[row, panel]:g}"
                        raise graph.tie(level.states[state], clock, other, when)
