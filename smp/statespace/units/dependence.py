"""What an event does to other units at the same instant: shared spares, functional dependencies,
and the order of events that a priority AND watches (Dugan, Bavuso and Boyd, Dynamic fault-tree
models for fault-tolerant computer systems, 1992).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache

from smp.expressions import evaluation
from smp.expressions.syntax import Node, unparse
from smp.statespace.units.fleet import Fleet
from smp.statespace.units.states import (
    Allocation,
    UnitEvent,
    UnitState,
    changed,
    events_in,
    free_slot,
    with_allocation,
)

END_OF_INSTANT = "end of instant"  # an event, and its clock, which comes after all others then due
Test = Callable[[Sequence[int]], bool]  # of the values of the indicators


def _may_tie(fleet: Fleet, event: UnitEvent) -> bool:
    if event.key == END_OF_INSTANT:
        return False
    kind = fleet.kinds[event.kind]
    if event.transition:
        return event.transition.clock in fleet.submodels[kind.name].may_tie
    return bool(getattr(kind, event.key).distribution.has_atoms)


def has_common_instants(fleet: Fleet) -> bool:
    """Whether two units' clocks can be due together, and their order must not matter.

    Plain units have a fixed order instead: repairs end before units fail.
    """
    owners = 0
    for kind in fleet.kinds:
        spans = (span.distribution for span in (kind.life, kind.repair) if span)
        is_model = kind.name in fleet.submodels and fleet.submodels[kind.name].may_tie
        owners += kind.count if is_model or any(own.has_atoms for own in spans) else 0
    has_order = any(indicator.text == "in_order" for indicator in fleet.variables)
    has_model = any(kind.written.model is not None for kind in fleet.kinds)
    return owners > 1 and (has_model or has_order or bool(fleet.triggers))


class Dependence:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.index = fleet, {kind.name: k for k, kind in enumerate(fleet.kinds)}
        self.place = {name: k for k, name in enumerate(fleet.variables.values())}
        self.others = list(fleet.variables)[len(fleet.kinds) :]
        self.orders = [
            (len(fleet.kinds) + k, self.test(node.parts[0]), self.test(node.parts[1]))
            for k, node in enumerate(self.others)
            if node.text == "in_order"
        ]
        self.triggers = {self.index[name]: self.test(node) for name, node in fleet.triggers.items()}
        self._holds_instants = has_common_instants(fleet)
        self.spares = [k for k, kind in enumerate(fleet.kinds) if kind.written.backs_up]

    def test(self, condition: Node) -> Test:
        node = self.fleet.structure.inlined(condition)
        names = [name for name in node.names() if name in self.place]
        places, text = [self.place[name] for name in names], unparse(node)

        @cache
        def holds(*values: int) -> bool:
            scope = {**self.fleet.scope, **dict(zip(names, map(float, values)))}
            return bool(evaluation.defined(node, scope, None, text))

        return lambda values: holds(*[values[place] for place in places])

    def values(self, state: UnitState) -> list[int]:
        """The value of each indicator, in the order of the fleet's variables."""
        if state.held:
            return list(state.held)
        values, orders = [units.working for units in state.allocations], iter(state.orders)
        for node in self.others:
            name = node.parts[0].text
            if node.text == "in_order":
                values.append(next(orders, False))
            elif node.text == "covered":
                is_served = any(name in units.serves for units in state.allocations)
                values.append(bool(values[self.index[name]] or is_served))
            else:
                members = self.fleet.submodels[name].members[node]
                values.append(
                    sum(members[own] for own in state.allocations[self.index[name]].copies)
                )
        return values

    def effects(self, state: UnitState, event: UnitEvent) -> UnitEvent:
        """An event with its effects on the other units.

        Where clocks of several units can be due together, the system is judged only once all have
        fired. Until then the indicators are held, so that no order of firing makes a failure.
        """
        before, may_tie = self.values(state), self._holds_instants and _may_tie(self.fleet, event)
        if state.held and event.key != END_OF_INSTANT:
            # No time passes here, so any other clock is on a transition only to keep its age.
            return event if may_tie else event._replace(target=state, failed=())
        if may_tie and self.values(event.target) != before:
            return event._replace(target=event.target._replace(held=tuple(before)))
        target, forced = self.settled(before, event.target)
        return event._replace(target=target, failed=event.failed + forced)

    def events(self, state: UnitState, rests: bool) -> Iterator[UnitEvent]:
        events = list(events_in(self.fleet, state, rests))
        if state.held:
            events = [e for e in events if (e.transition.clock if e.transition else e.slot)]
            events.append(UnitEvent(state._replace(held=()), 0, END_OF_INSTANT, 0))
        return (self.effects(state, event) for event in events)

    def settled(
        self, before: Sequence[int] | None, state: UnitState
    ) -> tuple[UnitState, tuple[int, ...]]:
        """The state once an event has had all its effects, and the kinds that it made fail.

        `before` holds the indicators' values before the event. At time 0 it is None, and whatever
        holds has just become true.
        """
        fired: list[int] = []
        failed: tuple[int, ...] = ()
        while self.spares or self.orders or self.triggers:
            values = self.values(state := self._with_spares_claimed(state))
            for place, first, second in self.orders:
                is_in_order = not (before and second(before)) or bool(before and before[place])
                values[place] = first(values) and second(values) and is_in_order
            state = state._replace(orders=tuple(bool(values[k]) for k, _, _ in self.orders))
            due = [
                index
                for index, holds in self.triggers.items()
                if index not in fired and holds(values) and not (before and holds(before))
            ]
            if not due:
                break
            fired += due
            for index in due:
                failed += (index,) * bool(state.allocations[index].working)
                state = self._all_failed(state, index)
        return state, failed

    def _all_failed(self, state: UnitState, index: int) -> UnitState:
        waits = self.fleet.kinds[index].repair is not None
        for _ in range(state.allocations[index].working):
            units = Allocation(0, in_repair=state.allocations[index].in_repair)
            state = changed(self.fleet, state, index, units, waits)
        return state

    def _with_spares_claimed(self, state: UnitState) -> UnitState:
        """Spares leave units that work again. Free ones then serve, in the order written."""
        broken = {name for name, k in self.index.items() if not state.allocations[k].working}
        for index in self.spares:
            units = state.allocations[index]
            pairs = list(zip(units.serves, units.running))
            kept = [pair for pair in pairs if pair[0] in broken]
            freed = tuple(slot for name, slot in pairs if slot and name not in broken)
            state = with_allocation(state, index, _serving(units, kept, units.spares + freed))
            broken -= {name for name, _ in kept}
        for index in self.spares:
            kind, units = self.fleet.kinds[index], state.allocations[index]
            pairs, idle = list(zip(units.serves, units.running)), units.spares
            for name in kind.written.backs_up:
                if name in broken and len(pairs) < units.working:
                    new = 0 if kind.life.is_memoryless else free_slot(tuple(s for _, s in pairs))
                    pairs.append((name, idle[0] if idle else new))
                    idle, broken = idle[1:], broken - {name}
            state = with_allocation(state, index, _serving(units, pairs, idle))
        return state


def _serving(units: Allocation, pairs: list[tuple[str, int]], idle: tuple[int, ...]) -> Allocation:
    """The allocation of spares with these pairs of a unit served and the slot that serves it."""
    serves, running = zip(*sorted(pairs)) if pairs else ((), ())
    return units._replace(serves=serves, running=running, spares=idle)
