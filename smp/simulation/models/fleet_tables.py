"""The arrays of a fleet. `trajectories/agenda.py` and `maintenance.py` name their columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from smp.arrays import Indices
from smp.model.parts import UNIT_STATES
from smp.model.structure import AT_WORK
from smp.simulation.codes import Workshop
from smp.simulation.trajectories import maintenance
from smp.simulation.trajectories.agenda import SLOT_COLUMNS
from smp.simulation.trajectories.maintenance import ATTENDED, FREE, IN_STATE, NONE
from smp.simulation.trajectories.units import OF_CAUSES, OF_KINDS, OF_RESOURCES
from smp.statespace.units import states
from smp.statespace.units.activities import ALL_KINDS, Activity, Timing, order_at_an_instant
from smp.statespace.units.durations import Duration
from smp.statespace.units.fleet import Cause, Fleet, UnitKind

Resource = tuple[bool, str]  # whether it is a crew, and its name; "" for a repairer each


def _table(rows: Sequence[Sequence[object]], columns: int) -> Indices:
    """Rows that are filled up with zeros, in the columns that the loop keeps."""
    return np.array([[*row, *[0] * (columns - len(row))] for row in rows], np.int64).reshape(
        -1, columns
    )


def never_ends(duration: Duration | None) -> bool:
    return duration is not None and duration.distribution.rate() == 0


def final_state(fleet: Fleet, kind: UnitKind, mode: Cause) -> int | None:
    """The state in which failures in this mode leave a unit for ever, sooner or later."""
    fails_to_start = kind.start_failure and kind.running < kind.count and mode is kind.modes[0]
    if never_ends(mode.written_life or mode.life) and not fails_to_start:
        return None
    if mode.found_by and all(never_ends(fleet.tests[name].interval) for name in mode.found_by):
        work, plan = kind.preventive, kind.written.preventive
        times = (work.life, work.calendar or work.life) if work else ()
        is_serviced = not all(map(never_ends, times)) or (plan and plan.when)
        return None if is_serviced else states.HIDDEN
    if mode.work is None:
        return None if mode.found_by else states.BEYOND_REPAIR
    if mode.store and never_ends(fleet.stores[mode.store].lead_time):
        return states.WAITING_FOR_PART
    if (mode.crew and not fleet.crews[mode.crew]) or never_ends(mode.call_out):
        return states.WAITING_FOR_CREW
    return states.IN_REPAIR if never_ends(mode.work) else None


def _passes_through(cause: Cause) -> set[int]:
    """The states in which a unit may be for a while, for this cause."""
    waits = {states.WAITING_FOR_CREW, states.IN_REPAIR} if cause.work else set()
    waits |= {states.WAITING_FOR_PART} if cause.store else set()
    return waits | ({states.HIDDEN} if cause.found_by else set())


def _final_bits(fleet: Fleet, kind: UnitKind) -> int:
    """A state that a unit may also pass through does not show that the unit is lost.

    A bit that is no state's then stands in, so that no run counts as having settled.
    """
    ends = [final_state(fleet, kind, mode) for mode in kind.modes]
    final = {state for state in ends if state is not None}
    if states.IN_REPAIR in final:  # and others may wait for that crew
        final.add(states.WAITING_FOR_CREW)
    passed = (_passes_through(mode) for mode, end in zip(kind.modes, ends) if end is None)
    return sum(1 << state for state in final.difference(*passed)) | bool(final) << len(UNIT_STATES)


class FleetLayout:
    def __init__(self, fleet: Fleet, activities: list[Activity]) -> None:
        self.fleet, self.activities = fleet, activities
        self.causes = [(kind, cause) for kind in fleet.kinds for cause in kind.causes]
        self.first_causes = np.cumsum([0, *(len(kind.causes) for kind in fleet.kinds)]).tolist()
        waits = {((True, cause.crew or ""), -kind.priority) for kind, cause in self.causes}
        waits |= {((False, c.store), -kind.priority) for kind, c in self.causes if c.store}
        self.queues = {wait: place for place, wait in enumerate(sorted(waits), len(fleet.kinds))}
        names = dict.fromkeys(resource for resource, _ in self.queues)
        self.resources: dict[Resource, int] = {own: place for place, own in enumerate(names)}
        self.numbers = {(a.timing, a.kind, a.cause, a.name): k for k, a in enumerate(activities)}

    def _slots(self, activity: Activity) -> int:
        if never_ends(activity.duration):
            return 0
        if activity.timing is Timing.DELIVERY:
            users = (k.count for k in self.fleet.kinds if activity.name in k.written.stores)
            return self.fleet.stores[activity.name].stock + sum(users)
        is_single = activity.timing in (Timing.CALENDAR, Timing.COMMON_CAUSE)
        return (
            1 if is_single or activity.kind == ALL_KINDS else self.fleet.kinds[activity.kind].count
        )

    def _owner(self, activity: Activity) -> int:
        if activity.timing is Timing.DELIVERY:
            return self.resources[False, activity.name]
        if activity.timing is Timing.TEST:
            return list(self.fleet.used_tests).index(activity.name)
        return int(self.first_causes[activity.kind] + activity.cause)

    def _times(self, activity: Activity, slots: int) -> tuple[float, float, float]:
        distribution = activity.duration.distribution
        mean = float(distribution.mean()) if distribution.has_atoms else 0.0
        if activity.timing not in (Timing.TEST, Timing.CALENDAR) or not slots:
            return np.inf, 0.0, mean if mean < np.inf else 0.0
        first = self.fleet.tests[activity.name].first if activity.name else None
        return mean / slots if first is None else first, mean / slots, mean

    def _cause_rows(self) -> Iterator[list[int]]:
        for index, kind in enumerate(self.fleet.kinds):
            for number, cause in enumerate(kind.causes):
                own = (True, cause.crew or ""), (False, cause.store or "")
                queues = [self.queues.get((resource, -kind.priority), NONE) for resource in own]
                resources = [self.resources.get(resource, NONE) for resource in own]
                call_out = self.numbers.get((Timing.CALL_OUT, index, number, ""), NONE)
                yield [bool(cause.found_by), bool(cause.work), *queues, *resources, call_out]

    def _resource_rows(self) -> Iterator[list[int]]:
        for is_crew, name in self.resources:
            queues = [place for (own, _), place in self.queues.items() if own == (is_crew, name)]
            size = (
                self.fleet.crews.get(name, self.fleet.size)
                if is_crew
                else self.fleet.stores[name].stock
            )
            delivery = self.numbers.get((Timing.DELIVERY, ALL_KINDS, 0, name), NONE)
            yield [queues[0], queues[-1] + 1, size, delivery]

    def _terms(self) -> Iterator[tuple[int, int, int, int]]:
        """The counts that add up to each variable, other than the numbers that work."""
        fleet, kinds = self.fleet, [kind.name for kind in self.fleet.kinds]
        for variable, node in list(enumerate(fleet.variables))[len(kinds) :]:
            name, *wanted = (part.text for part in node.parts)
            if node.text == "stock":
                yield variable, OF_RESOURCES, self.resources[False, name], FREE
                continue
            for state in set(wanted).intersection(UNIT_STATES):
                yield variable, OF_KINDS, kinds.index(name), IN_STATE + UNIT_STATES.index(state)
            for number, (kind, cause) in enumerate(self.causes):
                if kind.name == name and f"{AT_WORK}{cause.crew}" in wanted:
                    yield variable, OF_CAUSES, number, ATTENDED

    def arrays(self, triggers: dict[str, int]) -> dict[str, Any]:
        """The fields of `UnitTables`. `triggers` numbers the conditions of preventive work."""
        fleet, activities, kinds = self.fleet, self.activities, self.fleet.kinds
        sizes = [self._slots(activity) for activity in activities]
        slots, units = np.cumsum([0, *sizes]), np.cumsum([0, *(kind.count for kind in kinds)])

        def ending(kind: UnitKind) -> tuple[int, int]:
            return _final_bits(fleet, kind), triggers.get(kind.name, NONE)

        kind_rows = [
            [first, k.count, k.running, cause, len(k.modes), len(k.causes), *ending(k)]
            for k, first, cause in zip(kinds, units, self.first_causes)
        ]
        activity_rows = [
            [own.timing, own.kind, self._owner(own), first, size]
            for own, first, size in zip(activities, slots, sizes)
        ]
        finds = [
            [
                sum(1 << m for m, mode in enumerate(kind.modes) if name in mode.found_by)
                for kind in kinds
            ]
            for name in fleet.used_tests
        ]
        order = [number for number in order_at_an_instant(fleet, activities) if sizes[number]]
        shop = Workshop(
            members=np.zeros((fleet.size, maintenance.MEMBER_COLUMNS), np.int64),
            kinds=_table(kind_rows, maintenance.KIND_COLUMNS),
            causes=_table(list(self._cause_rows()), maintenance.UNCOUNTED + 1),
            resources=_table(list(self._resource_rows()), maintenance.RESOURCE_COLUMNS),
            lists=np.zeros((len(kinds) + len(self.queues) + 1, maintenance.LIST_COLUMNS), np.int64),
        )
        return {
            "shop": shop,
            "numbers": np.array([[kind.standby, kind.start_failure] for kind in kinds], float),
            "activities": np.array(activity_rows, np.int64),
            "order": np.array(order, np.int64),
            "timetable": np.array([self._times(*pair) for pair in zip(activities, sizes)]),
            "finds": _table(finds, len(kinds)),
            "terms": _table(list(self._terms()), 4),
            "now": np.zeros(len(activities)),
            "due": np.zeros(slots[-1]),
            "ages": np.zeros((slots[-1], SLOT_COLUMNS)),
            "trees": np.zeros(2 * slots[-1], np.int64),
        }
