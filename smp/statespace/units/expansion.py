"""The states of a model of units, written out with the fewest clocks.

Units whose distributions are memoryless are only counted. Otherwise each unit that ages holds a
numbered clock until it breaks, and a unit that begins to age takes the lowest free one. So a cold
spare has no clock, and a pair with one of them has the same three states as in the textbooks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from smp.arrays import Mask, StateValues
from smp.errors import TooLargeError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.model.error_messages import error_message
from smp.model.model import Model
from smp.model.parts import STATUSES, Clock, Transition
from smp.statespace.coding import coding_of
from smp.statespace.rule_space import RuleSpace, statuses_of
from smp.statespace.space import Space, listed_space
from smp.statespace.units.counting import empty_copy
from smp.statespace.units.fleet import Fleet, Like, bracketed

MOST_TRANSITIONS = 30_000
_MOST_CLOCKS = 12  # of one kind's lives, whose subsets alone would pass that
Slots = tuple[int, ...]


class Allocation(NamedTuple):
    """Where the units of one kind are. Slots number their clocks, from 1."""

    working: int
    running: Slots
    spares: Slots  # the one that has stood longest first
    in_repair: Slots


class UnitState(NamedTuple):
    """A state: each kind's stock, and the kinds that wait for each crew."""

    allocations: tuple[Allocation, ...]
    queues: tuple[tuple[int, ...], ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(units.working for units in self.allocations)


class UnitEvent(NamedTuple):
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


def _deployed(kind: Like, units: Allocation) -> Allocation:
    """With every place filled that its working units can fill."""
    running, spares = units.running, units.spares
    if kind.life.is_memoryless:
        return units
    while len(running) < min(units.working, kind.running):
        running, spares = _with(running, spares[0] if spares else _free(running)), spares[1:]
    while kind.has_spares_that_age and len(running + spares) < units.working:
        spares += (_free(running + spares),)
    return units._replace(running=running, spares=spares)


def _changed(
    fleet: Fleet, state: UnitState, place: int, units: Allocation, waits: bool
) -> UnitState:
    """After a kind's stock has changed, and its crew has taken up what it can."""
    allocations, queues, kind = list(state.allocations), list(state.queues), fleet.kinds[place]
    allocations[place], queue = _deployed(kind, units), queues[kind.crew] + (place,) * waits
    busy = sum(len(s.in_repair) for s, k in zip(allocations, fleet.kinds) if k.crew == kind.crew)
    if queue and busy < fleet.crews[kind.crew]:
        first = allocations[queue[0]]
        allocations[queue[0]] = first._replace(
            in_repair=_with(first.in_repair, _free(first.in_repair))
        )
        queue = queue[1:]
    queues[kind.crew] = queue
    return UnitState(tuple(allocations), tuple(queues))


def _speeds(kind: Like, working: int) -> str:
    running, spares = min(working, kind.active), max(working - kind.active, 0)
    standby = parse(kind.written.standby)
    if not spares or not standby.names():
        return f"{running + spares * kind.standby:.15g}"
    return f"({running} + {f'{spares}*' * (spares > 1)}{bracketed(standby)})"


def _events(fleet: Fleet, state: UnitState, rests: bool) -> Iterator[UnitEvent]:
    for place, (kind, units) in enumerate(zip(fleet.kinds, state.allocations)):
        lives = [(slot, "1") for slot in units.running]
        lives += [(slot, kind.written.standby) for slot in units.spares]
        if kind.life.is_memoryless and units.working:
            lives = [(0, _speeds(kind, units.working))]
        for slot, factor in [] if rests else lives:
            running, spares = _without(units.running, slot), _without(units.spares, slot)
            after = Allocation(units.working - 1, running, spares, units.in_repair)
            target = _changed(fleet, state, place, after, kind.repair is not None)
            yield UnitEvent(target, place, "life", slot, factor)
        repairs = [(slot, "1") for slot in units.in_repair]
        if repairs and kind.repair and kind.repair.is_memoryless:
            repairs = [(0, str(len(repairs)))]
        for slot, factor in repairs:
            in_repair = _without(units.in_repair, slot or len(units.in_repair))
            after = units._replace(working=units.working + 1, in_repair=in_repair)
            yield UnitEvent(
                _changed(fleet, state, place, after, False), place, "repair", slot, factor
            )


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
    found: dict[UnitState, list[UnitEvent]] = {waiting[0]: []}
    for state in waiting:
        rests = fleet.model.rest_when_failed and is_failed(state.counts)
        found[state] = events = list(_events(fleet, state, rests))
        for event in events:
            if event.target not in found:
                found[event.target] = []
                waiting.append(event.target)
        # A long queue is as dear to hold as many transitions.
        transitions += len(events) + sum(map(len, state.queues)) // 100
        if len(found) > most_states:
            raise too_many(fleet, f"more than {most_states:,} states")
        if transitions > MOST_TRANSITIONS:
            raise too_many(fleet, f"more than {MOST_TRANSITIONS:,} transitions")
    return found


def _details(fleet: Fleet, state: UnitState) -> list[str]:
    """What may tell a state from others with the same counts; empty text where nothing does."""
    found, at_work = [], [list[str]() for _ in fleet.crews]
    for kind, units in zip(fleet.kinds, state.allocations):
        for slots, word in ((units.running, "on"), (units.spares, "spare")):
            found.append(f"{kind.name} {'+'.join(map(str, slots))} {word}" * bool(slots))
        is_numbered = kind.repair and not kind.repair.is_memoryless
        is_numbered = is_numbered and min(kind.count, fleet.crews[kind.crew]) > 1
        at_work[kind.crew] += [
            kind.name + f" {slot}" * bool(is_numbered) for slot in units.in_repair
        ]
    for in_repair, queue in zip(at_work, state.queues):
        waiting = "".join(f", then {fleet.kinds[kind].name}" for kind in queue)
        found.append(
            f"mending {' and '.join(in_repair) or 'none'}{waiting}" * bool(in_repair or queue)
        )
    return found


def _names(fleet: Fleet, states: list[UnitState], plain: list[str]) -> dict[UnitState, str]:
    alike: dict[str, list[UnitState]] = defaultdict(list)
    for state, name in zip(states, plain):
        alike[name].append(state)
    names = {}
    for name, group in alike.items():
        rows = [_details(fleet, state) for state in group]
        telling: list[int] = []
        for column in range(len(rows[0])):
            told = [
                len({tuple(row[c] for c in cs) for row in rows})
                for cs in (telling, [*telling, column])
            ]
            telling += [column] * (told[1] > told[0])
        for state, row in zip(group, rows):
            words = "; ".join(filter(None, (row[column] for column in telling)))
            names[state] = f"{name} ({words})" if words else name
    return names


def _add_clocks(
    fleet: Fleet, made: Model, found: dict[UnitState, list[UnitEvent]]
) -> dict[tuple[str, int, int], str]:
    """Name each (life or repair, kind, slot). At one instant repairs end first, kind by kind."""
    used = {(s.key, s.kind, s.slot) for events in found.values() for s in events if s.slot}
    paused = {
        ("life", place, slot)
        for state, events in found.items()
        if not any(event.key == "life" for event in events)
        for place, units in enumerate(state.allocations)
        for slot in units.running + units.spares
    }
    order, names = sorted(used, key=lambda own: (own[0] == "life", own[1:])), {}
    spans = {own: getattr(fleet.kinds[own[1]], own[0]) for own in order}
    may_tie = [own for own in order if spans[own].distribution.has_atoms]
    for own in sorted(used, key=lambda own: (own[1], own[0], own[2])):
        key, place, slot = own
        kind = fleet.kinds[place].name
        name = f"{kind}_{key}" + f"_{slot}" * ((key, place, 2) in used)
        while name in fleet.model.units or name in made.clocks:
            name += "_"
        priority = len(may_tie) - 1 - may_tie.index(own) if own in may_tie else 0
        names[own], made.clocks[name] = name, Clock(spans[own].text, priority, own in paused)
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


def expanded(fleet: Fleet, counted: Model, most_states: int) -> UnitSpace:
    """The listed model, as a space. Its measures are still those of the `counted` model."""
    coding = coding_of(counted, fleet.scope)

    def space_of(counts: list[tuple[int, ...]]) -> RuleSpace:
        return statuses_of(counted, coding, coding.codes_of(np.array(counts)), fleet.scope)

    @cache
    def is_failed(counts: tuple[int, ...]) -> bool:
        return STATUSES[space_of([counts]).status[0]] == "failed"

    found = _explored(fleet, is_failed, most_states)
    counts, made = space_of([state.counts for state in found]), empty_copy(fleet.model)
    names, clocks = _names(fleet, list(found), counts.names), _add_clocks(fleet, made, found)
    tags = {tag: counts.states_in([tag], fleet.scope) for tag in counted.tags}
    for number, (state, events) in enumerate(found.items()):
        own = [tag for tag, chosen in tags.items() if chosen[number]]
        made.add_state(names[state], STATUSES[counts.status[number]], tags=own)
        for event in events:
            kind = fleet.kinds[event.kind]
            transition = Transition(
                source=names[state],
                target=names[event.target],
                tags=(kind.name,) * (event.key == "life"),
            )
            if event.slot:
                speed = None if event.factor == "1" else event.factor
                transition = replace(
                    transition, clock=clocks[event.key, event.kind, event.slot], speed=speed
                )
            else:
                transition = replace(transition, rate=getattr(kind, event.key).rate(event.factor))
            if line := made.provenance.lines.get(("units", kind.name, event.key)):
                made.provenance.lines["transitions", len(made.transitions)] = line
            made.transitions.append(transition)
    return UnitSpace(**vars(listed_space(made)), counts=counts)
