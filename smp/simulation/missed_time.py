"""The time that a run may have missed, because what takes long is rare.

The spread between groups shows only what has happened. A repair that waits ten years once in a
million times can carry the mean and not turn up at all. The model says how long such things would
take, so intervals are widened by a few of them until enough have been seen.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.distributions.base import Distribution
from smp.linalg.connectivity import reachable, sparse_matrix
from smp.linalg.dense import resolvent
from smp.rounding import EPSILON
from smp.simulation.jackknife import RULE_OF_THREE
from smp.simulation.models.base import SimulationModel
from smp.simulation.models.listed import ListedModel, typical_weights
from smp.simulation.models.unlisted import UnlistedModel

_ENOUGH = 20  # sightings, past which the spread between groups can be trusted to show a thing
_MOST_STATES = 300  # seldom visited ones that are followed, the nearest first
_AGES = 2000  # the points at which a distribution's tail is summed
_NEVER = 1e140  # a time that stands for "for ever", and can still be squared
_MOST_STATES_FOLLOWED = 3000  # in which a clock runs; past this, its tail takes the worst of them
_SAME_AGE = 1.0  # the logarithms of two ages that are near enough to share an answer
_LEAST_DISCOUNT = 1e-10  # beside the fastest rate, for a sparse solve to keep its digits


class _Tail(NamedTuple):
    """The longest runs of a clock, which may have been missed."""

    clock: int
    states: Indices  # where it can run long
    time: float  # that they would add
    age: float  # its mean age during that time
    visits: Floats  # to each of the states so far


class MissedTime:
    """For runs that are confined to the states `within`; `pace` stands in for an unknown mean."""

    def __init__(self, sim_model: ListedModel, within: Mask, pace: float) -> None:
        self.sim_model = sim_model
        self.chain, self.graph, self.within = sim_model.chain, sim_model.graph, within
        chain, graph = self.chain, self.graph
        means = [
            float(distribution.mean()) if distribution else pace
            for distribution in chain.distributions
        ]
        lengths = np.append(np.maximum(means, EPSILON * pace), 1.0)
        # Every clock is taken as exponential, which is near enough to size an allowance.
        self.rates = typical_weights(chain, pace) / lengths[graph.clock] * ~graph.idle
        self.stays: list[tuple[Indices, Floats]] = []  # states, and (case, state) times in them
        self.tails: list[_Tail] = []
        self.squares = 0.0
        self.is_cut = False  # whether the seldom visited states were too many to follow
        self._occupancies: dict[tuple[int, int], Floats] = {}

    def update(self, visits: Floats, counts: Floats, *, usual: Mask | None = None) -> None:
        """Take in the visits to the user's states, and the firings of each counter, so far.

        The `usual` states need no allowance; by default they are those that were often visited.
        """
        graph = self.graph
        by_transition = self.sim_model.firings_by_event(counts)[graph.event + 1]
        visits = np.minimum(visits[graph.owner], sums_by(graph.source, by_transition, graph.size))
        often = (visits >= _ENOUGH) & (True if usual is None else usual)
        self.stays, self.tails, self.squares = self._excursions(often), [], 0.0
        for clock, (states, ages, survival) in self._tables.items():
            own = np.flatnonzero((graph.clock == clock) & ~graph.idle)
            fired = by_transition[own[np.unique(graph.event[own], return_index=True)[1]]].sum()
            missed = missed_at(min(fired, visits[states].sum()), survival)
            time, squares = float(missed @ np.diff(ages)), float(missed @ np.diff(ages**2))
            if time:
                self.tails.append(_Tail(clock, states, time, squares / 2 / time, visits[states]))
            self.squares += squares
        self.squares += sum(
            2 * times.sum(axis=1).max() ** 2 / RULE_OF_THREE for _, times in self.stays
        )

    @property
    def time(self) -> float:
        """All that may have been missed."""
        excursions = sum(float(times.sum(axis=1).max()) for _, times in self.stays)
        return excursions + sum(tail.time for tail in self.tails)

    def pull(self, gaps: Floats, seen: float) -> float:
        """How far that could move an average over the time `seen`, from which the user's states
        differ by `gaps`."""
        gaps = np.abs(gaps)[self.graph.owner]
        pulls = [
            (times @ gaps[states] / (seen + times.sum(axis=1))).max()
            for states, times in self.stays
        ]
        for tail in self.tails:
            own = gaps[tail.states]
            is_large = len(own) > _MOST_STATES_FOLLOWED
            gap = own.max() if is_large or not np.ptp(own) else self._spent_in(tail) @ own
            pulls.append(tail.time * gap / (seen + tail.time))
        return float(sum(pulls))

    def _spent_in(self, tail: _Tail) -> Floats:
        """How the time is shared among a clock's states while it runs on past its usual age.

        The other clocks go on meanwhile. So a long repair lets more units fail, while a long life
        leaves the system about as available as ever.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        key = tail.clock, round(np.log(tail.age) / _SAME_AGE)
        if key not in self._occupancies:
            graph, count = self.graph, len(tail.states)
            place = np.full(graph.size, -1)
            place[tail.states] = np.arange(count)
            source, target = place[graph.source], place[graph.target]
            own = (graph.clock != tail.clock) & (source >= 0) & (target >= 0) & (source != target)
            moves = sparse_matrix(self.rates[own], target[own], source[own], (count, count))
            outflow = sums_by(source[own], self.rates[own], count)
            discount = max(1 / tail.age, _LEAST_DISCOUNT * outflow.max())
            times = splu((diags_array(outflow + discount) - moves).tocsc()).solve(tail.visits + 1)
            self._occupancies[key] = np.abs(times) / np.abs(times).sum()
        return self._occupancies[key]

    def _excursions(self, often: Mask) -> list[tuple[Indices, Floats]]:
        """The mean times in the seldom visited states, from each way into them."""
        graph, seldom = self.graph, self.within & ~often
        entries = np.union1d(graph.target[often[graph.source]], graph.starts)
        entries = states = entries[seldom[entries]][:_MOST_STATES]
        while len(states) < _MOST_STATES:
            onward = graph.target[np.isin(graph.source, states)]
            if not len(new := np.setdiff1d(onward[seldom[onward]], states)):
                break
            states = np.append(states, new)[:_MOST_STATES]
        self.is_cut = len(states) == _MOST_STATES
        if not len(states):
            return []
        place = np.full(graph.size, len(states))
        place[states] = np.arange(len(states))
        transitions = np.flatnonzero(place[graph.source] < len(states))
        rates = np.zeros((len(states), len(states) + 1))
        np.add.at(
            rates,
            (place[graph.source[transitions]], place[graph.target[transitions]]),
            self.rates[transitions],
        )
        with np.errstate(all="ignore"):
            times = resolvent(rates[:, :-1], rates[:, -1] + 1 / _NEVER)[: len(entries)]
        return [(states, RULE_OF_THREE * times)]

    @cached_property
    def _tables(self) -> dict[int, tuple[Indices, Floats, Floats]]:
        """For each clock that runs here: where it can run long, and its survival at some ages."""
        found = {}
        for clock in self.graph.clocks:
            distribution, (states, longest) = self.chain.distributions[clock], self._holding(clock)
            if distribution is not None and len(states):
                ages = ages_of(distribution, longest)
                found[clock] = states, ages, distribution.survival(ages)
        return found

    def _holding(self, clock: int) -> tuple[Indices, float]:
        """The states in which a clock may run on and on, and roughly how long others let it."""
        graph = self.graph
        runs = np.unique(
            graph.source[(graph.clock == clock) & ~graph.idle & self.within[graph.source]]
        )
        which, handovers = graph.handovers
        others = np.isin(graph.source, runs) & (graph.clock != clock)
        kept = np.array([clock in handover.kept for handover in handovers])[which]
        kept &= others & self.within[graph.target]
        cut = graph.source[others & ~kept]
        held = runs[~reachable(graph.size, graph.target[kept], graph.source[kept], cut)[runs]]
        if len(held) or not len(runs):
            return held, np.inf
        rivals = sums_by(graph.source[others], self.rates[others], graph.size)[runs]
        return runs, float((RULE_OF_THREE / (rivals + 1 / _NEVER)).sum())


class MissedTails:
    """The same where states are not listed, for the tails of the distributions that have fired
    often.
    """

    def __init__(self, sim_model: UnlistedModel) -> None:
        self.sim_model, self.time, self.squares = sim_model, 0.0, 0.0
        self.in_lives = 0.0  # the part of that time by which units may last longer

    def update(self, visits: Floats, counts: Floats) -> None:
        distributions, own = (
            self.sim_model.distributions.distributions,
            self.sim_model.distribution_of_event,
        )
        firings = sums_by(
            own + 1, self.sim_model.firings_by_event(counts)[1:], len(distributions) + 1
        )[1:]
        self.time = self.squares = self.in_lives = 0.0
        for clock, (distribution, fired) in enumerate(zip(distributions, firings)):
            if distribution and fired >= _ENOUGH and distribution.rate() is None:
                ages = ages_of(distribution, np.inf)
                missed = missed_at(fired, distribution.survival(ages))
                self.time += (time := float(missed @ np.diff(ages)))
                self.in_lives += time * self.sim_model.is_life(clock)
                self.squares += float(missed @ np.diff(ages**2))


def missed_time_within(sim_model: SimulationModel, states: Mask | None) -> MissedTime | MissedTails:
    """For runs from the start. `states` are those that they keep to, where states are listed."""
    if isinstance(sim_model, ListedModel) and states is not None:
        return MissedTime(sim_model, states, sim_model.distributions.pace)
    assert isinstance(sim_model, UnlistedModel)
    return MissedTails(sim_model)


def missed_at(draws: float, survival: Floats) -> Floats:
    """How many draws may have been missed that go on past each age but the last."""
    expected = draws * survival[:-1]
    return np.where(expected < _ENOUGH, np.minimum(expected, RULE_OF_THREE), 0)


def ages_of(distribution: Distribution, longest: float) -> Floats:
    outline = distribution.outline()
    marks = np.append(outline.anchors + outline.offsets, outline.end)
    end = min(float(outline.end[0]), longest, _NEVER)
    if not end > 0:
        return np.zeros(1)
    first = max(marks[marks > 0].min(initial=end), 1 / _NEVER)
    return np.append(0, np.geomspace(min(first, end) / _AGES, end, _AGES))
