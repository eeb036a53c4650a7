"""`report`: everything about a model on one HTML page that needs nothing else."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np

from smp.errors import ErrorMessage, ModelError
from smp.figures.diagrams.drawing import svg_text
from smp.figures.diagrams.scene import scene_of
from smp.figures.diagrams.sketch import DiagramOptions, sketch_of
from smp.figures.pages.html import (
    ReportSection,
    diagram,
    figures,
    image,
    page,
    paragraph,
    tables,
    warnings,
)
from smp.figures.pages.model_tables import model_tables
from smp.figures.plots.curves import SMALL_UNAVAILABILITY, plot_one_curve
from smp.figures.style import rendered
from smp.formats.files import PathLike, write_atomically
from smp.model.conversion import unit_of
from smp.model.model import Model
from smp.model.parts import BUILT_IN_MEASURES
from smp.results.long_run import Result
from smp.results.over_time import Transient
from smp.results.studies import Policy, Sensitivity
from smp.simulation.effort import BUDGET, LEAST_BUDGET, PRECISION, Effort
from smp.solvers.long_run import solve
from smp.solvers.over_time import transient
from smp.statespace.binding import Settings
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import with_measures
from smp.statespace.plain import actions_of
from smp.studies.optimum import optimize
from smp.studies.sensitivities import sensitivity_of
from smp.studies.uncertainties import uncertainty
from smp.tables import Table, figure, margin
from smp.workers import cores, keep_freed_memory, one_blas_thread

_MOST_STATES_LISTED = 200
_MOST_OWN_FIGURES = 3  # of the user's measures, at the top of the page
_SETTLED = 0.02  # the share of its long-run value within which a curve has settled
_TEETH = 8  # jumps, that are enough to show a sawtooth
_SENSES = {"minimize": "cost|loss|risk|unavailab", "maximize": "profit|revenue|availab|mtsf"}
_DECADES = 7  # before the end, over which availability may settle


def _horizon(result: Result) -> float:
    """A round time by which most systems have failed, or else several cycles have passed."""
    lengths = [3 * result.mtsf, 5 * (result.mean_up_time + result.mean_down_time), 10.0]
    length = next(value for value in lengths if 0 < value < math.inf)
    return float(f"{length:.1g}")


def report(
    model: Model,
    path: PathLike | None = None,
    parameters: Settings = None,
    *,
    measure: str | None = None,
    until: float | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    max_states: int = MAX_STATES,
) -> str:
    """The page as text, also written to `path` if one is given.

    `measure` is the one whose sensitivities are shown (availability by default), and `until` is
    where the curves end. A model with actions gets its best policy, for the measure to `minimize`
    or `maximize`; by default its first cost or profit, or else its availability. A part
    that cannot be computed is replaced by the reason.
    """
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise ModelError(
            ErrorMessage("a report is an HTML page; give a name that ends in .html", str(path))
        )
    keep_freed_memory()
    options: dict[str, Any] = {"seed": seed, "jobs": jobs, "max_states": max_states}
    result = solve(model, parameters, precision=precision, budget=budget, **options)
    options |= {"precision": min(5 * precision, 0.5), "budget": max(budget / 5, LEAST_BUDGET)}
    if measure is not None:
        with_measures(model, [measure])
    if until is not None and not 0 < until < math.inf:
        raise ModelError(f"the curves cannot end at {until:g}; give a positive time")
    if (minimize or maximize) and not actions_of(model):
        raise ModelError("a report's policy is of actions; for a parameter use 'smp optimize'")
    goal = _goal(model, measure, {"minimize": minimize, "maximize": maximize})
    parts = [
        ReportSection("Diagram", lambda: _diagram(model, parameters)),
        ReportSection("Measures", lambda: tables(result._measure_table())),
        ReportSection("Best policy", lambda: _policy(model, goal, parameters, options)),
        ReportSection("Over time", lambda: _curves(result, until, parameters, options)),
        ReportSection("Sensitivity", lambda: _sensitivities(model, slopes)),
        ReportSection("Uncertainty", lambda: _uncertainty(model, parameters, options)),
        ReportSection("Model", lambda: model_tables(model, result.parameters, parameters), True),
        ReportSection("Embedded chain and sojourn times", lambda: _embedded_chain(result), True),
    ]
    lacking = {"Best policy": not actions_of(model), "Uncertainty": not model.uncertain}
    parts = [part for part in parts if not lacking.get(part.heading)]
    with one_blas_thread():  # its products are small, and more threads only wait for each other
        slopes = _begun(partial(_slopes, result, measure, parameters, options), result, jobs)
        text = page(model, _answer(result, measure), parts)
    if path is not None:
        write_atomically(path, text)
    return text


def _diagram(model: Model, parameters: Settings) -> str:
    svg = svg_text(scene_of(sketch_of(model, parameters, DiagramOptions())))
    return diagram(svg, "Transition diagram")


def _answer(result: Result, measure: str | None) -> str:
    own = [name for name in result.measures if name not in BUILT_IN_MEASURES]
    first = "unavailability" if 0 < result.unavailability < SMALL_UNAVAILABILITY else "availability"
    names, cards = [measure, first, "mtsf", *own[-_MOST_OWN_FIGURES:]], []
    for name in dict.fromkeys(name for name in names if name and name in result.measures):
        value, error = result.measures[name], result.errors[name]
        shown = f"{figure(value, error, 6)} {unit_of(result.model, name)}".strip()
        cards.append(("MTSF" if name == "mtsf" else name, shown, margin(error)))
    return figures(cards) + paragraph(result._headline()[1], "note") + warnings(result.warnings)


def _goal(model: Model, measure: str | None, given: dict[str, str | None]) -> dict[str, Any]:
    """What a policy is for. Unless that is given, only a measure's name can say which way is up."""
    if any(given.values()):
        return given
    for name in filter(None, (measure, *model.measures)):
        for sense, words in _SENSES.items():
            if re.search(words, name, re.IGNORECASE):
                return {sense: name}
    return {"minimize": "unavailability"}


def _policy(
    model: Model, goal: dict[str, Any], parameters: Settings, options: dict[str, Any]
) -> str:
    best = optimize(model, parameters, **goal, **options)
    assert isinstance(best, Policy)
    note = "The rest of this page is under the first actions; 'smp optimize -o' saves these."
    value, *gain = best._outcome()
    words = tables(Table("What to do", ["action and states"], [[s] for s in best.summary], 1))
    words += paragraph(" ".join([f"{value}.", *gain])) + paragraph(best._method_note(), "note")
    words += tables(*best._tables())
    with suppress(ModelError):  # too large to draw
        sketch = sketch_of(model, parameters, DiagramOptions(policy=best.policy))
        words += diagram(svg_text(scene_of(sketch)), "The diagram with the best actions")
    return words + paragraph(note, "note") + warnings(best.warnings)


def _embedded_chain(result: Result) -> str:
    if result.state_count is None:
        return paragraph("The states are too many to list, so there are no such tables.", "note")
    if result.state_count > _MOST_STATES_LISTED:
        left_out = f"With {result.state_count:,} states these tables are left out"
        return paragraph(f"{left_out}; 'smp solve --states' prints them.", "note")
    if result.embedded_matrix is None:
        note = paragraph("A simulation gives no embedded chain.", "note")
        return tables(result._state_table()) + note
    return tables(result._state_table(), result._embedded_table())


def _settling_time(found: Transient, steady: float) -> float:
    """A little after the unavailability has last been away from its long-run value."""
    gaps = np.abs(found.unavailability - steady) - 2 * found.errors["unavailability"]
    away = found.times[gaps > _SETTLED * min(steady, 1 - steady)]
    return float(min(1.5 * away.max(initial=0) or np.inf, found.times.max()))


def _curves(
    result: Result, until: float | None, parameters: Settings, options: dict[str, Any]
) -> str:
    end = until or _horizon(result)
    times = np.append(np.linspace(0, end, 81), np.geomspace(end / 10**_DECADES, end, 12 * _DECADES))
    found = transient(result.model, np.unique(times), parameters, **options)
    vars(found)["long_run"], near = result.measures, found
    # Availability often settles long before the first failure; a sawtooth never does.
    jumps = found._jumps()[1::2] if found._jumps else np.zeros(0)
    spans = [_settling_time(found, result.unavailability), *jumps[_TEETH:][:1]]
    spans += list(_TEETH * jumps[-1:])  # a short delay is counted only once
    if not until and (soon := min(spans)) < end / 2:
        near = transient(result.model, np.linspace(0, soon, 61), parameters, **options)
        vars(near)["long_run"] = result.measures
    pictures = (
        image(rendered(plot_one_curve(own, which), ".svg"), f"{words} over time")
        for which, (own, words) in enumerate([(near, "Availability"), (found, "Reliability")])
    )
    plot = f'<div class="row">{"".join(pictures)}</div>'
    worst = max(found.errors["availability"].max(), found.errors["reliability"].max())
    note = f"Method: {found.method}. The largest error of either curve is {worst:.1e}."
    table = tables(found._tables()[-1])
    new = [warning for warning in found.warnings if warning not in result.warnings]
    return plot + paragraph(note, "note") + table + warnings(new)


def _begun(
    work: Callable[[], Sensitivity], result: Result, jobs: int | None
) -> Callable[[], Sensitivity]:
    """Begin on a second core, unless a simulation needs them all or the model is large."""
    is_small = (result.state_count or math.inf) <= _MOST_STATES_LISTED
    if not is_small or result.method == "simulation" or (jobs or cores()) < 2:
        return work
    pool = ThreadPool(1)  # unlike an executor's, its thread does not hold up Ctrl-C
    pending = pool.apply_async(work)
    pool.close()

    def finished() -> Sensitivity:
        pool.join()
        return pending.get()

    return finished


def _slopes(
    result: Result, measure: str | None, parameters: Settings, options: dict[str, Any]
) -> Sensitivity:
    model = result.model
    varying = "availability" if 0 < result.availability < 1 else ["mtsf", *model.measures][-1]
    measure = measure or (
        "unavailability" if 0 < result.unavailability < SMALL_UNAVAILABILITY else varying
    )
    effort = Effort(options["seed"], options["precision"], options["budget"], options["jobs"], None)
    return sensitivity_of(model, measure, parameters, "auto", effort, options["max_states"], True)


def _sensitivities(model: Model, slopes: Callable[[], Sensitivity]) -> str:
    found = slopes()
    if not (model.parameters or model.units):
        return paragraph("The model has no parameters.", "note")
    plot = ""
    if model.parameters:
        plot = image(rendered(found.plot(), ".svg"), "Tornado plot of the elasticities")
    note = found._method_note("differences")
    return paragraph(note, "note") + plot + tables(*found._tables())


def _uncertainty(model: Model, parameters: Settings, options: dict[str, Any]) -> str:
    found = uncertainty(model, parameters, **options)
    plot = image(rendered(found.plot(), ".svg"), "The spread of the main measures")
    distributions = Table(
        "Distributions of the parameters",
        ["name", "distribution"],
        list(model.uncertain.items()),
        2,
    )
    both = tables(distributions, *found._tables())
    return paragraph(found._headline()[1], "note") + plot + both + warnings(found.warnings)
