"""`derive`: closed forms, each checked against the numeric engine before it is shown."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from smp.arrays import as_mapping
from smp.distributions.text import arguments_of
from smp.errors import ErrorMessage, ModelError, NotExactError, TooLargeError
from smp.expressions.syntax import parse
from smp.model.model import Model
from smp.statespace.binding import Settings, bind, compiled, with_settings
from smp.statespace.listing import listed
from smp.statespace.model_warnings import warnings_in
from smp.symbolic.calculus import NoClosedFormError
from smp.symbolic.minimal_repair import MinimalRepair
from smp.symbolic.regenerative import RegenerativePointTechnique
from smp.symbolic.result import Derivation
from smp.symbolic.system import MOST_STATES, System, system_of


def derive(model: Model, parameters: Settings = None, *, general: bool = False) -> Derivation:
    """The transition probabilities, sojourn times and measures as SymPy expressions.

    Parameters that are set become part of the formulas. With `general`, every named clock keeps an
    arbitrary distribution. A measure without a closed form is left out by name.
    """
    model = with_settings(model, parameters)
    substituted = {compiled(model).known_parameter(name) for name in as_mapping(parameters)}
    scope = compiled(model).scope(None)
    infinite = {name for name, value in scope.items() if math.isinf(value)}
    try:
        warnings = warnings_in(bind(model, None, MOST_STATES))
        model, fixed = listed(compiled(model).plain, MOST_STATES, infinite)
    except TooLargeError:
        raise _too_many_states(model) from None
    if len(model.states) > MOST_STATES:
        raise _too_many_states(model)
    failures: list[ModelError] = []
    for more, arbitrary in _attempts(model, scope, general):
        try:
            system = system_of(model, fixed | more, substituted, arbitrary)
            if system.has_ages and arbitrary:
                continue
            result = (MinimalRepair if system.has_ages else RegenerativePointTechnique)(
                system
            ).derivation()
        except (NoClosedFormError, NotExactError) as error:
            failures.append(error)
            continue
        result.conditions[:0] = _written_in(system, fixed | more | substituted, substituted)
        kept = [name for name in model.clocks if general and name not in arbitrary]
        result.warnings += [
            "these clocks keep their own distributions, as arbitrary ones have no closed form "
            f"here: {', '.join(kept)}"
        ] * bool(kept)
        result.warnings[:0] = warnings
        # An age of 0 at time 0 changes nothing, but any other value of its parameters would.
        clocks = model.clocks.values()
        result.conditions += [f"{c.age} = 0" for c in clocks if c.age and parse(c.age).names()]
        result.conditions += [
            f"{c.first} = {c.every}" for c in clocks if c.first not in (None, c.every)
        ]
        return result
    first = failures[-1].errors[0]
    prefix = "" if "closed form" in first.message else "no closed form: "
    if isinstance(failures[-1], NotExactError):
        prefix = "the model needs a numerical method, so it has no closed form: "
    raise NoClosedFormError(ErrorMessage(prefix + first.message, model._file, first.line))


def _too_many_states(model: Model) -> NoClosedFormError:
    reason = f"the model has more than {MOST_STATES} states, too many for closed forms"
    return NoClosedFormError(ErrorMessage(f"{reason}; 'smp solve' gives its numbers", model._file))


def _written_in(system: System, settled: Collection[str], substituted: set[str]) -> list[str]:
    """The parameters that have become part of the formulas, as conditions."""
    model, names, scope = system.model, system.names, system.numeric.scope
    numbers = [
        f"{n} = {scope[n]:g}" for n in model.parameters if n in settled and names[n].is_number
    ]
    others = sorted(name for name in substituted if not names[name].is_number)
    return numbers + [f"{name} = {model.parameters[name]}" for name in others]


def _attempts(
    model: Model, scope: dict[str, float], general: bool
) -> Iterator[tuple[set[str], set[str]]]:
    """Parameters to fix and clocks to leave arbitrary, the most general choice first."""
    distributions = [parse(timer.distribution) for timer in bind(model).graph.space.timers]
    shapes = {
        name
        for distribution in distributions
        for key, node in arguments_of(distribution).items()
        if key in ("shape", "stages")
        for name in node.names()
    }
    shapes = {name for name in shapes if scope.get(name, 0.5) % 1 == 0}
    edges = {name for name, value in scope.items() if value == 0}
    ageing = {
        name
        for name, clock in model.clocks.items()
        if parse(clock.distribution).text != "exponential"
    }
    smooth = {
        name
        for name in ageing
        if not (distribution := bind(model).distributions[list(model.clocks).index(name)])
        or not distribution.has_atoms
    }
    choices = [set(model.clocks), ageing, smooth, set()] if general else [set()]
    fixings = [
        set(),
        shapes,
        edges,
        shapes | edges,
        shapes | edges | {n for n, value in scope.items() if value == 1},
    ]
    seen = []
    for attempt in ((more, arbitrary) for arbitrary in choices for more in fixings):
        if attempt not in seen:
            seen.append(attempt)
            yield attempt
