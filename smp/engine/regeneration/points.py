"""The regeneration points of a graph, and the reason if it is not Markov regenerative.

The test needs only the graph: a transition is a regeneration if no non-exponential clock keeps its
age across it. This is the enabling restriction of Choi, Kulkarni and Trivedi (1994), widened to
clocks that start together.
"""

from __future__ import annotations

from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.errors import NotExactError, listing
from smp.linalg.connectivity import reachable
from smp.model.error_messages import error_message
from smp.statespace.graph import Graph, Handover

_DEEPEST_DEPENDENCE = 2


def structure_of(graph: Graph) -> Structure:
    return graph.keep("structure", lambda: Structure(graph))


def refusal(graph: Graph, transition: int, reason: str) -> NotExactError:
    """The error that declines a model for the exact method, located at a transition."""
    path = graph.transition_path(transition)
    return NotExactError(error_message(graph.space.model, path, reason))


def clock_refusal(graph: Graph, clock: int, reason: str) -> NotExactError:
    """A refusal that begins with a clock's name, located at the clock's first transition."""
    transition = int(np.argmax(graph.clock == clock))
    return refusal(graph, transition, f"clock {clock_names(graph, [clock])} {reason}")


def clock_names(graph: Graph, clocks: tuple[int, ...] | list[int]) -> str:
    return listing(f"'{graph.space.timers[clock].name}'" for clock in clocks)


class Structure:
    """Which transitions are regenerations, and the numbering of activities: times, then firings."""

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
        self._firings, index = np.unique(pairs, return_inverse=True)
        self.activities += len(self._firings)
        self.driver = graph.source.astype(np.int64)
        self.driver[timed] = graph.size + index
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
        """The states in which some `last(...)` value is still to be read."""
        graph, awaits = self.graph, np.zeros(self.graph.size, bool)
        for read, transitions in self._late_reads.items():
            quiet = graph.clock != read
            ends = graph.target[quiet], graph.source[quiet]
            awaits |= reachable(graph.size, *ends, graph.source[transitions])
        return awaits

    @cached_property
    def _late_reads(self) -> dict[int, Indices]:
        """For each clock, the transitions that read its length later than when it fires."""
        graph, names = self.graph, list(self.graph.space.model.clocks)
        which, handovers = graph.handovers
        late: dict[int, list[int]] = {}
        for index, handover in enumerate(handovers):
            for clock in handover.started:
                for read in map(names.index, graph.space.timers[clock].reads):
                    if read != graph.clock[handover.transition]:
                        late.setdefault(read, []).append(index)
        return {read: np.flatnonzero(np.isin(which, indices)) for read, indices in late.items()}

    @cached_property
    def row(self) -> Indices:
        """The row of each regeneration state, and -1 for every other state."""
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

    def counter(self, transitions: Indices | Mask, weight: Floats) -> Floats:
        """The weight of each activity in the count of these transitions."""
        return sums_by(self.driver[transitions], weight[transitions], self.activities)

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
        """The transitions on which one clock starts while another keeps its age."""
        handovers = [] if self.graph.is_markov else self.graph.handovers[1]
        return [handover for handover in handovers if handover.kept and handover.started]

    def mid_period_refusal(self, handover: Handover) -> NotExactError:
        graph, transition = self.graph, handover.transition
        reason = (
            f"clock {clock_names(graph, handover.started)} starts on "
            f"{graph.transition_name(transition)} while {clock_names(graph, handover.kept)} "
            "keeps its age, so the clocks of one period differ in age"
        )
        return refusal(graph, transition, reason)

    @cached_property
    def dependence_depth(self) -> int:
        """The longest run of clocks that each read the last; raises if it cannot be integrated."""
        graph, timers = self.graph, self.graph.space.timers
        if not self.starts_dependent.any():
            return 0
        for read, transitions in self._late_reads.items():
            name, first = timers[read].name, transitions[0]
            readers = [c for c in graph.running(graph.target[first]) if name in timers[c].reads]
            reason = (
                f"clock {clock_names(graph, readers)} starts on {graph.transition_name(first)} and "
                f"reads last({name}), but '{name}' fired earlier, not on that transition"
            )
            raise refusal(graph, first, reason)
        transitions = np.flatnonzero(self.starts_dependent)
        source, target = graph.source[transitions], graph.target[transitions]
        following = {
            state: set(target[self.within_period(np.array([state]))[source]].tolist())
            for state in np.unique(target).tolist()
        }
        depth: dict[int, int] = {}
        try:
            for state in TopologicalSorter(following).static_order():
                depth[state] = 1 + max((depth[other] for other in following[state]), default=0)
        except CycleError as error:
            depth = {error.args[1][0]: _DEEPEST_DEPENDENCE + 1}
        state = max(depth, key=lambda key: depth[key])
        if depth[state] > _DEEPEST_DEPENDENCE:
            first = transitions[target == state][0]
            readers = [c for c in graph.running(state) if timers[c].reads]
            reason = (
                f"clock {clock_names(graph, readers)}, which starts on "
                f"{graph.transition_name(first)}, begins a run of more than {_DEEPEST_DEPENDENCE} "
                "clocks that each depend on the last"
            )
            raise refusal(graph, first, reason)
        return depth[state]
