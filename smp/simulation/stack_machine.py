"""Expressions in compiled code: their values, and bounds on them over ranges of ages.

Operations are numbered as in `codes.OPERATIONS`. The bounds are interval arithmetic (Moore,
Kearfott and Cloud, Introduction to Interval Analysis, 2009).
"""

from __future__ import annotations

import math

import numpy as np

from smp.arrays import Floats
from smp.simulation import codes
from smp.simulation.sampling import hot


@hot
def _level(x: float, y: float, rounding: float) -> bool:
    """Whether two numbers differ only by rounding, as `smp.rounding.difference` judges it."""
    return abs(x - y) < rounding * max(abs(x), abs(y))


@hot
def _unary(operation: int, x: float, rounding: float) -> float:
    if operation < 2:
        return -x if operation == 0 else (x == 0) + 0 * (x if x != x else 0.0)
    if operation < 5:
        return math.exp(x) if operation == 2 else math.log(x) if operation == 3 else math.sqrt(x)
    if operation > 5 and _level(x, np.rint(x), rounding):
        return float(np.rint(x))
    return abs(x) if operation == 5 else float(np.floor(x) if operation == 6 else np.ceil(x))


@hot
def _binary(operation: int, x: float, y: float, rounding: float) -> float:
    if operation < 2 and _level(x, y if operation else -y, rounding):
        return 0.0
    if 7 <= operation < 13 and _level(x, y, rounding):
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
    program: Floats,
    first: int,
    last: int,
    values: Floats,
    stack: Floats,
    arguments: Floats,
    rounding: float,
) -> float:
    """The value of a span that reads `values`. It may also store a distribution's arguments."""
    top = -1
    for step in range(first, last):
        operation, operand = int(program[step, 0]), program[step, 1]
        if operation <= codes.READ:
            top += 1
            stack[top] = operand if operation == codes.NUMBER else values[int(operand)]
        elif operation == codes.STORE:
            arguments[int(operand)] = stack[top]
            top -= 1
        elif operation == codes.SELECT:
            top -= 2
            if stack[top] == stack[top]:
                stack[top] = stack[top + 1] if stack[top] != 0 else stack[top + 2]
        elif operation < codes.FIRST_BINARY:
            stack[top] = _unary(operation - codes.FIRST_UNARY, stack[top], rounding)
        else:
            top -= 1
            stack[top] = _binary(
                operation - codes.FIRST_BINARY, stack[top], stack[top + 1], rounding
            )
    return float(stack[0])


@hot
def _truth(low: float, high: float) -> tuple[float, float]:
    return 1.0 * (low > 0 or high < 0), 1.0 * (low != 0 or high != 0)


@hot
def _unary_bounds(operation: int, low: float, high: float) -> tuple[float, float]:
    if operation == 0:
        return -high, -low
    if operation == 1:
        low, high = _truth(low, high)
        return 1 - high, 1 - low
    if operation == 5:
        return max(low, -high, 0.0), max(-low, high)
    if operation in (3, 4):
        low, high = max(low, 0.0), max(high, 0.0)
    return _unary(operation, low, 0.0), _unary(operation, high, 0.0)


@hot
def _binary_bounds(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Of a left side between a and b, and a right side between c and d."""
    if operation in (11, 12):
        low, high = _truth(a - d, b - c)
        return (low, high) if operation == 12 else (1 - high, 1 - low)
    if operation > 12:
        (a, b), (c, d) = _truth(a, b), _truth(c, d)
    if operation == 3 and c < 0 <= d:
        return -math.inf, math.inf
    low, high = math.inf, -math.inf
    if operation == 4 and a < 0:
        if c != d or c % 1 != 0:  # then a negative base has no power
            a, b = 0.0, max(b, 0.0)
        elif b >= 0 and c < 0:
            return -math.inf, math.inf
        elif b >= 0:
            low = high = 0.0**c
    # Every operation is now monotonic in each side, so it is extreme at the corners.
    for corner in range(2 if c == d else 4):
        value = _binary(operation, b if corner % 2 else a, d if corner > 1 else c, 0.0)
        if value != value and operation not in (2, 3):
            return -math.inf, math.inf
        value = value if value == value else 0.0
        low, high = min(low, value), max(high, value)
    return low, high


@hot
def bound_program(
    program: Floats, first: int, last: int, least: Floats, most: Floats, stack: Floats
) -> tuple[float, float]:
    """Bounds on the value of a span, where what it reads lies between `least` and `most`."""
    top, low, high = -1, stack[0], stack[1]
    for step in range(first, last):
        operation, operand = int(program[step, 0]), program[step, 1]
        if operation == codes.NUMBER:
            top += 1
            low[top] = high[top] = operand
        elif operation == codes.READ:
            top += 1
            low[top], high[top] = least[int(operand)], most[int(operand)]
        elif operation == codes.SELECT:
            top -= 2
            surely, perhaps = _truth(low[top], high[top])
            one, other = top + (1 if perhaps else 2), top + (1 if surely else 2)
            low[top], high[top] = min(low[one], low[other]), max(high[one], high[other])
        elif operation < codes.FIRST_BINARY:
            low[top], high[top] = _unary_bounds(operation - codes.FIRST_UNARY, low[top], high[top])
        else:
            top -= 1
            low[top], high[top] = _binary_bounds(
                operation - codes.FIRST_BINARY, low[top], high[top], low[top + 1], high[top + 1]
            )
    return low[0], high[0]
