"""Tests of what a fit to lives assumes: that repairs renew, and that the distribution suits."""

from __future__ import annotations

import numpy as np
from scipy import special

from smp.arrays import Floats, sums_by
from smp.fitting.lives.families import FamilyFit, Sample
from smp.formats.tabular.lives import History, Lives
from smp.rounding import NOISE

SIGNIFICANCE = 0.01
_LEAST_FOR_A_TREND = 5  # failures
_LEAST_IN_A_BAND, _MOST_BANDS = 8, 10
_FEW_ENDED = 0.5  # the fitted fraction failed by the greatest age, below which the mean is a guess


def _log_rank_trend(lives: Lives, covariate: Floats) -> float:
    """A normal score, which is positive if lives with a greater covariate are shorter.

    It is the score test of Cox's model (Journal of the Royal Statistical Society B 34, 1972).
    """
    order = np.argsort(lives.lower)
    ages, values, failed = lives.lower[order], covariate[order], ~lives.is_survivor[order]
    values = (values - values.mean()) / (values.std() or 1)
    first = np.searchsorted(ages, ages[failed])
    mean, square = (np.cumsum(values[::-1] ** k)[::-1][first] / (len(ages) - first) for k in (1, 2))
    variance = (square - mean**2).sum()
    return float((values[failed] - mean).sum() / np.sqrt(variance)) if variance > NOISE else 0.0


def trend_test(lives: Lives, history: History | None) -> dict[str, float] | None:
    """Whether lives depend on the running time before them. None if that cannot be tested.

    That time is counted from the unit's first job, and also from its last planned work, in case
    only planned work renews. Bonferroni's rule allows for the two tests.
    """
    if history is None or lives.failures < _LEAST_FOR_A_TREND:
        return None
    covariates = [history.operated, history.operated_since_planned]
    covariates = covariates[:1] if np.array_equal(covariates[0], covariates[1]) else covariates
    score = max((_log_rank_trend(lives, covariate) for covariate in covariates), key=abs)
    p_value = float(2 * len(covariates) * special.ndtr(-abs(score)))
    return {"score": score, "p_value": min(p_value, 1.0)}


def trend_warning(test: dict[str, float] | None) -> str | None:
    if test is None or test["p_value"] >= SIGNIFICANCE:
        return None
    return (
        f"a trend test (p = {test['p_value']:.1g}) says that repairs do not renew: lives get "
        f"{'shorter' if test['score'] > 0 else 'longer'} as a unit's running time grows, so no one "
        "distribution describes them. Model imperfect repair instead: start from 'smp new mine "
        "--from virtual-age', and estimate its parameters with 'smp fit'"
    )


def goodness_of_fit(sample: Sample, fit: FamilyFit) -> float | None:
    """The p-value of observed against expected failures in bands of age, or None if too few.

    This is the chi-square test of Akritas (JASA 83, 1988). It has no place for failures that are
    known only within a range. With estimates from ungrouped ages, a degree of freedom for each
    band makes it conservative.
    """
    (failed, counts), survived, entered, (ranges, _) = sample.condensed.parts
    bands = min(sample.failures // _LEAST_IN_A_BAND, _MOST_BANDS)
    if len(ranges) or bands <= len(fit.inference.point):
        return None
    ages, which = np.unique(failed, return_inverse=True)
    marks = np.arange(1, bands) * sample.failures / bands
    last = np.unique(np.searchsorted(np.cumsum(sums_by(which, counts)), marks))
    last = last[last < len(ages) - 1]
    # The edges lie between the ages, so that rounded ages are not all put on one side of them.
    edges = (ages[last] + ages[last + 1]) / 2
    if sample.condensed.is_condensed:  # whose ages stand for others on both sides of an edge
        (failed, counts), survived, entered, _ = sample.exact.parts
    hazard, size = fit.distribution.cumulative_hazard, len(edges) + 1
    at_edges, expected = np.append(0, hazard(edges)), np.zeros(size)
    observed = sums_by(np.searchsorted(edges, failed), counts, size)
    for sign, (own, weights) in ((1, (failed, counts)), (1, survived), (-1, entered)):
        band = np.searchsorted(edges, own)
        expected += sign * sums_by(band, weights * (hazard(own) - at_edges[band]), size)
        passed = weights.sum() - np.cumsum(sums_by(band, weights, size))
        expected[:-1] += sign * passed[:-1] * np.diff(at_edges)
    return float(special.chdtrc(size, ((observed - expected) ** 2 / expected.clip(NOISE)).sum()))


def extrapolation_warning(lives: Lives, fit: FamilyFit) -> str | None:
    oldest = max(lives.lower.max(), lives.upper.max(initial=0, where=~lives.is_survivor))
    ended = 1 - float(fit.distribution.survival(np.array([oldest]))[0])
    if not 0 < ended < _FEW_ENDED:
        return None
    return (
        f"only {100 * ended:.2g}% of lives end by {oldest:.4g}, the greatest age in the table. The "
        "mean life is an extrapolation, and its interval holds only if the distribution is right"
    )
