"""Laws made of atoms: fixed delays, observed values, and laws on the whole numbers."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Array, Numbers
from smp.errors import NotExactError
from smp.laws.base import Family, Law, Outline
from smp.rounding import SAME_INSTANT, TINY

MOST_ATOMS = 200_000
# The tail that is left out, if that takes no more than so many atoms.
_CUTS = ((TINY, 500), (1e-60, 5000), (1e-18, np.inf))
_MOST_TERMS = 1e6  # of a mean that are summed one by one


def _outline_to(end: Numbers) -> Outline:
    ends = np.reshape(end, -1)
    nothing = np.zeros((len(ends), 0))
    return Outline(nothing, nothing, ends, ends)


class Never(Law):
    """A clock that does not fire."""

    has_density = False

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return np.ones(np.broadcast(anchor, offset).shape)

    def mean(self) -> float:
        return np.inf

    def breaks(self, limit: float) -> Array:
        return np.zeros((1, 0))

    def outline(self) -> Outline:
        return _outline_to(np.inf)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.full(count, np.inf)

    def rate(self) -> float:
        return 0.0


class Deterministic(Family):
    """No arguments: the delay is the shift."""

    has_atoms = True
    has_density = False

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return np.where(self._aligned(anchor, offset)[0] < -SAME_INSTANT * anchor, 1.0, 0.0)

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return Law.density(self, anchor, offset)

    def mass(self, time: Array) -> Array:
        return np.where(np.abs(self._aligned(time, 0.0)[0]) <= SAME_INSTANT * time, 1.0, 0.0)

    def is_instant(self) -> bool:
        return bool(self.shift == 0)

    def mean(self) -> Numbers:
        return self.shift

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return 0 * tail

    def outline(self) -> Outline:
        return _outline_to(self.shift)


class Empirical(Law):
    """Each of some values, equally often."""

    has_atoms = True
    has_density = False

    def __init__(self, values: Array) -> None:
        self.values = np.sort(values)

    def _count_to(self, time: Numbers) -> Numbers:
        return np.searchsorted(self.values, time * (1 + SAME_INSTANT), "right")

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return np.asarray((len(self.values) - self._count_to(anchor + offset)) / len(self.values))

    def mass(self, time: Array) -> Array:
        before = np.searchsorted(self.values, time * (1 - SAME_INSTANT), "left")
        return np.asarray((self._count_to(time) - before) / len(self.values))

    def mean(self) -> float:
        return float(self.values.mean())

    def breaks(self, limit: float) -> Array:
        return np.unique(self.values)[None]

    def outline(self) -> Outline:
        return _outline_to(self.values[-1])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.choice(self.values, count)


class Whole(Family):
    """A law on 0, 1, 2, ...; subclasses give P(X > k) and P(X = k) at whole k."""

    batches = False
    has_atoms = True
    has_density = False

    def _point(self, k: Array, *a: Numbers) -> Numbers:
        raise NotImplementedError

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        k = np.floor(self._aligned(anchor, offset)[0] + SAME_INSTANT * anchor)
        with np.errstate(all="ignore"):
            return np.where(k >= 0, self._survival(np.maximum(k, 0), *self.arguments), 1.0)

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return Law.density(self, anchor, offset)

    def mass(self, time: Array) -> Array:
        k = np.round(time - self.shift)
        on_atom = (k >= 0) & (np.abs(time - self.shift - k) <= SAME_INSTANT * time)
        with np.errstate(all="ignore"):
            return np.where(on_atom, self._point(np.maximum(k, 0), *self.arguments), 0.0)

    def _last_atom(self) -> float:
        """Where the law is cut off: deep in the tail if that is near, else where it is spent."""
        counts = np.unique(np.floor(2 ** np.arange(0, 60, 0.25)))
        tails = self.survival(counts + self.shift)
        for floor, most in _CUTS:
            spent = counts[tails * counts <= floor]
            if len(spent) and spent[0] <= most:
                return float(spent[0])
        return float(counts[-1])

    def breaks(self, limit: float) -> Array:
        count = min(self._last_atom(), limit - self.shift + 1)
        if count > MOST_ATOMS:
            raise NotExactError(
                f"a law on whole numbers spreads over more than {MOST_ATOMS:,} steps, too many "
                "to race exactly; use a longer time step or a continuous law"
            )
        return np.asarray(self.shift + np.arange(max(count, 0) + 1))[None]

    def outline(self) -> Outline:
        return _outline_to(self.shift + self._last_atom())


class NegativeBinomial(Whole):
    """Failures before a number of successes. Arguments: successes, p."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return special.betaincc(a[0], x + 1, a[1])

    def _point(self, k: Array, *a: Numbers) -> Numbers:
        powers = a[0] * np.log(a[1]) + special.xlog1py(k, -a[1])
        return np.exp(powers - special.betaln(a[0], k + 1)) / (a[0] + k)

    def _mean(self, *a: Numbers) -> Numbers:
        return a[0] * (1 - a[1]) / a[1]

    def _sample(self, rng: np.random.Generator, count: int, *a: Numbers) -> Numbers:
        return rng.negative_binomial(a[0], a[1], count)


class DiscreteWeibull(Whole):
    """P(X > k) = exp(-decay k^shape). Arguments: decay, shape."""

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return np.exp(-a[0] * x ** a[1])

    def _point(self, k: Array, *a: Numbers) -> Numbers:
        before = np.maximum(k - 1, 0) ** a[1]
        return np.exp(-a[0] * before) * -np.expm1(-a[0] * (k ** a[1] - before))

    def _mean(self, *a: Numbers) -> Numbers:
        # The first terms one by one; Euler and Maclaurin's formula for a long tail.
        decay, shape = a
        cut = np.float64(min(self._last_atom(), _MOST_TERMS))
        hazard = decay * cut**shape
        total = self._survival(np.arange(cut), *a).sum()
        if hazard < 700:
            scale = np.exp(special.gammaln(1 + 1 / shape) - np.log(decay) / shape)
            total += scale * special.gammaincc(1 / shape, hazard)
            total += np.exp(-hazard) * (1 / 2 + shape * hazard / (12 * cut))
        return total

    def _upper(self, tail: Array, *a: Numbers) -> Numbers:
        return np.floor((-np.log(tail) / a[0]) ** (1 / a[1])) + 1
