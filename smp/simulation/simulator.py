"""A chain as tables for the event loop."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.syntax import parse
from smp.laws import catalog
from smp.laws.base import Law
from smp.laws.text import arguments_of
from smp.linalg.connectivity import closed_classes, reachable
from smp.model.faults import Faults, fault
from smp.model.model import events_of
from smp.model.parts import FAILED, UP
from smp.simulation import codes
from smp.simulation.codes import Tables
from smp.simulation.jobs import Dependent, GroupRun
from smp.simulation.preparation import Steps, hazard_table, steps_of
from smp.statespace.ages import formula_error, is_faulty, shares_error, value_of
from smp.statespace.graph import Chain, Handover
from smp.statespace.space import Formula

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
        self.program: Steps = []
        self.tables = self._tables([(), *suspensions])

    def _tables(self, suspensions: list[Collection[str]]) -> Tables:
        chain, graph, timers = self.chain, self.graph, self.graph.space.timers
        # Within a state come the constant rates (-2), the varying ones (-1), and then each clock.
        group = graph.clock - ((graph.clock < 0) & ~graph.varying)
        keys = graph.source.astype(np.int64) * (len(timers) + 2) + group + 2
        self.order = order = np.argsort(keys, kind="stable")
        begins = np.flatnonzero(np.diff(keys[order], prepend=-1))
        spans = np.column_stack([begins, np.append(begins[1:], len(order))[: len(begins)]])
        state, clock = graph.source[order[begins]], group[order[begins]]
        arrow_span = np.zeros((graph.size, 3), np.int64)
        arrow_span[state[clock == -2]] = spans[clock == -2][:, [0, 1, 1]]
        arrow_span[state[clock == -1], 1:] = spans[clock == -1]
        arrow_span[:, 0] = np.where(
            np.isin(np.arange(graph.size), state[clock == -2]), *arrow_span.T[:2]
        )
        arrows, renewed = np.zeros((len(order), 4), np.int32), np.zeros((0, 3), np.int64)
        arrows[:, 0], arrows[:, 1] = graph.target[order], self.counter[order]
        if not graph.is_markov:
            which, handovers = graph.handovers
            entries = [self._renewed(handover) for handover in handovers]
            bounds = np.cumsum([0, *map(len, entries)])
            arrows[:, 2], arrows[:, 3] = bounds[which[order]], bounds[which[order] + 1]
            renewed = np.array([entry for own in entries for entry in own], np.int64).reshape(-1, 3)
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
        (laws, hazards), formulas = self._laws(), self._formulas()
        slots, speeds = self._slots(state[clock >= 0], clock[clock >= 0], spans[clock >= 0], laws)
        return Tables(
            arrow_span,
            np.searchsorted(state[clock >= 0], np.arange(graph.size + 1)),
            slots,
            speeds,
            arrows,
            renewed,
            formulas,
            cumulative,
            np.array(
                [[not t.private and t.name in names for t in timers] for names in suspensions], bool
            ),
            self._stops(),
            graph.owner.astype(np.int64),
            graph.starts.astype(np.int64),
            np.cumsum(chain.initial)[None],
            laws,
            hazards,
            np.array([chain.first_ages.get(clock, 0.0) for clock in range(len(timers))]),
            np.array([timer.priority for timer in timers], float),
            np.array(self.program, float).reshape(-1, 2),
        )

    def _slots(
        self, states: Indices, clocks: Indices, spans: Indices, laws: Indices
    ) -> tuple[Indices, Floats]:
        graph, first = self.graph, self.order[spans[:, 0]]
        can_tie = laws[clocks, 1].copy()
        if laws[graph.clocks, 1].sum() > 1:
            for slot in np.flatnonzero(graph.idle[first] & (can_tie > 0)).tolist():
                can_tie[slot] = not graph.is_quiet(states[slot], clocks[slot])
        varying = np.append(0, np.cumsum(graph.varying[self.order]))[spans]
        slots = np.column_stack([clocks, spans, can_tie, varying[:, 1] > varying[:, 0]])
        speeds = np.ones(len(first)) if self.chain.speed is None else self.chain.speed[first]
        return np.ascontiguousarray(slots, np.int64), speeds

    def _compiled(self, formulas: Sequence[Formula], factor: float = 1.0) -> tuple[int, int]:
        """Add a product of formulas to the program, and give its span."""
        names, first = list(self.graph.space.model.clocks), len(self.program)
        self.program.append((codes.NUMBER, factor))
        for formula in formulas:
            scope = {**self.chain.scope, **dict(formula.bound)}
            self.program += steps_of(parse(formula.text), scope, names)
            self.program.append((codes.OPERATIONS.index("*"), 0.0))
        return first, len(self.program)

    def _renewed(self, handover: Handover) -> list[tuple[int, int, int]]:
        graph = self.graph
        given = dict(graph.kinds[graph.kind[handover.arrow]].ages)
        before = graph.running(graph.source[handover.arrow])
        return [(clock, *self._compiled([given[clock]])) for clock in handover.aged] + [
            (clock, 0, 0) for clock in before if clock not in (*handover.kept, *handover.aged)
        ]

    def _formulas(self) -> Indices:
        """The weights of the varying arrows, and of those that share a clock with one."""
        graph, known = self.graph, dict[tuple[int, float], tuple[int, int]]()
        spans = np.zeros((len(graph.source) * graph.varying.any(), 2), np.int64)
        for arrow in np.flatnonzero(np.isin(graph.source, graph.source[graph.varying])).tolist():
            key = int(graph.kind[arrow]), float(self.chain.weight[arrow])
            if key not in known:
                known[key] = self._compiled(graph.kinds[key[0]].varies, key[1])
            spans[arrow] = known[key]
        return spans[self.order[: len(spans)]]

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
        laws, program = np.zeros((len(self.chain.laws), 6), np.int64), self.program
        hazards, aged = np.zeros((2, 0)), set(self.chain.first_ages)
        aged |= {clock for kind in self.graph.kinds for clock, _ in kind.ages}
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
                        program += [*steps_of(part, scope, names), (codes.STORE, place)]
                    else:
                        self.arguments[clock, place] = evaluation.evaluate(part, scope)
            else:
                self.buffered[clock] = law or Dependent(timer.law, scope, names)
            families = (catalog.family(part.text) for part in node.walk() if part.kind == "call")
            atoms = law.has_atoms if law else any(own and own.has_atoms for own in families)
            begin = hazards.shape[1]
            if clock in aged and law and node.text not in codes.INVERTIBLE:
                hazards = np.hstack([hazards, hazard_table(law)])
            laws[clock] = (
                codes.NATIVE.index(forms[0]) if forms else codes.BUFFERED,
                atoms,
                first,
                len(program),
                begin,
                hazards.shape[1],
            )
        return laws, np.ascontiguousarray(hazards)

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
        row = codes.NEXT_AGE if status == codes.BAD_RATE else codes.AGE
        ages = dict(enumerate(outcome.clocks[row].tolist()))
        if status == codes.BAD_SHARES:
            raise shares_error(self.chain, state, clock, ages)
        if status in (codes.BAD_RATE, codes.BAD_AGE):
            kind = graph.kinds[graph.kind[self.order[clock]]]
            formulas = kind.varies if status == codes.BAD_RATE else [f for _, f in kind.ages]
            wrong = [f for f in formulas if is_faulty(f, value_of(self.chain, f, ages.__getitem__))]
            raise formula_error(self.chain, (wrong or formulas)[0], ages)
        if status == codes.TOO_OLD:
            message = (
                f"clock '{graph.space.timers[clock].name}' is given the age {ages[clock]:g}, which "
                "its law all but never reaches; with last(...), that needs a law such as weibull"
            )
            raise ModelError(fault(graph.space.model, graph.space.timers[clock].path, message))
        if status == codes.BAD_LAW:
            timer, faults = graph.space.timers[clock], Faults(graph.space.model)
            with faults.at(*timer.path):
                Dependent(
                    timer.law, {**self.chain.scope, **timer.bound}, list(graph.space.model.clocks)
                ).given(outcome.clocks[codes.LAST])
                raise ModelError("its law gave a value that is not a time; check its arguments")
            faults.raise_any()
