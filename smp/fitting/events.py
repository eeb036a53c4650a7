"""The likelihood of a log of every entry to a state.

It is that of a counting process (Andersen, Borgan, Gill and Keiding, Statistical Models Based on
Counting Processes, 1993): each clock's survival over the ages that it went through, times the
hazard of each step that was taken.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial, reduce

import numpy as np
from scipy import special

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.fitting.fixed_delays import Unseen, remark_on_misses, unseen_firings
from smp.fitting.hazards import Part, either, firing, hazard_before, integrals, on_atoms
from smp.fitting.likelihood import Term, guards_of
from smp.fitting.replay import Replay, Runs, amount
from smp.fitting.sojourns import CENSORED, Move
from smp.fitting.transitions import KEEP, Timer, names_in
from smp.model.model import ages_read, initial_shares
from smp.statespace.space import checked_share

_FAR_TAIL = 1e12  # a cumulative hazard past which density over survival is lost in rounding


class Events:
    def __init__(self, replay: Replay, scope: Scope) -> None:
        self.replay, self.transitions, self.stays = replay, replay.transitions, replay.stays
        self.unseen, self.notes = unseen_firings(replay, scope)
        racing = [state for state in self.stays.by_state if not self.transitions.is_kernel(state)]
        timers = dict.fromkeys(
            timer for state in racing for timer in self.transitions.timers(state)
        )
        self.runs = {timer: replay.runs(timer) for timer in timers if not timer.is_fixed}
        self.runs = {timer: runs for timer, runs in self.runs.items() if len(runs.first)}
        leaving = (place for state in racing for place in self.transitions.leaving[state])
        self.rates = [place for place in leaving if self.transitions.all[place].rate]
        self.endings = dict(self._endings())
        for (state, move), own in self.endings.items():
            if self.transitions.is_kernel(state):
                self._remark_on_holding(state, move, own, scope)
        self.instants = {key: self._instants(*key, scope) for key in self.endings}
        self._remark_on_instants()

    def _instants(self, state: int, move: Move, scope: Scope) -> Mask:
        """Which of these stays have no length, and end by a hazard that may be 0 or infinite."""
        own = self.endings[state, move]
        is_empty, is_new = self.stays.length[own] == 0, np.zeros(len(own), bool)
        for place in move if is_empty.any() else ():
            timer = self.transitions.timer(place)
            if timer is None:
                for clock in ages_read(self.weight_of(place)):
                    is_new |= self.replay.ages(clock, scope)[1][own] == 0
            elif not (timer.is_fixed or timer.is_memoryless):
                if self.replay.distribution(timer, own, scope).mass(np.zeros(len(own))).any():
                    return np.zeros(len(own), bool)
                is_new |= self.replay.age(timer, own, scope) == 0
        return np.asarray(is_empty & is_new)

    def _remark_on_instants(self) -> None:
        every = sorted(s for key, own in self.instants.items() for s in self.endings[key][own])
        for stay in every[:1]:
            message = (
                f"no time passes. Such stays ({len(every):,} in all) were taken to be shorter than "
                f"{self.stays.resolution:.4g}, the resolution of the log. If a row is a mistake, "
                "remove it; finer times would give better estimates"
            )
            self.notes.append(str(self.stays.error_message(stay, message)))

    def _endings(self) -> Iterator[tuple[tuple[int, Move], Indices]]:
        """The stays of each move; and with no move, those cut short in a holding time."""
        for move, own in self.stays.by_move.items():
            yield (int(self.stays.state[own[0]]), move), own
        for state, own in self.stays.by_state.items():
            if self.transitions.is_kernel(state) and len(
                own := own[self.stays.move[own] == CENSORED]
            ):
                yield (state, ()), own

    def weight_of(self, place: int) -> str:
        transition = self.transitions.all[place]
        return (
            "*".join(f"({text})" for text in (transition.rate, transition.probability) if text)
            or "1"
        )

    def survival(self, timer: Timer, runs: Runs, scope: Scope) -> Floats:
        distribution, slack = self.replay.distribution(timer, runs.last, scope), self.stays.slack
        entry = on_atoms(
            distribution, self.replay.age(timer, runs.first, scope, on_entry=True), slack
        )
        end = on_atoms(distribution, self.replay.age(timer, runs.last, scope), slack)
        logs = -hazard_before(distribution, end)
        if distribution.has_atoms:
            is_cut = (self.stays.move[runs.last] == CENSORED) & (end > 0)
            logs = np.where(is_cut, -distribution.cumulative_hazard(end), logs)
        if entry.any():
            logs = logs + np.where(entry > 0, distribution.cumulative_hazard(entry), 0)
        return np.where((end > entry) | (entry == 0), logs, 0)

    def hazard_spent(self, place: int, scope: Scope) -> Numbers:
        """The integral of a rate over the stays in its state: by stay, if it varies."""
        state, text = (
            self.transitions.number[self.transitions.all[place].source],
            self.weight_of(place),
        )
        own, replay = self.stays.by_state[state], self.replay
        if not (read := ages_read(text)):
            return evaluation.number(text, scope) * self._exposure[state]
        lengths = self.stays.length[own]
        starts = {clock: replay.ages(clock, scope)[0][own] for clock in read}
        ends = None
        if len(read) == 1 and (speed := replay.speeds(read[0], scope)[state]):
            # Each stretch of ages is integrated once, however many stays went through it.
            both = np.array([starts[read[0]], starts[read[0]] + speed * lengths])
            cuts, ends = np.unique(both.ravel(), return_inverse=True)
            starts, lengths = {read[0]: cuts[:-1]}, np.diff(cuts) / speed
            lengths *= np.cumsum(np.bincount(ends, np.repeat([1, -1], len(own))))[:-1] > 0

        found = self._integrated(text, state, starts, lengths, scope)
        if ends is None:
            return found
        before, after = np.append(0, np.cumsum(found))[ends].reshape(2, -1)
        return after - before

    def _integrated(
        self, text: str, state: int, starts: dict[str, Floats], lengths: Floats, scope: Scope
    ) -> Floats:
        """A rate over stays in one state, at whose start the clocks have the ages in `starts`."""
        speeds = {clock: self.replay.speeds(clock, scope)[state] for clock in starts}

        def rate(some: Indices, times: Floats) -> Floats:
            ages = {c: starts[c][some] + speeds[c] * times for c in starts}
            shown = {c: self.replay.shown(c, age, scope) for c, age in ages.items()}
            return np.asarray(amount(text, scope, shown))

        return integrals(rate, lengths)

    @cached_property
    def _exposure(self) -> dict[int, float]:
        return {state: self.stays.length[own].sum() for state, own in self.stays.by_state.items()}

    def _hazard(self, timer: Timer, state: int, own: Indices, scope: Scope) -> Part:
        if timer.is_fixed:
            return Part(np.zeros(1), True)
        distribution = self.replay.distribution(timer, own, scope)
        ages = on_atoms(distribution, self.replay.age(timer, own, scope), self.stays.slack)
        logs, is_atom = firing(distribution, ages, self.stays.resolution)
        speed = np.log(self.replay.speed(timer, state, scope))
        spent = hazard_before(distribution, ages)
        logs = np.where(spent < _FAR_TAIL, logs + spent, -spent)
        return Part(logs + np.where(is_atom, 0, speed) if speed else logs, is_atom)

    def _ahead_of(self, place: int, state: int) -> list[Timer]:
        """The clocks that would have won a tie with a transition, and whose runs end with it."""
        timer = self.transitions.timer(place)
        return [
            rival
            for rival in self.transitions.timers(state)
            if timer and rival in self.runs and rival.priority > timer.priority
            if rival.clock is None or self.transitions.effect(place, rival.clock) != KEEP
        ]

    def _raced(self, state: int, move: Move, own: Indices, scope: Scope) -> Iterator[Part]:
        for place in move:
            logs = np.log(self.replay.value(self.weight_of(place), own, scope))
            if (timer := self.transitions.timer(place)) is None:
                yield Part(logs)
                continue
            hazard, is_atom = self._hazard(timer, state, own, scope)
            for rival in self._ahead_of(place, state) if np.any(is_atom) else ():
                theirs = self._hazard(rival, state, own, scope)
                hazard = hazard + np.where(theirs.is_atom, np.log(-np.expm1(theirs.logs)), 0)
            yield Part(logs + hazard, is_atom)

    def _misses(self, move: Move, own: Indices, scope: Scope) -> dict[Timer, Floats]:
        """By how much these stays outlast each fixed holding time."""
        timers = [timer for timer in map(self.transitions.timer, move) if timer and timer.is_fixed]
        return {
            t: self.stays.length[own] - self.replay.distribution(t, own, scope).mean()
            for t in timers
        }

    def _remark_on_holding(self, state: int, move: Move, own: Indices, scope: Scope) -> None:
        ways = move or tuple(self.transitions.leaving[state])
        if len(misses := self._misses(ways, own, scope)) == len(ways):
            gaps = np.array([gap if move else gap.clip(0) for gap in misses.values()])
            nearest = np.abs(gaps).argmin(axis=0)
            for number, (timer, gap) in enumerate(misses.items()):
                if (its := nearest == number).any():
                    delay = (self.stays.length[own] - gap)[its]
                    self.notes += remark_on_misses(
                        self.replay, timer, own[its], gaps[number, its], delay
                    )

    def _held(self, state: int, move: Move, own: Indices, scope: Scope) -> Iterator[Part]:
        """In the kernel form. With no move, each destination may still be the one."""
        ways, slack = move or tuple(self.transitions.leaving[state]), self.stays.slack
        gaps = {t: np.abs(g) if move else g for t, g in self._misses(ways, own, scope).items()}
        allowed = np.maximum(slack, np.min(list(gaps.values()), 0) if len(gaps) == len(ways) else 0)
        for place in ways:
            logs = np.log(self.replay.value(self.weight_of(place), own, scope, on_entry=True))
            timer = self.transitions.timer(place)
            assert timer is not None
            if timer.is_fixed:
                yield Part(np.where(gaps[timer] <= allowed, logs, -np.inf), bool(move))
                continue
            distribution = self.replay.distribution(timer, own, scope)
            ages = on_atoms(distribution, self.stays.length[own], slack)
            part = (
                firing(distribution, ages, self.stays.resolution)
                if move
                else Part(-distribution.cumulative_hazard(ages))
            )
            yield part._replace(logs=logs + part.logs)

    def ways(self, state: int, move: Move, scope: Scope) -> Floats:
        """The logarithm of each transition's part in the ending of some stays."""
        parts = self._held if self.transitions.is_kernel(state) else self._raced
        own, is_instant = self.endings[state, move], self.instants[state, move]
        logs = either(list(parts(state, move, own, scope)))
        if is_instant.any() and not self.transitions.is_kernel(state):
            logs = np.broadcast_to(logs, (len(move), len(own))).copy()
            logs[:, is_instant] = self._within_resolution(state, move, own[is_instant], scope)
        return logs

    def _hazard_within_resolution(self, place: int, own: Indices, scope: Scope) -> Floats:
        """A transition's cumulative hazard, had these stays lasted as long as the resolution."""
        replay, text, width = self.replay, self.weight_of(place), self.stays.resolution
        state, timer = int(self.stays.state[own[0]]), self.transitions.timer(place)
        if timer is None:
            starts = {clock: replay.ages(clock, scope)[0][own] for clock in ages_read(text)}
            return self._integrated(text, state, starts, np.full(len(own), width), scope)
        if timer.is_fixed:
            return np.zeros(len(own))
        distribution, age = replay.distribution(timer, own, scope), replay.age(timer, own, scope)
        spent = distribution.cumulative_hazard(age + width * replay.speed(timer, state, scope))
        spent = np.minimum(spent - distribution.cumulative_hazard(age), _FAR_TAIL)
        return np.asarray(replay.value(text, own, scope) * spent)

    def _within_resolution(self, state: int, move: Move, own: Indices, scope: Scope) -> Floats:
        """The logarithm of each transition's mean density over the resolution of the log.

        The chance that the stay ends so soon is shared among the transitions in proportion to
        their cumulative hazards.
        """
        leaving = self.transitions.leaving[state]
        hazards = {place: self._hazard_within_resolution(place, own, scope) for place in leaving}
        survival = special.exprel(-sum(hazards.values()))
        return np.log([hazards[place] * survival / self.stays.resolution for place in move])

    def _ending(self, state: int, move: Move, scope: Scope) -> Floats:
        logs = reduce(np.logaddexp, self.ways(state, move, scope))
        return np.asarray(logs * len(self.endings[state, move]) if len(logs) == 1 else logs)

    def staying_share(self, unseen: Unseen, scope: Scope) -> float:
        return sum(
            checked_share(self.transitions.all[own].probability, scope) for own in unseen.loops
        )

    def _staying(self, unseen: Unseen, count: float, scope: Scope) -> float:
        return float(count * np.log(self.staying_share(unseen, scope)))

    def _beginnings(self) -> Iterator[Term]:
        for name, text in initial_shares(self.transitions.model).items():
            own = self.stays.by_state.get(self.transitions.number[name], np.zeros(0, int))
            if names_in(text) and len(own := own[self.stays.is_first[own]]):
                yield Term(names_in(text), partial(_log_share, text, len(own)), own)

    def _spent(self, place: int, scope: Scope) -> Numbers:
        return -self.hazard_spent(place, scope)

    def terms(self) -> Iterator[Term]:
        replay, transitions = self.replay, self.transitions
        yield from guards_of(transitions.model)
        yield from self._beginnings()
        for timer, runs in self.runs.items():
            yield Term(replay.behind(timer), partial(self.survival, timer, runs), runs.last)
        for place in self.rates:
            yield Term(replay.behind(None, self.weight_of(place)), partial(self._spent, place))
        for (state, move), own in self.endings.items():
            is_alone = move and not self.instants[state, move].any()
            ways = move if is_alone else transitions.leaving[state]
            names = [
                replay.behind(transitions.timer(place), self.weight_of(place)) for place in ways
            ]
            names += [replay.behind(rival) for k in ways for rival in self._ahead_of(k, state)]
            yield Term(frozenset().union(*names), partial(self._ending, state, move), own)
        for unseen in self.unseen:
            if count := unseen.counts.sum():
                logs, own = partial(self._staying, unseen, count), unseen.stays[unseen.counts > 0]
                yield Term(names_in(*map(self.weight_of, unseen.loops)), logs, own)


def _log_share(text: str, count: int, scope: Scope) -> float:
    return float(count * np.log(checked_share(text, scope)))
