"""The subordinated chain: the states that periods from some starts can visit, arranged by level.

It assumes that clocks only drop out within a period, so that levels can be solved in order. There
are no numbers here.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smp.arrays import Indices, Mask
from smp.engine.regeneration.points import Structure


class Inflow(NamedTuple):
    """Transitions into a level from a higher one, all on one clock or all exponential."""

    level: int
    clock: int
    dropped: tuple[int, ...]  # the other clocks that stop here
    rows: Indices | slice  # where the higher level's rows stand among this one's
    transitions: list[tuple[int, int, int]]  # transition, its state there, its state here


@dataclass
class Level:
    clocks: tuple[int, ...]  # in the order in which they fire at one instant
    states: Indices
    rows: Indices  # the starts whose periods come here
    begins: tuple[Indices, Indices]  # the rows and states in which periods begin
    within: tuple[
        Indices, Indices, Indices
    ]  # exponential transitions that stay: transition, from, to
    leaving: tuple[Indices, Indices]  # exponential transitions that do not: transition, from
    inflows: list[Inflow] = field(default_factory=list)


class SubordinatedChain:
    """An *entry* is one activity seen from one row; the engine integrates each over the age.

    A row is a period from one of `starts`. If `joint`, a single row begins in all of them at once.
    Periods end on leaving the states that are `alive`.
    """

    def __init__(
        self, structure: Structure, starts: Indices, alive: Mask | None, joint: bool = False
    ) -> None:
        graph = structure.graph
        self.structure, self.starts, self.alive = structure, starts, alive
        inside = structure.within_period(starts, alive)
        self.states = np.flatnonzero(inside)
        self.transitions = transitions = np.flatnonzero(inside[graph.source])
        entered = (
            np.ones(len(transitions), bool) if alive is None else alive[graph.target[transitions]]
        )
        self.dependent_transitions = transitions[structure.starts_dependent[transitions] & entered]
        carries = structure.carries[transitions] & entered
        level_of, clock_sets = graph.levels
        timers, source, target = (
            graph.space.timers,
            graph.source[transitions],
            graph.target[transitions],
        )
        present = sorted(
            set(level_of[self.states].tolist()), key=lambda k: (-len(clock_sets[k]), k)
        )
        used = {clock for key in present for clock in clock_sets[key]}
        self.clocks = sorted(used, key=lambda clock: (-timers[clock].priority, clock))
        self.rank = {clock: rank for rank, clock in enumerate(self.clocks)}
        self.levels: list[Level] = []
        for key in present:
            states = self.states[level_of[self.states] == key]
            own = np.flatnonzero(level_of[starts] == key)
            here = level_of[source] == key
            stays = here & carries & (level_of[target] == key)
            moves, leaves = (
                stays & (source != target),
                here & ~stays & (graph.clock[transitions] < 0),
            )
            coming = transitions[carries & ~here & (level_of[target] == key)]
            groups: dict[tuple[int, int], list[int]] = {}
            for transition in coming.tolist():
                origin = present.index(level_of[graph.source[transition]])
                groups.setdefault((origin, int(graph.clock[transition])), []).append(transition)
            rows = np.unique(
                np.concatenate([own * (not joint), *(self.levels[k].rows for k, _ in groups)])
            )
            level = Level(
                tuple(sorted(clock_sets[key], key=lambda clock: self.rank[clock])),
                states,
                rows,
                (np.searchsorted(rows, own * (not joint)), np.searchsorted(states, starts[own])),
                (
                    transitions[moves],
                    *(np.searchsorted(states, ends[moves]) for ends in (source, target)),
                ),
                (transitions[leaves], np.searchsorted(states, source[leaves])),
            )
            level.inflows = [
                self._inflow(level, *group, members) for group, members in groups.items()
            ]
            self.levels.append(level)
        self.entry_count = sum(
            len(v.rows) * len(v.states) * (1 + len(v.clocks)) for v in self.levels
        )
        self._entries: tuple[Indices, Indices, Indices, Indices] | None = None

    def _inflow(self, level: Level, origin: int, clock: int, transitions: list[int]) -> Inflow:
        graph, above = self.structure.graph, self.levels[origin]
        dropped = tuple(c for c in above.clocks if c not in level.clocks and c != clock)
        there = np.searchsorted(above.states, graph.source[transitions]).tolist()
        here = np.searchsorted(level.states, graph.target[transitions]).tolist()
        places = np.searchsorted(level.rows, above.rows)
        adjacent = places[-1] - places[0] == len(places) - 1
        rows = slice(places[0], places[-1] + 1) if adjacent else places
        return Inflow(origin, clock, dropped, rows, list(zip(transitions, there, here)))

    @property
    def entries(self) -> tuple[Indices, Indices, Indices, Indices]:
        """Each entry's row and activity, and the cell (row, state) and factor that make it."""
        if self._entries is None:
            parts, cells, factors = [], 0, 0
            for level in self.levels:
                firings = [self.structure.firing(level.states, clock) for clock in level.clocks]
                activity = np.column_stack([level.states, *firings])
                row, state, factor = np.indices((len(level.rows), *activity.shape)).reshape(3, -1)
                cell = cells + row * len(level.states) + state
                parts.append([level.rows[row], activity[state, factor], cell, factors + factor])
                cells += len(level.rows) * len(level.states)
                factors += activity.shape[1]
            row, activity, cell, factor = np.concatenate(parts, axis=1)
            self._entries = row, activity, cell, factor
        return self._entries

    def driving(self, transition: int) -> Indices:
        """The entries, one for each row that can take this transition, that drive it."""
        return np.flatnonzero(self.entries[1] == self.structure.driver[transition])


def subchain_of(
    structure: Structure, starts: Indices, alive: Mask | None, joint: bool = False
) -> SubordinatedChain:
    key = ("subchain", starts.tobytes(), None if alive is None else alive.tobytes(), joint)
    return structure.graph.keep(key, lambda: SubordinatedChain(structure, starts, alive, joint))
