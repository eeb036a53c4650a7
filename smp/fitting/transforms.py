"""Each parameter's range, found by trying the model, and a scale on which it has no ends."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from smp.errors import ModelError

_LADDER = 10.0 ** np.array([-4, -1, 0, 1, 3, 6])  # times a value's size, at which it is tried
_TOWARDS_END, _AWAY = 1e-9, 1e6  # how the others are moved, to see how much room they can leave
_DIGITS = 5  # of an end
_BISECTIONS = 40
_SIGNED_REACH = 100.0  # past this, a signed parameter is stopped only by overflow
_STUCK = 1e-3  # the relative width of a range that leaves a parameter no room
_INSIDE = 0.1  # of a range, by which a start on its end is moved in

Values = Mapping[str, float]


class Scale(NamedTuple):
    """The logarithm of the distance from one end, the logit between two, or the value itself."""

    low: float
    high: float

    @property
    def is_plain(self) -> bool:
        return self.high - self.low == np.inf and np.isinf(self.low) and np.isinf(self.high)

    @property
    def reach(self) -> float:
        """The furthest place that is told from an end."""
        return 1e100 if self.is_plain else 100.0 if 0 in self and np.inf in np.abs(self) else 30.0

    def value(self, place: float) -> float:
        low, high = self
        with np.errstate(over="ignore"):
            if np.isfinite(high - low):
                return float(low + (high - low) * special.expit(place))
            if np.isfinite(low):
                return float(low + np.exp(place))
            return float(high - np.exp(-place) if np.isfinite(high) else place)

    def place(self, value: float) -> float:
        with np.errstate(divide="ignore"):
            gaps = np.log([value - self.low, self.high - value]) if np.isfinite(value) else None
        if self.is_plain or gaps is None:
            return value
        return float(np.where(np.isfinite(self), gaps, 0) @ [1, -1])

    def slope(self, place: float) -> float:
        value = self.value(place)
        gaps = [gap for gap in (value - self.low, self.high - value) if gap < np.inf]
        return float(np.prod(gaps) / (self.high - self.low if len(gaps) == 2 else 1))

    def inside(self, value: float) -> float:
        width = _INSIDE * (self.high - self.low if self.high - self.low < np.inf else 1)
        return value + width * ((value <= self.low) - (value >= self.high))

    def distribution(self, place: float, sd: float) -> str:
        """That of a value whose place is normal."""
        low, high = self
        if self.is_plain:
            return f"scipy.norm(loc={place:.8g}, scale={sd:.6g})"
        if low == 0 and high == np.inf:
            return f"lognormal(mu={place:.8g}, sigma={sd:.6g})"
        if high == np.inf:
            return f"scipy.lognorm(s={sd:.6g}, loc={low:g}, scale={np.exp(place):.8g})"
        if low == -np.inf:  # as good as no end
            low = high - _AWAY * (high - self.value(place))
            place = Scale(low, high).place(self.value(place))
        ends = f", loc={low!r}, scale={high - low!r}" * ((low, high) != (0, 1))
        return f"scipy.johnsonsb(a={-place / sd:.8g}, b={1 / sd:.8g}{ends})"


def _end(is_valid: Callable[[Values], bool], at: Values, name: str, sign: int) -> float:
    def holds(value: float) -> bool:
        return is_valid({**at, name: value})

    start, size = at[name], abs(at[name]) or 1.0
    good, steps = start, np.unique(np.append(size * _LADDER, _LADDER[size < _LADDER]))
    for bad in (start + sign * steps).tolist():
        if not holds(bad):
            break
        good = bad
    else:
        return sign * np.inf
    if min(good, bad) <= 0 <= max(good, bad):
        near = _TOWARDS_END * min(size, 1.0)
        if not holds(sign * near) and (good == 0 or holds(-sign * near)):
            return 0.0
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return float(f"{good:.{_DIGITS}g}") if abs(good) > size / _AWAY else 0.0


def _scale(is_valid: Callable[[Values], bool], start: Values, name: str) -> Scale:
    """An end that the others can push back, as in p + q <= 1, is put where they leave most room."""
    ends = [_end(is_valid, start, name, sign) for sign in (-1, 1)]
    size = max(abs(start[name]), *(abs(end) for end in ends if np.isfinite(end)), 0.0) or 1.0
    for side, sign in enumerate((-1, 1)):
        at = dict(start)
        for other in (own for own in start if own != name):
            for factor in (_TOWARDS_END, _AWAY) if np.isfinite(ends[side]) else ():
                trial = at | {other: at[other] * factor}
                beyond = trial | {name: ends[side] + sign * size * _STUCK}
                if is_valid(trial) and is_valid(beyond):
                    at, ends[side] = trial, _end(is_valid, trial, name, sign)
                    if factor == _AWAY and abs(ends[side]) > size / _STUCK:
                        ends[side] = sign * np.inf
                    break
    low, high = ends
    if low < -_SIGNED_REACH:
        low, high = -np.inf, high if high < _SIGNED_REACH else np.inf
    return Scale(low, high)


def scales_of(is_valid: Callable[[Values], bool], start: Values) -> tuple[list[Scale], Values]:
    """With starting values that lie inside them."""
    for _ in range(2):  # one parameter on its end, such as a rate of 0, may hide another's
        scales, before = {name: _scale(is_valid, start, name) for name in start}, start
        for name, scale in scales.items():
            value = start[name]
            for share in (1, 1e-3):
                moved = {**start, name: value + share * (scale.inside(value) - value)}
                if is_valid(moved):
                    start = moved
                    break
        if start == before:
            break
    for name, scale in scales.items():
        if scale.high - scale.low <= _STUCK * abs(start[name]):
            raise ModelError(
                f"'{name}' cannot move from {start[name]:g} without making the model invalid. If "
                f"it is a share, write the other as 1 - {name}. If it must be whole, --set each "
                "value in turn and compare the AIC"
            )
    return list(scales.values()), start
