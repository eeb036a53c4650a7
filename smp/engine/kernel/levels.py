"""The subordinated chain on a given mesh, solved level by level.

The probability of a state is v(t) times the survival functions of its clocks. Within a level v
follows a Markov chain, and it is fed by the levels above. Hazards are never formed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from smp.arrays import Floats, tallied
from smp.distributions.base import Distribution
from smp.engine.kernel.galerkin import step_panels
from smp.engine.kernel.mesh import Mesh
from smp.engine.kernel.trace import Aged
from smp.engine.regeneration.subordinated import Level, SubordinatedChain
from smp.errors import NotExactError
from smp.rounding import SHORTEST

_MOST_STATES_IN_LEVEL = 300


def _multiply(terms: list[Floats], out: Floats) -> None:
    if len(terms) < 2:
        out[...] = terms[0] if terms else 1.0
    for done, term in enumerate(terms[1:]):
        np.multiply(out if done else terms[0], term, out=out)


class LevelPass:
    """One pass down the levels on a given mesh."""

    def __init__(self, period: PeriodDistributions, mesh: Mesh) -> None:
        self.period, self.mesh, self.subchain = period, mesh, period.subchain
        anchor, distributions = mesh.anchor[..., None], period.distributions
        self.survival = {
            clock: distribution.survival(anchor, mesh.offsets)
            for clock, distribution in distributions.items()
        }
        self.density = {
            c: distribution.density(anchor, mesh.offsets)
            for c, distribution in distributions.items()
            if distribution.has_density
        }
        self.after: dict[int, Floats] = {}
        self.mass: dict[int, Floats] = {}
        if period.has_atoms or period.aged:
            self.after = {
                clock: distribution.survival(mesh.anchor)
                for clock, distribution in distributions.items()
            }
            self.mass = {
                c: distribution.mass(mesh.anchor) * mesh.opens
                for c, distribution in distributions.items()
                if distribution.has_atoms
            }
        for clock, mass in self.mass.items():
            if period.aged and clock in period.aged.fired:
                mass[:, 0] = 0
        self.values: list[Floats] = []
        # For each level, v where panels begin, and the jumps that each rank of clock then adds.
        self.before: list[tuple[Floats, dict[int, Floats]]] = []

    def _lasting(self, clocks: Sequence[int], rank: int) -> Floats | float:
        """The survival of these clocks where panels begin, at the turn of clock `rank`."""
        product: Floats | float = 1.0
        for clock in clocks:
            waiting = clock in self.mass and self.subchain.rank[clock] >= rank
            product = product * (
                self.after[clock] + self.mass[clock] if waiting else self.after[clock]
            )
        return product

    def _present(self, index: int, rank: int) -> Floats:
        value, jumps = self.before[index]
        return np.asarray(sum((jump for turn, jump in jumps.items() if turn < rank), value))

    def solve(self, index: int, values: Floats, factors: Floats) -> None:
        period, level = self.period, self.subchain.levels[index]
        start = np.zeros(values.shape[:-1])
        if period.aged is None:
            start[(*level.begins, slice(None), 0)] = 1
        elif len(level.begins[1]):
            places = np.searchsorted(self.subchain.starts, level.states[level.begins[1]])
            lasting = (self._lasting(level.clocks, 0) * np.ones(start.shape[2:]))[:, 0]
            shares = period.aged.shares[:, places].T / np.where(lasting > SHORTEST, lasting, np.inf)
            start[0, level.begins[1], :, 0] = shares
        forcing = None
        jumps: dict[int, Floats] = {-1: start}
        for inflow in level.inflows:
            if inflow.clock < 0 or inflow.clock in self.density:
                forcing = np.zeros(values.shape) if forcing is None else forcing
                terms = [self.survival[clock] for clock in inflow.dropped]
                flux = reduce(
                    np.multiply, terms if inflow.clock < 0 else [self.density[inflow.clock], *terms]
                )
                for transition, there, here in inflow.transitions:
                    flow = self.values[inflow.level][:, there] * flux
                    flow *= period.weight[:, transition, None, None]
                    forcing[inflow.rows, here] += flow
            if inflow.clock in self.mass:
                rank = self.subchain.rank[inflow.clock]
                pulse = self.mass[inflow.clock] * self._lasting(inflow.dropped, rank)
                present, jump = self._present(inflow.level, rank), jumps.setdefault(rank, 0 * start)
                for transition, there, here in inflow.transitions:
                    jump[inflow.rows, here] += (
                        present[:, there] * pulse * period.weight[:, transition, None]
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
                _multiply(terms, factors[place])

    def fire(self, index: int, atoms: Floats, pulses: Floats) -> None:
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
                    for _, at, row, panel in np.argwhere(atoms[:, :, place] * self.mass[other] > 0):
                        state = level.states[at]
                        if not (graph.is_quiet(state, clock) or graph.is_quiet(state, other)):
                            when = f"at age {self.mesh.anchor[row, panel]:g}"
                            raise graph.tie(state, clock, other, when)


@dataclass
class PeriodDistributions:
    """A subordinated chain with numbers: `weight` is (batch, transition), and each distribution has
    its rows.
    """

    subchain: SubordinatedChain
    distributions: Mapping[int, Distribution]
    weight: Floats
    horizon: Floats | None = None
    aged: Aged | None = None
    discount: Floats | None = None

    def __post_init__(self) -> None:
        self.batch = len(self.weight)
        self.rates = [self._rates(level) for level in self.subchain.levels]
        self.has_atoms = any(distribution.has_atoms for distribution in self.distributions.values())

    def _rates(self, level: Level) -> tuple[Floats | None, Floats | None]:
        size, moves, leaks = len(level.states), None, None
        if size > _MOST_STATES_IN_LEVEL:
            raise self._too_large()
        if len(level.within[0]):
            moves = tallied((size, size), self.weight[:, level.within[0]], *level.within[1:])
        if moves is not None or len(level.leaving[0]) or self.discount is not None:
            leaks = tallied((size,), self.weight[:, level.leaving[0]], level.leaving[1])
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
