"""The probability of a stay, integrated over the ages of a period at which it may begin."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Mask
from smp.engine.intervals.residual import NEGLIGIBLE, SMALL_SHARE, TOLERANCE, ResidualSurvival
from smp.engine.kernel.dependent import PERIODS_AT_ONCE, period_of
from smp.engine.kernel.mesh import Mesh
from smp.engine.kernel.quadrature import FLOOR, Period, take_rows
from smp.engine.kernel.trace import Aged, Extra, Trace
from smp.engine.regeneration.subordinated import subchain_of
from smp.rounding import SHORTEST
from smp.statespace.graph import Chain

# Gives the values and errors (2, batch, panel, instant) of stays that begin at each instant.
Beginning = Callable[[Period, Trace, Floats], Floats]
_UNREACHED = 1e-18  # states less probable than this are skipped
_ROUGHLY = 1e-4  # relative, for integrals that only set a scale


def _significant(density: Floats, mesh: Mesh) -> Mask:
    """The instants at which a density contributes more than rounding to its integral."""
    mass = density * mesh.masses
    least = NEGLIGIBLE * mass.sum(axis=(1, 2), keepdims=True)
    return np.asarray((mass > least) & (density > SHORTEST))


class StayIntegrals:
    """Integrates the probability of a stay over the ages at which it may begin."""

    def __init__(self, chain: Chain, residual: ResidualSurvival) -> None:
        self.chain, self.residual = chain, residual
        self.graph, self.structure = residual.graph, residual.structure

    def _from(
        self, period: Period, states: Indices, aged: Aged, used: Mask, lengths: Floats
    ) -> Floats:
        """Stays from `states` at the `used` instants; `aged` is (state, batch, panel, instant)."""
        result, members = np.zeros((2, *used.shape)), np.nonzero(used)[0]
        if len(members):
            distributions = take_rows(self.residual.given(period.distributions), members)
            aged = Aged(aged.age[used], aged.initial[:, used].T, aged.fired)
            result[:, used] = self.residual.from_age(states, distributions, aged, lengths[members])
        return result

    def while_in(
        self, period: Period, trace: Trace, lengths: Floats, row: int = 0, everywhere: bool = False
    ) -> Floats:
        """Stays that begin at any instant at which the process is in the set."""
        rows, activities = trace.subchain.entries[:2]
        alive = np.append(self.residual.alive, np.zeros(self.structure.activities, bool))
        entries = np.flatnonzero(alive[activities] & (rows == row))
        entries = entries[np.argsort(activities[entries])]
        aged = Aged(trace.mesh.instants, np.maximum(trace.flows(entries), 0), trace.subchain.clocks)
        total = aged.initial.sum(axis=0)
        used = total > _UNREACHED if everywhere else _significant(total, trace.mesh)
        return self._from(period, activities[entries], aged, used, lengths)

    def on_entry(self, period: Period, trace: Trace, lengths: Floats) -> Floats:
        """Stays that begin with an entry to the set between two regenerations."""
        graph, subchain, mesh = self.graph, trace.subchain, trace.mesh
        result = np.zeros((2, *mesh.instants.shape))
        entering = graph.crossing(~self.residual.alive)
        entering = np.intersect1d(entering[~self.structure.renews[entering]], subchain.transitions)
        for transition in entering.tolist():
            flow = np.maximum(trace.flows(subchain.driving(transition)), 0)
            flow *= self.chain.weight[transition]
            used, target = _significant(flow[0], mesh), graph.target[transition : transition + 1]
            if self.structure.starts_dependent[transition]:
                if used.any():
                    to_go = lengths[np.nonzero(used)[0]]
                    after = self.residual.after_firing(int(target[0]), mesh.instants[used], to_go)
                    result[:, used] += flow[0, used] * after
                continue
            # At an atom, the clocks of lower priority may still fire at the same instant.
            at_atom = np.arange(used.shape[-1]) == used.shape[-1] - 1
            earlier = subchain.clocks[: subchain.rank.get(int(graph.clock[transition]), -1) + 1]
            for instants, fired in ((~at_atom, subchain.clocks), (at_atom, earlier)):
                aged = Aged(mesh.instants, flow, fired)
                result += self._from(period, target, aged, used & instants, lengths)
        return result

    def breaks(self, period: Period, lengths: Floats) -> list[Floats]:
        """The starting ages at which the probability of a stay is not smooth."""
        reach = float(period.mesh().anchor.max() + lengths.max())
        spans = lengths[:, None] - self.residual.kinks[:20]
        breaks = (d.breaks(reach)[:, :, None] for d in period.distributions.values())
        return [(ages - spans[:, None]).reshape(len(lengths), -1) for ages in breaks]

    def over_period(self, period: Period, lengths: Floats, beginning: Beginning) -> Floats:
        """The values and errors (2, batch) over whole periods, their dependent parts included."""
        subchain = period.subchain

        def integrand(trace: Trace) -> Extra:
            result, mesh = beginning(period, trace, lengths), trace.mesh
            for transition in subchain.dependent_transitions.tolist():
                flow = trace.flows(subchain.driving(transition))[0] * self.chain.weight[transition]
                used = _significant(flow, mesh)
                members, ages = np.nonzero(used)[0], mesh.instants[used]
                target = self.graph.target[transition : transition + 1]
                dependent = subchain_of(self.structure, target, None, joint=True)
                after = np.zeros((2, len(ages)))
                for first in range(0, len(ages), PERIODS_AT_ONCE):
                    part = slice(first, first + PERIODS_AT_ONCE)
                    rest = period_of(self.chain, dependent, ages[part], discount=period.discount)
                    after[:, part] = self.over_period(rest, lengths[members[part]], beginning)
                result[:, used] += flow[used] * after
            return Extra(result[:1], (result[1] * mesh.masses).sum(axis=(1, 2)))

        # Each kernel entry needs to be accurate only relative to the sum of all of them.
        sizes = period.integrate(_ROUGHLY).totals.max(axis=1)
        is_time = subchain.entries[1] < self.graph.size
        sizes[np.isinf(sizes)] = 0
        time, firings = sizes[is_time].sum() + FLOOR, sizes[~is_time].sum() + FLOOR
        floor = SMALL_SHARE * np.append(np.where(is_time, time, firings), min(time, 1.0))
        breaks = self.breaks(period, lengths)
        trace = period.integrate(TOLERANCE, integrand, breaks, floor, costly=True)
        return np.array([trace.totals[-1], trace.errors[-1]])

    def over_periods(
        self, rates: Floats, lengths: Floats, beginning: Beginning, discount: float = 0.0
    ) -> Floats:
        """As `over_period`, summed over periods with clocks, which begin at these rates."""
        starts, result = self.structure.starts, np.zeros((2, len(lengths)))
        timed = (self.graph.levels[0][starts] > 0) & (rates > 0)
        if not timed.any():
            return result
        subchain = subchain_of(self.structure, starts[timed], None, joint=True)
        step = 1 if len(subchain.dependent_transitions) else 20
        for first in range(0, len(lengths), step):
            some = lengths[first : first + step]
            aged = Aged(0 * some, np.tile(rates[timed], (len(some), 1)), ())
            period = period_of(self.chain, subchain, some, aged=aged, discount=discount)
            result[:, first : first + step] = self.over_period(period, some, beginning)
            progress.advance("Integrating over ages", first + len(some), len(lengths))
        return result
