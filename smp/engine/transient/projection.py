"""Finite state projection (Munsky and Khammash, J. Chem. Phys. 124, 2006).

A chain with too many regeneration states is truncated to the states that are likely to be reached
by the horizon. The probability of leaving them bounds the error of every curve.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.linalg.connectivity import sparse_matrix
from smp.rounding import SHORTEST, TINY
from smp.statespace.graph import Chain

_UNLIKELY = 1e-14  # the estimated probability of ever entering the states that are left out
_SWEEPS = 3000
_SETTLED = 1e-3  # relative


def likely_states(chain: Chain, alive: Mask, first: Floats, horizon: float) -> Mask:
    """The states to keep, estimated as if every clock and the horizon were exponential."""
    graph = chain.graph
    means = np.array([*(float(d.mean()) if d else horizon for d in chain.distributions), 1.0])
    rates = chain.weight / np.clip(means, SHORTEST, None)[graph.clock] * alive[graph.source]
    rates *= graph.source != graph.target
    outflow = sums_by(graph.source, rates, graph.size) + 1 / max(horizon, SHORTEST)
    jumps = rates / outflow[graph.source]
    step = sparse_matrix(jumps, graph.target, graph.source, (graph.size,) * 2)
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
