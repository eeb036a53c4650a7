"""Fixed delays in a log: which steps they explain, and how often they fired with no row.

A delay has no density, so it adds nothing to the likelihood but the shares that it chooses among.
A test that finds nothing, or a step that stays where it is, needs no row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.errors import ModelError
from smp.expressions.evaluation import Scope
from smp.fitting.replay import Replay
from smp.fitting.sojourns import CENSORED, Move, Stays
from smp.fitting.transitions import KEEP, Timer, Transitions
from smp.model.model import ages_read
from smp.rounding import SHORTEST

_MOST_ROUNDS = 30
_OFF = 0.02  # the share of a delay by which a log may miss it without remark


class Ticks(NamedTuple):
    """A fixed delay over some stays in one state."""

    delay: Floats
    lateness: Floats  # of each stay's end, after the first firing that was due in it
    passed: Floats  # firings before the end
    is_on_time: Mask  # whether one is due at the very end


class Unseen(NamedTuple):
    """Firings that left a unit where it was, along one of these transitions."""

    loops: Move
    stays: Indices
    counts: Floats


def _ticks(replay: Replay, timer: Timer, own: Indices, scope: Scope) -> Ticks:
    slack, delay = replay.stays.slack, replay.distribution(timer, own, scope).mean()
    start, end = (replay.age(timer, own, scope, on_entry) for on_entry in (True, False))
    period = np.maximum(delay, max(slack / 1e6, SHORTEST))

    def in_periods(ages: Floats) -> Numbers:
        whole = np.round(ages / period)
        return np.where(
            (np.abs(ages - whole * period) <= slack) & (whole > 0), whole, ages / period
        )

    first, last = in_periods(start), in_periods(end)
    before = np.where(end - start > slack, np.floor(first), np.ceil(first) - 1).clip(0)
    # A delay that is given an age past its end fires at once.
    is_spent = (end - start <= slack) & (start >= delay) & (timer.clock is not None)
    lateness = np.where(
        is_spent & ~_is_periodic(replay.transitions, timer), 0, end - (before + 1) * delay
    )
    is_on_time = ((last % 1 == 0) & (last > before)) | (np.abs(lateness) <= slack)
    return Ticks(delay + 0 * end, lateness, (np.ceil(last) - 1 - before).clip(0), is_on_time)


def _is_periodic(transitions: Transitions, timer: Timer) -> np.bool_:
    return np.bool_(timer.clock and transitions.model.clocks[timer.clock].every)


def _loops(transitions: Transitions, timer: Timer, state: int) -> Move:
    return tuple(
        own
        for own in transitions.between.get((state, state), ())
        if transitions.timer(own) == timer
    )


def _harmless_loops(transitions: Transitions, timer: Timer, state: int) -> Move:
    """Those that disturb no other clock, so that it does not matter when they were taken."""
    others = [
        c
        for c in transitions.ageing
        if c != timer.clock and transitions.speed(state, c) is not None
    ]
    if any(own.clock is None and own != timer for own in transitions.timers(state)):
        return ()
    return tuple(
        own
        for own in _loops(transitions, timer, state)
        if all(transitions.effect(own, clock) == KEEP for clock in others)
        and not (transitions.all[own].ages or ages_read(transitions.all[own].probability))
    )


def _by_cause(transitions: Transitions, move: Move) -> list[tuple[Timer | None, Move]]:
    """The transitions of each fixed delay, after the others; the highest priority comes last."""
    found: dict[Timer | None, Move] = {}
    for place in move:
        timer = transitions.timer(place)
        cause = timer if timer and timer.is_fixed and not transitions.all[place].is_kernel else None
        found[cause] = (*found.get(cause, ()), place)
    return sorted(found.items(), key=lambda pair: pair[0].priority if pair[0] else -np.inf)


def _left_open(transitions: Transitions, stays: Stays, stay: int, move: Move) -> ModelError:
    words = " or ".join(f"'{transitions.plainest_word(place)}'" for place in move[:6])
    message = (
        "the model has several transitions, which leave its clocks at different ages; say which in "
        f"a column 'event': {words}"
    )
    return ModelError(stays.error_message(stay, message))


def with_causes(transitions: Transitions, stays: Stays, scope: Scope) -> tuple[Replay, list[str]]:
    """Where a step may be a fixed delay's, it is if the delay is due then."""
    causes = {move: _by_cause(transitions, move) for move in stays.by_move}
    moves = list(dict.fromkeys(part for own in causes.values() for _, part in own))
    number, chosen = {move: k for k, move in enumerate(moves)}, np.full(len(stays.rows), CENSORED)
    for move, own in stays.by_move.items():
        chosen[own] = number[causes[move][0][1]]
    guess, open_moves = chosen.copy(), [move for move, own in causes.items() if len(own) > 1]
    for done in range(_MOST_ROUNDS):
        replay, chosen, notes = (
            Replay(transitions, replace(stays, move=chosen, moves=moves)),
            guess + 0,
            [],
        )
        for move in open_moves:
            own = stays.by_move[move]
            for timer, part in causes[move][1:]:
                assert timer is not None
                ticks = _ticks(replay, timer, own, scope)
                # At first the ages are a guess, in which all may look overdue.
                must = done > 0 and not _harmless_loops(transitions, timer, stays.state[own[0]])
                is_due = ticks.is_on_time | (must & (ticks.lateness > 0))
                chosen[own[is_due]] = number[part]
                message = (
                    f"{is_due.sum():,} of {len(own):,} steps were put down to '{timer.name}', "
                    "since it was due then; a column 'event' would say so outright"
                )
                notes.append(str(stays.error_message(own[0], message)))
        if (done or not open_moves) and (chosen == replay.stays.move).all():
            break
    else:
        raise _left_open(transitions, stays, stays.by_move[open_moves[0]][0], open_moves[0])
    for move, own in replay.stays.by_move.items():
        if len(set(map(transitions.aftermath, move))) > 1:
            raise _left_open(transitions, stays, own[0], move)
    return replay, notes


def remark_on_misses(
    replay: Replay, timer: Timer, own: Indices, misses: Floats, delay: Floats
) -> list[str]:
    """Refuse stays that hide firings which matter. Other misses only get a warning."""
    stays, state = replay.stays, int(replay.stays.state[own[0]])
    is_off = ~(np.abs(misses) <= np.maximum(stays.slack, _OFF * delay)) | np.isinf(misses)
    if not is_off.any():
        return []
    first = int(np.argmax(is_off))
    side = "after" if misses[first] > 0 else "before"
    what = f"the stay ends {abs(misses[first]):.6g} {side} '{timer.name}' is due"
    transitions = replay.transitions
    hiding = _loops(transitions, timer, state) and not _harmless_loops(transitions, timer, state)
    for stay in own[misses > delay / 2][: bool(hiding)]:
        message = f"'{timer.name}' must have fired in between; give each of its firings here a row"
        raise ModelError(stays.error_message(stay, message))
    message = (
        f"{what}, and {is_off.sum():,} of {len(own):,} such stays miss it. The log's own times "
        "were used; if the delay was not fixed, give it a distribution"
    )
    return [str(stays.error_message(own[first], message))]


def unseen_firings(replay: Replay, scope: Scope) -> tuple[list[Unseen], list[str]]:
    """With warnings of where the log does not keep to the model's delays."""
    transitions, stays, found, notes = replay.transitions, replay.stays, [], []
    for state, own in stays.by_state.items():
        for timer in () if transitions.is_kernel(state) else transitions.timers(state):
            if not timer.is_fixed or replay.speed(timer, state, scope) == 0:
                continue
            ticks, moves = _ticks(replay, timer, own, scope), stays.move[own]
            its = [
                k
                for k in np.unique(moves)
                if k >= 0 and transitions.timer(stays.moves[k][0]) == timer
            ]
            fired = np.isin(moves, its)
            misses = np.where(fired, ticks.lateness, ticks.lateness.clip(0))
            if (loops := _harmless_loops(transitions, timer, state)) and np.isfinite(
                ticks.delay
            ).all():
                counts = np.where(fired, np.round(misses / ticks.delay).clip(0), ticks.passed)
                misses = (misses - counts * ticks.delay) * fired
                found.append(Unseen(loops, own, counts + (moves == CENSORED) * ticks.is_on_time))
            notes += remark_on_misses(replay, timer, own, misses, ticks.delay)
    return found, notes
