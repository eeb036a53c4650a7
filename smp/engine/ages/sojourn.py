"""The course of a sojourn from many points of a mode at once: its variables, clocks and chances."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.distributions.base import Distribution, SeparateDistributions
from smp.engine.ages.axes import ladder, panels_of
from smp.engine.ages.clocks import Clocks, median_of
from smp.engine.ages.modes import AGE, READ, ClockVariable, Mode
from smp.engine.kernel.mesh import gauss
from smp.engine.transient.piecewise import legendre
from smp.linalg.exponential import propagate
from smp.rounding import LONGEST, MARGIN, SAME_SUM
from smp.statespace.ages import value_of
from smp.statespace.space import Formula
from smp.statespace.thresholds import is_rough_at_zero

_TABLE_NODES = 14
_MOST_SEPARATE_DISTRIBUTIONS = 300
_ENDLESS = 1e30  # times its scale: how long a rate that varies is followed, if nothing else ends it
_BROKEN_POWER = 0.3  # the one that is assumed of a formula which is rough at age 0


class RunningClock:
    """A clock that can fire, at its age in each row. Times are (row, instant)."""

    def __init__(
        self,
        clocks: Clocks,
        clock: int,
        distribution: Distribution,
        which: Indices,
        age: Floats,
        speed: float,
    ) -> None:
        self.clock, self.distributions, self.which, self.age, self.speed = (
            clock,
            distribution,
            which,
            age,
            speed,
        )
        hazard = clocks.hazard_at(clock, distribution.take(which), age[:, None])[:, 0]
        self.is_due: Mask = hazard == np.inf
        self.is_new: Mask = age == 0  # an atom at 0 is then still to come
        self.spent = np.where(self.is_due | self.is_new, 0.0, hazard)

    def _at(self, rows: Indices, times: Floats) -> tuple[Distribution, Floats]:
        return self.distributions.take(self.which[rows]), self.age[rows, None] + self.speed * times

    def hazard(self, rows: Indices, times: Floats) -> Floats:
        """Summed over the sojourn, these times included."""
        distribution, ages = self._at(rows, times)
        return np.asarray(
            np.maximum(distribution.cumulative_hazard(ages) - self.spent[rows, None], 0)
        )

    def density(self, rows: Indices, times: Floats) -> Floats:
        distribution, ages = self._at(rows, times)
        return np.asarray(
            self.speed * np.exp(distribution.log_density(ages) + self.spent[rows, None])
        )

    def mass(self, rows: Indices, times: Floats) -> Floats:
        """The chance that it is due at exactly these times."""
        distribution, ages = self._at(rows, times)
        is_now = self.speed * times <= SAME_SUM * np.abs(ages)
        if not distribution.has_atoms:
            return np.asarray(1.0 * (is_now & self.is_due[rows, None]))
        mass = distribution.mass(ages) * np.exp(np.minimum(self.spent[rows, None], 700))
        return np.where(self.is_due[rows, None], is_now, mass * (~is_now | self.is_new[rows, None]))

    def until(self, ages: Floats) -> Floats:
        """The times at which it reaches some ages, which have a row for each distribution."""
        ages = ages[self.which] if len(ages) > 1 else ages
        return np.asarray((ages - self.age[:, None]) / self.speed)

    @cached_property
    def breaks(self) -> Floats:
        return self.distributions.breaks(float(self.distributions.outline().end.max()))


class SojournChain:
    """What the sojourns from one mode share: the chain of the states that they visit."""

    def __init__(self, clocks: Clocks, mode: Mode) -> None:
        self.clocks, self.mode = clocks, mode
        graph, weight, size = clocks.graph, clocks.chain.weight, len(mode.states)
        self.place = {state: place for place, state in enumerate(mode.states)}
        self.moves, self.leaks = np.zeros((size, size)), np.zeros(size)
        self.varying: list[int] = []
        for transition in mode.within:
            self.moves[
                self.place[graph.source[transition]], self.place[graph.target[transition]]
            ] += weight[transition]
        for transition in mode.leaving:
            if graph.clock[transition] < 0 and graph.varying[transition]:
                self.varying.append(transition)
            elif graph.clock[transition] < 0:
                self.leaks[self.place[graph.source[transition]]] += weight[transition]
        np.fill_diagonal(self.moves, 0)
        self.fastest = float((self.leaks + self.moves.sum(axis=1)).max())
        self.slowest = float(self.leaks.min())
        self._table: tuple[Floats, Floats] | None = None

    def occupancy(self, times: Floats, shortest: float) -> Floats:
        """(row, instant, state): the chance of each state, were there only constant rates."""
        if len(self.leaks) == 1:
            return np.asarray(np.exp(-self.slowest * times)[..., None])
        if self._table is None or self._table[0][-1] < times.max(initial=0):
            edges = np.append(
                0, ladder(shortest / 16, max(16 * times.max(initial=0), shortest), 2.0)
            )
            rule, first = gauss(_TABLE_NODES), np.eye(len(self.leaks))[0]
            at = edges[:-1, None] + np.outer(np.diff(edges), rule.nodes)
            values = propagate(first, self.moves, self.leaks - self.slowest, at.ravel())[0]
            self._table = edges, rule.to_series.T @ values.reshape(*at.shape, -1)
        edges, table = self._table
        flat, values = times.ravel(), np.zeros((times.size, len(self.leaks)))
        panel = panels_of(edges, flat)
        shapes = legendre((flat - edges[panel]) / np.diff(edges)[panel], _TABLE_NODES).T
        for own in np.flatnonzero(np.bincount(panel)):
            chosen = np.flatnonzero(panel == own)
            values[chosen] = shapes[chosen] @ table[own]
        values[flat == 0] = np.eye(len(self.leaks))[0]
        values = np.maximum(values, 0) * np.exp(-self.slowest * flat)[:, None]
        return np.reshape(values, (*times.shape, len(self.leaks)))


class Sojourn:
    """From each of some points (row, axis) of a mode."""

    def __init__(self, route: SojournChain, points: Floats) -> None:
        self.route, self.clocks, self.count = route, route.clocks, len(points)
        clocks, mode = route.clocks, route.mode
        self.speeds = clocks.speeds(mode.state)
        self.start = {
            variable: offset + (points[:, axis] if isinstance(axis, int) else np.zeros(len(points)))
            for variable, (axis, offset, _) in mode.values.items()
        }
        firing = [c for c, speed in self.speeds.items() if speed and c not in clocks.silent]
        self.runners = [
            self._runner(clock) for clock in sorted(firing, key=clocks.rank.__getitem__)
        ]

    def _runner(self, clock: int) -> RunningClock:
        distribution, which = self.clocks.chain.distributions[clock], np.zeros(self.count, int)
        if distribution is None:
            lengths, which = np.unique(self.start[ClockVariable(READ, clock)], return_inverse=True)
            distribution = self.clocks.distribution(clock, lengths)
            if (
                isinstance(distribution, SeparateDistributions)
                and self.count > _MOST_SEPARATE_DISTRIBUTIONS
            ):
                raise self.clocks.refusal(
                    clock, "needs a distribution built anew for each last(...)"
                )
        age = self.start[ClockVariable(AGE, clock)]
        return RunningClock(self.clocks, clock, distribution, which, age, self.speeds[clock])

    def value(self, source: ClockVariable | Formula, rows: Indices, times: Floats) -> Floats:
        if isinstance(source, Formula):
            found = value_of(
                self.clocks.chain, source, lambda c: self.value(ClockVariable(AGE, c), rows, times)
            )
            return np.asarray(found + 0 * times)
        if source not in self.start:
            return 0 * times
        speed = self.speeds[source.clock] if source.kind == AGE else 0.0
        return np.asarray(self.start[source][rows, None] + speed * times)

    def ages(self, row: int, time: float) -> dict[int, float]:
        return {
            c: float(self.start[ClockVariable(AGE, c)][row] + v * time)
            for c, v in self.speeds.items()
        }

    def weight(self, transition: int, rows: Indices, times: Floats) -> Numbers:
        """A transition's rate or share, with what is out of bounds taken as 0."""
        graph, weight = self.clocks.graph, self.clocks.chain.weight[transition]
        for formula in graph.kinds[graph.kind[transition]].varies:
            weight = weight * np.nan_to_num(self.value(formula, rows, times), posinf=0).clip(min=0)
        return weight

    def varying_rate(self, rows: Indices, times: Floats) -> Floats:
        return np.asarray(sum(self.weight(a, rows, times) for a in self.route.varying))

    @cached_property
    def _medians(self) -> list[Floats]:
        known = self.clocks.medians
        return [
            np.array([known[own.clock]]) if own.clock in known else median_of(own.distributions)
            for own in self.runners
        ]

    @cached_property
    def shortest(self) -> float:
        """The shortest time scale."""
        graph, route = self.clocks.graph, self.route
        scales = [float(m.min()) / own.speed for m, own in zip(self._medians, self.runners)]
        scales += [self.clocks.rate_scales[graph.kind[transition]] for transition in route.varying]
        scales += [1 / route.fastest] if route.fastest else []
        return min((scale for scale in scales if scale > 0), default=1.0)

    @cached_property
    def longest(self) -> float:
        """A time by which all but a vanishing share of these sojourns have ended."""
        ends = [745 / self.route.slowest if self.route.slowest else _ENDLESS * self.shortest]
        for own in self.runners:
            oldest = max(
                float(own.distributions.outline().reach.max()), float(np.abs(own.age).max())
            )
            is_bounded = not own.distributions.outline().offsets.size and own.age.min() >= 0
            ends.append((1.01 if is_bounded else 100) * oldest / own.speed)
        return min(*ends, LONGEST) or self.shortest

    def first_cuts(self, least_mass: float, ratio: float) -> Floats:
        """Times (row, cut) between which all is smooth, graded towards any that is singular.

        The grading stops where a distribution has no more than `least_mass` left to give.
        """
        graph, cuts, finest = self.clocks.graph, [], 1.0
        for own, median in zip(self.runners, self._medians):
            cuts.append(own.until(own.breaks))
            anchors, offsets, *_ = own.distributions.outline()
            if not offsets.size:
                continue
            # Near its origin a distribution is a power, whose exponent two of its quantiles show.
            place = offsets.argmin(axis=1)[:, None]
            origin, least = (np.take_along_axis(part, place, 1) for part in (anchors, offsets))
            size = np.maximum(median[:, None] - origin, least)
            depth = float((least / size).min())
            if depth < 1 / ratio**2:
                depth = max(
                    depth ** (np.log(least_mass) / np.log(1e-14)), SAME_SUM * bool(origin.any())
                )
            cuts.append(own.until(anchors + np.maximum(offsets, depth * size)))
            if origin.any():
                cuts.append(own.until(origin + size * ladder(depth, 1, ratio)))
            end = own.breaks[:, -1:]
            if not own.distributions.survival(
                end
            ).any():  # a density may be singular at its end too
                cuts.append(own.until(end - (end - origin) * ladder(MARGIN, 1 / ratio**2, ratio)))
            finest = min(finest, depth if (origin == 0).any() else 1)
        for clock, speed in self.speeds.items():
            ages, spikes = self.clocks.thresholds[clock], self.clocks.spikes.get(clock)
            if speed and spikes:
                ages = np.append(ages, spikes.cuts)
                finest = min(finest, spikes.earliest / (speed * ratio * self.shortest))
            if speed and len(ages):
                cuts.append((ages - self.start[ClockVariable(AGE, clock)][:, None]) / speed)
        for transition in self.route.varying:
            is_rough = any(map(is_rough_at_zero, graph.kinds[graph.kind[transition]].varies))
            finest = min(finest, least_mass ** (1.5 / _BROKEN_POWER) if is_rough else 1 / ratio)
        steps = ladder(max(finest * self.shortest, 1 / LONGEST), self.longest, ratio)
        cuts.append(np.append(0, steps)[None])
        return np.hstack([np.broadcast_to(part, (self.count, part.shape[1])) for part in cuts])
