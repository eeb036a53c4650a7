"""Discrete-time Markov chains (Kemeny and Snell, Finite Markov Chains, 1960).

A DTMC with probabilities p and a step of length d has an equivalent CTMC with rates p/d, which
makes the same transitions after the same mean times. That CTMC gives every measure that has no time
horizon. Powers of the transition matrix give the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smp.arrays import Floats, Mask, Sparse, among, sums_by
from smp.engine.transient.solution import from_initial
from smp.linalg.connectivity import reachable
from smp.linalg.powers import after_steps
from smp.rounding import MARGIN, SAME_SUM
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate

_MOST_STEPS = 2.0**62
_POINTS = 256  # into which the search for a quantile divides each bracket


def equivalent_ctmc(chain: Chain, step: float) -> Chain:
    """The CTMC with the same jump chain and mean sojourn times as a DTMC with this step."""
    graph = chain.graph
    kinds = [replace(kind, clock=-1) for kind in graph.kinds]
    ctmc = graph.keep("equivalent CTMC", lambda: replace(graph, kinds=kinds, _kept={}))
    return replace(chain, graph=ctmc, weight=chain.weight / step)


class DtmcSolution:
    """The transient solution of a DTMC, given as its equivalent CTMC, until it leaves `alive`."""

    def __init__(self, ctmc: Chain, step: float, alive: Mask | None = None) -> None:
        graph, first = ctmc.graph, from_initial(ctmc)[0]
        source, target, values = graph.source, graph.target, ctmc.weight * step
        absorbing = np.flatnonzero(~among(source, graph.size)).astype(source.dtype)
        if len(absorbing):
            source, target = np.append(source, absorbing), np.append(target, absorbing)
            values = np.append(values, np.ones(len(absorbing)))
        self.step, self.states = step, np.arange(graph.size)
        self.exits: Floats = np.zeros(graph.size)
        if alive is not None and not alive.all():
            stays = alive[source] & alive[target]
            starts = np.flatnonzero(first * alive)
            kept = reachable(graph.size, source[stays], target[stays], starts) & alive
            self.states, index = np.flatnonzero(kept), np.cumsum(kept) - 1
            self.exits = sums_by(source, values * ~alive[target], graph.size)[kept]
            stays &= kept[source]
            source, target, values = index[source[stays]], index[target[stays]], values[stays]
        self.first, self.transitions = first[self.states], (source, target, values)
        self.outside = 0.0 if alive is None else float(first @ ~alive)

    def counts(self, times: Floats) -> tuple[Floats, Floats]:
        """The number of steps completed by each time, and the time since the last step."""
        counts = np.floor(times / self.step * (1 + SAME_SUM * (times < self.step / SAME_SUM / 4)))
        return counts, (times - counts * self.step).clip(0, self.step)

    def after(self, counts: Floats, readings: Floats | Sparse, discount: float = 0.0) -> Floats:
        """As `after_steps`, with `readings` over all the states and an optional discount rate."""
        (source, target, values), kept = self.transitions, np.exp(-discount * self.step)
        exits = kept * self.exits - np.expm1(-discount * self.step)
        transitions = source, target, kept * values if discount else values
        return after_steps(self.first, transitions, exits, counts, readings[self.states])

    def survival(self, counts: Floats) -> tuple[Estimate, Estimate]:
        """The probabilities of survival and of absorption, each computed directly."""
        readings = np.column_stack([np.ones(len(self.exits)), self.exits])
        now, before, now_error, before_error = after_steps(
            self.first, self.transitions, self.exits, counts, readings
        )
        absorbed = Estimate((self.outside + before[:, 1]).clip(0, 1), before_error[:, 1])
        return Estimate(now[:, 0].clip(0, 1), now_error[:, 0]), absorbed

    def quantiles(
        self, levels: Sequence[float], top: float, ever: float
    ) -> list[tuple[float, float]]:
        """The quantiles of the time to absorption, with their errors.

        `top` is a guess at an upper bound, and `ever` is the probability of eventual absorption.
        """
        wanted = np.array([level for level in levels if level <= ever]) * (1 - SAME_SUM)
        top = np.ceil(top / self.step)
        while len(wanted) and top < _MOST_STEPS:
            if self.survival(np.array([top]))[1].value[0] >= wanted.max():
                break
            top *= 4
        # Both ends of each quantile's error interval are bracketed together.
        low, high = np.full((2, len(wanted)), -1.0), np.full((2, len(wanted)), top)
        signs = np.array([1, -1])[:, None, None]
        while (high - low > np.maximum(1, SAME_SUM * high)).any():
            grid = np.ceil(np.linspace(low, high, _POINTS, axis=-1))
            counts, index = np.unique(grid.clip(0), return_inverse=True)
            left, error = (part[index.reshape(grid.shape)] for part in self.survival(counts)[1])
            reached = (left + signs * error >= wanted[:, None]) & (grid > low[..., None])
            high = np.where(reached, grid, high[..., None]).min(axis=-1)
            low = np.where(grid < high[..., None], grid, low[..., None]).max(axis=-1)
        # A level equal to `ever` may be reached only in the limit.
        errors = np.where(wanted < ever * (1 - MARGIN), self.step * (high[1] - high[0]), np.inf)
        bracketed = iter(zip((self.step * high[0]).tolist(), errors.tolist()))
        return [next(bracketed) if level <= ever else (np.inf, 0.0) for level in levels]
