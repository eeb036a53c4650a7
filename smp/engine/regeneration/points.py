"""Regeneration points, and the reason when a graph has too few of them for an exact answer.

The test is on the graph alone: a transition regenerates if no ageing clock keeps its age across it.
This is the enabling restriction of Choi, Kulkarni and Trivedi (1994), widened to clocks that
start together.
"""

from __future__ import annotations

from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.errors import NotExactError, listing
from smp.linalg.connectivity import reachable
from smp.model.error_messages import error_message
from smp.statespace.graph import Graph, Handover

_DEEPEST_DEPENDENCE = 2


def structure_of(graph: Graph) -> Structure:
    return graph.keep("structure", lambda: Structure(graph))


def refusal(graph: Graph, transition: int, reason: str) -> NotExactError:
    return NotExactError(
        error_message(graph.space.model, graph.transition_path(transition), reason)
    )


def clock_names(graph: Graph, clocks: tuple[int, ...] | list[int]) -> str:
    return listing(f"'{graph.space.timers[clock].name}'" for clock in clocks)


class Structure:
    """Which transitions regenerate, and how activities are numbered: times first, then firings."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.activities = graph.size
        if graph.is_markov:
            self.carries = self.starts_dependent = np.zeros(len(graph.source), bool)
            self.starts, self.driver = np.arange(graph.size), graph.source
            return
        which, handovers = graph.handovers
        timers = graph.space.timers
        reads = [any(timers[clock].reads for clock in handover.started) for handover in handovers]
        self.carries = np.array([bool(h.kept or h.aged) for h in handovers], bool)[which]
        self.starts_dependent = np.array(reads)[which]
        timed = np.flatnonzero(graph.clock >= 0)
        pairs = graph.source[timed].astype(np.int64) * len(timers) + graph.clock[timed]
        self._firings, place = np.unique(pairs, return_inverse=True)
        self.activities += len(self._firings)
        self.driver = graph.source.astype(np.int64)
        self.driver[timed] = graph.size + place
        self.starts = np.union1d(graph.starts, graph.target[self.renews])

    @cached_property
    def renews(self) -> Mask:
        """Which transitions end a period."""
        graph, renews = self.graph, ~(self.carries | self.starts_dependent)
        if self.starts_dependent.any():
            renews &= ~self._awaits_last[graph.target]
        return np.asarray(renews)

    @cached_property
    def _awaits_last(self) -> Mask:
        """The states in which some `last` value is still to be used."""
        graph, awaits = self.graph, np.zeros(self.graph.size, bool)
        for read, transitions in self._late_reads.items():
            quiet = graph.clock != read
            ends = graph.target[quiet], graph.source[quiet]
            awaits |= reachable(graph.size, *ends, graph.source[transitions])
        return awaits

    @cached_property
    def _late_reads(self) -> dict[int, Indices]:
        """For each clock, the transitions that read its length other than as it fires."""
        graph, names = self.graph, list(self.graph.space.model.clocks)
        which, handovers = graph.handovers
        late: dict[int, list[int]] = {}
        for index, handover in enumerate(handovers):
            for clock in handover.started:
                for read in map(names.index, graph.space.timers[clock].reads):
                    if read != graph.clock[handover.transition]:
                        late.setdefault(read, []).append(index)
        return {read: np.flatnonzero(np.isin(which, found)) for read, found in late.items()}

    @cached_property
    def row(self) -> Indices:
        """Each start's place among the starts; -1 for other states."""
        row = np.full(self.graph.size, -1, np.int32)
        row[self.starts] = np.arange(len(self.starts))
        return row

    @cached_property
    def endings(self) -> tuple[Indices, Indices, Indices]:
        """The transitions that end a period, their drivers, and the rows that they lead to."""
        transitions = np.flatnonzero(self.renews)
        return transitions, self.driver[transitions], self.row[self.graph.target[transitions]]

    @cached_property
    def is_time(self) -> Floats:
        """1 for each activity that is time in a state, and 0 for firings."""
        return 1.0 * (np.arange(self.activities) < self.graph.size)

    def firing(self, states: Indices, clock: int | Indices) -> Indices:
        """The activity that counts this clock's firings in each of these states."""
        pairs = states.astype(np.int64) * len(self.graph.space.timers) + clock
        return np.asarray(self.graph.size + np.searchsorted(self._firings, pairs))

    def within_period(self, starts: Indices, alive: Mask | None = None) -> Mask:
        """The states that can be reached from `starts` while a clock keeps its age."""
        graph = self.graph
        transitions = self.carries if alive is None else self.carries & alive[graph.target]
        return reachable(graph.size, graph.source[transitions], graph.target[transitions], starts)

    def regenerative_states(self) -> Indices:
        """The user's states that can be entered at a regeneration."""
        entered = np.zeros(self.graph.size, bool)
        entered[self.graph.starts] = entered[self.graph.target[self.renews]] = True
        return np.flatnonzero(entered[: self.graph.space.count])

    def mid_period_starts(self) -> list[Handover]:
        if self.graph.is_markov:
            return []
        return [
            handover for handover in self.graph.handovers[1] if handover.kept and handover.started
        ]

    def mid_period_refusal(self, handover: Handover) -> NotExactError:
        graph = self.graph
        return refusal(
            graph,
            handover.transition,
            f"clock {clock_names(graph, handover.started)} starts on "
            f"{graph.transition_name(handover.transition)} while "
            f"{clock_names(graph, handover.kept)} keeps its age, so the clocks of one period "
            "differ in age",
        )

    @cached_property
    def dependence_depth(self) -> int:
        """How many dependent clocks can follow one another. Refuses what cannot be integrated."""
        graph = self.graph
        if not self.starts_dependent.any():
            return 0
        for read, transitions in self._late_reads.items():
            name = graph.space.timers[read].name
            readers = [
                c
                for c in graph.running(graph.target[transitions[0]])
                if name in graph.space.timers[c].reads
            ]
            raise refusal(
                graph,
                transitions[0],
                f"clock {clock_names(graph, readers)} starts on "
                f"{graph.transition_name(transitions[0])} and reads last({name}), but '{name}' "
                "fired earlier, not on that transition",
            )
        transitions = np.flatnonzero(self.starts_dependent)
        following = {
            state: set(
                graph.target[
                    transitions[self.within_period(np.array([state]))[graph.source[transitions]]]
                ].tolist()
            )
            for state in np.unique(graph.target[transitions]).tolist()
        }
        depth: dict[int, int] = {}
        try:
            for state in TopologicalSorter(following).static_order():
                depth[state] = 1 + max((depth[other] for other in following[state]), default=0)
        except CycleError as error:
            depth = {error.args[1][0]: _DEEPEST_DEPENDENCE + 1}
        state = max(depth, key=lambda key: depth[key])
        if depth[state] > _DEEPEST_DEPENDENCE:
            transition = transitions[graph.target[transitions] == state][0]
            readers = [c for c in graph.running(state) if graph.space.timers[c].reads]
            raise refusal(
                graph,
                transition,
                f"clock {clock_names(graph, readers)}, which starts on "
                f"{graph.transition_name(transition)}, begins a run of more than "
                f"{_DEEPEST_DEPENDENCE} clocks that each depend on the last",
            )
        return depth[state]
