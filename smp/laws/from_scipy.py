"""Any non-negative distribution of scipy.stats, as a law."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smp.arrays import Array, Numbers
from smp.errors import ModelError, nearest
from smp.laws.base import Family, Law
from smp.laws.discrete import Whole
from smp.rounding import difference

# A density that is infinite at its upper end has mass closer to that end than a float can
# resolve. This last share of the support is gathered into an atom.
_SLIVER = 1e-9


def scipy_family(name: str) -> Any:
    """The distribution of scipy.stats with this name, in any letter case."""
    import scipy.stats

    kinds = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
    families = {key: item for key, item in vars(scipy.stats).items() if isinstance(item, kinds)}
    if name.lower() not in families:
        raise ModelError(f"SciPy has no distribution '{name}'; {nearest(name, families)}")
    return families[name.lower()]


def scipy_arguments(family: Any) -> tuple[list[str], list[str]]:
    """The required and the optional argument names of a SciPy distribution."""
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
    return shapes, ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    # Probing the far tails makes SciPy warn; the engine checks the total mass for itself.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return function(*arguments)


def scipy_law(name: str, arguments: Mapping[str, float], shift: float) -> Law:
    family = scipy_family(name)
    shapes = {key: value for key, value in arguments.items() if key != "loc"}
    frozen = _quietly(lambda: family(**shapes))
    low, high = map(float, _quietly(frozen.support))
    shift += arguments.get("loc", 0.0)
    if np.isnan(low) or np.isnan(high):
        raise ModelError(f"SciPy rejects these arguments of {name}; see scipy.stats.{name}")
    begin = float(difference(shift, -low))
    if begin < 0:
        raise ModelError(
            f"scipy.{name} can be negative here (from {begin:g}); a time needs a law "
            "on [0, inf), such as scipy.truncnorm in place of scipy.norm"
        )
    kind = ScipyContinuous if hasattr(family, "pdf") else ScipyWhole
    return kind(frozen, low, high, shift=begin)


class ScipyContinuous(Family):
    """Arguments: the frozen distribution and the ends of its support."""

    batches = False

    def __init__(self, *arguments: Any, shift: float) -> None:
        super().__init__(*arguments, shift=shift)
        frozen, low, high = arguments
        self.width = high - low
        # SciPy's own mean is a formula for some laws and a loose quadrature for others.
        self.has_exact_mean = False
        if np.isfinite(high):
            near, nearer = _quietly(frozen.pdf, high - self.width * np.array([1e-9, 1e-12]))
            if nearer > 1.01 * near:
                self.has_atoms = True
                self.width *= 1 - _SLIVER

    def _survival(self, x: Array, *a: Any) -> Numbers:
        tail = np.nan_to_num(np.clip(_quietly(a[0].sf, x + a[1]), 0, 1))
        return np.where(x < self.width - 1e-15 * (self.shift + x), tail, 0.0)

    def _density(self, x: Array, *a: Any) -> Numbers:
        return np.where(x < self.width, _quietly(a[0].pdf, x + a[1]), 0.0)

    def mass(self, time: Array) -> Array:
        frozen, low, _ = self.arguments
        sliver = frozen.sf(low + self.width) if self.has_atoms else 0.0
        return np.where(time == self.shift + self.width, sliver, 0.0)

    def _mean(self, *a: Any) -> Numbers:
        mean = float(_quietly(a[0].mean))
        return np.inf if np.isnan(mean) else mean - a[1]

    def _quantiles(self, inverse: Callable[[float], Any], tails: Array) -> Array:
        values = np.full(len(tails), np.nan)
        for index, tail in enumerate(tails):
            try:
                values[index] = _quietly(inverse, tail)
            except (ArithmeticError, ValueError, RuntimeError):
                continue
        return np.asarray(values - self.arguments[1])

    def _lower(self, tail: Array, *a: Any) -> Numbers:
        return np.nan_to_num(self._quantiles(a[0].ppf, np.maximum(tail, 1e-14)))

    def _upper(self, tail: Array, *a: Any) -> Numbers:
        # Many of SciPy's inverses give out near 1e-16, so deep quantiles are found by doubling.
        bulk = self._quantiles(a[0].isf, tail[tail > 1e-10])
        ladder = np.minimum(bulk[-1] * 2.0 ** np.arange(340), self.width)
        beyond = np.minimum.accumulate(self._survival(ladder, *a))
        deep = np.searchsorted(-beyond, -tail[tail <= 1e-10]).clip(max=len(ladder) - 1)
        return np.concatenate([bulk, ladder[deep]])

    def _smooth_at_zero(self, *a: Any) -> Numbers:
        return False

    def breaks(self, limit: float) -> Array:
        frozen = self.arguments[0]
        corners = {"triang": "c", "trapezoid": "cd"}.get(frozen.dist.name, "")
        shares = [0.0, *(frozen.kwds[key] for key in corners), 1.0]
        ends = np.array([shares]) * self.width if self.width < np.inf else np.zeros((1, 1))
        return np.asarray(self.shift + ends)

    def _sample(self, rng: np.random.Generator, count: int, *a: Any) -> Numbers:
        return a[0].rvs(size=count, random_state=rng) - a[1]


class ScipyWhole(Whole):
    """Arguments: the frozen distribution and the ends of its support."""

    def _survival(self, x: Array, *a: Any) -> Numbers:
        return _quietly(a[0].sf, x + a[1])

    def _point(self, k: Array, *a: Any) -> Numbers:
        return _quietly(a[0].pmf, k + a[1])

    def _last_atom(self) -> float:
        # SciPy may sum the mass function term by term, so far points are never asked for.
        frozen, low, high = self.arguments
        for count in 2.0 ** np.arange(3, 19):
            if count >= high - low:
                return float(high - low)
            if frozen.cdf(low + count) > 0.5 and frozen.pmf(low + count) * count**2 < 1e-30:
                return float(count)
        return 2.0**60

    def _mean(self, *a: Any) -> Numbers:
        mean = float(_quietly(a[0].mean))
        return np.inf if np.isnan(mean) else mean - a[1]

    def _sample(self, rng: np.random.Generator, count: int, *a: Any) -> Numbers:
        return a[0].rvs(size=count, random_state=rng) - a[1]
