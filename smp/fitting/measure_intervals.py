"""Confidence intervals for the measures of a fitted model.

Each end is the measure's value at the point of the parameters' 95% ellipsoid towards which it
falls or rises. To first order that is the delta method, and it never leaves a measure's range.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from smp import progress
from smp.arrays import Floats
from smp.errors import listing
from smp.fitting.estimates import Estimates
from smp.fitting.inference import Z
from smp.fitting.transforms import values_at
from smp.solvers.method import Row
from smp.studies.evaluation import Evaluator

_EXACT_STEP, _SIMULATED_STEP = 0.1, 1.0  # in standard errors
_RETREATS = (1, 0.75, 0.5, 0.25)  # fractions of the way to an end, tried until the model is valid
_UNMOVED = 1e-3  # the relative change along a ridge, below which a measure is determined


def _values(estimates: Estimates, scores: Floats) -> dict[str, float]:
    """The parameters at independent normal scores: first the free ones', then those on bounds."""
    inference = estimates.inference
    free, point = np.flatnonzero(inference.sds), inference.point.copy()
    sds = inference.sds[free]
    variances, axes = np.linalg.eigh(inference.covariance[np.ix_(free, free)] / np.outer(sds, sds))
    point[free] += (sds[:, None] * axes * np.sqrt(variances.clip(0))) @ scores[: len(free)]
    values = values_at(estimates.transforms, point)
    for (index, limits), score in zip(inference.limits.items(), scores[len(free) :].tolist()):
        name, fraction = estimates.names[index], abs(score) / Z
        at, end = values[name], estimates.transforms[name].value(limits[score > 0])
        if fraction and end != at:
            is_finite = np.isfinite([at, end]).all()
            values[name] = at + fraction * (end - at) if is_finite else end / fraction
    return values


def _steepest_directions(changes: Floats) -> list[Floats]:
    """The unit vectors along which some measure rises or falls fastest.

    `changes` is indexed by (score, step up or down, measure).
    """
    directions = dict[tuple[float, ...], None]()
    for sign in (1, -1):
        up, down = sign * changes[:, 0], sign * changes[:, 1]
        for gradient in filter(np.any, np.where(up > down, up.clip(0), -down.clip(0)).T):
            scaled = gradient / np.abs(gradient).max()
            directions[tuple(np.round(scaled / np.linalg.norm(scaled), 3).tolist())] = None
    return [np.array(direction) for direction in directions]


def measure_intervals(evaluator: Evaluator, estimates: Estimates) -> tuple[Row, Floats, list[str]]:
    """The measures at the estimates, their intervals as an array (measure, 2), and warnings."""
    inference, unknown = estimates.inference, np.full((len(evaluator.names), 2), np.nan)
    if not evaluator.names:
        return Row(np.zeros(0), np.zeros(0)), unknown, []

    def rows_at(all_scores: Sequence[Floats]) -> list[Row]:
        progress.advance("Finding the measures", len(all_scores))
        return evaluator([_values(estimates, scores) for scores in all_scores])

    if not evaluator.can_batch(estimates.values):
        evaluator = evaluator.consistent([estimates.values])
    if (centre := evaluator.at(estimates.values)).failure:
        return centre, unknown, [f"the measures could not be found: {centre.failure}"]
    count = len(np.flatnonzero(inference.sds)) + len(inference.limits)
    step = _SIMULATED_STEP if evaluator.is_random else _EXACT_STEP
    near = rows_at([sign * step * axis for axis in np.eye(count) for sign in (1, -1)])
    with np.errstate(all="ignore"):
        changes = np.reshape([row.values - centre.values for row in near], (count, 2, len(unknown)))
    directions = _steepest_directions(np.nan_to_num(changes, posinf=1e100, neginf=-1e100))
    waiting, rows, has_retreated = [Z * direction for direction in directions], [centre], False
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
