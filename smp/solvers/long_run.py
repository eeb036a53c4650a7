"""`check`, `solve` and `simulate`."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache

from smp.engine.regeneration.points import structure_of
from smp.model.model import Model, as_written
from smp.model.parts import STATUSES
from smp.results.long_run import PER_STATE_LIMIT, Check, Details, Result
from smp.rounding import MARGIN
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import first_answer, first_method, methods_for
from smp.solvers.classes import classes_of
from smp.solvers.method import LongRunAnswer
from smp.statespace.advice import unbounded, warnings_about
from smp.statespace.binding import Settings, bind, in_numbers
from smp.statespace.decisions import decisions_of
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain
from smp.statespace.model_warnings import FIRST_ACTIONS
from smp.statespace.plain import actions_of
from smp.statespace.unlisted import System, Unlisted, system_of


def check(model: Model, parameters: Settings = None, *, max_states: int = MAX_STATES) -> Check:
    """Validate a model, and say which method it needs and which classes its states fall into.

    It is solved only if that is needed to find the chance of ending in each class.
    """
    chain = system_of(model, parameters, max_states, False)
    method, _ = first_answer(methods_for("auto"), chain, Effort(), lambda method: method.check())
    warnings = [warning for warning in warnings_about(chain) if warning != FIRST_ACTIONS]
    about = model, method.name, method.explanation
    if actions_of(model):
        about = model, method.name, f"{method.explanation} For this, {FIRST_ACTIONS}."
        if model.variables and isinstance(chain, Chain):
            # This finds the errors of the other actions.
            decisions_of(in_numbers(model), chain.scope, max_states)
    if isinstance(chain, Unlisted):
        return Check(*about, None, None, None, warnings)
    space = chain.graph.space
    points = _regenerative(chain) if space.count <= PER_STATE_LIMIT else None
    counts = space.count, len(model.transitions or space.model.transitions) or len(space.source)
    return Check(*about, *counts, points, warnings, classes_of(chain))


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
    """The long-run measures: exact where that is possible, else numerical, else simulated.

    `parameters` sets some to other values or expressions. With `verify`, an exact answer is also
    simulated and the two compared. The other options are those of `simulate`.
    """
    chain = system_of(model, parameters, max_states, method == "simulation")
    effort = Effort(seed, precision, budget, jobs, executor)
    result = _result(chain, method, effort)
    if verify and result.simulation:
        result.warnings.append("there is no exact answer to verify the simulation against")
    elif verify:
        _compare(result, _result(chain, "simulation", effort))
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
    return _result(system_of(model, parameters, max_states, True), "simulation", effort)


def _result(chain: System, option: str, effort: Effort) -> Result:
    model = as_written(chain.model)
    method, found = first_answer(methods_for(option), chain, effort, lambda m: m.long_run())
    count = chain.graph.space.count if isinstance(chain, Chain) else None
    about = model, chain.parameters, method.name, method.explanation, count
    warnings = warnings_about(chain) + found.warnings + unbounded(model, found.measures)
    details = _details(chain, found) if isinstance(chain, Chain) else _listing(chain, method.effort)
    return Result(*about, found.measures, found.errors, warnings, details, found.simulation)


def _details(chain: Chain, found: LongRunAnswer) -> Details:
    space = chain.graph.space
    return Details(
        lambda: {name: STATUSES[code] for name, code in zip(space.names, space.status.tolist())},
        lambda: dict(zip(space.names, found.probabilities().tolist())),
        lambda: _regenerative(chain),
        found.regenerations,
    )


def _listing(system: Unlisted, effort: Effort) -> Details:
    """Whoever asks about single states has them listed after all, and simulated again."""

    @cache
    def listed() -> Details:
        chain = bind(as_written(system.model), system.parameters)
        method = first_method(methods_for("simulation"), chain, replace(effort, executor=None))
        return _details(chain, method.long_run())

    return Details(
        lambda: listed().statuses(),
        lambda: listed().probabilities(),
        lambda: listed().regenerative(),
        lambda: None,
    )


def _compare(result: Result, simulated: Result) -> None:
    """Flag a gap of more than twice the half-width, which chance gives about once in 5,000."""
    result.verification = {}
    for name, value in result.measures.items():
        other, error = simulated.measures[name], simulated.errors[name]
        allowed = 2 * error + result.errors[name] + MARGIN * abs(value)
        agrees = other == value or abs(other - value) <= allowed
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
