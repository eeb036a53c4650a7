"""Laws with a density. Each is a few formulas, written to keep their digits far into the tails."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from smp.arrays import Array, Numbers
from smp.laws.base import Family, Outline, column
from smp.linalg.exponential import stirling_gap

_MOST_STAGES = 10_000


class Exponential(Family):
    """Argument: rate."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return np.exp(-a[0] * x)

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return a[0] * np.exp(-a[0] * x)

    def _mean(self, *a: Numbers) -> Numbers:
        return 1 / a[0]

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return -np.log(tail) / a[0]

    def rate(self) -> float | None:
        return None if self.shift else float(self.arguments[0])

    def phases(self) -> tuple[Array, Array, Array] | None:
        return None if self.shift else _stages(1, self.arguments[0])


def _stages(count: int, rate: float) -> tuple[Array, Array, Array]:
    ends = np.zeros(count)
    ends[0] = 1
    return ends, rate * np.eye(count, k=1), rate * ends[::-1]


class Weibull(Family):
    """Arguments: shape, scale."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return np.exp(-((x / a[1]) ** a[0]))

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        hazard = (x / a[1]) ** a[0]
        return a[0] * hazard / x * np.exp(-hazard)

    def _mean(self, *a: Numbers) -> Numbers:
        return a[1] * special.gamma(1 + 1 / a[0])

    def _lower(self, tail: Array, *a: Numbers) -> Numbers:
        return a[1] * tail ** (1 / a[0])

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[1] * (-np.log(tail)) ** (1 / a[0])

    def _smooth_at_zero(self, *a: Numbers) -> Numbers:
        return a[0] % 1 == 0

    def rate(self) -> float | None:
        shape, scale = self.arguments
        return float(1 / scale) if shape == 1 and not self.shift else None

    def phases(self) -> tuple[Array, Array, Array] | None:
        rate = self.rate()
        return _stages(1, rate) if rate else None


class Gamma(Weibull):
    """Arguments: shape, scale. Like a Weibull it is a power near 0, and memoryless at shape 1."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return special.gammaincc(a[0], x / a[1])

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        # Centred on the mean, since the textbook form cancels when the shape is large.
        shape, ratio = a[0], x / (a[0] * a[1])
        return np.exp(shape * (np.log(ratio) - (ratio - 1)) - stirling_gap(shape)) / x

    def _mean(self, *a: Numbers) -> Numbers:
        return a[0] * a[1]

    def _lower(self, tail: Array, *a: Numbers) -> Numbers:
        return a[1] * special.gammaincinv(a[0], tail)

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[1] * special.gammainccinv(a[0], tail)

    def _sample(self, rng: np.random.Generator, count: int, *a: Numbers) -> Numbers:
        return rng.gamma(a[0], a[1], count)

    def phases(self) -> tuple[Array, Array, Array] | None:
        shape, scale = self.arguments
        if self.shift or shape % 1 or shape > _MOST_STAGES:
            return None
        return _stages(int(shape), 1 / scale)


class Lognormal(Family):
    """Arguments: median, sigma."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return special.ndtr(-np.log(x / a[0]) / a[1])

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return np.exp(-0.5 * (np.log(x / a[0]) / a[1]) ** 2) / (x * (a[1] * np.sqrt(2 * np.pi)))

    def _mean(self, *a: Numbers) -> Numbers:
        return a[0] * np.exp(a[1] ** 2 / 2)

    def _lower(self, tail: Array, *a: Numbers) -> Numbers:
        return a[0] * np.exp(a[1] * special.ndtri(tail))

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[0] * np.exp(-a[1] * special.ndtri(tail))

    def _smooth_at_zero(self, *a: Numbers) -> Numbers:
        return False


class InverseGaussian(Family):
    """Arguments: mean, shape."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        root = np.sqrt(a[1] / (2 * x))
        below, above = root * (x / a[0] - 1), root * (x / a[0] + 1)
        near, far = special.erfcx(np.abs(below)), special.erfcx(above)
        scale = 0.5 * np.exp(-(below**2))
        return np.where(below > 0, scale * (near - far), 1 - scale * (near + far))

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return np.sqrt(a[1] / (2 * np.pi * x)) / x * np.exp(-a[1] / (2 * x) * (x / a[0] - 1) ** 2)

    def _mean(self, *a: Numbers) -> Numbers:
        return a[0]

    def _stretch(self, tail: Array, *a: Numbers) -> Numbers:
        half = -special.ndtri(tail) * np.sqrt(a[0] / a[1]) / 2
        return (half + np.sqrt(half**2 + 1)) ** 2

    def _lower(self, tail: Array, *a: Numbers) -> Numbers:
        return a[0] / self._stretch(tail, *a)

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[0] * self._stretch(tail, *a)

    def _smooth_at_zero(self, *a: Numbers) -> Numbers:
        return False

    def _sample(self, rng: np.random.Generator, count: int, *a: Numbers) -> Numbers:
        return rng.wald(a[0], a[1], count)


class Uniform(Family):
    """Argument: width. The lower end is the shift."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return np.maximum((a[0] - x) / a[0], 0.0)

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return (x < a[0]) / a[0]

    def _mean(self, *a: Numbers) -> Numbers:
        return a[0] / 2

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[0] * (1 - tail)

    def breaks(self, limit: float) -> Array:
        return np.asarray(column(self.shift, 2) + column(self.arguments[0], 2) * np.array([[0, 1]]))

    @cached_property
    def _outline(self) -> Outline:
        ends = self.breaks(np.inf)
        return Outline(ends[:, :0], ends[:, :0], ends[:, 1], ends[:, 1])


class Lomax(Family):
    """Arguments: shape, scale."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return np.exp(-a[0] * np.log1p(x / a[1]))

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return a[0] / (a[1] + x) * self._survival(x, *a)

    def _mean(self, *a: Numbers) -> Numbers:
        return a[1] / np.maximum(a[0] - 1, 0.0)

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return a[1] * np.expm1(-np.log(tail) / a[0])


class Downton(Family):
    """Y given X in Downton's bivariate exponential: a scaled noncentral chi-square on 2 degrees.

    Arguments: pull (rate_x * correlation * x), rate_y.
    """

    def _bessel(self, x: Array, *a: Numbers) -> Numbers:
        left, right = np.sqrt(a[0]), np.sqrt(a[1] * x)
        return np.exp(-((left - right) ** 2)) * special.i0e(2 * left * right)

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        # Marcum's Q by its symmetry relation, which adds where 1 - cdf would subtract.
        swapped = special.chndtr(2 * a[0], 2, 2 * a[1] * np.maximum(x, 0.0))
        return np.nan_to_num(swapped) + self._bessel(x, *a)

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return a[1] * self._bessel(x, *a)

    def _mean(self, *a: Numbers) -> Numbers:
        return (1 + a[0]) / a[1]

    def _lower(self, tail: Array, *a: Numbers) -> Numbers:
        return np.maximum(np.sqrt(a[0]) - np.sqrt(-np.log(tail)), 0.0) ** 2 / a[1]

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return (np.sqrt(a[0]) + np.sqrt(-np.log(tail))) ** 2 / a[1]

    def _sample(self, rng: np.random.Generator, count: int, *a: Numbers) -> Numbers:
        return rng.gamma(1 + rng.poisson(a[0], count), 1 / a[1])
