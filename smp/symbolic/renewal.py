"""The measures as ratios N/D over the embedded chain, from any writing of its periods."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from smp.linalg.connectivity import closed_classes
from smp.symbolic.calculus import ONE, ZERO, NoClosedFormError
from smp.symbolic.determinants import Minors, shortened
from smp.symbolic.trees import Expr

FAILURE = -1
# Gives a value a name, by its role, state and subject, or returns it as it is.
Namer = Callable[[str, tuple[int, ...], str | None, Expr], Expr]


@dataclass
class ChainRow:
    """One start's period. All its values may be scaled by one factor; `total` is that factor."""

    onward: dict[int, Expr]  # by next start, or FAILURE
    times: dict[int, Expr]  # by state
    length: Expr
    total: Expr = ONE


def _classes(
    rows: Mapping[int, ChainRow], first: Mapping[int, Expr]
) -> tuple[list[list[int]], list[int]]:
    """The closed classes that can be reached, and the passing states."""
    nodes = sorted({*rows, *(j for row in rows.values() for j in row.onward), *first})
    links = np.array(
        [(nodes.index(i), nodes.index(j)) for i, row in rows.items() for j in row.onward], int
    ).reshape(-1, 2)
    label, found = closed_classes(
        len(nodes), links[:, 0], links[:, 1], np.array([nodes.index(i) for i in first])
    )
    classes = [
        [node for node, own in zip(nodes, label) if own == c] for c in range(label.max() + 1)
    ]
    return classes, [node for node, own, seen in zip(nodes, label, found) if seen and own < 0]


def _minors(rows: Mapping[int, ChainRow]) -> Minors:
    return Minors(
        {i: row.onward for i, row in rows.items()},
        {i: row.total - row.onward.get(i, ZERO) for i, row in rows.items()},
    )


def _visits(minors: Minors, passing: list[int], first: Mapping[int, Expr], state: int) -> Expr:
    return sympy.Add(
        *(
            probability * minors.cofactor(passing, i, state)
            for i, probability in first.items()
            if i in passing
        )
    )


def total_until_stopped(
    rows: Mapping[int, ChainRow], first: Mapping[int, Expr], name: Namer = lambda *given: given[-1]
) -> Expr:
    """The mean sum of the rows' lengths until FAILURE. `name` may name its parts, as for mtsf."""
    classes, passing = _classes(rows, first)
    if any(rows[i].length != 0 for members in classes for i in members if i != FAILURE):
        return sympy.oo
    minors = _minors(rows)
    top = sympy.Add(*(_visits(minors, passing, first, i) * rows[i].length for i in passing))
    return name("top", (), "mtsf", top) / name("bottom", (), "mtsf", minors.determinant(passing))


class LongRunFormulas:
    """Long-run rates of rewards that are earned period by period."""

    def __init__(
        self, rows: Mapping[int, ChainRow], first: Mapping[int, Expr], name: Namer
    ) -> None:
        self.rows, self.first, self.name = rows, first, name
        self.classes, self.passing = _classes(rows, first)
        self.minors = _minors(rows)

    def _about(self, members: list[int]) -> tuple[int, ...]:
        return (members[0],) if len(self.classes) > 1 else ()

    @cached_property
    def weights(self) -> dict[int, Expr]:
        """The embedded stationary vector, up to a factor in each class, by the tree theorem."""
        return {
            i: self.name("weight", (i,), None, self.minors.cofactor(members, i, i))
            for members in self.classes
            for i in members
        }

    @cached_property
    def cycles(self) -> list[Expr]:
        totals = (
            sympy.Add(*(self.weights[i] * self.rows[i].length for i in members))
            for members in self.classes
        )
        return [
            self.name("bottom", self._about(members), None, total)
            for members, total in zip(self.classes, totals)
        ]

    @cached_property
    def probabilities(self) -> list[Expr]:
        """The probability of ending in each closed class."""
        if len(self.classes) == 1:
            return [ONE]
        found = []
        for members in self.classes:
            entries = [
                _visits(self.minors, self.passing, self.first, i) * p
                for i in self.passing
                for j, p in self.rows[i].onward.items()
                if j in members
            ]
            begun = sum(probability for i, probability in self.first.items() if i in members)
            found.append(
                shortened(begun + sympy.Add(*entries) / self.minors.determinant(self.passing))
            )
        return found

    def stationary(self) -> dict[int, Expr]:
        return {
            i: probability * self.weights[i] / sympy.Add(*(self.weights[j] for j in members))
            for members, probability in zip(self.classes, self.probabilities)
            for i in members
        }

    def rate(self, rewards: Mapping[int, Expr], about: str) -> Expr:
        parts = []
        for members, probability, cycle in zip(self.classes, self.probabilities, self.cycles):
            if any(sympy.oo in sympy.Add.make_args(self.rows[i].length) for i in members):
                raise NoClosedFormError("a stay has no finite mean")
            whole = all(rewards[i] == self.rows[i].length for i in members)
            top = sympy.Add(*(self.weights[i] * rewards[i] for i in members))
            parts.append(
                probability
                if whole
                else probability * self.name("top", self._about(members), about, top) / cycle
            )
        return sympy.Add(*parts)
