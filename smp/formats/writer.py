"""A model as YAML or JSON text, which reads back to an equal model."""

from __future__ import annotations

import json
import re
from typing import Any

from smp.formats.reader import FORMAT, WORDS
from smp.model.model import Model, initial_shares, plain_value
from smp.model.parts import STOPWATCH, Clock, Event, Unit

_PLAIN = re.compile(r"[\w(][\w .()*/+^=<>!-]*(?<! )")
_SPECIAL_WORDS = re.compile(r"null|true|false|yes|no|on|off|y|n|[\d._eE+:x-]+", re.IGNORECASE)
# Characters that YAML, or our own forgiving reader, would not hand back as they are.
_UNSAFE = re.compile("[\x7f-\xa0\u2007\u2028\u2029\u202f\ufdd0-\ufdd2\ufeff\ufffe\uffff]")
_LARGEST_WHOLE = 1e15  # that is written without an exponent


def _amount(text: str | float | None) -> str | float | None:
    value = None if text is None else plain_value(text)
    return (
        int(value)
        if isinstance(value, float) and value % 1 == 0 and abs(value) < _LARGEST_WHOLE
        else value
    )


def _present(**fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value not in (None, [], {})}


def _short(fields: dict[str, Any]) -> Any:
    """An entry with nothing but its main value is written as that value."""
    return next(iter(fields.values())) if len(fields) == 1 else fields


def clock_data(clock: Clock) -> dict[str, Any]:
    """A clock keyed as in a model file."""
    return _present(
        time=STOPWATCH if clock.is_stopwatch else None if clock.every else clock.distribution,
        every=_amount(clock.every),
        first=_amount(clock.first),
        resume=clock.resume or None,
        age=_amount(clock.age),
        priority=_amount(clock.priority or None),
    )


def unit_data(unit: Unit) -> dict[str, Any]:
    """A kind of unit keyed as in a model file."""
    return _present(
        count=None if unit.count == "1" else _amount(unit.count),
        active=_amount(unit.active),
        standby=_amount(unit.standby) or None,
        **unit.distributions,
        crew=unit.crew,
    )


def _event(event: Event) -> dict[str, Any]:
    return _present(
        action=event.action,
        rate=_amount(event.rate),
        clock=event.clock,
        probability=_amount(event.probability),
        holding=event.holding,
        speed=_amount(event.speed),
        age={clock: _amount(age) for clock, age in event.ages},
        restart=list(event.restart),
        tags=list(event.tags),
        label=event.label,
    )


def model_data(model: Model, name_initial: bool = False) -> dict[str, Any]:
    """The model as plain data, keyed as in a model file."""
    shares = {name: _amount(share) for name, share in initial_shares(model).items()}
    initial = next(iter(shares)) if list(shares.values()) == [1] else shares
    return _present(
        format=FORMAT,
        **{key: getattr(model, key) or None for key in WORDS},
        step=_amount(model.step),
        parameters={name: _amount(value) for name, value in model.parameters.items()},
        uncertain=dict(model.uncertain),
        correlations={one: dict(others) for one, others in model.correlations.items()},
        clocks={
            name: clock_data(clock) if clock.every else _short(clock_data(clock))
            for name, clock in model.clocks.items()
        },
        states={
            name: _short(
                _present(
                    status=s.status,
                    tags=list(s.tags),
                    label=s.label,
                    position=list(s.position or ()),
                )
            )
            for name, s in model.states.items()
        },
        initial=initial if name_initial or model.initial is not None else None,
        transitions=[{"from": t.source, "to": t.target, **_event(t)} for t in model.transitions],
        variables={
            name: _present(
                min=_amount(v.min) or None, max=_amount(v.max), initial=_amount(v.initial)
            )
            for name, v in model.variables.items()
        },
        units={name: unit_data(unit) for name, unit in model.units.items()},
        crews={name: _amount(size) for name, size in model.crews.items()},
        rest_when_failed=model.rest_when_failed or None,
        failed=model.failed,
        down=model.down,
        tags=dict(model.tags),
        rules=[
            _present(when=r.when, **_event(r), set={name: _amount(new) for name, new in r.updates})
            for r in model.rules
        ],
        measures=dict(model.measures),
    )


def _json(data: object, indent: int | None = None) -> str:
    text = json.dumps(data, ensure_ascii=False, indent=indent)
    return _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def json_text(model: Model) -> str:
    # Tools may sort a JSON object's keys, so the initial state is never left to their order.
    return _json(model_data(model, name_initial=True), 2) + "\n"


def _flow(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str) and _PLAIN.fullmatch(value) and not _SPECIAL_WORDS.fullmatch(value):
        # An odd bracket would pair with one in another value on the same line.
        return value if re.fullmatch(r"[^()]*(\([^()]*\)[^()]*)*", value) else _json(value)
    return _json(value)


def yaml_text(model: Model) -> str:
    """One line for each state, clock and transition, as people write them."""
    lines = []
    for key, value in model_data(model).items():
        if isinstance(value, dict):
            lines += [
                f"{key}:",
                *(f"  {_flow(name)}: {_flow(item)}" for name, item in value.items()),
            ]
        elif isinstance(value, list):
            lines += [f"{key}:", *(f"  - {_flow(item)}" for item in value)]
        else:
            lines.append(f"{key}: {_flow(value)}")
    return "\n".join(lines) + "\n"
