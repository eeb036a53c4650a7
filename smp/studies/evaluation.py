"""Measures at many parameter values, solved in batches wherever points share a graph."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Array
from smp.engine.kernel.means import Uneven
from smp.engine.regeneration.stages import exact_form
from smp.errors import AccuracyError, ModelError, NotExactError, nearest
from smp.expressions.syntax import clean_name, parse
from smp.model.model import Model
from smp.model.parts import BUILT_IN_MEASURES
from smp.model.validation import check_measure
from smp.rounding import MARGIN
from smp.simulation.effort import LEAST_BUDGET, Effort, Size
from smp.solvers.exact import WARN_ABOVE, Exact, classify
from smp.solvers.long_run import checked_method, refused
from smp.statespace.binding import bind, compiled
from smp.statespace.graph import Chain
from smp.statespace.measures import Quantity
from smp.statespace.slips import slips_in

BATCH = 100
_MOST_STATES_IN_BATCH = 100

Point = Mapping[str, float | str]


class Row(NamedTuple):
    """The wanted measures at one point, or NaN and the reason."""

    values: Array
    errors: Array
    method: str = ""
    failure: str = ""
    notes: tuple[str, ...] = ()
    replicates: Array | None = None  # of a simulation, for paired comparisons
    quantities: dict[Quantity, tuple[float, float]] | None = None  # values and errors, if itemised


def with_measures(model: Model, texts: Iterable[str]) -> tuple[Model, list[str]]:
    """A model with each text (a name or an expression) as a measure; and their names."""
    compiled(model)
    known, names, extended = [*BUILT_IN_MEASURES, *model.measures], [], model
    for text in texts:
        name = clean_name(text)
        if name not in known:
            node = parse(name)
            if node.kind == "name" and name not in model.parameters:
                raise ModelError(f"the model has no measure '{name}'; {nearest(name, known)}")
            check_measure(model, node)
            extended = copy.copy(extended)
            name = f"({name})" if name in model.parameters else name
            extended.measures = {**extended.measures, name: name}
        names.append(name)
    return extended, names


@dataclass
class Evaluator:
    """Called with points, it gives a row for each. It can be sent to another process."""

    model: Model
    settings: Mapping[str, float | str]
    names: Sequence[str]
    method: str
    effort: Effort
    max_states: int
    plan: list[Size] | None = None  # fixed sizes, which make the random numbers common
    batch: int = BATCH  # the most points that are solved together
    itemised: bool = False  # whether exact rows also hold what their measures are made of

    def __post_init__(self) -> None:
        checked_method(self.method)
        compiled(self.model).scope(self.settings)

    @property
    def scope(self) -> dict[str, float]:
        return compiled(self.model).scope(self.settings)

    def chain(self, point: Point) -> Chain:
        return bind(self.model, {**self.settings, **point}, self.max_states)

    def slips(self, point: Point) -> list[str]:
        """Warnings about the model itself, which a study must pass on as a single solve does."""
        try:
            return slips_in(self.chain(point))
        except ModelError:
            return []

    def needs_simulation(self, point: Point) -> bool:
        try:
            exact_form(self.chain(point))
        except NotExactError as error:
            if self.method == "exact":
                raise refused(error) from None
            return True
        except ModelError:
            return False
        return self.method == "simulation"

    def is_quick(self, point: Point) -> bool:
        """Whether points like this one are worth solving together."""
        try:
            return self.method != "simulation" and _batches(exact_form(self.chain(point)))
        except ModelError as error:
            return not isinstance(error, NotExactError)

    def settled(self, points: Sequence[Point]) -> Evaluator:
        """One method for all points like these, so that their values can be compared."""
        simulated = [point for point in points if self.needs_simulation(point)]
        if not simulated:
            return replace(self, method="exact")
        from smp.simulation.long_run import simulate_long_run

        effort = replace(
            self.effort,
            precision=min(2 * self.effort.precision, 0.5),
            budget=max(self.effort.budget / 50, LEAST_BUDGET),
        )
        plan = simulate_long_run(self.chain(simulated[0]), effort, self.names).plan
        return replace(self, method="simulation", plan=plan)

    def __call__(self, points: Sequence[Point]) -> list[Row]:
        rows: dict[int, Row] = {}
        groups: dict[int, list[tuple[int, Chain, Chain]]] = {}
        checked = compiled(self.model)
        for place, point in enumerate(points):
            try:
                chain = checked.bind({**self.settings, **point}, self.max_states)
                try:
                    exact = None if self.method == "simulation" else exact_form(chain)
                except NotExactError:
                    exact = None
                if exact is not None and _batches(exact):
                    groups.setdefault(id(exact.graph), []).append((place, chain, exact))
                else:
                    rows[place] = self._alone(chain)
            except (ModelError, AccuracyError) as error:
                rows[place] = self._failed(error)
        for group in groups.values():
            for first in range(0, len(group), self.batch):
                rows |= self._together(group[first : first + self.batch])
        return [rows[place] for place in range(len(points))]

    def _failed(self, error: Exception) -> Row:
        nothing = np.full(len(self.names), np.nan)
        return Row(nothing, nothing, failure=" ".join(str(error).split("\n")))

    def _exactly(self, written: Chain, chains: Sequence[Chain]) -> list[Row]:
        exact = Exact(chains)
        if len(chains) > 1 and exact.error > WARN_ABOVE:
            # Refinement stops for all members at once, so a hard one may have held others back.
            raise Uneven
        found = exact.measures(self.names)
        table = np.array(
            [[np.zeros(len(chains)) + part for part in found[name]] for name in self.names]
        )
        method = classify(written)[0]
        rows = [Row(values, errors, method) for values, errors in table.transpose(2, 1, 0)]
        if not self.itemised:
            return rows
        return [row._replace(quantities=own) for row, own in zip(rows, exact.itemised(self.names))]

    def _together(self, group: list[tuple[int, Chain, Chain]]) -> dict[int, Row]:
        places, written, chains = zip(*group)
        try:
            if len(group) == 1:
                return {places[0]: self._alone(written[0])}
            return dict(zip(places, self._exactly(written[0], chains)))
        except (Uneven, ModelError, AccuracyError) as error:
            if len(group) == 1:
                return {places[0]: self._failed(error)}
            return self._together(group[: len(group) // 2]) | self._together(
                group[len(group) // 2 :]
            )

    def _alone(self, chain: Chain) -> Row:
        if self.method != "simulation":
            try:
                return self._exactly(chain, [exact_form(chain)])[0]
            except NotExactError as error:
                if self.method == "exact":
                    raise refused(error) from None
        from smp.simulation.long_run import simulate_long_run

        found = simulate_long_run(chain, self.effort, self.names, self.plan)
        if self.plan is not None and not found.reached:
            raise AccuracyError("events come too fast here to simulate within the budget")
        values, errors, replicates = (
            np.array([part[n] for n in self.names])
            for part in (found.measures, found.errors, found.replicates)
        )
        return Row(values, errors, "simulation", "", tuple(found.warnings), replicates)


def _batches(chain: Chain) -> bool:
    graph = chain.graph
    return graph.size <= _MOST_STATES_IN_BATCH and all(law is not None for law in chain.laws)


def paired_error(one: Row, other: Row, column: int = 0) -> float:
    """The error of the difference between two rows, which common random numbers make small."""
    if one.replicates is None or other.replicates is None:
        return float(one.errors.item(column) + other.errors.item(column))
    from smp.simulation.experiments import half_width

    with np.errstate(invalid="ignore"):
        return float(half_width(one.replicates[column] - other.replicates[column]))


def agree(one: Row, other: Row) -> bool:
    """Whether two exact solves of one point gave the same answer, within their errors."""
    slack = 2 * np.nan_to_num(one.errors + other.errors, posinf=0)
    return bool(np.isclose(one.values, other.values, MARGIN, slack, equal_nan=True).all())
