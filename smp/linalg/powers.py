"""Distributions of a discrete-time chain after many steps, in far fewer products than steps.

A small chain is squared. A large one is stepped until it repeats itself but for a factor, which
covers short periods and slow leaks too, or else is followed in Krylov spaces. Except there, all
terms are positive, so small probabilities keep their digits.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from smp import progress
from smp.arrays import Floats, Indices, Sparse
from smp.errors import NotExactError
from smp.linalg.connectivity import sparse_matrix
from smp.linalg.exponential import MOST_WORK, SETTLED, STILL, UNWATCHED, work_of
from smp.rounding import EPSILON, NOISE, ROUNDING

_RUN = 120  # steps between checks, which most short periods divide
_ALWAYS_DENSE, _MOST_DENSE = 150, 3000  # states
_DENSE_SPEED = 30  # multiply-adds of a dense product, in the time of one transition visit
_TRIAL = 3000  # steps, within which a chain that mixes quickly has settled
_MOST_FOR_KRYLOV = 2_000_000  # states
_MOST_FILL = 12  # routes of two steps, to each transition


def after_steps(
    first: Floats,
    transitions: tuple[Indices, Indices, Floats],
    exits: Floats,
    counts: Floats,
    readings: Floats | Sparse,
) -> Floats:
    """Readings (count, reading) after each count of steps and summed before it; then their errors.

    A state's transitions and its exit sum to 1. `readings` is (state, reading).
    """
    (source, target, shares), size, most = transitions, len(first), counts.max()
    squaring = size**3 * np.log2(2 + most) / _DENSE_SPEED
    if size > _ALWAYS_DENSE:
        into = sparse_matrix(shares, target, source, (size, size))
        if most > 3 * _TRIAL and squaring > work_of(into, 3 * _TRIAL):
            with suppress(NotExactError):
                return _by_short_cuts(first, into, exits, counts, readings.T)
        if size > _MOST_DENSE or work_of(into, most) < squaring:
            affordable = MOST_WORK / work_of(into, 1)
            limit = affordable if most < affordable else affordable / 20
            return _stepped(first, into, exits, counts, readings.T, limit)
    step = np.zeros((size + 1, size + 1))
    np.add.at(step, (source, target), shares)
    step[:, -1] = np.append(exits, 1)
    dense = readings if isinstance(readings, np.ndarray) else readings.toarray()
    found = np.array(_squared(np.append(first, 0), step, counts, np.pad(dense, ((0, 1), (0, 0)))))
    return np.concatenate([found, ROUNDING * (size + 20) * np.log2(2 + most) * np.abs(found)])


def _squared(
    first: Floats, step: Floats, counts: Floats, readings: Floats
) -> tuple[Floats, Floats]:
    now, within = np.tile(first, (len(counts), 1)), readings
    before = np.zeros((len(counts), readings.shape[1]))
    while counts.any():
        # Rounding would otherwise act as a leak, doubled by every squaring.
        step /= step.sum(axis=1, keepdims=True)
        counts, odd = np.divmod(counts, 2.0)
        rows = np.flatnonzero(odd)
        before[rows] += now[rows] @ within
        now[rows] = now[rows] @ step
        if counts.any():
            within, step = within + step @ within, step @ step
    return now @ readings, before


def _by_short_cuts(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    try:
        return _stepped(first, into, exits, counts, readings, _TRIAL)
    except NotExactError:
        if len(first) > _MOST_FOR_KRYLOV:
            raise
    routes = np.diff(into.indptr) @ np.bincount(into.indices, minlength=len(first)).astype(float)
    if routes > _MOST_FILL * into.nnz:
        return _in_krylov_spaces(first, into, exits, counts, readings)
    # A walk swings between odd and even states, which a resolvent cannot follow. Two steps do not.
    (pairs, odd), own = np.divmod(counts, 2.0), sparse.csr_array(readings)
    both = sparse.vstack([own, own @ into], format="csr")
    found = _in_krylov_spaces(first, into @ into, exits + exits @ into, pairs, both)
    (even, after), odd = np.split(found, 2, axis=2), odd[:, None]
    found = np.where(odd, after, even)
    found[1::2] = even[1::2] + after[1::2] + odd * even[::2]
    return found


def _in_krylov_spaces(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    from smp.linalg.krylov import propagate_steps

    opening = partial(_stepped, first, into, exits, most=np.inf)
    return propagate_steps(opening, into, exits, counts, readings)


def _stepped(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse, most: float
) -> Floats:
    found, vector, last = np.zeros((2, len(counts), readings.shape[0])), first, int(counts.max())
    total, drift, leaks = np.zeros(readings.shape[0]), 0.0, exits.any()
    for done in range(0, last + 1, _RUN):
        before, block, lost = vector, [], 0.0
        for _ in range(min(_RUN, last + 1 - done)):
            block.append(readings @ vector)
            lost += float(exits @ vector) if leaks else 0.0
            vector = into @ vector
        reads = np.array(block)
        sums = np.concatenate([0 * reads[:1], np.cumsum(reads, axis=0)])
        runs, places = np.divmod(counts - done, _RUN)
        inside, places = runs == 0, places.astype(int)
        found[:, inside] = reads[places[inside]], total + sums[places[inside]]
        progress.advance("Stepping through time", done, last)
        if done + _RUN > last or not (mass := before.sum()):
            found[1, runs > 0] = total
            drift = 0.0
            break
        kept = 1 - lost / mass if lost < mass / 2 else vector.sum() / mass
        change = np.max(np.abs(vector - kept * before) / np.maximum(vector, UNWATCHED * mass))
        # Settled only if the present drift, kept up for as long as anything is left, cannot matter.
        drift = change * min((last - done) / _RUN, -np.log(UNWATCHED) * mass / (lost or EPSILON**9))
        if drift < (STILL if change < NOISE else SETTLED):
            later = runs > 0
            factors, repeats = _geometric(lost / mass, kept, runs[later, None])
            found[0, later] = factors * reads[places[later]]
            found[1, later] = total + repeats * sums[-1] + factors * sums[places[later]]
            break
        total = total + sums[-1]
        if done > most:
            raise NotExactError(
                f"this chain of {len(first):,} states would need all of its {last:,} steps; ask "
                "for earlier times, or use 'solve' for the long run"
            )
    return np.concatenate([found, (drift + 4 * EPSILON * (done + _RUN)) * np.abs(found)])


def _geometric(lost: float, kept: float, runs: Floats) -> tuple[Floats, Floats]:
    """The share that is kept over some runs, and the sum of those shares over the runs before."""
    with np.errstate(divide="ignore"):
        logs = runs * (np.log1p(-lost) if lost < 0.5 else np.log(kept))
    return np.exp(logs), -np.expm1(logs) / lost if lost else runs
