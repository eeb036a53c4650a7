"""Recognises a likelihood that has no maximum, because a density can be made infinite.

That happens when a shift approaches the shortest life under a shape below 1 (Smith, Biometrika 72,
1985), and when a distribution or one part of a mixture narrows onto an observed time (Kiefer and
Wolfowitz, Annals of Mathematical Statistics 27, 1956). The search then ends on such a spike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import AccuracyError, ModelError, listing
from smp.expressions.evaluation import Scope
from smp.fitting.events import Events
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.maximisation import Surface
from smp.fitting.transforms import Values
from smp.fitting.transitions import Timer

_STEP = 1e-6  # a relative change in an age or a parameter, over which a density should be smooth
_NARROWED = 10.0  # the fall in the log-density over that change in age, on a narrow spike
_POLE = 0.01  # and the fall over that change in a shift, beside an infinite density
_WIDENINGS = 100.0 ** np.outer(np.arange(1, 25), [1, -1]).ravel()  # factors tried on a parameter
_PEAKED = 1e3  # the density times the age, above which an age is under a narrow peak
_FAR_OUT = 40.0  # the logarithm of a value that no log calls for
_STILL_RISING = 0.1  # the gain in log-likelihood over the last factor of e in a parameter's range


def _firings(events: Events, names: Values) -> Iterator[tuple[Timer, Indices]]:
    """Each clock whose distribution is being estimated, with the stays that it may have ended."""
    for (_, move), own in events.endings.items():
        for timer in dict.fromkeys(filter(None, map(events.transitions.timer, move))):
            if not timer.is_fixed and events.replay.behind(timer) & set(names):
                yield timer, own


def _log_density(
    events: Events, timer: Timer, own: Indices, scope: Scope, factor: float = 1.0
) -> Floats:
    ages = events.replay.age(timer, own, scope) * factor
    return events.replay.distribution(timer, own, scope).log_density(ages)


def spike_in(events: Events, values: Values, scope_of: Callable[[Values], Scope]) -> str | None:
    """Why the likelihood grows without bound near these values, or None if it does not."""
    scope = scope_of(values)
    for timer, own in _firings(events, values):
        names = sorted(events.replay.behind(timer) & set(values))
        ages = events.replay.age(timer, own, scope)
        with np.errstate(all="ignore"):
            centre, before, after, further = (
                _log_density(events, timer, own, scope, 1 + k * _STEP) for k in (0, -1, 1, 2)
            )
            fall = np.where((ages > 0) & (centre > -np.inf), centre - np.maximum(before, after), 0)
        if not fall.max() > _POLE:
            continue
        stay = int(np.argmax(fall))
        start = f"it grows without bound as {timer.distribution}"
        # Past a pole the density falls only as a power; past a narrow peak it vanishes.
        if before[stay] < after[stay] - _POLE and further[stay] > after[stay] - _NARROWED:
            for name in names:
                with np.errstate(all="ignore"), suppress(ModelError, AccuracyError):
                    moved = [{**values, name: values[name] * (1 + s)} for s in (-_STEP, _STEP)]
                    sides = [_log_density(events, timer, own, scope_of(v))[stay] for v in moved]
                    if max(sides) < centre[stay] - _POLE and max(sides) > min(sides) + _POLE:
                        return (
                            f"{start} is moved by '{name}' to begin at the observed time "
                            f"{ages[stay]:.6g}, where its density is infinite. Give '{name}' a "
                            "value with --set and leave it out of --estimate"
                        )
        if fall[stay] > _NARROWED:
            cause, remedy = "", "its shape or spread"
            for name, factor in product(names, _WIDENINGS):
                with np.errstate(all="ignore"), suppress(ModelError, AccuracyError):
                    wider = scope_of({**values, name: values[name] * factor})
                    beside = _log_density(events, timer, own, wider, 1 + _STEP)[stay]
                    if np.exp(beside) * ages[stay] > _PEAKED:
                        cause = f" when '{name}' goes to {0 if factor > 1 else np.inf}"
                        remedy = f"'{name}'"
                        break
            return (
                f"{start} narrows onto the observed time {ages[stay]:.6g}{cause}, so the log "
                f"cannot determine {listing(names)}. Give {remedy} a value with --set, and "
                "estimate the rest"
            )
    return None


def runs_off(surface: Surface, place: Floats, names: Sequence[str]) -> str | None:
    """The same, for a likelihood that still rises at the end of a parameter's range."""
    for which in np.flatnonzero(~surface.is_plain & (np.abs(place) > _FAR_OUT)).tolist():
        sign, top = np.sign(place[which]), surface(place)
        back, onward = (surface(surface.moved(place, which, step)) for step in (-sign, sign))
        if top > back + _STILL_RISING and not IMPOSSIBLE < onward < top:
            end = surface.scales[which][int(sign > 0)]
            return (
                f"it grows without bound as '{names[which]}' goes to {end:g}. Check that the log "
                "has stays of some length, or give that parameter a value with --set"
            )
    return None
