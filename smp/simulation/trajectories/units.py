"""A trajectory of a fleet of units, in which an event costs the logarithm of their number.

An event is the end of an activity, and has that activity's number. If it sets off failures or
preventive work, each of those is then counted as an event of its own, which takes no time and is
numbered after the activities. The system is judged after the last of them.
"""

from __future__ import annotations

import math

from smp.model.parts import FAILED, UNIT_STATES
from smp.rounding import SAME_SUM
from smp.simulation import codes
from smp.simulation.codes import HAS_HAZARD, STATE, TRANSITION, WINNER, UnitTables, Workspace
from smp.simulation.sampling import inlined, uniform_for_rate
from smp.simulation.trajectories import agenda, operations
from smp.simulation.trajectories import maintenance as m
from smp.simulation.trajectories.agenda import FIRST_SLOT, OWNER, SLOTS, SPEED, TIMING
from smp.simulation.trajectories.drawing import draw, hazard_over, instant_within
from smp.simulation.trajectories.listed import add_candidate
from smp.simulation.trajectories.maintenance import COUNT, FIRST, IN_STATE, NONE, TRIGGER
from smp.simulation.trajectories.operations import Refill, implements
from smp.simulation.trajectories.variables import counter_of, read_state, truth_of
from smp.statespace.units import states
from smp.statespace.units.activities import Timing

WORK, CALL_OUT, DELIVERY, TEST, CALENDAR, AGE, COMMON_CAUSE, LIFE = map(int, Timing)
FIRST_TIME, STAGGER, USUAL_LENGTH = range(3)  # the columns of `UnitTables.timetable`
VARIABLE, TABLE, ROW, COLUMN = range(4)  # the columns of `UnitTables.terms`
OF_KINDS, OF_CAUSES, OF_RESOURCES = range(3)  # the tables that hold counts
SAMPLED = 8  # working units whose hazards stand for the rest of their kind, in splitting
_UNITS_PER_EVENT = 8  # looking at so many units counts as one event of the budget
_STATES = len(UNIT_STATES)
_SKIPPED = -2  # in place of an activity whose clock need not be set


@inlined
def _is_resting(units: UnitTables, work: Workspace) -> bool:
    return bool(units.rests and work.registers[STATE] % codes.UNSETTLED == FAILED)


@inlined
def _read_variables(units: UnitTables) -> None:
    variables, terms, shop = units.expressions.variables, units.terms, units.shop
    for variable in range(len(variables)):
        is_kind = variable < len(shop.kinds)
        variables[variable] = shop.kinds[variable, IN_STATE + states.WORKING] if is_kind else 0
    for term in range(len(terms)):
        table = shop.causes if terms[term, TABLE] == OF_CAUSES else shop.resources
        table = shop.kinds if terms[term, TABLE] == OF_KINDS else table
        variables[terms[term, VARIABLE]] += table[terms[term, ROW], terms[term, COLUMN]]


@inlined
def _enter_state(units: UnitTables, work: Workspace) -> int:
    """Return the system's status. A state is transient while a unit has still to be lost."""
    is_settled, kinds = True, units.shop.kinds
    for kind in range(len(kinds)):
        final, left = kinds[kind, m.FINAL], kinds[kind, COUNT]
        for state in range(_STATES if final else 0):
            left -= kinds[kind, IN_STATE + state] * (final >> state & 1)
        is_settled &= not (final and left)
    return read_state(units.expressions, work, is_settled)


@inlined
def _settle(units: UnitTables, work: Workspace) -> None:
    """A condition that has become true makes preventive work due, once at this instant.

    The lowest bit of WAS_DUE says that it was true before, and the next that it is true now.
    """
    kinds, has_changed = units.shop.kinds, True
    while has_changed:
        m.settle(units.shop, units.numbers, work.streams)
        _read_variables(units)
        has_changed = False
        for kind in range(len(kinds)):
            if kinds[kind, TRIGGER] == NONE:
                continue
            holds, was = (
                truth_of(units.expressions, work, kinds[kind, TRIGGER]),
                kinds[kind, m.WAS_DUE] & 1,
            )
            if holds and not was:
                m.fall_due(units.shop, kinds[kind, FIRST], kinds[kind, FIRST] + kinds[kind, COUNT])
                has_changed = True
            kinds[kind, m.WAS_DUE] = 3 if holds else was
    for kind in range(len(kinds)):
        kinds[kind, m.WAS_DUE] >>= 1


@inlined
def _next_clock(units: UnitTables) -> tuple[int, int, float, bool]:
    """The activity, the place and the speed of a clock that must be set, and whether it is anew.

    Each call takes one step through the changed units, and then through the new orders.
    """
    shop, unit = units.shop, units.shop.lists[-1, m.CHANGED]
    if unit == NONE:
        for store in range(len(shop.resources)):
            row = shop.resources[store]
            if row[m.TO_ORDER]:
                row[m.TO_ORDER] -= 1
                slots = units.activities[row[m.DELIVERY]]
                while slots[SLOTS] and units.due[slots[FIRST_SLOT] + row[m.LAST_SLOT]] < math.inf:
                    row[m.LAST_SLOT] = (row[m.LAST_SLOT] + 1) % slots[SLOTS]
                return row[m.DELIVERY], row[m.LAST_SLOT], 1.0, True
        return NONE, 0, 0.0, False
    row = shop.members[unit]
    number, place = row[m.NEXT_CAUSE], unit - shop.kinds[row[m.KIND], FIRST]
    if number < shop.kinds[row[m.KIND], m.CAUSES]:
        row[m.NEXT_CAUSE] += 1
        speed = (
            units.numbers[row[m.KIND], m.STANDBY_SPEED] if row[m.DUTY] == states.STANDBY else 1.0
        )
        if row[m.DUTY] == states.STOPPED or row[m.HIDDEN] >> number & 1 or row[m.JOB] == number:
            speed = 0.0
        return 2 * m.cause_of(shop, unit, number), place, speed, row[m.RENEWED] >> number & 1 == 1
    timed, cause = row[m.TIMED], m.cause_of(shop, unit, row[m.JOB])
    wanted = shop.causes[cause, m.CALL_OUT] if row[m.STAGE] == states.CALLED_OUT else NONE
    wanted = 2 * cause + 1 if row[m.STAGE] == states.AT_WORK else wanted
    if timed != NONE and (timed != wanted or row[m.HAS_ENDED]):
        row[m.TIMED] = NONE
        return timed, place, 0.0, True
    shop.lists[-1, m.CHANGED], row[m.AS_CHANGED] = row[m.AS_CHANGED], m.UNCHANGED
    row[m.TIMED], row[m.NEXT_CAUSE], row[m.RENEWED], row[m.HAS_ENDED] = wanted, 0, 0, 0
    return _SKIPPED if wanted in (timed, NONE) else wanted, place, 1.0, True


@inlined
def _set_clocks(units: UnitTables, work: Workspace, refill: Refill, ended: int, place: int) -> None:
    """Set every clock that an event has changed, first that of an `ended` activity of no unit.

    All go through one call, which keeps the compiled code small.
    """
    activity, is_anew = ended, True
    speed = 1.0 if ended >= 0 and units.activities[ended, TIMING] != DELIVERY else 0.0
    while activity != NONE:
        if activity != _SKIPPED:
            agenda.run_at(units, work, refill, activity, place, speed, is_anew)
        activity, place, speed, is_anew = _next_clock(units)


@implements(operations.begin, UnitTables)
def _begin(units: UnitTables, work: Workspace, refill: Refill) -> None:
    shop = units.shop
    m.renew_all(shop)
    for activity in range(len(units.activities)):
        first, count = units.activities[activity, FIRST_SLOT], units.activities[activity, SLOTS]
        times, units.now[activity] = units.timetable[activity], 0.0
        for place in range(count):
            units.ages[first + place, SPEED] = 0.0
            units.due[first + place] = times[FIRST_TIME] + place * times[STAGGER]
        if count and units.activities[activity, TIMING] == COMMON_CAUSE:
            units.due[first] = draw(units, work, activity, 0.0, refill)
        agenda.build_tree(units.trees, units.due, first, count)
    work.registers[codes.EVENTS] += len(units.due) // _UNITS_PER_EVENT
    work.registers[codes.SINCE_RESET] = 0
    _settle(units, work)
    _set_clocks(units, work, refill, _SKIPPED, m.FIRST_MODE)
    _enter_state(units, work)


@implements(operations.race, UnitTables)
def _race(units: UnitTables, work: Workspace, refill: Refill, limit: float, variant: int) -> float:
    """Activities that can tie, and are apart only by rounding, end in their `order`."""
    if units.shop.lists[-1, m.ALL_UNCOUNTED]:
        cause = 0
        while not units.shop.causes[cause, m.UNCOUNTED]:
            cause += 1
        work.registers[TRANSITION] = len(units.activities) + cause
        return 0.0
    wait, margin, winner, transition, rests = math.inf, 0.0, NONE, NONE, _is_resting(units, work)
    for activity in units.order:
        if rests and units.activities[activity, TIMING] >= AGE:
            break
        slot = agenda.next_slot(units, activity)
        left, rounding = max(units.due[slot] - units.now[activity], 0.0), 0.0
        if units.distributions[activity, codes.HAS_ATOMS] and left < math.inf:
            rounding = SAME_SUM * (units.due[slot] + units.timetable[activity, USUAL_LENGTH])
            left = 0.0 if left < rounding else left
        if left + (rounding + margin if rounding else 0.0) < wait:
            wait, margin, winner, transition = left, rounding, slot, activity
    work.registers[WINNER], work.registers[TRANSITION] = winner, transition
    return wait


@implements(operations.elapse, UnitTables)
def _elapse(units: UnitTables, work: Workspace, wait: float) -> None:
    """Local times are reset to 0 now and then, so that short waits keep their digits."""
    registers, rests = work.registers, _is_resting(units, work)
    registers[codes.SINCE_RESET] = (registers[codes.SINCE_RESET] + 1) % (2 * len(units.due) + 16)
    for activity in units.order:
        if units.activities[activity, TIMING] >= AGE:
            units.now[activity] += 0.0 if rests else wait
        elif units.due[agenda.next_slot(units, activity)] < math.inf:
            units.now[activity] += wait
        else:
            units.now[activity] = 0.0
        if registers[codes.SINCE_RESET] == 0:
            first = units.activities[activity, FIRST_SLOT]
            for slot in range(first, first + units.activities[activity, SLOTS]):
                units.due[slot] -= units.now[activity]
                units.ages[slot, agenda.SINCE] -= units.now[activity]
            units.now[activity] = 0.0


@inlined
def _end_activity(units: UnitTables, work: Workspace, activity: int, place: int) -> None:
    shop, row = units.shop, units.activities[activity]
    timing, kind, owner = row[TIMING], row[agenda.KIND], row[OWNER]
    first, end = 0, len(shop.members)
    if kind != NONE:
        first, end = shop.kinds[kind, FIRST], shop.kinds[kind, FIRST] + shop.kinds[kind, COUNT]
    if kind != NONE and timing != CALENDAR and timing != COMMON_CAUSE:
        first, end = first + place, first + place + 1
    if timing == LIFE:
        m.fail_unit(shop, first, owner - shop.kinds[kind, m.FIRST_CAUSE], m.AS_USUAL)
    elif timing <= CALL_OUT:
        shop.members[first, m.HAS_ENDED] = 1
        if timing == WORK:
            m.finish(shop, first)
        else:
            m.begin_work(shop, first)
    elif timing == DELIVERY:
        shop.resources[owner, m.FREE] += 1
    else:
        work.registers[codes.EVENT_LIMIT] -= (end - first) // _UNITS_PER_EVENT
        if timing == TEST:
            m.test_units(shop, first, end, units.finds[owner])
        elif timing == COMMON_CAUSE:
            m.fail_together(shop, kind, owner, units.numbers[kind, m.STANDBY_SPEED] > 0)
        else:
            m.fall_due(shop, first, end)


@implements(operations.fire, UnitTables)
def _fire(units: UnitTables, work: Workspace, refill: Refill, variant: int) -> int:
    event, before = work.registers[TRANSITION], work.registers[STATE] % codes.UNSETTLED
    if event < len(units.activities):
        place = work.registers[WINNER] - units.activities[event, FIRST_SLOT]
        timing = units.activities[event, TIMING]
        _end_activity(units, work, event, place)
        _settle(units, work)
        is_of_a_unit = timing <= CALL_OUT or timing in (AGE, LIFE)
        _set_clocks(units, work, refill, _SKIPPED if is_of_a_unit else event, place)
    else:
        m.count(units.shop, event - len(units.activities), -1)
    after = before if units.shop.lists[-1, m.ALL_UNCOUNTED] else _enter_state(units, work)
    return int(counter_of(event, before, after))


@implements(operations.list_candidates, UnitTables)
def _list_candidates(units: UnitTables, work: Workspace, wait: float, fires: bool) -> int:
    """A large kind is sampled systematically: every so many units, from a random first one.

    Splitting takes only plain units, whose activities are a life and a repair for each kind.
    """
    count, pending = 0, work.registers[TRANSITION]
    if fires and (pending % 2 or not units.distributions[pending, HAS_HAZARD]):
        count = add_candidate(work, count, pending, work.registers[WINNER], 1.0)
    for kind in range(0 if _is_resting(units, work) else len(units.shop.kinds)):
        life, at_risk = 2 * kind, units.shop.kinds[kind, IN_STATE + states.WORKING]
        if not (at_risk and units.distributions[life, HAS_HAZARD]):
            continue
        if not units.numbers[kind, m.STANDBY_SPEED]:
            at_risk = min(at_risk, units.shop.kinds[kind, m.ACTIVE])
        first, stride = units.activities[life, FIRST_SLOT], max(at_risk // SAMPLED, 1)
        offset = int(work.phase[0] * stride)
        for slot in range(first + offset, first + units.activities[life, SLOTS], stride):
            if (ageing := wait * units.ages[slot, SPEED]) > 0:
                hazard = hazard_over(units, work, life, agenda.age_of(units, life, slot), ageing)
                count = add_candidate(work, count, life, slot, stride * hazard)
    return count


@implements(operations.force, UnitTables)
def _force(units: UnitTables, work: Workspace, candidate: int, wait: float) -> float:
    activity = work.candidates[candidate, codes.CANDIDATE_TRANSITION]
    slot = work.candidates[candidate, codes.CANDIDATE_OWNER]
    work.registers[WINNER], work.registers[TRANSITION] = slot, activity
    if activity % 2 or not units.distributions[activity, HAS_HAZARD]:
        return wait
    age, speed = agenda.age_of(units, activity, slot), units.ages[slot, SPEED]
    fraction = uniform_for_rate(work.streams)
    return float(instant_within(units, work, activity, age, wait * speed, fraction) / speed)


@implements(operations.redraw, UnitTables)
def _redraw(units: UnitTables, work: Workspace, refill: Refill) -> None:
    for activity in units.order:
        first, count = units.activities[activity, FIRST_SLOT], units.activities[activity, SLOTS]
        for slot in range(first, first + count * units.distributions[activity, HAS_HAZARD]):
            if (speed := units.ages[slot, SPEED]) > 0:
                left = draw(units, work, activity, agenda.age_of(units, activity, slot), refill)
                units.due[slot] = units.now[activity] + left / speed
        agenda.build_tree(units.trees, units.due, first, count)
    work.registers[codes.EVENTS] += len(units.due) // _UNITS_PER_EVENT


@implements(operations.oldest, UnitTables)
def _oldest(units: UnitTables, work: Workspace) -> float:
    """Not tracked: the life distributions say beforehand how long a run must be."""
    return 0.0
