"""A chain as tables for the event loop."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.expressions.syntax import Node, parse
from smp.linalg.connectivity import closed_classes, reachable
from smp.model.model import events_of
from smp.model.parts import FAILED, UP
from smp.model.queries import Accumulation, Reward
from smp.simulation import codes
from smp.simulation.codes import AnyTables, ChainTables
from smp.simulation.jobs import BatchResult
from smp.simulation.models.base import (
    MAY_NOT_BE_STEADY_STATE,
    Moves,
    Readout,
    SimulationModel,
    Stopping,
)
from smp.simulation.models.distributions import DistributionTable
from smp.simulation.models.preparation import Program
from smp.simulation.recurrence import recurrence_of
from smp.statespace.ages import formula_error, is_faulty, shares_error, value_of
from smp.statespace.curves import outputs_of
from smp.statespace.graph import Chain, Handover
from smp.statespace.jump_chain import Jumps
from smp.statespace.rewards import reward_structure_of
from smp.statespace.space import Formula

_SHARES_OF_A_MEAN = np.array([0.25, 1, 4])  # ages at which a varying weight is sized

_MOST_COUNTED_TRANSITIONS = 50_000  # whose firings are kept apart, for the jump chain


def typical_weights(chain: Chain, pace: float) -> Floats:
    """The transitions' weights times their speeds, with ages taken at their clocks' means, or
    `pace`.
    """
    graph = chain.graph
    weights = chain.weight * (1.0 if chain.speed is None else chain.speed)

    def age(clock: int) -> Floats:
        mean = (
            float(distribution.mean()) if (distribution := chain.distributions[clock]) else np.inf
        )
        return np.asarray((mean if mean < np.inf else pace) * _SHARES_OF_A_MEAN)

    for kind in np.unique(graph.kind[graph.varying]).tolist():
        for formula in graph.kinds[kind].varies:
            values = np.nan_to_num(value_of(chain, formula, age), posinf=0)
            weights[graph.kind == kind] *= max(np.mean(values), 0) or 1 / pace
    return np.asarray(weights)


class ListedModel(SimulationModel):
    """Each of the user's states is a class."""

    dead_end: int | None = None  # from which the long run is taken, if no run gets there

    def __init__(
        self, chain: Chain, suspensions: Sequence[Collection[str]] = (), counts_jumps: bool = False
    ) -> None:
        self.chain, self.graph = chain, chain.graph
        graph = chain.graph
        label, self.entered = closed_classes(graph.size, graph.source, graph.target, graph.starts)
        self.recurrence = recurrence_of(chain, label)
        # A fixed delay or a bounded distribution could bar a path that the graph has.
        clocks = (chain.distributions[clock] for clock in graph.clocks)
        is_unbounded = (c and not c.has_atoms and not c.breaks(np.inf).any() for c in clocks)
        is_sure = self.recurrence.can_stall and all(is_unbounded)
        self.sure_to_stall = self.recurrence if is_sure else None
        self.counter = codes.COUNTERS_PER_EVENT * (graph.event.astype(np.int64) + 1)
        self.counter[graph.failures] += 1
        self.counter[graph.departures] += 2
        self.counters = int(self.counter.max(initial=0)) + 1
        self.model, self.classes = chain.model, graph.space.count
        self._shared_counter = self.counter.copy()
        if counts_jumps and len(graph.source) <= _MOST_COUNTED_TRANSITIONS:
            self._count_jumps()
        self.starts = 1.0 * graph.starts[:, None], chain.initial
        self.program = Program(chain.scope, list(self.model.clocks))
        aged = {*chain.first_ages, *(clock for kind in graph.kinds for clock, _ in kind.ages)}
        self.distributions = DistributionTable(
            self.model, graph.space.timers, chain.distributions, self.program, aged
        )
        self.tables: ChainTables = self._tables([(), *suspensions])
        self.may_fail = bool(self.can_fail[graph.starts].any())
        self.is_multichain = bool(self.recurrence.label.max() > 0) or self.recurrence.can_stall

    def _count_jumps(self) -> None:
        """Add a counter for each transition, since those of one rule join many pairs of states."""
        self.jumps = Jumps(self.graph)
        transitions = self.jumps.transitions
        self.counter_events = np.append(self.counter_events, self.graph.event[transitions] + 1)
        self.counter[transitions] = self.counters + np.arange(len(transitions))
        self.counters += len(transitions)

    def _tables(self, suspensions: list[Collection[str]]) -> ChainTables:
        chain, graph, timers = self.chain, self.graph, self.graph.space.timers
        # Within a state come the constant rates (-2), the varying ones (-1), and then each clock.
        group = graph.clock - ((graph.clock < 0) & ~graph.varying)
        keys = graph.source.astype(np.int64) * (len(timers) + 2) + group + 2
        self.order = order = np.argsort(keys, kind="stable")
        begins = np.flatnonzero(np.diff(keys[order], prepend=-1))
        spans = np.column_stack([begins, np.append(begins[1:], len(order))[: len(begins)]])
        state, clock = graph.source[order[begins]], group[order[begins]]
        transition_span = np.zeros((graph.size, 3), np.int64)
        transition_span[state[clock == -2]] = spans[clock == -2][:, [0, 1, 1]]
        transition_span[state[clock == -1], 1:] = spans[clock == -1]
        transition_span[:, 0] = np.where(
            np.isin(np.arange(graph.size), state[clock == -2]), *transition_span.T[:2]
        )
        transitions, renewed = np.zeros((len(order), 4), np.int32), np.zeros((0, 3), np.int64)
        transitions[:, 0], transitions[:, 1] = graph.target[order], self.counter[order]
        if not graph.is_markov:
            which, handovers = graph.handovers
            entries = [self._renewed(handover) for handover in handovers]
            bounds = np.cumsum([0, *map(len, entries)])
            transitions[:, 2], transitions[:, 3] = bounds[which[order]], bounds[which[order] + 1]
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
        (distributions, hazards), formulas = self.distributions.plain, self._formulas()
        slots, speeds = self._slots(
            state[clock >= 0], clock[clock >= 0], spans[clock >= 0], distributions
        )
        return ChainTables(
            transition_span,
            np.searchsorted(state[clock >= 0], np.arange(graph.size + 1)),
            slots,
            speeds,
            transitions,
            renewed,
            formulas,
            chain.weight[order] * 1.0,
            cumulative,
            np.array(
                [[not t.private and t.name in names for t in timers] for names in suspensions], bool
            ),
            self._stops(),
            graph.owner.astype(np.int64),
            graph.starts.astype(np.int64),
            np.cumsum(chain.initial)[None],
            distributions,
            hazards,
            np.array([chain.first_ages.get(clock, 0.0) for clock in range(len(timers))]),
            np.array([timer.priority for timer in timers], float),
            self.program.table(),
        )

    def _slots(
        self, states: Indices, clocks: Indices, spans: Indices, distributions: Indices
    ) -> tuple[Indices, Floats]:
        graph, first = self.graph, self.order[spans[:, 0]]
        can_tie = distributions[clocks, codes.HAS_ATOMS].copy()
        if distributions[graph.clocks, codes.HAS_ATOMS].sum() > 1:
            for slot in np.flatnonzero(graph.idle[first] & (can_tie > 0)).tolist():
                can_tie[slot] = not graph.is_quiet(states[slot], clocks[slot])
        varying = np.append(0, np.cumsum(graph.varying[self.order]))[spans]
        slots = np.column_stack([clocks, spans, can_tie, varying[:, 1] > varying[:, 0]])
        speeds = np.ones(len(first)) if self.chain.speed is None else self.chain.speed[first]
        return np.ascontiguousarray(slots, np.int64), speeds

    def _compiled(self, formulas: Sequence[Formula], factor: float = 1.0) -> tuple[int, int]:
        """Add a product of formulas to the program, and give its span."""
        bound = dict(pair for formula in formulas for pair in formula.bound)
        nodes = [Node("number", repr(factor)), *(parse(formula.text) for formula in formulas)]
        return self.program.add(nodes, bound)

    def _renewed(self, handover: Handover) -> list[tuple[int, int, int]]:
        graph = self.graph
        given = dict(graph.kinds[graph.kind[handover.transition]].ages)
        before = graph.running(graph.source[handover.transition])
        return [(clock, *self._compiled([given[clock]])) for clock in handover.aged] + [
            (clock, 0, 0) for clock in before if clock not in (*handover.kept, *handover.aged)
        ]

    def _formulas(self) -> Indices:
        """The weights of the varying transitions, and of those that share a clock with one."""
        graph, known = self.graph, dict[tuple[int, float], tuple[int, int]]()
        spans = np.zeros((len(graph.source) * graph.varying.any(), 2), np.int64)
        for transition in np.flatnonzero(
            np.isin(graph.source, graph.source[graph.varying])
        ).tolist():
            key = int(graph.kind[transition]), float(self.chain.weight[transition])
            if key not in known:
                known[key] = self._compiled(graph.kinds[key[0]].varies, key[1])
            spans[transition] = known[key]
        return spans[self.order[: len(spans)]]

    def readout(self, wanted: Sequence[Reward]) -> Readout:
        averaged, counted = outputs_of(self.chain, wanted)
        every = np.arange(self.counters)
        counters = {
            key: 1.0 * np.isin(every, [self.counter[own], self._shared_counter[own]])
            for key, own in counted.items()
        }
        return Readout({key: 1.0 * values for key, values in averaged.items()}, counters)

    def lumped(self, values: Floats) -> tuple[AnyTables, Floats]:
        values, classes = np.unique(values, axis=1, return_inverse=True)
        state_class = classes.ravel()[self.graph.owner].astype(np.int64)
        return self.tables._replace(state_class=state_class), values

    def stopping(self, query: Accumulation) -> Stopping:
        graph, rewards = self.graph, reward_structure_of(self.chain, query)
        trend, stops = np.zeros(self.classes), self.tables.stops.copy()
        if query.until or not query.ending:
            rewards = rewards.pruned()
        alive = rewards.alive
        if query.horizon == np.inf and not query.discount:
            going = alive[graph.source]
            ends = graph.source[going], graph.target[going]
            endless = alive & (closed_classes(graph.size, *ends, graph.starts)[0] >= 0)
            earned = np.append(rewards.rates[endless], rewards.impulses[endless[graph.source]])
            signs = np.unique(np.sign(earned[earned != 0]))
            trend[graph.owner[endless]] = signs[0] if len(signs) == 1 else np.nan
            alive = alive & ~endless
        stops[codes.SETTLED] = ~alive
        certain = None if rewards.has_begun_alive else rewards.begun
        return Stopping(self.tables._replace(stops=stops), alive, trend, certain)

    def most_of(self, values: Floats) -> float:
        return float(np.abs(values).max())

    def skip_transient_phase(self) -> str:
        (last, *others), graph = np.flatnonzero(self.recurrence.label >= 0).tolist(), self.graph
        if not others and not (graph.source == last).any() and self._all_may_happen():
            self.dead_end = last
            return (
                f"no run reached the dead end '{graph.state_name(last)}' within the budget, but it "
                "is the only ending, so the long run is taken from there"
            )
        self.tables.stops[codes.SETTLED] = True
        label = np.where(self.entered, 0, -1)
        self.recurrence = self.recurrence._replace(label=label, recurs=self.entered[graph.source])
        self.is_multichain = False
        return MAY_NOT_BE_STEADY_STATE

    def _all_may_happen(self) -> bool:
        """Whether each transition has a chance, as it has if every clock may be of any length."""
        distributions = [self.chain.distributions[clock] for clock in self.graph.clocks]
        is_free = (
            distribution and not distribution.has_atoms and not distribution.breaks(np.inf).any()
            for distribution in distributions
        )
        return self.graph.is_markov or (all(is_free) and not self.graph.varying.any())

    def steady_state_tables(self) -> AnyTables:
        if self.dead_end is None:
            return self.tables
        start = np.array([self.dead_end], np.int64)
        return self.tables._replace(starts=start, start_cumulative=np.ones((1, 1)))

    def with_hazards(self) -> AnyTables:
        distributions, hazards = self.distributions.with_hazards
        return self.tables._replace(distributions=distributions, hazards=hazards)

    @cached_property
    def _rough_transitions(self) -> tuple[Indices, Floats]:
        """Where each state's transitions begin, and the rates of all in the walk's order."""
        graph, weights = self.graph, typical_weights(self.chain, self.distributions.pace)
        rates = weights * np.append(self.distributions.rates(), 1.0)[graph.clock]
        return np.searchsorted(graph.source[self.order], np.arange(graph.size + 1)), rates[
            self.order
        ]

    def moves(self, states: Floats) -> Moves:
        (first, rates), graph, own = self._rough_transitions, self.graph, self.keys(states)
        counts = first[own + 1] - first[own]
        rows = np.repeat(np.arange(len(own)), counts)
        numbers = np.arange(len(rows)) + np.repeat(first[own] - np.cumsum(counts) + counts, counts)
        transitions = self.order[numbers]
        targets, distributions, events = (
            a[transitions].astype(np.int64) for a in (graph.target, graph.clock, graph.event)
        )
        return Moves(
            rows, numbers, 1.0 * targets[:, None], targets, rates[numbers], distributions, events
        )

    def keys(self, states: Floats) -> Indices:
        return states[:, 0].astype(np.int64)

    def statuses(self, states: Floats) -> Indices:
        return np.asarray(self.graph.status[self.keys(states)])

    def averaged_in(self, states: Floats, values: Floats) -> Floats:
        return np.asarray(values.T[self.graph.owner[self.keys(states)]])

    @cached_property
    def can_fail(self) -> Mask:
        graph = self.graph
        return reachable(
            graph.size, graph.target, graph.source, np.flatnonzero(graph.status == FAILED)
        )

    def _stops(self) -> Mask:
        up, failed = self.graph.status == UP, self.graph.status == FAILED
        is_settled = self.recurrence.is_settled
        return np.array([up & ~up, is_settled, failed | ~self.can_fail, ~up, up, failed])

    def raise_if_error(self, outcome: BatchResult) -> None:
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
        self.distributions.raise_if_error(outcome)
