"""Expressions in SymPy, built from their trees."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from decimal import Context
from fractions import Fraction

import numpy as np
import sympy
from sympy import exp, sqrt

from smp.expressions.decimals import ball_of
from smp.expressions.syntax import Node
from smp.symbolic.calculus import ONE, ZERO
from smp.symbolic.trees import Expr

_FUNCTIONS = {"exp": exp, "log": sympy.log, "sqrt": sqrt, "abs": sympy.Abs, "floor": sympy.floor}
_FUNCTIONS |= {"ceil": sympy.ceiling, "min": sympy.Min, "max": sympy.Max}
_CONNECTIVES = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
_CONSTANTS = {"inf": sympy.oo, "pi": sympy.pi, "π": sympy.pi, "true": ONE, "false": ZERO}
_MOST_DENOMINATOR = 10**6  # few enough fractions that none fits a rounded number by chance
_KEPT_DIGITS = Context(40)


def exact_number(value: float) -> Expr:
    """The fraction that a float stands for: 0.1 is 1/10, and 0.3333333333333333 is 1/3."""
    if not np.isfinite(value):
        return sympy.oo * int(np.sign(value))
    middle, radius = map(Fraction, ball_of(value))
    simple = middle.limit_denominator(_MOST_DENOMINATOR)
    if abs(simple - middle) <= radius:
        return sympy.Rational(simple)
    return sympy.Rational(Fraction(_KEPT_DIGITS.plus(ball_of(value).middle)))


def _operand(sign: str, value: Expr) -> Expr:
    """What follows a sign, as a term of a sum or a factor of a product."""
    if sign == "/":
        return sympy.oo if value == 0 else 1 / value
    return -value if sign == "-" else value


def to_sympy(
    node: Node, names: Mapping[str, Expr], lookup: Callable[[Node], Expr] | None = None
) -> Expr:
    """An expression in SymPy, built from its tree: no text is ever evaluated.

    `lookup` gives the value of a call that is not a mathematical function, such as fraction(busy).
    """

    def test(part: Node) -> Expr:
        if part.kind == "compare":
            sides = list(map(value, part.parts))
            relations = zip(sides, sides[1:], part.labels)
            return sympy.And(*(sympy.Rel(*relation) for relation in relations))
        if part.kind in _CONNECTIVES:
            return _CONNECTIVES[part.kind](*map(test, part.parts))
        return sympy.Ne(value(part), 0)

    def value(part: Node) -> Expr:
        if part.kind == "number":
            return exact_number(float(part.text))
        if part.kind == "name":
            return names[part.text] if part.text in names else _CONSTANTS[part.text.lower()]
        if part.kind == "call" and part.text not in _FUNCTIONS:
            assert lookup is not None
            return lookup(part)
        if part.kind in ("compare", "and", "or", "not"):
            return sympy.Piecewise((1, test(part)), (0, True))
        if part.kind == "if":
            condition, then, otherwise = part.parts
            return sympy.Piecewise((value(then), test(condition)), (value(otherwise), True))
        parts = list(map(value, part.parts))
        if part.kind == "chain":
            join = sympy.Add if part.labels[0] in "+-" else sympy.Mul
            return join(parts[0], *map(_operand, part.labels, parts[1:]))
        if part.kind == "power":
            base, exponent = parts
            # SymPy would raise a fraction to a large whole power digit by digit.
            if base.is_Number and exponent.is_Number and abs(exponent) > 500:
                base = base.evalf(30)
            return (base**exponent).xreplace({sympy.zoo: sympy.oo})
        if part.kind == "list":
            return parts
        return -parts[0] if part.kind == "negate" else _FUNCTIONS[part.text](*parts)

    return value(node)
