"""`sensitivity`: derivatives and elasticities of a measure in every parameter."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import numpy as np

from smp import progress
from smp.errors import ModelError
from smp.model.model import Model
from smp.results.studies import Sensitivity
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, with_settings
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import with_measures
from smp.studies.derivatives import slope_of
from smp.studies.evaluation import Evaluator
from smp.studies.importance import importance_of
from smp.studies.perturbation import Nudge


def sensitivity(
    model: Model,
    measure: str = "availability",
    parameters: Settings = None,
    *,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Sensitivity:
    """How a measure responds to each parameter, ranked by elasticity (% change per % change).

    A parameter that others are defined by moves them too. At the edge of a parameter's domain the
    derivative is one-sided. A model of units also gets each kind's importance.
    """
    effort = Effort(seed, precision, budget, jobs, executor)
    return sensitivity_of(model, measure, parameters, method, effort, max_states)


def sensitivity_of(
    model: Model,
    measure: str,
    parameters: Settings,
    method: str,
    effort: Effort,
    max_states: int,
    is_rough: bool = False,
) -> Sensitivity:
    extended, names = with_measures(with_settings(model, parameters), [measure])
    evaluator = Evaluator(
        extended, {}, names, methods_for(method), effort, max_states, itemised=True
    )
    chain = evaluator.chain({})
    evaluator = evaluator.settled([{}])
    centre, scope = evaluator([{}])[0], chain.parameters
    value = float(centre.values[0])
    if not math.isfinite(value):
        raise ModelError(
            centre.failure or f"{names[0]} is {value} at these values, so it has no derivatives"
        )
    slopes = {}
    for done, name in enumerate(scope):
        progress.advance("Differentiating", done, len(scope))
        slopes[name] = slope_of(evaluator, Nudge(chain, name), centre, is_rough)
    elasticities = {
        name: slope.value * scope[name] / value + 0.0 if value else np.nan
        for name, slope in slopes.items()
    }
    ranked = sorted(
        slopes,
        key=lambda n: [-np.nan_to_num(abs(x), nan=-1) for x in (elasticities[n], slopes[n].value)],
    )
    importance, notes = importance_of(evaluator)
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
        warnings=[
            *evaluator.warnings({}),
            *dict.fromkeys([*centre.notes, *notes]),
            *["the model has no parameters"] * (not scope and not importance),
        ],
        importance=importance,
        value_error=float(centre.errors[0]),
    )
