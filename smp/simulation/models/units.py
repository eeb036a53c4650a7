"""A fleet of units as tables for the event loop, with no list of states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.model.parts import FAILED
from smp.model.queries import Query
from smp.simulation.codes import SETTLED, UnitTables
from smp.simulation.models.base import OutTransitions
from smp.simulation.models.distributions import DistributionTable
from smp.simulation.models.preparation import lives_to_settle
from smp.simulation.models.unlisted import UnlistedModel
from smp.statespace.space import Timer
from smp.statespace.units.fleet import NEVER, UnitKind
from smp.statespace.unlisted import Unlisted

_MOST_COUNTS = 1_000_000  # combinations of numbers working that are searched for statuses


def _settling_time(kind: UnitKind) -> float:
    """The time that units of this kind need to forget that they all started as new."""
    spans = [s for s in (kind.life, kind.repair) if s and s.distribution.mean() < np.inf]
    if all(span.is_memoryless for span in spans) and len(spans) < 2:
        return 0.0
    # An exponential life has no age, but even with exponential repairs their number must settle.
    slow = [span.distribution for span in spans if span is kind.repair or not span.is_memoryless]
    turns = min(1 / kind.standby, kind.count / kind.active) if kind.has_spares_that_age else 1
    return max(turns, 1) * max((float(d.mean()) * lives_to_settle(d) for d in slow), default=0.0)


class UnitModel(UnlistedModel):
    def __init__(self, system: Unlisted, queries: Sequence[Query]) -> None:
        assert system.fleet is not None
        super().__init__(system, queries, [])
        self.fleet = fleet = system.fleet
        kinds, self.size = fleet.kinds, max(fleet.size, 1)
        spans = [
            (kind.name, key, span or NEVER)
            for kind in kinds
            for key, span in (("life", kind.life), ("repair", kind.repair))
        ]
        timers = [Timer(f"{name}'s {key}", s.text, ("units", name, key)) for name, key, s in spans]
        distributions = [span.distribution for *_, span in spans]
        self.distributions = DistributionTable(fleet.model, timers, distributions, self.program)
        self.distribution_of_event = np.arange(len(spans))
        counts = np.array([kind.count for kind in kinds])
        life_ends, repair_ends = self.distributions.may_fire.reshape(-1, 2).T
        self.wears = life_ends & (counts > 0)
        self.is_repaired = repair_ends & [fleet.crews[kind.crew] > 0 for kind in kinds]
        self.settling_time = max(map(_settling_time, compress(kinds, self.is_repaired)), default=0)
        self.is_multichain = fleet.model.rest_when_failed and not self.is_repaired.all()
        self.may_fail &= FAILED in self._statuses_within(np.ones(len(kinds), bool))
        columns = [np.cumsum(counts) - counts, counts, [kind.running for kind in kinds]]
        columns += [[kind.crew for kind in kinds], self.wears & ~self.is_repaired]
        self.tables: UnitTables = UnitTables(
            expressions=self.state_expressions(),
            stops=self.stops,
            kinds=np.ascontiguousarray(np.column_stack(columns), np.int64),
            standby=np.array([kind.standby for kind in kinds], float),
            crews=np.array(fleet.crews, np.int64),
            rests=bool(fleet.model.rest_when_failed),
            distributions=self.distributions.plain[0],
            hazards=self.distributions.plain[1],
            now=np.zeros((2, len(kinds))),
            due=np.zeros((2, fleet.size)),
            trees=np.zeros((2, 2 * fleet.size), np.int64),
            ages=np.zeros(fleet.size),
            since=np.zeros(fleet.size),
            links=np.zeros((fleet.size, 4), np.int64),
            lists=np.zeros((len(kinds) + len(fleet.crews), 3), np.int64),
        )

    def _statuses_within(self, may_work: Mask) -> set[int]:
        """The possible statuses, once all units outside the kinds `may_work` have failed."""
        axes = [
            np.arange(kind.count + 1.0 if works else 1.0) if wears else np.full(1, kind.count)
            for kind, wears, works in zip(self.fleet.kinds, self.wears, may_work)
        ]
        if math.prod(map(len, axes)) > _MOST_COUNTS or len(axes) > 20:
            return super().final_statuses
        states = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        return set(self.statuses(states.astype(float)).tolist())

    @cached_property
    def final_statuses(self) -> set[int]:
        if not self.stops[SETTLED, -1] and not self.is_multichain:
            return self._statuses_within(self.is_repaired)
        return self._statuses_within(np.ones(len(self.wears), bool))

    def describe(self, event: int) -> str:
        return f"the {('failure', 'repair')[event % 2]} of a '{self.fleet.kinds[event // 2].name}'"

    def is_life(self, clock: int) -> bool:
        return clock % 2 == 0

    def excursion_after(self, event: int) -> float:
        return float(self.distributions.means[event - event % 2 + 1])  # the kind's repair

    def recurring_events(self) -> Indices:
        return np.flatnonzero(np.repeat(self.wears & self.is_repaired, 2))

    def successors(self, states: Floats) -> OutTransitions:
        events = self.distribution_of_event
        return self._successors(states, events, np.ones(len(events)))
