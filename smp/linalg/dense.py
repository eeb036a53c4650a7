"""State reduction on dense matrices (Grassmann, Taksar and Heyman, Operations Research 33, 1985).

Diagonals are never read: a state's total outflow is summed from its parts, so nothing cancels and
every entry of the answer has a small relative error. Leading axes are batches.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Inexact, Mask, Numbers
from smp.errors import AccuracyError

BEYOND_FLOATS = (
    "the chain has parts that exchange probability more rarely than a float can express "
    "(below 1e-308)"
)
_FEW_RATES = 25**2


def stationary_dense(rates: Floats, tries: int = 8) -> Floats:
    """The stationary distribution of irreducible chains of shape (batch, n, n)."""
    size = rates.shape[-1]
    if rates.size <= _FEW_RATES and len(rates) == 1 and (few := _in_floats(rates[0].tolist())):
        return np.array([few])
    work, outflow = rates.copy(), np.ones(rates.shape[:-1])
    for k in range(size - 1, 0, -1):
        row = work[:, k, :k]
        outflow[:, k] = total = row.sum(axis=1)
        if not total.all():
            return _from_heaviest(rates, k, total == 0, tries)
        if size < 32:
            work[:, :k, :k] += work[:, :k, k, None] * (row / total[:, None])[:, None]
        else:
            into = np.flatnonzero(work[:, :k, k].any(axis=0))
            work[:, into, :k] += work[:, into, k, None] * (row / total[:, None])[:, None]
    shares = np.zeros(rates.shape[:-1])
    shares[:, 0] = 1
    for k in range(1, size):
        inflow = (shares[:, :k] * work[:, :k, k]).sum(axis=1)
        # Kept summing to 1, so that no ratio of two states can overflow.
        total = inflow + outflow[:, k]
        shares[:, :k] *= (outflow[:, k] / total)[:, None]
        shares[:, k] = inflow / total
    return shares


def _in_floats(work: list[list[float]]) -> list[float] | None:
    """The same steps for one small chain, where arrays cost more than the sums; None if stuck."""
    outflow = [1.0] * len(work)
    for k in range(len(work) - 1, 0, -1):
        outflow[k] = total = sum(work[k][:k])
        if not total:
            return None
        onward = [(j, rate / total) for j, rate in enumerate(work[k][:k]) if rate]
        for row in work[:k]:
            if entering := row[k]:
                for j, share in onward:
                    row[j] += entering * share
    shares = [1.0]
    for k in range(1, len(work)):
        inflow = sum([share * row[k] for share, row in zip(shares, work)])
        total = inflow + outflow[k]
        kept = outflow[k] / total
        shares = [*[share * kept for share in shares], inflow / total]
    return shares


def _from_heaviest(rates: Floats, state: int, stuck: Mask, tries: int) -> Floats:
    """Solve again with `state` kept to the end, where its way back has underflowed."""
    if not tries:
        raise AccuracyError(BEYOND_FLOATS)
    shares = np.zeros(rates.shape[:-1])
    if not stuck.all():
        shares[~stuck] = stationary_dense(rates[~stuck], tries)
    order = np.r_[state : rates.shape[-1], state - 1 : -1 : -1]
    shares[np.ix_(stuck, order)] = stationary_dense(rates[stuck][:, order][:, :, order], tries - 1)
    return shares


def occupation_dense(moves: Floats, exits: Floats, initial: Floats) -> Floats:
    """The mean time in each state before an exit."""
    return np.asarray(initial @ resolvent(moves, exits))


def resolvent(moves: Floats, exits: Inexact) -> Numbers:
    """The inverse of diag(exits + row sums of moves) - moves. `exits` may be complex."""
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
            inverse[..., k, :] += (work[..., k, None, k + 1 :] @ inverse[..., k + 1 :, :])[
                ..., 0, :
            ]
        inverse[..., k, :] /= pivots[..., k, None]
    return inverse
