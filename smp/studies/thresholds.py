"""`threshold`: every value of a parameter at which a condition on the measures turns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np

from smp.arrays import as_mapping
from smp.errors import ModelError
from smp.expressions.syntax import excerpt, parse, unparse
from smp.model.conversion import in_unit_of
from smp.model.model import Model
from smp.results.studies import Threshold
from smp.rounding import HUGE, MARGIN, NOISE, ROUNDING
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, compiled
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import with_measures
from smp.studies.evaluation import Evaluator
from smp.studies.line_search import Place, Search
from smp.studies.optimum import typical_points
from smp.studies.ranges import Range, varied

_POINT = 1e-4  # a stretch this short, relatively, is a point
_SIMULATED_ROOT = 3e-3  # the share of a bracket to which a noisy root is narrowed
_MEETS = 1e-6  # the gap at a root, beside those at its bracket's ends; a larger one is a jump


def threshold(
    model: Model,
    parameters: Settings = None,
    *,
    where: str,
    vary: Mapping[str, Any],
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Threshold:
    """The values of the one parameter in `vary` at which `where`, such as "profit = 0", holds."""
    node, specs = parse(in_unit_of(model, where)), varied(model, vary)
    if node.kind != "compare" or len(node.parts) != 2:
        raise ModelError(
            f"cannot use {excerpt(where)} as a condition; write an equation, such as 'profit = 0'"
        )
    if len(specs) != 1:
        raise ModelError(
            "a threshold is in one parameter; give one --vary, and fix the others with --set"
        )
    left, right = map(unparse, node.parts)
    extended, names = with_measures(model, [f"({left}) - ({right})"])
    span = Range.of(*next(iter(specs.items())), compiled(model).scope(parameters))
    effort = Effort(seed, precision, budget, jobs, executor)
    evaluator = Evaluator(
        extended, as_mapping(parameters), names, methods_for(method), effort, max_states
    )
    finder = _Finder(Search(evaluator.settled(typical_points([span])), [span]))
    result = Threshold(model, left, right, span.name, (span.low, span.high), *finder.found())
    result.warnings[:0] = evaluator.warnings(typical_points([span])[0])
    if finder.search.noisy:
        notes = (note for root in result.roots for note in finder.search.rows[(root,)].notes)
        result.warnings += dict.fromkeys(notes)
    return result


class _Finder:
    def __init__(self, search: Search) -> None:
        self.search, self.span = search, search.ranges[0]
        self.tangents: dict[Place, float] = {}  # each with the error of its position
        self.warnings: list[str] = []

    def side(self, place: Place) -> int:
        """The sign of the difference, or 0 where its error hides that."""
        value, error = self.search.rows[place].values[0], self.search.rows[place].errors[0]
        is_clear = (abs(value) > error or np.isinf(value)) and place not in self.tangents
        return int(np.sign(value)) if is_clear else 0

    def line(self) -> list[Place]:
        """The scan, and the bottom of every dip towards zero, which may hide a pair of roots."""
        search = self.search
        for sign in (1.0, -1.0):
            turned = Search(search.evaluator, [self.span], sign)
            turned.rows = search.rows
            line = turned.scanned((self.span.low,), 0)
            for k in turned.dips(line):
                if turned.value(line[k]) > 0 and 0 < k < len(line) - 1:
                    bottom, beside = turned.narrowed(line, k, 0), (line[k - 1], line[k + 1])
                    rim = min(map(turned.value, beside))
                    doubt = max(NOISE * rim, search.rows[bottom].errors[0])
                    if abs(turned.value(bottom)) <= doubt < rim < np.inf and not search.noisy:
                        width = min(beside[1][0] - beside[0][0], HUGE)
                        self.tangents[bottom] = width * math.sqrt(doubt / rim)
        return sorted(search.rows)

    def found(self) -> tuple[str, list[float], list[float], list[float], list[str], list[str]]:
        """The method, the roots, their errors, the jumps, the side between each, and warnings."""
        line, roots, jumps = self._defined(), list[tuple[float, float]](), list[float]()
        signed = [k for k, place in enumerate(line) if self.side(place)]
        for before, after in pairwise([-1, *signed, len(line)]):
            is_inside = before >= 0 and after < len(line)
            if is_inside and self.side(line[before]) != self.side(line[after]):
                root, error, is_jump = self.crossing(line[before][0], line[after][0])
                jumps.append(root) if is_jump else roots.append((root, error))
            elif after > before + 1 and not self.search.noisy:
                roots += self._touching(line[before + 1 : after])
        cuts, sides = sorted([*(root for root, _ in roots), *jumps]), []
        for low, high in pairwise([-np.inf, *cuts, np.inf]):
            seen = [self.side(line[k]) for k in signed if low < line[k][0] < high]
            sides.append({1: "above", -1: "below", 0: "equal"}[seen[0] if seen else 0])
        method = self.search.rows[line[len(line) // 2]].method
        return method, [r for r, _ in roots], [e for _, e in roots], jumps, sides, self.warnings

    def _defined(self) -> list[Place]:
        """The places of the line that have a value."""
        rows, everything = self.search.rows, self.line()
        line = [place for place in everything if not np.isnan(rows[place].values[0])]
        if not line:
            reason = rows[everything[0]].failure or "the condition is undefined"
            raise ModelError(f"no point in the range could be evaluated: {reason}")
        if failed := [place for place in everything[1:-1] if np.isnan(rows[place].values[0])]:
            self.warnings.append(
                f"{len(failed)} values between {failed[0][0]:g} and {failed[-1][0]:g} were passed "
                f"over: {rows[failed[0]].failure or 'the condition is undefined there'}"
            )
        return line

    def _touching(self, level: list[Place]) -> list[tuple[float, float]]:
        """Zero is met without being crossed: at a tangent, at an end, or over a stretch."""
        nearest = min(level, key=lambda place: abs(self.search.rows[place].values[0]))[0]
        (first,), (last,) = level[0], level[-1]
        width = last - first if len(level) > 1 else 0.0
        size = max(abs(nearest), min(abs(self.span.usual), HUGE) * _POINT)
        if width <= _POINT * size and math.isfinite(nearest):
            return [(nearest, max(width, *(self.tangents.get(place, 0) for place in level)))]
        self.warnings.append(f"the two sides cannot be told apart from {first:g} to {last:g}")
        return []

    def crossing(self, low: float, high: float) -> tuple[float, float, bool]:
        """The point between two of opposite sides, its error, and whether the value jumps there."""
        from scipy.optimize import brentq

        search = self.search

        def value(x: float) -> float:
            return float(
                np.clip(np.nan_to_num(search.value(search.visit([(x,)])[0]), nan=0), -HUGE, HUGE)
            )

        if not math.isfinite(high - low):
            return (high if math.isinf(high) else low), 0.0, True
        ends = value(low), value(high)
        tolerance = (high - low) * (_SIMULATED_ROOT if search.noisy else ROUNDING)
        root = float(
            brentq(value, low, high, xtol=tolerance, rtol=ROUNDING, maxiter=200, disp=False)
        )
        gap, row = abs(value(root)), search.rows[(root,)]
        if not search.noisy and not gap <= _MEETS * min(map(abs, ends)) + 10 * row.errors[
            0
        ] + MARGIN * min(max(map(abs, ends)), (1 / MARGIN)):
            return root, 0.0, True
        if row.failure:
            return root, 0.0, True
        step = (high - low) * (0.5 if search.noisy else _POINT)
        near, far = max(root - step, low), min(root + step, high)
        slope = abs(value(far) - value(near)) / (far - near)
        return (
            root,
            min((gap + row.errors[0]) / slope if slope else np.inf, high - low) + tolerance,
            False,
        )
