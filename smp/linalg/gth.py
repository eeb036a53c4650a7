"""The Grassmann-Taksar-Heyman (GTH) algorithm, or state reduction, on dense matrices.

GTH is Gaussian elimination in which each pivot is the sum of the off-diagonal rates of its row, and
the diagonal is never read. Nothing is subtracted, so every entry of the result has a small relative
error, however small the entry is.

References
----------
Grassmann, Taksar and Heyman, Regenerative analysis and steady state distributions for Markov
chains, Operations Research 33, 1985.
O'Cinneide, Entrywise perturbation theory and error analysis for Markov chains, Numerische
Mathematik 65, 1993.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Inexact, Mask, Numbers
from smp.errors import AccuracyError

BEYOND_FLOATS = (
    "the probability of moving between two parts of the chain is below 1e-308, too small for "
    "floating point; check for an extreme rate or probability"
)
_FEW_RATES = 25**2


def stationary_dense(rates: Floats, tries: int = 8) -> Floats:
    """The stationary distributions of a batch of irreducible chains, by the GTH algorithm.

    Parameters
    ----------
    rates : array of shape (batch, n, n)
        Transition rates or probabilities. The diagonal is ignored.
    tries : int
        How often the states may be reordered when a pivot underflows.

    Returns
    -------
    array of shape (batch, n)
        Each row sums to 1.
    """
    size = rates.shape[-1]
    if rates.size <= _FEW_RATES and len(rates) == 1 and (few := _gth_in_floats(rates[0].tolist())):
        return np.array([few])
    work, outflow = rates.copy(), np.ones(rates.shape[:-1])
    for k in range(size - 1, 0, -1):
        row = work[:, k, :k]
        outflow[:, k] = total = row.sum(axis=1)
        if not total.all():
            return _gth_reordered(rates, k, total == 0, tries)
        if size < 32:
            work[:, :k, :k] += work[:, :k, k, None] * (row / total[:, None])[:, None]
        else:
            into = np.flatnonzero(work[:, :k, k].any(axis=0))
            work[:, into, :k] += work[:, into, k, None] * (row / total[:, None])[:, None]
    pi = np.zeros(rates.shape[:-1])
    pi[:, 0] = 1
    for k in range(1, size):
        inflow = (pi[:, :k] * work[:, :k, k]).sum(axis=1)
        # Normalised at every step, so that no ratio of two probabilities can overflow.
        total = inflow + outflow[:, k]
        pi[:, :k] *= (outflow[:, k] / total)[:, None]
        pi[:, k] = inflow / total
    return pi


def _gth_in_floats(work: list[list[float]]) -> list[float] | None:
    """GTH for one small chain in plain floats, which beat arrays; None if a pivot underflows."""
    outflow = [1.0] * len(work)
    for k in range(len(work) - 1, 0, -1):
        outflow[k] = total = sum(work[k][:k])
        if not total:
            return None
        onward = [(j, rate / total) for j, rate in enumerate(work[k][:k]) if rate]
        for row in work[:k]:
            if entering := row[k]:
                for j, p in onward:
                    row[j] += entering * p
    pi = [1.0]
    for k in range(1, len(work)):
        inflow = sum([p * row[k] for p, row in zip(pi, work)])
        total = inflow + outflow[k]
        kept = outflow[k] / total
        pi = [*[p * kept for p in pi], inflow / total]
    return pi


def _gth_reordered(rates: Floats, state: int, stuck: Mask, tries: int) -> Floats:
    """Solve again with `state` eliminated last, for the chains in which its pivot underflowed."""
    if not tries:
        raise AccuracyError(BEYOND_FLOATS)
    pi = np.zeros(rates.shape[:-1])
    if not stuck.all():
        pi[~stuck] = stationary_dense(rates[~stuck], tries)
    order = np.r_[state : rates.shape[-1], state - 1 : -1 : -1]
    pi[np.ix_(stuck, order)] = stationary_dense(rates[stuck][:, order][:, :, order], tries - 1)
    return pi


def resolvent(moves: Floats, exits: Inexact) -> Numbers:
    """The inverse of diag(exits + row sums of moves) - moves, by GTH elimination.

    Leading axes are batches, and `exits` may be complex.
    """
    size = moves.shape[-1]
    exits = exits.copy()
    work = np.broadcast_to(moves, (*exits.shape, size)).astype(exits.dtype)
    inverse: Numbers = np.broadcast_to(np.eye(size), work.shape).astype(exits.dtype)
    pivots = np.empty_like(exits)
    for k in range(size):
        pivots[..., k] = exits[..., k] + work[..., k, k + 1 :].sum(axis=-1)
        entering = work[..., k + 1 :, k].any(axis=tuple(range(work.ndim - 2)))
        below = k + 1 + np.flatnonzero(entering)
        if len(below):
            factor = work[..., below, k] / pivots[..., k, None]
            work[..., below, k + 1 :] += factor[..., None] * work[..., k, None, k + 1 :]
            inverse[..., below, :] += factor[..., None] * inverse[..., k, None, :]
            exits[..., below] += factor * exits[..., k, None]
    for k in range(size - 1, -1, -1):
        if k < size - 1:
            later = work[..., k, None, k + 1 :] @ inverse[..., k + 1 :, :]
            inverse[..., k, :] += later[..., 0, :]
        inverse[..., k, :] /= pivots[..., k, None]
    return inverse
