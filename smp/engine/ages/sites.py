"""The sites that a chain can reach, and the ways from each to the next.

There are no integrals here. Variables are followed as symbols, to learn which are constant and
which keep a fixed difference, since each axis that is saved makes the problem far smaller.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smp.arrays import Mask
from smp.engine.ages.clocks import Clocks
from smp.engine.regeneration.points import clock_names, refusal
from smp.errors import NotExactError
from smp.rounding import MARGIN, SAME_SUM
from smp.statespace.ages import value_of
from smp.statespace.space import Formula
from smp.statespace.thresholds import copied_clock

AGE, LAST, READ = range(3)  # the kinds of variable
GONE = -1  # in place of a site, beyond the states that are followed
MOST_AXES = 2
_MOST_SITES = 2000
_MOST_STATES_IN_FLIGHT = 60
_MOST_VISITS = 20_000  # states, summed over the flights


class Variable(NamedTuple):
    kind: int
    clock: int


class Known(NamedTuple):
    """A value as `offset` plus an unknown, which is None for a constant."""

    unknown: Hashable
    offset: float
    source: Variable | Formula | None = None  # what gives its number as a flight ends


AxisKey = tuple[tuple[Variable, float], ...]  # its variables and their offsets, the first being 0


class Exit(NamedTuple):
    """Transitions that are set off alike, and land alike on the axes of their targets."""

    clock: int  # -1 for a rate
    atom: int | None  # which of the clock's atoms; None for any instant
    sources: tuple[Variable | Formula, ...]
    axes: tuple[AxisKey, ...]


@dataclass
class Site:
    state: int
    values: dict[Variable, Known]  # the unknowns are the numbers of the axes
    axes: tuple[AxisKey, ...]
    states: list[int] = field(default_factory=list)  # that a flight visits, this one first
    within: list[int] = field(default_factory=list)  # the transitions among them
    leaving: list[int] = field(default_factory=list)
    exits: dict[Exit, dict[int, list[int]]] = field(
        default_factory=dict
    )  # target site: transitions


class Atlas:
    """The sites until `alive` is left, and the probability of each at time 0."""

    def __init__(self, clocks: Clocks, alive: Mask | None = None) -> None:
        self.clocks, self.chain, self.graph = clocks, clocks.chain, clocks.graph
        self.alive = np.ones(self.graph.size, bool) if alive is None else alive
        self.sites: list[Site] = []
        self.ages = 0  # the most unknowns in one flight
        self.running = 0  # the most of them that grow
        self._numbers: dict[Hashable, int] = {}
        self._constants: dict[str, float] = {}
        self.first: dict[int, float] = {}
        for state, share in zip(self.graph.starts.tolist(), self.chain.initial.tolist()):
            values = {
                Variable(AGE, clock): Known(None, self.chain.first_ages.get(clock, 0.0))
                for clock in clocks.speeds(state)
            }
            number = self._enter(state, values, 0)[0]
            self.first[number] = self.first.get(number, 0.0) + share
        visits = 0
        for site in self.sites:  # which grows
            self._survey(site)
            visits += len(site.states)
            if len(self.sites) > _MOST_SITES or visits > _MOST_VISITS:
                raise self._too_many()
        self.axes = list(dict.fromkeys(key for site in self.sites for key in site.axes))
        self.dimension = max((len(site.axes) for site in self.sites), default=0)

    def _too_many(self) -> NotExactError:
        fixed = [clock for clock, atoms in self.clocks.atoms.items() if atoms.any()]
        if len({site.state for site in self.sites}) < len(self.sites) / 10 and fixed:
            names = clock_names(self.graph, fixed)
            return NotExactError(f"the fixed times of the clocks {names} fall in too many phases")
        return NotExactError(
            f"following ages through {self.graph.size:,} states would take too long"
        )

    def _snapped(self, value: float) -> float:
        """One number for all that differ from it by rounding."""
        return self._constants.setdefault(f"{value:.11e}", value)

    def _enter(
        self, state: int, values: dict[Variable, Known], transition: int
    ) -> tuple[int, tuple[Variable | Formula, ...]]:
        """The site of a state with these values, and the source of each of its axes."""
        if not self.alive[state]:
            return GONE, ()
        groups: dict[Hashable, list[Variable]] = {}
        for variable in sorted(values):
            groups.setdefault(values[variable].unknown, []).append(variable)
        own = {v: Known(None, self._snapped(values[v].offset)) for v in groups.pop(None, [])}
        axes, sources = [], []
        for axis, group in enumerate(groups.values()):
            group.sort(key=lambda variable: values[variable].offset)
            _, least, source = values[group[0]]
            assert source is not None
            own |= {v: Known(axis, self._snapped(_gap(values[v].offset, least))) for v in group}
            axes.append(tuple((variable, own[variable].offset) for variable in group))
            sources.append(source)
        if len(axes) > MOST_AXES:
            names = clock_names(self.graph, sorted({v.clock for key in axes for v, _ in key}))
            reason = (
                f"{len(axes)} ages pass {self.graph.transition_name(transition)}, those of {names}"
            )
            raise refusal(
                self.graph, transition, f"{reason}, and only {MOST_AXES} can be carried over"
            )
        key = state, tuple(sorted(own.items()))
        if key not in self._numbers:
            self._numbers[key] = len(self.sites)
            self.sites.append(Site(state, own, tuple(axes)))
        return self._numbers[key], tuple(sources)

    def _disturbs_nothing(self, transition: int) -> bool:
        graph, clocks = self.graph, self.clocks
        source, target = int(graph.source[transition]), int(graph.target[transition])
        ends = np.append(clocks.transitions(source), clocks.transitions(target))
        return bool(
            graph.clock[transition] < 0
            and self.alive[target]
            and clocks.speeds(source) == clocks.speeds(target)
            and not graph.handover(transition).started
            and not (graph.varying[ends] & (graph.clock[ends] < 0)).any()
            and (graph.clock[ends] >= 0).any()
        )

    def _survey(self, site: Site) -> None:
        graph, clocks = self.graph, self.clocks
        site.states.append(site.state)
        is_hurried = any(self.is_overdue(site, clock) for clock in clocks.speeds(site.state))
        for state in site.states:  # which grows
            for transition in clocks.transitions(state).tolist():
                stays = not is_hurried and self._disturbs_nothing(transition)
                (site.within if stays else site.leaving).append(transition)
                if stays and graph.target[transition] not in site.states:
                    site.states.append(int(graph.target[transition]))
            if len(site.states) > _MOST_STATES_IN_FLIGHT:
                raise self._too_many()
        unknowns = {own.unknown for v, own in self._after(site, -1, None).items() if v.kind != READ}
        self.ages = max(self.ages, len(unknowns - {None}))
        speeds = clocks.speeds(site.state).items()
        growing = {(site.values[Variable(AGE, c)].unknown, speed) for c, speed in speeds if speed}
        self.running = max(self.running, len(growing))
        for clock in dict.fromkeys(graph.clock[site.leaving].tolist()):
            for atom, age in self._endings(site, clock, is_hurried):
                before = self._after(site, clock, age)
                for transition in (a for a in site.leaving if graph.clock[a] == clock):
                    after = self._across(transition, before)
                    target, sources = self._enter(int(graph.target[transition]), after, transition)
                    way = Exit(clock, atom, sources, self.sites[target].axes if sources else ())
                    site.exits.setdefault(way, {}).setdefault(target, []).append(transition)

    def is_overdue(self, site: Site, clock: int) -> bool:
        """Whether a clock is sure to fire as soon as the site is entered."""
        (unknown, age, _), distribution = (
            site.values[Variable(AGE, clock)],
            self.chain.distributions[clock],
        )
        if distribution is None or unknown is not None or not self.clocks.speeds(site.state)[clock]:
            return False
        is_spent = self.clocks.hazard_at(clock, distribution, np.array(age)) == np.inf
        return (age > 0 or distribution.has_atoms) and bool(is_spent)

    def _endings(
        self, site: Site, clock: int, is_hurried: bool
    ) -> Iterator[tuple[int | None, float | None]]:
        """The ways in which a clock can fire: an atom and its age, or None for any instant.

        A clock that is overdue fires at the atom numbered -1.
        """
        distribution = self.chain.distributions[clock] if clock >= 0 else None
        if distribution is None:
            if clock >= 0 or not is_hurried:
                yield None, None
            return
        unknown, age, _ = site.values[Variable(AGE, clock)]
        if self.is_overdue(site, clock):
            ages = {-1: age}
        else:
            if (distribution.has_density and not is_hurried) or (
                unknown is not None and clock in self.clocks.outrun
            ):
                yield None, None
            atoms = enumerate(self.clocks.atoms[clock].tolist())
            ages = {k: a for k, a in atoms if _gap(a, age) > 0 or not age or unknown is not None}
        yield from ((k, age) for k, age in ages.items() if self._can_win(site, clock, age))

    def _can_win(self, site: Site, clock: int, age: float) -> bool:
        """False if another clock is sure to fire before this one reaches an age."""
        rank, speeds = self.clocks.rank, self.clocks.speeds(site.state)
        for (kind, other), (unknown, then, _) in self._after(site, clock, age, False).items():
            distribution, now = self.chain.distributions[other], site.values[Variable(kind, other)]
            if (
                kind == AGE
                and other != clock
                and speeds[other]
                and distribution
                and unknown is None
            ):
                at = np.array(then)
                is_due = distribution.mass(at) > 0 or (now.unknown is None and then == now.offset)
                if distribution.cumulative_hazard(at) == np.inf and not (
                    is_due and rank[clock] < rank[other]
                ):
                    return False
        return True

    def _after(
        self, site: Site, clock: int, age: float | None, loosely: bool = True
    ) -> dict[Variable, Known]:
        """The variables as a flight ends: when `clock` reaches `age`, or else at any instant."""
        speeds, found = self.clocks.speeds(site.state), {}
        for variable, (unknown, offset, _) in site.values.items():
            speed = speeds[variable.clock] if variable.kind == AGE else 0.0
            if age is not None and speed:
                leader, began, _ = site.values[Variable(AGE, clock)]
                run = _gap(age, began) * (speed / speeds[clock])
                if leader is None and not run:
                    speed = 0.0
                elif unknown == leader and (leader is None or speed == speeds[clock]):
                    value = age if variable.clock == clock else _gap(offset, -run)
                    is_kept = (
                        not loosely
                        or variable.clock == clock
                        or self._is_pointed(variable.clock, value)
                    )
                    found[variable] = Known(None if is_kept else ("at", value), value, variable)
                    continue
            moved = None if unknown is None and not speed else (unknown, speed)
            found[variable] = Known(moved, offset, variable)
        return found

    def _is_pointed(self, clock: int, age: float) -> bool:
        """Whether the exact age matters. Any other goes on an axis, or there might be no end."""
        latest = np.append(self.clocks.atoms[clock], self.clocks.thresholds[clock]).max(initial=0)
        return bool(age <= latest * (1 + MARGIN))

    def _given(self, clock: int, formula: Formula, before: dict[Variable, Known]) -> Known:
        """The age that a formula gives to a clock."""
        nothing, copied = Known(None, 0.0), copied_clock(self.chain, formula)
        reads = {c: before.get(Variable(AGE, c), nothing) for c in self.clocks.read_by(formula)}
        if all(known.unknown is None for known in reads.values()):
            age = float(value_of(self.chain, formula, lambda read: reads[read].offset))
            if 0 <= age < np.inf and (not reads or self._is_pointed(clock, age)):
                return Known(None, age)
        elif copied is not None and self.chain.first_ages.get(copied, 0) >= 0:
            return reads[copied]
        return Known((formula.text, formula.bound), 0.0, formula)

    def _across(self, transition: int, before: dict[Variable, Known]) -> dict[Variable, Known]:
        """The variables after a transition."""
        graph, clocks = self.graph, self.clocks
        handover, kind = graph.handover(transition), graph.kinds[graph.kind[transition]]
        target, given = int(graph.target[transition]), dict(kind.ages)
        after = {
            v: known for v, known in before.items() if v.kind != LAST and v.clock in handover.kept
        }
        for clock in handover.started:
            age = self._given(clock, given[clock], before) if clock in given else Known(None, 0.0)
            after[Variable(AGE, clock)] = age
        lasts = {v.clock: known for v, known in before.items() if v.kind == LAST}
        if kind.clock >= 0:
            lasts[kind.clock] = before[Variable(AGE, kind.clock)]
        for reader, read in clocks.reads.items():
            if clocks.speeds(target).get(reader) and Variable(READ, reader) not in after:
                if read not in lasts:
                    raise clocks.refusal(reader, "may read a length before there is one")
                after[Variable(READ, reader)] = lasts[read]
        waiting = [read for read, states in clocks.awaited.items() if states[target]]
        return after | {Variable(LAST, read): lasts[read] for read in waiting if read in lasts}


def _gap(later: float, earlier: float) -> float:
    gap = later - earlier
    return 0.0 if abs(gap) <= SAME_SUM * abs(later) else gap
