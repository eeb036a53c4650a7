"""Sums of integrals as the textbooks give them: what cancels under one integral sign does."""

from __future__ import annotations

from collections import defaultdict

import sympy

from smp.symbolic.periods import Periods
from smp.symbolic.trees import Expr, outermost, size_of

_WORTH_OPENING = 400  # symbols


def _known(periods: Periods, body: Expr, variable: Expr, low: Expr, high: Expr) -> Expr:
    """A whole density has the integral 1, and a whole survival function the mean."""
    part = periods.placeholders.get(body.func)
    if part and body.args == (variable,) and (low, high) == (0, sympy.oo):
        distribution = periods.system.numeric.distributions[part.clock]
        if part.role == "survival":
            return periods.mean_of(part.clock)
        if part.role == "density" and distribution and not distribution.is_defective():
            return sympy.S.One
    return sympy.Integral(body, (variable, low, high))


def _gathered(periods: Periods, total: Expr) -> Expr:
    bodies: dict[tuple[Expr, ...], list[Expr]] = defaultdict(list)
    others = []
    for term in sympy.Add.make_args(total):
        inner = [part for part in sympy.Mul.make_args(term) if isinstance(part, sympy.Integral)]
        body, *limits = outermost(inner[0]) if len(inner) == 1 else (None,)
        if body is None or body.has(sympy.Integral, sympy.Piecewise):
            others.append(term)
            continue
        for piece in sympy.Add.make_args(sympy.expand_mul(body)):
            number, piece = piece.as_coeff_Mul()
            bodies[piece, *limits].append(number * term / inner[0])
    sums = (sympy.Add(*factors) * _known(periods, *key) for key, factors in bodies.items())
    return min(total, sympy.Add(*others, *sums), key=size_of)


def gathered(periods: Periods, expression: Expr) -> Expr:
    """The expression, or a shorter one."""
    if size_of(expression) > _WORTH_OPENING or not expression.has(sympy.Integral):
        return expression
    if not (expression.is_Add or expression.is_Mul or expression.is_Pow):
        return expression
    rebuilt = expression.func(*(gathered(periods, part) for part in expression.args))
    return _gathered(periods, rebuilt) if rebuilt.is_Add else rebuilt
