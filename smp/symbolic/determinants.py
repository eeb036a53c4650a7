"""Stationary weights and visit counts of a small chain, as determinants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import sympy

from smp.symbolic.calculus import ONE, NoClosedFormError
from smp.symbolic.trees import Expr, is_negated, size_of

_MOST_FACTORS = 6_000
_MOST_MINORS = 100_000
_WORTH_EXPANDING = 150
_COUNTLESS = 1e9  # terms, past which the count no longer matters


@lru_cache(maxsize=4096)
def shortened(expression: Expr) -> Expr:
    """The shortest of a few cheap rewritings.

    Only short expressions are tried, so none can hang.
    """
    if not 2 < size_of(expression) <= _WORTH_EXPANDING or expression.has(sympy.Piecewise):
        return expression
    if expression.is_infinite or any(
        p.exp.is_Number and abs(p.exp) > 8 for p in expression.atoms(sympy.Pow)
    ):
        return expression
    # A complement such as 1 - p reads best whole, unless opening it lets much cancel.
    whole, opened = (_shortest(expression, keep) for keep in (True, False))
    return opened if size_of(opened) < 0.75 * size_of(whole) else whole


def _is_complement(part: Expr) -> bool:
    return bool(part.is_Add and part.args[0] == 1 and all(map(is_negated, part.args[1:])))


def _shortest(expression: Expr, keep_complements: bool) -> Expr:
    # Everything that is not arithmetic is hidden, so that it is neither opened nor rearranged.
    placeholders = [
        part
        for part in sympy.preorder_traversal(expression)
        if not (part.is_Atom or part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer))
        or (keep_complements and _is_complement(part))
    ]
    hidden = {
        part: sympy.Symbol(f"~{place}") for place, part in enumerate(dict.fromkeys(placeholders))
    }
    plain = expression.xreplace(hidden)
    options = [sympy.factor_terms(plain), plain]
    top, bottom = sympy.fraction(together := sympy.together(plain))
    if _expanded_terms(top) < 200:
        top = sympy.factor_terms(sympy.expand(top))
        if size_of(top) < 30 and len(top.free_symbols) <= 6:
            top = sympy.factor(top)
        options = [top / sympy.factor_terms(bottom), *options, together, top / bottom]
    shown = {symbol: part for part, symbol in hidden.items()}
    return min((option.xreplace(shown) for option in options), key=size_of)


def _expanded_terms(expression: Expr) -> float:
    counts = [_expanded_terms(part) for part in expression.args]
    if expression.is_Pow:
        return float(min(counts[0], _COUNTLESS) ** min(abs(int(expression.exp)), 20))
    return float(sum(counts) if expression.is_Add else min(sympy.prod(counts), _COUNTLESS))


class Minors:
    """Minors of D - P, for onward values P and row totals D, along the sparsest row."""

    def __init__(
        self,
        onward: Mapping[int, Mapping[int, Expr]],
        leaving: Mapping[int, Expr],
        stand_ins: bool = True,
    ) -> None:
        others = {
            i: {j: p for j, p in row.items() if j != i and p != 0} for i, row in onward.items()
        }
        self.entries = {i: {j: -p for j, p in others[i].items()} | {i: leaving[i]} for i in onward}
        self.known: dict[tuple[tuple[int, ...], tuple[int, ...]], tuple[Expr, int]] = {}
        # With each diagonal written as the sum of its row, a minor multiplies out to a sum over
        # spanning forests, which has no minus sign and is often much shorter.
        self.forests: Minors | None = None
        if stand_ins:
            marks = {i: {j: sympy.Symbol(f"~{i},{j}") for j in row} for i, row in others.items()}
            self.meanings = {marks[i][j]: p for i, row in others.items() for j, p in row.items()}
            self.forests = Minors(
                marks, {i: sympy.Add(*row.values()) for i, row in marks.items()}, False
            )

    def _determinant(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> tuple[Expr, int]:
        if not rows:
            return ONE, 0
        if (rows, columns) not in self.known:
            filled = [
                [c for c, column in enumerate(columns) if column in self.entries[row]]
                for row in rows
            ]
            r = min(range(len(rows)), key=lambda place: len(filled[place]))
            parts, size = [], 0
            for c in filled[r]:
                minor, factors = self._determinant(
                    rows[:r] + rows[r + 1 :], columns[:c] + columns[c + 1 :]
                )
                if minor != 0:
                    parts.append(self.entries[rows[r]][columns[c]] * (-1) ** (r + c) * minor)
                    size += factors + 1
            if size > _MOST_FACTORS or len(self.known) > _MOST_MINORS:
                raise NoClosedFormError(
                    f"its formula would run to more than {_MOST_FACTORS:,} factors"
                )
            self.known[rows, columns] = sympy.Add(*parts), size
        return self.known[rows, columns]

    def _minor(self, rows: tuple[int, ...], columns: tuple[int, ...], sign: int) -> Expr:
        value, size = self._determinant(rows, columns)
        if (
            self.forests
            and size < 300
            and _expanded_terms(marked := self.forests._determinant(rows, columns)[0]) < 300
        ):
            forests = sympy.factor_terms(sympy.expand(sign * marked)).xreplace(self.meanings)
            if size_of(forests) <= 1.5 * size_of(value):
                return forests
        return sign * value

    def determinant(self, states: Sequence[int]) -> Expr:
        plain = self._determinant(tuple(states), tuple(states))[0]
        return min(plain, self._minor(tuple(states), tuple(states), 1), key=size_of)

    def cofactor(self, states: Sequence[int], source: int, target: int) -> Expr:
        """The determinant times the mean number of visits to `target` from `source`."""
        rows, columns = (
            tuple(state for state in states if state != gone) for gone in (target, source)
        )
        return self._minor(rows, columns, (-1) ** (states.index(source) + states.index(target)))
