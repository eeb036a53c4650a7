"""What the event loop does with ages: rates and shares that read them.

These take single arrays, since a whole tuple of tables is dear to pass and to compile.
"""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.rounding import LONGEST, SAME_SUM, SHORTEST
from smp.simulation.codes import AGE, LATER_AGE, NEXT_AGE, SPEED
from smp.simulation.sampling import hot, uniform
from smp.simulation.stack_machine import bound_program, run_program

_MOST_CANDIDATES = 3.0  # expected in one window, above which it is narrowed
_NEGLIGIBLE = 1e-14  # the chance of an event in a window that has no bound, and is passed over
_BESIDE_A_POLE = 1e-20  # the widest such window
_LEAP = 1e6  # the most by which one window differs from the last
FAULTY = -1.0  # in place of a wait or a total, where a weight is out of bounds


@hot
def weigh(
    program: Floats, formulas: Indices, low: int, high: int, ages: Floats, scratch: Floats
) -> tuple[float, int]:
    """Sum some transitions' weights along `scratch[2]`, or give FAULTY and the culprit."""
    total = 0.0
    for transition in range(low, high):
        # Ages are long sums, so they meet a threshold only to within SAME_SUM.
        first, last = formulas[transition, 0], formulas[transition, 1]
        weight = run_program(program, first, last, ages, scratch[0], scratch[1], SAME_SUM)
        if not 0 <= weight < math.inf:
            return FAULTY, transition
        total += weight
        scratch[2, transition - low] = total
    return total, -1


@hot
def marked(scratch: Floats, low: int, high: int, mark: float) -> int:
    """The transition that holds this part of the total that was last weighed."""
    transition = low
    while transition < high - 1 and scratch[2, transition - low] < mark:
        transition += 1
    return transition


@hot
def look_ahead(clocks: Floats, early: float, late: float) -> None:
    for clock in range(clocks.shape[1]):
        clocks[NEXT_AGE, clock] = clocks[AGE, clock] + early * clocks[SPEED, clock]
        clocks[LATER_AGE, clock] = clocks[AGE, clock] + late * clocks[SPEED, clock]


@hot
def by_varying_rate(
    program: Floats,
    formulas: Indices,
    low: int,
    high: int,
    clocks: Floats,
    scratch: Floats,
    streams: Indices,
    width: float,
    limit: float,
) -> tuple[float, int]:
    """The wait for a transition whose rate varies, and that transition; -1 if none comes within
    `limit`.

    By thinning (Lewis and Shedler, Naval Research Logistics Quarterly 26, 1979), under bounds that
    are proved window by window, the first being `width`. So it is exact, however a rate leaps.
    A FAULTY wait leaves the ages at error in the row NEXT_AGE.
    """
    wait, growth, early, late = 0.0, 2.0, clocks[NEXT_AGE], clocks[LATER_AGE]
    while wait < min(limit, LONGEST):
        width, least, most = min(width, limit - wait, LONGEST), 0.0, 0.0
        look_ahead(clocks, wait + SHORTEST, wait + width)
        for transition in range(low, high):
            first, last = formulas[transition, 0], formulas[transition, 1]
            lower, upper = bound_program(program, first, last, early, late, scratch)
            least, most = (
                min(least, lower),
                most + (max(upper, 0.0) if upper == upper else math.inf),
            )
        if not most * width <= _MOST_CANDIDATES and width > SAME_SUM * wait + SHORTEST:
            if width < _BESIDE_A_POLE and not wait:
                at_end = weigh(program, formulas, low, high, late, scratch)[0]
                wait = width if 0 <= width * at_end < _NEGLIGIBLE else wait
            width = max(
                width / (4 if wait or most < 1 / SAME_SUM / width else _LEAP),
                min(width / 2, 1 / most),
            )
            growth = 1.5
            continue
        if least < 0 or most == math.inf:
            total, transition = weigh(program, formulas, low, high, early, scratch)
            if transition >= 0:
                return FAULTY, transition
            most = most if most < math.inf else total
        end = wait + width
        while True:
            wait -= math.log(uniform(streams, len(streams) - 1)) / most
            if not wait < end:
                break
            look_ahead(clocks, wait, wait)
            total, transition = weigh(program, formulas, low, high, early, scratch)
            if transition >= 0:
                return FAULTY, transition
            mark = most * uniform(streams, len(streams) - 2)
            if mark < total:
                return wait, marked(scratch, low, high, mark)
        wait, width = end, max(width, min(_MOST_CANDIDATES / 2 / most, growth * width))
        growth = min(growth * growth, _LEAP)
    return math.inf, -1
