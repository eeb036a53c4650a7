"""The value of an expression, for single numbers or for arrays of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import reduce

import numpy as np

from smp.arrays import Numbers
from smp.errors import ModelError, nearest
from smp.model.syntax import Node, excerpt, parse

Scope = Mapping[str, Numbers]
# Gives the value of a call that is not arithmetic, such as fraction(...) or last(...).
Lookup = Callable[[Node], Numbers]

CONSTANTS = {"inf": np.inf, "pi": np.pi, "π": np.pi, "true": 1.0, "false": 0.0}
CONSTANTS |= {"True": 1.0, "False": 0.0}
FUNCTIONS: dict[str, np.ufunc] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def check(node: Node, names: Collection[str], special: Collection[str] = ()) -> None:
    """Refuse unknown names and functions. The arguments of `special` calls are not entered."""
    if node.kind == "name" and node.text not in names and node.text not in CONSTANTS:
        raise ModelError(f"'{node.text}' is not defined; {nearest(node.text, names)}")
    if node.kind == "list":
        raise ModelError("a list cannot stand where a number is needed")
    if node.kind == "call":
        if node.text in special:
            return
        if node.text not in FUNCTIONS:
            hint = nearest(node.text, [*FUNCTIONS, *special])
            if node.text in (name.lower() for name in names):
                hint = f"write {node.text}*(...) to multiply"
            raise ModelError(f"there is no function '{node.text}' here; {hint}")
        many = FUNCTIONS[node.text].nin == 2
        if any(node.labels) or not node.parts or (len(node.parts) > 1) != many:
            wanted = "two or more bare arguments" if many else "one bare argument"
            raise ModelError(f"{node.text}(...) takes {wanted}")
    for part in node.parts:
        check(part, names, special)


def evaluate(node: Node, scope: Scope, lookup: Lookup | None = None) -> Numbers:
    """The value of a checked expression. NaN marks what is undefined."""
    if node.kind in ("number", "name"):
        return _value(node, scope, lookup)
    with np.errstate(all="ignore"):
        return _value(node, scope, lookup)


def number(text: str | float, scope: Scope) -> float:
    """The value of an expression of plain numbers, which must be defined."""
    if not isinstance(text, str):
        return float(text)
    return defined(parse(text), scope, None, text)  # type: ignore[no-any-return]


def defined(node: Node, scope: Scope, lookup: Lookup | None, source: str) -> Numbers:
    """As `evaluate`, but NaN and overflow are errors that quote `source`."""
    if node.kind in ("number", "name"):
        return _value(node, scope, lookup)
    try:
        with np.errstate(all="ignore", over="raise"):
            value = _value(node, scope, lookup)
    except FloatingPointError:
        raise ModelError(
            f"{excerpt(source)} is too large for a number (above 1e308); write inf for infinity"
        ) from None
    if np.isnan(value).any():
        raise ModelError(
            f"{excerpt(source)} is not a number at these values; look for 0/0, inf - inf, "
            "or a root or logarithm of a negative number"
        )
    return value if np.ndim(value) else float(value)


def _value(node: Node, scope: Scope, lookup: Lookup | None) -> Numbers:
    kind = node.kind
    if kind == "number":
        return float(node.text)
    if kind == "name":
        return scope[node.text] if node.text in scope else CONSTANTS[node.text]
    if kind == "call" and node.text not in FUNCTIONS:
        assert lookup is not None
        return lookup(node)
    parts = [] if kind in ("if", "and", "or") else [_value(p, scope, lookup) for p in node.parts]
    if kind == "chain":
        total = parts[0]
        for sign, part in zip(node.labels, parts[1:]):
            # Adding 0.0 turns -0.0 into 0.0, so that 1/0 is inf however the 0 arose.
            total = _OPERATORS[sign](total, part + 0.0 if sign == "/" else part, dtype=float)
        return total
    if kind == "compare":
        tests = (_OPERATORS[sign](a, b) for sign, a, b in zip(node.labels, parts, parts[1:]))
        return _keeping_nan(reduce(np.logical_and, tests), parts)
    if kind == "power":
        return np.power(parts[0] + 0.0, parts[1], dtype=float)
    if kind == "negate":
        return np.negative(parts[0], dtype=float)
    if kind == "not":
        return _keeping_nan(np.logical_not(parts[0]), parts)
    if kind == "call":
        function, parts = FUNCTIONS[node.text], [part + 0.0 for part in parts]
        return reduce(function, parts) if function.nin == 2 else function(parts[0])
    return _choice(node, scope, lookup)


def _keeping_nan(result: Numbers, operands: list[Numbers]) -> Numbers:
    """A test of something undefined is undefined, not false."""
    for operand in operands:
        undefined = operand != operand
        if np.any(undefined):
            result = np.where(undefined, np.nan, result)
    return result


def _choice(node: Node, scope: Scope, lookup: Lookup | None) -> Numbers:
    """`if`, `and` and `or`, where a side that is not chosen may be undefined."""
    first = _value(node.parts[0], scope, lookup)
    if node.kind == "if":
        if np.ndim(first):
            yes, no = (_value(part, scope, lookup) for part in node.parts[1:])
            return _keeping_nan(np.where(first, yes, no), [first])
        return first if first != first else _value(node.parts[1 if first else 2], scope, lookup)
    truth = _keeping_nan(np.not_equal(first, 0), [first])
    settled = node.kind == "or"
    for part in node.parts[1:]:
        undecided = truth == (not settled)
        if not np.any(undecided):
            break
        other = _value(part, scope, lookup)
        truth = np.where(undecided, _keeping_nan(np.not_equal(other, 0), [other]), truth)
    return truth
