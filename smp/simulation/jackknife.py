"""Confidence intervals from independent batches, by the jackknife.

See Efron and Tibshirani, An Introduction to the Bootstrap, 1993, chapter 11. The method assumes
that no few batches dominate a sum; `missed_time.py` allows for the cases where they might.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats

BATCHES = 64
STUDENT = float(special.stdtrit(BATCHES - 1, 0.975))
NORMAL_95 = 1.96  # the two-sided 95% point of the normal distribution
RULE_OF_THREE = 3.0  # the 95% upper bound on the mean of a Poisson count that came out as 0


def leave_one_out(sums: Floats) -> Floats:
    """From sums by batch: a row with their total, and then the total without each batch."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def half_width(replicates: Floats) -> Floats:
    """The jackknife's 95% half-width, from a statistic of each row of `leave_one_out`."""
    with np.errstate(all="ignore"):
        spread = STUDENT * np.sqrt((BATCHES - 1) * np.var(replicates[1:], axis=0))
        same = (replicates[1:] == replicates[0]).all(axis=0)
        is_unbounded = np.isnan(spread) & ~np.isnan(replicates[0])
        return np.where(same, 0, np.where(is_unbounded, np.inf, spread))
