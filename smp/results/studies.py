"""The results of `optimize`, `threshold` and `sensitivity`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from smp.model.model import Model
from smp.results.long_run import about, title, unit_note
from smp.tables import Displayed, Table, figure, margin, strict


@dataclass(repr=False, eq=False)
class Study(Displayed):
    model: Model

    def to_dict(self) -> dict[str, Any]:
        fields = {
            key: value
            for key, value in vars(self).items()
            if not (isinstance(value, Model) or key.startswith("_"))
        }
        return dict(strict(about(self.model) | fields))


@dataclass(repr=False, eq=False)
class Optimum(Study):
    """The best `parameters` and the `measures` there.

    `at_bound` names those at an end of their range, as "lower" or "upper". `gain` is the
    improvement on the model's own values. For a simulated model, `uncertainty` is the range
    outside which every value tried was significantly worse.
    """

    sense: str
    objective: str
    constraints: list[str]
    method: str
    parameters: dict[str, float]
    measures: dict[str, float]
    errors: dict[str, float]
    at_bound: dict[str, str]
    baseline: dict[str, Any]
    gain: float
    gain_error: float
    uncertainty: dict[str, tuple[float, float]]
    evaluations: int
    warnings: list[str]

    @property
    def value(self) -> float:
        return self.measures[self.objective]

    def _headline(self) -> list[str]:
        word = "Least" if self.sense == "minimize" else "Greatest"
        subject = f", subject to {' and '.join(self.constraints)}" if self.constraints else ""
        lines = [
            title(self.model),
            f"{word} {self.objective}{subject}: {figure(self.value, self.errors[self.objective])}",
        ]
        lines += _gain(self, "The model's own values")
        common = ", with common random numbers" if self.method == "simulation" else ""
        how = f"Method: {self.method}, at {self.evaluations:,} points{common}."
        return [*lines, how + unit_note(self.model)]

    def _tables(self) -> list[Table]:
        rows = []
        for name, value in self.parameters.items():
            note = (
                "never"
                if value == math.inf
                else f"at the {self.at_bound[name]} bound"
                if name in self.at_bound
                else ""
            )
            if name in self.uncertainty:
                low, high = self.uncertainty[name]
                note = f"{note}; " * bool(note) + f"the best lies between {low:.4g} and {high:.4g}"
            best = figure(value, digits=4 if self.uncertainty else 8)
            rows.append([name, best, figure(self.baseline["parameters"][name]), note])
        return [Table("Best policy", ["parameter", "best", "in the model", ""], rows), _there(self)]


@dataclass(repr=False, eq=False)
class Policy(Study):
    """The best action in each state that has any, as `policy` and in the words of `summary`.

    `measures` are under that policy, and `gain` is the improvement on the first actions.
    `model_under_policy` has no choices left, and can be saved or studied.
    """

    sense: str
    objective: str
    method: str
    policy: dict[str, str]
    summary: list[str]
    measures: dict[str, float]
    errors: dict[str, float]
    baseline: dict[str, Any]
    gain: float
    gain_error: float
    iterations: int
    warnings: list[str]
    model_under_policy: Model

    @property
    def value(self) -> float:
        return self.measures[self.objective]

    def _outcome(self) -> list[str]:
        word = "Least" if self.sense == "minimize" else "Greatest"
        best = f"{word} {self.objective}: {figure(self.value, self.errors[self.objective])}"
        return [best, *_gain(self, "The first actions")]

    def _method_note(self) -> str:
        return f"Method: {self.method}, by policy iteration.{unit_note(self.model)}"

    def _headline(self) -> list[str]:
        found = [*self._outcome(), self._method_note()]
        return [title(self.model), *found, "", "Best policy", *self.summary]

    def _tables(self) -> list[Table]:
        return [_there(self)]


def _gain(best: Optimum | Policy, baseline: str) -> list[str]:
    usual, is_random = best.baseline["value"], best.method == "simulation"
    share = ""
    if usual and math.isfinite(usual):
        share = f", or {figure(100 * best.gain / abs(usual), digits=3)}%"
    gain = figure(best.gain, best.gain_error, 4) + f" {margin(best.gain_error)}" * is_random
    line = f"{baseline} give {figure(usual, digits=7)}. Gain: {gain}{share}."
    return [line] * (not math.isnan(best.gain))


def _there(best: Optimum | Policy) -> Table:
    rows = [
        [name, figure(value, best.errors[name]), margin(best.errors[name])]
        for name, value in best.measures.items()
    ]
    doubt = "95% interval" if best.method == "simulation" else "error"
    return Table("Measures there", ["measure", "value", doubt], rows)


@dataclass(repr=False, eq=False)
class Threshold(Study):
    """`roots` are where the two sides are equal, and `jumps` where one leaps past the other.

    `sides` says whether the left is above or below the right, before, between and after them all.
    """

    left: str
    right: str
    parameter: str
    range: tuple[float, float]
    method: str
    roots: list[float]
    errors: list[float]
    jumps: list[float]
    sides: list[str]
    warnings: list[str]

    def _headline(self) -> list[str]:
        count = len(self.roots)
        span = f"{self.parameter} from {self.range[0]:g} to {self.range[1]:g}"
        verdict = f"{self.left} = {self.right} at {count} value{'s' * (count > 1)} of {span}."
        if not count:
            side = self.sides[0].replace("equal", "equal to")
            stays = "" if self.jumps else f": {self.left} stays {side} {self.right}"
            verdict = f"There is no cut-off point for {span}{stays}."
        return [title(self.model), verdict, f"Method: {self.method}.{unit_note(self.model)}"]

    def _tables(self) -> list[Table]:
        errors = dict(zip(self.roots, self.errors))
        rows = [
            [
                figure(cut, errors.get(cut)),
                margin(errors[cut]) if cut in errors else "a jump",
                before,
                after,
            ]
            for cut, before, after in zip(
                sorted(self.roots + self.jumps), self.sides, self.sides[1:]
            )
        ]
        return (
            [
                Table(
                    "Cut-off points",
                    [self.parameter, "error", f"{self.left} before", "after"],
                    rows,
                    0,
                )
            ]
            if rows
            else []
        )


@dataclass(repr=False, eq=False)
class Sensitivity(Study):
    """Derivatives and elasticities by parameter, the most influential first.

    `errors` are the derivatives', and `value_error` is that of the measure itself. For a model of
    units, `importance` holds each kind's `birnbaum` and `criticality` importance for the
    availability, and their `errors`.
    """

    measure: str
    method: str
    value: float
    parameters: dict[str, float]
    derivatives: dict[str, float]
    elasticities: dict[str, float]
    errors: dict[str, float]
    notes: dict[str, str]
    warnings: list[str]
    importance: dict[str, dict[str, Any]] = field(default_factory=dict)
    value_error: float = 0.0

    def _method_note(self, differences: str = "extrapolated differences") -> str:
        is_random = self.method == "simulation"
        how = "differences with common random numbers" if is_random else differences
        value = (
            f"{self.measure} = {figure(self.value, self.value_error, 7)} {margin(self.value_error)}"
        )
        return f"{value}. Method: {self.method}, by {how}.{unit_note(self.model)}"

    def _headline(self) -> list[str]:
        return [title(self.model), self._method_note()]

    def _tables(self) -> list[Table]:
        rows = [
            [
                name,
                figure(at, digits=7),
                figure(self.derivatives[name], self.errors[name], 7),
                margin(self.errors[name]),
            ]
            + [figure(self.elasticities[name], digits=4)]
            + [self.notes.get(name, "")] * bool(self.notes)
            for name, at in self.parameters.items()
        ]
        header = [
            "parameter",
            "value",
            "derivative",
            "error",
            "elasticity",
            *[""] * bool(self.notes),
        ]
        name = f"Sensitivity of {self.measure} (elasticity: % change for a 1% rise)"
        return [table for table in (Table(name, header, rows), self._importance()) if table.rows]

    def _importance(self) -> Table:
        rows = [[kind] for kind in self.importance]
        for row, own in zip(rows, self.importance.values()):
            for key, error in own["errors"].items():
                row += [figure(own[key], error, 7), margin(error)]
        header = ["kind", "Birnbaum", "error", "criticality", "error"]
        return Table("Importance of one unit of each kind, for the availability", header, rows)
