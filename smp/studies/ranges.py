"""A parameter's values in a study: lists, grids, and ranges searched at every scale."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smp.arrays import Floats, as_mapping, plain_data
from smp.distributions.text import as_text
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import excerpt, parse
from smp.model.conversion import in_unit_of
from smp.model.model import Model
from smp.rounding import HUGE, MARGIN
from smp.statespace.binding import compiled

MOST_POINTS = 10_000_000
_DEFAULT_COUNT = 50
_MOST_TIDIED = 1e5  # values that are rounded to 15 digits, one by one
_CROWDED = 1e-10  # values this close, relatively, are one point of a scan


def _amount(value: object, scope: Scope) -> float:
    if isinstance(value, float) and value == value:
        return float(value)
    text = as_text(value)
    evaluation.check(parse(text), scope)
    return float(evaluation.number(text, scope))


def varied(model: Model, vary: Mapping[str, Any]) -> dict[str, Any]:
    vary = {name: plain_data(spec, flat=True) for name, spec in as_mapping(vary).items()}
    if not vary:
        raise ModelError("name a parameter to vary, as in --vary rate=0.01:0.1")
    known = compiled(model).known_parameter
    return {known(name): _in_numbers(model, spec) for name, spec in vary.items()}


def _in_numbers(model: Model, spec: Any) -> Any:
    if isinstance(spec, str):
        mark = ":" if ":" in spec else ","
        return mark.join(in_unit_of(model, part) for part in spec.split(mark))
    is_list = isinstance(spec, (list, tuple))
    return [in_unit_of(model, x) if isinstance(x, str) else x for x in spec] if is_list else spec


def grid_of(name: str, spec: str | float | Iterable[object], scope: Scope) -> Floats:
    """The values of 'low:high:count', 'low:high:count:log', 'a,b,c', or a sequence."""
    if not isinstance(spec, str) or ":" not in spec:
        items = (
            spec.split(",")
            if isinstance(spec, str)
            else spec
            if isinstance(spec, Iterable)
            else [spec]
        )
        values = np.array([_amount(item, scope) for item in items])
        if not len(values):
            raise ModelError(f"no values are given for '{name}'")
        return values
    parts = [part.strip() for part in spec.split(":")]
    is_log = parts[-1].lower() == "log"
    numbers = [_amount(part, scope) for part in parts[: len(parts) - is_log]]
    low, high, count = [*numbers, _DEFAULT_COUNT, 0][:3]
    if (
        len(numbers) not in (2, 3)
        or not (1 <= count <= MOST_POINTS and count % 1 == 0)
        or not math.isfinite(high - low)
    ):
        raise ModelError(
            f"cannot read {excerpt(spec)} for '{name}'; write low:high:count with finite "
            "ends and a "
            "whole count, add :log for equal ratios, or list values as 1,2,inf"
        )
    if is_log and min(low, high) <= 0:
        raise ModelError(f"a logarithmic grid for '{name}' needs ends above 0")
    values = (np.geomspace if is_log else np.linspace)(low, high, int(count))
    # So that 0.1:0.3:3 holds 0.2 itself, and 1:1000:4:log holds whole numbers.
    return (
        np.array([float(f"{value:.15g}") for value in values.tolist()])
        if count <= _MOST_TIDIED
        else values
    )


@dataclass(frozen=True)
class Range:
    """A parameter's range. Either end may be infinite; `usual` is its value in the model."""

    name: str
    low: float
    high: float
    usual: float
    whole: bool = False

    @staticmethod
    def of(name: str, spec: str | Sequence[object], scope: Scope, whole: bool = False) -> Range:
        ends = (
            spec.split(":")
            if isinstance(spec, str)
            else list(spec)
            if isinstance(spec, Iterable)
            else []
        )
        if len(ends) != 2:
            raise ModelError(f"the range of '{name}' must be low:high, such as 0:10 or 0:inf")
        low, high = (_amount(end, scope) for end in ends)
        if whole:
            low, high = float(np.ceil(low)), float(np.floor(high))
        if not (low < high or (low == high and math.isfinite(low))):
            raise ModelError(
                f"the range of '{name}' holds no {'whole ' * whole}value; write the lower end first"
            )
        return Range(name, low, high, float(scope[name]), whole)

    def inside(self, values: Floats) -> Floats:
        values = np.round(values) if self.whole else values
        return np.unique(values[(values >= self.low) & (values <= self.high)]) + 0.0

    def scan(self, coarse: bool = False) -> Floats:
        """Values that cover the range: evenly, and by ratios from each finite end and from zero."""
        span = self.high - self.low
        if self.whole and span <= (12 if coarse else 300):
            return np.arange(self.low, self.high + 1)
        near, middle = np.arange(-16, 17) / 4, np.arange(4.5, 12.1, 0.5)
        decades = (
            near[8:-8]
            if coarse
            else np.concatenate([near, middle, -middle, [-30, -20, -15, 15, 20, 30]])
        )
        found = [np.array([self.low, self.high, self.usual])]
        if math.isfinite(span):
            found.append(np.linspace(self.low, self.high, 9 if coarse else 65))
            found.append(self.high - span * 10.0 ** -np.arange(2, 2 if coarse else 9))
            found.append(self.low + span * 10.0 ** -np.arange(1, 1 if coarse else 13, 0.25))
        origins = {
            self.low if math.isfinite(self.low) else self.high,
            *[0.0] * (self.low < 0 < self.high),
        }
        for origin in filter(math.isfinite, origins):
            scale = abs(self.usual - origin)
            steps = (scale if 0 < scale < np.inf else abs(origin) or min(span, 1.0)) * 10.0**decades
            steps = steps[steps > MARGIN * abs(origin)]
            found += [origin + steps, origin - steps, np.array([origin])]
        values = self.inside(np.concatenate(found))
        with np.errstate(invalid="ignore"):
            crowded = np.diff(values) < _CROWDED * np.minimum(np.abs(values[1:]), HUGE)
        return np.unique(np.append(values[:-1][~crowded], values[[0, -1]]))

    def between(self, left: float, right: float, count: int) -> Floats:
        """Evenly spread values, by ratio if the ends differ much in distance from the origin."""
        origin = self.low if math.isfinite(self.low) and (self.low >= 0 or right <= 0) else 0.0
        if left > origin and right - origin > 2 * (left - origin):
            values = origin + np.geomspace(left - origin, right - origin, count)
        else:
            values = np.linspace(left, right, count)
        values[[0, -1]] = left, right
        return self.inside(values)
