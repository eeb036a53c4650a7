"""The ranges of a rule model's variables, and the values that they may have at time 0."""

from __future__ import annotations

import math

import numpy as np

from smp.arrays import Indices
from smp.errors import ModelError, NotWholeError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, excerpt, state_test
from smp.model.error_messages import ErrorList, error_message
from smp.model.model import ModelData
from smp.rounding import MARGIN

_MOST_TRIED = 20_000_000  # values in the table of combinations that may be initial states
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def whole_number(text: str, scope: Scope) -> int:
    value = evaluation.number(text, scope)
    if not abs(value) < 2**53 or abs(value - round(value)) > MARGIN:
        raise NotWholeError(f"{excerpt(text)} is {value:g}, but it must be a whole number")
    return round(value)


def ranges_of(model: ModelData, scope: Scope) -> dict[str, tuple[int, int, int]]:
    """Each variable's least, greatest and initial value."""
    ranges, errors = {}, ErrorList(model)
    for name, variable in model.variables.items():
        with errors.at("variables", name):
            texts = (variable.min, variable.max, variable.initial or variable.min)
            low, high, first = (whole_number(text, scope) for text in texts)
            if not low <= first <= high:
                raise ModelError(f"it needs min <= initial <= max, not {low}, {first}, {high}")
            ranges[name] = low, high, first
    errors.raise_any()
    return ranges


def _conjuncts(test: Node) -> list[Node]:
    if test.kind != "and":
        return [test]
    return [conjunct for part in test.parts for conjunct in _conjuncts(part)]


def _narrowed(name: str, low: float, high: float, tests: list[Node], scope: Scope) -> range:
    """The values that tests such as `x <= n` leave to a variable."""
    variable = Node("name", name)
    for test in (t for t in tests if t.kind == "compare" and len(t.parts) == 2):
        (left, right), written = test.parts, test.labels[0]
        for side, other, sign in ((left, right, written), (right, left, _MIRRORED[written])):
            if side == variable and all(used in scope for used in other.names()):
                bound = float(evaluation.evaluate(other, scope))
                low = max(low, bound) if sign in (">", ">=", "==") else low
                high = min(high, bound) if sign in ("<", "<=", "==") else high
    return range(math.floor(low), math.ceil(high) + 1) if low <= high + 1 else range(0)


def initial_values(model: ModelData, scope: Scope) -> Indices:
    """The values of the variables, with a row for each initial state.

    A condition under `initial` may allow several states, which are then equally likely. The
    variables are enumerated one at a time, and each conjunct prunes as soon as it can.
    """
    ranges = ranges_of(model, scope)
    if model.initial is None:
        return np.array([[first for _, _, first in ranges.values()]])
    tests, table = _conjuncts(state_test(str(model.initial))), np.zeros((1, 0), np.int64)
    for name, (low, high, first) in ranges.items():
        is_given = model.variables[name].initial is not None
        values = range(first, first + 1) if is_given else _narrowed(name, low, high, tests, scope)
        if len(table) * len(values) * (table.shape[1] + 1) > _MOST_TRIED:
            message = "too many states may be initial; choose one with --initial, as in x=0,y=1"
            raise ModelError(error_message(model, ("initial",), message))
        column = np.tile(np.arange(values.start, values.stop), len(table))
        table = np.column_stack([np.repeat(table, len(values), axis=0), column])
        unknown = set(list(ranges)[table.shape[1] :])
        for test in [test for test in tests if unknown.isdisjoint(test.names())]:
            tests.remove(test)
            known = evaluation.Counts({**scope, **dict(zip(ranges, table.T.astype(float)))})
            table = table[np.zeros(len(table)) + evaluation.evaluate(test, known) ** 2 > 0]
    if not len(table):
        message = f"no state meets {excerpt(model.initial)}; check it against the variables' ranges"
        raise ModelError(error_message(model, ("initial",), message))
    return table
