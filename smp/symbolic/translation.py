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


def to_sympy(
    node: Node, names: Mapping[str, Expr], lookup: Callable[[Node], Expr] | None = None
) -> Expr:
    """An expression in SymPy, built from its tree: no text is ever evaluated."""

    def test(part: Node) -> Expr:
        if part.kind == "compare":
            sides = list(map(value, part.parts))
            return sympy.And(
                *(sympy.Rel(a, b, sign) for a, sign, b in zip(sides, part.labels, sides[1:]))
            )
        joins = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
        return (
            joins[part.kind](*map(test, part.parts))
            if part.kind in joins
            else sympy.Ne(value(part), 0)
        )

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
            return sympy.Piecewise(
                (value(part.parts[1]), test(part.parts[0])), (value(part.parts[2]), True)
            )
        parts = list(map(value, part.parts))
        if part.kind == "chain":
            forms = {
                "+": lambda x: x,
                "*": lambda x: x,
                "-": lambda x: -x,
                "/": lambda x: sympy.oo if x == 0 else 1 / x,
            }
            join = sympy.Add if part.labels[0] in "+-" else sympy.Mul
            return join(parts[0], *(forms[sign](x) for sign, x in zip(part.labels, parts[1:])))
        if part.kind == "power":
            # SymPy would raise a fraction to a large whole power digit by digit.
            base = (
                parts[0].evalf(30)
                if parts[0].is_Number and parts[1].is_Number and abs(parts[1]) > 500
                else parts[0]
            )
            return (base ** parts[1]).xreplace({sympy.zoo: sympy.oo})
        return (
            parts
            if part.kind == "list"
            else -parts[0]
            if part.kind == "negate"
            else _FUNCTIONS[part.text](*parts)
        )

    return value(node)
