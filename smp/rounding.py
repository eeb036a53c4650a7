"""What counts as the rounding of floats, and so must never become part of a model's structure."""

from __future__ import annotations

import sys

import numpy as np

from smp.arrays import Numbers

EPSILON = sys.float_info.epsilon
# What a few operations on floats may leave, relative to their operands.
ROUNDING = 4 * EPSILON
# Three shares typed as 0.333333 are meant to sum to 1; 0.999 is a slip or a lost arrow.
SHARE_ROUNDING = 5e-6
# A remainder ends in at least this many zero bits, as by chance one number in a million does.
_BITS_LOST = 20


def difference(left: Numbers, right: Numbers) -> Numbers:
    """`left - right`, and 0 where the two differ only by rounding."""
    gap = left - right
    return np.where(abs(gap) < ROUNDING * np.maximum(abs(left), abs(right)), 0.0, gap)[()]


def is_remainder(value: Numbers, whole: Numbers = 1.0) -> Numbers:
    """Whether a number is what another program left of `whole - a - b` in place of 0.

    Size alone cannot tell, since 1e-17 may be meant. But cancellation also wipes out the low bits,
    and a number that was typed or multiplied out keeps them all.
    """
    leading_bits = np.ldexp(np.frexp(value)[0], sys.float_info.mant_dig - _BITS_LOST)
    low_bits = np.ldexp(value, sys.float_info.mant_dig + 2 * _BITS_LOST - np.frexp(whole)[1])
    return (abs(value) <= ROUNDING * whole) & (leading_bits % 1 == 0) & (low_bits % 1 == 0)
