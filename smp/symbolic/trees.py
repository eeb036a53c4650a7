"""Walks over expressions that visit each shared part once; SymPy's own visit every copy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import sympy

# A SymPy expression, for which SymPy ships no types.
Expr: TypeAlias = Any


def parts_of(expression: Expr) -> set[Expr]:
    found, waiting = {expression}, [expression]
    while waiting:
        new = set(waiting.pop().args) - found
        found |= new
        waiting += new
    return found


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
            known[part] = (
                part if all(a is b for a, b in zip(inner, part.args)) else part.func(*inner)
            )
        return known[part]

    return visit(expression)


def is_closed(expression: Expr) -> bool:
    """Whether it is free of integrals, sums and functions for arbitrary distributions."""
    kinds = (sympy.Integral, sympy.Sum, sympy.core.function.AppliedUndef)
    return not any(isinstance(part, kinds) for part in parts_of(expression))


def outermost(integral: Expr) -> tuple[Expr, Expr, Expr, Expr]:
    """An integral's integrand, variable and limits.

    SymPy flattens one that directly holds another.
    """
    *inner, (variable, low, high) = integral.limits
    return (
        integral.func(integral.function, *inner) if inner else integral.function,
        variable,
        low,
        high,
    )


def is_negated(term: Expr) -> bool:
    """Whether a term of a sum is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0].is_negative)


def terms_in_order(total: Expr) -> list[Expr]:
    """A sum's terms with the subtracted ones last. SymPy's own order would evaluate integrals."""
    return sorted(total.args, key=is_negated)
