"""Gauss-Seidel for a stationary distribution, from two starts so that a stall cannot pass as
solved.

Slowly linked blocks are balanced by aggregation (Stewart, Introduction to the Numerical Solution of
Markov Chains, 1994, chapters 3 and 6). The chain must be irreducible.
"""

from __future__ import annotations

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Sparse, sums_by
from smp.compiling import jit
from smp.linalg.connectivity import components
from smp.linalg.dense import stationary_dense
from smp.rounding import MARGIN, SHORTEST, TINY

_TOLERANCE = 2e-10  # relative, of any entry
_SLOW_SHARES = (3e-2, 1e-3, 1e-5, 1e-8)  # of a state's outflow, tried in turn to cut it into blocks
_LEAST_START = 0.01  # keeps the second start positive in every state
_STILL = 1e-13  # a change that is only rounding
_STRETCH = 0.2  # the factor of over-relaxation, less 1
_BEFORE_TRIAL, _TRIAL = 10, 12  # sweeps before it is tried, and of it
_SOON = 6  # sweeps; an iteration that needs no more is left alone
_OVERSHOT = 0.5  # the least share of a plain step's result that it may leave, so none is negative
_SEEN = 1e-3  # of the mean share, below which a start from above need not have drained
_PATIENCE = _BEFORE_TRIAL + 3 * _TRIAL  # sweeps, before an iteration may be given up
_STALLED = 1e6  # the gap between the two starts over the change in a sweep


@jit(error_model="numpy", fastmath={"contract"})
def _sweep(
    indptr: Indices,
    indices: Indices,
    rates: Floats,
    outflow: Floats,
    pair: Floats,
    keep: float,
    backwards: bool,
) -> None:
    """Two passes through the states: checking costs too much to do after each."""
    size = len(outflow)
    for step in range(2 * size):
        place = step if step < size else step - size
        state = np.uint32(size - 1 - place if backwards else place)
        first = second = 0.0
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = np.uint32(indices[entry])
            first += rates[entry] * pair[other, 0]
            second += rates[entry] * pair[other, 1]
        scale = 1 / outflow[state]
        first, second = scale * first, scale * second
        pair[state, 0] = max(keep * pair[state, 0] + (1 - keep) * first, _OVERSHOT * first)
        pair[state, 1] = max(keep * pair[state, 1] + (1 - keep) * second, _OVERSHOT * second)


@jit(error_model="numpy", fastmath={"reassoc", "arcp"})
def _compare(pair: Floats, before: Floats, floor: float) -> tuple[float, float]:
    """Normalise both iterates; return the largest relative change, and gap between the two.

    The gap is relative to `floor` where an entry is less.
    """
    first = second = change = gap = 0.0
    for state in range(len(before)):
        first += pair[state, 0]
        second += pair[state, 1]
    for state in range(len(before)):
        pair[state, 0] /= first
        pair[state, 1] /= second
        size = max(pair[state, 0], SHORTEST)
        change = max(change, abs(pair[state, 0] - before[state]) / size)
        gap = max(gap, abs(pair[state, 0] - pair[state, 1]) / max(size, floor))
        before[state] = pair[state, 0]
    # Steps that are all cut short could shrink an iterate and keep its shape.
    return max(change, abs(first - 1) - MARGIN), gap


class GaussSeidel:
    """Sweeps towards the stationary distribution of a chain whose rows hold the rates into each
    state.
    """

    def __init__(self, into: Sparse) -> None:
        size = into.shape[0]
        self.into, self.outflow = into, np.asarray(into.sum(axis=0)).ravel()
        self.pair = np.ones((size, 2))
        self.pair[:, 1] = np.random.default_rng(0).random(size) + np.linspace(_LEAST_START, 1, size)
        self.before, self.error, self.sweeps = np.zeros(size), np.inf, 0
        self.changes: list[float] = []
        self.blocks: Indices | None = None
        self.backwards, self.floor, self.stretch = False, 0.0, 0.0
        self._expected = 0.0  # the change that plain sweeps would have come to
        self._saved: tuple[Floats, Floats, list[float], int] | None = None
        self._stretched_ratio = np.inf  # of one change to the last, at the end of a trial that lost

    @property
    def shares(self) -> Floats:
        return np.asarray(self.before / self.before.sum())

    def run(self, sweeps: int, give_up_early: bool) -> bool:
        """Sweep until converged, which is returned, or until that is out of reach."""
        for done in range(sweeps):
            # Damping breaks the cycles that plain sweeps can fall into.
            change, gap = self._swept(-self.stretch or (0.0 if self.sweeps < 60 else 0.1))
            if len(self.changes) <= 6:
                continue
            span = max(4, len(self.changes) // 8)
            recent, earlier = max(self.changes[-2:]), max(self.changes[-span - 2 : -span])
            ratio = (recent / earlier) ** (1 / span)
            ahead = 1 / (1 - ratio) if ratio < 1 else self.sweeps if recent < _STILL else np.inf
            self.error = 2 * (gap + (recent if self.blocks is not None else change) * ahead)
            if self.error < _TOLERANCE:
                return True
            hopeless = ratio >= 1 or recent * ratio ** (sweeps - done) > _TOLERANCE
            self._choose_stretch(change, recent, ratio)
            may_stop = give_up_early and min(done, self.sweeps) > _PATIENCE
            if may_stop and (hopeless or gap > _STALLED * recent):
                break
        self.stretch = 0.0
        return False

    def _swept(self, keep: float) -> tuple[float, float]:
        into = self.into
        _sweep(into.indptr, into.indices, into.data, self.outflow, self.pair, keep, self.backwards)
        self.sweeps += 1
        if self.blocks is not None and self.sweeps % 2 == 0:
            self._rebalance(self.blocks)
        change, gap = _compare(self.pair, self.before, self.floor)
        self.changes.append(max(change, TINY))
        progress.advance("Iterating", self.sweeps)
        return change, gap

    def _choose_stretch(self, change: float, recent: float, ratio: float) -> None:
        """Over-relaxation (Stewart, section 3.2.4) is kept if a trial beats plain sweeps.

        Their early pace can flatter them, so a trial that loses is compared with their later one.
        """
        since = self.sweeps - _BEFORE_TRIAL
        if since == 0 and ratio < 1 and recent * ratio**_SOON > _TOLERANCE:
            self.stretch, self._expected = _STRETCH, recent * ratio**_TRIAL
            self._saved = self.pair.copy(), self.before.copy(), self.changes[:], self.sweeps
        elif since == _TRIAL and self._saved:
            saved, self._saved = self._saved, None
            if not change < saved[2][-1]:
                self.stretch = 0.0
                self.pair, self.before, self.changes, self.sweeps = saved
            elif not change < self._expected:
                self.stretch, self._stretched_ratio = 0.0, ratio
        elif since == 2 * _TRIAL and self._stretched_ratio < min(ratio, 1):
            self.stretch = _STRETCH

    def turn_round(self, likeliest: int) -> None:
        """Sweep the other way, with the first start all in one state.

        Rare states then fill from below, which is far quicker than draining to their tiny shares.
        The second start still shows any part of the chain that holds on to what it has.
        """
        self.pair[:, 0] = TINY
        self.pair[likeliest, 0] = 1
        self.backwards, self.floor = True, _SEEN / len(self.outflow)

    def separate_time_scales(self) -> bool:
        """Find blocks joined only by slow transitions, whose weights are solved for directly."""
        transitions = self.into.tocoo()
        for slow in _SLOW_SHARES:
            fast = transitions.data > slow * self.outflow[transitions.col]
            ends = (
                np.r_[transitions.row[fast], transitions.col[fast]],
                np.r_[transitions.col[fast], transitions.row[fast]],
            )
            blocks = components(len(self.outflow), *ends)
            if 0 < blocks.max() < 200:
                crossing = blocks[transitions.row] != blocks[transitions.col]
                self.crossing = (
                    transitions.col[crossing],
                    transitions.row[crossing],
                    transitions.data[crossing],
                )
                self.blocks, self.changes = blocks, []
                return True
        return False

    def _rebalance(self, blocks: Indices) -> None:
        source, target, rates = self.crossing
        count = int(blocks.max()) + 1
        for shares in self.pair.T:
            np.maximum(shares, TINY, out=shares)
            shares /= sums_by(blocks, shares)[blocks]
            flows = sums_by(
                blocks[source] * count + blocks[target], shares[source] * rates, count**2
            )
            shares *= stationary_dense(flows.reshape(1, count, count))[0, blocks]
