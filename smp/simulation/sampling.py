"""Compiled samplers.

Each clock draws from a stream of its own (SplitMix64), so that a change of policy leaves the other
clocks' draws as they were: that is what makes common random numbers work.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from smp.arrays import Floats, Indices
from smp.compiling import jit
from smp.rounding import LONGEST, SAME_SUM
from smp.simulation import codes

# Nothing here allocates, so reference counting (_nrt) can be left out of the hot loop.
hot = jit(error_model="numpy", _nrt=False)
# For what takes a whole tuple of tables, which is dear to pass. LLVM inlines it.
INLINED: Any = {"error_model": "numpy", "_nrt": False, "forceinline": True}
inlined = jit(cache=False, **INLINED)


@hot
def bits(streams: Indices, stream: int) -> np.uint64:
    streams[stream] += np.uint64(0x9E3779B97F4A7C15)
    z = streams[stream]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.uint64(z ^ (z >> np.uint64(31)))


@hot
def uniform(streams: Indices, stream: int) -> float:
    """Strictly between 0 and 1."""
    return float((np.int64(bits(streams, stream) >> np.uint64(12)) + 0.5) * 2.0**-52)


@hot
def _normal(streams: Indices, stream: int) -> float:
    radius = math.sqrt(-2 * math.log(uniform(streams, stream)))
    return radius * math.cos(2 * math.pi * uniform(streams, stream))


@hot
def _gamma(streams: Indices, stream: int, shape: float) -> float:
    """Marsaglia and Tsang, ACM Transactions on Mathematical Software 26, 2000."""
    boost = 1.0
    if shape < 1:
        boost, shape = uniform(streams, stream) ** (1 / shape), shape + 1
    centre = shape - 1 / 3
    while True:
        z = _normal(streams, stream)
        cube = (1 + z / math.sqrt(9 * centre)) ** 3
        if cube > 0 and math.log(uniform(streams, stream)) < z * z / 2 + centre * (
            1 - cube + math.log(cube)
        ):
            return boost * centre * cube


@hot
def sample(
    streams: Indices, stream: int, code: int, a: float, b: float, c: float, d: float
) -> float:
    """A value of the distribution with this code and these arguments, before its shift."""
    if code == codes.FIXED:
        return a
    if code <= codes.WEIBULL:
        unit = -math.log(uniform(streams, stream))
        if code == codes.WEIBULL:
            return b * math.exp(math.log(unit) / a)
        return unit / a if code == codes.EXP_RATE else unit * a
    if code <= codes.ERLANG:
        return _gamma(streams, stream, a) * (b if code == codes.GAMMA_SCALE else 1 / b)
    if code == codes.LOG_MU:
        return math.exp(a + b * _normal(streams, stream))
    if code == codes.LOG_MEAN:
        variance = math.log1p((b / a) ** 2) if a > 0 else 0.0
        return a * math.exp(math.sqrt(variance) * _normal(streams, stream) - variance / 2)
    if code == codes.WALD:
        half = a * _normal(streams, stream) ** 2 / (2 * b)
        stretch = 1 + half + math.sqrt(half * (half + 2))
        shorter = uniform(streams, stream) * (stretch + 1) < stretch
        return a / stretch if shorter and a < math.inf else a * stretch
    if code == codes.DOWNTON:
        x, y = _normal(streams, stream) + math.sqrt(2 * a * b * d), _normal(streams, stream)
        return (x * x + y * y) / (2 * c)
    if code == codes.NORMAL:
        value = -1.0
        while value < 0:
            value = a + b * _normal(streams, stream)
        return value
    share = uniform(streams, stream)
    if code == codes.LOGLOGISTIC:
        return b * math.exp(math.log(1 / share - 1) / a)
    if code == codes.GOMPERTZ:
        return math.log1p(-a / b * math.log(share)) / a if a > 0 else -math.log(share) / b
    if code == codes.UNIFORM:
        return a + (b - a) * share
    if code == codes.LOMAX:
        return b * math.expm1(-math.log(share) / a)
    if code == codes.GEOMETRIC:
        return float(1 + np.floor(math.log(share) / -abs(math.log1p(-a))))
    return float(1 + np.floor((math.log(share) / -abs(math.log(a))) ** (1 / b)))


@hot
def in_domain(code: int, a: float, b: float, c: float, d: float, shift: float) -> bool:
    """Whether arguments that were worked out from `last` values are allowed."""
    if not (
        b >= 0
        and c >= 0
        and 0 <= d < 1
        and shift >= 0
        and (a >= 0 or (code == codes.LOG_MU and a == a))
    ):
        return False
    if codes.WEIBULL <= code <= codes.ERLANG or code in (codes.LOMAX, codes.LOGLOGISTIC):
        return 0 < a < math.inf and (code != codes.ERLANG or a % 1 == 0)
    if code == codes.GEOMETRIC:
        return a <= 1
    if code == codes.WHOLE_WEIBULL:
        return a <= 1 and b > 0
    if code == codes.NORMAL:
        return b < math.inf
    if code == codes.UNIFORM:
        return a <= b < math.inf
    return (code != codes.WALD or b > 0) and (code != codes.DOWNTON or (b > 0 and c > 0))


@hot
def remaining(code: int, a: float, b: float, age: float, unit: float) -> float:
    """How much longer a distribution lasts from an age past its shift, if its hazard may add up to
    `unit`.

    NaN if that has no formula. Nothing here cancels, however far in the tail the age is.
    """
    if code == codes.FIXED:
        return max(a - age, 0.0)
    if code == codes.UNIFORM:
        return max(a - age, 0.0) - max(b - max(a, age), 0.0) * math.expm1(-unit)
    if code in (codes.EXP_RATE, codes.EXP_MEAN):
        return unit / a if code == codes.EXP_RATE else unit * a
    if code == codes.LOMAX:
        return (b + age) * math.expm1(unit / a)
    if code == codes.GOMPERTZ:
        return math.log1p(a * unit / b * math.exp(-a * age)) / a if a > 0 else unit / b
    if code in (codes.GEOMETRIC, codes.WHOLE_WEIBULL):
        passed = float(np.floor(age * (1 + SAME_SUM)))
        if code == codes.GEOMETRIC:
            return float(passed - age + 1 + np.floor(unit / abs(math.log1p(-a))))
        reached = (passed**b + unit / abs(math.log(a))) ** (1 / b)
        return float(max(np.floor(reached), passed) + 1 - age)
    if code == codes.WEIBULL:
        so_far, more = math.exp(a * math.log(age / b)), unit
    elif code == codes.LOGLOGISTIC:
        so_far = min(math.exp(a * math.log(age / b)), LONGEST)  # by then only ratios matter
        more = (1 + so_far) * math.expm1(unit)
    else:
        return math.nan
    if so_far < min(more, 1.0):
        return b * math.exp(math.log(so_far + more) / a) - age
    return age * math.expm1(math.log1p(more / so_far) / a)


@hot
def across(table: Floats, side: int, first: int, last: int, value: float) -> float:
    """Linear interpolation from one row of a rising table to the other; the last line goes on."""
    low, high = first, last - 2
    while low < high:
        middle = (low + high + 1) // 2
        if table[side, middle] <= value:
            low = middle
        else:
            high = middle - 1
    rise = table[1 - side, low + 1] - table[1 - side, low]
    share = (value - table[side, low]) / (table[side, low + 1] - table[side, low])
    return float(table[1 - side, low] + (share * rise if rise > 0 and share > 0 else 0.0))


@hot
def remaining_by_table(table: Floats, first: int, last: int, age: float, unit: float) -> float:
    """As `remaining`, from a span of a table of ages and cumulative hazards.

    A table that ends in NaN cannot be continued, and past its end the answer is NaN too.
    """
    is_cut = math.isnan(table[1, last - 1])
    last -= is_cut
    so_far = across(table, 0, first, last, age * (1 + SAME_SUM))
    if is_cut and not (age < table[0, last - 1] and so_far + unit < table[1, last - 1]):
        return math.nan
    if not so_far < math.inf:
        return 0.0
    return max(across(table, 1, first, last, so_far + unit) - age, 0.0)
