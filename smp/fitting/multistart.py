"""Where to start climbing: the model's own values may be poor, and there may be several hills."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.maximisation import Surface

_JOLTS, _JOLT = 4, 1.5  # further starts round the best so far, and their spread
_RIVAL = 2.0  # a hill that is less than this below the best is not ruled out at 95%
_APART = 0.5  # in the parameters' units
_RUN_OFF = 20.0  # from its start, past which a parameter is jolted from there instead


def _starts(surface: Surface, home: Floats, pace: float) -> list[Floats]:
    """The model's own values; then each positive parameter as a rate, a pure number or a time."""
    is_positive = np.array(
        [scale.high == np.inf and not scale.is_plain for scale in surface.scales]
    )
    return [home, *(is_positive * sign * np.log(pace) for sign in (-1, 0, 1))]


class Maximum(NamedTuple):
    place: Floats
    rivals: list[Floats]  # other local maxima that are nearly as high
    spike: str | None  # why the likelihood grows without bound elsewhere, if the search met that


def highest(rough: Surface, whole: Surface, home: Floats, pace: float) -> Maximum:
    """The highest local maximum, or else a spike. `rough` may be that of a part of the log."""
    free, jolts = np.arange(len(home)), np.random.default_rng(0).normal(size=(_JOLTS, len(home)))
    tops = [
        rough.summit(rough.scanned(start, free, home), free, home, free)
        for start in _starts(rough, home, pace)
    ]
    for done, jolt in enumerate(jolts):
        best = max(tops, key=rough)
        if done and all(rough.is_level(rough(own), rough(best)) for own in tops):
            break
        start = np.where(np.abs(best - home) < _RUN_OFF, best, home)
        tops.append(
            rough.climbed(rough.moved(start, free, _JOLT * jolt * rough.units(start)), free)
        )
    spikes = [rough.spike_at(place) for place in tops]
    sound = [own for own, spike in zip(tops, spikes) if not spike and rough(own) > IMPOSSIBLE]
    tops, spike = sound or tops, next(filter(None, spikes), None)
    top = max(map(rough, tops))
    best = next(place for place in tops if rough.is_level(rough(place), top))
    if whole is not rough:
        weak = rough.weak(best)
        best = whole.scanned(best, free if whole(best) <= IMPOSSIBLE else weak, home)
        return Maximum(whole.summit(best, free, home, weak), [], None)
    near = [place for place in tops if rough(place) > top - _RIVAL]
    apart = [place for place in near if (np.abs(place - best) > _APART * rough.units(best)).any()]
    # Between two hills lies a valley; along a ridge or a plain there is none.
    rivals = [own for own in apart if rough((own + best) / 2) < rough(own) - _RIVAL / 100]
    return Maximum(best, rivals, spike)
