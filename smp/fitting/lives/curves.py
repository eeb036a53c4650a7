"""What the plots of lives show: a nonparametric estimate, the fits, and a confidence band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from smp.fitting.lives.families import FamilyFit
from smp.fitting.nonparametric import observed_in_ranges
from smp.formats.tabular.lives import Lives
from smp.results.lifetimes import LifeCurves

_POINTS, _BAND_POINTS = 300, 25
_WIDEST_BAND = 1e-6  # the least fraction failed, or surviving, at which the band is drawn
_MARGIN = 0.7  # by which the band goes past the data, in logits


def life_curves(title: str, lives: Lives, fits: Sequence[FamilyFit]) -> LifeCurves:
    """`fits` has the best first."""
    best = fits[0].distribution.survival
    seen = observed_in_ranges(lives.entry, lives.lower, lives.upper, lives.count, best)
    fractions = (1 - (seen.before + seen.after) / 2).clip(_WIDEST_BAND, 1 - _WIDEST_BAND)
    span = special.logit([fractions.min(initial=0.1), fractions.max(initial=0.1)])
    levels = special.expit(np.linspace(span[0] - _MARGIN, span[1] + _MARGIN, _BAND_POINTS))
    quantiles, band = fits[0].ages(levels)
    ages = np.linspace(0, 1.05 * seen.oldest, _POINTS)
    curves = {fit.name: fit.distribution.survival(ages) for fit in fits}
    return LifeCurves(title, seen, ages, curves, levels, quantiles, band)
