"""Users' measures, from the quantities that a solver supplies, with their errors carried along."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Numbers, StateValues
from smp.distributions.base import Distribution
from smp.distributions.text import build_distribution
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse, unparse
from smp.model.error_messages import ErrorList
from smp.model.model import Model
from smp.model.parts import BUILT_IN_MEASURES
from smp.model.validation import QUANTITIES, starts_at_random
from smp.rounding import EPSILON
from smp.statespace.binding import compiled
from smp.statespace.graph import Graph

# A built-in measure's name, or a call such as fraction(busy).
Quantity = str | Node

_LEAST_NUDGE = 1e-7  # relative; a smaller one would be lost to rounding


class Estimate(NamedTuple):
    value: Floats
    error: Floats


class Interval(NamedTuple):
    """The arguments of an interval reliability."""

    length: float
    start: float | Distribution | None  # None for the long run
    suspended: frozenset[str]


def needed(model: Model, names: Sequence[str] | None = None) -> tuple[list[str], list[Quantity]]:
    """The user's measures that `names` rest on, in order of evaluation, and their quantities."""
    checked, key = compiled(model), None if names is None else tuple(names)
    if key not in checked.needs:
        checked.needs[key] = _needed(model, checked.measure_order, names)
    return checked.needs[key]


def _needed(
    model: Model, order: list[str], names: Sequence[str] | None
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


def ingredients(node: Node, kind: str) -> list[Any]:
    """Its names or its quantities, leaving out what lies inside a quantity."""
    if node.kind == "call" and node.text not in evaluation.FUNCTIONS:
        return [node] * (kind == "call" and node.text in QUANTITIES)
    inner = [own for part in node.parts for own in ingredients(part, kind)]
    return [node.text] if node.kind == kind == "name" else inner


@contextmanager
def blaming(model: Model, call: Node) -> Iterator[None]:
    """A block whose errors are those of the measure in which a call stands."""
    try:
        yield
    except ModelError:
        owners = (k for k, text in model.measures.items() if call in parse(text).calls(call.text))
        errors = ErrorList(model)
        with errors.at("measures", next(owners)):
            raise
        errors.raise_any()


def state_values(graph: Graph, call: Node, scope: Scope) -> StateValues:
    """What fraction(...) or mean(...) averages, over the user's states."""
    space = graph.space
    if call.text == "mean":
        return space.average(call.parts[0], scope) * 1.0
    names = [part.text for part in call.parts]
    if space.has_variables:
        return space.states_in(names, scope)
    return graph.keep(call, lambda: space.states_in(names, scope))


def counted_transitions(graph: Graph, call: Node) -> Indices:
    """The transitions that frequency(...) counts."""

    def transitions() -> Indices:
        events = graph.space.events_in(part.text for part in call.parts)
        return np.flatnonzero(np.append(events, False)[graph.event])

    return graph.keep(call, transitions)


def interval_of(model: Model, call: Node, scope: Scope) -> Interval:
    text, options = unparse(call), call.keywords()
    with blaming(model, call):
        length = evaluation.defined(call.parts[0], scope, None, text)
        if not 0 <= length < np.inf:
            raise ModelError(
                f"the interval's length is {length:g}; it must be finite and 0 or more"
            )
        start: float | Distribution | None = None
        if "start" in options and starts_at_random(options["start"]):
            start = build_distribution(options["start"], scope, text)
            start = None if start.rate() == 0 else start
        elif "start" in options:
            time = evaluation.defined(options["start"], scope, None, text)
            if time < 0:
                raise ModelError(f"the interval's start is {time:g}; it must be 0 or more")
            start = None if time == np.inf else time
    suspended = options["suspend"].parts if "suspend" in options else ()
    return Interval(length, start, frozenset(part.text for part in suspended))


def measure_values(
    model: Model, measures: Sequence[str], scope: Scope, quantities: Mapping[Quantity, Numbers]
) -> dict[str, Numbers]:
    """The built-in measures among `quantities`, and then `measures`. NaN marks the undefined."""
    values = {key: value for key, value in quantities.items() if isinstance(key, str)}
    known = {**values, **scope}
    for name in measures:
        node = parse(model.measures[name])
        values[name] = known[name] = value = evaluation.evaluate(
            node, known, quantities.__getitem__
        )
        if (
            np.isnan(value).any()
            and not node.calls(*QUANTITIES)
            and set(node.names()) <= set(scope)
        ):
            errors = ErrorList(model)
            with errors.at("measures", name):
                evaluation.defined(node, scope, None, model.measures[name])
            errors.raise_any()
    return {name: values[name] for name in [*BUILT_IN_MEASURES, *model.measures] if name in values}


def measure_estimates(
    model: Model, measures: Sequence[str], scope: Scope, quantities: Mapping[Quantity, Estimate]
) -> dict[str, Estimate]:
    """As `measure_values`, with each error the sum of the effects of the quantities' errors."""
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
