"""The compiled event loop. A model reaches it only as tables, so it is compiled once for all."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from smp.arrays import Floats, Indices
from smp.rounding import ROUNDING, SAME_SUM, SHARE_ROUNDING, TINY
from smp.simulation import codes
from smp.simulation.ageing import FAULTY, by_varying_rate, marked, weigh
from smp.simulation.codes import (
    AGE,
    CULPRIT,
    EVENT_LIMIT,
    EVENTS,
    LAST,
    LEFT,
    LENGTH,
    STATE,
    STATUS,
    Machine,
    Tables,
    Tally,
)
from smp.simulation.sampling import (
    bits,
    hot,
    in_domain,
    remaining,
    remaining_by_table,
    sample,
    uniform,
)
from smp.simulation.stack_machine import run_program

Refill = Callable[[int], int]

_MOST_TRIES = 100_000
_MOST_WITHOUT_TIME = 10_000_000
BINS_PER_OCTAVE, OCTAVES = 512, 64
_FEW_EVENTS = 1000  # with no time going by, which a short run may end on by chance


@njit(inline="always", error_model="numpy")
def _start(tables: Tables, machine: Machine, clock: int, refill: Refill) -> None:
    """Draw how much longer a clock of its present age will run."""
    code, given, clocks = tables.laws[clock, 0], machine.arguments, machine.clocks
    first, last, age = tables.laws[clock, 2], tables.laws[clock, 3], clocks[AGE, clock]
    if first < last:
        run_program(
            tables.program, first, last, clocks[LAST], machine.scratch[0], given[clock], ROUNDING
        )
    a, b, c, d = given[clock, 0], given[clock, 1], given[clock, 2], given[clock, 3]
    left, shift, failure = math.nan, given[clock, 4], codes.BAD_LAW
    if first == last or in_domain(code, a, b, c, d, shift):
        if age > shift:
            unit = -math.log(uniform(machine.streams, clock))
            low, high = tables.laws[clock, 4], tables.laws[clock, 5]
            if low < high:
                left = remaining_by_table(tables.hazards, low, high, age, unit)
            else:
                left = remaining(code, a, b, age - shift, unit)
        # A law with neither a formula nor a table for that is drawn until it is long enough.
        for _ in range(_MOST_TRIES if left != left else 0):
            if code == codes.BUFFERED:
                place = machine.buffer_of[clock]
                if machine.buffered[place] == 0:
                    machine.buffered[place] = refill(clock)
                machine.buffered[place] -= 1
                left = machine.buffers[place, machine.buffered[place]] - age
            else:
                left = sample(machine.streams, clock, code, a, b, c, d) + shift - age
            failure = codes.TOO_OLD if left < 0 < age else codes.BAD_LAW
            if not (left <= 0 < age) or code == codes.FIXED:
                break
    if not left >= 0 and machine.registers[STATUS] == codes.RUNNING:
        machine.registers[STATUS], machine.registers[CULPRIT] = failure, clock
    clocks[LEFT, clock], clocks[LENGTH, clock] = left, age + left


@njit(inline="always", error_model="numpy")
def _choose(cumulative: Floats, variant: int, low: int, high: int, streams: Indices) -> int:
    """An arrow from a span, by weight."""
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


@njit(inline="always", error_model="numpy")
def _by_rate(tables: Tables, machine: Machine, state: int, limit: float) -> tuple[float, int]:
    """The wait for an arrow whose rate varies, and that arrow or -1."""
    clocks, span = machine.clocks, tables.arrow_span
    for clock in range(clocks.shape[1]):
        clocks[codes.SPEED, clock] = 0
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        clocks[codes.SPEED, tables.slots[slot, 0]] = tables.speeds[slot]
    wait, arrow = by_varying_rate(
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
        machine.registers[STATUS], machine.registers[CULPRIT] = codes.BAD_RATE, arrow
    elif arrow >= 0:
        machine.windows[state] += (wait - machine.windows[state]) / 8
    return wait, arrow


@njit(inline="always", error_model="numpy")
def _by_shares(tables: Tables, machine: Machine, slot: int) -> int:
    """The arrow that a clock takes as it fires, where its shares vary."""
    low, high, streams = tables.slots[slot, 1], tables.slots[slot, 2], machine.streams
    total = weigh(tables.program, tables.formulas, low, high, machine.clocks[AGE], machine.scratch)[
        0
    ]
    if abs(total - 1) > SHARE_ROUNDING:
        machine.registers[STATUS] = codes.BAD_SHARES
        machine.registers[CULPRIT] = tables.slots[slot, 0]
    return marked(machine.scratch, low, high, total * uniform(streams, len(streams) - 2))


@njit(inline="always", error_model="numpy")
def _work_out_ages(tables: Tables, machine: Machine, arrow: int) -> None:
    """Put the ages that an arrow gives into the row NEXT_AGE."""
    clocks, stack = machine.clocks, machine.scratch[0]
    for entry in range(tables.arrows[arrow, 2], tables.arrows[arrow, 3]):
        first, last = tables.renewed[entry, 1], tables.renewed[entry, 2]
        if first < last:
            age = run_program(tables.program, first, last, clocks[AGE], stack, stack, SAME_SUM)
            clocks[codes.NEXT_AGE, tables.renewed[entry, 0]] = age
            if not 0 <= age < math.inf and machine.registers[STATUS] == codes.RUNNING:
                machine.registers[STATUS], machine.registers[CULPRIT] = codes.BAD_AGE, arrow


@hot
def advance(
    tables: Tables,
    machine: Machine,
    tally: Tally,
    refill: Refill,
    span: float,
    stop: int,
    place: int,
    variant: int,
) -> float:
    """Run for `span`, events at its very end included, or until a stop. Returns the time taken."""
    registers, clocks, streams = machine.registers, machine.clocks, machine.streams
    state, events = registers[STATE], registers[EVENTS]
    elapsed, still, end = 0.0, 0, span * (1 + SAME_SUM)
    while not tables.stops[stop, state] and registers[STATUS] == codes.RUNNING:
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
        low, high, arrow = tables.arrow_span[state, 0], tables.arrow_span[state, 1], -1
        if low < high:
            sudden = (
                -math.log(uniform(streams, len(streams) - 1)) / tables.cumulative[variant, high - 1]
            )
            if sudden < wait:
                wait, winner, rival = sudden, -1, -1
        if high < tables.arrow_span[state, 2]:
            sudden, arrow = _by_rate(tables, machine, state, min(wait, end - elapsed))
            if arrow >= 0:
                wait, winner, rival = sudden, -1, -1
        if registers[STATUS] != codes.RUNNING:
            break
        over = elapsed + wait > end or wait == math.inf
        if over:
            wait = max(span - elapsed, 0.0)
        elapsed += wait
        group = tables.state_class[state]
        if wait < math.inf:
            tally.time[place, group] += wait
            for slot in range(first, last):
                clock, older = tables.slots[slot, 0], wait * tables.speeds[slot]
                left = clocks[LEFT, clock] - older
                is_due = left <= SAME_SUM * clocks[LENGTH, clock] and left < math.inf
                clocks[LEFT, clock] = 0.0 if is_due else left
                clocks[AGE, clock] += older
        if over:
            break
        if winner >= 0:
            clock = tables.slots[winner, 0]
            low = tables.slots[winner, 1]
            high = tables.slots[winner, 2]
            clocks[LAST, clock] = clocks[AGE, clock] = clocks[LENGTH, clock]
            if rival >= 0:
                registers[STATUS] = codes.TIE
                registers[CULPRIT] = clock
                registers[codes.OTHER] = rival
                break
            if tables.slots[winner, 4]:
                arrow = _by_shares(tables, machine, winner)
        if arrow < 0:
            arrow = _choose(tables.cumulative, variant, low, high, streams)
        tally.visits[place, group] += 1
        tally.counts[place, tables.arrows[arrow, 1]] += 1
        first, last = tables.arrows[arrow, 2], tables.arrows[arrow, 3]
        # Those that are given an age come first, and all are worked out from the ages before.
        if first < last and tables.renewed[first, 2]:
            _work_out_ages(tables, machine, arrow)
        if registers[STATUS] != codes.RUNNING:
            break
        state = tables.arrows[arrow, 0]
        for entry in range(first, last):
            clock = tables.renewed[entry, 0]
            clocks[LEFT, clock] = math.nan
            clocks[AGE, clock] = clocks[codes.NEXT_AGE, clock] if tables.renewed[entry, 2] else 0.0
        events, still = events + 1, still + 1 if wait == 0 else 0
        if events >= registers[EVENT_LIMIT] or still > _MOST_WITHOUT_TIME:
            if registers[STATUS] == codes.RUNNING:
                registers[STATUS] = (
                    codes.TIMELESS
                    if still > min(_MOST_WITHOUT_TIME, 0.9 * events + _FEW_EVENTS)
                    else codes.SPENT
                )
            break
    registers[STATE], registers[EVENTS] = state, events + 1
    return elapsed


@hot
def _zero() -> int:
    """0, but not as a literal: numba would compile `advance` again for each literal argument."""
    return int(np.int64(math.floor(0.5)))


@hot
def _begin(tables: Tables, machine: Machine, seeds: Indices) -> None:
    """Start a replication, with streams that do not depend on how earlier ones went."""
    streams = machine.streams
    for stream in range(len(streams)):
        streams[stream] = bits(seeds, 0)
    state = tables.starts[_choose(tables.start_cumulative, 0, 0, len(tables.starts), streams)]
    machine.registers[STATE] = state
    machine.registers[EVENTS] += 1 + len(streams) // 16
    for clock in range(len(tables.first_ages)):
        machine.clocks[LEFT, clock], machine.clocks[AGE, clock] = math.nan, 0.0
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        machine.clocks[AGE, tables.slots[slot, 0]] = tables.first_ages[tables.slots[slot, 0]]


@hot
def _interval(
    tables: Tables, machine: Machine, tally: Tally, refill: Refill, length: float, variant: int
) -> bool:
    """Whether the system would stay up for `length` from now. The run itself is left as it was."""
    state, clocks, saved = machine.registers[STATE], machine.clocks, machine.saved
    for row in range(len(saved)):
        for clock in range(clocks.shape[1]):
            saved[row, clock] = clocks[row, clock]
    advance(tables, machine, tally, refill, length, _zero() + codes.NOT_UP, _zero(), variant)
    stayed = not tables.stops[codes.NOT_UP, machine.registers[STATE]]
    machine.registers[STATE] = state
    for row in range(len(saved)):
        for clock in range(clocks.shape[1]):
            clocks[row, clock] = saved[row, clock]
    return stayed


@hot
def run(
    tables: Tables,
    machine: Machine,
    tally: Tally,
    refill: Refill,
    mode: int,
    replications: int,
    seeds: Indices,
    length: float,
    times: Floats,
    variant: int,
) -> None:
    """Run replications of one experiment; `experiments.py` says what each mode tallies."""
    registers, sums, zero = machine.registers, tally.sums, _zero()
    nowhere = zero + codes.NOWHERE
    for replication in range(replications):
        _begin(tables, machine, seeds)
        if mode == codes.FAILURES:
            life = advance(
                tables, machine, tally, refill, math.inf, zero + codes.DECIDED, zero, zero
            )
            failed = tables.stops[codes.IS_FAILED, registers[STATE]]
            outcome = 0 if failed else 1 if registers[STATUS] == codes.RUNNING else 2
            sums[outcome] += 1
            if outcome != 1:
                sums[3] += life
                sums[4] += life * life
            if failed and len(sums) > 5:
                place = (math.log2(max(life / length, TINY)) + OCTAVES / 2) * BINS_PER_OCTAVE
                sums[5 + int(min(max(place, 0.0), OCTAVES * BINS_PER_OCTAVE - 1.0))] += 1
        elif mode == codes.CURVES:
            advance(tables, machine, tally, refill, 0.0, zero + codes.IS_FAILED, zero, zero)
            alive, now = not tables.stops[codes.IS_FAILED, registers[STATE]], 0.0
            advance(tables, machine, tally, refill, 0.0, nowhere, zero, zero)
            for step in range(len(times)):
                left, now = times[step] - now, times[step]
                if alive:
                    used = advance(
                        tables, machine, tally, refill, left, zero + codes.IS_FAILED, step + 1, zero
                    )
                    alive = not tables.stops[codes.IS_FAILED, registers[STATE]]
                    left = max(left - used, 0.0)
                if not alive:
                    advance(tables, machine, tally, refill, left, nowhere, step + 1, zero)
                sums[step] += alive
                sums[
                    len(times) + step * tally.time.shape[1] + tables.state_class[registers[STATE]]
                ] += 1
        elif mode == codes.INTERVALS:
            advance(tables, machine, tally, refill, times[replication], nowhere, zero, zero)
            sums[0] += _interval(tables, machine, tally, refill, length, variant)
            sums[1] += 1
        else:
            _settled_run(tables, machine, tally, refill, mode, seeds, length, times, variant)
        if registers[STATUS] != codes.RUNNING:
            return


@hot
def _settled_run(
    tables: Tables,
    machine: Machine,
    tally: Tally,
    refill: Refill,
    mode: int,
    seeds: Indices,
    length: float,
    times: Floats,
    variant: int,
) -> None:
    """One replication of the long run: into a closed class, through a warm-up, then measured."""
    registers, sums, zero = machine.registers, tally.sums, _zero()
    nowhere = zero + codes.NOWHERE
    advance(tables, machine, tally, refill, math.inf, zero + codes.SETTLED, zero + 3, zero)
    if mode == codes.PILOT:
        if registers[STATUS] == codes.RUNNING:
            registers[EVENT_LIMIT] = registers[EVENTS] + int(length)
            sums[0] = advance(tables, machine, tally, refill, math.inf, nowhere, zero, zero)
            sums[1] = 1
        return
    # A warm-up of random length keeps a periodic model from being sampled in step.
    advance(
        tables,
        machine,
        tally,
        refill,
        length * (0.1 + 0.2 * uniform(seeds, 0)),
        nowhere,
        zero,
        zero,
    )
    if mode == codes.AVERAGES:
        for half in range(1, 3):
            advance(tables, machine, tally, refill, length / 2, nowhere, zero + half, zero)
    elif mode == codes.LATE_INTERVALS:
        # One interval at a random instant of each of many equal stretches.
        stretches = int(length / times[1]) + 1
        for _ in range(stretches):
            share = uniform(seeds, 0)
            advance(
                tables, machine, tally, refill, share * length / stretches, nowhere, zero + 1, zero
            )
            sums[0] += _interval(tables, machine, tally, refill, times[0], variant)
            sums[1] += 1
            advance(
                tables,
                machine,
                tally,
                refill,
                (1 - share) * length / stretches,
                nowhere,
                zero + 1,
                zero,
            )
    else:
        # Every period that begins within the length is followed to its end.
        elapsed, begun = 0.0, False
        while elapsed <= length and registers[STATUS] == codes.RUNNING:
            side = 1 if tables.stops[codes.NOT_UP, registers[STATE]] else 0
            stay = advance(
                tables,
                machine,
                tally,
                refill,
                math.inf if begun else length,
                zero + codes.NOT_UP + side,
                zero + 1,
                zero,
            )
            if not tables.stops[codes.NOT_UP + side, registers[STATE]]:
                return
            if begun:
                low, high = 0, len(times)
                while low < high:
                    middle = (low + high) // 2
                    low, high = (
                        (middle + 1, high)
                        if times[middle] * (1 + SAME_SUM) < stay
                        else (low, middle)
                    )
                sums[side * (len(times) + 1) + low] += 1
            elapsed, begun = elapsed + stay, True
