"""The likelihood of states seen at irregular visits (Kalbfleisch and Lawless, JASA 80, 1985).

Each pair of visits adds log P_ij(gap). Where the gaps are many, that function is interpolated in
the logarithm of the gap, so the rows become weights on a few nodes and their number costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from numpy.polynomial import chebyshev

from smp.arrays import Floats, Indices, sums_by
from smp.distributions.text import build_distribution
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import parse
from smp.fitting.likelihood import IMPOSSIBLE, Term, guards_of
from smp.fitting.sojourns import CENSORED, Stays, states_of
from smp.fitting.transitions import Transitions, names_in
from smp.formats.tabular.logs import Log
from smp.linalg.connectivity import reachable
from smp.linalg.exponential import transition_matrices
from smp.model.error_messages import describe, error_message
from smp.model.model import ages_read
from smp.rounding import TINY

_MOST_STATES = 100
_NODES = chebyshev.chebpts1(10)
_OFF_STEP = 0.1  # the share of a step by which a gap may miss a whole number without remark
_CHECKED = 2000  # pairs of visits, at which the interpolation is checked


def _refuse(transitions: Transitions, place: int, what: str) -> NoReturn:
    message = (
        "--inspections needs a Markov or a stepped model, but "
        f"{describe(transitions.model, place)} {what}; write it with rates, or fit a log of every "
        "entry to a state"
    )
    raise ModelError(error_message(transitions.written, ("transitions", place), message))


class Inspections:
    def __init__(self, log: Log, transitions: Transitions, scope: Scope) -> None:
        self.transitions, self.notes = transitions, list[str]()
        self.is_stepped = any(
            transition.clock == transitions.step
            for transition in transitions.all
            if transition.clock
        )
        self._check_form()
        states, rows = states_of(log, transitions), np.flatnonzero(~log.is_first[1:])
        self.stays = Stays(log, rows, states[rows], np.full(len(rows), CENSORED + 1), [()])
        ends = np.array(list(transitions.between), int).reshape(-1, 2).T
        self.kept = np.flatnonzero(
            reachable(len(transitions.states), ends[0], ends[1], np.unique(states))
        )
        if len(self.kept) > _MOST_STATES:
            raise ModelError(
                f"--inspections takes up to {_MOST_STATES} states, and this model has "
                f"{len(self.kept):,}; merge some, or fit a log of every entry to a state"
            )
        self.source, self.target = np.searchsorted(self.kept, [states[rows], states[rows + 1]])
        self.places = [
            place for state in self.kept.tolist() for place in transitions.leaving[state]
        ]
        names = [(transitions.all[own].source, transitions.all[own].target) for own in self.places]
        numbers = np.array([transitions.number[name] for pair in names for name in pair], int)
        self.ends = tuple(np.searchsorted(self.kept, numbers.reshape(-1, 2).T))
        self.step = self._step(scope)
        self.gaps = self._in_steps() if self.is_stepped else self.stays.length
        self._refuse_impossible()
        self.spread_over(1)
        if log.ages or any(log.events.names):
            self.notes.append(
                "--inspections reads no events or ages, so those columns were ignored"
            )

    def _check_form(self) -> None:
        for place, transition in enumerate(self.transitions.all):
            timer = self.transitions.timer(place)
            if ages_read(transition.rate) or ages_read(transition.probability):
                _refuse(self.transitions, place, "varies with an age")
            if self.is_stepped and (transition.clock != self.transitions.step or transition.speed):
                _refuse(self.transitions, place, "does not take one step")
            if timer and not self.is_stepped and (transition.is_kernel or not timer.is_memoryless):
                _refuse(self.transitions, place, f"is timed by {timer.distribution}")

    def _step(self, scope: Scope) -> float:
        if not (self.is_stepped and self.transitions.step):
            return 1.0
        distribution = self.transitions.named(self.transitions.step).distribution
        return float(build_distribution(parse(distribution), scope, distribution).mean())

    def _in_steps(self) -> Floats:
        steps = self.stays.length / self.step
        is_off = np.abs(steps - np.round(steps)) > _OFF_STEP
        for stay in np.flatnonzero(is_off)[:1]:
            message = (
                f"the visits are {steps[stay]:.4g} steps apart; {is_off.sum():,} of "
                f"{len(steps):,} gaps are not whole, and were rounded"
            )
            self.notes.append(str(self.stays.error_message(stay, message)))
        return np.round(steps)

    def _refuse_impossible(self) -> None:
        links = np.zeros((len(self.kept),) * 2)
        links[self.ends] = 1
        leads = np.linalg.matrix_power(links + np.eye(len(links)), len(links)) > 0
        is_wrong = ~leads[self.source, self.target]
        is_sudden = (self.gaps == 0) & (self.source != self.target)
        for rows, what in ((is_wrong, "the model has no way"), (is_sudden, "no time passes")):
            for stay in np.flatnonzero(rows)[:1]:
                more = f" ({rows.sum():,} rows are like this)" * bool(rows.sum() > 1)
                raise ModelError(self.stays.error_message(stay, f"{what}; correct the row{more}"))

    def spread_over(self, per_octave: int) -> None:
        """Set `times`, and the weight of each pair of states at each of them."""
        moving, pairs = self.gaps > 0, len(self.kept) ** 2
        gaps, pair = self.gaps[moving], (self.source * len(self.kept) + self.target)[moving]
        self.times, which = np.unique(gaps, return_inverse=True)
        panel, offset = np.divmod(per_octave * np.log2(gaps), 1.0)
        panels, panel = np.unique(panel, return_inverse=True)
        if self.is_stepped or len(self.times) <= len(panels) * len(_NODES):
            self.weights = 1.0 * np.bincount(which * pairs + pair, None, len(self.times) * pairs)
            return
        self.times = 2 ** ((panels[:, None] + (_NODES + 1) / 2) / per_octave).ravel()
        degrees = chebyshev.chebvander(2 * offset - 1, len(_NODES) - 1).T
        moments = [sums_by(panel * pairs + pair, own, len(panels) * pairs) for own in degrees]
        weights = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1).T, moments)
        self.weights = weights.reshape(len(_NODES), -1, pairs).swapaxes(0, 1).ravel()

    def _texts(self, place: int) -> list[str]:
        transition = self.transitions.all[place]
        return [
            text for text in (transition.rate, transition.probability, transition.speed) if text
        ]

    def _weight(self, place: int, scope: Scope) -> float:
        weight, timer = 1.0, self.transitions.timer(place)
        if timer and not self.is_stepped:
            weight = (
                build_distribution(parse(timer.distribution), scope, timer.distribution).rate()
                or 0.0
            )
        for text in self._texts(place):
            weight *= evaluation.number(text, scope)
        return weight

    def matrices(self, scope: Scope, times: Floats) -> Floats:
        """The chance of each state after each time, or number of steps, from each state."""
        moves = np.zeros((len(self.kept),) * 2)
        np.add.at(moves, self.ends, [self._weight(place, scope) for place in self.places])
        if not self.is_stepped:
            np.fill_diagonal(moves, 0)
            if not moves.max() * times.max() < -IMPOSSIBLE:
                raise ModelError("a rate is too great")
            return transition_matrices(moves, times)
        moves += np.diag(moves.sum(axis=1) == 0)
        found, counts = np.tile(np.eye(len(moves)), (len(times), 1, 1)), times
        while counts.any():
            counts, odd = np.divmod(counts, 2.0)
            found[odd > 0] = found[odd > 0] @ moves
            moves = moves @ moves
        return found

    def _logs(self, scope: Scope) -> Floats:
        seen = np.flatnonzero(self.weights)
        chances = self.matrices(scope, self.times).ravel()[seen]
        return np.where(chances > TINY, self.weights[seen] * np.log(chances), -np.inf)

    def _directly(self, own: Indices, scope: Scope) -> Floats:
        times, which = np.unique(self.gaps[own], return_inverse=True)
        return np.asarray(self.matrices(scope, times)[which, self.source[own], self.target[own]])

    def first_impossible(self, scope: Scope) -> int | None:
        for own in np.array_split(np.arange(len(self.gaps)), len(self.gaps) // _CHECKED + 1):
            for stay in own[self._directly(own, scope) <= TINY][:1]:
                return int(stay)
        return None

    def terms(self) -> Iterator[Term]:
        yield from guards_of(self.transitions.model)
        distributions = [
            timer.distribution for timer in map(self.transitions.timer, self.places) if timer
        ]
        yield Term(
            names_in(*distributions, *(t for k in self.places for t in self._texts(k))), self._logs
        )
