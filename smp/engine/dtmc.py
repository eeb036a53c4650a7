"""Discrete-time chains, by matrix methods (Kemeny and Snell, Finite Markov Chains, 1960).

The chain with rates p/d in place of probabilities p and steps of d makes the same moves in the same
mean times. So that *twin* gives whatever has no bound in time, and powers of the matrix the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smp.arrays import Floats, Mask, Sparse, sums_by
from smp.engine.transient.solution import from_initial
from smp.linalg.connectivity import reachable
from smp.linalg.powers import after_steps
from smp.rounding import MARGIN, SAME_SUM
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate

_MOST_STEPS = 2.0**62
_POINTS = 256  # to each range in the search for a quantile


def equivalent_ctmc(chain: Chain, step: float) -> Chain:
    graph = chain.graph
    kinds = [replace(kind, clock=-1) for kind in graph.kinds]
    twin = graph.keep("twin", lambda: replace(graph, kinds=kinds, _kept={}))
    return replace(chain, graph=twin, weight=chain.weight / step)


class DtmcSolution:
    """The steps of a twin until it leaves `alive`."""

    def __init__(self, twin: Chain, step: float, alive: Mask | None = None) -> None:
        graph, first = twin.graph, from_initial(twin)[0]
        source, target, shares = graph.source, graph.target, twin.weight * step
        still = np.flatnonzero(np.bincount(source, minlength=graph.size) == 0).astype(source.dtype)
        if len(still):
            source, target = np.append(source, still), np.append(target, still)
            shares = np.append(shares, np.ones(len(still)))
        self.step, self.states = step, np.arange(graph.size)
        self.exits: Floats = np.zeros(graph.size)
        if alive is not None and not alive.all():
            stays = alive[source] & alive[target]
            starts = np.flatnonzero(first * alive)
            kept = reachable(graph.size, source[stays], target[stays], starts) & alive
            self.states, place = np.flatnonzero(kept), np.cumsum(kept) - 1
            self.exits = sums_by(source, shares * ~alive[target], graph.size)[kept]
            stays &= kept[source]
            source, target, shares = place[source[stays]], place[target[stays]], shares[stays]
        self.first, self.transitions = first[self.states], (source, target, shares)
        self.outside = 0.0 if alive is None else float(first @ ~alive)

    def counts(self, times: Floats) -> tuple[Floats, Floats]:
        """The steps that are complete by some times, and the time since the last."""
        counts = np.floor(times / self.step * (1 + SAME_SUM * (times < self.step / SAME_SUM / 4)))
        return counts, (times - counts * self.step).clip(0, self.step)

    def after(self, counts: Floats, readings: Floats | Sparse, discount: float = 0.0) -> Floats:
        """As `after_steps`, for readings by the twin's states."""
        (source, target, shares), kept = self.transitions, np.exp(-discount * self.step)
        exits = kept * self.exits - np.expm1(-discount * self.step)
        transitions = source, target, kept * shares if discount else shares
        return after_steps(self.first, transitions, exits, counts, readings[self.states])

    def survival(self, counts: Floats) -> tuple[Estimate, Estimate]:
        """The chances of being alive and of having left, neither found from the other."""
        readings = np.column_stack([np.ones(len(self.exits)), self.exits])
        now, before, *errors = after_steps(
            self.first, self.transitions, self.exits, counts, readings
        )
        return (
            Estimate(now[:, 0].clip(0, 1), errors[0][:, 0]),
            Estimate((self.outside + before[:, 1]).clip(0, 1), errors[1][:, 1]),
        )

    def quantiles(
        self, shares: Sequence[float], top: float, ever: float
    ) -> list[tuple[float, float]]:
        """The least times by which these shares have left. No more than `ever` leave at all."""
        wanted = np.array([share for share in shares if share <= ever]) * (1 - SAME_SUM)
        top = np.ceil(top / self.step)
        while len(wanted) and top < _MOST_STEPS:
            if self.survival(np.array([top]))[1].value[0] >= wanted.max():
                break
            top *= 4
        # The ranges of both ends of each quantile's error, which are narrowed together.
        low, high = np.full((2, len(wanted)), -1.0), np.full((2, len(wanted)), top)
        signs = np.array([1, -1])[:, None, None]
        while (high - low > np.maximum(1, SAME_SUM * high)).any():
            grid = np.ceil(np.linspace(low, high, _POINTS, axis=-1))
            counts, places = np.unique(grid.clip(0), return_inverse=True)
            left, error = (own[places.reshape(grid.shape)] for own in self.survival(counts)[1])
            reached = (left + signs * error >= wanted[:, None]) & (grid > low[..., None])
            high = np.where(reached, grid, high[..., None]).min(axis=-1)
            low = np.where(grid < high[..., None], grid, low[..., None]).max(axis=-1)
        # A share that is all that ever leaves may be reached only in the limit.
        errors = np.where(wanted < ever * (1 - MARGIN), self.step * (high[1] - high[0]), np.inf)
        found = iter(zip((self.step * high[0]).tolist(), errors.tolist()))
        return [next(found) if share <= ever else (np.inf, 0.0) for share in shares]
