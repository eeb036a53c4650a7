"""The subordinated chain: the states that periods can visit, arranged by level.

Within a period clocks can only be disabled, so the levels can be solved in order. This module uses
only the graph, and no rates or distributions.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smp.arrays import Indices, Mask
from smp.engine.regeneration.points import Structure


class Inflow(NamedTuple):
    """Transitions into a level from a higher level, all on one clock or all exponential."""

    level: int
    clock: int
    dropped: tuple[int, ...]  # the other clocks that these transitions disable
    rows: Indices | slice  # the positions of the higher level's rows among this level's
    transitions: list[tuple[int, int, int]]  # transition, source there, target here


@dataclass
class Level:
    """The states of a subordinated chain in which the same clocks run."""

    clocks: tuple[int, ...]  # in the order in which they fire at one instant
    states: Indices
    rows: Indices  # the regeneration states whose periods reach this level
    begins: tuple[Indices, Indices]  # the rows and states in which periods begin
    within: tuple[Indices, Indices, Indices]  # exponential transitions inside: number, from, to
    leaving: tuple[Indices, Indices]  # exponential transitions out: number, from
    inflows: list[Inflow] = field(default_factory=list)


class SubordinatedChain:
    """The structure of the periods that begin in `starts`, and that end on leaving `alive`.

    Each of `starts` has a row of the kernel, unless `joint`, when a single row begins in all of
    them. An *entry* of the kernel is one activity in one row. The engine integrates each over the
    age.
    """

    def __init__(
        self, structure: Structure, starts: Indices, alive: Mask | None, joint: bool = False
    ) -> None:
        graph = structure.graph
        self.structure, self.starts, self.alive = structure, starts, alive
        inside = structure.within_period(starts, alive)
        self.states = np.flatnonzero(inside)
        self.transitions = transitions = np.flatnonzero(inside[graph.source])
        source, target = graph.source[transitions], graph.target[transitions]
        entered = np.ones(len(transitions), bool) if alive is None else alive[target]
        self.dependent_transitions = transitions[structure.starts_dependent[transitions] & entered]
        carries = structure.carries[transitions] & entered
        (level_of, clock_sets), timers = graph.levels, graph.space.timers
        keys = set(level_of[self.states].tolist())
        present = sorted(keys, key=lambda k: (-len(clock_sets[k]), k))
        used = {clock for key in present for clock in clock_sets[key]}
        self.clocks = sorted(used, key=lambda clock: (-timers[clock].priority, clock))
        self.rank = {clock: rank for rank, clock in enumerate(self.clocks)}
        self.levels: list[Level] = []
        for key in present:
            states = self.states[level_of[self.states] == key]
            begun = np.flatnonzero(level_of[starts] == key)
            here = level_of[source] == key
            stays = here & carries & (level_of[target] == key)
            moves = stays & (source != target)
            leaves = here & ~stays & (graph.clock[transitions] < 0)
            coming = transitions[carries & ~here & (level_of[target] == key)]
            groups: dict[tuple[int, int], list[int]] = {}
            for transition in coming.tolist():
                origin = present.index(level_of[graph.source[transition]])
                groups.setdefault((origin, int(graph.clock[transition])), []).append(transition)
            firsts = 0 * begun if joint else begun
            rows = np.unique(np.concatenate([firsts, *(self.levels[k].rows for k, _ in groups)]))
            clocks = tuple(sorted(clock_sets[key], key=lambda clock: self.rank[clock]))
            begins = np.searchsorted(rows, firsts), np.searchsorted(states, starts[begun])
            tails, heads = (np.searchsorted(states, ends) for ends in (source, target))
            inner = transitions[moves], tails[moves], heads[moves]
            level = Level(clocks, states, rows, begins, inner, (transitions[leaves], tails[leaves]))
            level.inflows = [self._inflow(level, *by, members) for by, members in groups.items()]
            self.levels.append(level)
        sizes = (len(v.rows) * len(v.states) * (1 + len(v.clocks)) for v in self.levels)
        self.entry_count = sum(sizes)

    def _inflow(self, level: Level, origin: int, clock: int, transitions: list[int]) -> Inflow:
        graph, above = self.structure.graph, self.levels[origin]
        dropped = tuple(c for c in above.clocks if c not in level.clocks and c != clock)
        there = np.searchsorted(above.states, graph.source[transitions]).tolist()
        here = np.searchsorted(level.states, graph.target[transitions]).tolist()
        positions = np.searchsorted(level.rows, above.rows)
        adjacent = positions[-1] - positions[0] == len(positions) - 1
        rows = slice(positions[0], positions[-1] + 1) if adjacent else positions
        return Inflow(origin, clock, dropped, rows, list(zip(transitions, there, here)))

    def activities(self, level: Level) -> list[Indices]:
        """The activities of a level's states: their times, and then each clock's firings."""
        return [level.states, *(self.structure.firing(level.states, c) for c in level.clocks)]

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Indices, Indices]:
        """Each entry's row and activity, and the cell of v and the factor that make it."""
        parts, cells, factors = [], 0, 0
        for level in self.levels:
            activity = np.column_stack(self.activities(level))
            row, state, factor = np.indices((len(level.rows), *activity.shape)).reshape(3, -1)
            cell = cells + row * len(level.states) + state
            parts.append([level.rows[row], activity[state, factor], cell, factors + factor])
            cells += len(level.rows) * len(level.states)
            factors += activity.shape[1]
        row, activity, cell, factor = np.concatenate(parts, axis=1)
        return row, activity, cell, factor

    def driving(self, transition: int) -> Indices:
        """The entries that drive a transition: one for each row from which it can be taken."""
        return np.flatnonzero(self.entries[1] == self.structure.driver[transition])


def subchain_of(
    structure: Structure, starts: Indices, alive: Mask | None, joint: bool = False
) -> SubordinatedChain:
    key = ("subchain", starts.tobytes(), None if alive is None else alive.tobytes(), joint)
    return structure.graph.keep(key, lambda: SubordinatedChain(structure, starts, alive, joint))
