"""The normal distribution, cut off at 0."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family
from smp.distributions.domains import FINITE, LENGTH
from smp.distributions.families.deterministic import DeterministicDistribution, or_limit

_ROOT_OF_TWO_PI = np.sqrt(2 * np.pi)
_WORTH_A_WARNING = 0.01  # the probability below 0


class NormalDistribution(Family):
    """A normal time, given that it is positive. `mean` and `sd` are those before the cut."""

    forms = ({"mean": LENGTH, "sd": FINITE},)

    @classmethod
    def of(cls, shift: Numbers, mean: Numbers, sd: Numbers) -> Distribution:
        if np.all((sd == 0) & (mean < np.inf)):
            return DeterministicDistribution(shift=shift + mean)
        return or_limit(mean + sd, shift, cls(mean, sd, shift=shift))

    def _survival(self, x: Floats, mean: Numbers, sd: Numbers) -> Numbers:
        return special.ndtr((mean - x) / sd) / special.ndtr(mean / sd)

    def _cumulative_hazard(self, x: Floats, mean: Numbers, sd: Numbers) -> Numbers:
        return special.log_ndtr(mean / sd) - special.log_ndtr((mean - x) / sd)

    def _log_density(self, x: Floats, mean: Numbers, sd: Numbers) -> Numbers:
        normalizer = sd * _ROOT_OF_TWO_PI * special.ndtr(mean / sd)
        return -0.5 * ((x - mean) / sd) ** 2 - np.log(normalizer)

    def _mean(self, mean: Numbers, sd: Numbers) -> Numbers:
        return mean + sd**2 * self._density(0 * mean, mean, sd)

    def _quantile(self, tail: Floats, mean: Numbers, sd: Numbers) -> Numbers:
        return np.maximum(mean + sd * special.ndtri(tail), 0)

    def _inverse_survival(self, tail: Floats, mean: Numbers, sd: Numbers) -> Numbers:
        return mean - sd * special.ndtri(tail * special.ndtr(mean / sd))

    def _smooth_at_zero(self, mean: Numbers, sd: Numbers) -> Numbers:
        return mean < 4 * sd  # else the left tail needs panels of its own

    def warning(self) -> str | None:
        mean, sd = self.arguments
        removed = float(special.ndtr(-mean / sd))
        if removed <= _WORTH_A_WARNING:
            return None
        return (
            f"{removed:.1%} of this normal distribution lies below 0 and is cut off, which makes "
            f"its mean {float(self.mean()):.4g}; a gamma or lognormal distribution needs no cut"
        )
