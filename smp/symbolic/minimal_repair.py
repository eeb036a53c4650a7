"""Closed forms for one life under minimal repair.

On the scale of its cumulative hazard H, such a life is exponential with rate 1, so the states in
which it runs form a Markov chain there. A cycle runs from one new life to the next, and the
measures are its rewards over its length. This gives the policies of Barlow and Hunter (1960),
Makabe and Morimura (1963), and Brown and Proschan (1983).
"""

from __future__ import annotations

import math
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
import sympy

from smp.arrays import Mask
from smp.expressions.syntax import Node, parse
from smp.model.model import evaluation_order
from smp.model.parts import BUILT_IN_MEASURES, FAILED, UP
from smp.solvers.long_run import solve
from smp.statespace.ages import why_ages_matter
from smp.statespace.binding import bind
from smp.statespace.measures import counted_transitions, state_values
from smp.statespace.queries import is_query
from smp.statespace.thresholds import copied_clock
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
from smp.symbolic.determinants import shortened
from smp.symbolic.distributions import closed_form_of
from smp.symbolic.evaluation import real_value
from smp.symbolic.notation import Notation
from smp.symbolic.result import Derivation, Equation, Section
from smp.symbolic.system import System
from smp.symbolic.translation import to_sympy
from smp.symbolic.trees import Expr

_AGREEMENT = 1e-7


class CycleMeans(NamedTuple):
    """Means over one cycle."""

    times: dict[int, Expr]  # by state
    counts: dict[int, Expr]  # by transition

    def time(self, states: Mask | bool = True) -> Expr:
        chosen = [own for state, own in self.times.items() if states is True or states[state]]  # type: ignore[index]
        return sympy.Add(*chosen)

    def count(self, transitions: list[int]) -> Expr:
        return sympy.Add(*(self.counts.get(transition, ZERO) for transition in transitions))


class MinimalRepair:
    def __init__(self, system: System) -> None:
        self.system, self.graph, self.weight = system, system.symbolic.graph, system.symbolic.weight
        self.bound, graph = bind(system.model), self.graph
        self.notation = Notation(graph)
        self.calculus = Calculus(self.notation.time, lambda x: real_value(x, system.values), False)
        given = [(k.clock, c, f) for k in graph.kinds for c, f in k.ages if c in graph.clocks]
        self.require(
            bool(given)
            and all(
                fired == c == given[0][0] == copied_clock(self.bound, f) for fired, c, f in given
            )
            and not (graph.varying.any() or self.bound.first_ages)
            and not any(transition.speed for transition in system.model.transitions)
        )
        self.life, (self.first, *others) = given[0][0], graph.starts.tolist()
        self.working = np.unique(graph.source[(graph.clock == self.life) & ~graph.idle]).tolist()
        beside = set(graph.clock[np.isin(graph.source, self.working)].tolist()) - {self.life}
        self.require(
            not others and self.first in self.working and len(beside) < 2 and -1 not in beside
        )
        self.due, self.interval = next(iter(beside), None), sympy.oo
        if self.due is not None:
            atoms = closed_form_of(
                system.distribution(self.due), system.names, self.notation.time
            ).atoms
            self.require(
                [probability for _, probability in atoms] == [1],
                "a planned renewal at no fixed age",
            )
            self.interval = atoms[0][0]
        survival = (
            closed_form_of(
                system.distribution(self.life), system.names, self.notation.time
            ).survival
            or {}
        )
        self.require(
            all(term[3:] == ExpTerm()[3:] for term in survival) and bool(survival), "such a life"
        )
        lasting = sympy.Add(*(c * self.calculus.shape(term) for term, c in survival.items()))
        self.hazard = -(lasting.exp if isinstance(lasting, sympy.exp) else sympy.log(lasting))

    def require(self, holds: bool, what: str = "") -> None:
        if not holds:
            obstacle = why_ages_matter(self.bound) or why_ages_matter(self.system.numeric)
            assert obstacle is not None
            reason = f"minimal repair with {what}" if what else obstacle.message
            message = f"{reason}; of ages, only minimal repair of one life is derived"
            raise NoClosedFormError(obstacle._replace(message=message))

    def _transitions(self, state: int) -> list[int]:
        return np.flatnonzero((self.graph.source == state) & ~self.graph.idle).tolist()

    def _stay(self, state: int) -> tuple[Expr, dict[int, Expr]]:
        """The mean stay and the branching probabilities of a state where the life does not run."""
        transitions = self._transitions(state)
        clocks = set(self.graph.clock[transitions].tolist())
        self.require(
            len(clocks) == 1 and self.due not in clocks, "a race, or a dead end, during a repair"
        )
        total = sympy.Add(*self.weight[transitions])
        if clocks == {-1}:
            return 1 / total, {
                transition: self.weight[transition] / total for transition in transitions
            }
        moment = closed_form_of(
            self.system.distribution(clocks.pop()), self.system.names, self.notation.time
        ).moment
        self.require(moment is not None, "a repair whose mean has no formula")
        assert moment is not None
        return moment(1), {transition: self.weight[transition] for transition in transitions}

    def _follow(
        self, transition: int, is_aged: bool, alive: Mask, seen: tuple[int, ...] = ()
    ) -> tuple[CycleMeans, dict[int, Expr]]:
        """What one transition leads to until the life runs again, and where it then has its age."""
        graph, target = self.graph, int(self.graph.target[transition])
        handover, found = graph.handover(transition), CycleMeans({}, {transition: ONE})
        keeps = self.life in handover.aged or (is_aged and self.life in handover.kept)
        if not alive[target]:
            return found, {}
        if self.due is not None:
            is_in_step = (self.due in handover.kept) == keeps or (not is_aged and bool(seen))
            self.require(is_in_step, "a planned renewal that is out of step with the life")
        if target in self.working:
            self.require(keeps or target == self.first, "more than one state for a new life")
            return found, {target: ONE} if keeps else {}
        self.require(
            target not in seen and set(handover.kept) <= {self.life, self.due},
            "a loop, or a clock kept, during a repair",
        )
        (found.times[target], probabilities), onward = self._stay(target), dict[int, Expr]()
        self.require(
            found.times[target] == 0 or self.due not in graph.running(target),
            "a planned renewal that may fall in a repair",
        )
        for later, probability in probabilities.items():
            more, ends = self._follow(later, keeps, alive, (*seen, target))
            for total, part in (
                (found.times, more.times),
                (found.counts, more.counts),
                (onward, ends),
            ):
                _add(total, part, probability)
        return found, onward

    def _time(self, probabilities: AgeFunction) -> Expr:
        """The integral over the age of a function of the cumulative hazard."""
        t, distribution = self.notation.time, self.system.distribution(self.life)
        if self.due is None and distribution.text == "weibull":
            shape, scale = (
                to_sympy(distribution.keywords()[key], self.system.names)
                for key in ("shape", "scale")
            )
            return sympy.Add(
                *(
                    c
                    * scale
                    * sympy.factorial(k + 1 / shape)
                    / (k * shape + 1)
                    / rate ** (k + 1 / shape)
                    for (k, rate, *_), c in probabilities.items()
                )
            )
        if probabilities == {ExpTerm(): ONE}:
            return self.interval
        return sympy.Integral(self._at(probabilities, self.hazard), (t, 0, self.interval))

    def _at(self, function: AgeFunction, hazard: Expr) -> Expr:
        terms = (c * self.calculus.shape(term) for term, c in function.items())
        return sympy.Add(*terms).xreplace({self.notation.time: hazard})

    def cycle(self, alive: Mask) -> CycleMeans:
        """From a new life until the next, or until `alive` is left."""
        steps = {
            a: self._follow(a, True, alive)
            for s in self.working
            if alive[s]
            for a in self._transitions(s)
        }
        links = {state: dict[int, Expr]() for state in self.working if alive[state]}  # into each
        for transition, (_, onward) in steps.items():
            self.require(
                not onward or self.graph.clock[transition] == self.life,
                "a planned stop that keeps the age",
            )
            for state, probability in onward.items():
                _add(
                    links[state],
                    {int(self.graph.source[transition]): probability},
                    self.weight[transition],
                )
        try:
            order = list(
                TopologicalSorter({s: set(own) - {s} for s, own in links.items()}).static_order()
            )
        except CycleError:
            order = []
        self.require(bool(order), "a loop through several working states")
        found, probabilities = CycleMeans({}, {}), dict[int, AgeFunction]()
        end = self.hazard.xreplace({self.notation.time: self.interval})
        for state in order:
            response = {ExpTerm(rate=sympy.expand(1 - links[state].pop(state, ZERO))): ONE}
            feed = summed(
                pair
                for s, probability in links[state].items()
                for pair in scaled(probabilities[s], probability).items()
            )
            own = probabilities[state] = (
                response if state == self.first else self.calculus.convolved(feed, response)
            )
            self.require(self.due is not None or all(term.rate != 0 for term in own), "no renewal")
            found.times[state] = self._time(own)
            failures = (
                self.calculus.total(own)
                if self.due is None
                else self._at(self.calculus.running(own), end)
            )
            for transition in self._transitions(state):
                firings = (
                    failures if self.graph.clock[transition] == self.life else self._at(own, end)
                )
                for total, part in zip(found, steps[transition][0]):
                    _add(total, part, firings * self.weight[transition])
        return found

    def formulas(self, cycle: CycleMeans) -> dict[str, Expr]:
        graph, model, length = self.graph, self.system.model, cycle.time()
        up, departures = graph.status == UP, cycle.count(graph.departures.tolist())

        def ratio(above: Expr, below: Expr) -> Expr:
            return shortened(above / below) if below != 0 else sympy.oo if above != 0 else sympy.nan

        def quantity(call: Node) -> Expr:
            if call.text == "frequency":
                return cycle.count(counted_transitions(graph, call).tolist()) / length
            if call.text == "fraction" and not is_query(call):
                return cycle.time(state_values(graph, call, self.bound.scope)[graph.owner]) / length
            return sympy.nan

        before = self.cycle(graph.status != FAILED)
        found = {
            "availability": ratio(cycle.time(up), length),
            "unavailability": ratio(cycle.time(~up), length),
            "mtsf": ratio(before.time(), before.count(graph.failures.tolist())),
            "failure_frequency": ratio(cycle.count(graph.failures.tolist()), length),
            "mean_up_time": ratio(cycle.time(up), departures),
            "mean_down_time": ratio(cycle.time(~up), departures),
        }
        for name in evaluation_order(model.measures):
            found[name] = shortened(
                to_sympy(parse(model.measures[name]), found | self.system.names, quantity)
            )
        return {name: found[name] for name in [*BUILT_IN_MEASURES, *model.measures]}

    def derivation(self) -> Derivation:
        graph, model, notation = self.graph, self.system.model, self.notation
        self.require(graph.status[self.first] != FAILED, "a failed initial state")
        cycle = self.cycle(np.ones(graph.size, bool))
        solved, formulas, left_out = solve(model, method="exact"), {}, {}
        for name, formula in self.formulas(cycle).items():
            value, wanted = real_value(formula, self.system.values), solved.measures[name]
            if (
                value == wanted
                or abs(value - wanted) <= _AGREEMENT * abs(wanted) + solved.errors[name]
            ):
                formulas[name] = formula
            elif not math.isnan(wanted):
                left_out[name] = "its formula could not be confirmed at the model's values"
                if formula.has(sympy.nan):
                    left_out[name] = (
                        "under minimal repair, only mtsf and long-run rates are derived"
                    )
        stays = {
            notation.symbol("stay", self.first, s): own for s, own in sorted(cycle.times.items())
        }
        stays[notation.symbol("cycle", self.first)] = shortened(cycle.time())
        failures = cycle.count(np.flatnonzero(graph.clock == self.life).tolist())
        counts = {
            notation.symbol("count", self.first, about=notation.clock_word(self.life)): shortened(
                failures
            )
        }
        parts = {
            "Mean times in a period, which runs from one new life to the next": stays,
            "Mean failures in a period": counts,
            "In the model's parameters": {sympy.Symbol(n): own for n, own in formulas.items()},
        }
        return Derivation(
            model=model,
            formulas=formulas,
            compact=dict(formulas),
            definitions=stays | counts,
            conditions=sorted(f"{rate} ≠ 0" for rate in self.calculus.distinct),
            left_out=left_out,
            sections=[
                Section(title, [Equation(k, [v]) for k, v in own.items()])
                for title, own in parts.items()
            ],
            notation=notation,
            states=[
                (n, graph.state_name(s), s == self.first) for s, n in enumerate(notation.numbers)
            ],
            warnings=[f"{name} is left out: {reason}" for name, reason in left_out.items()],
        )


def _add(total: dict[int, Expr], part: dict[int, Expr], factor: Expr) -> None:
    for key, value in part.items():
        total[key] = total.get(key, ZERO) + factor * value
