"""The likelihood of panel data: states seen at visits (Kalbfleisch and Lawless, JASA 80, 1985).

Each pair of visits adds log P_ij(gap). Where the gaps are many, that function is interpolated in
the logarithm of the gap, so the rows become weights on a few nodes and their number costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev

from smp.arrays import Floats, sums_by
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.fitting.likelihood import IMPOSSIBLE, LikelihoodTerm, validity_terms
from smp.fitting.sojourns import CENSORED, Sojourns, rows_alike, states_of
from smp.fitting.transitions import Transitions, distribution_at, names_in
from smp.formats.tabular.logs import Log
from smp.linalg.connectivity import reachable, transitive_closure
from smp.linalg.exponential import transition_matrices
from smp.model.error_messages import describe, error_message
from smp.model.model import ages_read
from smp.rounding import TINY

_MOST_STATES = 100
_NODES = chebyshev.chebpts1(10)
_OFF_STEP = 0.1  # the fraction of a step by which a gap may miss a whole number without a warning
_CHUNK = 2000  # pairs of visits whose matrices are held at once


def _require_markov(transitions: Transitions, is_dtmc: bool) -> None:
    for index, transition in enumerate(transitions.all):
        timer = transitions.timer(index)
        if ages_read(transition.rate) or ages_read(transition.probability):
            reason = "varies with an age"
        elif is_dtmc and (transition.clock != transitions.step or transition.speed):
            reason = "does not take one step"
        elif timer and not is_dtmc and (transition.is_kernel or not timer.is_memoryless):
            reason = f"is timed by {timer.distribution}"
        else:
            continue
        message = (
            "--inspections needs a Markov chain, in continuous or discrete time, but "
            f"{describe(transitions.model, index)} {reason}; write it with rates, or fit a log of "
            "every entry to a state"
        )
        raise ModelError(error_message(transitions.written, ("transitions", index), message))


class Inspections:
    """The terms of the likelihood. Each of `sojourns` is the gap between two visits."""

    def __init__(self, log: Log, transitions: Transitions, scope: Scope) -> None:
        self.transitions, self.notes, step = transitions, list[str](), transitions.step
        self.is_dtmc = any(t.clock == step for t in transitions.all if t.clock)
        _require_markov(transitions, self.is_dtmc)
        states, rows = states_of(log, transitions), np.flatnonzero(~log.is_first[1:])
        self.sojourns = Sojourns(log, rows, states[rows], np.full(len(rows), CENSORED + 1), [()])
        ends = np.array([transitions.sources, transitions.targets], int)
        is_reachable = reachable(len(transitions.states), ends[0], ends[1], np.unique(states))
        self.kept = np.flatnonzero(is_reachable)
        if len(self.kept) > _MOST_STATES:
            raise ModelError(
                f"--inspections takes up to {_MOST_STATES} states, and this model has "
                f"{len(self.kept):,}; merge some, or fit a log of every entry to a state"
            )
        self.source, self.target = np.searchsorted(self.kept, [states[rows], states[rows + 1]])
        self.event_count = int((self.source != self.target).sum())
        self.indices = [k for state in self.kept.tolist() for k in transitions.leaving[state]]
        self.ends = tuple(np.searchsorted(self.kept, ends[:, self.indices]))
        self.gaps = self.sojourns.length
        if self.is_dtmc and step:
            duration = distribution_at(transitions.named(step).distribution, scope).mean()
            self.gaps = self._rounded(self.gaps / float(duration))
        self._refuse_impossible()
        self.set_nodes(1)
        if log.ages or any(log.events.names):
            self.notes += ["--inspections reads no events or ages, so those columns were ignored"]

    def _rounded(self, steps: Floats) -> Floats:
        if len(off := np.flatnonzero(np.abs(steps - np.round(steps)) > _OFF_STEP)):
            message = (
                f"the visits are {steps[off[0]]:.4g} steps apart; {len(off):,} of "
                f"{len(steps):,} gaps are not whole, and were rounded"
            )
            self.notes.append(str(self.sojourns.message(off[0], message)))
        return np.round(steps)

    def _refuse_impossible(self) -> None:
        links = np.eye(len(self.kept))
        links[self.ends] = 1
        is_wrong = transitive_closure(links)[self.source, self.target] == 0
        is_sudden = (self.gaps == 0) & (self.source != self.target)
        for mask, what in ((is_wrong, "the model has no path"), (is_sudden, "no time passes")):
            for gap in np.flatnonzero(mask).tolist():
                raise self.sojourns.error(gap, f"{what}; correct the row{rows_alike(mask.sum())}")

    def set_nodes(self, per_octave: int) -> None:
        """Set `times`, and the weight of each pair of states at each of them.

        The times are the gaps themselves, or if that makes fewer, Chebyshev nodes on `per_octave`
        panels for each doubling of the gap.
        """
        positive, pairs = self.gaps > 0, len(self.kept) ** 2
        gaps, pair = self.gaps[positive], (self.source * len(self.kept) + self.target)[positive]
        self.times, which = np.unique(gaps, return_inverse=True)
        panel, offset = np.divmod(per_octave * np.log2(gaps), 1.0)
        panels, panel = np.unique(panel, return_inverse=True)
        if self.is_dtmc or len(self.times) <= len(panels) * len(_NODES):
            self.weights = 1.0 * np.bincount(which * pairs + pair, None, len(self.times) * pairs)
            return
        self.times = 2 ** ((panels[:, None] + (_NODES + 1) / 2) / per_octave).ravel()
        degrees = chebyshev.chebvander(2 * offset - 1, len(_NODES) - 1).T
        moments = [sums_by(panel * pairs + pair, row, len(panels) * pairs) for row in degrees]
        weights = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1).T, moments)
        self.weights = weights.reshape(len(_NODES), -1, pairs).swapaxes(0, 1).ravel()

    def _factors(self, index: int) -> list[str]:
        transition = self.transitions.all[index]
        return list(filter(None, (transition.rate, transition.probability, transition.speed)))

    def _entry(self, index: int, scope: Scope) -> float:
        """A transition's rate, or its probability in a DTMC."""
        entry, timer = 1.0, self.transitions.timer(index)
        if timer and not self.is_dtmc:
            entry = distribution_at(timer.distribution, scope).rate() or 0.0
        for text in self._factors(index):
            entry *= evaluation.number(text, scope)
        return entry

    def matrices(self, scope: Scope, times: Floats) -> Floats:
        """The matrix of transition probabilities over each time, or number of steps."""
        matrix = np.zeros((len(self.kept),) * 2)
        np.add.at(matrix, self.ends, [self._entry(index, scope) for index in self.indices])
        if not self.is_dtmc:
            np.fill_diagonal(matrix, 0)
            if not matrix.max() * times.max() < -IMPOSSIBLE:
                raise ModelError("a rate is too great")
            return transition_matrices(matrix, times)
        matrix += np.diag(matrix.sum(axis=1) == 0)
        powers, counts = np.tile(np.eye(len(matrix)), (len(times), 1, 1)), times
        while counts.any():  # by repeated squaring
            counts, odd = np.divmod(counts, 2.0)
            powers[odd > 0] = powers[odd > 0] @ matrix
            matrix = matrix @ matrix
        return powers

    def _logs(self, scope: Scope) -> Floats:
        seen = np.flatnonzero(self.weights)
        probabilities = self.matrices(scope, self.times).ravel()[seen]
        return np.where(probabilities > TINY, self.weights[seen] * np.log(probabilities), -np.inf)

    def first_impossible(self, scope: Scope) -> int | None:
        """A pair of visits whose probability is 0 at these values, if there is one."""
        for subset in np.array_split(np.arange(len(self.gaps)), len(self.gaps) // _CHUNK + 1):
            times, which = np.unique(self.gaps[subset], return_inverse=True)
            entries = self.matrices(scope, times)[which, self.source[subset], self.target[subset]]
            for gap in subset[entries <= TINY]:
                return int(gap)
        return None

    def terms(self) -> Iterator[LikelihoodTerm]:
        yield from validity_terms(self.transitions.model)
        texts = [timer.distribution for timer in map(self.transitions.timer, self.indices) if timer]
        texts += [text for index in self.indices for text in self._factors(index)]
        yield LikelihoodTerm(names_in(*texts), self._logs)
