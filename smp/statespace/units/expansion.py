"""The states of a model of units, written out with the fewest clocks.

Units whose distributions are memoryless are only counted. Otherwise each unit that ages holds a
numbered clock until it breaks, and a unit that begins to age takes the lowest free one. So a cold
spare has no clock, and a pair with one of them has the same three states as in the textbooks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from smp.arrays import Mask, StateValues
from smp.errors import TooLargeError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.model.error_messages import error_message
from smp.model.model import ModelData
from smp.model.parts import STATUSES, Clock, Transition
from smp.statespace.coding import coding_of
from smp.statespace.rule_space import RuleSpace, statuses_of
from smp.statespace.space import Space, listed_space
from smp.statespace.units.counting import empty_copy
from smp.statespace.units.fleet import Fleet, UnitKind, bracketed

MOST_TRANSITIONS = 30_000
_MOST_CLOCKS = 12  # for the lives of one kind; more would have too many subsets
Slots = tuple[int, ...]


class Allocation(NamedTuple):
    """Which units of one kind run, stand by and are in repair. Slots number the clocks from 1."""

    working: int
    running: Slots
    spares: Slots  # the one that has stood longest first
    in_repair: Slots


class UnitState(NamedTuple):
    """A state of the system: each kind's allocation, and the queue of kinds that wait for each
    crew.
    """

    allocations: tuple[Allocation, ...]
    queues: tuple[tuple[int, ...], ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(units.working for units in self.allocations)


class UnitEvent(NamedTuple):
    """A failure or the end of a repair."""

    target: UnitState
    kind: int
    key: str  # life or repair
    slot: int  # 0 for a rate
    factor: str  # of that rate, or the speed of that clock


def _free(taken: Slots) -> int:
    return next(slot for slot in count(1) if slot not in taken)


def _with(slots: Slots, new: int) -> Slots:
    return tuple(sorted((*slots, new)))


def _without(slots: Slots, old: int) -> Slots:
    return tuple(slot for slot in slots if slot != old)


def _deployed(kind: UnitKind, units: Allocation) -> Allocation:
    """The allocation after spares have taken over every vacant position that they can."""
    running, spares = units.running, units.spares
    if kind.life.is_memoryless:
        return units
    while len(running) < min(units.working, kind.running):
        running, spares = _with(running, spares[0] if spares else _free(running)), spares[1:]
    while kind.has_spares_that_age and len(running + spares) < units.working:
        spares += (_free(running + spares),)
    return units._replace(running=running, spares=spares)


def _changed(
    fleet: Fleet, state: UnitState, index: int, units: Allocation, waits: bool
) -> UnitState:
    """The state after one kind's allocation has changed, and its crew has begun any repair."""
    allocations, queues, kind = list(state.allocations), list(state.queues), fleet.kinds[index]
    allocations[index] = _deployed(kind, units)
    queue = (*queues[kind.crew], index) if waits else queues[kind.crew]
    busy = sum(len(s.in_repair) for s, k in zip(allocations, fleet.kinds) if k.crew == kind.crew)
    if queue and busy < fleet.crews[kind.crew]:
        first = allocations[queue[0]]
        in_repair = _with(first.in_repair, _free(first.in_repair))
        allocations[queue[0]] = first._replace(in_repair=in_repair)
        queue = queue[1:]
    queues[kind.crew] = queue
    return UnitState(tuple(allocations), tuple(queues))


def _speeds(kind: UnitKind, working: int) -> str:
    running, spares = min(working, kind.active), max(working - kind.active, 0)
    standby = parse(kind.written.standby)
    if not spares or not standby.names():
        return f"{running + spares * kind.standby:.15g}"
    factor = f"{spares}*" if spares > 1 else ""
    return f"({running} + {factor}{bracketed(standby)})"


def _events(fleet: Fleet, state: UnitState, rests: bool) -> Iterator[UnitEvent]:
    for index, (kind, units) in enumerate(zip(fleet.kinds, state.allocations)):
        lives = [(slot, "1") for slot in units.running]
        lives += [(slot, kind.written.standby) for slot in units.spares]
        if kind.life.is_memoryless and units.working:
            lives = [(0, _speeds(kind, units.working))]
        for slot, factor in [] if rests else lives:
            running, spares = _without(units.running, slot), _without(units.spares, slot)
            after = Allocation(units.working - 1, running, spares, units.in_repair)
            target = _changed(fleet, state, index, after, kind.repair is not None)
            yield UnitEvent(target, index, "life", slot, factor)
        repairs = [(slot, "1") for slot in units.in_repair]
        if repairs and kind.repair and kind.repair.is_memoryless:
            repairs = [(0, str(len(repairs)))]
        for slot, factor in repairs:
            in_repair = _without(units.in_repair, slot or len(units.in_repair))
            after = units._replace(working=units.working + 1, in_repair=in_repair)
            target = _changed(fleet, state, index, after, False)
            yield UnitEvent(target, index, "repair", slot, factor)


def too_many(fleet: Fleet, what: str) -> TooLargeError:
    message = f"these units make {what}, too many to write out"
    return TooLargeError(error_message(fleet.model, ("units",), message))


def _explored(
    fleet: Fleet, is_failed: Callable[[tuple[int, ...]], bool], most_states: int
) -> dict[UnitState, list[UnitEvent]]:
    for kind in fleet.kinds:
        ages = kind.count if kind.has_spares_that_age else kind.running
        if ages > _MOST_CLOCKS and not kind.life.is_memoryless:
            raise too_many(fleet, f"a state for each set of the {ages:,} '{kind.name}' that age")
    allocations = tuple(_deployed(kind, Allocation(kind.count, (), (), ())) for kind in fleet.kinds)
    waiting, transitions = [UnitState(allocations, ((),) * len(fleet.crews))], 0
    graph: dict[UnitState, list[UnitEvent]] = {waiting[0]: []}
    for state in waiting:
        rests = fleet.model.rest_when_failed and is_failed(state.counts)
        graph[state] = events = list(_events(fleet, state, rests))
        for event in events:
            if event.target not in graph:
                graph[event.target] = []
                waiting.append(event.target)
        # A long queue is as costly to store as many transitions.
        transitions += len(events) + sum(map(len, state.queues)) // 100
        if len(graph) > most_states:
            raise too_many(fleet, f"more than {most_states:,} states")
        if transitions > MOST_TRANSITIONS:
            raise too_many(fleet, f"more than {MOST_TRANSITIONS:,} transitions")
    return graph


def _details(fleet: Fleet, state: UnitState) -> list[str]:
    """Phrases that may tell a state from others with the same counts. Some may be empty."""
    phrases, at_work = [], [list[str]() for _ in fleet.crews]
    for kind, units in zip(fleet.kinds, state.allocations):
        for slots, word in ((units.running, "on"), (units.spares, "spare")):
            phrases.append(f"{kind.name} {'+'.join(map(str, slots))} {word}" if slots else "")
        has_clocks = kind.repair and not kind.repair.is_memoryless
        is_numbered = has_clocks and min(kind.count, fleet.crews[kind.crew]) > 1
        for slot in units.in_repair:
            at_work[kind.crew].append(f"{kind.name} {slot}" if is_numbered else kind.name)
    for in_repair, queue in zip(at_work, state.queues):
        waiting = "".join(f", then {fleet.kinds[kind].name}" for kind in queue)
        phrase = f"mending {' and '.join(in_repair) or 'none'}{waiting}"
        phrases.append(phrase if in_repair or queue else "")
    return phrases


def _names(fleet: Fleet, states: list[UnitState], plain: list[str]) -> dict[UnitState, str]:
    alike: dict[str, list[UnitState]] = defaultdict(list)
    for state, name in zip(states, plain):
        alike[name].append(state)
    names = {}
    for name, group in alike.items():
        rows = [_details(fleet, state) for state in group]
        # Keep only the phrases that tell more states apart.
        telling, distinct = list[int](), 1
        for column in range(len(rows[0])):
            if (
                more := len({tuple(row[k] for k in (*telling, column)) for row in rows})
            ) > distinct:
                telling, distinct = [*telling, column], more
        for state, row in zip(group, rows):
            words = "; ".join(filter(None, (row[column] for column in telling)))
            names[state] = f"{name} ({words})" if words else name
    return names


def _add_clocks(
    fleet: Fleet, made: ModelData, graph: dict[UnitState, list[UnitEvent]]
) -> dict[tuple[str, int, int], str]:
    """Add and name a clock for each (life or repair, kind, slot).

    Of events that are due at one instant, repairs come first, in the order of the kinds.
    """
    used = {(s.key, s.kind, s.slot) for events in graph.values() for s in events if s.slot}
    paused = {
        ("life", index, slot)
        for state, events in graph.items()
        if not any(event.key == "life" for event in events)
        for index, units in enumerate(state.allocations)
        for slot in units.running + units.spares
    }
    order, names = sorted(used, key=lambda clock: (clock[0] == "life", clock[1:])), {}
    spans = {clock: getattr(fleet.kinds[clock[1]], clock[0]) for clock in order}
    may_tie = [clock for clock in order if spans[clock].distribution.has_atoms]
    for clock in sorted(used, key=lambda clock: (clock[1], clock[0], clock[2])):
        key, index, slot = clock
        kind = fleet.kinds[index].name
        name = f"{kind}_{key}_{slot}" if (key, index, 2) in used else f"{kind}_{key}"
        while name in fleet.model.units or name in made.clocks:
            name += "_"
        priority = len(may_tie) - 1 - may_tie.index(clock) if clock in may_tie else 0
        names[clock], made.clocks[name] = name, Clock(spans[clock].text, priority, clock in paused)
        if line := made.provenance.lines.get(("units", kind, key)):
            made.provenance.lines["clocks", name] = line
    return names


@dataclass(eq=False, kw_only=True)
class UnitSpace(Space):
    """Listed states, each of which also has its counts."""

    counts: RuleSpace

    def average(self, expression: Node, scope: Scope) -> StateValues:
        return self.counts.average(expression, scope)

    def _marked(self, name: str, scope: Scope) -> Mask:
        if name in self.model.states and name.endswith(")"):
            return super()._marked(name, scope)
        return self.counts.states_in([name], scope)

    @property
    def has_variables(self) -> bool:
        return True


def expanded(fleet: Fleet, counted: ModelData, most_states: int) -> UnitSpace:
    """The state space of the listed model. Its measures are those of the `counted` model."""
    coding = coding_of(counted, fleet.scope)

    def space_of(counts: list[tuple[int, ...]]) -> RuleSpace:
        return statuses_of(counted, coding, coding.codes_of(np.array(counts)), fleet.scope)

    @cache
    def is_failed(counts: tuple[int, ...]) -> bool:
        return STATUSES[space_of([counts]).status[0]] == "failed"

    graph = _explored(fleet, is_failed, most_states)
    counts, made = space_of([state.counts for state in graph]), empty_copy(fleet.model)
    names, clocks = _names(fleet, list(graph), counts.names), _add_clocks(fleet, made, graph)
    tags = {tag: counts.states_in([tag], fleet.scope) for tag in counted.tags}
    for number, (state, events) in enumerate(graph.items()):
        held = [tag for tag, chosen in tags.items() if chosen[number]]
        made.add_state(names[state], STATUSES[counts.status[number]], tags=held)
        for event in events:
            kind = fleet.kinds[event.kind]
            transition = Transition(
                source=names[state],
                target=names[event.target],
                rate=None if event.slot else getattr(kind, event.key).rate(event.factor),
                clock=clocks.get((event.key, event.kind, event.slot)),
                speed=event.factor if event.slot and event.factor != "1" else None,
                tags=(kind.name,) if event.key == "life" else (),
            )
            if line := made.provenance.lines.get(("units", kind.name, event.key)):
                made.provenance.lines["transitions", len(made.transitions)] = line
            made.transitions.append(transition)
    return UnitSpace(**vars(listed_space(made)), counts=counts)
