"""What counts as the rounding of floats: the tolerances that every layer shares."""

from __future__ import annotations

import sys

import numpy as np

from smp.arrays import Numbers

EPSILON = sys.float_info.epsilon
# What a few operations on floats may leave, relative to their operands.
ROUNDING = 4 * EPSILON
NOISE = 1e-14  # the same after some dozens of them
SAME_INSTANT = 1e-13  # instants this close, relatively, are one: 0.1 + 0.2 meets 0.3
SAME_SUM = 1e-12  # the same for long sums of instants
MARGIN = 1e-9  # relative: safely beyond any rounding, and too small to mean anything

TINY, HUGE = 1e-300, 1e300  # stand in for 0 and infinity, in a divisor or a logarithm
SHORTEST, LONGEST = 1e-290, 1e290  # the same for times and rates, with room to multiply them

# Three probabilities typed as 0.333333 are meant to sum to 1, while a sum of 0.999 is a mistake.
PROBABILITY_ROUNDING = 5e-6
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
