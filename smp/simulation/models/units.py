"""A fleet of units as tables for the walk that lists no states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices
from smp.distributions.base import Never
from smp.model.parts import FAILED
from smp.model.queries import Query
from smp.simulation.codes import SETTLED, AnyTables, UnitTables
from smp.simulation.models.base import Moves
from smp.simulation.models.distributions import DistributionTable
from smp.simulation.models.preparation import lives_to_settle
from smp.simulation.models.unlisted import UnlistedModel
from smp.statespace.space import Timer
from smp.statespace.units.fleet import Like, Span
from smp.statespace.unlisted import Unlisted

_MOST_COUNTS = 1_000_000  # sets of numbers working that are looked through for their statuses
_NO_REPAIR = Span("exponential(rate=0)", Never())


def _settling_time(kind: Like) -> float:
    spans = [
        span for span in (kind.life, kind.repair) if span and span.distribution.mean() < np.inf
    ]
    if all(span.is_memoryless for span in spans) and len(spans) < 2:
        return 0.0
    lives = [0.0, 0.0]
    for side, span in enumerate(spans):
        # A memoryless life is as good as old, but the number under repair takes a while to settle.
        if span is kind.repair or not span.is_memoryless:
            lives[side] = float(span.distribution.mean()) * lives_to_settle(span.distribution)
    turns = min(1 / kind.standby, kind.count / kind.active) if kind.has_spares_that_age else 1
    return max(turns, 1) * max(lives)


class UnitModel(UnlistedModel):
    def __init__(self, system: Unlisted, queries: Sequence[Query]) -> None:
        assert system.fleet is not None
        super().__init__(system, queries, [])
        self.fleet = fleet = system.fleet
        kinds, self.size = fleet.kinds, max(fleet.size, 1)
        spans = [
            (kind.name, key, span or _NO_REPAIR)
            for kind in kinds
            for key, span in (("life", kind.life), ("repair", kind.repair))
        ]
        timers = [
            Timer(f"{name}'s {key}", span.text, ("units", name, key)) for name, key, span in spans
        ]
        self.distributions = DistributionTable(
            fleet.model, timers, [span.distribution for *_, span in spans], self.program
        )
        self.distribution_of_event = np.arange(len(spans))
        self.wears = np.array([bool(k.count) and k.life.distribution.rate() != 0 for k in kinds])
        self.is_mended = np.array(
            [
                bool(k.repair and k.repair.distribution.rate() != 0 and fleet.crews[k.crew])
                for k in kinds
            ]
        )
        self.settling_time = max(_settling_time(k) * own for k, own in zip(kinds, self.is_mended))
        self.is_multichain = fleet.model.rest_when_failed and not self.is_mended.all()
        self.may_fail &= FAILED in self._statuses_within(np.ones(len(kinds), bool))
        counts = np.array([kind.count for kind in kinds])
        columns = [np.cumsum(counts) - counts, counts, [kind.running for kind in kinds]]
        columns += [[kind.crew for kind in kinds], self.wears & ~self.is_mended]
        self.tables: UnitTables = UnitTables(
            readings=self.readings(),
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

    def _statuses_within(self, may_work: Indices) -> set[int]:
        """The statuses there may be, where no unit of the other kinds is left."""
        axes = [
            np.arange((0 if wears else kind.count), kind.count * bool(works or not wears) + 1.0)
            for kind, wears, works in zip(self.fleet.kinds, self.wears, may_work)
        ]
        if math.prod(map(len, axes)) > _MOST_COUNTS or len(axes) > 20:
            return super().final_statuses
        states = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        return set(self.statuses(states).tolist())

    @cached_property
    def final_statuses(self) -> set[int]:
        if not self.stops[SETTLED, -1] and not self.is_multichain:
            return self._statuses_within(self.is_mended)
        return self._statuses_within(np.ones(len(self.wears), bool))

    def describe(self, event: int) -> str:
        return f"the {('failure', 'repair')[event % 2]} of a '{self.fleet.kinds[event // 2].name}'"

    def is_life(self, clock: int) -> bool:
        return clock % 2 == 0

    def excursion_after(self, event: int) -> float:
        return float(self.distributions.means[event - event % 2 + 1])  # the kind's repair

    def recurring_events(self) -> Indices:
        return np.flatnonzero(np.repeat(self.wears & self.is_mended, 2))

    def with_hazards(self) -> AnyTables:
        distributions, hazards = self.distributions.with_hazards
        return self.tables._replace(distributions=distributions, hazards=hazards)

    def moves(self, states: Floats) -> Moves:
        return self._moves(
            states, self.distribution_of_event, np.ones(len(self.distribution_of_event))
        )
