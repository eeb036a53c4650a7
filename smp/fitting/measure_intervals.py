"""Intervals for the measures of a fitted model.

Each end is the measure's own value at the point of the parameters' 95% ellipsoid towards which it
falls or rises. To first order that is the delta method, and it never leaves a measure's range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from smp import progress
from smp.arrays import Floats
from smp.errors import listing
from smp.fitting.inference import Verdict
from smp.fitting.transforms import Scale
from smp.solvers.method import Row
from smp.studies.evaluation import Evaluator, Point

Z = float(special.ndtri(0.975))
_EXACT_STEP, _SIMULATED_STEP = 0.1, 1.0  # in standard errors
_RETREATS = (1, 0.75, 0.5, 0.25)  # towards the estimates, from a point that is invalid
_UNMOVED = 1e-3  # the relative change along a ridge, below which a measure is determined


class Measured(NamedTuple):
    centre: Row
    intervals: Floats  # (measure, 2)
    warnings: list[str]


def _mapping(verdict: Verdict, scales: Sequence[Scale]) -> tuple[Callable[[Floats], Floats], int]:
    """From independent normal scores to values; and the number of scores."""
    free = np.flatnonzero(np.diag(verdict.covariance))
    sds = np.sqrt(np.diag(verdict.covariance))[free]
    sizes, axes = np.linalg.eigh(verdict.covariance[np.ix_(free, free)] / np.outer(sds, sds))
    root = sds[:, None] * axes * np.sqrt(sizes.clip(0))

    def values(scores: Floats) -> Floats:
        place = verdict.place.copy()
        place[free] += root @ scores[: len(free)]
        found = np.array([scale.value(own) for scale, own in zip(scales, place)])
        for (which, limits), score in zip(verdict.limits.items(), scores[len(free) :]):
            at, end, share = (
                found[which],
                scales[which].value(limits[int(score > 0)]),
                abs(score) / Z,
            )
            if share and end != at:
                is_finite = np.isfinite([at, end])
                found[which] = at + share * (end - at) if is_finite.all() else end / share
        return found

    return values, len(free) + len(verdict.limits)


def measured(
    evaluator: Evaluator, names: Sequence[str], scales: Sequence[Scale], verdict: Verdict
) -> Measured:
    if not evaluator.names:
        return Measured(Row(np.zeros(0), np.zeros(0)), np.zeros((0, 2)), [])
    values, count = _mapping(verdict, scales)

    def point(own: Floats) -> Point:
        return dict(zip(names, own.tolist()))

    def rows_at(scores: Sequence[Floats]) -> list[Row]:
        progress.advance("Finding the measures", len(scores))
        return evaluator([point(values(own)) for own in scores])

    if not evaluator.is_quick(middle := point(values(np.zeros(count)))):
        evaluator = evaluator.settled([middle])
    centre, unknown = evaluator([middle])[0], np.full((len(evaluator.names), 2), np.nan)
    if centre.failure:
        return Measured(centre, unknown, [f"the measures could not be found: {centre.failure}"])
    step = _SIMULATED_STEP if evaluator.is_random else _EXACT_STEP
    axes = [sign * step * axis for axis in np.eye(count) for sign in (1, -1)]
    near = np.array([row.values for row in rows_at(axes)]).reshape(count, 2, len(unknown))
    with np.errstate(all="ignore"):
        rises = np.nan_to_num(near - centre.values, posinf=1e100, neginf=-1e100)
    ends = dict[tuple[float, ...], None]()
    for sign in (1, -1):
        up, down = sign * rises[:, 0], sign * rises[:, 1]
        for pull in (np.where(up > down, up.clip(0), -down.clip(0))).T:
            if pull.any():
                pull = pull / np.abs(pull).max()
                ends[tuple(np.round(pull / np.linalg.norm(pull), 3).tolist())] = None
    waiting, rows, retreated = [Z * np.array(end) for end in ends], [centre], False
    for share in _RETREATS:
        found = rows_at([share * own for own in waiting])
        rows += [row for row in found if not row.failure]
        waiting = [own for own, row in zip(waiting, found) if row.failure]
        retreated |= bool(waiting)
    with np.errstate(invalid="ignore"):
        doubts = [np.where(np.isinf(row.values), 0, row.errors) for row in rows]
    lows = np.fmin.reduce(
        [row.values - own * evaluator.is_random for row, own in zip(rows, doubts)]
    )
    highs = np.fmax.reduce(
        [row.values + own * evaluator.is_random for row, own in zip(rows, doubts)]
    )
    intervals, warnings = np.column_stack([lows, highs]), list(centre.notes)
    if retreated:
        warnings.append(
            "the model is invalid, or cannot be solved, at some values that the log allows; the "
            "measures' intervals stop short of those"
        )
    others = [np.array([s.value(x) for s, x in zip(scales, own)]) for own in verdict.alike]
    moves = np.zeros(len(unknown), bool)
    for row in evaluator([point(own) for own in others]):
        moves |= ~np.isclose(row.values, centre.values, _UNMOVED, 0, equal_nan=True)
    if moves.any():
        loose = listing(name for name, own in zip(evaluator.names, moves) if own)
        warnings.append(f"these measures rest on what the log cannot determine: {loose}")
    intervals[moves] = np.nan
    return Measured(centre, intervals, warnings)
