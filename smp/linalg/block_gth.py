"""State reduction of a few thousand states in NumPy, which ends before numba would have loaded.

Each round removes many states at once: unlinked ones while the chain is sparse (Saad, ILUM, SIAM
Journal on Scientific Computing 17, 1996), and then blocks. As in `dense`, nothing is subtracted.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smp.arrays import Floats, Indices, Mask, Sparse
from smp.errors import AccuracyError
from smp.linalg.connectivity import drop_loops
from smp.linalg.dense import resolvent, stationary_dense
from smp.rounding import TINY

_BLOCK = 96
_FULL = 0.04  # the share of entries in use from which dense products are quicker
_MOST_DENSE = 2500
_SLOWEST = 1e-100  # an outflow, beside the largest rate
_UNSEEN = 1e-200  # the most that underflow may take from a share


class _Round(NamedTuple):
    kept: Indices
    removed: Indices
    stays: Floats | Sparse  # time in each removed state, per unit of time in each kept one


def block_gth(into: Sparse) -> Floats | None:
    """The distribution of an irreducible chain; None if it fills in, or spans too many decades."""
    rates, rounds = sparse.csr_array(into.T / into.data.max()), list[_Round]()
    while (size := rates.shape[0]) > _BLOCK and rates.nnz < _FULL * size**2:
        gone = _unlinked(rates)
        kept, removed = np.flatnonzero(~gone), np.flatnonzero(gone)
        staying, leaving = rates[kept], rates[removed][:, kept]
        if (outflow := leaving.sum(axis=1)).min() < _SLOWEST:
            return None
        stays = staying[:, removed] @ sparse.diags_array(1 / outflow)
        rates = staying[:, kept] + stays @ leaving
        drop_loops(rates)
        rounds.append(_Round(kept, removed, stays))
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
        rounds.append(_Round(np.arange(cut), np.arange(cut, end), stays))
    with suppress(AccuracyError):
        return _restored(stationary_dense(full[None, :_BLOCK, :_BLOCK])[0], rounds)
    return None


def _unlinked(rates: Sparse) -> Mask:
    """States that no transition joins, those with fewest neighbours first, since they fill in
    least.
    """
    links = (rates + rates.T).tocsr()
    degree = np.diff(links.indptr)
    order = np.argsort(degree, kind="stable")[: np.sum(degree <= 2 * np.median(degree))]
    chosen, barred = np.zeros((2, len(degree)), bool)
    bounds = links.indptr.tolist()
    for state in order.tolist():
        if not barred[state]:
            chosen[state] = barred[links.indices[bounds[state] : bounds[state + 1]]] = True
    return np.asarray(chosen)


def _restored(shares: Floats, rounds: list[_Round]) -> Floats | None:
    # The second row follows what underflow may have lost, as it is multiplied on the way back.
    both = np.array([shares, np.full(len(shares), TINY)])
    for kept, removed, stays in reversed(rounds):
        wider = np.empty((2, len(kept) + len(removed)))
        wider[:, kept], wider[:, removed] = both, both @ stays
        both = wider / wider[0].sum()
        both[1] += TINY
    return both[0] if both[1].max() < _UNSEEN else None
