"""A model at given values whose states are too many to list. Only simulation can take it."""

from __future__ import annotations

from dataclasses import dataclass

from smp.errors import ErrorMessage, ModelError, TooLargeError
from smp.expressions.evaluation import Scope
from smp.model.error_messages import error_message
from smp.model.model import Model
from smp.statespace.binding import Compiled, Settings, compiled
from smp.statespace.graph import Chain
from smp.statespace.units.counting import counted_model
from smp.statespace.units.fleet import Fleet, fleet_of
from smp.statespace.variables import initial_values

# States that are still listed for a simulation: it takes a moment, and then the simulator knows
# the closed classes and what it has not seen, and tallies each state.
_FEW_BY_RULES, _FEW_OF_UNITS = 50_000, 2000


@dataclass(eq=False)
class Unlisted:
    model: Model  # its rules; for units, those that count them
    scope: Scope
    reason: ErrorMessage
    fleet: Fleet | None = None

    @property
    def parameters(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.scope.items()}


System = Chain | Unlisted


def system_of(model: Model, settings: Settings, max_states: int, to_simulate: bool) -> System:
    """The model as a chain, unless it has too many states and may be simulated without them."""
    return system_at(compiled(model), settings, max_states, to_simulate)


def system_at(checked: Compiled, settings: Settings, max_states: int, to_simulate: bool) -> System:
    """The same for a model that is known not to have changed since it was compiled."""
    model = checked.model
    few = _FEW_OF_UNITS if model.units else _FEW_BY_RULES
    try:
        return checked.bind(settings, min(max_states, few) if to_simulate else max_states)
    except TooLargeError as error:
        scope = checked.scope(settings)
        if model.units:
            fleet = fleet_of(model, scope)
            return Unlisted(counted_model(fleet), scope, error.errors[0], fleet)
        if not to_simulate:
            raise
        if len(initial_values(model, scope)) > 1:  # a walk with no list begins in one state
            return _listed_for_its_starts(checked, settings, max_states)
        return Unlisted(checked.plain, scope, error.errors[0])


def _listed_for_its_starts(checked: Compiled, settings: Settings, max_states: int) -> Chain:
    try:
        return checked.bind(settings, max_states)
    except TooLargeError:
        message = (
            "the model has too many states to list, and without a list it can be simulated from "
            "one initial state only; choose one with --initial"
        )
        raise ModelError(error_message(checked.model, ("initial",), message)) from None
