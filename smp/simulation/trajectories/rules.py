"""The walk by rules, with no list of states.

The tables have one state, in which every rule is a transition and every clock has a slot. After
each event, the weights and speeds that it may have changed are worked out again.
"""

from __future__ import annotations

import math

import numpy as np

from smp.rounding import MARGIN, ROUNDING, SHARE_ROUNDING
from smp.simulation import codes
from smp.simulation.codes import AGE, LAST, LEFT, STATE, STATUS, Machine, RuleTables
from smp.simulation.sampling import inlined
from smp.simulation.trajectories import listed, operations
from smp.simulation.trajectories.drawing import fail
from smp.simulation.trajectories.operations import Refill, serves
from smp.simulation.trajectories.variables import counter_of, read_state, truth_of, value_of

GUARD, RATE, SHARE, SPEED = range(4)  # the columns of `RuleTables.parts`


@inlined
def _amount(rules: RuleTables, machine: Machine, number: int, most: float) -> float:
    value = 1.0 if number < 0 else value_of(rules.readings, machine, number)
    if not 0 <= value <= most or value == math.inf:
        fail(machine, codes.BAD_VALUE, number)
    return value


@inlined
def _weigh(rules: RuleTables, machine: Machine, transition: int) -> None:
    parts, weight, speed = rules.parts[transition], 0.0, math.nan
    if truth_of(rules.readings, machine, parts[GUARD]):
        weight = _amount(rules, machine, parts[RATE], math.inf)
        weight *= _amount(rules, machine, parts[SHARE], 1 + ROUNDING)
        speed = _amount(rules, machine, parts[SPEED], math.inf) if weight else math.nan
    rules.chain.weights[transition], rules.speeds[transition] = weight, speed
    rules.applies[transition] = speed == speed or (
        parts[SHARE] >= 0 and truth_of(rules.readings, machine, parts[GUARD])
    )


@inlined
def _add_up(rules: RuleTables, low: int, high: int) -> None:
    chain = rules.chain
    for variant in range(len(chain.cumulative)):
        total = 0.0
        for transition in range(low, high):
            total += chain.weights[transition]
            chain.cumulative[variant, transition] = total


@inlined
def _settle(rules: RuleTables, machine: Machine) -> int:
    """Find which clocks run and how fast, and drop the ages of the rest. Gives the status."""
    chain, clocks = rules.chain, machine.clocks
    _add_up(rules, chain.transition_span[0, 0], chain.transition_span[0, 1])
    for clock in range(len(chain.slots)):
        low, high = chain.slots[clock, 1], chain.slots[clock, 2]
        runs, speed = False, math.nan
        for transition in range(low, high):
            runs |= rules.applies[transition] != 0
            if abs(rules.speeds[transition] - speed) > ROUNDING * speed:
                fail(machine, codes.TWO_SPEEDS, clock)
            speed = rules.speeds[transition] if chain.weights[transition] else speed
        chain.speeds[clock] = speed if speed == speed else 0.0
        if runs:
            _add_up(rules, low, high)
            total = chain.cumulative[0, high - 1]
            if not chain.slots[clock, 4] and abs(total - 1) > SHARE_ROUNDING:
                fail(machine, codes.BAD_SHARES, clock)
        elif not rules.keeps_age[clock]:
            if rules.is_aged[clock] and clocks[AGE, clock] > 0:
                fail(machine, codes.LOST_AGE, clock)
            clocks[LEFT, clock], clocks[AGE, clock] = math.nan, 0.0
        rules.is_aged[clock] = 0
    return read_state(rules.readings, machine, True)


@inlined
def _set(rules: RuleTables, machine: Machine, variable: int, value: float) -> None:
    """Formulas find a variable among the ages, and distributions among the last lengths."""
    column = len(rules.chain.slots) + variable
    rules.readings.variables[column] = machine.clocks[AGE, column] = value
    machine.clocks[LAST, column] = value


@serves(operations.begin, RuleTables)
def _begin(rules: RuleTables, machine: Machine, refill: Refill) -> None:
    listed.begin_in(rules.chain, machine, 0)
    for clock in range(len(rules.chain.slots)):
        machine.clocks[LAST, clock], rules.is_aged[clock] = math.nan, 1
    for variable in range(len(rules.ranges)):
        _set(rules, machine, variable, rules.ranges[variable, 2])
    for transition in range(len(rules.parts)):
        _weigh(rules, machine, transition)
    _settle(rules, machine)


@serves(operations.fire, RuleTables)
def _fire(rules: RuleTables, machine: Machine, refill: Refill, variant: int) -> int:
    chain, registers, new = rules.chain, machine.registers, machine.scratch[1]
    transition = listed.transition_from(chain, machine, 0, variant)
    first, last = rules.update_first[transition], rules.update_first[transition + 1]
    for update in range(first, last):
        variable, number = rules.updates[update, 0], rules.updates[update, 1]
        value = value_of(rules.readings, machine, number)
        new[update - first] = whole = np.rint(value)
        low, high = rules.ranges[variable, 0], rules.ranges[variable, 1]
        if not (low <= whole <= high and abs(value - whole) <= MARGIN * abs(whole)):
            fail(machine, codes.BAD_VALUE, number)
    if registers[STATUS] != codes.RUNNING:
        return 0
    for update in range(first, last):
        _set(rules, machine, rules.updates[update, 0], new[update - first])
    listed.renew(chain, machine, transition)
    for entry in range(chain.transitions[transition, 2], chain.transitions[transition, 3]):
        rules.is_aged[chain.renewed[entry, 0]] = chain.renewed[entry, 2] > 0
    for update in range(first, last):
        variable = rules.updates[update, 0]
        for reader in range(rules.reader_first[variable], rules.reader_first[variable + 1]):
            _weigh(rules, machine, rules.readers[reader])
    before = registers[STATE] % codes.UNSETTLED
    return counter_of(chain.transitions[transition, 1], before, _settle(rules, machine))


@serves(operations.race, RuleTables)
def _race(rules: RuleTables, machine: Machine, refill: Refill, limit: float, variant: int) -> float:
    return listed.race_in(rules.chain, machine, 0, refill, limit, variant)


@serves(operations.elapse, RuleTables)
def _elapse(rules: RuleTables, machine: Machine, wait: float) -> None:
    listed.elapse_in(rules.chain, machine, 0, wait)


@serves(operations.openings, RuleTables)
def _openings(rules: RuleTables, machine: Machine, wait: float, ends: bool) -> int:
    return listed.openings_in(rules.chain, machine, 0, wait, ends)


@serves(operations.force, RuleTables)
def _force(rules: RuleTables, machine: Machine, opening: int, wait: float) -> float:
    return listed.force_in(rules.chain, machine, 0, opening, wait)


@serves(operations.redraw, RuleTables)
def _redraw(rules: RuleTables, machine: Machine, refill: Refill) -> None:
    listed.redraw_in(rules.chain, machine, 0)


@serves(operations.oldest, RuleTables)
def _oldest(rules: RuleTables, machine: Machine) -> float:
    return listed.oldest_in(rules.chain, machine, 0)
