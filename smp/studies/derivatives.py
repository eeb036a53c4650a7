"""The derivative of a measure in one parameter, by differences."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from smp.expressions import evaluation
from smp.expressions.decimals import ball_of, worked_out
from smp.expressions.syntax import parse
from smp.model.model import Model
from smp.model.queries import Quantity
from smp.model.validation import QUANTITIES
from smp.rounding import ROUNDING
from smp.simulation.jackknife import half_width
from smp.solvers.method import Row
from smp.statespace.measures import measure_values, needed
from smp.studies.evaluation import Evaluator
from smp.studies.perturbation import Nudge

_SIDES = {"": (1, -1), "from above": (1, 0), "from below": (0, -1)}
_EXACT_STEP, _SIMULATED_STEP = 4e-3, 0.03  # as shares of the parameter
_LEVELS = 3  # steps of h, h/2 and h/4 are extrapolated to 0 (Richardson)
_NARROWER, _WIDER = 30, 100  # the factors between attempts
_CLOSER, _ROUGH = 200, 1e-4  # how much narrower a rough slope's step is, and its relative error
_MOST_ATTEMPTS = 8
_SHARP = 3e-7  # a relative error that is not worth improving
_BLURRED = 0.02  # with a larger one, which rounding does not explain, there is no derivative
_MATTERS = 1e-4  # unless the elasticity is below this anyway
_FINEST = 1e-10  # the relative error of a slope in any case
_CLEAR = 20  # how many times its error a gap must be, to be real
_PROBE = 1 / 1373  # a much shorter step, as a share of the usual one, which shows up a staircase
_SIMULATED_PROBE = 1 / 37.3  # and one that is still long enough to change some sample paths
_MEASURED = 0.1  # the relative error of a simulated slope, below which it is worth probing
_STRAIGHT = 0.3  # the most that the slope may change across a simulated step, relatively


class Slope(NamedTuple):
    value: float
    error: float
    note: str = ""
    is_noisy: bool = False  # most of the error is the solver's, so a narrower step cannot help


def no_slope(reason: str) -> Slope:
    return Slope(np.nan, np.nan, reason)


def slope_of(evaluator: Evaluator, nudge: Nudge, centre: Row, is_rough: bool = False) -> Slope:
    """A rough slope is good to four digits, for a third of the work."""
    if not math.isfinite(nudge.at):
        return no_slope("it is infinite")
    is_exact = centre.replicates is None
    step = nudge.step(_EXACT_STEP if is_exact else _SIMULATED_STEP)
    if nudge.unbalances_shares(step):
        return no_slope(
            "it cannot be varied alone, since shares must sum to 1; write one of them as 1 minus "
            "the others"
        )
    if is_exact:
        differences = _Extrapolation(evaluator, nudge, centre)
        return (is_rough and differences.rough(step / _CLOSER)) or differences.slope(step)
    return _simulated(evaluator, nudge, centre, step)


def _one_sided(side: str) -> str:
    return f"one-sided, {side}" if side else ""


def _in_decimals(
    model: Model, name: str, scope: Mapping[str, float], quantities: Mapping[Quantity, float]
) -> Decimal | None:
    """A measure with the digits that a float would round away; None unless it is finite."""
    measures: dict[Quantity, float] = dict(quantities)
    known: dict[Quantity, float] = dict(
        [*evaluation.CONSTANTS.items(), *quantities.items(), *scope.items()]
    )
    for measure in needed(model, [name])[0]:
        node = parse(model.measures[measure])
        inputs: list[Quantity] = [*node.names(), *node.calls(*QUANTITIES)]
        if (value := worked_out(node, {k: known[k] for k in inputs if k in known})) is None:
            return None
        measures[measure] = known[measure] = value
    return ball_of(measures[name]).middle if math.isfinite(measures[name]) else None


class _Height(NamedTuple):
    value: Decimal
    noise: float


class _Extrapolation:
    """Differences of exact answers, taken in decimals so that a small one is not rounded away."""

    def __init__(self, evaluator: Evaluator, nudge: Nudge, centre: Row) -> None:
        self.evaluator, self.nudge, self.centre, self.refusal = evaluator, nudge, centre, ""
        self.middle = self._height(centre, nudge.chain.scope)

    def _height(self, row: Row, scope: Mapping[str, float] | None) -> _Height:
        model, name = self.nudge.model, self.evaluator.names[0]
        self.refusal = row.failure or self.refusal
        if scope is None or row.quantities is None:
            return _Height(Decimal("nan"), np.nan)
        values = {key: value for key, (value, _) in row.quantities.items()}
        if (height := _in_decimals(model, name, scope, values)) is None:
            return self._plain_height(row, scope, values)
        noise = 0.0
        for key, (value, error) in row.quantities.items() if self.nudge.touches_chain else ():
            raised = worked_out(parse("x + e"), {"x": value, "e": error})
            other = raised and _in_decimals(model, name, scope, values | {key: raised})
            noise += abs(float(other - height)) if isinstance(other, Decimal) else 0.0
        return _Height(height, noise)

    def _plain_height(
        self, row: Row, scope: Mapping[str, float], quantities: Mapping[Quantity, float]
    ) -> _Height:
        """In floats, for a measure that passes through an infinity, such as 1/(1 + mtsf)."""
        model, name = self.nudge.model, self.evaluator.names[0]
        value = float(measure_values(model, needed(model, [name])[0], scope, quantities)[name])
        return _Height(Decimal(value if math.isfinite(value) else "nan"), float(row.errors[0]))

    def _heights(self, moves: list[float]) -> list[_Height]:
        rows = [self.centre] * len(moves)
        if self.nudge.touches_chain:
            rows = self.evaluator([self.nudge.by(move) for move in moves])
        return [self._height(row, self.nudge.scope(move)) for row, move in zip(rows, moves)]

    def rough(self, step: float) -> Slope | None:
        """One central difference, if the slopes on its two sides nearly agree."""
        above, below = self._heights([step, -step])
        rise, fall = float(above.value - self.middle.value), float(self.middle.value - below.value)
        value = (rise + fall) / (2 * step)
        error = (abs(rise - fall) + above.noise + below.noise) / (2 * step) + _SHARP * abs(value)
        return Slope(value, error) if error <= _ROUGH * abs(value) else None

    def _sides(self, step: float) -> list[Slope]:
        """The central slope, and those from above and from below."""
        steps = step / 2.0 ** np.arange(_LEVELS)
        found = self._heights([*steps, *-steps])
        heights = {1: found[:_LEVELS], 0: [self.middle] * _LEVELS, -1: found[_LEVELS:]}
        slopes = []
        for side, (upper, lower) in _SIDES.items():
            pairs, widths = list(zip(heights[upper], heights[lower])), steps * (upper - lower)
            quotients = np.array([float(a.value - b.value) for a, b in pairs]) / widths
            noise = 4 * sum(height.noise for height in pairs[-1]) / widths[-1]
            for order in range(1, _LEVELS):
                corrections = np.diff(quotients) / (2 ** (order * (upper - lower)) - 1)
                quotients = quotients[1:] + corrections
            value, change = float(quotients[0]), abs(float(corrections[-1]))
            error = change + noise + _FINEST * abs(value)
            slopes.append(Slope(value, error, _one_sided(side), change <= noise))
        return slopes

    def _at(self, step: float) -> Slope:
        both, above, below = self._sides(step)
        doubt = _CLEAR * (above.error + below.error) + _SHARP * abs(both.value)
        if abs(above.value - below.value) > doubt:
            return no_slope(f"a corner: {below.value:.6g} from below, {above.value:.6g} from above")
        return next((s for s in (both, above, below) if math.isfinite(s.value)), no_slope(""))

    def _is_staircase(self, slope: Slope, step: float) -> bool:
        """Whether a much shorter step belies a slope, as when each step spans whole stairs."""
        if not slope.error < _BLURRED * abs(slope.value):
            return False
        move = step * _PROBE * (-1 if slope.note == _one_sided("from below") else 1)
        (height,), expected = self._heights([move]), slope.value * move
        gap = abs(float(height.value - self.middle.value) - expected)
        return gap > abs(expected) / 2 + _CLEAR * (height.noise + self.middle.noise)

    def slope(self, step: float) -> Slope:
        best, corner = Slope(np.nan, np.inf), None
        for attempt in range(_MOST_ATTEMPTS):
            found = self._at(narrowed := float(f"{step / _NARROWER**attempt:.2g}"))
            if self._is_staircase(found, narrowed):
                continue
            if math.isnan(found.value) and found.note:
                corner = found
            elif found.error < best.error and (corner is None or _is_clear(found)):
                best, corner = found, None
            if found.is_noisy or _is_sharp(found) or "whole" in self.refusal:
                break
        if corner or math.isnan(best.value):
            whole = " (it must be whole)" * ("whole" in self.refusal)
            return corner or no_slope(f"it cannot be varied by a small step{whole}")
        if best.is_noisy:
            return self._widened(best, step)
        elasticity = best.error * abs(self.nudge.at or 1)
        if best.error > _BLURRED * abs(best.value) and elasticity > _MATTERS * abs(
            self.centre.values[0]
        ):
            return no_slope("the measure jumps, or is infinitely steep, at this value")
        return best

    def _widened(self, best: Slope, step: float) -> Slope:
        """A rate of 1e-19 beside others of 1e-3 shows its effect only over steps of their size."""
        widest, narrow = self.nudge.widest_step, best
        while not _is_sharp(best) and (step := float(f"{step * _WIDER:.2g}")) < widest:
            found = self._at(step)
            if not abs(found.value - narrow.value) <= found.error + narrow.error:
                break
            if found.error < min(best.error, _BLURRED * abs(found.value)):
                best = found
            if not found.is_noisy:
                break
        return best


def _is_clear(slope: Slope) -> bool:
    return slope.error <= _BLURRED * abs(slope.value) or not slope.is_noisy


def _is_sharp(slope: Slope) -> bool:
    return slope.error <= _SHARP * abs(slope.value)


def _simulated(evaluator: Evaluator, nudge: Nudge, centre: Row, step: float) -> Slope:
    """Differences with common random numbers, over a step on which the measure is nearly straight.

    The error is a 95% half-width, and what is left of the bend.
    """
    best = no_slope("it cannot be varied by a small step")
    for _ in range(_MOST_ATTEMPTS):
        rows = dict(zip((1, -1), evaluator([nudge.by(step), nudge.by(-step)]))) | {0: centre}
        usable = [sign for sign in (1, -1) if math.isfinite(rows[sign].values[0])]
        if not usable:
            return best
        side = "" if len(usable) == 2 else "from above" if usable == [1] else "from below"
        # Three points in a row, and the weights that give the slope at the centre from them.
        weights = {1: 0.5, 0: 0.0, -1: -0.5}
        if side:
            sign = usable[0]
            rows[2 * sign] = evaluator([nudge.by(2 * sign * step)])[0]
            weights = {0: -1.5 * sign, sign: 2.0 * sign, 2 * sign: -0.5 * sign}
        three = [rows[place] for place in weights]
        slope, error = _combined(three, list(weights.values()), nudge.touches_chain)
        bend, bend_error = _combined(three, [1.0, -2.0, 1.0], nudge.touches_chain)
        if math.isfinite(slope + bend):
            # The next term of the series, taken to shrink as this one did.
            ratio = min(abs(bend / slope), 1.0) if slope else 1.0
            best = Slope(slope / step, (error + abs(bend) * ratio) / step, _one_sided(side))
            if abs(bend) <= _STRAIGHT * abs(slope) + bend_error:
                return _unless_staircase(evaluator, nudge, centre, best, step)
        step = float(f"{step / 8:.2g}")
    return no_slope("the measure has a jump or a corner here") if best.error >= 0 else best


def _unless_staircase(
    evaluator: Evaluator, nudge: Nudge, centre: Row, slope: Slope, step: float
) -> Slope:
    """The slope, unless one more run at a much shorter step shows the measure to move in steps."""
    if not slope.error < _MEASURED * abs(slope.value):
        return slope
    is_noisy = nudge.touches_chain and not _is_sharp(slope)
    move = step * (_SIMULATED_PROBE if is_noisy else _PROBE)
    move *= -1 if slope.note == _one_sided("from below") else 1
    rise, error = _combined([*evaluator([nudge.by(move)]), centre], [1.0, -1.0], False)
    expected = slope.value * move
    # Once a few sample paths differ, the rise is too noisy to judge.
    is_noiseless = error < _MEASURED * abs(expected)
    if is_noiseless and abs(rise - expected) > abs(expected) / 2:
        return no_slope(f"the measure moves in steps, by {slope.value:.3g} per unit on average")
    return slope


def _combined(rows: list[Row], weights: list[float], paths_differ: bool) -> tuple[float, float]:
    """A weighted sum of runs that share their random numbers, and its 95% half-width."""
    if any(row.replicates is None for row in rows):
        return np.nan, np.nan
    runs = np.array([row.replicates[0] for row in rows if row.replicates is not None])
    errors, sizes = np.array([row.errors[0] for row in rows]), np.abs(weights)
    with np.errstate(invalid="ignore"):
        total = weights @ runs
        error = float(half_width(total)) + ROUNDING * float(sizes @ np.abs(runs[:, 0]))
    if paths_differ:
        # What the runs may have missed does not cancel, and a step may have changed no path.
        unseen = np.maximum(errors - half_width(runs.T), 0)
        error += float(sizes @ (errors if (runs == runs[0]).all() else unseen))
    return float(total[0]), error
