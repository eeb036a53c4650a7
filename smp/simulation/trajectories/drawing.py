"""Draws from a row of the table of distributions, and integrals of its hazard."""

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
from smp.simulation.trajectories.operations import Refill

_MOST_TRIES = 100_000
_BRIEF = 1e-6  # a span this small beside an age sees a constant hazard


@inlined
def fail(machine: Machine, status: int, culprit: int) -> None:
    """Stop the run, unless it has stopped already."""
    if machine.registers[STATUS] == codes.RUNNING:
        machine.registers[STATUS], machine.registers[CULPRIT] = status, culprit


@inlined
def draw(
    distributions: Indices,
    hazards: Floats,
    machine: Machine,
    distribution: int,
    age: float,
    refill: Refill,
) -> float:
    """How much longer a distribution of this age will run."""
    code, given = distributions[distribution, codes.CODE], machine.arguments
    a, b, c, d = (
        given[distribution, 0],
        given[distribution, 1],
        given[distribution, 2],
        given[distribution, 3],
    )
    left, shift, failure = math.nan, given[distribution, codes.SHIFT], codes.BAD_DISTRIBUTION
    if age > shift:
        unit = -math.log(uniform(machine.streams, distribution))
        left = remaining(code, a, b, age - shift, unit)
        if (
            left != left
            and distributions[distribution, codes.TABLE]
            < distributions[distribution, codes.TABLE + 1]
        ):
            left = remaining_by_table(
                hazards,
                distributions[distribution, codes.TABLE],
                distributions[distribution, codes.TABLE + 1],
                age,
                unit,
            )
    # A distribution with neither a formula nor a table for that is drawn until it is long enough.
    for _ in range(_MOST_TRIES if left != left else 0):
        if code == codes.BUFFERED:
            place = machine.buffer_of[distribution]
            if machine.buffered[place] == 0:
                machine.buffered[place] = refill(distribution)
            machine.buffered[place] -= 1
            left = machine.buffers[place, machine.buffered[place]] - age
        else:
            left = sample(machine.streams, distribution, code, a, b, c, d) + shift - age
        failure = codes.TOO_OLD if left < 0 < age else codes.BAD_DISTRIBUTION
        if not (left <= 0 < age) or code == codes.FIXED:
            break
    if not left >= 0:
        fail(machine, failure, distribution)
    return left


@hot
def hazard_over(
    distributions: Indices,
    hazards: Floats,
    given: Floats,
    distribution: int,
    age: float,
    span: float,
) -> float:
    """The integral of a distribution's hazard from an age. It keeps its digits, however small it
    is.
    """
    code, a, b = (
        distributions[distribution, codes.CODE],
        given[distribution, 0],
        given[distribution, 1],
    )
    if code > codes.WEIBULL:
        low, high = (
            distributions[distribution, codes.TABLE],
            distributions[distribution, codes.TABLE + 1],
        )
        width = max(span, _BRIEF * age)
        rise = across(hazards, 0, low, high, age + width) - across(hazards, 0, low, high, age)
        return float(rise * span / width) if 0 < rise < math.inf else 0.0
    age -= given[distribution, codes.SHIFT]
    age, span = max(age, 0.0), max(span + min(age, 0.0), 0.0)
    if code != codes.WEIBULL:
        return float(span * a if code == codes.EXP_RATE else span / a)
    if span == 0:
        return 0.0
    return -math.exp(a * math.log((age + span) / b)) * math.expm1(-a * math.log1p(span / age))


@hot
def instant_within(
    distributions: Indices,
    hazards: Floats,
    given: Floats,
    distribution: int,
    age: float,
    span: float,
    share: float,
) -> float:
    """The time from an age by which this share of `hazard_over` has passed."""
    if span < _BRIEF * age:
        return share * span
    unit, shift = (
        share * hazard_over(distributions, hazards, given, distribution, age, span),
        given[distribution, codes.SHIFT],
    )
    if distributions[distribution, codes.CODE] > codes.WEIBULL:
        low, high = (
            distributions[distribution, codes.TABLE],
            distributions[distribution, codes.TABLE + 1],
        )
        return min(remaining_by_table(hazards, low, high, age, unit), span)
    left = remaining(
        distributions[distribution, codes.CODE],
        given[distribution, 0],
        given[distribution, 1],
        max(age - shift, 0.0),
        unit,
    )
    return min(left + max(shift - age, 0.0), span)
