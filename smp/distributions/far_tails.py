"""Cumulative hazards at ages where the survival function has underflowed.

The log density is still accurate there, so the tail is integrated in logarithms.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from smp.arrays import Floats

FAR = 460.0  # a cumulative hazard; its survival, 1e-200, is safely above underflow
_SLOPE_STEP = 1e-6  # relative to the age
# The double exponential rule on (0, inf) of Takahasi and Mori (Publications of the RIMS 9, 1974).
_SPACING = 1 / 12
_GRID = _SPACING * np.arange(-46, 31)
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_SPACING * np.pi / 2 * np.cosh(_GRID) * _NODES)


def far_hazard(log_density: Callable[[Floats], Floats], ages: Floats, end: float) -> Floats:
    """-log of the mass between each age and the `end` of the support.

    `log_density` takes a row of ages for each of `ages`.
    """
    ages, room = ages[:, None], end - ages[:, None]
    step = _SLOPE_STEP * np.minimum(ages, room)
    here = log_density(ages)
    slope = (here - log_density(ages + step)) / step
    length = np.fmin(1 / np.abs(slope), np.minimum(ages, room))  # over which the density falls by e
    if end == np.inf:
        offsets, stretch = length * _NODES, 0.0
    else:
        stretch = -length * _NODES / room
        offsets = -room * np.expm1(stretch)
    logs = log_density(ages + offsets) + stretch + np.log(length) + _LOG_WEIGHTS
    hazards = -special.logsumexp(np.where(logs > -np.inf, logs, -np.inf), axis=1)
    return np.where(here[:, 0] > -np.inf, hazards, np.inf)
