"""The age of every clock throughout a log, by the model's own rules.

A clock's ages obey a recurrence from stay to stay, which is linear unless a formula says otherwise.
It is solved for all stays at once, as a bidiagonal system. Formulas are linearised about the ages
found so far, and the clocks are swept in turn until nothing moves. That is Newton's method, so a
virtual age takes one sweep, and each sweep makes at least one more stay of each unit right.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from smp.arrays import Floats, Indices, Mask, Numbers
from smp.distributions.base import Distribution
from smp.distributions.text import build_distribution, build_given, clocks_read
from smp.errors import AccuracyError, ModelError, nearest
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import parse
from smp.fitting.sojourns import Stays
from smp.fitting.transitions import KEEP, ZERO, Timer, Transitions, names_in
from smp.formats.tabular.cells import folded
from smp.model.model import ages_read
from smp.rounding import HUGE, MARGIN, SAME_SUM
from smp.statespace.ages import first_age

_MOST_SWEEPS = 2000
_NUDGE = 1e-3  # of an age, to find a formula's slope
_STEEPEST = 10.0  # a greater slope is a jump, in a formula that may have one
_MOST_KEPT = 8_000_000  # ages, over all the clocks and values that are remembered


class History(NamedTuple):
    """What happens to one clock, by stay."""

    speeds: dict[str, list[int]]  # the states of each
    keeps: Mask
    formulas: dict[str, Indices]
    fires: Mask


class Runs(NamedTuple):
    """By their stays."""

    first: Indices
    last: Indices


def amount(text: str, scope: Scope, ages: Mapping[str, Numbers]) -> Numbers:
    return 1.0 * evaluation.evaluate(parse(text), scope, lambda call: ages[call.parts[0].text])


def _may_jump(text: str) -> bool:
    return any(n.kind == "compare" or n.text in ("floor", "ceil") for n in parse(text).walk())


class Replay:
    def __init__(self, transitions: Transitions, stays: Stays) -> None:
        self.transitions, self.stays, self.count = transitions, stays, len(stays.rows)
        self._histories: dict[str, History] = {}
        self._known: dict[tuple[object, ...], tuple[Floats, Floats]] = {}
        self._readings: dict[str, Indices] = {}

    def history(self, clock: str) -> History:
        if clock not in self._histories:
            keeps, fires = np.zeros((2, self.count), bool)
            speeds: dict[str, list[int]] = {}
            formulas: dict[str, list[Indices]] = {}
            for state in self.stays.by_state:
                speeds.setdefault(self.transitions.speed(state, clock) or "0", []).append(state)
            for move, own in self.stays.by_move.items():
                effect = self.transitions.effect(move[0], clock)
                fires[own] = any(self.transitions.all[place].clock == clock for place in move)
                keeps[own] = effect == KEEP
                if effect not in (KEEP, ZERO):
                    formulas.setdefault(effect, []).append(own)
            joined = {text: np.concatenate(own) for text, own in formulas.items()}
            self._histories[clock] = History(speeds, keeps, joined, fires)
        return self._histories[clock]

    def _group(self, clocks: Iterable[str]) -> list[str]:
        """These clocks, after those that their ages are worked out from."""
        found = list(dict.fromkeys(clocks))
        for clock in found:
            read = (name for text in self.history(clock).formulas for name in ages_read(text))
            found += [name for name in dict.fromkeys(read) if name not in found]
        return found[::-1]

    def behind_ages(self, clocks: Iterable[str]) -> frozenset[str]:
        """The parameters that these clocks' ages depend on."""
        texts: list[str | None] = []
        for clock in self._group(clocks):
            own, history = self.transitions.model.clocks[clock], self.history(clock)
            texts += [own.age, own.every, own.first, *history.speeds, *history.formulas]
        return names_in(*texts)

    def behind(self, timer: Timer | None, *texts: str | None) -> frozenset[str]:
        """The parameters that a timer's hazard, and these expressions, depend on."""
        clocks = [name for text in texts for name in ages_read(text)]
        if timer is not None:
            clocks += [*clocks_read(timer.distribution), *filter(None, [timer.clock])]
            texts += (
                timer.distribution,
                None if timer.clock else self.transitions.all[timer.transition].speed,
            )
        return names_in(*texts) | self.behind_ages(clocks)

    @cached_property
    def entry_ages(self) -> dict[str, Floats]:
        """Those that the log gives, at each unit's first row."""
        clocks, log = {folded(name): name for name in self.transitions.model.clocks}, self.stays.log
        for name in log.ages.keys() - clocks.keys():
            message = f"the column 'age({name})' names no clock; {nearest(name, clocks.values())}"
            raise ModelError(log.error_message(0, message))
        rows = self.stays.rows[self.stays.is_first]
        return {clocks[name]: ages[rows] for name, ages in log.ages.items()}

    def speeds(self, clock: str, scope: Scope) -> Floats:
        """By state."""
        speeds = np.zeros(len(self.transitions.states))
        for text, states in self.history(clock).speeds.items():
            speeds[states] = evaluation.number(text, scope)
        return speeds

    def shown(self, clock: str, ages: Numbers, scope: Scope) -> Numbers:
        """As age(...) reads them. A fixed delay's own go on through firings that have no row."""
        timer = self.transitions.named(clock)
        if timer.is_fixed and not clocks_read(timer.distribution):
            delay = build_distribution(parse(timer.distribution), scope, timer.distribution).mean()
            if 0 < delay < np.inf:
                ages = ages - delay * np.maximum(np.ceil(ages / delay - MARGIN) - 1, 0)
        return np.maximum(ages, 0.0)

    def _recurrence(
        self, clock: str, ends: Mapping[str, Floats], scope: Scope
    ) -> tuple[Floats, Floats]:
        """The age that each stay leaves behind, and its slope in the age at the stay's end."""
        history = self.history(clock)
        slope, after = history.keeps * 1.0, np.where(history.keeps, ends[clock], 0)
        for text, own in history.formulas.items():
            ages = {name: self.shown(name, ends[name][own], scope) for name in ages_read(text)}
            after[own] = value = amount(text, scope, ages)
            if clock in ages:
                nudge = _NUDGE * (ages[clock] + self._usual_length)
                rise = (amount(text, scope, ages | {clock: ages[clock] + nudge}) - value) / nudge
                steepest = _STEEPEST if _may_jump(text) else HUGE
                is_sound = (np.abs(rise) <= steepest) & (ends[clock][own] >= 0)
                slope[own] = np.where(is_sound, rise, 0)
        return after, slope

    @cached_property
    def _usual_length(self) -> float:
        return float(self.stays.length.mean()) or 1.0

    def _correction(
        self, clock: str, starts: Floats, ends: Mapping[str, Floats], scope: Scope
    ) -> Floats | None:
        """What to add to the ages at the start of each stay; None if they are right."""
        (after, slope), is_first = self._recurrence(clock, ends, scope), self.stays.is_first
        wanted, given = np.roll(after, 1), self.entry_ages.get(clock, np.array(np.nan))
        usual = first_age(self.transitions.model.clocks[clock], scope)
        wanted[is_first] = np.where(np.isnan(given), usual, given)
        misses = wanted - starts
        if not (np.abs(misses) > SAME_SUM * np.roll(np.abs(ends[clock]) + np.abs(after), 1)).any():
            return None
        band = np.zeros((2, self.count), order="F")
        band[1, :-1] = -slope[:-1] * ~is_first[1:]
        return np.asarray(dtbtrs(band, misses[:, None], uplo="L", diag="U")[0][:, 0])

    def _solved(self, clock: str, scope: Scope) -> tuple[Floats, Floats]:
        group = self._group([clock])
        gains = {c: self.speeds(c, scope)[self.stays.state] * self.stays.length for c in group}
        ends, starts = dict(gains), {name: np.zeros(self.count) for name in group}
        for _ in range(_MOST_SWEEPS):
            moved = False
            for name in group:
                if (more := self._correction(name, starts[name], ends, scope)) is not None:
                    starts[name] += more
                    ends[name], moved = starts[name] + gains[name], True
            if not moved or not any(map(ages_read, self.history(clock).formulas)):
                break
        else:
            raise AccuracyError(f"the ages of '{clock}' do not settle along the log")
        for text, own in self.history(clock).formulas.items():
            ages = {name: self.shown(name, ends[name][own], scope) for name in ages_read(text)}
            for stay in own[np.isnan(amount(text, scope, ages) + np.zeros(len(own)))][:1]:
                raise ModelError(
                    self.stays.error_message(stay, f"the new age of '{clock}' is undefined")
                )
        is_sound = (starts[clock] >= -self.stays.slack) & (ends[clock] < np.inf)
        for stay in np.flatnonzero(~is_sound)[: self.transitions.model.clocks[clock].every is None]:
            message = f"clock '{clock}' is given the age {starts[clock][stay]:g}"
            raise ModelError(
                self.stays.error_message(max(stay - 1, 0), f"{message}; it must be 0 or more")
            )
        return starts[clock], ends[clock]

    def ages(self, clock: str, scope: Scope) -> tuple[Floats, Floats]:
        """At the start and at the end of each stay."""
        key = clock, *(scope.get(name) for name in sorted(self.behind_ages([clock])))
        found = self._known.pop(key, None) or self._solved(clock, scope)
        while len(self._known) > min(max(_MOST_KEPT // self.count, 2), 50):
            del self._known[next(iter(self._known))]
        self._known[key] = found
        return found

    def value(self, text: str, own: Indices, scope: Scope, on_entry: bool = False) -> Numbers:
        """That of an expression as these stays end, or as they begin."""
        ages = {c: self.ages(c, scope)[not on_entry][own] for c in ages_read(text)}
        return amount(text, scope, {c: self.shown(c, age, scope) for c, age in ages.items()})

    def speed(self, timer: Timer, state: int, scope: Scope) -> float:
        if timer.clock is None:
            return evaluation.number(self.transitions.all[timer.transition].speed or "1", scope)
        return evaluation.number(self.transitions.speed(state, timer.clock) or "0", scope)

    def age(self, timer: Timer, own: Indices, scope: Scope, on_entry: bool = False) -> Floats:
        if timer.clock is not None:
            return self.ages(timer.clock, scope)[not on_entry][own]
        return self.stays.length[own] * (0.0 if on_entry else self.speed(timer, -1, scope))

    def _begins(self, clock: str) -> Mask:
        return self.stays.is_first | ~np.roll(self.history(clock).keeps, 1)

    def _is_ageing(self, clock: str) -> Mask:
        states = [s for text, own in self.history(clock).speeds.items() if text != "0" for s in own]
        return np.isin(self.stays.state, states)

    def runs(self, timer: Timer) -> Runs:
        """Those in which it ages."""
        if timer.clock is None:
            own = self.stays.by_state[
                self.transitions.number[self.transitions.all[timer.transition].source]
            ]
            return Runs(own, own)
        first = np.flatnonzero(self._begins(timer.clock))
        last = np.append(first[1:], self.count) - 1
        ages = np.logical_or.reduceat(self._is_ageing(timer.clock), first)
        return Runs(first[ages], last[ages])

    def _reading(self, clock: str) -> Indices:
        """For each stay, the one in which its run began to age."""
        if clock not in self._readings:
            begins, stays = self._begins(clock), np.arange(self.count)
            ageing = np.where(self._is_ageing(clock), stays, self.count - 1)
            first = np.minimum.reduceat(ageing, np.flatnonzero(begins))
            self._readings[clock] = first[np.cumsum(begins) - 1]
        return self._readings[clock]

    def _last(self, clock: str, own: Indices, scope: Scope) -> Floats:
        if every := self.transitions.model.clocks[clock].every:
            return np.full(len(own), evaluation.number(every, scope))
        firings, units = np.flatnonzero(self.history(clock).fires), self.stays.log.units.codes
        latest = np.append(-1, firings)[np.searchsorted(firings, own)]
        is_known = (latest >= 0) & (units[self.stays.rows[latest]] == units[self.stays.rows[own]])
        for stay in own[~is_known][:1]:
            message = (
                f"a distribution reads last({clock}) before '{clock}' has fired in this unit's log"
            )
            raise ModelError(
                self.stays.error_message(stay, f"{message}; begin the unit at a later row")
            )
        return np.asarray(self.shown(clock, self.ages(clock, scope)[1][latest], scope))

    def distribution(self, timer: Timer, own: Indices, scope: Scope) -> Distribution:
        """One distribution, or if it reads `last`, a batch with a row for each of these stays."""
        if not (read := clocks_read(timer.distribution)):
            return build_distribution(parse(timer.distribution), scope, timer.distribution)
        own = own if timer.clock is None else self._reading(timer.clock)[own]
        return build_given(
            timer.distribution, scope, {name: self._last(name, own, scope) for name in read}
        )
