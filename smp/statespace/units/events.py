"""The events that can happen in a state of a fleet, each with its trigger and its first effect."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from smp.model.parts import FAILED, Transition
from smp.statespace.units.activities import ALL_KINDS, Activity, Timing, activities_of
from smp.statespace.units.changes import Change, UnitClock
from smp.statespace.units.fleet import Fleet
from smp.statespace.units.states import (
    AT_WORK,
    CALLED_OUT,
    RUNNING,
    STOPPED,
    Member,
    UnitState,
    copies_allocation,
)

_ON_THE_CALENDAR = Timing.TEST, Timing.CALENDAR


class Trigger(NamedTuple):
    """The end of an activity, or else a transition of a copy of a model."""

    effect: Callable[[Change], None]
    activity: Activity | None = None
    slot: int = 0  # 0 for a rate; for a model, the number of the copy
    running: int = 1  # the units whose rates add up, at full speed
    standing: int = 0  # and at the speed of standby
    kind: int = ALL_KINDS  # of the model
    transition: Transition | None = None

    @property
    def clock(self) -> UnitClock | None:
        if not (self.activity and self.slot):
            return None
        timing, _, kind, cause, name = self.activity
        return UnitClock(timing, kind, cause, self.slot, name)

    @property
    def is_on_the_calendar(self) -> bool:
        return bool(self.activity and self.activity.timing in _ON_THE_CALENDAR)


def _move_copy(change: Change, kind: int, copy: int, entered: int) -> None:
    own, copies = change.kinds[kind], list(change.allocations[kind].copies)
    status = change.fleet.submodels[own.name].status
    change.occurrences += [(kind, 0)] * (status[copies[copy]] != status[entered] == FAILED)
    copies[copy] = entered
    change.allocations[kind] = copies_allocation(change.fleet, own, tuple(copies))


def _is_exposed(change: Change, kind: int, unit: Member, mode: int) -> bool:
    ages = unit.duty == RUNNING or (unit.duty != STOPPED and change.kinds[kind].standby > 0)
    return ages and mode not in unit.hidden


def _fail_together(change: Change, kind: int, mode: int) -> None:
    for unit in change.each(kind):
        if _is_exposed(change, kind, unit, mode):
            change.fail(kind, unit, mode)


def all_fall_due(change: Change, kind: int) -> None:
    for unit in change.each(kind):
        change.fall_due(kind, unit)


def _test(change: Change, name: str, kinds: list[int], number: int) -> None:
    """Test the unit with this number, or with 0 every unit."""
    for kind in kinds:
        for unit in change.each(kind):
            if unit.hidden and number in (0, unit.number):
                change.test(kind, unit, name)


class Triggers:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.activities = fleet, activities_of(fleet)
        self._of_kind: dict[int, list[Activity]] = {k: [] for k in range(-1, len(fleet.kinds))}
        for activity in self.activities:
            self._of_kind[activity.kind].append(activity)

    def in_state(self, state: UnitState, rests: bool) -> Iterator[Trigger]:
        for index, (kind, units) in enumerate(zip(self.fleet.kinds, state.allocations)):
            for copy, own in enumerate(units.copies):
                for entered, transition in self.fleet.submodels[kind.name].leaving[own]:
                    effect = partial(_move_copy, kind=index, copy=copy, entered=entered)
                    yield Trigger(effect, None, copy + 1, kind=index, transition=transition)
            for activity in self._of_kind[index]:
                if activity.timing is Timing.TEST:
                    yield from self._tests(state, activity)
                elif activity.timing is Timing.CALENDAR:
                    yield Trigger(partial(all_fall_due, kind=index), activity, 1)
                elif activity.timing <= Timing.CALL_OUT:
                    yield from self._work(state, activity)
                elif not rests:
                    yield from self._lives(state, activity)
        for activity in self._of_kind[ALL_KINDS]:
            if activity.timing is Timing.TEST:
                yield from self._tests(state, activity)
                continue
            slots = dict(state.on_order).get(activity.name, ())
            for slot in [0][: len(slots)] if activity.duration.is_memoryless else slots:
                effect = partial(Change.deliver, store=activity.name, slot=slot)
                yield Trigger(effect, activity, slot, 1 if slot else len(slots))

    def _tests(self, state: UnitState, activity: Activity) -> Iterator[Trigger]:
        """A test that would find nothing needs no transition."""
        is_staggered, found = activity.kind != ALL_KINDS, dict[int, dict[int, None]]()
        for index in [activity.kind] if is_staggered else range(len(state.allocations)):
            modes = self.fleet.kinds[index].modes
            for unit, _ in state.allocations[index].members:
                if unit.hidden and any(activity.name in modes[m].found_by for m in unit.hidden):
                    found.setdefault(unit.number * is_staggered, {})[index] = None
        for number, kinds in found.items():
            effect = partial(_test, name=activity.name, kinds=list(kinds), number=number)
            yield Trigger(effect, activity, number or 1)

    def _work(self, state: UnitState, activity: Activity) -> Iterator[Trigger]:
        is_work = activity.timing is Timing.WORK
        stage, step = (AT_WORK, Change.finish) if is_work else (CALLED_OUT, Change.begin_work)
        for unit, count in state.allocations[activity.kind].members:
            if unit.stage == stage and unit.jobs[0] == activity.cause:
                effect = partial(step, kind=activity.kind, unit=unit)
                yield Trigger(effect, activity, unit.slot, count)

    def _lives(self, state: UnitState, activity: Activity) -> Iterator[Trigger]:
        timing, duration, index, cause, _ = activity
        kind, units = self.fleet.kinds[index], state.allocations[index]
        ageing = [pair for pair in units.members if pair[0].duty != STOPPED]
        ageing = [pair for pair in ageing if cause not in pair[0].hidden + pair[0].jobs]
        if timing is Timing.COMMON_CAUSE:
            if any(unit.duty == RUNNING or kind.standby for unit, _ in ageing):
                yield Trigger(partial(_fail_together, kind=index, mode=cause), activity)
            return
        if timing is Timing.AGE and duration.is_memoryless:  # it is never due by age
            return
        places = {number: place for place, number in enumerate(units.idle, 1)}
        for unit, count in sorted(ageing, key=lambda pair: places.get(pair[0].number, 0)):
            slot = 0 if duration.is_memoryless else unit.number
            is_cold = unit.duty != RUNNING and not kind.standby
            if not duration.is_memoryless and (not slot or (is_cold and kind.is_numbered)):
                continue
            effect = partial(Change.fall_due, kind=index, unit=unit)
            if timing is Timing.LIFE:
                effect = partial(Change.fail, kind=index, unit=unit, mode=cause)
            runs = unit.duty == RUNNING
            yield Trigger(effect, activity, slot, count * runs, count * (not runs))
