"""Interval reliability: the chance of being up throughout an interval (Barlow and Proschan, 1965).

A distant or exponential start weights periods by their long-run or discounted rates. Any other
start goes through the renewal equation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smp import progress
from smp.arrays import Array
from smp.engine.batch import Batch
from smp.engine.intervals.residual import (
    NEGLIGIBLE,
    SMALL_SHARE,
    TOLERANCE,
    ResidualSurvival,
    suspended,
)
from smp.engine.kernel.dependent import PERIODS_AT_ONCE, period_of
from smp.engine.kernel.means import kernel_of
from smp.engine.kernel.mesh import Mesh, first_mesh
from smp.engine.kernel.quadrature import FLOOR, Aged, Extra, Period, Trace
from smp.engine.long_run.renewal_reward import LongRun
from smp.engine.regeneration.subordinated import subchain_of
from smp.engine.transient.kernels import Reading
from smp.engine.transient.piecewise import tabulate
from smp.engine.transient.solution import TransientSolution, from_initial, sums_of, time_in
from smp.errors import NotExactError
from smp.laws.base import Law
from smp.linalg.limits import limit
from smp.model.parts import UP
from smp.rounding import SHORTEST
from smp.statespace.graph import Chain
from smp.statespace.measures import Interval

# Values and errors (2, batch, panel, instant) of stays that begin at each instant of a trace.
Beginning = Callable[[Period, Trace, Array], Array]

_UNREACHED = 1e-18  # a probability below which no interval is begun
_ROUGHLY = 1e-4  # relative, for integrals that only set a scale
_FINEST_CURVE = 2e-8  # relative; tabulating asks for no more of a point on a curve
_LATE_START = 1e-10  # the chance of a start so late that it is left out, and added to the error
_OVER_STARTS = 3e-8  # the error allowed in averaging over a random start


def _significant(shares: Array, mesh: Mesh) -> Array:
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
        lengths: Array,
        states: Array,
        shares: Array,
        used: Array,
        fired: list[int],
    ) -> Array:
        """Stays from `shares` (state, batch, panel, instant) of `states`, where `used`."""
        found, members = np.zeros((2, *used.shape)), np.nonzero(used)[0]
        if len(members):
            laws = {
                clock: law.take(members) for clock, law in self.residual.given(period.laws).items()
            }
            aged = Aged(trace.mesh.instants[used], shares[:, used].T, fired)
            found[:, used] = self.residual.from_age(states, laws, aged, lengths[members])
        return found

    def while_in(
        self, period: Period, trace: Trace, lengths: Array, row: int = 0, everywhere: bool = False
    ) -> Array:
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

    def on_entry(self, period: Period, trace: Trace, lengths: Array) -> Array:
        """A stay that begins with an entry to the set in mid-period."""
        graph, subchain, mesh = self.graph, trace.subchain, trace.mesh
        found = np.zeros((2, *mesh.instants.shape))
        entering = graph.crossing(~self.residual.alive)
        for arrow in np.intersect1d(
            entering[~self.structure.renews[entering]], subchain.arrows
        ).tolist():
            flow = np.maximum(trace.flows(subchain.driving(arrow)), 0) * self.chain.weight[arrow]
            used, target = _significant(flow[0], mesh), graph.target[arrow : arrow + 1]
            if self.structure.starts_dependent[arrow]:
                if used.any():
                    to_go = lengths[np.nonzero(used)[0]]
                    found[:, used] += flow[0, used] * self.residual.after_firing(
                        int(target[0]), mesh.instants[used], to_go
                    )
                continue
            # At an atom, the clocks of lower priority have yet to have their turn.
            at_atom = np.arange(used.shape[-1]) == used.shape[-1] - 1
            earlier = subchain.clocks[: subchain.rank.get(int(graph.clock[arrow]), -1) + 1]
            for instants, fired in ((~at_atom, subchain.clocks), (at_atom, earlier)):
                found += self._from(period, trace, lengths, target, flow, used & instants, fired)
        return found

    def breaks(self, period: Period, lengths: Array) -> list[Array]:
        """The ages from which a stay ends, or meets a corner, just as a clock reaches a break."""
        reach = float(period.mesh().anchor.max() + lengths.max())
        spans = lengths[:, None] - self.residual.corners[:20]
        found = [law.breaks(reach)[:, :, None] - spans[:, None] for law in period.laws.values()]
        return [part.reshape(len(lengths), -1) for part in found]

    def over_period(self, period: Period, lengths: Array, beginning: Beginning) -> Array:
        """Values and errors (2, batch) over a batch of periods of one row, to their very end."""
        subchain = period.subchain

        def integrand(trace: Trace) -> Extra:
            found, mesh = beginning(period, trace, lengths), trace.mesh
            for arrow in subchain.dependent_arrows.tolist():
                flow = trace.flows(subchain.driving(arrow))[0] * self.chain.weight[arrow]
                used = _significant(flow, mesh)
                members, ages = np.nonzero(used)[0], mesh.instants[used]
                dependent = subchain_of(
                    self.structure, self.graph.target[arrow : arrow + 1], None, joint=True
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
        sizes, is_time = (
            period.integrate(_ROUGHLY).totals.max(axis=1),
            subchain.entries[1] < self.graph.size,
        )
        sizes[np.isinf(sizes)] = 0
        time, firings = sizes[is_time].sum() + FLOOR, sizes[~is_time].sum() + FLOOR
        floor = SMALL_SHARE * np.append(np.where(is_time, time, firings), min(time, 1.0))
        trace = period.integrate(
            TOLERANCE, integrand, self.breaks(period, lengths), floor, costly=True
        )
        return np.array([trace.totals[-1], trace.errors[-1]])

    def over_periods(
        self, pace: Array, lengths: Array, beginning: Beginning, discount: float | None = None
    ) -> Array:
        """As `over_period`, over the periods with clocks that begin at these rates."""
        starts, found = self.structure.starts, np.zeros((2, len(lengths)))
        timed = (self.graph.levels[0][starts] > 0) & (pace > 0)
        if not timed.any():
            return found
        subchain = subchain_of(self.structure, starts[timed], None, joint=True)
        step = 1 if len(subchain.dependent_arrows) else 20
        for first in range(0, len(lengths), step):
            some = lengths[first : first + step]
            aged = Aged(0 * some, np.tile(pace[timed], (len(some), 1)), ())
            rates = None if discount is None else np.full(len(some), discount)
            found[:, first : first + step] = self.over_period(
                period_of(self.chain, subchain, some, aged=aged, discount=rates), some, beginning
            )
            progress.advance("Integrating over ages", first + len(some), len(lengths))
        return found


def interval_reliability(
    chain: Chain, interval: Interval, run: LongRun, member: int
) -> tuple[float, float]:
    """The value and its error; `chain` is this member of the batch that `run` solved."""
    up, start = chain.graph.status == UP, interval.start
    stays = StayIntegrals(
        chain, ResidualSurvival(suspended(chain, interval.suspended), up, interval.length)
    )
    if start is None:
        if up[run.kernel.endless[1]].any():
            raise NotExactError(
                "an up state has stays with no finite mean, so no interval begins at a typical age"
            )
        value, error = _at_pace(stays, run.pace[member], None)
        error += value * float(run.error[member])
    elif not isinstance(start, Law):
        value, error = (
            float(part[0]) for part in _curve(stays, start)[0](np.array([start]), np.zeros(1))
        )
    elif rate := start.rate():
        pace, relative = _discounted_pace(chain, rate)
        value, error = _at_pace(stays, pace, rate)
        error += value * relative
    else:
        value, error = _at_random(stays, start)
    return min(max(value, 0.0), 1.0), error


def _at_pace(stays: StayIntegrals, pace: Array, discount: float | None) -> tuple[float, float]:
    """The interval begins at a random instant of periods that begin at these rates."""
    graph, starts, length = stays.graph, stays.structure.starts, np.array([stays.residual.longest])
    # A memoryless state has no age, and its pace is its probability.
    shares = np.zeros((1, graph.size))
    shares[0, starts] = pace if graph.is_markov else pace * (graph.levels[0][starts] == 0)
    found = np.array(stays.residual.from_regenerations(shares, length))[..., 0]
    if not graph.is_markov:
        found += stays.over_periods(pace, length, stays.while_in, discount)
    return float(found[0, 0]), float(found[1, 0])


def _discounted_pace(chain: Chain, rate: float) -> tuple[Array, float]:
    """The rates at which periods begin, as seen from an exponential time; and their error."""
    batch = Batch([chain])
    structure, kernel = batch.structure, kernel_of(batch, discount=np.array([rate]))
    ends, count = structure.renews, len(structure.starts)
    targets = structure.row[chain.graph.target[ends]]
    source, target, values = kernel.onward(
        structure.driver[ends], targets, batch.weight[:, ends], count
    )
    # What discounting takes from a period is the rate times its discounted length.
    taken = rate * kernel.per_row(1.0 * (np.arange(structure.activities) < chain.graph.size))
    rows = np.flatnonzero(taken[0])
    arrows = np.append(source, rows), np.append(target, np.full(len(rows), count))
    found = limit(
        count + 1,
        *arrows,
        np.hstack([values, taken[:, rows]]),
        np.append(batch.first_rows(), [[0]], 1),
    )
    return rate * found.visits[0, :-1], found.error + 2 * count * float(kernel.error[0])


def _curve(
    stays: StayIntegrals, horizon: float
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """Interval reliability as a function of the time at which the interval begins; its corners."""
    chain, residual, inherited = stays.chain, stays.residual, 0.0

    def reading(period: Period, trace: Trace) -> Extra:
        lengths, rows = np.full(period.batch, residual.longest), range(len(period.subchain.starts))
        found = np.array(
            [stays.while_in(period, trace, lengths, row, everywhere=True) for row in rows]
        )
        return Extra(found[:, 0], (found[:, 1] * trace.mesh.masses).sum(axis=(2, 3)))

    if chain.graph.is_markov:
        chances, inherited = residual.from_each_state()
        solution = TransientSolution(
            chain, None, time_in(chain, chances), from_initial(chain), horizon
        )
    else:
        nothing = np.zeros((stays.structure.activities, 0))
        told = Reading(
            reading, lambda period: stays.breaks(period, np.full(period.batch, residual.longest))
        )
        solution = TransientSolution(chain, None, nothing, from_initial(chain), horizon, told)

    def curve(times: Array, tolerances: Array) -> tuple[Array, Array]:
        found = solution.curves(times, 1, np.maximum(tolerances, _FINEST_CURVE))
        return found.now[:, 0, 0], found.now_error[:, 0, 0] + found.drift + inherited

    return curve, sums_of(solution.breaks, horizon)


def _at_random(stays: StayIntegrals, law: Law) -> tuple[float, float]:
    """The interval begins at a time with this law."""
    outline, zero = law.outline(), np.zeros(1)
    ladder = np.sort(np.append(outline.anchors + outline.offsets, outline.end))
    ladder = np.unique(np.concatenate([ladder, ladder[-1] * 0.5 ** np.arange(400)]))
    if law.is_defective():
        raise NotExactError("an interval's start may never come")
    end = ladder[min(int(np.searchsorted(-law.survival(ladder), -_LATE_START)), len(ladder) - 1)]
    curve, corners = _curve(stays, float(end))
    graph = stays.graph
    pace = 1 / max(stays.chain.weight[graph.clock < 0].max(initial=0), SHORTEST)
    mesh = first_mesh(
        [outline], [law.breaks(end), corners[None]], (zero, zero + end), zero + end, zero + pace
    )

    def weight(mesh: Mesh) -> Array:
        return mesh.weighed(law)

    mesh, values, errors = tabulate(curve, mesh, _OVER_STARTS, weight)
    weights = weight(mesh)[0]
    return float((values[..., 0] * weights).sum()), float(errors.sum() + abs(1 - weights.sum()))


def period_survival(
    chain: Chain, run: LongRun, inside: Array, lengths: Array
) -> tuple[Array, Array]:
    """In the long run, the share of stays in a set that outlast each length; and its error."""
    graph, structure = chain.graph, run.structure
    entering = graph.crossing(~inside)
    flows = run.activity[0, structure.driver[entering]] * chain.weight[entering]
    if not flows.sum():
        return np.full(len(lengths), np.nan), np.full(len(lengths), np.nan)
    stays = StayIntegrals(chain, ResidualSurvival(chain, inside, float(lengths.max())))
    shares = (
        np.bincount(graph.target[entering], flows * structure.renews[entering], graph.size)
        / flows.sum()
    )
    found = np.array(stays.residual.from_regenerations(shares[None], lengths))[..., 0]
    if not structure.renews[entering].all():
        found += stays.over_periods(run.pace[0] / flows.sum(), lengths, stays.on_entry)
    return found[0].clip(0, 1), found[1] + 2 * run.error[0] * found[0]
