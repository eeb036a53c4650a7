"""Evaluates measures from the answers to their queries, and propagates the errors."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Numbers
from smp.errors import ModelError, nearest
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import clean_name, parse
from smp.model.conversion import in_unit_of
from smp.model.error_messages import ErrorList
from smp.model.model import ModelData, with_formulas
from smp.model.queries import BUILT_IN_MEASURES, Quantity, Query
from smp.model.validation import check_measure, ingredients
from smp.rounding import EPSILON
from smp.statespace.binding import compiled, in_numbers
from smp.statespace.queries import query_of

_LEAST_NUDGE = 1e-7  # relative; a smaller one would be lost to rounding


class Estimate(NamedTuple):
    value: Floats
    error: Floats


def ratio(above: Estimate, below: Estimate) -> Estimate:
    with np.errstate(all="ignore"):
        value = above.value / below.value
        error = (above.error + value * below.error) / below.value
    return Estimate(value, np.where(np.isfinite(value), error, 0))


@dataclass
class Measures:
    """Some of a model's measures at given parameter values, with the queries that they rest on."""

    model: ModelData
    scope: Scope
    names: Sequence[str]
    order: Sequence[str]  # the user's measures that must be evaluated, in a sound order
    queries: dict[Quantity, Query]

    @classmethod
    def of(cls, model: ModelData, scope: Scope, names: Sequence[str] | None = None) -> Measures:
        """The named measures, or else all."""
        order, quantities = needed(model, names)
        queries = {quantity: query_of(model, quantity, scope) for quantity in quantities}
        return cls(model, scope, names or [*BUILT_IN_MEASURES, *model.measures], order, queries)

    def queries_behind(self, name: str) -> list[Query]:
        quantities = needed(self.model, [name])[1] if name in self.order else [name]
        return [self.queries[quantity] for quantity in quantities]

    def values(self, answers: Mapping[Query, Numbers]) -> dict[str, Numbers]:
        known = {quantity: answers[query] for quantity, query in self.queries.items()}
        return measure_values(self.model, self.order, self.scope, known)

    def estimates(self, answers: Mapping[Query, Estimate]) -> dict[str, Estimate]:
        known = {quantity: answers[query] for quantity, query in self.queries.items()}
        return measure_estimates(self.model, self.order, self.scope, known)


def needed(
    model: ModelData, names: Sequence[str] | None = None
) -> tuple[list[str], list[Quantity]]:
    """The user's measures that `names` depend on, in order of evaluation, and their quantities."""
    checked, key = compiled(model), None if names is None else tuple(names)
    if key not in checked.needs:
        checked.needs[key] = _needed(model, checked.measure_order, names)
    return checked.needs[key]


def _needed(
    model: ModelData, order: list[str], names: Sequence[str] | None
) -> tuple[list[str], list[Quantity]]:
    wanted = set(order if names is None else names)
    for name in reversed(order):
        if name in wanted:
            wanted.update(ingredients(parse(model.measures[name]), "name"))
    measures = [name for name in order if name in wanted]
    calls = [call for name in measures for call in ingredients(parse(model.measures[name]), "call")]
    # A parameter may bear a built-in measure's name, and then wins in expressions.
    built_in = [name for name in BUILT_IN_MEASURES if names is None or name in wanted]
    return measures, [*built_in, *dict.fromkeys(calls)]


def with_measures(model: ModelData, texts: Iterable[str]) -> tuple[ModelData, list[str]]:
    """A model in which each name or expression is a measure, and the names of those measures."""
    model = in_numbers(model)
    known, names, extended = [*BUILT_IN_MEASURES, *model.measures], [], model
    for text in texts:
        name = clean_name(text)
        if name not in known:
            node = parse(text := with_formulas(model, in_unit_of(model, name)))
            if node.kind == "name" and name not in model.parameters:
                raise ModelError(f"the model has no measure '{name}'; {nearest(name, known)}")
            check_measure(model, node)
            extended = copy.copy(extended)
            name = f"({name})" if name in model.parameters else name
            extended.measures = {**extended.measures, name: text}
        names.append(name)
    return extended, names


def measures_wanted(
    model: ModelData, measures: Sequence[str] | str | None
) -> tuple[ModelData, list[str]]:
    """As `with_measures`, for one, several, or by default all."""
    wanted = [measures] if isinstance(measures, str) else list(() if measures is None else measures)
    return with_measures(model, dict.fromkeys(wanted or [*BUILT_IN_MEASURES, *model.measures]))


def measure_values(
    model: ModelData, measures: Sequence[str], scope: Scope, quantities: Mapping[Quantity, Numbers]
) -> dict[str, Numbers]:
    """The built-in measures among `quantities`, and then `measures`; NaN where undefined."""
    values = {key: value for key, value in quantities.items() if isinstance(key, str)}
    known = {**values, **scope}
    for name in measures:
        node = parse(model.measures[name])
        values[name] = known[name] = value = evaluation.evaluate(
            node, known, quantities.__getitem__
        )
        if (
            np.isnan(value).any()
            and not ingredients(node, "call")
            and set(node.names()) <= set(scope)
        ):
            errors = ErrorList(model)
            with errors.at("measures", name):
                evaluation.defined(node, scope, None, model.measures[name])
            errors.raise_any()
    names = [*(key for key in quantities if isinstance(key, str)), *model.measures]
    return {name: values[name] for name in names if name in values}


def measure_estimates(
    model: ModelData, measures: Sequence[str], scope: Scope, quantities: Mapping[Quantity, Estimate]
) -> dict[str, Estimate]:
    """As `measure_values`, with errors propagated to first order by finite differences."""
    found = {key: estimate for key, estimate in quantities.items() if isinstance(key, str)}
    if not quantities:
        quantities = {"": Estimate(np.zeros(1), np.zeros(1))}
    values, errors = np.array(list(quantities.values())).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        finite = np.isfinite(values)
        errors = np.where(finite, errors, 0)
        steps = np.where(
            finite & np.isfinite(errors), np.maximum(errors, _LEAST_NUDGE * np.abs(values)), 0
        )
        # Row 0 is the answer, and each further row has one quantity lowered. The last has all of
        # them raised, since a product of two that were never seen moves only then.
        nudged = (
            values[:, None] - steps[:, None] * np.eye(len(values), len(values) + 2, 1)[..., None]
        )
        nudged[:, -1] += np.minimum(errors, steps)
        results = measure_values(model, measures, scope, dict(zip(quantities, nudged)))
        if measures:
            rows = np.array([results[name] + np.zeros(nudged.shape[1:]) for name in measures])
            effects = np.abs(rows[:, 1:-1] - rows[:, :1]) * (errors / steps)
            totals = np.where(effects > 0, effects, 0).sum(axis=1)
            totals = np.fmax(totals, np.abs(rows[:, -1] - rows[:, 0])) + 2 * EPSILON * np.abs(
                rows[:, 0]
            )
            found |= {
                name: Estimate(*pair) for name, pair in zip(measures, zip(rows[:, 0], totals))
            }
    return {name: found[name] for name in results if name}
