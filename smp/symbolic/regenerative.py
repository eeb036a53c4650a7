"""A script's formulas, checked against the numeric engine and laid out in sections."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import sympy

from smp.engine.kernel.quadrature import FLOOR
from smp.engine.regeneration.stages import exact_form
from smp.model.parts import BUILT_IN_MEASURES
from smp.solvers.exact_measures import ExactMeasures
from smp.statespace.binding import bind
from smp.symbolic.calculus import NoClosedFormError
from smp.symbolic.determinants import shortened
from smp.symbolic.embedded_chain import SymbolicEmbeddedChain
from smp.symbolic.evaluation import FormulaEvaluator
from smp.symbolic.result import Derivation, Equation, Section, is_long
from smp.symbolic.shortening import gathered
from smp.symbolic.system import System
from smp.symbolic.trees import Expr, is_closed, parts_of, replaced, size_of

_AGREEMENT = 1e-7
_MOST_SYMBOLS = 500_000
_SECTIONS = {
    "probability": "Transition probabilities",
    "sojourn": "Mean sojourn times",
    "stay": "Mean times in the states of a period",
    "cycle": "Mean cycle times",
    "count": "Mean counts in a period",
    "total": "Passage times, chances and totals",
}
_TITLES = {"mtsf": "Mean time to system failure", "availability": "Availability"}
_OF_AN_INTEGRAL = 1e-11  # the absolute error of one that is checked by quadrature
_SHORT = 40  # symbols, of a formula that needs no parts beside it
_RARE = 1e-3  # a probability that makes long formulas cancel


class _Mismatch(NoClosedFormError):
    """A formula does not give the engine's number at the model's values."""


def _agrees(value: Expr, expected: float, floor: float = 0.0) -> bool:
    if not value.is_extended_real:
        return math.isnan(expected)
    return (
        float(value) == expected
        or abs(float(value) - expected) <= _AGREEMENT * abs(expected) + floor
    )


def _written_out(embedded: SymbolicEmbeddedChain, writings: list[Expr]) -> Expr:
    """In the model's terms: the compact formula filled in, unless the other is shorter."""
    meanings = {symbol: definition.value for symbol, definition in embedded.definitions.items()}
    for symbol, (_, formula) in embedded.steps.items():
        meanings[symbol] = replaced(formula, meanings)
    options = [replaced(writings[0], meanings), *writings[1:]]
    names = {
        sympy.Symbol(name) for name in [*BUILT_IN_MEASURES, *embedded.system.model.measures]
    } - set(embedded.system.values)
    sound = [
        gathered(embedded.periods, o)
        for o in options
        if o is options[-1] or not (parts_of(o) & names or sympy.nan in parts_of(o))
    ]
    return shortened(min(sound, key=size_of))


class RegenerativePointTechnique:
    """Runs the script, checks it, and lays it out in sections."""

    def __init__(self, system: System) -> None:
        self.system, self.embedded = system, SymbolicEmbeddedChain(system, tied=True)
        self.found, self.left_out = self.embedded.measures()
        self.evaluate = FormulaEvaluator(self.embedded.periods)

    def _check_definitions(self) -> dict[Expr, Expr]:
        """The value of every symbol of the embedded chain, each of which must be the engine's."""
        values = {}
        for symbol, (role, formula, expected) in self.embedded.definitions.items():
            spelt = self.embedded.periods.expanded(formula)
            values[symbol] = self.evaluate(spelt)
            floor = FLOOR if is_closed(spelt) else _OF_AN_INTEGRAL
            if not math.isnan(expected) and not _agrees(
                values[symbol],
                expected,
                floor * (1 if role in ("probability", "count") else self._scale()),
            ):
                raise _Mismatch(
                    f"the formula for {symbol} gives {values[symbol]:.8} at the model's values, "
                    f"where the engine has {expected:.8g}"
                )
        for row in self.embedded.rows[0].values():
            # Rounding in an integral must not act as a leak, which a rare failure would magnify.
            parts = sympy.Add(*row.onward.values()).free_symbols
            if parts and (total := sympy.Add(*(values[part] for part in parts))).is_positive:
                values |= {part: values[part] / total for part in parts}
        return values

    def _scale(self) -> float:
        return max(
            [
                d.expected
                for d in self.embedded.definitions.values()
                if d.role == "sojourn" and math.isfinite(d.expected)
            ]
            or [1.0]
        )

    def _check_measures(self, values: dict[Expr, Expr]) -> dict[str, Expr]:
        """The measures in the model's parameters, less any that the engine does not confirm."""
        names = list(self.found)
        expected = (
            ExactMeasures([exact_form(bind(self.system.model))]).measures(names) if names else {}
        )
        values = self.evaluate.values | values
        for symbol, (_, formula) in self.embedded.steps.items():
            values[symbol] = replaced(formula, values)
        formulas = {}
        for name, (short, full) in list(self.found.items()):
            value, wanted = sympy.N(replaced(short, values), 50), float(expected[name].value[0])
            values.setdefault(sympy.Symbol(name), value)
            formula = _written_out(self.embedded, [short, full])
            formula = (
                formula
                if size_of(formula) > _MOST_SYMBOLS
                else self.embedded.periods.expanded(formula)
            )
            floor = 10 * float(np.nan_to_num(expected[name].error[0]))
            if size_of(formula) > _MOST_SYMBOLS:
                self.left_out[name] = (
                    "it is given in p_ij only, as in the parameters it has over "
                    f"{_MOST_SYMBOLS:,} symbols"
                )
                continue
            whole = self.evaluate(formula)
            if _agrees(value, wanted, floor) and (
                _agrees(whole, wanted, floor) or (not is_closed(formula) and self._is_rare())
            ):
                formulas[name] = formula
            elif name in ("availability", "mtsf"):
                raise _Mismatch(
                    f"the formula for {name} gives {whole:.8} at the model's values, where the "
                    f"engine has {wanted:.8g}"
                )
            else:
                self.left_out[name] = "its formula could not be confirmed at the model's values"
                del self.found[name]
        return formulas

    def _is_rare(self) -> bool:
        """Whether a probability is so small that long formulas cancel in floating point."""
        return any(
            d.role == "probability" and 0 < d.expected < _RARE
            for d in self.embedded.definitions.values()
        )

    def derivation(self) -> Derivation:
        embedded, calculus = self.embedded, self.embedded.calculus
        stationary = self._stationary()
        formulas = self._check_measures(self._check_definitions())
        conditions = sorted(map(str, calculus.orderings)) + sorted(
            f"{rate} ≠ 0" for rate in calculus.distinct if self._can_vanish(rate)
        )
        if calculus.coincidences:
            # The model's own rates coincide; the formulas for other values are given beside these.
            same = sympy.And(*(sympy.Eq(*_sides(rate)) for rate in calculus.coincidences))
            other = SymbolicEmbeddedChain(self.system, tied=False)
            apart = {
                name: other.periods.expanded(_written_out(other, pair))
                for name, pair in other.measures()[0].items()
            }
            formulas = {
                n: f if apart.get(n, f) == f else sympy.Piecewise((f, same), (apart[n], True))
                for n, f in formulas.items()
            }
            conditions += sorted(
                f"{a} = {b}, as at the model's values (the JSON formulas cover other values too)"
                for a, b in map(_sides, calculus.coincidences)
            )
        sections = [
            *self._chain_sections(),
            Section("Stationary distribution of the embedded chain", stationary),
            *self._measure_sections(),
        ]
        sections.append(Section("In the model's parameters", self._in_parameters()))
        order = [*BUILT_IN_MEASURES, *self.system.model.measures]
        steps = {symbol: formula for symbol, (_, formula) in embedded.steps.items()}
        return Derivation(
            model=self.system.model,
            formulas={name: formulas[name] for name in order if name in formulas},
            compact={name: self.found[name][0] for name in order if name in self.found},
            definitions={
                s: embedded.periods.expanded(d.value) for s, d in embedded.definitions.items()
            }
            | steps
            | {e.left: e.right[0] for e in stationary},
            conditions=conditions,
            left_out=self.left_out,
            sections=[section for section in sections if section.equations],
            notation=embedded.notation,
            states=self._states(),
            _arbitrary=[self.embedded.graph.space.timers[c].name for c in self.system.arbitrary],
            warnings=[f"{name} is left out: {reason}" for name, reason in self.left_out.items()],
        )

    def _in_parameters(self) -> list[Equation]:
        """The main measures whole, where they fit, and then the numerators and denominators."""
        writings = {sympy.Symbol(name): self.found[name] for name in _TITLES if name in self.found}
        writings |= {
            symbol: [symbol]
            for symbol, (about, _) in self.embedded.steps.items()
            if about != "weight"
        }
        equations: list[Equation] = []
        for symbol, pair in writings.items():
            named = _written_out(self.embedded, pair)
            spelt = named if is_long(named) else self.embedded.periods.expanded(named, True)
            formula = spelt if size_of(spelt) <= max(80, size_of(named)) else named
            # Pages of repeated integrals would say nothing that the equations above do not.
            repeats = size_of(formula) > 80 and any(
                isinstance(part, sympy.Integral) for part in parts_of(formula)
            )
            # Where the measures fit whole, their numerators and denominators are no news.
            whole = [own for own in equations if own.left.name in _TITLES]
            is_spare = len(whole) == len(_TITLES) and all(
                size_of(e.right[0]) <= _SHORT for e in whole
            )
            if not (repeats or is_spare) and (symbol.name in _TITLES or not is_long(formula)):
                equations.append(Equation(symbol, [formula]))
        return equations

    def _can_vanish(self, rate: Expr) -> bool:
        """A rate out of a state is positive anyway; only a difference of two is a condition."""
        graph, weight = self.embedded.graph, self.embedded.weight
        totals = [
            sympy.expand(sympy.Add(*weight[(graph.source == s) & (graph.clock < 0)]))
            for s in range(graph.size)
        ]
        return rate not in totals and -rate not in totals

    def _states(self) -> list[tuple[str, str, bool]]:
        graph = self.embedded.graph
        names = [
            graph.state_name(s) + " (a later stage)" * (s >= graph.space.count)
            for s in range(graph.size)
        ]
        return [
            (number, name, state in self.embedded.whole)
            for state, (number, name) in enumerate(zip(self.embedded.notation.numbers, names))
        ]

    def _stationary(self) -> list[Equation]:
        try:
            probabilities = self.embedded.runs[0].stationary()
        except NoClosedFormError:
            return []
        weights = [
            Equation(symbol, [formula])
            for symbol, (about, formula) in self.embedded.steps.items()
            if about == "weight"
        ]
        return weights + [
            Equation(self.embedded.notation.symbol("stationary", state), [probability])
            for state, probability in probabilities.items()
        ]

    def _chain_sections(self) -> Iterator[Section]:
        periods, notation = self.embedded.periods, self.embedded.notation
        parts = parts_of(sympy.Tuple(*(d.value for d in self.embedded.definitions.values())))
        used = parts | {part.func for part in parts}
        distributions = []
        for function, (_, role, order) in periods.placeholders.items():
            argument = (
                None
                if role == "moment"
                else notation.argument
                if role == "transform"
                else notation.time
            )
            if (
                function in used
                and (meaning := periods.meaning(function, argument)) is not None
                and not (role == "transform" and order > 2)
            ):
                distributions.append(
                    Equation(function if argument is None else function(argument), [meaning])
                )
        yield Section("The clocks", distributions)
        for role, heading in _SECTIONS.items():
            yield Section(
                heading,
                [
                    Equation(symbol, [d.value])
                    for symbol, d in self.embedded.definitions.items()
                    if d.role == role
                ],
            )

    def _measure_sections(self) -> Iterator[Section]:
        steps, shown, others = self.embedded.steps, set[Expr](), []
        for name in dict.fromkeys(["mtsf", "availability", *self.found]):
            if name in self.found:
                short = self.found[name][0]
                needed = [
                    symbol
                    for symbol in steps
                    if symbol in parts_of(short) - shown and steps[symbol][0] != "weight"
                ]
                shown.update(needed)
                equations = [
                    Equation(sympy.Symbol(name), [short]),
                    *(Equation(symbol, [steps[symbol][1]]) for symbol in needed),
                ]
                if name in _TITLES:
                    yield Section(_TITLES[name], equations)
                else:
                    others += equations
        yield Section("Other measures", others)


def _sides(difference: Expr) -> tuple[Expr, Expr]:
    negative = sympy.Add(
        *(-term for term in sympy.Add.make_args(difference) if term.could_extract_minus_sign())
    )
    return difference + negative, negative
