"""Draws from a row of the table of laws, and integrals of its hazard."""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.simulation import codes
from smp.simulation.codes import CULPRIT, STATUS, Machine
from smp.simulation.sampling import (
    across,
    hot,
    inlined,
    remaining,
    remaining_by_table,
    sample,
    uniform,
)
from smp.simulation.walks.operations import Refill

_MOST_TRIES = 100_000
_BRIEF = 1e-6  # a span this small beside an age sees a constant hazard


@inlined
def fail(machine: Machine, status: int, culprit: int) -> None:
    """Stop the run, unless it has stopped already."""
    if machine.registers[STATUS] == codes.RUNNING:
        machine.registers[STATUS], machine.registers[CULPRIT] = status, culprit


@inlined
def draw(
    laws: Indices, hazards: Floats, machine: Machine, law: int, age: float, refill: Refill
) -> float:
    """How much longer a law of this age will run."""
    code, given = laws[law, codes.CODE], machine.arguments
    a, b, c, d = given[law, 0], given[law, 1], given[law, 2], given[law, 3]
    left, shift, failure = math.nan, given[law, codes.SHIFT], codes.BAD_LAW
    if age > shift:
        unit = -math.log(uniform(machine.streams, law))
        left = remaining(code, a, b, age - shift, unit)
        if left != left and laws[law, codes.TABLE] < laws[law, codes.TABLE + 1]:
            left = remaining_by_table(
                hazards, laws[law, codes.TABLE], laws[law, codes.TABLE + 1], age, unit
            )
    # A law with neither a formula nor a table for that is drawn until it is long enough.
    for _ in range(_MOST_TRIES if left != left else 0):
        if code == codes.BUFFERED:
            place = machine.buffer_of[law]
            if machine.buffered[place] == 0:
                machine.buffered[place] = refill(law)
            machine.buffered[place] -= 1
            left = machine.buffers[place, machine.buffered[place]] - age
        else:
            left = sample(machine.streams, law, code, a, b, c, d) + shift - age
        failure = codes.TOO_OLD if left < 0 < age else codes.BAD_LAW
        if not (left <= 0 < age) or code == codes.FIXED:
            break
    if not left >= 0:
        fail(machine, failure, law)
    return left


@hot
def hazard_over(
    laws: Indices, hazards: Floats, given: Floats, law: int, age: float, span: float
) -> float:
    """The integral of a law's hazard from an age. It keeps its digits, however small it is."""
    code, a, b = laws[law, codes.CODE], given[law, 0], given[law, 1]
    if code > codes.WEIBULL:
        low, high = laws[law, codes.TABLE], laws[law, codes.TABLE + 1]
        width = max(span, _BRIEF * age)
        rise = across(hazards, 0, low, high, age + width) - across(hazards, 0, low, high, age)
        return float(rise * span / width) if 0 < rise < math.inf else 0.0
    age -= given[law, codes.SHIFT]
    age, span = max(age, 0.0), max(span + min(age, 0.0), 0.0)
    if code != codes.WEIBULL:
        return float(span * a if code == codes.EXP_RATE else span / a)
    if span == 0:
        return 0.0
    return -math.exp(a * math.log((age + span) / b)) * math.expm1(-a * math.log1p(span / age))


@hot
def instant_within(
    laws: Indices, hazards: Floats, given: Floats, law: int, age: float, span: float, share: float
) -> float:
    """The time from an age by which this share of `hazard_over` has passed."""
    if span < _BRIEF * age:
        return share * span
    unit, shift = share * hazard_over(laws, hazards, given, law, age, span), given[law, codes.SHIFT]
    if laws[law, codes.CODE] > codes.WEIBULL:
        low, high = laws[law, codes.TABLE], laws[law, codes.TABLE + 1]
        return min(remaining_by_table(hazards, low, high, age, unit), span)
    left = remaining(
        laws[law, codes.CODE], given[law, 0], given[law, 1], max(age - shift, 0.0), unit
    )
    return min(left + max(shift - age, 0.0), span)
