"""A model at given values whose states are too many to list. Only simulation can take it."""

from __future__ import annotations

from dataclasses import dataclass

from smp.errors import Fault
from smp.expressions.evaluation import Scope
from smp.model.model import Model
from smp.statespace.binding import Settings, compiled
from smp.statespace.graph import Chain
from smp.statespace.units.fleet import Fleet


@dataclass(eq=False)
class Unlisted:
    model: Model  # its rules; for units, those that count them
    scope: Scope
    reason: Fault
    fleet: Fleet | None = None

    @property
    def parameters(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.scope.items()}


System = Chain | Unlisted


def system_of(model: Model, settings: Settings, max_states: int, to_simulate: bool) -> System:
    """The model as a chain, unless it has too many states and may be simulated without them."""
    return compiled(model).bind(settings, max_states)
