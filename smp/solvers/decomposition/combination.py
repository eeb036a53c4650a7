"""The mean of an expression of independent processes, and how often a condition becomes true."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import NotExactError, listing
from smp.logic.diagrams import Diagram
from smp.rounding import EPSILON
from smp.solvers.decomposition.periodicity import MOST_PERIODS, common_period
from smp.solvers.decomposition.process import (
    STEADY,
    Limit,
    Process,
    When,
    changes_between,
    point_count,
    refuse_unknown,
)
from smp.solvers.decomposition.quadrature import distinct, gauss_rule
from smp.solvers.decomposition.structure_function import StructureFunction
from smp.statespace.measures import Estimate

_MOST_PHASES = 2_000_000  # at which periodic groups are combined


def with_bounds(estimate: Estimate, points: int) -> Floats:
    """The values, and beside them the values plus their errors.

    A diagram's probability is a polynomial with no negative coefficient, so at the second it bounds
    the effect of errors of either sign.
    """
    both = np.empty((len(estimate.value), 2, points))
    both[:, 0], both[:, 1] = estimate.value, estimate.value + estimate.error
    return both.reshape(len(both), -1)


def with_error(both: Floats, steps: int) -> Estimate:
    """The inverse of `with_bounds`, with the rounding of so many steps added."""
    value, bound = np.split(both, 2, axis=-1)
    return Estimate(value, np.abs(bound - value) + 2 * (steps + 1) * EPSILON * value)


class Combination:
    """A structure function, with the process of each group that it reads."""

    def __init__(self, function: StructureFunction, processes: Mapping[int, Process]) -> None:
        self.function, self.processes, self.notes = function, processes, list[str]()
        self.variables = [(processes[group], labels) for group, labels in function.labels.items()]

    @property
    def diagram(self) -> Diagram:
        return self.function.diagram(self.function.top)

    def distributions(self, when: When) -> list[Floats]:
        points = point_count(when)
        return [
            with_bounds(own.probabilities(labels, when), points) for own, labels in self.variables
        ]

    def probability(self, when: When, gate: int | None = None) -> tuple[Estimate, Estimate]:
        """That the condition holds, and that it does not. Each keeps its relative accuracy."""
        diagram = self.diagram if gate is None else self.function.diagram(gate)
        return self._both(diagram, self.distributions(when), point_count(when))

    def _both(
        self, diagram: Diagram, given: list[Floats], points: int
    ) -> tuple[Estimate, Estimate]:
        true, false = (
            with_error(np.zeros(2 * points) + side, len(given))
            for side in diagram.probability(given)
        )
        return Estimate(np.minimum(true.value, 1), true.error), Estimate(
            np.minimum(false.value, 1), false.error
        )

    def mean(self, when: When) -> Estimate:
        given, points = self.distributions(when), point_count(when)
        value, error = np.zeros((2, points))
        for level, gate in self.function.cases.items():
            probability = self._both(self.function.diagram(gate), given, points)[0]
            with np.errstate(invalid="ignore"):
                value = value + np.where(probability.value > 0, level * probability.value, 0)
            error = error + (abs(level) * probability.error if np.isfinite(level) else 0)
        return Estimate(value, error)

    @cached_property
    def _changes(self) -> Indices:
        """Each variable with a class that it can leave, and one that it can then enter."""
        rows = [np.zeros((0, 3), int)]
        for variable, (process, labels) in enumerate(self.variables):
            if len(process.links):
                rows.append(np.insert(changes_between(labels, process.links), 0, variable, axis=1))
        return np.vstack(rows)

    def _changes_that(self, makes_true: bool) -> Indices:
        """The changes that can make the condition true, or else those that can make it false."""
        changes = self._changes
        if not len(changes):
            return changes
        asked = changes if makes_true else changes[:, [0, 2, 1]]
        return np.asarray(changes[self.diagram.can_change([*map(tuple, asked.tolist())])])

    @cached_property
    def can_become_true(self) -> bool:
        return bool(len(self._changes_that(True)))

    @cached_property
    def stays_true(self) -> bool:
        return not len(self._changes_that(False))

    def frequency(self, when: Limit) -> Estimate:
        """How often the condition becomes true: the sum of each change's flow, times the
        probability that the other groups make that change critical (Birnbaum 1969).
        """
        changes, points = self._changes_that(True), point_count(when)
        flows: list[Floats] = [np.zeros((0, 2 * points))]
        for variable in np.unique(changes[:, 0]).tolist():
            process, labels = self.variables[variable]
            own = changes[changes[:, 0] == variable, 1:]
            flows.append(with_bounds(process.flows(labels, own, when), points))
        rates = np.vstack(flows)
        changes, rates = changes[rates.any(axis=1)], rates[rates.any(axis=1)]
        if len(changes):
            rates = rates * self.diagram.critical(
                self.distributions(when), [*map(tuple, changes.tolist())]
            )
        return with_error(rates.sum(axis=0), len(self.variables))

    def first_entry(self) -> Combination:
        """The combination in which the condition holds once it has held at any time.

        That is this one if it stays true. Otherwise each group that can undo it must be in series
        with the rest, and is stopped where it makes the condition true.
        """
        processes, groups = dict(self.processes), list(self.function.labels)
        undoing = self._changes_that(False)
        for variable in np.unique(undoing[:, 0]).tolist():
            process, labels = self.variables[variable]
            is_fatal = ~self.diagram.can_be_false([(variable, k) for k in range(labels.max() + 1)])
            if not is_fatal[undoing[undoing[:, 0] == variable, 1]].all():
                raise NotExactError("its units are repaired")
            processes[groups[variable]] = process.stopped(is_fatal[labels])
        return Combination(self.function, processes) if len(undoing) else self

    @property
    def time_scale(self) -> float:
        return min((process.time_scale for process, _ in self.variables), default=np.inf)

    def breaks(self, end: float) -> Floats:
        times = np.hstack([[], *(process.breaks(end) for process, _ in self.variables)])
        return np.unique(times[(times > 0) & (times < end)])

    def periods(self) -> list[float]:
        return [period for process, _ in self.variables for period in process.periods()]

    def cycle_edges(self) -> dict[float, Floats]:
        edges: dict[float, Floats] = {}
        for process, _ in self.variables:
            for period, own in process.cycle_edges().items():
                edges[period] = distinct(np.append(edges.get(period, own), own))
        return edges

    def long_run(self, curve: Callable[[Limit], Estimate]) -> Estimate:
        """The long-run average of a curve. Periodic groups are averaged over their common cycle."""
        if len(periods := self.periods()) < 2:
            return curve(STEADY)
        refuse_unknown(periods)
        limit, weights, neglected = phases_of(self.cycle_edges())
        if neglected:
            self.notes = [
                f"the periods {listing(f'{period:.10g}' for period in limit.phases)} have no short "
                "common multiple, so they are taken to drift through every relative phase"
            ]
        value, error = (part @ weights[:, None] for part in curve(limit))
        return Estimate(value, error + neglected * np.abs(value))


def phases_of(edges: Mapping[float, Floats]) -> tuple[Limit, Floats, float]:
    """A quadrature rule for the long-run average, and the relative error of what it neglects.

    Periods that have no short common multiple drift through every relative phase, and so are taken
    as independent (Weyl's equidistribution theorem).
    """
    families: list[list[float]] = []
    for period in sorted(edges):
        related = (own for own in families if common_period([*own, period]) < np.inf)
        if (family := next(related, None)) is None:
            if any(common_period([period, other]) < np.inf for own in families for other in own):
                raise NotExactError(f"the common period holds more than {MOST_PERIODS:,} periods")
            families.append(family := [])
        family.append(period)
    phases, weights = dict[float, Floats](), np.ones(1)
    for family in families:
        common = common_period(family)
        repeated = (
            np.add.outer(np.arange(round(common / p)) * p, edges[p]).ravel() for p in family
        )
        times, own = gauss_rule(distinct(np.hstack([*repeated])))
        if len(times) * len(weights) > _MOST_PHASES:
            raise NotExactError(
                "the periods of its groups are too many, and have no common multiple"
            )
        phases = {period: np.repeat(earlier, len(times)) for period, earlier in phases.items()}
        phases |= dict.fromkeys(family, np.tile(times, len(weights)))
        weights = np.outer(weights, own / common).ravel()
    return Limit(phases), weights, (len(families) - 1) / MOST_PERIODS
