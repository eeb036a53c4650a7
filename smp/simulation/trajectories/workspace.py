"""Small operations on a workspace: testing it, stopping it, and saving its trajectory."""

from __future__ import annotations

from smp.simulation.codes import CULPRIT, RUNNING, STATE, STATUS, AnyTables, Workspace
from smp.simulation.sampling import inlined


@inlined
def is_running(work: Workspace) -> bool:
    return bool(work.registers[STATUS] == RUNNING)


@inlined
def is_in(tables: AnyTables, work: Workspace, stop: int) -> bool:
    """Whether the present state is in one of the sets of `tables.stops`."""
    return bool(tables.stops[stop, work.registers[STATE]])


@inlined
def fail(work: Workspace, status: int, culprit: int) -> None:
    """Stop the run with this status, unless it has stopped already."""
    if work.registers[STATUS] == RUNNING:
        work.registers[STATUS], work.registers[CULPRIT] = status, culprit


@inlined
def save(work: Workspace, depth: int) -> None:
    """Copy the trajectory. Its random streams and its count of events are left out."""
    for index in range(len(work.reals)):
        work.saved_reals[depth, index] = work.reals[index]
    for index in range(STATE, len(work.integers)):
        work.saved_integers[depth, index] = work.integers[index]


@inlined
def restore(work: Workspace, depth: int) -> None:
    for index in range(len(work.reals)):
        work.reals[index] = work.saved_reals[depth, index]
    for index in range(STATE, len(work.integers)):
        work.integers[index] = work.saved_integers[depth, index]
