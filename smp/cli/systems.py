"""The commands that say which units of a system matter."""

from __future__ import annotations

from typing import Annotated

import smp
from smp.cli import options as o
from smp.cli.options import SIMULATING, Shared, number, option, sharing
from smp.cli.output import export, save_plot, show

_SHARED = f"{SIMULATING} method as_json"
At = Annotated[str | None, option("--at", "T", "The time; by default, the steady state.")]
Measure = Annotated[
    str | None, option("--measure", "M", "What it is about; by default, the unavailability.")
]


def _time(shared: Shared, at: str | None) -> float | None:
    return None if at is None else number(at, "--at", shared.loaded)


@sharing(_SHARED)
def cutsets(
    shared: Shared,
    at: At = None,
    measure: Measure = None,
    limit: Annotated[int, option("--limit", "N", "How many of the likeliest to list.")] = 20,
    output: o.Csv = None,
) -> None:
    """The minimal cut sets of a system: their number by order, and the likeliest.

    \b
    Examples:
      smp cutsets cooling-system
      smp cutsets bridge-network --at 500 --limit 5
    """
    result = shared.run(smp.cutsets, at=_time(shared, at), measure=measure, limit=limit)
    export(result, output)
    show(result, shared.as_json)


@sharing(_SHARED)
def importance(
    shared: Shared,
    at: At = None,
    measure: Measure = None,
    output: o.Csv = None,
    plot: o.Plot = None,
) -> None:
    """Birnbaum, criticality and Fussell-Vesely importance and the risk worths of each unit.

    \b
    Examples:
      smp importance cooling-system
      smp importance cooling-system --measure lost_cooling --plot importance.svg
    """
    result = shared.run(smp.importance, at=_time(shared, at), measure=measure)
    export(result, output)
    save_plot(result, plot)
    show(result, shared.as_json)
