"""A model as its author wrote it, in the tables of a report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from smp.arrays import as_mapping
from smp.figures import typesetting
from smp.figures.pages.html import tables
from smp.model.model import ModelData
from smp.model.parts import STOPWATCH, Clock, ClockKind, Event, Rule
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


def model_tables(model: ModelData, values: dict[str, float], settings: Settings) -> str:
    def defined(name: str) -> str:
        written = as_mapping(settings).get(name, model.parameters[name])
        return written if isinstance(written, str) and written != figure(values[name]) else ""

    def table(title: str, header: str, rows: Iterable[Sequence[str]]) -> Table:
        return Table(title, header.split(","), list(rows), header.count(",") + 1)

    parameters = ([name, figure(values[name]), defined(name)] for name in model.parameters)
    clocks = (_clock_row(name, clock) for name, clock in model.clocks.items())
    states = (
        [n, s.status, ", ".join(s.tags), typesetting.label(s.label or "").plain]
        for n, s in model.states.items()
    )
    first = model.initial and f"any where {model.initial}"
    variables = ([n, v.min, v.max, v.initial or first or v.min] for n, v in model.variables.items())
    units = (
        [n, u.count, u.active or "all", u.standby, u.life or "", u.repair or "none", u.crew or ""]
        for n, u in model.units.items()
    )
    conditions = {"failed": model.failed, "down": model.down, **model.tags}
    conditions["units rest"] = "failed" if model.rest_when_failed else None
    ends = "when,set" if model.variables else "from,to"
    transitions = (_transition_row(event, model.step) for event in model.events)
    return tables(
        table("Parameters", "name,value,definition", parameters),
        table("Units", "name,count,active,standby,life,repair,crew", units),
        table("Crews", "name,size", model.crews.items()),
        table("Clocks", "name,distribution,notes", clocks),
        table("States", "name,status,tags,label", states),
        table("Variables", "name,min,max,initial", variables),
        table("Conditions", "name,holds when", ([k, v] for k, v in conditions.items() if v)),
        table("Transitions", f"{ends},trigger,probability,notes", transitions),
        table("Measures", "name,definition", model.measures.items()),
    )
