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
from smp.statespace.units.counting import stand_in
from smp.statespace.units.fleet import Fleet, Like, bracketed

MOST_TRANSITIONS = 30_000
_MOST_CLOCKS = 12  # of one kind's lives, whose subsets alone would pass that
Slots = tuple[int, ...]


class Stock(NamedTuple):
    """Where the units of one kind are. Slots number their clocks, from 1."""

    working: int
    running: Slots
    spares: Slots  # the one that has stood longest first
    mending: Slots


class Layout(NamedTuple):
    """A state: each kind's stock, and the kinds that wait for each crew."""

    stocks: tuple[Stock, ...]
    queues: tuple[tuple[int, ...], ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(stock.working for stock in self.stocks)


class Step(NamedTuple):
    target: Layout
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


def _deployed(kind: Like, stock: Stock) -> Stock:
    """With every place filled that its working units can fill."""
    running, spares = stock.running, stock.spares
    if kind.life.is_memoryless:
        return stock
    while len(running) < min(stock.working, kind.running):
        running, spares = _with(running, spares[0] if spares else _free(running)), spares[1:]
    while kind.has_spares_that_age and len(running + spares) < stock.working:
        spares += (_free(running + spares),)
    return stock._replace(running=running, spares=spares)


def _changed(fleet: Fleet, layout: Layout, place: int, stock: Stock, waits: bool) -> Layout:
    """After a kind's stock has changed, and its crew has taken up what it can."""
    stocks, queues, kind = list(layout.stocks), list(layout.queues), fleet.kinds[place]
    stocks[place], queue = _deployed(kind, stock), queues[kind.crew] + (place,) * waits
    busy = sum(len(s.mending) for s, k in zip(stocks, fleet.kinds) if k.crew == kind.crew)
    if queue and busy < fleet.crews[kind.crew]:
        first = stocks[queue[0]]
        stocks[queue[0]] = first._replace(mending=_with(first.mending, _free(first.mending)))
        queue = queue[1:]
    queues[kind.crew] = queue
    return Layout(tuple(stocks), tuple(queues))


def _speeds(kind: Like, working: int) -> str:
    running, spares = min(working, kind.active), max(working - kind.active, 0)
    standby = parse(kind.written.standby)
    if not spares or not standby.names():
        return f"{running + spares * kind.standby:.15g}"
    return f"({running} + {f'{spares}*' * (spares > 1)}{bracketed(standby)})"


def _steps(fleet: Fleet, layout: Layout, rests: bool) -> Iterator[Step]:
    for place, (kind, stock) in enumerate(zip(fleet.kinds, layout.stocks)):
        lives = [(slot, "1") for slot in stock.running]
        lives += [(slot, kind.written.standby) for slot in stock.spares]
        if kind.life.is_memoryless and stock.working:
            lives = [(0, _speeds(kind, stock.working))]
        for slot, factor in [] if rests else lives:
            running, spares = _without(stock.running, slot), _without(stock.spares, slot)
            after = Stock(stock.working - 1, running, spares, stock.mending)
            target = _changed(fleet, layout, place, after, kind.repair is not None)
            yield Step(target, place, "life", slot, factor)
        repairs = [(slot, "1") for slot in stock.mending]
        if repairs and kind.repair and kind.repair.is_memoryless:
            repairs = [(0, str(len(repairs)))]
        for slot, factor in repairs:
            mending = _without(stock.mending, slot or len(stock.mending))
            after = stock._replace(working=stock.working + 1, mending=mending)
            yield Step(_changed(fleet, layout, place, after, False), place, "repair", slot, factor)


def too_many(fleet: Fleet, what: str) -> TooLargeError:
    message = f"these units make {what}, too many to write out"
    return TooLargeError(error_message(fleet.model, ("units",), message))


def _explored(
    fleet: Fleet, is_failed: Callable[[tuple[int, ...]], bool], most_states: int
) -> dict[Layout, list[Step]]:
    for kind in fleet.kinds:
        ages = kind.count if kind.has_spares_that_age else kind.running
        if ages > _MOST_CLOCKS and not kind.life.is_memoryless:
            raise too_many(fleet, f"a state for each set of the {ages:,} '{kind.name}' that age")
    stocks = tuple(_deployed(kind, Stock(kind.count, (), (), ())) for kind in fleet.kinds)
    waiting, transitions = [Layout(stocks, ((),) * len(fleet.crews))], 0
    found: dict[Layout, list[Step]] = {waiting[0]: []}
    for layout in waiting:
        rests = fleet.model.rest_when_failed and is_failed(layout.counts)
        found[layout] = steps = list(_steps(fleet, layout, rests))
        for step in steps:
            if step.target not in found:
                found[step.target] = []
                waiting.append(step.target)
        # A long queue is as dear to hold as many transitions.
        transitions += len(steps) + sum(map(len, layout.queues)) // 100
        if len(found) > most_states:
            raise too_many(fleet, f"more than {most_states:,} states")
        if transitions > MOST_TRANSITIONS:
            raise too_many(fleet, f"more than {MOST_TRANSITIONS:,} transitions")
    return found


def _details(fleet: Fleet, layout: Layout) -> list[str]:
    """What may tell a state from others with the same counts; empty text where nothing does."""
    found, at_work = [], [list[str]() for _ in fleet.crews]
    for kind, stock in zip(fleet.kinds, layout.stocks):
        for slots, word in ((stock.running, "on"), (stock.spares, "spare")):
            found.append(f"{kind.name} {'+'.join(map(str, slots))} {word}" * bool(slots))
        is_numbered = kind.repair and not kind.repair.is_memoryless
        is_numbered = is_numbered and min(kind.count, fleet.crews[kind.crew]) > 1
        at_work[kind.crew] += [kind.name + f" {slot}" * bool(is_numbered) for slot in stock.mending]
    for mending, queue in zip(at_work, layout.queues):
        waiting = "".join(f", then {fleet.kinds[kind].name}" for kind in queue)
        found.append(f"mending {' and '.join(mending) or 'none'}{waiting}" * bool(mending or queue))
    return found


def _names(fleet: Fleet, layouts: list[Layout], plain: list[str]) -> dict[Layout, str]:
    alike: dict[str, list[Layout]] = defaultdict(list)
    for layout, name in zip(layouts, plain):
        alike[name].append(layout)
    names = {}
    for name, group in alike.items():
        rows = [_details(fleet, layout) for layout in group]
        telling: list[int] = []
        for column in range(len(rows[0])):
            told = [
                len({tuple(row[c] for c in cs) for row in rows})
                for cs in (telling, [*telling, column])
            ]
            telling += [column] * (told[1] > told[0])
        for layout, row in zip(group, rows):
            words = "; ".join(filter(None, (row[column] for column in telling)))
            names[layout] = f"{name} ({words})" if words else name
    return names


def _add_clocks(
    fleet: Fleet, made: Model, found: dict[Layout, list[Step]]
) -> dict[tuple[str, int, int], str]:
    """Name each (life or repair, kind, slot). At one instant repairs end first, kind by kind."""
    used = {(s.key, s.kind, s.slot) for steps in found.values() for s in steps if s.slot}
    paused = {
        ("life", place, slot)
        for layout, steps in found.items()
        if not any(step.key == "life" for step in steps)
        for place, stock in enumerate(layout.stocks)
        for slot in stock.running + stock.spares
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
    counts, made = space_of([layout.counts for layout in found]), stand_in(fleet.model)
    names, clocks = _names(fleet, list(found), counts.names), _add_clocks(fleet, made, found)
    tags = {tag: counts.states_in([tag], fleet.scope) for tag in counted.tags}
    for state, (layout, steps) in enumerate(found.items()):
        own = [tag for tag, chosen in tags.items() if chosen[state]]
        made.add_state(names[layout], STATUSES[counts.status[state]], tags=own)
        for step in steps:
            kind = fleet.kinds[step.kind]
            transition = Transition(
                source=names[layout],
                target=names[step.target],
                tags=(kind.name,) * (step.key == "life"),
            )
            if step.slot:
                speed = None if step.factor == "1" else step.factor
                transition = replace(
                    transition, clock=clocks[step.key, step.kind, step.slot], speed=speed
                )
            else:
                transition = replace(transition, rate=getattr(kind, step.key).rate(step.factor))
            if line := made.provenance.lines.get(("units", kind.name, step.key)):
                made.provenance.lines["transitions", len(made.transitions)] = line
            made.transitions.append(transition)
    return UnitSpace(**vars(listed_space(made)), counts=counts)
