"""The regenerative point technique: formulas checked against the engine, and set in sections."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import sympy

from smp.engine.kernel.quadrature import FLOOR
from smp.engine.regeneration.stages import exact_form
from smp.model.queries import BUILT_IN_MEASURES
from smp.solvers.exact_measures import ExactMeasures
from smp.statespace.binding import bind
from smp.symbolic.calculus import NoClosedFormError
from smp.symbolic.embedded_chain import SymbolicEmbeddedChain
from smp.symbolic.evaluation import UNCONFIRMED, FormulaEvaluator, agrees
from smp.symbolic.measures import MAIN_MEASURES
from smp.symbolic.result import IN_PARAMETERS, DerivationData, Section, is_long, section_of
from smp.symbolic.shortening import integrals_combined, shortened
from smp.symbolic.system import System
from smp.symbolic.trees import Expr, has_integral, is_closed, parts_of, replaced, size_of

_HEADINGS = {
    "probability": "Transition probabilities",
    "sojourn": "Mean sojourn times",
    "time_in": "Mean times in each state between regeneration points",
    "cycle": "Mean times between regeneration points",
    "count": "Mean numbers of events between regeneration points",
    "total": "Passage times, probabilities and total rewards",
}
_QUADRATURE_ERROR = 1e-11  # absolute, of an integral that is checked numerically
_RARE = 1e-3  # a probability that makes long formulas cancel
# Sizes of formulas, in symbols.
_MOST_SYMBOLS = 500_000
_ONE_LINE = 80
_SHORT = 40  # a formula of this size needs no numerator and denominator beside it


def _mismatch(name: object, value: Expr, expected: float) -> NoClosedFormError:
    return NoClosedFormError(
        f"the formula for {name} gives {value:.8} at the model's values, where the engine has "
        f"{expected:.8g}; 'smp solve' gives the model's numbers"
    )


def _in_model_terms(embedded: SymbolicEmbeddedChain, forms: list[Expr]) -> Expr:
    """The compact form with its symbols substituted, or the full form if that is shorter."""
    meanings = {symbol: definition.value for symbol, definition in embedded.definitions.items()}
    for symbol, formula in embedded.steps.items():
        meanings[symbol] = replaced(formula, meanings)
    *others, last = replaced(forms[0], meanings), *forms[1:]
    measures = {*map(sympy.Symbol, [*BUILT_IN_MEASURES, *embedded.system.model.measures])}
    unusable = {sympy.nan, *(measures - set(embedded.system.values))}
    usable = [*(form for form in others if not parts_of(form) & unusable), last]
    return shortened(min((integrals_combined(embedded.periods, f) for f in usable), key=size_of))


class RegenerativePointTechnique:
    """Derives the measures of a Markov, semi-Markov or Markov-regenerative model."""

    def __init__(self, system: System) -> None:
        self.system, self.embedded = system, SymbolicEmbeddedChain(system, tied=True)
        self.periods, self.definitions = self.embedded.periods, self.embedded.definitions
        self.forms, self.left_out = self.embedded.measures()
        self.evaluate = FormulaEvaluator(self.periods)

    def _engine_values(self, role: str) -> list[float]:
        return [d.expected for d in self.definitions.values() if d.role == role]

    def _check_definitions(self) -> dict[Expr, Expr]:
        """The value of every symbol of the embedded chain, each of which must be the engine's."""
        values = {}
        time_scale = max(filter(math.isfinite, self._engine_values("sojourn")), default=1.0)
        for symbol, (role, named, expected) in self.definitions.items():
            formula = self.periods.expanded(named)
            values[symbol] = value = self.evaluate(formula)
            tolerance = FLOOR if is_closed(formula) else _QUADRATURE_ERROR
            if role not in ("probability", "count"):
                tolerance *= time_scale
            if not math.isnan(expected) and not agrees(value, expected, tolerance):
                raise _mismatch(symbol, value, expected)
        for row in self.embedded.compact.rows.values():
            # Each row is normalised, as a rare failure would magnify a rounding error in its sum.
            parts = sympy.Add(*row.onward.values()).free_symbols
            if parts and (total := sympy.Add(*(values[part] for part in parts))).is_positive:
                values |= {part: values[part] / total for part in parts}
        return values

    def _check_measures(self, values: dict[Expr, Expr]) -> dict[str, Expr]:
        """The measures in the model's parameters, less any that the engine does not confirm."""
        if not self.forms:
            return {}
        engine = ExactMeasures([exact_form(bind(self.system.model))]).measures(list(self.forms))
        values, formulas = self.evaluate.values | values, {}
        for symbol, formula in self.embedded.steps.items():
            values[symbol] = replaced(formula, values)
        # With a rare event, a long formula cancels so far that quadrature cannot confirm it.
        is_rare = any(0 < p < _RARE for p in self._engine_values("probability"))
        for name, forms in list(self.forms.items()):
            compact_value = sympy.N(replaced(forms[0], values), 50)
            values.setdefault(sympy.Symbol(name), compact_value)
            formula = _in_model_terms(self.embedded, forms)
            if size_of(formula) <= _MOST_SYMBOLS:
                formula = self.periods.expanded(formula)
            if size_of(formula) > _MOST_SYMBOLS:
                size = f"in the model's parameters it has over {_MOST_SYMBOLS:,} symbols"
                self.left_out[name] = f"it is given in terms of p_ij only, since {size}"
                continue
            expected, value = float(engine[name].value[0]), self.evaluate(formula)
            tolerance = 10 * float(np.nan_to_num(engine[name].error[0]))
            holds = agrees(value, expected, tolerance) or (is_rare and not is_closed(formula))
            if holds and agrees(compact_value, expected, tolerance):
                formulas[name] = formula
            elif name in MAIN_MEASURES:
                raise _mismatch(name, value, expected)
            else:
                self.left_out[name] = UNCONFIRMED
                del self.forms[name]
        return formulas

    def _with_distinct_rates(self, formulas: dict[str, Expr]) -> dict[str, Expr]:
        """Formulas that also cover values at which the model's equal rates are distinct."""
        rates = self.embedded.calculus.coincidences
        equal = sympy.And(*(sympy.Eq(*_sides(rate)) for rate in rates))
        untied, widened = SymbolicEmbeddedChain(self.system, tied=False), dict(formulas)
        for name, forms in untied.measures()[0].items():
            distinct = untied.periods.expanded(_in_model_terms(untied, forms))
            if formulas.get(name, distinct) != distinct:
                widened[name] = sympy.Piecewise((formulas[name], equal), (distinct, True))
        return widened

    def _conditions(self) -> list[str]:
        calculus, graph, weight = self.embedded.calculus, self.periods.graph, self.periods.weight
        # An exit rate is positive anyway, so only a difference of two rates makes a condition.
        exits = (weight[(graph.source == s) & (graph.clock < 0)] for s in range(graph.size))
        totals = {sympy.expand(sympy.Add(*rates)) for rates in exits}
        note = "as at the model's values (the JSON formulas cover other values too)"
        return [
            *sorted(map(str, calculus.orderings)),
            *sorted(f"{rate} ≠ 0" for rate in calculus.distinct if not {rate, -rate} & totals),
            *sorted(f"{a} = {b}, {note}" for a, b in map(_sides, calculus.coincidences)),
        ]

    def derivation(self) -> DerivationData:
        embedded, model, graph = self.embedded, self.system.model, self.periods.graph
        stationary = self._stationary()
        formulas, conditions = self._check_measures(self._check_definitions()), self._conditions()
        if embedded.calculus.coincidences:
            formulas = self._with_distinct_rates(formulas)
        sections = [
            section_of("Distributions of the clocks", self._distributions()),
            *self._chain_sections(),
            section_of("Stationary distribution of the embedded chain", stationary),
            *self._measure_sections(),
            section_of(IN_PARAMETERS, self._in_parameters()),
        ]
        order = [*BUILT_IN_MEASURES, *model.measures]
        definitions = {s: self.periods.expanded(d.value) for s, d in self.definitions.items()}
        return DerivationData(
            model=model,
            formulas={name: formulas[name] for name in order if name in formulas},
            compact={name: self.forms[name][0] for name in order if name in self.forms},
            definitions=definitions | embedded.steps | stationary,
            conditions=conditions,
            left_out=self.left_out,
            sections=[section for section in sections if section.equations],
            notation=embedded.notation,
            states=embedded.notation.states(embedded.period_from),
            _arbitrary=[graph.space.timers[clock].name for clock in self.system.arbitrary],
        )

    def _in_parameters(self) -> dict[Expr, Expr]:
        """The main measures, and then their numerators and denominators unless all are short."""
        embedded, equations = self.embedded, dict[Expr, Expr]()
        main = {sympy.Symbol(n): self.forms[n] for n in MAIN_MEASURES if n in self.forms}
        steps = {s: [s] for s in embedded.steps if s not in embedded.stationary_weights}
        for symbol, forms in (main | steps).items():
            short = [s for s in main if s in equations and size_of(equations[s]) <= _SHORT]
            if len(short) == len(MAIN_MEASURES):
                break
            named = _in_model_terms(embedded, forms)
            expanded = named if is_long(named) else self.periods.expanded(named, closed_only=True)
            formula = expanded if size_of(expanded) <= max(_ONE_LINE, size_of(named)) else named
            # Pages of repeated integrals would say nothing that the equations above do not.
            is_repetitive = size_of(formula) > _ONE_LINE and has_integral(formula)
            if not is_repetitive and (symbol in main or not is_long(formula)):
                equations[symbol] = formula
        return equations

    def _stationary(self) -> dict[Expr, Expr]:
        embedded = self.embedded
        try:
            probabilities = embedded.compact.stationary()
        except NoClosedFormError:
            return {}
        weights = {s: w for s, w in embedded.steps.items() if s in embedded.stationary_weights}
        symbol = embedded.notation.symbol
        return weights | {symbol("stationary", state): p for state, p in probabilities.items()}

    def _distributions(self) -> dict[Expr, Expr]:
        """The densities, survival functions, transforms and moments that the formulas name."""
        notation, equations = self.embedded.notation, {}
        parts = parts_of(sympy.Tuple(*(d.value for d in self.definitions.values())))
        used = parts | {part.func for part in parts}
        for function, (_, role, order) in self.periods.placeholders.items():
            at = {"moment": None, "transform": notation.argument}.get(role, notation.time)
            is_shown = function in used and not (role == "transform" and order > 2)
            if is_shown and (meaning := self.periods.meaning(function, at)) is not None:
                equations[function if at is None else function(at)] = meaning
        return equations

    def _chain_sections(self) -> Iterator[Section]:
        for role, heading in _HEADINGS.items():
            values = {symbol: d.value for symbol, d in self.definitions.items() if d.role == role}
            yield section_of(heading, values)

    def _measure_sections(self) -> Iterator[Section]:
        """Each measure's compact form, followed by the steps that it is the first to use."""
        shown, others = set(self.embedded.stationary_weights), dict[Expr, Expr]()
        for name in dict.fromkeys(n for n in [*MAIN_MEASURES, *self.forms] if n in self.forms):
            compact = self.forms[name][0]
            new = parts_of(compact) - shown
            steps = {symbol: step for symbol, step in self.embedded.steps.items() if symbol in new}
            shown.update(steps)
            if name in MAIN_MEASURES:
                yield section_of(MAIN_MEASURES[name], {sympy.Symbol(name): compact} | steps)
            else:
                others |= {sympy.Symbol(name): compact} | steps
        yield section_of("Other measures", others)


def _sides(difference: Expr) -> tuple[Expr, Expr]:
    """The two sides of the equation `difference` = 0, with no minus sign on either."""
    terms = sympy.Add.make_args(difference)
    negative = sympy.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    return difference + negative, negative
