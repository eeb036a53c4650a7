"""Everything in a fleet that takes time, and the order of those that end at the same instant.

The graph of a fleet and the simulator that lists no states both work from this list.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from smp.statespace.units.durations import NEVER, Duration
from smp.statespace.units.fleet import Fleet

ALL_KINDS = -1


class Timing(IntEnum):
    """What an activity times. At one instant they end in this order."""

    WORK = 0  # a repair, or preventive work
    CALL_OUT = 1
    DELIVERY = 2
    TEST = 3
    CALENDAR = 4  # preventive work is due
    AGE = 5  # the same
    COMMON_CAUSE = 6
    LIFE = 7


class Activity(NamedTuple):
    timing: Timing
    duration: Duration
    kind: int = ALL_KINDS
    cause: int = 0
    name: str = ""  # of the test or the store


def activities_of(fleet: Fleet) -> list[Activity]:
    """The life and the work of each cause come first, in pairs, and then all the others."""
    pairs = []
    for index, kind in enumerate(fleet.kinds):
        for number, cause in enumerate(kind.causes):
            timing = Timing.LIFE if number < len(kind.modes) else Timing.AGE
            pairs.append(Activity(timing, cause.life, index, number))
            pairs.append(Activity(Timing.WORK, cause.work or NEVER, index, number))
    return [*pairs, *_others(fleet)]


def _others(fleet: Fleet) -> Iterator[Activity]:
    for index, kind in enumerate(fleet.kinds):
        for number, cause in enumerate(kind.causes):
            for timing, duration in (
                (Timing.CALL_OUT, cause.call_out),
                (Timing.COMMON_CAUSE, cause.common_cause),
                (Timing.CALENDAR, cause.calendar),
            ):
                if duration:
                    yield Activity(timing, duration, index, number)
    for name, shelf in fleet.used_stores.items():
        yield Activity(Timing.DELIVERY, shelf.lead_time, name=name)
    for name, plan in fleet.used_tests.items():
        tested = (k for k, own in enumerate(fleet.kinds) if name in own.tests)
        for index in tested if plan.is_staggered else [ALL_KINDS]:
            yield Activity(Timing.TEST, plan.interval, index, name=name)


def order_at_an_instant(fleet: Fleet, activities: list[Activity]) -> list[int]:
    """Of tests or calendars that are due together, that of the highest priority comes first."""

    def rank(number: int) -> tuple[int, float, int]:
        timing, _, kind, _, name = activities[number]
        if not Timing.TEST <= timing <= Timing.AGE:
            return timing, 0, number
        tested = (own for own in fleet.kinds if name in own.tests)
        kinds = tested if kind == ALL_KINDS else [fleet.kinds[kind]]
        return timing, -max(own.priority for own in kinds), number

    return sorted(range(len(activities)), key=rank)


def describe(fleet: Fleet, activity: Activity) -> str:
    """The end of an activity, in words for a message."""
    if activity.name:
        what = "a delivery to store" if activity.timing is Timing.DELIVERY else "test"
        return f"{what} '{activity.name}'"
    kind = fleet.kinds[activity.kind]
    is_preventive = activity.cause == len(kind.modes)
    what = {
        Timing.WORK: "the preventive work" if is_preventive else "the repair",
        Timing.CALL_OUT: "the call-out",
        Timing.COMMON_CAUSE: "the common-cause failure",
        Timing.LIFE: "the failure",
    }.get(activity.timing, "the falling due of preventive work")
    mode = "" if is_preventive else kind.causes[activity.cause].name
    return f"{what} of a '{kind.name}'" + f" in mode '{mode}'" * bool(mode)
