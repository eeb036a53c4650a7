"""Expressions in high-precision decimals, for where the rounding of floats would matter.

Each value is a midpoint with a radius that bounds its error (ball arithmetic: van der Hoeven 2010).
A number of up to 15 digits is taken as typed, with no error. A longer one has been rounded. A sum
that is 0 within its radius is 0, so `1 - 0.85 - 0.15` is 0 and `1 - (1 - 1e-20)` is 1e-20.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, localcontext
from functools import lru_cache
from typing import NamedTuple

from smp.expressions.syntax import Node
from smp.rounding import ROUNDING

# Enough digits to hold the least float beside 1.
_LONG = Context(prec=340, Emax=400, Emin=-800)
_LAST_PLACE = Decimal(10) ** (2 - _LONG.prec)
_FUNCTION_DIGITS = 40  # exp and log would be slow with all of them
_FUNCTION_ERROR = Decimal(10) ** (2 - _FUNCTION_DIGITS)
_FLOAT_ERROR = Decimal(ROUNDING / 2)
MOST_DIGITS_OF_A_FLOAT = 17
_ZERO = Decimal(0)
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS |= {"==": operator.eq, "!=": operator.ne}


class Ball(NamedTuple):
    middle: Decimal
    radius: Decimal = _ZERO


class Precise(float):
    """A float that also carries its high-precision value, as a `ball`."""

    ball: Ball

    @staticmethod
    def of(ball: Ball) -> Precise:
        value = Precise(ball.middle)
        value.ball = ball
        return value


def digits_of(text: str) -> int:
    """The number of significant digits in a numeral."""
    return len(text.lower().partition("e")[0].replace(".", "").strip("+-0"))


def _typed(text: str) -> Ball:
    middle, digits = Decimal(text), digits_of(text)
    if digits <= sys.float_info.dig or middle == middle.to_integral_value():
        return Ball(middle)
    if digits <= MOST_DIGITS_OF_A_FLOAT:
        return Ball(middle, abs(middle) * _FLOAT_ERROR)
    return Ball(middle, Decimal(5).scaleb(middle.adjusted() - digits))


def ball_of(value: float) -> Ball:
    return value.ball if isinstance(value, Precise) else _typed(repr(float(value)))


def identity(value: float) -> float | Ball:
    """A key that tells two values apart, even where they round to the same float."""
    return value.ball if isinstance(value, Precise) else value


def evaluate_in_decimals(node: Node, values: Mapping[str | Node, float]) -> Precise | None:
    """Evaluate in decimals, given the values of names and calls. None if a step is not finite."""
    ball = _worked_out(node, tuple((key, ball_of(value)) for key, value in values.items()))
    return None if ball is None else Precise.of(ball)


@lru_cache(maxsize=2**12)
def _worked_out(node: Node, values: tuple[tuple[str | Node, Ball], ...]) -> Ball | None:
    try:
        with localcontext(_LONG):
            ball = _ball(node, dict(values))
            whole = ball.middle.to_integral_value()
            if abs(ball.middle - whole) <= ball.radius < 1:
                ball = Ball(whole)
    except ArithmeticError:
        return None
    return ball if abs(float(ball.middle)) < float("inf") else None


def _ball(node: Node, values: Mapping[str | Node, Ball]) -> Ball:
    def holds(part: Node) -> bool:
        return _ball(part, values).middle != 0

    kind = node.kind
    if kind == "number":
        return _typed(node.text)
    if kind == "name" or (kind == "call" and node.text not in _FUNCTIONS):
        return values[node.text if kind == "name" else node]
    if kind == "if":
        return _ball(node.parts[1 if holds(node.parts[0]) else 2], values)
    if kind in ("and", "or", "not"):
        truth = (all if kind == "and" else any)(map(holds, node.parts))
        return Ball(Decimal(truth != (kind == "not")))
    parts = [_ball(part, values) for part in node.parts]
    if kind == "compare":
        pairs = zip(node.labels, parts, parts[1:])
        return Ball(Decimal(all(_TESTS[sign](_gap(a, b), _ZERO) for sign, a, b in pairs)))
    if kind == "chain":
        return (_sum if node.labels[0] in "+-" else _product)(parts, node.labels)
    if kind == "negate":
        return Ball(-parts[0].middle, parts[0].radius)
    return _power(*parts) if kind == "power" else _FUNCTIONS[node.text](*parts)


def _sum(terms: list[Ball], signs: tuple[str, ...]) -> Ball:
    """The sum. Where terms cancel the radius is reset too, so that a later small term survives."""
    total, radius = terms[0]
    for sign, term in zip(signs, terms[1:]):
        radius += term.radius + _LAST_PLACE * (abs(total) + abs(term.middle))
        total += term.middle if sign == "+" else -term.middle
        if abs(total) <= radius < Decimal("inf"):
            total = radius = _ZERO
    return Ball(total, radius)


def _gap(left: Ball, right: Ball) -> Decimal:
    if left.middle.is_infinite() or right.middle.is_infinite():
        return left.middle.compare(right.middle)
    return _sum([left, right], ("-",)).middle


def _product(factors: list[Ball], signs: tuple[str, ...]) -> Ball:
    total, radius = factors[0]
    for sign, (middle, error) in zip(signs, factors[1:]):
        if sign == "*":
            total, radius = total * middle, abs(total) * error + abs(middle) * radius
        else:
            total = total / middle
            radius = (radius + abs(total) * error) / abs(middle)
        radius += _LAST_PLACE * abs(total)
    return Ball(total, radius)


def _power(base: Ball, exponent: Ball) -> Ball:
    if not base.middle:
        return Ball(_ZERO**exponent.middle if exponent.middle else Decimal(1))
    whole = exponent.middle.to_integral_value()
    if abs(exponent.middle - whole) <= exponent.radius:
        value = base.middle**whole
        return Ball(value, abs(value) * (abs(whole * base.radius / base.middle) + _LAST_PLACE))
    return _exp(_product([exponent, _log(base)], ("*",)))


def _exp(x: Ball) -> Ball:
    # Near 0 the digits that matter are those of exp(x) - 1.
    more = min(max(-x.middle.adjusted(), 0), _LONG.prec)
    value = _LONG.plus(x.middle.exp(Context(_FUNCTION_DIGITS + more)))
    return Ball(value, value * (x.radius + _FUNCTION_ERROR.scaleb(-more)))


def _log(x: Ball) -> Ball:
    value = x.middle.ln(Context(_FUNCTION_DIGITS))
    return Ball(value, x.radius / x.middle + abs(value) * _FUNCTION_ERROR)


def _rounded(direction: str) -> Callable[[Ball], Ball]:
    def function(x: Ball) -> Ball:
        nearest = x.middle.to_integral_value()
        return Ball(x.middle.to_integral_value(direction) if _gap(x, Ball(nearest)) else nearest)

    return function


_FUNCTIONS: dict[str, Callable[..., Ball]] = {
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: _power(x, Ball(Decimal("0.5"))),
    "abs": lambda x: Ball(abs(x.middle), x.radius),
    "floor": _rounded(ROUND_FLOOR),
    "ceil": _rounded(ROUND_CEILING),
    "min": min,
    "max": max,
}
