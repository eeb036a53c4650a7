"""A survival function rebuilt from a density, with its relative accuracy kept far into the tail.

Many of SciPy's survival functions are 1 - cdf, which is noise below 1e-16, or a loose quadrature.
Their densities are formulas. So the density is integrated from the right, by Gauss-Legendre
quadrature on panels in log x. The support must be (0, inf), and the tail light or a pure power.

Where a survival function has underflowed, the log density is still accurate. There `far_hazard`
integrates the tail in logarithms, on any support.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from smp.arrays import Floats
from smp.rounding import EPSILON, SHORTEST

Density = Callable[[Floats], Floats]

_NODES, _WEIGHTS = legendre.leggauss(24)
_TO_SERIES = legendre.legvander(_NODES, 23) * _WEIGHTS[:, None] * (np.arange(24) + 0.5)
_RUNGS = 180  # factors of 4 from the bulk: past the 1e100 over which the engine follows a tail
_RUNGS_AT_ONCE = 12  # some densities take milliseconds at each point
_STEADY = 1e-9  # slopes of log density that agree so well show a pure power
_PANEL_ERROR = 1e-13
_STEEPEST = 100.0  # a panel's mass over all that lies beyond it, which bounds the digits lost
_MOST_PANELS, _MOST_ROUNDS = 1500, 45
_MOST_KINKS = 12  # more rough panels than this show noise, which splitting does not cure
_MASS_ERROR = 1e-10  # a table whose mass is further from 1 has missed something


FAR = 460.0  # a cumulative hazard; its survival, 1e-200, is safely above underflow
_SLOPE_STEP = 1e-6  # relative to the age
# The double exponential rule on (0, inf) of Takahasi and Mori (Publications of the RIMS 9, 1974).
_SPACING = 1 / 12
_GRID = _SPACING * np.arange(-46, 31)
_FAR_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_FAR_LOG_WEIGHTS = np.log(_SPACING * np.pi / 2 * np.cosh(_GRID) * _FAR_NODES)


@dataclass
class TailTable:
    edges: Floats  # of the panels, in log x
    beyond: Floats  # the mass past each edge
    series: Floats  # (coefficient, panel): the mass from a point to its panel's end
    power: float  # past the last edge, survival falls as x^-power; inf for a light tail

    def survival(self, x: Floats) -> Floats:
        logs = np.log(np.maximum(x, SHORTEST))
        panel = np.searchsorted(self.edges, logs).clip(1, len(self.edges) - 1) - 1
        low, high = self.edges[panel], self.edges[panel + 1]
        position = (2 * (logs - low) / (high - low) - 1).clip(-1, 1)
        inside = self.beyond[panel + 1] + legendre.legval(position, self.series[:, panel], False)
        return np.where(logs > self.edges[-1], self._power_tail(logs), inside).clip(0, 1)

    def _power_tail(self, logs: Floats) -> Floats:
        past = np.maximum(logs - self.edges[-1], EPSILON)
        return np.asarray(self.beyond[-1] * np.exp(-self.power * past))

    def continued(self, x: Floats, density: Floats) -> Floats:
        """A density, with the table's own power tail where its formula may have overflowed."""
        logs = np.log(np.maximum(x, SHORTEST))
        tail = self.power * self._power_tail(logs) / x if self.power < np.inf else 0.0
        return np.where(logs > self.edges[-1], tail, density)


def _ladder(density: Density, first: float, step: float, least: float) -> tuple[Floats, Floats]:
    """Equally spaced points in log x, with x times the density, until that is negligible."""
    logs = first + step * np.arange(_RUNGS)
    logs, heights = logs[np.abs(logs) < -np.log(SHORTEST)], np.zeros(0)
    while len(heights) < len(logs) and heights.all():
        x = np.exp(logs[len(heights) : len(heights) + _RUNGS_AT_ONCE])
        values = density(x)
        matters = (values > SHORTEST) & (x * values > least)
        heights = np.append(heights, np.where(matters, x * values, 0))
    count = len(heights) if heights.all() else int(heights.argmin()) + 1
    return logs[:count], heights[:count]


def _power_of(logs: Floats, heights: Floats) -> float:
    """The power of x by which the heights of `_ladder` fall at last, or inf if they fall faster."""
    slopes = -np.diff(np.log(heights[heights > 0])) / (logs[-1] - logs[-2] if len(logs) > 1 else 1)
    if len(slopes) < 2 or slopes[-1] <= 0:
        return np.inf
    steady = abs(slopes[-1] - slopes[-2]) < _STEADY * slopes[-1]
    return float(slopes[-1]) if steady or heights.all() else np.inf


def tail_table(density: Density, bulk: Floats) -> TailTable | None:
    """The table for a density with these rising quantiles, or None if it cannot be trusted."""
    if not (np.isfinite(bulk) & (bulk > SHORTEST)).all():
        return None
    below, _ = _ladder(density, np.log(bulk[0]), -np.log(64), EPSILON / 64)
    above, heights = _ladder(density, np.log(bulk[-1]), np.log(4), 0.0)
    power, rest = _power_of(above, heights), 0.0
    if power < np.inf:
        above, rest = above[heights > 0], float(heights[heights > 0][-1]) / power
    edges = np.unique(np.concatenate([below, np.log(bulk), above]))
    low, high, series = edges[:-1], edges[1:], np.zeros((len(edges) - 1, len(_NODES)))
    new = np.ones(len(low), bool)
    for round_number in range(_MOST_ROUNDS + 1):
        half = (high - low)[new, None] / 2
        x = np.exp(low[new, None] + half * (_NODES + 1))
        series[new] = (half * x * density(x)) @ _TO_SERIES
        beyond = np.cumsum(np.append(2 * series[:, 0], rest)[::-1])[::-1]
        steep = beyond[:-1] > _STEEPEST * beyond[1:]
        rough = ~steep & (np.abs(series[:, -2:]).sum(axis=1) > _PANEL_ERROR * beyond[:-1])
        rough = steep if round_number > 2 and rough.sum() > _MOST_KINKS else rough | steep
        rough &= beyond[:-1] > SHORTEST * np.exp(np.maximum(high, 0))
        if not rough.any() or len(low) > _MOST_PANELS or round_number == _MOST_ROUNDS:
            break
        edges = np.sort(np.concatenate([edges, (low + high)[rough] / 2]))
        low, high = edges[:-1], edges[1:]
        series, new = np.repeat(series, 1 + rough, axis=0), np.repeat(rough, 1 + rough)
    if not abs(beyond[0] - 1) < _MASS_ERROR:
        return None
    integrals = -legendre.legint(series.T, lbnd=1)
    return TailTable(edges, beyond / beyond[0], integrals / beyond[0], power)


def far_hazard(log_density: Density, ages: Floats, end: float) -> Floats:
    """-log of the mass between each age and the `end` of the support.

    `log_density` takes a row of ages for each of `ages`.
    """
    ages, room = ages[:, None], end - ages[:, None]
    step = _SLOPE_STEP * np.minimum(ages, room)
    here = log_density(ages)
    slope = (here - log_density(ages + step)) / step
    length = np.fmin(1 / np.abs(slope), np.minimum(ages, room))  # over which the density falls by e
    if end == np.inf:
        offsets, stretch = length * _FAR_NODES, 0.0
    else:
        stretch = -length * _FAR_NODES / room
        offsets = -room * np.expm1(stretch)
    logs = log_density(ages + offsets) + stretch + np.log(length) + _FAR_LOG_WEIGHTS
    hazards = -np.logaddexp.reduce(np.where(logs > -np.inf, logs, -np.inf), axis=1)
    return np.where(here[:, 0] > -np.inf, hazards, np.inf)
