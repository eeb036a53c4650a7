"""The compiled event loop. A model reaches it only as tables, so it is compiled once for all."""

from __future__ import annotations

import math

import numpy as np

from smp.arrays import Floats, Indices
from smp.rounding import SAME_SUM, TINY
from smp.simulation import codes
from smp.simulation.codes import EVENT_LIMIT, EVENTS, STATE, STATUS, AnyTables, Machine, Tally
from smp.simulation.sampling import bits, hot, uniform
from smp.simulation.trajectories import listed, operations, rules, units  # noqa: F401
from smp.simulation.trajectories.drawing import fail
from smp.simulation.trajectories.operations import Refill
from smp.simulation.trajectories.saving import restore, save

MOST_WITHOUT_TIME = 10_000_000
BINS_PER_OCTAVE, OCTAVES = 512, 64
_FEW_EVENTS = 1000  # with no time going by, which a short run may end on by chance


@hot
def advance(
    tables: AnyTables,
    machine: Machine,
    tally: Tally,
    refill: Refill,
    span: float,
    stop: int,
    place: int,
    variant: int,
) -> float:
    """Run for `span`, events at its very end included, or until a stop. Returns the time taken."""
    registers, time, visits = machine.registers, tally.time[place], tally.visits[place]
    events, elapsed, still, end = registers[EVENTS], 0.0, 0, span * (1 + SAME_SUM)
    while not tables.stops[stop, registers[STATE]] and registers[STATUS] == codes.RUNNING:
        wait = operations.race(tables, machine, refill, end - elapsed, variant)
        if registers[STATUS] != codes.RUNNING:
            break
        over = elapsed + wait > end or wait == math.inf
        if over:
            wait = max(span - elapsed, 0.0)
        elapsed += wait
        if wait < math.inf:
            operations.observe(tables, machine, time, wait)
            operations.elapse(tables, machine, wait)
        if over:
            break
        operations.visit(tables, machine, visits)
        tally.counts[place, operations.fire(tables, machine, refill, variant)] += 1
        events, still = events + 1, still + 1 if wait == 0 else 0
        if events >= registers[EVENT_LIMIT] or still > MOST_WITHOUT_TIME:
            is_stuck = still > min(MOST_WITHOUT_TIME, 0.9 * events + _FEW_EVENTS)
            fail(machine, codes.TIMELESS if is_stuck else codes.OUT_OF_EVENTS, 0)
    registers[EVENTS] = events + 1
    return elapsed


@hot
def zero() -> int:
    """0, but not as a literal: numba would compile `advance` again for each literal argument."""
    return int(np.int64(math.floor(0.5)))


@hot
def start(tables: AnyTables, machine: Machine, refill: Refill, seeds: Indices) -> None:
    """Start a replication, with streams that do not depend on how earlier ones went."""
    streams = machine.streams
    for stream in range(len(streams)):
        streams[stream] = bits(seeds, 0)
    machine.registers[EVENTS] += 1 + len(streams) // 16
    operations.begin(tables, machine, refill)


@hot
def _interval(
    tables: AnyTables, machine: Machine, tally: Tally, refill: Refill, length: float, variant: int
) -> bool:
    """Whether the system would stay up for `length` from now. The run itself is left as it was."""
    save(machine, zero())
    advance(tables, machine, tally, refill, length, zero() + codes.NOT_UP, zero(), variant)
    stayed = not tables.stops[codes.NOT_UP, machine.registers[STATE]]
    restore(machine, zero())
    return stayed


@hot
def _history(
    tables: AnyTables, machine: Machine, tally: Tally, refill: Refill, length: float, most: int
) -> None:
    """Append a time and a move for each step, after -1 - the first state. `sums[0]` counts them."""
    registers, sums, now = machine.registers, tally.sums, 0.0
    move = -1 - registers[STATE]
    for _ in range(most):
        place = 1 + 2 * int(sums[0])
        if place >= len(sums) or registers[STATUS] != codes.RUNNING:
            fail(machine, codes.OUT_OF_EVENTS, 0)
            return
        sums[0], sums[place], sums[place + 1] = sums[0] + 1, now, move
        registers[EVENT_LIMIT] = 0  # so that it stops after one event
        left = max(length * (1 + SAME_SUM) - now, 0.0)
        now += advance(tables, machine, tally, refill, left, zero() + codes.NOWHERE, zero(), zero())
        if registers[STATUS] != codes.OUT_OF_EVENTS:
            return
        registers[STATUS], move = codes.RUNNING, registers[codes.MOVE]


@hot
def run(
    tables: AnyTables,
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
    registers, sums, nought = machine.registers, tally.sums, zero()
    nowhere = nought + codes.NOWHERE
    for replication in range(replications):
        start(tables, machine, refill, seeds)
        if mode == codes.FAILURES:
            life = advance(
                tables, machine, tally, refill, math.inf, nought + codes.DECIDED, nought, nought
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
            advance(tables, machine, tally, refill, 0.0, nought + codes.IS_FAILED, nought, nought)
            alive, now = not tables.stops[codes.IS_FAILED, registers[STATE]], 0.0
            advance(tables, machine, tally, refill, 0.0, nowhere, nought, nought)
            for step in range(len(times)):
                left, now = times[step] - now, times[step]
                if alive:
                    used = advance(
                        tables,
                        machine,
                        tally,
                        refill,
                        left,
                        nought + codes.IS_FAILED,
                        step + 1,
                        nought,
                    )
                    alive = not tables.stops[codes.IS_FAILED, registers[STATE]]
                    left = max(left - used, 0.0)
                if not alive:
                    advance(tables, machine, tally, refill, left, nowhere, step + 1, nought)
                sums[step] += alive
                operations.observe(
                    tables, machine, sums[len(times) + step * tally.time.shape[1] :], 1.0
                )
        elif mode == codes.REWARDS:
            span = min(length, times[replication]) if len(times) else length
            taken = advance(
                tables, machine, tally, refill, span, nought + codes.SETTLED, nought, nought
            )
            sums[0] += 1
            row = 1 + tally.time.shape[1] * (taken == math.inf)  # where it ended, or else is stuck
            operations.observe(
                tables, machine, sums[row:], 1.0 * (registers[STATUS] == codes.RUNNING)
            )
        elif mode == codes.HISTORY:
            _history(tables, machine, tally, refill, length, int(times[0]))
        elif mode == codes.INTERVALS:
            advance(tables, machine, tally, refill, times[replication], nowhere, nought, nought)
            sums[0] += _interval(tables, machine, tally, refill, length, variant)
            sums[1] += 1
        else:
            _settled_run(tables, machine, tally, refill, mode, seeds, length, times, variant)
        if registers[STATUS] != codes.RUNNING:
            return


@hot
def _stuck_run(
    tables: AnyTables, machine: Machine, tally: Tally, mode: int, length: float, times: Floats
) -> None:
    """Nothing more will happen. To run on would give a rate that fades a second chance."""
    if mode == codes.PILOT:
        tally.sums[0], tally.sums[1] = math.inf, 1
    elif mode == codes.AVERAGES:
        for half in range(1, 3):
            operations.observe(tables, machine, tally.time[half], length / 2)
    elif mode == codes.LATE_INTERVALS:
        stretches = int(length / times[1]) + 1
        tally.sums[0] += stretches * (not tables.stops[codes.NOT_UP, machine.registers[STATE]])
        tally.sums[1] += stretches


@hot
def _settled_run(
    tables: AnyTables,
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
    registers, sums, nought = machine.registers, tally.sums, zero()
    nowhere = nought + codes.NOWHERE
    settled = nought + codes.SETTLED
    if advance(tables, machine, tally, refill, math.inf, settled, nought + 3, nought) == math.inf:
        _stuck_run(tables, machine, tally, mode, length, times)
        return
    if mode == codes.PILOT:
        if registers[STATUS] == codes.RUNNING:
            registers[EVENT_LIMIT] = registers[EVENTS] + int(length)
            sums[0] = advance(tables, machine, tally, refill, math.inf, nowhere, nought, nought)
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
        nought,
        nought,
    )
    if mode == codes.AVERAGES:
        for half in range(1, 3):
            advance(tables, machine, tally, refill, length / 2, nowhere, nought + half, nought)
    elif mode == codes.LATE_INTERVALS:
        # One interval at a random instant of each of many equal stretches.
        stretches = int(length / times[1]) + 1
        for _ in range(stretches):
            share = uniform(seeds, 0)
            advance(
                tables,
                machine,
                tally,
                refill,
                share * length / stretches,
                nowhere,
                nought + 1,
                nought,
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
                nought + 1,
                nought,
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
                nought + codes.NOT_UP + side,
                nought + 1,
                nought,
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
