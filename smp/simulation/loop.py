"""The compiled event loop. A model reaches it only as tables, so it is compiled once for all."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from smp.arrays import Floats, Indices
from smp.rounding import SAME_SUM, TINY
from smp.simulation import codes
from smp.simulation.codes import CULPRIT, EVENT_LIMIT, EVENTS, STATE, STATUS, Machine, Tables, Tally
from smp.simulation.sampling import bits, hot, in_domain, run_program, sample, uniform

Refill = Callable[[int], int]

_MOST_WITHOUT_TIME = 10_000_000
BINS_PER_OCTAVE, OCTAVES = 512, 64
_FEW_EVENTS = 1000  # with no time going by, which a short run may end on by chance


@njit(inline="always", error_model="numpy")
def _start(tables: Tables, machine: Machine, clock: int, refill: Refill) -> None:
    code, given = tables.laws[clock, 0], machine.arguments
    if code == codes.BUFFERED:
        place = machine.buffer_of[clock]
        if machine.buffered[place] == 0:
            machine.buffered[place] = refill(clock)
        machine.buffered[place] -= 1
        length = machine.buffers[place, machine.buffered[place]]
    else:
        first, last = tables.laws[clock, 2], tables.laws[clock, 3]
        if first < last:
            run_program(tables.program, first, last, machine.clocks[2], machine.stack, given[clock])
        a, b, c, d = given[clock, 0], given[clock, 1], given[clock, 2], given[clock, 3]
        length = math.nan
        if first == last or in_domain(code, a, b, c, d, given[clock, 4]):
            length = sample(machine.streams, clock, code, a, b, c, d) + given[clock, 4]
    if not length >= 0 and machine.registers[STATUS] != codes.BAD_LAW:
        machine.registers[STATUS], machine.registers[CULPRIT] = codes.BAD_LAW, clock
    machine.clocks[0, clock] = machine.clocks[1, clock] = length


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
            clock = tables.slots[slot, 0]
            left = clocks[0, clock]
            if tables.silent[variant, clock] or left == math.inf:
                continue
            leader = tables.slots[max(winner, first), 0]
            if winner >= 0 and abs(left - wait) <= SAME_SUM * min(
                clocks[1, clock], clocks[1, leader]
            ):
                if tables.priority[clock] > tables.priority[leader]:
                    winner, rival = slot, -1
                elif (
                    tables.priority[clock] == tables.priority[leader]
                    and tables.laws[clock, 1]
                    and tables.laws[leader, 1]
                ):
                    rival = clock
                wait = min(wait, left)
            elif left < wait:
                wait, winner, rival = left, slot, -1
        low, high = tables.arrow_span[state, 0], tables.arrow_span[state, 1]
        if low < high:
            sudden = (
                -math.log(uniform(streams, len(streams) - 1)) / tables.cumulative[variant, high - 1]
            )
            if sudden < wait:
                wait, winner, rival = sudden, -1, -1
        over = elapsed + wait > end or wait == math.inf
        if over:
            wait = max(span - elapsed, 0.0)
        elapsed += wait
        group = tables.state_class[state]
        if wait < math.inf:
            tally.time[place, group] += wait
            for slot in range(first, last):
                clock = tables.slots[slot, 0]
                left = clocks[0, clock] - wait
                clocks[0, clock] = (
                    left if left > SAME_SUM * clocks[1, clock] or left == math.inf else 0.0
                )
        if over:
            break
        if winner >= 0:
            clock = tables.slots[winner, 0]
            low = tables.slots[winner, 1]
            high = tables.slots[winner, 2]
            clocks[2, clock] = clocks[1, clock]
            if rival >= 0:
                registers[STATUS] = codes.TIE
                registers[CULPRIT] = clock
                registers[codes.OTHER] = rival
                break
        arrow = _choose(tables.cumulative, variant, low, high, streams)
        tally.visits[place, group] += 1
        tally.counts[place, tables.arrows[arrow, 1]] += 1
        state = tables.arrows[arrow, 0]
        for entry in range(tables.arrows[arrow, 2], tables.arrows[arrow, 3]):
            _start(tables, machine, tables.started[entry], refill)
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
def _begin(tables: Tables, machine: Machine, refill: Refill, seeds: Indices) -> None:
    """Start a replication, with streams that do not depend on how earlier ones went."""
    streams = machine.streams
    for stream in range(len(streams)):
        streams[stream] = bits(seeds, 0)
    state = tables.starts[_choose(tables.start_cumulative, 0, 0, len(tables.starts), streams)]
    machine.registers[STATE] = state
    machine.registers[EVENTS] += 1 + len(streams) // 16
    for slot in range(tables.slot_first[state], tables.slot_first[state + 1]):
        _start(tables, machine, tables.slots[slot, 0], refill)


@hot
def _interval(
    tables: Tables, machine: Machine, tally: Tally, refill: Refill, length: float, variant: int
) -> bool:
    """Whether the system would stay up for `length` from now. The run itself is left as it was."""
    state, clocks, saved = machine.registers[STATE], machine.clocks, machine.saved
    for row in range(3):
        for clock in range(clocks.shape[1]):
            saved[row, clock] = clocks[row, clock]
    advance(tables, machine, tally, refill, length, _zero() + codes.NOT_UP, _zero(), variant)
    stayed = not tables.stops[codes.NOT_UP, machine.registers[STATE]]
    machine.registers[STATE] = state
    for row in range(3):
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
        _begin(tables, machine, refill, seeds)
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
