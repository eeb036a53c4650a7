"""A model at given values whose states are too many to list. Only simulation can take it."""

from __future__ import annotations

from dataclasses import dataclass

from smp.errors import ErrorMessage, ModelError, TooLargeError
from smp.expressions.evaluation import Scope
from smp.model.error_messages import error_message
from smp.model.model import ModelData
from smp.statespace.binding import Compiled, Settings, compiled
from smp.statespace.graph import Chain
from smp.statespace.units.fleet import Fleet
from smp.statespace.variables import initial_values


@dataclass(eq=False)
class Unlisted:
    model: ModelData  # a rule model; for units, the rules that count them
    scope: Scope
    reason: ErrorMessage
    fleet: Fleet | None = None

    @property
    def parameters(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.scope.items()}


System = Chain | Unlisted


def system_of(model: ModelData, settings: Settings, max_states: int, to_simulate: bool) -> System:
    """The model as a chain, unless it has too many states and may be simulated without them."""
    return system_at(compiled(model), settings, max_states, to_simulate)


def system_at(checked: Compiled, settings: Settings, max_states: int, to_simulate: bool) -> System:
    """The same as `system_of`, for a model that has not changed since it was compiled."""
    limit = min(max_states, checked.most_listed_to_simulate) if to_simulate else max_states
    try:
        return checked.bind(settings, checked.worth_listing(settings, limit))
    except TooLargeError as error:
        if not (to_simulate or checked.simulates_if_too_large):
            raise
        rules, fleet = checked.unlisted(scope := checked.scope(settings))
        if len(initial_values(rules, scope)) > 1:  # with no list, a trajectory begins in one state
            return _listed_for_its_starts(checked, settings, max_states)
        return Unlisted(rules, scope, error.errors[0], fleet)


def _listed_for_its_starts(checked: Compiled, settings: Settings, max_states: int) -> Chain:
    try:
        return checked.bind(settings, max_states)
    except TooLargeError:
        message = (
            "the model has too many states to list, and without a list it can be simulated from "
            "one initial state only; choose one with --initial"
        )
        raise ModelError(error_message(checked.model, ("initial",), message)) from None
