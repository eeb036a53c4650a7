"""How far a simulation is from its precision, and what to say if it ends there."""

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
    """What was reached, by name, and only such advice as would help."""
    budget, precision = session.effort.budget, session.effort.precision
    wide = {name: gap * precision for name, gap in shortfalls.items() if gap > 1}
    measured = {name: share for name, share in wide.items() if share < 1}
    parts = [
        f"the budget of {budget:.3g} events ended before the precision of {100 * precision:g}%"
    ]
    parts[0] += " was reached" if wide else " could be trusted"
    if measured:
        parts.append(
            "it reached " + listing(f"±{100 * s:.2g}% for {n}" for n, s in measured.items())
        )
        widest = max(measured.values())
        needed = _rounded_up(2 * budget * (widest / precision) ** 2)
        parts.append(
            f"--budget {needed:.0e} should be enough"
            if needed <= _WITHIN_REACH
            else "no budget within reach would close that gap"
        )
        parts[-1] += f", and --precision {100 * _rounded_up(widest):.1g}% ends sooner" * (
            widest < 0.09
        )
    if bounded := [name for name in wide if name not in measured]:
        parts.append(f"there is only a bound for {listing(bounded)}")
    if session.obstacle:
        parts.append(session.obstacle)
    elif not wide:
        parts.append("a larger --budget may settle the other warnings")
    return "; ".join(parts)
