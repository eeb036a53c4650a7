"""`check`, `solve` and `simulate`."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np

from smp.arrays import Array
from smp.engine.batch import Batch
from smp.engine.kernel.means import kernel_of
from smp.engine.regeneration.points import structure_of
from smp.engine.regeneration.stages import clocks_to_expand, exact_form
from smp.errors import ModelError, NotExactError, nearest
from smp.model.model import Model
from smp.model.parts import STATUSES
from smp.results.long_run import PER_STATE_LIMIT, Check, Details, Regenerations, Result
from smp.rounding import MARGIN
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.exact import WARN_ABOVE, Exact, classify
from smp.statespace.advice import warnings_about
from smp.statespace.binding import Settings, bind
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain

METHODS = ("auto", "exact", "simulation")
_FULL_MATRIX = 100  # up to this many regeneration points, the embedded matrix lists its zeros
_LARGE = 1000  # states, above which the linear solver is named


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise ModelError(f"there is no method '{method}'; {nearest(str(method), METHODS)}")
    return method


def refused(error: NotExactError) -> NotExactError:
    """The engine's reason, as the answer to a demand for an exact method."""
    fault = error.faults[0]
    message = f"no exact method applies: {fault.message}. Use --method auto, which simulates"
    return NotExactError(fault._replace(message=message))


def why_simulated(error: NotExactError) -> str:
    return f"No exact method applies: {error.faults[0].message}."


def check(model: Model, parameters: Settings = None, *, max_states: int = MAX_STATES) -> Check:
    """Validate a model and say which method it needs, without solving it."""
    chain = bind(model, parameters, max_states)
    space = chain.graph.space
    try:
        method, explanation = classify(chain)
    except NotExactError as error:
        method, explanation = "simulation", why_simulated(error)
    else:
        _check_ties(chain)
    points = _regenerative(chain) if space.count <= PER_STATE_LIMIT else None
    arrows = len(model.transitions) or len(space.source)
    return Check(model, method, explanation, space.count, arrows, points, warnings_about(chain))


def _check_ties(chain: Chain) -> None:
    """Ties show only in the numbers, so a model in which atoms race is integrated once."""
    graph, laws = chain.graph, chain.laws
    levels = [] if graph.is_markov else graph.levels[1]
    if any(sum((law := laws[c]) is None or law.has_atoms for c in clocks) > 1 for clocks in levels):
        try:
            kernel_of(Batch([exact_form(chain)]))
        except NotExactError:
            return


def solve(
    model: Model,
    parameters: Settings = None,
    *,
    method: str = "auto",
    verify: bool = False,
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Result:
    """The long-run measures: exact where that is possible, else simulated.

    `parameters` sets some to other values or expressions. With `verify`, an exact answer is also
    simulated and the two compared. The other options are those of `simulate`.
    """
    chain, reason = bind(model, parameters, max_states), "Simulated on request."
    if checked_method(method) != "simulation":
        try:
            result = _solved(chain)
        except NotExactError as error:
            if method == "exact":
                raise refused(error) from None
            reason = why_simulated(error)
        else:
            if verify:
                _compare(
                    result,
                    _simulated(chain, Effort(seed, precision, budget, jobs, executor), ""),
                )
            return result
    result = _simulated(chain, Effort(seed, precision, budget, jobs, executor), reason)
    if verify:
        result.warnings.append("there is no exact answer to verify the simulation against")
    return result


def simulate(
    model: Model,
    parameters: Settings = None,
    *,
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Result:
    """The long-run measures by simulation, each with a 95% interval.

    It runs until every half-width is within `precision` of its value, or `budget` events are
    spent. A seed gives the same result whatever `jobs` (threads) or `executor` does the work.
    """
    effort = Effort(seed, precision, budget, jobs, executor)
    return _simulated(bind(model, parameters, max_states), effort, "Simulated on request.")


def _undefined(model: Model, measures: dict[str, float]) -> list[str]:
    return [
        f"measure '{name}' is undefined here: {model.measures[name]} is not a number"
        for name in model.measures
        if math.isnan(measures[name])
    ]


def _solved(chain: Chain) -> Result:
    graph, model = chain.graph, chain.graph.space.model
    method, explanation = classify(chain)
    exact = Exact([exact_form(chain)])
    found = exact.measures()
    measures = {name: float(estimate.value[0]) for name, estimate in found.items()}
    errors = {name: float(estimate.error[0]) for name, estimate in found.items()}
    errors = {
        name: 0.0 if math.isinf(measures[name]) and not math.isinf(e) else e
        for name, e in errors.items()
    }
    warnings = warnings_about(chain) + _undefined(model, measures)
    if exact.error > WARN_ABOVE:
        warnings.append(
            f"the relative accuracy reached is {exact.error:.1e}, short of the usual 1e-9"
        )
    if math.isinf(errors["mtsf"]):
        warnings.append("the time to system failure is finite, but above 1e308")
    if exact.run.undecided:
        warnings.append(
            "several states have stays with no finite mean, so their shares of time are undefined"
        )
    if graph.size > _LARGE:
        explanation += f" Solved by {exact.run.limit.solver}."
    details = _details(
        chain, lambda: exact.run.state_probabilities()[0], lambda: _regenerations(chain, exact)
    )
    return Result(
        model,
        chain.parameters,
        method,
        explanation,
        graph.space.count,
        measures,
        errors,
        warnings,
        details,
    )


def _simulated(chain: Chain, effort: Effort, reason: str) -> Result:
    from smp.simulation.long_run import simulate_long_run

    graph, model = chain.graph, chain.graph.space.model
    found = simulate_long_run(chain, effort)
    warnings = warnings_about(chain) + found.warnings + _undefined(model, found.measures)
    explanation = f"{reason} {found.events:,} events from seed {effort.seed}.".strip()
    about = {
        "seed": effort.seed,
        "events": found.events,
        "precision": effort.precision,
        "reached": found.reached,
    }
    details = _details(chain, lambda: found.probabilities, lambda: None)
    return Result(
        model,
        chain.parameters,
        "simulation",
        explanation,
        graph.space.count,
        found.measures,
        found.errors,
        warnings,
        details,
        about,
    )


def _compare(result: Result, simulated: Result) -> None:
    """Flag a gap of more than twice the half-width, which chance gives about once in 5,000."""
    result.verification = {}
    for name, value in result.measures.items():
        other, error = simulated.measures[name], simulated.errors[name]
        agrees = other == value or abs(other - value) <= 2 * error + result.errors[
            name
        ] + MARGIN * abs(value)
        undefined = math.isnan(value) and math.isnan(other)
        unseen = not (other == value or undefined) and not math.isfinite(error)
        verdict = None if unseen else bool(agrees or undefined)
        result.verification[name] = {
            "exact": value,
            "simulated": other,
            "error": error,
            "agrees": verdict,
        }
        if verdict is False:
            result.warnings.append(
                f"{name} disagrees: {value:.8g} exactly, {other:.8g} ± {error:.2g} simulated"
            )
    result.warnings += [warning for warning in simulated.warnings if warning not in result.warnings]


def _regenerative(chain: Chain) -> list[str]:
    return [
        chain.graph.space.name(s) for s in structure_of(chain.graph).regenerative_states().tolist()
    ]


def _details(chain: Chain, probabilities: Any, regenerations: Any) -> Details:
    space = chain.graph.space
    return Details(
        lambda: {name: STATUSES[code] for name, code in zip(space.names, space.status.tolist())},
        lambda: dict(zip(space.names, probabilities().tolist())),
        lambda: _regenerative(chain),
        regenerations,
    )


def _regenerations(chain: Chain, exact: Exact) -> Regenerations:
    from smp.engine.long_run.embedded_chain import embedded_chain, mean_sojourns

    expanded = [] if exact.graph is chain.graph else clocks_to_expand(chain)
    embedded = embedded_chain(chain, expanded, exact.run)
    names = [chain.graph.space.name(state) for state in embedded.states.tolist()]
    full = len(names) <= _FULL_MATRIX
    matrix = {name: dict.fromkeys(names if full else (), 0.0) for name in names}
    arrows = zip(embedded.source.tolist(), embedded.target.tolist(), embedded.probability.tolist())
    for source, target, probability in arrows:
        row = matrix[names[source]]
        row[names[target]] = row.get(names[target], 0.0) + probability

    def named(values: Array) -> dict[str, float]:
        return dict(zip(names, np.asarray(values, float).tolist()))

    sojourns = mean_sojourns(chain, embedded.states)
    return Regenerations(matrix, named(embedded.stationary), named(sojourns), named(embedded.cycle))
