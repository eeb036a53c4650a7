"""The instants at which fixed delays fire, where those instants do not depend on chance.

That is so for periodic clocks, and for a fixed delay that only such a clock starts, as when a test
finds a failure and a repair of eight hours begins. Chance decides only whether the delay runs.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, among
from smp.distributions.families.deterministic import DeterministicDistribution
from smp.errors import NotExactError
from smp.linalg.connectivity import reachable
from smp.rounding import SAME_INSTANT, SAME_SUM
from smp.statespace.graph import Chain

MOST_TICKS = 5000  # firings, before the schedule repeats
NO_CLOCK = -1  # of the tick that stands in where no clock runs any more
_DENOMINATOR = 10**5  # the greatest that a ratio of two delays is taken to have


class Ticks(NamedTuple):
    """Some firings in their order, each after a gap of time that may be 0."""

    gaps: Floats
    clocks: Indices

    @property
    def times(self) -> Floats:
        return np.asarray(np.cumsum(self.gaps, dtype=np.longdouble), float)

    @property
    def length(self) -> float:
        return math.fsum(self.gaps)


class Schedule(NamedTuple):
    """The `opening` ticks come once, and those of the `cycle` then repeat for ever."""

    opening: Ticks
    cycle: Ticks
    states: Mask  # those that are possible as a cycle begins


def has_fixed_instants(chain: Chain) -> bool:
    """Whether every clock is a fixed delay, and no transition at a random time starts one."""
    graph = chain.graph
    are_fixed = (
        isinstance(chain.distributions[c], DeterministicDistribution) for c in graph.clocks
    )
    if not graph.clocks or not all(are_fixed) or chain.speed is not None or graph.varying.any():
        return False
    which, handovers = graph.handovers
    by_rates = (handovers[number] for number in np.unique(which[graph.clock < 0]))
    return not (any(own.aged for own in handovers) or any(own.started for own in by_rates))


def delays_of(chain: Chain) -> dict[int, float]:
    distributions = ((clock, chain.distributions[clock]) for clock in chain.graph.clocks)
    return {clock: float(own.mean()) for clock, own in distributions if own}


def _rational(value: float) -> Fraction:
    """Times are added as fractions, so that a schedule comes back to exactly the same place."""
    simple = Fraction(value).limit_denominator(_DENOMINATOR)
    return simple if math.isclose(simple, value, rel_tol=SAME_INSTANT) else Fraction(value)


class _PossibleStates:
    """How the set of possible states changes. A set is held as bytes, so that it can be a key."""

    def __init__(self, chain: Chain) -> None:
        self.graph = chain.graph
        self.waited, self.fired = cache(self._waited), cache(self._fired)
        self.running = cache(self._running)

    def _running(self, states: bytes) -> list[set[int]]:
        """The sets of clocks that may run together."""
        level, levels = self.graph.levels
        return [set(levels[own]) for own in np.unique(level[np.frombuffer(states, bool)])]

    def _waited(self, states: bytes) -> bytes:
        graph, rates = self.graph, self.graph.clock < 0
        starts = np.flatnonzero(np.frombuffer(states, bool))
        return reachable(graph.size, graph.source[rates], graph.target[rates], starts).tobytes()

    def _fired(self, states: bytes, clock: int) -> tuple[bytes, set[int], set[int]]:
        """The states after a firing, the clocks that keep their ages, and those that start."""
        graph, before = self.graph, np.frombuffer(states, bool)
        taken, (which, handovers) = before[graph.source] & (graph.clock == clock), graph.handovers
        unmoved = before & ~among(graph.source[taken], graph.size)
        used = [handovers[number] for number in np.unique(which[taken])]
        kept = set[int]().union(*self.running(unmoved.tobytes()), *(own.kept for own in used))
        after = unmoved | among(graph.target[taken], graph.size)
        return after.tobytes(), kept, set[int]().union(*(own.started for own in used))

    def first_of(self, states: bytes, due: list[int]) -> int:
        """Which of the clocks that are due together fires first."""
        graph, timers = self.graph, self.graph.space.timers
        first, *others = sorted(due, key=lambda clock: -timers[clock].priority)
        for other in (c for c in others if timers[c].priority == timers[first].priority):
            have_effect = all((~graph.idle[graph.clock == own]).any() for own in (first, other))
            if have_effect and any({first, other} <= own for own in self.running(states)):
                names = f"'{timers[first].name}' and '{timers[other].name}'"
                raise NotExactError(f"the clocks {names} are due together, with equal priorities")
        return first


def schedule_of(chain: Chain, horizon: float = math.inf) -> Schedule:
    """Follow the possible states and the time left on each clock, until both repeat.

    With a finite `horizon`, the schedule need not repeat, and is valid only up to that time.
    """
    graph, possible = chain.graph, _PossibleStates(chain)
    lengths = delays_of(chain)
    unit = max(lengths.values(), default=0) or 1.0
    delays = {clock: _rational(delay / unit) for clock, delay in lengths.items()}
    states, now = among(graph.starts, graph.size).tobytes(), 0.0
    left = {
        clock: delays[clock] - _rational(chain.first_ages.get(clock, 0.0) / unit)
        for clock in set[int]().union(*possible.running(states))
    }
    seen, ticks = dict[tuple[bytes, frozenset[object]], int](), list[tuple[float, int]]()
    while (key := (states, frozenset(left.items()))) not in seen:
        if len(ticks) > MOST_TICKS:
            raise NotExactError(f"the fixed delays do not repeat within {MOST_TICKS:,} firings")
        seen[key], clock = len(ticks), NO_CLOCK
        gap = max(min(left.values(), default=Fraction(1)), Fraction(0))
        states = possible.waited(states) if gap else states
        left = {c: t - gap if t - gap > SAME_SUM else Fraction(0) for c, t in left.items()}
        if left:
            clock = possible.first_of(states, [own for own, time in left.items() if not time])
            states, kept, started = possible.fired(states, clock)
            for other in (own for own in kept & started if left[own] != delays[own]):
                name = graph.space.timers[other].name
                raise NotExactError(f"clock '{name}' may have started at either of two instants")
            left = {own: left[own] for own in kept} | {own: delays[own] for own in started}
        ticks.append((float(gap) * unit, clock))
        if (now := now + ticks[-1][0]) > horizon * (1 + SAME_SUM):
            left = {}
    # The cycle is made to begin where the fewest states are possible.
    first, sets = seen[key], [np.frombuffer(own, bool) for own, _ in seen]
    start = min(range(first, len(ticks)), key=lambda place: sets[place].sum())
    cycle = _ticks(ticks[start:] + ticks[first:start])
    if not cycle.length:
        raise NotExactError("fixed delays of length 0 may follow one another for ever")
    return Schedule(_ticks(ticks[:start]), cycle, sets[start])


def _ticks(pairs: list[tuple[float, int]]) -> Ticks:
    return Ticks(np.array([gap for gap, _ in pairs]), np.array([c for _, c in pairs], int))
