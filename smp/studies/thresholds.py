"""`threshold`: every value of a parameter at which an equation in the measures holds."""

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
from smp.model.model import ModelData
from smp.results.studies import Threshold
from smp.rounding import HUGE, MARGIN, NOISE, ROUNDING
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, compiled
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import with_measures
from smp.studies.evaluation import Evaluator
from smp.studies.line_search import LineSearch, Vector
from smp.studies.ranges import Range, typical_points, varied

_POINT = 1e-4  # an interval this short, relatively, is a point
_SIMULATED_ROOT = 3e-3  # the fraction of a bracket to which a simulated root is narrowed
_RESIDUAL = 1e-6  # at a root, relative to the values at its bracket's ends; a larger one is a jump


def threshold(
    model: ModelData,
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
    """Find every value of one parameter at which an equation holds, such as a break-even point.

    Parameters
    ----------
    model : Model
        The model to solve.
    parameters : mapping, optional
        Values that replace those of the model's parameters.
    where : str
        An equation in measures and parameters, such as ``"profit = 0"``.
    vary : mapping
        One parameter and its range, as ``(low, high)`` or ``"low:high"``. An end may be infinite.
    method, seed, precision, budget, jobs, executor, max_states
        How each point is solved, as in `solve`. Simulated points use common random numbers.

    Returns
    -------
    Threshold
        The ``roots`` with their ``errors``, the ``jumps`` at which the two sides change order
        without meeting, and which side is the greater in between.

    Examples
    --------
    >>> result = smp.threshold(smp.load("post-repair"), where="mtsf = 4", vary={"lambda": (0, 1)})
    >>> [round(root, 6) for root in result.roots]
    [0.25]
    """
    node, specs = parse(in_unit_of(model, where)), varied(model, vary)
    if node.kind != "compare" or len(node.parts) != 2:
        message = f"cannot use {excerpt(where)} as a condition"
        raise ModelError(f"{message}; write an equation, such as 'profit = 0'")
    if len(specs) != 1:
        message = "a threshold is in one parameter"
        raise ModelError(f"{message}; give one --vary, and fix the others with --set")
    left, right = map(unparse, node.parts)
    extended, names = with_measures(model, [f"({left}) - ({right})"])
    span = Range.of(*next(iter(specs.items())), compiled(model).scope(parameters))
    effort, methods = Effort(seed, precision, budget, jobs, executor), methods_for(method)
    evaluator = Evaluator(extended, as_mapping(parameters), names, methods, effort, max_states)
    typical = typical_points([span])
    finder = _RootFinder(evaluator.consistent(typical), [span], 1.0, ())
    result = Threshold(model, left, right, span.name, (span.low, span.high), *finder.solve())
    result.warnings[:0] = evaluator.warnings(typical[0])
    if finder.noisy:
        notes = (note for root in result.roots for note in finder.rows[(root,)].notes)
        result.warnings += dict.fromkeys(notes)
    return result


class _RootFinder(LineSearch):
    """Finds the roots of the evaluator's one measure, which is the difference of the two sides."""

    def solve(self) -> tuple[str, list[float], list[float], list[float], list[str], list[str]]:
        """The method, the roots, their errors, the jumps, the sign between each, and warnings."""
        tangents = self._tangents()
        line, warnings = self._defined_points()
        signs = {k: self._sign(point) for k, point in enumerate(line) if point not in tangents}
        signs = {k: sign for k, sign in signs.items() if sign}
        roots, jumps = list[tuple[float, float]](), list[float]()
        for before, after in pairwise([-1, *signs, len(line)]):
            if signs.get(before, 0) * signs.get(after, 0) < 0:
                x, error = self._crossing(line[before][0], line[after][0])
                jumps.append(x) if error is None else roots.append((x, error))
            elif (zeros := line[before + 1 : after]) and not self.noisy:
                # Zero is met without being crossed: at a tangent, at an end, or over an interval.
                (x,) = min(zeros, key=lambda zero: abs(self.value(zero)))
                (first,), (last,) = zeros[0], zeros[-1]
                width = last - first if len(zeros) > 1 else 0.0
                size = max(abs(x), min(abs(self.ranges[0].nominal), HUGE) * _POINT)
                if width <= _POINT * size and math.isfinite(x):
                    roots.append((x, max(width, *(tangents.get(zero, 0) for zero in zeros))))
                else:
                    warnings += [f"the two sides cannot be told apart from {first:g} to {last:g}"]
        xs, errors, sides = [x for x, _ in roots], [error for _, error in roots], []
        for low, high in pairwise([-np.inf, *sorted(xs + jumps), np.inf]):
            sign = next((sign for k, sign in signs.items() if low < line[k][0] < high), 0)
            sides.append({1: "above", -1: "below", 0: "equal"}[sign])
        return self.rows[line[len(line) // 2]].method, xs, errors, jumps, sides, warnings

    def _sign(self, point: Vector) -> int:
        """The sign of the difference, or 0 where its error hides that."""
        value, error = self.value(point), self.rows[point].errors[0]
        return int(np.sign(value)) if abs(value) > error or np.isinf(value) else 0

    def _tangents(self) -> dict[Vector, float]:
        """Scan the range, and refine each extremum that points towards 0: it may hide two roots.

        Returns the extrema that just touch 0, each with the error of its position.
        """
        tangents = {}
        for sign in (1.0, -1.0):
            search = LineSearch(self.evaluator, self.ranges, sign, ())
            search.rows = self.rows
            line = search.scan((self.ranges[0].low,), 0)
            for k in search.local_minima(line):
                if search.value(line[k]) > 0 and 0 < k < len(line) - 1:
                    lowest, left, right = search.refine(line, k, 0), line[k - 1], line[k + 1]
                    beside = min(search.value(left), search.value(right))
                    error = max(NOISE * beside, self.rows[lowest].errors[0])
                    if abs(search.value(lowest)) <= error < beside < np.inf and not self.noisy:
                        tangents[lowest] = min(right[0] - left[0], HUGE) * math.sqrt(error / beside)
        return tangents

    def _defined_points(self) -> tuple[list[Vector], list[str]]:
        """The points tried that have a value, in order; and a warning of any others."""
        rows, points = self.rows, sorted(self.rows)
        if not (line := list(filter(self.is_defined, points))):
            reason = rows[points[0]].failure or "the condition is undefined"
            raise ModelError(f"no point in the range could be evaluated: {reason}")
        if not (failed := [point for point in points[1:-1] if not self.is_defined(point)]):
            return line, []
        reason = rows[failed[0]].failure or "the condition is undefined there"
        where = f"between {failed[0][0]:g} and {failed[-1][0]:g}"
        return line, [f"{len(failed)} values {where} were passed over: {reason}"]

    def _crossing(self, low: float, high: float) -> tuple[float, float | None]:
        """Where the sign changes, by Brent's method; and its error, or None if it is a jump."""
        from scipy.optimize import brentq

        def value(x: float) -> float:
            return float(np.clip(np.nan_to_num(self.row((x,)).values[0], nan=0), -HUGE, HUGE))

        if not math.isfinite(high - low):
            return (high if math.isinf(high) else low), None
        least, most = sorted((abs(value(low)), abs(value(high))))
        xtol = (high - low) * (_SIMULATED_ROOT if self.noisy else ROUNDING)
        root = float(brentq(value, low, high, xtol=xtol, rtol=ROUNDING, maxiter=200, disp=False))
        residual, row = abs(value(root)), self.rows[(root,)]
        allowed = _RESIDUAL * least + 10 * row.errors[0] + MARGIN * min(most, 1 / MARGIN)
        if row.failure or not (self.noisy or residual <= allowed):
            return root, None
        step = (high - low) * (0.5 if self.noisy else _POINT)
        near, far = max(root - step, low), min(root + step, high)
        slope = abs(value(far) - value(near)) / (far - near)
        return root, min((residual + row.errors[0]) / slope if slope else np.inf, high - low) + xtol
