"""Kernel entries where a clock depends on `last`, by conditioning on the length that it reads.

It assumes that the dependent clock starts as the other fires, with no clock carried over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.engine.batch import Batch
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Aged, Extra, Trace
from smp.engine.regeneration.subordinated import SubordinatedChain, subchain_of
from smp.statespace.graph import Chain

PERIODS_AT_ONCE = 600  # periods integrated in one batch
_NEVER_FIRES = 1e-70  # the share of firings at an age, below which nothing is integrated after them


class KernelEntries(NamedTuple):
    """Entries of a kernel."""

    rows: Indices
    activities: Indices
    values: Floats  # (entry, batch)
    errors: Floats


def period_of(
    chain: Chain,
    subchain: SubordinatedChain,
    lengths: Floats,
    horizon: Floats | None = None,
    aged: Aged | None = None,
    discount: Floats | None = None,
) -> Period:
    """A batch of one chain's periods, one for each length of the clock that has just fired."""
    distributions = {clock: chain.distribution_given(clock, lengths) for clock in subchain.clocks}
    weight = np.broadcast_to(chain.weight, (len(lengths), len(chain.weight)))
    return Period(subchain, distributions, weight, horizon, aged, discount)


class PeriodIntegrator:
    """The totals of a batch of periods; `members` says which chain each belongs to.

    If `by_age`, the entries are followed by the same ones weighted by age.
    """

    def __init__(
        self, batch: Batch, period: Period, members: Indices, tolerance: float, by_age: bool
    ) -> None:
        self.batch, self.period, self.members = batch, period, members
        self.tolerance, self.by_age = tolerance, by_age
        self.known: dict[tuple[int, int], DependentPart] = {}
        self.labels: list[tuple[Indices, Indices]] = []
        self.endless = np.zeros(0, bool)

    def part(self) -> KernelEntries:
        subchain = self.period.subchain
        rows, activities = subchain.entries[:2]
        if not len(subchain.dependent_transitions) and not self.by_age:
            return KernelEntries(rows, activities, *self.period.totals(self.tolerance))
        trace = self.period.integrate(self.tolerance, self._extra)
        trace.totals[len(rows) :][self.endless] = np.inf
        for more in self.labels:
            rows, activities = np.append(rows, more[0]), np.append(activities, more[1])
        copies = 1 + self.by_age
        return KernelEntries(
            np.tile(rows, copies), np.tile(activities, copies), trace.totals, trace.errors
        )

    def _extra(self, trace: Trace) -> Extra:
        subchain, ages = trace.subchain, trace.mesh.instants
        self.labels = []
        plain: list[Floats] = []
        weighted = [np.array([trace.flows(), 0 * trace.flows()]) * ages] if self.by_age else []
        for transition in subchain.dependent_transitions.tolist():
            entries = subchain.driving(transition)
            flow = trace.flows(entries) * self.period.weight[:, transition, None, None]
            mass = flow * trace.mesh.masses
            wanted = (mass > _NEVER_FIRES * mass.sum(axis=(2, 3), keepdims=True)).any(axis=0)
            after, activities = self._after(int(self.batch.graph.target[transition]), ages, wanted)
            count = len(activities)
            if self.by_age:
                with np.errstate(invalid="ignore"):
                    after[:, count:] += np.where(ages > 0, after[:, :count] * ages, 0)
            with np.errstate(invalid="ignore"):
                both = np.where(flow[:, None] > 0, flow[:, None] * after[:, None], 0)
            plain.append(both[:, :, :count].reshape(2, -1, *ages.shape))
            weighted += [both[:, :, count:].reshape(2, -1, *ages.shape)] * self.by_age
            self.labels.append(
                (np.repeat(subchain.entries[0][entries], count), np.tile(activities, len(entries)))
            )
        values, errors = np.concatenate(plain + weighted, axis=1)
        infinite = np.isinf(values)
        self.endless = infinite.any(axis=(2, 3))
        values[infinite] = errors[infinite] = 0
        return Extra(values, (errors * trace.mesh.masses).sum(axis=(2, 3)))

    def _after(self, start: int, ages: Floats, wanted: Mask) -> tuple[Floats, Indices]:
        """A dependent part's values and errors (2, activity, *ages), and its activities."""
        found = []
        for member in np.unique(self.members).tolist():
            rows = self.members == member
            if (start, member) not in self.known:
                discount = self.period.discount
                self.known[start, member] = DependentPart(
                    self, member, start, None if discount is None else discount[rows][0]
                )
            dependent, chosen = self.known[start, member], wanted & rows[:, None, None]
            found.append((chosen, dependent.at(ages[chosen])))
        after = np.zeros((*found[0][1].shape[:2], *ages.shape))
        for chosen, values in found:
            after[:, :, chosen] = values
        return after, dependent.activities[: after.shape[1] // (1 + self.by_age)]


class DependentPart:
    """The rest of a period as a function of the length that has just ended, with a memory."""

    def __init__(
        self, parent: PeriodIntegrator, member: int, start: int, discount: float | None
    ) -> None:
        self.parent, self.member, self.discount = parent, member, discount
        self.subchain = subchain_of(
            parent.batch.structure, np.array([start]), parent.period.subchain.alive
        )
        self.place: dict[float, int] = {}
        self.blocks: list[Floats] = []
        self.activities = np.zeros(0, int)

    def at(self, lengths: Floats) -> Floats:
        """Values and errors, of shape (2, activity, length)."""
        parent = self.parent
        new = np.array(
            [length for length in np.unique(lengths).tolist() if length not in self.place]
        )
        if not len(new) and not self.blocks:
            new = np.ones(1)  # only to learn the activities
        for first in range(0, len(new), PERIODS_AT_ONCE):
            some = new[first : first + PERIODS_AT_ONCE]
            discount = None if self.discount is None else np.full(len(some), self.discount)
            period = period_of(
                parent.batch.chains[self.member], self.subchain, some, discount=discount
            )
            members = np.full(len(some), self.member)
            part = PeriodIntegrator(
                parent.batch, period, members, parent.tolerance, parent.by_age
            ).part()
            self.activities = part.activities
            self.blocks.append(np.array([part.values, part.errors]))
            self.place |= {length: len(self.place) + n for n, length in enumerate(some.tolist())}
        return np.concatenate(self.blocks, axis=2)[:, :, [self.place[x] for x in lengths.tolist()]]
