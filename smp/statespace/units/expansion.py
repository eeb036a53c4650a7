"""The states and transitions of a model of units, written out with the fewest clocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from smp.arrays import Mask, StateValues
from smp.errors import TooLargeError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node
from smp.model.error_messages import error_message
from smp.model.model import ModelData
from smp.model.parts import STATUSES, Clock, Transition
from smp.statespace.coding import coding_of
from smp.statespace.rule_space import RuleSpace, statuses_of
from smp.statespace.space import AT_ONCE, Space, listed_space
from smp.statespace.units.counting import empty_copy, with_indicators
from smp.statespace.units.dependence import END_OF_INSTANT, Dependence
from smp.statespace.units.fleet import Fleet, UnitKind
from smp.statespace.units.states import (
    UnitEvent,
    UnitState,
    count_of_first_states,
    first_states,
)
from smp.statespace.units.submodels import add_prefixed, prefixed

MOST_TRANSITIONS = 30_000
MOST_TIED_TRANSITIONS = 250_000  # of units that the simulator cannot take without a list
_MOST_CLOCKS = 12  # for the lives of one kind; more would have too many subsets
Graph = dict[UnitState, list[UnitEvent]]


def too_many(fleet: Fleet, what: str) -> TooLargeError:
    message = f"these units make {what}, too many to write out"
    return TooLargeError(error_message(fleet.model, ("units",), message))


def _explored(
    dependence: Dependence, is_failed: Callable[[tuple[int, ...]], bool], most_states: int
) -> tuple[Graph, dict[UnitState, list[str]]]:
    """The reachable states with their events, and the terms of each initial state's probability."""
    fleet, transitions, starts = dependence.fleet, 0, dict[UnitState, list[str]]()
    most = MOST_TRANSITIONS if fleet.is_plain else MOST_TIED_TRANSITIONS
    for kind in fleet.kinds:
        ages = kind.count if kind.has_spares_that_age else kind.running
        if ages > _MOST_CLOCKS and not kind.life.is_memoryless:
            raise too_many(fleet, f"a state for each set of the {ages:,} '{kind.name}' that age")
    if (count := count_of_first_states(fleet)) > min(most_states, MOST_TRANSITIONS):
        raise too_many(fleet, f"more than {min(most_states, MOST_TRANSITIONS, count):,} states")
    for state, probability in first_states(fleet):
        starts.setdefault(dependence.settled(None, state)[0], []).append(probability)
    waiting, graph = list(starts), Graph((state, []) for state in starts)
    for state in waiting:
        rests = fleet.model.rest_when_failed and is_failed(tuple(dependence.values(state)))
        graph[state] = list(dependence.events(state, rests))
        for event in graph[state]:
            if event.target not in graph:
                graph[event.target] = []
                waiting.append(event.target)
        # A long queue is as costly to store as many transitions.
        transitions += len(graph[state]) + sum(map(len, state.queues)) // 100
        if len(graph) > most_states:
            raise too_many(fleet, f"more than {most_states:,} states")
        if transitions > most:
            raise too_many(fleet, f"more than {most:,} transitions")
    return graph, starts


def _details(fleet: Fleet, state: UnitState) -> list[str]:
    """Phrases that may tell a state from others with the same counts. Some may be empty."""
    phrases, at_work = [], [list[str]() for _ in fleet.crews]
    for kind, units in zip(fleet.kinds, state.allocations):
        for slots, word in ((units.running, "on"), (units.spares, "spare")):
            phrases.append(f"{kind.name} {'+'.join(map(str, slots))} {word}" if slots else "")
        phrases.append(f"{kind.name} for {' and '.join(units.serves)}" if units.serves else "")
        inner = [fleet.submodels[kind.name].names[own] for own in units.copies]
        phrases.append(f"{kind.name} {' and '.join(inner)}" if inner else "")
        has_clocks = kind.repair and not kind.repair.is_memoryless
        is_numbered = has_clocks and min(kind.count, fleet.crews[kind.crew]) > 1
        for slot in units.in_repair:
            at_work[kind.crew].append(f"{kind.name} {slot}" if is_numbered else kind.name)
    counts = ",".join(str(units.working) for units in state.allocations)
    phrases.append(f"turning to {counts}" if state.held else "")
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


def _prefix(kind: UnitKind, copy: int) -> str:
    return f"{kind.name}.{copy}." if kind.count > 1 else f"{kind.name}."


def _add_clocks(fleet: Fleet, made: ModelData, graph: Graph) -> dict[tuple[str, int, int], str]:
    """Add and name a clock for each (life or repair, kind, slot).

    Of events that are due at one instant, repairs come first, in the order of the kinds.
    """
    events = (event for events in graph.values() for event in events if not event.transition)
    used = {(event.key, event.kind, event.slot) for event in events if event.slot}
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
        unit = fleet.kinds[index].name
        name = f"{unit}_{key}_{slot}" if (key, index, 2) in used else f"{unit}_{key}"
        while name in fleet.model.units or name in made.clocks:
            name += "_"
        priority = len(may_tie) - 1 - may_tie.index(clock) if clock in may_tie else 0
        names[clock], made.clocks[name] = name, Clock(spans[clock].text, priority, clock in paused)
        if line := made.provenance.lines.get(("units", unit, key)):
            made.provenance.lines["clocks", name] = line
    for kind in (kind for kind in fleet.kinds if kind.written.model is not None):
        for copy in range(1, kind.count + 1):
            add_prefixed(made.clocks, fleet.submodels[kind.name].clocks, _prefix(kind, copy))
    if any(state.held for state in graph):
        add_prefixed(made.clocks, {END_OF_INSTANT: Clock(AT_ONCE)}, "")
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


def _transition(
    fleet: Fleet, state: UnitState, event: UnitEvent, clocks: dict[tuple[str, int, int], str]
) -> dict[str, Any]:
    """The fields of an event's transition, except its two states."""
    kind = fleet.kinds[event.kind]
    if event.key == END_OF_INSTANT:
        fields: dict[str, Any] = {"clock": END_OF_INSTANT}
    elif event.transition:
        fields = dict(vars(prefixed(event.transition, _prefix(kind, event.slot))))
    elif event.slot:
        speed = None if event.factor == "1" else event.factor
        fields = {"clock": clocks[event.key, event.kind, event.slot], "speed": speed}
    else:
        fields = {"rate": getattr(kind, event.key).rate(event.factor)}
    # The life of a unit that is made to fail ends, though its clock has not fired.
    forced = {k: state.allocations[k] for k in event.failed if fleet.kinds[k].written.fails_with}
    ended = [("life", k, s) for k, units in forced.items() for s in units.running + units.spares]
    restart = (*fields.get("restart", ()), *(clocks[key] for key in ended if key in clocks))
    tags = tuple(dict.fromkeys(fleet.kinds[index].name for index in event.failed))
    return fields | {"restart": restart, "tags": tags}


def expanded(fleet: Fleet, most_states: int) -> UnitSpace:
    """The state space of the listed model. Its measures are in terms of the indicators."""
    counted, dependence = with_indicators(fleet), Dependence(fleet)
    coding = coding_of(counted, fleet.scope)

    def space_of(values: list[Any]) -> RuleSpace:
        return statuses_of(counted, coding, coding.codes_of(np.array(values, int)), fleet.scope)

    @cache
    def is_failed(values: tuple[int, ...]) -> bool:
        return STATUSES[space_of([values]).status[0]] == "failed"

    graph, starts = _explored(dependence, is_failed, most_states)
    counts, made = space_of(list(map(dependence.values, graph))), empty_copy(fleet)
    names, clocks = _names(fleet, list(graph), counts.names), _add_clocks(fleet, made, graph)
    tags = {tag: counts.states_in([tag], fleet.scope) for tag in counted.tags}
    if len(starts) > 1:
        made.initial = {names[state]: " + ".join(terms) for state, terms in starts.items()}
    for number, (state, events) in enumerate(graph.items()):
        held = [tag for tag, chosen in tags.items() if chosen[number]]
        made.add_state(names[state], STATUSES[counts.status[number]], tags=held)
        for event in events:
            if line := made.provenance.lines.get(
                ("units", fleet.kinds[event.kind].name, event.key)
            ):
                made.provenance.lines["transitions", len(made.transitions)] = line
            fields = _transition(fleet, state, event, clocks)
            fields |= {"source": names[state], "target": names[event.target]}
            made.transitions.append(Transition(**fields))
    return UnitSpace(**vars(listed_space(made)), counts=counts)
