"""Fixed delays in a log: which transitions they explain, and how often they fired with no row.

A fixed delay has no density, so it adds nothing to the likelihood but its branching probabilities.
A firing that leaves the state as it is, such as a test that finds nothing, needs no row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.errors import ModelError
from smp.expressions.evaluation import Scope
from smp.fitting.replay import Replay
from smp.fitting.sojourns import CENSORED, Causes, Sojourns
from smp.fitting.transitions import KEEP, EventTimer, Transitions
from smp.model.model import ages_read
from smp.rounding import SHORTEST

_MOST_ROUNDS = 30
_TOLERATED = 0.02  # the fraction of a delay by which a log may miss it without a warning


class _Schedule(NamedTuple):
    """When a fixed delay is due, in each of some sojourns in one state."""

    delay: Floats
    lateness: Floats  # the time from the first firing that was due to the end of the sojourn
    passed: Floats  # the number of firings before the end
    is_on_time: Mask  # whether a firing is due at the very end


class UnloggedFirings(NamedTuple):
    """The number of times that one of these self-loops was taken in each of some sojourns."""

    loops: Causes
    sojourns: Indices
    counts: Floats


def _schedule(replay: Replay, timer: EventTimer, subset: Indices, scope: Scope) -> _Schedule:
    tolerance, delay = replay.sojourns.tolerance, replay.distribution(timer, subset, scope).mean()
    start, end = (replay.age(timer, subset, scope, on_entry) for on_entry in (True, False))
    period = np.maximum(delay, max(tolerance / 1e6, SHORTEST))

    def in_periods(ages: Floats) -> Numbers:
        whole = np.round(ages / period)
        is_whole = (np.abs(ages - whole * period) <= tolerance) & (whole > 0)
        return np.where(is_whole, whole, ages / period)

    first, last = in_periods(start), in_periods(end)
    before = np.where(end - start > tolerance, np.floor(first), np.ceil(first) - 1).clip(0)
    lateness = end - (before + 1) * delay
    if timer.clock is not None and not replay.clocks[timer.clock].every:
        # A delay that is given an age past its end fires at once.
        lateness = np.where((end - start <= tolerance) & (start >= delay), 0, lateness)
    is_on_time = ((last % 1 == 0) & (last > before)) | (np.abs(lateness) <= tolerance)
    return _Schedule(delay + 0 * end, lateness, (np.ceil(last) - 1 - before).clip(0), is_on_time)


def _loops(transitions: Transitions, timer: EventTimer, state: int) -> Causes:
    loops = transitions.between.get((state, state), ())
    return tuple(index for index in loops if transitions.timer(index) == timer)


def _harmless_loops(transitions: Transitions, timer: EventTimer, state: int) -> Causes:
    """A timer's self-loops that disturb no other clock, so that their times do not matter."""
    present = (clock for clock in transitions.ageing if transitions.speed(state, clock) is not None)
    others = [clock for clock in present if clock != timer.clock]
    if any(other.clock is None and other != timer for other in transitions.timers(state)):
        return ()
    return tuple(
        index
        for index in _loops(transitions, timer, state)
        if all(transitions.effect(index, clock) == KEEP for clock in others)
        and not (transitions.all[index].ages or ages_read(transitions.all[index].probability))
    )


def _by_delay(transitions: Transitions, causes: Causes) -> list[tuple[EventTimer | None, Causes]]:
    """The random causes under None, and then those of each fixed delay by rising priority."""
    groups: dict[EventTimer | None, Causes] = {}
    for index in causes:
        timer = transitions.timer(index)
        delay = timer if timer and timer.is_fixed and not transitions.all[index].is_kernel else None
        groups[delay] = (*groups.get(delay, ()), index)
    return sorted(groups.items(), key=lambda pair: pair[0].priority if pair[0] else -np.inf)


def _ambiguous(transitions: Transitions, sojourns: Sojourns, causes: Causes) -> ModelError:
    names = " or ".join(f"'{transitions.distinct_name(index)}'" for index in causes[:6])
    message = "the model has several transitions, which leave its clocks at different ages"
    first = sojourns.by_causes[causes][0]
    return sojourns.error(first, f"{message}; say which in a column 'event': {names}")


def attribute_to_delays(
    transitions: Transitions, sojourns: Sojourns, scope: Scope
) -> tuple[Replay, list[str]]:
    """Take a fixed delay as the cause of each sojourn that it may have ended when it was due.

    The causes decide the ages, and the ages the causes, so this iterates to a fixed point.
    """
    groups = {causes: _by_delay(transitions, causes) for causes in sojourns.by_causes}
    cause_sets = list(dict.fromkeys(part for parts in groups.values() for _, part in parts))
    number = {causes: k for k, causes in enumerate(cause_sets)}
    ending = guess = np.full(len(sojourns.rows), CENSORED)
    for causes, subset in sojourns.by_causes.items():
        guess[subset] = number[groups[causes][0][1]]
    masked = [causes for causes, parts in groups.items() if len(parts) > 1]
    for rounds in range(_MOST_ROUNDS):
        replay = Replay(transitions, replace(sojourns, ending=ending, cause_sets=cause_sets))
        ending, notes = guess.copy(), []
        for causes in masked:
            subset, state = sojourns.by_causes[causes], transitions.sources[causes[0]]
            for timer, part in groups[causes][1:]:
                assert timer is not None
                schedule = _schedule(replay, timer, subset, scope)
                # In the first round the ages are a guess, by which every delay may look overdue.
                must_fire = rounds > 0 and not _harmless_loops(transitions, timer, state)
                is_due = schedule.is_on_time | (must_fire & (schedule.lateness > 0))
                ending[subset[is_due]] = number[part]
                message = (
                    f"{is_due.sum():,} of {len(subset):,} steps were put down to '{timer.name}', "
                    "since it was due then; a column 'event' would say so outright"
                )
                notes.append(str(sojourns.message(subset[0], message)))
        if (rounds or not masked) and (ending == replay.sojourns.ending).all():
            break
    else:
        raise _ambiguous(transitions, sojourns, masked[0])
    for causes in replay.sojourns.by_causes:
        if len(set(map(transitions.effects, causes))) > 1:
            raise _ambiguous(transitions, replay.sojourns, causes)
    return replay, notes


def check_deviations(
    replay: Replay, timer: EventTimer, subset: Indices, deviations: Floats, delay: Floats
) -> list[str]:
    """Warn of sojourns that do not end when a delay is due; refuse any that hide a firing."""
    transitions, sojourns = replay.transitions, replay.sojourns
    allowed, state = np.maximum(sojourns.tolerance, _TOLERATED * delay), sojourns.state[subset[0]]
    is_off = ~(np.abs(deviations) <= allowed) | np.isinf(deviations)
    if not is_off.any():
        return []
    if _loops(transitions, timer, state) and not _harmless_loops(transitions, timer, state):
        message = f"'{timer.name}' must have fired in between; give each of its firings here a row"
        for sojourn in subset[deviations > delay / 2]:
            raise sojourns.error(sojourn, message)
    first = deviations[is_off][0]
    message = (
        f"the sojourn ends {abs(first):.6g} {'after' if first > 0 else 'before'} '{timer.name}' is "
        f"due, and {is_off.sum():,} of {len(subset):,} such sojourns miss it. The log's own times "
        "were used; if the delay was not fixed, give it a distribution"
    )
    return [str(sojourns.message(subset[is_off][0], message))]


def unlogged_firings(replay: Replay, scope: Scope) -> tuple[list[UnloggedFirings], list[str]]:
    """The firings that have no row, and warnings of where the log does not keep to the delays."""
    transitions, sojourns, unlogged, notes = replay.transitions, replay.sojourns, [], []
    timers = [transitions.timer(causes[0]) for causes in sojourns.cause_sets]
    for state, subset in sojourns.by_state.items():
        for timer in () if transitions.is_kernel(state) else transitions.timers(state):
            if not timer.is_fixed or not np.any(replay.speed(timer, state, subset, scope)):
                continue
            delay, lateness, passed, is_on_time = _schedule(replay, timer, subset, scope)
            endings = sojourns.ending[subset]
            fired = np.isin(endings, [k for k, cause in enumerate(timers) if cause == timer])
            deviations = np.where(fired, lateness, lateness.clip(0))
            if (loops := _harmless_loops(transitions, timer, state)) and np.isfinite(delay).all():
                counts = np.where(fired, np.round(deviations / delay).clip(0), passed)
                deviations = (deviations - counts * delay) * fired
                counts += (endings == CENSORED) * is_on_time
                unlogged.append(UnloggedFirings(loops, subset, counts))
            notes += check_deviations(replay, timer, subset, deviations, delay)
    return unlogged, notes
