"""Maximisation from several starting points: the model's values may be poor, and maxima many."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.maximisation import Objective, as_high

_RESTARTS, _RESTART_SD = 4, 1.5  # random starts about the best point so far, and their spread
_RIVAL = 2.0  # a local maximum that is less than this below the best is not ruled out at 95%
_DISTINCT = 0.5  # the least distance between two maxima, in the parameters' scales
_DIVERGED = 20.0  # a parameter that has moved this far is restarted about its starting value


def global_maximum(
    sample: Objective, full: Objective, time_scale: float
) -> tuple[Floats, list[Floats], str | None]:
    """The highest local maximum, or else a singularity. `sample` may be that of a part of the log.

    Also returns the other local maxima that are nearly as high, and why the likelihood grows
    without bound somewhere, if the search met such a point.
    """
    start, free = sample.start, sample.all
    # After the model's own values, each positive parameter is tried as a rate, a number and a time.
    is_positive = np.array([t.high == np.inf and not t.is_identity for t in sample.transforms])
    starts = [start, *(is_positive * sign * np.log(time_scale) for sign in (-1, 0, 1))]
    maxima = [sample.maximum(sample.scan(point, free), free) for point in starts]
    for done, noise in enumerate(np.random.default_rng(0).normal(size=(_RESTARTS, len(start)))):
        best = max(maxima, key=sample)
        if done and all(as_high(sample(point), sample(best)) for point in maxima):
            break
        centre = np.where(np.abs(best - start) < _DIVERGED, best, start)
        restart = sample.moved(centre, free, _RESTART_SD * noise * sample.scales(centre))
        maxima.append(sample.local_maximum(restart, free))
    reasons = [sample.singularity_at(point) for point in maxima]
    regular = [x for x, reason in zip(maxima, reasons) if not reason and sample(x) > IMPOSSIBLE]
    maxima = regular or maxima
    highest = max(map(sample, maxima))
    best = next(point for point in maxima if as_high(sample(point), highest))
    if full is not sample:
        weak = sample.poorly_determined(best)
        best = full.scan(best, free if full(best) <= IMPOSSIBLE else weak)
        return full.maximum(best, weak), [], None
    near = [point for point in maxima if sample(point) > highest - _RIVAL]
    distinct = [x for x in near if (np.abs(x - best) > _DISTINCT * sample.scales(best)).any()]
    # The likelihood dips between two maxima, which it does not along a ridge or a plateau.
    rivals = [x for x in distinct if sample((x + best) / 2) < sample(x) - _RIVAL / 100]
    return best, rivals, next(filter(None, reasons), None)
