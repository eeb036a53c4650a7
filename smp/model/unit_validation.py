"""The errors that a model of units has whatever the values of its parameters."""

from __future__ import annotations

from smp.distributions.text import check_distribution, clocks_read
from smp.errors import ModelError, check_known
from smp.expressions.syntax import parse
from smp.expressions.time_units import time_unit_of
from smp.model.error_messages import ErrorList
from smp.model.keys import Value
from smp.model.model import ModelData
from smp.model.parts import SINK, SOURCE, STATUSES, UNIT, Unit

UNIT_SECTIONS = ("crews", "rest_when_failed", "gates", "blocks")
_EXPRESSIONS, _DEFAULTS = [UNIT.keys[name] for name in UNIT.holding(Value.EXPRESSION)], Unit()
# The keys that a unit cannot have beside each of these, with the reason.
_EXCLUDED = {
    "probability": ("repair active standby crew backs_up", "it never changes"),
    "model": ("repair active standby crew backs_up fails_with", "its own model says how it runs"),
    "backs_up": ("active", "a spare runs only while it serves another unit"),
}


def validate_units(model: ModelData, errors: ErrorList) -> None:
    if not model.units:
        key = next(key for key in UNIT_SECTIONS if getattr(model, key))
        errors.add((key,), f"'{key}:' belongs to a model of units; add 'units:', or remove it")
        return
    for key in ("states", "transitions", "variables", "rules", "clocks", "initial", "step"):
        if getattr(model, key):
            errors.add(
                (key,),
                f"a model of units has no '{key}:', since smp works out its graph; remove that, or "
                "write the graph out with 'smp convert' and carry on from there",
            )
    if model.failed is None and model.down is None and not model.blocks:
        example = f"failed: working({next(iter(model.units))}) < 1"
        errors.add(("units",), f"say when the system is failed, as in '{example}'")
    if model.rest_when_failed not in (True, False):
        errors.add(("rest_when_failed",), "'rest_when_failed' must be true or false")
    for name, size in model.crews.items():
        errors.check(size, model.parameters, "crews", name)
    for name, unit in model.units.items():
        _unit(model, name, unit, errors)
    others = {"a parameter": {*model.parameters}, "a unit": {*model.units}, "a tag": {*model.tags}}
    for name in model.gates:
        for other in (other for other, taken in others.items() if name in taken):
            errors.add(("gates", name), f"gate '{name}': {other} has this name already; rename one")
        if name in STATUSES:
            errors.add(("gates", name), f"gate '{name}' has the name of a status; rename the gate")
    if model.blocks:
        _blocks(model, errors)


def _unit(model: ModelData, name: str, unit: Unit, errors: ErrorList) -> None:
    for key, distribution in unit.distributions.items():
        with errors.at("units", name, key):
            check_distribution(parse(distribution), model.parameters)
            if clocks_read(distribution):
                raise ModelError("last(...) reads a clock, and units have none; remove it")
    for field in _EXPRESSIONS:
        held = getattr(unit, field.attribute)
        for text in (
            dict(held).values() if field.is_map else [held] * (held not in (None, "0", "1"))
        ):
            errors.check(text, model.parameters, "units", name, field.name)
    for key, (others, reason) in _EXCLUDED.items():
        for other in others.split() if getattr(unit, key) else ():
            if getattr(unit, other) != getattr(_DEFAULTS, other):
                with errors.at("units", name, other):
                    raise ModelError(f"it has '{key}', so {reason}; remove '{other}'")
    if unit.crew is not None and unit.life is not None:
        with errors.at("units", name, "crew"):
            if not model.crews:
                raise ModelError(f"there is no crew '{unit.crew}'; add 'crews: {{{unit.crew}: 1}}'")
            check_known("crew", unit.crew, model.crews)
            if unit.repair is None:
                raise ModelError("it has a crew but no 'repair'; add a repair time, or drop 'crew'")
    with errors.at("units", name, "backs_up"):
        for served in unit.backs_up:
            check_known("unit", served, model.units)
            if served == name:
                raise ModelError("a spare cannot back itself up; use 'count' and 'active'")
    with errors.at("units", name, "set"):
        for parameter, _ in unit.settings:
            if unit.model is None:
                raise ModelError("'set' gives the parameters of a 'model', and this unit has none")
            check_known("parameter", parameter, unit.model.parameters)
    if unit.model is not None:
        with errors.at("units", name, "model"):
            _submodel(model, unit.model)


def time_unit_in(model: ModelData) -> str:
    """The model's unit of time, or else the first that a model inside it names."""
    inner = (time_unit_in(own) for own in model.submodels)
    unit = model.time_unit or next(filter(None, inner), "")
    return time_unit_of(unit) or unit


def _submodel(model: ModelData, inner: ModelData) -> None:
    if (own := time_unit_in(inner)) and own != (outer := time_unit_in(model)):
        raise ModelError(
            f"its model counts time by the {own}, and the system by the {outer}; give both the "
            "same 'time_unit', and write values with their units, as in 2 years"
        )
    if model.rest_when_failed:
        raise ModelError(
            "a unit that is a model cannot rest, since smp cannot tell its ageing from its "
            "repair; remove 'rest_when_failed'"
        )


def _blocks(model: ModelData, errors: ErrorList) -> None:
    blocks, reached = model.blocks, [SOURCE]
    for end in (end for end in (SOURCE, SINK) if end in model.units or end in model.gates):
        errors.add(("blocks",), f"'{end}' is an end of the block diagram; rename that unit or gate")
    for name, following in blocks.items():
        if name == SINK or SOURCE in following:
            errors.add(("blocks", name), f"nothing may lead to '{SOURCE}', or follow '{SINK}'")
    for name in reached:
        reached += [other for other in blocks.get(name, ()) if other not in reached]
    if SINK not in reached:
        example = f"{{{SOURCE}: [a, b], a: [{SINK}], b: [{SINK}]}}"
        errors.add(("blocks",), f"no path leads from '{SOURCE}' to '{SINK}'; write as in {example}")
        return
    for name in dict.fromkeys([*blocks, *reached]):
        path = (
            "blocks",
            next(k for k in (name, *blocks) if k in blocks and name in (k, *blocks[k])),
        )
        if name not in reached:
            errors.add(path, f"no path leads from '{SOURCE}' to '{name}'; link it, or remove it")
        elif not blocks.get(name) and (name in model.units or name in model.gates):
            errors.add(path, f"nothing follows block '{name}'; add '{name}: [{SINK}]', say")
