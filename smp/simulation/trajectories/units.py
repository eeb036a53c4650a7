"""A trajectory of a fleet of units, in which an event costs the logarithm of their number.

Each kind of unit has two tournament trees (Knuth, The Art of Computer Programming, volume 3,
5.4.1), for the times at which lives and repairs end. Spares, and units that wait for a crew, are
kept in doubly linked queues. An *activity* is a life or a repair. The distribution and the
transition numbered 2k are the life of kind k, and those numbered 2k + 1 are its repair.
"""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.model.parts import FAILED
from smp.rounding import SAME_SUM
from smp.simulation import codes
from smp.simulation.codes import HAS_HAZARD, STATE, TRANSITION, WINNER, UnitTables, Workspace
from smp.simulation.sampling import compiled, inlined, uniform_for_rate
from smp.simulation.trajectories import operations
from smp.simulation.trajectories.drawing import draw, hazard_over, instant_within
from smp.simulation.trajectories.listed import add_candidate
from smp.simulation.trajectories.operations import Refill, implements
from smp.simulation.trajectories.variables import counter_of, read_state

FIRST, COUNT, ACTIVE, CREW, NEVER_REPAIRED = range(5)  # the columns of `UnitTables.kinds`
ROLE, BEFORE, AFTER, KIND = range(4)  # the columns of `UnitTables.links`
HEAD, TAIL, IN_PROGRESS = range(3)  # the columns of `UnitTables.lists`; the last counts repairs
LIFE, REPAIR = range(2)
OPERATING, SPARE, WAITING, IN_REPAIR = range(4)  # the roles
SAMPLED = 8  # working units whose hazards stand for the rest of their kind, in splitting


@inlined
def _play_match(tree: Indices, due: Floats, first: int, node: int) -> None:
    """Give a node the earlier of its two children. The tree's root is at 2*first + 1."""
    one, other = tree[2 * first + 2 * node], tree[2 * first + 2 * node + 1]
    tree[2 * first + node] = one if due[one] <= due[other] else other


@compiled
def _replay(tree: Indices, due: Floats, first: int, node: int) -> None:
    while node >= 1:
        _play_match(tree, due, first, node)
        node //= 2


@compiled
def _build_trees(trees: Indices, due: Floats, first: int, count: int) -> None:
    for activity in (LIFE, REPAIR):
        for leaf in range(count):
            trees[activity, 2 * first + count + leaf] = first + leaf
        for node in range(count - 1, 0, -1):
            _play_match(trees[activity], due[activity], first, node)


@compiled
def _join(lists: Indices, links: Indices, queue: int, unit: int) -> None:
    links[unit, BEFORE], links[unit, AFTER] = lists[queue, TAIL], -1
    if lists[queue, TAIL] < 0:
        lists[queue, HEAD] = unit
    else:
        links[lists[queue, TAIL], AFTER] = unit
    lists[queue, TAIL] = unit


@compiled
def _leave(lists: Indices, links: Indices, queue: int, unit: int) -> None:
    before, after = links[unit, BEFORE], links[unit, AFTER]
    if before < 0:
        lists[queue, HEAD] = after
    else:
        links[before, AFTER] = after
    if after < 0:
        lists[queue, TAIL] = before
    else:
        links[after, BEFORE] = before


@inlined
def _schedule(units: UnitTables, activity: int, kind: int, unit: int, left: float) -> None:
    first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
    units.due[activity, unit] = units.now[activity, kind] + left
    _replay(units.trees[activity], units.due[activity], first, (count + unit - first) // 2)


@inlined
def _speed(units: UnitTables, kind: int, unit: int) -> float:
    """The speed at which a unit ages."""
    role = units.links[unit, ROLE]
    return 1.0 if role == OPERATING else float(units.standby[kind]) if role == SPARE else 0.0


@inlined
def _age(units: UnitTables, kind: int, unit: int) -> float:
    """A unit's age, or the time for which it has been in repair."""
    if units.links[unit, ROLE] == IN_REPAIR:
        return float(units.now[REPAIR, kind] - units.since[unit])
    elapsed = units.now[LIFE, kind] - units.since[unit]
    return float(units.ages[unit] + _speed(units, kind, unit) * elapsed)


@inlined
def _is_resting(units: UnitTables, work: Workspace) -> bool:
    return bool(units.rests and work.registers[STATE] % codes.UNSETTLED == FAILED)


@inlined
def _enter_state(units: UnitTables, work: Workspace) -> int:
    """Return the system's status. A state is transient while an unrepairable unit works."""
    is_settled = True
    for kind in range(len(units.kinds)):
        is_settled &= not (units.kinds[kind, NEVER_REPAIRED] and units.expressions.variables[kind])
    return read_state(units.expressions, work, is_settled)


@inlined
def _install(units: UnitTables, work: Workspace, kind: int, unit: int, refill: Refill) -> float:
    """Put a unit into service as new, and return its time to failure in its present role."""
    units.expressions.variables[kind] += 1
    is_spare = units.expressions.variables[kind] > units.kinds[kind, ACTIVE]
    units.links[unit, ROLE] = SPARE if is_spare else OPERATING
    units.ages[unit], units.since[unit] = 0.0, units.now[LIFE, kind]
    if is_spare:
        _join(units.lists, units.links, kind, unit)
    speed = _speed(units, kind, unit)
    return draw(units, work, 2 * kind + LIFE, 0.0, refill) / speed if speed else math.inf


@implements(operations.begin, UnitTables)
def _begin(units: UnitTables, work: Workspace, refill: Refill) -> None:
    for queue in units.lists:
        queue[HEAD], queue[TAIL], queue[IN_PROGRESS] = -1, -1, 0
    for kind in range(len(units.kinds)):
        first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
        units.now[LIFE, kind] = units.now[REPAIR, kind] = units.expressions.variables[kind] = 0.0
        for unit in range(first, first + count):
            units.links[unit, KIND], units.due[REPAIR, unit] = kind, math.inf
            units.due[LIFE, unit] = _install(units, work, kind, unit, refill)
        _build_trees(units.trees, units.due, first, count)
    work.registers[codes.EVENTS] += len(units.ages) // 4
    work.registers[codes.SINCE_RESET] = 0
    _enter_state(units, work)


@implements(operations.race, UnitTables)
def _race(units: UnitTables, work: Workspace, refill: Refill, limit: float, variant: int) -> float:
    """At one instant, repairs end before lives, and kinds go in their order."""
    wait, winner, transition = math.inf, -1, -1
    for activity in range(REPAIR, LIFE if _is_resting(units, work) else LIFE - 1, -1):
        for kind in range(len(units.kinds)):
            if units.kinds[kind, COUNT]:
                unit = units.trees[activity, 2 * units.kinds[kind, FIRST] + 1]
                left = max(units.due[activity, unit] - units.now[activity, kind], 0.0)
                can_tie = units.distributions[2 * kind + activity, codes.HAS_ATOMS]
                if left + (SAME_SUM * units.due[activity, unit] if can_tie else 0.0) < wait:
                    wait, winner, transition = left, unit, 2 * kind + activity
    work.registers[WINNER], work.registers[TRANSITION] = winner, transition
    return wait


@implements(operations.elapse, UnitTables)
def _elapse(units: UnitTables, work: Workspace, wait: float) -> None:
    """Local times are reset to 0 now and then, so that short waits keep their digits."""
    registers = work.registers
    registers[codes.SINCE_RESET] = (registers[codes.SINCE_RESET] + 1) % (4 * len(units.ages) + 16)
    for kind in range(len(units.kinds)):
        if not _is_resting(units, work):
            units.now[LIFE, kind] += wait
        is_repairing = units.lists[kind, IN_PROGRESS] > 0
        units.now[REPAIR, kind] = units.now[REPAIR, kind] + wait if is_repairing else 0.0
        if registers[codes.SINCE_RESET] == 0:
            first = units.kinds[kind, FIRST]
            for unit in range(first, first + units.kinds[kind, COUNT]):
                activity = REPAIR if units.links[unit, ROLE] == IN_REPAIR else LIFE
                units.due[activity, unit] -= units.now[activity, kind]
                units.since[unit] -= units.now[activity, kind]
            units.now[LIFE, kind] = units.now[REPAIR, kind] = 0.0


@inlined
def _fail_unit(units: UnitTables, work: Workspace, kind: int, unit: int, refill: Refill) -> None:
    """Queue a unit for its crew, and switch in a spare if the unit was operating."""
    lists, links = units.lists, units.links
    spare = lists[kind, HEAD]
    units.expressions.variables[kind] -= 1
    _schedule(units, LIFE, kind, unit, math.inf)
    if links[unit, ROLE] == SPARE:
        _leave(lists, links, kind, unit)
    elif spare >= 0:
        _leave(lists, links, kind, spare)
        if units.standby[kind]:
            left = (units.due[LIFE, spare] - units.now[LIFE, kind]) * units.standby[kind]
        else:
            left = draw(units, work, 2 * kind + LIFE, 0.0, refill)
        units.ages[spare], units.since[spare] = _age(units, kind, spare), units.now[LIFE, kind]
        links[spare, ROLE] = OPERATING
        _schedule(units, LIFE, kind, spare, left)
    links[unit, ROLE] = WAITING
    _join(lists, links, len(units.kinds) + units.kinds[kind, CREW], unit)


@implements(operations.fire, UnitTables)
def _fire(units: UnitTables, work: Workspace, refill: Refill, variant: int) -> int:
    registers, lists, links = work.registers, units.lists, units.links
    unit, kind = registers[WINNER], registers[TRANSITION] // 2
    crew = len(units.kinds) + units.kinds[kind, CREW]
    if registers[TRANSITION] % 2 == LIFE:
        _fail_unit(units, work, kind, unit, refill)
    else:
        _schedule(units, REPAIR, kind, unit, math.inf)
        lists[kind, IN_PROGRESS] -= 1
        lists[crew, IN_PROGRESS] -= 1
        life = _install(units, work, kind, unit, refill)
        if life != math.inf:
            _schedule(units, LIFE, kind, unit, life)
    unit = lists[crew, HEAD]
    if unit >= 0 and lists[crew, IN_PROGRESS] < units.crews[units.kinds[kind, CREW]]:
        kind = links[unit, KIND]
        _leave(lists, links, crew, unit)
        lists[kind, IN_PROGRESS] += 1
        lists[crew, IN_PROGRESS] += 1
        links[unit, ROLE], units.since[unit] = IN_REPAIR, units.now[REPAIR, kind]
        _schedule(units, REPAIR, kind, unit, draw(units, work, 2 * kind + REPAIR, 0.0, refill))
    before = registers[STATE] % codes.UNSETTLED
    return int(counter_of(registers[TRANSITION], before, _enter_state(units, work)))


@implements(operations.list_candidates, UnitTables)
def _list_candidates(units: UnitTables, work: Workspace, wait: float, fires: bool) -> int:
    """A large kind is sampled systematically: every so many units, from a random first one."""
    count, pending = 0, work.registers[TRANSITION]
    if fires and (pending % 2 == REPAIR or not units.distributions[pending, HAS_HAZARD]):
        count = add_candidate(work, count, pending, work.registers[WINNER], 1.0)
    for kind in range(0 if _is_resting(units, work) else len(units.kinds)):
        first, at_risk = units.kinds[kind, FIRST], int(units.expressions.variables[kind])
        life = 2 * kind + LIFE
        if not (at_risk and units.distributions[life, HAS_HAZARD]):
            continue
        at_risk = at_risk if units.standby[kind] else min(at_risk, units.kinds[kind, ACTIVE])
        stride = max(at_risk // SAMPLED, 1)
        offset = int(work.phase[0] * stride)
        for unit in range(first + offset, first + units.kinds[kind, COUNT], stride):
            ageing = wait * _speed(units, kind, unit)
            if ageing:
                hazard = hazard_over(units, work, life, _age(units, kind, unit), ageing)
                count = add_candidate(work, count, life, unit, stride * hazard)
    return count


@implements(operations.force, UnitTables)
def _force(units: UnitTables, work: Workspace, candidate: int, wait: float) -> float:
    transition = work.candidates[candidate, codes.CANDIDATE_TRANSITION]
    unit = work.candidates[candidate, codes.CANDIDATE_OWNER]
    work.registers[WINNER], work.registers[TRANSITION] = unit, transition
    if transition % 2 == REPAIR or not units.distributions[transition, HAS_HAZARD]:
        return wait
    age, speed = _age(units, transition // 2, unit), _speed(units, transition // 2, unit)
    fraction = uniform_for_rate(work.streams)
    return instant_within(units, work, transition, age, wait * speed, fraction) / speed


@implements(operations.redraw, UnitTables)
def _redraw(units: UnitTables, work: Workspace, refill: Refill) -> None:
    for kind in range(len(units.kinds)):
        first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
        for unit in range(first, first + count):
            activity = REPAIR if units.links[unit, ROLE] == IN_REPAIR else LIFE
            speed = 1.0 if activity == REPAIR else _speed(units, kind, unit)
            if speed and units.distributions[2 * kind + activity, HAS_HAZARD]:
                left = draw(units, work, 2 * kind + activity, _age(units, kind, unit), refill)
                units.due[activity, unit] = units.now[activity, kind] + left / speed
        _build_trees(units.trees, units.due, first, count)
    work.registers[codes.EVENTS] += len(units.ages) // 4


@implements(operations.oldest, UnitTables)
def _oldest(units: UnitTables, work: Workspace) -> float:
    """Not tracked: the life distributions say beforehand how long a run must be."""
    return 0.0
