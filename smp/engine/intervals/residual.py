"""The chance of staying within a set of states for a while, from any point of a period.

The rest of the present period is integrated from the clocks' age, and what follows its end is read
from a table of the stopped process.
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
from smp.model.model import events_of
from smp.rounding import MARGIN, ROUNDING, SAME_INSTANT, SHORTEST
from smp.statespace.graph import Chain

_AT_ONCE = 1500
TOLERANCE = 1e-9
# A point that holds less than this share of an integral is passed over.
NEGLIGIBLE = 1e-15
_FROM_REGENERATION = 1e-8  # relative, for a stay that is not integrated further
SMALL_SHARE = 1e-3  # an entry below this share of the whole need be right only beside that share


def suspended(chain: Chain, names: Collection[str]) -> Chain:
    """The chain in which these clocks do not fire."""
    if not names:
        return chain
    graph = chain.graph
    events = np.array([event.clock in names for event in events_of(graph.space.model)[1]] + [False])
    distributions = [
        Never() if not t.private and t.name in names else distribution
        for t, distribution in zip(graph.space.timers, chain.distributions)
    ]
    return replace(
        chain,
        distributions=distributions,
        weight=np.where(events[graph.event] & (graph.clock < 0), 0.0, chain.weight),
    )


class ResidualSurvival:
    """Chances of a stay within `alive` throughout closed intervals of up to `longest`."""

    def __init__(self, chain: Chain, alive: Mask, longest: float) -> None:
        self.chain, self.alive, self.longest = chain, alive, longest
        self.graph, self.structure = chain.graph, structure_of(chain.graph)
        self.starts = self.structure.starts[alive[self.structure.starts]]

    def from_regenerations(self, shares: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Values and errors (length, case) from new entries with these shares (case, state)."""
        found = Survival(self.chain, self.alive, shares, lengths.max()).at(
            lengths, _FROM_REGENERATION
        )
        return found.stayed, found.error + ROUNDING * found.stayed

    def from_each_state(self) -> tuple[Floats, float]:
        """A Markov chain's chance of a stay for `longest` from each state, and its error."""
        graph, rates, length = self.graph, self.chain.weight, np.array([self.longest])
        if graph.size <= 60:
            values, errors = self.from_regenerations(np.eye(graph.size), length)
            return values[0], float(errors.max())
        inside = self.alive[graph.source] & self.alive[graph.target]
        moves = sparse_matrix(
            rates[inside], graph.source[inside], graph.target[inside], (graph.size,) * 2
        )
        outflow = sums_by(graph.source, rates, graph.size) * self.alive
        states = np.arange(graph.size)
        identity = sparse_matrix(np.ones(graph.size), states, states, moves.shape)
        now, _, error = propagate_sparse(1.0 * self.alive, moves, outflow, length, identity)
        return now[0], error

    @cached_property
    def _restarts(self) -> Indices:
        """The transitions on which a new period can begin within the set."""
        graph, idle = (
            self.graph,
            [isinstance(distribution, Never) for distribution in self.chain.distributions],
        )
        open_transitions = (self.chain.weight > 0) & ~np.array([*idle, False])[graph.clock]
        return np.flatnonzero(
            self.structure.renews
            & self.alive[graph.source]
            & self.alive[graph.target]
            & open_transitions
        )

    @cached_property
    def table(self) -> tuple[Piecewise, Floats, float]:
        """The chance from each start as a function of the length; its corners; its error."""
        shares = np.eye(self.graph.size)[self.starts]
        top = self.longest * (1 + MARGIN) or SHORTEST
        survival = Survival(self.chain, self.alive, shares, top)
        corners = sums_of(survival.solution.breaks, top)

        def function(lengths: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
            found = survival.at(lengths, np.maximum(tolerances, TOLERANCE))
            return found.stayed, found.error.max(axis=1) + ROUNDING

        def weight(mesh: Mesh) -> Floats:
            return np.concatenate([mesh.masses[..., :-1] / top, 0 * mesh.masses[..., -1:]], axis=-1)

        mesh = first_mesh(
            [], [corners[None]], (np.zeros(1), np.array([top])), np.array([top]), np.array([top])
        )
        mesh, values, errors = tabulate(function, mesh, TOLERANCE, weight)
        values[:, -1] = 0
        piecewise = Piecewise.on(mesh, values[None])
        # The closing panel has no width; the one before it reaches just past the longest length.
        return piecewise, corners, 3 * float(errors.sum())

    @cached_property
    def corners(self) -> Floats:
        """The lengths left to go at which the chance of a stay is not smooth, 0 included."""
        return np.append(0.0, self.table[1]) if len(self._restarts) else np.zeros(1)

    @cached_property
    def _cuts(self) -> Floats:
        """The table's own panels, which are already graded towards its singular points."""
        return self.table[0].anchor + self.table[0].low if len(self._restarts) else np.zeros(1)

    def given(self, distributions: Mapping[int, Distribution]) -> dict[int, Distribution]:
        """Distributions of a period under way, with the suspended ones silenced."""
        return {
            c: own if isinstance(own := self.chain.distributions[c], Never) else distribution
            for c, distribution in distributions.items()
        }

    def after_firing(self, start: int, lengths: Floats, to_go: Floats) -> Floats:
        """Values and errors from the start of a dependent part, given the length that it reads."""
        subchain = subchain_of(self.structure, np.array([start]), self.alive, joint=True)
        distributions = {
            clock: self.chain.distribution_given(clock, lengths) for clock in subchain.clocks
        }
        return self.from_age(
            subchain.starts, distributions, Aged(0 * lengths, np.ones((len(lengths), 1)), ()), to_go
        )

    def from_age(
        self, states: Indices, distributions: Mapping[int, Distribution], aged: Aged, to_go: Floats
    ) -> Floats:
        """Values and errors (2, member) from probabilities of `states` at given ages."""
        subchain = subchain_of(self.structure, states, self.alive, joint=True)
        found = np.zeros((2, len(to_go)))
        scale = aged.shares.sum(axis=1)
        for first in range(0, len(to_go), _AT_ONCE):
            rows = np.arange(first, min(first + _AT_ONCE, len(to_go)))
            begin = Aged(aged.age[rows], aged.shares[rows] / scale[rows, None], aged.fired)
            weight = np.broadcast_to(self.chain.weight, (len(rows), len(self.chain.weight)))
            own = {clock: distributions[clock].take(rows) for clock in subchain.clocks}
            found[:, rows] = self._integrated(
                Period(subchain, own, weight, begin.age + to_go[rows], begin)
            )
        return np.asarray(found * scale)

    def _integrated(self, period: Period) -> Floats:
        subchain, horizon = period.subchain, period.horizon
        assert horizon is not None
        onward = np.concatenate(
            [np.intersect1d(self._restarts, subchain.transitions), subchain.dependent_transitions]
        )

        def going_on(trace: Trace) -> Extra:
            ages = trace.mesh.instants
            to_go, both = np.maximum(horizon[:, None, None] - ages, 0), np.zeros((2, *ages.shape))
            for target, is_dependent in {
                (int(self.graph.target[a]), bool(self.structure.starts_dependent[a]))
                for a in onward
            }:
                transitions = onward[
                    (self.graph.target[onward] == target)
                    & (self.structure.starts_dependent[onward] == is_dependent)
                ]
                flow: Numbers = sum(
                    trace.flows(subchain.driving(a)).sum(axis=0) * self.chain.weight[a]
                    for a in transitions
                )
                used = flow * trace.mesh.masses > NEGLIGIBLE
                if is_dependent and used.any():
                    both[:, used] += flow[used] * self.after_firing(target, ages[used], to_go[used])
                elif used.any():
                    piecewise, _, error = self.table
                    column = np.searchsorted(self.starts, [target])
                    both[0, used] += (
                        flow[used]
                        * piecewise.channels(column).at(to_go[used], to_go[used] + ages[used])[0][
                            :, 0
                        ]
                    )
                    both[1, used] += flow[used] * error
            return Extra(both[:1], (both[1] * trace.mesh.masses).sum(axis=(1, 2)))

        count, floor = subchain.entry_count, SMALL_SHARE * min(1.0, self.longest or 1.0)
        trace = period.integrate(
            TOLERANCE / 4,
            going_on if len(onward) else None,
            [horizon[:, None] - self._cuts] if len(onward) else [],
            floor,
            costly=bool(len(subchain.dependent_transitions)),
        )
        residual = trace.at_horizon()[subchain.entries[1] < self.graph.size].sum(axis=0)
        relative = (trace.errors[:count] / (trace.totals[:count] + floor)).max(axis=0)
        # At a very great age the interval itself is lost to rounding.
        rounding = np.minimum(
            1, SAME_INSTANT * horizon * self.chain.weight[self.graph.clock < 0].max(initial=0)
        )
        return np.array(
            [
                residual + trace.totals[count:].sum(axis=0),
                relative + rounding + trace.errors[count:].sum(axis=0),
            ]
        )
