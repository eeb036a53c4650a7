"""Confidence intervals for the measures of a fitted model.

Each end is the measure's value at the point of the parameters' 95% confidence region towards which
it falls or rises. The region is Wald's ellipsoid, or that of the likelihood ratio. To first order
either is the delta method, and the interval never leaves a measure's range.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from smp import progress
from smp.arrays import Floats
from smp.errors import listing
from smp.fitting.estimates import Estimates
from smp.fitting.inference import PROFILE
from smp.fitting.profile import Z, along
from smp.fitting.transforms import values_at
from smp.rounding import TINY
from smp.solvers.method import Row
from smp.studies.evaluation import Evaluator

_EXACT_STEP, _SIMULATED_STEP = 0.1, 1.0  # in standard errors
_RETREATS = (1, 0.75, 0.5, 0.25)  # fractions of the way to an end, tried until the model is valid
_FURTHEST = 1e3  # in standard errors, at which an unbounded likelihood region is cut off
_REFINEMENTS = 2  # of the direction to each end, where the measures are quick to find
_UNMOVED = 1e-3  # the relative change along a ridge, below which a measure is determined


def _values(estimates: Estimates, scores: Floats) -> dict[str, float]:
    """The parameters at independent normal scores: first the free ones', then those on bounds."""
    inference, free = estimates.inference, len(estimates.inference.axes)
    values = values_at(estimates.transforms, inference.point + scores[:free] @ inference.axes)
    for (index, limits), score in zip(inference.limits.items(), scores[free:].tolist()):
        name, fraction = estimates.names[index], abs(score) / Z
        at, end = values[name], estimates.transforms[name].value(limits[score > 0])
        if fraction and end != at:
            is_finite = np.isfinite([at, end]).all()
            values[name] = at + fraction * (end - at) if is_finite else end / fraction
    return values


def _steepest_directions(rows: Sequence[Row], centre: Row) -> Floats:
    """The unit vector along which each measure rises fastest, and then that along which it falls.

    `rows` are a step up and a step down from `centre` in each score. A level measure gets zeros.
    """
    with np.errstate(all="ignore"):
        changes = np.array([row.values - centre.values for row in rows])
    changes = np.nan_to_num(changes.reshape(-1, 2, len(centre.values)), posinf=1e100, neginf=-1e100)
    up, down = np.concatenate([changes, -changes], axis=2).swapaxes(0, 1)
    gradients = np.where(up > down, up.clip(0), -down.clip(0)).T
    # Rounding lets measures that move together share a direction.
    scaled = np.round(gradients / np.abs(gradients).max(axis=1, keepdims=True, initial=TINY), 3)
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True).clip(TINY))


def _on_boundary(estimates: Estimates, directions: Floats) -> tuple[Floats, bool]:
    """The scores of the region's furthest point in each direction, and whether one is cut short."""
    free, scores = len(estimates.inference.axes), Z * directions
    lengths = np.linalg.norm(directions[:, :free], axis=1, keepdims=True)
    moves = lengths[:, 0] > 0
    if estimates.method != PROFILE or not moves.any():
        return scores, False
    unit = directions[moves, :free] / lengths[moves]
    found = estimates.inference.extremes(along(unit), np.full(len(unit), _FURTHEST))
    scores[moves, :free] = found.scores * lengths[moves]
    return scores, bool(found.has_failed.any())


def measure_intervals(evaluator: Evaluator, estimates: Estimates) -> tuple[Row, Floats, list[str]]:
    """The measures at the estimates, their intervals as an array (measure, 2), and warnings."""
    inference, unknown = estimates.inference, np.full((len(evaluator.names), 2), np.nan)
    if not evaluator.names:
        return Row(np.zeros(0), np.zeros(0)), unknown, []

    def rows_at(all_scores: Sequence[Floats] | Floats) -> list[Row]:
        progress.advance("Finding the measures", len(all_scores))
        return evaluator([_values(estimates, scores) for scores in all_scores])

    if not (is_quick := evaluator.can_batch(estimates.values)):
        evaluator = evaluator.consistent([estimates.values])
    if (centre := evaluator.at(estimates.values)).failure:
        return centre, unknown, [f"the measures could not be found: {centre.failure}"]
    count = len(inference.axes) + len(inference.limits)
    step = _SIMULATED_STEP if evaluator.is_random else _EXACT_STEP
    steps = step * np.kron(np.eye(count), [[1], [-1]])
    directions = _steepest_directions(rows_at(steps), centre)
    is_refined = is_quick and estimates.method == PROFILE and count > 1 and not inference.limits
    rows = [centre]
    for refinements_left in reversed(range(1 + is_refined * _REFINEMENTS)):
        distinct, which = np.unique(directions, axis=0, return_inverse=True)
        points, has_retreated = _on_boundary(estimates, distinct)
        for number, scores in enumerate(points if refinements_left else ()):
            # A measure is not linear in the scores, so its steepest direction differs out there.
            there, *near = rows_at([scores, *(scores + steps)])
            if scores.any() and not any(row.failure for row in (there, *near)):
                rows.append(there)
                is_own = which.ravel() == number
                directions[is_own] = _steepest_directions(near, there)[is_own]
    waiting = [scores for scores in points if scores.any()]
    for fraction in _RETREATS:
        ends = rows_at([fraction * scores for scores in waiting])
        rows += [row for row in ends if not row.failure]
        waiting = [scores for scores, row in zip(waiting, ends) if row.failure]
        has_retreated |= bool(waiting)
    values, errors = np.array([[row.values, row.errors] for row in rows]).swapaxes(0, 1)
    margin = np.where(np.isinf(values), 0, errors) if evaluator.is_random else 0
    intervals = np.column_stack([np.fmin.reduce(values - margin), np.fmax.reduce(values + margin)])
    warnings = list(centre.notes)
    if has_retreated:
        warnings.append(
            "the model is invalid, or cannot be solved, at some values that the log allows; the "
            "measures' intervals stop short of those"
        )
    is_undetermined = np.zeros(len(unknown), bool)
    for row in evaluator([values_at(estimates.transforms, x) for x in inference.equivalent]):
        is_undetermined |= ~np.isclose(row.values, centre.values, _UNMOVED, 0, equal_nan=True)
    if names := listing(compress(evaluator.names, is_undetermined)):
        warnings.append(f"these measures rest on what the log cannot determine: {names}")
    intervals[is_undetermined] = np.nan
    return centre, intervals, warnings
