"""The resolution of a log: the step to which the lengths of its stays were rounded."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats

_DIGITS = 12  # that are trusted in a time that was not rounded
_MOST_LENGTHS = 2000
_BY_CHANCE = 0.01  # a pattern that is likelier than this says nothing of rounding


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
    # The first multiple is no evidence, since it suggested the step.
    log_chances = -special.betaln(multiples + 1, len(steps) - multiples + 1)
    log_chances -= np.log(len(steps) + 1) + (multiples - 1) * np.log(candidates)
    log_chances[2 * multiples <= len(steps)] = 0
    best = np.argmin(log_chances)
    return float(
        finest * common * (candidates[best] if log_chances[best] < np.log(_BY_CHANCE) else 1)
    )
