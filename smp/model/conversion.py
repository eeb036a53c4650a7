"""A model whose values carry units, as one of plain numbers in its own unit of time."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import TypeVar

from smp.distributions.text import as_text
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.quantities import converted
from smp.expressions.syntax import excerpt, parse
from smp.expressions.time_units import time_unit_of
from smp.model.error_messages import ErrorList
from smp.model.model import Model, plain_value
from smp.model.parts import Event, Path

Text = TypeVar("Text", str, str | None)
EventType = TypeVar("EventType", bound=Event)

_POWERS = {"mtsf": 1, "mean_up_time": 1, "mean_down_time": 1, "failure_frequency": -1}


def _converted(model: Model, text: str) -> tuple[str, int]:
    names = {*model.parameters, *model.variables, *model.measures}
    return converted(text, model.time_unit, names)


def in_unit_of(model: Model, text: str) -> str:
    """An expression that is given beside a model, such as a value to set or a time."""
    return _converted(model, text)[0]


def time_in(model: Model, text: str) -> float:
    """The value of text such as "6 weeks"."""
    plain = in_unit_of(model, text)
    if set(parse(plain).names()) - set(evaluation.CONSTANTS):
        raise ModelError(f"{excerpt(text)} is not a time; write a number, or such as '6 weeks'")
    evaluation.check(parse(plain), ())
    return evaluation.number(plain, {})


def with_units_of(model: Model, texts: Mapping[str, str]) -> Model:
    """A model that knows these parameters to be times or rates, from values that they are given."""
    powers = {name: power for name, text in texts.items() if (power := _converted(model, text)[1])}
    if powers:
        model = copy.copy(model)
        model.provenance.time_powers = model.provenance.time_powers | powers
    return model


def unit_of(model: Model, name: str) -> str:
    """That of a parameter or measure, where it can be told; else empty."""
    text = model.measures.get(name, name)
    power = _POWERS.get(text, model.provenance.time_powers.get(name, 0))
    if name in model.parameters:
        power = (
            model.provenance.time_powers.get(name)
            or _converted(model, as_text(model.parameters[name]))[1]
        )
    elif text.count("(") == 1 and text.endswith(")"):
        power = {"time_to": 1, "frequency": -1}.get(text.partition("(")[0], 0)
    unit = model.time_unit
    words = {1: unit, -1: f"per {time_unit_of(unit) or unit.removesuffix('s')}"}
    return words.get(power, "") if unit else ""


def in_own_unit(model: Model, errors: ErrorList) -> Model:
    """The model itself, if nothing in it has a unit."""
    names, changed = {*model.parameters, *model.variables, *model.measures}, list[Path]()
    made, powers = copy.copy(model), dict[Path, int]()

    @cache
    def read(text: str) -> tuple[str, int]:
        return converted(text, model.time_unit, names)

    def plain(text: Text, *path: str | int) -> Text:
        if text is None:
            return text
        new = "1"
        with errors.at(*path):
            new, powers[path] = read(text)
            if powers[path] == (1 if path[-1] == "rate" else -1 if path == ("step",) else None):
                kind = "a time" if powers[path] > 0 else "a rate"
                raise ModelError(f"{excerpt(text)} is {kind}; write 1/({text})")
        changed.extend([path] * (new != text))
        return new

    def transition(own: EventType, *path: str | int) -> EventType:
        keys = ["rate", "probability", "holding", "speed", *["clock"] * ("(" in (own.clock or ""))]
        before, keys = len(changed), [key for key in keys if getattr(own, key)]
        new = {key: plain(getattr(own, key), *path, key) for key in keys}
        ages = tuple((clock, plain(age, *path, "age")) for clock, age in own.ages)
        return replace(own, ages=ages, **new) if len(changed) > before else own

    made.parameters = {
        name: plain_value(plain(own, "parameters", name)) if isinstance(own, str) else own
        for name, own in model.parameters.items()
    }
    for key in ("measures", "uncertain"):
        setattr(made, key, {k: plain(own, key, k) for k, own in getattr(model, key).items()})
    for section, keys in (("clocks", "every distribution age first"), ("units", "life repair")):
        parts = {
            name: replace(
                own, **{k: plain(getattr(own, k), section, name, k) for k in keys.split()}
            )
            for name, own in getattr(model, section).items()
        }
        setattr(made, section, parts)
    made.transitions = [
        transition(own, "transitions", k) for k, own in enumerate(model.transitions)
    ]
    made.rules = [transition(own, "rules", k) for k, own in enumerate(model.rules)]
    made.step = None if model.step is None else plain(as_text(model.step), "step")
    made.provenance.time_powers = model.provenance.time_powers | {
        name: powers.get(("parameters", name), 0) for name in names
    }
    return made if changed else model
