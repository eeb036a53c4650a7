"""Copies of all that changes as a walk goes on, other than its random streams and its budget."""

from __future__ import annotations

from smp.simulation.codes import STATE, Machine
from smp.simulation.sampling import inlined


@inlined
def save(machine: Machine, level: int) -> None:
    for place in range(len(machine.reals)):
        machine.saved_reals[level, place] = machine.reals[place]
    for place in range(STATE, len(machine.wholes)):
        machine.saved_wholes[level, place] = machine.wholes[place]


@inlined
def restore(machine: Machine, level: int) -> None:
    for place in range(len(machine.reals)):
        machine.reals[place] = machine.saved_reals[level, place]
    for place in range(STATE, len(machine.wholes)):
        machine.wholes[place] = machine.saved_wholes[level, place]
