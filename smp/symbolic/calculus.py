"""Functions of a period's age, as sums of terms that integrate in closed form where they can."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import sympy

from smp.errors import ModelError
from smp.symbolic.trees import Expr

ZERO, ONE = sympy.S.Zero, sympy.S.One
_MOST_TERMS = 400
_SAME_RATE = 1e-13  # relative


class NoClosedFormError(ModelError):
    """There is no formula to be had here, for the reason given."""


class ExpTerm(NamedTuple):
    """t^power exp(-rate t) rest(t), for t from `low` up to `high`."""

    power: int = 0
    rate: Expr = ZERO
    rest: Expr = ONE
    low: Expr = ZERO
    high: Expr = sympy.oo


# Each term with its coefficient.
AgeFunction: TypeAlias = dict[ExpTerm, Expr]


def summed(pairs: Iterable[tuple[ExpTerm, Expr]]) -> AgeFunction:
    found: dict[ExpTerm, list[Expr]] = defaultdict(list)
    for term, coefficient in pairs:
        found[term].append(coefficient)
    if len(found) > _MOST_TERMS:
        raise NoClosedFormError(f"a period's probabilities run to more than {_MOST_TERMS} terms")
    return {term: total for term, parts in found.items() if (total := sympy.Add(*parts)) != 0}


def scaled(function: AgeFunction, factor: Expr) -> AgeFunction:
    return {term: coefficient * factor for term, coefficient in function.items() if factor != 0}


class Calculus:
    """Products and integrals of such functions.

    The order of two delays is taken from the model's values, and noted in `orderings`. Rates that
    differ only in name are noted in `coincidences`, and are taken as equal if `tied`.
    """

    def __init__(self, time: Expr, value: Callable[[Expr], float], tied: bool) -> None:
        self.time, self.value, self.tied = time, value, tied
        self.orderings: set[Expr] = set()
        self.distinct: set[Expr] = set()
        self.coincidences: set[Expr] = set()
        self.complements: dict[Expr, Expr] = {}  # a density's running integral
        self.inner = [sympy.Symbol(f"{time.name}_{n}") for n in "abcdefgh"]

    def before(self, one: Expr, other: Expr, or_equal: bool = False) -> bool:
        if one == other:
            return or_equal
        if 0 in (one, other) or sympy.oo in (one, other):
            return bool(one == 0 or other == sympy.oo)
        gap = self.value(other - one)
        holds = gap > 0 or (or_equal and gap == 0)
        relation = (sympy.Le if or_equal else sympy.Lt)(one, other)
        if relation.free_symbols:
            self.orderings.add(relation if holds else ~relation)
        return holds

    def _vanishes(self, rate: Expr) -> bool:
        if (
            rate == 0
            or not rate.free_symbols
            or not any(t.could_extract_minus_sign() for t in sympy.Add.make_args(rate))
        ):
            return bool(rate == 0)
        size = sum(abs(self.value(term)) for term in sympy.Add.make_args(rate))
        plain = -rate if rate.could_extract_minus_sign() else rate
        if abs(self.value(rate)) <= _SAME_RATE * size:
            self.coincidences.add(plain)
            return self.tied
        self.distinct.add(plain)
        return False

    def product(self, one: AgeFunction, other: AgeFunction) -> AgeFunction:
        pairs = []
        for a, x in one.items():
            for b, y in other.items():
                low = b.low if self.before(a.low, b.low, True) else a.low
                high = a.high if self.before(a.high, b.high, True) else b.high
                if self.before(low, high):
                    pairs.append(
                        (
                            ExpTerm(
                                a.power + b.power,
                                sympy.expand(a.rate + b.rate),
                                a.rest * b.rest,
                                low,
                                high,
                            ),
                            x * y,
                        )
                    )
        return summed(pairs)

    def shape(self, term: ExpTerm) -> Expr:
        return self.time**term.power * sympy.exp(-term.rate * self.time) * term.rest

    def at(self, function: AgeFunction, time: Expr, left: bool) -> Expr:
        """The value at an instant, or just before it."""
        inside = [
            coefficient * self.shape(term).xreplace({self.time: time})
            for term, coefficient in function.items()
            if (self.before(term.low, time, not left) or term.low == time == 0)
            and self.before(time, term.high, left)
        ]
        return sympy.Add(*inside)

    def _primitive(self, term: ExpTerm) -> AgeFunction:
        if self._vanishes(term.rate):
            return {
                term._replace(power=term.power + 1, rate=ZERO): sympy.Rational(1, term.power + 1)
            }
        return {
            term._replace(power=k): -sympy.factorial(term.power)
            / sympy.factorial(k)
            / term.rate ** (term.power - k + 1)
            for k in range(term.power + 1)
        }

    def _end(self, primitive: AgeFunction, time: Expr) -> Expr:
        if time == sympy.oo:
            return sympy.oo if any(term.rate == 0 for term in primitive) else ZERO
        return sympy.Add(
            *(c * self.shape(term).xreplace({self.time: time}) for term, c in primitive.items())
        )

    def _open(self, term: ExpTerm, high: Expr) -> Expr:
        """An integral that stays as it is written."""
        if term[:2] == (0, 0) and term.rest in self.complements and term.low == 0:
            return (
                ONE if high == sympy.oo else self.complements[term.rest].xreplace({self.time: high})
            )
        used = {
            limit[0] for integral in term.rest.atoms(sympy.Integral) for limit in integral.limits
        }
        variable = (
            next(symbol for symbol in self.inner if symbol not in used)
            if high == self.time
            else self.time
        )
        return sympy.Integral(
            self.shape(term).xreplace({self.time: variable}), (variable, term.low, high)
        )

    def total(self, function: AgeFunction) -> Expr:
        """The integral over all ages."""
        parts = []
        for term, coefficient in function.items():
            if term.rest == 1:
                primitive = self._primitive(term)
                parts.append(
                    coefficient * (self._end(primitive, term.high) - self._end(primitive, term.low))
                )
            else:
                parts.append(coefficient * self._open(term, term.high))
        return sympy.Add(*parts)

    def running(self, function: AgeFunction) -> AgeFunction:
        """The integral from age 0 to t."""
        pairs: list[tuple[ExpTerm, Expr]] = []
        for term, coefficient in function.items():
            flat = ExpTerm(low=term.low, high=term.high)
            if term.rest == 1:
                primitive = self._primitive(term)
                pairs += [
                    *scaled(primitive, coefficient).items(),
                    (flat, -coefficient * self._end(primitive, term.low)),
                ]
            else:
                pairs.append((flat._replace(rest=self._open(term, self.time)), coefficient))
            if term.high != sympy.oo:
                pairs.append((ExpTerm(low=term.high), self.total({term: coefficient})))
        return summed(pairs)

    def convolved(self, inflow: AgeFunction, response: AgeFunction) -> AgeFunction:
        """The integral of inflow(u) response(t - u), for a response of powers and exponentials."""
        pairs: list[tuple[ExpTerm, Expr]] = []
        for term, coefficient in response.items():
            for k in range(term.power + 1):
                weight = coefficient * sympy.binomial(term.power, k) * (-1) ** k
                inner = self.running(self.product(inflow, {ExpTerm(k, -term.rate): weight}))
                pairs += self.product(inner, {ExpTerm(term.power - k, term.rate): ONE}).items()
        return summed(pairs)

    def delayed(self, response: AgeFunction, delay: Expr) -> AgeFunction:
        """response(t - delay), from that instant on."""
        return summed(
            (
                ExpTerm(k, term.rate, ONE, delay),
                c
                * sympy.binomial(term.power, k)
                * (-delay) ** (term.power - k)
                * sympy.exp(term.rate * delay),
            )
            for term, c in response.items()
            for k in range(term.power + 1)
        )

    def exponential(self, generator: Expr) -> list[list[AgeFunction]]:
        """exp(Q t) for a small block of states that lead to one another, by residues."""
        size = generator.shape[0]
        if size == 1:
            return [[{ExpTerm(rate=sympy.expand(-generator[0, 0])): ONE}]]
        reason = (
            "exponential transitions form a cycle within a period, and its rates are the roots of "
            "a polynomial that has no usable solution"
        )
        if size > 4 or len(generator.free_symbols) > 6:
            raise NoClosedFormError(reason)
        s = sympy.Dummy()
        matrix = s * sympy.eye(size) - generator
        roots: dict[Expr, int] = {}
        for factor, count in sympy.factor_list(
            sympy.numer(sympy.together(matrix.det(method="berkowitz"))), s
        )[1]:
            if sympy.degree(factor, s) > 2:
                raise NoClosedFormError(reason)
            roots |= {root: count * times for root, times in sympy.roots(factor, s).items()}
        if any(value != value for value in map(self.value, roots)):
            raise NoClosedFormError(reason)
        adjugate = matrix.adjugate(method="berkowitz")

        def entry(top: Expr) -> AgeFunction:
            pairs = []
            for root, count in roots.items():
                others = top / sympy.Mul(
                    *((s - other) ** n for other, n in roots.items() if other != root)
                )
                for k in range(count):
                    residue = others.diff(s, count - 1 - k).xreplace({s: root})
                    pairs.append(
                        (
                            ExpTerm(k, sympy.expand(-root)),
                            residue / sympy.factorial(k) / sympy.factorial(count - 1 - k),
                        )
                    )
            return summed(pairs)

        return [[entry(adjugate[i, j]) for j in range(size)] for i in range(size)]
