"""The probability of staying in a set of states for some time, from any age of a period.

The rest of the present period is integrated from the clocks' age. What follows the next
regeneration is interpolated in a table of the survival function from each regeneration state.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, Numbers, sums_by
from smp.distributions.base import Distribution, Never
from smp.engine.kernel.mesh import Mesh, first_mesh
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Aged, Extra, Trace
from smp.engine.regeneration.points import structure_of
from smp.engine.regeneration.subordinated import subchain_of
from smp.engine.transient.piecewise import Piecewise, tabulate
from smp.engine.transient.solution import sums_of
from smp.engine.transient.survival import Survival
from smp.linalg.connectivity import sparse_matrix
from smp.linalg.exponential import propagate_sparse
from smp.rounding import MARGIN, ROUNDING, SAME_INSTANT, SHORTEST
from smp.statespace.graph import Chain

_AT_ONCE = 1500
TOLERANCE = 1e-9
# A point that holds less than this fraction of an integral is skipped.
NEGLIGIBLE = 1e-15
_AT_RENEWAL = 1e-8  # relative, for a stay that is not integrated further
SMALL_SHARE = 1e-3  # smaller fractions of a total need only an absolute accuracy


def suspended(chain: Chain, names: Collection[str]) -> Chain:
    """The chain in which these clocks do not fire."""
    if not names:
        return chain
    graph = chain.graph
    events = np.array([event.clock in names for event in graph.space.model.events] + [False])
    pairs = zip(graph.space.timers, chain.distributions)
    distributions = [Never() if not t.private and t.name in names else d for t, d in pairs]
    weight = np.where(events[graph.event] & (graph.clock < 0), 0.0, chain.weight)
    return replace(chain, distributions=distributions, weight=weight)


class ResidualSurvival:
    """The probability of staying in `alive` throughout a closed interval of up to `longest`."""

    def __init__(self, chain: Chain, alive: Mask, longest: float) -> None:
        self.chain, self.alive, self.longest = chain, alive, longest
        self.graph, self.structure = chain.graph, structure_of(chain.graph)
        self.starts = self.structure.starts[alive[self.structure.starts]]

    def from_regenerations(self, initial: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The values and errors (length, case) from regenerations distributed as (case, state)."""
        result = Survival(self.chain, self.alive, initial, lengths.max()).at(lengths, _AT_RENEWAL)
        return result.stayed, result.error + ROUNDING * result.stayed

    def from_each_state(self) -> tuple[Floats, float]:
        """For a CTMC, the probability of a stay of `longest` from each state, and its error."""
        graph, rates, length = self.graph, self.chain.weight, np.array([self.longest])
        if graph.size <= 60:
            values, errors = self.from_regenerations(np.eye(graph.size), length)
            return values[0], float(errors.max())
        inside = self.alive[graph.source] & self.alive[graph.target]
        ends = graph.source[inside], graph.target[inside]
        moves = sparse_matrix(rates[inside], *ends, (graph.size,) * 2)
        outflow = sums_by(graph.source, rates, graph.size) * self.alive
        states = np.arange(graph.size)
        identity = sparse_matrix(np.ones(graph.size), states, states, moves.shape)
        now, _, error = propagate_sparse(1.0 * self.alive, moves, outflow, length, identity)
        return now[0], error

    @cached_property
    def _restarts(self) -> Indices:
        """The transitions on which a new period can begin within the set."""
        graph, alive = self.graph, self.alive
        never = np.array([*(isinstance(d, Never) for d in self.chain.distributions), False])
        can_fire = (self.chain.weight > 0) & ~never[graph.clock]
        inside = alive[graph.source] & alive[graph.target]
        return np.flatnonzero(self.structure.renews & inside & can_fire)

    @cached_property
    def table(self) -> tuple[Piecewise, Floats, float]:
        """The survival function from each regeneration state, its breaks, and its error."""
        initial = np.eye(self.graph.size)[self.starts]
        top = self.longest * (1 + MARGIN) or SHORTEST
        survival = Survival(self.chain, self.alive, initial, top)
        kinks = sums_of(survival.solution.breaks, top)

        def function(lengths: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
            result = survival.at(lengths, np.maximum(tolerances, TOLERANCE))
            return result.stayed, result.error.max(axis=1) + ROUNDING

        def weight(mesh: Mesh) -> Floats:
            return np.concatenate([mesh.masses[..., :-1] / top, 0 * mesh.masses[..., -1:]], axis=-1)

        end = np.array([top])
        mesh = first_mesh([], [kinks[None]], (np.zeros(1), end), end, end)
        mesh, values, errors = tabulate(function, mesh, TOLERANCE, weight)
        values[:, -1] = 0
        # The closing panel has no width; the one before it reaches just past the longest length.
        return Piecewise.on(mesh, values[None]), kinks, 3 * float(errors.sum())

    @cached_property
    def kinks(self) -> Floats:
        """The remaining lengths at which the probability of a stay is not smooth, 0 included."""
        return np.append(0.0, self.table[1]) if len(self._restarts) else np.zeros(1)

    @cached_property
    def _cuts(self) -> Floats:
        """The edges of the table's panels, which are already graded towards its singular points."""
        return self.table[0].anchor + self.table[0].low if len(self._restarts) else np.zeros(1)

    def given(self, distributions: Mapping[int, Distribution]) -> dict[int, Distribution]:
        """The distributions of a period in progress, with those of suspended clocks replaced."""
        never = {c: d for c, d in enumerate(self.chain.distributions) if isinstance(d, Never)}
        return {clock: never.get(clock, d) for clock, d in distributions.items()}

    def after_firing(self, start: int, lengths: Floats, to_go: Floats) -> Floats:
        """The values and errors from the start of a dependent part, given the length it reads."""
        subchain = subchain_of(self.structure, np.array([start]), self.alive, joint=True)
        distributions = {c: self.chain.distribution_given(c, lengths) for c in subchain.clocks}
        aged = Aged(0 * lengths, np.ones((len(lengths), 1)), ())
        return self.from_age(subchain.starts, distributions, aged, to_go)

    def from_age(
        self, states: Indices, distributions: Mapping[int, Distribution], aged: Aged, to_go: Floats
    ) -> Floats:
        """The values and errors (2, member) for lengths `to_go`, from `states` at some ages."""
        subchain = subchain_of(self.structure, states, self.alive, joint=True)
        result = np.zeros((2, len(to_go)))
        scale = aged.initial.sum(axis=1)
        for first in range(0, len(to_go), _AT_ONCE):
            rows = np.arange(first, min(first + _AT_ONCE, len(to_go)))
            begin = Aged(aged.age[rows], aged.initial[rows] / scale[rows, None], aged.fired)
            weight = np.broadcast_to(self.chain.weight, (len(rows), len(self.chain.weight)))
            running = {clock: distributions[clock].take(rows) for clock in subchain.clocks}
            period = Period(subchain, running, weight, begin.age + to_go[rows], begin)
            result[:, rows] = self._integrated(period)
        return np.asarray(result * scale)

    def _integrated(self, period: Period) -> Floats:
        subchain, horizon = period.subchain, period.horizon
        assert horizon is not None
        restarts = np.intersect1d(self._restarts, subchain.transitions)
        onward = np.concatenate([restarts, subchain.dependent_transitions])
        targets, dependent = self.graph.target[onward], self.structure.starts_dependent[onward]

        def going_on(trace: Trace) -> Extra:
            ages, weight = trace.mesh.instants, self.chain.weight
            to_go, both = np.maximum(horizon[:, None, None] - ages, 0), np.zeros((2, *ages.shape))
            for target, is_dependent in set(zip(targets.tolist(), dependent.tolist())):
                flow: Numbers = sum(
                    trace.flows(subchain.driving(transition)).sum(axis=0) * weight[transition]
                    for transition in onward[(targets == target) & (dependent == is_dependent)]
                )
                used = flow * trace.mesh.masses > NEGLIGIBLE
                if is_dependent and used.any():
                    both[:, used] += flow[used] * self.after_firing(target, ages[used], to_go[used])
                elif used.any():
                    table, _, error = self.table
                    column = table.channels(np.searchsorted(self.starts, [target]))
                    survival = column.at(to_go[used], to_go[used] + ages[used])[0][:, 0]
                    both[0, used] += flow[used] * survival
                    both[1, used] += flow[used] * error
            return Extra(both[:1], (both[1] * trace.mesh.masses).sum(axis=(1, 2)))

        count, floor = subchain.entry_count, SMALL_SHARE * min(1.0, self.longest or 1.0)
        extra, breaks = (going_on, [horizon[:, None] - self._cuts]) if len(onward) else (None, [])
        costly = bool(len(subchain.dependent_transitions))
        trace = period.integrate(TOLERANCE / 4, extra, breaks, floor, costly=costly)
        residual = trace.at_horizon()[subchain.entries[1] < self.graph.size].sum(axis=0)
        relative = (trace.errors[:count] / (trace.totals[:count] + floor)).max(axis=0)
        # At a very great age the interval itself is lost to rounding.
        fastest = self.chain.weight[self.graph.clock < 0].max(initial=0)
        rounding = np.minimum(1, SAME_INSTANT * horizon * fastest)
        error = relative + rounding + trace.errors[count:].sum(axis=0)
        return np.array([residual + trace.totals[count:].sum(axis=0), error])
