"""Kernel entries where a clock reads `last(...)`, by conditioning on the length that it reads.

The dependent clock must start when the other clock fires, and no clock may keep its age then.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.engine.batch import Batch
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Aged, Extra, Trace
from smp.engine.regeneration.subordinated import SubordinatedChain, subchain_of
from smp.statespace.graph import Chain

PERIODS_AT_ONCE = 600  # periods integrated in one batch
_NEVER_FIRES = 1e-70  # the fraction of the firings below which an age is skipped


class KernelEntries(NamedTuple):
    """Entries of a kernel in coordinate form, with their errors."""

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
    discount: float = 0.0,
) -> Period:
    """A batch of one chain's periods, one for each length of the clock that has just fired."""
    distributions = {clock: chain.distribution_given(clock, lengths) for clock in subchain.clocks}
    weight = np.broadcast_to(chain.weight, (len(lengths), len(chain.weight)))
    return Period(subchain, distributions, weight, horizon, aged, discount)


@dataclass
class PeriodIntegrator:
    """Integrates a batch of periods, dependent parts included. `members` gives each one's chain.

    If `by_age`, the entries are followed by the same entries weighted by age.
    """

    batch: Batch
    period: Period
    members: Indices
    tolerance: float
    by_age: bool

    def __post_init__(self) -> None:
        self.known: dict[tuple[int, int], DependentPart] = {}
        self.labels: list[tuple[Indices, Indices]] = []
        self.endless = np.zeros(0, bool)

    def entries(self) -> KernelEntries:
        subchain = self.period.subchain
        rows, activities = subchain.entries[:2]
        if not len(subchain.dependent_transitions) and not self.by_age:
            return KernelEntries(rows, activities, *self.period.totals(self.tolerance))
        trace = self.period.integrate(self.tolerance, self._extra)
        trace.totals[len(rows) :][self.endless] = np.inf
        for more in self.labels:
            rows, activities = np.append(rows, more[0]), np.append(activities, more[1])
        if self.by_age:
            rows, activities = np.tile(rows, 2), np.tile(activities, 2)
        return KernelEntries(rows, activities, trace.totals, trace.errors)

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
            if self.by_age:
                weighted.append(both[:, :, count:].reshape(2, -1, *ages.shape))
            rows = np.repeat(subchain.entries[0][entries], count)
            self.labels.append((rows, np.tile(activities, len(entries))))
        values, errors = np.concatenate(plain + weighted, axis=1)
        infinite = np.isinf(values)
        self.endless = infinite.any(axis=(2, 3))
        values[infinite] = errors[infinite] = 0
        return Extra(values, (errors * trace.mesh.masses).sum(axis=(2, 3)))

    def _after(self, start: int, ages: Floats, wanted: Mask) -> tuple[Floats, Indices]:
        """A dependent part's values and errors (2, activity, *ages), and its activities."""
        parts = []
        for member in np.unique(self.members).tolist():
            rows = self.members == member
            if (start, member) not in self.known:
                self.known[start, member] = DependentPart(self, member, start)
            dependent, chosen = self.known[start, member], wanted & rows[:, None, None]
            parts.append((chosen, dependent.at(ages[chosen])))
        after = np.zeros((*parts[0][1].shape[:2], *ages.shape))
        for chosen, values in parts:
            after[:, :, chosen] = values
        return after, dependent.activities[: after.shape[1] // (1 + self.by_age)]


class DependentPart:
    """The rest of a period as a function of the length just ended, with its values cached."""

    def __init__(self, parent: PeriodIntegrator, member: int, start: int) -> None:
        self.parent, self.member = parent, member
        alive = parent.period.subchain.alive
        self.subchain = subchain_of(parent.batch.structure, np.array([start]), alive)
        self.index: dict[float, int] = {}
        self.blocks: list[Floats] = []
        self.activities = np.zeros(0, int)

    def at(self, lengths: Floats) -> Floats:
        """Values and errors, of shape (2, activity, length)."""
        parent, chain = self.parent, self.parent.batch.chains[self.member]
        new = np.array([x for x in np.unique(lengths).tolist() if x not in self.index])
        if not len(new) and not self.blocks:
            new = np.ones(1)  # only to learn the activities
        for first in range(0, len(new), PERIODS_AT_ONCE):
            some = new[first : first + PERIODS_AT_ONCE]
            period = period_of(chain, self.subchain, some, discount=parent.period.discount)
            part = replace(parent, period=period, members=np.full(len(some), self.member)).entries()
            self.activities = part.activities
            self.blocks.append(np.array([part.values, part.errors]))
            self.index |= {length: len(self.index) + n for n, length in enumerate(some.tolist())}
        return np.concatenate(self.blocks, axis=2)[:, :, [self.index[x] for x in lengths.tolist()]]
