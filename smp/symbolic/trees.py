"""Traversals of expressions that visit a shared subexpression once; SymPy's visit each copy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import sympy

# A SymPy expression, for which SymPy ships no types.
Expr: TypeAlias = Any


def parts_of(expression: Expr) -> set[Expr]:
    parts, waiting = {expression}, [expression]
    while waiting:
        new = set(waiting.pop().args) - parts
        parts |= new
        waiting += new
    return parts


def size_of(expression: Expr, known: dict[Expr, int] | None = None) -> int:
    """How many symbols and numbers the expression has when written out."""
    known = {} if known is None else known
    if expression not in known:
        known[expression] = sum(size_of(part, known) for part in expression.args) or 1
    return known[expression]


def replaced(expression: Expr, changes: Mapping[Expr, Expr]) -> Expr:
    known = dict(changes)

    def visit(part: Expr) -> Expr:
        if part not in known:
            inner = [visit(argument) for argument in part.args]
            is_same = all(a is b for a, b in zip(inner, part.args))
            known[part] = part if is_same else part.func(*inner)
        return known[part]

    return visit(expression)


def has_integral(expression: Expr) -> bool:
    return any(isinstance(part, sympy.Integral) for part in parts_of(expression))


def is_closed(expression: Expr) -> bool:
    """Whether an expression is free of integrals, sums and unspecified functions."""
    kinds = (sympy.Integral, sympy.Sum, sympy.core.function.AppliedUndef)
    return not any(isinstance(part, kinds) for part in parts_of(expression))


def outermost(integral: Expr) -> tuple[Expr, Expr, Expr, Expr]:
    """An integral's integrand, variable and limits.

    SymPy merges directly nested integrals into one, so the inner ones are taken out again.
    """
    *inner, (variable, low, high) = integral.limits
    integrand = integral.func(integral.function, *inner) if inner else integral.function
    return integrand, variable, low, high


def is_negated(term: Expr) -> bool:
    """Whether a term of a sum is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0].is_negative)


def terms_in_order(total: Expr) -> list[Expr]:
    """A sum's terms with the subtracted ones last. SymPy's own order would evaluate integrals."""
    return sorted(total.args, key=is_negated)
