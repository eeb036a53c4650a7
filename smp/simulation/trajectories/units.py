"""The walk through units, in which an event costs the logarithm of their number.

Each kind has two tournament trees (Knuth, The Art of Computer Programming, volume 3, 5.4.1), of the
times at which lives and repairs end. Spares and the units that wait for a crew are linked lists.
Distribution and move 2k are the life of kind k, and 2k + 1 its repair.
"""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.model.parts import FAILED
from smp.rounding import SAME_SUM
from smp.simulation import codes
from smp.simulation.codes import MOVE, STATE, WINNER, Machine, UnitTables
from smp.simulation.sampling import hot, inlined, uniform
from smp.simulation.trajectories import operations
from smp.simulation.trajectories.drawing import draw, hazard_over, instant_within
from smp.simulation.trajectories.operations import Refill, serves
from smp.simulation.trajectories.variables import counter_of, read_state

FIRST, COUNT, ACTIVE, CREW, WEARS_OUT = range(5)  # the columns of `UnitTables.kinds`
LIFE, REPAIR = range(2)
RUNS, SPARE, WAITS, MENDING = range(4)
ROLE, BEFORE, AFTER, KIND = range(4)  # the columns of `UnitTables.links`
HEAD, TAIL, AT_WORK = range(3)  # and of `UnitTables.lists`
SAMPLED = 8  # working units whose hazards stand for those of their kind


@hot
def _replay(tree: Indices, due: Floats, first: int, node: int) -> None:
    """Play a kind's matches again, from a node up to the root at 2*first + 1."""
    while node >= 1:
        one, other = tree[2 * first + 2 * node], tree[2 * first + 2 * node + 1]
        tree[2 * first + node] = one if due[one] <= due[other] else other
        node //= 2


@hot
def _build(tree: Indices, due: Floats, first: int, count: int) -> None:
    for leaf in range(count):
        tree[2 * first + count + leaf] = first + leaf
    for node in range(count - 1, 0, -1):
        one, other = tree[2 * first + 2 * node], tree[2 * first + 2 * node + 1]
        tree[2 * first + node] = one if due[one] <= due[other] else other


@hot
def _join(lists: Indices, links: Indices, line: int, unit: int) -> None:
    links[unit, BEFORE], links[unit, AFTER] = lists[line, TAIL], -1
    if lists[line, TAIL] < 0:
        lists[line, HEAD] = unit
    else:
        links[lists[line, TAIL], AFTER] = unit
    lists[line, TAIL] = unit


@hot
def _leave(lists: Indices, links: Indices, line: int, unit: int) -> None:
    before, after = links[unit, BEFORE], links[unit, AFTER]
    if before < 0:
        lists[line, HEAD] = after
    else:
        links[before, AFTER] = after
    if after < 0:
        lists[line, TAIL] = before
    else:
        links[after, BEFORE] = before


@inlined
def _schedule(units: UnitTables, side: int, kind: int, unit: int, left: float) -> None:
    first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
    units.due[side, unit] = units.now[side, kind] + left
    _replay(units.trees[side], units.due[side], first, (count + unit - first) // 2)


@inlined
def _speed(units: UnitTables, kind: int, unit: int) -> float:
    """That of a unit's life."""
    role = units.links[unit, ROLE]
    return 1.0 if role == RUNS else float(units.standby[kind]) if role == SPARE else 0.0


@inlined
def _age(units: UnitTables, kind: int, unit: int) -> float:
    """That of a unit's life, or of its repair."""
    if units.links[unit, ROLE] == MENDING:
        return float(units.now[REPAIR, kind] - units.since[unit])
    elapsed = units.now[LIFE, kind] - units.since[unit]
    return float(units.ages[unit] + _speed(units, kind, unit) * elapsed)


@inlined
def _rests(units: UnitTables, machine: Machine) -> bool:
    return bool(units.rests and machine.registers[STATE] % codes.UNSETTLED == FAILED)


@inlined
def _read(units: UnitTables, machine: Machine) -> int:
    is_settled = True
    for kind in range(len(units.kinds)):
        is_settled &= not (units.kinds[kind, WEARS_OUT] and units.readings.variables[kind])
    return read_state(units.readings, machine, is_settled)


@inlined
def _put_to_work(units: UnitTables, kind: int, unit: int) -> float:
    """Take a unit in as new, and give the speed at which it ages."""
    units.readings.variables[kind] += 1
    is_spare = units.readings.variables[kind] > units.kinds[kind, ACTIVE]
    units.links[unit, ROLE] = SPARE if is_spare else RUNS
    units.ages[unit], units.since[unit] = 0.0, units.now[LIFE, kind]
    if is_spare:
        _join(units.lists, units.links, kind, unit)
    return _speed(units, kind, unit)


@serves(operations.begin, UnitTables)
def _begin(units: UnitTables, machine: Machine, refill: Refill) -> None:
    for line in range(len(units.lists)):
        units.lists[line, HEAD], units.lists[line, TAIL], units.lists[line, AT_WORK] = -1, -1, 0
    for kind in range(len(units.kinds)):
        first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
        units.now[LIFE, kind] = units.now[REPAIR, kind] = units.readings.variables[kind] = 0.0
        for unit in range(first, first + count):
            units.links[unit, KIND], speed = kind, _put_to_work(units, kind, unit)
            units.due[LIFE, unit] = units.due[REPAIR, unit] = math.inf
            if speed:
                life = draw(units.distributions, units.hazards, machine, 2 * kind, 0.0, refill)
                units.due[LIFE, unit] = life / speed
        for side in range(2):
            _build(units.trees[side], units.due[side], first, count)
    machine.registers[codes.EVENTS] += len(units.ages) // 4
    machine.registers[codes.SINCE_RESET] = 0
    _read(units, machine)


@serves(operations.race, UnitTables)
def _race(units: UnitTables, machine: Machine, refill: Refill, limit: float, variant: int) -> float:
    """At one instant, repairs end before lives, and kinds go in their order."""
    wait, winner, move = math.inf, -1, -1
    for side in range(REPAIR, LIFE if _rests(units, machine) else -1, -1):
        for kind in range(len(units.kinds)):
            if units.kinds[kind, COUNT]:
                unit = units.trees[side, 2 * units.kinds[kind, FIRST] + 1]
                left = max(units.due[side, unit] - units.now[side, kind], 0.0)
                can_tie = units.distributions[2 * kind + side, codes.HAS_ATOMS]
                if left + (SAME_SUM * units.due[side, unit] if can_tie else 0.0) < wait:
                    wait, winner, move = left, unit, 2 * kind + side
    machine.registers[WINNER], machine.registers[MOVE] = winner, move
    return wait


@serves(operations.elapse, UnitTables)
def _elapse(units: UnitTables, machine: Machine, wait: float) -> None:
    """Each kind has its own two times, and sets them back so that short waits keep digits."""
    registers = machine.registers
    registers[codes.SINCE_RESET] = (registers[codes.SINCE_RESET] + 1) % (4 * len(units.ages) + 16)
    for kind in range(len(units.kinds)):
        if not _rests(units, machine):
            units.now[LIFE, kind] += wait
        is_mending = units.lists[kind, AT_WORK] > 0
        units.now[REPAIR, kind] = units.now[REPAIR, kind] + wait if is_mending else 0.0
        if registers[codes.SINCE_RESET] == 0:
            first = units.kinds[kind, FIRST]
            for unit in range(first, first + units.kinds[kind, COUNT]):
                side = REPAIR if units.links[unit, ROLE] == MENDING else LIFE
                units.due[side, unit] -= units.now[side, kind]
                units.since[unit] -= units.now[side, kind]
            units.now[LIFE, kind] = units.now[REPAIR, kind] = 0.0


@inlined
def _break(units: UnitTables, machine: Machine, kind: int, unit: int, refill: Refill) -> None:
    lists, links = units.lists, units.links
    spare = lists[kind, HEAD]
    units.readings.variables[kind] -= 1
    _schedule(units, LIFE, kind, unit, math.inf)
    if links[unit, ROLE] == SPARE:
        _leave(lists, links, kind, unit)
    elif spare >= 0:
        _leave(lists, links, kind, spare)
        if units.standby[kind]:
            left = (units.due[LIFE, spare] - units.now[LIFE, kind]) * units.standby[kind]
        else:
            left = draw(units.distributions, units.hazards, machine, 2 * kind, 0.0, refill)
        units.ages[spare], units.since[spare] = _age(units, kind, spare), units.now[LIFE, kind]
        links[spare, ROLE] = RUNS
        _schedule(units, LIFE, kind, spare, left)
    links[unit, ROLE] = WAITS
    _join(lists, links, len(units.kinds) + units.kinds[kind, CREW], unit)


@serves(operations.fire, UnitTables)
def _fire(units: UnitTables, machine: Machine, refill: Refill, variant: int) -> int:
    registers, lists, links = machine.registers, units.lists, units.links
    unit, kind = registers[WINNER], registers[MOVE] // 2
    crew = len(units.kinds) + units.kinds[kind, CREW]
    if registers[MOVE] % 2 == LIFE:
        _break(units, machine, kind, unit, refill)
    else:
        _schedule(units, REPAIR, kind, unit, math.inf)
        lists[kind, AT_WORK] -= 1
        lists[crew, AT_WORK] -= 1
        speed = _put_to_work(units, kind, unit)
        if speed:
            life = draw(units.distributions, units.hazards, machine, 2 * kind, 0.0, refill)
            _schedule(units, LIFE, kind, unit, life / speed)
    unit = lists[crew, HEAD]
    if unit >= 0 and lists[crew, AT_WORK] < units.crews[units.kinds[kind, CREW]]:
        kind = links[unit, KIND]
        _leave(lists, links, crew, unit)
        lists[kind, AT_WORK] += 1
        lists[crew, AT_WORK] += 1
        links[unit, ROLE], units.since[unit] = MENDING, units.now[REPAIR, kind]
        repair = draw(units.distributions, units.hazards, machine, 2 * kind + 1, 0.0, refill)
        _schedule(units, REPAIR, kind, unit, repair)
    before = registers[STATE] % codes.UNSETTLED
    return counter_of(registers[MOVE], before, _read(units, machine))


@serves(operations.openings, UnitTables)
def _openings(units: UnitTables, machine: Machine, wait: float, ends: bool) -> int:
    """Of a large kind, only every so many units are looked at, from a random first one."""
    count, move = 0, machine.registers[MOVE]
    if ends and (move % 2 == REPAIR or not units.distributions[move, codes.HAS_HAZARD]):
        machine.openings[0, 0], machine.openings[0, 1] = move, machine.registers[WINNER]
        machine.chances[0], count = 1.0, 1
    for kind in range(0 if _rests(units, machine) else len(units.kinds)):
        first, ageing = units.kinds[kind, FIRST], int(units.readings.variables[kind])
        if not (ageing and units.distributions[2 * kind, codes.HAS_HAZARD]):
            continue
        ageing = ageing if units.standby[kind] else min(ageing, units.kinds[kind, ACTIVE])
        stride = max(ageing // SAMPLED, 1)
        offset = int(machine.chosen[0] * stride)
        for unit in range(first + offset, first + units.kinds[kind, COUNT], stride):
            older = wait * _speed(units, kind, unit)
            if older:
                age, given = _age(units, kind, unit), machine.arguments
                mean = hazard_over(units.distributions, units.hazards, given, 2 * kind, age, older)
                machine.openings[count, 0], machine.openings[count, 1] = 2 * kind, unit
                machine.chances[count] = stride * mean
                count += mean > 0
    return count


@serves(operations.force, UnitTables)
def _force(units: UnitTables, machine: Machine, opening: int, wait: float) -> float:
    move, unit = machine.openings[opening, 0], machine.openings[opening, 1]
    machine.registers[WINNER], machine.registers[MOVE] = unit, move
    if move % 2 == REPAIR or not units.distributions[move, codes.HAS_HAZARD]:
        return wait
    share, given = uniform(machine.streams, len(machine.streams) - 1), machine.arguments
    age, speed = _age(units, move // 2, unit), _speed(units, move // 2, unit)
    return (
        instant_within(units.distributions, units.hazards, given, move, age, wait * speed, share)
        / speed
    )


@serves(operations.redraw, UnitTables)
def _redraw(units: UnitTables, machine: Machine, refill: Refill) -> None:
    for kind in range(len(units.kinds)):
        first, count = units.kinds[kind, FIRST], units.kinds[kind, COUNT]
        for unit in range(first, first + count):
            side = REPAIR if units.links[unit, ROLE] == MENDING else LIFE
            speed, distribution = (
                1.0 if side == REPAIR else _speed(units, kind, unit),
                2 * kind + side,
            )
            if speed and units.distributions[distribution, codes.HAS_HAZARD]:
                left = draw(
                    units.distributions,
                    units.hazards,
                    machine,
                    distribution,
                    _age(units, kind, unit),
                    refill,
                )
                units.due[side, unit] = units.now[side, kind] + left / speed
        for side in range(2):
            _build(units.trees[side], units.due[side], first, count)
    machine.registers[codes.EVENTS] += len(units.ages) // 4


@serves(operations.oldest, UnitTables)
def _oldest(units: UnitTables, machine: Machine) -> float:
    """Left to the distributions of the lives, which say beforehand how long a run must be."""
    return 0.0
