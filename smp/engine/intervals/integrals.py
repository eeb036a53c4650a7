"""The chance of a stay, integrated over the ages of a period at which the stay may begin."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Mask
from smp.engine.intervals.residual import NEGLIGIBLE, SMALL_SHARE, TOLERANCE, ResidualSurvival
from smp.engine.kernel.dependent import PERIODS_AT_ONCE, period_of
from smp.engine.kernel.mesh import Mesh
from smp.engine.kernel.quadrature import FLOOR, Period
from smp.engine.kernel.trace import Aged, Extra, Trace
from smp.engine.regeneration.subordinated import subchain_of
from smp.rounding import SHORTEST
from smp.statespace.graph import Chain

# Values and errors (2, batch, panel, instant) of stays that begin at each instant of a trace.
Beginning = Callable[[Period, Trace, Floats], Floats]
_UNREACHED = 1e-18  # a probability below which no interval is begun
_ROUGHLY = 1e-4  # relative, for integrals that only set a scale


def _significant(shares: Floats, mesh: Mesh) -> Mask:
    mass = shares * mesh.masses
    return np.asarray(
        (mass > NEGLIGIBLE * mass.sum(axis=(1, 2), keepdims=True)) & (shares > SHORTEST)
    )


class StayIntegrals:
    """Integrates the chance of a stay over the ages at which it may begin."""

    def __init__(self, chain: Chain, residual: ResidualSurvival) -> None:
        self.chain, self.residual = chain, residual
        self.graph, self.structure = residual.graph, residual.structure

    def _from(
        self,
        period: Period,
        trace: Trace,
        lengths: Floats,
        states: Indices,
        shares: Floats,
        used: Mask,
        fired: list[int],
    ) -> Floats:
        """Stays from `shares` (state, batch, panel, instant) of `states`, where `used`."""
        found, members = np.zeros((2, *used.shape)), np.nonzero(used)[0]
        if len(members):
            distributions = {
                clock: distribution.take(members)
                for clock, distribution in self.residual.given(period.distributions).items()
            }
            aged = Aged(trace.mesh.instants[used], shares[:, used].T, fired)
            found[:, used] = self.residual.from_age(states, distributions, aged, lengths[members])
        return found

    def while_in(
        self, period: Period, trace: Trace, lengths: Floats, row: int = 0, everywhere: bool = False
    ) -> Floats:
        """A stay that begins at an instant at which the period is in the set."""
        rows, activities = trace.subchain.entries[:2]
        alive = np.append(self.residual.alive, np.zeros(self.structure.activities, bool))
        entries = np.flatnonzero(alive[activities] & (rows == row))
        entries = entries[np.argsort(activities[entries])]
        shares = np.maximum(trace.flows(entries), 0)
        used = (
            shares.sum(axis=0) > _UNREACHED
            if everywhere
            else _significant(shares.sum(axis=0), trace.mesh)
        )
        return self._from(
            period, trace, lengths, activities[entries], shares, used, trace.subchain.clocks
        )

    def on_entry(self, period: Period, trace: Trace, lengths: Floats) -> Floats:
        """A stay that begins with an entry to the set in mid-period."""
        graph, subchain, mesh = self.graph, trace.subchain, trace.mesh
        found = np.zeros((2, *mesh.instants.shape))
        entering = graph.crossing(~self.residual.alive)
        for transition in np.intersect1d(
            entering[~self.structure.renews[entering]], subchain.transitions
        ).tolist():
            flow = (
                np.maximum(trace.flows(subchain.driving(transition)), 0)
                * self.chain.weight[transition]
            )
            used, target = _significant(flow[0], mesh), graph.target[transition : transition + 1]
            if self.structure.starts_dependent[transition]:
                if used.any():
                    to_go = lengths[np.nonzero(used)[0]]
                    found[:, used] += flow[0, used] * self.residual.after_firing(
                        int(target[0]), mesh.instants[used], to_go
                    )
                continue
            # At an atom, the clocks of lower priority have yet to have their turn.
            at_atom = np.arange(used.shape[-1]) == used.shape[-1] - 1
            earlier = subchain.clocks[: subchain.rank.get(int(graph.clock[transition]), -1) + 1]
            for instants, fired in ((~at_atom, subchain.clocks), (at_atom, earlier)):
                found += self._from(period, trace, lengths, target, flow, used & instants, fired)
        return found

    def breaks(self, period: Period, lengths: Floats) -> list[Floats]:
        """The ages from which a stay ends, or meets a corner, just as a clock reaches a break."""
        reach = float(period.mesh().anchor.max() + lengths.max())
        spans = lengths[:, None] - self.residual.corners[:20]
        found = [
            distribution.breaks(reach)[:, :, None] - spans[:, None]
            for distribution in period.distributions.values()
        ]
        return [part.reshape(len(lengths), -1) for part in found]

    def over_period(self, period: Period, lengths: Floats, beginning: Beginning) -> Floats:
        """Values and errors (2, batch) over a batch of periods of one row, to their very end."""
        subchain = period.subchain

        def integrand(trace: Trace) -> Extra:
            found, mesh = beginning(period, trace, lengths), trace.mesh
            for transition in subchain.dependent_transitions.tolist():
                flow = trace.flows(subchain.driving(transition))[0] * self.chain.weight[transition]
                used = _significant(flow, mesh)
                members, ages = np.nonzero(used)[0], mesh.instants[used]
                dependent = subchain_of(
                    self.structure, self.graph.target[transition : transition + 1], None, joint=True
                )
                after = np.zeros((2, len(ages)))
                for first in range(0, len(ages), PERIODS_AT_ONCE):
                    part = slice(first, first + PERIODS_AT_ONCE)
                    discount = None if period.discount is None else period.discount[members[part]]
                    rest = period_of(self.chain, dependent, ages[part], discount=discount)
                    after[:, part] = self.over_period(rest, lengths[members[part]], beginning)
                found[:, used] += flow[used] * after
            return Extra(found[:1], (found[1] * mesh.masses).sum(axis=(1, 2)))

        # The entries need be right only as shares of the whole, and so need a small answer.
        sizes = period.integrate(_ROUGHLY).totals.max(axis=1)
        is_time = subchain.entries[1] < self.graph.size
        sizes[np.isinf(sizes)] = 0
        time, firings = sizes[is_time].sum() + FLOOR, sizes[~is_time].sum() + FLOOR
        floor = SMALL_SHARE * np.append(np.where(is_time, time, firings), min(time, 1.0))
        trace = period.integrate(
            TOLERANCE, integrand, self.breaks(period, lengths), floor, costly=True
        )
        return np.array([trace.totals[-1], trace.errors[-1]])

    def over_periods(
        self, pace: Floats, lengths: Floats, beginning: Beginning, discount: float | None = None
    ) -> Floats:
        """As `over_period`, over the periods with clocks that begin at these rates."""
        starts, found = self.structure.starts, np.zeros((2, len(lengths)))
        timed = (self.graph.levels[0][starts] > 0) & (pace > 0)
        if not timed.any():
            return found
        subchain = subchain_of(self.structure, starts[timed], None, joint=True)
        step = 1 if len(subchain.dependent_transitions) else 20
        for first in range(0, len(lengths), step):
            some = lengths[first : first + step]
            aged = Aged(0 * some, np.tile(pace[timed], (len(some), 1)), ())
            rates = None if discount is None else np.full(len(some), discount)
            found[:, first : first + step] = self.over_period(
                period_of(self.chain, subchain, some, aged=aged, discount=rates), some, beginning
            )
            progress.advance("Integrating over ages", first + len(some), len(lengths))
        return found
