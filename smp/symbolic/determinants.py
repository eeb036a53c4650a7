"""Stationary weights and visit counts of a small chain, as determinants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy

from smp.symbolic.calculus import ONE, NoClosedFormError
from smp.symbolic.shortening import expanded_terms
from smp.symbolic.trees import Expr, size_of

_MOST_FACTORS = 6_000
_MOST_MINORS = 100_000
_WORTH_EXPANDING = 300  # factors, or terms


class Minors:
    """Minors of I - P, where `onward[i][j]` is p_ij and `diagonal[i]` is 1 - p_ii.

    They are found by Laplace expansion along the sparsest row.
    """

    def __init__(
        self,
        onward: Mapping[int, Mapping[int, Expr]],
        diagonal: Mapping[int, Expr],
        with_forests: bool = True,
    ) -> None:
        rows = {i: {j: p for j, p in onward[i].items() if j != i and p != 0} for i in onward}
        self.entries = {i: {j: -p for j, p in rows[i].items()} | {i: diagonal[i]} for i in rows}
        self.known: dict[tuple[tuple[int, ...], tuple[int, ...]], tuple[Expr, int]] = {}
        # With each diagonal written as the sum of its row, a minor multiplies out to a sum over
        # spanning forests (the matrix-tree theorem). That has no minus sign, and is often shorter.
        self.forests: Minors | None = None
        if with_forests:
            symbols = {i: {j: sympy.Symbol(f"~{i},{j}") for j in row} for i, row in rows.items()}
            self.meanings = {symbols[i][j]: p for i, row in rows.items() for j, p in row.items()}
            sums = {i: sympy.Add(*row.values()) for i, row in symbols.items()}
            self.forests = Minors(symbols, sums, with_forests=False)

    def _determinant(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> tuple[Expr, int]:
        """A minor, and the number of factors in it."""
        if not rows:
            return ONE, 0
        if (rows, columns) not in self.known:
            filled = [[c for c, j in enumerate(columns) if j in self.entries[i]] for i in rows]
            r = min(range(len(rows)), key=lambda row: len(filled[row]))
            parts, size, other_rows = [], 0, rows[:r] + rows[r + 1 :]
            for c in filled[r]:
                minor, factors = self._determinant(other_rows, columns[:c] + columns[c + 1 :])
                if minor != 0:
                    parts.append(self.entries[rows[r]][columns[c]] * (-1) ** (r + c) * minor)
                    size += factors + 1
            if size > _MOST_FACTORS or len(self.known) > _MOST_MINORS:
                raise NoClosedFormError(f"its formula has more than {_MOST_FACTORS:,} factors")
            self.known[rows, columns] = sympy.Add(*parts), size
        return self.known[rows, columns]

    def _minor(self, rows: tuple[int, ...], columns: tuple[int, ...], sign: int) -> Expr:
        value, size = self._determinant(rows, columns)
        if self.forests and size < _WORTH_EXPANDING:
            in_symbols = self.forests._determinant(rows, columns)[0]
            if expanded_terms(in_symbols) < _WORTH_EXPANDING:
                total = sympy.factor_terms(sympy.expand(sign * in_symbols)).xreplace(self.meanings)
                if size_of(total) <= 1.5 * size_of(value):
                    return total
        return sign * value

    def determinant(self, states: Sequence[int]) -> Expr:
        plain = self._determinant(tuple(states), tuple(states))[0]
        return min(plain, self._minor(tuple(states), tuple(states), 1), key=size_of)

    def cofactor(self, states: Sequence[int], source: int, target: int) -> Expr:
        """The determinant times the mean number of visits to `target` from `source`."""
        rows, columns = (tuple(s for s in states if s != removed) for removed in (target, source))
        return self._minor(rows, columns, (-1) ** (states.index(source) + states.index(target)))
