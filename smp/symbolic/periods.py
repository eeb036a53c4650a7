"""The mean of every activity over one period, as a formula. It follows the engine's levels."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import networkx
import numpy as np
import sympy

from smp.arrays import Mask
from smp.engine.regeneration.points import structure_of
from smp.engine.regeneration.subordinated import Level, SubordinatedChain
from smp.symbolic.calculus import (
    ONE,
    ZERO,
    AgeFunction,
    Calculus,
    ExpTerm,
    NoClosedFormError,
    scaled,
    summed,
)
from smp.symbolic.distributions import ClosedForm, closed_form_of
from smp.symbolic.notation import Notation
from smp.symbolic.system import System
from smp.symbolic.trees import Expr, parts_of, replaced


class Placeholder(NamedTuple):
    """A stand-in for part of a distribution: `role` is survival, density, transform or moment."""

    clock: int
    role: str
    order: int


class Periods:
    """Formulas in which a clock that runs alone appears through its transform g*(s)."""

    def __init__(self, system: System, notation: Notation, calculus: Calculus) -> None:
        self.system, self.notation, self.calculus = system, notation, calculus
        self.graph, self.weight = system.symbolic.graph, system.symbolic.weight
        self.structure = structure_of(self.graph)
        self.placeholders: dict[Expr, Placeholder] = {}
        self._meanings: dict[tuple[Expr, Expr], Expr] = {}
        self.closed: dict[int, ClosedForm] = {}  # before any part is replaced by a name
        self.forms = {clock: self._form(clock) for clock in self.graph.clocks}

    def _named(self, clock: int, role: str, order: int = 0) -> Expr:
        function = self.notation.of_distribution(clock, role, order)
        self.placeholders[function] = Placeholder(clock, role, order)
        return function

    def mean_of(self, clock: int) -> Expr:
        return self._named(clock, "moment", 1)

    def _form(self, clock: int) -> ClosedForm:
        t, system, distribution = (
            self.calculus.time,
            self.system,
            self.system.numeric.distributions[clock],
        )
        form = (
            ClosedForm()
            if clock in system.arbitrary
            else closed_form_of(system.distribution(clock), system.names, t)
        )
        self.closed[clock] = replace(form)
        smooth = form.survival is not None and any(term.rest != 1 for term in form.survival)
        # A distribution with no exponential form is written by name in a race, and spelt out only
        # at the end.
        if (
            form.mass is None
            and distribution
            and (form.survival is None or (smooth and not form.atoms))
        ):
            survival, density = (self._named(clock, role)(t) for role in ("survival", "density"))
            form.survival, form.density = (
                {ExpTerm(rest=survival): ONE},
                {ExpTerm(rest=density): ONE},
            )
            self.calculus.complements[density] = 1 - survival
        return form

    def activities(self, start: int, alive: Mask | None) -> dict[int, Expr]:
        """Each activity's mean over a period from this start, until `alive` is left."""
        subchain = SubordinatedChain(self.structure, np.array([start]), alive)
        if any(self.forms[clock].mass for clock in subchain.clocks) and len(subchain.clocks) > 1:
            return self._whole_race(subchain)
        found: dict[int, Expr] = {}
        solved: list[list[AgeFunction]] = []
        for level in subchain.levels:
            solved.append(self._level(subchain, level, solved))
            for state, values in zip(level.states.tolist(), solved[-1]):
                found[state] = self._time(level.clocks, values)
                for clock in level.clocks:
                    found[int(self.structure.firing(np.array([state]), clock)[0])] = self._firings(
                        subchain, level.clocks, clock, values
                    )
        return found

    def _survival(self, clocks: tuple[int, ...] | list[int], start: AgeFunction) -> AgeFunction:
        return reduce(
            self.calculus.product, (self.forms[clock].survival or {} for clock in clocks), start
        )

    def _pulses(
        self, subchain: SubordinatedChain, clock: int, others: list[int], values: AgeFunction
    ) -> list[tuple[Expr, Expr]]:
        """The age and probability of each firing at an atom. Clocks that rank lower still wait."""
        at = self.calculus.at
        return [
            (
                age,
                probability
                * at(values, age, True)
                * sympy.Mul(
                    *(
                        self._lasting(other, age, subchain.rank[other] > subchain.rank[clock])
                        for other in others
                    )
                ),
            )
            for age, probability in self.forms[clock].atoms
        ]

    def _lasting(self, clock: int, age: Expr, waits: bool) -> Expr:
        return (
            ONE
            if age == 0 and waits
            else self.calculus.at(self.forms[clock].survival or {}, age, waits)
        )

    def _generator(self, level: Level) -> tuple[Expr, networkx.DiGraph]:
        size = len(level.states)
        generator, links = sympy.zeros(size, size), networkx.DiGraph()
        links.add_nodes_from(range(size))
        for transition, source, target in zip(*(part.tolist() for part in level.within)):
            generator[source, target] += self.weight[transition]
            generator[source, source] -= self.weight[transition]
            links.add_edge(source, target)
        for transition, source in zip(*(part.tolist() for part in level.leaving)):
            generator[source, source] -= self.weight[transition]
        return generator, links

    def _feeds(
        self, subchain: SubordinatedChain, level: Level, solved: list[list[AgeFunction]]
    ) -> tuple[list[list[tuple[ExpTerm, Expr]]], list[list[tuple[Expr, Expr]]]]:
        """What each state gets from the levels above: a density, and pulses at definite ages."""
        calculus, size = self.calculus, len(level.states)
        inflows: list[list[tuple[ExpTerm, Expr]]] = [[] for _ in range(size)]
        pulses: list[list[tuple[Expr, Expr]]] = [
            [(ZERO, ONE)] * (state in level.begins[1]) for state in range(size)
        ]
        for inflow in level.inflows:
            for transition, there, here in inflow.transitions:
                above = scaled(solved[inflow.level][there], self.weight[transition])
                density = (
                    {ExpTerm(): ONE} if inflow.clock < 0 else self.forms[inflow.clock].density or {}
                )
                inflows[here] += self._survival(
                    inflow.dropped, calculus.product(above, density)
                ).items()
                if inflow.clock >= 0:
                    pulses[here] += self._pulses(
                        subchain, inflow.clock, list(inflow.dropped), above
                    )
        return inflows, pulses

    def _level(
        self, subchain: SubordinatedChain, level: Level, solved: list[list[AgeFunction]]
    ) -> list[AgeFunction]:
        """The function v of each state, block by block of states that lead to one another."""
        calculus, size = self.calculus, len(level.states)
        generator, links = self._generator(level)
        inflows, pulses = self._feeds(subchain, level, solved)
        values: list[AgeFunction] = [{} for _ in range(size)]
        blocks = networkx.condensation(links)
        for block in networkx.topological_sort(blocks):
            members = sorted(blocks.nodes[block]["members"])
            responses = calculus.exponential(generator.extract(members, members))
            feeds = [
                summed(
                    [
                        *inflows[state],
                        *(
                            pair
                            for other in links.predecessors(state)
                            if other not in members
                            for pair in scaled(values[other], generator[other, state]).items()
                        ),
                    ]
                )
                for state in members
            ]
            for column, state in enumerate(members):
                parts = [
                    calculus.convolved(feed, row[column]) for feed, row in zip(feeds, responses)
                ]
                parts += [
                    scaled(calculus.delayed(row[column], age), probability)
                    for source, row in zip(members, responses)
                    for age, probability in pulses[source]
                ]
                values[state] = summed(pair for part in parts for pair in part.items())
        return values

    def _alone(
        self, clocks: tuple[int, ...], values: AgeFunction
    ) -> tuple[AgeFunction, AgeFunction]:
        """The terms that a single clock's transform can integrate, and the others."""
        simple = {
            term: c for term, c in values.items() if len(clocks) == 1 and term[2:] == ExpTerm()[2:]
        }
        return simple, {term: c for term, c in values.items() if term not in simple}

    def _weighted(self, clock: int, power: int, rate: Expr) -> Expr:
        """The mean of X^power exp(-rate X)."""
        if rate != 0:
            return (-1) ** power * self._named(clock, "transform", power)(rate)
        if not power or self.graph.space.timers[clock].distribution == "deterministic(0)":
            return ZERO if power else ONE
        return self._named(clock, "moment", power)

    def _time(self, clocks: tuple[int, ...], values: AgeFunction) -> Expr:
        simple, others = self._alone(clocks, values)
        parts = [self.calculus.total(self._survival(clocks, others))]
        # By parts: the integral of v times the survival function is the mean of v's integral to X.
        for term, coefficient in self.calculus.running(simple).items():
            parts.append(coefficient * self._weighted(clocks[0], term.power, term.rate))
        return sympy.Add(*parts)

    def _firings(
        self, subchain: SubordinatedChain, clocks: tuple[int, ...], clock: int, values: AgeFunction
    ) -> Expr:
        simple, rest = self._alone(clocks, values)
        others = [other for other in clocks if other != clock]
        flow = self._survival(others, self.calculus.product(rest, self.forms[clock].density or {}))
        parts = [c * self._weighted(clock, term.power, term.rate) for term, c in simple.items()]
        return sympy.Add(
            self.calculus.total(flow),
            *parts,
            *(probability for _, probability in self._pulses(subchain, clock, others, rest)),
        )

    def _whole_race(self, subchain: SubordinatedChain) -> dict[int, Expr]:
        """A distribution on whole numbers against one fixed delay, as finite sums."""
        level = subchain.levels[0]
        whole, fixed, *more = sorted(
            subchain.clocks, key=lambda clock: self.forms[clock].mass is None
        )
        mass, first = self.forms[whole].mass, self.forms[whole].first
        if (
            more
            or len(subchain.states) > 1
            or len(level.leaving[0])
            or [probability for _, probability in self.forms[fixed].atoms] != [1]
            or mass is None
        ):
            raise NoClosedFormError(
                "a distribution on whole numbers has a closed form here only alone, or against one "
                "fixed delay"
            )
        delay, k = self.forms[fixed].atoms[0][0], self.notation.index
        last = (
            sympy.floor(delay)
            if subchain.rank[whole] < subchain.rank[fixed]
            else sympy.ceiling(delay) - 1
        )
        if not first.is_Integer:
            raise NoClosedFormError(
                "a distribution on whole numbers is shifted by a symbol or a fraction"
            )
        wins = sympy.Sum(mass(k), (k, first, last))
        firing = [int(self.structure.firing(level.states, clock)[0]) for clock in (whole, fixed)]
        time = sympy.Sum(k * mass(k), (k, first, last)) + delay * (1 - wins)
        return {int(level.states[0]): time, firing[0]: wins, firing[1]: 1 - wins}

    def meaning(self, function: Expr, argument: Expr | None) -> Expr | None:
        """What a named part of a distribution is in the model's parameters, if that is known."""
        if (function, argument) not in self._meanings:
            self._meanings[function, argument] = self._meaning(function, argument)
        return self._meanings[function, argument]

    def _meaning(self, function: Expr, argument: Expr | None) -> Expr | None:
        clock, role, order = self.placeholders[function]
        form, calculus, t = self.closed[clock], self.calculus, self.calculus.time
        if role in ("survival", "density"):
            pieces = getattr(form, role)
            if pieces is None:
                return None
            ranges = [
                (
                    c * calculus.shape(term),
                    sympy.And(
                        t >= term.low if term.low != 0 else True,
                        t < term.high if term.high != sympy.oo else True,
                    ),
                )
                for term, c in pieces.items()
            ]
            return sympy.Add(*(sympy.Piecewise(pair, (0, True)) for pair in ranges)).xreplace(
                {t: argument}
            )
        if role == "moment" and form.moment:
            return form.moment(order)
        if role == "transform" and form.transform:
            s = sympy.Dummy()
            return form.transform(s).diff(s, order).xreplace({s: argument})
        kernel = t**order * (ONE if role == "moment" else (-1) ** order * sympy.exp(-argument * t))  # type: ignore[operator]
        if form.mass:
            k = self.notation.index
            return sympy.Sum(kernel.xreplace({t: k}) * form.mass(k), (k, form.first, sympy.oo))
        if form.density is None:
            return None
        atoms = [probability * kernel.xreplace({t: age}) for age, probability in form.atoms]
        return sympy.Add(
            *atoms,
            *(
                c * sympy.Integral(kernel * calculus.shape(term), (t, term.low, term.high))
                for term, c in form.density.items()
            ),
        )

    def expanded(self, expression: Expr, closed_only: bool = False) -> Expr:
        """The expression with distributions written out.

        If `closed_only`, what has no closed form stays named.
        """
        changes = {}
        for part in parts_of(expression):
            function, argument = (part.func, part.args[0]) if part.args else (part, None)
            if function in self.placeholders and not (
                closed_only and self.placeholders[function].role in ("survival", "density")
            ):
                meaning = self.meaning(function, argument)
                if meaning is not None and not (
                    closed_only and meaning.has(sympy.Integral, sympy.Sum)
                ):
                    changes[part] = meaning
        return replaced(expression, changes)
