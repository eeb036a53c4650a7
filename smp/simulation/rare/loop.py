"""The compiled loop that branches towards rare states.

A guide gives each state a *level* of 1 or more, and a path there stands for 1/level of a plain one.
The *trunk* is a plain run. Where a move would multiply the level by r, a path also sends off
branches that take it, at r - 1 times its hazard, so even a move that would never happen by itself
is taken often. Each branch is given a floor between the two levels, and ends when it falls below.

That is RESTART (Villén-Altamirano and Villén-Altamirano, 1991) with levels of any size, as in Dean
and Dupuis (Annals of Operations Research 189, 2011), and with the copies spread over the hazard as
in forced transitions (Lewis and Böhm, Nuclear Engineering and Design 77, 1984). It is unbiased for
any guide, and no likelihood ratio builds up along a path.
"""

from __future__ import annotations

import math

from smp.arrays import Floats, Indices
from smp.rounding import SAME_SUM
from smp.simulation import codes
from smp.simulation.codes import (
    EVENTS,
    MOVE,
    STATE,
    STATUS,
    AnyTables,
    ImportanceFunction,
    Machine,
    Tally,
)
from smp.simulation.loop import MOST_WITHOUT_TIME, start, zero
from smp.simulation.sampling import hot, inlined, uniform
from smp.simulation.trajectories import operations
from smp.simulation.trajectories.drawing import fail
from smp.simulation.trajectories.operations import Refill
from smp.simulation.trajectories.saving import restore, save

_MOST_BIRTHS = 1e15


@hot
def _place(keys: Indices, key: int) -> int:
    """A state's place in the guide, or -1."""
    low, high = 0, len(keys) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low if keys[low] == key else -1


@inlined
def _births(
    importance: ImportanceFunction, machine: Machine, place: int, count: int, level: float
) -> float:
    """The mean number of branches from the openings, with running totals in `machine.totals`."""
    total = 0.0
    for opening in range(count):
        gain = importance.gains[importance.first[place] + machine.openings[opening, 0]]
        total += machine.chances[opening] * max(gain / level - 1, 0.0)
        machine.totals[opening] = total
    return total


@hot
def _tree(
    tables: AnyTables,
    machine: Machine,
    importance: ImportanceFunction,
    tally: Tally,
    refill: Refill,
    times: Floats,
    ends_at_failure: bool,
) -> None:
    """Follow a trunk and all its branches through bins that end at `times`, depth first."""
    registers, streams, frames = machine.registers, machine.streams, machine.frames
    bins, classes, places = len(times), tally.time.shape[1], len(importance.keys)
    at_ends, observed = tally.sums[bins + 1 :], tally.sums[bins + 1 + bins * classes :]
    choices = len(streams) - 2
    level, floor, wait, births, left = 1.0, 0.0, 0.0, 0.0, float(times[0])
    depth, now, still, resumed, over = 0, 0, 0, False, False
    place = _place(importance.keys, operations.key(tables, machine))
    has_failed = tables.stops[codes.IS_FAILED, registers[STATE]]
    tally.sums[0] += has_failed
    while registers[STATUS] == codes.RUNNING and not (has_failed and ends_at_failure):
        if not resumed:
            wait = operations.race(tables, machine, refill, left * (1 + SAME_SUM), zero())
            over = wait > left + SAME_SUM * times[now]
            wait = left if over else wait
            machine.chosen[0] = uniform(streams, choices)
            operations.observe(tables, machine, tally.time[now], wait / level)
        count, total = 0, 0.0
        if place >= 0 and (births or not resumed):
            count = operations.openings(tables, machine, wait, not over)
            total = _births(importance, machine, place, count, level)
        if not resumed:
            if place >= 0:
                observed[place] += wait / level
                observed[places + place] += 1
                for opening in range(count):
                    move = importance.first[place] + machine.openings[opening, 0]
                    observed[3 * places + move] += machine.chances[opening] / level
            births = math.floor(min(total, _MOST_BIRTHS) + uniform(streams, choices))
            if births:
                if depth == len(frames):
                    fail(machine, codes.OUT_OF_EVENTS, 0)
                    break
                save(machine, depth)
                frames[depth, 0], frames[depth, 1], frames[depth, 2] = level, floor, wait
                frames[depth, 3], frames[depth, 4], frames[depth, 5] = left, now, over
                frames[depth, 6], frames[depth, 7] = place, has_failed
                depth += 1
        elif not births:
            depth -= 1
        is_born = births > 0
        if is_born:
            frames[depth - 1, 8], mark, opening = births - 1, total * uniform(streams, choices), 0
            while opening < count - 1 and machine.totals[opening] < mark:
                opening += 1
            gain = importance.gains[importance.first[place] + machine.openings[opening, 0]]
            floor = level + (gain - level) * uniform(streams, choices)
            wait, over = operations.force(tables, machine, opening, wait), False
        operations.elapse(tables, machine, wait)
        left, still = max(left - wait, 0.0), 0 if wait else still + 1
        if over:
            operations.observe(tables, machine, at_ends[now * classes :], 1 / level)
            now += 1
            has_ended = now == bins
            if not has_ended:
                left = times[now] - times[now - 1]
            elif place >= 0:
                observed[2 * places + place] += 1 / level
            if has_ended and floor == 0:
                tally.sums[bins] += operations.oldest(tables, machine)
        else:
            counter, gain = operations.fire(tables, machine, refill, zero()), level
            if place >= 0:
                gain = importance.gains[importance.first[place] + registers[MOVE]]
            weight = 1 / max(gain, level)
            tally.counts[now, counter] += weight
            if tables.stops[codes.IS_FAILED, registers[STATE]] and not has_failed:
                tally.sums[now] += weight
                has_failed = True
            place = _place(importance.keys, operations.key(tables, machine))
            level = min(gain, importance.levels[place]) if place >= 0 else gain
            has_ended = floor > level or (has_failed and ends_at_failure)
            if is_born and not has_ended:
                operations.redraw(tables, machine, refill)
        registers[EVENTS] += 1
        if still > MOST_WITHOUT_TIME:
            fail(machine, codes.TIMELESS, 0)
        if registers[EVENTS] >= registers[codes.EVENT_LIMIT]:
            fail(machine, codes.OUT_OF_EVENTS, 0)
        resumed, births = has_ended, 0.0
        if has_ended:
            if depth == 0 or registers[STATUS] != codes.RUNNING:
                break
            restore(machine, depth - 1)
            frame = frames[depth - 1]
            level, floor, wait, left, births = frame[0], frame[1], frame[2], frame[3], frame[8]
            now, over, place, has_failed = int(frame[4]), frame[5] > 0, int(frame[6]), frame[7] > 0


@hot
def run_splitting(
    tables: AnyTables,
    machine: Machine,
    tally: Tally,
    refill: Refill,
    mode: int,
    replications: int,
    seeds: Indices,
    length: float,
    times: Floats,
    importance: ImportanceFunction,
) -> None:
    """Except for curves, `times` is filled with the ends of a warm-up and two halves of `length`.

    The sums are: first failures by bin, the trunks' oldest clocks, the classes at the end of each
    bin, and then the lessons for the guide: time, stays and ends by place, and flow by move.
    """
    for _ in range(replications):
        start(tables, machine, refill, seeds)
        if mode != codes.CURVES:
            times[0] = length * (0.1 + 0.2 * uniform(seeds, 0))
            times[1], times[2] = times[0] + length / 2, times[0] + length
        _tree(tables, machine, importance, tally, refill, times, mode == codes.FAILURES)
        if machine.registers[STATUS] != codes.RUNNING:
            return
