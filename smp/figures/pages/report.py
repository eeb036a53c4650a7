"""`report`: everything about a model on one HTML page that needs nothing else."""

from __future__ import annotations

import base64
import html
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smp.arrays import as_mapping
from smp.errors import AccuracyError, Fault, ModelError
from smp.figures.diagrams.drawing import svg_text
from smp.figures.diagrams.scene import scene_of
from smp.figures.diagrams.sketch import Options, sketch_of
from smp.figures.style import rendered
from smp.formats.files import PathLike, write_atomically
from smp.model.model import Model, events_of
from smp.model.parts import STOPWATCH, Clock, Event, Rule
from smp.results.long_run import Result, title
from smp.simulation.effort import BUDGET, LEAST_BUDGET, PRECISION
from smp.solvers.long_run import solve
from smp.solvers.over_time import transient
from smp.statespace.binding import Settings
from smp.statespace.exploration import MAX_STATES
from smp.studies.evaluation import with_measures
from smp.studies.sensitivities import sensitivity
from smp.studies.uncertainties import uncertainty
from smp.tables import Table, as_html, figure
from smp.version import __version__

_MOST_STATES_LISTED = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 Georgia, 'Times New Roman', serif; color: #1a1a1a; background: white;
  max-width: 52em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; line-height: 1.2; margin-bottom: 0.3em; }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #999; break-after: avoid; }
table { border-collapse: collapse; margin: 1em 0; font-size: 0.9em; overflow-wrap: normal;
  font-variant-numeric: lining-nums tabular-nums; border-bottom: 1px solid #444; }
h2 + p { break-after: avoid; }
caption { text-align: left; font-style: italic; padding-bottom: 0.2em; break-after: avoid; }
th { border-top: 1px solid #444; border-bottom: 1px solid #999; }
th, td { padding: 0.12em 0.7em; vertical-align: top; }
td[style*=right] { white-space: nowrap; }
tbody tr:nth-child(even) { background: #f5f5f5; }
.wide { overflow-x: auto; }
img { display: block; max-width: 100%; max-height: 22cm; margin: 1em auto; }
.note, footer { color: #555; font-size: 0.9em; }
.warning { border-left: 3px solid #d55e00; padding-left: 0.6em; }
footer { margin-top: 3em; }
@page { margin: 18mm; }
@media print { body { font-size: 10.5pt; margin: 0; max-width: none; } .wide { overflow: visible; }
  tr, img, .short { break-inside: avoid; } }
"""


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>' if text else ""


def _image(svg: bytes, words: str) -> str:
    return (
        f'<img alt="{html.escape(words)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    )


def _tables(*tables: Table) -> str:
    return "".join(
        f'<div class="wide{" short" * (len(t.rows) < 25)}">{as_html(t)}</div>'
        for t in tables
        if t.rows
    )


def _warnings(warnings: list[str]) -> str:
    return "".join(_paragraph(f"Warning: {warning}", "warning") for warning in warnings)


def _arrow_row(event: Event, step: str | None) -> list[str]:
    if isinstance(event, Rule):
        where = [event.when or "", ", ".join(f"{name} ← {new}" for name, new in event.updates)]
    else:
        where = [vars(event)["source"], vars(event)["target"]]
    holding = (
        f"holding {event.holding}"
        if event.holding
        else "at once"
        if step is None
        else f"a step of {step}"
    )
    cause = f"rate {event.rate}" if event.rate else event.clock or holding
    lists = {"restarts": event.restart, "tags": event.tags}
    notes = [f"{word} {', '.join(names)}" for word, names in lists.items() if names]
    notes += [f"action {event.action}"] * bool(event.action)
    notes += [f"speed {event.speed}"] * bool(event.speed)
    notes += [f"age({clock}) ← {age}" for clock, age in event.ages]
    return [*where, cause, event.probability or "", "; ".join(notes)]


def _clock_row(name: str, clock: Clock) -> list[str]:
    law = STOPWATCH if clock.is_stopwatch else f"every {clock.every}" if clock.every else clock.law
    notes = {
        f"first at {clock.first}": clock.first,
        f"age {clock.age} at time 0": clock.age,
        "resumes": clock.resume,
        f"priority {clock.priority:g}": clock.priority,
    }
    return [name, law, "; ".join(words for words, holds in notes.items() if holds)]


def _model_tables(model: Model, values: dict[str, float], settings: Settings) -> str:
    def defined(name: str) -> str:
        written = as_mapping(settings).get(name, model.parameters[name])
        return written if isinstance(written, str) and written != figure(values[name]) else ""

    def table(title: str, header: str, rows: Iterable[Sequence[str]]) -> Table:
        return Table(title, header.split(","), list(rows), header.count(",") + 1)

    parameters = ([name, figure(values[name]), defined(name)] for name in model.parameters)
    clocks = (_clock_row(name, clock) for name, clock in model.clocks.items())
    states = ([n, s.status, ", ".join(s.tags), s.label or ""] for n, s in model.states.items())
    variables = ([n, v.min, v.max, v.initial or v.min] for n, v in model.variables.items())
    units = (
        [n, u.count, u.active or "all", u.standby, u.life, u.repair or "none", u.crew or ""]
        for n, u in model.units.items()
    )
    conditions = {"failed": model.failed, "down": model.down, **model.tags}
    conditions["units rest"] = "failed" if model.rest_when_failed else None
    ends, arrows = "when,set" if model.variables else "from,to", events_of(model)[1]
    return _tables(
        table("Parameters", "name,value,", parameters),
        table("Units", "name,count,active,standby,life,repair,crew", units),
        table("Crews", "name,size", model.crews.items()),
        table("Clocks", "name,law,", clocks),
        table("States", "name,status,tags,label", states),
        table("Variables", "name,min,max,initial", variables),
        table("Conditions", "name,holds when", ([k, v] for k, v in conditions.items() if v)),
        table(
            "Transitions",
            f"{ends},set off by,probability,",
            (_arrow_row(a, model.step) for a in arrows),
        ),
        table("Measures", "name,definition", model.measures.items()),
    )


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
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    max_states: int = MAX_STATES,
) -> str:
    """The page as text, also written to `path` if one is given.

    `measure` is the one whose sensitivities are shown (availability by default), and `until` is
    where the curves end. A part that cannot be computed is replaced by the reason.
    """
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise ModelError(
            Fault("a report is an HTML page; give a name that ends in .html", str(path))
        )
    options: dict[str, Any] = {"seed": seed, "jobs": jobs, "max_states": max_states}
    result = solve(model, parameters, precision=precision, budget=budget, **options)
    options |= {"precision": min(5 * precision, 0.5), "budget": max(budget / 5, LEAST_BUDGET)}
    if measure is not None:
        with_measures(model, [measure])
    if until is not None and not 0 < until < math.inf:
        raise ModelError(f"the curves cannot end at {until:g}; give a positive time")
    sections: dict[str, Callable[[], str]] = {
        "Diagram": lambda: _diagram(model, parameters),
        "Measures": lambda: _measures(result),
        "Model": lambda: _model_tables(model, result.parameters, parameters),
        "Embedded chain and sojourn times": lambda: _embedded_chain(result),
        "Over time": lambda: _curves(result, until or _horizon(result), parameters, options),
        "Sensitivity": lambda: _sensitivities(result, measure, parameters, options),
    }
    if model.uncertain:
        sections["Uncertainty"] = lambda: _uncertainty(model, parameters, options)
    page = _page(model, sections)
    if path is not None:
        write_atomically(path, page)
    return page


def _diagram(model: Model, parameters: Settings) -> str:
    svg = svg_text(scene_of(sketch_of(model, parameters, Options())))
    return _image(svg.encode(), "Transition diagram")


def _measures(result: Result) -> str:
    method = _paragraph(result._headline()[1])
    return method + _tables(result._measure_table()) + _warnings(result.warnings)


def _embedded_chain(result: Result) -> str:
    if result.state_count is None:
        return _paragraph("The states are too many to list, so there are no such tables.", "note")
    if result.state_count > _MOST_STATES_LISTED:
        left_out = f"With {result.state_count:,} states these tables are left out"
        return _paragraph(f"{left_out}; 'smp solve --states' prints them.", "note")
    if result.embedded_matrix is None:
        note = _paragraph("A simulation gives no embedded chain.", "note")
        return _tables(result._state_table()) + note
    return _tables(result._state_table(), result._embedded_table())


def _curves(result: Result, end: float, parameters: Settings, options: dict[str, Any]) -> str:
    # Dense near 0 as well, since availability often settles long before the first failure.
    times = np.unique(np.append(np.linspace(0, end, 161), end * np.linspace(0, 0.2, 60) ** 2))
    found = transient(result.model, times, parameters, **options)
    vars(found)["long_run"] = result.measures
    plot = _image(
        rendered(found.plot(measures=[]), ".svg"), "Availability and reliability over time"
    )
    worst = max(found.errors["availability"].max(), found.errors["reliability"].max())
    note = f"Method: {found.method}. The largest error of either curve is {worst:.1e}."
    table = _tables(found._tables()[-1])
    new = [warning for warning in found.warnings if warning not in result.warnings]
    return plot + _paragraph(note, "note") + table + _warnings(new)


def _sensitivities(
    result: Result, measure: str | None, parameters: Settings, options: dict[str, Any]
) -> str:
    model = result.model
    if not (model.parameters or model.units):
        return _paragraph("The model has no parameters.", "note")
    varying = "availability" if 0 < result.availability < 1 else ["mtsf", *model.measures][-1]
    found = sensitivity(model, measure or varying, parameters, **options)
    plot = ""
    if model.parameters:
        plot = _image(rendered(found.plot(), ".svg"), "Tornado plot of the elasticities")
    return _paragraph(found._headline()[1], "note") + plot + _tables(*found._tables())


def _uncertainty(model: Model, parameters: Settings, options: dict[str, Any]) -> str:
    found = uncertainty(model, parameters, **options)
    plot = _image(rendered(found.plot(), ".svg"), "The spread of the main measures")
    laws = Table("Laws of the parameters", ["name", "law"], list(model.uncertain.items()), 2)
    tables = _tables(laws, *found._tables())
    return _paragraph(found._headline()[1], "note") + plot + tables + _warnings(found.warnings)


def _page(model: Model, sections: dict[str, Callable[[], str]]) -> str:
    name = html.escape(title(model))
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{name}</title><style>{_STYLE}</style></head><body><h1>{name}</h1>",
        _paragraph(model.description)
        + _paragraph(f"Source: {model.source}" * bool(model.source), "note"),
    ]
    for heading, write in sections.items():
        try:
            body = write()
        except (ModelError, AccuracyError) as error:
            body = _paragraph(f"Left out: {error}", "note")
        parts.append(f"<section><h2>{heading}</h2>{body}</section>")
    return "\n".join([*parts, f"<footer>Made by smp {__version__}.</footer></body></html>\n"])
