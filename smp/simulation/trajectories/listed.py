"""The walk through a listed graph. Rules use its parts, with their present state as row 0."""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.rounding import ROUNDING, SAME_SUM, SHARE_ROUNDING
from smp.simulation import codes
from smp.simulation.codes import (
    AGE,
    LAST,
    LEFT,
    LENGTH,
    MOVE,
    RIVAL,
    STATE,
    STATUS,
    WINNER,
    ChainTables,
    Machine,
)
from smp.simulation.sampling import in_domain, inlined, uniform
from smp.simulation.stack_machine import run_program
from smp.simulation.trajectories import operations
from smp.simulation.trajectories.ageing import FAULTY, by_varying_rate, look_ahead, marked, weigh
from smp.simulation.trajectories.drawing import draw, fail, hazard_over, instant_within
from smp.simulation.trajectories.operations import Refill, serves


@inlined
def _start(tables: ChainTables, machine: Machine, clock: int, refill: Refill) -> None:
    """Draw how much longer a clock of its present age will run."""
    distributions, given, clocks = tables.distributions, machine.arguments[clock], machine.clocks
    first, last = distributions[clock, codes.PROGRAM], distributions[clock, codes.PROGRAM + 1]
    if first < last:
        run_program(tables.program, first, last, clocks[LAST], machine.scratch[0], given, ROUNDING)
        if not in_domain(
            distributions[clock, codes.CODE], given[0], given[1], given[2], given[3], given[4]
        ):
            fail(machine, codes.BAD_DISTRIBUTION, clock)
            return
    left = draw(distributions, tables.hazards, machine, clock, clocks[AGE, clock], refill)
    clocks[LEFT, clock], clocks[LENGTH, clock] = left, clocks[AGE, clock] + left


@inlined
def _choose(cumulative: Floats, variant: int, low: int, high: int, streams: Indices) -> int:
    """A transition from a span, by weight."""
    high -= 1
    if low < high:
        mark = uniform(streams, len(streams) - 2) * cumulative[variant, high]
        while low < high:
            middle = (low + high) // 2
            if cumulative[variant, middle] < mark:
                low = middle + 1
            else:
                high = middle
    return low


@inlined
def _note_speeds(tables: ChainTables, machine: Machine, state: int) -> None:
    for clock in range(machine.clocks.shape[1]):
        machine.clocks[codes.SPEED, clock] = 0
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        machine.clocks[codes.SPEED, tables.slots[slot, 0]] = tables.speeds[slot]


@inlined
def _by_rate(tables: ChainTables, machine: Machine, state: int, limit: float) -> tuple[float, int]:
    """The wait for a transition whose rate varies, and that transition or -1."""
    clocks, span = machine.clocks, tables.transition_span
    _note_speeds(tables, machine, state)
    wait, transition = by_varying_rate(
        tables.program,
        tables.formulas,
        span[state, 1],
        span[state, 2],
        clocks,
        machine.scratch,
        machine.streams,
        machine.windows[state],
        limit,
    )
    if wait == FAULTY:
        fail(machine, codes.BAD_RATE, transition)
    elif transition >= 0:
        machine.windows[state] += (wait - machine.windows[state]) / 8
    return wait, transition


@inlined
def _by_shares(tables: ChainTables, machine: Machine, slot: int) -> int:
    """The transition that a clock takes as it fires, where its shares vary."""
    low, high, streams = tables.slots[slot, 1], tables.slots[slot, 2], machine.streams
    total = weigh(tables.program, tables.formulas, low, high, machine.clocks[AGE], machine.scratch)[
        0
    ]
    if abs(total - 1) > SHARE_ROUNDING:
        fail(machine, codes.BAD_SHARES, tables.slots[slot, 0])
    return marked(machine.scratch, low, high, total * uniform(streams, len(streams) - 2))


@inlined
def _work_out_ages(tables: ChainTables, machine: Machine, transition: int) -> None:
    """Put the ages that a transition gives into the row NEXT_AGE."""
    clocks, stack = machine.clocks, machine.scratch[0]
    for entry in range(tables.transitions[transition, 2], tables.transitions[transition, 3]):
        first, last = tables.renewed[entry, 1], tables.renewed[entry, 2]
        if first < last:
            age = run_program(tables.program, first, last, clocks[AGE], stack, stack, SAME_SUM)
            clocks[codes.NEXT_AGE, tables.renewed[entry, 0]] = age
            if not 0 <= age < math.inf:
                fail(machine, codes.BAD_AGE, transition)


@inlined
def begin_in(tables: ChainTables, machine: Machine, state: int) -> None:
    for clock in range(len(tables.first_ages)):
        machine.clocks[LEFT, clock], machine.clocks[AGE, clock] = math.nan, 0.0
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        machine.clocks[AGE, tables.slots[slot, 0]] = tables.first_ages[tables.slots[slot, 0]]


@inlined
def race_in(
    tables: ChainTables, machine: Machine, state: int, refill: Refill, limit: float, variant: int
) -> float:
    registers, clocks, streams = machine.registers, machine.clocks, machine.streams
    first, last = tables.slot_first[state], tables.slot_first[state + 1]
    wait, winner, rival = math.inf, -1, -1
    for slot in range(first, last):
        clock, speed = tables.slots[slot, 0], tables.speeds[slot]
        if speed == 0:
            continue
        if clocks[LEFT, clock] != clocks[LEFT, clock]:
            _start(tables, machine, clock, refill)
        left = clocks[LEFT, clock] if speed == 1 else clocks[LEFT, clock] / speed
        if tables.silent[variant, clock] or left == math.inf:
            continue
        leader = tables.slots[max(winner, first), 0]
        if winner >= 0 and abs(left - wait) <= SAME_SUM * min(
            clocks[LENGTH, clock], clocks[LENGTH, leader]
        ):
            if tables.priority[clock] > tables.priority[leader]:
                winner, rival = slot, -1
            elif tables.priority[clock] == tables.priority[leader] and tables.slots[slot, 3]:
                winner, rival = (winner, clock) if tables.slots[winner, 3] else (slot, rival)
            wait = min(wait, left)
        elif left < wait:
            wait, winner, rival = left, slot, -1
    low, high, transition = tables.transition_span[state, 0], tables.transition_span[state, 1], -1
    if low < high:
        sudden = (
            -math.log(uniform(streams, len(streams) - 1)) / tables.cumulative[variant, high - 1]
        )
        if sudden < wait:
            wait, winner, rival = sudden, -1, -1
    if high < tables.transition_span[state, 2]:
        sudden, transition = _by_rate(tables, machine, state, min(wait, limit))
        if transition >= 0:
            wait, winner, rival = sudden, -1, -1
    registers[WINNER], registers[RIVAL], registers[MOVE] = winner, rival, transition
    return wait


@inlined
def elapse_in(tables: ChainTables, machine: Machine, state: int, wait: float) -> None:
    clocks = machine.clocks
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        clock, older = tables.slots[slot, 0], wait * tables.speeds[slot]
        left = clocks[LEFT, clock] - older
        is_due = left <= SAME_SUM * clocks[LENGTH, clock] and left < math.inf
        clocks[LEFT, clock] = 0.0 if is_due else left
        clocks[AGE, clock] += older


@inlined
def transition_from(tables: ChainTables, machine: Machine, state: int, variant: int) -> int:
    """The transition that the pending event takes, with the ages that it gives worked out."""
    registers, clocks = machine.registers, machine.clocks
    winner, transition = registers[WINNER], registers[MOVE]
    low, high = tables.transition_span[state, 0], tables.transition_span[state, 1]
    if winner >= 0:
        clock, low, high = tables.slots[winner, 0], tables.slots[winner, 1], tables.slots[winner, 2]
        clocks[LAST, clock] = clocks[AGE, clock] = clocks[LENGTH, clock]
        if registers[RIVAL] >= 0:
            fail(machine, codes.TIE, clock)
            registers[codes.OTHER] = registers[RIVAL]
        if tables.slots[winner, 4] and transition < 0:
            transition = _by_shares(tables, machine, winner)
    if transition < 0:
        transition = _choose(tables.cumulative, variant, low, high, machine.streams)
    # Those that are given an age come first, and all are worked out from the ages before.
    first = tables.transitions[transition, 2]
    if first < tables.transitions[transition, 3] and tables.renewed[first, 2]:
        _work_out_ages(tables, machine, transition)
    registers[MOVE] = transition
    return int(transition)


@inlined
def renew(tables: ChainTables, machine: Machine, transition: int) -> None:
    clocks = machine.clocks
    for entry in range(tables.transitions[transition, 2], tables.transitions[transition, 3]):
        clock = tables.renewed[entry, 0]
        clocks[LEFT, clock] = math.nan
        clocks[AGE, clock] = clocks[codes.NEXT_AGE, clock] if tables.renewed[entry, 2] else 0.0


@inlined
def _weight_ahead(tables: ChainTables, machine: Machine, transition: int) -> float:
    """That of a transition which varies, at the ages in the row NEXT_AGE."""
    first, last, stack = (
        tables.formulas[transition, 0],
        tables.formulas[transition, 1],
        machine.scratch[0],
    )
    ages = machine.clocks[codes.NEXT_AGE]
    weight = run_program(tables.program, first, last, ages, stack, stack, SAME_SUM)
    return weight if 0 < weight < math.inf else 0.0


@inlined
def _list(machine: Machine, count: int, transition: int, slot: int, mean: float) -> int:
    if not mean > 0:
        return count
    machine.openings[count, 0], machine.openings[count, 1] = transition, slot
    machine.chances[count] = mean
    return count + 1


@inlined
def openings_in(tables: ChainTables, machine: Machine, state: int, wait: float, ends: bool) -> int:
    span, clocks, count = tables.transition_span[state], machine.clocks, 0
    for transition in range(span[0], span[1]):
        count = _list(machine, count, transition, -1, tables.weights[transition] * wait)
    if span[1] < span[2]:  # rates that vary are sampled at one random instant
        _note_speeds(tables, machine, state)
        look_ahead(clocks, machine.chosen[0] * wait, wait)
        for transition in range(span[1], span[2]):
            count = _list(
                machine, count, transition, -1, _weight_ahead(tables, machine, transition) * wait
            )
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        clock, varies = tables.slots[slot, 0], tables.slots[slot, 4]
        mean = 1.0 * (ends and slot == machine.registers[WINNER])
        if tables.distributions[clock, codes.HAS_HAZARD] and not varies:
            older = wait * tables.speeds[slot]
            given, age = machine.arguments, clocks[AGE, clock]
            mean = (
                hazard_over(tables.distributions, tables.hazards, given, clock, age, older)
                if older
                else 0
            )
        elif varies and mean:
            _note_speeds(tables, machine, state)
            look_ahead(clocks, wait, wait)
        for transition in range(tables.slots[slot, 1], tables.slots[slot, 2] if mean else 0):
            share = (
                _weight_ahead(tables, machine, transition) if varies else tables.weights[transition]
            )
            count = _list(machine, count, transition, slot, mean * share)
    return count


@inlined
def force_in(tables: ChainTables, machine: Machine, state: int, opening: int, wait: float) -> float:
    registers, clocks = machine.registers, machine.clocks
    transition, slot = machine.openings[opening, 0], machine.openings[opening, 1]
    share = uniform(machine.streams, len(machine.streams) - 1)
    registers[WINNER], registers[RIVAL], registers[MOVE] = slot, -1, transition
    if slot < 0:
        return float(
            wait * (share if transition < tables.transition_span[state, 1] else machine.chosen[0])
        )
    clock, speed = tables.slots[slot, 0], tables.speeds[slot]
    if not tables.distributions[clock, codes.HAS_HAZARD] or tables.slots[slot, 4]:
        return wait
    given, age = machine.arguments, clocks[AGE, clock]
    older = instant_within(
        tables.distributions, tables.hazards, given, clock, age, wait * speed, share
    )
    clocks[LENGTH, clock] = age + older
    return float(older / speed)


@inlined
def redraw_in(tables: ChainTables, machine: Machine, state: int) -> None:
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        if tables.distributions[tables.slots[slot, 0], codes.HAS_HAZARD]:
            machine.clocks[LEFT, tables.slots[slot, 0]] = math.nan


@inlined
def oldest_in(tables: ChainTables, machine: Machine, state: int) -> float:
    longest = 0.0
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        clock = tables.slots[slot, 0]
        if tables.speeds[slot] > 0 and tables.distributions[clock, codes.AGES]:
            longest = max(longest, machine.clocks[AGE, clock] / tables.speeds[slot])
    return longest


@serves(operations.begin, ChainTables)
def _begin(tables: ChainTables, machine: Machine, refill: Refill) -> None:
    start = _choose(tables.start_cumulative, 0, 0, len(tables.starts), machine.streams)
    machine.registers[STATE] = tables.starts[start]
    begin_in(tables, machine, tables.starts[start])


@serves(operations.race, ChainTables)
def _race(
    tables: ChainTables, machine: Machine, refill: Refill, limit: float, variant: int
) -> float:
    return race_in(tables, machine, machine.registers[STATE], refill, limit, variant)


@serves(operations.elapse, ChainTables)
def _elapse(tables: ChainTables, machine: Machine, wait: float) -> None:
    elapse_in(tables, machine, machine.registers[STATE], wait)


@serves(operations.fire, ChainTables)
def _fire(tables: ChainTables, machine: Machine, refill: Refill, variant: int) -> int:
    transition = transition_from(tables, machine, machine.registers[STATE], variant)
    if machine.registers[STATUS] == codes.RUNNING:
        machine.registers[STATE] = tables.transitions[transition, 0]
        renew(tables, machine, transition)
    return int(tables.transitions[transition, 1])


@serves(operations.observe, ChainTables)
def _observe(tables: ChainTables, machine: Machine, row: Floats, amount: float) -> None:
    row[tables.state_class[machine.registers[STATE]]] += amount


@serves(operations.visit, ChainTables)
def _visit(tables: ChainTables, machine: Machine, row: Floats) -> None:
    row[tables.state_class[machine.registers[STATE]]] += 1


@serves(operations.key, ChainTables)
def _key(tables: ChainTables, machine: Machine) -> int:
    return int(machine.registers[STATE])


@serves(operations.openings, ChainTables)
def _openings(tables: ChainTables, machine: Machine, wait: float, ends: bool) -> int:
    return openings_in(tables, machine, machine.registers[STATE], wait, ends)


@serves(operations.force, ChainTables)
def _force(tables: ChainTables, machine: Machine, opening: int, wait: float) -> float:
    return force_in(tables, machine, machine.registers[STATE], opening, wait)


@serves(operations.redraw, ChainTables)
def _redraw(tables: ChainTables, machine: Machine, refill: Refill) -> None:
    redraw_in(tables, machine, machine.registers[STATE])


@serves(operations.oldest, ChainTables)
def _oldest(tables: ChainTables, machine: Machine) -> float:
    return oldest_in(tables, machine, machine.registers[STATE])
