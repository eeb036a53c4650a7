"""The resolution of a log: the step to which the lengths of its sojourns were rounded."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats

_DIGITS = 12  # trusted in a time that was not rounded
_MOST_LENGTHS = 2000
_SIGNIFICANCE = 0.01  # a pattern that is likelier than this by chance says nothing of rounding


def resolution_of(lengths: Floats, finest: float) -> float:
    """The greatest common divisor of the lengths, leaving out the few that are finer than the rest.

    `finest` is a step that divides every length, or 0 if none is known. A coarser step is taken if
    more lengths are multiples of it than chance explains, so one odd row does not change it.
    """
    if not lengths.any():
        return finest or 1.0
    finest = finest or 10 ** (np.floor(np.log10(lengths.max())) - _DIGITS)
    steps = np.unique(np.round(lengths / finest).astype(np.int64))
    steps = steps[steps > 0][:_MOST_LENGTHS]
    common = np.gcd.reduce(steps)
    steps //= common
    pairs = np.gcd(steps[1:], steps[:-1])
    candidates = np.unique(np.concatenate([pairs, np.gcd(steps[2:], steps[:-2]), [1]]))
    multiples = (steps % candidates[:, None] == 0).sum(axis=1)
    # The binomial probability of so many multiples. The first is no evidence: it suggested the
    # step.
    log_p = -special.betaln(multiples + 1, len(steps) - multiples + 1)
    log_p -= np.log(len(steps) + 1) + (multiples - 1) * np.log(candidates)
    log_p[2 * multiples <= len(steps)] = 0
    factor = candidates[np.argmin(log_p)] if log_p.min() < np.log(_SIGNIFICANCE) else 1
    return float(finest * common * factor)
