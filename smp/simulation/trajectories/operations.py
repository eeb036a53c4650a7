"""The operations that the event loops need from `ChainTables`, `RuleTables` or `UnitTables`.

numba picks the implementation by the type of the first argument. So a loop is compiled separately
for each form of model, and only when that form is first simulated.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import overload

from smp.arrays import Floats
from smp.simulation.codes import AnyTables, ChainTables, Workspace
from smp.simulation.sampling import INLINED

Function = TypeVar("Function", bound=Callable[..., Any])
Refill = Callable[[int], int]  # fills a clock's buffer, and returns the number of values

_IMPLEMENTATIONS: dict[tuple[object, type], Callable[..., Any]] = {}


def _operation(stub: Function) -> Function:
    def implementation(*types: Any) -> Callable[..., Any]:
        return _IMPLEMENTATIONS[stub, types[0].instance_class]

    overload(stub, jit_options=INLINED, strict=False)(implementation)
    return stub


def implements(stub: Callable[..., Any], *forms: type) -> Callable[[Function], Function]:
    """Register a function as the implementation of an operation for these types of tables."""

    def register(function: Function) -> Function:
        _IMPLEMENTATIONS.update({(stub, form): function for form in forms})
        return function

    return register


@_operation
def begin(tables: AnyTables, work: Workspace, refill: Refill) -> None:
    """Put the trajectory into an initial state."""


@_operation
def race(tables: AnyTables, work: Workspace, refill: Refill, limit: float, variant: int) -> float:
    """Make the next event the pending one, and return the wait. It is exact only up to `limit`."""


@_operation
def elapse(tables: AnyTables, work: Workspace, wait: float) -> None:
    """Let time pass with no event."""


@_operation
def fire(tables: AnyTables, work: Workspace, refill: Refill, variant: int) -> int:
    """Carry out the pending event, set the register TRANSITION, and return the event's counter."""


@_operation
def observe(tables: AnyTables, work: Workspace, row: Floats, amount: float) -> None:
    """Add an amount to a row of the tally, under the class of the present state."""


@_operation
def visit(tables: AnyTables, work: Workspace, row: Floats) -> None:
    """Count a visit to the present state."""


@_operation
def key(tables: AnyTables, work: Workspace) -> int:
    """The number under which an importance function lists the present state."""


@_operation
def list_candidates(tables: AnyTables, work: Workspace, wait: float, fires: bool) -> int:
    """List the transitions that could be forced within this wait, and return their number.

    Each has its expected number of firings, which is the integral of its hazard. If the hazard is
    not known, and its clock `fires` as the wait ends, that is its branching probability.
    """


@_operation
def force(tables: AnyTables, work: Workspace, candidate: int, wait: float) -> float:
    """Make a candidate the pending event, and draw its instant within the wait."""


@_operation
def redraw(tables: AnyTables, work: Workspace, refill: Refill) -> None:
    """Draw each residual life anew, given its age, so that a retrial parts from its parent."""


@_operation
def oldest(tables: AnyTables, work: Workspace) -> float:
    """The longest time for which an ageing clock has run without renewal."""


@_operation
def chain_and_state(tables: AnyTables, work: Workspace) -> tuple[ChainTables, int]:
    """The chain of a listed model or a rule model, and the row of the present state in it."""
