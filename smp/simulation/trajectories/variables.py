"""What rules and units share: a state is some numbers, and programs say the rest about it."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.model.parts import DOWN, FAILED, UP
from smp.rounding import ROUNDING
from smp.simulation import codes
from smp.simulation.codes import STATE, Machine, Readings, RuleTables, UnitTables
from smp.simulation.sampling import inlined
from smp.simulation.stack_machine import run_program
from smp.simulation.trajectories import operations
from smp.simulation.trajectories.drawing import fail
from smp.simulation.trajectories.operations import serves


@inlined
def value_of(readings: Readings, machine: Machine, number: int) -> float:
    """That of one of the numbered expressions, in the present state."""
    first, last, stack = readings.spans[number, 0], readings.spans[number, 1], machine.scratch[0]
    return run_program(readings.program, first, last, readings.variables, stack, stack, ROUNDING)


@inlined
def truth_of(readings: Readings, machine: Machine, number: int) -> bool:
    value = value_of(readings, machine, number)
    if value != value:
        fail(machine, codes.BAD_VALUE, number)
    return value != 0


@inlined
def read_state(readings: Readings, machine: Machine, is_settled: bool) -> int:
    """Work out the status, which is given, and the values that are averaged."""
    status = DOWN if truth_of(readings, machine, codes.IS_DOWN) else UP
    status = FAILED if truth_of(readings, machine, codes.HAS_FAILED) else status
    readings.values[0], readings.values[1] = status == UP, status != UP
    for column in range(2, len(readings.values)):
        readings.values[column] = value_of(readings, machine, column)
    if readings.until >= 0:
        is_settled = truth_of(readings, machine, readings.until)
    machine.registers[STATE] = status + codes.UNSETTLED * (not is_settled)
    return status


@inlined
def counter_of(event: int, before: int, after: int) -> int:
    """That of a rule's firing, from the status before and after it."""
    fails, departs = before != FAILED and after == FAILED, before == UP and after != UP
    return codes.COUNTERS_PER_EVENT * (event + 1) + fails + 2 * departs


@serves(operations.observe, RuleTables, UnitTables)
def _observe(tables: RuleTables | UnitTables, machine: Machine, row: Floats, amount: float) -> None:
    for column in range(len(tables.readings.values) if amount else 0):
        row[column] += amount * tables.readings.values[column]


@serves(operations.visit, RuleTables, UnitTables)
def _visit(tables: RuleTables | UnitTables, machine: Machine, row: Floats) -> None:
    for column in range(len(tables.readings.values)):
        row[column] += tables.readings.values[column] != 0


@serves(operations.key, RuleTables, UnitTables)
def _key(tables: RuleTables | UnitTables, machine: Machine) -> int:
    total, features = np.int64(0), tables.readings.features
    for feature in range(len(features)):
        value = value_of(tables.readings, machine, features[feature, 0])
        total += np.int64(np.rint(value * codes.KEY_STEPS)) * features[feature, 1]
    return int(total)
