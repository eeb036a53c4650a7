"""The state of a system of units, and the failures and repairs that change it.

Units whose distributions are memoryless are only counted. Otherwise each unit that ages holds a
numbered clock until it breaks, and a unit that begins to age takes the lowest free one. So a cold
spare has no clock, and a pair with one of them has the same three states as in the textbooks.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, product
from math import comb, prod
from typing import NamedTuple

from smp.expressions.syntax import parse
from smp.model.parts import FAILED, UP, Transition
from smp.statespace.units.fleet import Fleet, UnitKind, bracketed

Slots = tuple[int, ...]


class Allocation(NamedTuple):
    """Which units of one kind run, stand by and are in repair. Slots number the clocks from 1."""

    working: int
    running: Slots = ()
    spares: Slots = ()  # the one that has stood longest first
    in_repair: Slots = ()
    serves: tuple[str, ...] = ()  # for a kind that backs others up: whom each running one serves
    copies: tuple[int, ...] = ()  # for a kind that is a model: the state of each copy


class UnitState(NamedTuple):
    allocations: tuple[Allocation, ...]  # by kind
    queues: tuple[tuple[int, ...], ...]  # the kinds that wait for each crew
    orders: tuple[bool, ...] = ()  # whether each in_order(a, b) holds
    # While more clocks may be due at this instant: the values of the indicators before it.
    held: tuple[int, ...] = ()


class UnitEvent(NamedTuple):
    """A failure, the end of a repair, or a transition of a unit that is a model."""

    target: UnitState
    kind: int
    key: str  # life, repair or model
    slot: int  # 0 for a rate; for a model, the number of the copy
    factor: str = "1"  # of that rate, or the speed of that clock
    failed: tuple[int, ...] = ()  # the kinds that have a failure in this event
    transition: Transition | None = None  # of the model


def free_slot(taken: Slots) -> int:
    return next(slot for slot in count(1) if slot not in taken)


def _with(slots: Slots, new: int) -> Slots:
    return tuple(sorted((*slots, new)))


def _without(slots: Slots, old: int) -> Slots:
    return tuple(slot for slot in slots if slot != old)


def with_allocation(state: UnitState, index: int, units: Allocation) -> UnitState:
    allocations = (*state.allocations[:index], units, *state.allocations[index + 1 :])
    return state._replace(allocations=allocations)


def _deployed(kind: UnitKind, units: Allocation) -> Allocation:
    """The allocation after spares have taken over every vacant position that they can."""
    running, spares = units.running, units.spares
    if kind.life.is_memoryless:
        return units
    while len(running) < min(units.working, kind.running):
        running, spares = _with(running, spares[0] if spares else free_slot(running)), spares[1:]
    while kind.has_spares_that_age and len(running + spares) < units.working:
        spares += (free_slot(running + spares),)
    return units._replace(running=running, spares=spares)


def changed(
    fleet: Fleet, state: UnitState, index: int, units: Allocation, waits: bool
) -> UnitState:
    """The state after one kind's allocation has changed, and its crew has begun any repair."""
    allocations, queues, kind = list(state.allocations), list(state.queues), fleet.kinds[index]
    allocations[index] = _deployed(kind, units)
    queue = (*queues[kind.crew], index) if waits else queues[kind.crew]
    busy = sum(len(s.in_repair) for s, k in zip(allocations, fleet.kinds) if k.crew == kind.crew)
    if queue and busy < fleet.crews[kind.crew]:
        first = allocations[queue[0]]
        in_repair = _with(first.in_repair, free_slot(first.in_repair))
        allocations[queue[0]] = first._replace(in_repair=in_repair)
        queue = queue[1:]
    queues[kind.crew] = queue
    return UnitState(tuple(allocations), tuple(queues), state.orders, state.held)


def _speeds(kind: UnitKind, running: int, spares: int) -> str:
    standby = parse(kind.written.standby)
    if not spares or not standby.names():
        return f"{running + spares * kind.standby:.15g}"
    factor = f"{spares}*" if spares > 1 else ""
    return f"({running} + {factor}{bracketed(standby)})"


def _failures(kind: UnitKind, units: Allocation) -> Iterator[tuple[int, str, Allocation]]:
    """For each way in which a unit can fail: its slot, its speed, and the allocation afterwards."""
    left, serving = units._replace(working=units.working - 1), len(units.serves)
    for place in range(serving):
        running = units.running[:place] + units.running[place + 1 :]
        serves = units.serves[:place] + units.serves[place + 1 :]
        yield units.running[place], "1", left._replace(running=running, serves=serves)
    if not kind.life.is_memoryless:
        for slot in () if serving else units.running:
            yield slot, "1", left._replace(running=_without(units.running, slot))
        for slot in units.spares:
            yield slot, kind.written.standby, left._replace(spares=_without(units.spares, slot))
    elif others := units.working - serving:
        active = min(others, kind.active)
        if (speed := _speeds(kind, active, others - active)) != "0":
            yield 0, speed, left


def _copies(fleet: Fleet, kind: UnitKind, copies: tuple[int, ...]) -> Allocation:
    """Copies that have no clocks are interchangeable, so their states are sorted."""
    graph = fleet.submodels[kind.name]
    working = sum(graph.status[state] == UP for state in copies)
    return Allocation(working, copies=copies if graph.clocks else tuple(sorted(copies)))


def events_in(fleet: Fleet, state: UnitState, rests: bool) -> Iterator[UnitEvent]:
    """The events that can happen in a state, before any of their effects on other units."""
    for index, (kind, units) in enumerate(zip(fleet.kinds, state.allocations)):
        for copy, own in enumerate(units.copies):
            graph = fleet.submodels[kind.name]
            for entered, transition in graph.leaving[own]:
                copies = (*units.copies[:copy], entered, *units.copies[copy + 1 :])
                target = with_allocation(state, index, _copies(fleet, kind, copies))
                failed = (index,) * (graph.status[own] != graph.status[entered] == FAILED)
                yield UnitEvent(target, index, "model", copy + 1, "1", failed, transition)
        for slot, factor, after in () if rests or not kind.written.life else _failures(kind, units):
            target = changed(fleet, state, index, after, kind.repair is not None)
            yield UnitEvent(target, index, "life", slot, factor, (index,))
        repairs = [(slot, "1") for slot in units.in_repair]
        if repairs and kind.repair and kind.repair.is_memoryless:
            repairs = [(0, str(len(repairs)))]
        for slot, factor in repairs:
            in_repair = _without(units.in_repair, slot or len(units.in_repair))
            after = units._replace(working=units.working + 1, in_repair=in_repair)
            target = changed(fleet, state, index, after, False)
            yield UnitEvent(target, index, "repair", slot, factor)


def _first_allocations(fleet: Fleet, kind: UnitKind) -> Iterator[tuple[Allocation, list[str]]]:
    """Each allocation that a kind may have at time 0, with the factors of its probability."""
    if kind.written.model is not None:
        starts = fleet.submodels[kind.name].starts
        for copies in product(starts, repeat=kind.count):
            yield _copies(fleet, kind, copies), [repr(prod(starts[state] for state in copies))]
    elif kind.written.probability is not None:
        p = bracketed(parse(kind.written.probability))
        for failed in range(kind.count + 1):
            powers = ((p, failed), (f"(1 - {p})", kind.count - failed))
            factors = [
                f"({text})^{power}" if power > 1 else text for text, power in powers if power
            ]
            yield Allocation(kind.count - failed), [str(comb(kind.count, failed)), *factors]
    else:
        yield _deployed(kind, Allocation(kind.count)), []


def count_of_first_states(fleet: Fleet) -> int:
    return prod(
        len(fleet.submodels[kind.name].starts) ** kind.count
        if kind.written.model is not None
        else 1 + kind.count * (kind.probability is not None)
        for kind in fleet.kinds
    )


def first_states(fleet: Fleet) -> Iterator[tuple[UnitState, str]]:
    """The states at time 0, each with its probability as text."""
    for firsts in product(*(_first_allocations(fleet, kind) for kind in fleet.kinds)):
        factors = [text for _, texts in firsts for text in texts if text not in ("1", "1.0")]
        allocations = tuple(units for units, _ in firsts)
        yield UnitState(allocations, ((),) * len(fleet.crews)), "*".join(factors) or "1"
