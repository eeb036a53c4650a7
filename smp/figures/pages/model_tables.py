"""A model as its author wrote it, in the tables of a report."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from smp.arrays import as_mapping
from smp.figures import typesetting
from smp.figures.pages.html import tables
from smp.figures.systems.events import short_title
from smp.model.model import ModelData
from smp.model.parts import STOPWATCH, Clock, ClockKind, Event, Rule, Unit
from smp.statespace.binding import Settings
from smp.tables import Table, figure


def _transition_row(event: Event, step: str | None) -> list[str]:
    if isinstance(event, Rule):
        where = [event.when or "", ", ".join(f"{name} ← {new}" for name, new in event.updates)]
    else:
        where = [vars(event)["source"], vars(event)["target"]]
    cause = "at once" if step is None else f"a step of {step}"
    cause = f"holding time {event.holding}" if event.holding else cause
    cause = f"rate {event.rate}" if event.rate else event.clock or cause
    restarts, tags = ", ".join(event.restart), ", ".join(event.tags)
    details = {"restarts": restarts, "tags": tags, "action": event.action, "speed": event.speed}
    remarks = [f"{word} {text}" for word, text in details.items() if text]
    remarks += [f"age({clock}) ← {age}" for clock, age in event.ages]
    return [*where, cause, event.probability or "", "; ".join(remarks)]


def _clock_row(name: str, clock: Clock) -> list[str]:
    special = {ClockKind.STOPWATCH: STOPWATCH, ClockKind.PERIODIC: f"every {clock.every}"}
    notes = {
        f"first at {clock.first}": clock.first,
        f"age {clock.age} at time 0": clock.age,
        "resumes": clock.resume,
        f"priority {clock.priority:g}": clock.priority,
    }
    remarks = "; ".join(words for words, holds in notes.items() if holds)
    return [name, special.get(clock.kind, clock.distribution), remarks]


def _unit_row(name: str, unit: Unit) -> dict[str, str | None]:
    """The cells by their headings. A cell that does not apply to this unit is empty."""
    row: dict[str, str | None] = {"name": name, "count": unit.count}
    row |= {"active": unit.life and (unit.active or "all"), "standby": unit.life and unit.standby}
    row |= {"life": unit.life, "repair": unit.life and (unit.repair or "none"), "crew": unit.crew}
    row |= {"probability": unit.probability, "model": unit.model and short_title(unit.model)}
    row |= {"set": ", ".join(f"{key} = {text}" for key, text in unit.settings)}
    return row | {"fails with": unit.fails_with, "backs up": ", ".join(unit.backs_up)}


def _unit_table(model: ModelData) -> Table:
    rows = [_unit_row(name, unit) for name, unit in model.units.items()]
    header = [key for key in (rows[0] if rows else ()) if any(row[key] for row in rows)]
    return Table("Units", header, [[row[key] or "" for key in header] for row in rows], len(header))


def model_tables(model: ModelData, values: dict[str, float], settings: Settings) -> str:
    """The model's own tables, and then those of each model of which a unit is a copy."""
    for outer in (found := [model]):
        found += [submodel for submodel in outer.submodels if submodel not in found]
    inner = (f"<h3>{html.escape(short_title(m))}</h3>{_tables(m, {}, None)}" for m in found[1:])
    return _tables(model, values, settings) + "".join(inner)


def _tables(model: ModelData, values: dict[str, float], settings: Settings) -> str:
    def parameter_row(name: str) -> list[str]:
        written = as_mapping(settings).get(name, model.parameters[name])
        if name not in values:  # each unit may set it anew
            return [name, "", written if isinstance(written, str) else figure(written)]
        value = figure(values[name])
        return [name, value, written if isinstance(written, str) and written != value else ""]

    def table(title: str, header: str, rows: Iterable[Sequence[str]]) -> Table:
        return Table(title, header.split(","), list(rows), header.count(",") + 1)

    clocks = (_clock_row(name, clock) for name, clock in model.clocks.items())
    states = (
        [n, s.status, ", ".join(s.tags), typesetting.label(s.label or "").plain]
        for n, s in model.states.items()
    )
    first = model.initial and f"any where {model.initial}"
    variables = ([n, v.min, v.max, v.initial or first or v.min] for n, v in model.variables.items())
    blocks = ([name, ", ".join(following)] for name, following in model.blocks.items())
    conditions = {"failed": model.failed, "down": model.down, **model.tags}
    conditions["units rest"] = "failed" if model.rest_when_failed else None
    ends = "when,set" if model.variables else "from,to"
    transitions = (_transition_row(event, model.step) for event in model.events)
    return tables(
        table("Parameters", "name,value,definition", map(parameter_row, model.parameters)),
        _unit_table(model),
        table("Gates", "name,holds when", model.gates.items()),
        table("Blocks", "name,leads to", blocks),
        table("Crews", "name,size", model.crews.items()),
        table("Clocks", "name,distribution,notes", clocks),
        table("States", "name,status,tags,label", states),
        table("Variables", "name,min,max,initial", variables),
        table("Conditions", "name,holds when", ([k, v] for k, v in conditions.items() if v)),
        table("Transitions", f"{ends},trigger,probability,notes", transitions),
        table("Measures", "name,definition", model.measures.items()),
    )
