"""A chain as tables for the event loop."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.laws import catalog
from smp.laws.base import Law
from smp.laws.text import arguments_of
from smp.linalg.connectivity import closed_classes, reachable
from smp.model.faults import Faults
from smp.model.model import events_of
from smp.model.parts import FAILED, UP
from smp.simulation import codes
from smp.simulation.codes import Tables
from smp.simulation.jobs import Dependent, GroupRun
from smp.statespace.graph import Chain

_COUNTERS_PER_EVENT = 4  # whether an arrow is a failure, and whether it leaves the up states


def firings_by_event(counts: Floats) -> Floats:
    """From counters to transitions or rules. Place 0 is for the draws of destinations."""
    return sums_by(np.arange(len(counts)) // _COUNTERS_PER_EVENT, counts)


class Simulator:
    """The tables of a chain. A *counter* is a set of arrows that no measure tells apart."""

    def __init__(self, chain: Chain, suspensions: Sequence[Collection[str]] = ()) -> None:
        self.chain, self.graph = chain, chain.graph
        graph = chain.graph
        self.label, self.entered = closed_classes(
            graph.size, graph.source, graph.target, graph.starts
        )
        self.counter = _COUNTERS_PER_EVENT * (graph.event.astype(np.int64) + 1)
        self.counter[graph.failures] += 1
        self.counter[graph.departures] += 2
        self.counters = int(self.counter.max(initial=0)) + 1
        self.arguments = np.zeros((len(chain.laws), 5))
        self.buffered: dict[int, Law | Dependent] = {}
        self.tables = self._tables([(), *suspensions])

    def _tables(self, suspensions: list[Collection[str]]) -> Tables:
        chain, graph, timers = self.chain, self.graph, self.graph.space.timers
        keys = graph.source.astype(np.int64) * (len(timers) + 1) + graph.clock + 1
        order = np.argsort(keys, kind="stable")
        begins = np.flatnonzero(np.diff(keys[order], prepend=-1))
        spans = np.column_stack([begins, np.append(begins[1:], len(order))[: len(begins)]])
        state, clock = graph.source[order[begins]], graph.clock[order[begins]]
        arrow_span = np.zeros((graph.size, 2), np.int64)
        arrow_span[state[clock < 0]] = spans[clock < 0]
        arrows, started = np.zeros((len(order), 4), np.int32), np.zeros(0, np.int64)
        arrows[:, 0], arrows[:, 1] = graph.target[order], self.counter[order]
        if not graph.is_markov:
            which, handovers = graph.handovers
            bounds = np.cumsum([0, *(len(handover.started) for handover in handovers)])
            arrows[:, 2], arrows[:, 3] = bounds[which[order]], bounds[which[order] + 1]
            started = np.array([c for handover in handovers for c in handover.started], np.int64)
        cumulative = np.zeros((len(suspensions), len(order)))
        events = events_of(graph.space.model)[1]
        for row, names in zip(cumulative, suspensions):
            stopped = np.array([event.clock in names for event in events] + [False])[
                graph.event
            ] & (graph.clock < 0)
            row[:] = np.where(stopped, 0, chain.weight)[order]
            # Summed within each span, since a running total would swallow the small rates.
            going, place = np.arange(len(spans)), 1
            while len(going := going[spans[going, 0] + place < spans[going, 1]]):
                row[spans[going, 0] + place] += row[spans[going, 0] + place - 1]
                place += 1
        laws, program = self._laws()
        return Tables(
            arrow_span,
            np.searchsorted(state[clock >= 0], np.arange(graph.size + 1)),
            np.ascontiguousarray(np.column_stack([clock, spans])[clock >= 0], np.int64),
            arrows,
            started,
            cumulative,
            np.array(
                [[not t.private and t.name in names for t in timers] for names in suspensions], bool
            ),
            self._stops(),
            graph.owner.astype(np.int64),
            graph.starts.astype(np.int64),
            np.cumsum(chain.initial)[None],
            laws,
            np.array([timer.priority for timer in timers], float),
            program,
        )

    def counters_of(self, sets: Iterable[Indices]) -> Floats:
        """(set, counter): 1 where a counter belongs to a set of arrows."""
        every = np.arange(self.counters)
        return np.array([np.isin(every, self.counter[arrows]) for arrows in sets], float)

    @cached_property
    def can_fail(self) -> Mask:
        graph = self.graph
        return reachable(
            graph.size, graph.target, graph.source, np.flatnonzero(graph.status == FAILED)
        )

    def _stops(self) -> Mask:
        up, failed = self.graph.status == UP, self.graph.status == FAILED
        return np.array([up & ~up, self.label >= 0, failed | ~self.can_fail, ~up, up, failed])

    def _laws(self) -> tuple[Indices, Floats]:
        names = list(self.graph.space.model.clocks)
        laws = np.zeros((len(self.chain.laws), 4), np.int64)
        program: list[tuple[int, float]] = []
        for clock, (timer, law) in enumerate(zip(self.graph.space.timers, self.chain.laws)):
            node, scope = parse(timer.law), {**self.chain.scope, **timer.bound}
            given, first = arguments_of(node), len(program)
            forms = [
                f
                for f in codes.NATIVE
                if f[0] == node.text and set(f[1:]) == set(given) - {"shift"}
            ]
            if forms:
                for key, part in given.items():
                    place = codes.SHIFT if key == "shift" else forms[0].index(key) - 1
                    if part.calls("last"):
                        program += [*_program(part, scope, names), (codes.STORE, place)]
                    else:
                        self.arguments[clock, place] = evaluation.evaluate(part, scope)
            else:
                self.buffered[clock] = law or Dependent(timer.law, scope, names)
            families = (catalog.family(part.text) for part in node.walk() if part.kind == "call")
            atoms = law.has_atoms if law else any(own and own.has_atoms for own in families)
            laws[clock] = (
                codes.NATIVE.index(forms[0]) if forms else codes.BUFFERED,
                atoms,
                first,
                len(program),
            )
        return laws, np.array(program, float).reshape(-1, 2)

    def refuse_if_faulty(self, outcome: GroupRun) -> None:
        graph, registers = self.graph, outcome.registers.tolist()
        status, state, clock = (
            registers[place] for place in (codes.STATUS, codes.STATE, codes.CULPRIT)
        )
        if status == codes.TIE:
            raise graph.tie(state, clock, registers[codes.OTHER], "as the simulation found")
        if status == codes.TIMELESS:
            raise graph.timeless_loop(
                np.flatnonzero(reachable(graph.size, graph.source, graph.target, np.array([state])))
            )
        if status == codes.BAD_LAW:
            timer, faults = graph.space.timers[clock], Faults(graph.space.model)
            with faults.at(*timer.path):
                Dependent(
                    timer.law, {**self.chain.scope, **timer.bound}, list(graph.space.model.clocks)
                ).given(outcome.lengths)
                raise ModelError("its law gave a value that is not a time; check its arguments")
            faults.raise_any()


def _program(node: Node, scope: Scope, clocks: list[str]) -> list[tuple[int, float]]:
    """An expression as steps of the stack machine."""
    if not node.calls("last"):
        return [(codes.NUMBER, float(evaluation.evaluate(node, scope)))]
    if node.kind == "call" and node.text == "last":
        return [(codes.LAST, clocks.index(node.parts[0].text))]
    parts = [_program(part, scope, clocks) for part in node.parts]

    def step(name: str) -> list[tuple[int, float]]:
        return [(codes.OPERATIONS.index(name), 0.0)]

    if node.kind == "compare":
        tests = [a + b + step(sign) for a, sign, b in zip(parts, node.labels, parts[1:])]
        return tests[0] + [item for test in tests[1:] for item in test + step("and")]
    name = node.text or node.kind
    if node.kind == "if" or len(parts) == 1:
        return [item for part in parts for item in part] + step(name)
    signs = node.labels if node.kind == "chain" else [name] * len(parts)
    return parts[0] + [item for sign, part in zip(signs, parts[1:]) for item in part + step(sign)]
