"""How far a simulation is from its target precision, and the warning if it ends short of it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from smp.arrays import Floats
from smp.errors import listing
from smp.simulation.experiments import Session

_WITHIN_REACH = 1e13  # events: a week or so on one machine


def shortfall(value: Floats | float, error: Floats | float, precision: float) -> float:
    """The largest ratio of a half-width to its target."""
    with np.errstate(all="ignore"):
        ratios = np.where(np.isinf(error), np.inf, np.divide(error, precision * np.abs(value)))
    return float(np.fmax.reduce(np.ravel(ratios), initial=0.0))


def _rounded_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit


def budget_warning(session: Session, shortfalls: Mapping[str, float]) -> str:
    """Say what precision each named measure reached, and what would improve it."""
    budget, precision = session.effort.budget, session.effort.precision
    wide = {name: gap * precision for name, gap in shortfalls.items() if gap > 1}
    measured = {name: width for name, width in wide.items() if width < 1}
    aim = f"the precision of {100 * precision:g}% {'was reached' if wide else 'could be trusted'}"
    parts = [f"the budget of {budget:.3g} events ended before {aim}"]
    if session.stopped_by:
        parts = [f"{session.stopped_by} ended the simulation before {aim}"]
    if measured:
        reached = (f"±{100 * width:.2g}% for {name}" for name, width in measured.items())
        parts.append(f"it reached {listing(reached)}")
    if measured and not session.stopped_by:
        widest = max(measured.values())
        needed = _rounded_up(2 * budget * (widest / precision) ** 2)
        advice = "no budget within reach would close that gap"
        if needed <= _WITHIN_REACH:
            advice = f"--budget {needed:.0e} should be enough"
        if widest < 0.09:
            advice += f", and --precision {100 * _rounded_up(widest):.1g}% ends sooner"
        parts.append(advice)
    if bounded := [name for name in wide if name not in measured]:
        parts.append(f"there is only a bound for {listing(bounded)}")
    if session.obstacle:
        parts.append(session.obstacle)
    elif not (wide or session.stopped_by):
        parts.append("a larger --budget may settle the other warnings")
    return "; ".join(parts)
