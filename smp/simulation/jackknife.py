"""Intervals from independent groups, by the jackknife (Efron and Tibshirani, 1993,
chapter 11).

It assumes that no few groups carry a sum; `unseen.py` allows for where they might.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats

BATCHES = 64
STUDENT = float(special.stdtrit(BATCHES - 1, 0.975))
RULE_OF_THREE = 3.0  # the 95% bound on the mean of a count that came out as 0


def leave_one_out(sums: Floats) -> Floats:
    """Group sums (group, ...) as the total, and then the total without each group."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def half_width(replicates: Floats) -> Floats:
    """The jackknife's 95% half-width, from a statistic of each row of `leave_one_out`."""
    with np.errstate(all="ignore"):
        spread = STUDENT * np.sqrt((BATCHES - 1) * np.var(replicates[1:], axis=0))
        same = (replicates[1:] == replicates[0]).all(axis=0)
        return np.where(
            same, 0, np.where(np.isnan(spread) & ~np.isnan(replicates[0]), np.inf, spread)
        )
