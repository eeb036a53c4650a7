"""Compiled samplers.

Each clock draws from a stream of its own (SplitMix64), so that a change of policy leaves the other
clocks' draws as they were: that is what makes common random numbers work.
"""

from __future__ import annotations

import math

import numpy as np

from smp.arrays import Floats, Indices
from smp.compiling import jit
from smp.rounding import ROUNDING
from smp.simulation import codes

# Nothing here allocates, so reference counting (_nrt) can be left out of the hot loop.
hot = jit(error_model="numpy", _nrt=False)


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
    """A value of the law with this code and these arguments, before its shift."""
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
def _level(x: float, y: float) -> bool:
    """Whether two numbers differ only by rounding, as `smp.rounding.difference` judges it."""
    return abs(x - y) < ROUNDING * max(abs(x), abs(y))


@hot
def _unary(operation: int, x: float) -> float:
    if operation < 2:
        return -x if operation == 0 else (x == 0) + 0 * (x if x != x else 0.0)
    if operation < 5:
        return math.exp(x) if operation == 2 else math.log(x) if operation == 3 else math.sqrt(x)
    if operation > 5 and _level(x, np.rint(x)):
        return float(np.rint(x))
    return abs(x) if operation == 5 else float(np.floor(x) if operation == 6 else np.ceil(x))


@hot
def _binary(operation: int, x: float, y: float) -> float:
    if operation < 2 and _level(x, y if operation else -y):
        return 0.0
    if 7 <= operation < 13 and _level(x, y):
        x = y
    if operation < 4:
        return (
            x + y
            if operation == 0
            else x - y
            if operation == 1
            else x * y
            if operation == 2
            else x / (y + 0.0)
        )
    if (operation == 13 and x == 0) or (operation == 14 and x != 0 and x == x):
        return 1.0 * (x != 0)
    if x != x or y != y:
        return math.nan
    if operation < 7:
        return float(x**y) if operation == 4 else min(x, y) if operation == 5 else max(x, y)
    if operation < 11:
        return 1.0 * (
            x < y
            if operation == 7
            else x <= y
            if operation == 8
            else x > y
            if operation == 9
            else x >= y
        )
    return 1.0 * (x == y if operation == 11 else x != y if operation == 12 else y != 0)


@hot
def run_program(
    program: Floats, first: int, last: int, lengths: Floats, stack: Floats, arguments: Floats
) -> None:
    """Work out a dependent law's arguments; operations are numbered as in `codes.OPERATIONS`."""
    top = -1
    for step in range(first, last):
        operation, operand = int(program[step, 0]), program[step, 1]
        if operation <= codes.LAST:
            top += 1
            stack[top] = operand if operation == codes.NUMBER else lengths[int(operand)]
        elif operation == codes.STORE:
            arguments[int(operand)] = stack[top]
            top -= 1
        elif operation == codes.SELECT:
            top -= 2
            if stack[top] == stack[top]:
                stack[top] = stack[top + 1] if stack[top] != 0 else stack[top + 2]
        elif operation < codes.FIRST_BINARY:
            stack[top] = _unary(operation - codes.FIRST_UNARY, stack[top])
        else:
            top -= 1
            stack[top] = _binary(operation - codes.FIRST_BINARY, stack[top], stack[top + 1])
