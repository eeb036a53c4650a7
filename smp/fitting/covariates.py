"""Covariates: parameters that a column of the data gives a value for each row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from smp.arrays import Floats, Indices, Numbers
from smp.distributions.base import Distribution
from smp.distributions.text import build_given
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import excerpt, parse
from smp.fitting.likelihood import LikelihoodTerm, validity_terms
from smp.fitting.transitions import distribution_at, names_in
from smp.model.model import ModelData, ages_read, evaluation_order
from smp.rounding import ROUNDING
from smp.statespace.space import checked_probability


class Covariates:
    """Evaluates a model's expressions at rows of the data. With no columns, it gives numbers."""

    def __init__(self, model: ModelData, columns: Mapping[str, Floats]) -> None:
        self.model, self.columns = model, columns
        self.derived: dict[str, str] = {}  # the parameters that are defined by covariates, in order
        for name in evaluation_order(model.parameters) if columns else ():
            text = model.parameters[name]
            is_derived = isinstance(text, str) and names_in(text) & {*columns, *self.derived}
            if is_derived and name not in columns:
                self.derived[name] = str(text)
        self.names = frozenset({*columns, *self.derived})

    def are_read_by(self, *texts: str | None) -> bool:
        return bool(self.names and self.names & names_in(*texts))

    def expanded(self, names: frozenset[str]) -> frozenset[str]:
        """With all that these stand for, since a derived parameter has no one value."""
        for name, text in reversed(self.derived.items()):
            names |= names_in(text) if name in names else frozenset()
        return names

    def at(self, text: str, rows: Indices, scope: Scope) -> dict[str, Floats]:
        """The values at these rows of each covariate and derived parameter that a text needs."""
        needed = self.expanded(names_in(text)) if self.names else frozenset()
        values = {name: column[rows] for name, column in self.columns.items() if name in needed}
        for name, own in self.derived.items():
            if name in needed:
                values[name] = 1.0 * evaluation.defined(parse(own), {**scope, **values}, None, own)
        return values

    def scope(self, text: str, rows: Indices, scope: Scope) -> Scope:
        return {**scope, **self.at(text, rows, scope)} if self.are_read_by(text) else scope

    def number(self, text: str, rows: Indices, scope: Scope) -> Numbers:
        return 1.0 * evaluation.number(text, self.scope(text, rows, scope))

    def probability(self, text: str | None, rows: Indices, scope: Scope) -> Numbers:
        if text and self.are_read_by(text):
            return self.number(text, rows, scope)
        return checked_probability(text, scope)

    def distribution(
        self, text: str, rows: Indices, scope: Scope, lasts: Mapping[str, Floats] | None = None
    ) -> Distribution:
        """One distribution, or a batch with a member for each row."""
        if lasts or self.are_read_by(text):
            return build_given(text, scope, lasts or {}, self.at(text, rows, scope))
        return distribution_at(text, scope)

    @cached_property
    def _patterns(self) -> tuple[Indices, Indices]:
        table = np.column_stack(list(self.columns.values()))
        _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, which.ravel()

    def first_alike(self, rows: Indices) -> Indices:
        """For each of these rows, the first row that has the same values."""
        return self._patterns[0][self._patterns[1][rows]] if self.columns else 0 * rows

    def _zero_if_within(self, text: str, most: float, scope: Scope) -> float:
        values = self.number(text, self._patterns[0], scope)
        for value in np.extract(~((values >= 0) & (values < most)), values)[:1].tolist():
            limits = "0 or more" if most == np.inf else "between 0 and 1"
            raise ModelError(
                f"{excerpt(text)} is {value:g} for some row of the data, and must be {limits}; "
                "give other starting values with --set"
            )
        return 0.0

    def with_validity(self, terms: Iterable[LikelihoodTerm]) -> Iterator[LikelihoodTerm]:
        """The terms, after others that refuse values at which the model is invalid for any row."""
        limits = {text: np.inf for t in self.model.transitions for text in (t.rate, t.speed)}
        limits |= {t.probability: 1 + ROUNDING for t in self.model.transitions}
        of_rows = [
            LikelihoodTerm(names_in(text), partial(self._zero_if_within, text, most))
            for text, most in limits.items()
            if text and self.are_read_by(text) and not ages_read(text)
        ]
        for term in (*validity_terms(self.model), *of_rows, *terms):
            yield term._replace(names=self.expanded(term.names))
