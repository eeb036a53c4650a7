"""`sensitivity`: derivatives and elasticities of a measure in every parameter."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from smp import progress
from smp.errors import ModelError
from smp.model.binding import Settings
from smp.model.exploration import MAX_STATES
from smp.model.model import Model
from smp.results.studies import Sensitivity
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.studies.evaluation import Evaluator, Row, paired_error, with_measures

_LEVELS = 3  # steps of h, h/2 and h/4 are extrapolated to 0
_SIDES = {"": (1, -1), "from above": (1, 0), "from below": (0, -1)}


class Slope(NamedTuple):
    value: float
    error: float
    note: str = ""


def sensitivity(
    model: Model,
    measure: str = "availability",
    parameters: Settings = None,
    *,
    method: str = "auto",
    seed: int = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Sensitivity:
    """How a measure responds to each parameter, ranked by elasticity (% change per % change).

    A parameter that others are defined by moves them too. At the edge of a parameter's domain the
    derivative is one-sided.
    """
    extended, names = with_measures(model, [measure])
    effort = Effort(seed, precision, budget, jobs, executor)
    evaluator = Evaluator(extended, dict(parameters or {}), names, method, effort, max_states)
    evaluator.chain({})
    evaluator = evaluator.settled([{}])
    centre, scope = evaluator([{}])[0], evaluator.scope
    value = float(centre.values[0])
    if not math.isfinite(value):
        raise ModelError(
            centre.failure or f"{names[0]} is {value} at these values, so it has no derivatives"
        )
    slopes = {}
    for done, (name, at) in enumerate(scope.items()):
        progress.advance("Differentiating", done, len(scope))
        if not math.isfinite(at):
            slopes[name] = Slope(np.nan, np.nan, "it is infinite")
        else:
            slopes[name] = (_simulated if centre.replicates is not None else _extrapolated)(
                evaluator, name, at, centre
            )
    elasticities = {
        name: slope.value * scope[name] / value + 0.0 if value else np.nan
        for name, slope in slopes.items()
    }
    ranked = sorted(
        slopes,
        key=lambda n: [-np.nan_to_num(abs(x), nan=-1) for x in (elasticities[n], slopes[n].value)],
    )
    return Sensitivity(
        model=model,
        measure=names[0],
        method=centre.method,
        value=value,
        parameters={name: scope[name] for name in ranked},
        derivatives={name: slopes[name].value for name in ranked},
        elasticities={name: elasticities[name] for name in ranked},
        errors={name: slopes[name].error for name in ranked},
        notes={name: slopes[name].note for name in ranked if slopes[name].note},
        warnings=[] if scope else ["the model has no parameters"],
    )


def _richardson(rows: dict[int, list[Row]], steps: list[float], side: str) -> Slope:
    """Differences at halving steps, extrapolated; the error is the last change and noise."""
    upper, lower = (rows[sign] for sign in _SIDES[side])
    widths = np.array(steps) * (1 if side else 2)
    quotients = np.array([a.values[0] - b.values[0] for a, b in zip(upper, lower)]) / widths
    noise = 4 * (upper[-1].errors[0] + lower[-1].errors[0]) / widths[-1] * bool(quotients.any())
    correction = 0.0
    for order in range(1, len(steps)):
        corrections = np.diff(quotients) / (2 ** (order * (1 if side else 2)) - 1)
        quotients, correction = quotients[1:] + corrections, corrections[-1]
    return Slope(
        float(quotients[0]), float(abs(correction) + noise), f"one-sided, {side}" * bool(side)
    )


def _extrapolated(evaluator: Evaluator, name: str, at: float, centre: Row) -> Slope:
    best, reason, kinked = Slope(np.nan, np.inf), "", None
    for attempt in range(4 if at else 8):
        steps = [(abs(at) or 1.0) * 4e-3 / 30**attempt / 2**level for level in range(_LEVELS)]
        found = evaluator([{name: at + sign * step} for sign in (1, -1) for step in steps])
        rows = {1: found[:_LEVELS], 0: [centre] * _LEVELS, -1: found[_LEVELS:]}
        reason = next((row.failure for row in found if row.failure), reason)
        with np.errstate(invalid="ignore"):
            both, above, below = (_richardson(rows, steps, side) for side in _SIDES)
        # Sides that are each well determined and still differ show a corner.
        if abs(above.value - below.value) > 20 * (above.error + below.error) + 1e-7 * abs(
            both.value
        ):
            kinked = Slope(
                np.nan,
                np.nan,
                f"a corner: {below.value:.6g} from below, {above.value:.6g} from above",
            )
            continue
        options = [both] if math.isfinite(both.value) else [above, below]
        for slope in options:
            if math.isfinite(slope.value) and slope.error < best.error:
                best, kinked = slope, None
        # Done once the slope is sharp, or its doubt is lost in the measure's own error.
        if best.error <= 3e-7 * abs(best.value) or best.error * steps[-1] <= 20 * centre.errors[0]:
            break
    if kinked or math.isnan(best.value):
        return kinked or Slope(
            np.nan,
            np.nan,
            "it cannot be varied by a small step"
            + (" (it must be whole)" if "whole" in reason else ""),
        )
    if best.error > 0.02 * abs(best.value) and best.error * abs(at or 1) > 1e-4 * abs(
        centre.values[0]
    ):
        return Slope(np.nan, np.nan, "the measure jumps, or is infinitely steep, at this value")
    return best


def _simulated(evaluator: Evaluator, name: str, at: float, centre: Row) -> Slope:
    """A wide difference with common random numbers; its error is a 95% half-width."""
    step = 0.03 * (abs(at) or 1.0)
    rows = dict(zip((1, -1), evaluator([{name: at + step}, {name: at - step}]))) | {0: centre}
    for side, (upper, lower) in _SIDES.items():
        if np.isfinite([rows[upper].values[0], rows[lower].values[0]]).all():
            width = step * (upper - lower)
            slope = float(rows[upper].values[0] - rows[lower].values[0]) / width
            curvature = abs(slope) * (0.03 if side else 0.002)
            return Slope(
                slope,
                paired_error(rows[upper], rows[lower]) / width + curvature,
                f"one-sided, {side}" * bool(side),
            )
    return Slope(np.nan, np.nan, "it cannot be varied by a small step")
