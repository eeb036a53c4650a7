"""Block GTH elimination in NumPy, which solves a few thousand states before numba would load.

Each round eliminates many states at once: an independent set while the chain is sparse (Saad, ILUM,
SIAM Journal on Scientific Computing 17, 1996), and then dense blocks. Nothing is subtracted.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse

from smp.arrays import Floats, Indices, Mask, Sparse
from smp.errors import AccuracyError
from smp.linalg.connectivity import drop_loops
from smp.linalg.gth import resolvent, stationary_dense
from smp.rounding import TINY

_BLOCK = 96
_FULL = 0.04  # the density from which dense products are quicker
_MOST_DENSE = 2500
_SLOWEST = 1e-100  # the least pivot, relative to the largest rate
_MOST_UNDERFLOW = 1e-200  # the largest error that underflow may cause in a probability


# The states kept, those removed, and the time in a removed one per unit of time in a kept one.
_Round = tuple[Indices, Indices, Sparse]


def block_gth(into: Sparse) -> Floats | None:
    """An irreducible chain's stationary distribution; None on too much fill-in or underflow."""
    rates, rounds = sparse.csr_array(into.T / into.data.max()), list[_Round]()
    while (size := rates.shape[0]) > _BLOCK and rates.nnz < _FULL * size**2:
        gone = _independent_set(rates)
        kept, removed = np.flatnonzero(~gone), np.flatnonzero(gone)
        staying, leaving = rates[kept], rates[removed][:, kept]
        if (outflow := leaving.sum(axis=1)).min() < _SLOWEST:
            return None
        stays = staying[:, removed] @ sparse.diags_array(1 / outflow)
        rates = staying[:, kept] + stays @ leaving
        drop_loops(rates)
        rounds.append((kept, removed, stays))
    if size > _MOST_DENSE:
        return None
    full = rates.toarray()
    for end in range(size, _BLOCK, -_BLOCK):
        cut = max(end - _BLOCK, _BLOCK)
        leaving = full[cut:end, :cut]
        with np.errstate(all="ignore"):
            times = resolvent(full[cut:end, cut:end], leaving.sum(axis=1))
        if not times.max() < 1 / _SLOWEST:
            return None
        stays = full[:cut, cut:end] @ times
        full[:cut, :cut] += stays @ leaving
        rounds.append((np.arange(cut), np.arange(cut, end), stays))
    with suppress(AccuracyError):
        return _restored(stationary_dense(full[None, :_BLOCK, :_BLOCK])[0], rounds)
    return None


def _independent_set(rates: Sparse) -> Mask:
    """An independent set, chosen greedily by degree, since low degrees cause the least fill-in."""
    links = (rates + rates.T).tocsr()
    degree = np.diff(links.indptr)
    order = np.argsort(degree, kind="stable")[: np.sum(degree <= 2 * np.median(degree))]
    chosen, barred = np.zeros((2, len(degree)), bool)
    bounds = links.indptr.tolist()
    for state in order.tolist():
        if not barred[state]:
            chosen[state] = barred[links.indices[bounds[state] : bounds[state + 1]]] = True
    return np.asarray(chosen)


def _restored(pi: Floats, rounds: list[_Round]) -> Floats | None:
    """Back substitution through the rounds; None if underflow may have spoilt the result."""
    # The second row bounds what underflow has lost, which back substitution may amplify.
    both = np.array([pi, np.full(len(pi), TINY)])
    for kept, removed, stays in reversed(rounds):
        wider = np.empty((2, len(kept) + len(removed)))
        wider[:, kept], wider[:, removed] = both, both @ stays
        both = wider / wider[0].sum()
        both[1] += TINY
    return both[0] if both[1].max() < _MOST_UNDERFLOW else None
