"""The states that matter up to a horizon, for a chain with too many regeneration points.

This is finite state projection (Munsky and Khammash, J. Chem. Phys. 124, 2006): the process is
stopped when it leaves the chosen states, and the chance of that bounds the error of every curve.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.linalg.connectivity import sparse_matrix
from smp.rounding import SHORTEST, TINY
from smp.statespace.graph import Chain

_UNLIKELY = 1e-14  # the chance of ever entering the states that are left out, as guessed
_SWEEPS = 3000
_SETTLED = 1e-3  # relative


def likely_states(chain: Chain, alive: Mask, first: Floats, horizon: float) -> Mask:
    """A guess, which takes every clock as exponential and the horizon too."""
    graph = chain.graph
    means = np.array(
        [
            float(distribution.mean()) if distribution else horizon
            for distribution in chain.distributions
        ]
        + [1.0]
    )
    rates = chain.weight / np.clip(means, SHORTEST, None)[graph.clock] * alive[graph.source]
    rates *= graph.source != graph.target
    outflow = sums_by(graph.source, rates, graph.size) + 1 / max(horizon, SHORTEST)
    step = sparse_matrix(
        rates / outflow[graph.source], graph.target, graph.source, (graph.size,) * 2
    )
    entries = latest = first.sum(axis=0)
    for _ in range(_SWEEPS):
        latest = step @ latest
        entries = entries + latest
        if (latest <= _SETTLED * entries + _UNLIKELY * _SETTLED).all():
            break
    order = np.argsort(entries)
    kept = np.ones(graph.size, bool)
    kept[order[np.cumsum(entries[order]) < _UNLIKELY + TINY]] = False
    return kept & alive
