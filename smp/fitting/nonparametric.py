"""Estimates of a survival function that assume no distribution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smp.arrays import Floats, sums_by
from smp.fitting.profile import Z
from smp.results.fit import Observed
from smp.rounding import TINY

_MOST_ITERATIONS = 5000
_MOST_WORK = 10**8  # rows times iterations
_SETTLED = 1e-7  # the greatest change in a probability over one iteration
_NEGLIGIBLE = 1e-3  # of one life's share of the probability
_MOST_STEPS = 2000  # that a plot shows

Survival = Callable[[Floats], Floats]


def kaplan_meier(
    entry: Floats, end: Floats, fired: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """Ages, survival and its 95% band. A life is at risk only from its age at entry.

    Kaplan and Meier, JASA 53, 1958; the band is Greenwood's, on the log-log scale.
    """
    ages, which = np.unique(end[fired > 0], return_inverse=True)
    deaths = sums_by(which, (fired * counts)[fired > 0])

    def count_before(times: Floats) -> Floats:
        return np.cumsum(sums_by(np.searchsorted(ages, times, "right"), counts, len(ages) + 1))[:-1]

    at_risk = count_before(np.where(entry < end, entry, np.nextafter(end, -1))) - count_before(end)
    with np.errstate(all="ignore"):
        survival = np.cumprod(1 - deaths / at_risk)
        spread = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths)))) / -np.log(survival)
        band = survival ** np.exp(Z * np.outer([1, -1], spread))
    return ages, survival, np.nan_to_num(band)


def turnbull(
    entry: Floats, lower: Floats, upper: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """The ranges of age that hold the mass, as their starts and ends, and the survival after each.

    Each life ended in (lower, upper], or at that age if the two are equal. This is the
    self-consistent estimate of Turnbull (Journal of the Royal Statistical Society B 38, 1976),
    with Frydman's ranges for late entry (the same journal, 56, 1994).
    """
    lower = np.where(lower == upper, np.nextafter(lower, -1), lower)
    rows, which = np.unique([np.minimum(entry, lower), lower, upper], axis=1, return_inverse=True)
    (entry, lower, upper), counts = rows, sums_by(which.ravel(), counts)
    opens, closes = np.unique(lower), np.unique(np.append(upper, entry))
    following = closes[np.searchsorted(closes, opens, "right")]
    is_innermost = np.append(opens[1:], np.inf) >= following
    starts, ends = opens[is_innermost], following[is_innermost]
    seen, first = np.searchsorted(starts, [entry, lower])
    last, size = np.asarray(np.searchsorted(ends, upper, "right")), len(starts) + 1
    mass = np.full(len(starts), 1 / len(starts))
    for _ in range(min(_MOST_ITERATIONS, _MOST_WORK // len(counts))):
        beyond = np.append(np.cumsum(mass[::-1])[::-1], 0)
        inside = counts / (beyond[first] - beyond[last] + TINY)
        # Each late entry stands for others that ended before they could be seen.
        unseen = counts / (beyond[seen] + TINY)
        steps = sums_by(first, inside, size) - sums_by(last, inside, size)
        factors = np.cumsum(steps - sums_by(seen, unseen, size))[:-1] + unseen.sum()
        before, mass = mass, mass * factors.clip(0)
        mass /= mass.sum()
        if np.abs(mass - before).max() < _SETTLED:
            break
    kept = (mass > _NEGLIGIBLE / counts.sum()) & (ends < np.inf)
    return starts[kept], ends[kept], (1 - np.cumsum(mass)).clip(0)[kept]


def _observed(
    name: str, steps: list[Floats], first: float, oldest: float, fitted: Survival
) -> Observed:
    """If no life is seen from age 0, the estimate starts on the `fitted` curve at the least age."""
    starts, ends, after, *band = steps
    at_first = float(fitted(np.array([first]))[0]) if first else 1.0
    kept = np.unique(np.linspace(0, len(ends) - 1, min(len(ends), _MOST_STEPS)).astype(int))
    levels = at_first * np.array([np.append(1, after)[:-1], after, *band])[:, kept]
    ranges, limits = (starts[kept], ends[kept]), levels[2:] if band else None
    oldest = max(oldest, ends.max(initial=0))
    return Observed(name, (first, at_first), *ranges, levels[0], levels[1], limits, oldest)


def observed_at_ages(
    entry: Floats, end: Floats, fired: Floats, counts: Floats, fitted: Survival
) -> Observed:
    """`fired` is the probability that each life ended at its `end`, and was not censored."""
    ages, survival, band = kaplan_meier(entry, end, fired, counts)
    return _observed("Kaplan-Meier", [ages, ages, survival, *band], entry.min(), end.max(), fitted)


def observed_in_ranges(
    entry: Floats, lower: Floats, upper: Floats, counts: Floats, fitted: Survival
) -> Observed:
    if ((lower == upper) | (upper == np.inf)).all():
        return observed_at_ages(entry, lower, 1.0 * (lower == upper), counts, fitted)
    steps = turnbull(entry, lower, upper, counts)
    return _observed("Turnbull", list(steps), entry.min(), lower.max(), fitted)
