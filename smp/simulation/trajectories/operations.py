"""What the event loops ask of a world: `ChainTables`, `RuleTables` or `UnitTables`.

Each operation is written once for each, and numba picks by the type of the first argument. So a
loop is compiled apart for each form of model, and only when that form is first simulated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import overload

from smp.arrays import Floats
from smp.simulation.codes import AnyTables, Machine
from smp.simulation.sampling import INLINED

Function = TypeVar("Function", bound=Callable[..., Any])
Refill = Callable[[int], int]

_VERSIONS: dict[tuple[object, type], Callable[..., Any]] = {}


def _operation(stub: Function) -> Function:
    def version(*types: Any) -> Callable[..., Any]:
        return _VERSIONS[stub, types[0].instance_class]

    overload(stub, jit_options=INLINED, strict=False)(version)
    return stub


def serves(stub: Callable[..., Any], *forms: type) -> Callable[[Function], Function]:
    """Makes a function the version of an operation for these worlds."""

    def register(function: Function) -> Function:
        _VERSIONS.update({(stub, tables): function for tables in forms})
        return function

    return register


@_operation
def begin(tables: AnyTables, machine: Machine, refill: Refill) -> None:
    """Put the machine into an initial state."""
    raise NotImplementedError


@_operation
def race(tables: AnyTables, machine: Machine, refill: Refill, limit: float, variant: int) -> float:
    """The wait for the next event, which becomes the pending one. Past `limit` any will do."""
    raise NotImplementedError


@_operation
def elapse(tables: AnyTables, machine: Machine, wait: float) -> None:
    """Let time pass with no event."""
    raise NotImplementedError


@_operation
def fire(tables: AnyTables, machine: Machine, refill: Refill, variant: int) -> int:
    """Take the pending event, and give its counter. The register MOVE says which it was."""
    raise NotImplementedError


@_operation
def observe(tables: AnyTables, machine: Machine, row: Floats, amount: float) -> None:
    """Add an amount to a row of the tally, by class of state."""
    raise NotImplementedError


@_operation
def visit(tables: AnyTables, machine: Machine, row: Floats) -> None:
    """Count a stay in the present state."""
    raise NotImplementedError


@_operation
def key(tables: AnyTables, machine: Machine) -> int:
    """What a guide knows the present state by."""
    raise NotImplementedError


@_operation
def openings(tables: AnyTables, machine: Machine, wait: float, ends: bool) -> int:
    """List each move that this wait leaves room for in `machine.openings`, and give their number.

    Each has the mean number of times that it would happen: the integral of its hazard or, where
    that is not known and the wait `ends` with its clock's firing, its share.
    """
    raise NotImplementedError


@_operation
def force(tables: AnyTables, machine: Machine, opening: int, wait: float) -> float:
    """Make an opening the pending event, and draw its instant within the wait."""
    raise NotImplementedError


@_operation
def redraw(tables: AnyTables, machine: Machine, refill: Refill) -> None:
    """Draw what is left of each clock anew from its age, so that a branch goes its own way."""
    raise NotImplementedError


@_operation
def oldest(tables: AnyTables, machine: Machine) -> float:
    """The longest time for which a clock that ages has gone without renewal."""
    raise NotImplementedError
