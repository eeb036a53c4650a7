"""Recognises a likelihood that has no maximum, because a density can be made infinite.

That happens when a shift approaches the shortest life under a shape below 1 (Smith, Biometrika 72,
1985), and when a distribution or one part of a mixture narrows onto an observed time (Kiefer and
Wolfowitz, Annals of Mathematical Statistics 27, 1956). The search then ends on such a singularity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import AccuracyError, ModelError, listing
from smp.expressions.evaluation import Scope
from smp.fitting.events import Events
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.maximisation import Objective
from smp.fitting.replay import Replay
from smp.fitting.transforms import Values
from smp.fitting.transitions import EventTimer

_STEP = 1e-6  # a relative change in an age or a parameter, over which a density should be smooth
_NARROWED = 10.0  # the fall in the log-density over that change in age, on a narrow peak
_POLE = 0.01  # and the fall over that change in a shift, beside an infinite density
_WIDENINGS = 100.0 ** np.outer(np.arange(1, 25), [1, -1]).ravel()  # factors tried on a parameter
_PEAKED = 1e3  # the density times the age, above which an age is under a narrow peak
_FAR_OUT = 40.0  # the logarithm of a value that no log calls for
_STILL_RISING = 0.1  # the gain in log-likelihood over the last factor of e in a parameter's range

ScopeOf = Callable[[Values], Scope]


def _timer_singularity(
    replay: Replay, timer: EventTimer, subset: Indices, values: Values, scope_of: ScopeOf
) -> str | None:
    """How a timer's density is becoming infinite at the end of one of these sojourns, if it is."""

    def log_density(changed: Values, steps: int = 0) -> Floats:
        """With some parameters changed, and the ages some steps later; NaN if that is invalid."""
        try:
            scope = scope_of({**values, **changed})
            ages = replay.age(timer, subset, scope) * (1 + steps * _STEP)
            return replay.distribution(timer, subset, scope).log_density(ages)
        except (ModelError, AccuracyError):
            return np.full(len(subset), np.nan)

    if timer.is_fixed or not (names := sorted(replay.parameters_of(timer) & set(values))):
        return None
    ages = replay.age(timer, subset, scope_of(values))
    centre, before, after = (log_density({}, steps) for steps in (0, -1, 1))
    fall = np.where((ages > 0) & (centre > -np.inf), centre - np.maximum(before, after), 0)
    if not fall[k := np.argmax(fall)] > _POLE:
        return None
    # Past a pole the density falls only as a power; past a narrow peak it vanishes.
    is_pole = before[k] < after[k] - _POLE and log_density({}, 2)[k] > after[k] - _NARROWED
    for name in names if is_pole else ():
        sides = np.array([log_density({name: values[name] * (1 + s)})[k] for s in (-_STEP, _STEP)])
        if sides.min() + _POLE < sides.max() < centre[k] - _POLE:
            return (
                f"is moved by '{name}' to begin at the observed time {ages[k]:.6g}, where its "
                f"density is infinite. Give '{name}' a value with --set and leave it out of "
                "--estimate"
            )
    if not fall[k] > _NARROWED:
        return None
    cause, culprit = "", "its shape or spread"
    for name, factor in product(names, _WIDENINGS):
        if np.exp(log_density({name: values[name] * factor}, 1)[k]) * ages[k] > _PEAKED:
            cause, culprit = f" when '{name}' goes to {0 if factor > 1 else np.inf}", f"'{name}'"
            break
    return (
        f"narrows onto the observed time {ages[k]:.6g}{cause}, so the log cannot determine "
        f"{listing(names)}. Give {culprit} a value with --set, and estimate the rest"
    )


def singularity_in(events: Events, values: Values, scope_of: ScopeOf) -> str | None:
    """Why the likelihood grows without bound near these values, or None if it does not."""
    for (_, causes), subset in events.endings.items():
        for timer in dict.fromkeys(filter(None, map(events.transitions.timer, causes))):
            with np.errstate(all="ignore"):
                how = _timer_singularity(events.replay, timer, subset, values, scope_of)
            if how:
                return f"it grows without bound as {timer.distribution} {how}"
    return None


def divergence(objective: Objective, point: Floats, names: Sequence[str]) -> str | None:
    """Why the likelihood has no maximum, if it still rises at the end of a parameter's range."""
    for index in np.flatnonzero(~objective.is_untransformed & (np.abs(point) > _FAR_OUT)).tolist():
        sign, value = np.sign(point[index]), objective(point)
        back, onward = (objective(objective.moved(point, index, step)) for step in (-sign, sign))
        if value > back + _STILL_RISING and not IMPOSSIBLE < onward < value:
            end = objective.transforms[index][int(sign > 0)]
            return (
                f"it grows without bound as '{names[index]}' goes to {end:g}. Check that the log "
                "has sojourns of some length, or give that parameter a value with --set"
            )
    return None
