"""The jump chain and the mean sojourn times, from the time in each state and the flows out of it.

The jump chain is the sequence of states that the process visits, without the times (Norris, Markov
Chains, 1997, section 2.2). Every method finds it in this one way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, tallied
from smp.linalg.connectivity import components
from smp.statespace.graph import Graph


class JumpChain(NamedTuple):
    """Each array has a row for each solution or replicate. NaN marks a state that is never seen."""

    probabilities: Floats  # for each pair of states in `Jumps`
    stationary: Floats
    sojourn: Floats


class Jumps:
    """The pairs of the user's states that a transition joins, with self-loops left out."""

    def __init__(self, graph: Graph) -> None:
        self.count, self.owner = graph.space.count, graph.owner
        # A stage of a distribution, or the draw of a destination, is no transition of the user's.
        self.transitions = np.flatnonzero((graph.event >= 0) & ~graph.idle)
        self.leaves = graph.owner[graph.source[self.transitions]].astype(np.int64)
        enters = graph.owner[graph.target[self.transitions]]
        self.is_jump: Mask = self.leaves != enters
        keys = (self.leaves * self.count + enters)[self.is_jump]
        pairs, self.pair = np.unique(keys, return_inverse=True)
        self.source, self.target = np.divmod(pairs, self.count)

    def _sums(self, values: Floats, states: Indices) -> Floats:
        return tallied((self.count,), values, states)

    def chain(self, steady: tuple[Floats, Floats], total: tuple[Floats, Floats]) -> JumpChain:
        """Each argument is the time in each state and the count of each of `transitions`.

        `steady` holds long-run averages. `total` holds expected totals, which are used for the
        transient states.
        """
        recurs = self._sums(steady[1], self.leaves) > 0
        time = np.where(recurs, steady[0], total[0])
        firings = np.where(recurs[:, self.leaves], steady[1], total[1])
        flows = tallied((len(self.source),), firings[:, self.is_jump], self.pair)
        with np.errstate(all="ignore"):
            probabilities = flows / self._sums(flows, self.source)[:, self.source]
            sojourn = time / self._sums(firings, self.leaves)
        sojourn[(steady[0] > 0) & ~recurs] = np.inf
        return JumpChain(probabilities, self._stationary(steady[0], flows, recurs), sojourn)

    def _stationary(self, time: Floats, flows: Floats, recurs: Mask) -> Floats:
        """Divide each closed class's probability among its states, in proportion to their jumps."""
        flows = flows * recurs[:, self.source]
        label = components(self.count, self.source[flows[0] > 0], self.target[flows[0] > 0])
        jumps = self._sums(flows, self.source)
        weights, in_class = (self._sums(values, label)[:, label] for values in (time, jumps))
        with np.errstate(all="ignore"):
            shares = np.where(in_class > 0, weights * jumps / in_class, time)
        return np.asarray(shares / time.sum(axis=1, keepdims=True))


class JumpEstimate(NamedTuple):
    jumps: Jumps
    values: JumpChain  # with one row
    errors: JumpChain
