"""`transient`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Array, plain_data
from smp.engine.intervals.reliability import period_survival
from smp.engine.regeneration.stages import exact_form
from smp.engine.transient.averages import course_of
from smp.engine.transient.lifetime import Lifetime
from smp.errors import AccuracyError, ModelError, NotExactError
from smp.expressions.syntax import Node
from smp.model.model import Model
from smp.model.parts import UP
from smp.results.long_run import PER_STATE_LIMIT
from smp.results.over_time import Transient
from smp.rounding import ROUNDING
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.exact import Exact, classify
from smp.solvers.long_run import checked_method, refused, why_simulated
from smp.statespace.advice import warnings_about
from smp.statespace.binding import Settings, bind
from smp.statespace.exploration import MAX_STATES
from smp.statespace.graph import Chain
from smp.statespace.measures import (
    Course,
    Estimate,
    Quantity,
    counted_arrows,
    measure_estimates,
    needed,
    state_values,
)

QUANTILES = (0.05, 0.1, 0.5, 0.9, 0.95)
_RELATIVE, _ABSOLUTE = 1e-6, 1e-9
_LEAST_CHANCE = 1e-30  # down to this, 1 - R(t) keeps its relative accuracy
_MOST_TIMES = 100_000
_LATEST = 1e280  # leaves the engine room to multiply a time


class Found(NamedTuple):
    """What either solver hands over."""

    course: Course
    reliability: Estimate
    unreliability: Estimate
    measures: dict[str, Estimate]
    periods: tuple[Estimate, Estimate] | None
    lifetime: Callable[
        [], tuple[list[tuple[float, float]], list[str]]
    ]  # mean, deviation, quantiles
    long_run: Callable[[], dict[str, float]]
    warnings: list[str]


def _checked_times(times: Iterable[float] | float) -> Array:
    try:
        values = np.atleast_1d(
            np.array(
                list(times) if isinstance(times, Iterator) else plain_data(times, flat=True), float
            )
        )
    except (TypeError, ValueError):
        raise ModelError("times must be numbers, such as [1, 10, 100]") from None
    if values.ndim != 1 or not 0 < len(values) <= _MOST_TIMES:
        raise ModelError(f"give a flat list of between 1 and {_MOST_TIMES:,} times")
    wrong = values[~((values >= 0) & (values < _LATEST))]
    if len(wrong):
        remedy = (
            "use 'solve' for the long run"
            if wrong[0] > 0
            else "the process starts at 0, so use times of 0 or more"
        )
        raise ModelError(f"the time {wrong[0]:g} is out of range; {remedy}")
    return values


def transient(
    model: Model,
    times: Iterable[float] | float,
    parameters: Settings = None,
    *,
    periods: bool = False,
    quantiles: Sequence[float] = QUANTILES,
    states: bool = False,
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Transient:
    """Availability, reliability and state probabilities at these times, and averages up to them.

    `periods` adds the long-run laws of up and down periods. Above 10,000 states the state
    probabilities need `states`. The other options are those of `solve`.
    """
    asked = _checked_times(times)
    quantiles = np.ravel(quantiles).tolist()
    if not all(0 < share < 1 for share in quantiles):
        raise ModelError("quantiles are shares between 0 and 1, such as 0.1 and 0.5")
    distinct, place = np.unique(asked, return_inverse=True)
    chain = bind(model, parameters, max_states)
    each_state = states or chain.graph.space.count <= PER_STATE_LIMIT
    request, found, explanation = (
        (chain, distinct, each_state, periods, quantiles),
        None,
        "Simulated on request.",
    )
    if checked_method(method) != "simulation":
        try:
            name, explanation = classify(chain)
            found = _exactly(*request)
        except NotExactError as error:
            if method == "exact":
                raise refused(error) from None
            explanation = why_simulated(error)
    if found is None:
        effort, name = Effort(seed, precision, budget, jobs, executor), "simulation"
        explanation += f" Errors are 95% half-widths, from seed {effort.seed}."
        found = _simulated(*request, effort)
    return _result(chain, asked, place, name, explanation, found, quantiles)


def _outputs(chain: Chain) -> tuple[dict[Quantity, Array], dict[Quantity, Array], list[Quantity]]:
    """What is averaged over states, what is counted over arrows, and what does not vary in time."""
    graph = chain.graph
    up = graph.status[: graph.space.count] == UP
    averaged: dict[Quantity, Array] = {"availability": up, "unavailability": ~up}
    counted: dict[Quantity, Array] = {
        "failure_frequency": graph.failures,
        "departures": graph.departures,
    }
    fixed: list[Quantity] = ["mtsf"]
    for call in needed(graph.space.model)[1]:
        if isinstance(call, Node) and call.text == "interval_reliability":
            fixed.append(call)
        elif isinstance(call, Node) and call.text == "frequency":
            counted[call] = counted_arrows(graph, call)
        elif isinstance(call, Node):
            averaged[call] = state_values(graph, call, chain.scope)
    return averaged, counted, fixed


def _measures(chain: Chain, course: Course, fixed: dict[Quantity, Estimate]) -> dict[str, Estimate]:
    quantities = dict(course.averages)
    departures = quantities.pop("departures")
    with np.errstate(all="ignore"):
        for name, share in (("mean_up_time", "availability"), ("mean_down_time", "unavailability")):
            time, error = quantities[share]
            ratio = time / departures.value
            doubt = (error + ratio * departures.error) / departures.value
            quantities[name] = Estimate(ratio, np.where(np.isfinite(ratio), doubt, 0))
    zero = np.zeros(len(departures.value))
    quantities |= {
        key: Estimate(zero + value, zero + error) for key, (value, error) in fixed.items()
    }
    model = chain.graph.space.model
    return measure_estimates(model, needed(model)[0], chain.scope, quantities)


def _exactly(
    written: Chain, times: Array, each_state: bool, periods: bool, quantiles: Sequence[float]
) -> Found:
    chain = exact_form(written)
    averaged, counted, fixed = _outputs(chain)
    course, life, exact = (
        course_of(chain, times, averaged, counted, each_state),
        Lifetime(chain),
        cache(lambda: Exact([chain])),
    )
    constants = {
        key: life.moments.mean if key == "mtsf" else exact().quantity(key) for key in fixed
    }
    survivals = None
    if periods:
        up = chain.graph.status == UP
        first, second = (
            Estimate(*period_survival(chain, exact().run, inside, times)) for inside in (up, ~up)
        )
        survivals = first, second

    def lifetime() -> tuple[list[tuple[float, float]], list[str]]:
        values, notes = [(float(life.moments.mean.value[0]), float(life.moments.mean.error[0]))], []
        parts: list[tuple[str, int, Callable[[], Sequence[tuple[float, float]]]]] = [
            ("standard deviation", 1, lambda: [life.deviation]),
            ("quantiles", len(quantiles), lambda: life.quantiles(quantiles) if quantiles else []),
        ]
        for name, count, compute in parts:
            try:
                values += compute()
            except (NotExactError, AccuracyError) as error:
                values += [(np.nan, np.nan)] * count
                notes.append(f"the {name} of the time to failure could not be computed: {error}")
        return values, notes

    def long_run() -> dict[str, float]:
        return {name: float(estimate.value[0]) for name, estimate in exact().measures().items()}

    reliability, unreliability = life.curves(times)
    curves = {
        "A(t)": course.up,
        "R(t)": reliability,
        "1 - R(t)": unreliability,
        "the averages": course.averages["availability"],
    }
    curves |= {"the state probabilities": course.states} if course.states else {}
    curves |= dict(zip(("the up periods", "the down periods"), survivals or ()))
    warnings = []
    for name, (values, errors) in curves.items():
        floor: Array | float = _ABSOLUTE
        if name == "1 - R(t)":
            floor = np.where(values > errors, _LEAST_CHANCE, ROUNDING)
        short = np.atleast_2d(
            np.where(errors > np.maximum(_RELATIVE * values, floor), errors, 0)
        ).max(axis=0)
        if short.any():
            warnings.append(
                f"the accuracy reached for {name} is {short.max():.1e} at t = "
                f"{times[short.argmax()]:g}, "
                f"and is short of {_RELATIVE:g} relative at {np.count_nonzero(short)} of the times"
            )
    return Found(
        course,
        reliability,
        unreliability,
        _measures(chain, course, constants),
        survivals,
        lifetime,
        long_run,
        warnings,
    )


def _simulated(
    chain: Chain,
    times: Array,
    each_state: bool,
    periods: bool,
    quantiles: Sequence[float],
    effort: Effort,
) -> Found:
    from smp.simulation.long_run import simulate_long_run
    from smp.simulation.over_time import simulate_over_time

    averaged, counted, fixed = _outputs(chain)
    run = simulate_over_time(
        chain, effort, times, averaged, counted, fixed, each_state, periods, quantiles
    )

    def long_run() -> dict[str, float]:
        return simulate_long_run(chain, effort.rough()).measures

    measures = _measures(chain, run.course, run.constants)
    return Found(
        run.course,
        run.reliability,
        Estimate(1 - run.reliability.value, run.reliability.error),
        measures,
        run.periods,
        lambda: (run.lifetime, []),
        long_run,
        run.warnings,
    )


def _result(
    chain: Chain,
    times: Array,
    place: Array,
    method: str,
    explanation: str,
    found: Found,
    quantiles: Sequence[float],
) -> Transient:
    space, course = chain.graph.space, found.course
    curves = {
        "availability": course.up,
        "unavailability": course.not_up,
        "reliability": found.reliability,
        "unreliability": found.unreliability,
    }
    curves |= dict(zip(("up_period_survival", "down_period_survival"), found.periods or ()))
    values: dict[str, Any] = {}
    errors: dict[str, Any] = {}
    for side, table in enumerate((values, errors)):
        table |= {name: curve[side][place] for name, curve in curves.items()}
        table["measures"] = {name: curve[side][place] for name, curve in found.measures.items()}
        if course.states:
            table["state_probabilities"] = dict(zip(space.names, course.states[side][:, place]))
    # A measure's error is also found under its own name, as in the long run, where that is free.
    errors = errors["measures"] | errors
    warnings = warnings_about(chain) + found.warnings

    def lifetime() -> dict[str, Any]:
        pairs, notes = found.lifetime()
        warnings.extend(notes)
        value, error = (
            {
                "mean": side[0],
                "standard_deviation": side[1],
                "quantiles": dict(zip(map(str, quantiles), side[2:])),
            }
            for side in np.array(pairs, float).T.tolist()
        )
        return value | {"errors": error}

    optional: dict[str, Any] = dict.fromkeys(
        ("state_probabilities", "up_period_survival", "down_period_survival")
    )
    return Transient(
        space.model,
        chain.parameters,
        method,
        explanation,
        times,
        errors=errors,
        warnings=warnings,
        _lifetime=lifetime,
        _long_run=found.long_run,
        **{**optional, **values},
    )
