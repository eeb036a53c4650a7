"""Measures as ratios N/D over the embedded chain, by the Markov renewal-reward theorem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from smp.arrays import StateValues
from smp.linalg.connectivity import closed_classes
from smp.symbolic.calculus import ONE, ZERO, NoClosedFormError
from smp.symbolic.determinants import Minors
from smp.symbolic.shortening import shortened
from smp.symbolic.trees import Expr

FAILURE = -1  # the absorbing state of a chain that is stopped
# Takes the role, states, measure and value of an intermediate result, and returns what stands for
# that result in later formulas: a new symbol, or the value itself.
Namer = Callable[[str, tuple[int, ...], str | None, Expr], Expr]


def unnamed(role: str, states: tuple[int, ...], about: str | None, value: Expr) -> Expr:
    return value


@dataclass
class ChainRow:
    """The period from one state: where it leads, and its mean times. All are multiplied by `scale`.

    `onward` is by the next regenerative state, or FAILURE, and `times` is by state.
    """

    onward: dict[int, Expr] = field(default_factory=lambda: defaultdict(lambda: ZERO))
    times: dict[int, Expr] = field(default_factory=dict)
    length: Expr = ZERO
    scale: Expr = ONE

    def time_in(self, states: StateValues) -> Expr:
        if states[list(self.times)].all():
            return self.length
        return sympy.Add(*(time for state, time in self.times.items() if states[state]))


class RenewalRewards:
    """A chain's classes of states, and the steady-state rates of rewards earned in each period."""

    def __init__(
        self, rows: Mapping[int, ChainRow], initial: Mapping[int, Expr], name: Namer
    ) -> None:
        self.rows, self.initial, self.name = rows, initial, name
        nodes = sorted({*rows, *(j for row in rows.values() for j in row.onward), *initial})
        pairs = [(nodes.index(i), nodes.index(j)) for i, row in rows.items() for j in row.onward]
        source, target = np.array(pairs, int).reshape(-1, 2).T
        starts = np.array([nodes.index(i) for i in initial])
        label, reached = closed_classes(len(nodes), source, target, starts)
        self.classes = [np.array(nodes)[label == c].tolist() for c in range(label.max() + 1)]
        self.transient = np.array(nodes)[reached & (label < 0)].tolist()
        self.minors = Minors(
            {i: row.onward for i, row in rows.items()},
            {i: row.scale - row.onward.get(i, ZERO) for i, row in rows.items()},
        )

    def visits(self, state: int) -> Expr:
        """The mean number of visits to a transient state, times the transient determinant."""
        starts = [(i, p) for i, p in self.initial.items() if i in self.transient]
        return sympy.Add(*(p * self.minors.cofactor(self.transient, i, state) for i, p in starts))

    def _subscript(self, members: list[int]) -> tuple[int, ...]:
        """Where there are several closed classes, the first state of each labels its symbols."""
        return (members[0],) if len(self.classes) > 1 else ()

    def _weighted(self, members: list[int], rewards: Mapping[int, Expr]) -> Expr:
        return sympy.Add(*(self.weights[i] * rewards[i] for i in members))

    @cached_property
    def weights(self) -> dict[int, Expr]:
        """The stationary vector, up to a factor in each class, by the Markov chain tree theorem."""
        return {
            i: self.name("weight", (i,), None, self.minors.cofactor(members, i, i))
            for members in self.classes
            for i in members
        }

    @cached_property
    def denominators(self) -> list[Expr]:
        """The mean length of a period in each closed class, under those weights."""
        lengths = {i: row.length for i, row in self.rows.items()}
        return [
            self.name("denominator", self._subscript(states), None, self._weighted(states, lengths))
            for states in self.classes
        ]

    @cached_property
    def absorption(self) -> list[Expr]:
        """The probability of ending in each closed class."""
        if len(self.classes) == 1:
            return [ONE]
        probabilities, determinant = [], self.minors.determinant(self.transient)
        exits = [(i, j, p) for i in self.transient for j, p in self.rows[i].onward.items()]
        for members in self.classes:
            entries = sympy.Add(*(self.visits(i) * p for i, j, p in exits if j in members))
            begun = sum(p for i, p in self.initial.items() if i in members)
            probabilities.append(shortened(begun + entries / determinant))
        return probabilities

    def stationary(self) -> dict[int, Expr]:
        return {
            i: probability * self.weights[i] / sympy.Add(*(self.weights[j] for j in members))
            for members, probability in zip(self.classes, self.absorption)
            for i in members
        }

    def rate(self, rewards: Mapping[int, Expr], about: str) -> Expr:
        """The reward per unit of time, given the mean reward of the period from each state."""
        parts = []
        for members, part, denominator in zip(self.classes, self.absorption, self.denominators):
            if any(sympy.oo in sympy.Add.make_args(self.rows[i].length) for i in members):
                raise NoClosedFormError("a sojourn time has no finite mean")
            if any(rewards[i] != self.rows[i].length for i in members):
                total = self._weighted(members, rewards)
                numerator = self.name("numerator", self._subscript(members), about, total)
                part = part * numerator / denominator
            parts.append(part)
        return sympy.Add(*parts)


def total_until_absorbed(
    rows: Mapping[int, ChainRow],
    initial: Mapping[int, Expr],
    name: Namer = unnamed,
    about: str | None = None,
) -> Expr:
    """The mean sum of the rows' lengths until FAILURE, by Cramer's rule.

    An initial state that has no row counts as FAILURE.
    """
    chain = RenewalRewards(
        rows, {i: p for i, p in initial.items() if i in rows} or {FAILURE: ONE}, name
    )
    if any(rows[i].length != 0 for members in chain.classes for i in members if i != FAILURE):
        return sympy.oo
    total = sympy.Add(*(chain.visits(i) * rows[i].length for i in chain.transient))
    numerator = name("numerator", (), about, total)
    return numerator / name("denominator", (), about, chain.minors.determinant(chain.transient))
